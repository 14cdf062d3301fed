"""Plots of an allocation's weights and risk, and of an efficient frontier."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity.allocation import Allocation, FactorAllocation, Frontier
from tailparity.report._canvas import BLUE, ORANGE, apply_style, prepare_axes, shorten_label
from tailparity.report._law_plots import Interval, require_interval

_MOST_BARS = 25


def _draw_bars(
    ax: Any, table: pd.DataFrame, title: str, intervals: Mapping[str, Interval | None]
) -> Any:
    """Draw a table of fractions, of one or two columns, as bars with any intervals by column."""
    n_rows, n_columns = table.shape
    ax = prepare_axes(ax, title, percent="x", height=1.2 + 0.16 * (1 + n_columns) * n_rows**0.9)
    places = np.arange(n_rows)
    width = 0.8 / n_columns
    for number, (column, colour) in enumerate(zip(table, (BLUE, ORANGE), strict=False)):
        offset = (number + 0.5) * width - 0.4
        ax.barh(places + offset, table[column], width, color=colour, label=column)
        interval = intervals.get(str(column))
        if interval is not None:
            low, high = (end[table.index] for end in interval)
            ax.hlines(places + offset, low, high, color="black", linewidth=0.9)
    ax.set_yticks(places, [*map(shorten_label, table.index)])
    ax.set_ylim(n_rows - 0.5, -0.5)
    ax.axvline(0, color="black", linewidth=0.6)
    if n_columns > 1:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    return ax


def _read_interval(
    interval: Interval | None, assets: pd.Index, name: str, unit: float
) -> Interval | None:
    """Return an interval's ends in this unit, after checking that they are of these assets."""
    if interval is None:
        return None
    require_interval(interval, name)
    low, high = (pd.Series(labels.vector(end, assets, name) / unit, assets) for end in interval)
    return low, high


@apply_style
def plot_allocation(
    allocation: Allocation,
    *,
    weight_interval: Interval | None = None,
    share_interval: Interval | None = None,
    ax: Any = None,
) -> Any:
    """Plot weights beside risk shares. Of more than 25 assets, the largest are shown.

    Parameters
    ----------
    allocation : Allocation
    weight_interval, share_interval : pair of pandas.Series, optional
        The low and the high ends by asset, as `bootstrap` gives them. They are drawn as lines.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    plot_factors : The same risk by factor.
    write_report : A page with this plot and its table.

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> axes = plot_allocation(equal_weights(law, Volatility()))
    >>> axes.figure.savefig("allocation.png")
    """
    weights = allocation.weights
    unit = weights.abs().sum() if allocation.in_money else 1
    table = pd.DataFrame({"Weight": weights / unit})
    intervals = {
        "Weight": _read_interval(weight_interval, weights.index, "weight_interval", unit),
        "Risk share": _read_interval(share_interval, weights.index, "share_interval", 1),
    }
    if "share" in allocation.to_frame():
        table["Risk share"] = allocation.shares
    title = "Weights and risk"
    if len(table) > _MOST_BARS:
        title += f": the largest {_MOST_BARS} of {len(table)}"
        table = table.iloc[np.argsort(-table.abs().sum(axis=1).to_numpy())[:_MOST_BARS]]
    return _draw_bars(ax, table, title, intervals)


@apply_style
def plot_factors(allocation: FactorAllocation, *, ax: Any = None) -> Any:
    """Plot each factor's share of the risk, and the residual's.

    Parameters
    ----------
    allocation : FactorAllocation
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    factor_risk_contributions, factor_risk_budgeting : Give what it plots.

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> split = factor_risk_contributions(law, 0.2, pca_loadings(returns, 2), Volatility())
    >>> axes = plot_factors(split)
    """
    return _draw_bars(ax, allocation.to_frame()[["share"]], "Share of the risk by factor", {})


@apply_style
def plot_frontier(frontier: Frontier, *, ax: Any = None) -> Any:
    """Plot the mean return of a frontier's portfolios against their risk.

    Parameters
    ----------
    frontier : Frontier
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    efficient_frontier : Gives what it plots.

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> axes = plot_frontier(efficient_frontier(law, Volatility()))
    """
    ax = prepare_axes(ax, "Efficient frontier", str(frontier[0].measure), "Mean return", "xy")
    ax.plot(frontier.risk, frontier.expected_return, "o-", color=BLUE, markersize=4)
    return ax
