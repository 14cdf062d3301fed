"""Simulated paths of COMFORT returns, in the notation of `_dynamics`.

Each row is drawn and then filtered: the recursions see E[G | y], and not the G that was drawn. The
paths therefore follow exactly the model whose likelihood was fitted.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm

from tailparity._core.jit import compiled, inner
from tailparity._core.types import Array
from tailparity.distributions import GIG, PACKED_LENGTH
from tailparity.estimators.comfort._dynamics import (
    GAUSSIAN,
    MIN_CHI,
    Dynamics,
    State,
    cov_to_corr,
    dcc_step,
    expected_shock,
)
from tailparity.estimators.volatility._recursion import next_variance


class EmpiricalInnovations(NamedTuple):
    """Past rows to resample, in place of draws from the model's law."""

    shocks: Array  # E[G | y], shape (n_rows,)
    std_residuals: Array  # u, with the next period's correlation; shape (n_rows, n_assets)


def simulate_paths(
    model: Dynamics,
    state: State,
    n_paths: int,
    horizon: int,
    rng: np.random.Generator,
    empirical: EmpiricalInnovations | None = None,
) -> Array:
    """Return simulated returns that follow `state`, indexed [path, period, asset].

    Assets take their random numbers in order of variance, so that column order changes nothing.
    """
    order = np.argsort(state.variances, kind="stable")
    model = model.reorder(order)
    variances = state.variances[order]
    q = state.q[np.ix_(order, order)]
    n_draws = n_paths * horizon
    if empirical is None:
        shocks, noise = _draw_innovations(model, n_draws, rng)
    else:
        cholesky = np.linalg.cholesky(cov_to_corr(q))
        whitened = np.linalg.solve(cholesky, empirical.std_residuals.T[order]).T
        rows = rng.integers(len(whitened), size=n_draws)
        shocks, noise = empirical.shocks[rows], whitened[rows]
    paths = np.ascontiguousarray(noise).reshape(n_paths, horizon, -1)

    skewed = bool(model.gamma.any())
    if skewed or model.dcc_a:
        _simulate_jointly(model, variances, q, skewed, shocks.reshape(n_paths, horizon), paths)
        return paths[..., np.argsort(order)]
    cholesky = np.linalg.cholesky(cov_to_corr(q))
    correlated = dtrmm(1.0, cholesky, paths.reshape(n_draws, -1).T, lower=True, overwrite_b=True)
    paths = np.asarray(correlated.T).reshape(paths.shape)
    _simulate_by_asset(model, variances, order, paths)
    return np.asarray(paths)


def _draw_innovations(
    model: Dynamics, n_draws: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw shocks G, and for each a row of uncorrelated noise: sqrt(G) times standard normals."""
    if model.mixing == GAUSSIAN:
        shocks = np.ones(n_draws)
    else:
        shocks = GIG(*model.mixing).sample(n_draws, rng)
    noise = np.empty((n_draws, len(model.mu)))
    with rng.bit_generator.lock:
        _fill_with_normals(noise, np.sqrt(shocks), rng)
    return shocks, noise


@compiled
def _fill_with_normals(noise: Array, row_scales: Array, rng: np.random.Generator) -> None:
    """Fill in the numbers of NumPy's `standard_normal`, scaled by row, in a third of its time."""
    for t in range(len(noise)):
        for i in range(noise.shape[1]):
            noise[t, i] = rng.standard_normal() * row_scales[t]


@compiled
def _simulate_by_asset(
    model: Dynamics, initial_variances: Array, order: np.ndarray, paths: Array
) -> None:
    """Turn standardized residuals into returns in place, without skew or DCC, and undo `order`."""
    mu, _, omega, alpha, leverage, beta = model[:6]
    n = len(mu)
    variances, residuals = np.empty(n), np.empty(n)
    for path in range(len(paths)):
        for i in range(n):
            variances[i] = initial_variances[i]
        for t in range(paths.shape[1]):
            row = paths[path, t]
            for i in range(n):
                residuals[i] = math.sqrt(variances[i]) * row[i]
            for i in range(n):
                variances[i] = next_variance(
                    omega[i], alpha[i], leverage[i], beta[i], residuals[i], variances[i]
                )
            for i in range(n):
                row[order[i]] = mu[i] + residuals[i]


@compiled
def _simulate_jointly(
    model: Dynamics,
    initial_variances: Array,
    initial_q: Array,
    skewed: bool,
    shocks: Array,
    paths: Array,
) -> None:
    """Turn uncorrelated noise into returns in place, with skew or DCC."""
    mu, gamma, omega, alpha, leverage, beta = model[:6]
    n = len(mu)
    dcc = model.dcc_a > 0
    scales, g, u, work = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    cholesky = np.empty((n, n))
    integrals = np.empty((1, PACKED_LENGTH))
    _fill_cholesky(initial_q, cholesky, work)
    for path in range(len(paths)):
        variances = initial_variances.copy()
        q = initial_q.copy() if dcc else initial_q
        for t in range(paths.shape[1]):
            row = paths[path, t]
            shock = shocks[path, t]
            if dcc:
                _fill_cholesky(q, cholesky, work)
            for i in range(n):
                scales[i] = math.sqrt(variances[i])
                g[i] = work[i] = gamma[i] / scales[i]
                u[i] = 0
            for k in range(n):  # correlate the noise
                noise = row[k]
                for i in range(n):
                    u[i] += cholesky[k, i] * noise

            shock_error = 0.0  # G - E[G | y], which the filter takes for part of the residual
            if skewed:
                distance, skew = _distance_and_skew(cholesky, row, shock, work)
                shock_error = shock - expected_shock(model, distance, skew, MIN_CHI, integrals)
            for i in range(n):
                row[i] = mu[i] + gamma[i] * shock + scales[i] * u[i]
                u[i] += g[i] * shock_error
            for i in range(n):
                variances[i] = next_variance(
                    omega[i], alpha[i], leverage[i], beta[i], u[i] * scales[i], variances[i]
                )
            if dcc:
                dcc_step(model, u, q)


@inner
def _fill_cholesky(q: Array, cholesky: Array, work: Array) -> None:
    """Fill in the upper Cholesky factor of Q's correlation matrix."""
    n = len(q)
    for i in range(n):
        work[i] = 1 / math.sqrt(q[i, i])
    for i in range(n):
        for j in range(n):
            cholesky[i, j] = q[i, j] * work[i] * work[j]
    for i in range(n):
        for j in range(n):
            work[j] = cholesky[i, j]
        for k in range(i):
            factor = cholesky[k, i]
            for j in range(n):
                work[j] -= cholesky[k, j] * factor
        inverse_pivot = 1 / math.sqrt(work[i])
        for j in range(n):
            cholesky[i, j] = work[j] * inverse_pivot if j >= i else 0.0


@inner
def _distance_and_skew(
    cholesky: Array, noise: Array, shock: float, g: Array
) -> tuple[float, float]:
    """Return x'Px and g'Pg of a simulated row, by forward substitution. This overwrites `g`."""
    distance = skew = 0.0
    for k in range(len(g)):
        whitened_g = g[k] / cholesky[k, k]
        for j in range(len(g)):
            g[j] -= cholesky[k, j] * whitened_g
        distance += (noise[k] + whitened_g * shock) ** 2
        skew += whitened_g * whitened_g
    return distance, skew
