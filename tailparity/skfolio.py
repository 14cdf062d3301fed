"""Wrappers that run tailparity's strategies and models in skfolio. They need that extra."""

import inspect
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import validate_data

from tailparity._core import checks
from tailparity._core.checks import import_extra
from tailparity._core.errors import InputError
from tailparity._core.types import Seed, Table
from tailparity.backtest import (
    Strategy,
    fit_from_holdings,
    forecast_law,
    needs_holdings,
    require_model,
)
from tailparity.distributions import Empirical, get_covariance, without_catch_up

if not TYPE_CHECKING:
    import_extra("skfolio", "skfolio", "tailparity.skfolio")

from skfolio.optimization import BaseOptimization
from skfolio.prior import BasePrior, ReturnDistribution

__all__ = ["Optimizer", "Prior"]


class Optimizer(BaseOptimization):  # type: ignore[misc]
    """A `Strategy` as one of skfolio's optimizers.

    Parameters
    ----------
    strategy : Strategy
        The strategy that gives the weights. It is cloned, not changed.
    portfolio_params, fallback, previous_weights, raise_on_failure
        As in skfolio's ``BaseOptimization``. A strategy that limits its turnover starts from
        `previous_weights`, which skfolio hands on from fold to fold.

    Attributes
    ----------
    weights_ : ndarray, shape (n_assets,)
        The strategy's weights, in the order of the columns.
    strategy_ : Strategy
        The fitted clone of `strategy`.

    Examples
    --------
    >>> optimizer = Optimizer(Strategy(GaussianEstimator())).fit(returns)
    >>> optimizer.weights_.round(2).tolist()
    [0.17, 0.27, 0.16, 0.24, 0.17]
    """

    def __init__(
        self,
        strategy: Strategy,
        portfolio_params: dict[str, Any] | None = None,
        fallback: Any = None,
        previous_weights: Any = None,
        raise_on_failure: bool = True,
    ) -> None:
        super().__init__(portfolio_params, fallback, previous_weights, raise_on_failure)
        self.strategy = strategy

    @property
    def needs_previous_weights(self) -> bool:
        """Whether each fold needs the previous fold's weights, so that they must run in order."""
        return needs_holdings(self.strategy) or bool(super().needs_previous_weights)

    def fit(self, X: Table, y: object = None) -> Self:
        """Fit the strategy to the returns, starting from any previous weights.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        y : ignored

        Returns
        -------
        self
        """
        if not isinstance(self.strategy, Strategy):
            raise InputError(f"strategy must be like Strategy(model), not {self.strategy!r}.")
        validate_data(self, X, skip_check_array=True)
        holdings = self._clean_previous_weights(self.n_features_in_)
        self.strategy_ = fit_from_holdings(self.strategy, X, holdings if holdings.any() else None)
        self.weights_ = self.strategy_.weights_.to_numpy()
        return self


class Prior(BasePrior):  # type: ignore[misc]
    """A model as one of skfolio's priors: its exact mean and covariance, and scenarios from it.

    Parameters
    ----------
    model : estimator
        An estimator of a joint law. It is cloned, not changed.
    n_samples : int, default 10000
        The number of scenarios to draw. An `Empirical` law gives its own, with their probabilities.
    random_state : int, numpy.random.Generator or None, default 0

    Attributes
    ----------
    return_distribution_ : skfolio.prior.ReturnDistribution
        The law's mean, covariance and scenarios.
    model_ : estimator
        The fitted clone of `model`.

    Examples
    --------
    >>> from skfolio.optimization import MeanRisk
    >>> optimizer = MeanRisk(prior_estimator=Prior(MGHypEstimator())).fit(returns)
    >>> optimizer.weights_.round(1).tolist()
    [0.0, 0.4, 0.0, 0.4, 0.1]
    """

    def __init__(self, model: Any, n_samples: int = 10_000, random_state: Seed = 0) -> None:
        self.model = model
        self.n_samples = n_samples
        self.random_state = random_state

    def fit(self, X: Table, y: object = None) -> Self:
        """Fit the model to the returns, and describe its law in skfolio's terms.

        Parameters
        ----------
        X : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        y : ignored

        Returns
        -------
        self

        Raises
        ------
        InputError
            For an optimizer with `max_tracking_error`, unless the scenarios are the rows of `X`.
        """
        require_model(self.model)
        validate_data(self, X, skip_check_array=True)
        self.model_ = clone(self.model).fit(X)
        law = without_catch_up(forecast_law(self.model_, horizon=1))
        if get_covariance(law) is None:
            raise InputError(f"skfolio needs a covariance, and {law} has none. Use the nig family.")
        if isinstance(law, Empirical):
            scenarios = law.returns
            probabilities = law.probabilities.to_numpy(copy=True)
        else:
            scenarios = law.sample(checks.count(self.n_samples, "n_samples"), self.random_state)
            probabilities = None
        has_observed_rows = isinstance(law, Empirical) and len(scenarios) == len(np.asarray(X))
        if y is not None and not has_observed_rows and _is_fitted_for_tracking():
            raise InputError(
                "skfolio's max_tracking_error compares each scenario with the same row of y, but "
                "this prior's scenarios are not the rows of X. Put the benchmark among the assets, "
                "and use Optimizer with Constraints(benchmark=, max_tracking=). Or use a prior of "
                "the observed rows, such as Prior(EmpiricalEstimator())."
            )
        self.return_distribution_ = ReturnDistribution(
            mu=np.array(law.mean()),
            covariance=np.array(law.cov()),
            returns=np.array(scenarios),
            sample_weight=probabilities,
        )
        return self


def _is_fitted_for_tracking() -> bool:
    """Return whether an optimizer with `max_tracking_error` is fitting the prior.

    skfolio does not tell a prior so. It hands on any `y`, also one that nothing will use, and later
    fails on the shapes. So the optimizer is looked for among the callers.
    """
    frame = inspect.currentframe()
    while frame is not None:
        caller = frame.f_locals.get("self")
        if isinstance(caller, BaseOptimization):
            return getattr(caller, "max_tracking_error", None) is not None
        frame = frame.f_back
    return False
