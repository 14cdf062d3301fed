"""COMFORT's parameters, its state, and the compiled arithmetic of one period.

The model is that of Paolella, Polak and Walker, equations 2 to 4, with a GJR term for leverage and
Engle's dynamic conditional correlation (DCC) as options. Asset by asset,

    y[t]     = mu + gamma G[t] + sqrt(G[t]) s[t] Z[t]                      returns
    e[t]     = y[t] - mu - gamma E[G[t] | y[t]]                            residuals
    u[t]     = e[t] / s[t]                                                 standardized residuals
    s[t+1]^2 = omega + (alpha + leverage 1{e[t] < 0}) e[t]^2 + beta s[t]^2    squared scales

The common shock G is i.i.d. GIG(lam, chi, psi), scaled so that E[G] = 1. The paper's residual has
G itself, which is not observed; here its filtered mean stands in for it. Z is normal, and its
covariance is the correlation matrix of

    Q[t+1] = (1 - a - b) Gamma + a u[t] u[t]' + b Q[t].

With a = 0 that is the paper's constant conditional correlation (CCC) Gamma.

Throughout this package, x = (y - mu) / s, g = gamma / s, and the precision P is the inverse of the
period's correlation matrix. A row's density depends on three quadratic forms: the squared
Mahalanobis distance x'Px, the cross term x'Pg, and the skew g'Pg.

References
----------
Paolella and Polak (2015), "COMFORT: A Common Market Factor Non-Gaussian Returns Model".
Paolella, Polak and Walker (2023), "Risk Parity Portfolio Optimization under Heavy-Tailed Returns
and Time-Varying Volatility", section 2.3.
Glosten, Jagannathan and Runkle (1993), "On the Relation between the Expected Value and the
Volatility of the Nominal Excess Return on Stocks".
Engle (2002), "Dynamic Conditional Correlation: A Simple Class of Multivariate Generalized
Autoregressive Conditional Heteroskedasticity Models".
"""

import math
from typing import NamedTuple

import numpy as np

from tailparity._core.jit import inner
from tailparity._core.types import Array
from tailparity.distributions import MOMENT_G, fill_integrals

GAUSSIAN = (0.0, math.inf, math.inf)  # the limit of (lam, chi, psi) in which G is always 1
DISTANCE, CROSS, SKEW = 0, 1, 2  # the order of the quadratic forms x'Px, x'Pg and g'Pg
MIN_CHI = 1e-100  # keeps E[G | y] finite for a row that lies exactly at a pole of the density
_MIN_PSI = 1e-200  # keeps a t law's posterior off psi = 0, where the integrals need more arguments


class State(NamedTuple):
    """All that the past says about the next period. The fields' names are keys in saved files."""

    variances: Array  # s^2, shape (n_assets,)
    q: Array  # Q, shape (n_assets, n_assets)


class Dynamics(NamedTuple):
    """COMFORT's parameters, without labels, as compiled code takes them.

    The first six have shape (n_assets,). The fields' names are keys in saved files.
    """

    mu: Array
    gamma: Array
    omega: Array
    alpha: Array
    leverage: Array
    beta: Array
    correlation: Array  # Gamma, shape (n_assets, n_assets)
    dcc_a: float
    dcc_b: float
    mixing: tuple[float, float, float]  # lam, chi and psi of G

    @property
    def persistence(self) -> Array:
        """The share of a change in each variance that is expected to last one more period."""
        return self.alpha + self.leverage / 2 + self.beta

    @property
    def constant_dispersion(self) -> Array:
        """The dispersion matrix of a model whose scales do not move."""
        return np.asarray(self.correlation * np.sqrt(np.outer(self.omega, self.omega)))

    def initial_state(self, presample: Array) -> State:
        """Return the state for the first row, if s^2 and e^2 were both `presample` before it."""
        return State(self.omega + self.persistence * presample, self.correlation)

    def reorder(self, order: np.ndarray) -> "Dynamics":
        """Return the same model with its assets taken in this order."""
        return self._replace(
            mu=self.mu[order],
            gamma=self.gamma[order],
            omega=self.omega[order],
            alpha=self.alpha[order],
            leverage=self.leverage[order],
            beta=self.beta[order],
            correlation=self.correlation[np.ix_(order, order)],
        )

    def rescale(self, location: Array, scale: Array) -> "Dynamics":
        """Return the model of ``location + scale * y``."""
        return self._replace(
            mu=location + scale * self.mu, gamma=scale * self.gamma, omega=scale**2 * self.omega
        )

    def standardize(self, location: Array, scale: Array) -> "Dynamics":
        """Return the model of ``(y - location) / scale``."""
        return self.rescale(-location / scale, 1 / scale)


def cov_to_corr(covariance: Array) -> Array:
    """Return the correlation matrix of a covariance matrix."""
    scales = np.sqrt(covariance.diagonal())
    correlation: Array = covariance / np.outer(scales, scales)
    np.fill_diagonal(correlation, 1)
    return correlation


@inner
def dcc_step(model: Dynamics, u: Array, q: Array) -> None:
    """Move Q on by one period, in place, given that period's standardized residuals."""
    a, b = model.dcc_a, model.dcc_b
    target = model.correlation
    for i in range(len(q)):
        for j in range(len(q)):
            q[i, j] = (1 - a - b) * target[i, j] + a * (u[i] * u[j]) + b * q[i, j]


@inner
def invert_correlation(q: Array, precision: Array) -> float:
    """Fill `precision` with the inverse of Q's correlation matrix; return that matrix's log det.

    The method is Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix.
    """
    n = len(q)
    row = np.empty(n)  # first the inverse roots of Q's diagonal, then each pivot's row
    for i in range(n):
        row[i] = 1 / math.sqrt(q[i, i])
    for i in range(n):
        for j in range(n):
            precision[i, j] = q[i, j] * row[i] * row[j]
    log_det = 0.0
    for k in range(n):
        pivot = precision[k, k]
        precision[k, k] = 1.0
        log_det += math.log(pivot)
        for j in range(n):
            row[j] = precision[k, j] / pivot
        for i in range(n):
            factor = precision[i, k]
            precision[i, k] = 0.0
            for j in range(n):
                precision[i, j] -= factor * row[j]
        for j in range(n):
            precision[k, j] = row[j]
    return log_det


@inner
def quadratic_forms(
    precision: Array, shrinkage: float, x: Array, g: Array, px: Array, pg: Array
) -> tuple[float, float, float]:
    """Return x'Px, x'Pg and g'Pg, and fill in Px and Pg. P's off-diagonal is shrunk first."""
    n = len(x)
    for i in range(n):
        px[i] = shrinkage * precision[i, i] * x[i]
        pg[i] = shrinkage * precision[i, i] * g[i]
    for i in range(n):
        shrunk_x = (1 - shrinkage) * x[i]
        shrunk_g = (1 - shrinkage) * g[i]
        for j in range(n):
            px[j] += precision[i, j] * shrunk_x
            pg[j] += precision[i, j] * shrunk_g
    distance = cross = skew = 0.0
    for i in range(n):
        distance += x[i] * px[i]
        cross += g[i] * px[i]
        skew += g[i] * pg[i]
    return distance, cross, skew


@inner
def expected_shock(
    model: Dynamics, distance: float, skew: float, chi_floor: float, integrals: Array
) -> float:
    """Return E[G | y], where G | y ~ GIG(lam - n/2, chi + distance, psi + skew).

    That posterior's packed `Integrals` are left in `integrals`, which has one row.
    """
    lam, chi, psi = model.mixing
    posterior_lam = lam - len(model.mu) / 2
    posterior_chi = np.full(1, max(chi + distance, chi_floor))
    posterior_psi = max(psi + skew, _MIN_PSI)
    fill_integrals(posterior_lam, posterior_chi, posterior_psi, 0.0, 0.0, integrals)
    return float(integrals[0, 1 + MOMENT_G])  # the means follow the log normalizer
