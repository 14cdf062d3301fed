"""The checked minimum of a risk on a region."""

import numpy as np

from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import inverse_scales, is_riskless, verified
from tailparity.allocation._solvers.choice import Solver, minimize, solver_for
from tailparity.allocation._solvers.interior import Program, solve
from tailparity.allocation.constraints._conflicts import require_portfolio
from tailparity.allocation.constraints._region import TOLERANCE, Region
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import Risk, StructuredRisk

_RUNAWAY = 10  # long and short positions of this size, where a search failed, are a bet without end
_DUST = 1e-6  # a weight that a solver leaves beside a riskless asset
_NO_RISK = 1e-5  # of the own risks of what is held without that dust


def least(function: StructuredRisk, region: Region, measure: Measure) -> tuple[Array, Risk]:
    """Of a fully invested region. One that is a single corner may need a little slack."""
    if solver_for(function) is Solver.LEAST_SQUARES:
        raise InputError(
            f"The {measure} has kinks under this law and is not convex, so it has countless local "
            "minima. Use ExpectedShortfall, or a fitted law in place of scenarios. A function of "
            "your own counts as convex only if it is smooth and is declared with convex=True."
        )
    ones = np.ones(function.n_assets)
    start = inverse_scales(function, ones)
    with threads_for(len(ones)):
        found = minimize(function, region, start)
        if not (found.converged and region.holds(found.weights)):
            require_portfolio(region)
            _refuse_endless_bet(
                function, region, found.weights - found.weights.sum() * start, measure
            )
            found = minimize(function, region.loosened(), start)
        if not found.converged:  # next to a deposit, the start has far too little risk
            found = minimize(function, region, ones / len(ones))
    return verified(function, found, region, ones, measure)


def projected(x: Array, region: Region) -> Array:
    """The nearest portfolio in the region, if it has any."""
    program = Program(-x, float(x @ x) or 1.0, np.eye(len(x)))
    return solve(program, region.polyhedron, x + TOLERANCE).x  # no start may be all zeros


def has_no_risk(function: StructuredRisk, weights: Array, risk: Risk) -> bool:
    """Whether the risk is zero but for rounding, and not merely that of a very quiet asset."""
    scales = function.scales()
    if not is_riskless(np.abs(weights), risk._replace(value=abs(risk.value)), scales.mean()):
        return False
    held = np.where(np.abs(weights) > _DUST, weights, 0)
    return bool(abs(function(held).value) <= _NO_RISK * np.abs(held) @ scales)


def _refuse_endless_bet(
    function: StructuredRisk, region: Region, bet: Array, measure: Measure
) -> None:
    unbounded = np.isinf(region.lower).any() and np.abs(bet).sum() > _RUNAWAY
    if unbounded and function(bet).value < 0:
        raise NoSolutionError(
            f"Short sales lower the {measure} without end. Give them a lower bound."
        )
