"""The plots that only a backtest's page has."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.calendar import frequency, has_dates
from tailparity.backtest import Backtest, target_volatility
from tailparity.report._canvas import canvas, name, side_legend, styled, times
from tailparity.report._portfolios import bands

_FEWEST = 12  # rows in a rolling volatility
_LOW = 2.6  # inches


def _lines(table: pd.DataFrame, title: str, run: Backtest) -> Any:
    """Each strategy has the colour that it has in the plot of wealth."""
    ax, x = canvas(None, title, y="%", height=_LOW), times(table.index)
    for label, own in table.items():
        ax.plot(x, own, linewidth=1, color=_colour(run, label))
    side_legend(ax, ax.lines, table.columns)
    return ax


def _colour(run: Backtest, strategy: Hashable) -> str:
    return f"C{[*run.returns].index(strategy)}"


@styled
def plot_rolling_volatility(run: Backtest) -> Any:
    """Over half a year, with each target as a dashed line."""
    periods, is_dated = frequency(run.returns.index), has_dates(run.returns.index)
    rows = min(max(round(periods / 2), _FEWEST), max(len(run.returns) // 2, 2))
    title = f"Volatility {'a year' if is_dated else 'a period'}, over the last {rows} rows"
    ax = _lines(run.returns.rolling(rows).std() * periods**0.5, title, run)
    names: list[Hashable] = [*run.returns]
    for strategy in run.returns:
        if target := target_volatility(run, strategy):
            ax.axhline(target, color=_colour(run, strategy), linestyle="--", linewidth=1)
            names.append(f"Target of {strategy}")
    side_legend(ax, ax.lines, names)
    ax.set_ylim(bottom=0)
    return ax


@styled
def plot_leverage(run: Backtest) -> Any:
    """Long and short positions together, over wealth."""
    gross = pd.DataFrame({k: x.abs().sum(axis=1) for k, x in run.holdings.items()})
    ax = _lines(gross.where(gross.cummax() > 0), "Leverage: gross exposure over wealth", run)
    ax.set_ylim(0, 1.1 * (np.nanmax(gross.to_numpy()) or 1))
    return ax


@styled
def plot_risk_shares(run: Backtest, strategy: Hashable) -> Any:
    """As each rebalance forecast them."""
    shares = run.risk_shares[strategy].reindex(run.returns.index).ffill().fillna(0)
    sizes = run.holdings[strategy].abs().mean()
    return bands(None, shares, sizes, f"Forecast risk shares of {name(strategy)}")


@styled
def plot_costs(run: Backtest) -> Any:
    """Those of trading, added up."""
    return _lines(run.costs[[*run.holdings]].cumsum(), "Costs of trading so far, over wealth", run)
