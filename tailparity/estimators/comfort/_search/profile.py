"""Each asset's best GARCH parameters with the other assets held fixed, by profile likelihood.

A GARCH likelihood often has one peak of short memory and another of long memory. At a given beta
the variance is linear in omega and alpha, so their best values are easy to find. Each asset's
likelihood is therefore profiled over the whole range of beta, which finds its peaks wherever they
lie. The method is this project's own.

To spare the Bessel functions, 1/G given a row is taken to have a gamma law. If new parameters
change the asset's standardized residual in a row by c, that row's density is then multiplied by

    (old s / new s) base^(-shape),    base = 1 + c (quadratic c + linear),

where `shape` is that of the gamma law, and base - 1 is the change in the row's Mahalanobis distance
times E[1/G | y] / (2 shape).

Under GJR the ratio of leverage to alpha is held fixed, and `alpha` here is alpha + leverage / 2.
"""

import math
from typing import NamedTuple

import numpy as np

from tailparity._core.jit import compiled, inner, inner_simd
from tailparity._core.types import Array
from tailparity.distributions import MOMENT_INV_G
from tailparity.estimators.comfort._dynamics import DISTANCE
from tailparity.estimators.comfort._search.objective import (
    MAX_ARCH,
    MAX_PERSISTENCE,
    MIN_OMEGA,
    Point,
)

# The values of log(1 - beta), the log decay, at which the profile is taken.
_GRID = np.log([1, 0.75, 0.5, 0.3, 0.18, 0.1, 0.055, 0.03, 0.016, 0.008, 0.004, 0.0015, 0.0003])
_DISTINCT_PEAK = 0.7  # a peak this far from the present log decay is another one
_DISTINCT_PEAK_BONUS = 0.1  # added to its increase, so that one which nearly ties is tried

_INITIAL_ALPHA = 0.05  # at beta = 0
_MAX_SCORING_STEPS = 8  # at one beta
_SCORING_TOLERANCE = 0.1  # a predicted increase that one last step is trusted to deliver
_MAX_OMEGA_CUT = 0.9  # the share of omega that one step may take away
_RIDGE = 1e-9  # keeps the equations solvable where omega and alpha have the same effect

_SMALL_ALPHA = 1e-3  # below this, the ratio of leverage to alpha is noise, and is damped
_MAX_SHAPE = 1e6  # the gamma law is then a constant, as in the Gaussian model
_MAX_ABSORBED = 0.7  # the share of a change that refitted correlations may absorb
_MIN_BASE = 0.01  # no change in one asset takes away more of a row's distance
_ROWS_PER_LOG = 32  # so many rows are multiplied together, and share one logarithm and one weight
_TINY = 1e-200  # keeps a decaying term above the subnormal numbers, which are slow

# The series in an asset's table, which has a column for each period.
_WEIGHT = 0
_RESIDUAL = 1  # e
_NEWS = 2  # what alpha multiplies: e^2, tilted by the leverage
_STD_RESIDUAL = 3  # u, at the present parameters
_SCALE = 4  # s, at the present parameters
_QUADRATIC = 5
_LINEAR = 6
# At one beta, s^2 = omega * table[_OMEGA_TERM] + alpha * table[_ALPHA_TERM] + table[_INITIAL_TERM].
_OMEGA_TERM = 7
_ALPHA_TERM = 8
_INITIAL_TERM = 9
_N_SERIES = 10


class ProfilePeaks(NamedTuple):
    """The highest peak of each asset's profile."""

    x: Array  # the vector with every asset on that peak
    increases: Array  # in log-likelihood, estimated for each asset's moving there alone


class _Asset(NamedTuple):
    """What the compiled functions need to profile one asset."""

    table: Array
    presample: float
    shape: float  # of the gamma law of 1/G
    curvature: float  # a row's information on log s^2, over the 1/2 of a lone Gaussian asset
    max_alpha: float


class _Candidate(NamedTuple):
    """GARCH parameters for one asset, and what they would add to the log-likelihood."""

    increase: float
    omega: float
    alpha: float
    beta: float


def profile_peaks(point: Point) -> ProfilePeaks:
    """Profile each asset's likelihood over beta, and return the highest peaks."""
    model = point.model
    trace = point.forward.trace
    weights = point.objective.weights
    n_rows, n = trace.scales.shape
    shape = _gamma_shape(point)

    # The correlations were fitted to the present scales, which makes the present peak seem the
    # highest. Fitted again, they absorb up to this share of a change, as n regressors would.
    absorbed = weights * (1 - point.objective.shrinkage) * (n + 2 * math.sqrt(n)) / n_rows
    absorbed = np.minimum(absorbed, _MAX_ABSORBED)
    quadratic = trace.precisions.diagonal(axis1=1, axis2=2) * (1 - absorbed)[:, None]
    linear = 2 * (trace.px - trace.pg * point.forward.shocks[:, None])
    distance_to_base = point.forward.inverse_shocks()[:, None] / (2 * shape)

    residuals = trace.std_residuals * trace.scales
    tilt = model.leverage / 2 / (model.alpha + model.leverage / 2 + _SMALL_ALPHA)
    series = np.broadcast_arrays(  # in the order of the table
        weights[:, None],
        residuals,
        residuals**2 * (1 - tilt * np.sign(residuals)),
        trace.std_residuals,
        trace.scales,
        quadratic * distance_to_base,
        linear * distance_to_base,
    )
    curvatures = (1 + quadratic.mean(axis=0)) / 2
    max_alphas = MAX_ARCH / (1 + np.abs(tilt))
    log_decays = np.log(1 - model.beta)

    table = np.empty((_N_SERIES, n_rows))
    peaks = np.empty((len(_Candidate._fields), n))
    for i in range(n):
        table[: len(series)] = [values[:, i] for values in series]
        peaks[:, i] = _highest_peak(
            table, point.presample[i], shape, curvatures[i], max_alphas[i], log_decays[i]
        )
    increases, omega, alpha, beta = peaks
    moved = model._replace(
        omega=omega, alpha=alpha * (1 - tilt), leverage=2 * alpha * tilt, beta=beta
    )
    return ProfilePeaks(point.coordinates.encode(moved), increases)


def _gamma_shape(point: Point) -> float:
    """Return one shape, mean^2 / variance, for the gamma laws of 1/G given each row."""
    posterior = point.forward.posterior
    if posterior is None:
        return _MAX_SHAPE
    # Far rows change the most, so they count the most.
    weights = point.objective.weights * point.forward.trace.forms[:, DISTANCE] ** 2
    variance = weights @ posterior.cov[:, MOMENT_INV_G, MOMENT_INV_G]
    squared_mean = weights @ posterior.mean[:, MOMENT_INV_G] ** 2
    return 1 / max(float(variance / squared_mean), 1 / _MAX_SHAPE)


@compiled
def _highest_peak(
    table: Array,
    presample: float,
    shape: float,
    curvature: float,
    max_alpha: float,
    present_log_decay: float,
) -> tuple[float, ...]:
    """Return the fields of one asset's best `_Candidate`, on the grid or between its points."""
    asset = _Asset(table, presample, shape, curvature, max_alpha)
    n_rows = table.shape[1]
    n_grid = len(_GRID)
    mean_scale = 0.0
    for t in range(n_rows):
        mean_scale += table[_WEIGHT, t] * table[_SCALE, t] / n_rows

    # Each beta starts from the last one's omega and alpha, scaled to keep the long-run variance.
    increases, omegas, alphas = np.empty(n_grid), np.empty(n_grid), np.empty(n_grid)
    candidate = _Candidate(-math.inf, (1 - _INITIAL_ALPHA) * mean_scale**2, _INITIAL_ALPHA, 0.0)
    best = candidate
    for k in range(n_grid):
        ratio = math.exp(_GRID[k] - _GRID[max(k - 1, 0)])
        candidate = _fit_at_beta(asset, _GRID[k], candidate.omega * ratio, candidate.alpha * ratio)
        increases[k], omegas[k], alphas[k], _ = candidate
        if candidate.increase > best.increase:
            best = candidate

    # At each local maximum, try the top of the parabola through it and its two neighbours.
    for k in range(1, n_grid - 1):
        if increases[k - 1] < increases[k] > increases[k + 1]:
            left, middle, right = _GRID[k - 1], _GRID[k], _GRID[k + 1]
            left_slope = (increases[k] - increases[k - 1]) / (middle - left)
            right_slope = (increases[k + 1] - increases[k]) / (right - middle)
            top = (left + middle + (right - left) * left_slope / (left_slope - right_slope)) / 2
            ratio = math.exp(top - middle)
            increase, omega, alpha, beta = _fit_at_beta(
                asset, top, omegas[k] * ratio, alphas[k] * ratio
            )
            if abs(top - present_log_decay) > _DISTINCT_PEAK and alpha > 0:
                increase += _DISTINCT_PEAK_BONUS
            if increase > best.increase:
                best = _Candidate(increase, omega, alpha, beta)
    return best.increase, best.omega, best.alpha, best.beta


@inner
def _fit_at_beta(asset: _Asset, log_decay: float, omega: float, alpha: float) -> _Candidate:
    """Improve omega and alpha by Fisher's scoring within their bounds, at one beta."""
    table, presample, shape, curvature, max_alpha = asset
    beta = 1 - math.exp(log_decay)
    omega_term = 1.0
    alpha_term = presample
    initial_term = beta * presample
    for t in range(table.shape[1]):
        table[_OMEGA_TERM, t] = omega_term
        table[_ALPHA_TERM, t] = alpha_term
        table[_INITIAL_TERM, t] = initial_term
        omega_term = 1 + beta * omega_term
        alpha_term = table[_NEWS, t] + beta * alpha_term
        initial_term = beta * initial_term + _TINY

    max_alpha = min(MAX_PERSISTENCE - beta, max_alpha)
    omega = max(omega, MIN_OMEGA)
    alpha = min(alpha, max_alpha)
    for _ in range(_MAX_SCORING_STEPS):
        d_omega, d_alpha, info_oo, info_oa, info_aa = _scoring_sums(table, shape, omega, alpha)
        d_omega /= curvature
        d_alpha /= curvature
        # Solve the two equations. Then bound each step, and solve again for the other.
        min_omega_step = -_MAX_OMEGA_CUT * omega
        determinant = info_oo * info_aa * (1 + _RIDGE) - info_oa**2
        omega_step = max((info_aa * d_omega - info_oa * d_alpha) / determinant, min_omega_step)
        alpha_step = min(max((d_alpha - info_oa * omega_step) / info_aa, -alpha), max_alpha - alpha)
        omega_step = max((d_omega - info_oa * alpha_step) / info_oo, min_omega_step)
        omega = max(omega + omega_step, MIN_OMEGA)
        alpha += alpha_step
        predicted_increase = curvature * (omega_step * d_omega + alpha_step * d_alpha) / 4
        if predicted_increase < _SCORING_TOLERANCE:
            break
    increase = _loglik_increase(table, shape, omega, alpha)
    return _Candidate(increase if math.isfinite(increase) else -math.inf, omega, alpha, beta)


@inner
def _row_terms(
    table: Array, t: np.uint64, omega: float, alpha: float
) -> tuple[float, float, float]:
    """Return a row's 1 / s, its base, and the base's derivative in log u, at new parameters.

    `t` is unsigned, which spares the check for an index from the end.
    """
    variance = (
        omega * table[_OMEGA_TERM, t] + alpha * table[_ALPHA_TERM, t] + table[_INITIAL_TERM, t]
    )
    inverse_scale = 1 / math.sqrt(variance)
    u = table[_RESIDUAL, t] * inverse_scale
    change = u - table[_STD_RESIDUAL, t]
    base = 1 + change * (table[_QUADRATIC, t] * change + table[_LINEAR, t])
    base_slope = u * (2 * table[_QUADRATIC, t] * change + table[_LINEAR, t])
    return inverse_scale, base if base > _MIN_BASE else _MIN_BASE, base_slope


@inner_simd
def _scoring_sums(table: Array, shape: float, omega: float, alpha: float) -> tuple[float, ...]:
    """Return twice the gradient in omega and alpha, and the cross products of log s^2's slopes."""
    d_omega = d_alpha = info_oo = info_oa = info_aa = 0.0
    for t in range(table.shape[1]):
        inverse_scale, base, base_slope = _row_terms(table, np.uint64(t), omega, alpha)
        weight = table[_WEIGHT, t]
        score = shape * base_slope / base - 1  # in log s
        omega_slope = table[_OMEGA_TERM, t] * inverse_scale**2
        alpha_slope = table[_ALPHA_TERM, t] * inverse_scale**2
        d_omega += weight * omega_slope * score
        d_alpha += weight * alpha_slope * score
        info_oo += weight * omega_slope * omega_slope
        info_oa += weight * omega_slope * alpha_slope
        info_aa += weight * alpha_slope * alpha_slope
    return d_omega, d_alpha, info_oo, info_oa, info_aa


@inner_simd
def _loglik_increase(table: Array, shape: float, omega: float, alpha: float) -> float:
    """Return the log-likelihood at this omega and alpha, less that at the present parameters."""
    n_rows = table.shape[1]
    increase = 0.0
    for start in range(0, n_rows, _ROWS_PER_LOG):
        size = min(_ROWS_PER_LOG, n_rows - start)
        scale_ratios = bases = 1.0
        for k in range(size):
            t = np.uint64(start + k)
            inverse_scale, base, _ = _row_terms(table, t, omega, alpha)
            scale_ratios *= inverse_scale * table[_SCALE, t]
            bases *= base
        weight = table[_WEIGHT, start + size // 2]
        increase += weight * (math.log(scale_ratios) - shape * math.log(bases))
    return increase
