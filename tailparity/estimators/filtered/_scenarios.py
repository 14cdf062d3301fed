"""The filtered model's forecasts: the next period's law, and paths. `_model` defines the symbols.

Both draw on one `ShockPool`, the past rows' standardized shocks f and e. The law rescales every row
to tomorrow's volatilities, and is exact. A path draws a row for each period, and feeds it back
through the variance recursions, as in Barone-Adesi, Giannopoulos and Vosper (1999).

A scenario is one row of shocks, scaled down, plus noise from a kernel that restores the variance.
That is a smoothed bootstrap with the variance correction of Silverman (1986). The kernel's
covariance is an exponentially weighted average of recent rows, so it follows today's correlations.

The idiosyncratic correlations are cleaned first. As in Laloux and others (1999), modes above the
Marchenko-Pastur edge are kept whole. Of what they leave, the bulk, the share N / (N + T) of the
variance is turned into independent noise. That share is this project's own rule.

References
----------
Barone-Adesi, Giannopoulos and Vosper (1999), "VaR without correlations for portfolios of
derivative securities".

Laloux, Cizeau, Bouchaud and Potters (1999), "Noise dressing of financial correlation matrices".

Silverman (1986), "Density Estimation for Statistics and Data Analysis", section 6.4.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.jit import in_place
from tailparity._core.types import Array
from tailparity.distributions import KERNEL_SCALES, MIXTURE_WEIGHTS, LowRank, Smoothed
from tailparity.estimators.filtered._gjr import gjr_step
from tailparity.estimators.filtered._model import (
    LOADING_SHRINKAGE,
    VOLATILITY_SHRINKAGE,
    Layers,
    Parameters,
)

# The shares of variance that the kernel takes over. The market's is small, to keep its skew.
_MARKET_SMOOTHING = 0.15
_IDIOSYNCRATIC_SMOOTHING = 0.5

_KERNEL_DECAY = 0.985  # of a row's weight in the kernel, in each period
_KERNEL_ROWS = 500  # the rows before these would have 0.05% of the weight
_MAX_KERNEL_SHOCK = 8  # standard deviations, so that no one recent jump can double the kernel
_ESTIMATION_ERROR = 0.6  # over sqrt(T), about one standard error of a sample's volatility


# The pool of shocks


class ShockPool(NamedTuple):
    """The standardized shocks that forecasts draw on. They have a mean of zero, and no NaN."""

    rows: np.ndarray  # (n_rows,): where each is in the returns. A row of only gaps is left out.
    market: Array  # f, (n_rows, 1)
    idiosyncratic: Array  # e after cleaning, (n_rows, n_assets)
    kernel_weights: Array  # of the last rows, (n_kernel_rows,), summing to 1
    kernel_idiosyncratic: Array  # e in those rows, clipped, (n_kernel_rows, n_assets)
    # These three have the shape (n_assets,).
    independent_variances: Array  # of the noise that stands for what cleaning and gaps took from e
    volatility_inflation: Array  # the factor that allows for the error of estimation
    mean: Array  # of the returns

    @property
    def kernel_market(self) -> Array:
        """The market shocks of the kernel's rows, shape (n_kernel_rows, 1)."""
        return self.market[-len(self.kernel_weights) :]


def build_pool(parameters: Parameters, layers: Layers) -> ShockPool:
    """Center and clean the filtered shocks, and choose the kernel's rows."""
    rows = np.flatnonzero(~np.isnan(layers.market_shocks))
    market = layers.market_shocks[rows]
    shocks = layers.idiosyncratic_shocks[rows]
    observed = ~np.isnan(shocks)
    counts = observed.sum(axis=0)

    shocks[~observed] = 0
    shocks = observed * (shocks - shocks.sum(axis=0) / counts)
    std = np.sqrt(np.einsum("ti,ti->i", shocks, shocks) / counts)
    independent_variances = _shrink_bulk(shocks, observed, parameters)

    n_kernel_rows = min(len(rows), _KERNEL_ROWS)
    kernel_weights: np.ndarray = _KERNEL_DECAY ** np.arange(n_kernel_rows)[::-1]
    kernel_weights /= kernel_weights.sum()
    bound = _MAX_KERNEL_SHOCK * std
    kernel_shocks = np.clip(shocks[-n_kernel_rows:], -bound, bound)

    mean = parameters.mu
    if not observed.all():
        # A gap has a shock of zero, among the scenarios and in the kernel. Noise makes up for it.
        observed_shares = counts / len(rows)
        gap_weights = (1 - _IDIOSYNCRATIC_SMOOTHING) * (1 - observed_shares)
        gap_weights += _IDIOSYNCRATIC_SMOOTHING * (kernel_weights @ ~observed[-n_kernel_rows:])
        gap_variances = np.maximum(_variances_in_gaps(layers, rows, ~observed), std**2)
        independent_variances += gap_weights * gap_variances
        mean = _means_with_gaps(parameters, observed_shares)

    return ShockPool(
        rows,
        market - market.mean(),
        shocks,
        kernel_weights,
        kernel_shocks,
        independent_variances,
        volatility_inflation=1 + _ESTIMATION_ERROR / np.sqrt(counts),
        mean=mean,
    )


def _shrink_bulk(shocks: Array, observed: np.ndarray, parameters: Parameters) -> Array:
    """Shrink, in place, what the sector modes leave of the shocks. Return the variances removed."""
    n_rows, n_assets = shocks.shape
    shrinkage = n_assets / (n_assets + n_rows)
    bulk = observed * (shocks - shocks @ parameters.sector_weights @ parameters.sector_loadings.T)
    shocks -= (1 - math.sqrt(1 - shrinkage)) * bulk
    shocks -= shocks.mean(axis=0)
    return np.asarray(shrinkage * np.einsum("ti,ti->i", bulk, bulk) / n_rows)


def _variances_in_gaps(layers: Layers, rows: np.ndarray, gaps: np.ndarray) -> Array:
    """Return the variance of e that would give each asset, in its gaps, its variance elsewhere."""
    market = layers.market_shocks * layers.market_volatility[:-1]
    systematic = layers.assets.loadings[rows] * market[rows]
    systematic_variance = (gaps * systematic**2).sum(axis=0) / np.maximum(gaps.sum(axis=0), 1)
    total_variance = np.nanmean(layers.z**2, axis=0)
    mean_sigma_e_squared = np.mean(layers.idiosyncratic_volatility**2)
    return np.asarray((total_variance - systematic_variance) / mean_sigma_e_squared)


def _means_with_gaps(parameters: Parameters, observed_shares: Array) -> Array:
    """Return mean returns in which an asset earns, in its gaps, its beta times the market's mean.

    The market's mean is the slope of the sample means on the betas, by least squares that weight
    each asset by its share of observed rows over its variance.
    """
    volatility = np.sqrt(parameters.asset_gjr.long_run_variance)
    betas = volatility * parameters.loadings
    weights = observed_shares * parameters.loadings / volatility
    market_mean = (weights @ parameters.mu) / (weights @ betas)
    return np.asarray(observed_shares * parameters.mu + (1 - observed_shares) * betas * market_mean)


# The law of one period


def conditional_law(
    pool: ShockPool, layers: Layers, index: pd.Index, assets: pd.Index, row: int = -1
) -> Smoothed:
    """Return the law of one period: the pool, rescaled to the volatilities in `row` of the layers.

    The default row is that of the next period. `index` labels the returns behind the pool.
    """
    scales = pool.volatility_inflation * layers.assets.scales[row]
    market_scales = scales * layers.assets.loadings[row] * layers.market_volatility[row]
    idiosyncratic_scales = scales * layers.idiosyncratic_volatility[row]

    def rescale(f: Array, f_share: float, e: Array, e_share: float) -> Array:
        """Turn shocks into returns that have these shares of the two variances."""
        returns: Array = e * (math.sqrt(e_share) * idiosyncratic_scales)
        returns += f * (math.sqrt(f_share) * market_scales)
        return returns

    centers = rescale(
        pool.market, 1 - _MARKET_SMOOTHING, pool.idiosyncratic, 1 - _IDIOSYNCRATIC_SMOOTHING
    )
    kernel_rows = rescale(
        pool.kernel_market, _MARKET_SMOOTHING, pool.kernel_idiosyncratic, _IDIOSYNCRATIC_SMOOTHING
    )
    diagonal = pool.independent_variances * idiosyncratic_scales**2
    scenarios = pd.DataFrame(pool.mean + centers, index[pool.rows], assets, copy=False)
    return Smoothed(scenarios, kernel=LowRank(diagonal, kernel_rows, pool.kernel_weights))


# Paths

_VOLATILITY_CEILING = 1.5  # on a path, as a multiple of each volatility's highest so far

# The variance recursions of a path run side by side, as the columns of one `GJR`.
_MARKET, _IDIOSYNCRATIC, _FIRST_ASSET = 0, 1, 2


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
    is_recent = rng.random(shape) < _KERNEL_DECAY ** np.arange(shape[1])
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
    layers: Layers,
    pool: ShockPool,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Array:
    """Return simulated returns that follow the filtered rows, indexed [path, period, asset]."""
    draws = draw_random_numbers(parameters, pool, shape, rng)
    all_market = np.append(pool.market, pool.kernel_market)
    market_shocks = math.sqrt(1 - _MARKET_SMOOTHING) * all_market[draws.scenario_rows]
    market_shocks += (
        math.sqrt(_MARKET_SMOOTHING) * draws.noise_scales * all_market[draws.noise_rows]
    )

    gjr = np.hstack([parameters.market_gjr, parameters.idiosyncratic_gjr, parameters.asset_gjr])
    past_volatility = np.hstack(
        [layers.market_volatility, layers.idiosyncratic_volatility, layers.assets.volatility]
    )
    paths = draws.independent_noise  # overwritten, to save an array of this size
    _run_paths(
        gjr,
        past_volatility[-1] ** 2,
        (_VOLATILITY_CEILING * past_volatility.max(axis=0)) ** 2,
        parameters.mean_log_volatility,
        np.ascontiguousarray(parameters.loadings),
        VOLATILITY_SHRINKAGE,
        LOADING_SHRINKAGE,
        market_shocks,
        np.vstack([pool.idiosyncratic, pool.kernel_idiosyncratic]),
        draws.scenario_rows,
        draws.noise_rows,
        draws.noise_scales,
        np.empty((3, gjr.shape[1])),
        paths,
    )
    paths *= pool.volatility_inflation
    paths += pool.mean
    return paths


@in_place
def _run_paths(
    gjr: Array,  # (4, n_series), where the series are the two common ones and then the assets
    first_variances: Array,  # (n_series,)
    max_variances: Array,  # (n_series,)
    mean_log_volatility: Array,  # (n_assets,)
    loadings: Array,  # (n_assets,)
    volatility_shrinkage: float,  # cached code would miss a change in another file's constants
    loading_shrinkage: float,
    market_shocks: Array,  # f, [path, period]
    idiosyncratic_rows: Array,  # the pool's rows followed by the kernel's
    scenario_rows: np.ndarray,  # these three are as in `Draws`
    noise_rows: np.ndarray,
    noise_scales: Array,
    scratch: Array,  # (3, n_series)
    paths: Array,  # [path, period, asset]
) -> None:
    """Replace the independent noise in `paths` by the residuals r - mu, period by period."""
    n_paths, horizon, n_assets = paths.shape
    n_series = len(first_variances)
    variances = scratch[0]
    residuals = scratch[1]  # what each recursion sees of the period
    log_excess = scratch[2]  # log sigma - m, by asset
    long_run_variances = gjr[3]
    long_run_sigma_f = math.sqrt(long_run_variances[_MARKET])
    long_run_sigma_e = math.sqrt(long_run_variances[_IDIOSYNCRATIC])
    for path in range(n_paths):
        for j in range(n_series):
            variances[j] = first_variances[j]
        for t in range(horizon):
            f = market_shocks[path, t]
            scenario_row = scenario_rows[path, t]
            noise_row = noise_rows[path, t]
            noise_scale = noise_scales[path, t]
            sigma_f = math.sqrt(variances[_MARKET])
            sigma_e = math.sqrt(variances[_IDIOSYNCRATIC])

            mean_excess = 0.0
            for i in range(n_assets):
                log_excess[i] = math.log(variances[_FIRST_ASSET + i]) / 2 - mean_log_volatility[i]
                mean_excess += log_excess[i] / n_assets

            mean_square = 0.0
            for i in range(n_assets):
                noise = math.sqrt(_IDIOSYNCRATIC_SMOOTHING) * idiosyncratic_rows[noise_row, i]
                noise += paths[path, t, i]
                e = math.sqrt(1 - _IDIOSYNCRATIC_SMOOTHING) * idiosyncratic_rows[scenario_row, i]
                e += noise_scale * noise
                mean_square += e * e / n_assets

                rho = log_excess[i] - mean_excess
                log_s = mean_log_volatility[i] + log_excess[i] - volatility_shrinkage * rho
                systematic = loadings[i] * f * math.exp(log_s - loading_shrinkage * rho)  # s b f
                idiosyncratic = e * math.exp(log_s)  # s e
                paths[path, t, i] = sigma_f * systematic + sigma_e * idiosyncratic
                # An asset's recursion sees the common volatilities at their long-run levels. With
                # their current ones, the two layers would feed each other and explode.
                residuals[_FIRST_ASSET + i] = (
                    long_run_sigma_f * systematic + long_run_sigma_e * idiosyncratic
                )
            residuals[_MARKET] = sigma_f * f
            residuals[_IDIOSYNCRATIC] = math.copysign(sigma_e * math.sqrt(mean_square), f)

            for j in range(n_series):
                variance = gjr_step(gjr, j, residuals[j], variances[j])
                variances[j] = min(variance, max_variances[j])
