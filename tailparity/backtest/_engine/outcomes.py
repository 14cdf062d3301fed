"""A block's risk forecasts for several books, beside their outcomes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.backtest._engine.forecasts import Record, laws, recorded
from tailparity.backtest._engine.schedule import Block
from tailparity.distributions import Discrete, JointLaw, UnivariateLaw

_PATIENCE = 20  # rows without a return, after which an asset no longer counts as listed


@dataclass(frozen=True)
class RiskWork:
    """For each row and book: the return, its transform, and then VaR and ES at each level."""

    model: Any
    levels: list[float]
    warm_start: bool
    log_returns: bool

    def __call__(self, block: Block) -> list[Record]:
        assert block.weights is not None
        records: list[Record] = []
        last: dict[int, _Forecast] = {}  # by book, since a law without updates serves many rows
        rolled = laws(block, self.model, block.ahead, self.warm_start, self.log_returns, _PATIENCE)
        for row, books, (law, of_fit) in zip(block.decisions, block.weights, rolled, strict=True):
            records += [dict(of_fit) for _ in books]
            if law is None:
                continue
            known, returns = (
                block.assets.isin(law.assets),
                self._over(block.values[row : row + block.ahead]),
            )
            for k, (weights, record) in enumerate(zip(books, records[-len(books) :], strict=True)):
                with recorded(record):
                    held = weights != 0
                    _require_data(block.assets, held & ~(known & np.isfinite(returns)))
                    if (
                        k not in last
                        or last[k].law is not law
                        or (last[k].weights != weights).any()
                    ):
                        portfolio = law.portfolio_law(weights[known])
                        tails = portfolio.value_at_risk, portfolio.expected_shortfall
                        risks = [tail(level) for level in self.levels for tail in tails]
                        last[k] = _Forecast(law, weights, portfolio, risks)
                    outcome = float(weights[held] @ returns[held])
                    record["values"] = [
                        outcome,
                        _transform(last[k].portfolio, outcome),
                        *last[k].risks,
                    ]
        return records

    def _over(self, rows: Array) -> Array:
        """Each asset's return over them."""
        if len(rows) == 1 or self.log_returns:
            return np.asarray(rows.sum(axis=0))
        return np.asarray((1 + rows).prod(axis=0) - 1)


class _Forecast(NamedTuple):
    law: JointLaw
    weights: Array
    portfolio: UnivariateLaw
    risks: list[float]


def _require_data(assets: pd.Index, lacking: np.ndarray) -> None:
    if lacking.any():
        names = labels.listing(assets[lacking])
        raise InputError(f"{names} is held, but lacks data in this row or its window.")


def _transform(law: Any, outcome: float) -> float:
    """A tie with scenarios counts half."""
    if isinstance(law, Discrete):
        return float(law.cdf(outcome) + law.cdf(np.nextafter(outcome, -np.inf))) / 2
    return float(law.cdf(outcome))
