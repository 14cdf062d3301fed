"""The filtered model: its equations, its parameters, and the filter that applies them.

Filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999) divides each past
return by the volatility of its day, and multiplies it by tomorrow's. That moves volatilities, but
leaves the correlations as they were. So this model has a second layer, in which the market mode and
the idiosyncratic returns have volatilities of their own, as in a factor ARCH model (Engle, Ng and
Rothschild, 1990). Correlations rise with the ratio of the first to the second.

For N assets and T rows, one row of returns is::

    r = mu + s (b sigma_f f + sigma_e e)

r, mu, s, b and e are vectors by asset, multiplied element by element. The others are scalars.

First layer. sigma is each asset's GJR(1,1) volatility of r - mu, and m its mean log. The relative
volatility rho is the part of log sigma that is neither the asset's usual level nor common to all::

    rho = (log sigma - m) - the mean over assets of (log sigma - m)
    s   = sigma exp(-0.4 rho)       the scales
    b   = v exp(-0.3 rho)           the loadings
    z   = (r - mu) / s

Second layer. v is the leading eigenvector of z'z, and a cross-sectional regression splits each z::

    sigma_f f = b'z / b'b           the market mode
    sigma_e e = z - b sigma_f f     the idiosyncratic returns

sigma_f is the GJR(1,1) volatility of the market mode. sigma_e is that of the root mean square of
the idiosyncratic returns, which takes the market's sign. f and e are the standardized shocks.

Forecast. Each past row t gives a scenario under tomorrow's s, b, sigma_f and sigma_e::

    mu + (1 + 0.6 / sqrt(T)) s (b sigma_f sqrt(1 - 0.15) f_t + sigma_e sqrt(1 - 0.5) e_t) + noise

The noise restores the shares 0.15 and 0.5 of the variances, with the correlations of recent rows.
Before that, the correlations of e that may be sampling error are shrunk. `_scenarios` has both.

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
from tailparity.estimators.filtered._gjr import GJR, gjr_variances

# Part of an asset's relative volatility is noise, which an optimizer would buy. Its idiosyncratic
# return keeps 0.6 of rho, and its exposure to the market, s b, keeps 0.3.
VOLATILITY_SHRINKAGE = 0.4
LOADING_SHRINKAGE = 0.3
_MIN_IDIOSYNCRATIC_VARIANCE = 1e-12  # one asset, or two that are identical, have none at all


class Parameters(NamedTuple):
    """All that a fit estimates. Vectors have the shape (n_assets,)."""

    mu: Array
    robust_variances: Array  # by which returns are screened
    asset_gjr: GJR  # of sigma, with a series for each asset
    mean_log_volatility: Array  # m
    loadings: Array  # v
    noise_ratio: float  # for `impute_one_factor`
    market_gjr: GJR  # of sigma_f, with one series
    idiosyncratic_gjr: GJR  # of sigma_e, with one series
    # e @ sector_weights @ sector_loadings.T is the part of e that the sector modes explain.
    sector_weights: Array  # (n_assets, n_modes)
    sector_loadings: Array  # (n_assets, n_modes)


class AssetLayer(NamedTuple):
    """The first layer, shape (n_rows + 1, n_assets). The last row is for the next period."""

    volatility: Array  # sigma
    scales: Array  # s
    loadings: Array  # b


class Layers(NamedTuple):
    """Returns taken apart into volatilities and shocks. A shock is NaN where there was a gap."""

    assets: AssetLayer
    market_volatility: Array  # sigma_f, (n_rows + 1, 1)
    idiosyncratic_volatility: Array  # sigma_e, (n_rows + 1, 1)
    z: Array  # (n_rows, n_assets)
    market_shocks: Array  # f, (n_rows, 1)
    idiosyncratic_shocks: Array  # e, (n_rows, n_assets)


class MarketSplit(NamedTuple):
    """z as the market mode and the idiosyncratic returns, each still with its volatility."""

    z: Array  # (n_rows, n_assets)
    market: Array  # sigma_f f, (n_rows, 1)
    idiosyncratic: Array  # sigma_e e, (n_rows, n_assets)
    idiosyncratic_rms: Array  # the series that sigma_e follows, (n_rows, 1)


def filter_layers(parameters: Parameters, returns: Array) -> Layers:
    """Run screened returns through both layers."""
    residuals = returns - parameters.mu
    volatility = np.sqrt(gjr_variances(parameters.asset_gjr, residuals))
    assets = asset_layer(volatility, parameters.mean_log_volatility, parameters.loadings)
    z = residuals / assets.scales[:-1]
    split = split_market(z, assets.loadings[:-1], parameters.noise_ratio)
    return add_common_layer(assets, split, parameters.market_gjr, parameters.idiosyncratic_gjr)


def asset_layer(volatility: Array, mean_log_volatility: Array, loadings: Array) -> AssetLayer:
    """Return the scales s and the loadings b that go with the volatilities sigma."""
    rho = np.log(volatility) - mean_log_volatility
    rho -= rho.mean(axis=1, keepdims=True)
    return AssetLayer(
        volatility,
        scales=volatility * np.exp(-VOLATILITY_SHRINKAGE * rho),
        loadings=loadings * np.exp(-LOADING_SHRINKAGE * rho),
    )


def split_market(z: Array, loadings: Array, noise_ratio: float) -> MarketSplit:
    """Regress each row of z on its row of loadings. A row with only gaps gives NaN."""
    imputed = impute_one_factor(z, loadings, noise_ratio)
    slopes = np.einsum("ti,ti->t", loadings, imputed) / np.einsum("ti,ti->t", loadings, loadings)
    slopes[np.isnan(z).all(axis=1)] = np.nan
    market = slopes[:, None]
    idiosyncratic = z - loadings * market
    # With the market's sign, the leverage effect makes sigma_e rise when the market falls.
    signed_rms = np.copysign(_root_mean_squares(idiosyncratic)[:, None], market)
    return MarketSplit(z, market, idiosyncratic, signed_rms)


def impute_one_factor(z: Array, loadings: Array, noise_ratio: float) -> Array:
    """Fill each gap with its expected value given the rest of its row, under a one-factor model.

    `noise_ratio` is an asset's idiosyncratic variance over the factor's. With sums over the assets
    that were observed, the expected factor is ``sum(b z) / (sum(b^2) + noise_ratio)``.
    """
    gaps = np.isnan(z)
    if not gaps.any():
        return z
    observed = np.where(gaps, 0, z)
    factor = (observed * loadings).sum(axis=1) / ((~gaps * loadings**2).sum(axis=1) + noise_ratio)
    return np.where(gaps, factor[:, None] * loadings, z)


def _root_mean_squares(idiosyncratic: Array) -> Array:
    """Return each row's root mean square, on the footing of a row without gaps.

    The market mode takes one of a row's degrees of freedom. So a row with a single return says
    nothing of the idiosyncratic volatility, and gives NaN.
    """
    n_assets = idiosyncratic.shape[1]
    counts = np.isfinite(idiosyncratic).sum(axis=1)
    divisors = (counts - 1) * n_assets / (n_assets - 1) if counts.max() > 1 else counts
    mean_squares = np.nansum(idiosyncratic**2, axis=1) / np.where(divisors > 0, divisors, np.nan)
    return np.asarray(np.sqrt(mean_squares + _MIN_IDIOSYNCRATIC_VARIANCE))


def add_common_layer(
    assets: AssetLayer, split: MarketSplit, market_gjr: GJR, idiosyncratic_gjr: GJR
) -> Layers:
    """Filter the two common volatilities, and divide them out to leave the shocks f and e."""
    sigma_f = np.sqrt(gjr_variances(market_gjr, split.market))
    sigma_e = np.sqrt(gjr_variances(idiosyncratic_gjr, split.idiosyncratic_rms))
    return Layers(
        assets,
        market_volatility=sigma_f,
        idiosyncratic_volatility=sigma_e,
        z=split.z,
        market_shocks=split.market / sigma_f[:-1],
        idiosyncratic_shocks=split.idiosyncratic / sigma_e[:-1],
    )
