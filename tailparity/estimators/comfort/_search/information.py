"""An approximation to Fisher's information, in a form that can be solved for many assets.

The search uses it as a preconditioner, so an error here costs steps and does not move the maximum.

For an elliptical law with correlation matrix C and precision P, a change D of the dispersion has
the information

    c tr(PDPD) / 2 + (c - 1) tr(PD)^2 / 4

per row, where c is 1 for the Gaussian and less for heavy tails (Lange, Little and Taylor). The
inverse of this form maps a gradient B to the step (2 / c) CBC + kappa tr(BC) C.

The rest is this project's own. A GARCH coordinate shifts one asset's log scale, by a different
amount in each row. Only the mean of those shifts is confounded with the correlations, which can
therefore be eliminated in closed form. That leaves two dense systems with a few unknowns per asset:
one for the scale coordinates (GARCH, shape and DCC), and one for mu and gamma. Where an asset's own
rows show more curvature than expected, the excess is added, so that the asset does not overshoot
and cut short the step of all the others.

References
----------
Lange, Little and Taylor (1989), "Robust Statistical Modeling Using the t Distribution".
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from tailparity._core.jit import compiled
from tailparity._core.types import Array
from tailparity.distributions import MOMENT_INV_G
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators.comfort._dynamics import DISTANCE, Dynamics
from tailparity.estimators.comfort._likelihood import ALPHA, BETA, LEVERAGE, OMEGA, Trace
from tailparity.estimators.comfort._search.objective import BETA_SHARE, Point

# Curvature that is added where the rows may give none.
_BETA_DAMPING = 0.1  # for beta or DCC's b, which have no effect at alpha = 0 or a = 0
_DAMPING_POLE = 1.02  # the damping grows as beta nears this value
_UNIT_DAMPING = 1  # for gamma, and for every GARCH coordinate but omega
_MIN_INFORMATION = 1e-9  # for a shape or a common scale
_RIDGE = 1e-11  # as a share of the diagonal, so that rounding cannot spoil a factorization

_MIN_DISTANCE = 1e-12  # keeps the distances positive, since their sum is a divisor
_MIN_SCALE_INFORMATION = 0.05  # per row, on the log scale that all assets share
_MIN_TARGET_WEIGHT = 0.1  # of Gamma in DCC's Q
_MAX_KURTOSIS_RATIO = 2  # Mardia's kurtosis over that of the Gaussian

# P's diagonal holds the variance inflation factors: each asset's variance over the part of it that
# the other assets do not explain.
_HIGH_INFLATION = 30  # above this, less of an asset's excess curvature is added
_COLLINEAR_INFLATION = 1e3  # above this, `solve` refines its right-hand side
_N_REFINEMENTS = 2


class Information:
    """The information at one point. `solve` turns a gradient into Fisher's scoring step."""

    def __init__(self, point: Point) -> None:
        coordinates = point.coordinates
        model = point.model
        trace = point.forward.trace
        n_rows, n = trace.scales.shape
        self._coordinates = coordinates
        self._n_rows = n_rows
        self._correlation = model.correlation
        self._precision = trace.precisions[0]  # under DCC too, the first Q is Gamma
        self._is_collinear = self._precision.diagonal().max() > _COLLINEAR_INFLATION
        # Under DCC, only this share of a change in Gamma reaches the correlations.
        self._target_weight = max(1 - model.dcc_a / (1 - model.dcc_b), _MIN_TARGET_WEIGHT)

        # c and kappa follow from the information on a log scale that all assets share.
        distance = np.maximum(trace.forms[:, DISTANCE], _MIN_DISTANCE)
        scale_scores = point.forward.inverse_shocks() * distance - n
        scale_information = 2.0 * n  # the Gaussian's, which is the greatest
        if point.forward.posterior is not None:
            score_variance = point.objective.weights @ scale_scores**2 / n_rows
            scale_information = float(
                np.clip(score_variance, _MIN_SCALE_INFORMATION, scale_information)
            )
        self._c = (scale_information + n * n) / (n * (n + 2))
        self._kappa = 4 / scale_information - 2 / (self._c * n)
        # The information on the dispersion's diagonal, once the other entries are eliminated.
        self._variance_information = np.linalg.inv(2 / self._c * model.correlation**2 + self._kappa)

        n_scale = coordinates.dcc.stop
        self._scale_part = slice(n_scale)  # the GARCH, shape and DCC coordinates
        self._mean_shifts = np.zeros((n, n_scale))  # of log s, indexed [asset, coordinate]
        matrix = np.zeros((n_scale, n_scale))
        self._fill_garch_block(matrix, point)
        if coordinates.family and coordinates.family.n_free:
            self._fill_shape_blocks(matrix, point, scale_scores)
        if coordinates.has_dcc:
            matrix[coordinates.dcc, coordinates.dcc] = _dcc_information(point, distance)
        self._scale_solver = _SubsetSolver(matrix)
        self._location_solver = _SubsetSolver(_location_information(point, distance))

    def _fill_garch_block(self, matrix: Array, point: Point) -> None:
        """Fill in the information and the mean shifts of the GARCH coordinates."""
        coordinates = self._coordinates
        n = coordinates.n_assets
        n_rows = self._n_rows
        c = self._c
        weights = point.objective.weights
        assets = np.arange(n)

        # For the shifts' deviations from their means, the correlations are held fixed.
        log_scale_information = c * (np.eye(n) + self._correlation * self._precision) + c - 1
        shifts = log_scale_shifts(point)
        flat_shifts = shifts.reshape(n_rows, -1)  # a view
        means = (weights @ flat_shifts / n_rows).reshape(-1, n)
        shifts -= means
        excess = excess_curvature(point, shifts, log_scale_information.diagonal().copy())
        flat_shifts *= np.sqrt(weights)[:, None]
        # Indexed [coordinate, asset, coordinate, asset].
        blocks = (flat_shifts.T @ flat_shifts).reshape(*means.shape, *means.shape)
        blocks *= log_scale_information[:, None]

        # For their means, only the information that is left once the correlations adjust counts.
        for block, mean in zip(blocks, means, strict=True):
            block += (4 * n_rows * mean[:, None] * self._variance_information)[:, None] * means

        if coordinates.n_arch:
            by_asset = blocks[:, assets, :, assets]  # a copy, with the asset first
            after_omega = np.arange(1, coordinates.n_garch_rows)
            by_asset[:, after_omega, after_omega] += _UNIT_DAMPING
            by_asset[:, BETA_SHARE, BETA_SHARE] += (
                _BETA_DAMPING / (_DAMPING_POLE - point.model.beta) ** 2
            )
            # Between collinear assets, the excess curvatures cancel.
            credence = np.minimum(_HIGH_INFLATION / self._precision.diagonal(), 1) ** 2
            by_asset += credence[:, None, None] * _positive_part(excess, by_asset)
            blocks[:, assets, :, assets] = by_asset
        matrix[coordinates.garch, coordinates.garch] = blocks.reshape(means.size, -1)
        self._mean_shifts[assets, coordinates.garch_rows(np.arange(means.size))] = means

    def _fill_shape_blocks(self, matrix: Array, point: Point, scale_scores: Array) -> None:
        """Fill in the information and the mean shifts of the shape, from the rows' scores.

        At E[G] = 1, a change of shape is in part a shift of all log scales. A regression on
        `scale_scores` finds that part, which is all that couples the shape to the GARCH block.
        """
        shape, garch = self._coordinates.shape, self._coordinates.garch
        weights = point.objective.weights
        prior, posterior = point.forward.prior, point.forward.posterior
        assert prior
        assert posterior
        scores = self._coordinates.shape_derivatives(point.x, posterior.mean - prior.mean)
        scale_information = weights @ scale_scores**2 + _MIN_INFORMATION
        shift = (weights * scale_scores) @ scores / scale_information
        scores = scores - np.outer(scale_scores, shift)
        self._mean_shifts[:, shape] = shift
        matrix[shape, shape] = (scores.T * weights) @ scores + _MIN_INFORMATION * np.eye(len(shift))
        through_scales = self._variance_information @ self._mean_shifts[:, shape]
        matrix[shape] += 4 * self._n_rows * through_scales.T @ self._mean_shifts
        matrix[garch, shape] = matrix[shape, garch].T

    def diagonal(self) -> Array:
        """Return the curvature along each coordinate, roughly."""
        inflation = self._precision.diagonal()
        by_pair = self._n_rows * np.outer(inflation, inflation)
        return np.concatenate(
            [
                self._scale_solver.diagonal,
                self._location_solver.diagonal,
                by_pair[self._coordinates.above_diagonal],
            ]
        )

    def solve(self, gradient: Array, free: np.ndarray) -> Array:
        """Return the scoring step in the coordinates of the mask `free`, and all correlations.

        The correlations move as part of a dispersion matrix whose diagonal is tied, by Lagrange
        multipliers, to the mean shifts of the log scales.
        """
        coordinates = self._coordinates
        correlation = self._correlation
        d_pairs = coordinates.symmetric_matrix(gradient[coordinates.correlation])
        bc = (d_pairs / (2 * self._target_weight)) @ correlation  # the module docstring's BC
        # Any diagonal of B gives the same step, but for nearly collinear assets zeros lose all the
        # step's digits. So choose the one that leaves the dispersion's diagonal where it is.
        if self._is_collinear:
            for _ in range(_N_REFINEMENTS):
                bc -= (self._variance_information @ self._diagonal_step(bc))[:, None] * correlation

        # Eliminate the correlations, and solve for the scale coordinates.
        diagonal_step = self._diagonal_step(bc)
        d_variances = self._variance_information @ diagonal_step - bc.diagonal()
        d_scales = gradient[self._scale_part] + 2 * d_variances @ self._mean_shifts
        scale_step = self._scale_solver.solve(d_scales, free[self._scale_part])

        # Substitute back for the correlations.
        shifts = self._mean_shifts @ scale_step
        multipliers = self._variance_information @ (2 * self._n_rows * shifts - diagonal_step)
        bc += multipliers[:, None] * correlation
        rescaling = self._kappa * bc.trace() / self._n_rows - np.add.outer(shifts, shifts)
        change = correlation @ bc * (2 / self._c / self._n_rows) + rescaling * correlation
        correlation_step = change[coordinates.above_diagonal] / self._target_weight

        location = coordinates.location
        location_step = self._location_solver.solve(gradient[location], free[location])
        return np.concatenate([scale_step, location_step, correlation_step])

    def _diagonal_step(self, bc: Array) -> Array:
        """Return the diagonal of (2 / c) CBC + kappa tr(BC) C, the dispersion's untied step."""
        cbc_diagonal = np.einsum("ij,ij->j", self._correlation, bc)
        return np.asarray(2 / self._c * cbc_diagonal + self._kappa * bc.trace())


def _dcc_information(point: Point, distance: Array) -> Array:
    """Return the information on DCC's coordinates, as if each row's u u' were independent."""
    n_rows, n = point.forward.trace.scales.shape
    a, b = point.model.dcc_a, point.model.dcc_b
    memory = min(1 / (1 - b * b), n_rows / 4)  # the sum of b^(2k), cut off in a short sample
    cross = a * b * memory
    information = np.array([[1, cross], [cross, (a * memory) ** 2 * (1 + b * b)]]) * memory
    kurtosis_ratio = min(float(np.mean(distance**2)) / (n * (n + 2)), _MAX_KURTOSIS_RATIO)
    information *= n_rows * n * (n - 1) / 2 * kurtosis_ratio
    information[1, 1] += _BETA_DAMPING / (_DAMPING_POLE - b) ** 2
    jacobian = point.coordinates.dcc_jacobian(point.x)
    return np.asarray(jacobian @ information @ jacobian.T)


def _location_information(point: Point, distance: Array) -> Array:
    """Return the information on mu and gamma, whose scores are E[1/G | y] Px / s and Px / s."""
    trace = point.forward.trace
    weights = point.objective.weights
    inverse_shocks = point.forward.inverse_shocks()
    inverse_scales = np.sqrt(weights)[:, None] / trace.scales
    factors = np.array([inverse_shocks, np.ones(len(weights))])[: point.coordinates.n_location_rows]
    moments = (factors * weights * distance) @ factors.T / (weights @ (inverse_shocks * distance))
    information = np.kron(moments, trace.precisions[0] * (inverse_scales.T @ inverse_scales))
    gammas = np.arange(point.coordinates.n_assets, len(information))
    information[gammas, gammas] += _UNIT_DAMPING
    return information


def _positive_part(matrices: Array, metrics: Array) -> Array:
    """Return each symmetric matrix without its negative eigenvalues, relative to its metric."""
    choleskys = np.linalg.cholesky(metrics * (1 + _RIDGE * np.eye(metrics.shape[-1])))
    inverses = np.linalg.inv(choleskys)
    values, vectors = np.linalg.eigh(inverses @ matrices @ inverses.swapaxes(1, 2))
    roots = choleskys @ vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return np.asarray(roots @ roots.swapaxes(1, 2))


class _SubsetSolver:
    """Solves with any principal submatrix of a positive definite matrix, which it overwrites.

    The whole matrix is factorized once. Lagrange multipliers hold the other coordinates at zero.
    """

    def __init__(self, matrix: Array) -> None:
        self.diagonal = matrix.diagonal().copy()
        np.fill_diagonal(matrix, self.diagonal * (1 + _RIDGE))
        self._cholesky, failed = dpotrf(matrix.T, overwrite_a=True, clean=False)
        if failed:
            raise Collapse
        self._inverse_columns: dict[int, Array] = {}

    def solve(self, vector: Array, free: np.ndarray) -> Array:
        """Return the solution in the coordinates of the mask `free`, and zero in the others."""
        if not free.any():
            return np.zeros(len(vector))
        solution = dpotrs(self._cholesky, vector * free)[0]
        fixed = np.flatnonzero(~free).tolist()
        missing = [k for k in fixed if k not in self._inverse_columns]
        if missing:
            unit_vectors = np.equal.outer(np.arange(len(free)), missing).astype(float)
            new_columns = dpotrs(self._cholesky, unit_vectors)[0].T
            self._inverse_columns.update(zip(missing, new_columns, strict=True))
        if fixed:
            columns = np.array([self._inverse_columns[k] for k in fixed])
            solution -= np.linalg.solve(columns[:, fixed], solution[fixed]) @ columns
        return np.asarray(solution * free)


def log_scale_shifts(point: Point) -> Array:
    """Return the derivatives of log s in the GARCH coordinates, indexed [row, coordinate, asset].

    The residuals are held fixed, although with skew they depend a little on the scales.
    """
    trace = point.forward.trace
    n_rows, n = trace.scales.shape
    jacobian = point.coordinates.garch_jacobian(point.x)
    shifts = np.empty((n_rows, len(jacobian), n))
    _fill_shifts(point.model, jacobian, point.presample, trace, shifts)
    return shifts


@compiled
def _fill_shifts(
    model: Dynamics, jacobian: Array, presample: Array, trace: Trace, shifts: Array
) -> None:
    """Differentiate the GARCH recursion forwards, along each coordinate in turn."""
    n_rows, n_coordinates, n = shifts.shape
    beta = model.beta
    slopes = np.empty((n_coordinates, n))  # of the present row's s^2
    for t in range(n_rows):
        u = trace.std_residuals[t]
        variances = trace.variances[t]
        for k in range(n_coordinates):
            omega_slope = jacobian[k, OMEGA]
            alpha_slope = jacobian[k, ALPHA]
            leverage_slope = jacobian[k, LEVERAGE]
            beta_slope = jacobian[k, BETA]
            if t == 0:
                for i in range(n):
                    persistence_slope = alpha_slope[i] + leverage_slope[i] / 2 + beta_slope[i]
                    slopes[k, i] = omega_slope[i] + persistence_slope * presample[i]
            for i in range(n):
                shifts[t, k, i] = slopes[k, i] / variances[i] / 2
            for i in range(n):
                arch_slope = alpha_slope[i] + (leverage_slope[i] if u[i] < 0 else 0.0)
                growth_slope = arch_slope * u[i] * u[i] + beta_slope[i]
                slopes[k, i] = omega_slope[i] + growth_slope * variances[i] + beta[i] * slopes[k, i]


def excess_curvature(point: Point, shifts: Array, expected: Array) -> Array:
    """Return the observed less the expected information on each asset's own GARCH coordinates.

    `shifts` are `log_scale_shifts` less their means, and `expected` is a row's information on each
    log scale. The result is indexed [asset, coordinate, coordinate]. A few large returns can make
    it twenty times the expected information.
    """
    forward = point.forward
    n_rows, n_coordinates, n = shifts.shape
    inverse_shock_moments = np.zeros((n_rows, 2))
    inverse_shock_moments[:, 0] = forward.inverse_shocks()
    if forward.posterior is not None:
        inverse_shock_moments[:, 1] = forward.posterior.cov[:, MOMENT_INV_G, MOMENT_INV_G]
    direct = np.zeros((n_coordinates, n_coordinates, n))
    carried = np.zeros((n_coordinates, n))
    _accumulate_curvature(
        point.model.beta,
        forward.trace,
        forward.shocks,
        inverse_shock_moments,
        point.objective.weights,
        shifts,
        expected,
        direct,
        carried,
    )
    # The variance is linear in every parameter but beta, which carries the others' effects on.
    beta_slopes = point.coordinates.garch_jacobian(point.x)[:, BETA]
    half = (direct - carried[:, None] * beta_slopes).T
    return np.asarray(half + half.swapaxes(1, 2))


@compiled
def _accumulate_curvature(
    beta: Array,
    trace: Trace,
    shocks: Array,
    inverse_shock_moments: Array,
    weights: Array,
    shifts: Array,
    expected: Array,
    direct: Array,
    carried: Array,
) -> None:
    """Add up the two parts of `excess_curvature`, from the last row to the first.

    `direct` gets a triangular half of the curvature that each row has in its own log scales.
    `carried` gets each row's shifts, weighted by the later rows' score in its variance.
    `inverse_shock_moments` has the mean and the variance of 1/G given each row.
    """
    n_rows, n_coordinates, n = shifts.shape
    precision = trace.precisions[0]
    half_excess, later_score = np.empty(n), np.empty(n)
    d_variance = np.zeros(n)
    for t in range(n_rows - 1, -1, -1):
        u = trace.std_residuals[t]
        variances = trace.variances[t]
        px, pg = trace.px[t], trace.pg[min(t, len(trace.pg) - 1)]
        weight = weights[t]
        shock = shocks[t]
        inverse_mean, inverse_variance = inverse_shock_moments[t, 0], inverse_shock_moments[t, 1]
        for i in range(n):
            term = u[i] * (px[i] - pg[i] * shock)  # the asset's term in u'Pu
            score = inverse_mean * term - 1  # in log s
            observed = (
                inverse_mean * (precision[i, i] * u[i] ** 2 + term)
                - inverse_variance * term**2
                + 2 * score
            )
            half_excess[i] = weight * (observed - expected[i]) / 2
            later_score[i] = d_variance[i] * variances[i]
            d_variance[i] = weight * score / variances[i] + beta[i] * d_variance[i]
        for k in range(n_coordinates):
            for i in range(n):
                carried[k, i] += later_score[i] * shifts[t, k, i]
            for j in range(k + 1):
                count = 1.0 if j == k else 2.0
                for i in range(n):
                    direct[k, j, i] += count * half_excess[i] * shifts[t, k, i] * shifts[t, j, i]
