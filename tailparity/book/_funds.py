"""Several funds on one market: a report for each, and an overview of them all."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from tailparity._core import labels
from tailparity._core.display import Displayable
from tailparity._core.document import (
    Block,
    Document,
    Figure,
    Fold,
    Heading,
    Number,
    Paragraph,
    Row,
    Table,
    Tiles,
    Tone,
    format_level,
)
from tailparity._core.errors import InputError
from tailparity.book import _limits
from tailparity.book._book import Book
from tailparity.book._daily_text import raise_alarm, summarize_limits, write_audit
from tailparity.book._history import Source
from tailparity.book._limits import Limit, LimitsLike
from tailparity.book._narrative import Charts
from tailparity.book._published import ActualPnL, read_actual_table
from tailparity.book._report import BookReport, build_page, build_workbook
from tailparity.book._stress import read_shock

ALL_FUNDS = "All funds"


class FundReports(Displayable, Mapping[str, BookReport]):
    """Each fund's `BookReport`, by its name. Only `report_funds` makes it.

    Attributes
    ----------
    breached : bool
        Whether any fund breaks a limit.
    """

    def __init__(self, reports: dict[str, BookReport]) -> None:
        self._reports = reports

    def __getitem__(self, name: str) -> BookReport:
        return self._reports[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._reports)

    def __len__(self) -> int:
        return len(self._reports)

    @property
    def breached(self) -> bool:
        """Whether any fund breaks a limit."""
        return any(report.breached for report in self.values())

    def summary(self) -> pd.DataFrame:
        """Return a row for each fund: its date, value, first VaR and ES, and limits.

        Returns
        -------
        pandas.DataFrame
        """
        rows = {}
        for name, report in self.items():
            first = report.risk.iloc[0]
            previous = report.previous_risk
            statuses = report.limits["status"]
            rows[name] = {
                "as_of": report.date,
                "currency": report.book.currency,
                "value": report.value,
                **first[["var", "var_of_value", "es", "es_of_value"]].to_dict(),
                "var_change": None if previous is None else first["var"] - previous["var"].iloc[0],
                "utilization": report.limits["utilization"].max(),
                "breaches": int(statuses.isin(_limits.BROKEN).sum()),
            }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("fund")
        return table.astype({"var_change": float, "utilization": float})

    def to_dict(self) -> dict[str, Any]:
        """Return what the command prints as JSON: the report on all funds, with `funds` in it.

        Returns
        -------
        dict
        """
        funds = {name: report.to_dict() for name, report in self.items()}
        return funds.pop(ALL_FUNDS, {}) | {"funds": funds, "breached": self.breached}

    @property
    def _leader(self) -> BookReport:
        """The report on all funds, or else the first."""
        return self._reports.get(ALL_FUNDS) or next(iter(self.values()))

    def _write_overview(self) -> Iterator[Block]:
        """Yield what a reader of all funds needs first: breaches, each one's risk, and doubts."""
        summary = self.summary()
        leader = self._leader
        first = leader.risk.iloc[0]
        what = f"{leader._formats.horizon(first['horizon'])}, {format_level(first['level'])}"
        caption = f"As of {labels.listing(summary['as_of'].unique())}."
        tiles = [summarize_limits(pd.concat([report.limits for report in self.values()]))]
        if ALL_FUNDS in self:
            of_all = leader._make_tiles()
            tiles = [*of_all.tiles[:-1], *tiles]
            caption = f"All funds together. {of_all.caption}"
        yield Tiles(caption, tiles)
        for name, report in self.items():
            yield from raise_alarm(report._describe_breaches(), name)

        rows: list[Row] = []
        states = [summarize_limits(report.limits) for report in self.values()]
        is_mixed = summary["currency"].nunique() > 1
        for name, row, state in zip(self, summary.to_dict("records"), states, strict=True):
            spec = self[name]._formats.spec
            label = f"{name}, in {row['currency']}" if is_mixed else name
            if summary["as_of"].nunique() > 1:
                label += f", on {row['as_of']}"
            rows.append(
                [
                    label,
                    Number(row["value"], spec),
                    Number(row["var"], spec),
                    Number(row["var_of_value"], ".2%"),
                    Number(row["var_change"], f"+{spec}"),
                    Number(row["es_of_value"], ".2%"),
                    state.figure,
                ]
            )
        header = ["Fund", "Value", f"VaR, {what}", "Of value", "Change", "ES, of value", "Limits"]
        tones: list[Tone] = ["plain" if state.tone == "good" else state.tone for state in states]
        if summary["var_change"].isna().all():
            place = header.index("Change")
            del header[place]
            rows = [cells[:place] + cells[place + 1 :] for cells in rows]
        yield Table(header, rows, name="funds", tones=tones)
        yield from self._write_doubts()

    def _write_doubts(self) -> Iterator[Paragraph]:
        by_text: dict[str, list[str]] = {}
        for name, report in self.items():
            for text in report._gather_doubts():
                by_text.setdefault(text, []).append(name)
        for text, names in by_text.items():
            is_general = len(names) == len(self)
            yield Paragraph(text if is_general else f"{labels.listing(names)}: {text}", "warning")

    def _document(self) -> Document:
        blocks: Document = [*self._write_overview()]
        for name, report in self.items():
            blocks += [Heading(name), *report._write_front()]
        return blocks


def build_funds_page(
    reports: FundReports,
    draw_funds: Callable[[pd.Series, Mapping[str, Charts]], list[Figure]],
    draw: Callable[[Charts], list[Figure]],
) -> Document:
    """Return the overview with its plots, and then each fund's own page, folded."""
    charts = {name: report._list_charts() for name, report in reports.items()}
    plots = draw_funds(reports.summary()["var_of_value"], charts)
    folds = [
        Fold(f"Report on {name}", build_page(report, draw)) for name, report in reports.items()
    ]
    limits = [
        block
        for name, report in reports.items()
        if len(report.limits)
        for block in (Heading(f"Limits of {name}"), report._tabulate_limits())
    ]
    audit = write_audit(reports._leader.audit)
    return [
        *reports._write_overview(),
        *plots,
        *limits,
        *folds,
        *audit,
    ]


def build_funds_workbook(reports: FundReports) -> Document:
    """Return the overview, and each kind of table with the rows of all funds, led by their name."""
    blocks: Document = [*reports._write_overview(), *write_audit(reports._leader.audit)]
    merged: dict[tuple[str, ...], Table] = {}
    for name, report in reports.items():
        for table in (x for x in build_workbook(report) if isinstance(x, Table)):
            key = table.name, *table.header
            earlier = merged.get(key, Table(["fund", *table.header], [], name=table.name))
            merged[key] = replace(earlier, rows=[*earlier.rows, *([name, *x] for x in table.rows)])
    return [*blocks, *merged.values()]


def report_funds(
    books: Mapping[str, Book],
    market: Source,
    model: Any = None,
    *,
    limits: LimitsLike = None,
    warn_at: float = 0.8,
    actual_pnl: ActualPnL = None,
    **options: Any,
) -> FundReports:
    """Report on several funds, each as `Book.report` would on its own.

    Parameters
    ----------
    books : dict of Book
        By name, as `read_funds` gives them.
    market, model
        As `returns` and `model` in `Book.report`.
    limits : str, path, or a list of them, optional
        Each applies to every book, unless it starts with the name of one and a colon.
    warn_at : float, default 0.8
    actual_pnl : pandas.DataFrame or path, optional
        With a column for each fund that has any.
    **options
        Others of `Book.report`. A shock to a group moves a fund that lacks the group by the moves
        of its members in the book "All funds".

    Returns
    -------
    FundReports

    Examples
    --------
    >>> books = {"Growth": Book({"AAPL": 9000}), "Income": Book({"KO": 5000, "XOM": 4000})}
    >>> limits = ["var(0.99, 1) <= 20%", "Income: weight(KO) <= 50%"]
    >>> reports = report_funds(books, returns, limits=limits, horizons=[1], backtest=0)
    >>> reports.summary()["breaches"].to_dict()
    {'Growth': 0, 'Income': 1}
    """
    options_by_fund = _share_options(books, limits, warn_at, actual_pnl)
    reports: dict[str, BookReport] = {}
    for name in sorted(books, key=lambda name: name != ALL_FUNDS):
        own = options | options_by_fund[name]
        if own.get("shocks") and ALL_FUNDS in reports:
            own["shocks"] = _spell_out_groups(own["shocks"], books[name], reports[ALL_FUNDS])
        try:
            reports[name] = books[name].report(market, model, **own)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    return FundReports({name: reports[name] for name in books})


def _share_options(
    books: Mapping[str, Book], limits: LimitsLike, warn_at: float, actual_pnl: ActualPnL
) -> dict[str, dict[str, Any]]:
    """Return each fund's own options of `Book.report`: its name, its limits and its actual P&L."""
    if not isinstance(books, Mapping) or not books:
        raise InputError("Give the funds as a dict of books by name.")
    parsed = [_find_subject(limit, books) for limit in _limits.read_limits(limits, warn_at)]
    table = read_actual_table(actual_pnl)
    columns = {}
    for column in [] if table is None else table.columns:
        name = _limits.find_name(labels.show(column), books)
        if name is None:
            raise InputError(
                f"The actual P&L has a column {column}, which is no fund. Title each with one of "
                f"{labels.listing(books)}."
            )
        columns[name] = table[column]  # type: ignore[index]
    funds = [name for name in books if name != ALL_FUNDS]
    is_summable = len({book.currency for book in books.values()}) == 1
    if is_summable and ALL_FUNDS not in columns and all(name in columns for name in funds):
        columns[ALL_FUNDS] = pd.DataFrame(columns).sum(axis=1, skipna=False)
    return {
        name: {
            "name": name,
            "limits": _limits.select_limits(parsed, name, books),
            "warn_at": warn_at,
            "actual_pnl": columns.get(name),
        }
        for name in books
    }


def _find_subject(limit: Limit, books: Mapping[str, Book]) -> Limit:
    """Note whether any fund holds what a limit names, so that the others need not."""
    subject = limit.subject.removeprefix(_limits.GROUP_PREFIX)
    for book in books.values():
        names = [*book.positions.index, *book.instruments, *book.unresolved.index, *book.groups]
        if limit.is_on_holding and _limits.find_name(subject, names) is not None:
            return replace(limit, may_be_absent=True)
    return limit


def _spell_out_groups(shocks: Mapping[Any, Any], book: Book, whole: BookReport) -> dict[Any, Any]:
    """Replace each group that a fund lacks by its members' moves in the report on all funds."""
    lacking = set(whole.book.groups) - set(
        book.groups[book.groups.index.isin(book.positions.index)]
    )
    moves = whole.shocked_returns
    spelt_out = {}
    for scenario, shock in shocks.items():
        own = dict(shock)
        for group in lacking.intersection(read_shock(shock, scenario)):
            members = moves.index.intersection(
                whole.positions.index[whole.positions["group"] == group]
            )
            if len(members):
                own = moves.loc[members, scenario].to_dict() | own
                del own[group]
        spelt_out[scenario] = own
    return spelt_out
