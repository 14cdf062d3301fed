"""From the rows without their volatility to the law of the next period."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.types import Array
from tailparity.distributions import LowRank, Smoothed
from tailparity.estimators.filtered._model import Layers, Parameters

# The shares of their variance that the kernel takes over. The market keeps most of its skew.
MARKET_SMOOTHING, REST_SMOOTHING = 0.15, 0.5
DECAY = 0.985  # of a row's weight in the kernel, which so follows the recent correlations
_KERNEL_ROWS = 500  # the rows before these would have 0.05% of the weight
_MOST_RECENT = 8  # standard deviations, so that no one recent jump can double the kernel
_MARGIN = 0.6  # over the root of the rows: about one standard error of a sample's volatility


class Pool(NamedTuple):
    """The rows to draw from, in units of their volatilities, and with a mean of zero."""

    rows: np.ndarray  # their places among the returns
    market: Array
    rest: Array
    recent_weights: Array  # of the last rows
    recent_rest: Array
    own_variances: Array  # of each asset's noise, which is independent of the rest
    margins: Array  # by asset: the factor on its volatility for the error of estimation
    mean: Array

    @classmethod
    def of(cls, model: Parameters, layers: Layers) -> "Pool":
        """The correlations that no sector mode vouches for are shrunk, by n / (n + rows)."""
        rows = np.flatnonzero(~np.isnan(layers.market))
        market, rest = layers.market[rows], layers.rest[rows]
        seen, (n_rows, n) = ~np.isnan(rest), rest.shape
        counts, shrinkage = seen.sum(axis=0), n / (n + n_rows)
        rest[~seen] = 0
        rest = seen * (rest - rest.sum(axis=0) / counts)
        sizes = np.sqrt(np.einsum("ti,ti->i", rest, rest) / counts)
        bulk = seen * (rest - rest @ model.sector_weights @ model.sector_loadings.T)
        rest -= (1 - math.sqrt(1 - shrinkage)) * bulk
        rest -= rest.mean(axis=0)
        own = shrinkage * np.einsum("ti,ti->i", bulk, bulk) / n_rows

        weights: np.ndarray = DECAY ** np.arange(min(n_rows, _KERNEL_ROWS))[::-1]
        weights /= weights.sum()
        recent = np.clip(rest[-len(weights) :], -_MOST_RECENT * sizes, _MOST_RECENT * sizes)
        mean = model.mu
        if not seen.all():
            unseen = (1 - REST_SMOOTHING) * (1 - counts / n_rows)
            unseen += REST_SMOOTHING * (weights @ ~seen[-len(weights) :])
            own += unseen * _variances_in_gaps(layers, rows, seen, sizes**2)
            mean = _carried_means(model, counts / n_rows)
        margins = 1 + _MARGIN / np.sqrt(counts)
        return cls(rows, market - market.mean(), rest, weights, recent, own, margins, mean)


def _variances_in_gaps(layers: Layers, rows: np.ndarray, seen: np.ndarray, least: Array) -> Array:
    """What the market mode lacks, in an asset's gaps, of the variance that it has elsewhere."""
    of_market = (
        layers.exposures.loadings[rows] * (layers.market * layers.market_volatility[:-1])[rows]
    )
    carried = (~seen * of_market**2).sum(axis=0) / np.maximum((~seen).sum(axis=0), 1)
    lacking = np.nanmean(layers.z**2, axis=0) - carried
    return np.asarray(np.maximum(lacking / np.mean(layers.rest_volatility**2), least))


def _carried_means(model: Parameters, shares: Array) -> Array:
    """In its gaps an asset earns what its loading on the market earns for the others."""
    exposure = np.sqrt(model.own.level) * model.loadings
    weights = shares * model.loadings / np.sqrt(model.own.level)
    return np.asarray(
        shares * model.mu + (1 - shares) * exposure * (weights @ model.mu) / (weights @ exposure)
    )


def next_law(
    pool: Pool, layers: Layers, index: pd.Index, assets: pd.Index, row: int = -1
) -> Smoothed:
    """The pool under the volatilities before this row; by default, after the last."""
    scales = pool.margins * layers.exposures.scales[row]
    of_market = scales * layers.exposures.loadings[row] * layers.market_volatility[row]
    of_rest = scales * layers.rest_volatility[row]

    def rescaled(market: Array, rest: Array, market_share: float, rest_share: float) -> Array:
        rows: Array = rest * (math.sqrt(rest_share) * of_rest)
        rows += market * (math.sqrt(market_share) * of_market)
        return rows

    centers = rescaled(pool.market, pool.rest, 1 - MARKET_SMOOTHING, 1 - REST_SMOOTHING)
    recent_market = pool.market[-len(pool.recent_weights) :]
    recent = rescaled(recent_market, pool.recent_rest, MARKET_SMOOTHING, REST_SMOOTHING)
    kernel = LowRank(pool.own_variances * of_rest**2, recent, pool.recent_weights)
    table = pd.DataFrame(pool.mean + centers, index[pool.rows], assets, copy=False)
    return Smoothed(table, kernel=kernel)
