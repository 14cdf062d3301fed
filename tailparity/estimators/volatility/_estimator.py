"""What the estimators that keep a filter share."""

from collections.abc import Mapping
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd

from tailparity._core.types import Array, Table
from tailparity.estimators._base import Law, LawEstimator
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._forecast import Mean
from tailparity.estimators.volatility._filtered import Filtered
from tailparity.estimators.volatility._residuals import residual_tests

Filter = TypeVar("Filter", bound=Filtered)


class VolatilityEstimator(LawEstimator[Law], Generic[Law, Filter]):
    """Its law is that of the period after the last row that it has seen."""

    mean: Mean = None
    _filtered: Filter  # `update` moves it on
    _filtered_at_fit: Filter

    def update(self, new_rows: Table | Mapping[Any, float]) -> Self:
        """Move `distribution_` and the fitted paths on, keeping the parameters.

        Parameters
        ----------
        new_rows : array_like, dict, pandas.Series or pandas.DataFrame
            The periods that follow, oldest first. A vector, dict or Series by asset is one period.

        Returns
        -------
        self
        """
        filtered = self._so_far().update(new_rows)
        self.distribution_, self._filtered = cast(Law, filtered.distribution), filtered
        return self

    def paths(self, n_paths: int, horizon: int, rng: np.random.Generator) -> Array:
        """Future returns, indexed [path, period, asset]."""
        return self._so_far().paths(n_paths, horizon, rng)

    @property
    def conditional_volatility_(self) -> pd.DataFrame:
        """The standard deviation of each return, as forecast from the rows before it."""
        return self._so_far().conditional_volatility

    @property
    def standardized_residuals_(self) -> pd.DataFrame:
        """Each surprise over its scale. They keep their correlation and their heavy tails."""
        return self._so_far().standardized_residuals

    def _record_filter(self, filtered: Filter, panel: Panel, converged: bool, n_iter: int) -> None:
        self._store_fit(cast(Law, filtered.distribution), panel, converged=converged, n_iter=n_iter)
        self._filtered = filtered._with_mean(self._fit_record.mean_choice)
        self._filtered_at_fit = self._filtered

    def _mean_option(self) -> Mean:
        return self.mean

    def _diagnostic_table(self) -> pd.DataFrame:
        return residual_tests(self._filtered_at_fit)

    def _so_far(self) -> Filter:
        self._require_fitted()
        return self._filtered

    def _saved(self) -> Filter:
        return self._so_far()

    def _is_in_fractions(self) -> bool:
        return self._so_far()._is_in_fractions()

    def _log_densities(self, X: Table) -> Any:
        return self._filtered._scored(X)
