"""The filtered model's parameters as a file keeps them. The keys of a release never change."""

from typing import Any

import numpy as np

from tailparity._core.types import Array
from tailparity.estimators.filtered._blocks import Blocks
from tailparity.estimators.filtered._cleaning import Cleaning
from tailparity.estimators.filtered._gjr import GJR
from tailparity.estimators.filtered._lags import Lags
from tailparity.estimators.filtered._model import Parameters, Tuning
from tailparity.estimators.filtered._spanning import Spanning

# What saved files and the summary call the fields of a `GJR`.
GJR_KEYS = ("gains", "losses", "persistence", "level")


def save_parameters(parameters: Parameters) -> dict[str, Any]:
    """Return the parameters under the keys of saved files."""

    def save_gjr(gjr: GJR) -> dict[str, Array]:
        return dict(zip(GJR_KEYS, gjr, strict=True))

    return {
        "mu": parameters.mu,
        "robust_levels": parameters.robust_variances,
        "own": save_gjr(parameters.asset_gjr),
        "usual": parameters.mean_log_volatility,
        "loadings": parameters.loadings,
        # A release that knows no blocks finds no "noise", and so refuses the file.
        "noise_ratios": parameters.noise_ratios,
        "market": save_gjr(parameters.market_gjr),
        "rest": save_gjr(parameters.idiosyncratic_gjr),
        "sector_weights": parameters.cleaning.weights,
        "sector_loadings": parameters.cleaning.loadings,
        "bulk_factor": parameters.cleaning.bulk_factor,
        "blocks": parameters.blocks.labels,
        "loading_shrinkage": parameters.tuning.loading_shrinkage,
        "market_smoothing": parameters.tuning.market_smoothing,
        "estimation_error": parameters.tuning.estimation_error,
        "forecast_loadings": parameters.forecast_loadings,
        "volatility_factors": parameters.volatility_factors,
        "spanned": parameters.spanning.columns,
        "spanned_weights": parameters.spanning.weights,
        "spanned_exposures": parameters.spanning.exposures,
        "spanned_essential": parameters.spanning.essential,
        "spanned_own": save_gjr(parameters.spanned_gjr),
        "autocorrelations": parameters.lags.own,
        "lag_weights": parameters.lags.weights,
        "lag_loadings": parameters.lags.loadings,
    }


def load_parameters(saved: dict[str, Any], n_assets: int) -> Parameters:
    """Undo `save_parameters`. An array of the wrong size raises a ValueError."""
    if "blocks" not in saved:
        saved = _upgrade(saved, n_assets)

    def load(key: str, *shape: int) -> Array:
        return np.array(saved[key], float).reshape(shape)

    def load_gjr(key: str, n_series: int) -> GJR:
        return GJR(*(np.array(saved[key][name], float).reshape(n_series) for name in GJR_KEYS))

    def load_positions(key: str, size: int) -> np.ndarray:
        positions = load(key, size).astype(int)
        if ((positions < 0) | (positions >= n_assets)).any():
            raise ValueError(f"its {key} are out of range")
        return positions

    blocks = Blocks(load_positions("blocks", n_assets))
    n_blocks = len(blocks)
    n_spanned = len(saved["spanned"])
    n_lags = len(saved["lag_weights"])
    n_sectors = len(saved["sector_weights"][0])
    return Parameters(
        robust_variances=load("robust_levels", n_assets),
        spanning=Spanning(
            load_positions("spanned", n_spanned),
            load("spanned_weights", n_spanned, n_assets),
            load("spanned_exposures", n_spanned, n_assets),
            load("spanned_essential", n_spanned, n_assets),
        ),
        mu=load("mu", n_assets),
        lags=Lags(
            load("autocorrelations", n_assets),
            load("lag_weights", n_lags, n_assets),
            load("lag_loadings", n_lags, n_assets),
        ),
        blocks=blocks,
        tuning=Tuning(
            load("loading_shrinkage", n_blocks),
            load("market_smoothing", n_blocks),
            saved["estimation_error"],
        ),
        asset_gjr=load_gjr("own", n_assets),
        mean_log_volatility=load("usual", n_assets),
        loadings=load("loadings", n_assets),
        forecast_loadings=load("forecast_loadings", n_assets),
        noise_ratios=load("noise_ratios", n_blocks),
        market_gjr=load_gjr("market", n_blocks),
        idiosyncratic_gjr=load_gjr("rest", n_blocks),
        cleaning=Cleaning(
            load("sector_weights", n_assets, n_sectors),
            load("sector_loadings", n_assets, n_sectors),
            saved["bulk_factor"],
        ),
        volatility_factors=load("volatility_factors", n_assets),
        spanned_gjr=load_gjr("spanned_own", n_spanned),
    )


def _upgrade(saved: dict[str, Any], n_assets: int) -> dict[str, Any]:
    """Complete a file of the first filtered model: one block, no spanned asset, and no lags."""
    return saved | {
        "noise_ratios": [saved["noise"]],
        "bulk_factor": None,
        "blocks": np.zeros(n_assets),
        "loading_shrinkage": [0.3],
        "market_smoothing": [0.15],
        "estimation_error": 0.6,
        "forecast_loadings": saved["loadings"],
        "volatility_factors": np.ones(n_assets),
        "spanned": [],
        "spanned_weights": [],
        "spanned_exposures": [],
        "spanned_essential": [],
        "spanned_own": dict.fromkeys(GJR_KEYS, ()),
        "autocorrelations": np.zeros(n_assets),
        "lag_weights": [],
        "lag_loadings": [],
    }
