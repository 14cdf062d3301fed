"""Paths of returns: rows of the pool, drawn and fed through the filters.

A second row with a random sign stands in for the kernel's normal noise. It has the same covariance,
and costs one row where the noise would cost hundreds.
"""

import math

import numpy as np

from tailparity._core.machine import compiled
from tailparity._core.types import Array
from tailparity.distributions import CHANCES, STRETCHES
from tailparity.estimators.filtered._gjr import GJR, advanced
from tailparity.estimators.filtered._model import MARKET_TRUST, OWN_TRUST, Layers, Parameters
from tailparity.estimators.filtered._scenarios import DECAY, MARKET_SMOOTHING, REST_SMOOTHING, Pool

_HEADROOM = 1.5  # no volatility rises above so many times its highest so far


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
    filters = GJR(*map(np.concatenate, zip(model.market, model.rest, model.own, strict=True)))
    order = np.argsort(model.own.level, kind="stable")  # so that column order changes nothing
    paths = np.empty((*shape, len(order)))
    _run(
        filters,
        histories[-1] ** 2,
        (_HEADROOM * histories.max(axis=0)) ** 2,
        (model.usual, model.loadings, np.sqrt(pool.own_variances), order),
        (market, first, second, stretches),
        np.vstack([pool.rest, pool.recent_rest]),
        rng,
        paths,
    )
    paths *= pool.margins
    paths += pool.mean
    return paths


@compiled
def _run(
    filters: GJR,
    start: Array,
    ceilings: Array,
    assets: tuple[Array, Array, Array, np.ndarray],
    draws: tuple[Array, np.ndarray, np.ndarray, Array],
    rests: Array,
    rng: np.random.Generator,
    paths: Array,
) -> None:
    """Fill in the surprises. The filters are the market's, the rest's, and then each asset's."""
    (usual, loadings, own_sizes, order), (markets, first, second, stretches) = assets, draws
    n = len(usual)
    variances, news, logs = np.empty(n + 2), np.empty(n + 2), np.empty(n)
    usual_f, usual_e = math.sqrt(filters.level[0]), math.sqrt(filters.level[1])
    for path in range(len(paths)):
        for i in range(n + 2):
            variances[i] = start[i]
        for t in range(paths.shape[1]):
            f, stretch = markets[path, t], stretches[path, t]
            row, other = rests[first[path, t]], rests[second[path, t]]
            sigma_f, sigma_e = math.sqrt(variances[0]), math.sqrt(variances[1])
            common = squares = 0.0
            for i in range(n):
                logs[i] = math.log(variances[i + 2]) / 2 - usual[i]
                common += logs[i] / n
            for i in order:
                noise = math.sqrt(REST_SMOOTHING) * other[i] + own_sizes[i] * rng.standard_normal()
                e = math.sqrt(1 - REST_SMOOTHING) * row[i] + stretch * noise
                rho, level = logs[i] - common, usual[i] + common
                of_market = loadings[i] * f * math.exp(level + MARKET_TRUST * rho)
                of_rest = e * math.exp(level + OWN_TRUST * rho)
                paths[path, t, i] = sigma_f * of_market + sigma_e * of_rest
                # With the common volatilities as they stand, the two layers would feed each other.
                news[i + 2] = usual_f * of_market + usual_e * of_rest
                squares += e * e / n
            news[0], news[1] = sigma_f * f, math.copysign(sigma_e * math.sqrt(squares), f)
            for i in range(n + 2):
                variances[i] = min(advanced(filters, i, news[i], variances[i]), ceilings[i])
