"""Risk budgeting: the portfolio whose risk shares equal the budgets, with or without constraints.

Budgets carry the signs of the positions here, and their absolute values sum to 1.

Without constraints, the minimizer of R(x) - sum(b log x) has x_i dR/dx_i = b_i, and is scaled to
sum to 1. With them, R(x) - t sum(b log x) is minimized over the region, and the multiplier t is
chosen so that the weights sum to 1. Assets that no constraint touches then keep shares in
proportion to their budgets.

References
----------
Richard and Roncalli (2019), "Constrained Risk Budgeting Portfolios: Theory, Algorithms,
Applications & Puzzles".
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.labels import show
from tailparity._core.types import Array
from tailparity.allocation._region import (
    ROUNDING,
    TOLERANCE,
    Limit,
    Region,
    Selection,
    range_limits,
)
from tailparity.allocation._solvers.answers import (
    Answer,
    Optimum,
    describe_weights,
    inverse_scale_start,
    is_riskless,
    meets_budgets,
    refuse_riskless_asset,
    riskless_portfolio_error,
    undiversified_risk,
    verify,
)
from tailparity.allocation._solvers.feasibility import (
    ConflictError,
    conflict_error,
    require_consistent_bounds,
    require_feasible,
)
from tailparity.allocation._solvers.minimize import Solver, choose_solver, minimize
from tailparity.allocation._solvers.newton import solve_scaled_system, solve_smooth_budgets
from tailparity.allocation._solvers.sizing import solve_with_mandate
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import Risk, StructuredRisk, signed_submatrix

_NEARLY_RISKLESS = 1e-3  # of the undiversified risk. A search that ends below has found a hedge
_MIN_WEIGHT = 1e-9  # a position that has a budget must have room to be this large
_TRIAL_CAP = 2  # no answer has a position above 1, so this cap only keeps the trials finite

# The search for t, which runs in log t.
_ROOT_ERROR = 2e-11  # in the sum of the weights. `Region.snap` removes the rest
_ROOT_WIDTH = 1e-12  # of a bracket that also ends the search
_MIN_ROOT_STEP, _MAX_ROOT_STEP = 0.05, 4
_MAX_ROOT_DISTANCE = 16  # from the log of the risk

# Newton's method under bounds alone.
_MAX_BOX_STEPS = 20
_BOX_SUM_ERROR = 1e-13
_BOX_SHARE_ERROR = 1e-11  # of each free share, relative to its budget
_MIN_GROWTH = 0.1  # the least factor on a weight in one step


def solve_budgets(
    function: StructuredRisk,
    budgets: Array,
    region: Region | None,
    assets: pd.Index,
    measure: Measure,
) -> tuple[Array, Risk]:
    """Return checked weights whose sizes sum to 1, and their risk, for a smooth or convex risk."""
    if region is None:
        free = solve_unconstrained(function, budgets, assets)
        if not free.converged:
            raise _explain_failure(function, budgets, free, assets, measure)
        return free.weights, free.risk
    budgets = drop_barred_assets(budgets, region)
    free = solve_unconstrained(function, budgets, assets)
    if free.converged and region.contains(free.weights, ROUNDING) and not region.penalty:
        return free.weights, free.risk
    optimum = _solve_constrained(function, budgets, region, free, measure)
    return verify(function, optimum, without_unbudgeted(region, budgets), np.sign(budgets), measure)


def solve_unconstrained(function: StructuredRisk, budgets: Array, assets: pd.Index) -> Optimum:
    """Return the portfolio that meets the budgets, or else the place where the search ended."""
    is_held = budgets != 0
    signs = np.sign(budgets)
    if choose_solver(function) is Solver.NEWTON:
        of_sizes = _function_of_sizes(function, budgets)
        sizes, risk = solve_smooth_budgets(of_sizes, np.abs(budgets[is_held]))
        weights = np.zeros(len(assets))
        weights[is_held] = signs[is_held] * sizes
        if of_sizes is not function:
            risk = function(weights)
    else:
        start = inverse_scale_start(function, signs * np.sqrt(np.abs(budgets)))
        t = max(function(start).value, undiversified_risk(function, start) / 2)
        region = without_unbudgeted(Region.unbounded(assets), budgets)
        weights, risk, _ = minimize(function, region, start, t * budgets)
        gross = float(np.abs(weights[is_held]).sum())
        weights = is_held * weights / gross
        risk = risk._replace(value=risk.value / gross)
    has_risk = not is_riskless(np.abs(weights), risk, function.scales())
    return Optimum(weights, risk, has_risk and meets_budgets(weights, risk, budgets))


def _function_of_sizes(function: StructuredRisk, budgets: Array) -> StructuredRisk:
    """Return the risk as a function of the sizes of the positions that have a budget."""
    return function if (budgets > 0).all() else function.signed(np.sign(budgets))


def not_found_error(measure: Measure) -> NoSolutionError:
    """Return the error for a risk that is not convex, where a failed search proves nothing."""
    return NoSolutionError(
        f"No portfolio was found whose shares of {measure} meet the budgets, and none need exist. "
        "Use method='f2' for the nearest one, or ExpectedShortfall."
    )


def _explain_failure(
    function: StructuredRisk, budgets: Array, ended: Optimum, assets: pd.Index, measure: Measure
) -> NoSolutionError:
    """Return the reason that the search without constraints failed: mostly a riskless mix."""
    if not function.convex:
        return not_found_error(measure)
    signs = np.sign(budgets)
    is_held = budgets != 0
    standalone_risks = _function_of_sizes(function, budgets).standalone()
    refuse_riskless_asset(standalone_risks, pd.Series(signs, assets)[is_held], measure)
    if choose_solver(function) is Solver.INTERIOR_POINT:  # look for the mix with the least risk
        region = signed_simplex(Region.unbounded(assets), signs)
        ended = minimize(function, region, inverse_scale_start(function, signs))
        ended = ended._replace(weights=region.snap(ended.weights, signs))
    weights = pd.Series(ended.weights, assets)[is_held]
    if is_riskless(np.abs(ended.weights), ended.risk, function.scales(), _NEARLY_RISKLESS):
        return riskless_portfolio_error(weights, measure)
    return NoSolutionError(
        f"No portfolio was found whose shares of {measure} meet the budgets. The search ended at "
        f"{describe_weights(weights)}. If these assets hedge each other exactly, leave one out; "
        "otherwise try a higher level or a centered measure."
    )


def _solve_constrained(
    function: StructuredRisk, budgets: Array, region: Region, free: Optimum, measure: Measure
) -> Optimum:
    """Solve Richard and Roncalli's problem. `free` is where the unconstrained search ended."""
    signs = np.sign(budgets)
    start = free.weights if free.converged else inverse_scale_start(function, signs)
    has_only_bounds = not (region.limits or region.penalty or region.tracking)
    if has_only_bounds and (budgets > 0).all() and choose_solver(function) is Solver.NEWTON:
        optimum = _newton_within_bounds(function, budgets, region, start)
        if optimum:
            return optimum
    require_room_for_budgets(region, budgets)
    invested = region.with_signs(signs).fully_invested(signs)
    any_total = replace(
        region,
        lower=np.maximum(invested.lower, -_TRIAL_CAP),
        upper=np.minimum(invested.upper, _TRIAL_CAP),
    )
    first_log_t = math.log(max(function(start).value, undiversified_risk(function, start) / 100))

    # Investing spare cash is turnover that no choice can save, and must not count against the sum.
    rebate = np.zeros(len(signs))
    if region.penalty and region.holdings is not None:
        spare_cash = float(1 - signs @ region.holdings)
        rebate = region.costs * signs * spare_cash / (region.turnover(start) or 1)
    less_rebate = function.centered(-rebate)  # R(x) - rebate'x

    @cache
    def solve_any_total(log_t: float) -> Optimum:
        return minimize(less_rebate, any_total, start, math.exp(log_t) * budgets)

    log_t = _find_root(lambda u: math.log(signs @ solve_any_total(u).weights), first_log_t)
    if log_t is None:
        return _solve_with_fixed_total(function, budgets, invested, start, first_log_t, measure)
    x, risk, converged = solve_any_total(log_t)
    return Optimum(x, Risk(risk.value + float(rebate @ x), risk.gradient + rebate), converged)


def _solve_with_fixed_total(
    function: StructuredRisk,
    budgets: Array,
    invested: Region,
    start: Array,
    first_log_t: float,
    measure: Measure,
) -> Optimum:
    """Solve for a region in which no t makes the weights sum to 1. This is the project's own.

    The sum is imposed, and t is made equal to the risk, as it is without constraints. That gives a
    stationary point of log R(x) - sum(b log x).
    """
    safest = minimize(function, invested.without_penalty(), start)
    if is_riskless(np.abs(safest.weights), safest.risk, function.scales().mean()):
        if not function.convex:
            raise not_found_error(measure)
        weights = invested.snap(safest.weights, np.sign(budgets))
        raise riskless_portfolio_error(pd.Series(weights, invested.assets), measure)

    @cache
    def solve_at(log_t: float) -> Optimum:
        return minimize(function, invested, start, math.exp(log_t) * budgets)

    log_t = _find_root(lambda u: u - math.log(solve_at(u).risk.value), first_log_t)
    if log_t is None:
        raise NoSolutionError(
            f"No portfolio was found that shares out {measure} within the limits."
        )
    return solve_at(log_t)


def _find_root(function: Callable[[float], float], start: float) -> float | None:
    """Return a root of a function that mostly rises with a slope of about 1 or less, if found."""

    def residual(u: float) -> float:
        value = function(u)
        return 0.0 if abs(value) < _ROOT_ERROR else value

    near = start
    step = -2 * residual(start)
    while residual(near):
        far = near + math.copysign(min(abs(step), _MAX_ROOT_STEP), step)
        if abs(far - start) > _MAX_ROOT_DISTANCE:
            return None
        if residual(far) * residual(near) <= 0:
            return float(brentq(residual, near, far, xtol=_ROOT_WIDTH))
        near = far
        step = math.copysign(max(4 * abs(step), _MIN_ROOT_STEP), step)
    return near


def _newton_within_bounds(
    function: StructuredRisk, budgets: Array, region: Region, start: Array
) -> Optimum | None:
    """Try the quick way for bounds alone, a projected Newton method. Return None if it fails.

    It solves x_i dR/dx_i = t b_i for the weights that no bound holds back, and sum(x) = 1 for t.
    """
    x = np.clip(start, region.lower, region.upper)
    risk = function(x)
    t = risk.value
    for _ in range(_MAX_BOX_STEPS):
        if not (t > 0 and risk.hessian and np.isfinite(risk.gradient).all()):
            break
        residuals = t * budgets - x * risk.gradient
        at_floor = (x <= region.lower) & (residuals < 0)
        at_cap = (x >= region.upper) & (residuals > 0)
        is_free = ~(at_floor | at_cap)
        is_met = np.abs(residuals) <= _BOX_SHARE_ERROR * t * budgets
        if abs(x.sum() - 1) < _BOX_SUM_ERROR and is_met[is_free].all():
            return Optimum(x, risk, True)
        if not is_free.any():
            break
        free_x = x[is_free]
        hessian = signed_submatrix(risk.hessian(), is_free.astype(float))
        barrier_curvature = np.maximum(free_x * risk.gradient[is_free], t * budgets[is_free] / 10)
        rhs = np.column_stack([residuals[is_free], budgets[is_free]])
        # The relative steps of the weights: one at this t, and one for each unit of change in t.
        steps = solve_scaled_system(hessian, free_x, barrier_curvature, rhs)
        if steps is None:
            break
        t_step = (1 - x.sum() - free_x @ steps[:, 0]) / (free_x @ steps[:, 1])
        t_step = float(np.clip(t_step, -t / 2, 9 * t))
        t += t_step
        x = x.copy()
        x[is_free] *= np.maximum(1 + steps @ [1, t_step], _MIN_GROWTH)
        x = np.clip(x, region.lower, region.upper)
        risk = function(x)
    return None


def budget_with_mandate(
    solve: Callable[[Region | None], tuple[Array, Risk]], budgets: Array, region: Region | None
) -> tuple[Array, Risk]:
    """Return the weights and the risk at the total that the mandate asks for.

    `solve` takes a region whose total is 1, and returns weights whose sizes sum to 1.
    """
    if region is None:
        return solve(None)

    def solve_and_scale(sized: Region) -> Answer:
        weights, risk = solve(sized.with_unit_total())
        return Answer(sized.total * weights, risk._replace(value=sized.total * risk.value))

    signs = np.sign(budgets)
    answer = solve_with_mandate(solve_and_scale, _restate_for_sizes(region, signs), signs)
    return answer.weights, answer.risk


def _restate_for_sizes(region: Region, signs: Array) -> Region:
    """Return the region whose total is the sum of the positions' sizes, and not the net weight."""
    gross = next((limit for limit in region.limits if limit.per_gross), None)
    region = replace(region, limits=tuple(x for x in region.limits if not x.per_gross))
    if signs.min() < 0 and (region.total != 1 or (gross and region.target is None)):
        net = range_limits("net weight", np.ones(len(signs)), region.total, region.total)
        region = replace(region.with_limits(*net), total=gross.bound if gross else 1.0)
    if region.total <= 0:
        raise InputError(
            f"Long positions cannot have a budget of {region.total:g}. Give risk_budgeting the "
            "signs of the positions, or use maximum_ratio or minimum_risk."
        )
    if gross and region.target is not None:
        region = replace(region, target=region.target._replace(max_total=gross.bound))
    elif gross and region.total > gross.bound + TOLERANCE:
        raise conflict_error(f"{gross.name}, weights that sum to {region.total:.10g}")
    if region.selection is not None:
        region = _selection_as_bounds(region, region.selection, signs)
    return region


def _selection_as_bounds(region: Region, selection: Selection, signs: Array) -> Region:
    """Turn `min_holding` into bounds. Every asset with a budget is held, so none is chosen."""
    held_signs = signs * ((region.lower != 0) | (region.upper != 0))
    n_held = np.count_nonzero(held_signs)
    if n_held > selection.max_assets:
        raise InputError(
            f"This rule holds all {n_held} assets that have a budget, and "
            f"max_assets is {selection.max_assets}. Use subset_risk_parity, which chooses them."
        )
    if selection.min_holding:
        region = region.with_signs(held_signs, selection.min_holding)
    return replace(region, selection=None)


def drop_barred_assets(budgets: Array, region: Region) -> Array:
    """Return the budgets after those of assets or groups capped at zero have gone to the others."""
    if budgets.min() >= 0:
        require_consistent_bounds(region)
    is_barred = (region.upper == 0) & (budgets > 0)
    for limit in region.limits:
        is_linear = not (np.any(limit.per_turnover) or limit.per_gross)
        if limit.bound == 0 and is_linear and (limit.coefficients * budgets >= 0).all():
            is_barred |= limit.coefficients != 0
    kept = np.where(is_barred, 0, budgets)
    return kept / np.abs(kept).sum() if kept.any() else budgets


def without_unbudgeted(region: Region, budgets: Array) -> Region:
    """Return the region with the assets that have no budget fixed at zero."""
    lower = np.where(budgets == 0, 0, region.lower)
    upper = np.where(budgets == 0, 0, region.upper)
    return replace(region, lower=lower, upper=upper)


def signed_simplex(region: Region, signs: Array) -> Region:
    """Return the part in which each position has its sign or is zero, and the sizes sum to 1."""
    return region.with_signs(signs).fully_invested(signs).without_penalty()


def require_room_for_budgets(region: Region, budgets: Array) -> None:
    """Refuse a region with no portfolio that holds exactly the assets that have a budget."""
    signs = np.sign(budgets)
    with suppress(ConflictError):  # as bounds these are quicker, and as limits they have names
        require_feasible(region.with_signs(signs, _MIN_WEIGHT).fully_invested(signs))
        return
    limits = []
    for asset, sign, row in zip(region.assets, signs, np.eye(len(signs)), strict=True):
        if sign:
            side = "long" if sign > 0 else "short"
            name = f"a {side} position in {show(asset)} for its budget"
            limits.append(Limit(name, -sign * row, -_MIN_WEIGHT))
        else:
            limits.append(Limit(f"a budget of zero for {show(asset)}", row, 0.0, is_equality=True))
    require_feasible(region.fully_invested(signs).with_limits(*limits))
