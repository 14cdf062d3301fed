"""Strategies that need no model: fixed weights, and a column of returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import latest_rows
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.allocation import are_amounts
from tailparity.backtest._engine.forecasts import Record
from tailparity.backtest._engine.schedule import Block


def fixed_weights(given: Any, assets: pd.Index, name: object) -> Array | None:
    """From a dict, a Series by asset or one asset's name. None for a Series of returns."""
    if isinstance(given, pd.Series) and (
        len(given) > len(assets) or not given.index.isin(assets).any()
    ):
        return None
    given = {given: 1} if isinstance(given, str) else given
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"The strategy {name} must be like Strategy(model), a dict of weights or a Series of "
            f"returns, not {given!r:.60}."
        )
    weights = labels.vector(labels.completed(dict(given), assets), assets, f"the weights of {name}")
    if are_amounts(weights):
        raise InputError(f"The weights of {name} are fractions. Divide them by their sum.")
    return weights


def fixed_record(weights: Array, run: Block, row: int) -> Record:
    """A decision, which fails while an asset that it wants has no data."""
    lacking = (weights != 0) & np.isnan(run.carried[row - 1])
    if lacking.any():
        return {"failure": f"{labels.listing(run.assets[lacking])} has no data."}
    return {"values": weights}


def given_returns(returns: pd.Series, run: Block, name: object) -> Array:
    """In each tested row. A date that the run lacks would lose its return, and is refused."""
    rows = run.rows[run.window :]
    places = latest_rows(returns.index, run.rows, f"The returns of {name}")
    values = labels.floats(returns, f"The returns of {name}")[places[run.window :]]
    steps = np.diff(places[run.window - 1 :])
    is_faulty = ~np.isfinite(values) | (steps != 1)
    if is_faulty.any():
        raise InputError(
            f"The returns of {name} need one value for each tested row, and no dates between them; "
            f"see {labels.listing(rows[is_faulty], 4)}. Take its prices on the same dates."
        )
    return np.asarray(values)
