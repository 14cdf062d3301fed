"""The seam for rules: a law, a measure and constraints, with the solvers behind them."""

from copy import copy

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, ByAsset
from tailparity.allocation._allocation import Allocation, no_shares
from tailparity.allocation._cash import warn_of_cash
from tailparity.allocation._solvers.budgeting import budgeted, by_least_squares, shares_of
from tailparity.allocation._solvers.choice import Solver, solver_for
from tailparity.allocation._solvers.minimum import has_no_risk, least, projected
from tailparity.allocation._solvers.riskless import describe
from tailparity.allocation.constraints._conflicts import require_portfolio, require_room_in_bounds
from tailparity.allocation.constraints._constraints import Constraints, region_of
from tailparity.allocation.constraints._region import EXACTLY, Region, invested
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import (
    JointLaw,
    Risk,
    RiskFunction,
    StructuredRisk,
    euler_miss,
    mean_of,
    structured,
)

_EULER = 1e-6  # contributions that miss the risk by this share of their sizes are not shown


class RiskProblem:
    """What a rule builds on. Each method gives a checked `Allocation`, or says why there is none.

    Parameters
    ----------
    law : JointLaw
    measure : Measure
    constraints : Constraints, optional
        Without any, the methods that choose weights are long-only.

    Attributes
    ----------
    law : JointLaw
    measure : Measure
    assets : pandas.Index
    function : RiskFunction
        The measure's, under the law.

    See Also
    --------
    tailparity.testing.check_rule : Tries a rule under several kinds of constraint.

    Examples
    --------
    >>> def inverse_variance(law, measure, *, constraints=None):
    ...     weights = 1 / law.cov().to_numpy().diagonal()
    ...     return RiskProblem(law, measure, constraints).nearest(weights / weights.sum())
    >>> law, cap = Gaussian(0, [[1, 0], [0, 4]]), Constraints(upper=0.7)
    >>> inverse_variance(law, Volatility(), constraints=cap).weights.round(6).tolist()
    [0.7, 0.3]
    """

    def __init__(
        self, law: JointLaw, measure: Measure, constraints: Constraints | None = None
    ) -> None:
        if not isinstance(law, JointLaw):
            raise InputError(
                f"law must be a joint law, not {type(law).__name__}. "
                "For example: MGHypEstimator().fit(returns).distribution_."
            )
        if not isinstance(measure, Measure):
            raise InputError(
                f"measure must be a risk measure, not {measure!r}. Choose from Volatility(), "
                "ValueAtRisk(level), ExpectedShortfall(level) or another measure."
            )
        self.law, self.measure, self.assets = law, measure, law.assets
        self._function = self._checked(measure.function(law), f"The function of {measure}")
        self._region = None if constraints is None else region_of(constraints, self.assets)

    @property
    def function(self) -> RiskFunction:
        """The measure's, under the law."""
        return self._function

    def with_limit(
        self,
        name: str,
        coefficients: ByAsset,
        *,
        lower: float | None = None,
        upper: float | None = None,
    ) -> "RiskProblem":
        """The problem with one more constraint, on the sum of coefficient times weight.

        Parameters
        ----------
        name : str
            What `Allocation.binding` and errors call it.
        coefficients : float, sequence, dict or pandas.Series
            Assets that a dict or Series leaves out count as 0.
        lower, upper : float, optional

        Returns
        -------
        RiskProblem
        """
        added = Constraints(linear={name: (coefficients, lower, upper)})
        problem = copy(self)
        problem._region = self._allowed().with_limits(*region_of(added, self.assets).limits)
        return problem

    def minimize(self, objective: RiskFunction | None = None) -> Allocation:
        """The fully invested portfolio with the least risk, or the least value of an objective.

        Parameters
        ----------
        objective : RiskFunction, optional
            It need not be homogeneous. The result shows the problem's own measure in any case.

        Returns
        -------
        Allocation
        """
        region = self._invested()
        if objective is None:
            return self._minimum(*least(self._function, region, self.measure))
        weights, _ = least(self._checked(objective, "objective"), region, self.measure)
        return self._result(weights, self._function(weights))

    def budget(self, budgets: ByAsset | None = None) -> Allocation:
        """The fully invested portfolio whose risk shares equal the budgets, as `risk_budgeting`.

        Parameters
        ----------
        budgets : float, sequence, dict or pandas.Series, optional

        Returns
        -------
        Allocation
        """
        return self._budgeted(shares_of(budgets, self.assets), "auto")

    def nearest(self, weights: ByAsset) -> Allocation:
        """The fully invested portfolio within the constraints that is nearest to these weights.

        Parameters
        ----------
        weights : float, sequence, dict or pandas.Series
            The distance is the sum of the squared differences.

        Returns
        -------
        Allocation
        """
        region, x = self._invested(), self._weights(weights)
        if region.penalty:
            raise InputError("A distance cannot weigh a turnover_penalty. Use max_turnover.")
        if not region.holds(x, EXACTLY):
            require_portfolio(region)
            with threads_for(len(x)):
                x = region.tidied(projected(x, region), np.ones(len(x)))
        return self.allocation(x)

    def allocation(self, weights: ByAsset) -> Allocation:
        """The result for weights that a rule has found by itself. They need not sum to 1.

        Parameters
        ----------
        weights : float, sequence, dict or pandas.Series

        Returns
        -------
        Allocation

        Raises
        ------
        NoSolutionError
            If they break the constraints.
        """
        x = self._weights(weights)
        if self._region and not self._region.holds(x):
            raise NoSolutionError(
                f"These weights break {labels.listing(self._region.broken(x))}. "
                "Use nearest(weights) to move them within the constraints."
            )
        return self._result(x, self._function(x))

    def _weights(self, given: ByAsset) -> Array:
        return labels.vector(labels.completed(given, self.assets), self.assets, "weights")

    def _checked(self, function: object, source: str) -> StructuredRisk:
        known = structured(function, source)
        if known.n_assets != len(self.assets):
            raise InputError(
                f"{source} is of {known.n_assets} assets, and the law has {len(self.assets)}."
            )
        return known

    def _allowed(self) -> Region:
        return self._region or region_of(Constraints(), self.assets)

    def _invested(self) -> Region:
        region = self._allowed()
        require_room_in_bounds(region)
        return region.with_limits(invested(np.ones(len(self.assets))))

    def _has_shares(self) -> bool:
        return self.measure.homogeneous and self._function.homogeneous

    def _require_shares(self) -> None:
        if not self._has_shares():
            raise no_shares(self.measure)

    def _budgeted(self, signed: Array, method: str) -> Allocation:
        """For budgets that carry the signs of the positions."""
        self._require_shares()
        function, region, measure = self._function, self._region, self.measure
        with threads_for(len(self.assets)):
            if method == "auto" and solver_for(function) is not Solver.LEAST_SQUARES:
                weights, risk = budgeted(function, signed, region, self.assets, measure)
            else:
                weights, risk = by_least_squares(
                    self.law, function, signed, region, method, measure
                )
        found = self._result(weights, risk, np.abs(signed))
        if not found.binding:
            warn_of_cash(weights, np.abs(signed), self.assets)
        return found

    def _minimum(self, weights: Array, risk: Risk) -> Allocation:
        """The result at a minimum, which is where a risk is likely to vanish."""
        if self._has_shares() and has_no_risk(self._function, weights, risk):
            mix = pd.Series(weights, self.assets)
            raise NoSolutionError(
                f"The least {self.measure} is zero, which cannot be split into shares: "
                f"{describe(mix)}. Leave one of these assets out, or cap it. "
                "The weights are in .portfolio.",
                portfolio=mix,
            )
        if not np.isfinite(risk.gradient).all():  # only the mean is left
            risk = risk._replace(gradient=-self._function.location)
        return self._result(weights, risk)

    def _result(self, weights: Array, risk: Risk, budgets: Array | None = None) -> Allocation:
        splits = self._has_shares() and not euler_miss(weights, risk) > _EULER
        if (splits and risk.value == 0) or not np.isfinite(risk.gradient).all():
            raise InputError(
                f"This portfolio's {self.measure} cannot be split into shares: its weights are "
                "zero, hedge each other exactly, or leave it with no risk. Change the weights."
            )
        self.measure.review(self.law, weights)
        binding = self._region.binding(weights) if self._region else []
        rest = self.measure, budgets, binding, splits
        return Allocation(self.assets, mean_of(self.law), weights, risk, *rest)
