"""Plots of backtests: wealth, drawdowns, weights, risk, costs and breaches of VaR."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import frequency, has_dates
from tailparity._core.document import format_level
from tailparity._core.errors import InputError
from tailparity.backtest import Backtest, RiskBacktest, target_volatility
from tailparity.report._canvas import (
    BLUE,
    GREY,
    LIGHT_GREY,
    MOST_SERIES,
    ORANGE,
    add_side_legend,
    apply_style,
    locate_rows,
    prepare_axes,
    shorten_label,
)

_SHORTEST_WINDOW = 12  # rows in a rolling volatility
_LOW_HEIGHT = 2.6  # inches, for the plots that only a page has
_GREY_IN_CYCLE = 7  # Matplotlib's colour C7, which would be taken for the band of the others


def compute_wealth(backtest: Backtest) -> pd.DataFrame:
    """Return what 1 grew to, by row and strategy."""
    if backtest.log_returns:
        return backtest.returns.cumsum().apply(np.exp)
    return (1 + backtest.returns).cumprod()


def compute_drawdown(wealth: Any) -> Any:
    """Return the fall of wealth from its highest level so far, as a negative fraction."""
    return wealth / wealth.cummax().clip(lower=1) - 1


def compute_leverage(backtest: Backtest) -> pd.DataFrame:
    """Return the gross exposure over wealth, by row and strategy."""
    return pd.DataFrame({name: held.abs().sum(axis=1) for name, held in backtest.holdings.items()})


def _choose_colour(backtest: Backtest, strategy: Hashable) -> str:
    return f"C{[*backtest.returns].index(strategy)}"


def _draw_lines(ax: Any, table: pd.DataFrame, backtest: Backtest) -> Any:
    """Draw a line for each strategy, in the colour that it has in every plot."""
    dates = locate_rows(table.index)
    lines = [
        ax.plot(dates, series, linewidth=1, color=_choose_colour(backtest, strategy))[0]
        for strategy, series in table.items()
    ]
    add_side_legend(ax, lines, table.columns)
    return ax


def _draw_bands(ax: Any, table: pd.DataFrame, sizes: pd.Series, title: str) -> Any:
    """Stack a table's columns: those with the largest `sizes` singly, and the others as one."""
    largest, others = np.split(np.argsort(-sizes.to_numpy(), kind="stable"), [MOST_SERIES])
    if not len(others):  # a few assets keep their colours from plot to plot
        largest = np.sort(largest)
    bands = [*table.to_numpy().T[largest]]
    names = [*table.columns[largest]]
    colours = [f"C{k}" for k in range(MOST_SERIES + 1) if k != _GREY_IN_CYCLE][: len(bands)]
    if len(others):
        bands.append(table.to_numpy()[:, others].sum(axis=1))
        names.append(f"{len(others)} others")
    colours.append(LIGHT_GREY)

    ax = prepare_axes(ax, title, percent="y")
    dates = locate_rows(table.index)
    ax.stackplot(dates, np.minimum(bands, 0), colors=colours, linewidth=0)
    areas = ax.stackplot(dates, np.maximum(bands, 0), colors=colours, linewidth=0)
    ax.margins(x=0)
    add_side_legend(ax, areas[::-1], names[::-1])
    return ax


@apply_style
def plot_wealth(backtest: Backtest, *, ax: Any = None) -> Any:
    """Plot what 1 grew to under each strategy, after costs.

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
    return _draw_lines(prepare_axes(ax, "Wealth"), compute_wealth(backtest), backtest)


@apply_style
def plot_drawdown(backtest: Backtest, *, ax: Any = None) -> Any:
    """Plot each strategy's fall from its highest wealth so far.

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
    drawdown = compute_drawdown(compute_wealth(backtest))
    return _draw_lines(prepare_axes(ax, "Drawdown", percent="y"), drawdown, backtest)


@apply_style
def plot_weights(backtest: Backtest, strategy: Hashable, *, ax: Any = None) -> Any:
    """Plot one strategy's weights through time, with all but the nine largest as one band.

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
    weights = backtest.holdings[strategy]
    return _draw_bands(ax, weights, weights.abs().mean(), f"Weights of {shorten_label(strategy)}")


@apply_style
def plot_breaches(backtest: RiskBacktest, *, ax: Any = None) -> Any:
    """Plot the returns against the forecast VaR and ES, with each breach marked.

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
    is_breach = backtest.breaches.to_numpy()
    dates = locate_rows(backtest.returns.index)
    title = (
        f"Breaches of the {format_level(backtest.level)} VaR: {is_breach.sum()}, where "
        f"{len(dates) * (1 - backtest.level):.1f} were expected"
    )
    if backtest.in_money:
        ax = prepare_axes(ax, title, y_label="P&L")
        ax.yaxis.set_major_formatter("{x:,.10g}")
    else:
        ax = prepare_axes(ax, title, y_label="Return", percent="y")
    ax.plot(dates, backtest.returns, ".", color=GREY, markersize=1.5)
    lines = [
        *ax.plot(dates, -backtest.value_at_risk, color=BLUE, linewidth=0.9),
        *ax.plot(dates, -backtest.expected_shortfall, color=BLUE, linewidth=0.6, alpha=0.4),
        *ax.plot(dates[is_breach], backtest.returns[is_breach], "o", color=ORANGE, markersize=3.5),
    ]
    add_side_legend(ax, lines, ["VaR", "ES", "Breach"])
    return ax


@apply_style
def plot_rolling_volatility(backtest: Backtest) -> Any:
    """Plot each strategy's volatility over half a year, with any target as a dashed line."""
    returns = backtest.returns
    periods_per_year = frequency(returns.index)
    window = max(round(periods_per_year / 2), _SHORTEST_WINDOW)
    window = min(window, max(len(returns) // 2, 2))
    name = "Annualized volatility" if has_dates(returns.index) else "Volatility of one period"
    ax = prepare_axes(None, f"{name}, over the last {window} rows", percent="y", height=_LOW_HEIGHT)
    _draw_lines(ax, returns.rolling(window).std() * periods_per_year**0.5, backtest)
    names: list[Hashable] = [*returns]
    for strategy in returns:
        target = target_volatility(backtest, strategy)
        if target:
            colour = _choose_colour(backtest, strategy)
            ax.axhline(target, color=colour, linestyle="--", linewidth=1)
            names.append(f"Target of {strategy}")
    add_side_legend(ax, ax.lines, names)
    ax.set_ylim(bottom=0)
    return ax


@apply_style
def plot_leverage(backtest: Backtest) -> Any:
    """Plot each strategy's gross exposure over its wealth, from its first purchase on."""
    leverage = compute_leverage(backtest)
    ax = prepare_axes(None, "Leverage: gross exposure over wealth", percent="y", height=_LOW_HEIGHT)
    _draw_lines(ax, leverage.where(leverage.cummax() > 0), backtest)
    ax.set_ylim(0, 1.1 * (np.nanmax(leverage.to_numpy()) or 1))
    return ax


@apply_style
def plot_risk_shares(backtest: Backtest, strategy: Hashable) -> Any:
    """Plot each asset's share of a strategy's risk, as the last rebalance forecast it."""
    shares = backtest.risk_shares[strategy].reindex(backtest.returns.index).ffill().fillna(0)
    sizes = backtest.holdings[strategy].abs().mean()
    return _draw_bands(None, shares, sizes, f"Forecast risk shares of {shorten_label(strategy)}")


@apply_style
def plot_costs(backtest: Backtest) -> Any:
    """Plot each strategy's cumulative cost of trading, as a fraction of wealth."""
    ax = prepare_axes(None, "Costs of trading so far, over wealth", percent="y", height=_LOW_HEIGHT)
    return _draw_lines(ax, backtest.costs[[*backtest.holdings]].cumsum(), backtest)
