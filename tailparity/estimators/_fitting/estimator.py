"""What the built-in estimators share."""

import math
from abc import abstractmethod

import pandas as pd

from tailparity._core.types import Array
from tailparity.distributions import JointLaw, warn_of_short_sample
from tailparity.estimators._base import Law, LawEstimator
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._means import Mean, MeanChoice


class PanelEstimator(LawEstimator[Law]):
    """It records its own fit, since it may leave rows out."""

    mean: Mean = None

    @abstractmethod
    def _fit(self, panel: Panel) -> None:
        """Set the fitted attributes, and none of them if the fit fails."""

    def estimate(self, returns: pd.DataFrame, weights: Array) -> Law:
        """Fit rows that `fit` has checked and weighted, and give the law."""
        self._fit(Panel.of(returns, weights))
        return self.distribution_

    def _chosen_mean(self, panel: Panel) -> MeanChoice:
        return MeanChoice.of(self.mean, panel.values, panel.probabilities, panel.assets)

    def _warn_of_mean(self, law: JointLaw, horizon: int) -> None:
        super()._warn_of_mean(law, horizon)
        if self.mean is None:
            warn_of_short_sample(self.n_rows_, horizon)

    def _record(self, law: Law, panel: Panel, *, converged: bool = True, n_iter: int = 1) -> None:
        if isinstance(law, JointLaw):
            choice = self._chosen_mean(panel)
            law, self._mean_choice = choice.applied(law), choice
        super()._record(law, panel, converged=converged, n_iter=n_iter)


class LikelihoodEstimator(PanelEstimator[Law]):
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
