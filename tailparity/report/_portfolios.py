"""Plots of portfolios and of backtests."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity.allocation import Allocation, FactorAllocation, Frontier, are_amounts
from tailparity.backtest import Backtest, RiskBacktest
from tailparity.report._canvas import (
    MAIN,
    MOST_SERIES,
    MUTED,
    SECOND,
    canvas,
    name,
    side_legend,
    styled,
    times,
)

_MOST_BARS = 25


def _bars(ax: Any, table: pd.DataFrame, title: str) -> Any:
    ax = canvas(ax, title, "%", height=1.2 + 0.16 * (1 + table.shape[1]) * len(table) ** 0.9)
    places, width = np.arange(len(table)), 0.8 / table.shape[1]
    for k, (label, colour) in enumerate(zip(table, (MAIN, SECOND), strict=False)):
        ax.barh(places - 0.4 + (k + 0.5) * width, table[label], width, color=colour, label=label)
    ax.set_yticks(places, [*map(name, table.index)])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.axvline(0, color="black", linewidth=0.6)
    if table.shape[1] > 1:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    return ax


@styled
def plot_allocation(allocation: Allocation, *, ax: Any = None) -> Any:
    """Weights beside risk shares. Of more than 25 assets, the largest are shown.

    Parameters
    ----------
    allocation : Allocation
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
    weights, title = allocation.weights, "Weights and risk"
    money = are_amounts(weights)
    table = pd.DataFrame({"Weight": weights / weights.abs().sum() if money else weights})
    if "share" in allocation.to_frame():
        table["Risk share"] = allocation.shares
    if len(table) > _MOST_BARS:
        title = f"{title}: the largest {_MOST_BARS} of {len(table)}"
        table = table.iloc[np.argsort(-table.abs().sum(axis=1).to_numpy())[:_MOST_BARS]]
    return _bars(ax, table, title)


@styled
def plot_factors(allocation: FactorAllocation, *, ax: Any = None) -> Any:
    """Each factor's share of the risk, and the residual's.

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
    return _bars(ax, allocation.to_frame()[["share"]], "Share of the risk by factor")


@styled
def plot_frontier(frontier: Frontier, *, ax: Any = None) -> Any:
    """Mean return against risk.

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
    ax = canvas(ax, "Efficient frontier", f"{frontier[0].measure}%", "Mean return%")
    ax.plot(frontier.risk, frontier.expected_return, "o-", color=MAIN, markersize=4)
    return ax


def wealth_of(backtest: Backtest) -> pd.DataFrame:
    """What 1 grew to, by row and strategy."""
    return (
        backtest.returns.cumsum().apply(np.exp)
        if backtest.log_returns
        else (1 + backtest.returns).cumprod()
    )


@styled
def plot_wealth(backtest: Backtest, *, ax: Any = None) -> Any:
    """What 1 grew to under each strategy, after costs.

    Parameters
    ----------
    backtest : Backtest
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    plot_drawdown, plot_weights : Other views of a backtest.
    write_report : Puts them all on one page.

    Examples
    --------
    >>> run = walk_forward(returns, {"parity": Strategy(GaussianEstimator())}, window=500, step=21)
    >>> axes = plot_wealth(run)
    """
    ax, wealth = canvas(ax, "Wealth"), wealth_of(backtest)
    side_legend(ax, ax.plot(times(wealth.index), wealth.to_numpy(), linewidth=1), wealth.columns)
    return ax


@styled
def plot_drawdown(backtest: Backtest, *, ax: Any = None) -> Any:
    """Each strategy's fall from its highest wealth so far.

    Parameters
    ----------
    backtest : Backtest
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    plot_wealth : The wealth whose falls these are.

    Examples
    --------
    >>> run = walk_forward(returns, {"parity": Strategy(GaussianEstimator())}, window=500, step=21)
    >>> axes = plot_drawdown(run)
    """
    ax, wealth = canvas(ax, "Drawdown", y="%"), wealth_of(backtest)
    falls = wealth / wealth.cummax().clip(lower=1) - 1
    side_legend(ax, ax.plot(times(falls.index), falls.to_numpy(), linewidth=1), falls.columns)
    return ax


@styled
def plot_weights(backtest: Backtest, strategy: Hashable, *, ax: Any = None) -> Any:
    """One strategy's weights through time, with all but the nine largest as one band.

    Parameters
    ----------
    backtest : Backtest
    strategy : hashable
        Its name.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    plot_allocation : The weights of one date, beside their risk.

    Examples
    --------
    >>> run = walk_forward(returns, {"parity": Strategy(GaussianEstimator())}, window=500, step=21)
    >>> axes = plot_weights(run, "parity")
    """
    if strategy not in backtest.holdings:
        raise InputError(
            f"Unknown strategy {strategy!r}. Choose from {labels.listing(backtest.holdings)}."
        )
    table = backtest.holdings[strategy]
    return bands(ax, table, table.abs().mean(), f"Weights of {name(strategy)}")


def bands(ax: Any, table: pd.DataFrame, sizes: pd.Series, title: str) -> Any:
    """The columns stacked, with those of the largest sizes apart."""
    largest, rest = np.split(np.argsort(-sizes.to_numpy(), kind="stable"), [MOST_SERIES])
    largest = largest if len(rest) else np.sort(largest)  # few assets keep their colours
    layers, names = [*table.to_numpy().T[largest]], [*table.columns[largest]]
    colours = [f"C{k + (k > 6)}" for k in range(len(layers))]  # C7 is grey
    if len(rest):
        layers.append(table.to_numpy()[:, rest].sum(axis=1))
        names.append(f"{len(rest)} others")
    ax, x = canvas(ax, title, y="%"), times(table.index)
    for side in (np.minimum, np.maximum):
        areas = ax.stackplot(x, side(layers, 0), colors=[*colours, "#d5d9df"], linewidth=0)
    ax.margins(x=0)
    side_legend(ax, areas[::-1], names[::-1])
    return ax


@styled
def plot_breaches(backtest: RiskBacktest, *, ax: Any = None) -> Any:
    """The returns against the forecast VaR and ES, with each breach marked.

    Parameters
    ----------
    backtest : RiskBacktest
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    See Also
    --------
    backtest_risk : Gives what it plots, with the tests.

    Examples
    --------
    >>> test = backtest_risk(returns, GaussianEstimator(), 0.2, window=500, step=21)
    >>> axes = plot_breaches(test)
    """
    hits, x, level = backtest.breaches.to_numpy(), times(backtest.returns.index), backtest.level
    expected = f"{len(x) * (1 - level):.1f} were expected"
    title = f"Breaches of the {100 * level:g}% VaR: {hits.sum()}, where {expected}"
    ax = canvas(ax, title, y="Return%" if backtest.value_at_risk.median() < 1 else "Gain")
    if backtest.value_at_risk.median() >= 100:
        ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.plot(x, backtest.returns, ".", color=MUTED, markersize=1.5)
    lines = [
        *ax.plot(x, -backtest.value_at_risk, color=MAIN, linewidth=0.9),
        *ax.plot(x, -backtest.expected_shortfall, color=MAIN, linewidth=0.6, alpha=0.4),
        *ax.plot(x[hits], backtest.returns[hits], "o", color=SECOND, markersize=3.5),
    ]
    side_legend(ax, lines, ["VaR", "ES", "Breach"])
    return ax
