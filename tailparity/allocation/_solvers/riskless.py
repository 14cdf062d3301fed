"""The errors for a mix that has no risk."""

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import NoSolutionError
from tailparity._core.types import Array
from tailparity.allocation.measures._base import Measure

_WORTH_NAMING = 1e-3  # of the largest weight; a smaller one would print as 0.0%


def describe(weights: pd.Series) -> str:
    """The larger weights, in words."""
    sizes = weights.abs()
    largest = sizes[sizes >= _WORTH_NAMING * sizes.max()].sort_values(
        ascending=False, kind="stable"
    )
    return labels.listing(f"{weight:.1%} {name}" for name, weight in weights[largest.index].items())


def riskless_mix(weights: pd.Series, measure: Measure) -> NoSolutionError:
    """The error that names such a portfolio."""
    kind = "long-only portfolio" if weights.min() >= 0 else "portfolio with these signs"
    return NoSolutionError(
        f"Risk cannot be shared out, because a {kind} has no {measure}, or next to "
        f"none: {describe(weights)}. Leave one of its assets out. If its mean return is the "
        "cause, a higher level or a centered measure also helps.",
        portfolio=weights,
    )


def refuse_riskless_asset(alone: Array, signs: pd.Series, measure: Measure) -> None:
    """Given each position's own risk."""
    if alone.min() <= 0:
        raise riskless_mix(signs * (np.arange(len(alone)) == alone.argmin()), measure)
