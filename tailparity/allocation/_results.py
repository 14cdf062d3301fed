"""The results of the rules that split risk by asset: `Allocation`, `Frontier`, `LookThrough`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.display import Tabular
from tailparity._core.errors import DoubtfulResultWarning, InputError, NoSolutionError, warn
from tailparity._core.types import Array
from tailparity.allocation._inputs import are_amounts, group_by_asset
from tailparity.allocation.constraints._region import Region
from tailparity.allocation.measures._base import Measure, not_homogeneous_error
from tailparity.distributions import Risk

OTHER = "Other"  # the group of the assets that are in none
_BEFORE_SCALING = " before scaling"
# A target risk that is this high, and needs this much leverage, was probably meant for a year.
_DOUBTFUL_RISK = 0.04
_DOUBTFUL_LEVERAGE = 3


class Allocation(Tabular):
    """A portfolio, and its risk split by asset. Only rules make it; it prints as a table.

    Attributes
    ----------
    risk, expected_return, cash : float
    in_money : bool
    measure : risk measure
    weights, marginal, contributions, shares : pandas.Series
    budgets : pandas.Series or None
    budgets_met : bool or None
    binding : list of str
    tracking, yearly_volatility : float or None
    proved : bool or None

    See Also
    --------
    plot_allocation, write_report : Show it.
    Book.trades : Turns it into orders.
    """

    def __init__(
        self,
        assets: pd.Index,
        mean: Array,
        weights: Array,
        risk: Risk,
        measure: Measure,
        *,
        in_money: bool | None,
        has_shares: bool = True,
        budgets: Array | None = None,
        budgets_met: bool | None = None,
        region: Region | None = None,
        binding: Sequence[str] = (),
        proved: bool | None = None,
    ) -> None:
        self._assets = assets
        self._mean = mean
        self._weights = weights + 0.0  # turns -0.0 into 0.0
        self._risk = Risk(float(risk.value), risk.gradient, None)
        self._contributions = weights * risk.gradient + 0.0
        self._measure = measure
        self._unit_is_inferred = in_money is None  # only for a user's bare weights
        self._in_money = are_amounts(weights) if in_money is None else in_money
        self._has_shares = has_shares  # whether the contributions sum to the risk
        self._budgets = budgets
        self._budgets_met = budgets_met
        self._region = region
        self._binding = binding
        self._proved = proved

    def _require_shares(self) -> None:
        if not self._has_shares:
            raise not_homogeneous_error(self._measure)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._assets.view(), name=name, copy=True)

    @property
    def risk(self) -> float:
        """The portfolio's risk; a loss is positive."""
        return self._risk.value

    @property
    def measure(self) -> Measure:
        """The risk measure."""
        return self._measure

    @property
    def weights(self) -> pd.Series:
        """The weight of each asset."""
        return self._series(self._weights, "weight")

    @property
    def in_money(self) -> bool:
        """Whether the weights and the risk are amounts of money, and not fractions of wealth."""
        return self._in_money

    @property
    def marginal(self) -> pd.Series:
        """The marginal risks: the derivative of the risk with respect to each weight."""
        return self._series(self._risk.gradient, "marginal")

    @property
    def contributions(self) -> pd.Series:
        """The Euler contributions, weight times marginal risk. They sum to `risk`."""
        self._require_shares()
        return self._series(self._contributions, "contribution")

    @property
    def shares(self) -> pd.Series:
        """The contributions as fractions of `risk`. They sum to 1."""
        self._require_shares()
        return self._series(self._contributions / self.risk, "share")

    @property
    def expected_return(self) -> float:
        """The portfolio's mean return under the law."""
        held = self._weights != 0
        return float(self._weights[held] @ self._mean[held])

    @property
    def cash(self) -> float:
        """One less the sum of the weights. It is negative if money is borrowed."""
        return round(1 - float(self._weights.sum()), 12) + 0.0

    @property
    def budgets(self) -> pd.Series | None:
        """The risk shares that were asked for, if any."""
        return None if self._budgets is None else self._series(self._budgets, "budget")

    @property
    def budgets_met(self) -> bool | None:
        """Whether every share is within 1e-9 of its budget, if there were budgets."""
        return self._budgets_met

    @property
    def binding(self) -> list[str]:
        """The names of the binding constraints, apart from bounds of zero."""
        return list(self._binding)

    @property
    def tracking(self) -> float | None:
        """The tracking error for one period, if the constraints had a benchmark."""
        if self._region is None or self._region.tracking is None:
            return None
        return self._region.tracking.error(self._weights)

    @property
    def yearly_volatility(self) -> float | None:
        """The portfolio's yearly volatility, if the constraints had a target for it."""
        if self._region is None or self._region.target is None:
            return None
        return self._region.target.volatility(self._weights)

    @property
    def proved(self) -> bool | None:
        """Whether no other choice of assets does better, if the rule had to choose some."""
        return self._proved

    def scaled_to(self, risk: float) -> "Allocation":
        """Scale the weights to a target risk. The rest is `cash`, which earns and costs nothing.

        The constraints are not applied again, and a warning names those that the scaling breaks.
        To keep them, use ``Constraints(yearly_volatility=)``.

        Parameters
        ----------
        risk : float
            The target for one period, in this allocation's measure.

        Returns
        -------
        Allocation
        """
        self._require_shares()
        if self.risk <= 0:
            raise NoSolutionError(
                f"This portfolio's {self._measure} is {self.risk:.6g}, and no amount of it has a "
                "positive one. Use a higher level or a centered measure."
            )
        target = checks.positive(risk, "The target risk")
        weights = self._weights * target / self.risk
        self._warn_of_scaling(weights, target)
        return Allocation(
            self._assets,
            self._mean,
            weights,
            self._risk._replace(value=target),
            self._measure,
            in_money=self._unit_after_scaling(weights, target),
            budgets=self._budgets,
            budgets_met=self._budgets_met,
            region=self._region,
            binding=[x.removesuffix(_BEFORE_SCALING) + _BEFORE_SCALING for x in self._binding],
            proved=self._proved,
        )

    def _warn_of_scaling(self, weights: Array, target: float) -> None:
        """Warn if the target looks like a yearly figure, or the new weights break constraints."""
        if target > _DOUBTFUL_LEVERAGE * self.risk and _DOUBTFUL_RISK <= target < 1:
            warn(
                f"A target risk is the {self._measure} of one period, not of a year, and "
                f"{target:g} takes {np.abs(weights).sum():.0%} of wealth. For daily rows, "
                "divide a yearly volatility by 16.",
                DoubtfulResultWarning,
            )
        violations = self._region.violations(weights) if self._region else []
        if violations:
            warn(
                f"Scaling to the target risk breaks {labels.listing(violations)}. To keep the "
                "limits, give a yearly volatility among them in its place.",
                DoubtfulResultWarning,
            )

    def _unit_after_scaling(self, weights: Array, target: float) -> bool | None:
        """Return the `in_money` argument of the allocation that is scaled to a target risk."""
        if self._in_money:
            return None if self._unit_is_inferred else True
        # A loss of all wealth or more, at a leverage that nobody takes, is a target in money.
        return target >= 1 and are_amounts(weights)

    def grouped(self, groups: Mapping[Any, Any] | pd.Series) -> pd.DataFrame:
        """Sum the weights and the risk by group, such as by sector.

        Parameters
        ----------
        groups : dict or pandas.Series
            Each asset's group, or each group's assets. Other assets form the group "Other".

        Returns
        -------
        pandas.DataFrame
            Columns ``weight``, ``contribution`` and ``share``, the largest contribution first.
        """
        asset_groups = group_by_asset(groups)
        if not asset_groups.index.isin(self._assets).any():
            raise InputError(f"The groups hold none of {labels.listing(self._assets)}.")
        table = pd.concat([self.weights, self.contributions, self.shares], axis=1)
        keys = asset_groups.reindex(self._assets).fillna(OTHER).rename("group")
        return table.groupby(keys, sort=False).sum().sort_values("contribution", ascending=False)

    def to_frame(self) -> pd.DataFrame:
        """Return all figures as a table with a row for each asset.

        Returns
        -------
        pandas.DataFrame
            Columns ``weight``, ``marginal``, ``contribution`` and ``share``. A measure that is
            not homogeneous has only the first two.
        """
        if not self._has_shares:
            return pd.concat([self.weights, self.marginal], axis=1)
        return pd.concat([self.weights, self.marginal, self.contributions, self.shares], axis=1)

    def _remarks(self) -> list[str]:
        target = self._region and self._region.target
        lines = ["The budgets are not met."] if self.budgets_met is False else []
        lines += terms_in_words(
            self.tracking, self.yearly_volatility, target.yearly if target else None, self._proved
        )
        if self._binding:
            lines.append(f"Binding: {labels.listing(self._binding)}")
        return lines

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        table, notes = self.to_frame(), [f"{self._measure}: {self.risk:.6g}"]
        if self.cash and not self._in_money:
            notes.append(f"cash: {self.cash:.6g}")
        if self.budgets is not None and not self.budgets_met:
            table["budget"] = self.budgets
        return [table, *notes, *self._remarks()]


class Frontier(Tabular):
    """The portfolios along an efficient frontier. Indexing and iteration give each `Allocation`.

    Attributes
    ----------
    expected_return, risk : pandas.Series
    weights : pandas.DataFrame
    """

    def __init__(self, points: list[Allocation]) -> None:
        self._points = points

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, point: int) -> Allocation:
        return self._points[point]

    def __iter__(self) -> Iterator[Allocation]:
        return iter(self._points)

    @property
    def expected_return(self) -> pd.Series:
        """The mean return of each portfolio."""
        return pd.Series([point.expected_return for point in self], name="expected_return")

    @property
    def risk(self) -> pd.Series:
        """The risk of each portfolio."""
        return pd.Series([point.risk for point in self], name="risk")

    @property
    def weights(self) -> pd.DataFrame:
        """The weights, with a row for each portfolio and a column for each asset."""
        return pd.DataFrame([point.weights for point in self]).reset_index(drop=True)

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        return [pd.concat([self.expected_return, self.risk, self.weights], axis=1)]


class LookThrough(NamedTuple):
    """The risk of a portfolio of funds, split by fund and by the assets that the funds hold."""

    funds: Allocation
    assets: Allocation


def require_shares(allocation: Allocation) -> None:
    """Refuse an allocation whose contributions do not sum to its risk."""
    allocation._require_shares()


def remarks_on(allocation: Allocation) -> list[str]:
    """Return sentences on how an allocation met its budgets and its mandate."""
    return allocation._remarks()


def terms_in_words(
    tracking: float | None,
    volatility: float | None,
    target: float | None,
    proved: bool | None,
    periods_per_year: float | None = None,
) -> list[str]:
    """Return a sentence on each of the tracking error, the volatility target and the selection."""
    lines = [] if tracking is None else [f"Tracking error: {tracking:.4%} a period"]
    if tracking is not None and periods_per_year:
        lines[0] += f", {tracking * math.sqrt(periods_per_year):.2%} a year"
    if volatility is not None and target is not None:
        is_met = math.isclose(volatility, target, rel_tol=1e-6)
        missed = "" if is_met else f"; the limits keep it from its target of {target:.2%}"
        lines.append(f"Volatility: {volatility:.2%} a year{missed}")
    if proved is not None:
        verdict = "proved to be the best" if proved else "the best that was found; it is not proved"
        lines.append(f"This choice of assets is {verdict}.")
    return lines
