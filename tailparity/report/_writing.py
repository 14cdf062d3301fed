"""Any result as a page, and a book's report as a workbook too."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from tailparity._core import labels
from tailparity._core.display import Tabular, parts_of
from tailparity._core.errors import InputError
from tailparity.allocation import Allocation, FactorAllocation, Frontier
from tailparity.backtest import Backtest, RiskBacktest
from tailparity.book import BookReport, Caution, Heading, Lead, sections_of
from tailparity.distributions import JointLaw
from tailparity.estimators import LawEstimator
from tailparity.io import File, write_files
from tailparity.report import _laws, _portfolios
from tailparity.report._allocation_page import allocation_parts
from tailparity.report._backtest_pages import backtest_parts, risk_backtest_parts
from tailparity.report._page import (
    REPORT,
    Grid,
    Part,
    Plot,
    Text,
    arranged,
    page_of,
    require_plotting,
)
from tailparity.report._workbook import WORKBOOK, workbook_of


def write_report(result: Any, path: str | os.PathLike[str], *, title: str | None = None) -> None:
    """Write a result as one HTML page with its plots, which needs no other file.

    Parameters
    ----------
    result : BookReport, allocation, frontier, backtest or fitted estimator
    path : str or path
        For a `BookReport`, a name that ends in ``.xlsx`` gives a workbook of all its tables. Only
        an earlier report is replaced.
    title : str, optional

    See Also
    --------
    save : Keeps a law or a fit for a later run.

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> write_report(risk_budgeting(law, Volatility()), "parity.html", title="Parity")
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"write_report takes the result and then a path, not {path!r:.60}.")
    write_files([report_file(result, Path(path), title)])


def is_workbook(path: Path) -> bool:
    """By its name."""
    return path.suffix.lower() == ".xlsx"


def report_file(result: Any, path: Path, title: str | None = None) -> File:
    """What `write_report` writes."""
    if is_workbook(path):
        if not isinstance(result, BookReport):
            raise InputError("Only a book's report makes a workbook. End the name in .html.")
        return path, workbook_of(_with_notes(result)), WORKBOOK
    require_plotting()
    if isinstance(result, BookReport):
        return path, page_of(title or "Risk report", book_parts(result, for_page=True)), REPORT
    if isinstance(result, Backtest):
        return path, page_of(title or "Backtest", backtest_parts(result)), REPORT
    if isinstance(result, RiskBacktest):
        return path, page_of(title or "Backtest of risk", risk_backtest_parts(result)), REPORT
    shown = result.summary() if isinstance(result, LawEstimator) else result
    if not isinstance(shown, Tabular):
        raise InputError(
            f"There is no report of a {type(result).__name__}. Give a book's report, an "
            "allocation, a frontier, a backtest or a fitted estimator."
        )
    if isinstance(result, Allocation) and "share" in result.to_frame():
        parts = allocation_parts(result)
    else:
        parts = [x if isinstance(x, str) else _grid(x) for x in parts_of(shown)]
    return (
        path,
        page_of(title or type(result).__name__, arranged([], parts, _plots(result))),
        REPORT,
    )


def _with_notes(report: BookReport) -> dict[str, pd.DataFrame]:
    """The report's words come first, so that what was left out is not missed."""
    lines = [x for x in sections_of(report) if isinstance(x, Lead)] + report.warnings
    return {"summary": pd.DataFrame({"summary": [*map(str, lines)]}), **report.tables()}


def book_parts(report: BookReport, for_page: bool) -> list[Part]:
    """A terminal has had the warnings, and gets neither plots nor all positions."""
    parts: list[Part] = []
    for part in sections_of(report, for_page):
        if isinstance(part, RiskBacktest):
            parts += [partial(_portfolios.plot_breaches, part)] if for_page else []
        elif isinstance(part, Caution):
            parts += [Text("warning", part)] if for_page else []
        elif isinstance(part, Heading | Lead):
            parts.append(Text("heading" if isinstance(part, Heading) else "lead", part))
        else:
            parts.append(part if isinstance(part, str) else _grid(part))
    return parts


def _grid(table: pd.DataFrame | pd.Series) -> Grid:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return labels.show(value)
        return f"{value:,.2f}" if abs(value) >= 100 else f"{value:.4g}"

    frame = table.to_frame(name="") if isinstance(table, pd.Series) else table
    header = [frame.index.name or frame.columns.name or "", *frame.columns]
    rows = [[*map(cell, row)] for row in frame.itertuples(name=None)]
    return Grid([*map(str, header)], [rows])


def _plots(result: Any) -> list[Plot]:
    if isinstance(result, LawEstimator):
        law = result.distribution_
        held = law.portfolio(1 / len(law.assets)) if isinstance(law, JointLaw) else law
        moves = hasattr(result, "conditional_volatility_")
        return [
            partial(_laws.plot_tail, held),
            *([partial(_laws.plot_volatility, result)] if moves else []),
        ]
    if isinstance(result, FactorAllocation):
        return [*_plots(result.by_asset), partial(_portfolios.plot_factors, result)]
    plots: dict[type, Any] = {
        Allocation: _portfolios.plot_allocation,
        Frontier: _portfolios.plot_frontier,
    }
    return [partial(plot, result) for kind, plot in plots.items() if isinstance(result, kind)]
