"""The filtered model's law of the next period. `_model` defines the symbols.

It draws on a `ShockPool`, the past rows' standardized shocks f and e, as `_paths` does too. The law
rescales every row to tomorrow's volatilities, and is exact.

A scenario is one row of shocks, scaled down, plus noise from a kernel that restores the variance.
That is a smoothed bootstrap with the variance correction of Silverman (1986). The kernel's
covariance is an exponentially weighted average of recent rows, so it follows today's correlations.

References
----------
Silverman (1986), "Density Estimation for Statistics and Data Analysis", section 6.4.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.jit import in_place
from tailparity._core.types import Array
from tailparity.distributions import Smoothed, smooth_centered
from tailparity.estimators.filtered._blocks import Blocks
from tailparity.estimators.filtered._cleaning import clean
from tailparity.estimators.filtered._model import (
    Layers,
    Parameters,
    Variances,
    shrink_volatilities,
)
from tailparity.estimators.filtered._spanning import Spanning
from tailparity.estimators.volatility._filtered import OUTLIER_SCALES

IDIOSYNCRATIC_SMOOTHING = 0.5  # the share of the variance of e that the kernel takes over

KERNEL_DECAY = 0.985  # of a row's weight in the kernel, in each period
_KERNEL_ROWS = 500  # the rows before these would have 0.05% of the weight
_MAX_KERNEL_SHOCK = 8  # standard deviations, so that no one recent jump can double the kernel


# The pool of shocks


class ShockPool(NamedTuple):
    """The standardized shocks that forecasts draw on. They have a mean of zero, and no NaN."""

    rows: np.ndarray  # (n_rows,): where each is in the returns. A row of only gaps is left out.
    market: Array  # f, (n_rows, n_blocks)
    idiosyncratic: Array  # e after cleaning, (n_rows, n_assets)
    kernel_weights: Array  # of the last rows, (n_kernel_rows,), summing to 1
    kernel_idiosyncratic: Array  # e in those rows, clipped, (n_kernel_rows, n_assets)
    # These three have the shape (n_assets,).
    independent_variances: Array  # of the noise that stands for what cleaning and gaps took from e
    volatility_inflation: Array  # the factor that allows for the error of estimation
    mean: Array  # of the series

    @property
    def kernel_market(self) -> Array:
        """The market shocks of the kernel's rows, shape (n_kernel_rows, n_blocks)."""
        return self.market[-len(self.kernel_weights) :]


def build_pool(parameters: Parameters, layers: Layers) -> ShockPool:
    """Center and clean the filtered shocks, and choose the kernel's rows."""
    blocks = parameters.blocks
    rows = np.flatnonzero(~np.isnan(layers.market_shocks).all(axis=1))
    market = layers.market_shocks[rows]
    shocks = np.ascontiguousarray(layers.idiosyncratic_shocks)
    open_shares = np.isfinite(market).mean(axis=0)[blocks.labels]
    n_returns, sums = _count_and_sum(shocks)
    counts = n_returns
    if np.isnan(layers.market_shocks).any():
        shocks = shocks[rows]
        _borrow_for_gaps(market, shocks, blocks)
        counts, sums = _count_and_sum(shocks)
    # Returns are screened, but the residuals of spanned assets are not.
    residuals = blocks.labels[parameters.spanning.columns]
    market[:, residuals] = np.clip(market[:, residuals], -OUTLIER_SCALES, OUTLIER_SCALES)

    cleaned, squares, independent_variances = clean(shocks, sums / counts, parameters.cleaning)
    std = np.sqrt(squares / counts)

    n_kernel_rows = min(len(rows), _KERNEL_ROWS)
    kernel_weights: np.ndarray = KERNEL_DECAY ** np.arange(n_kernel_rows)[::-1]
    kernel_weights /= kernel_weights.sum()
    bound = _MAX_KERNEL_SHOCK * std
    kernel_shocks = np.minimum(cleaned[-n_kernel_rows:], bound)
    np.maximum(kernel_shocks, -bound, out=kernel_shocks)

    # A gap has a shock of zero, among the scenarios and in the kernel. Noise makes up for it.
    ragged = np.flatnonzero(counts < len(rows))
    if len(ragged):
        recent_gaps = np.isnan(shocks[-n_kernel_rows:].take(ragged, axis=1))
        gap_weights = (1 - IDIOSYNCRATIC_SMOOTHING) * (1 - counts[ragged] / len(rows))
        gap_weights += IDIOSYNCRATIC_SMOOTHING * (kernel_weights @ recent_gaps)
        gap_variances = np.maximum(_variances_in_gaps(parameters, layers, ragged), std[ragged] ** 2)
        independent_variances[ragged] += gap_weights * gap_variances

    mean = parameters.mu
    if n_returns.min() < len(rows):
        # Nothing is earned in the rows in which the whole block is missing.
        mean = open_shares * _means_with_gaps(parameters, n_returns / len(rows) / open_shares)

    return ShockPool(
        rows,
        market - market.mean(axis=0),
        cleaned,
        kernel_weights,
        kernel_shocks,
        independent_variances,
        parameters.volatility_factors
        * (1 + parameters.tuning.estimation_error / np.sqrt(n_returns)),
        mean,
    )


def _count_and_sum(shocks: Array) -> tuple[Array, Array]:
    """Return the number and the sum of each asset's shocks, without its gaps."""
    counts, sums = np.zeros((2, shocks.shape[1]))
    _add_observed(shocks, counts, sums)
    return counts, sums


@in_place
def _add_observed(shocks: Array, counts: Array, sums: Array) -> None:
    for t in range(shocks.shape[0]):
        for i in range(shocks.shape[1]):
            is_gap = math.isnan(shocks[t, i])
            counts[i] += 0.0 if is_gap else 1.0
            sums[i] += 0.0 if is_gap else shocks[t, i]


def _borrow_for_gaps(market: Array, shocks: Array, blocks: Blocks) -> None:
    """Fill, in place, the rows in which a whole block is missing with its other rows in turn.

    That keeps the block's own tails and correlations. In those rows it is independent of the other
    blocks.
    """
    gaps = np.isnan(market)
    for block in np.flatnonzero(gaps.any(axis=0)):
        missing = np.flatnonzero(gaps[:, block])
        borrowed = np.resize(np.flatnonzero(~gaps[:, block]), len(missing))
        members = blocks.labels == block
        market[missing, block] = market[borrowed, block]
        shocks[np.ix_(missing, members)] = shocks[np.ix_(borrowed, members)]


def _variances_in_gaps(parameters: Parameters, layers: Layers, columns: np.ndarray) -> Array:
    """Return the variance of e that would give these assets, in gaps, their variance elsewhere.

    It is 0 for an asset that is missing only when its whole block is.
    """
    labels = parameters.blocks.labels[columns]
    variances = layers.variances.idiosyncratic
    totals = np.zeros((4, len(columns)))
    _add_squares_by_gap(
        np.ascontiguousarray(layers.idiosyncratic_shocks),
        np.ascontiguousarray(layers.tilted_market),
        np.ascontiguousarray(np.sqrt(variances)),
        columns,
        labels,
        parameters.loadings[columns],
        totals,
    )
    n_observed, z_squares, n_gaps, market_squares = totals
    systematic = parameters.forecast_loadings[columns] ** 2 * market_squares / np.maximum(n_gaps, 1)
    shortfall = np.where(n_gaps > 0, z_squares / n_observed - systematic, 0)
    return np.asarray(shortfall / variances.mean(axis=0)[labels])


@in_place
def _add_squares_by_gap(
    shocks: Array,
    tilted_market: Array,
    volatility: Array,  # sigma_e, by row and block
    columns: np.ndarray,
    labels: np.ndarray,  # these two are of the columns
    loadings: Array,
    totals: Array,  # (4, n_columns)
) -> None:
    """Count and sum the squares of z where it is observed, and of the market mode where not."""
    for t in range(shocks.shape[0]):
        for j in range(len(columns)):
            market = tilted_market[t, columns[j]]
            z = volatility[t, labels[j]] * shocks[t, columns[j]] + loadings[j] * market
            if not math.isnan(z):
                totals[0, j] += 1
                totals[1, j] += z * z
            elif not math.isnan(market):
                totals[2, j] += 1
                totals[3, j] += market * market


def _means_with_gaps(parameters: Parameters, observed_shares: Array) -> Array:
    """Return mean returns in which an asset earns, in its gaps, its beta times its block's mean.

    The block's mean is the slope of the sample means on the betas, by least squares that weight
    each asset by its share of observed rows over its variance.
    """
    blocks = parameters.blocks
    volatility = np.sqrt(parameters.asset_gjr.long_run_variance)
    betas = volatility * parameters.forecast_loadings
    weights = observed_shares * parameters.forecast_loadings / volatility
    market_means = blocks.spread(blocks.sum(weights * parameters.mu) / blocks.sum(weights * betas))
    return np.asarray(
        observed_shares * parameters.mu + (1 - observed_shares) * betas * market_means
    )


# The law of one period


def conditional_law(
    parameters: Parameters, pool: ShockPool, state: Variances, index: pd.Index, assets: pd.Index
) -> Smoothed:
    """Return the law of one period, without the lags: the pool, rescaled to these variances.

    `index` labels the returns behind the pool.
    """
    blocks = parameters.blocks
    spanning = parameters.spanning
    scales, tilts = shrink_volatilities(
        state.assets, parameters.mean_log_volatility, blocks, parameters.tuning
    )
    scales *= pool.volatility_inflation
    market_scales = (
        scales * parameters.forecast_loadings * tilts * blocks.spread(np.sqrt(state.market))
    )
    idiosyncratic_scales = scales * blocks.spread(np.sqrt(state.idiosyncratic))

    def rescale(f: Array, f_share: Array, e: Array, e_share: float, row_scales: Array) -> Array:
        """Turn shocks into deviations of returns that have these shares of the two variances."""
        series = np.empty(e.shape)
        e_scales = math.sqrt(e_share) * idiosyncratic_scales
        f = np.ascontiguousarray(f * np.sqrt(f_share))
        _combine_shocks(
            f, market_scales, e, e_scales, blocks.labels, blocks.outsiders, row_scales, series
        )
        return spanning.to_returns(series)

    smoothing = parameters.tuning.market_smoothing
    e_share = IDIOSYNCRATIC_SMOOTHING
    ones = np.ones(len(pool.rows))
    centers = rescale(pool.market, 1 - smoothing, pool.idiosyncratic, 1 - e_share, ones)
    roots = np.sqrt(pool.kernel_weights)
    kernel_rows = rescale(pool.kernel_market, smoothing, pool.kernel_idiosyncratic, e_share, roots)
    diagonal = pool.independent_variances * idiosyncratic_scales**2
    kernel = _share_noise(diagonal, kernel_rows, spanning)
    mean = spanning.to_returns(pool.mean.copy())
    return smooth_centered(mean, centers, *kernel, index[pool.rows], assets)


@in_place
def _combine_shocks(
    f: Array,  # (n_rows, n_blocks)
    f_scales: Array,  # (n_assets,)
    e: Array,  # (n_rows, n_assets)
    e_scales: Array,  # (n_assets,)
    labels: np.ndarray,  # these two are as in `Blocks`
    outsiders: np.ndarray,
    row_scales: Array,  # (n_rows,)
    series: Array,
) -> None:
    """Fill `series` with the sum of the two scaled shocks, times each row's scale."""
    for t in range(e.shape[0]):
        row_scale = row_scales[t]
        mode = f[t, 0]  # all assets first take block 0's, which lets the loop use SIMD lanes
        for i in range(e.shape[1]):
            series[t, i] = row_scale * (mode * f_scales[i] + e[t, i] * e_scales[i])
        for j in range(len(outsiders)):
            i = outsiders[j]
            series[t, i] = row_scale * (f[t, labels[i]] * f_scales[i] + e[t, i] * e_scales[i])


def _share_noise(diagonal: Array, rows: Array, spanning: Spanning) -> tuple[Array, Array]:
    """Return the diagonal and the rows of the returns' kernel, from the diagonal of the series'.

    A series' independent noise also reaches the assets that it spans, so it becomes a further row.
    """
    if not len(spanning.columns):
        return diagonal, rows
    shared = spanning.exposures.any(axis=0) & (diagonal > 0)
    sources = np.flatnonzero(shared)
    impulses = np.zeros((len(sources), len(diagonal)))
    impulses[np.arange(len(sources)), sources] = np.sqrt(diagonal[sources])
    return np.where(shared, 0, diagonal), np.vstack([rows, spanning.to_returns(impulses)])
