"""Estimation of the filtered model, one layer after another. `_model` defines the symbols.

There is no joint likelihood: each step takes the earlier ones as given. No step forms a matrix that
is larger than the table of returns, so time and memory are linear in the number of assets.

References
----------
Marchenko and Pastur (1967), "Distribution of eigenvalues for some sets of random matrices".

Laloux, Cizeau, Bouchaud and Potters (1999), "Noise dressing of financial correlation matrices".
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from tailparity._core.types import Array
from tailparity.estimators.filtered._gjr import GJR, Prior, fit_each, fit_pooled, gjr_variances
from tailparity.estimators.filtered._model import (
    Layers,
    Parameters,
    add_common_layer,
    asset_layer,
    impute_one_factor,
    split_market,
)

# Of (alpha_pos, alpha_neg, persistence). These priors are wide, and matter only in a short window.
_POOLED_PRIOR = Prior((0.03, 0.1, 0.98), std=0.05)
_MARKET_PRIOR = Prior((0.05, 0.1, 0.95), std=0.1)
_IDIOSYNCRATIC_PRIOR = Prior((0.15, 0.15, 0.85), std=0.1, df=1000.0)  # an average has thin tails
# One asset's rows say little, so its prior is this tight around the pooled estimate.
_ASSET_PRIOR_STD = 0.01

# Iterations that only gaps need. They leave an error far below the sampling error.
_LOG_VOLATILITY_SWEEPS = 5
_LOADING_SWEEPS = 20
_TINY_VARIANCE = 1e-8  # where each asset's is about 1


class WarmStart(NamedTuple):
    """What a later fit of the same assets can start from.

    The two common volatilities always start afresh: they cost little, and their likelihoods can
    have two maxima.
    """

    pooled: Array  # (alpha_pos, alpha_neg, persistence)
    asset_gjr: GJR


class Fit(NamedTuple):
    """The estimates, and the fitted rows as filtered by them."""

    parameters: Parameters
    pooled: Array  # the mean of each asset's prior: (alpha_pos, alpha_neg, persistence)
    layers: Layers
    converged: bool
    n_steps: int


def fit_layers(returns: Array, robust_variances: Array, start: WarmStart | None) -> Fit:
    """Fit the model to screened returns, shape (n_rows, n_assets), in which NaN is a gap."""
    # With both alphas at zero the persistence has no effect, and the search would stay there.
    if start and not start.pooled[:2].any():
        start = None
    mu = np.nanmean(returns, axis=0)
    residuals = returns - mu

    # Each asset's volatility.
    pooled_result = fit_pooled(residuals, _POOLED_PRIOR, start.pooled if start else None)
    pooled = pooled_result.parameters[0]
    asset_prior = Prior(tuple(pooled), _ASSET_PRIOR_STD)
    asset_gjr, asset_result = fit_each(residuals, asset_prior, start.asset_gjr if start else None)
    volatility = np.sqrt(gjr_variances(asset_gjr, residuals))
    mean_log_volatility = _mean_log_volatility(volatility[:-1], observed=~np.isnan(returns))

    # The market mode. The scales do not depend on its loadings, so those are 1 until it is known.
    assets = asset_layer(volatility, mean_log_volatility, loadings=np.ones(len(mu)))
    z = residuals / assets.scales[:-1]
    loadings, noise_ratio = _fit_market_mode(z)
    assets = assets._replace(loadings=assets.loadings * loadings)

    # The two common volatilities.
    split = split_market(z, assets.loadings[:-1], noise_ratio)
    market_gjr, market_result = fit_each(split.market, _MARKET_PRIOR)
    idiosyncratic_gjr, idiosyncratic_result = fit_each(
        split.idiosyncratic_rms, _IDIOSYNCRATIC_PRIOR
    )
    layers = add_common_layer(assets, split, market_gjr, idiosyncratic_gjr)

    sector_weights, sector_loadings = _fit_sector_modes(np.nan_to_num(layers.idiosyncratic_shocks))

    parameters = Parameters(
        mu,
        robust_variances,
        asset_gjr,
        mean_log_volatility,
        loadings,
        noise_ratio,
        market_gjr,
        idiosyncratic_gjr,
        sector_weights,
        sector_loadings,
    )
    results = pooled_result, asset_result, market_result, idiosyncratic_result
    return Fit(
        parameters,
        pooled,
        layers,
        converged=all(result.converged for result in results),
        n_steps=sum(result.n_steps for result in results),
    )


def _mean_log_volatility(volatility: Array, observed: np.ndarray) -> Array:
    """Return each asset's mean log volatility, adjusted for the periods in which it was observed.

    An asset that has traded only in a crisis is not usually that volatile. So with gaps this is the
    asset effect in ``log sigma = asset effect + period effect``, by alternating least squares.
    """
    logs = np.log(volatility)
    rows_by_asset = observed.sum(axis=0)
    asset_effects: Array = (observed * logs).sum(axis=0) / rows_by_asset
    if observed.all():
        return asset_effects
    assets_by_row = np.maximum(observed.sum(axis=1), 1)
    for _ in range(_LOG_VOLATILITY_SWEEPS):
        period_effects = (observed * (logs - asset_effects)).sum(axis=1) / assets_by_row
        asset_effects = (observed * (logs - period_effects[:, None])).sum(axis=0) / rows_by_asset
    return asset_effects


def _fit_market_mode(z: Array) -> tuple[Array, float]:
    """Return the loadings v, of length 1 and with a positive sum, and their noise ratio.

    Without gaps, v is the leading eigenvector of z'z. With gaps that is only the start. Each sweep
    then imputes the market mode, and takes each asset's covariance with it over its own rows.
    """
    n_assets = z.shape[1]
    observed = ~np.isnan(z)
    counts = observed.sum(axis=0)
    zero_filled = np.nan_to_num(z)
    total_variance = float(((zero_filled**2).sum(axis=0) / counts).sum())

    def implied_noise_ratio(eigenvalue: float) -> float:
        """Take the other eigenvalues' mean as the noise, and what exceeds it as the factor."""
        noise = max((total_variance - eigenvalue) / max(n_assets - 1, 1), _TINY_VARIANCE)
        return noise / max(eigenvalue - noise, _TINY_VARIANCE)

    largest = min(z.shape) - 1
    loadings = _eigenvectors(zero_filled, subset_by_index=(largest, largest))[:, 0]
    noise_ratio = implied_noise_ratio(float(np.mean((zero_filled @ loadings) ** 2)))
    if not observed.all():
        for _ in range(_LOADING_SWEEPS):
            market = impute_one_factor(z, loadings, noise_ratio) @ loadings
            # Each asset's covariance with the mode, scaled to a variance of 1 on the asset's rows.
            norms = np.sqrt(market**2 @ observed * counts) + _TINY_VARIANCE
            covariances = market @ zero_filled / norms
            eigenvalue = float(covariances @ covariances)
            loadings = covariances / np.sqrt(eigenvalue)
            noise_ratio = implied_noise_ratio(eigenvalue)
    if loadings.sum() <= 0:
        loadings = -loadings
    return loadings, noise_ratio


def _fit_sector_modes(shocks: Array) -> tuple[Array, Array]:
    """Return the weights and the loadings of the modes in idiosyncratic shocks, such as sectors.

    They are the eigenvectors of the correlation matrix whose eigenvalues exceed (1 + sqrt(N/T))^2.
    That is Marchenko and Pastur's edge: as far as those of independent assets would reach.
    """
    n_rows, n_assets = shocks.shape
    norms = np.sqrt((shocks**2).sum(axis=0) + n_rows * _TINY_VARIANCE)
    edge = (1 + np.sqrt(n_assets / n_rows)) ** 2
    vectors = _eigenvectors(shocks / norms, subset_by_value=(edge, np.inf))
    return vectors / norms[:, None], vectors * norms[:, None]


def _eigenvectors(table: Array, **subset: tuple[float, float]) -> Array:
    """Return the eigenvectors of X'X that `subset` selects, as columns, for the table X.

    With more assets than rows they come from the smaller XX', which has the same eigenvalues.
    """
    n_rows, n_assets = table.shape
    if n_assets <= n_rows:
        return np.asarray(eigh(table.T @ table, check_finite=False, **subset)[1])
    vectors = table.T @ eigh(table @ table.T, check_finite=False, **subset)[1]
    return np.asarray(vectors / np.linalg.norm(vectors, axis=0))
