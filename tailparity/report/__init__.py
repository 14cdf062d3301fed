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

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.report._page import REPORT as REPORT
from tailparity.report._page import Grid as Grid
from tailparity.report._page import page_of as page_of
from tailparity.report._page import require_plotting as require_plotting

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
]
