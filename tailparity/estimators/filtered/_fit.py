"""Estimation of the filtered model, one layer after another. `_model` defines the symbols.

There is no joint likelihood: each step takes the earlier ones as given. No step forms a matrix that
is much larger than the table of returns, so memory is linear in the number of assets.

References
----------
Vasicek (1973), "A note on using cross-sectional information in Bayesian estimation of security
betas".
"""

from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.estimators.filtered._blocks import Blocks, find_blocks, is_young
from tailparity.estimators.filtered._cleaning import fit_cleaning
from tailparity.estimators.filtered._components import principal_components, standardize
from tailparity.estimators.filtered._gjr import (
    EVERY_ROW,
    GJR,
    Prior,
    Rows,
    ScoringResult,
    fit_each,
    fit_pooled,
    gjr_variances,
)
from tailparity.estimators.filtered._lags import Lags, fit_lags
from tailparity.estimators.filtered._model import (
    Layers,
    Parameters,
    Tuning,
    add_common_layer,
    shrink_volatilities,
    split_market,
)
from tailparity.estimators.filtered._screening import MIN_ROWS_PER_ASSET, Screening
from tailparity.estimators.filtered._spanning import Spanning, fit_spanning

# Of (alpha_pos, alpha_neg, persistence). These priors are wide, and matter only in a short window.
_POOLED_PRIOR = Prior((0.03, 0.1, 0.98), std=0.05)
_MARKET_PRIOR = Prior((0.05, 0.1, 0.95), std=0.1)
_IDIOSYNCRATIC_PRIOR = Prior((0.15, 0.15, 0.85), std=0.1, df=1000.0)  # an average has thin tails
# One asset's rows say little, so its prior is this tight around its block's estimate.
_ASSET_PRIOR_STD = 0.01

# Of an asset's correlation with its mode and of its log volatility, from a single row.
_SAMPLING_VARIANCE = 1.5
_PEER_VARIANCE = 0.5  # how far either may be from that of a single like asset
_PEER_DF = 4  # of a Student prior, under which a volatility far from its peers' stays there

# Iterations that only gaps need. They leave an error far below the sampling error.
_LOG_VOLATILITY_SWEEPS = 5
_LOADING_SWEEPS = 20
_TINY_VARIANCE = 1e-8  # where each asset's is about 1


class WarmStart(NamedTuple):
    """What a later fit of the same assets can start from, if it finds the same blocks.

    The two common volatilities always start afresh: they cost little, and their likelihoods can
    have two maxima.
    """

    labels: np.ndarray  # of the blocks
    pooled: Array  # (n_blocks, 3)
    asset_gjr: GJR


class Fit(NamedTuple):
    """The estimates, and the fitted rows as filtered by them."""

    parameters: Parameters
    pooled: Array  # the means of the assets' priors, by block: (alpha_pos, alpha_neg, persistence)
    layers: Layers
    converged: bool
    n_steps: int


def fit_model(screening: Screening, robust_variances: Array, start: WarmStart | None) -> Fit:
    """Fit the model to screened returns, shape (n_rows, n_assets), in which NaN is a gap."""
    return _fit_layers(screening, robust_variances, _fit_structure(screening), start, EVERY_ROW)


def refit_model(screening: Screening, parameters: Parameters, rows: np.ndarray) -> Fit:
    """Fit the model again, counting each row as often as `rows` names it.

    Every row still moves the volatilities, once and in its place. The blocks, the spanning
    regressions and the lags are kept.
    """
    blocks = parameters.blocks
    pooled = blocks.sum(parameters.asset_gjr.dynamics().T).T / blocks.sizes[:, None]
    start = WarmStart(blocks.labels, np.ascontiguousarray(pooled), parameters.asset_gjr)
    structure = parameters.spanning, parameters.lags, blocks
    return _fit_layers(screening, parameters.robust_variances, structure, start, rows)


def _fit_layers(
    screening: Screening,
    robust_variances: Array,
    structure: tuple[Spanning, Lags, Blocks],
    start: WarmStart | None,
    rows: Rows,
) -> Fit:
    """Fit the means and both layers of volatility to these rows, and filter all rows by them."""
    spanning, lags, blocks = structure
    series = spanning.to_series(screening.returns)
    mu = np.nanmean(series[rows], axis=0)
    innovations = lags.remove(series - mu)
    observed = ~np.isnan(innovations)

    # Each asset's volatility. With both alphas at zero a search would stay there.
    if start and not (
        np.array_equal(start.labels, blocks.labels) and start.pooled[:, :2].any(axis=1).all()
    ):
        start = None
    pooled_result = fit_pooled(innovations, blocks, _POOLED_PRIOR, start and start.pooled, rows)
    pooled = pooled_result.parameters
    asset_prior = Prior(pooled[blocks.labels], _ASSET_PRIOR_STD)
    asset_gjr, asset_result = fit_each(innovations, asset_prior, start and start.asset_gjr, rows)
    variances = gjr_variances(asset_gjr, innovations)
    mean_log_volatility = _mean_log_volatility(variances[:-1][rows], observed[rows], blocks)

    # The market modes.
    tuning = Tuning.for_blocks(blocks)
    scales, tilts = shrink_volatilities(variances[:-1], mean_log_volatility, blocks, tuning)
    z = innovations / scales
    loadings = np.ones(len(mu))
    forecast_loadings = np.ones(len(mu))
    noise_ratios = np.ones(len(blocks))
    volatility_factors = np.ones(len(mu))
    fitted_z = z[rows]
    for block, members in enumerate(blocks.members()):
        if len(members) > 1:
            block_z = fitted_z.take(members, axis=1)
            loadings[members], noise_ratios[block] = _fit_market_mode(block_z)
            forecast_loadings[members], volatility_factors[members] = _shrink_toward_peers(
                block_z, loadings[members], mean_log_volatility[members]
            )

    # The common volatilities.
    split = split_market(z, loadings, tilts, noise_ratios, blocks)
    market_gjr, market_result = _fit_common(split.market, _MARKET_PRIOR, blocks, rows)
    idiosyncratic_gjr, idiosyncratic_result = _fit_common(
        split.idiosyncratic_rms, _IDIOSYNCRATIC_PRIOR, blocks, rows
    )
    layers = add_common_layer(variances, split, (market_gjr, idiosyncratic_gjr), blocks)

    spanned = screening.returns[:, spanning.columns]
    parameters = Parameters(
        robust_variances,
        spanning,
        mu,
        lags,
        blocks,
        tuning,
        asset_gjr,
        mean_log_volatility,
        loadings,
        forecast_loadings,
        noise_ratios,
        market_gjr,
        idiosyncratic_gjr,
        fit_cleaning(np.where(observed, layers.idiosyncratic_shocks, 0)[rows]),
        volatility_factors,
        spanned_gjr=fit_each(spanned - np.nanmean(spanned, axis=0), _POOLED_PRIOR)[0],
    )
    results = pooled_result, asset_result, market_result, idiosyncratic_result
    return Fit(
        parameters,
        pooled,
        layers,
        converged=all(result.converged for result in results),
        n_steps=sum(result.n_steps for result in results),
    )


def _fit_structure(screening: Screening) -> tuple[Spanning, Lags, Blocks]:
    """Find the blocks, then the spanned assets, and then the lags of the series that are left."""
    variances = screening.variances[:-1]
    common_volatility = np.sqrt((variances / variances.mean(axis=0)).mean(axis=1))
    table = standardize(screening.returns, common_volatility)
    components = principal_components(table.values)
    blocks = find_blocks(table, components)
    spanning, table = fit_spanning(screening.returns, table, blocks, common_volatility)
    if len(spanning.columns):
        blocks = blocks.isolate(spanning.columns)
        components = principal_components(table.values)
    lags = fit_lags(table, components, blocks)
    # A residual is tiny until its identity breaks. Its jump must not then predict other assets.
    lags.weights[:, spanning.columns] = 0
    return spanning, lags, blocks


def _fit_common(
    series: Array, prior: Prior, blocks: Blocks, rows: Rows
) -> tuple[GJR, ScoringResult]:
    """Fit a common volatility to each block's column of `series`.

    That of a lone asset is constant. Its own GJR model has followed the same shocks already, and a
    second one would count them twice.
    """
    counts = np.isfinite(series[rows]).sum(axis=0)
    mean_squares = (np.nansum(series[rows] ** 2, axis=0) + (counts == 0)) / np.maximum(counts, 1)
    moving = (blocks.sizes > 1) & (counts >= MIN_ROWS_PER_ASSET)
    fitted, result = fit_each(series[:, moving], prior, rows=rows)
    fields = np.zeros((len(GJR._fields), len(blocks)))
    fields[-1] = mean_squares
    fields[:, moving] = fitted
    return GJR(*fields), result


def _mean_log_volatility(variances: Array, observed: np.ndarray, blocks: Blocks) -> Array:
    """Return each asset's mean log volatility, adjusted for the periods in which it was observed.

    An asset that has traded only in a crisis is not usually that volatile. So with gaps this is the
    asset effect in ``log sigma = asset effect + period effect``, by alternating least squares.
    """
    logs = np.log(variances) / 2
    rows_by_asset = observed.sum(axis=0)
    asset_effects: Array = (observed * logs).sum(axis=0) / rows_by_asset
    if observed.all():
        return asset_effects
    assets_by_row = np.maximum(blocks.sum(observed), 1)
    for _ in range(_LOG_VOLATILITY_SWEEPS):
        period_effects = blocks.sum(observed * (logs - asset_effects)) / assets_by_row
        deviations = logs - blocks.spread(period_effects)
        asset_effects = (observed * deviations).sum(axis=0) / rows_by_asset
    return asset_effects


def _fit_market_mode(z: Array) -> tuple[Array, float]:
    """Return one block's loadings v, of length 1 and with a positive sum, and their noise ratio.

    Without gaps, v is the leading eigenvector of z'z. With gaps that is only the start. Each sweep
    then imputes the market mode, and takes each asset's covariance with it over its own rows.
    """
    z = z[~np.isnan(z).all(axis=1)]
    n_assets = z.shape[1]
    observed = ~np.isnan(z)
    counts = observed.sum(axis=0)
    zero_filled = np.where(observed, z, 0)
    total_variance = float(((zero_filled**2).sum(axis=0) / counts).sum())

    def implied_noise_ratio(eigenvalue: float) -> float:
        """Take the other eigenvalues' mean as the noise, and what exceeds it as the factor."""
        noise = max((total_variance - eigenvalue) / (n_assets - 1), _TINY_VARIANCE)
        return noise / max(eigenvalue - noise, _TINY_VARIANCE)

    eigenvalues, vectors = principal_components(zero_filled, 1)
    loadings = vectors[:, 0]
    noise_ratio = implied_noise_ratio(eigenvalues[0])
    if not observed.all():
        for _ in range(_LOADING_SWEEPS):
            # The mode of the row that `impute_one_factor` would give, without forming that row.
            seen = observed @ loadings**2
            market = zero_filled @ loadings * (1 + noise_ratio) / (seen + noise_ratio)
            # Each asset's covariance with the mode, scaled to a variance of 1 on the asset's rows.
            norms = np.sqrt(market**2 @ observed * counts) + _TINY_VARIANCE
            covariances = market @ zero_filled / norms
            eigenvalue = float(covariances @ covariances)
            loadings = covariances / np.sqrt(eigenvalue)
            noise_ratio = implied_noise_ratio(eigenvalue)
    if loadings.sum() <= 0:
        loadings = -loadings
    return loadings, noise_ratio


def _shrink_toward_peers(
    z: Array, loadings: Array, mean_log_volatility: Array
) -> tuple[Array, Array]:
    """Return one block's loadings and volatility factors, each drawn toward its peers'.

    This is empirical Bayes, as in Vasicek (1973): the fewer an asset's rows, the further it moves
    toward the mean of the assets that are not young. Every loading is shrunk, since an optimizer
    would hedge the market with their errors. Only a young asset's volatility is.
    """
    observed = ~np.isnan(z)
    young = is_young(observed)
    noise = _SAMPLING_VARIANCE / observed.sum(axis=0)
    zero_filled = np.where(observed, z, 0)
    std = np.sqrt(np.einsum("ti,ti->i", zero_filled, zero_filled) / observed.sum(axis=0))

    def compare_with_peers(values: Array) -> tuple[Array, float]:
        """Return how far the peers' mean is from each value, and the prior's variance."""
        peers = values[~young]
        return peers.mean() - values, peers.var() + _PEER_VARIANCE / len(peers)

    # A loading is the asset's correlation with the mode, times std over the mode's.
    mode = zero_filled @ (loadings * ~young) / (loadings[~young] ** 2).sum()
    mode_std = np.sqrt(np.mean(mode[observed.any(axis=1)] ** 2))
    correlations = loadings * mode_std / std
    distance, variance = compare_with_peers(correlations)
    shrunk = (correlations + distance * noise / (noise + variance)) * std

    distance, variance = compare_with_peers(mean_log_volatility + np.log(std))
    factors = np.exp(young * distance * noise / (noise + variance + distance**2 / _PEER_DF))
    return shrunk / mode_std, factors
