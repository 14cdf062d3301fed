"""Risks of scenarios that are a weighted sum of their losses: VaR, ES, worst loss and deviation.

The scenarios' weights depend on the order of the portfolio's outcomes, so each risk is piecewise
linear, and its gradient is the same weighted sum of the assets' losses.

References
----------
Rockafellar and Uryasev (2002), "Conditional Value-at-Risk for General Loss Distributions".
Epperlein and Smillie (2006), "Cracking VaR with Kernels".
Silverman (1986), "Density Estimation for Statistics and Data Analysis".
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions.risk._base import Envelope, Risk, StructuredRisk
from tailparity.distributions.univariate._discrete import Discrete

_NO_CAP = 2.0  # scenario weights that sum to 1 never reach this


@dataclass(frozen=True)
class ScenarioRisk(StructuredRisk):
    """The base of the risks that are a weighted sum of the scenarios' losses."""

    smooth = False

    returns: Array  # shape (n_scenarios, n_assets)
    probabilities: Array

    @abstractmethod
    def _scenario_weights(self, outcomes: Array) -> Array:
        """Return each scenario's weight in the sum, from the portfolio's return in each."""

    def _outcomes(self, weights: Array) -> Array:
        """Return the portfolio's return in each scenario. Unlike BLAS, this keeps ties exact."""
        return np.asarray(np.einsum("ij,j->i", self.returns, weights))

    def __call__(self, weights: Array) -> Risk:
        """Return the risk and its gradient at these weights."""
        gradient = -self._scenario_weights(self._outcomes(weights)) @ self.returns - self.location
        return Risk(float(weights @ gradient), gradient)

    def scales(self) -> Array:
        """Return each asset's mean absolute return."""
        return self._scales.copy()

    @cached_property
    def _scales(self) -> Array:
        return self.probabilities @ np.abs(self.returns)

    def restricted(self, kept: np.ndarray) -> Self:
        """Return this risk as a function of the assets in the mask `kept` alone."""
        return replace(self, location=self.location[kept], returns=self.returns[:, kept])

    def _share_among_ties(self, outcomes: Array, value: float) -> Array:
        """Return weights that split 1, by probability, among the scenarios with this outcome."""
        tied: Array = self.probabilities * (outcomes == value)
        return tied / float(tied.sum())


@dataclass(frozen=True)
class ScenarioShortfall(ScenarioRisk):
    """ES: the mean loss of the tail, which the scenario at the VaR fills up to exactly p."""

    p: float

    def _scenario_weights(self, outcomes: Array) -> Array:
        quantile = Discrete(outcomes, self.probabilities).ppf(self.p)
        beyond = self.probabilities * (outcomes < quantile)
        missing = self.p - float(beyond.sum())
        return np.asarray((beyond + missing * self._share_among_ties(outcomes, quantile)) / self.p)

    def envelopes(self) -> list[Envelope]:
        """Return the dual form of ES, in which a weight is at most its probability over p."""
        caps = np.minimum(self.probabilities / self.p, _NO_CAP)
        return [Envelope(self.returns, caps, normalized=True)]


class WorstScenario(ScenarioRisk):
    """The greatest loss in any scenario."""

    def _scenario_weights(self, outcomes: Array) -> Array:
        return self._share_among_ties(outcomes, outcomes.min())

    def envelopes(self) -> list[Envelope]:
        """Return the envelope that allows any weights which sum to 1."""
        return [Envelope(self.returns, np.full(len(self.returns), _NO_CAP), normalized=True)]


class ScenarioDeviation(ScenarioRisk):
    """The mean absolute deviation of scenarios, whose mean must be zero."""

    def _scenario_weights(self, outcomes: Array) -> Array:
        return -self.probabilities * np.sign(outcomes)

    def envelopes(self) -> list[Envelope]:
        """Return the envelope of 2 E[max(loss, 0)], which equals the deviation."""
        return [Envelope(self.returns, 2 * self.probabilities, normalized=False)]


@dataclass(frozen=True)
class ScenarioValueAtRisk(ScenarioRisk):
    """VaR: the loss in the scenario at the p-quantile."""

    convex = False

    p: float

    def _scenario_weights(self, outcomes: Array) -> Array:
        return self._share_among_ties(outcomes, Discrete(outcomes, self.probabilities).ppf(self.p))

    def with_kernel(self, bandwidth: float | None) -> StructuredRisk:
        """Return this VaR with kernel marginal risks, by default at Silverman's bandwidth."""
        # 1.06 n^(-1/5), where n is the effective number of scenarios
        silverman = 1.06 * float(self.probabilities @ self.probabilities) ** 0.2
        return KernelValueAtRisk(
            self.location, self.returns, self.probabilities, self.p, bandwidth or silverman
        )


@dataclass(frozen=True)
class KernelValueAtRisk(ScenarioValueAtRisk):
    """Scenario VaR, split among the assets as the losses are in nearby scenarios.

    This is the estimator of Epperlein and Smillie, with a normal kernel. Its marginal risks are no
    gradient, and its `hessian` is their Jacobian, which is not symmetric.
    """

    bandwidth: float  # in standard deviations of the portfolio

    def __call__(self, weights: Array) -> Risk:
        """Return the VaR and its smoothed marginal risks at these weights."""
        var = super().__call__(weights)
        outcomes = self._outcomes(weights)
        deviations = outcomes - self.probabilities @ outcomes
        variance = float(self.probabilities @ deviations**2)
        if variance == 0:
            return var
        width = self.bandwidth * math.sqrt(variance)
        losses = -self.returns - self.location
        scores = (losses @ weights - var.value) / width
        kernel = self.probabilities * np.exp(-(scores**2) / 2)
        local_losses = kernel @ losses
        total = float(local_losses @ weights) or math.nan
        shares = local_losses / total

        def jacobian() -> Array:
            # Each d_x is the derivative of x in the weights.
            d_log_width = (self.probabilities * deviations) @ self.returns / variance
            d_scores = (losses - var.gradient) / width - np.outer(scores, d_log_width)
            d_local = -(losses.T * (kernel * scores)) @ d_scores
            d_shares = (d_local - np.outer(shares, local_losses + weights @ d_local)) / total
            return np.asarray(np.outer(shares, var.gradient) + var.value * d_shares)

        return Risk(var.value, var.value * shares, jacobian)
