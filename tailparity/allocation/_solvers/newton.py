"""Risk budgeting for any smooth risk, by damped Newton steps on R(x) - sum(b log x).

At a stationary point x_i dR/dx_i = b_i, so the shares equal the budgets. For a convex R there is
one exactly when every long-only portfolio has positive risk; otherwise the objective is unbounded
below, and the iterates run off along a portfolio that has none.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk, RiskFunction

_MOST_STEPS = 200
_MOST_HALVINGS = 40
_ROUNDING = 1e-7  # below this miss, steps that do not improve it are put down to rounding
_MOST_STALLS = 10


def relative_miss(x: Array, risk: Risk, budgets: Array) -> float:
    """The largest relative gap between a share and its budget."""
    return float(np.abs(x * risk.gradient / (risk.value * budgets) - 1).max())


def is_riskless(x: Array, risk: Risk, scales: Array | float, ratio: float = 1e-7) -> bool:
    """Whether the risk is negative, or lost in the rounding of a variance."""
    return risk.value <= ratio * float((x * scales).sum())


def newton(
    function: RiskFunction, budgets: Array, start: Array, tolerance: float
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
        moved = _line_search(function, budgets, x, risk)
        if moved is None:
            break
        x, risk = moved
    return best


def _newton_step(x: Array, risk: Risk, budgets: Array) -> tuple[Array, float]:
    """The step as a relative change of each weight, and the objective's slope along it.

    The barrier's curvature is b. The shares stand in for it: they agree at the solution, and move
    a weight that is off by orders of magnitude in one step.
    """
    assert risk.hessian is not None
    shares = x * risk.gradient / risk.value
    curvature = risk.hessian() * np.outer(x / risk.value, x)
    barrier = np.maximum(shares, budgets / 10)
    for ridge in (0.0, *(10.0**power for power in range(-6, 12))):  # VaR may be non-convex
        _, step, failed = dposv(curvature + np.diag(barrier + ridge), budgets - shares)
        if not failed:
            return step, float(step @ (shares - budgets))
    return budgets - shares, -float(np.square(budgets - shares).sum())


def _line_search(
    function: RiskFunction, budgets: Array, x: Array, risk: Risk
) -> tuple[Array, Risk] | None:
    """A better portfolio by log R(x) - sum(b log x), the objective at its best scale."""
    step, slope = _newton_step(x, risk, budgets)
    length = 1.0
    for _ in range(_MOST_HALVINGS):
        growth = np.maximum(1 + length * step, 0.01)
        total = float(x @ growth)
        trial = x * growth / total
        found = function(trial)
        if found.value <= 0:
            return trial, found
        change = np.log(found.value * total / risk.value) - budgets @ np.log(growth)
        if change <= 1e-4 * length * slope or abs(slope) + abs(change) < 1e-10:
            return trial, found
        length /= 2
    return None
