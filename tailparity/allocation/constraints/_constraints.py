"""The limits of a mandate, by asset name."""

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.types import Array, ByAsset
from tailparity.allocation._inputs import MAX_LEVERAGE, are_amounts
from tailparity.allocation.constraints._linear import (
    ByGroup,
    Groups,
    by_asset,
    by_group,
    coefficients_of,
    limits_between,
    listed,
    membership,
)
from tailparity.allocation.constraints._region import Limit, Region
from tailparity.allocation.constraints._terms import Selection, Target, Tracking
from tailparity.distributions import JointLaw, Matrix, covariance_of

_POSITIVE = "max_gross", "max_tracking", "min_holding", "yearly_volatility", "periods_per_year"


@dataclass(frozen=True, eq=False, repr=False)
class Constraints:
    """Limits on the weights, for any rule. Names are matched when a rule gets them.

    Parameters
    ----------
    lower, upper : float, sequence, dict, pandas.Series or None, default 0 and None
        Bounds on each weight. None, or an infinity, is no bound; ``lower=None`` allows any short.
        Assets that a dict leaves out have the default.
    groups : dict, optional
        The assets in each group, by the group's name. Groups may overlap.
    group_lower, group_upper : float or dict, optional
        Limits on a group's total weight: one for all groups, or by name for some.
    linear : dict, optional
        ``{name: (coefficients, lower, upper)}`` keeps the sum of coefficient times weight between
        two limits, of which one may be None. Assets that the coefficients leave out count as 0.
    holdings : sequence, dict or pandas.Series, optional
        The present weights, which turnover is measured from. A backtest supplies them.
    max_turnover : float, optional
        A limit on ``sum(abs(weights - holdings))``, which counts both purchases and sales.
    turnover_penalty : float, default 0
        The risk that one unit of turnover is worth; for `maximum_return`, the return.
    budget : float, default 1
        The sum of the weights. 0 is market-neutral, and needs a negative `lower`.
    max_gross : float, optional
        A limit on ``sum(abs(weights))``.
    benchmark : name, sequence, dict or pandas.Series, optional
        One of the law's assets, or weights of them. Results then have their `tracking`.
    max_tracking : float, optional
        A limit on the volatility of the return over the benchmark's, for one period of the law.
    max_assets : int, optional
    min_holding : float, optional
        Each asset is held in at least this size, long or short, or not at all. With this or
        `max_assets`, a result says whether it is `proved` to be the best.
    yearly_volatility : float, optional
        Invest as much as gives this volatility, and keep or borrow the rest as cash. All other
        limits hold for those final weights, so `max_gross` caps the leverage.
    periods_per_year : float, optional
        How many of the law's periods make that year. A `Strategy` takes it from the dates.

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
    linear: Mapping[Any, tuple[ByAsset, float | None, float | None]] | None = None
    holdings: ByAsset | None = None
    max_turnover: float | None = None
    turnover_penalty: float = 0
    budget: float = 1
    max_gross: float | None = None
    benchmark: ByAsset | Hashable | None = None
    max_tracking: float | None = None
    max_assets: int | None = None
    min_holding: float | None = None
    yearly_volatility: float | None = None
    periods_per_year: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", None if self.groups is None else listed(self.groups))
        for item in fields(self):  # later changes to the caller's dicts must not reach this
            object.__setattr__(self, item.name, deepcopy(getattr(self, item.name)))
        trading = {"max_turnover": self.max_turnover, "turnover_penalty": self.turnover_penalty}
        for name, value in trading.items():
            if value is not None and checks.number(value, name) < 0:
                raise InputError(f"{name} cannot be negative, as {value:g} is.")
        self._require_sound_terms()
        self._warn_of_percentages()

    def _require_sound_terms(self) -> None:
        for name in _POSITIVE:
            if getattr(self, name) is not None:
                checks.positive(getattr(self, name), name)
        if self.max_assets is not None:
            checks.count(self.max_assets, "max_assets")
        if checks.number(self.budget, "budget") not in (0, 1) and self.yearly_volatility:
            raise InputError("yearly_volatility decides how much is invested. Drop the budget.")
        if self.max_tracking is not None and self.benchmark is None:
            raise InputError("max_tracking is measured against a benchmark. Give that too.")
        if self.budget <= 0 and self.lower is not None and (_figures(self.lower) >= 0).all():
            raise InputError(
                f"A budget of {self.budget:g} needs short sales. Give a negative lower, or None."
            )

    def _warn_of_percentages(self) -> None:
        """Without shorts, no weight exceeds 1 and no turnover 2, so a larger limit cannot bind."""
        is_long = self.lower is not None and not (_figures(self.lower) < 0).any()
        size = self.max_gross or (MAX_LEVERAGE if self.yearly_volatility else max(self.budget, 1))
        mosts = {"upper": size, "group_upper": size, "max_turnover": 4 * size} if is_long else {}
        mosts |= {"max_gross": MAX_LEVERAGE, "min_holding": size}
        for name, most in mosts.items():
            ceiling = 100 * (MAX_LEVERAGE if name == "max_gross" else 1)
            large = [x for x in _figures(getattr(self, name)) if most < x <= ceiling]
            effect = "is too much" if name == "min_holding" else "limits nothing"
            if large:
                warn(
                    f"{name} is a fraction of wealth, so {large[0]:g} {effect}. For "
                    f"{large[0]:g}%, give {large[0] / 100:g}.",
                    DoubtfulResultWarning,
                )

    def _in_order_of(self, assets: pd.Index) -> Region:
        """But for the terms that need a law."""
        if self.holdings is None and limits_trades(self):
            raise InputError("Turnover is measured from the present weights. Give holdings too.")
        lower, upper = (
            labels.vector(none if given is None else given, assets, name, allowed=none)
            for name, given, none in (
                ("lower", labels.completed(self.lower, assets), -np.inf),
                ("upper", labels.completed(self.upper, assets, np.inf), np.inf),
            )
        )
        limits = [*self._group_limits(assets), *self._linear_limits(assets)]
        if self.max_turnover is not None:
            name = f"turnover <= {self.max_turnover:.10g}"
            limits.append(Limit(name, np.zeros(len(assets)), self.max_turnover, per_turnover=1))
        if self.max_gross is not None:
            name = f"gross exposure <= {self.max_gross:.10g}"
            limits.append(Limit(name, np.zeros(len(assets)), self.max_gross, per_gross=1))
        holdings = selection = None
        if self.max_assets or self.min_holding:
            selection = Selection(self.max_assets or len(assets), self.min_holding or 0.0)
        if self.holdings is not None:
            holdings = labels.vector(labels.completed(self.holdings, assets), assets, "holdings")
            size = np.abs(holdings).sum()
            if size > MAX_LEVERAGE:
                raise InputError(
                    f"holdings are weights, but come to {size:g}. Divide them by the wealth."
                )
        trading = holdings, self.turnover_penalty or 0.0
        return Region(
            assets, lower, upper, tuple(limits), *trading, self.budget, selection=selection
        )

    def _benchmark(self, assets: pd.Index) -> Array:
        given: Any = self.benchmark
        given = {given: 1} if isinstance(given, str) else given
        weights = by_asset(given, assets, "the benchmark")
        if are_amounts(weights):
            raise InputError("The benchmark is made of weights. Divide it by its sum.")
        return weights

    def _tracking(self, law: JointLaw) -> Tracking | None:
        if self.benchmark is None:
            return None
        covariance, most = np.asarray(_covariance(law)), self.max_tracking or math.inf
        if math.sqrt(covariance.diagonal().max()) < most < math.inf:
            warn(
                f"max_tracking is for one period, and {most:g} is above every asset's volatility. "
                "For daily rows, divide a yearly figure by 16.",
                DoubtfulResultWarning,
            )
        return Tracking(covariance, self._benchmark(law.assets), most, f"tracking <= {most:.6g}")

    def _target(self, law: JointLaw) -> Target | None:
        if self.yearly_volatility is None:
            return None
        if self.periods_per_year is None:
            raise InputError(
                "yearly_volatility needs periods_per_year, such as 252 for daily rows."
            )
        target = Target(_covariance(law), self.periods_per_year, self.yearly_volatility)
        riskiest = math.sqrt(target.covariance.diagonal().max() * target.periods_per_year)
        if target.yearly >= 1 > riskiest:
            warn(
                f"yearly_volatility is a fraction. For {target.yearly:g}%, give "
                f"{target.yearly / 100:g}.",
                DoubtfulResultWarning,
            )
        return target

    def _group_limits(self, assets: pd.Index) -> list[Limit]:
        members = membership(self.groups or {}, assets)
        lower = by_group(self.group_lower, members, "group_lower")
        upper = by_group(self.group_upper, members, "group_upper")
        return [
            limit
            for name, row in members.items()
            for limit in limits_between(f"group {name}", row, lower.get(name), upper.get(name))
        ]

    def _linear_limits(self, assets: pd.Index) -> list[Limit]:
        entries, limits = self.linear or {}, []
        if not isinstance(entries, Mapping) or not all(
            isinstance(entry, tuple | list) and len(entry) == 3 for entry in entries.values()
        ):
            raise InputError("linear must be a dict of name: (coefficients, lower, upper).")
        for name, (coefficients, lower, upper) in entries.items():
            limits += limits_between(
                str(name), coefficients_of(coefficients, assets, name), lower, upper
            )
        return limits

    def __repr__(self) -> str:
        given = [(item, getattr(self, item.name)) for item in fields(self)]
        shown = [f"{item.name}={value!r}" for item, value in given if value is not item.default]
        return f"Constraints({', '.join(shown)})"


def _covariance(law: JointLaw) -> Matrix:
    covariance = covariance_of(law)
    if covariance is None:
        raise InputError(
            f"{law} has no volatility to aim at or to limit. Use a family such as nig."
        )
    return covariance


def _figures(given: Any) -> Array:
    """Faulty ones are refused later, where the assets are known."""
    with suppress(InputError):
        return labels.floats([*given.values()] if isinstance(given, Mapping) else given, "").ravel()
    return np.empty(0)


def limits_trades(constraints: Constraints) -> bool:
    """Whether they need the present weights."""
    return constraints.max_turnover is not None or bool(constraints.turnover_penalty)


def region_of(constraints: Constraints, law: JointLaw) -> Region:
    """The constraints that a rule was given, checked against its law."""
    if not isinstance(constraints, Constraints):
        raise InputError(f"constraints must be like Constraints(upper=0.35), not {constraints!r}.")
    region = constraints._in_order_of(law.assets)
    if constraints.benchmark is None and constraints.yearly_volatility is None:
        return region
    return replace(region, tracking=constraints._tracking(law), target=constraints._target(law))
