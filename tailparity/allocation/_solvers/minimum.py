"""The checked minimum of a risk on a region."""

import numpy as np

from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import (
    Choice,
    Optimum,
    inverse_scales,
    is_riskless,
    verified,
)
from tailparity.allocation._solvers.choice import Solver, minimize, solver_for
from tailparity.allocation._solvers.interior import Program, solve
from tailparity.allocation.constraints._conflicts import require_portfolio, require_room_in_bounds
from tailparity.allocation.constraints._region import EXACTLY, TOLERANCE, Region
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import Risk, StructuredRisk

_RUNAWAY = 10  # long and short positions of this size, where a search failed, are a bet without end
_DUST = 1e-6  # a weight that a solver leaves beside a riskless asset
_NO_RISK = 1e-5  # of the own risks of what is held without that dust


def require_solvable(function: StructuredRisk, measure: Measure) -> None:
    """Refuse a function that has no minimum to speak of."""
    if solver_for(function) is Solver.LEAST_SQUARES:
        raise InputError(
            f"The {measure} has kinks under this law and is not convex, so it has countless local "
            "minima. Use ExpectedShortfall, or a fitted law in place of scenarios. A function of "
            "your own counts as convex only if it is smooth and is declared with convex=True."
        )


def least(function: StructuredRisk, region: Region, measure: Measure) -> Choice:
    """Once the region is invested. One that is a single corner may need a little slack."""
    require_solvable(function, measure)
    require_room_in_bounds(region)
    region, ones = region.invested(), np.ones(function.n_assets)
    start = inverse_scales(function, ones)
    with threads_for(len(ones)):
        found = minimize(function, region, start)
        if _is_best_empty(function, region, found.weights):
            return Choice(
                0 * ones, Risk(0.0, np.nan * ones), region.penalty * region.turnover(0 * ones)
            )
        if not (found.converged and region.holds(found.weights)):
            require_portfolio(region)
            _refuse_endless_bet(
                function, region, found.weights - found.weights.sum() * start, measure
            )
            found = minimize(function, region.loosened(), start)
        if not found.converged:  # next to a deposit, the start has far too little risk
            found = minimize(function, region, ones / len(ones))
    weights, risk = verified(function, found, region, ones, measure)
    return Choice(weights, risk, risk.value + region.penalty * region.turnover(weights))


def _is_best_empty(function: StructuredRisk, region: Region, ended: Array) -> bool:
    """With a budget of 0, a search may end at nothing at all, where every risk has a kink."""
    is_small = np.abs(ended).sum() < _DUST
    return region.total == 0 and is_small and function.homogeneous and region.holds(0 * ended)


def projected(x: Array, region: Region) -> Array:
    """The nearest portfolio in the region, if it has any."""
    program = Program(-x, float(x @ x) or 1.0, np.eye(len(x)))
    return solve(program, region.polyhedron, x + TOLERANCE).x  # no start may be all zeros


def nearest_to(function: StructuredRisk, x: Array, region: Region, measure: Measure) -> Choice:
    """The invested portfolio that is nearest to these weights, once they are scaled to its sum."""
    require_room_in_bounds(region)
    region, ones = region.invested(), np.ones(len(x))
    goal = x * region.total / x.sum() if region.total != 1 and region.total * x.sum() > 0 else x
    weights = goal
    if not region.holds(goal, EXACTLY):
        require_portfolio(region)
        with threads_for(len(x)):
            weights = projected(goal, region)
        weights, _ = verified(
            function, Optimum(weights, function(weights), True), region, ones, measure
        )
    return Choice(weights, function(weights), float(np.square(weights - goal).sum()))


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
