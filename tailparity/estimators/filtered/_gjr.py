"""GJR(1,1) variances of many series at once, and the slopes of their quasi-likelihoods.

    v' = level (1 - persistence) + (gains or losses) min(r^2, 9 v) + beta v

A gap is NaN. The parameters are gains, losses and persistence, which is beta plus their average.
"""

import math
from typing import NamedTuple

import numpy as np

from tailparity._core.machine import in_place, inner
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
def advanced(model: Array, i: int, surprise: float, variance: float) -> float:
    """The next variance of series i, from the rows of a `GJR`."""
    gains, losses, persistence, level = model[0, i], model[1, i], model[2, i], model[3, i]
    most = MOST_NEWS * math.sqrt(variance)
    omega, beta = level * (1 - persistence), persistence - (gains + losses) / 2
    return next_variance(
        omega, gains, losses - gains, beta, min(max(surprise, -most), most), variance
    )


def variances(model: GJR, surprises: Array) -> Array:
    """Before each row, and after the last. They start at their levels.

    A series that has a gap is taken to have moved as the others did, in their own units.
    """
    found = np.empty((len(surprises) + 1, surprises.shape[1]))
    found[0] = model.level
    _fill_variances(np.array(model), surprises, found)
    return found


@in_place
def _fill_variances(model: Array, surprises: Array, found: Array) -> None:
    n_rows, n = surprises.shape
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


def quasi_likelihoods(
    series: Array, parameters: Array, degrees: float
) -> tuple[Array, Array, Array]:
    """Student's log-likelihood of each series, its gradient, and its expected information.

    Each row of `series` is one, with a level of 1. A gap brings the expected news.
    """
    sums = np.zeros((len(series), 10))
    _add_rows(series, parameters, degrees, sums)
    products = sums[:, [[4, 5, 6], [5, 7, 8], [6, 8, 9]]]
    return sums[:, 0], sums[:, 1:4], products * degrees / (2 * degrees + 6)


@in_place
def _add_rows(series: Array, parameters: Array, degrees: float, sums: Array) -> None:
    """Add up the log density, its three slopes, and the six products of the slopes of log v."""
    n_rows, most = series.shape[1], MOST_NEWS**2
    for i in range(len(series)):
        gains, losses, persistence = parameters[i, 0], parameters[i, 1], parameters[i, 2]
        beta = persistence - (gains + losses) / 2
        v, by_gains, by_losses, by_persistence = 1.0, 0.0, 0.0, 0.0
        of_scales = of_tails = 1.0
        for t in range(n_rows):
            r, up, down, carried = series[i, t], v / 2, v / 2, persistence
            if not math.isnan(r):
                precision = 1 / v
                tail = 1 + r * r * precision / (degrees - 2)
                of_scales, of_tails = of_scales * v, of_tails * tail
                pull = (degrees - (degrees + 1) / tail) / 2
                g, k, p = by_gains * precision, by_losses * precision, by_persistence * precision
                terms = g * pull, k * pull, p * pull, g * g, g * k, g * p, k * k, k * p, p * p
                for j in range(9):
                    sums[i, j + 1] += terms[j]
                news = r * r if r * r < most * v else most * v
                down = news * (r < 0)  # a branch would be mispredicted in every other row
                up = news - down
                carried = beta + (losses if r < 0 else gains) * most if news < r * r else beta
            by_gains = carried * by_gains + up - v / 2
            by_losses = carried * by_losses + down - v / 2
            by_persistence = carried * by_persistence + v - 1
            v = 1 - persistence + gains * up + losses * down + beta * v
            if (t + 1) % _ROWS_PER_LOG == 0 or t + 1 == n_rows:
                sums[i, 0] -= (math.log(of_scales) + (degrees + 1) * math.log(of_tails)) / 2
                of_scales = of_tails = 1.0
