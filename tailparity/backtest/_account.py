"""The bookkeeping of one strategy: its trades, costs, financing and drifting weights.

Everything is a fraction of current wealth. Over a row with asset returns r, weights w earn

    gain = w'r + cash * cash_rate + min(cash, 0) * borrow_spread - shorts * short_fee

where cash = 1 - sum(w), so that it includes the proceeds of short sales. The weights then drift to
w (1 + r) / (1 + gain). Trading costs are recorded apart, and do not move the weights.

A future's weight is its notional value. It takes no cash and pays no short fee, so its return is an
excess return.
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array, ByAsset
from tailparity.backtest._performance import Rate, period_rates
from tailparity.backtest._schedule import Schedule

BASIS_POINTS = 1e4  # in one unit
_TOTAL_LOSS_LOG_RETURN = math.log(np.finfo(float).eps)  # in place of minus infinity


@dataclass(frozen=True)
class Terms:
    """The terms on which a backtest trades and is financed. Rates are 0 in the first window."""

    drift: bool
    log_returns: bool
    costs: Array  # by asset, for each unit traded
    cash_rates: Array | None  # by row
    borrow_spreads: Array  # by row
    short_fees: Array  # by row
    is_future: np.ndarray  # by asset
    delisting_returns: Array  # by asset
    band: float
    lag: int

    def select_rows(self, span: slice) -> "Terms":
        """Return the terms for a range of the rows."""
        return replace(
            self,
            cash_rates=None if self.cash_rates is None else self.cash_rates[span],
            borrow_spreads=self.borrow_spreads[span],
            short_fees=self.short_fees[span],
        )


def make_terms(
    schedule: Schedule,
    *,
    drift: bool = True,
    log_returns: bool = False,
    cost_bps: ByAsset = 0,
    cash_rate: Rate | None = None,
    borrow_spread: Rate = 0,
    short_fee: Rate = 0,
    futures: Iterable[Hashable] = (),
    delisting_return: ByAsset = 0,
    band: float = 0,
    lag: int = 0,
) -> Terms:
    """Check the arguments of `walk_forward` that have these names, and return them as `Terms`."""

    def by_row(rate: Rate, name: str, minimum: float) -> Array:
        tested_rows = schedule.rows[schedule.window :]
        rates = period_rates(rate, tested_rows, schedule.periods_per_year or 1, name)
        _require_at_least(rates, minimum, name)
        return np.append(np.zeros(schedule.window), rates)

    def by_asset(values: ByAsset, name: str, minimum: float) -> Array:
        vector = labels.vector(labels.fill_defaults(values, schedule.assets), schedule.assets, name)
        _require_at_least(vector, minimum, name)
        return vector

    named = labels.names(futures)
    unknown = named.difference(schedule.assets)
    if len(unknown):
        raise InputError(
            f"futures names {labels.listing(unknown)}, which has no returns. Choose from "
            f"{labels.listing(schedule.assets)}."
        )
    if not 0 <= checks.number(band, "band") < 1:
        raise InputError("band is a weight from 0 to below 1, such as 0.05 for five points.")
    lag = 0 if lag == 0 else checks.count(lag, "lag")
    if schedule.window + lag >= len(schedule.rows):
        raise InputError(f"A lag of {lag} rows leaves none to trade in. Shorten it.")
    return Terms(
        drift=checks.flag(drift, "drift"),
        log_returns=checks.flag(log_returns, "log_returns"),
        costs=by_asset(cost_bps, "cost_bps", minimum=0) / BASIS_POINTS,
        cash_rates=None if cash_rate is None else by_row(cash_rate, "cash_rate", minimum=-np.inf),
        borrow_spreads=by_row(borrow_spread, "borrow_spread", minimum=0),
        short_fees=by_row(short_fee, "short_fee", minimum=0),
        is_future=schedule.assets.isin(named),
        delisting_returns=by_asset(delisting_return, "delisting_return", minimum=-1),
        band=band,
        lag=lag,
    )


def _require_at_least(values: Array, minimum: float, name: str) -> None:
    if values.min() < minimum:
        limit = f"below {minimum:g}" if minimum else "negative"
        raise InputError(f"{name} cannot be {limit}, as {values.min():g} is.")


class Account:
    """One strategy's portfolio, moved forward row by row, with its history."""

    def __init__(self, schedule: Schedule, terms: Terms) -> None:
        self._schedule = schedule
        self._terms = terms
        self._row = schedule.window  # the next row to earn
        self._orders: dict[int, Array | None] = {}  # target weights, by the row of their trade

        self.weights = np.zeros(len(schedule.assets))
        self.is_invested = False  # whether the first purchase has been made
        self.sale_proceeds = 0.0  # of forced sales since the last rebalance
        self.n_idle_rows = 0  # before the first purchase
        self.ruin_row: int | None = None

        # The history has an entry for each row of the schedule, or for each order.
        self.gross_returns = np.zeros(len(schedule.rows))
        self.traded = np.zeros(len(schedule.rows))
        self.costs = np.zeros(len(schedule.rows))
        self.financing = np.zeros(len(schedule.rows))
        self.holdings = np.zeros_like(schedule.returns)
        self.weights_after_orders: dict[int, Array] = {}  # by the row of the trade

    def place_order(self, target: Array | None) -> None:
        """Order a trade to the target weights after the lag. None keeps the holdings."""
        self._orders[self._row + self._terms.lag] = target

    def advance_to(self, stop: int) -> None:
        """Execute the orders and earn the returns of all rows before `stop`."""
        for row in range(self._row, stop):
            if row in self._orders:
                self._rebalance(row, self._orders.pop(row))
                self.weights_after_orders[row] = self.weights
            if self.ruin_row is None:
                self._earn(row)
            else:
                self.gross_returns[row] = np.nan
        self._row = stop

    def net_excess_returns(self) -> Array:
        """Return the simple returns of the tested rows, after costs and above the cash rate."""
        terms = self._terms
        gross = np.expm1(self.gross_returns) if terms.log_returns else self.gross_returns
        net = gross - self.costs * (1 + gross)
        if terms.cash_rates is not None:
            net -= terms.cash_rates
        return np.asarray(net[self._schedule.window :])

    def _rebalance(self, row: int, target: Array | None) -> None:
        """Trade to the target, unless all weights are within the band. The first trade is free."""
        if target is None or self.ruin_row is not None:
            return
        target = _freeze_halted(target, self.weights, self._schedule.halted(row - 1))
        if self.is_invested:
            trade_sizes = np.abs(target - self.weights)
            if trade_sizes.max() < self._terms.band:
                return
            self._record_trades(row, trade_sizes)
        self.weights = target
        self.is_invested = True
        self.sale_proceeds = 0.0

    def _record_trades(self, row: int, trade_sizes: Array) -> None:
        self.traded[row] += trade_sizes.sum()
        self.costs[row] += trade_sizes @ self._terms.costs

    def _earn(self, row: int) -> None:
        """Hold the portfolio through one row: record its return, and let the weights drift."""
        terms = self._terms
        if not self.is_invested:
            self.n_idle_rows += 1
        returns = self._schedule.holding_returns[row]
        gain = 0.0
        delisted = np.isnan(returns)
        if delisted.any():
            gain = self._sell_delisted(row, delisted)
            returns = np.where(delisted, 0, returns)
        self.holdings[row] = self.weights
        funded = np.where(terms.is_future, 0, self.weights)
        self.financing[row] = self._net_interest(row, funded, cash=1 + gain - float(funded.sum()))

        # Without drift, log returns are combined linearly, and no loss is then a total one.
        if terms.log_returns and terms.drift:
            returns = np.expm1(returns)
        gain += float(self.weights @ returns) + self.financing[row]
        if gain <= -1 and (terms.drift or not terms.log_returns):
            self.gross_returns[row] = _TOTAL_LOSS_LOG_RETURN if terms.log_returns else -1
            self.weights = np.zeros_like(self.weights)
            self.ruin_row = row
        elif terms.drift:
            self.gross_returns[row] = np.log1p(gain) if terms.log_returns else gain
            self.weights = self.weights * (1 + returns) / (1 + gain)
            self.sale_proceeds /= 1 + gain
        else:
            self.gross_returns[row] = gain

    def _sell_delisted(self, row: int, delisted: np.ndarray) -> float:
        """Close the positions whose data has stopped, and return their delisting P&L."""
        positions = self.weights * delisted
        delisting_returns = self._terms.delisting_returns
        self._record_trades(row, np.abs(positions) * (1 + delisting_returns))
        self.sale_proceeds += float(np.abs(positions) @ (1 + delisting_returns))
        self.weights = np.where(delisted, 0, self.weights)
        return float(positions @ delisting_returns)

    def _net_interest(self, row: int, funded: Array, cash: float) -> float:
        """Return the interest on cash, less the spread on borrowing and the fee on shorts."""
        terms = self._terms
        interest = 0.0 if terms.cash_rates is None else cash * terms.cash_rates[row]
        interest += min(cash, 0) * terms.borrow_spreads[row]
        if terms.short_fees[row]:
            interest += terms.short_fees[row] * np.minimum(funded, 0).sum()
        return float(interest)


def _freeze_halted(target: Array, weights: Array, halted: np.ndarray | None) -> Array:
    """Return the target with the halted assets left at their present weights.

    In a long-only target the other assets are rescaled to keep the total. Otherwise cash takes up
    the difference.
    """
    if halted is None or not halted.any():
        return target
    tradable = np.where(halted, 0, target)
    if target.min() >= 0 and tradable.any():
        tradable *= max(target.sum() - weights[halted].sum(), 0) / tradable.sum()
    return np.where(halted, weights, tradable)
