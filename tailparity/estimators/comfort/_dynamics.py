"""COMFORT's parameters, and what happens in one period.

    y = mu + gamma G + sqrt(G) s Z,    e = y - mu - gamma E[G | y],    u = e / s,
    s'^2 = omega + (alpha + leverage [e < 0]) e^2 + beta s^2,
    Q' = (1 - a - b) correlation + a u u' + b Q,

where Z is normal, with Q scaled to a unit diagonal as its covariance, and E[G] = 1.
"""

import math
from typing import NamedTuple

import numpy as np

from tailparity._core.machine import inner
from tailparity._core.types import Array
from tailparity.distributions import PLAIN, fill_integrals

GAUSSIAN = (0.0, math.inf, math.inf)  # the limit of lam, chi and psi in which G is always 1
DISTANCE, ALIGNMENT, SKEW = 0, 1, 2  # x'Px, x'Pg and g'Pg, for x = (y - mu) / s and g = gamma / s


class Dynamics(NamedTuple):
    """The parameters, as compiled code takes them. The first six are by asset."""

    mu: Array
    gamma: Array
    omega: Array
    alpha: Array
    leverage: Array
    beta: Array
    correlation: Array
    dcc_a: float
    dcc_b: float
    mixing: tuple[float, float, float]

    @property
    def persistence(self) -> Array:
        """The share of a surprise in the variance that is expected to last one more period."""
        return self.alpha + self.leverage / 2 + self.beta

    def first_state(self, presample: Array) -> "State":
        """The state before the first row."""
        return State(self.omega + self.persistence * presample, self.correlation)

    def reordered(self, order: np.ndarray) -> "Dynamics":
        """The same model with its assets in another order."""
        by_asset = {name: getattr(self, name)[order] for name in self._fields[:6]}
        return self._replace(**by_asset, correlation=self.correlation[np.ix_(order, order)])

    def standardized(self, origin: Array, units: Array) -> "Dynamics":
        """The model of (y - origin) / units."""
        return self.in_units(-origin / units, 1 / units)

    def in_units(self, origin: Array, units: Array) -> "Dynamics":
        """The model of origin + units * y."""
        return self._replace(
            mu=origin + units * self.mu, gamma=units * self.gamma, omega=units**2 * self.omega
        )


class State(NamedTuple):
    """All that the past says about the next period: s^2 and Q."""

    variances: Array
    q: Array


def unit_diagonal(matrix: Array) -> Array:
    """The correlations of a covariance matrix."""
    scales = np.sqrt(matrix.diagonal())
    result: Array = matrix / np.outer(scales, scales)
    np.fill_diagonal(result, 1)
    return result


@inner
def advance_q(model: Dynamics, residuals: Array, q: Array) -> None:
    """Engle's recursion, in place."""
    a, b, target = model.dcc_a, model.dcc_b, model.correlation
    for i in range(len(q)):
        for j in range(len(q)):
            q[i, j] = (1 - a - b) * target[i, j] + a * (residuals[i] * residuals[j]) + b * q[i, j]


@inner
def invert_correlation(q: Array, inverse: Array) -> float:
    """Fill in the inverse of q's correlation matrix, and return that matrix's log determinant.

    Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix.
    """
    n = len(q)
    row = np.empty(n)
    for i in range(n):
        row[i] = 1 / math.sqrt(q[i, i])
    for i in range(n):
        for j in range(n):
            inverse[i, j] = q[i, j] * row[i] * row[j]
    log_det = 0.0
    for k in range(n):
        pivot, inverse[k, k] = inverse[k, k], 1.0
        log_det += math.log(pivot)
        for j in range(n):
            row[j] = inverse[k, j] / pivot
        for i in range(n):
            factor, inverse[i, k] = inverse[i, k], 0.0
            for j in range(n):
                inverse[i, j] -= factor * row[j]
        for j in range(n):
            inverse[k, j] = row[j]
    return log_det


@inner
def measure_row(
    precision: Array, shrinkage: float, x: Array, g: Array, solved_x: Array, solved_g: Array
) -> tuple[float, float, float]:
    """Fill in Px and Pg, with P's off-diagonal shrunk, and return the three quadratic forms."""
    n = len(x)
    for i in range(n):
        solved_x[i] = shrinkage * precision[i, i] * x[i]
        solved_g[i] = shrinkage * precision[i, i] * g[i]
    for i in range(n):
        along_x, along_g = (1 - shrinkage) * x[i], (1 - shrinkage) * g[i]
        for j in range(n):
            solved_x[j] += precision[i, j] * along_x
            solved_g[j] += precision[i, j] * along_g
    distance = alignment = skew = 0.0
    for i in range(n):
        distance += x[i] * solved_x[i]
        alignment += g[i] * solved_x[i]
        skew += g[i] * solved_g[i]
    return distance, alignment, skew


@inner
def filtered_shock(
    model: Dynamics, distance: float, skew: float, floor: float, integrals: Array
) -> float:
    """E[G | y], from G | y ~ GIG(lam - n/2, chi + distance, psi + skew). Fills in its integrals."""
    lam, chi, psi = model.mixing
    chis = np.full(1, max(chi + distance, floor))
    fill_integrals(lam - len(model.mu) / 2, chis, max(psi + skew, 1e-200), 0.0, 0.0, integrals)
    return float(integrals[0, 1 + PLAIN])
