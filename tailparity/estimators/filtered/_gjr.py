"""GJR(1,1) variances of many series at once, and the slopes of their quasi-likelihoods.

    v' = level (1 - persistence) + (gains or losses) min(r^2, 9 v) + beta v

A gap is NaN. The parameters are gains, losses and persistence, which is beta plus their average.
"""

import math
from typing import NamedTuple

import numpy as np

from tailparity._core.machine import compiled, inner
from tailparity._core.types import Array
from tailparity.estimators.volatility._recursion import next_variance

MOST_NEWS = 3.0  # standard deviations. A larger jump says no more about the days after it.
_ROWS_PER_LOG = 16  # logarithms would take most of the time, and so few factors cannot overflow


class GJR(NamedTuple):
    """Each has a number for every series."""

    gains: Array
    losses: Array
    persistence: Array
    level: Array  # the long-run variance


@inner
def advanced(model: GJR, i: int, surprise: float, variance: float) -> float:
    """The next variance of series i."""
    gains, losses, persistence = model.gains[i], model.losses[i], model.persistence[i]
    most = MOST_NEWS * math.sqrt(variance)
    omega, beta = model.level[i] * (1 - persistence), persistence - (gains + losses) / 2
    return next_variance(
        omega, gains, losses - gains, beta, min(max(surprise, -most), most), variance
    )


@compiled
def variances(model: GJR, surprises: Array) -> Array:
    """Before each row, and after the last. They start at their levels.

    A series that has a gap is taken to have moved as the others did, in their own units.
    """
    n_rows, n = surprises.shape
    found = np.empty((n_rows + 1, n))
    for i in range(n):
        found[0, i] = model.level[i]
    for t in range(n_rows):
        now, then, n_seen, moves = found[t], found[t + 1], 0, 0.0
        for i in range(n):
            if not math.isnan(surprises[t, i]):
                then[i] = advanced(model, i, surprises[t, i], now[i])
                n_seen += 1
                moves += min(surprises[t, i] ** 2 / now[i], MOST_NEWS**2)
        if n_seen == n:
            continue
        typical = (moves + n - n_seen) / n  # an unseen move counts as the expected one
        for i in range(n):
            if math.isnan(surprises[t, i]):
                size = math.sqrt(typical * now[i])
                then[i] = (advanced(model, i, size, now[i]) + advanced(model, i, -size, now[i])) / 2
    return found


@inner
def _one_series(
    series: Array, parameters: Array, degrees: float, slopes: Array, pulls: Array
) -> float:
    """The log-likelihood. Fills in the slopes of each row's log v, and its own slope in that."""
    gains, losses, persistence = parameters[0], parameters[1], parameters[2]
    beta, most = persistence - (gains + losses) / 2, MOST_NEWS**2
    v, by_gains, by_losses, by_persistence = 1.0, 0.0, 0.0, 0.0
    loglik, of_scales, of_tails = 0.0, 1.0, 1.0
    for t, r in enumerate(series):
        if math.isnan(r):
            slopes[0, t] = slopes[1, t] = slopes[2, t] = pulls[t] = 0.0
            up = down = v / 2
            carried = persistence
        else:
            precision = 1 / v
            tail = 1 + r * r * precision / (degrees - 2)
            of_scales, of_tails = of_scales * v, of_tails * tail
            pulls[t] = (degrees - (degrees + 1) / tail) / 2
            slopes[0, t], slopes[1, t] = by_gains * precision, by_losses * precision
            slopes[2, t] = by_persistence * precision
            news = min(r * r, most * v)
            down = news * (r < 0)  # a branch would be mispredicted in every other row
            up = news - down
            carried = beta + (losses if r < 0 else gains) * most if news < r * r else beta
        by_gains = carried * by_gains + up - v / 2
        by_losses = carried * by_losses + down - v / 2
        by_persistence = carried * by_persistence + v - 1
        v = 1 - persistence + gains * up + losses * down + beta * v
        if (t + 1) % _ROWS_PER_LOG == 0 or t + 1 == len(series):
            loglik -= (math.log(of_scales) + (degrees + 1) * math.log(of_tails)) / 2
            of_scales = of_tails = 1.0
    return loglik


@compiled
def quasi_likelihoods(
    series: Array, parameters: Array, degrees: float
) -> tuple[Array, Array, Array]:
    """Student's log-likelihood of each series, its gradient, and its expected information.

    Each row of `series` is one, with a level of 1. A gap brings the expected news.
    """
    n = len(series)
    logliks, gradients, information = np.empty(n), np.empty((n, 3)), np.empty((n, 3, 3))
    slopes, pulls = np.empty((3, series.shape[1])), np.empty(series.shape[1])
    for i in range(n):
        logliks[i] = _one_series(series[i], parameters[i], degrees, slopes, pulls)
        for j in range(3):
            gradients[i, j] = np.dot(slopes[j], pulls)
            for k in range(j + 1):
                product = np.dot(slopes[j], slopes[k]) * degrees / (2 * degrees + 6)
                information[i, j, k] = information[i, k, j] = product
    return logliks, gradients, information
