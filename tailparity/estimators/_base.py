"""The scikit-learn protocol, shared by all estimators."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import NotFittedError

from tailparity._core import labels
from tailparity._core.errors import InputError, TailparityError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, Seed, Table
from tailparity.distributions import (
    JointLaw,
    UnivariateLaw,
    mean_of,
    row_log_densities,
    volatilities_of,
)
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._forecast import Forecaster
from tailparity.estimators._summary import Summary, Uncertainty

Law = TypeVar("Law", bound=JointLaw | UnivariateLaw)


class _NotFitted(TailparityError, NotFittedError):  # type: ignore[misc]
    """Both this package's error and the one that scikit-learn expects."""


class LawEstimator(Forecaster, DensityMixin, BaseEstimator, Generic[Law]):  # type: ignore[misc]
    """A model, and the base class of your own. A subclass defines `estimate`.

    As in scikit-learn, its constructor only stores its options under their own names. An option
    named `half_life` makes `fit` weight recent rows more. A subclass may also define `paths` and
    `statistics`, and ``update(new_rows)``, which backtests call between fits: it moves
    `distribution_` on, and returns the estimator.

    Attributes
    ----------
    distribution_ : law
    n_rows_ : int

    See Also
    --------
    JointLaw : The base of the law that it gives.

    Examples
    --------
    >>> class Demeaned(LawEstimator):
    ...     def estimate(self, returns, weights):
    ...         return Empirical(returns - weights @ returns, weights)
    >>> Demeaned().fit([[0.03], [-0.01]]).distribution_.returns[0].round(6).tolist()
    [0.02, -0.02]
    """

    half_life: float | None = None
    distribution_: Law
    loglik_: float | None
    converged_: bool
    n_iter_: int
    n_rows_: int
    # What a summary computes on request. They hold on to the fit that set them.
    _uncertainty: Callable[[], Uncertainty] | None = None
    _diagnostics: Callable[[], pd.DataFrame] | None = None

    @abstractmethod
    def estimate(self, returns: pd.DataFrame, weights: Array) -> Law:
        """The law of the next period. `fit` calls it, and it may set attributes of its own.

        Parameters
        ----------
        returns : pandas.DataFrame, shape (n_periods, n_assets)
            Checked floats, oldest first.
        weights : ndarray, shape (n_periods,)
            Positive, and summing to 1.

        Returns
        -------
        law
        """

    def statistics(self) -> dict[str, object]:
        """The model's own lines in the `summary`, by name."""
        return {}

    def _bears_gaps(self) -> bool:
        return False

    def _fewest_own_rows(self) -> int | None:
        """The returns that an asset needs, in a model where the other assets carry its gaps."""
        return None

    def _log_densities(self, X: Table) -> Any:
        """What `score_samples` returns."""
        return row_log_densities(cast(JointLaw, self.distribution_), X)

    def _parameters(self) -> dict[str, Array]:
        """The summary's columns."""
        law = cast(JointLaw, self.distribution_)
        return {"mean": mean_of(law), "volatility": volatilities_of(law)}

    def _saved(self) -> Any:
        """What a file keeps of the fit."""
        return self._next_period()

    def _next_period(self) -> Law:
        if not hasattr(self, "distribution_"):
            raise _NotFitted(f"This {type(self).__name__} is not fitted yet. Call fit(returns).")
        return self.distribution_

    def _record(self, law: Law, panel: Panel, *, converged: bool = True, n_iter: int = 1) -> None:
        self.distribution_, self._assets = law, panel.assets
        self.converged_, self._recorded = converged, True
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
            Returns, oldest first, in any unit. A Series or a vector is one asset. NaN is a gap,
            for a model that bears those.
        y : ignored
        sample_weight : array_like or pandas.Series, shape (n_periods,), optional
            The relative weight of each row. It multiplies the decay from `half_life`.

        Returns
        -------
        self
        """
        panel = Panel.read(X, sample_weight, self.half_life, gaps=self._bears_gaps())
        self._recorded = False
        with threads_for(len(panel.assets)):
            law = self.estimate(panel.frame(), panel.probabilities)
        if not (self._recorded and law is self.distribution_):
            converged, n_iter = getattr(self, "converged_", True), getattr(self, "n_iter_", 1)
            law = self._checked_law(law, panel.assets)
            self._record(law, panel, converged=converged, n_iter=n_iter)
        return self

    def _checked_law(self, law: Law, assets: pd.Index) -> Law:
        if isinstance(law, JointLaw) and law.assets.equals(assets):
            return law
        if isinstance(law, UnivariateLaw) and len(assets) == 1:
            return law
        raise InputError(
            f"{type(self).__name__}.estimate must give a joint law of the returns' columns, in "
            f"their order ({labels.listing(assets)}), not {law!r:.80}."
        )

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
        self._next_period()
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
        return self._next_period().sample(n_samples, random_state)

    def summary(self) -> Summary:
        """The fit, ready to print.

        Returns
        -------
        Summary
            Its `statistics` are a Series, and its `parameters` a DataFrame by asset. Standard
            errors and tests, where the model has them, are computed when first read or printed.
        """
        self._next_period()
        assets = self._assets.view()
        statistics = {"n_rows": self.n_rows_, "n_assets": len(assets), **self.statistics()}
        parameters = pd.DataFrame(self._parameters(), assets)
        return Summary(pd.Series(statistics), parameters, self._uncertainty, self._diagnostics)


def saved_part(fit: Any) -> Any:
    """What a file keeps of an estimator: its law, or its filter if it has one."""
    if isinstance(fit, LawEstimator):
        return fit._saved()
    return getattr(fit, "distribution_", fit) if hasattr(fit, "get_params") else fit


def fewest_own_rows(model: Any) -> int | None:
    """The returns that an asset needs, if the model takes gaps without being told to."""
    return model._fewest_own_rows() if isinstance(model, LawEstimator) else None
