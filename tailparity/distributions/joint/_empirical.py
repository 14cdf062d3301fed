"""The joint law of scenarios, and what it shares with the law of smoothed scenarios."""

from abc import abstractmethod
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tailparity._core import labels, limits
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array, Table
from tailparity.distributions.joint._base import Estimation, JointLaw
from tailparity.distributions.risk._base import RiskFunction
from tailparity.distributions.risk._cumulants import Cumulants, scenario_cumulants
from tailparity.distributions.risk._deviation import ScenarioSemideviation
from tailparity.distributions.risk._entropic import ScenarioEntropic
from tailparity.distributions.risk._scenarios import (
    ScenarioDeviation,
    ScenarioRisk,
    ScenarioShortfall,
    ScenarioValueAtRisk,
    WorstScenario,
)
from tailparity.distributions.univariate._discrete import Discrete

_NEARLY_CONSTANT = 1e-6  # well above what rounding adds to the mean of a million equal numbers
_SUM_TOLERANCE = 1e-6  # how far the probabilities may be from summing to 1


class Scenarios(NamedTuple):
    """Checked scenarios and their labels."""

    returns: Array  # shape (n_scenarios, n_assets)
    probabilities: Array
    rows: pd.Index
    assets: pd.Index


class ScenarioOutcomes(NamedTuple):
    """A portfolio's return in each scenario: its mean there, and any normal noise around that."""

    means: Array  # shape (n_scenarios,)
    widths: Array | None = None  # the noise's standard deviation at each kernel scale, (2, 1)
    mixture_weights: Array | float = 1.0  # of those scales, (2, n_scenarios)


def check_scenarios(
    returns: Table, probabilities: Table | None, assets: Iterable[Hashable] | None
) -> Scenarios:
    """Return the arguments of `Empirical` as arrays, matched by name."""
    values, rows, columns = labels.table(returns)
    names = labels.names(columns if assets is None else assets)
    limits.require(len(columns), limits.ASSETS, "assets", "Rows are periods; or drop assets")
    if assets is not None:
        order = labels.column_order(returns, columns, names, "returns")
        values = np.ascontiguousarray(values[:, order])
    normalized = labels.row_probabilities(probabilities, rows, "probabilities")
    total = 1 if probabilities is None else labels.floats(probabilities, "probabilities").sum()
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(f"probabilities sum to {total:g}, not 1. Divide them by their sum.")
    return Scenarios(values, normalized, rows, names)


def scenario_mean(returns: Array, probabilities: Array) -> Array:
    """Return each column's mean. That of a constant column is exact."""
    mean = probabilities @ returns
    first = returns[0]
    # Subtracting the first row makes it exact, but costs a copy, so only these columns get that.
    flat = np.flatnonzero(np.abs(mean - first) <= _NEARLY_CONSTANT * np.abs(first))
    mean[flat] = first[flat] + probabilities @ (returns[:, flat] - first[flat])
    return mean


class ScenarioLaw(JointLaw):
    """The base of the laws that draw one of finitely many scenarios, with or without noise."""

    def __init__(self, scenarios: Scenarios) -> None:
        super().__init__(scenarios.assets)
        self._index = scenarios.rows
        self._probabilities = scenarios.probabilities

    @property
    def probabilities(self) -> pd.Series:
        """The probability of each scenario."""
        return pd.Series(self._probabilities, self._index.view(), copy=True)

    def _describe(self) -> str:
        return f"{len(self._index)} scenarios, "

    def _saved_estimation(self) -> dict[str, Any]:
        """Return a saved form's entry for how the law was estimated, if that is known."""
        return {} if self._estimation is None else {"estimation": self._estimation._asdict()}

    def _load_estimation(self, form: dict[str, Any]) -> None:
        """Take that entry from a saved form, while the law is being made."""
        if "estimation" in form:
            catch_up = form["estimation"]["catch_up"]
            if catch_up is not None:
                catch_up = labels.vector(catch_up, self._assets, "catch_up")
            self._estimation = Estimation(int(form["estimation"]["n_rows"]), catch_up)

    @abstractmethod
    def _scenario_outcomes(self, weights: Array) -> ScenarioOutcomes:
        """Return a portfolio's return in each scenario."""

    @abstractmethod
    def _reweight(self, probabilities: Array) -> Self:
        """Return the law of the same scenarios with these probabilities."""


def scenario_outcomes(law: ScenarioLaw, weights: Array) -> ScenarioOutcomes:
    """Return a portfolio's return in each of the law's scenarios."""
    return law._scenario_outcomes(weights)


def reweight(law: ScenarioLaw, probabilities: Array) -> ScenarioLaw:
    """Return the law of the same scenarios, and the same noise, with these probabilities."""
    return law._reweight(probabilities)


@register("law", "Empirical")
class Empirical(ScenarioLaw):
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
        scenarios = check_scenarios(returns, probabilities, assets)
        super().__init__(scenarios)
        self._returns = scenarios.returns

    @property
    def returns(self) -> pd.DataFrame:
        """The scenarios, one per row."""
        return pd.DataFrame(self._returns, self._index.view(), self.assets, copy=True)

    def _arguments(self) -> tuple[Array, ...]:
        return self._returns, self._probabilities

    def _mean(self) -> Array:
        if "_moments" in vars(self):  # already cached
            return self._moments[0]
        return scenario_mean(self._returns, self._probabilities)

    def _shifted(self, shift: Array) -> Self:
        law = self._copy_for_shift()
        law._returns = self._returns + shift
        return law

    def _scenario_outcomes(self, weights: Array) -> ScenarioOutcomes:
        return ScenarioOutcomes(self._returns @ weights)

    def _reweight(self, probabilities: Array) -> Self:
        return self.from_saved(**self.saved_form() | {"probabilities": probabilities})

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance."""
        mean = self._mean()
        deviations: Array = (self._returns - mean) * np.sqrt(self._probabilities)[:, None]
        return mean, deviations.T @ deviations

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`, which `save` writes."""
        return {
            "returns": self._returns,
            "probabilities": self._probabilities,
            "assets": self.assets,
            "rows": self._index,
            **self._saved_estimation(),
        }

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Return the law that has this `saved_form`."""
        returns = pd.DataFrame(form["returns"], form["rows"], form["assets"])
        law = cls(returns, form["probabilities"])
        law._probabilities = np.array(form["probabilities"])  # rescaling could move their last bit
        law._load_estimation(form)
        return law

    def cumulant_function(self) -> Cumulants:
        """Return the cumulants of order 2 to 4 as a function of the weights."""
        return scenario_cumulants(self._returns - self._mean(), self._probabilities)

    def portfolio_law(self, weights: Array) -> Discrete:
        """Return the law of a portfolio's return."""
        return Discrete(np.einsum("ij,j->i", self._returns, weights), self._probabilities)

    def _risk_arguments(self) -> tuple[Array, Array, Array]:
        """Return a location of zero, and the returns and probabilities of possible scenarios."""
        possible = self._probabilities > 0
        kept = slice(None) if possible.all() else possible  # a slice saves a copy
        return np.zeros(len(self._assets)), self._returns[kept], self._probabilities[kept]

    def quantile_function(self, p: float) -> ScenarioRisk:
        """Return VaR at the tail probability `p`, as a function of the weights."""
        return ScenarioValueAtRisk(*self._risk_arguments(), p)

    def shortfall_function(self, p: float) -> ScenarioRisk:
        """Return ES at the tail probability `p`, as a function of the weights."""
        return ScenarioShortfall(*self._risk_arguments(), p)

    def deviation_function(self) -> ScenarioRisk:
        """Return the mean absolute deviation as a function of the weights."""
        location, returns, probabilities = self._risk_arguments()
        return ScenarioDeviation(location, returns - self._mean(), probabilities)

    def worst_loss_function(self) -> ScenarioRisk:
        """Return the greatest loss as a function of the weights."""
        return WorstScenario(*self._risk_arguments())

    def entropic_function(self, p: float) -> RiskFunction:
        """Return entropic VaR at the tail probability `p`, as a function of the weights."""
        return ScenarioEntropic(*self._risk_arguments(), p)

    def semideviation_function(self) -> RiskFunction:
        """Return the semideviation as a function of the weights."""
        location, returns, probabilities = self._risk_arguments()
        return ScenarioSemideviation(location, returns - self._mean(), probabilities)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return `n` independent periods, shape (n, n_assets)."""
        return self._returns[rng.choice(len(self._index), n, p=self._probabilities)]


def adopt_scenarios(returns: Array, assets: pd.Index) -> Empirical:
    """Return the law of these equally likely scenarios, which keeps the array uncopied."""
    if len(assets) > limits.ASSETS or not np.isfinite(returns.sum()):
        return Empirical(returns, assets=assets)
    law = Empirical.__new__(Empirical)
    rows = pd.RangeIndex(len(returns))
    probabilities = labels.row_probabilities(None, rows, "probabilities")
    ScenarioLaw.__init__(law, Scenarios(returns, probabilities, rows, assets))
    law._returns = returns
    return law
