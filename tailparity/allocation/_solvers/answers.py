"""Solvers' starts and results, the checks of a result, and the errors for a riskless mix."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import NoSolutionError
from tailparity._core.types import Array
from tailparity.allocation._region import TOLERANCE, Region
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import Risk, StructuredRisk

SHARE_TOLERANCE = 1e-9  # a risk share that is further than this from its budget does not meet it
_NO_RISK = 1e-7  # of the positions' own risks: about the root of the rounding of a variance
_NO_SCALE = 1e-9  # of the largest scale. An asset below this would get all of a start's weight
_REAL_RISE = 1e-6  # snapping that raises the risk by this fraction has removed more than noise
_LAST_BIT = 1e-16  # of a weight near 1
_WORTH_NAMING = 1e-3  # of the largest weight. A smaller one would print as 0.0%


class Optimum(NamedTuple):
    """Where a solver ended, not yet checked.

    For a risk over scenarios, the gradient is the subgradient that the solver's multipliers give.
    """

    weights: Array
    risk: Risk
    converged: bool


class Answer(NamedTuple):
    """A checked portfolio, with the value there of the objective that was minimized."""

    weights: Array
    risk: Risk
    objective: float = 0.0
    proved: bool | None = None  # whether no other assets would do better, if some had to be chosen


# A rule's problem, for any region. It adds the budget constraint itself.
Solve: TypeAlias = Callable[[Region], Answer]


def inverse_scale_start(function: StructuredRisk, numerators: Array) -> Array:
    """Return weights in proportion to numerator / scale, whose absolute values sum to 1."""
    scales = function.scales()
    start = numerators / np.where(scales > _NO_SCALE * scales.max(), scales, scales.max() or 1)
    return np.asarray(start / np.abs(start).sum())


def undiversified_risk(function: StructuredRisk, weights: Array) -> float:
    """Return sum(|weight| scale), a rough size of the risk that hedges cannot cancel."""
    return float(np.abs(weights) @ function.scales())


def is_riskless(sizes: Array, risk: Risk, scales: Array | float, ratio: float = _NO_RISK) -> bool:
    """Return whether the risk of positions of these sizes is negative, or lost in rounding."""
    return risk.value <= ratio * float((sizes * scales).sum())


def meets_budgets(weights: Array, risk: Risk, budgets: Array) -> bool:
    """Return whether each risk share equals the absolute value of its budget."""
    error = np.abs(weights * risk.gradient - np.abs(budgets) * risk.value).max()
    return bool(error < SHARE_TOLERANCE * risk.value)


def verify(
    function: StructuredRisk, optimum: Optimum, region: Region, signs: Array, measure: Measure
) -> tuple[Array, Risk]:
    """Return a solver's weights without its noise, and their risk. Refuse infeasible ones."""
    weights = region.snap(optimum.weights, signs)
    is_invested = abs(signs @ weights - region.total) < TOLERANCE
    if not (optimum.converged and region.contains(weights) and is_invested):
        ended_at = describe_weights(pd.Series(optimum.weights, region.assets))
        raise NoSolutionError(
            f"The search under {measure} did not settle; it ended at {ended_at}. Look for assets "
            "that hedge each other exactly, constraints that leave almost no room, or short sales "
            "without a bound."
        )
    risk = function(weights)
    if function.smooth and risk.value - optimum.risk.value > _REAL_RISE * abs(optimum.risk.value):
        # Beside an asset of almost no risk, even the smallest weights are real hedges.
        finer = region.snap(optimum.weights, signs, _LAST_BIT).clip(region.lower, region.upper)
        if region.contains(finer):
            weights = finer
            risk = function(finer)
    if not function.smooth and function.convex:
        # Keep the solver's subgradient. Its contributions miss the risk by the last duality gap.
        euler_sum = float(weights @ optimum.risk.gradient)
        correction = risk.value / euler_sum if euler_sum and function.homogeneous else 1
        risk = risk._replace(gradient=optimum.risk.gradient * correction)
    return weights, risk


def describe_weights(weights: pd.Series) -> str:
    """Return the larger weights as text, the largest first: "60.0% A, 40.0% B"."""
    sizes = weights.abs()
    sizes = sizes[sizes >= _WORTH_NAMING * sizes.max()].sort_values(ascending=False, kind="stable")
    return labels.listing(f"{weight:.1%} {name}" for name, weight in weights[sizes.index].items())


def riskless_portfolio_error(weights: pd.Series, measure: Measure) -> NoSolutionError:
    """Return the error that names a portfolio without risk, which rules out risk budgeting."""
    noun = "long-only portfolio" if weights.min() >= 0 else "portfolio with these signs"
    return NoSolutionError(
        f"Risk cannot be shared out, because a {noun} has no {measure}, or next to "
        f"none: {describe_weights(weights)}. Leave one of its assets out. If its mean return is "
        "the cause, a higher level or a centered measure also helps.",
        portfolio=weights,
    )


def refuse_riskless_asset(standalone_risks: Array, signs: pd.Series, measure: Measure) -> None:
    """Refuse a position, long or short as `signs` says, that has no risk when held alone."""
    if standalone_risks.min() <= 0:
        is_safest = np.arange(len(signs)) == standalone_risks.argmin()
        raise riskless_portfolio_error(signs * is_safest, measure)
