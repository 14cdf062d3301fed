"""Trades that would cut a book's ES, and that its manager could place.

The trade that leaves the least variance is often no such thing: it turns a small holding into a
short of several times its size. Here a position is at most closed. Only a future or a forward may
also grow or change sides, and contracts are whole.
"""

import math

import numpy as np
import pandas as pd

from tailparity.book._pnl import PositionPnL
from tailparity.book._valuation import Position, Valuation
from tailparity.market import Holding

_N_TRIED = 12  # positions, chosen by the variance that their trade would remove
_N_SUGGESTED = 5
_LEAST_RELIEF = 0.01  # of ES
_ANY_SIZE = "future", "forward"
_UNTRADED = "cash", "currency", "proxy"


def suggest_hedges(pnl: PositionPnL, valuation: Valuation, level: float) -> pd.DataFrame:
    """Return the single trades that lower one period's ES most, the best first.

    A `trade` is in exposure, a `fraction` is that over the position, and `contracts` is NaN where
    the book does not state any.
    """
    held = valuation.held
    covariances = pnl.covary(held)
    variances = pnl.variances
    multiples = np.zeros(len(held))
    contracts = np.full(len(held), math.nan)
    for k, position in enumerate(valuation.positions):
        if held[k] and variances[k] > 0 and position.kind not in _UNTRADED:
            contracts[k] = _count_contracts(position, valuation)
            multiples[k] = _make_tradable(-covariances[k] / variances[k], position, contracts[k])

    removed = -multiples * (2 * covariances + multiples * variances)
    _, shortfall = pnl.measure_tail(held, level)
    columns = ["trade", "fraction", "contracts", "es", "es_change"]
    records = {}
    for k in np.argsort(-removed, kind="stable")[:_N_TRIED].tolist():
        multiple = multiples[k]
        _, after = pnl.measure_tail(held + multiple * (np.arange(len(held)) == k), level)
        if multiple and after < shortfall - _LEAST_RELIEF * abs(shortfall):
            trade = multiple * valuation.exposures[k]
            n_traded = np.round(multiple * contracts[k])
            records[valuation.names[k]] = trade, multiple, n_traded, after, after - shortfall
    names = pd.Index([*records], name="asset", tupleize_cols=False)
    table = pd.DataFrame([*records.values()], names, columns, float)
    return table.nsmallest(_N_SUGGESTED, "es")


def _count_contracts(position: Position, valuation: Valuation) -> float:
    """Return the contracts that a future or an option holds, or NaN."""
    holdings = valuation.holdings
    given = holdings.instruments.get(position.name, holdings.terms.get(position.name))
    if position.kind == "future" and isinstance(given, Holding):
        return float(holdings.contracts.get(position.name, math.nan))
    return float(getattr(given, "contracts", math.nan))


def _make_tradable(multiple: float, position: Position, contracts: float) -> float:
    """Return the nearest multiple of a position that can be traded."""
    if position.kind not in _ANY_SIZE:
        multiple = min(max(multiple, -1), 0)
    if multiple == -1:
        return multiple
    if contracts and not math.isnan(contracts):
        return math.trunc(multiple * contracts) / contracts
    return round(multiple, 2)
