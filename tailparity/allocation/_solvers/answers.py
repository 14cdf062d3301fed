"""What every solver starts from and ends with, and the checks of its answer."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core.errors import NoSolutionError
from tailparity._core.types import Array
from tailparity.allocation._solvers.riskless import describe
from tailparity.allocation.constraints._region import TOLERANCE, Region
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import Risk, StructuredRisk

PROMISE = 1e-9  # shares that are further than this from the budgets do not meet them
_NO_RISK = 1e-7  # of the risk of the parts: about the root of the rounding of a variance
_STILL = 1e-9  # of the largest scale; a start would give an asset below this all of the weight
_REAL_RISE = 1e-6  # tidying that raises the risk by this share has removed more than noise
_LAST_BIT = 1e-16  # of a weight near 1


class Optimum(NamedTuple):
    """Weights and their risk. For scenarios, its gradient splits ties as the multipliers do."""

    weights: Array
    risk: Risk
    converged: bool


class Choice(NamedTuple):
    """A rule's checked answer on a region, and the value of what it minimizes."""

    weights: Array
    risk: Risk
    cost: float = 0.0
    proved: bool | None = None  # whether no other assets would do better, if some had to be chosen


Solve: TypeAlias = Callable[[Region], Choice]  # of a region that is not yet invested


def inverse_scales(function: StructuredRisk, preferences: Array) -> Array:
    """A start whose sizes sum to 1."""
    scales = function.scales()
    start = preferences / np.where(scales > _STILL * scales.max(), scales, scales.max() or 1)
    return np.asarray(start / np.abs(start).sum())


def is_riskless(x: Array, risk: Risk, scales: Array | float, ratio: float = _NO_RISK) -> bool:
    """Whether the risk is negative, or lost in the rounding of a variance."""
    return risk.value <= ratio * float((x * scales).sum())


def meets(weights: Array, risk: Risk, budgets: Array) -> bool:
    """Whether each share is its budget."""
    miss = np.abs(weights * risk.gradient - np.abs(budgets) * risk.value).max()
    return bool(miss < PROMISE * risk.value)


def verified(
    function: StructuredRisk, found: Optimum, region: Region, signs: Array, measure: Measure
) -> tuple[Array, Risk]:
    """A solver's answer without its rounding, once it is seen to keep within the region."""
    weights = region.tidied(found.weights, signs)
    is_invested = abs(signs @ weights - region.total) < TOLERANCE
    if not (found.converged and region.holds(weights) and is_invested):
        raise NoSolutionError(
            f"The search under {measure} did not settle; it ended at "
            f"{describe(pd.Series(found.weights, region.assets))}. Look for assets that hedge each "
            "other exactly, constraints that leave almost no room, or short sales without a bound."
        )
    risk = function(weights)
    if function.smooth and risk.value - found.risk.value > _REAL_RISE * abs(found.risk.value):
        # Beside an asset of almost no risk, even the smallest weights are real hedges.
        finer = region.tidied(found.weights, signs, noise=_LAST_BIT).clip(
            region.lower, region.upper
        )
        weights, risk = (finer, function(finer)) if region.holds(finer) else (weights, risk)
    if not function.smooth and function.convex:
        split = float(weights @ found.risk.gradient)  # the risk, but for the solver's last gap
        correction = risk.value / split if split and function.homogeneous else 1
        risk = risk._replace(gradient=found.risk.gradient * correction)
    return weights, risk
