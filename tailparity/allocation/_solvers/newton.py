"""Risk budgeting for any smooth risk, by damped Newton steps on R(x) - sum(b log x).

At a stationary point x_i dR/dx_i = b_i, so the shares equal the budgets. For a convex R there is
one exactly when every long-only portfolio has positive risk; otherwise the objective is unbounded
below, and the iterates run off along a portfolio that has none.
"""

import math

import numpy as np

from tailparity._core.line_search import Trial, backtrack
from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import is_riskless
from tailparity.allocation._solvers.linear import dense_hessian, solve_scaled
from tailparity.distributions import Risk, StructuredRisk

_MOST_STEPS = 200
_ROUNDING = 1e-7  # below this miss, steps that do not improve it are put down to rounding
_MOST_STALLS = 10
_FLAT = 1e-10  # a change of the objective, which is in logs, that rounding can hide
_LEAST_GROWTH = 0.01  # of a weight in one step, which keeps it positive


def relative_miss(x: Array, risk: Risk, budgets: Array) -> float:
    """The largest relative gap between a share and its budget."""
    return float(np.abs(x * risk.gradient / (risk.value * budgets) - 1).max())


def newton(
    function: StructuredRisk, budgets: Array, start: Array, tolerance: float
) -> tuple[Array, Risk]:
    """The best portfolio reached, summing to 1, and its risk. The caller checks it."""
    scales = function.scales()
    x = start / start.sum()
    risk = function(x)
    if np.isnan(risk.gradient).any():  # an exact hedge is a kink; step off it
        x = x * np.linspace(1, 2, len(x))
        x /= x.sum()
        risk = function(x)
    best, least_miss, stalls = (x, risk), np.inf, 0
    for _ in range(_MOST_STEPS):
        if is_riskless(x, risk, scales) or not np.isfinite(risk.gradient).all():
            return x, risk
        miss = relative_miss(x, risk, budgets)
        if miss < least_miss or least_miss > _ROUNDING:
            best, least_miss = (x, risk), miss
        else:
            stalls += 1
        if miss <= tolerance or stalls > _MOST_STALLS:
            break
        moved = _advance(function, budgets, x, risk)
        if moved is None:
            break
        x, risk = moved
    return best


def _newton_step(x: Array, risk: Risk, budgets: Array) -> tuple[Array, float]:
    """The step as a relative change of each weight, and the objective's slope along it.

    The barrier's curvature is b. The shares stand in for it: they agree at the solution, and move
    a weight that is off by orders of magnitude in one step.
    """
    shares = x * risk.gradient / risk.value
    hessian = risk.hessian() if risk.hessian else dense_hessian(risk)
    barrier, scales = np.maximum(shares, budgets / 10), x / math.sqrt(risk.value)
    for ridge in (0.0, *(10.0**power for power in range(-6, 12))):  # VaR may be non-convex
        step = solve_scaled(hessian, scales, barrier + ridge, budgets - shares)
        if step is not None:
            return step, float(step @ (shares - budgets))
    return budgets - shares, -float(np.square(budgets - shares).sum())


def _advance(
    function: StructuredRisk, budgets: Array, x: Array, risk: Risk
) -> tuple[Array, Risk] | None:
    """A better portfolio by log R(x) - sum(b log x), the objective at its best scale."""
    step, slope = _newton_step(x, risk, budgets)

    def attempt(length: float) -> Trial[tuple[Array, Risk]]:
        growth = np.maximum(1 + length * step, _LEAST_GROWTH)
        total = float(x @ growth)
        moved = x * growth / total
        found = function(moved)
        gain = math.inf  # at a portfolio without risk, where the search ends
        if not found.value <= 0:
            gain = float(budgets @ np.log(growth)) - math.log(found.value * total / risk.value)
        return Trial((moved, found), gain, -length * slope)

    return backtrack(attempt, noise=max(_FLAT - abs(slope), 0))
