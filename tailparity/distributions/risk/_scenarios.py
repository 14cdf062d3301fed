"""Risk as a weighted sum of the losses in scenarios."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk
from tailparity.distributions.risk._structured import Envelope, StructuredRisk
from tailparity.distributions.univariate._discrete import Discrete


@dataclass(frozen=True)
class ScenarioRisk(StructuredRisk):
    """A risk that is linear between the portfolios at which scenarios change places."""

    smooth = False

    returns: Array
    probabilities: Array

    @abstractmethod
    def _emphasis(self, outcomes: Array) -> Array:
        """Each scenario's weight in the sum. Those that tie share in proportion to probability."""

    def _outcomes(self, weights: Array) -> Array:
        return np.asarray(np.einsum("ij,j->i", self.returns, weights))  # equal rows stay equal

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        gradient = -self._emphasis(self._outcomes(weights)) @ self.returns - self.location
        return Risk(float(weights @ gradient), gradient, None)

    def scales(self) -> Array:
        """The mean absolute return."""
        return self._scales.copy()

    @cached_property
    def _scales(self) -> Array:
        return self.probabilities @ np.abs(self.returns)

    def restricted(self, kept: np.ndarray) -> Self:
        """The same function of the assets in the mask `kept` alone."""
        return replace(self, location=self.location[kept], returns=self.returns[:, kept])

    def _equal_to(self, outcomes: Array, value: float) -> Array:
        tied: Array = self.probabilities * (outcomes == value)
        return tied / float(tied.sum())


@dataclass(frozen=True)
class ScenarioShortfall(ScenarioRisk):
    """The mean loss of the tail, which the boundary scenario fills up to exactly p."""

    p: float

    def _emphasis(self, outcomes: Array) -> Array:
        quantile = Discrete(outcomes, self.probabilities).ppf(self.p)
        beyond = self.probabilities * (outcomes < quantile)
        rest = self.p - float(beyond.sum())
        return np.asarray((beyond + rest * self._equal_to(outcomes, quantile)) / self.p)

    def envelopes(self) -> list[Envelope]:
        """The form of Rockafellar and Uryasev."""
        return [Envelope(self.returns, np.minimum(self.probabilities / self.p, 2), True)]


class WorstScenario(ScenarioRisk):
    """The greatest loss."""

    def _emphasis(self, outcomes: Array) -> Array:
        return self._equal_to(outcomes, outcomes.min())

    def envelopes(self) -> list[Envelope]:
        """Caps that no scenario can reach."""
        return [Envelope(self.returns, np.full(len(self.returns), 2.0), True)]


class ScenarioDeviation(ScenarioRisk):
    """The mean absolute return, for returns of mean zero."""

    def _emphasis(self, outcomes: Array) -> Array:
        return -self.probabilities * np.sign(outcomes)

    def envelopes(self) -> list[Envelope]:
        """Twice the mean of the losses alone."""
        return [Envelope(self.returns, 2 * self.probabilities, False)]


@dataclass(frozen=True)
class ScenarioValueAtRisk(ScenarioRisk):
    """The loss in the boundary scenario."""

    convex = False

    p: float

    def _emphasis(self, outcomes: Array) -> Array:
        return self._equal_to(outcomes, Discrete(outcomes, self.probabilities).ppf(self.p))

    def with_kernel(self, bandwidth: float | None) -> StructuredRisk:
        """By default Silverman's bandwidth, for the effective number of scenarios."""
        silverman = 1.06 * float(self.probabilities @ self.probabilities) ** 0.2
        return KernelValueAtRisk(
            self.location, self.returns, self.probabilities, self.p, bandwidth or silverman
        )


@dataclass(frozen=True)
class KernelValueAtRisk(ScenarioValueAtRisk):
    """The same VaR, split as the losses are in the scenarios near it (Epperlein and Smillie).

    The marginal risks are no gradient, and the Hessian is their Jacobian, which is not symmetric.
    """

    bandwidth: float  # in standard deviations of the portfolio

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        outcomes, plain = self._outcomes(weights), super().__call__(weights)
        deviations = outcomes - self.probabilities @ outcomes
        variance = float(self.probabilities @ deviations**2)
        if variance == 0:
            return plain
        width = self.bandwidth * math.sqrt(variance)
        losses = -self.returns - self.location
        gaps = (losses @ weights - plain.value) / width
        kernel = self.probabilities * np.exp(-(gaps**2) / 2)
        near = kernel @ losses
        total = float(near @ weights) or math.nan
        split = near / total

        def jacobian() -> Array:
            of_log_width = (self.probabilities * deviations) @ self.returns / variance
            of_gaps = (losses - plain.gradient) / width - np.outer(gaps, of_log_width)
            of_near = -(losses.T * (kernel * gaps)) @ of_gaps
            of_split = (of_near - np.outer(split, near + weights @ of_near)) / total
            return np.asarray(np.outer(split, plain.gradient) + plain.value * of_split)

        return Risk(plain.value, plain.value * split, jacobian)
