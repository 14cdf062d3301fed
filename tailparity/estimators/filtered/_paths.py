"""The filtered model's paths. `_model` defines the symbols.

A path draws a row of the `ShockPool` for each period, and feeds it back through the variance
recursions, as in Barone-Adesi, Giannopoulos and Vosper (1999). Many paths take each period
together, so that NumPy's vectorized logarithm and exponential can serve them.

The compiled loops first treat every asset as one of block 0, the largest, which lets them use SIMD
lanes. Then they go over the assets outside it again.

References
----------
Barone-Adesi, Giannopoulos and Vosper (1999), "VaR without correlations for portfolios of
derivative securities".
"""

import math
from typing import NamedTuple

import numpy as np

from tailparity._core.jit import in_place, inner_simd
from tailparity._core.types import Array
from tailparity.distributions import KERNEL_SCALES, MIXTURE_WEIGHTS
from tailparity.estimators.filtered._gjr import gjr_step
from tailparity.estimators.filtered._model import VOLATILITY_SHRINKAGE, Parameters, Variances
from tailparity.estimators.filtered._scenarios import (
    IDIOSYNCRATIC_SMOOTHING,
    KERNEL_DECAY,
    ShockPool,
)

_VOLATILITY_CEILING = 1.5  # on a path, as a multiple of each volatility's highest so far
_CELLS_AT_ONCE = 2**14  # paths times assets, so that a period's tables stay in the cache
_MIN_PATHS_AT_ONCE = 8


class Draws(NamedTuple):
    """The random numbers of a set of paths, indexed [path, period].

    In place of the kernel's normal noise, a period takes a second row of shocks with a random sign.
    That has the same covariance, and costs one row where the noise would cost hundreds.
    """

    scenario_rows: np.ndarray  # in the pool
    noise_rows: np.ndarray  # in the pool's rows followed by the kernel's
    noise_scales: Array  # from the kernel's scale mixture, with a random sign
    independent_noise: Array  # [path, period, asset], with the pool's independent variances


def draw_random_numbers(
    parameters: Parameters, pool: ShockPool, shape: tuple[int, int], rng: np.random.Generator
) -> Draws:
    """Draw all that is random in paths of this shape, (n_paths, horizon)."""
    n_rows = len(pool.rows)
    scenario_rows = rng.integers(n_rows, size=shape)

    # Today's correlations fade along a path at the kernel's own rate. The later the period, the
    # more often its noise comes from any row of the pool.
    recent_rows = n_rows + rng.choice(len(pool.kernel_weights), shape, p=pool.kernel_weights)
    is_recent = rng.random(shape) < KERNEL_DECAY ** np.arange(shape[1])
    noise_rows = np.where(is_recent, recent_rows, rng.integers(n_rows, size=shape))

    signed_scales = np.concatenate([KERNEL_SCALES, -KERNEL_SCALES])
    noise_scales = rng.choice(signed_scales, shape, p=np.tile(MIXTURE_WEIGHTS / 2, 2))

    # Assets take their numbers in order of variance, so that column order changes nothing.
    ranks = np.argsort(np.argsort(parameters.asset_gjr.long_run_variance, kind="stable"))
    independent_noise = rng.standard_normal((*shape, len(ranks))).take(ranks, axis=2)
    independent_noise *= np.sqrt(pool.independent_variances)
    return Draws(scenario_rows, noise_rows, noise_scales, independent_noise)


def simulate_paths(
    parameters: Parameters,
    state: Variances,
    highest: Variances,
    pool: ShockPool,
    expected: Array,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Array:
    """Return simulated returns that follow the filtered rows, indexed [path, period, asset].

    `state` has the variances of the first period, and `highest` the greatest so far. `expected` is
    the deviation of the series that the lags predict for the first period.
    """
    draws = draw_random_numbers(parameters, pool, shape, rng)
    paths = draws.independent_noise  # overwritten, to save an array of this size
    ceilings = _VOLATILITY_CEILING**2 * np.hstack(highest)
    lags = parameters.lags
    size = max(_CELLS_AT_ONCE // paths.shape[2], _MIN_PATHS_AT_ONCE)
    for start in range(0, len(paths), size):
        some = Draws(*(numbers[start : start + size] for numbers in draws))
        _run_paths(parameters, np.hstack(state), ceilings, pool, some)
        batch = some.independent_noise
        batch *= pool.volatility_inflation
        if lags.exist():
            batch[:, 0] += expected
            for t in range(1, shape[1]):
                last = batch[:, t - 1]
                batch[:, t] += lags.own * last + last @ lags.weights.T @ lags.loadings
        batch += pool.mean
    return parameters.spanning.to_returns(paths)


def _run_paths(
    parameters: Parameters, first_variances: Array, ceilings: Array, pool: ShockPool, draws: Draws
) -> None:
    """Replace the independent noise in `draws` by the innovations u, period by period.

    The variances are those of the assets, then of each block's sigma_f, then of each one's sigma_e.
    """
    n_paths, horizon, n_assets = draws.independent_noise.shape
    blocks = parameters.blocks
    partition = blocks.labels, blocks.outsiders, blocks.sizes
    gjr = np.hstack([parameters.asset_gjr, parameters.market_gjr, parameters.idiosyncratic_gjr])
    long_run_volatility = np.sqrt(gjr[3])
    loadings = np.ascontiguousarray(parameters.forecast_loadings)
    loading_shrinkage = parameters.tuning.loading_shrinkage[blocks.labels]
    smoothing = parameters.tuning.market_smoothing
    n_rows = len(pool.rows)
    noise_rows = draws.noise_rows
    noise_rows = np.where(noise_rows < n_rows, noise_rows, noise_rows - len(pool.kernel_weights))
    f = np.sqrt(1 - smoothing) * pool.market[draws.scenario_rows]
    f += np.sqrt(smoothing) * draws.noise_scales[..., None] * pool.market[noise_rows]
    f = np.ascontiguousarray(f)

    variances = np.tile(first_variances, (n_paths, 1))
    scales = np.empty((n_paths, 2, n_assets))
    scratch = np.empty((4, len(first_variances)))
    for t in range(horizon):
        _fill_log_scales(
            np.log(variances),
            *partition,
            parameters.mean_log_volatility,
            VOLATILITY_SHRINKAGE,
            loading_shrinkage,
            scratch,
            scales,
        )
        np.exp(scales, out=scales)
        _take_period(
            t,
            gjr,
            long_run_volatility,
            ceilings,
            *partition,
            loadings,
            scales,
            f,
            IDIOSYNCRATIC_SMOOTHING,
            pool.idiosyncratic,
            pool.kernel_idiosyncratic,
            *draws,
            scratch,
            variances,
        )


@in_place
def _fill_log_scales(
    log_variances: Array,  # (n_paths, n_series)
    labels: np.ndarray,  # these three are as in `Blocks`
    outsiders: np.ndarray,
    sizes: np.ndarray,
    mean_log_volatility: Array,  # (n_assets,)
    volatility_shrinkage: float,  # cached code would miss a change in another file's constants
    loading_shrinkage: Array,  # (n_assets,)
    scratch: Array,  # (4, n_series)
    log_scales: Array,  # (n_paths, 2, n_assets)
) -> None:
    """Fill `log_scales` with the logarithms of s and of s b / v."""
    log_excess = scratch[0]  # log sigma - m
    block_means = scratch[1]
    for path in range(len(log_variances)):
        for i in range(len(labels)):
            log_excess[i] = log_variances[path, i] / 2 - mean_log_volatility[i]
        _average_by_block(log_excess, labels, outsiders, sizes, block_means)
        first_mean = block_means[0]
        for i in range(len(labels)):
            rho = log_excess[i] - first_mean
            log_s = log_variances[path, i] / 2 - volatility_shrinkage * rho
            log_scales[path, 0, i] = log_s
            log_scales[path, 1, i] = log_s - loading_shrinkage[i] * rho
        for j in range(len(outsiders)):
            i = outsiders[j]
            rho = log_excess[i] - block_means[labels[i]]
            log_s = log_variances[path, i] / 2 - volatility_shrinkage * rho
            log_scales[path, 0, i] = log_s
            log_scales[path, 1, i] = log_s - loading_shrinkage[i] * rho


@inner_simd
def _average_by_block(
    by_asset: Array, labels: np.ndarray, outsiders: np.ndarray, sizes: np.ndarray, by_block: Array
) -> None:
    """Give each block the mean of its assets' values."""
    first = 0.0
    for i in range(len(labels)):
        value = by_asset[i]
        first += value if labels[i] == 0 else 0.0
    by_block[0] = first / sizes[0]
    for k in range(1, len(sizes)):
        by_block[k] = 0.0
    for j in range(len(outsiders)):
        k = labels[outsiders[j]]
        by_block[k] += by_asset[outsiders[j]] / sizes[k]


@in_place
def _take_period(
    t: int,
    gjr: Array,  # (4, n_series)
    long_run_volatility: Array,  # (n_series,)
    max_variances: Array,  # (n_series,)
    labels: np.ndarray,  # these three are as in `Blocks`
    outsiders: np.ndarray,
    sizes: np.ndarray,
    loadings: Array,  # (n_assets,)
    scales: Array,  # s and s b / v, (n_paths, 2, n_assets)
    f: Array,  # [path, period, block]
    smoothing: float,  # of e
    pool_rows: Array,  # e
    kernel_rows: Array,  # e, clipped
    scenario_rows: np.ndarray,  # these four are as in `Draws`
    noise_rows: np.ndarray,
    noise_scales: Array,
    paths: Array,
    scratch: Array,  # (4, n_series)
    variances: Array,  # (n_paths, n_series)
) -> None:
    """Replace the noise of period t in `paths` by the innovations, and move the variances on."""
    n_assets = len(labels)
    n_blocks = len(sizes)
    market = n_assets  # where the series of sigma_f begin
    common = n_assets + n_blocks  # and those of sigma_e
    e = scratch[0]
    residuals = scratch[1]  # what each recursion sees of the period
    mean_squares = scratch[2]  # of e, by block
    volatility = scratch[3]  # of the common series
    for path in range(len(paths)):
        u = paths[path, t]
        shocks = pool_rows[scenario_rows[path, t]]
        row = noise_rows[path, t]
        noise = pool_rows[row] if row < len(pool_rows) else kernel_rows[row - len(pool_rows)]
        noise_scale = noise_scales[path, t]
        for i in range(n_assets):
            smoothed = noise_scale * (math.sqrt(smoothing) * noise[i] + u[i])
            e[i] = math.sqrt(1 - smoothing) * shocks[i] + smoothed
            u[i] = e[i] * e[i]
        _average_by_block(u, labels, outsiders, sizes, mean_squares)
        for k in range(n_blocks):
            volatility[market + k] = math.sqrt(variances[path, market + k])
            volatility[common + k] = math.sqrt(variances[path, common + k])
            residuals[market + k] = volatility[market + k] * f[path, t, k]
            size = volatility[common + k] * math.sqrt(mean_squares[k])
            residuals[common + k] = math.copysign(size, f[path, t, k])

        # An asset's recursion sees the common volatilities at their long-run levels. With their
        # current ones, the two layers would feed each other and explode.
        mode = volatility[market] * f[path, t, 0]
        sigma_e = volatility[common]
        long_run_mode = long_run_volatility[market] * f[path, t, 0]
        long_run_sigma_e = long_run_volatility[common]
        for i in range(n_assets):
            exposure = loadings[i] * scales[path, 1, i]  # s b
            idiosyncratic = e[i] * scales[path, 0, i]  # s e
            u[i] = mode * exposure + sigma_e * idiosyncratic
            residuals[i] = long_run_mode * exposure + long_run_sigma_e * idiosyncratic
        for j in range(len(outsiders)):
            i = outsiders[j]
            k = labels[i]
            systematic = loadings[i] * scales[path, 1, i] * f[path, t, k]
            idiosyncratic = e[i] * scales[path, 0, i]
            u[i] = volatility[market + k] * systematic + volatility[common + k] * idiosyncratic
            residuals[i] = (
                long_run_volatility[market + k] * systematic
                + long_run_volatility[common + k] * idiosyncratic
            )

        for j in range(len(residuals)):
            variance = gjr_step(gjr, j, residuals[j], variances[path, j])
            variances[path, j] = min(variance, max_variances[j])
