"""The results of the rules that split risk by asset: `Allocation`, `Frontier`, `LookThrough`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.display import Displayable
from tailparity._core.document import Document, Number, Paragraph, Row, Table, make_rows
from tailparity._core.errors import DoubtfulResultWarning, InputError, NoSolutionError, warn
from tailparity._core.types import Array
from tailparity.allocation._inputs import GroupBudgets, are_amounts, group_by_asset
from tailparity.allocation._region import Region
from tailparity.allocation.measures._base import Measure, not_homogeneous_error
from tailparity.distributions import Risk

OTHER = "Other"  # the group of the assets that are in none
_BEFORE_SCALING = " before scaling"
# A target risk that is this high, and needs this much leverage, was probably meant for a year.
_DOUBTFUL_RISK = 0.04
_DOUBTFUL_LEVERAGE = 3
_MOST_WEIGHT_COLUMNS = 8  # a frontier of more assets names only its largest weights
_VISIBLE_WEIGHT = 5e-4


class Allocation(Displayable):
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
        groups: GroupBudgets | None = None,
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
        self._groups = groups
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
        """Whether each share is within 1e-9 of its budget, if any; by group, if they were so."""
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
            groups=self._groups,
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

    def _document(self) -> Document:
        return self._build_document("the forecast horizon", None)

    def _build_document(self, span: str, periods_per_year: float | None) -> Document:
        """Return the table by asset, then the risk over `span` and how the mandate came out."""
        weight_format, risk_format = choose_formats(self)
        columns = {"Amount" if self._in_money else "Weight": (self.weights, weight_format)}
        if self._has_shares:
            columns["Risk contribution"] = self.contributions, risk_format
            columns["Risk share"] = self.shares, ".2%"
        if self.budgets is not None and not self._budgets_met:
            columns["Budget"] = self.budgets, ".2%"
        frame = pd.DataFrame({title: values for title, (values, _) in columns.items()})
        formats = {title: spec for title, (_, spec) in columns.items()}
        totals = make_rows(frame.sum().to_frame("Total").T, formats)
        if self.cash and not self._in_money:
            totals.append(["Cash", Number(self.cash, weight_format), *[""] * (len(columns) - 1)])
        table = Table(["Asset", *columns], make_rows(frame, formats), totals, name="assets")

        if self._has_shares:
            lines = [f"Risk over {span} ({self._measure}): {self.risk:{risk_format}}"]
        else:
            lines = [
                f"Risk over {span} ({self._measure}): {self.risk:.6g}",
                "The measure is not homogeneous, so it has no contributions.",
            ]
        lines += self._describe_mandate(periods_per_year)
        return [table, Paragraph("\n".join(lines))]

    def _describe_mandate(self, periods_per_year: float | None) -> Iterator[str]:
        """Yield a line on each budget, target and limit that shaped the weights."""
        if self._groups is not None:
            shares = self._groups.shares(self._weights, self._risk)
            parts = []
            for name, share, budget in zip(
                self._groups.names, shares, self._groups.budgets, strict=True
            ):
                aim = "" if self._budgets_met else f" (budget {budget:.2%})"
                parts.append(f"{labels.show(name)} {share:.2%}{aim}")
            yield f"Risk share by group: {', '.join(parts)}"
        if self._budgets_met is False:
            yield "The budgets are not met."
        if self.tracking is not None:
            line = f"Tracking error: {self.tracking:.4%} a period"
            if periods_per_year:
                line += f", {self.tracking * math.sqrt(periods_per_year):.2%} a year"
            yield line
        if self._region is not None and self._region.target is not None:
            target = self._region.target
            volatility = target.volatility(self._weights)
            line = f"Volatility: {volatility:.2%} a year"
            if not math.isclose(volatility, target.yearly, rel_tol=1e-6):
                line += f"; the limits keep it from its target of {target.yearly:.2%}"
            yield line
        if self._proved is True:
            yield "This choice of assets is proved to be the best."
        elif self._proved is False:
            yield "This choice of assets is the best that was found; it is not proved."
        if self._binding:
            yield f"Binding: {labels.listing(self._binding)}"


class Frontier(Displayable):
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

    def _document(self) -> Document:
        _, risk_format = choose_formats(self[0])
        has_few_assets = self.weights.shape[1] <= _MOST_WEIGHT_COLUMNS
        rows: list[Row] = []
        for number, point in enumerate(self):
            figures = [Number(point.expected_return, risk_format), Number(point.risk, risk_format)]
            row: Row = [str(number), *figures]
            if has_few_assets:
                row += [Number(weight, "z.1%") for weight in point.weights]
            else:
                row.append(_name_largest(point.weights))
            rows.append(row)
        titles = [*map(labels.show, self.weights)] if has_few_assets else ["Largest weights"]
        header = ["Point", "Mean return", str(self[0].measure), *titles]
        return [Table(header, rows, name="frontier")]


def _name_largest(weights: pd.Series) -> str:
    """Return the three largest weights in words, with a count of the others."""
    held = weights[weights.abs() > _VISIBLE_WEIGHT]
    held = held.sort_values(key=abs, ascending=False, kind="stable")
    return labels.listing((f"{weight:.1%} {asset}" for asset, weight in held.items()), most=3)


class LookThrough(NamedTuple):
    """The risk of a portfolio of funds, split by fund and by the assets that the funds hold."""

    funds: Allocation
    assets: Allocation


def require_shares(allocation: Allocation) -> None:
    """Refuse an allocation whose contributions do not sum to its risk."""
    allocation._require_shares()


def choose_formats(allocation: Allocation) -> tuple[str, str]:
    """Return the formats of an allocation's weights and of its risks: money, or percentages."""
    return (",.2f", ",.2f") if allocation.in_money else (".2%", ".4%")


def describe_allocation(
    allocation: Allocation, span: str, periods_per_year: float | None
) -> Document:
    """Return an allocation's document, for a caller that knows how long the law's period is."""
    return allocation._build_document(span, periods_per_year)
