"""Weights through time: what they earn, how they drift, and what is traded."""

import numpy as np

from tailparity._core.errors import InputError
from tailparity._core.labels import show
from tailparity._core.types import Array
from tailparity.backtest._engine.schedule import Block


class Account:
    """Weights as fractions of wealth. The rest is cash, which earns nothing."""

    def __init__(self, run: Block, drift: bool, log_returns: bool) -> None:
        self._run, self._drift, self._log = run, drift, log_returns
        self._row, self.held, self.invested = run.window, np.zeros(len(run.assets)), False
        self.returns, self.traded = np.zeros((2, len(run.rows)))
        self.held_by_row, self.targets = np.zeros_like(run.values), list[Array]()
        self.freed = 0.0  # by forced sales since the last trade

    def advance_to(self, stop: int) -> None:
        """Hold through the rows before this one. An asset without a return is sold beforehand."""
        for row in range(self._row, stop):
            returns = self._run.values[row]
            gone = np.isnan(returns)
            if gone.any():
                sold = float(np.abs(self.held[gone]).sum())
                self.traded[row] += sold
                self.freed += sold
                self.held, returns = np.where(gone, 0, self.held), np.where(gone, 0, returns)
            self.held_by_row[row] = self.held
            if not self._drift:
                self.returns[row] = self.held @ returns
                continue
            simple = np.expm1(returns) if self._log else returns
            gain = float(self.held @ simple)
            if gain <= -1:
                raise InputError(
                    f"The portfolio loses everything at {show(self._run.rows[row])}. Returns must "
                    "be decimal fractions, so divide percentages by 100; or use less leverage."
                )
            self.returns[row] = np.log1p(gain) if self._log else gain
            self.held = self.held * (1 + simple) / (1 + gain)
            self.freed /= 1 + gain
        self._row = stop

    def trade(self, target: Array | None) -> None:
        """To these weights, or not at all. The first purchase is no turnover."""
        if target is not None:
            if self.invested:
                self.traded[self._row] += np.abs(target - self.held).sum()
            self.held, self.invested, self.freed = target, True, 0.0
        self.targets.append(self.held)
