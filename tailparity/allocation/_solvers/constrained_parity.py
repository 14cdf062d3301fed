"""Budgeting within constraints, after Richard and Roncalli.

Minimize R(x) - t sum(b log x) over the constraints, and choose t so that the weights sum to 1.
Assets that no limit touches then keep shares in proportion to their budgets.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tailparity._core.errors import NoSolutionError
from tailparity._core.labels import show
from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import Optimum, inverse_scales, is_riskless
from tailparity.allocation._solvers.choice import Solver, minimize, solver_for
from tailparity.allocation._solvers.linear import solve_scaled
from tailparity.allocation._solvers.parity import none_found, signed_region
from tailparity.allocation._solvers.riskless import riskless_mix
from tailparity.allocation.constraints._conflicts import require_portfolio
from tailparity.allocation.constraints._region import Limit, Region
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import Risk, StructuredRisk, signed_part

_LEAST_WEIGHT = 1e-9  # a position that has a budget must have room to be this large
_INVESTED = 2e-11  # the miss of the weights' sum that ends the search for t; tidying takes the rest
_LOG_T = 1e-12  # the width of a bracket on log t that ends it too
_SUM_ROUNDING = 1e-13  # Newton's method meets the sum but for this
_SHARE_AIM = 1e-11  # and each free share to this part of its budget
_FARTHEST = 16  # how far log t is sought from the log of the risk


def require_budgetable(region: Region, budgets: Array) -> None:
    """Refuse a region with no portfolio that holds just the assets that have a budget."""
    limits = []
    for asset, sign, unit in zip(
        region.assets, np.sign(budgets), np.eye(len(budgets)), strict=True
    ):
        if sign:
            name = f"a {'long' if sign > 0 else 'short'} position in {show(asset)} for its budget"
            limits.append(Limit(name, -sign * unit, -_LEAST_WEIGHT))
        else:
            limits.append(Limit(f"a budget of zero for {show(asset)}", unit, 0.0, equal=True))
    require_portfolio(region.invested(np.sign(budgets)).with_limits(*limits))


def constrained_parity(
    function: StructuredRisk, budgets: Array, region: Region, free: Optimum, measure: Measure
) -> Optimum:
    """Given the search without constraints, which need not have succeeded."""
    signs = np.sign(budgets)
    start = free.weights if free.converged else inverse_scales(function, signs)
    plain = not (region.limits or region.penalty or region.tracking) and (budgets > 0).all()
    if plain and solver_for(function) is Solver.NEWTON:
        found = _within_bounds(function, budgets, region, start)
        if found:
            return found
    require_budgetable(region, budgets)
    closed = replace(signed_region(region, signs), penalty=region.penalty)
    # No answer has a position above 1, so this cap only keeps the trials finite.
    lower, upper = np.maximum(closed.lower, -2), np.minimum(closed.upper, 2)
    opened = replace(region, lower=lower, upper=upper)
    size = max(function(start).value, float(np.abs(start) @ function.scales()) / 100)

    def solver(risk: StructuredRisk, within: Region) -> Callable[[float], Optimum]:
        return cache(lambda log_t: minimize(risk, within, start, math.exp(log_t) * budgets))

    # Investing spare cash is turnover that no choice can save, and must not count against the sum.
    rebate = np.zeros(len(signs))
    if region.penalty and region.present is not None:
        spare = float(1 - signs @ region.present)
        rebate = region.penalty * signs * spare / (region.turnover(start) or 1)
    at = solver(function.centered(-rebate), opened)
    log_t = _rising_root(lambda u: math.log(signs @ at(u).weights), math.log(size))
    if log_t is not None:
        x, risk, converged = at(log_t)
        return Optimum(
            x, Risk(risk.value + float(rebate @ x), risk.gradient + rebate, None), converged
        )

    # Some regions have no such t. There the sum is imposed, and t is the risk, as in free parity.
    least = minimize(function, replace(closed, penalty=0.0), start)
    if is_riskless(np.abs(least.weights), least.risk, function.scales().mean()):
        mix = pd.Series(closed.tidied(least.weights, signs), region.assets)
        raise riskless_mix(mix, measure) if function.convex else none_found(measure)
    at = solver(function, closed)
    log_t = _rising_root(lambda u: u - math.log(at(u).risk.value), math.log(size))
    if log_t is None:
        raise NoSolutionError(
            f"No portfolio was found that shares out {measure} within the limits."
        )
    return at(log_t)


def _rising_root(function: Callable[[float], float], start: float) -> float | None:
    """Where a function that mostly rises, with a slope of about 1 or less, passes zero."""

    def miss(u: float) -> float:
        value = function(u)
        return 0.0 if abs(value) < _INVESTED else value

    near, step = start, -2 * miss(start)
    while miss(near):
        far = near + math.copysign(min(abs(step), 4), step)
        if abs(far - start) > _FARTHEST:
            return None
        if miss(far) * miss(near) <= 0:
            return float(brentq(miss, near, far, xtol=_LOG_T))
        near, step = far, math.copysign(max(4 * abs(step), 0.05), step)
    return near


def _within_bounds(
    function: StructuredRisk, budgets: Array, region: Region, start: Array
) -> Optimum | None:
    """The quick way for bounds alone: Newton's method on t and the weights that are not held."""
    x = np.clip(start, region.lower, region.upper)
    risk = function(x)
    t = risk.value
    for _ in range(20):
        if not (t > 0 and risk.hessian and np.isfinite(risk.gradient).all()):
            break
        pull = t * budgets - x * risk.gradient
        free = ~((x <= region.lower) & (pull < 0) | (x >= region.upper) & (pull > 0))
        if (
            abs(x.sum() - 1) < _SUM_ROUNDING
            and (np.abs(pull) <= _SHARE_AIM * t * budgets)[free].all()
        ):
            return Optimum(x, risk, True)
        if not free.any():
            break
        y, b = x[free], budgets[free]
        hessian = signed_part(risk.hessian(), free.astype(float))
        barrier = np.maximum(y * risk.gradient[free], t * b / 10)
        steps = solve_scaled(hessian, y, barrier, np.column_stack([pull[free], b]))
        if steps is None:
            break
        change = float(np.clip((1 - x.sum() - y @ steps[:, 0]) / (y @ steps[:, 1]), -t / 2, 9 * t))
        x, t = x.copy(), t + change
        x[free] *= np.maximum(1 + steps @ [1, change], 0.1)
        x = np.clip(x, region.lower, region.upper)
        risk = function(x)
    return None
