"""The filtered model: its equations, its parameters, and the filter that applies them.

Filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999) divides each past
return by the volatility of its day, and multiplies it by tomorrow's. That moves volatilities, but
leaves the correlations as they were. So this model has a second layer, in which the market mode and
the idiosyncratic returns have volatilities of their own, as in a factor ARCH model (Engle, Ng and
Rothschild, 1990). Correlations rise with the ratio of the first to the second.

Series. Three linear steps come first, each of which most tables of one market's stocks pass as they
are. An asset that others span gives way to its residual (`_spanning`), which turns the returns r
into the series y. What the last row predicts is taken out (`_lags`), which leaves the innovations::

    u = y - mu - A (last y - mu)

And the series are sorted into blocks of related ones (`_blocks`). Each residual is a block alone.
For one block of N series, and T rows::

    u = s (b sigma_f f + sigma_e e)

u, s, b and e are vectors by asset, multiplied element by element. The others are scalars.

First layer. sigma is each asset's GJR(1,1) volatility of u, and m its mean log. The relative
volatility rho is the part of log sigma that is neither the asset's usual level nor common to all::

    rho = (log sigma - m) - the mean over the block of (log sigma - m)
    s   = sigma exp(-0.4 rho)       the scales
    b   = v exp(-c rho)             the loadings, where c = 0.3 N / (N + 20)
    z   = u / s

Second layer. v is the leading eigenvector of z'z, and a cross-sectional regression splits each z::

    sigma_f f = b'z / b'b           the market mode
    sigma_e e = z - b sigma_f f     the idiosyncratic returns

sigma_f is the GJR(1,1) volatility of the market mode. sigma_e is that of the root mean square of
the idiosyncratic returns, which takes the market's sign. f and e are the standardized shocks. A
lone asset has no second layer: its sigma_f is constant, and its e is zero.

Forecast. Each past row t gives innovations under tomorrow's s, b, sigma_f and sigma_e::

    (1 + 0.5 / sqrt(T)) s (b sigma_f sqrt(1 - h) f_t + sigma_e sqrt(1 - 0.5) e_t) + noise

Here v is shrunk toward the block's mean, and the correlations of e are cleaned (`_cleaning`). The
noise restores the shares h = 0.15 + 0.3 / N and 0.5 of the variances, with the correlations of
recent rows (`_scenarios`). All blocks take the same row t, which keeps their dependence. Last, the
lags and the regressions are put back.

The way these parts are combined, the shrinkage of rho, the treatment of gaps and all the constants
are this project's own. ``docs/evidence/league.md`` says how the constants were chosen.

References
----------
Barone-Adesi, Giannopoulos and Vosper (1999), "VaR without correlations for portfolios of
derivative securities".

Engle, Ng and Rothschild (1990), "Asset pricing with a factor-ARCH covariance structure: empirical
estimates for Treasury bills".

Glosten, Jagannathan and Runkle (1993), "On the relation between the expected value and the
volatility of the nominal excess return on stocks".
"""

from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.estimators.filtered._blocks import Blocks
from tailparity.estimators.filtered._cleaning import Cleaning
from tailparity.estimators.filtered._gjr import GJR, gjr_variances
from tailparity.estimators.filtered._lags import Lags
from tailparity.estimators.filtered._spanning import Spanning

# Part of an asset's relative volatility is noise, which an optimizer would buy. Its idiosyncratic
# return keeps 0.6 of rho.
VOLATILITY_SHRINKAGE = 0.4
_MIN_IDIOSYNCRATIC_VARIANCE = 1e-12  # one asset, or two that are identical, have none at all


class Tuning(NamedTuple):
    """Constants that are not estimated. A saved model keeps those that it was fitted with."""

    loading_shrinkage: Array  # c, (n_blocks,)
    market_smoothing: Array  # h, (n_blocks,)
    estimation_error: float  # over sqrt(T), the share by which each volatility is raised

    @classmethod
    def for_blocks(cls, blocks: Blocks) -> "Tuning":
        """Return the constants of a new fit.

        The more assets, the more noise there is for an optimizer to buy, so the more is shrunk.
        A broad market's mode is smoothed little, to keep its skew. A lone asset has no common
        volatility, and its kernel follows the slower swings instead.
        """
        sizes = blocks.sizes
        return cls(0.3 * sizes / (sizes + 20), 0.15 + 0.3 / sizes, 0.5)


class Parameters(NamedTuple):
    """All that a fit estimates. Vectors have the shape (n_assets,) unless it says otherwise."""

    robust_variances: Array  # by which returns are screened
    spanning: Spanning
    mu: Array  # of the series
    lags: Lags
    blocks: Blocks
    tuning: Tuning
    asset_gjr: GJR  # of sigma, with a series for each asset
    mean_log_volatility: Array  # m
    loadings: Array  # v, of length 1 in each block
    forecast_loadings: Array  # v as forecasts take it, shrunk toward the block's mean
    noise_ratios: Array  # (n_blocks,), for `impute_one_factor`
    market_gjr: GJR  # of sigma_f, with a series for each block
    idiosyncratic_gjr: GJR  # of sigma_e, likewise
    cleaning: Cleaning
    volatility_factors: Array  # which draw a young asset's volatility toward its block's
    spanned_gjr: GJR  # of the spanned assets' own returns. It is only shown, and forecasts nothing.


class Variances(NamedTuple):
    """The three variances before each row, and in a last row those of the next period."""

    assets: Array  # sigma^2, (n_rows + 1, n_assets)
    market: Array  # sigma_f^2, (n_rows + 1, n_blocks)
    idiosyncratic: Array  # sigma_e^2, (n_rows + 1, n_blocks)

    def at(self, row: int) -> "Variances":
        """Return one row of each: the state from which the filter can go on."""
        return Variances(*(variances[row] for variances in self))


class Layers(NamedTuple):
    """Innovations taken apart into variances and shocks. A shock is NaN where there was a gap."""

    variances: Variances
    tilted_market: Array  # (b / v) sigma_f f, (n_rows, n_assets)
    market_shocks: Array  # f, (n_rows, n_blocks)
    idiosyncratic_shocks: Array  # e, (n_rows, n_assets)


class MarketSplit(NamedTuple):
    """z as the market modes and the idiosyncratic returns, each still with its volatility."""

    market: Array  # sigma_f f, (n_rows, n_blocks)
    tilted_market: Array  # (b / v) sigma_f f, (n_rows, n_assets)
    idiosyncratic: Array  # sigma_e e, (n_rows, n_assets)
    idiosyncratic_rms: Array  # the series that sigma_e follows, (n_rows, n_blocks)


def to_deviations(parameters: Parameters, returns: Array) -> Array:
    """Return y - mu for screened returns."""
    return parameters.spanning.to_series(returns) - parameters.mu


def filter_layers(parameters: Parameters, innovations: Array, start: Variances | None) -> Layers:
    """Run innovations through both layers, from a state or else from the long-run variances."""
    blocks = parameters.blocks
    variances = gjr_variances(parameters.asset_gjr, innovations, start and start.assets)
    scales, tilts = shrink_volatilities(
        variances[:-1], parameters.mean_log_volatility, blocks, parameters.tuning
    )
    z = innovations / scales
    split = split_market(z, parameters.loadings, tilts, parameters.noise_ratios, blocks)
    common_gjr = parameters.market_gjr, parameters.idiosyncratic_gjr
    return add_common_layer(variances, split, common_gjr, blocks, start)


def shrink_volatilities(
    variances: Array, mean_log_volatility: Array, blocks: Blocks, tuning: Tuning
) -> tuple[Array, Array]:
    """Return the scales s that go with the variances sigma^2, and the factors b / v."""
    scales = np.sqrt(variances)
    rho = np.log(scales)
    rho -= mean_log_volatility
    rho -= blocks.spread(blocks.sum(rho) / blocks.sizes)
    tilts = np.exp(rho * -blocks.spread(tuning.loading_shrinkage))
    rho *= -VOLATILITY_SHRINKAGE
    scales *= np.exp(rho, out=rho)
    return scales, tilts


def split_market(
    z: Array, v: Array, tilts: Array, noise_ratios: Array, blocks: Blocks
) -> MarketSplit:
    """Regress each row of z on its loadings, block by block. A block with only gaps gives NaN."""
    loadings = v * tilts
    counts = blocks.sum(~np.isnan(z))
    imputed = impute_one_factor(z, loadings, noise_ratios, blocks)
    market = blocks.sum(loadings * imputed) / blocks.sum(loadings * loadings)
    market[counts == 0] = np.nan
    tilted_market = tilts * blocks.spread(market)
    idiosyncratic = z - v * tilted_market
    # With the market's sign, the leverage effect makes sigma_e rise when the market falls.
    signed_rms = np.copysign(_root_mean_squares(idiosyncratic, counts, blocks), market)
    return MarketSplit(market, tilted_market, idiosyncratic, signed_rms)


def impute_one_factor(z: Array, loadings: Array, noise_ratios: Array, blocks: Blocks) -> Array:
    """Fill each gap with its expected value given its block's row, under a one-factor model.

    A noise ratio is an asset's idiosyncratic variance over the factor's. With sums over the assets
    that were observed, the expected factor is ``sum(b z) / (sum(b^2) + noise_ratio)``.
    """
    gaps = np.isnan(z)
    if not gaps.any():
        return z
    observed = np.where(gaps, 0, z)
    factors = blocks.sum(observed * loadings) / (blocks.sum(~gaps * loadings**2) + noise_ratios)
    return np.where(gaps, blocks.spread(factors) * loadings, z)


def _root_mean_squares(idiosyncratic: Array, counts: Array, blocks: Blocks) -> Array:
    """Return each block's root mean square by row, on the footing of a row without gaps.

    The market mode takes one of a row's degrees of freedom. So a row in which only one of several
    assets has a return says nothing of the idiosyncratic volatility, and gives NaN.
    """
    sizes = blocks.sizes
    divisors = np.where(sizes > 1, (counts - 1) * sizes / np.maximum(sizes - 1, 1), counts)
    squares = blocks.sum(np.fmax(idiosyncratic**2, 0))  # fmax turns NaN into 0
    mean_squares = squares / np.where(divisors > 0, divisors, np.nan)
    return np.asarray(np.sqrt(mean_squares + _MIN_IDIOSYNCRATIC_VARIANCE))


def add_common_layer(
    asset_variances: Array,
    split: MarketSplit,
    common_gjr: tuple[GJR, GJR],
    blocks: Blocks,
    start: Variances | None = None,
) -> Layers:
    """Filter sigma_f and sigma_e by their GJR models, and divide them out to leave f and e."""
    market = gjr_variances(common_gjr[0], split.market, start and start.market)
    idiosyncratic = gjr_variances(
        common_gjr[1], split.idiosyncratic_rms, start and start.idiosyncratic
    )
    return Layers(
        Variances(asset_variances, market, idiosyncratic),
        split.tilted_market,
        market_shocks=split.market / np.sqrt(market[:-1]),
        idiosyncratic_shocks=split.idiosyncratic / blocks.spread(np.sqrt(idiosyncratic[:-1])),
    )
