"""Estimators, which turn returns into a law, and factor models."""

from tailparity.estimators._base import LawEstimator
from tailparity.estimators._classical import EmpiricalEstimator, GaussianEstimator
from tailparity.estimators._factors import (
    FactorModel,
    ica_loadings,
    pca_loadings,
    regression_loadings,
)
from tailparity.estimators._likelihood_ratio import LikelihoodRatioTest, likelihood_ratio_test
from tailparity.estimators.comfort._estimator import ComfortEstimator
from tailparity.estimators.comfort._model import Comfort
from tailparity.estimators.components._ica import ICAEstimator
from tailparity.estimators.components._mixedts import MixedTSEstimator
from tailparity.estimators.filtered._estimator import FilteredEstimator
from tailparity.estimators.gh._estimator import MGHypEstimator, compare_families

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.estimators._base import min_rows_per_asset as min_rows_per_asset
from tailparity.estimators._base import saved_part as saved_part
from tailparity.estimators._factors import align_with_factors as align_with_factors
from tailparity.estimators._factors import regress_on_factors as regress_on_factors
from tailparity.estimators._fitting.panel import trading_days as trading_days
from tailparity.estimators._forecast import IIDForecaster as IIDForecaster
from tailparity.estimators._long_run import LongRun as LongRun
from tailparity.estimators._long_run import Steps as Steps
from tailparity.estimators._resampling import plan_resampling as plan_resampling
from tailparity.estimators._resampling import run_refits as run_refits
from tailparity.estimators.filtered._estimator import release_history as release_history
from tailparity.estimators.filtered._filter import MarketFiltered as MarketFiltered
from tailparity.estimators.volatility._filtered import Filtered as Filtered
from tailparity.estimators.volatility._filtered import with_mean as with_mean
from tailparity.estimators.volatility._filtered import with_own_mean as with_own_mean

__all__ = [
    "Comfort",
    "ComfortEstimator",
    "EmpiricalEstimator",
    "FactorModel",
    "FilteredEstimator",
    "GaussianEstimator",
    "ICAEstimator",
    "LawEstimator",
    "LikelihoodRatioTest",
    "MGHypEstimator",
    "MixedTSEstimator",
    "compare_families",
    "ica_loadings",
    "likelihood_ratio_test",
    "pca_loadings",
    "regression_loadings",
]
