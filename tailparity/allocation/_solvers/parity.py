"""The portfolio that meets its budgets, where nothing constrains it.

Budgets carry the signs of the positions here, and their sizes sum to 1.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from tailparity._core.errors import NoSolutionError
from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import Optimum, inverse_scales, is_riskless, meets
from tailparity.allocation._solvers.choice import Solver, minimize, solver_for
from tailparity.allocation._solvers.descent import descend
from tailparity.allocation._solvers.newton import newton
from tailparity.allocation._solvers.riskless import describe, refuse_riskless_asset, riskless_mix
from tailparity.allocation.constraints._budgeted import with_signs
from tailparity.allocation.constraints._region import Region
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import Risk, StructuredRisk

_AIM = 1e-10  # the solvers' goal for each share, relative to its budget
_NEXT_TO_NONE = 1e-3  # of the positions' own risks; a search that ends below has found a hedge


def free_parity(function: StructuredRisk, budgets: Array, assets: pd.Index) -> Optimum:
    """The solution, or else the place where the search for it ended."""
    held, signs = budgets != 0, np.sign(budgets)
    if solver_for(function) is Solver.NEWTON:
        part = function if (budgets > 0).all() else function.signed(signs)
        sizes, risk = _smooth(part, np.abs(budgets[held]))
        weights = np.zeros(len(assets))
        weights[held] = signs[held] * sizes
        risk = risk if part is function else function(weights)
    else:
        start = inverse_scales(function, signs * np.sqrt(np.abs(budgets)))
        size = max(function(start).value, float(np.abs(start) @ function.scales()) / 2)
        region = Region(assets, np.where(held, -np.inf, 0), np.where(held, np.inf, 0))
        weights, risk, _ = minimize(function, region, start, size * budgets)
        total = float(np.abs(weights[held]).sum())
        weights, risk = held * weights / total, risk._replace(value=risk.value / total)
    risky = not is_riskless(np.abs(weights), risk, function.scales())
    return Optimum(weights, risk, risky and meets(weights, risk, budgets))


def _smooth(function: StructuredRisk, budgets: Array) -> tuple[Array, Risk]:
    start = inverse_scales(function, np.sqrt(budgets))
    start = descend(function.guide(), budgets, start, _AIM / 2)
    return newton(function, budgets, start, _AIM)


def signed_region(region: Region, signs: Array) -> Region:
    """The part in which each position has its sign, or is zero, and their sizes sum to 1."""
    return replace(with_signs(region, signs).invested(signs), penalty=0.0)


def none_found(measure: Measure) -> NoSolutionError:
    """The error for a risk that is not convex."""
    return NoSolutionError(
        f"No portfolio was found whose shares of {measure} meet the budgets, and none need exist. "
        "Use method='f2' for the nearest one, or ExpectedShortfall."
    )


def why_none(
    function: StructuredRisk, budgets: Array, ended: Optimum, assets: pd.Index, measure: Measure
) -> NoSolutionError:
    """The reason that the search failed."""
    if not function.convex:
        return none_found(measure)
    signs, held = np.sign(budgets), budgets != 0
    part = function if (budgets > 0).all() else function.signed(signs)
    refuse_riskless_asset(part.standalone(), pd.Series(signs, assets)[held], measure)
    if solver_for(function) is Solver.INTERIOR_POINT:
        region = signed_region(Region.free(assets), signs)
        ended = minimize(function, region, inverse_scales(function, signs))
        ended = ended._replace(weights=region.tidied(ended.weights, signs))
    weights = pd.Series(ended.weights, assets)[held]
    if is_riskless(np.abs(ended.weights), ended.risk, function.scales(), ratio=_NEXT_TO_NONE):
        return riskless_mix(weights, measure)
    return NoSolutionError(
        f"No portfolio was found whose shares of {measure} meet the budgets. The search ended at "
        f"{describe(weights)}. If these assets hedge each other exactly, leave one out; otherwise "
        "try a higher level or a centered measure."
    )
