"""How the GARCH coordinates shift each asset's log scale, and what that does to the curvature."""

import numpy as np

from tailparity._core.machine import compiled
from tailparity._core.types import Array
from tailparity.distributions import INVERSE
from tailparity.estimators.comfort._recursions.dynamics import Dynamics
from tailparity.estimators.comfort._recursions.forward import Trace
from tailparity.estimators.comfort._search.objective import Point


def log_scale_shifts(point: Point) -> Array:
    """The derivatives of log s, indexed [row, coordinate, asset], with the shocks held still."""
    jacobian = point.objective.coordinates.garch_jacobian(point.x)
    shifts = np.empty((len(point.objective.weights), len(jacobian), len(point.presample)))
    _fill_shifts(point.model, jacobian, point.presample, point.run.trace, shifts)
    return shifts


def unexpected_curvature(point: Point, shifts: Array, expected: Array) -> Array:
    """Each asset's own block of the observed information, less the expected one.

    `shifts` are less their means, and `expected` is a row's curvature in each log scale. A few
    large returns can make the difference twenty times the whole. Indexed [asset, one, other].
    """
    run, weights, (_, size, n) = point.run, point.objective.weights, shifts.shape
    pulls = np.tile([1.0, 0.0], (len(weights), 1))
    if run.posterior is not None:
        pulls[:, 0], pulls[:, 1] = (
            run.posterior.mean[:, INVERSE],
            run.posterior.cov[:, INVERSE, INVERSE],
        )
    direct, carried = np.zeros((size, size, n)), np.zeros((size, n))
    rows = run.trace, run.shocks, pulls, weights
    _add_curvatures(point.model.beta, *rows, shifts, expected, direct, carried)
    # The variance is linear in all but beta, whose effect is to carry the other effects on.
    of_beta = point.objective.coordinates.garch_jacobian(point.x)[:, 3]
    half = (direct - carried[:, None] * of_beta).T
    return np.asarray(half + half.swapaxes(1, 2))


@compiled
def _fill_shifts(
    model: Dynamics, jacobian: Array, presample: Array, trace: Trace, shifts: Array
) -> None:
    (n_rows, size, n), beta = shifts.shape, model.beta
    slopes = np.empty((size, n))
    for t in range(n_rows):
        u, variances = trace.residuals[t], trace.variances[t]
        for k in range(size):
            omega, alpha, leverage, memory = (
                jacobian[k, 0],
                jacobian[k, 1],
                jacobian[k, 2],
                jacobian[k, 3],
            )
            for i in range(n if t == 0 else 0):
                slopes[k, i] = omega[i] + (alpha[i] + leverage[i] / 2 + memory[i]) * presample[i]
            for i in range(n):
                shifts[t, k, i] = slopes[k, i] / variances[i] / 2
            for i in range(n):
                direct = (alpha[i] + (leverage[i] if u[i] < 0 else 0.0)) * u[i] * u[i] + memory[i]
                slopes[k, i] = omega[i] + direct * variances[i] + beta[i] * slopes[k, i]


@compiled
def _add_curvatures(
    beta: Array,
    trace: Trace,
    shocks: Array,
    pulls: Array,
    weights: Array,
    shifts: Array,
    expected: Array,
    direct: Array,
    carried: Array,
) -> None:
    """Add half of the rows' own curvature to `direct`, and their effect on later rows to `carried`.

    `pulls` has the mean and the variance of 1/G by row.
    """
    n_rows, size, n = shifts.shape
    bends, later, by_variance = np.empty(n), np.empty(n), np.zeros(n)
    for t in range(n_rows - 1, -1, -1):
        u, variances, precision = trace.residuals[t], trace.variances[t], trace.precisions[0]
        weight, shock, pull, spread = weights[t], shocks[t], pulls[t, 0], pulls[t, 1]
        solved_x, solved_g = trace.solved_x[t], trace.solved_g[min(t, len(trace.solved_g) - 1)]
        for i in range(n):
            share = u[i] * (solved_x[i] - solved_g[i] * shock)  # of the row's distance
            score = pull * share - 1
            observed = pull * (precision[i, i] * u[i] ** 2 + share) - spread * share**2 + 2 * score
            bends[i] = weight * (observed - expected[i]) / 2
            later[i] = by_variance[i] * variances[i]
            by_variance[i] = weight * score / variances[i] + beta[i] * by_variance[i]
        for k in range(size):
            for i in range(n):
                carried[k, i] += later[i] * shifts[t, k, i]
            for other in range(k + 1):
                count = 1.0 if other == k else 2.0
                for i in range(n):
                    direct[k, other, i] += count * bends[i] * shifts[t, k, i] * shifts[t, other, i]
