"""`write_report`: the document of any result, with its plots, as a page or a workbook."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from tailparity._core.display import Displayable, get_document
from tailparity._core.document import Document, Figure, Table
from tailparity._core.errors import InputError
from tailparity.allocation import Allocation, FactorAllocation, Frontier
from tailparity.backtest import Backtest, RiskBacktest
from tailparity.book import (
    UNNAMED,
    BookReport,
    FundReports,
    build_funds_page,
    build_funds_workbook,
    build_page,
    build_workbook,
)
from tailparity.distributions import JointLaw
from tailparity.estimators import Filtered, LawEstimator, saved_part
from tailparity.forecast import Forecast, Projection
from tailparity.io import File, FileKind, write_files
from tailparity.report._allocation_plots import plot_allocation, plot_factors, plot_frontier
from tailparity.report._backtest_pages import build_backtest_page, build_risk_backtest_page
from tailparity.report._book_plots import draw_charts, draw_funds
from tailparity.report._law_plots import plot_density, plot_qq, plot_tail, plot_volatility
from tailparity.report._page import PAGE, render_page
from tailparity.report._projection_plots import plot_projection
from tailparity.report._workbook import WORKBOOK, render_workbook

_LONG_TABLE = 30  # rows; a longer table goes below the plots
_TITLES: dict[type, str] = {
    BookReport: "Risk report",
    FundReports: "Risk report on several funds",
    RiskBacktest: "VaR backtest",
}


def write_report(result: Any, path: str | os.PathLike[str], *, title: str | None = None) -> None:
    """Write a result as one HTML page with its plots, which needs no other file.

    Parameters
    ----------
    result : BookReport, FundReports, allocation, frontier, backtest or fitted estimator
    path : str or path
        A name that ends in ``.xlsx`` gives a workbook of the tables. Only an earlier report is
        replaced.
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
    path = Path(path)
    write_files([render_file(build_document(result, path), path, title or choose_title(result))])


def choose_title(result: Any) -> str:
    """Return the title of a result's page. A fund's has its name."""
    title = _TITLES.get(type(result), type(result).__name__)
    is_named = isinstance(result, BookReport) and result.name != UNNAMED
    return f"{title}: {result.name}" if is_named else title


def choose_file_kind(path: Path) -> FileKind:
    """Return the kind of report that a file's name asks for: a workbook for .xlsx, else a page."""
    return WORKBOOK if path.suffix.lower() == ".xlsx" else PAGE


def render_file(document: Document, path: Path, title: str) -> File:
    """Return a document as the page or the workbook that the path's name asks for."""
    if choose_file_kind(path) is WORKBOOK:
        return path, render_workbook(document), WORKBOOK
    return path, render_page(document, title), PAGE


def build_document(result: Any, path: Path) -> Document:
    """Return the whole document of a result, with its plots, for the report at this path."""
    if isinstance(result, BookReport):
        if choose_file_kind(path) is WORKBOOK:
            return build_workbook(result)
        return build_page(result, draw_charts)
    if isinstance(result, FundReports):
        if choose_file_kind(path) is WORKBOOK:
            return build_funds_workbook(result)
        return build_funds_page(result, draw_funds, draw_charts)
    if isinstance(result, Backtest):
        return build_backtest_page(result)
    if isinstance(result, RiskBacktest):
        return build_risk_backtest_page(result)
    tables = result.summary() if isinstance(result, LawEstimator) else result
    if not isinstance(tables, Displayable):
        raise InputError(
            f"There is no report of a {type(result).__name__}. Give a book's report, an "
            "allocation, a frontier, a backtest or a fitted estimator."
        )
    return move_long_tables_last([*get_document(tables), *choose_figures(result)])


def move_long_tables_last(document: Document) -> Document:
    """Return a document whose long tables stand after its plots, which they would bury."""
    return sorted(document, key=lambda x: isinstance(x, Table) and len(x.rows) > _LONG_TABLE)


def choose_figures(result: Any) -> list[Figure]:
    """Return the plots of an allocation, a frontier, a projection or a fitted estimator."""
    if isinstance(result, Allocation):
        return [Figure(partial(plot_allocation, result))]
    if isinstance(result, FactorAllocation):
        return [*choose_figures(result.by_asset), Figure(partial(plot_factors, result))]
    if isinstance(result, Projection):
        return [Figure(partial(plot_projection, result))]
    if isinstance(result, Frontier):
        return [Figure(partial(plot_frontier, result))]
    if not isinstance(result, LawEstimator):
        return []
    law = result.distribution_
    if isinstance(law, JointLaw):
        law = law.portfolio(1 / len(law.assets))
    figures = [Figure(partial(plot_tail, law))]
    if hasattr(result, "conditional_volatility_"):
        figures.append(Figure(partial(plot_volatility, result)))
    return figures


def choose_forecast_figures(
    forecast: Forecast, law: JointLaw, horizon: int, allocation: Allocation | None
) -> list[Figure]:
    """Return the plots of a portfolio's tail under a forecast's `law`; by default of equal weights.

    The past returns are shown only beside a constant law of one period that was fitted to them.
    """
    weights = pd.Series(1 / len(law.assets), law.assets)
    in_money = False
    if allocation is not None:
        weights = allocation.weights
        in_money = allocation.in_money

    def make_figure(plot: Callable[..., Any], held: pd.Series, past: pd.DataFrame | None) -> Figure:
        def draw() -> Any:
            axes = plot(law.portfolio(held), None if past is None else past.dropna() @ held)
            if allocation is None:
                axes.set_title(f"{axes.get_title('left')}, equal weights", loc="left")
            return axes

        return Figure(draw)

    tail = partial(plot_tail, in_money=in_money)
    if isinstance(saved_part(forecast.model), Filtered):
        return [make_figure(tail, weights, None), Figure(partial(plot_volatility, forecast.model))]
    if isinstance(forecast.model, JointLaw) or horizon > 1:
        return [make_figure(tail, weights, None)]
    fractions = weights / weights.abs().sum() if in_money else weights
    return [
        make_figure(tail, weights, forecast.returns),
        make_figure(plot_density, fractions, forecast.returns),
        make_figure(plot_qq, fractions, forecast.returns),
    ]
