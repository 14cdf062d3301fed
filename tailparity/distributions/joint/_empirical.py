"""The joint law that is made of scenarios."""

from collections.abc import Hashable, Iterable
from typing import Any, Self

import numpy as np
import pandas as pd

from tailparity._core import labels, limits
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array, Table
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.risk._base import RiskFunction
from tailparity.distributions.risk._cumulants import Cumulants, of_scenarios
from tailparity.distributions.risk._entropic import ScenarioEntropic
from tailparity.distributions.risk._scenarios import (
    ScenarioDeviation,
    ScenarioRisk,
    ScenarioShortfall,
    ScenarioValueAtRisk,
    WorstScenario,
)
from tailparity.distributions.risk._semideviation import ScenarioSemideviation
from tailparity.distributions.univariate._discrete import Discrete

_NEARLY_CONSTANT = 1e-6  # well above what rounding adds to the mean of a million equal numbers


@register("law", "Empirical")
class Empirical(JointLaw):
    """The law that draws one of the given scenarios.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_scenarios, n_assets)
    probabilities : array_like or pandas.Series, shape (n_scenarios,), optional
        They must sum to 1; equal by default. A Series is matched by its index.
    assets : sequence, optional
        The assets' names. By default the columns of `returns`.

    See Also
    --------
    EmpiricalEstimator : Makes it in a backtest.
    entropy_pooling : Moves its probabilities to meet your views.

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
        self._returns, self._index, columns = labels.table(returns)
        super().__init__(columns if assets is None else assets)
        limits.require(len(columns), limits.ASSETS, "assets", "Rows are periods; or drop assets")
        if assets is not None:
            order = labels.column_order(returns, columns, self._assets, "returns")
            self._returns = np.ascontiguousarray(self._returns[:, order])
        self._probabilities = labels.row_probabilities(probabilities, self._index, "probabilities")
        total = 1 if probabilities is None else labels.floats(probabilities, "probabilities").sum()
        if abs(total - 1) > 1e-6:
            raise InputError(f"probabilities sum to {total:g}, not 1. Divide them by their sum.")

    @property
    def returns(self) -> pd.DataFrame:
        """The scenarios, one per row."""
        return pd.DataFrame(self._returns, self._index.view(), self.assets, copy=True)

    @property
    def probabilities(self) -> pd.Series:
        """The probability of each scenario."""
        return pd.Series(self._probabilities, self._index.view(), copy=True)

    def _arguments(self) -> tuple[Array, ...]:
        return self._returns, self._probabilities

    def _describe(self) -> str:
        return f"{len(self._index)} scenarios, "

    def _mean(self) -> Array:
        if "_moments" in vars(self):
            return self._moments[0]
        mean, first = self._probabilities @ self._returns, self._returns[0]
        # A constant column's mean must be exact. Only such columns are worth a copy.
        level = np.flatnonzero(np.abs(mean - first) <= _NEARLY_CONSTANT * np.abs(first))
        mean[level] = first[level] + self._probabilities @ (self._returns[:, level] - first[level])
        return mean

    def _shifted(self, shift: Array) -> Self:
        law = self._copy_for_shift()
        law._returns = self._returns + shift
        return law

    def moments(self) -> tuple[Array, Array]:
        """The mean and the covariance."""
        mean = self._mean()
        deviations: Array = (self._returns - mean) * np.sqrt(self._probabilities)[:, None]
        return mean, deviations.T @ deviations

    def saved_form(self) -> dict[str, Any]:
        """What a file keeps."""
        arrays = {"returns": self._returns, "probabilities": self._probabilities}
        return {**arrays, "assets": self.assets, "rows": self._index}

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """The law that a file kept."""
        law = cls(
            pd.DataFrame(form["returns"], form["rows"], form["assets"]), form["probabilities"]
        )
        law._probabilities = np.array(form["probabilities"])  # rescaling could move their last bit
        return law

    def cumulant_function(self) -> Cumulants:
        """The cumulants of order 2 to 4 as a function of the weights."""
        return of_scenarios(self._returns - self._mean(), self._probabilities)

    def portfolio_law(self, weights: Array) -> Discrete:
        """The law of a portfolio's return."""
        return Discrete(np.einsum("ij,j->i", self._returns, weights), self._probabilities)

    def _scenarios(self) -> tuple[Array, Array, Array]:
        """A location of zero, and the returns and probabilities of the possible scenarios."""
        possible = self._probabilities > 0
        kept = slice(None) if possible.all() else possible
        return np.zeros(len(self._assets)), self._returns[kept], self._probabilities[kept]

    def quantile_function(self, p: float) -> ScenarioRisk:
        """VaR as a function of the weights."""
        return ScenarioValueAtRisk(*self._scenarios(), p)

    def shortfall_function(self, p: float) -> ScenarioRisk:
        """ES as a function of the weights."""
        return ScenarioShortfall(*self._scenarios(), p)

    def deviation_function(self) -> ScenarioRisk:
        """The mean absolute deviation as a function of the weights."""
        origin, returns, probabilities = self._scenarios()
        return ScenarioDeviation(origin, returns - self._mean(), probabilities)

    def worst_loss_function(self) -> ScenarioRisk:
        """The greatest loss as a function of the weights."""
        return WorstScenario(*self._scenarios())

    def entropic_function(self, p: float) -> RiskFunction:
        """Entropic VaR as a function of the weights."""
        return ScenarioEntropic(*self._scenarios(), p)

    def semideviation_function(self) -> RiskFunction:
        """The semideviation as a function of the weights."""
        origin, returns, probabilities = self._scenarios()
        return ScenarioSemideviation(origin, returns - self._mean(), probabilities)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Independent periods."""
        return self._returns[rng.choice(len(self._index), n, p=self._probabilities)]
