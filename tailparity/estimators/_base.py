"""`LawEstimator`, the base of every estimator, and the functions that built-in ones share."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterable
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import NotFittedError

from tailparity._core import labels
from tailparity._core.errors import InputError, TailparityError
from tailparity._core.parallel import threads_for
from tailparity._core.registry import has_parameter
from tailparity._core.types import Array, Seed, Table
from tailparity.distributions import (
    JointLaw,
    UnivariateLaw,
    get_mean,
    get_volatilities,
    row_log_densities,
    warn_of_short_sample,
)
from tailparity.estimators._fitting.nesting import Nesting
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._forecast import Forecaster, Mean, MeanChoice, read_changes
from tailparity.estimators._goodness import assess_fit
from tailparity.estimators._intervals import Estimates, ParameterTable
from tailparity.estimators._resampling import CONSTANT_LAW, Resampling, choose_block_size, draw_rows
from tailparity.estimators._summary import Summary, Uncertainty

Law = TypeVar("Law", bound=JointLaw | UnivariateLaw)


class _NotFitted(TailparityError, NotFittedError):  # type: ignore[misc]
    """Both this package's error and the one that scikit-learn expects."""


class FitRecord(NamedTuple):
    """What every fit keeps beside its public attributes."""

    panel: Panel  # the rows that were fitted, with their weights
    mean_choice: MeanChoice
    options: dict[str, Any]  # as they were at the fit, whatever `set_params` has done since


class LawEstimator(Forecaster, DensityMixin, BaseEstimator, Generic[Law]):  # type: ignore[misc]
    """A model, and the base class of your own. A subclass defines `estimate`.

    As in scikit-learn, its constructor only stores its options under their own names. An option
    named `half_life` makes `fit` weight recent rows more. A subclass may also define `paths`,
    `statistics`, `parameter_uncertainty`, `resample`, and ``update(new_rows)``. Backtests call
    `update` between fits: it moves `distribution_` on, and returns the estimator.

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
    converged_: bool
    n_iter_: int
    n_rows_: int
    # Set by `store_likelihood`, in the models that have a likelihood.
    loglik_: float | None
    n_parameters_: int
    aic_: float
    bic_: float

    _fit_record: FitRecord
    _cached_table: tuple[Law, ParameterTable] | None = None
    _changes_to_fit: tuple[Hashable, ...] = ()  # becomes `_changes` once the fit has succeeded

    @abstractmethod
    def estimate(self, returns: pd.DataFrame, weights: Array) -> Law:
        """Return the law of the next period. `fit` calls it, and it may set attributes of its own.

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
        """Return the model's own lines in the `summary`, by name."""
        return {}

    def parameter_uncertainty(self) -> Uncertainty | None:
        """Return the estimates and their covariance, for `summary` and `conf_int`.

        A summary calls it when its standard errors are first read, on a shallow copy of the
        estimator as it was when the summary was taken. So `estimate` and ``update`` should assign
        new attributes, and not change the arrays of an earlier fit in place.

        Returns
        -------
        dict or None
            None, the default, if the model has no standard errors. Otherwise some of these keys:

            ``by_asset``
                A dict from a parameter's name to its estimates, one per asset, in the order of the
                returns' columns.
            ``shared``
                A dict from a parameter's name to its one estimate for all assets.
            ``covariance``
                The square covariance matrix of all the estimates: those of the first parameter in
                ``by_asset``, then those of the next, and last the shared ones. NaN marks what is
                unknown, or a parameter that was not estimated.
            ``robust_covariance``
                A second such matrix, which allows for a wrong model.
            ``ranges``
                A dict from a parameter's name to its least and greatest value, within which
                `conf_int` stays. Either may be infinite.
            ``note``
                A remark to print. Alone, it says why this fit has no standard errors.
        """
        return None

    def resample(self, rng: np.random.Generator, block_size: int) -> Self:
        """Return a copy that is fitted to a resample of the data. `bootstrap` calls it.

        By default the rows are drawn with replacement, each with its weight, and `estimate` is
        called on them. That is right for a constant law. A model whose forecast depends on the
        last rows must resample its residuals instead, and then forecast from the actual rows.

        Parameters
        ----------
        rng : numpy.random.Generator
            The only source of randomness to use.
        block_size : int
            How many consecutive rows to draw together.

        Returns
        -------
        estimator
            The estimator itself must not change.
        """
        self._require_fitted()
        panel = self._fit_record.panel
        rows = draw_rows(len(panel.rows), block_size, rng)
        weights = panel.probabilities[rows]
        resample = replace(panel, values=panel.values[rows], probabilities=weights / weights.sum())
        unchanging = {id(part): part for part in (self._fit_record, self._cached_table)}
        return deepcopy(self, unchanging)._refit(resample)

    def fit(
        self,
        X: Table,
        y: object = None,
        *,
        sample_weight: Table | None = None,
        changes: Iterable[Hashable] = (),
    ) -> Self:
        """Fit the law.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
            Returns, oldest first, in any unit. A Series or a vector is one asset. NaN is a gap,
            for a model that allows gaps.
        y : ignored
        sample_weight : array_like or pandas.Series, shape (n_periods,), optional
            The relative weight of each row. It multiplies the decay from `half_life`.
        changes : list of column names, optional
            The columns that are not returns but changes of a level, such as a yield, a spread or
            the log of an implied volatility. They may have any unit. `forecast` adds them up, and
            nothing compounds them or stops them at -1.

        Returns
        -------
        self
        """
        panel = Panel.read(X, sample_weight, self.half_life, allow_nan=self._allows_nan())
        self._fit_panel(panel, read_changes(changes, panel.assets))
        # What `read_returns` noted decides no figure, only a warning.
        self._read_as_log = labels.is_read_as_log(X)
        return self

    def _refit(self, panel: Panel, warm_start: bool = True) -> Self:
        """Fit other rows of the same assets, with the options of the last fit."""
        for name, value in self._fit_record.options.items():
            setattr(self, name, value)
        if hasattr(self, "warm_start"):
            self.warm_start = warm_start
        return self._fit_panel(panel, self._changes)

    def _fit_panel(self, panel: Panel, changes: tuple[Hashable, ...]) -> Self:
        """Fit rows that have been checked and weighted."""
        self._changes_to_fit = changes
        earlier_record = getattr(self, "_fit_record", None)
        with threads_for(len(panel.assets)):
            law = self.estimate(panel.frame(), panel.probabilities)

        # A built-in `estimate` stores its own fit, because it may leave rows out. That fit stands
        # unless a subclass returns another law.
        has_new_record = getattr(self, "_fit_record", None) is not earlier_record
        if has_new_record and law is self.distribution_:
            return self
        self._check_estimate(law, panel.assets)
        converged = getattr(self, "converged_", True)
        self._store_fit(law, panel, converged=converged, n_iter=getattr(self, "n_iter_", 1))
        return self

    def score_samples(self, X: Table) -> Any:
        """Return the log density of each row.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
            A DataFrame is matched by name.

        Returns
        -------
        ndarray or pandas.Series, shape (n_periods,)
        """
        self._require_fitted()
        return self._log_densities(X)

    def score(self, X: Table, y: object = None, *, sample_weight: Table | None = None) -> float:
        """Return the mean log density of the rows, so that higher is better.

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

    def marginal(self, asset: Hashable = None) -> UnivariateLaw:
        """Return the law of one asset's next return, whichever the model.

        Parameters
        ----------
        asset : hashable, optional
            It may be left out if one series was fitted.

        Returns
        -------
        univariate law
        """
        law = self._next_period()
        if asset is None and len(self._assets) == 1:
            asset = self._assets[0]
        if asset not in self._assets:
            raise InputError(
                f"Unknown asset {asset!r}. Choose from {labels.listing(self._assets)}."
            )
        return law.marginal(asset) if isinstance(law, JointLaw) else cast(UnivariateLaw, law)

    def params(self) -> pd.Series:
        """Return the estimates that `conf_int` and `cov_params` are about.

        Returns
        -------
        pandas.Series
            By parameter and asset. A shared parameter has the asset "", and a correlation has a
            pair such as "KO, PEP". A location is the fitted one, before any `mean` has moved it.
        """
        return self._parameter_table().estimates.copy()

    def cov_params(self, *, robust: bool = False) -> pd.DataFrame:
        """Return the covariance of the estimates in `params`.

        Parameters
        ----------
        robust : bool, default False
            Use the sandwich formula, which allows for a wrong family. Neither kind allows for
            dependence that the model lacks, such as clusters of volatility under a constant law.

        Returns
        -------
        pandas.DataFrame
            NaN marks a parameter that is held, is at a bound, or has no effect.
        """
        return self._parameter_table().covariance(robust)

    def conf_int(self, alpha: float = 0.05, *, robust: bool = False) -> pd.DataFrame:
        """Return a Wald interval for each estimate in `params`, within that parameter's range.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the confidence, as in statsmodels.
        robust : bool, default False
            As in `cov_params`.

        Returns
        -------
        pandas.DataFrame
            With the columns ``lower`` and ``upper``, which are NaN where `cov_params` is.

        See Also
        --------
        bootstrap : Intervals for any figure of any model, from blocks of dependent rows.
        """
        return self._parameter_table().intervals(alpha, robust)

    def summary(self) -> Summary:
        """Return the fit in tables, ready to print.

        Returns
        -------
        Summary
            Its `statistics` are a Series, and its `parameters` a DataFrame by asset. Standard
            errors and tests, where the model has them, are computed when first read or printed.
        """
        self._require_fitted()
        assets = self._assets.view()
        statistics = {"n_rows": self.n_rows_, "n_assets": len(assets), **self.statistics()}
        snapshot = copy(self)  # a later fit must not change what the summary computes
        return Summary(
            pd.Series(statistics),
            pd.DataFrame(self._parameters(), assets),
            snapshot.parameter_uncertainty,
            snapshot._diagnostic_table,
        )

    def goodness_of_fit(
        self,
        *,
        n_resamples: int = 199,
        history_length: int = 10,
        random_state: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test whether the fitted rows could have come from the fitted model.

        The tests are of the margins, the joint radius, the lower tail of the equal-weight
        portfolio, and the dependence that remains over time and across assets. Where volatility
        moves, they are of the standardized residuals. The p-values allow for estimation: the model
        is fitted again to samples that are simulated from it.

        Parameters
        ----------
        n_resamples : int, default 199
            No p-value can be below ``1 / (n_resamples + 1)``.
        history_length : int, default 10
            The rows are compared with a simulated history that is so many times as long. A longer
            one makes the p-values depend less on the seed.
        random_state, n_jobs, progress
            As in `bootstrap`.

        Returns
        -------
        pandas.DataFrame
            A row for each test, and then for each asset's margin. ``statistic`` is the distance
            between the data and the model, and ``expected`` its mean if the model is right. A small
            ``pvalue`` speaks against the model, and a ``note`` marks a test that is less than
            reliable. The manual's :doc:`/reference/goodness` defines the tests.

        Examples
        --------
        >>> tests = GaussianEstimator().fit(returns["KO"]).goodness_of_fit(n_resamples=19)
        >>> tests["pvalue"][["margins", "volatility clustering"]].tolist()
        [0.05, 0.05]
        """
        self._require_fitted()
        return assess_fit(self, n_resamples, history_length, random_state, n_jobs, progress)

    # Private hooks, which built-in estimators override.

    def _allows_nan(self) -> bool:
        """Return whether `fit` takes NaN as a gap, instead of refusing it."""
        return False

    def _min_rows_per_asset(self) -> int | None:
        """Return how many returns each asset needs, if the model takes gaps by default."""
        return None

    def _mean_option(self) -> Mean:
        """Return the `mean` option. A user's model has none, and keeps its fitted mean."""
        return "fitted"

    def _choose_mean(self, panel: Panel) -> MeanChoice:
        """Resolve the `mean` option against the rows that were fitted."""
        return MeanChoice.from_option(self._mean_option(), panel)

    def _log_densities(self, X: Table) -> Any:
        """Return the result of `score_samples`."""
        return row_log_densities(cast(JointLaw, self.distribution_), X)

    def _parameters(self) -> dict[str, Array]:
        """Return the columns of the summary's table of parameters, each of shape (n_assets,)."""
        law = cast(JointLaw, self.distribution_)
        return {"mean": get_mean(law), "volatility": get_volatilities(law)}

    def _estimates(self) -> Estimates:
        """Return `parameter_uncertainty`, extended to any correlations."""
        return Estimates(self.parameter_uncertainty())

    def _nesting(self) -> Nesting | None:
        """Return which parameters the fit has freed, if it can be set against other fits."""
        return None

    def _fitted_log_densities(self) -> Array:
        """Return the log density of the observed cells of each fitted row."""
        return np.asarray(self._log_densities(self._fit_record.panel.frame()))

    def _diagnostic_table(self) -> pd.DataFrame | None:
        """Return the summary's diagnostics, if the model has any."""
        return None

    def _plan_resampling(self) -> Resampling:
        """Return how `resample` is to be called, or refuse a model that the default would wrong."""
        self._require_fitted()
        name = type(self).__name__
        if type(self).resample is not LawEstimator.resample:
            return Resampling(self.n_rows_, 1, f"{name} resamples its own data")
        if hasattr(self, "update") or has_parameter(self.fit, "factors"):
            raise InputError(
                f"{name} follows the last rows or takes factors, so its rows cannot be drawn in "
                "another order. Give it a method resample(rng, block_size)."
            )
        block_size = choose_block_size(self._fit_record.panel.values)
        return Resampling(self.n_rows_, block_size, "Rows are resampled", (CONSTANT_LAW,))

    def _saved(self) -> Any:
        """Return what a file keeps of the fit."""
        return self._next_period()

    # The state of a fit.

    def _store_fit(
        self, law: Law, panel: Panel, *, converged: bool = True, n_iter: int = 1
    ) -> None:
        """Give the law its chosen mean, and set the attributes that every fit has.

        `panel` holds the rows that were fitted. Call this only once the fit has succeeded, so that
        a failure leaves the earlier fit in place.
        """
        mean_choice = MeanChoice()
        if isinstance(law, JointLaw):
            mean_choice = self._choose_mean(panel)
            law = mean_choice.apply(law)
        options = {key: x for key, x in vars(self).items() if key.strip("_") == key}
        rows = replace(panel, values=panel.values.copy())  # which may be the user's own array
        self._fit_record = FitRecord(rows, mean_choice, options)
        self._assets = panel.assets
        self._changes = self._changes_to_fit
        self.distribution_ = law
        self.converged_ = converged
        self.n_iter_ = n_iter
        self.n_rows_, self.n_features_in_ = panel.values.shape
        names = np.asarray(panel.assets, dtype=object)
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_ = names
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _parameter_table(self) -> ParameterTable:
        """Return the labelled estimates, which are kept for as long as the law is the same."""
        law = self._next_period()
        if self._cached_table is None or self._cached_table[0] is not law:
            table = ParameterTable(self._estimates(), self._assets, type(self).__name__)
            self._cached_table = law, table
        return self._cached_table[1]

    def _check_estimate(self, law: Law, assets: pd.Index) -> None:
        """Refuse a result of `estimate` that is not a law of these assets."""
        if isinstance(law, JointLaw) and law.assets.equals(assets):
            return
        if isinstance(law, UnivariateLaw) and len(assets) == 1:
            return
        raise InputError(
            f"{type(self).__name__}.estimate must give a joint law of the returns' columns, in "
            f"their order ({labels.listing(assets)}), not {law!r:.80}."
        )

    def _require_fitted(self) -> None:
        if not hasattr(self, "distribution_"):
            raise _NotFitted(f"This {type(self).__name__} is not fitted yet. Call fit(returns).")

    def _next_period(self) -> Law:
        self._require_fitted()
        return self.distribution_

    def _warn_of_mean(self, law: JointLaw, horizon: int) -> None:
        super()._warn_of_mean(law, horizon)
        if self._mean_option() is None:
            warn_of_short_sample(self.n_rows_, horizon)


def count_gaussian_parameters(n_assets: int) -> int:
    """Return the number of free parameters in a mean vector and a covariance matrix."""
    return n_assets * (n_assets + 3) // 2


def store_likelihood(
    fit: LawEstimator[Any], mean_loglik: float, n_parameters: int, n_held_means: int = 0
) -> None:
    """Set a stored fit's log-likelihood, AIC and BIC from its mean log density per row.

    If the option `mean` has moved the law, they are those of the moved law. Means that were given
    are then no parameters. `n_parameters` already leaves out `n_held_means` of them.
    """
    panel, mean_choice, _ = fit._fit_record
    if mean_choice.chosen is not None:
        mean_loglik = float(panel.probabilities @ fit._fitted_log_densities())
        n_parameters += n_held_means
        if not is_sample_mean(fit._mean_option()):
            n_parameters -= len(panel.assets)
    fit.loglik_ = fit.n_rows_ * mean_loglik
    fit.n_parameters_ = n_parameters
    fit.aic_ = 2 * n_parameters - 2 * fit.loglik_
    fit.bic_ = math.log(fit.n_rows_) * n_parameters - 2 * fit.loglik_


def is_sample_mean(mean: Mean) -> bool:
    """Return whether the option `mean` asks for the sample's."""
    return isinstance(mean, str) and mean == "sample"


def likelihood_statistics(fit: LawEstimator[Any]) -> dict[str, object]:
    """Return the summary's lines for a model that has a likelihood."""
    return {
        "loglik": fit.loglik_,
        "n_parameters": fit.n_parameters_,
        "aic": fit.aic_,
        "bic": fit.bic_,
        "converged": fit.converged_,
        "n_iter": fit.n_iter_,
    }


def saved_part(fit: Any) -> Any:
    """Return what a file keeps of an estimator: its filter if it has one, or else its law.

    Anything that is not an estimator is returned as it is.
    """
    if isinstance(fit, LawEstimator):
        return fit._saved()
    if hasattr(fit, "get_params"):
        return getattr(fit, "distribution_", fit)
    return fit


def min_rows_per_asset(model: object) -> int | None:
    """Return how many returns each asset needs, or None unless the model takes gaps by default."""
    return model._min_rows_per_asset() if isinstance(model, LawEstimator) else None
