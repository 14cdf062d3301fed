"""Weights through time: what they earn, how they drift, and what is traded."""

import math

import numpy as np

from tailparity._core.types import Array
from tailparity.backtest._engine.schedule import Block

_NOTHING = math.log(np.finfo(float).eps)  # the log return of a total loss, which must stay finite


class Account:
    """Weights as fractions of wealth. The rest is cash, which earns nothing."""

    def __init__(self, run: Block, drift: bool, log_returns: bool) -> None:
        self._run, self._drift, self._log = run, drift, log_returns
        self._row, self.held, self.invested = run.window, np.zeros(len(run.assets)), False
        self.returns, self.traded = np.zeros((2, len(run.rows)))
        self.held_by_row, self.targets = np.zeros_like(run.values), list[Array]()
        self.freed = 0.0  # by forced sales since the last trade
        self.n_idle = 0  # rows before the first purchase
        self.ruined_at: int | None = None

    def advance_to(self, stop: int) -> None:
        """Hold through the rows before this one. An asset without a return is sold beforehand."""
        for row in range(self._row, stop):
            if self.ruined_at is not None:
                self.returns[row] = np.nan
                continue
            self.n_idle += not self.invested
            returns = self._run.values[row]
            gone = np.isnan(returns)
            if gone.any():
                sold = float(np.abs(self.held[gone]).sum())
                self.traded[row] += sold
                self.freed += sold
                self.held, returns = np.where(gone, 0, self.held), np.where(gone, 0, returns)
            self.held_by_row[row] = self.held
            simple = np.expm1(returns) if self._log and self._drift else returns
            gain = float(self.held @ simple)
            if gain <= -1 and (self._drift or not self._log):
                self.returns[row] = _NOTHING if self._log else -1
                self.held, self.ruined_at = np.zeros_like(self.held), row
                continue
            if not self._drift:
                self.returns[row] = gain
                continue
            self.returns[row] = np.log1p(gain) if self._log else gain
            self.held = self.held * (1 + simple) / (1 + gain)
            self.freed /= 1 + gain
        self._row = stop

    def trade(self, target: Array | None) -> None:
        """To these weights, or not at all. The first purchase is no turnover."""
        if target is not None and self.ruined_at is None:
            if self.invested:
                self.traded[self._row] += np.abs(target - self.held).sum()
            self.held, self.invested, self.freed = target, True, 0.0
        self.targets.append(self.held)
