"""Each asset's best GARCH parameters, with the other assets held still.

A GARCH likelihood often has one peak of short memory and one of long memory. At a given beta the
variance is linear in omega and alpha, and their best values are easy to find. So each asset's
likelihood is profiled over the whole range of beta, which finds its peaks wherever they lie.
"""

import math
from typing import NamedTuple

import numpy as np

from tailparity._core.machine import compiled, inner, summing
from tailparity._core.types import Array
from tailparity.distributions import INVERSE
from tailparity.estimators.comfort._dynamics import DISTANCE
from tailparity.estimators.comfort._search.objective import (
    LEAST_OMEGA,
    MOST_NEWS,
    MOST_PERSISTENCE,
    Point,
)

_GRID = np.log([1, 0.75, 0.5, 0.3, 0.18, 0.1, 0.055, 0.03, 0.016, 0.008, 0.004, 0.0015, 0.0003])
_MOST_STEPS = 8  # of Fisher's scoring, at one beta
_SETTLED = 0.1  # a promised gain that one last step is trusted to deliver
_APART = 0.7  # in log(1 - beta): a peak so far from the present parameters is another one
_DOUBT = 0.1  # added to another peak's gain, so that one which nearly ties is tried
_BLOCK = 32  # rows that share one logarithm
_LITTLE_NEWS = 1e-3  # below this, the leverage's share of the news is noise, and is damped
_MOST_ORDER = 1e6  # of the gamma law, which then is a constant, as in the Gaussian model
_MOST_ABSORBED = 0.7
_LEAST_BASE = 0.01  # no change in one asset takes away more of a row's distance
_RIDGE = 1e-9  # keeps the equations solvable where omega and alpha have the same effect

# The rows of an asset's table. A change c in its residual u adds c (OWN c + SHARED) to a row's
# distance, in units of twice the order. The last three are the variance's parts at one beta.
WEIGHT, SURPRISE, NEWS, RESIDUAL, SCALE, OWN, SHARED, IN_OMEGA, IN_ALPHA, LEFT = range(10)


class Peaks(NamedTuple):
    """A vector with every asset on its highest peak, and what each asset alone would gain."""

    x: Array
    gains: Array


def highest_peaks(point: Point) -> Peaks:
    """The gains are estimates, with 1/G given a row taken to have a gamma law."""
    of, model, run, trace = point.objective, point.model, point.run, point.run.trace
    n_rows, n = trace.residuals.shape
    pull, order = np.ones(n_rows), _MOST_ORDER
    if run.posterior is not None:
        pull = run.posterior.mean[:, INVERSE]
        stakes = of.weights * trace.forms[:, DISTANCE] ** 2  # far rows change the most
        spread = stakes @ run.posterior.cov[:, INVERSE, INVERSE] / (stakes @ pull**2)
        order = 1 / max(float(spread), 1 / _MOST_ORDER)
    # The correlations were fitted to the present scales, which makes the present peak seem the
    # highest. Fitted again, they absorb up to this share of a change, as n regressors would.
    absorbed = np.minimum(
        of.weights * (1 - of.shrinkage) * (n + 2 * math.sqrt(n)) / n_rows, _MOST_ABSORBED
    )
    own = trace.precisions.diagonal(axis1=1, axis2=2) * (1 - absorbed)[:, None]
    shared = 2 * (trace.solved_x - trace.solved_g * run.shocks[:, None])
    unit, surprises = pull[:, None] / (2 * order), trace.residuals * trace.scales
    tilt = model.leverage / 2 / (model.alpha + model.leverage / 2 + _LITTLE_NEWS)
    news = surprises**2 * (1 - tilt * np.sign(surprises))
    parts = of.weights[:, None], surprises, news, trace.residuals, trace.scales

    found, table = np.empty((4, n)), np.empty((LEFT + 1, n_rows))
    columns = np.broadcast_arrays(*parts, own * unit, shared * unit)
    curvatures, most_news = (1 + own.mean(axis=0)) / 2, MOST_NEWS / (1 + np.abs(tilt))
    rests = np.log(1 - model.beta)
    for i in range(n):
        table[:IN_OMEGA] = [column[:, i] for column in columns]
        found[:, i] = _highest(
            table, point.presample[i], order, curvatures[i], most_news[i], rests[i]
        )
    gains, omega, alpha, beta = found
    moved = model._replace(
        omega=omega, alpha=alpha * (1 - tilt), leverage=2 * alpha * tilt, beta=beta
    )
    return Peaks(of.coordinates.encode(moved), gains)


@compiled
def _highest(
    table: Array,
    presample: float,
    order: float,
    curvature: float,
    most_news: float,
    log_rest: float,
) -> tuple[float, float, float, float]:
    """The gain, omega, alpha and beta of one asset's highest peak. It is at `log_rest` now."""
    asset, size = (table, presample, order, curvature, most_news), len(_GRID)
    level = 0.0
    for t in range(table.shape[1]):
        level += table[WEIGHT, t] * table[SCALE, t] / table.shape[1]
    gains, omegas, alphas = np.empty(size), np.empty(size), np.empty(size)
    best = found = (-math.inf, 0.95 * level**2, 0.05, 0.0)
    for k in range(size):
        ratio = math.exp(_GRID[k] - _GRID[max(k - 1, 0)])
        found = _best_at(asset, _GRID[k], found[1] * ratio, found[2] * ratio)
        gains[k], omegas[k], alphas[k] = found[:3]
        best = found if found[0] > best[0] else best
    for k in range(1, size - 1):
        if gains[k - 1] < gains[k] > gains[k + 1]:  # try the top of the parabola through the three
            before = (gains[k] - gains[k - 1]) / (_GRID[k] - _GRID[k - 1])
            after = (gains[k + 1] - gains[k]) / (_GRID[k + 1] - _GRID[k])
            top = (
                _GRID[k - 1] + _GRID[k] + (_GRID[k + 1] - _GRID[k - 1]) * before / (before - after)
            )
            ratio = math.exp(top / 2 - _GRID[k])
            found = _best_at(asset, top / 2, omegas[k] * ratio, alphas[k] * ratio)
            if abs(top / 2 - log_rest) > _APART and found[2] > 0:
                found = found[0] + _DOUBT, found[1], found[2], found[3]
            best = found if found[0] > best[0] else best
    return best


@inner
def _best_at(
    asset: tuple[Array, float, float, float, float], log_rest: float, omega: float, alpha: float
) -> tuple[float, float, float, float]:
    """Fisher's scoring within the bounds, at beta = 1 - exp(log_rest)."""
    table, presample, order, curvature, most_news = asset
    beta = 1 - math.exp(log_rest)
    in_omega, in_alpha, left = 1.0, presample, beta * presample
    for t in range(table.shape[1]):
        table[IN_OMEGA, t], table[IN_ALPHA, t], table[LEFT, t] = in_omega, in_alpha, left
        in_omega, in_alpha = 1 + beta * in_omega, table[NEWS, t] + beta * in_alpha
        left = beta * left + 1e-200  # short of the subnormal numbers, which are slow
    most = min(MOST_PERSISTENCE - beta, most_news)
    omega, alpha = max(omega, LEAST_OMEGA), min(alpha, most)
    for _ in range(_MOST_STEPS):
        by_omega, by_alpha, oo, oa, aa = _scores(table, order, omega, alpha)
        by_omega, by_alpha, least = by_omega / curvature, by_alpha / curvature, -0.9 * omega
        up = max((aa * by_omega - oa * by_alpha) / (oo * aa * (1 + _RIDGE) - oa**2), least)
        right = min(max((by_alpha - oa * up) / aa, -alpha), most - alpha)
        up = max((by_omega - oa * right) / oo, least)
        omega, alpha = max(omega + up, LEAST_OMEGA), alpha + right
        if curvature * (up * by_omega + right * by_alpha) / 4 < _SETTLED:
            break
    gain = _gain(table, order, omega, alpha)
    return gain if math.isfinite(gain) else -math.inf, omega, alpha, beta


@inner
def _row(table: Array, t: np.uint64, omega: float, alpha: float) -> tuple[float, float, float]:
    """A row's 1 / s; its density's base, of the power -order; and that base's slope in log u."""
    variance = omega * table[IN_OMEGA, t] + alpha * table[IN_ALPHA, t] + table[LEFT, t]
    inverse = 1 / math.sqrt(variance)
    u = table[SURPRISE, t] * inverse
    change = u - table[RESIDUAL, t]
    base = 1 + change * (table[OWN, t] * change + table[SHARED, t])
    slope = u * (2 * table[OWN, t] * change + table[SHARED, t])
    return inverse, base if base > _LEAST_BASE else _LEAST_BASE, slope


@summing
def _scores(table: Array, order: float, omega: float, alpha: float) -> tuple[float, ...]:
    """Twice the slopes in omega and alpha, and the products of their effects on log s^2."""
    by_omega = by_alpha = oo = oa = aa = 0.0
    for t in range(table.shape[1]):
        inverse, base, slope = _row(table, np.uint64(t), omega, alpha)
        weight, score = table[WEIGHT, t], order * slope / base - 1
        of_omega, of_alpha = table[IN_OMEGA, t] * inverse**2, table[IN_ALPHA, t] * inverse**2
        by_omega += weight * of_omega * score
        by_alpha += weight * of_alpha * score
        oo += weight * of_omega * of_omega
        oa += weight * of_omega * of_alpha
        aa += weight * of_alpha * of_alpha
    return by_omega, by_alpha, oo, oa, aa


@summing
def _gain(table: Array, order: float, omega: float, alpha: float) -> float:
    """In log-likelihood, over the present parameters."""
    gain, n_rows = 0.0, table.shape[1]
    for start in range(0, n_rows, _BLOCK):
        scales = bases = 1.0
        size = min(_BLOCK, n_rows - start)
        for k in range(size):
            t = np.uint64(start + k)  # which spares the check for an index from the end
            inverse, base, _ = _row(table, t, omega, alpha)
            scales *= inverse * table[SCALE, t]
            bases *= base
        gain += table[WEIGHT, start + size // 2] * (math.log(scales) - order * math.log(bases))
    return gain
