"""Weights through time: what they earn, how they drift, and what is traded."""

import math

import numpy as np

from tailparity._core.types import Array
from tailparity.backtest._engine.schedule import Block
from tailparity.backtest._engine.terms import Terms

_NOTHING = math.log(np.finfo(float).eps)  # the log return of a total loss, which must stay finite


class Account:
    """Weights as fractions of wealth. The rest is cash. All records are by row."""

    def __init__(self, run: Block, terms: Terms) -> None:
        self._run, self._terms, self._row = run, terms, run.window
        self._orders: dict[int, Array | None] = {}  # by the first row in which they earn
        self.held, self.invested = np.zeros(len(run.assets)), False
        self.returns, self.traded, self.costs, self.financing = np.zeros((4, len(run.rows)))
        self.held_by_row, self.targets = np.zeros_like(run.values), list[Array]()
        self.freed = 0.0  # by forced sales since the last trade
        self.n_idle = 0  # rows before the first purchase
        self.ruined_at: int | None = None

    def order(self, target: Array | None) -> None:
        """Trade to these weights once the lag has passed, or not at all."""
        self._orders[self._row + self._terms.lag] = target

    def advance_to(self, stop: int) -> None:
        """Trade and hold through the rows before this one."""
        for row in range(self._row, stop):
            if row in self._orders:
                self._trade(row, self._orders.pop(row))
                self.targets.append(self.held)
            if self.ruined_at is None:
                self._hold(row)
            else:
                self.returns[row] = np.nan
        self._row = stop

    def _trade(self, row: int, target: Array | None) -> None:
        """The first purchase is no turnover, and costs nothing."""
        if target is None or self.ruined_at is not None:
            return
        target = _around_halts(target, self.held, self._run.halted(row - 1))
        if self.invested:
            sizes = np.abs(target - self.held)
            if sizes.max() < self._terms.band:
                return
            self._charge(row, sizes)
        self.held, self.invested, self.freed = target, True, 0.0

    def _charge(self, row: int, sizes: Array) -> None:
        self.traded[row] += sizes.sum()
        self.costs[row] += sizes @ self._terms.costs

    def _hold(self, row: int) -> None:
        self.n_idle += not self.invested
        is_log, drifts = self._terms.log_returns, self._terms.drift
        returns, gain = self._run.carried[row], 0.0
        gone = np.isnan(returns)
        if gone.any():
            gain, returns = self._close(row, gone), np.where(gone, 0, returns)
        self.held_by_row[row] = self.held
        self.financing[row] = self._interest(row, cash=1 + gain - float(self.held.sum()))
        simple = np.expm1(returns) if is_log and drifts else returns
        gain += float(self.held @ simple) + self.financing[row]
        if gain <= -1 and (drifts or not is_log):
            self.returns[row] = _NOTHING if is_log else -1
            self.held, self.ruined_at = np.zeros_like(self.held), row
        elif drifts:
            self.returns[row] = np.log1p(gain) if is_log else gain
            self.held = self.held * (1 + simple) / (1 + gain)
            self.freed /= 1 + gain
        else:
            self.returns[row] = gain

    def _close(self, row: int, gone: np.ndarray) -> float:
        """Sell the assets whose data has stopped, and give the gain of their delisting."""
        closed, last = self.held * gone, self._terms.delisting_returns
        self._charge(row, np.abs(closed) * (1 + last))
        self.freed += float(np.abs(closed) @ (1 + last))
        self.held = np.where(gone, 0, self.held)
        return float(closed @ last)

    def _interest(self, row: int, cash: float) -> float:
        """What short sales bring in is cash too."""
        terms = self._terms
        earned = 0.0 if terms.cash_rates is None else cash * terms.cash_rates[row]
        fees = terms.short_fees[row] and terms.short_fees[row] * np.minimum(self.held, 0).sum()
        return float(earned + min(cash, 0) * terms.spreads[row] + fees)


def _around_halts(target: Array, held: Array, halted: np.ndarray | None) -> Array:
    """A halted asset stays as it is. The other long positions make up for it, or else the cash."""
    if halted is None or not halted.any():
        return target
    free = np.where(halted, 0, target)
    if target.min() >= 0 and free.any():
        free *= max(target.sum() - held[halted].sum(), 0) / free.sum()
    return np.where(halted, held, free)
