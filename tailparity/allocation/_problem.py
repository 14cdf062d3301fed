"""A law, a measure and constraints, from which the solvers make a checked `Allocation`.

`RiskProblem` is the public hook for users' rules. It hands its work to `Problem`, which the
built-in rules use directly, and whose members are not public.
"""

import math
from copy import copy
from functools import partial

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, NoSolutionError, warn
from tailparity._core.parallel import threads_for
from tailparity._core.types import Array, ByAsset
from tailparity.allocation._constraints import Constraints, build_region
from tailparity.allocation._inputs import MAX_LEVERAGE, GroupBudgets, parse_budgets
from tailparity.allocation._region import Region
from tailparity.allocation._results import Allocation
from tailparity.allocation._solvers.answers import (
    Answer,
    describe_weights,
    meets_budgets,
    refuse_riskless_asset,
)
from tailparity.allocation._solvers.budgeting import budget_with_mandate, solve_budgets
from tailparity.allocation._solvers.groups import groups_meet_budgets, solve_group_budgets
from tailparity.allocation._solvers.least_squares import solve_least_squares
from tailparity.allocation._solvers.mean_risk import has_zero_risk, minimize_distance, minimize_risk
from tailparity.allocation._solvers.minimize import Solver, choose_solver
from tailparity.allocation._solvers.sizing import solve_with_mandate
from tailparity.allocation.measures._base import Measure, not_homogeneous_error
from tailparity.distributions import (
    JointLaw,
    Risk,
    RiskFunction,
    StructuredRisk,
    as_structured,
    euler_error,
    get_estimation,
    get_mean,
    without_catch_up,
)

_LONG_ONLY = Constraints()
_MAX_EULER_ERROR = 1e-6  # contributions that miss the risk by this part of their sizes are hidden
_OPTIMISM = 0.7  # see `warn_of_optimism`
_MAX_OPTIMISM = 1.2  # realized over forecast risk, beyond which a minimum draws a warning
_MIN_EXPLOITED_ASSETS = 10
_HELD = 1e-6  # of the largest weight; a smaller one is a solver's rounding
_CASH_RATIO = 20  # of other assets' risks to a cash-like one's. Stocks have 15 times a short bond's
_CASH_WEIGHT = 0.9  # the part of the portfolio in cash-like assets that draws a warning


class RiskProblem:
    """The solvers, for a rule of your own. Each gives a checked `Allocation`, or says why not.

    Parameters
    ----------
    law : JointLaw
    measure : Measure
    constraints : Constraints, optional
        Without any, the methods that choose weights are long-only.

    Attributes
    ----------
    law : JointLaw
        Without any catch-up of lagging prices in its mean, since no trade can earn that.
    measure : Measure
    assets : pandas.Index
    function : RiskFunction
        The measure's risk under the law, as a function of the weights.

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
        self._problem = Problem(law, measure, constraints)
        self.law = self._problem.law
        self.measure = measure
        self.assets = law.assets

    @property
    def function(self) -> RiskFunction:
        """The measure's risk under the law, as a function of the weights."""
        return self._problem.function

    def with_limit(
        self,
        name: str,
        coefficients: ByAsset,
        *,
        lower: float | None = None,
        upper: float | None = None,
    ) -> "RiskProblem":
        """Return the problem with one more constraint, on the sum of coefficient times weight.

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
        narrower = copy(self)
        narrower._problem = self._problem.with_limit(name, coefficients, lower, upper)
        return narrower

    def minimize(self, objective: RiskFunction | None = None) -> Allocation:
        """Find the fully invested portfolio that minimizes the risk, or another objective.

        Parameters
        ----------
        objective : RiskFunction, optional
            It need not be homogeneous. The result shows the problem's own measure in any case.

        Returns
        -------
        Allocation
        """
        return self._problem.minimize(objective)

    def budget(self, budgets: ByAsset | None = None) -> Allocation:
        """Find the portfolio whose risk shares equal the budgets, as `risk_budgeting` does.

        Parameters
        ----------
        budgets : float, sequence, dict or pandas.Series, optional

        Returns
        -------
        Allocation
        """
        return self._problem.budget(parse_budgets(budgets, self.assets))

    def nearest(self, weights: ByAsset) -> Allocation:
        """Find the fully invested portfolio within the constraints that is nearest to `weights`.

        Parameters
        ----------
        weights : float, sequence, dict or pandas.Series
            The distance is the sum of the squared differences. Where the constraints have a
            positive budget other than 1, the weights are first scaled to it.

        Returns
        -------
        Allocation
        """
        return self._problem.nearest(weights)

    def allocation(self, weights: ByAsset, *, in_money: bool | None = None) -> Allocation:
        """Return the result for weights that a rule has found by itself. They need not sum to 1.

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
        return self._problem.evaluate(weights, in_money)


class Problem:
    """The implementation of `RiskProblem`, with the further steps that built-in rules share.

    Weights that are to be bought cannot earn the catch-up of stale prices, so the law is taken
    without it. Those that are already held do earn it.
    """

    def __init__(
        self,
        law: JointLaw,
        measure: Measure,
        constraints: Constraints | None = None,
        *,
        is_held: bool = False,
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
        if not is_held:
            law = without_catch_up(law)
        self.law = law
        self.measure = measure
        self.assets = law.assets
        self.function = self._parse_function(measure.function(law), f"The function of {measure}")
        self.mandate = None if constraints is None else build_region(constraints, law)

    @property
    def region(self) -> Region:
        """The user's mandate, or the long-only portfolios if there is none."""
        return self.mandate or build_region(_LONG_ONLY, self.law)

    @property
    def is_homogeneous(self) -> bool:
        """Whether Euler's theorem splits the risk into contributions."""
        return self.measure.homogeneous and self.function.homogeneous

    def require_homogeneous(self) -> None:
        """Refuse a measure that has no contributions."""
        if not self.is_homogeneous:
            raise not_homogeneous_error(self.measure)

    def standalone_risks(self, held: np.ndarray | slice = slice(None)) -> Array:
        """Return each asset's risk when held alone. It must be positive for those in `held`."""
        self.require_homogeneous()
        risks = self.function.standalone()
        refuse_riskless_asset(risks[held], pd.Series(1.0, self.assets[held]), self.measure)
        return risks

    def finite_mean(self) -> Array:
        """Return the assets' mean returns, which must exist."""
        mean = get_mean(self.law)
        if not np.isfinite(mean).all():
            raise InputError(f"{self.law} has no mean return to aim at. Use lighter tails.")
        return mean

    def with_limit(
        self, name: str, coefficients: ByAsset, lower: float | None, upper: float | None
    ) -> "Problem":
        """Return the problem with the further constraint lower <= coefficients'x <= upper."""
        constraint = Constraints(linear={name: (coefficients, lower, upper)})
        narrower = copy(self)
        narrower.mandate = self.region.with_limits(*build_region(constraint, self.law).limits)
        return narrower

    def minimize(self, objective: RiskFunction | None = None) -> Allocation:
        """Return the portfolio that minimizes the risk, or else the objective."""
        function = self.function
        if objective is not None:
            function = self._parse_function(objective, "objective")
        solve = partial(minimize_risk, function, measure=self.measure)
        answer = solve_with_mandate(solve, self.region)
        if objective is None:
            return self.build_minimum(answer)
        proved = answer.proved and function.convex  # it stays None if no assets were chosen
        return self.build_allocation(answer.weights, self.function(answer.weights), proved=proved)

    def budget(
        self, signed_budgets: Array, method: str = "auto", groups: GroupBudgets | None = None
    ) -> Allocation:
        """Return the portfolio that meets budgets which carry the signs of the positions.

        With `groups`, it is their budgets that must be met.
        """
        self.require_homogeneous()
        function = self.function
        measure = self.measure

        def solve(region: Region | None) -> tuple[Array, Risk]:
            if method != "auto" or choose_solver(function) is Solver.LEAST_SQUARES:
                return solve_least_squares(
                    self.law, function, signed_budgets, region, method, measure
                )
            if groups is None or region is None:
                return solve_budgets(function, signed_budgets, region, self.assets, measure)
            return solve_group_budgets(function, signed_budgets, groups, region, measure)

        with threads_for(len(self.assets)):
            weights, risk = budget_with_mandate(solve, signed_budgets, self.mandate)
        budgets = np.abs(signed_budgets)
        allocation = self.build_allocation(weights, risk, budgets=budgets, groups=groups)
        if not allocation.binding:
            warn_of_cash(weights, budgets, self.assets)
        return allocation

    def nearest(self, weights: ByAsset) -> Allocation:
        """Return the feasible portfolio that is nearest to these weights."""
        region = self.region
        if region.penalty:
            raise InputError("A distance cannot weigh a turnover_penalty. Use max_turnover.")
        goal = self._parse_weights(weights)
        solve = partial(minimize_distance, self.function, goal, measure=self.measure)
        answer = solve_with_mandate(solve, region)
        return self.build_allocation(answer.weights, answer.risk, proved=answer.proved)

    def evaluate(self, weights: ByAsset, in_money: bool | None) -> Allocation:
        """Return the result for a user's weights, which must keep any mandate."""
        x = self._parse_weights(weights)
        if in_money is not None:
            in_money = checks.flag(in_money, "in_money")
        if self.mandate:
            # The default budget of 1 is not enforced here.
            region = self.mandate if self.mandate.total == 1 else self.mandate.fully_invested()
            violations = region.violations(x)
            if violations:
                raise NoSolutionError(
                    f"These weights break {labels.listing(violations)}. "
                    "Use nearest(weights) to move them within the constraints."
                )
        return self._build(x, self.function(x), in_money)

    def build_minimum(self, answer: Answer) -> Allocation:
        """Return the result at a minimum of the risk, which is where the risk may vanish."""
        weights, risk, _, proved = answer
        if not weights.any():
            raise NoSolutionError(
                "With a budget of 0, it is best here to hold nothing. Ask for a mean return, by "
                "min_return, maximum_return or maximum_ratio, from means that differ."
            )
        if self.is_homogeneous and has_zero_risk(self.function, answer):
            mix = pd.Series(weights, self.assets)
            raise NoSolutionError(
                f"The least {self.measure} is zero, which cannot be split into shares: "
                f"{describe_weights(mix)}. Leave one of these assets out, or cap it. "
                "The weights are in .portfolio.",
                portfolio=mix,
            )
        if not np.isfinite(risk.gradient).all():  # an exact hedge, whose risk is its mean loss
            risk = risk._replace(gradient=-self.function.location)
        if proved and not self.function.convex:  # a local minimum bounds no branch of the search
            proved = False
        warn_of_optimism(self.law, weights)
        return self.build_allocation(weights, risk, proved=proved)

    def build_allocation(
        self,
        weights: Array,
        risk: Risk,
        *,
        budgets: Array | None = None,
        groups: GroupBudgets | None = None,
        proved: bool | None = None,
    ) -> Allocation:
        """Return the result for weights that a rule has chosen."""
        in_money = self.mandate is not None and _is_sized_in_money(self.mandate, weights)
        return self._build(weights, risk, in_money, budgets, groups, proved)

    def _build(
        self,
        weights: Array,
        risk: Risk,
        in_money: bool | None,
        budgets: Array | None = None,
        groups: GroupBudgets | None = None,
        proved: bool | None = None,
    ) -> Allocation:
        has_shares = self.is_homogeneous and not euler_error(weights, risk) > _MAX_EULER_ERROR
        if (has_shares and risk.value == 0) or not np.isfinite(risk.gradient).all():
            raise InputError(
                f"This portfolio's {self.measure} cannot be split into shares: its weights are "
                "zero, hedge each other exactly, or leave it with no risk. Change the weights."
            )
        self.measure.review(self.law, weights)
        budgets_met = None if budgets is None else meets_budgets(weights, risk, budgets)
        if groups is not None:
            budgets_met = groups_meet_budgets(groups, weights, risk)
        return Allocation(
            self.assets,
            get_mean(self.law),
            weights,
            risk,
            self.measure,
            in_money=in_money,
            has_shares=has_shares,
            budgets=budgets,
            budgets_met=budgets_met,
            groups=groups,
            region=self.mandate,
            binding=self.mandate.binding(weights) if self.mandate else [],
            proved=proved,
        )

    def _parse_weights(self, weights: ByAsset) -> Array:
        return labels.vector(labels.fill_defaults(weights, self.assets), self.assets, "weights")

    def _parse_function(self, function: object, source: str) -> StructuredRisk:
        """Return a risk function as solvers take it. `source` is what errors call it."""
        result = as_structured(function, source)
        if result.n_assets != len(self.assets):
            raise InputError(
                f"{source} is of {result.n_assets} assets, and the law has {len(self.assets)}."
            )
        return result


def _is_sized_in_money(mandate: Region, weights: Array) -> bool:
    """Return whether the constraints size the portfolio in money, as a budget of 1e6 does."""
    if mandate.total == 0 and mandate.target is None:
        # Only the limits give a size. `Constraints` takes those up to this one for percentages.
        return float(np.abs(weights).sum()) > 100 * MAX_LEVERAGE
    return bool(abs(mandate.total) > MAX_LEVERAGE)


def warn_of_optimism(law: JointLaw, weights: Array) -> None:
    """Warn if a minimized risk has fitted the errors of a law that knows its number of rows.

    An optimizer that holds n assets under an estimate from T rows realizes about
    ``1 + 0.7 sqrt(n / T)`` times its forecast. That rule of thumb fits the filtered model's league.
    """
    estimation = get_estimation(law)
    n_held = int((np.abs(weights) > _HELD * np.abs(weights).max()).sum())
    if estimation is None or n_held < _MIN_EXPLOITED_ASSETS:
        return
    ratio = 1 + _OPTIMISM * math.sqrt(n_held / estimation.n_rows)
    if ratio > _MAX_OPTIMISM:
        warn(
            f"These weights were optimized over many assets on only {estimation.n_rows} rows, so "
            f"they fit the estimate's errors too. Expect about {ratio:.1f} times the risk shown. "
            "Measure it with backtest_risk(returns, model, Strategy(...)), in the command "
            "backtest --forecasts. More rows, no shorts or tighter bounds lower it.",
            DoubtfulResultWarning,
        )


def warn_of_cash(weights: Array, budgets: Array, assets: pd.Index) -> None:
    """Warn if parity gives nearly all of the weight to assets that have nearly no risk.

    An asset's weight for each unit of budget is about inverse to its risk. Cash-like assets are
    those before the first wide gap, when the assets are sorted by that figure.
    """
    held = np.flatnonzero(weights * budgets)
    inverse_risks = np.abs(weights[held]) / budgets[held]
    if inverse_risks.max() < _CASH_RATIO * inverse_risks.min():
        return
    order = np.argsort(-inverse_risks)
    gaps = np.flatnonzero(inverse_risks[order[:-1]] > _CASH_RATIO * inverse_risks[order[1:]])
    if not gaps.size:
        return
    cash_like = held[order[: gaps[0] + 1]]
    fraction = np.abs(weights[cash_like]).sum() / np.abs(weights).sum()
    if fraction > _CASH_WEIGHT:
        warn(
            f"{fraction:.1%} of the weight goes to {labels.listing(assets[cash_like], 4)}, which "
            "has nearly no risk, as cash has. Leave it out, and scale the rest to a target risk.",
            DoubtfulResultWarning,
        )
