"""`Constraints`, a mandate as the user writes it, and its translation into a `Region`."""

import math
from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.types import Array, ByAsset
from tailparity.allocation._inputs import (
    MAX_LEVERAGE,
    Groups,
    are_amounts,
    group_indicators,
    list_members,
    parse_asset_table,
    parse_groups,
    parse_partial_vector,
)
from tailparity.allocation._region import Limit, Region, Selection, Target, Tracking, range_limits
from tailparity.distributions import JointLaw, Matrix, get_covariance

ByGroup: TypeAlias = float | Mapping[Any, float] | pd.Series | None
Linear: TypeAlias = (
    Mapping[Any, tuple[ByAsset, float | None, float | None]]
    | pd.DataFrame
    | tuple[pd.DataFrame, ByGroup, ByGroup]
)

_POSITIVE = (
    "max_gross",
    "max_tracking",
    "min_holding",
    "yearly_volatility",
    "periods_per_year",
    "holding_period",
)
_PHRASES = {
    "yearly_volatility": "sized to a volatility of {:.2%} a year",
    "max_gross": "gross exposure at most {:.0%}",
    "max_turnover": "turnover at most {:.1%}",
    "holding_period": "costs spread over {:g} periods",
    "max_tracking": "tracking error at most {:.3%} a period",
    "max_assets": "at most {} assets",
    "min_holding": "no holding below {:.1%}",
}


@dataclass(frozen=True, eq=False, repr=False)
class Constraints:
    """Constraints on the weights, for any rule. Names are matched to the assets of its law.

    Parameters
    ----------
    lower, upper : float, sequence, dict, pandas.Series or None, default 0 and None
        Bounds on each weight. None, or an infinity, is no bound; ``lower=None`` allows any short.
        Assets that a dict leaves out have the default.
    groups : dict or pandas.Series, optional
        The assets in each group, by the group's name; such groups may overlap. Or each asset's
        group, such as its sector.
    group_lower, group_upper : float or dict, optional
        Limits on a group's total weight: one for all groups, or by name for some.
    linear : dict, pandas.DataFrame or tuple, optional
        ``{name: (coefficients, lower, upper)}`` keeps the sum of coefficient times weight between
        two limits, of which one may be None. Assets that the coefficients leave out count as 0.
        A frame of loadings, with a row for each asset, keeps the exposure to each column at 0.
        ``(loadings, lower, upper)`` sets other limits: one for all columns, or by name for some.
    holdings : sequence, dict or pandas.Series, optional
        The current weights, which turnover is measured from. A backtest supplies them.
    max_turnover : float, optional
        A limit on ``sum(abs(weights - holdings))``, which counts both purchases and sales.
    turnover_penalty : float, sequence, dict or pandas.Series, default 0
        The cost of trading one unit of each asset: 0.001 is 10 basis points. It is added to the
        risk that a rule minimizes, or taken off the return that it maximizes.
    holding_period : float, optional
        How many of the law's periods a trade has to earn its cost. The penalty is divided by it,
        because a cost is paid once and a return is earned in every period. The default is 1.
    budget : float, default 1
        The sum of the weights. 0 is market-neutral, and needs a negative `lower`.
    max_gross : float, optional
        A limit on the gross exposure, ``sum(abs(weights))``.
    benchmark : name, sequence, dict or pandas.Series, optional
        One of the law's assets, or weights of them. Results then report their `tracking`.
    max_tracking : float, optional
        A limit on the tracking error against the benchmark, for one period of the law.
    max_assets : int, optional
        A limit on the number of assets that are held.
    min_holding : float, optional
        Each asset is held in at least this size, long or short, or not at all. With this or
        `max_assets`, a result says whether it is `proved` to be the best.
    yearly_volatility : float, optional
        Invest as much as gives this volatility, and keep or borrow the rest as cash. All other
        limits hold for those final weights, so `max_gross` caps the leverage.
    periods_per_year : float, optional
        How many of the law's periods make that year. A `Strategy` takes it from the dates, and
        one with a horizon also accepts the number of rows in a year.

    See Also
    --------
    risk_budgeting, minimum_risk, maximum_ratio : Rules that take them.
    Strategy : Keeps them at every rebalance of a backtest.

    Examples
    --------
    >>> law = Gaussian(0, [[1, 0, 0], [0, 25, 0], [0, 0, 100]], assets=["bond", "stock", "oil"])
    >>> risk_budgeting(law, Volatility(), constraints=Constraints(upper=0.55)).weights.round(2)
    bond     0.55
    stock    0.30
    oil      0.15
    Name: weight, dtype: float64
    """

    lower: ByAsset | None = 0
    upper: ByAsset | None = None
    _: KW_ONLY
    groups: Groups | None = None
    group_lower: ByGroup = None
    group_upper: ByGroup = None
    linear: Linear | None = None
    holdings: ByAsset | None = None
    max_turnover: float | None = None
    turnover_penalty: ByAsset = 0
    holding_period: float | None = None
    budget: float = 1
    max_gross: float | None = None
    benchmark: ByAsset | Hashable | None = None
    max_tracking: float | None = None
    max_assets: int | None = None
    min_holding: float | None = None
    yearly_volatility: float | None = None
    periods_per_year: float | None = None

    def __post_init__(self) -> None:
        if self.groups is not None:
            object.__setattr__(self, "groups", parse_groups(self.groups))
        for field in fields(self):  # later changes to the caller's dicts must not reach this
            object.__setattr__(self, field.name, deepcopy(getattr(self, field.name)))
        self._check_arguments()
        self._warn_of_percentages()
        self._warn_of_basis_points()

    def _check_arguments(self) -> None:
        """Refuse the faults that can be seen without knowing the assets."""
        if self.max_turnover is not None:
            checks.number(self.max_turnover, "max_turnover")
        if np.isscalar(self.turnover_penalty):
            checks.number(self.turnover_penalty, "turnover_penalty")
        for name in ("max_turnover", "turnover_penalty"):
            values = _numbers_in(getattr(self, name))
            if (values < 0).any():
                raise InputError(f"{name} cannot be negative, as {values[values < 0][0]:g} is.")
        for name in _POSITIVE:
            if getattr(self, name) is not None:
                checks.positive(getattr(self, name), name)
        if self.max_assets is not None:
            checks.count(self.max_assets, "max_assets")
        if checks.number(self.budget, "budget") not in (0, 1) and self.yearly_volatility:
            raise InputError("yearly_volatility decides how much is invested. Drop the budget.")
        if self.max_tracking is not None and self.benchmark is None:
            raise InputError("max_tracking is measured against a benchmark. Give that too.")
        if self.budget <= 0 and self.lower is not None and (_numbers_in(self.lower) >= 0).all():
            raise InputError(
                f"A budget of {self.budget:g} needs short sales. Give a negative lower, or None."
            )

    def _warn_of_percentages(self) -> None:
        """Warn of a limit that is too large for a fraction, but makes sense as a percentage."""
        if self.max_gross:
            gross = self.max_gross
        elif self.yearly_volatility:
            gross = MAX_LEVERAGE
        else:
            gross = max(self.budget, 1)
        plausible: dict[str, float] = {}  # the largest value of each argument that is not doubted
        if self.lower is not None and not (_numbers_in(self.lower) < 0).any():
            # Without shorts, no weight exceeds the gross exposure, and no turnover twice that.
            plausible = {"upper": gross, "group_upper": gross, "max_turnover": 4 * gross}
        plausible |= {"max_gross": MAX_LEVERAGE, "min_holding": gross}
        for name, largest in plausible.items():
            largest_percentage = 100 * (MAX_LEVERAGE if name == "max_gross" else 1)
            values = _numbers_in(getattr(self, name))
            suspects = values[(largest < values) & (values <= largest_percentage)]
            if len(suspects):
                effect = "is too much" if name == "min_holding" else "limits nothing"
                warn(
                    f"{name} is a fraction of wealth, so {suspects[0]:g} {effect}. For "
                    f"{suspects[0]:g}%, give {suspects[0] / 100:g}.",
                    DoubtfulResultWarning,
                )

    def _warn_of_basis_points(self) -> None:
        """Warn of a cost that is spread over a holding period, and takes the whole of a trade."""
        cost = _numbers_in(self.turnover_penalty).max(initial=0)
        if self.holding_period is not None and cost >= 1:
            warn(
                f"turnover_penalty is a fraction of the amount traded, so {cost:g} is a cost of "
                f"{cost:.0%}. For {cost:g} basis points, give {cost / 10_000:g}.",
                DoubtfulResultWarning,
            )

    def __repr__(self) -> str:
        arguments = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in fields(self)
            if getattr(self, field.name) is not field.default
        ]
        return f"Constraints({', '.join(arguments)})"


def _numbers_in(argument: Any) -> Array:
    """Return an argument's numbers, or none if it is faulty. `build_region` refuses it then."""
    values = list(argument.values()) if isinstance(argument, Mapping) else argument
    try:
        return labels.floats(values, "").ravel()
    except InputError:
        return np.empty(0)


def limits_turnover(constraints: Constraints) -> bool:
    """Return whether the constraints limit or penalize turnover, and so need the holdings."""
    return constraints.max_turnover is not None or _has_costs(constraints)


def _has_costs(constraints: Constraints) -> bool:
    return bool((_numbers_in(constraints.turnover_penalty) > 0).any())


def _parse_costs(constraints: Constraints, assets: pd.Index) -> Array:
    """Return the cost of trading a unit of each asset. None may be left out, to trade for free."""
    penalty = constraints.turnover_penalty
    return labels.vector(0 if penalty is None else penalty, assets, "turnover_penalty")


def find_budget_groups(budgets: object, constraints: object, assets: pd.Index) -> Groups | None:
    """Return the constraints' groups that the risk budgets name, or None if they are by asset."""
    groups = constraints.groups if isinstance(constraints, Constraints) else None
    if groups is None or not isinstance(budgets, Mapping | pd.Series):
        return None
    members = list_members(groups, assets)
    named = {name: members[name] for name, _ in budgets.items() if name in members}
    return named if any(name not in assets for name in named) else None


def build_region(constraints: Constraints, law: JointLaw) -> Region:
    """Return the feasible region, after checking the constraints against the law's assets."""
    if not isinstance(constraints, Constraints):
        raise InputError(f"constraints must be like Constraints(upper=0.35), not {constraints!r}.")
    region = _region_for_assets(constraints, law.assets)
    if constraints.benchmark is not None:
        region = replace(region, tracking=_build_tracking(constraints, law))
    if constraints.yearly_volatility is not None:
        target = _build_target(constraints.yearly_volatility, constraints.periods_per_year, law)
        region = replace(region, target=target)
    return region


def _region_for_assets(constraints: Constraints, assets: pd.Index) -> Region:
    """Return the region without the benchmark and the volatility target, which need a law."""
    if constraints.holdings is None and limits_turnover(constraints):
        raise InputError("Turnover is measured from the present weights. Give holdings too.")
    lower = _parse_bounds(constraints.lower, assets, "lower", default=0.0, no_bound=-np.inf)
    upper = _parse_bounds(constraints.upper, assets, "upper", default=np.inf, no_bound=np.inf)
    limits = _group_limits(constraints, assets) + _linear_limits(constraints, assets)
    if constraints.max_turnover is not None:
        name = f"turnover <= {constraints.max_turnover:.10g}"
        limits.append(Limit(name, np.zeros(len(assets)), constraints.max_turnover, per_turnover=1))
    if constraints.max_gross is not None:
        name = f"gross exposure <= {constraints.max_gross:.10g}"
        limits.append(Limit(name, np.zeros(len(assets)), constraints.max_gross, per_gross=1))
    selection = None
    if constraints.max_assets or constraints.min_holding:
        selection = Selection(constraints.max_assets or len(assets), constraints.min_holding or 0.0)
    return Region(
        assets,
        lower,
        upper,
        tuple(limits),
        holdings=_parse_holdings(constraints.holdings, assets),
        costs=_parse_costs(constraints, assets) / (constraints.holding_period or 1),
        total=constraints.budget,
        selection=selection,
    )


def _parse_bounds(
    bounds: ByAsset | None, assets: pd.Index, name: str, default: float, no_bound: float
) -> Array:
    """Return a bound for each asset. Those that a dict leaves out get the default."""
    values = no_bound if bounds is None else labels.fill_defaults(bounds, assets, default)
    return labels.vector(values, assets, name, allowed=no_bound)


def _parse_holdings(holdings: ByAsset | None, assets: pd.Index) -> Array | None:
    if holdings is None:
        return None
    weights = labels.vector(labels.fill_defaults(holdings, assets), assets, "holdings")
    if are_amounts(weights):
        gross = np.abs(weights).sum()
        raise InputError(f"holdings are weights, but come to {gross:g}. Divide them by the wealth.")
    return weights


def _parse_benchmark(benchmark: Any, assets: pd.Index) -> Array:
    """Return the benchmark's weights, from one asset's name or from weights."""
    if isinstance(benchmark, str):
        benchmark = {benchmark: 1}
    weights = parse_partial_vector(benchmark, assets, "the benchmark")
    if are_amounts(weights):
        raise InputError("The benchmark is made of weights. Divide it by its sum.")
    return weights


def _parse_range(name: str, row: Array, lower: object, upper: object) -> list[Limit]:
    """Return the limits for lower <= row'x <= upper, where either end may be None."""

    def parse_end(end: object, no_limit: float) -> float:
        if end is None or end == no_limit:
            return no_limit
        return checks.number(end, f"A limit of {name}")

    return range_limits(name, row, parse_end(lower, -math.inf), parse_end(upper, math.inf))


def _parse_group_bounds(bounds: ByGroup, groups: list[Any], argument: str) -> dict[Any, Any]:
    """Return the bound of each group that has one."""
    if bounds is None:
        return {}
    by_name: dict[Any, Any]
    if isinstance(bounds, Mapping | pd.Series):
        by_name = dict(bounds.items())
    else:
        by_name = dict.fromkeys(groups, bounds)
    unknown = [name for name in by_name if name not in groups]
    if unknown or not groups:
        raise InputError(
            f"{argument} limits {labels.listing(unknown) or 'groups'}, but the groups are "
            f"{labels.listing(groups) or 'not given'}. List each group's assets in groups."
        )
    return by_name


def _group_limits(constraints: Constraints, assets: pd.Index) -> list[Limit]:
    indicators = {} if constraints.groups is None else group_indicators(constraints.groups, assets)
    lower = _parse_group_bounds(constraints.group_lower, list(indicators), "group_lower")
    upper = _parse_group_bounds(constraints.group_upper, list(indicators), "group_upper")
    limits = []
    for name, row in indicators.items():
        limits += _parse_range(f"group {name}", row, lower.get(name), upper.get(name))
    return limits


def _linear_limits(constraints: Constraints, assets: pd.Index) -> list[Limit]:
    limits = []
    for name, (row, lower, upper) in _parse_linear(constraints.linear, assets).items():
        limits += _parse_range(str(name), row, lower, upper)
    return limits


def _parse_linear(linear: Linear | None, assets: pd.Index) -> dict[Any, tuple[Array, Any, Any]]:
    """Return the coefficients, the lower limit and the upper limit of each linear constraint."""
    if linear is None:
        return {}
    if isinstance(linear, pd.DataFrame):
        linear = linear, 0, 0
    if isinstance(linear, tuple) and len(linear) == 3 and isinstance(linear[0], pd.DataFrame):
        matrix, names = parse_asset_table(linear[0], assets, "linear")
        lower = _parse_bounds_by_name(linear[1], names, "the lower limits of linear", -np.inf)
        upper = _parse_bounds_by_name(linear[2], names, "the upper limits of linear", np.inf)
        return {name: (matrix[:, k], lower[k], upper[k]) for k, name in enumerate(names)}
    if not isinstance(linear, Mapping) or not all(
        isinstance(entry, tuple | list) and len(entry) == 3 for entry in linear.values()
    ):
        raise InputError(
            "linear must be a dict of name: (coefficients, lower, upper), a frame of loadings, or "
            "(loadings, lower, upper)."
        )
    return {
        name: (parse_partial_vector(row, assets, f"the coefficients of {name}"), low, high)
        for name, (row, low, high) in linear.items()
    }


def _parse_bounds_by_name(bounds: ByGroup, names: pd.Index, what: str, no_bound: float) -> Array:
    """Return a bound for each column of loadings. Those that are left out have none."""
    given = bounds.to_dict() if isinstance(bounds, pd.Series) else bounds
    values = no_bound if given is None else labels.fill_defaults(given, names, no_bound)
    return labels.vector(values, names, what, allowed=no_bound, among="columns")


def _build_tracking(constraints: Constraints, law: JointLaw) -> Tracking:
    covariance = _require_covariance(law)
    max_error = constraints.max_tracking or math.inf
    if math.sqrt(covariance.diagonal().max()) < max_error < math.inf:
        warn(
            f"max_tracking is for one period, and {max_error:g} is above every asset's volatility. "
            "For daily rows, divide a yearly figure by 16.",
            DoubtfulResultWarning,
        )
    benchmark = _parse_benchmark(constraints.benchmark, law.assets)
    return Tracking(covariance, benchmark, max_error, f"tracking <= {max_error:.6g}")


def _build_target(yearly: float, periods_per_year: float | None, law: JointLaw) -> Target:
    if periods_per_year is None:
        raise InputError("yearly_volatility needs periods_per_year, such as 252 for daily rows.")
    covariance = _require_covariance(law)
    highest_volatility = math.sqrt(covariance.diagonal().max() * periods_per_year)
    if yearly >= 1 > highest_volatility:
        warn(
            f"yearly_volatility is a fraction. For {yearly:g}%, give {yearly / 100:g}.",
            DoubtfulResultWarning,
        )
    return Target(covariance, periods_per_year, yearly)


def _require_covariance(law: JointLaw) -> Matrix:
    covariance = get_covariance(law)
    if covariance is None:
        raise InputError(
            f"{law} has no volatility to aim at or to limit. Use a family such as nig."
        )
    return covariance


def constraints_at_rebalance(
    constraints: Constraints,
    universe: pd.Index,
    assets: pd.Index,
    holdings: pd.Series | None,
    forced_sales: float,
) -> Constraints:
    """Return the constraints for one rebalance of a backtest.

    `assets` are those of the `universe` that have data on that date. `holdings` is None before the
    first purchase, whose turnover is neither limited nor penalized. Reinvesting the weight of
    `forced_sales` does not count against the limit on turnover either.
    """
    changes: dict[str, Any] = {}
    if holdings is not None:
        changes["holdings"] = holdings
    if holdings is None and constraints.holdings is None and limits_turnover(constraints):
        changes = {"max_turnover": None, "turnover_penalty": 0}
    elif forced_sales and constraints.max_turnover is not None:
        changes["max_turnover"] = constraints.max_turnover + forced_sales
    if changes:
        constraints = replace(constraints, **changes)
    if len(assets) == len(universe):
        return constraints
    return _restrict_to_assets(constraints, universe, assets)


def _restrict_to_assets(
    constraints: Constraints, universe: pd.Index, assets: pd.Index
) -> Constraints:
    """Return constraints that were written for the `universe`, for some of its `assets` alone."""
    region = _region_for_assets(constraints, universe)
    is_kept = universe.isin(assets)
    changes: dict[str, Any] = {"lower": region.lower[is_kept], "upper": region.upper[is_kept]}
    if region.holdings is not None:
        changes["holdings"] = region.holdings[is_kept]
    changes["turnover_penalty"] = _parse_costs(constraints, universe)[is_kept]
    if constraints.groups is not None:
        changes["groups"] = {
            name: [member for member in members if member in assets]
            for name, members in list_members(constraints.groups, universe).items()
        }
    changes["linear"] = {
        name: (row[is_kept], lower, upper)
        for name, (row, lower, upper) in _parse_linear(constraints.linear, universe).items()
    }
    if constraints.benchmark is not None:
        benchmark = _parse_benchmark(constraints.benchmark, universe)
        if benchmark[~is_kept].any():
            lacking = labels.listing(universe[~is_kept & (benchmark != 0)])
            raise InputError(f"The benchmark holds {lacking}, which lacks data here. Start later.")
        changes["benchmark"] = benchmark[is_kept]
    return replace(constraints, **changes)


def describe_constraints(constraints: Constraints, n_assets: int) -> list[str]:
    """Return a phrase for each constraint that limits anything, for a report."""
    phrases = ["any short sale"] if constraints.lower is None else []
    phrases += _describe_bounds(constraints.lower, "weight", "at least", 0, n_assets)
    phrases += _describe_bounds(constraints.upper, "weight", "at most", math.inf, n_assets)
    phrases += _describe_bounds(constraints.group_lower, "group", "at least", -math.inf)
    phrases += _describe_bounds(constraints.group_upper, "group", "at most", math.inf)
    phrases += _describe_linear(constraints.linear)
    if constraints.budget != 1:
        phrases.append(f"a net weight of {constraints.budget:.0%}")
    if _has_costs(constraints):
        costs = np.unique(_numbers_in(constraints.turnover_penalty))
        span = f"{costs[0]:g}" if len(costs) == 1 else f"{costs[0]:g} to {costs[-1]:g}"
        phrases.append(f"a penalty on turnover of {span}")
    for name, template in _PHRASES.items():
        if getattr(constraints, name):
            phrases.append(template.format(getattr(constraints, name)))
    return phrases


def _describe_linear(linear: Linear | None) -> list[str]:
    if isinstance(linear, pd.DataFrame):
        return [f"no exposure to {labels.listing(linear.columns)}"]
    if isinstance(linear, tuple):
        lower = _describe_bounds(linear[1], "exposure", "at least", -math.inf)
        return lower + _describe_bounds(linear[2], "exposure", "at most", math.inf)
    return [f"a limit on {name}" for name in linear or {}]


def _describe_bounds(
    bounds: Any, noun: str, relation: str, default: float, n_assets: int | None = None
) -> list[str]:
    """Return a phrase for each distinct bound but the default, such as "A, B at most 20.0%"."""
    values = pd.Series(bounds, dtype=float)
    if values.empty or (values == default).all():
        return []
    names_only_some = isinstance(bounds, Mapping | pd.Series) and len(values) != n_assets
    is_uniform = values.nunique() == 1 and not names_only_some
    phrases = []
    for _, alike in values[values != default].groupby(values):
        subject = f"each {noun}" if is_uniform else labels.listing(alike.index)
        bound = alike.iloc[0]
        limit = f"{relation} {bound:.1%}" if math.isfinite(bound) else "unbounded"
        phrases.append(f"{subject} {limit}")
    return phrases
