"""The seam for rules: a law, a measure and constraints, with the solvers behind them."""

from collections.abc import Callable
from copy import copy
from functools import partial

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, ByAsset
from tailparity.allocation._cash import warn_of_cash
from tailparity.allocation._inputs import MAX_LEVERAGE
from tailparity.allocation._results import Allocation
from tailparity.allocation._solvers.answers import Choice, meets
from tailparity.allocation._solvers.budgeting import budgeted, by_least_squares, shares_of
from tailparity.allocation._solvers.choice import Solver, solver_for
from tailparity.allocation._solvers.minimum import has_no_risk, least, nearest_to
from tailparity.allocation._solvers.riskless import describe, refuse_riskless_asset
from tailparity.allocation._solvers.sizing import chosen
from tailparity.allocation.constraints._budgeted import for_budgets
from tailparity.allocation.constraints._constraints import Constraints, region_of
from tailparity.allocation.constraints._region import Region
from tailparity.allocation.measures._base import Measure, not_homogeneous_error
from tailparity.distributions import (
    JointLaw,
    Risk,
    RiskFunction,
    StructuredRisk,
    euler_miss,
    mean_of,
    structured,
)

_LONG_ONLY = Constraints()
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
        self._region = None if constraints is None else region_of(constraints, law)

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
        problem._region = self._allowed().with_limits(*region_of(added, self.law).limits)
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
        function = self._function if objective is None else self._checked(objective, "objective")
        found = chosen(partial(least, function, measure=self.measure), self._allowed())
        if objective is None:
            return self._minimum(found)
        proved = found.proved and function.convex
        return self._result(found.weights, self._function(found.weights), proved=proved)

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
            The distance is the sum of the squared differences. Where the constraints ask for
            another positive sum than 1, the weights are first scaled to it.

        Returns
        -------
        Allocation
        """
        if self._allowed().penalty:
            raise InputError("A distance cannot weigh a turnover_penalty. Use max_turnover.")
        solve = partial(nearest_to, self._function, self._weights(weights), measure=self.measure)
        found = chosen(solve, self._allowed())
        return self._result(found.weights, found.risk, proved=found.proved)

    def allocation(self, weights: ByAsset, *, in_money: bool | None = None) -> Allocation:
        """The result for weights that a rule has found by itself. They need not sum to 1.

        Parameters
        ----------
        weights : float, sequence, dict or pandas.Series
        in_money : bool, optional
            Whether the weights are amounts of money, as in `risk_contributions`.

        Returns
        -------
        Allocation

        Raises
        ------
        NoSolutionError
            If they break the constraints.
        """
        x = self._weights(weights)
        if in_money is not None:
            in_money = checks.flag(in_money, "in_money")
        region = self._region
        broken = (
            (region if region.total == 1 else region.invested()).violations(x) if region else []
        )
        if broken:
            raise NoSolutionError(
                f"These weights break {labels.listing(broken)}. "
                "Use nearest(weights) to move them within the constraints."
            )
        return self._in_unit(x, self._function(x), in_money)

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
        return self._region or region_of(_LONG_ONLY, self.law)

    def _has_shares(self) -> bool:
        return self.measure.homogeneous and self._function.homogeneous

    def _require_shares(self) -> None:
        if not self._has_shares():
            raise not_homogeneous_error(self.measure)

    def _own_risks(self, held: np.ndarray | slice = slice(None)) -> Array:
        """Each asset's risk alone, which must be positive for those that are to be held."""
        self._require_shares()
        alone = self._function.standalone()
        refuse_riskless_asset(alone[held], pd.Series(1.0, self.assets[held]), self.measure)
        return alone

    def _shared_out(
        self, solve: Callable[[Region | None], tuple[Array, Risk]], signed: Array
    ) -> Choice:
        """For a rule that holds all assets with a budget, and solves for sizes that sum to 1."""
        if self._region is None:
            return Choice(*solve(None))

        def scaled(region: Region) -> Choice:
            weights, risk = solve(region.per_total())
            return Choice(region.total * weights, risk._replace(value=region.total * risk.value))

        return chosen(scaled, for_budgets(self._region, signed), np.sign(signed))

    def _budgeted(self, signed: Array, method: str) -> Allocation:
        """For budgets that carry the signs of the positions."""
        self._require_shares()
        function, measure = self._function, self.measure

        def solve(region: Region | None) -> tuple[Array, Risk]:
            if method == "auto" and solver_for(function) is not Solver.LEAST_SQUARES:
                return budgeted(function, signed, region, self.assets, measure)
            return by_least_squares(self.law, function, signed, region, method, measure)

        with threads_for(len(self.assets)):
            weights, risk, _, _ = self._shared_out(solve, signed)
        found = self._result(weights, risk, np.abs(signed))
        if not found.binding:
            warn_of_cash(weights, np.abs(signed), self.assets)
        return found

    def _minimum(self, found: Choice) -> Allocation:
        """The result at a minimum, which is where a risk is likely to vanish."""
        weights, risk, _, proved = found
        if not weights.any():
            raise NoSolutionError(
                "With a budget of 0, it is best here to hold nothing. Ask for a mean return, by "
                "min_return, maximum_return or maximum_ratio, from means that differ."
            )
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
        return self._result(weights, risk, proved=proved and self._function.convex)

    def _in_unit(
        self,
        weights: Array,
        risk: Risk,
        in_money: bool | None,
        budgets: Array | None = None,
        proved: bool | None = None,
    ) -> Allocation:
        splits = self._has_shares() and not euler_miss(weights, risk) > _EULER
        if (splits and risk.value == 0) or not np.isfinite(risk.gradient).all():
            raise InputError(
                f"This portfolio's {self.measure} cannot be split into shares: its weights are "
                "zero, hedge each other exactly, or leave it with no risk. Change the weights."
            )
        self.measure.review(self.law, weights)
        binding = self._region.binding(weights) if self._region else []
        return Allocation(
            self.assets,
            mean_of(self.law),
            weights,
            risk,
            self.measure,
            in_money=in_money,
            has_shares=splits,
            budgets=budgets,
            budgets_met=None if budgets is None else meets(weights, risk, budgets),
            region=self._region,
            binding=binding,
            proved=proved,
        )

    def _result(
        self, weights: Array, risk: Risk, budgets: Array | None = None, proved: bool | None = None
    ) -> Allocation:
        in_money = self._region is not None and _is_mandate_in_money(self._region, weights)
        return self._in_unit(weights, risk, in_money, budgets, proved)


def _is_mandate_in_money(region: Region, weights: Array) -> bool:
    """Return whether the constraints size the portfolio in money, as a budget of 1e6 does."""
    if region.total == 0 and region.target is None:  # then only the limits give a size
        return float(np.abs(weights).sum()) > 100 * MAX_LEVERAGE
    return abs(region.total) > MAX_LEVERAGE
