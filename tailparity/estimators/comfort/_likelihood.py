"""The filter's pass through the rows: scales, shocks and the log density of each.

The gradient of the weighted log-likelihood, by one pass from the last row to the first.

A name that starts with ``by_`` is the derivative of the log-likelihood of this and all later rows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from tailparity._core.machine import compiled, inner
from tailparity._core.types import Array
from tailparity.distributions import INVERSE, LOG_TWO_PI, PLAIN, WIDTH, Integrals, gig_integrals
from tailparity.estimators._fitting.families import Collapse, follow_tangent
from tailparity.estimators._fitting.shrinkage import shrink
from tailparity.estimators.comfort._dynamics import (
    ALIGNMENT,
    DISTANCE,
    GAUSSIAN,
    SKEW,
    Dynamics,
    State,
    advance_q,
    filtered_shock,
    invert_correlation,
    measure_row,
)
from tailparity.estimators.volatility._recursion import next_variance

NO_FLOOR = 1e-100  # keeps E[G | y] finite for a row that lies exactly at a pole


class Trace(NamedTuple):
    """What the recursions leave behind, by row. Parts that the model lacks have no rows."""

    variances: Array  # s^2, with one more row for the next period
    scales: Array
    residuals: Array  # u
    solved_x: Array
    solved_g: Array
    forms: Array
    precisions: Array  # one for every row under DCC, else one for all
    log_dets: Array
    q_diagonals: Array
    integrals: Array


class Pass(NamedTuple):
    """The rows under one set of parameters. The laws of G are None for the Gaussian."""

    trace: Trace
    state: State
    logliks: Array
    shocks: Array
    prior: Integrals | None
    posterior: Integrals | None


def run_filter(
    model: Dynamics,
    state: State,
    returns: Array,
    *,
    dynamic: bool = False,
    shrinkage: float = 0.0,
    floor: float = NO_FLOOR,
) -> Pass:
    """Filter the rows. A fit may ask for DCC's trace at a = 0, and for its own two changes.

    Shrinkage takes its share off the precision's off-diagonal in the quadratic forms, so that the
    best correlation matrix is the shrunk one. Below `floor` the log density follows its tangent.
    """
    (n_rows, n), skewed = returns.shape, bool(model.gamma.any())
    returns = np.require(returns, requirements=["C", "W"])  # another kind would be compiled anew
    dynamic = dynamic or model.dcc_a > 0
    trace, q = _blank_trace(n_rows, n, skewed, dynamic), state.q.copy()
    trace.variances[0] = state.variances
    if not dynamic:
        trace.precisions[0], trace.log_dets[:] = inverse_and_log_det(model.correlation)
    if skewed or dynamic:
        _coupled_recursion(model, returns, q, shrinkage, floor, trace)
    else:
        _separate_recursions(model, returns, trace)
        np.matmul(trace.residuals, shrink(trace.precisions[0], shrinkage), out=trace.solved_x)
        trace.forms[:, DISTANCE] = np.einsum("ti,ti->t", trace.residuals, trace.solved_x)

    distance, state = trace.forms[:, DISTANCE], State(trace.variances[-1].copy(), q)
    logliks = -np.log(trace.scales) @ np.ones(n) - (trace.log_dets + n * LOG_TWO_PI) / 2
    if not np.isfinite(logliks + distance).all():
        raise Collapse
    if model.mixing == GAUSSIAN:
        return Pass(trace, state, logliks - distance / 2, np.ones(n_rows), None, None)
    lam, chi, psi = model.mixing
    prior, posterior = gig_integrals(lam, chi, psi), Integrals(trace.integrals)
    if not skewed:
        posterior = gig_integrals(lam - n / 2, np.maximum(chi + distance, floor), psi)
    shocks = posterior.mean[:, PLAIN].copy()
    if chi < floor:
        follow_tangent(posterior, (floor - chi - distance) / 2)
    logliks += posterior.log_norm - prior.log_norm + trace.forms[:, ALIGNMENT]
    return Pass(trace, state, logliks, shocks, prior, posterior)


def inverse_and_log_det(matrix: Array) -> tuple[Array, float]:
    """Of a correlation matrix that is safely positive definite."""
    root, failed = dpotrf(matrix, lower=True)
    if failed or not root.diagonal().min() > 1e-7:
        raise Collapse
    lower = dpotri(root, lower=True)[0]
    return lower + lower.T - np.diag(lower.diagonal()), 2 * float(np.log(root.diagonal()).sum())


def _blank_trace(n_rows: int, n: int, skewed: bool, dynamic: bool) -> Trace:
    return Trace(
        variances=np.empty((n_rows + 1, n)),
        scales=np.empty((n_rows, n)),
        residuals=np.empty((n_rows, n)),
        solved_x=np.empty((n_rows, n)),
        solved_g=np.zeros((n_rows if skewed else 1, n)),
        forms=np.zeros((n_rows, 3)),
        precisions=np.empty((n_rows if dynamic else 1, n, n)),
        log_dets=np.empty(n_rows),
        q_diagonals=np.empty((n_rows * dynamic, n)),
        integrals=np.empty((n_rows * skewed, WIDTH)),
    )


@compiled
def _separate_recursions(model: Dynamics, returns: Array, trace: Trace) -> None:
    """Without skew and DCC, each asset's scale depends on its own returns alone."""
    mu, _, omega, alpha, leverage, beta = model[:6]
    for t in range(len(returns)):
        row, now, then = returns[t], trace.variances[t], trace.variances[t + 1]
        scales, residuals = trace.scales[t], trace.residuals[t]
        for i in range(len(mu)):
            then[i] = next_variance(
                omega[i], alpha[i], leverage[i], beta[i], row[i] - mu[i], now[i]
            )
        for i in range(len(mu)):
            scales[i] = math.sqrt(now[i])
            residuals[i] = (row[i] - mu[i]) / scales[i]


@compiled
def _coupled_recursion(
    model: Dynamics, returns: Array, q: Array, shrinkage: float, floor: float, trace: Trace
) -> None:
    """Row by row, since each filtered shock and each Q depends on all the assets."""
    mu, gamma, omega, alpha, leverage, beta = model[:6]
    skewed, dynamic = len(trace.integrals) > 0, len(trace.q_diagonals) > 0
    x, g = np.empty(len(mu)), np.empty(len(mu))
    for t in range(len(returns)):
        now, then = trace.variances[t], trace.variances[t + 1]
        scales, residuals = trace.scales[t], trace.residuals[t]
        for i in range(len(mu)):
            scales[i] = math.sqrt(now[i])
            x[i], g[i] = (returns[t, i] - mu[i]) / scales[i], gamma[i] / scales[i]
        precision = trace.precisions[t * dynamic]
        if dynamic:
            trace.log_dets[t] = invert_correlation(q, precision)
            for i in range(len(mu)):
                trace.q_diagonals[t, i] = q[i, i]
        forms = measure_row(
            precision, shrinkage, x, g, trace.solved_x[t], trace.solved_g[t * skewed]
        )
        trace.forms[t, DISTANCE], trace.forms[t, ALIGNMENT], trace.forms[t, SKEW] = forms
        shock = 1.0
        if skewed:
            shock = filtered_shock(model, forms[0], forms[2], floor, trace.integrals[t : t + 1])
        for i in range(len(mu)):
            residuals[i] = x[i] - g[i] * shock
            surprise = residuals[i] * scales[i]
            then[i] = next_variance(omega[i], alpha[i], leverage[i], beta[i], surprise, now[i])
        if dynamic:
            advance_q(model, residuals, q)


class Gradient(NamedTuple):
    """Derivatives in the parameters of `Dynamics`."""

    location: Array  # rows for mu and gamma
    garch: Array  # rows for omega, alpha, leverage and beta
    correlation: Array  # each entry taken as free
    dcc: Array
    mixing: Array  # in the natural parameters lam, -chi/2 and -psi/2
    first_variance: Array


class _Memory(NamedTuple):
    """DCC's running derivatives. Row t changes Q[t + 1 + k] by a b^k (u u' - correlation)."""

    by_q: Array
    by_later_q: Array  # by_q of the rows after the next, summed with powers of b
    work: Array


def gradient(
    model: Dynamics, run: Pass, weights: Array, by_skew: Array, shrinkage: float, floor: float
) -> Gradient:
    """For a pass whose first Q was the correlation matrix. `by_skew` is a penalty's slope."""
    trace, n = run.trace, len(model.mu)
    by_posterior, responses = _posterior_slopes(model, run, weights, floor)
    by_posterior[:, PLAIN] -= 2 * by_skew
    found = Gradient._make(np.zeros(shape) for shape in ([2, n], [4, n], [n, n], [2], [3], [n]))
    memory = _Memory(*np.zeros((3, n, n))) if len(trace.q_diagonals) else None
    _recursion(model, trace, run.shocks, weights, shrinkage, responses, by_posterior, memory, found)
    if memory is not None:
        found.correlation[...] += memory.by_q
    else:
        found.correlation[...] = _by_constant(model, run, weights, by_posterior, shrinkage)
    if run.prior is not None:
        found.mixing[...] = by_posterior.sum(axis=0) - weights.sum() * run.prior.mean
        found.mixing[PLAIN] += 2 * by_skew.sum()
    return found


def _posterior_slopes(
    model: Dynamics, run: Pass, weights: Array, floor: float
) -> tuple[Array, Array]:
    """The derivatives of each row's log density and shock in the posterior's natural parameters."""
    responses = np.zeros((len(weights), 3))
    if run.posterior is None:
        return np.outer(weights, [0, 1, 1]), responses
    if model.gamma.any():
        responses[...] = run.posterior.cov[:, PLAIN]
        responses[model.mixing[1] + run.trace.forms[:, DISTANCE] < floor, INVERSE] = 0
    return weights[:, None] * run.posterior.mean, responses


def _by_constant(
    model: Dynamics, run: Pass, weights: Array, by_posterior: Array, shrinkage: float
) -> Array:
    """The derivative in a constant correlation matrix.

    Without shrinkage the rows are multiplied by the precision first, which is quicker, and keeps
    its digits when assets are nearly collinear.
    """
    trace = run.trace
    x, g, precision = trace.solved_x, trace.solved_g, trace.precisions[0]
    if shrinkage:
        g = model.gamma / trace.scales
        x = trace.residuals + g * run.shocks[:, None]
    pulls = by_posterior[:, INVERSE]
    if model.gamma.any():
        cross = (x.T * weights) @ g
        scatter = (x.T * pulls) @ x + (g.T * by_posterior[:, PLAIN]) @ g - cross - cross.T
    else:  # no pull is negative, and a matrix times itself takes half the work
        pulled = x * np.sqrt(pulls)[:, None]
        scatter = pulled.T @ pulled
    if shrinkage:
        scatter = precision @ shrink(scatter, shrinkage) @ precision
    return np.asarray((scatter - weights.sum() * precision) / 2)


@compiled
def _recursion(
    model: Dynamics,
    trace: Trace,
    shocks: Array,
    weights: Array,
    shrinkage: float,
    responses: Array,
    by_posterior: Array,
    memory: _Memory | None,
    found: Gradient,
) -> None:
    """Add to `found` and `by_posterior`. The loops are kept short so that they run as SIMD."""
    gamma, alpha, leverage, beta = model.gamma, model.alpha, model.leverage, model.beta
    residuals, scales = trace.residuals, trace.scales
    solved_x, solved_g = trace.solved_x, trace.solved_g
    location, garch, by_variance = found.location, found.garch, found.first_variance
    n, skewed = len(gamma), len(trace.integrals) > 0
    x, g, by_u, by_surprise = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    by_x, by_g, units, squares = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    for t in range(len(weights) - 1, -1, -1):
        weight, shock = weights[t], shocks[t]
        if memory is not None:
            _through_next_q(model, residuals[t], memory, by_u, found)
        for i in range(n):
            units[i] = 1 / scales[t, i]
            squares[i] = by_variance[i] * scales[t, i] * scales[t, i]
        for i in range(n):
            garch[0, i] += by_variance[i]
            garch[3, i] += squares[i]
        for i in range(n):
            u = residuals[t, i]
            garch[1, i] += squares[i] * u * u
            garch[2, i] += squares[i] * u * (u if u < 0 else 0.0)
        for i in range(n):
            u = residuals[t, i]
            news = alpha[i] * u + leverage[i] * (u if u < 0 else 0.0)
            by_surprise[i] = (2 * squares[i] * news + by_u[i]) * units[i]
        if skewed:
            by_shock = 0.0
            for i in range(n):
                by_shock -= gamma[i] * by_surprise[i]
            for k in range(3):
                by_posterior[t, k] += by_shock * responses[t, k]

        inverse, plain = by_posterior[t, INVERSE], by_posterior[t, PLAIN]
        for i in range(n):
            g[i] = gamma[i] * units[i]
            x[i] = residuals[t, i] + g[i] * shock
        for i in range(n):
            by_x[i] = weight * solved_g[t * skewed, i] - inverse * solved_x[t, i]
            by_g[i] = weight * solved_x[t, i] - plain * solved_g[t * skewed, i]
        for i in range(n):
            location[0, i] -= by_x[i] * units[i] + by_surprise[i]
            location[1, i] += by_g[i] * units[i] - shock * by_surprise[i]
        for i in range(n):
            by_log_scale = -weight - by_x[i] * x[i] - by_g[i] * g[i] - by_u[i] * residuals[t, i]
            by_variance[i] = by_log_scale * units[i] * units[i] / 2 + beta[i] * by_variance[i]
        if memory is not None:
            _scatter(x, g, weight, inverse, plain, shrinkage, memory.work)
            _through_this_q(trace.precisions[t], trace.q_diagonals[t], weight, memory)


@inner
def _through_next_q(
    model: Dynamics, u: Array, memory: _Memory, by_u: Array, found: Gradient
) -> None:
    """Undo `advance_q`."""
    a, b, target = model.dcc_a, model.dcc_b, model.correlation
    by_q, by_later_q = memory.by_q, memory.by_later_q
    by_a = by_b = 0.0
    for i in range(len(u)):
        along = 0.0
        for j in range(len(u)):
            news = u[i] * u[j] - target[i, j]
            by_a += by_q[i, j] * news
            by_b += by_later_q[i, j] * news
            along += by_q[i, j] * u[j]
            found.correlation[i, j] += (1 - a - b) * by_q[i, j]
            by_later_q[i, j] = by_q[i, j] + b * by_later_q[i, j]
            by_q[i, j] *= b
        by_u[i] = 2 * a * along
    found.dcc[0] += by_a
    found.dcc[1] += a * by_b


@inner
def _scatter(
    x: Array, g: Array, weight: float, inverse: float, plain: float, shrinkage: float, out: Array
) -> None:
    """Minus twice the derivative of a row's quadratic forms in its precision."""
    for i in range(len(x)):
        with_x, with_g = inverse * x[i] - weight * g[i], plain * g[i] - weight * x[i]
        for j in range(len(x)):
            out[i, j] = (1 - shrinkage) * (with_x * x[j] + with_g * g[j])
        out[i, i] = with_x * x[i] + with_g * g[i]


@inner
def _through_this_q(precision: Array, diagonal: Array, weight: float, memory: _Memory) -> None:
    """Undo `invert_correlation`, given the row's `_scatter` in the work space."""
    half = np.dot(precision, memory.work)
    whole, units = np.dot(half, precision), np.empty(len(diagonal))
    for i in range(len(diagonal)):
        units[i] = 1 / math.sqrt(diagonal[i])
    for i in range(len(diagonal)):
        for j in range(len(diagonal)):
            memory.by_q[i, j] += (whole[i, j] - weight * precision[i, j]) * units[i] * units[j] / 2
        memory.by_q[i, i] -= (half[i, i] - weight) / diagonal[i] / 2
