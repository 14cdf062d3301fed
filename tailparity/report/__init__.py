"""Plots, and reports as HTML pages and Excel workbooks. They need the extras plot and excel."""

from tailparity.report._allocation_plots import plot_allocation, plot_factors, plot_frontier
from tailparity.report._backtest_plots import (
    plot_breaches,
    plot_drawdown,
    plot_wealth,
    plot_weights,
)
from tailparity.report._law_plots import plot_density, plot_qq, plot_tail, plot_volatility
from tailparity.report._projection_plots import plot_projection
from tailparity.report._writing import write_report

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.report._backtest_pages import build_backtest_page as build_backtest_page
from tailparity.report._law_plots import shade_tail as shade_tail
from tailparity.report._page import require_plotting as require_plotting
from tailparity.report._workbook import WORKBOOK as WORKBOOK
from tailparity.report._writing import build_document as build_document
from tailparity.report._writing import choose_figures as choose_figures
from tailparity.report._writing import choose_file_kind as choose_file_kind
from tailparity.report._writing import choose_forecast_figures as choose_forecast_figures
from tailparity.report._writing import choose_title as choose_title
from tailparity.report._writing import move_long_tables_last as move_long_tables_last
from tailparity.report._writing import render_file as render_file

__all__ = [
    "plot_allocation",
    "plot_breaches",
    "plot_density",
    "plot_drawdown",
    "plot_factors",
    "plot_frontier",
    "plot_projection",
    "plot_qq",
    "plot_tail",
    "plot_volatility",
    "plot_wealth",
    "plot_weights",
    "write_report",
]
