"""A block's decisions: each model's laws, given to the rules that share it."""

from dataclasses import dataclass

import numpy as np
from sklearn.base import clone

from tailparity._core.identity import identity_of
from tailparity._core.types import Array
from tailparity.backtest._engine.forecasts import Record, laws, recorded
from tailparity.backtest._engine.schedule import Block
from tailparity.backtest._strategy import Strategy
from tailparity.distributions import JointLaw


@dataclass(frozen=True)
class Work:
    """A block's records, by strategy. One that limits its trades gets laws, to decide in order."""

    strategies: list[Strategy]
    sharing: list[list[int]]
    warm_start: bool
    log_returns: bool

    def __call__(self, block: Block) -> list[list[Record]]:
        found: list[list[Record]] = [[] for _ in self.strategies]
        for members in self.sharing:
            first = self.strategies[members[0]]
            rolled = laws(block, first.model, first.horizon, self.warm_start, self.log_returns)
            for row, (law, of_fit) in zip(block.decisions.tolist(), rolled, strict=True):
                for k in members:
                    found[k].append(record := dict(of_fit))
                    if law is not None and self.strategies[k]._needs_holdings():
                        record["law"] = law
                    elif law is not None:
                        decide(self.strategies[k], law, block, row, record)
        return found


def sharing(strategies: list[Strategy]) -> list[list[int]]:
    """The places of those that have the same forecasts. Where that cannot be known, none do."""
    groups: dict[object, list[int]] = {}
    for k, strategy in enumerate(strategies):
        model = identity_of(clone(strategy.model)).checksum or id(strategy.model)
        groups.setdefault((model, strategy.horizon), []).append(k)
    return [*groups.values()]


def decide(
    strategy: Strategy,
    law: JointLaw,
    block: Block,
    row: int,
    record: Record,
    held: Array | None = None,
    freed: float = 0,
) -> None:
    """Put the weights into the record, and their forecast risk and its shares if they have any."""
    assets = block.assets
    present = slice(None) if len(law.assets) == len(assets) else assets.get_indexer(law.assets)

    def by_asset(values: Array) -> list[float]:
        whole = np.zeros(len(assets))
        whole[present] = values
        return [*whole.tolist()]

    with recorded(record):
        weights, forecast, missed = strategy._decided(
            law, assets, held, freed, block.known_at(row, law)
        )
        record["values"] = by_asset(weights)
        if missed:
            record["missed"] = missed
        if forecast is not None:
            record |= {"risk": forecast[0], "shares": by_asset(forecast[1])}
