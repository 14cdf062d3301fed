"""Plots, and the HTML report. They need the extra ``plot``."""

from tailparity.report._laws import plot_density, plot_qq, plot_tail, plot_volatility
from tailparity.report._portfolios import (
    plot_allocation,
    plot_breaches,
    plot_drawdown,
    plot_factors,
    plot_frontier,
    plot_wealth,
    plot_weights,
)
from tailparity.report._writing import write_report

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.report._backtest_pages import backtest_parts as backtest_parts
from tailparity.report._backtest_pages import risk_backtest_parts as risk_backtest_parts
from tailparity.report._figures import figures_grid as figures_grid
from tailparity.report._page import REPORT as REPORT
from tailparity.report._page import Grid as Grid
from tailparity.report._page import Part as Part
from tailparity.report._page import Text as Text
from tailparity.report._page import arranged as arranged
from tailparity.report._page import page_of as page_of
from tailparity.report._page import require_plotting as require_plotting
from tailparity.report._workbook import WORKBOOK as WORKBOOK
from tailparity.report._writing import book_parts as book_parts
from tailparity.report._writing import is_workbook as is_workbook
from tailparity.report._writing import report_file as report_file

__all__ = [
    "plot_allocation",
    "plot_breaches",
    "plot_density",
    "plot_drawdown",
    "plot_factors",
    "plot_frontier",
    "plot_qq",
    "plot_tail",
    "plot_volatility",
    "plot_wealth",
    "plot_weights",
    "write_report",
]
