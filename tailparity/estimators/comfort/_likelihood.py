"""COMFORT's log-likelihood by a forward pass through the rows, and its gradient by a backward one.

In the notation of `_dynamics`, and with A the log normalizer of a GIG law, a row's log density is

    A(lam - n/2, chi + x'Px, psi + g'Pg) - A(lam, chi, psi) + x'Pg
        - sum(log s) + log det(P) / 2 - n log(2 pi) / 2.

The paper maximizes the likelihood by EM. This project differentiates the recursions in reverse
mode instead, so that the whole gradient costs about as much as the likelihood. A name that starts
with ``d_`` is an adjoint: the derivative, in the quantity named, of the weighted log-likelihood of
this row and all later rows.

A GIG law's natural parameters are (lam, -chi/2, -psi/2). The derivatives of A in them are the means
of (log G, 1/G, G), and the indices MOMENT_INV_G and MOMENT_G pick the last two.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from tailparity._core.jit import compiled, inner
from tailparity._core.types import Array
from tailparity.distributions import (
    LOG_TWO_PI,
    MOMENT_G,
    MOMENT_INV_G,
    PACKED_LENGTH,
    Integrals,
    gig_integrals,
)
from tailparity.estimators._fitting.families import Collapse, follow_tangent
from tailparity.estimators._fitting.shrinkage import shrink
from tailparity.estimators.comfort._dynamics import (
    CROSS,
    DISTANCE,
    GAUSSIAN,
    MIN_CHI,
    SKEW,
    Dynamics,
    State,
    dcc_step,
    expected_shock,
    invert_correlation,
    quadratic_forms,
)
from tailparity.estimators.volatility._recursion import next_variance

OMEGA, ALPHA, LEVERAGE, BETA = 0, 1, 2, 3  # the order of the GARCH parameters in derivatives
_MU, _GAMMA = 0, 1  # the order of the location parameters
_MIN_CHOLESKY_PIVOT = 1e-7  # below this, a correlation matrix counts as singular


class Trace(NamedTuple):
    """What the forward pass records of each of T rows of n assets."""

    variances: Array  # s^2, shape (T + 1, n); the last row is the next period's
    scales: Array  # s, shape (T, n)
    std_residuals: Array  # u, shape (T, n)
    px: Array  # Px, shape (T, n)
    pg: Array  # Pg, shape (T, n); without skew, one row of zeros
    forms: Array  # x'Px, x'Pg and g'Pg, shape (T, 3)
    precisions: Array  # P, shape (T, n, n); without DCC, one matrix for all rows
    log_dets: Array  # of the correlation matrices, shape (T,)
    q_diagonals: Array  # shape (T, n); without DCC, no rows
    integrals: Array  # the packed `Integrals` of G | y; without skew, no rows


class ForwardPass(NamedTuple):
    """The result of filtering rows under one set of parameters."""

    trace: Trace
    state: State  # after the last row
    logliks: Array  # each row's log density, given the rows before it
    shocks: Array  # each row's E[G | y]
    prior: Integrals | None  # of G; None for the Gaussian model
    posterior: Integrals | None  # of G | y, by row; None for the Gaussian model

    def inverse_shocks(self) -> Array:
        """Return each row's E[1/G | y], the weight that the row has in an EM step."""
        if self.posterior is None:
            return np.ones(len(self.shocks))
        return self.posterior.mean[:, MOMENT_INV_G]


class Gradient(NamedTuple):
    """The derivatives of the log-likelihood in the parameters of `Dynamics`."""

    location: Array  # in mu and gamma, shape (2, n)
    garch: Array  # in omega, alpha, leverage and beta, shape (4, n)
    correlation: Array  # in Gamma, with each of its n^2 entries taken as free
    dcc: Array  # in a and b
    mixing: Array  # in the natural parameters of G
    initial_variance: Array  # in the first row's s^2, shape (n,)


class _DCCAdjoints(NamedTuple):
    """The adjoints that DCC carries from row to row, each of shape (n, n).

    Row t adds a b^k (u u' - Gamma) to Q[t + 1 + k], so the derivative in b needs a second sum.
    """

    d_q: Array
    d_later_q: Array  # `d_q` of the rows after the next, summed with powers of b
    scatter: Array  # work space for `_fill_row_scatter`


def forward_pass(
    model: Dynamics,
    state: State,
    returns: Array,
    *,
    dcc: bool = False,
    shrinkage: float = 0.0,
    chi_floor: float = MIN_CHI,
) -> ForwardPass:
    """Filter the rows, starting from `state`. Raise `Collapse` if a density is not finite.

    Only a fit uses the options. `dcc` records DCC's trace even at a = 0, for the gradient.
    `shrinkage` takes that share off P's off-diagonal in the quadratic forms, which makes the shrunk
    correlation matrix the most likely one. Where chi + x'Px is below `chi_floor`, the log density
    continues along its tangent, so that it has no pole.
    """
    n_rows, n = returns.shape
    skewed = bool(model.gamma.any())
    dcc = dcc or model.dcc_a > 0
    returns = np.require(returns, requirements=["C", "W"])  # another layout would compile anew
    trace = _allocate_trace(n_rows, n, skewed, dcc)
    trace.variances[0] = state.variances
    q = state.q.copy()
    if not dcc:
        trace.precisions[0], trace.log_dets[:] = _inverse_and_log_det(model.correlation)
    if skewed or dcc:
        _filter_jointly(model, returns, q, shrinkage, chi_floor, trace)
    else:
        _filter_by_asset(model, returns, trace)
        np.matmul(trace.std_residuals, shrink(trace.precisions[0], shrinkage), out=trace.px)
        trace.forms[:, DISTANCE] = np.einsum("ti,ti->t", trace.std_residuals, trace.px)
    final_state = State(trace.variances[-1].copy(), q)

    distance = trace.forms[:, DISTANCE]
    logliks = -np.log(trace.scales) @ np.ones(n) - (trace.log_dets + n * LOG_TWO_PI) / 2
    if not np.isfinite(logliks + distance).all():
        raise Collapse
    if model.mixing == GAUSSIAN:
        return ForwardPass(trace, final_state, logliks - distance / 2, np.ones(n_rows), None, None)

    lam, chi, psi = model.mixing
    prior = gig_integrals(lam, chi, psi)
    if skewed:
        posterior = Integrals(trace.integrals)
    else:
        posterior = gig_integrals(lam - n / 2, np.maximum(chi + distance, chi_floor), psi)
    shocks = posterior.mean[:, MOMENT_G].copy()
    if chi < chi_floor:
        follow_tangent(posterior, (chi_floor - chi - distance) / 2)
    logliks += posterior.log_norm - prior.log_norm + trace.forms[:, CROSS]
    return ForwardPass(trace, final_state, logliks, shocks, prior, posterior)


def _allocate_trace(n_rows: int, n: int, skewed: bool, dcc: bool) -> Trace:
    return Trace(
        variances=np.empty((n_rows + 1, n)),
        scales=np.empty((n_rows, n)),
        std_residuals=np.empty((n_rows, n)),
        px=np.empty((n_rows, n)),
        pg=np.zeros((n_rows if skewed else 1, n)),
        forms=np.zeros((n_rows, 3)),
        precisions=np.empty((n_rows if dcc else 1, n, n)),
        log_dets=np.empty(n_rows),
        q_diagonals=np.empty((n_rows if dcc else 0, n)),
        integrals=np.empty((n_rows if skewed else 0, PACKED_LENGTH)),
    )


def _inverse_and_log_det(correlation: Array) -> tuple[Array, float]:
    """Return a correlation matrix's inverse and log determinant, or raise `Collapse`."""
    cholesky, failed = dpotrf(correlation, lower=True)
    if failed or not cholesky.diagonal().min() > _MIN_CHOLESKY_PIVOT:
        raise Collapse
    lower = dpotri(cholesky, lower=True)[0]
    inverse = lower + lower.T - np.diag(lower.diagonal())
    return inverse, 2 * float(np.log(cholesky.diagonal()).sum())


@compiled
def _filter_by_asset(model: Dynamics, returns: Array, trace: Trace) -> None:
    """Fill in s^2, s and u without skew or DCC, when each asset's scale is a plain GARCH."""
    mu, _, omega, alpha, leverage, beta = model[:6]
    for t in range(len(returns)):
        y = returns[t]
        variances, next_variances = trace.variances[t], trace.variances[t + 1]
        scales = trace.scales[t]
        u = trace.std_residuals[t]
        for i in range(len(mu)):
            next_variances[i] = next_variance(
                omega[i], alpha[i], leverage[i], beta[i], y[i] - mu[i], variances[i]
            )
        for i in range(len(mu)):
            scales[i] = math.sqrt(variances[i])
            u[i] = (y[i] - mu[i]) / scales[i]


@compiled
def _filter_jointly(
    model: Dynamics, returns: Array, q: Array, shrinkage: float, chi_floor: float, trace: Trace
) -> None:
    """Fill in the trace and move Q on, with skew or DCC: E[G | y] and Q depend on all assets."""
    mu, gamma, omega, alpha, leverage, beta = model[:6]
    n = len(mu)
    skewed = len(trace.integrals) > 0
    dcc = len(trace.q_diagonals) > 0
    x, g = np.empty(n), np.empty(n)
    for t in range(len(returns)):
        variances, next_variances = trace.variances[t], trace.variances[t + 1]
        scales = trace.scales[t]
        u = trace.std_residuals[t]
        for i in range(n):
            scales[i] = math.sqrt(variances[i])
            x[i] = (returns[t, i] - mu[i]) / scales[i]
            g[i] = gamma[i] / scales[i]

        precision = trace.precisions[t if dcc else 0]
        if dcc:
            trace.log_dets[t] = invert_correlation(q, precision)
            for i in range(n):
                trace.q_diagonals[t, i] = q[i, i]
        pg = trace.pg[t if skewed else 0]
        distance, cross, skew = quadratic_forms(precision, shrinkage, x, g, trace.px[t], pg)
        trace.forms[t, DISTANCE] = distance
        trace.forms[t, CROSS] = cross
        trace.forms[t, SKEW] = skew

        shock = 1.0
        if skewed:
            shock = expected_shock(model, distance, skew, chi_floor, trace.integrals[t : t + 1])
        for i in range(n):
            u[i] = x[i] - g[i] * shock
            residual = u[i] * scales[i]
            next_variances[i] = next_variance(
                omega[i], alpha[i], leverage[i], beta[i], residual, variances[i]
            )
        if dcc:
            dcc_step(model, u, q)


def backward_pass(
    model: Dynamics,
    forward: ForwardPass,
    weights: Array,
    d_skew: Array,
    shrinkage: float,
    chi_floor: float,
) -> Gradient:
    """Return the gradient of ``weights @ forward.logliks``, plus that of a penalty on the skew.

    `d_skew` is the penalty's derivative in each row's g'Pg. The forward pass must have started
    from Q = Gamma, with the same `shrinkage` and `chi_floor`.
    """
    trace = forward.trace
    n = len(model.mu)
    d_posterior, shock_slopes = _posterior_derivatives(model, forward, weights, chi_floor)
    d_posterior[:, MOMENT_G] -= 2 * d_skew
    gradient = Gradient(
        location=np.zeros((2, n)),
        garch=np.zeros((4, n)),
        correlation=np.zeros((n, n)),
        dcc=np.zeros(2),
        mixing=np.zeros(3),
        initial_variance=np.zeros(n),
    )
    dcc = _DCCAdjoints(*np.zeros((3, n, n))) if len(trace.q_diagonals) else None
    _accumulate_adjoints(
        model, trace, forward.shocks, weights, shrinkage, shock_slopes, d_posterior, dcc, gradient
    )
    if dcc is None:
        gradient.correlation[...] = _ccc_gradient(model, forward, weights, d_posterior, shrinkage)
    else:
        gradient.correlation[...] += dcc.d_q  # the first Q is Gamma
    if forward.prior is not None:
        gradient.mixing[...] = d_posterior.sum(axis=0) - weights.sum() * forward.prior.mean
        gradient.mixing[MOMENT_G] += 2 * d_skew.sum()  # the penalty does not depend on psi
    return gradient


def _posterior_derivatives(
    model: Dynamics, forward: ForwardPass, weights: Array, chi_floor: float
) -> tuple[Array, Array]:
    """Return the derivatives of each row's weighted log density, and of its E[G | y].

    Both are in the natural parameters of G | y, and have shape (n_rows, 3).
    """
    shock_slopes = np.zeros((len(weights), 3))
    if forward.posterior is None:
        return np.outer(weights, [0, 1, 1]), shock_slopes  # log G, 1/G and G at G = 1
    if model.gamma.any():
        _, chi, _ = model.mixing
        at_floor = chi + forward.trace.forms[:, DISTANCE] < chi_floor
        shock_slopes[...] = forward.posterior.cov[:, MOMENT_G]
        shock_slopes[at_floor, MOMENT_INV_G] = 0
    return weights[:, None] * forward.posterior.mean, shock_slopes


def _ccc_gradient(
    model: Dynamics, forward: ForwardPass, weights: Array, d_posterior: Array, shrinkage: float
) -> Array:
    """Return the derivative in a constant Gamma: (P S P - T P) / 2, for the rows' scatter S.

    Without shrinkage, P S P is formed as the scatter of Px and Pg. That is quicker, and keeps its
    digits when assets are nearly collinear.
    """
    trace = forward.trace
    precision = trace.precisions[0]
    if shrinkage:
        g = model.gamma / trace.scales
        x = trace.std_residuals + g * forward.shocks[:, None]
    else:
        x, g = trace.px, trace.pg
    xx_weights, gg_weights = d_posterior[:, MOMENT_INV_G], d_posterior[:, MOMENT_G]
    if model.gamma.any():
        cross = (x.T * weights) @ g
        scatter = (x.T * xx_weights) @ x + (g.T * gg_weights) @ g - cross - cross.T
    else:  # no weight is negative, and a matrix times its own transpose takes half the work
        weighted = x * np.sqrt(xx_weights)[:, None]
        scatter = weighted.T @ weighted
    if shrinkage:
        scatter = precision @ shrink(scatter, shrinkage) @ precision
    return np.asarray((scatter - weights.sum() * precision) / 2)


@compiled
def _accumulate_adjoints(
    model: Dynamics,
    trace: Trace,
    shocks: Array,
    weights: Array,
    shrinkage: float,
    shock_slopes: Array,
    d_posterior: Array,
    dcc: _DCCAdjoints | None,
    gradient: Gradient,
) -> None:
    """Run from the last row to the first, adding to `gradient`, `d_posterior` and `dcc`.

    The loops over assets are kept short and apart, so that each is vectorized.
    """
    _, gamma, _, alpha, leverage, beta = model[:6]
    std_residuals, scales = trace.std_residuals, trace.scales
    px, pg = trace.px, trace.pg
    d_location, d_garch = gradient.location, gradient.garch
    d_variance = gradient.initial_variance  # of the next row's s^2, and so at last of the first's
    n = len(gamma)
    skewed = len(trace.integrals) > 0
    x, g, inverse_scales = np.zeros(n), np.zeros(n), np.zeros(n)
    d_x, d_g, d_u = np.zeros(n), np.zeros(n), np.zeros(n)
    d_residual, d_beta = np.zeros(n), np.zeros(n)
    for t in range(len(weights) - 1, -1, -1):
        weight = weights[t]
        shock = shocks[t]

        # Back through the updates of Q and s^2 that follow this row.
        if dcc is not None:
            _reverse_dcc_step(model, std_residuals[t], dcc, d_u, gradient)
        for i in range(n):
            inverse_scales[i] = 1 / scales[t, i]
            d_beta[i] = d_variance[i] * scales[t, i] * scales[t, i]
        for i in range(n):
            d_garch[OMEGA, i] += d_variance[i]
            d_garch[BETA, i] += d_beta[i]
        for i in range(n):
            u = std_residuals[t, i]
            d_garch[ALPHA, i] += d_beta[i] * u * u
            d_garch[LEVERAGE, i] += d_beta[i] * u * (u if u < 0 else 0.0)
        for i in range(n):
            u = std_residuals[t, i]
            news_slope = alpha[i] * u + leverage[i] * (u if u < 0 else 0.0)
            d_residual[i] = (2 * d_beta[i] * news_slope + d_u[i]) * inverse_scales[i]

        # Back through E[G | y], which is part of the residuals.
        if skewed:
            d_shock = 0.0
            for i in range(n):
                d_shock -= gamma[i] * d_residual[i]
            for k in range(3):
                d_posterior[t, k] += d_shock * shock_slopes[t, k]

        # Back through the quadratic forms, to mu, gamma, s^2 and Q.
        xx_weight, gg_weight = d_posterior[t, MOMENT_INV_G], d_posterior[t, MOMENT_G]
        pg_row = t if skewed else 0
        for i in range(n):
            g[i] = gamma[i] * inverse_scales[i]
            x[i] = std_residuals[t, i] + g[i] * shock
        for i in range(n):
            d_x[i] = weight * pg[pg_row, i] - xx_weight * px[t, i]
            d_g[i] = weight * px[t, i] - gg_weight * pg[pg_row, i]
        for i in range(n):
            d_location[_MU, i] -= d_x[i] * inverse_scales[i] + d_residual[i]
            d_location[_GAMMA, i] += d_g[i] * inverse_scales[i] - shock * d_residual[i]
        for i in range(n):
            d_log_scale = -weight - d_x[i] * x[i] - d_g[i] * g[i] - d_u[i] * std_residuals[t, i]
            d_variance[i] = (
                d_log_scale * inverse_scales[i] * inverse_scales[i] / 2 + beta[i] * d_variance[i]
            )
        if dcc is not None:
            _fill_row_scatter(x, g, xx_weight, weight, gg_weight, shrinkage, dcc.scatter)
            _reverse_inversion(trace.precisions[t], trace.q_diagonals[t], weight, dcc)


@inner
def _reverse_dcc_step(
    model: Dynamics, u: Array, dcc: _DCCAdjoints, d_u: Array, gradient: Gradient
) -> None:
    """Carry the adjoints back through `dcc_step`: fill in `d_u`, and add to `gradient`."""
    a, b = model.dcc_a, model.dcc_b
    target = model.correlation
    d_q, d_later_q = dcc.d_q, dcc.d_later_q
    d_a = d_b = 0.0
    for i in range(len(u)):
        d_q_times_u = 0.0
        for j in range(len(u)):
            news = u[i] * u[j] - target[i, j]
            d_a += d_q[i, j] * news
            d_b += d_later_q[i, j] * news
            d_q_times_u += d_q[i, j] * u[j]
            gradient.correlation[i, j] += (1 - a - b) * d_q[i, j]
            d_later_q[i, j] = d_q[i, j] + b * d_later_q[i, j]
            d_q[i, j] *= b
        d_u[i] = 2 * a * d_q_times_u
    gradient.dcc[0] += d_a
    gradient.dcc[1] += a * d_b


@inner
def _fill_row_scatter(
    x: Array,
    g: Array,
    xx_weight: float,
    xg_weight: float,
    gg_weight: float,
    shrinkage: float,
    scatter: Array,
) -> None:
    """Fill in xx_weight xx' - xg_weight (xg' + gx') + gg_weight gg', with its off-diagonal shrunk.

    That is minus twice the adjoint of P, through the row's quadratic forms.
    """
    for i in range(len(x)):
        x_factor = xx_weight * x[i] - xg_weight * g[i]
        g_factor = gg_weight * g[i] - xg_weight * x[i]
        for j in range(len(x)):
            scatter[i, j] = (1 - shrinkage) * (x_factor * x[j] + g_factor * g[j])
        scatter[i, i] = x_factor * x[i] + g_factor * g[i]


@inner
def _reverse_inversion(
    precision: Array, q_diagonal: Array, weight: float, dcc: _DCCAdjoints
) -> None:
    """Carry the row's scatter S back through `invert_correlation`, and add the result to `d_q`."""
    n = len(q_diagonal)
    ps = np.dot(precision, dcc.scatter)
    psp = np.dot(ps, precision)
    inverse_roots = np.empty(n)
    for i in range(n):
        inverse_roots[i] = 1 / math.sqrt(q_diagonal[i])
    for i in range(n):
        for j in range(n):
            d_correlation = psp[i, j] - weight * precision[i, j]  # twice the adjoint
            dcc.d_q[i, j] += d_correlation * inverse_roots[i] * inverse_roots[j] / 2
        dcc.d_q[i, i] -= (ps[i, i] - weight) / q_diagonal[i] / 2
