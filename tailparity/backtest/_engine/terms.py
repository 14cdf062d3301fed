"""The terms on which a backtest trades and is financed, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.backtest._engine.schedule import Block
from tailparity.backtest._performance import period_rates


@dataclass(frozen=True)
class Terms:
    """Rates are by row, and 0 in the first window. Costs and delisting returns are by asset."""

    drift: bool
    log_returns: bool
    costs: Array  # of each unit that is traded
    cash_rates: Array | None
    spreads: Array
    short_fees: Array
    delisting_returns: Array
    band: float
    lag: int

    @classmethod
    def of(cls, run: Block, given: dict[str, Any]) -> "Terms":
        """From the arguments of `walk_forward`."""

        def by_row(name: str) -> Array:
            rates = period_rates(
                given[name], run.rows[run.window :], run.periods_per_year or 1, name
            )
            if name != "cash_rate":
                _require_at_least(rates, 0, name)
            return np.append(np.zeros(run.window), rates)

        def by_asset(name: str, least: float) -> Array:
            values = labels.vector(labels.completed(given[name], run.assets), run.assets, name)
            _require_at_least(values, least, name)
            return values

        if not 0 <= checks.number(given["band"], "band") < 1:
            raise InputError("band is a weight from 0 to below 1, such as 0.05 for five points.")
        lag = 0 if given["lag"] == 0 else checks.count(given["lag"], "lag")
        if run.window + lag >= len(run.rows):
            raise InputError(f"A lag of {lag} rows leaves none to trade in. Shorten it.")
        return cls(
            checks.flag(given["drift"], "drift"),
            checks.flag(given["log_returns"], "log_returns"),
            by_asset("cost_bps", 0) / 1e4,
            None if given["cash_rate"] is None else by_row("cash_rate"),
            by_row("borrow_spread"),
            by_row("short_fee"),
            by_asset("delisting_return", -1),
            given["band"],
            lag,
        )

    def of_holdings(self) -> dict[str, Any]:
        """Those that were given and move the holdings, but for drift and logs."""
        names = "cash_rates", "spreads", "short_fees", "delisting_returns", "band", "lag"
        return {name: getattr(self, name) for name in names if np.any(getattr(self, name))}


def _require_at_least(values: Array, least: float, name: str) -> None:
    if values.min() < least:
        limit = f"below {least:g}" if least else "negative"
        raise InputError(f"{name} cannot be {limit}, as {values.min():g} is.")
