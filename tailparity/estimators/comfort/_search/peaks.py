"""The search for higher peaks, one asset at a time.

A GARCH likelihood often has one peak of short memory and one of long memory, and in a panel some
asset nearly always starts on the lower one. With everything else held still, a row's distance is
a quadratic in the inverse of one scale, so all assets can be tried at once on a grid of beta.
"""

import math

import numpy as np

from tailparity._core.machine import compiled
from tailparity._core.types import Array
from tailparity.distributions import INVERSE
from tailparity.estimators.comfort._search.coordinates import (
    LEAST_OMEGA,
    MOST_NEWS,
    MOST_PERSISTENCE,
)
from tailparity.estimators.comfort._search.objective import Point

_BETAS = 1 - np.array([1000, 750, 530, 370, 250, 170, 110, 70, 45, 28, 17, 10, 5, 2, 0.5]) / 1000
_TRIALS = len(_BETAS) + 1  # with the present parameters
_SCORING_STEPS = 3
_WORTHWHILE = 0.01  # in log-likelihood
_BLOCK = 24  # rows that share one logarithm
_LITTLE_NEWS = 1e-3  # below this, the leverage's share of the news is noise, and is damped
_MOST_ORDER = 1e6  # of the gamma law, which then is a constant, as in the Gaussian model
_RIDGE = 1e-9  # keeps the equations solvable where omega and alpha have the same effect


def proposals(point: Point) -> list[Array]:
    """Vectors that may be higher: with every promising asset moved, then with the best alone."""
    at, model = point.objective.coordinates, point.model
    if not at.n_news:
        return []
    profile = _Profile(point)
    gains, omega, alpha = profile.over_grid()
    best, assets = gains.argmax(axis=0), np.arange(at.n)
    gains, omega, alpha = gains[best, assets], omega[best, assets], alpha[best, assets]
    moved = at.encode(
        model._replace(
            omega=omega,
            alpha=alpha * (1 - profile.tilt),
            leverage=2 * alpha * profile.tilt,
            beta=_BETAS[best],
        )
    )
    vectors = []
    for chosen in (gains > _WORTHWHILE, assets == gains.argmax()):
        vectors.append(point.x.copy())
        at.rows(vectors[-1])[:, chosen] = at.rows(moved)[:, chosen]
    return vectors[: int((gains > _WORTHWHILE).sum())]


class _Profile:
    """Each asset's effect on the likelihood, with 1/G given a row taken to have a gamma law."""

    def __init__(self, point: Point) -> None:
        of, model, run = point.objective, point.model, point.run
        trace, self.model, self.weights = run.trace, model, of.weights
        self.news = model.alpha + model.leverage / 2
        self.tilt = model.leverage / 2 / (self.news + _LITTLE_NEWS)
        self.presample = point.presample
        self.level = (of.weights @ trace.scales / len(of.weights)) ** 2
        self.diagonal = trace.precisions.diagonal(axis1=1, axis2=2)

        pull, self.order = np.ones((len(of.weights), 1)), _MOST_ORDER
        if run.posterior is not None:
            pull = run.posterior.mean[:, INVERSE, None]
            spread = np.median(run.posterior.cov[:, INVERSE, INVERSE] / pull[:, 0] ** 2)
            self.order = 1 / max(float(spread), 1 / _MOST_ORDER)
        u, surprises = trace.residuals, trace.residuals * trace.scales
        others = trace.solved_x - trace.solved_g * run.shocks[:, None] - self.diagonal * u
        squares = surprises**2
        self.shocks = squares * (1 - self.tilt * np.sign(surprises)) if self.tilt.any() else squares
        # E[1/G] times the change in a row's distance is square / s^2 + 2 cross / s - present.
        self.square, self.cross = pull * self.diagonal * squares, pull * others * surprises
        self.present = pull * u * (self.diagonal * u + 2 * others)

    def over_grid(self) -> tuple[Array, Array, Array]:
        """The gain, and the best omega and mean news coefficient, by beta and asset."""
        beta = np.outer(_BETAS, np.ones(len(self.news)))
        most = np.minimum(MOST_PERSISTENCE - beta, MOST_NEWS / (1 + np.abs(self.tilt)))
        alpha = np.minimum(0.1, 0.4 * most)
        omega = (1 - beta - alpha) * self.level
        for _ in range(_SCORING_STEPS):
            omega, alpha = self._score(omega, alpha, most, self._sums(omega, alpha, beta))
        logliks = self._sums(omega, alpha, beta)[0]
        gains = logliks[:-1] - logliks[-1]
        return np.where(np.isfinite(gains), gains, -np.inf), omega, alpha

    def _sums(self, omega: Array, alpha: Array, beta: Array) -> Array:
        rows = self.weights, self.shocks, self.square, self.cross, self.present
        now = self.model.omega, self.news, self.model.beta
        trials = np.array([*map(np.vstack, zip((omega, alpha, beta), now, strict=True))])
        return _sums(trials, self.presample, self.order, *rows)

    def _score(self, omega: Array, alpha: Array, most: Array, sums: Array) -> tuple[Array, Array]:
        """A step of Fisher's scoring within the bounds."""
        by_omega, by_alpha = sums[1:3, :-1] * 2 / (1 + self.diagonal.mean(axis=0))
        oo, oa, aa = sums[3:, :-1]
        up = (aa * by_omega - oa * by_alpha) / (oo * aa * (1 + _RIDGE) - oa**2)
        up = np.maximum(up, -0.95 * omega)
        right = np.clip((by_alpha - oa * up) / aa, -alpha, most - alpha)
        up = np.maximum((by_omega - oa * right) / oo, -0.95 * omega)
        return np.maximum(omega + up, LEAST_OMEGA), alpha + right


@compiled
def _sums(
    trials: Array,
    presample: Array,
    order: float,
    weights: Array,
    shocks: Array,
    square: Array,
    cross: Array,
    present: Array,
) -> Array:
    """By trial (omega, alpha, beta) and asset: the likelihood, two scores and their information.

    All running values lie in one array at fixed offsets, which lets the trials run in SIMD lanes.
    """
    (n_rows, n), size = shocks.shape, _TRIALS
    loglik, by_omega, by_alpha, oo, oa, aa = 0, size, 2 * size, 3 * size, 4 * size, 5 * size
    omega, alpha, beta, variance = 6 * size, 7 * size, 8 * size, 9 * size
    in_omega, in_alpha, variances, bases = 10 * size, 11 * size, 12 * size, 13 * size
    sums = np.empty((6, size, n))
    for i in range(n):
        at = np.zeros(14 * size)
        for k in range(size):
            at[omega + k], at[alpha + k] = trials[0, k, i], trials[1, k, i]
            at[beta + k], at[in_alpha + k] = trials[2, k, i], presample[i]
            at[variance + k] = at[omega + k] + (at[alpha + k] + at[beta + k]) * presample[i]
            at[in_omega + k] = at[variances + k] = at[bases + k] = 1
        for t in range(n_rows):
            weight, shock, own, shared = weights[t], shocks[t, i], square[t, i], cross[t, i]
            rest = present[t, i]
            for k in range(size):
                inverse = 1 / at[variance + k]
                first, second = own * inverse, shared * math.sqrt(inverse)
                base = 1 + (first + 2 * second - rest) * (0.5 / order)
                base = base if base > 0.01 else 0.01
                score = weight * ((first + second) / base - 1)
                of_omega, of_alpha = at[in_omega + k] * inverse, at[in_alpha + k] * inverse
                at[by_omega + k] += score * of_omega
                at[by_alpha + k] += score * of_alpha
                at[oo + k] += weight * of_omega * of_omega
                at[oa + k] += weight * of_omega * of_alpha
                at[aa + k] += weight * of_alpha * of_alpha
                at[variances + k] *= at[variance + k]
                at[bases + k] *= base
                at[in_omega + k] = 1 + at[beta + k] * at[in_omega + k]
                at[in_alpha + k] = shock + at[beta + k] * at[in_alpha + k]
                at[variance + k] *= at[beta + k]
                at[variance + k] += at[omega + k] + at[alpha + k] * shock
            if t % _BLOCK == _BLOCK - 1 or t == n_rows - 1:
                for k in range(size):
                    block = math.log(at[variances + k]) / 2 + order * math.log(at[bases + k])
                    at[loglik + k] -= weights[t - t % _BLOCK // 2] * block
                    at[variances + k] = at[bases + k] = 1
        for k in range(6 * size):
            sums[k // size, k % size, i] = at[k]
    return sums
