"""Paths of returns. Each row is drawn and then filtered, so paths follow the fitted likelihood."""

import math

import numpy as np
from scipy.linalg.blas import dtrmm

from tailparity._core.machine import compiled, inner
from tailparity._core.types import Array
from tailparity.distributions import GIG, WIDTH
from tailparity.estimators.comfort._dynamics import (
    GAUSSIAN,
    Dynamics,
    State,
    advance_q,
    filtered_shock,
    unit_diagonal,
)
from tailparity.estimators.comfort._likelihood import NO_FLOOR
from tailparity.estimators.volatility._recursion import next_variance


def draw_paths(
    model: Dynamics,
    state: State,
    shape: tuple[int, int],
    generator: np.random.Generator,
    pool: tuple[Array, Array] | None = None,
) -> Array:
    """Returns indexed [path, period, asset].

    A `pool` holds shocks, and residuals under the first period's correlation, to draw rows from.
    Assets take their random numbers in order of size, so that column order changes nothing.
    """
    order = np.argsort(state.variances, kind="stable")
    model, size = model.reordered(order), math.prod(shape)
    variances, q = state.variances[order], state.q[np.ix_(order, order)]
    if pool is None:
        mixing = None if model.mixing == GAUSSIAN else GIG(*model.mixing)
        shocks = mixing.sample(size, generator) if mixing else np.ones(size)
        noise = np.empty((size, len(order)))
        with generator.bit_generator.lock:
            _fill_with_normals(noise, np.sqrt(shocks), generator)
    else:
        root = np.linalg.cholesky(unit_diagonal(q))
        shocks, noise = pool[0], np.linalg.solve(root, pool[1].T[order]).T
        rows = generator.integers(len(shocks), size=size)
        shocks, noise = shocks[rows], noise[rows]
    paths = np.ascontiguousarray(noise).reshape(*shape, -1)
    if model.gamma.any() or model.dcc_a:
        _run(model, variances, q, bool(model.gamma.any()), shocks.reshape(shape), paths)
        return paths[..., np.argsort(order)]
    root = np.linalg.cholesky(unit_diagonal(q))
    residuals = dtrmm(1.0, root, paths.reshape(size, -1).T, lower=True, overwrite_b=True)
    paths = np.asarray(residuals.T).reshape(paths.shape)
    _run_separately(model, variances, order, paths)
    return np.asarray(paths)


@compiled
def _fill_with_normals(noise: Array, spreads: Array, generator: np.random.Generator) -> None:
    """The numbers of NumPy's `standard_normal`, in a third of its time, times each row's spread."""
    for t in range(len(noise)):
        for i in range(noise.shape[1]):
            noise[t, i] = generator.standard_normal() * spreads[t]


@compiled
def _run_separately(model: Dynamics, first: Array, order: np.ndarray, paths: Array) -> None:
    """Without skew and DCC: turn correlated residuals into returns, and undo the `order`."""
    mu, _, omega, alpha, leverage, beta = model[:6]
    variances, surprises = np.empty(len(mu)), np.empty(len(mu))
    for path in range(len(paths)):
        for i in range(len(mu)):
            variances[i] = first[i]
        for t in range(paths.shape[1]):
            row = paths[path, t]
            for i in range(len(mu)):
                surprises[i] = math.sqrt(variances[i]) * row[i]
            for i in range(len(mu)):
                variances[i] = next_variance(
                    omega[i], alpha[i], leverage[i], beta[i], surprises[i], variances[i]
                )
            for i in range(len(mu)):
                row[order[i]] = mu[i] + surprises[i]


@compiled
def _run(
    model: Dynamics,
    first_variances: Array,
    first_q: Array,
    skewed: bool,
    shocks: Array,
    paths: Array,
) -> None:
    """Turn uncorrelated noise, sqrt(G) times unit normals, into returns in place."""
    mu, gamma, omega, alpha, leverage, beta = model[:6]
    n, dynamic = len(mu), model.dcc_a > 0
    scales, g, u, work = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    root, integrals = np.empty((n, n)), np.empty((1, WIDTH))
    _factorize(first_q, root, work)
    for path in range(len(paths)):
        variances, q = first_variances.copy(), first_q.copy() if dynamic else first_q
        for t in range(paths.shape[1]):
            row, shock = paths[path, t], shocks[path, t]
            if dynamic:
                _factorize(q, root, work)
            for i in range(n):
                scales[i] = math.sqrt(variances[i])
                g[i] = work[i] = gamma[i] / scales[i]
                u[i] = 0
            for k in range(n):
                along = row[k]
                for i in range(n):
                    u[i] += root[k, i] * along
            unseen = 0.0
            if skewed:
                distance, skew = _forms(root, row, shock, work)
                unseen = shock - filtered_shock(model, distance, skew, NO_FLOOR, integrals)
            for i in range(n):
                row[i] = mu[i] + gamma[i] * shock + scales[i] * u[i]
                u[i] += g[i] * unseen
            for i in range(n):
                variances[i] = next_variance(
                    omega[i], alpha[i], leverage[i], beta[i], u[i] * scales[i], variances[i]
                )
            if dynamic:
                advance_q(model, u, q)


@inner
def _factorize(q: Array, root: Array, work: Array) -> None:
    """Fill in the upper Cholesky factor of q's correlation matrix."""
    n = len(q)
    for i in range(n):
        work[i] = 1 / math.sqrt(q[i, i])
    for i in range(n):
        for j in range(n):
            root[i, j] = q[i, j] * work[i] * work[j]
    for i in range(n):
        for j in range(n):
            work[j] = root[i, j]
        for k in range(i):
            along = root[k, i]
            for j in range(n):
                work[j] -= root[k, j] * along
        unit = 1 / math.sqrt(work[i])
        for j in range(n):
            root[i, j] = work[j] * unit if j >= i else 0.0


@inner
def _forms(root: Array, noise: Array, shock: float, g: Array) -> tuple[float, float]:
    """The row's distance and skew. It uses up g."""
    distance = skew = 0.0
    for k in range(len(g)):
        white = g[k] / root[k, k]
        for j in range(len(g)):
            g[j] -= root[k, j] * white
        distance += (noise[k] + white * shock) ** 2
        skew += white * white
    return distance, skew
