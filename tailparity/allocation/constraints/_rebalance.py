"""A mandate as it stands at one rebalance of a backtest."""

from dataclasses import replace
from typing import Any

import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity.allocation.constraints._constraints import Constraints, limits_trades
from tailparity.allocation.constraints._linear import coefficients_of


def at_rebalance(
    constraints: Constraints,
    everything: pd.Index,
    assets: pd.Index,
    held: pd.Series | None,
    freed: float,
) -> Constraints:
    """For those of the assets that have data. A first purchase is free of the turnover limit.

    So is the money that forced sales have `freed`.
    """
    changes: dict[str, Any] = {} if held is None else {"holdings": held}
    if freed and constraints.max_turnover is not None:
        changes["max_turnover"] = constraints.max_turnover + freed
    if held is None and constraints.holdings is None and limits_trades(constraints):
        changes = {"max_turnover": None, "turnover_penalty": 0}
    if len(assets) == len(everything):
        return replace(constraints, **changes) if changes else constraints
    whole = replace(constraints, **changes)
    region, absent = whole._in_order_of(everything), ~everything.isin(assets)
    by_asset = {"lower": region.lower, "upper": region.upper, "holdings": region.present}
    kept: dict[str, Any] = {name: x[~absent] for name, x in by_asset.items() if x is not None}
    kept["groups"] = {
        k: [x for x in v if x in assets] for k, v in (constraints.groups or {}).items()
    }
    kept["linear"] = {
        name: (coefficients_of(row, everything, name)[~absent], *ends)
        for name, (row, *ends) in (constraints.linear or {}).items()
    }
    if constraints.benchmark is not None:
        weights = constraints._benchmark(everything)
        if weights[absent].any():
            lacking = labels.listing(everything[absent & (weights != 0)])
            raise InputError(f"The benchmark holds {lacking}, which lacks data here. Start later.")
        kept["benchmark"] = weights[~absent]
    return replace(whole, **kept)
