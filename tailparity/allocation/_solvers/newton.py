"""Risk budgeting without constraints for any smooth risk, by minimizing R(x) - sum(b log x).

At a stationary point x_i dR/dx_i = b_i, so the shares equal the budgets. For a convex R there is
one exactly when every long-only portfolio has positive risk; otherwise the objective is unbounded
below, and the iterates run off along a portfolio that has none.

Coordinate descent solves an elliptical risk without any factorization, and gives other risks a
start. Damped Newton steps finish the job.

References
----------
Griveau-Billion, Richard and Roncalli (2013), "A Fast Algorithm for Computing High-dimensional Risk
Parity Portfolios".
Spinu (2013), "An Algorithm for Computing Risk Parity Weights".
"""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from tailparity._core.jit import in_place
from tailparity._core.optimize import Trial, backtrack
from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import inverse_scale_start, is_riskless
from tailparity.distributions import (
    FEW_ASSETS,
    EllipticalRisk,
    LowRank,
    Matrix,
    Risk,
    StructuredRisk,
)

_TARGET_ERROR = 1e-10  # of each share, relative to its budget
_MAX_SWEEPS = 60  # of coordinate descent. Slower problems are left to Newton's method
_MAX_STEPS = 200
_ROUNDING = 1e-7  # below this error, steps that do not improve it are put down to rounding
_MAX_STALLS = 10
_FLAT = 1e-10  # a change of the objective, which is in logs, that rounding can hide
_MIN_GROWTH = 0.01  # the least factor on a weight in one step, which keeps it positive
_RIDGES = (0.0, *(10.0**power for power in range(-6, 12)))  # for a risk that is not convex, as VaR
_CG_ACCURACY = 1e-6  # with it, each Newton step gains six digits or doubles those that it has
_MAX_CG_ITERATIONS = 500


def solve_smooth_budgets(function: StructuredRisk, budgets: Array) -> tuple[Array, Risk]:
    """Return the best weights reached for positive budgets, summing to 1, and their risk.

    The caller checks whether they meet the budgets.
    """
    x = inverse_scale_start(function, np.sqrt(budgets))
    guide = function.guide()
    if isinstance(guide, EllipticalRisk) and not isinstance(guide.matrix, LowRank):
        drift = guide.location / guide.multiple
        _coordinate_descent(guide.matrix, drift, budgets, x, guide.matrix @ x, _TARGET_ERROR / 2)
    return _damped_newton(function, budgets, x)


@in_place
def _coordinate_descent(
    matrix: Array, drift: Array, budgets: Array, x: Array, product: Array, tolerance: float
) -> None:
    """Update x and product = matrix @ x in place, for R(x) = sqrt(x' matrix x) - x'drift.

    With the volatility held fixed, each weight's condition x_i dR/dx_i = b_i is a quadratic. Each
    sweep starts by scaling x to R = 1, the exact minimum along the ray, which removes the slowest
    mode. The descent stops when each share is within `tolerance` of its budget, when progress is
    slow, or at a portfolio that has no risk.
    """
    n = len(x)
    for _ in range(_MAX_SWEEPS):
        variance = mean = 0.0
        for i in range(n):
            variance += x[i] * product[i]
            mean += x[i] * drift[i]
        if not variance > 0 or math.sqrt(variance) <= mean:
            return
        risk = math.sqrt(variance) - mean
        volatility = math.sqrt(variance) / risk
        error = 0.0
        for i in range(n):
            x[i] /= risk
            product[i] /= risk
            share = x[i] * (product[i] / volatility - drift[i])
            error = max(error, abs(share / budgets[i] - 1))
        if error <= tolerance:
            return
        for i in range(n):
            # Take the positive root of a x^2 + b x - c, in the form that does not cancel.
            row = matrix[i]
            a = row[i]
            b = product[i] - a * x[i] - drift[i] * volatility
            c = budgets[i] * volatility
            radical = math.sqrt(b * b + 4 * a * c)
            root = 2 * c / (radical + b) if b > 0 else (radical - b) / (2 * a)
            if not 0 < root < np.inf:
                return
            change = root - x[i]
            x[i] = root
            for j in range(n):
                product[j] += change * row[j]


def _damped_newton(function: StructuredRisk, budgets: Array, start: Array) -> tuple[Array, Risk]:
    """Return the best iterate and its risk, or else the first iterate that has no risk."""
    scales = function.scales()
    x = start / start.sum()
    risk = function(x)
    if np.isnan(risk.gradient).any():  # an exact hedge is a kink; step off it
        x = x * np.linspace(1, 2, len(x))
        x /= x.sum()
        risk = function(x)
    best = x, risk
    best_error = np.inf
    stalls = 0
    for _ in range(_MAX_STEPS):
        if is_riskless(x, risk, scales) or not np.isfinite(risk.gradient).all():
            return x, risk
        error = float(np.abs(x * risk.gradient / (risk.value * budgets) - 1).max())
        if error < best_error or best_error > _ROUNDING:
            best = x, risk
            best_error = error
        else:
            stalls += 1
        if error <= _TARGET_ERROR or stalls > _MAX_STALLS:
            break
        improved = _line_search(function, budgets, x, risk)
        if improved is None:
            break
        x, risk = improved
    return best


def _newton_step(x: Array, risk: Risk, budgets: Array) -> tuple[Array, float]:
    """Return the step as a relative change of each weight, and the objective's slope along it.

    The barrier's curvature is b. The shares stand in for it: they agree at the solution, and move
    a weight that is off by orders of magnitude in one step.
    """
    shares = x * risk.gradient / risk.value
    hessian = risk.hessian() if risk.hessian else dense_hessian(risk)
    barrier_curvature = np.maximum(shares, budgets / 10)
    scales = x / math.sqrt(risk.value)
    for ridge in _RIDGES:
        step = solve_scaled_system(hessian, scales, barrier_curvature + ridge, budgets - shares)
        if step is not None:
            return step, float(step @ (shares - budgets))
    return budgets - shares, -float(np.square(budgets - shares).sum())  # steepest descent


def _line_search(
    function: StructuredRisk, budgets: Array, x: Array, risk: Risk
) -> tuple[Array, Risk] | None:
    """Return a better portfolio by log R(x) - sum(b log x), the objective at its best scale."""
    step, slope = _newton_step(x, risk, budgets)

    def attempt(length: float) -> Trial[tuple[Array, Risk]]:
        growth = np.maximum(1 + length * step, _MIN_GROWTH)
        total = float(x @ growth)
        new_x = x * growth / total
        new_risk = function(new_x)
        if new_risk.value <= 0:  # the search ends at a portfolio without risk
            decrease = math.inf
        else:
            risk_growth = new_risk.value * total / risk.value
            decrease = float(budgets @ np.log(growth)) - math.log(risk_growth)
        return Trial((new_x, new_risk), decrease, -length * slope)

    return backtrack(attempt, noise=max(_FLAT - abs(slope), 0))


def dense_hessian(risk: Risk) -> Array:
    """Return a risk's Hessian as an array. It is zero for a risk that is piecewise linear."""
    if risk.hessian is None:
        return np.zeros((len(risk.gradient), len(risk.gradient)))
    return np.asarray(risk.hessian())


def solve_scaled_system(matrix: Matrix, scales: Array, diagonal: Array, rhs: Array) -> Array | None:
    """Solve (S matrix S + diag(diagonal)) y = rhs, or return None if it is not positive definite.

    S is diag(scales). `rhs` is a vector, or has a column for each problem. A large `LowRank`
    matrix is never formed.
    """
    if isinstance(matrix, LowRank) and len(scales) > FEW_ASSETS:
        solutions = []
        for column in np.atleast_2d(rhs.T):
            solution = _conjugate_gradients(matrix, scales, diagonal, column)
            if solution is None:
                return None
            solutions.append(solution)
        return np.transpose(solutions).reshape(rhs.shape)
    system = np.asarray(matrix) * np.outer(scales, scales) + np.diag(diagonal)
    _, solution, failed = dposv(system, rhs)
    return None if failed else np.asarray(solution)


def _conjugate_gradients(
    matrix: LowRank, scales: Array, diagonal: Array, rhs: Array
) -> Array | None:
    """Solve one scaled system, with `diagonal` as the preconditioner.

    Return None at negative curvature, which SciPy's routine would not report.
    """
    solution = np.zeros(len(rhs))
    residual = rhs.copy()
    direction = residual / diagonal
    squared_norm = first_squared_norm = float(residual @ direction)
    for _ in range(_MAX_CG_ITERATIONS):
        if squared_norm <= _CG_ACCURACY**2 * first_squared_norm:
            break
        image = scales * (matrix @ (scales * direction)) + diagonal * direction
        curvature = float(direction @ image)
        if not curvature > 0:
            return None
        step_size = squared_norm / curvature
        solution += step_size * direction
        residual -= step_size * image
        previous = squared_norm
        squared_norm = float(residual @ (residual / diagonal))
        direction = residual / diagonal + squared_norm / previous * direction
    return solution
