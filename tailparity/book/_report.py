"""`BookReport`: a book's risk figures as tables, as JSON, as a page and as a workbook."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from tailparity._core import labels
from tailparity._core.display import Displayable
from tailparity._core.document import Document, Figure, Heading, Paragraph, tabulate
from tailparity.book._daily import TABLES, DailyOptions
from tailparity.book._daily_text import write_audit
from tailparity.book._entries import UNNAMED
from tailparity.book._formats import FRACTION_FORMATS
from tailparity.book._history import Source
from tailparity.book._holdings import Holdings
from tailparity.book._narrative import Charts, RiskNarrative
from tailparity.book._risk import ReportOptions


class BookReport(RiskNarrative, Displayable):
    """A book's risk, in money. Only `Book.report` makes it; `write_report` makes a page of it.

    Contributions and what-ifs are of one period's ES at the first level. The manual's
    :doc:`/reference/book` defines the columns.

    Attributes
    ----------
    book : Book
    forecast : Forecast
        Another book of the same assets can be valued under it, without a new fit.
    model : estimator
        The fitted one.
    law : joint law
        Of the risk factors' moves in the next period. `Book.pnl` gives that of the positions.
    name, date : str
    value : float
    risk, positions, groups, hedges, stress, shocked_returns, replays, worst : pandas.DataFrame
    currencies, risk_factors, factors, what_if, active_risk : pandas.DataFrame or None
    tracking_error, beta : float or None
    backtest : RiskBacktest or None
    warnings : list of str
    limits : pandas.DataFrame
    breached : bool
    stressed_risk, risk_intervals, contribution_intervals : pandas.DataFrame or None
    previous_date : str or None
        This and the next five need a history. :doc:`/reference/daily` defines them.
    change : pandas.Series or None
    previous_risk, change_by_position, published : pandas.DataFrame or None
    published_backtests : dict of RiskBacktest
    audit : dict
    """

    def __init__(
        self,
        book: Any,
        holdings: Holdings,
        source: Source,
        model: Any,
        options: ReportOptions,
        daily: DailyOptions,
    ) -> None:
        self.book = book
        super().__init__(holdings, source, model, options, daily)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return all tables by name, with the book's totals, the backtest's rows and any ledger.

        Returns
        -------
        dict of pandas.DataFrame
        """
        self._compute_all()
        tables = {"totals": pd.Series(self._totals()).to_frame("figure").rename_axis("name")}
        for name in TABLES:
            table = getattr(self, name)
            if table is not None and (len(table) or name not in ("limits", "hedges")):
                tables[name] = table
        test = self.backtest
        if test is not None:
            gains = test.returns.rename("gain")
            columns = [gains, test.value_at_risk, test.expected_shortfall, test.breaches]
            rows = pd.concat(columns, axis=1)
            tables["backtest"] = rows.rename(index=labels.show).rename_axis("date")
        if self._holdings.ledger is not None:
            tables["ledger"] = self._holdings.ledger.copy()
        return tables

    def _totals(self) -> dict[str, Any]:
        return {
            "currency": self._holdings.currency,
            "value": self.value,
            "cash": self._valuation.cash,
            **self._exposure_totals,
            "as_of": self._as_of,
            "level": self._levels[0],
            "tracking_error": self.tracking_error,
            "beta": self.beta,
            **{name: float(self._terms[name].sum()) for name in ("delta", "vega", "dv01")},
        }

    def to_dict(self) -> dict[str, Any]:
        """Return what the command prints as JSON.

        Returns
        -------
        dict
        """
        content = self._totals()
        for name, table in self.tables().items():
            if name not in ("totals", "backtest", "shocked_returns") and "intervals" not in name:
                content[name] = table.reset_index(drop=table.index.name is None).to_dict("records")
        tests = {kind: x for kind, x in self.published_backtests.items() if len(x.returns) > 1}
        if self._intervals is not None:
            content["intervals"] = self._intervals.serialize()
        return content | {
            "name": self.name,
            "limits": self.limits.replace({math.nan: None}).to_dict("records"),
            "hedges": self.hedges.reset_index().replace({math.nan: None}).to_dict("records"),
            "breached": self.breached,
            "previous_date": self.previous_date,
            "change": None if self.change is None else self.change.to_dict(),
            "published_backtests": {kind: x.summary().to_dict() for kind, x in tests.items()},
            "backtest": None if self.backtest is None else self.backtest.summary().to_dict(),
            "left_out": self._holdings.left_out.to_dict(),
            "mapped": [*self._holdings.mappings],
            "stand_ins": self._completed.stand_ins,
            "guesses": [*self._holdings.guesses],
            "model": repr(self.model),
            "mean": self.forecast.mean,
            "n_rows": len(self._fitted),
            "warnings": self.warnings,
            "audit": self.audit,
        }

    def _document(self) -> Document:
        sections = self._write_sections()
        return sections if self.name == UNNAMED else [Heading(self.name), *sections]


def build_page(report: BookReport, draw: Callable[[Charts], list[Figure]]) -> Document:
    """Return the document of a report's page, which adds plots and the list of all positions."""
    return [*report._write_sections(draw(report._list_charts())), *report._write_all_positions()]


def build_workbook(report: BookReport) -> Document:
    """Return the document of a report's workbook: its main sentences and every table.

    The tables are whole, and their columns have the names of the library and of JSON.
    """
    tables = []
    for name, frame in report.tables().items():
        formats = {}
        for column in frame:
            key = str(column).removeprefix("active_")
            is_fraction = name == "shocked_returns" or key in (*FRACTION_FORMATS, "level")
            formats[column] = ".2%" if is_fraction else ",.2f"
        if "horizon" in frame:
            formats["horizon"] = "d"
        table = tabulate(frame, formats, corner=frame.index.name or "asset", name=name)
        if isinstance(frame.index, pd.RangeIndex):  # which only counts the rows
            table = replace(table, header=table.header[1:], rows=[row[1:] for row in table.rows])
        tables.append(table)
    warnings = [Paragraph(warning, "warning") for warning in report.warnings]
    breaches = map(Paragraph, report._describe_breaches())
    notes = [x for x in report._write_method() if isinstance(x, Paragraph) and x.style == "plain"]
    notes += [x for x in write_audit(report.audit) if isinstance(x, Paragraph)]
    return [*report._write_headline(), *breaches, *warnings, *notes, *tables]
