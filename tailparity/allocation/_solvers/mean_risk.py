"""Mean-risk optimization: the least risk, the highest mean or utility, and projection.

Under a convex risk, the highest mean at a given risk is one program with that limit as a
constraint. Otherwise, or if that finds no answer, Brent's method looks along the efficient frontier
for the required mean whose minimum risk equals the limit.
"""

from functools import cache, partial

import numpy as np
from scipy.optimize import brentq

from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.parallel import threads_for
from tailparity._core.types import Array
from tailparity.allocation._region import ROUNDING, Limit, Region
from tailparity.allocation._solvers.answers import (
    Answer,
    Optimum,
    inverse_scale_start,
    is_riskless,
    verify,
)
from tailparity.allocation._solvers.feasibility import (
    ConflictError,
    max_gain,
    project,
    require_consistent_bounds,
    require_feasible,
)
from tailparity.allocation._solvers.minimize import (
    Solver,
    choose_solver,
    maximize_within_risk,
    minimize,
)
from tailparity.allocation._solvers.selection import solve_with_selection
from tailparity.allocation.measures._base import Measure
from tailparity.allocation.measures._dispersion import Volatility
from tailparity.distributions import (
    EllipticalRisk,
    LowRank,
    Quadratic,
    Risk,
    StructuredRisk,
    SumRisk,
)

_RUNAWAY = 10  # a gross exposure that, where a search failed, suggests an unbounded problem
_DUST = 1e-6  # a weight that a solver leaves beside a riskless asset
_NO_RISK = 1e-5  # of the undiversified risk of what is held without that dust
_AT_LIMIT = 1e-10  # a risk within this fraction of its limit meets it. The solver does no better
_ROOT_WIDTH = 1e-13  # of the bracket of means, at which the search for that limit ends


def require_minimizable(function: StructuredRisk, measure: Measure) -> None:
    """Refuse a risk that is neither smooth nor convex."""
    if choose_solver(function) is Solver.LEAST_SQUARES:
        raise InputError(
            f"The {measure} has kinks under this law and is not convex, so it has countless local "
            "minima. Use ExpectedShortfall, or a fitted law in place of scenarios. A function of "
            "your own counts as convex only if it is smooth and is declared with convex=True."
        )


def minimize_risk(function: StructuredRisk, region: Region, measure: Measure) -> Answer:
    """Return the fully invested portfolio with the least risk plus penalty on turnover."""
    require_minimizable(function, measure)
    require_consistent_bounds(region)
    region = region.fully_invested()
    n = function.n_assets
    ones = np.ones(n)
    start = inverse_scale_start(function, ones)
    with threads_for(n):
        optimum = minimize(function, region, start)
        if _is_empty_portfolio(function, region, optimum.weights):
            nothing = np.zeros(n)
            return Answer(nothing, Risk(0.0, np.full(n, np.nan)), region.turnover_cost(nothing))
        if not (optimum.converged and region.contains(optimum.weights)):
            require_feasible(region)
            long_short = optimum.weights - optimum.weights.sum() * start
            _refuse_unbounded(function, region, long_short, measure)
            optimum = minimize(function, region.with_interior(), start)  # it may be one vertex
        if not optimum.converged:  # next to a deposit, the start has far too little risk
            optimum = minimize(function, region, ones / n)
    weights, risk = verify(function, optimum, region, ones, measure)
    return Answer(weights, risk, risk.value + region.turnover_cost(weights))


def _is_empty_portfolio(function: StructuredRisk, region: Region, weights: Array) -> bool:
    """Return whether a search with a budget of 0 ended at no holdings, where risk has a kink."""
    is_dust = np.abs(weights).sum() < _DUST
    return region.total == 0 and is_dust and function.homogeneous and region.contains(0 * weights)


def _refuse_unbounded(
    function: StructuredRisk, region: Region, long_short: Array, measure: Measure
) -> None:
    """Refuse a problem in which a large portfolio of no net weight has a negative risk."""
    has_run_off = np.isinf(region.lower).any() and np.abs(long_short).sum() > _RUNAWAY
    if has_run_off and function(long_short).value < 0:
        raise NoSolutionError(
            f"Short sales lower the {measure} without end. Give them a lower bound."
        )


def has_zero_risk(function: StructuredRisk, answer: Answer) -> bool:
    """Return whether the risk is zero but for rounding, and not just that of a very quiet asset."""
    scales = function.scales()
    sizes = np.abs(answer.weights)
    if not is_riskless(sizes, answer.risk._replace(value=abs(answer.risk.value)), scales.mean()):
        return False
    held = np.where(sizes > _DUST, answer.weights, 0)
    return bool(abs(function(held).value) <= _NO_RISK * np.abs(held) @ scales)


def minimize_distance(
    function: StructuredRisk, goal: Array, region: Region, measure: Measure
) -> Answer:
    """Return the fully invested portfolio nearest to `goal`, which is first scaled to the total."""
    require_consistent_bounds(region)
    region = region.fully_invested()
    if region.total != 1 and region.total * goal.sum() > 0:
        goal = goal * region.total / goal.sum()
    weights = goal
    if not region.contains(goal, ROUNDING):
        require_feasible(region)
        with threads_for(len(goal)):
            projection = project(goal, region)
        optimum = Optimum(projection, function(projection), True)
        weights, _ = verify(function, optimum, region, np.ones(len(goal)), measure)
    return Answer(weights, function(weights), float(np.square(weights - goal).sum()))


def with_min_mean(
    region: Region, mean: Array, minimum: float, net_of_penalty: bool = False
) -> Region:
    """Return the part of the region whose mean return is at least `minimum`.

    If `net_of_penalty`, the penalty on turnover moves from the objective into this limit.
    """
    limit = Limit(f"mean return >= {minimum:.6g}", -mean, -minimum)
    if net_of_penalty:
        return region.with_limits(limit._replace(per_turnover=region.costs)).without_penalty()
    return region.with_limits(limit)


def maximize_mean(
    function: StructuredRisk, mean: Array, region: Region, measure: Measure
) -> Answer:
    """Return the portfolio with the highest mean, whatever its risk. The objective is -mean."""
    mean_loss = EllipticalRisk(mean, LowRank(1, np.empty((0, len(mean)))), 0)
    answer = solve_with_selection(partial(minimize_risk, mean_loss, measure=measure), region)
    return answer._replace(risk=function(answer.weights))


def maximize_utility(
    function: StructuredRisk, mean: Array, risk_aversion: float, region: Region, measure: Measure
) -> Answer:
    """Return the portfolio with the highest mean, less its costs and a charge for its risk.

    The charge is `risk_aversion` times the risk, or for a volatility times half of the variance.
    """
    if isinstance(measure, Volatility) and isinstance(function, EllipticalRisk):
        answer = minimize_risk(Quadratic(mean, risk_aversion * function.matrix), region, measure)
        return answer._replace(risk=function(answer.weights))
    disutility = SumRisk.of([(risk_aversion, function)]).centered(-mean)
    answer = minimize_risk(disutility, region, measure)
    gradient = (answer.risk.gradient + mean) / risk_aversion  # which keeps the solver's subgradient
    return answer._replace(risk=Risk(function(answer.weights).value, gradient))


def maximize_mean_at_risk(
    function: StructuredRisk, mean: Array, max_risk: float, region: Region, measure: Measure
) -> Answer:
    """Return the portfolio with the highest mean, net of turnover costs, within a limit on risk."""
    require_consistent_bounds(region)
    has_entropy = any(envelope.prior is not None for envelope in function.envelopes())
    if function.convex and not has_entropy:
        invested = region.fully_invested()
        ones = np.ones(len(mean))
        start = inverse_scale_start(function, ones)
        with threads_for(len(mean)):
            optimum = maximize_within_risk(function, mean, max_risk, invested, start)
        if optimum.converged and invested.contains(optimum.weights):
            weights, risk = verify(function, optimum, invested, ones, measure)
            return Answer(weights, risk, -region.net_gain(mean, weights))
    return _search_frontier(function, mean, max_risk, region, measure)


def _search_frontier(
    function: StructuredRisk, mean: Array, max_risk: float, region: Region, measure: Measure
) -> Answer:
    """Find the mean whose least risk is `max_risk`, by Brent's method, or say why there is none."""
    tolerance = _AT_LIMIT * abs(max_risk)
    safest = minimize_risk(function, region.without_penalty(), measure)
    if safest.risk.value > max_risk + tolerance:
        raise ConflictError(
            f"No portfolio within the constraints has a {measure} of {max_risk:.6g} or less. The "
            f"least is {safest.risk.value:.6g}: raise max_risk, or relax the constraints."
        )
    lowest = region.net_gain(mean, safest.weights)
    highest = max_gain(region.fully_invested(), mean)

    @cache
    def solve_at(required: float) -> Answer:
        if required == highest and region.polyhedron.ceiling:  # one point, which has no interior
            return maximize_mean(function, mean, region, measure)
        answer = safest
        if required > lowest:
            restricted = with_min_mean(region, mean, required, net_of_penalty=True)
            answer = minimize_risk(function, restricted, measure)
        return answer._replace(objective=-required)

    def excess_risk(required: float) -> float:
        excess = solve_at(required).risk.value - max_risk
        return 0.0 if abs(excess) <= tolerance else excess

    spread = float(np.ptp(mean)) + region.penalty
    upper_ends = np.minimum(lowest + spread * 4.0 ** np.arange(10), highest)  # ever wider brackets
    for end in upper_ends.tolist():
        if excess_risk(end) > 0:
            return solve_at(brentq(excess_risk, lowest, end, xtol=_ROOT_WIDTH * (end - lowest)))
        if end == highest:
            return solve_at(highest)
    raise NoSolutionError(
        f"Short sales raise the return without end at this {measure}. Bound them."
    )
