"""The likelihood's expected curvature, nearly, in a form that can be solved for any width.

For an elliptical law with correlations C and P = 1 / C, a change D of the dispersion has the
information c tr(PDPD) / 2 + (c - 1) tr(PD)^2 / 4. A GARCH coordinate changes one log scale, by a
different amount in each row. Only the mean of those amounts is confounded with the correlations,
which can therefore be eliminated in closed form. That leaves a few unknowns per asset.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from tailparity._core.machine import compiled
from tailparity._core.types import Array
from tailparity.distributions import INVERSE
from tailparity.estimators.comfort._recursions.dynamics import DISTANCE, Dynamics
from tailparity.estimators.comfort._recursions.forward import Trace, inverse_and_log_det
from tailparity.estimators.comfort._search.objective import Point
from tailparity.estimators.gh._likelihood import Collapse

_DAMPING = 0.1  # curvature lent to each memory, which has none of its own without news
_LEAST_DISTANCE = 1e-12  # keeps the distances positive, since their sum is a divisor
_LEAST_INFORMATION = 1e-9  # lent to a shape or a scale that the rows say nothing about
_COLLINEAR = 1e3  # an asset's variance over the part that the others do not explain
_RIDGE = 1e-11  # of the diagonal, so that rounding cannot spoil the factorization


class Information:
    """The curvature at one point. `solve` turns a gradient into Fisher's scoring step."""

    def __init__(self, point: Point) -> None:
        self.coordinates = at = point.objective.coordinates
        run, model, weights = point.run, point.model, point.objective.weights
        n, self.n_rows = at.n, len(weights)
        self.distance = np.maximum(run.trace.forms[:, DISTANCE], _LEAST_DISTANCE)
        self.pull = (
            np.ones(self.n_rows) if run.posterior is None else run.posterior.mean[:, INVERSE]
        )
        self.by_scale = self.pull * self.distance - n  # each row's score for a common log scale
        common = 2.0 * n
        if run.posterior is not None:
            common = float(np.clip(weights @ self.by_scale**2 / self.n_rows, 0.05, common))
        self.c = (common + n * n) / (n * (n + 2))
        self.kappa = 4 / common - 2 / (self.c * n)
        self.correlation = model.correlation
        self.precision = inverse_and_log_det(model.correlation)[0]
        self.of_diagonal = np.linalg.inv(2 / self.c * model.correlation**2 + self.kappa)
        # Under DCC, only this share of a change in the target reaches the correlations.
        self.reach = max(1 - model.dcc_a / (1 - model.dcc_b), 0.1)

        self.scale_part = slice(at.dcc.stop)
        self.matrix = np.zeros((at.dcc.stop, at.dcc.stop))
        self.mean_shifts = np.zeros((n, at.dcc.stop))  # of the log scales, by coordinate
        self._add_garch(point)
        if at.family and at.family.n_free:
            self._add_shape(point)
        if at.dynamic:
            self._add_dcc(point)
        self.matrix += 4 * self.n_rows * self.mean_shifts.T @ self.of_diagonal @ self.mean_shifts
        self._scales = _Solver(self.matrix)
        self._locations = _Solver(self._of_location(point))

    def _add_garch(self, point: Point) -> None:
        at, weights, model = self.coordinates, point.objective.weights, point.model
        shifts = _log_scale_shifts(
            model, at.garch_jacobian(point.x), point.presample, point.run.trace
        )
        shifts = shifts.reshape(self.n_rows, -1)
        mean = weights @ shifts / self.n_rows
        shifts -= mean
        shifts *= np.sqrt(weights)[:, None]
        of_scales = self.c * (np.eye(at.n) + self.correlation * self.precision) + self.c - 1
        self.matrix[at.garch, at.garch] = shifts.T @ shifts * np.tile(of_scales, [at.n_garch] * 2)
        index = np.arange(len(mean))
        self.mean_shifts[index % at.n, index] = mean
        if at.n_news:
            memory = at.rows(index)[-1]
            self.matrix[memory, memory] += _DAMPING / (1.02 - model.beta) ** 2
            self.matrix[index[at.n :], index[at.n :]] += 1

    def _add_shape(self, point: Point) -> None:
        """At E[G] = 1, a change of shape is in part a change of all scales."""
        at, weights, run = self.coordinates, point.objective.weights, point.run
        assert run.posterior
        assert run.prior
        scores = at.shape_slopes(point.x, run.posterior.mean - run.prior.mean)
        of_scale = weights @ self.by_scale**2 + _LEAST_INFORMATION
        shift = (weights * self.by_scale) @ scores / of_scale
        scores = scores - np.outer(self.by_scale, shift)
        self.mean_shifts[:, at.shape] = shift
        lent = _LEAST_INFORMATION * np.eye(len(shift))
        self.matrix[at.shape, at.shape] = (scores.T * weights) @ scores + lent

    def _add_dcc(self, point: Point) -> None:
        """As if the news u u' - C of different rows were independent."""
        at, a, b = self.coordinates, point.model.dcc_a, point.model.dcc_b
        span = min(1 / (1 - b * b), self.n_rows / 4)
        lag = a * b * span
        block = np.array([[1, lag], [lag, (a * span) ** 2 * (1 + b * b)]]) * span
        kurtosis = min(float(np.mean(self.distance**2)) / (at.n * (at.n + 2)), 2)
        block *= self.n_rows * at.n * (at.n - 1) / 2 * kurtosis
        block[1, 1] += _DAMPING / (1.02 - b) ** 2
        jacobian = at.dcc_jacobian(point.x)
        self.matrix[at.dcc, at.dcc] = jacobian @ block @ jacobian.T

    def _of_location(self, point: Point) -> Array:
        """The scores of mu and gamma are E[1/G | y] P x / s and P x / s."""
        weights, at = point.objective.weights, self.coordinates
        units = np.sqrt(weights)[:, None] / point.run.trace.scales
        factors = np.array([self.pull, np.ones(self.n_rows)][: 1 + at.skew])
        moments = (
            (factors * weights * self.distance)
            @ factors.T
            / (weights @ (self.pull * self.distance))
        )
        matrix = np.kron(moments, self.precision * (units.T @ units))
        gammas = np.arange(at.n, len(matrix))
        matrix[gammas, gammas] += 1
        return matrix

    def diagonal(self) -> Array:
        """The curvature along each coordinate, roughly."""
        of_pairs = self.n_rows * np.outer(*[self.precision.diagonal()] * 2)
        parts = self.matrix.diagonal(), self._locations.matrix.diagonal()
        return np.concatenate([*parts, of_pairs[self.coordinates.above]])

    def solve(self, gradient: Array, free: np.ndarray) -> Array:
        """The step in the free coordinates. The correlations are always free."""
        at, correlation = self.coordinates, self.correlation
        by_pairs = at.matrix(gradient[at.correlation]) / (2 * self.reach)
        product = by_pairs @ correlation
        # Any diagonal gives the same step. For nearly collinear assets, zero loses all its digits.
        for _ in range(2 if self.precision.diagonal().max() > _COLLINEAR else 0):
            ends = 2 / self.c * (correlation * product).sum(axis=0) + self.kappa * product.trace()
            product -= (self.of_diagonal @ ends)[:, None] * correlation
        unbound = 2 / self.c * correlation @ product + self.kappa * product.trace() * correlation
        passed = self.of_diagonal @ unbound.diagonal() - product.diagonal()
        by_scales = gradient[self.scale_part] + 2 * passed @ self.mean_shifts
        scales = self._scales(by_scales, free[self.scale_part])

        shifts = self.mean_shifts @ scales
        multipliers = self.of_diagonal @ (2 * self.n_rows * shifts - unbound.diagonal())
        bound = 2 / self.c * (correlation * multipliers) @ correlation
        dispersion = (unbound + bound + self.kappa * multipliers.sum() * correlation) / self.n_rows
        pairs = (dispersion - correlation * np.add.outer(shifts, shifts))[at.above] / self.reach
        locations = self._locations(gradient[at.location], free[at.location])
        return np.concatenate([scales, locations, pairs])


class _Solver:
    """Solves with part of a positive definite matrix, keeping the last factorization."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self._free, self._root = np.zeros(0, dtype=bool), matrix

    def __call__(self, vector: Array, free: np.ndarray) -> Array:
        if not np.array_equal(free, self._free):
            part = self.matrix * np.outer(free, free)
            np.fill_diagonal(part, self.matrix.diagonal() * (1 + _RIDGE))
            self._root, failed = dpotrf(part.T, overwrite_a=True)
            if failed:
                raise Collapse
            self._free = free.copy()
        return np.asarray(dpotrs(self._root, vector * free)[0])


@compiled
def _log_scale_shifts(model: Dynamics, jacobian: Array, presample: Array, trace: Trace) -> Array:
    """The derivatives of log s, indexed [row, coordinate, asset], with the shocks held still."""
    (n_rows, n), beta = trace.scales.shape, model.beta
    shifts, slopes = np.empty((n_rows, len(jacobian), n)), np.empty(n)
    for k in range(len(jacobian)):
        omega, alpha, leverage, memory = (
            jacobian[k, 0],
            jacobian[k, 1],
            jacobian[k, 2],
            jacobian[k, 3],
        )
        for i in range(n):
            slopes[i] = omega[i] + (alpha[i] + leverage[i] / 2 + memory[i]) * presample[i]
        for t in range(n_rows):
            u, variances, out = trace.residuals[t], trace.variances[t], shifts[t, k]
            for i in range(n):
                out[i] = slopes[i] / variances[i] / 2
                direct = (alpha[i] + leverage[i] * (u[i] < 0)) * u[i] ** 2 + memory[i]
                slopes[i] = omega[i] + direct * variances[i] + beta[i] * slopes[i]
    return shifts
