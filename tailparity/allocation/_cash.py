"""Parity gives nearly all weight to an asset that has nearly no risk."""

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import DoubtfulResultWarning, warn
from tailparity._core.types import Array

_GAP = 20  # times its risk, which every other asset has. Stocks have about 15 times a short bond's.
_NEARLY_ALL = 0.9


def warn_of_cash(weights: Array, budgets: Array, assets: pd.Index) -> None:
    """An asset's weight for its budget is about inverse to its risk."""
    held = np.flatnonzero(weights * budgets)
    sizes = np.abs(weights[held]) / budgets[held]
    if sizes.max() < _GAP * sizes.min():
        return
    order = np.argsort(-sizes)
    gaps = np.flatnonzero(sizes[order[:-1]] > _GAP * sizes[order[1:]])
    safe = held[order[: gaps[0] + 1]] if gaps.size else held[:0]
    share = np.abs(weights[safe]).sum() / np.abs(weights).sum()
    if share > _NEARLY_ALL:
        warn(
            f"{share:.1%} of the weight goes to {labels.listing(assets[safe], 4)}, which has "
            "nearly no risk, as cash has. Leave it out, and scale the rest to a target risk.",
            DoubtfulResultWarning,
        )
