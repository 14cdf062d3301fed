"""From returns to a law."""

from tailparity.estimators._base import LawEstimator
from tailparity.estimators._classical import EmpiricalEstimator, GaussianEstimator
from tailparity.estimators._factors import (
    FactorModel,
    ica_loadings,
    pca_loadings,
    regression_loadings,
)
from tailparity.estimators.comfort._estimator import ComfortEstimator
from tailparity.estimators.comfort._model import Comfort
from tailparity.estimators.components._ica import ICAEstimator
from tailparity.estimators.components._mixedts import MixedTSEstimator
from tailparity.estimators.filtered._estimator import FilteredEstimator
from tailparity.estimators.gh._estimator import MGHypEstimator, compare_families

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.estimators._base import fewest_own_rows as fewest_own_rows
from tailparity.estimators._base import saved_part as saved_part
from tailparity.estimators._factors import loadings_alone as loadings_alone
from tailparity.estimators._factors import on_shared_dates as on_shared_dates
from tailparity.estimators._fitting.panel import trading_days as trading_days
from tailparity.estimators._forecast import Repeated as Repeated
from tailparity.estimators.filtered._filter import MarketFiltered as MarketFiltered
from tailparity.estimators.volatility._filtered import Filtered as Filtered
from tailparity.estimators.volatility._filtered import with_mean as with_mean

__all__ = [
    "Comfort",
    "ComfortEstimator",
    "EmpiricalEstimator",
    "FactorModel",
    "FilteredEstimator",
    "GaussianEstimator",
    "ICAEstimator",
    "LawEstimator",
    "MGHypEstimator",
    "MixedTSEstimator",
    "compare_families",
    "ica_loadings",
    "pca_loadings",
    "regression_loadings",
]
