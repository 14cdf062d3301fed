"""Paths of returns: rows of the pool, drawn and fed through the filters.

A second row with a random sign stands in for the kernel's normal noise. It has the same covariance,
and costs one row where the noise would cost hundreds.
"""

import math

import numpy as np

from tailparity._core.machine import in_place
from tailparity._core.types import Array
from tailparity.distributions import CHANCES, STRETCHES
from tailparity.estimators.filtered._gjr import advanced
from tailparity.estimators.filtered._model import MARKET_TRUST, OWN_TRUST, Layers, Parameters
from tailparity.estimators.filtered._scenarios import DECAY, MARKET_SMOOTHING, REST_SMOOTHING, Pool

_HEADROOM = 1.5  # no volatility rises above so many times its highest so far
_LEVEL, _FIRST, _HIGHEST = 3, 4, 5  # rows of the filters


def draw_paths(
    model: Parameters, layers: Layers, pool: Pool, shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    """Returns indexed [path, period, asset]."""
    n_rows, n_recent = len(pool.market), len(pool.recent_weights)
    first = rng.integers(n_rows, size=shape)
    # The recent correlations fade along a path, as they would in the filter.
    recent = n_rows + rng.choice(n_recent, shape, p=pool.recent_weights)
    second = np.where(
        rng.random(shape) < DECAY ** np.arange(shape[1]), recent, rng.integers(n_rows, size=shape)
    )
    stretches = rng.choice([*STRETCHES, *-STRETCHES], shape, p=[*CHANCES / 2, *CHANCES / 2])
    markets = np.append(pool.market, pool.market[-n_recent:])
    market = math.sqrt(1 - MARKET_SMOOTHING) * markets[first]
    market += math.sqrt(MARKET_SMOOTHING) * stretches * markets[second]

    histories = np.hstack(
        [layers.market_volatility, layers.rest_volatility, layers.exposures.volatility]
    )
    filters = np.hstack([model.market, model.rest, model.own])
    ranges = np.array([histories[-1], _HEADROOM * histories.max(axis=0)]) ** 2
    # Assets take their random numbers in order of size, so that column order changes nothing.
    ranks = np.argsort(np.argsort(model.own.level, kind="stable"))
    paths = rng.standard_normal((*shape, len(ranks))).take(ranks, axis=2)
    paths *= np.sqrt(pool.own_variances)
    _run(
        np.vstack([filters, ranges]),
        np.array([model.usual, model.loadings]),
        np.stack([market, stretches, first, second], axis=2),
        np.vstack([pool.rest, pool.recent_rest]),
        np.empty((3, len(ranks) + 2)),
        paths,
    )
    paths *= pool.margins
    paths += pool.mean
    return paths


@in_place
def _run(
    filters: Array, assets: Array, draws: Array, rests: Array, work: Array, paths: Array
) -> None:
    """Turn each asset's own noise into its surprise.

    `filters` has the rows of a `GJR`, then the first and the highest variances. Its columns are the
    market's, the rest's, and then each asset's. `assets` has the usual log scales and the loadings.
    `draws` has the market, the stretch, and the numbers of two rows of `rests`.
    """
    n, variances, news, logs = assets.shape[1], work[0], work[1], work[2]
    usual_f, usual_e = math.sqrt(filters[_LEVEL, 0]), math.sqrt(filters[_LEVEL, 1])
    for path in range(len(paths)):
        for i in range(n + 2):
            variances[i] = filters[_FIRST, i]
        for t in range(paths.shape[1]):
            f, stretch = draws[path, t, 0], draws[path, t, 1]
            first, second = int(draws[path, t, 2]), int(draws[path, t, 3])
            sigma_f, sigma_e = math.sqrt(variances[0]), math.sqrt(variances[1])
            common = squares = 0.0
            for i in range(n):
                logs[i] = math.log(variances[i + 2]) / 2 - assets[0, i]
                common += logs[i] / n
            for i in range(n):
                noise = math.sqrt(REST_SMOOTHING) * rests[second, i] + paths[path, t, i]
                e = math.sqrt(1 - REST_SMOOTHING) * rests[first, i] + stretch * noise
                rho, level = logs[i] - common, assets[0, i] + common
                of_market = assets[1, i] * f * math.exp(level + MARKET_TRUST * rho)
                of_rest = e * math.exp(level + OWN_TRUST * rho)
                paths[path, t, i] = sigma_f * of_market + sigma_e * of_rest
                # With the common volatilities as they stand, the two layers would feed each other.
                news[i + 2] = usual_f * of_market + usual_e * of_rest
                squares += e * e / n
            news[0], news[1] = sigma_f * f, math.copysign(sigma_e * math.sqrt(squares), f)
            for i in range(n + 2):
                variance = advanced(filters, i, news[i], variances[i])
                variances[i] = min(variance, filters[_HIGHEST, i])
