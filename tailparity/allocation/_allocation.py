"""The result of every rule."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.display import Tabular
from tailparity._core.errors import DoubtfulResultWarning, InputError, NoSolutionError, warn
from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import meets
from tailparity.allocation.constraints._region import Region
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import Risk

MOST_LEVERAGE = 20  # weights that sum to more are shown as amounts of money
OTHER = "Other"  # the group of the assets that are in none
_LEVERED, _YEARLY_RISK = 3, 0.04  # a target that needs such leverage, and is so high, is in doubt
_BEFORE = " before scaling"


def group_of_each(groups: Mapping[Any, Any] | pd.Series) -> pd.Series:
    """From each asset's group, or from each group's assets."""
    if not isinstance(groups, Mapping | pd.Series):
        raise InputError(
            "groups must be a dict, such as {'banks': ['JPM', 'GS']} or {'JPM': 'banks'}."
        )
    pairs: list[tuple[Any, Any]] = []
    for key, value in groups.items():
        is_list = isinstance(value, Iterable) and not isinstance(value, str)
        pairs += [(asset, key) for asset in value] if is_list else [(key, value)]
    assets = labels.unique(pd.Index([asset for asset, _ in pairs]), "assets among the groups")
    return pd.Series([group for _, group in pairs], assets, dtype=object).dropna()


def no_shares(measure: Measure) -> InputError:
    """The error for a measure that Euler's theorem does not split."""
    return InputError(
        f"The measure {str(measure)!r} is not homogeneous: twice the weights do not have twice the "
        "risk, so contributions would not sum to it. It can only be minimized. For shares, use a "
        "form that scales with the weights, as the root of a variance does, and its exact gradient."
    )


def terms_in_words(
    tracking: float | None,
    volatility: float | None,
    target: float | None,
    proved: bool | None,
    periods_per_year: float | None = None,
) -> list[str]:
    """A line for each that there is."""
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


class Allocation(Tabular):
    """A portfolio, and its risk split by asset. Only rules make it; it prints as a table.

    Attributes
    ----------
    risk, expected_return, cash : float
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
        budgets: Array | None,
        binding: Sequence[str],
        splits: bool,
        region: Region | None = None,
        proved: bool | None = None,
    ) -> None:
        self._assets, self._mean, self._weights = assets, mean, weights + 0.0
        self._risk = Risk(float(risk.value), risk.gradient, None)
        self._contributions = weights * risk.gradient + 0.0  # turns -0.0 into 0.0
        self._measure, self._budgets, self._binding = measure, budgets, binding
        self._splits = splits  # whether the contributions sum to the risk
        self._region, self._proved = region, proved

    def _require_shares(self) -> None:
        if not self._splits:
            raise no_shares(self._measure)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._assets.view(), name=name, copy=True)

    @property
    def risk(self) -> float:
        """The portfolio's risk; a loss is positive."""
        return self._risk.value

    @property
    def measure(self) -> Measure:
        """The measure of that risk."""
        return self._measure

    @property
    def weights(self) -> pd.Series:
        """The weight of each asset."""
        return self._series(self._weights, "weight")

    @property
    def marginal(self) -> pd.Series:
        """The derivative of the risk in each weight."""
        return self._series(self._risk.gradient, "marginal")

    @property
    def contributions(self) -> pd.Series:
        """Weight times marginal risk. They sum to `risk`."""
        self._require_shares()
        return self._series(self._contributions, "contribution")

    @property
    def shares(self) -> pd.Series:
        """Contributions as fractions of `risk`. They sum to 1."""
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
        """The shares that were asked for, if any."""
        return None if self._budgets is None else self._series(self._budgets, "budget")

    @property
    def budgets_met(self) -> bool | None:
        """Whether every share is within 1e-9 of its budget, if there were budgets."""
        return None if self._budgets is None else meets(self._weights, self._risk, self._budgets)

    @property
    def binding(self) -> list[str]:
        """The constraints that hold with no room to spare, but for bounds of zero."""
        return list(self._binding)

    @property
    def tracking(self) -> float | None:
        """The volatility of the return over the benchmark's for one period, if there was one."""
        tracking = self._region and self._region.tracking
        return tracking.of(self._weights) if tracking else None

    @property
    def yearly_volatility(self) -> float | None:
        """That which was reached, if there was a target."""
        target = self._region and self._region.target
        return target.of(self._weights) if target else None

    @property
    def proved(self) -> bool | None:
        """Whether no other choice of assets does better, if the rule had to choose some."""
        return self._proved

    def scaled_to(self, risk: float) -> "Allocation":
        """The same mix at another risk, with the rest in `cash`, which earns and costs nothing.

        Constraints held for the mix. They are not applied again, and a warning names those that
        the scaling breaks. To keep them, use ``Constraints(yearly_volatility=)``.

        Parameters
        ----------
        risk : float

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
        scaled = self._risk._replace(value=checks.positive(risk, "The target risk"))
        weights = self._weights * scaled.value / self.risk
        if scaled.value > _LEVERED * self.risk and _YEARLY_RISK <= scaled.value < 1:
            warn(
                f"A target risk is the {self._measure} of one period, not of a year, and "
                f"{scaled.value:g} takes {np.abs(weights).sum():.0%} of wealth. For daily rows, "
                "divide a yearly volatility by 16.",
                DoubtfulResultWarning,
            )
        if self._region and (broken := self._region.broken(weights)):
            warn(
                f"Scaling to the target risk breaks {labels.listing(broken)}. To keep the limits, "
                "give a yearly volatility among them in its place.",
                DoubtfulResultWarning,
            )
        binding = [f"{name.removesuffix(_BEFORE)}{_BEFORE}" for name in self._binding]
        rest = self._measure, self._budgets, binding, True, self._region, self._proved
        return Allocation(self._assets, self._mean, weights, scaled, *rest)

    def grouped(self, groups: Mapping[Any, Any] | pd.Series) -> pd.DataFrame:
        """The weights and the risk by group, such as by sector.

        Parameters
        ----------
        groups : dict or pandas.Series
            Each asset's group, or each group's assets. The others make the group "Other".

        Returns
        -------
        pandas.DataFrame
            Columns ``weight``, ``contribution`` and ``share``, the largest contribution first.
        """
        owners = group_of_each(groups)
        unknown = owners.index[~owners.index.isin(self._assets)]
        if len(unknown) == len(owners):
            raise InputError(f"The groups hold none of {labels.listing(self._assets)}.")
        table = pd.concat([self.weights, self.contributions, self.shares], axis=1)
        keys = owners.reindex(self._assets).fillna(OTHER).rename("group")
        return table.groupby(keys, sort=False).sum().sort_values("contribution", ascending=False)

    def to_frame(self) -> pd.DataFrame:
        """All figures by asset.

        Returns
        -------
        pandas.DataFrame
            Columns ``weight``, ``marginal``, ``contribution`` and ``share``. A measure that is
            not homogeneous has only the first two.
        """
        if not self._splits:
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
        if self.cash and not are_amounts(self._weights):
            notes.append(f"cash: {self.cash:.6g}")
        if self.budgets is not None and not self.budgets_met:
            table["budget"] = self.budgets
        return [table, *notes, *self._remarks()]


def are_amounts(weights: Array | pd.Series | list[float]) -> bool:
    """Whether they are too large for fractions of wealth, and so must be money."""
    return bool(np.abs(weights).sum() > MOST_LEVERAGE)


def remarks_on(allocation: Allocation) -> list[str]:
    """How the budgets and the mandate came out."""
    return allocation._remarks()
