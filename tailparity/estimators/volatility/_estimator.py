"""The base of the estimators whose volatility moves, and the tests of their residuals."""

import warnings
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.types import Array, Table
from tailparity.distributions import JointLaw
from tailparity.estimators._base import Law, LawEstimator
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._forecast import Mean
from tailparity.estimators._resampling import OF_RESIDUALS, Resampling
from tailparity.estimators.volatility._filtered import Filtered

Filter = TypeVar("Filter", bound=Filtered)

_MAX_LAGS = 10
_ROWS_PER_LAG = 5
_TEST_COLUMNS = [
    "ljung_box",
    "ljung_box_p",
    "ljung_box_squares",
    "ljung_box_squares_p",
    "arch_lm",
    "arch_lm_p",
]


class VolatilityEstimator(LawEstimator[Law], Generic[Law, Filter]):
    """An estimator that keeps a `Filtered`, so that new rows can move its forecast on.

    Its law is that of the period after the last row that it has seen. A subclass's `estimate` fits
    the parameters, filters the rows with them, and passes the result to `_record_filter`.
    """

    mean: Mean = None
    _filtered: Filter  # `update` moves it on
    _filtered_at_fit: Filter  # whose residuals the summary tests

    def update(self, new_rows: Table | Mapping[Any, float]) -> Self:
        """Filter further rows and move `distribution_` on, keeping the parameters.

        Parameters
        ----------
        new_rows : array_like, dict, pandas.Series or pandas.DataFrame
            The periods that follow, oldest first. A vector, dict or Series by asset is one period.

        Returns
        -------
        self
        """
        filtered = self._current_filter().update(new_rows)
        self.distribution_ = cast(Law, filtered.distribution)
        self._filtered = filtered
        return self

    def paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        """Simulate future returns, indexed [path, period, asset]."""
        return self._current_filter().paths(n_paths, horizon, rng)

    @property
    def conditional_volatility_(self) -> pd.DataFrame:
        """The standard deviation of each return, as forecast from the rows before it."""
        return self._current_filter().conditional_volatility

    @property
    def standardized_residuals_(self) -> pd.DataFrame:
        """Each residual over its conditional scale. They keep their correlation and heavy tails."""
        return self._current_filter().standardized_residuals

    def _record_filter(self, filtered: Filter, panel: Panel, converged: bool, n_iter: int) -> None:
        """Store a successful fit. `filtered` has the model's own mean, and gets the chosen one."""
        self._store_fit(cast(Law, filtered._fitted_law), panel, converged=converged, n_iter=n_iter)
        mean_choice = self._fit_record.mean_choice
        self._filtered = replace(filtered, _mean_choice=mean_choice, _changes=self._changes)
        self._filtered_at_fit = self._filtered
        self.distribution_ = cast(Law, self._filtered._complete(filtered._fitted_law))

    def _plan_resampling(self) -> Resampling:
        self._require_fitted()
        last = next(x for x in type(self).__mro__ if vars(x).keys() & {"estimate", "resample"})
        if "resample" not in vars(last):
            raise InputError(
                f"{last.__name__} has its own estimate, which the resamples of its base class "
                "would bypass. Give it a method resample(rng, block_size)."
            )
        return Resampling(self.n_rows_, 1, OF_RESIDUALS)

    def _with_filter(self, filtered: Filter) -> Self:
        """Return a copy that forecasts from another filter of the same assets."""
        other = copy(self)
        other._filtered = filtered
        other.distribution_ = cast(Law, filtered.distribution)
        return other

    def _mean_option(self) -> Mean:
        return self.mean

    def _diagnostic_table(self) -> pd.DataFrame:
        return _test_residuals(self._filtered_at_fit.standardized_residuals)

    def _current_filter(self) -> Filter:
        """Return the filter as of the last row seen, or raise an error before the first fit."""
        self._require_fitted()
        return self._filtered

    def _saved(self) -> Filter:
        return self._current_filter()

    def _is_in_fractions(self) -> bool:
        return self._current_filter()._is_in_fractions()

    def _record_estimation(self, law: JointLaw, horizon: int) -> JointLaw:
        return self._current_filter()._record_estimation(law, horizon)

    def _log_densities(self, X: Table) -> Array | pd.Series:
        return self._filtered._score_rows(X)


def _test_residuals(table: pd.DataFrame) -> pd.DataFrame:
    """Return, by asset, Ljung-Box tests of the residuals and of their squares, and ARCH-LM.

    References
    ----------
    Ljung and Box (1978), "On a measure of lack of fit in time series models".

    Engle (1982), "Autoregressive conditional heteroscedasticity with estimates of the variance of
    United Kingdom inflation".
    """
    from statsmodels.stats.diagnostic import acorr_ljungbox, het_arch

    results = []
    for _, column in table.items():
        residuals = column.dropna().to_numpy()
        lags = min(_MAX_LAGS, len(residuals) // _ROWS_PER_LAG)
        # statsmodels warns that the type of a result will change.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            ljung_box = acorr_ljungbox(residuals, [lags]).iloc[0]
            ljung_box_squares = acorr_ljungbox(residuals**2, [lags]).iloc[0]
            arch_lm = tuple(het_arch(residuals, nlags=lags))[:2]
        results.append([*ljung_box, *ljung_box_squares, *arch_lm])
    return pd.DataFrame(results, table.columns, _TEST_COLUMNS)
