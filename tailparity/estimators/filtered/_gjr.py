"""GJR(1,1) variances of many series at once, and the slopes of their quasi-likelihoods.

    v' = level (1 - persistence) + (gains or losses) min(r^2, 16 v) + beta v

A gap is NaN. The parameters are gains, losses and persistence, which is beta plus their average.
"""

import math
from typing import NamedTuple

import numpy as np

from tailparity._core.machine import compiled, inner
from tailparity._core.types import Array
from tailparity.estimators.volatility._recursion import next_variance

MOST_NEWS = 4.0  # standard deviations. A larger jump says no more about the days after it.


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


@compiled
def quasi_likelihoods(
    series: Array, parameters: Array, degrees: float
) -> tuple[Array, Array, Array]:
    """Student's log-likelihood of each series, its gradient, and its expected information.

    Each row of `series` is one, with a level of 1. A gap brings the expected news.
    """
    n, most = len(series), MOST_NEWS**2
    logliks, gradients, information = np.zeros(n), np.zeros((n, 3)), np.zeros((n, 3, 3))
    for i in range(n):
        gains, losses, persistence = parameters[i, 0], parameters[i, 1], parameters[i, 2]
        beta = persistence - (gains + losses) / 2
        v, by_gains, by_losses, by_persistence = 1.0, 0.0, 0.0, 0.0  # with its slopes
        for r in series[i]:
            if math.isnan(r):
                by_gains, by_losses = persistence * by_gains, persistence * by_losses
                by_persistence = persistence * by_persistence + v - 1
                v = 1 - persistence + persistence * v
                continue
            square = r * r / v
            logliks[i] -= (math.log(v) + (degrees + 1) * math.log(1 + square / (degrees - 2))) / 2
            pull = ((degrees + 1) * square / (degrees - 2 + square) - 1) / 2
            slopes = by_gains / v, by_losses / v, by_persistence / v
            for j in range(3):
                gradients[i, j] += pull * slopes[j]
                for k in range(3):
                    information[i, j, k] += slopes[j] * slopes[k] * (degrees / (2 * degrees + 6))
            news, alpha = min(square, most) * v, losses if r < 0 else gains
            carried = beta + alpha * most if square > most else beta
            by_gains = carried * by_gains - v / 2 + (0.0 if r < 0 else news)
            by_losses = carried * by_losses - v / 2 + (news if r < 0 else 0.0)
            by_persistence = carried * by_persistence + v - 1
            v = 1 - persistence + alpha * news + beta * v
    return logliks, gradients, information
