"""The scikit-learn protocol, shared by all estimators."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import NotFittedError

from tailparity._core import checks, labels
from tailparity._core.errors import TailparityError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, Seed, Table
from tailparity.distributions.joint._base import JointDensity, JointLaw
from tailparity.distributions.univariate._base import UnivariateLaw
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._forecast import independent_paths, over_horizon
from tailparity.estimators._summary import Summary, Uncertainty

Law = TypeVar("Law", bound=JointLaw | UnivariateLaw)


class _NotFitted(TailparityError, NotFittedError):  # type: ignore[misc]
    """Both this package's error and the one that scikit-learn expects."""


class LawEstimator(DensityMixin, BaseEstimator, ABC, Generic[Law]):  # type: ignore[misc]
    """An estimator whose `fit` sets `distribution_`."""

    half_life: float | None
    distribution_: Law
    loglik_: float | None
    converged_: bool
    n_iter_: int
    n_rows_: int
    # What a summary computes on request. They hold on to the fit that set them.
    _uncertainty: Callable[[], Uncertainty] | None = None
    _diagnostics: Callable[[], pd.DataFrame] | None = None

    @abstractmethod
    def _fit(self, panel: Panel) -> None:
        """Set the fitted attributes, and none of them if the fit fails."""

    @abstractmethod
    def _statistics(self) -> dict[str, object]:
        """The model's own lines in the summary."""

    def _log_densities(self, X: Table) -> Any:
        """What `score_samples` returns."""
        law = self.distribution_
        assert isinstance(law, JointDensity)
        return law._row_logpdf(X)

    def _parameters(self) -> dict[str, Array]:
        """The summary's columns."""
        law = self.distribution_
        assert isinstance(law, JointLaw)
        return {"mean": law._mean(), "volatility": np.sqrt(law._cov().diagonal())}

    def _fitted(self) -> Law:
        if not hasattr(self, "distribution_"):
            raise _NotFitted(f"This {type(self).__name__} is not fitted yet. Call fit(returns).")
        return self.distribution_

    def _record(self, law: Law, panel: Panel, *, converged: bool = True, n_iter: int = 1) -> None:
        self.distribution_, self._assets = law, panel.assets
        self.converged_ = converged
        self.n_iter_ = n_iter
        self.n_rows_, self.n_features_in_ = panel.values.shape
        names = np.asarray(panel.assets, dtype=object)
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_ = names
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def fit(self, X: Table, y: object = None, *, sample_weight: Table | None = None) -> Self:
        """Fit the law.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
            Returns, oldest first, in any unit. A Series or a vector is one asset.
        y : ignored
        sample_weight : array_like or pandas.Series, shape (n_periods,), optional
            The relative weight of each row. It multiplies the decay from `half_life`.

        Returns
        -------
        self
        """
        panel = Panel.read(X, sample_weight, self.half_life)
        with threads_for(len(panel.assets)):
            self._fit(panel)
        return self

    def score_samples(self, X: Table) -> Any:
        """The log density of each row.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
            A DataFrame is matched by name.

        Returns
        -------
        ndarray or pandas.Series, shape (n_periods,)
        """
        self._fitted()
        return self._log_densities(X)

    def score(self, X: Table, y: object = None, *, sample_weight: Table | None = None) -> float:
        """The mean log density of the rows, so that higher is better.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        y : ignored
        sample_weight : array_like or pandas.Series, shape (n_periods,), optional

        Returns
        -------
        float
        """
        scores = pd.Series(self.score_samples(X))
        weights = labels.row_probabilities(sample_weight, scores.index, "sample_weight")
        return float(weights @ scores.to_numpy())

    def sample(self, n_samples: int, random_state: Seed = None) -> Any:
        """Draw independent periods from the fitted law.

        Parameters
        ----------
        n_samples : int
        random_state : int, numpy.random.Generator or None

        Returns
        -------
        pandas.DataFrame, shape (n_samples, n_assets)
            An array, for a law of one series.
        """
        return self._fitted().sample(n_samples, random_state)

    def forecast(
        self,
        horizon: int = 1,
        *,
        n_paths: int = 50_000,
        compound: bool = True,
        random_state: Seed = 0,
    ) -> Any:
        """The joint law of each asset's whole return over the next periods.

        Parameters
        ----------
        horizon : int, default 1
        n_paths : int, default 50000
            How many paths to simulate, if `horizon` is more than 1. Their periods are independent,
            except under COMFORT.
        compound : bool, default True
            True for simple returns as decimal fractions, False for log returns.
        random_state : int, numpy.random.Generator or None, default 0

        Returns
        -------
        law
            `distribution_` for one period; else an `Empirical` law with a scenario per path.
        """
        law = self._fitted()
        if checks.count(horizon, "horizon") == 1:
            return law
        return over_horizon(self._paths, self._assets, horizon, n_paths, compound, random_state)

    def _paths(self, shape: tuple[int, int], generator: np.random.Generator) -> Array:
        return independent_paths(self.distribution_, shape, generator)

    def summary(self) -> Summary:
        """The fit, ready to print.

        Returns
        -------
        Summary
            Its `statistics` are a Series, and its `parameters` a DataFrame by asset. Standard
            errors and tests, where the model has them, are computed when first read or printed.
        """
        self._fitted()
        assets = self._assets.view()
        statistics = {"n_rows": self.n_rows_, "n_assets": len(assets), **self._statistics()}
        parameters = pd.DataFrame(self._parameters(), assets)
        return Summary(pd.Series(statistics), parameters, self._uncertainty, self._diagnostics)


class LikelihoodEstimator(LawEstimator[Law]):
    """An estimator of a law that has a likelihood, and so information criteria."""

    loglik_: float

    def _record_likelihood(self, mean_loglik: float, n_extra: int) -> None:
        """Set the criteria, for a location, a full matrix and `n_extra` further parameters."""
        n_assets = self.n_features_in_
        self.loglik_ = self.n_rows_ * mean_loglik
        self.n_parameters_ = n_assets * (n_assets + 3) // 2 + n_extra
        self.aic_ = 2 * self.n_parameters_ - 2 * self.loglik_
        self.bic_ = math.log(self.n_rows_) * self.n_parameters_ - 2 * self.loglik_

    def _criteria(self) -> dict[str, object]:
        return {
            "loglik": self.loglik_,
            "n_parameters": self.n_parameters_,
            "aic": self.aic_,
            "bic": self.bic_,
            "converged": self.converged_,
            "n_iter": self.n_iter_,
        }
