"""The likelihood's expected curvature, nearly, in a form that can be solved for any width.

For an elliptical law with correlations C and P = 1 / C, a change D of the dispersion has the
information c tr(PDPD) / 2 + (c - 1) tr(PD)^2 / 4. A GARCH coordinate changes one log scale, by a
different amount in each row. Only the mean of those amounts is confounded with the correlations,
which can therefore be eliminated in closed form. That leaves a few unknowns per asset.
Where an asset's own rows show more curvature than expected, that is added, so that it does not
overshoot and cut short the step of all the others.

How the GARCH coordinates shift each asset's log scale, and what that does to the curvature.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from tailparity._core.machine import compiled
from tailparity._core.types import Array
from tailparity.distributions import INVERSE
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators.comfort._dynamics import DISTANCE, Dynamics
from tailparity.estimators.comfort._likelihood import Trace
from tailparity.estimators.comfort._search.objective import Point

_DAMPING = 0.1  # curvature lent to each memory, which has none of its own without news
_LEAST_DISTANCE = 1e-12  # keeps the distances positive, since their sum is a divisor
_LEAST_INFORMATION = 1e-9  # lent to a shape or a scale that the rows say nothing about
_BONDED, _COLLINEAR = 30, 1e3  # an asset's variance over the part that the others do not explain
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
        self.precision = run.trace.precisions[0]  # DCC's first Q is the correlation matrix too
        self._collinear = self.precision.diagonal().max() > _COLLINEAR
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
        of_shape = 4 * self.n_rows * (self.of_diagonal @ self.mean_shifts[:, at.shape]).T
        self.matrix[at.shape] += of_shape @ self.mean_shifts
        self.matrix[at.garch, at.shape] = self.matrix[at.shape, at.garch].T
        self._scales = _Solver(self.matrix)
        self._locations = _Solver(self._of_location(point))

    def _add_garch(self, point: Point) -> None:
        at, weights, assets = (
            self.coordinates,
            point.objective.weights,
            np.arange(self.coordinates.n),
        )
        of_scales = self.c * (np.eye(at.n) + self.correlation * self.precision) + self.c - 1
        shifts = log_scale_shifts(point)
        rows = shifts.reshape(self.n_rows, -1)
        means = (weights @ rows / self.n_rows).reshape(-1, at.n)
        shifts -= means
        unexpected = unexpected_curvature(point, shifts, of_scales.diagonal().copy())
        rows *= np.sqrt(weights)[:, None]
        blocks = (rows.T @ rows).reshape(*means.shape, *means.shape)
        blocks *= of_scales[:, None]
        for block, mean in zip(blocks, means, strict=True):
            block += (4 * self.n_rows * mean[:, None] * self.of_diagonal)[:, None] * means
        if at.n_news:
            own, later = blocks[:, assets, :, assets], np.arange(1, at.n_garch)
            own[:, later, later] += 1
            own[:, -1, -1] += _DAMPING / (1.02 - point.model.beta) ** 2
            # Between collinear assets, what is unexpected cancels.
            trust = np.minimum(_BONDED / self.precision.diagonal(), 1) ** 2
            blocks[:, assets, :, assets] = own + trust[:, None, None] * _positive(unexpected, own)
        self.matrix[at.garch, at.garch] = blocks.reshape(means.size, -1)
        self.mean_shifts[assets, at.rows(np.arange(means.size))] = means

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
        parts = self._scales.diagonal, self._locations.diagonal
        return np.concatenate([*parts, of_pairs[self.coordinates.above]])

    def solve(self, gradient: Array, free: np.ndarray) -> Array:
        """The step in the free coordinates. The correlations are always free."""
        at, correlation = self.coordinates, self.correlation
        by_pairs = at.matrix(gradient[at.correlation]) / (2 * self.reach)
        product = by_pairs @ correlation
        # Any diagonal gives the same step. For nearly collinear assets, zero loses all its digits.
        for _ in range(2 if self._collinear else 0):
            product -= (self.of_diagonal @ self._diagonal_step(product))[:, None] * correlation
        unbound = self._diagonal_step(product)
        passed = self.of_diagonal @ unbound - product.diagonal()
        by_scales = gradient[self.scale_part] + 2 * passed @ self.mean_shifts
        scales = self._scales(by_scales, free[self.scale_part])

        shifts = self.mean_shifts @ scales
        multipliers = self.of_diagonal @ (2 * self.n_rows * shifts - unbound)
        product += multipliers[:, None] * correlation
        common = self.kappa * product.trace() / self.n_rows - np.add.outer(shifts, shifts)
        change = correlation @ product * (2 / self.c / self.n_rows) + common * correlation
        locations = self._locations(gradient[at.location], free[at.location])
        return np.concatenate([scales, locations, change[at.above] / self.reach])

    def _diagonal_step(self, product: Array) -> Array:
        """The diagonal of the dispersion's step, if nothing held it to the scales."""
        ends = np.einsum("ij,ij->j", self.correlation, product)
        return np.asarray(2 / self.c * ends + self.kappa * product.trace())


def _positive(matrices: Array, metrics: Array) -> Array:
    """Each symmetric matrix, without the directions in which it is negative under its metric."""
    roots = np.linalg.cholesky(metrics * (1 + _RIDGE * np.eye(metrics.shape[-1])))
    inverses = np.linalg.inv(roots)
    values, vectors = np.linalg.eigh(inverses @ matrices @ inverses.swapaxes(1, 2))
    halves = roots @ vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return np.asarray(halves @ halves.swapaxes(1, 2))


class _Solver:
    """Solves with part of a positive definite matrix, from one factorization of the whole."""

    def __init__(self, matrix: Array) -> None:
        self.diagonal = matrix.diagonal().copy()
        np.fill_diagonal(matrix, self.diagonal * (1 + _RIDGE))
        self._root, failed = dpotrf(matrix.T, overwrite_a=True, clean=False)
        if failed:
            raise Collapse
        self._columns: dict[int, Array] = {}  # of the inverse

    def __call__(self, vector: Array, free: np.ndarray) -> Array:
        """Lagrange's multipliers hold the other coordinates at zero."""
        if not free.any():
            return 0 * vector
        step, held = dpotrs(self._root, vector * free)[0], np.flatnonzero(~free).tolist()
        if new := [k for k in held if k not in self._columns]:
            units = np.equal.outer(np.arange(len(free)), new).astype(float)
            self._columns |= zip(new, dpotrs(self._root, units)[0].T, strict=True)
        if held:
            columns = np.array([self._columns[k] for k in held])
            step -= np.linalg.solve(columns[:, held], step[held]) @ columns
        return np.asarray(step * free)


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
