"""The filter's pass through the rows: scales, shocks and the log density of each."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from tailparity._core.machine import compiled
from tailparity._core.types import Array
from tailparity.distributions import LOG_TWO_PI, PLAIN, WIDTH, Integrals, gig_integrals
from tailparity.estimators._fitting.families import Collapse, follow_tangent
from tailparity.estimators._fitting.shrinkage import shrink
from tailparity.estimators.comfort._recursions.dynamics import (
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
