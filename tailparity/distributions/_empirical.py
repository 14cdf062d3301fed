"""Laws made of scenarios, joint and univariate."""

from abc import abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from tailparity import _labels
from tailparity._errors import InputError
from tailparity._types import Array, Table
from tailparity.distributions._joint import JointLaw
from tailparity.distributions._risk_function import Risk, RiskFunction
from tailparity.distributions._univariate import UnivariateLaw


class Discrete(UnivariateLaw):
    """The law of a portfolio over scenarios. It has no density."""

    def __init__(self, outcomes: Array, probabilities: Array) -> None:
        possible = probabilities > 0
        self._values, index = np.unique(outcomes[possible], return_inverse=True)
        self._masses = np.bincount(index, probabilities[possible]).astype(float)
        self._below = np.append(0, np.cumsum(self._masses))
        self._below[-1] = 1

    def _cdf(self, x: Array) -> Array:
        return self._below[np.searchsorted(self._values, x, side="right")]

    def _sf(self, x: Array) -> Array:
        above = np.append(np.cumsum(self._masses[::-1])[::-1], 0)
        above[0] = 1
        return above[np.searchsorted(self._values, x, side="right")]

    def _ppf(self, p: Array) -> Array:
        # 1 - 0.95 is a little more than 0.05, which must not draw a sixth of 100 scenarios in.
        return self._values[np.searchsorted(self._below[1:], p * (1 - 1e-10))]

    def _cf(self, u: Array) -> np.ndarray:
        return np.array([np.exp(1j * point * self._values) @ self._masses for point in u], complex)

    def _cumulant(self, order: int) -> float:
        mean = float(self._masses @ self._values)
        if order == 1:
            return mean
        deviations = self._values - (mean if len(self._values) > 1 else self._values)
        central = float(self._masses @ deviations**order)
        return central - 3 * self._cumulant(2) ** 2 if order == 4 else central

    def _shortfall(self, p: float) -> float:
        quantile = self.ppf(p)
        return float(self._masses @ np.maximum(quantile - self._values, 0) / p - quantile)

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        return generator.choice(self._values, n_samples, p=self._masses)

    def __repr__(self) -> str:
        return f"Discrete({len(self._values)} outcomes)"


@dataclass(frozen=True)
class ScenarioRisk(RiskFunction):
    """A mean loss over the scenarios at or beyond a portfolio's p-quantile."""

    smooth: ClassVar[bool] = False

    returns: Array
    probabilities: Array
    p: float

    @abstractmethod
    def _emphasis(self, beyond: Array, boundary: Array) -> Array:
        """Each scenario's weight in the mean, from the probabilities past and at the quantile."""

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights. Scenarios that tie share in proportion to probability."""
        outcomes = np.einsum("ij,j->i", self.returns, weights)  # equal rows stay exactly equal
        quantile = Discrete(outcomes, self.probabilities).ppf(self.p)
        beyond = self.probabilities * (outcomes < quantile)
        boundary = self.probabilities * (outcomes == quantile)
        gradient = -self._emphasis(beyond, boundary / boundary.sum()) @ self.returns - self.location
        return Risk(float(weights @ gradient), gradient, None)

    def scales(self) -> Array:
        """The mean absolute return."""
        return self.probabilities @ np.abs(self.returns)

    def restricted(self, kept: np.ndarray) -> Self:
        """The same function of the assets in the mask `kept` alone."""
        return replace(self, location=self.location[kept], returns=self.returns[:, kept])


class ScenarioValueAtRisk(ScenarioRisk):
    """The loss in the boundary scenario."""

    def _emphasis(self, beyond: Array, boundary: Array) -> Array:
        return boundary


class ScenarioShortfall(ScenarioRisk):
    """The mean loss of the tail, which the boundary scenario fills up to exactly p."""

    def _emphasis(self, beyond: Array, boundary: Array) -> Array:
        return (beyond + (self.p - float(beyond.sum())) * boundary) / self.p


class Empirical(JointLaw):
    """The law that draws one of the given scenarios.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_scenarios, n_assets)
    probabilities : array_like or pandas.Series, shape (n_scenarios,), optional
        They must sum to 1; equal by default. A Series is matched by its index.
    assets : sequence, optional
        The assets' names. By default the columns of `returns`.

    Notes
    -----
    Moments are those of this law itself, so the covariance divides by the number of scenarios,
    not by one less.

    Examples
    --------
    >>> law = Empirical([[-0.04], [-0.02], [0.01], [0.05]])
    >>> law.marginal(0).expected_shortfall(0.75)
    0.04
    """

    def __init__(
        self,
        returns: Table,
        probabilities: Table | None = None,
        *,
        assets: Iterable[Hashable] | None = None,
    ) -> None:
        self._returns, self._rows, columns = _labels.table(returns)
        self._assets = _labels.names(columns if assets is None else assets)
        if assets is not None:
            order = _labels.column_order(returns, columns, self._assets, "returns")
            self._returns = np.ascontiguousarray(self._returns[:, order])
        self._probabilities = _labels.row_probabilities(probabilities, self._rows, "probabilities")
        total = 1 if probabilities is None else _labels.floats(probabilities, "probabilities").sum()
        if abs(total - 1) > 1e-6:
            raise InputError(f"probabilities sum to {total:g}, not 1. Divide them by their sum.")

    @property
    def returns(self) -> pd.DataFrame:
        """The scenarios, one per row."""
        return pd.DataFrame(self._returns, self._rows.view(), self.assets, copy=True)

    @property
    def probabilities(self) -> pd.Series:
        """The probability of each scenario."""
        return pd.Series(self._probabilities, self._rows.view(), copy=True)

    def _arguments(self) -> tuple[Array, ...]:
        return self._returns, self._probabilities

    def _describe(self) -> str:
        return f"{len(self._rows)} scenarios, "

    def _mean(self) -> Array:
        first = self._returns[0]  # so that a constant column's mean is exact
        return np.asarray(first + self._probabilities @ (self._returns - first))

    @cached_property
    def _covariance(self) -> Array:
        deviations: Array = (self._returns - self._mean()) * np.sqrt(self._probabilities)[:, None]
        return deviations.T @ deviations

    def _cov(self) -> Array:
        return self._covariance

    def _portfolio(self, weights: Array) -> Discrete:
        return Discrete(np.einsum("ij,j->i", self._returns, weights), self._probabilities)

    def _value_at_risk(self, p: float) -> ScenarioRisk:
        origin = np.zeros(len(self._assets))
        return ScenarioValueAtRisk(origin, self._returns, self._probabilities, p)

    def _expected_shortfall(self, p: float) -> ScenarioRisk:
        origin = np.zeros(len(self._assets))
        return ScenarioShortfall(origin, self._returns, self._probabilities, p)

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        return self._returns[generator.choice(len(self._rows), n_samples, p=self._probabilities)]
