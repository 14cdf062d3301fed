"""The feasible region: a mandate's constraints as arrays, in the order of a law's assets.

A `Region` keeps each constraint with its name, so that results and errors can say which ones bind
or conflict. Solvers take it as a `Polyhedron`: bounds, rows of a matrix, and kinks.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.labels import show
from tailparity._core.types import Array
from tailparity.allocation._polyhedron import Kinks, Polyhedron
from tailparity.distributions import Matrix, Risk

# These three are in units of weight.
TOLERANCE = 1e-9  # by which a returned portfolio may violate a constraint
ROUNDING = 1e-12  # a violation that is only the rounding of a sum
_SOLVER_NOISE = 2e-10  # what an interior-point method leaves between a weight and its bound

_BUDGET_NAME = "weights that sum to "


class Limit(NamedTuple):
    """The constraint coefficients'x + per_turnover turnover(x) + per_gross sum|x| <= bound."""

    name: str
    coefficients: Array
    bound: float
    is_equality: bool = False
    per_turnover: float | Array = 0.0  # for all assets, or for each
    per_gross: float = 0.0


def range_limits(name: str, coefficients: Array, lower: float, upper: float) -> list[Limit]:
    """Return the limits for lower <= coefficients'x <= upper. An infinite end needs none."""
    if lower == upper:
        return [Limit(f"{name} = {upper:.10g}", coefficients, upper, is_equality=True)]
    limits = (
        Limit(f"{name} >= {lower:.10g}", -coefficients, -lower),
        Limit(f"{name} <= {upper:.10g}", coefficients, upper),
    )
    return [limit for limit in limits if math.isfinite(limit.bound)]


def _volatility(covariance: Matrix, weights: Array) -> float:
    return math.sqrt(max(float(weights @ (covariance @ weights)), 0))


class Tracking(NamedTuple):
    """A benchmark, and a limit on the tracking error against it, which may be infinite."""

    covariance: Matrix
    benchmark: Array
    max_error: float
    name: str

    def error(self, weights: Array) -> float:
        """Return the tracking error for one period."""
        return _volatility(self.covariance, weights - self.benchmark)

    def slack(self, weights: Array) -> float:
        """Return the unused tracking error, as a weight in an asset of average variance."""
        typical_volatility = math.sqrt(self.covariance.diagonal().mean() or 1)
        return (self.max_error - self.error(weights)) / typical_volatility

    def overshoot(self, weights: Array) -> Risk:
        """Return ((error / max_error)^2 - 1) / 2, which is smooth, and its derivatives."""
        active = weights - self.benchmark
        gradient = self.covariance @ active / self.max_error**2
        value = (float(active @ gradient) - 1) / 2
        return Risk(value, gradient, lambda: self.covariance * self.max_error**-2)

    def in_units_of(self, size: float) -> "Tracking":
        """Return the same limit for weights that are divided by `size`."""
        return self._replace(benchmark=self.benchmark / size, max_error=self.max_error / size)


class Target(NamedTuple):
    """A yearly volatility, to be reached by choosing how much to invest."""

    covariance: Matrix
    periods_per_year: float
    yearly: float
    max_total: float = math.inf  # a cap on the amount invested that is not among the limits

    def volatility(self, weights: Array) -> float:
        """Return the portfolio's yearly volatility, by the square-root-of-time rule."""
        return _volatility(self.covariance, weights) * math.sqrt(self.periods_per_year)


class Selection(NamedTuple):
    """A cardinality constraint, and a size below which an asset may not be held at all."""

    max_assets: int
    min_holding: float

    @property
    def count_name(self) -> str:
        """What messages call the cardinality constraint."""
        return f"number of assets <= {self.max_assets}"

    def is_too_small(self, weights: Array) -> np.ndarray:
        """Return a mask of the holdings that are below `min_holding`."""
        return np.asarray((weights != 0) & (np.abs(weights) < self.min_holding - TOLERANCE))

    def binding(self, weights: Array, assets: pd.Index) -> list[str]:
        """Return the names of the constraints on count and size that have no slack."""
        is_full = np.count_nonzero(weights) == self.max_assets < len(assets)
        at_minimum = (weights != 0) & (np.abs(np.abs(weights) - self.min_holding) < TOLERANCE)
        return self._names(is_full, assets[at_minimum])

    def violations(self, weights: Array, assets: pd.Index) -> list[str]:
        """Return the names of the constraints on count and size that the weights violate."""
        has_too_many = int(np.count_nonzero(weights)) > self.max_assets
        return self._names(has_too_many, assets[self.is_too_small(weights)])

    def _names(self, include_count: bool, assets: pd.Index) -> list[str]:
        names = [f"size of {show(asset)} >= {self.min_holding:.10g}" for asset in assets]
        return [self.count_name, *names] if include_count else names


class _Rows(NamedTuple):
    """A region's limits as arrays with a row for each, scaled so that slack is a weight."""

    coefficients: Array
    per_turnover: Array
    per_gross: Array
    rhs: Array


@dataclass(frozen=True)
class Region:
    """The portfolios that a rule may choose from.

    The budget constraint, that the weights sum to `total`, is not among the limits until
    `fully_invested` adds it. `selection` and `target` are met by searches over many solves, so
    neither `polyhedron` nor `contains` includes them.
    """

    assets: pd.Index
    lower: Array
    upper: Array
    limits: tuple[Limit, ...] = ()
    holdings: Array | None = None  # the weights that turnover is measured from
    costs: float | Array = 0.0  # for each period, of a unit traded: for all assets, or for each
    total: float = 1.0
    tracking: Tracking | None = None
    selection: Selection | None = None
    target: Target | None = None
    unit: float = 1.0  # the user's weight that a weight of 1 stands for, for messages

    @classmethod
    def unbounded(cls, assets: pd.Index) -> "Region":
        """Return the region that holds every portfolio."""
        return cls(assets, np.full(len(assets), -np.inf), np.full(len(assets), np.inf))

    @cached_property
    def penalty(self) -> float:
        """The highest cost of trading a unit of any asset."""
        return float(np.max(self.costs))

    def with_limits(self, *limits: Limit) -> "Region":
        """Return the region with further limits."""
        return replace(self, limits=(*self.limits, *limits))

    def with_signs(self, signs: Array, min_size: float = 0.0) -> "Region":
        """Return the part in which each position has its sign and at least `min_size`.

        A sign of 0 keeps an asset out.
        """
        lower = np.where(signs >= 0, np.maximum(self.lower, min_size * signs), self.lower)
        upper = np.where(signs <= 0, np.minimum(self.upper, min_size * signs), self.upper)
        return replace(self, lower=lower, upper=upper)

    def without_penalty(self) -> "Region":
        """Return the same portfolios, with no penalty on turnover."""
        return replace(self, costs=0.0)

    def fully_invested(self, signs: Array | None = None) -> "Region":
        """Return the region with the budget constraint sum(x) = total, or signs'x = total."""
        row = np.ones(len(self.assets)) if signs is None else signs
        name = f"{_BUDGET_NAME}{self.total * self.unit:.10g}"
        budget = Limit(name, row, self.total, is_equality=True)
        # A limit on gross exposure that equals the total bars shorts, and says nothing else.
        limits = [x for x in self.limits if not (x.per_gross and x.bound == self.total)]
        lower = self.lower if len(limits) == len(self.limits) else np.maximum(self.lower, 0)
        return replace(self, lower=lower, limits=(*limits, budget))

    def with_unit_total(self) -> "Region":
        """Return the region for weights that are divided by the total, which must be positive."""
        total = self.total
        if total == 1:
            return self
        return replace(
            self,
            lower=self.lower / total,
            upper=self.upper / total,
            limits=tuple(limit._replace(bound=limit.bound / total) for limit in self.limits),
            holdings=None if self.holdings is None else self.holdings / total,
            total=1.0,
            tracking=None if self.tracking is None else self.tracking.in_units_of(total),
            unit=self.unit * total,
        )

    def with_interior(self) -> "Region":
        """Return the region with each inequality relaxed by a third of the tolerance."""
        limits = []
        for limit in self.limits:
            margin = 0 if limit.is_equality else TOLERANCE / 3 * np.abs(limit.coefficients).max()
            limits.append(limit._replace(bound=limit.bound + margin))
        return replace(self, limits=tuple(limits))

    def turnover(self, weights: Array) -> float:
        """Return the sum of the purchases and sales that lead from the holdings to `weights`."""
        return float(self._trade_sizes(weights).sum())

    def _trade_sizes(self, weights: Array) -> Array:
        return np.zeros(len(weights)) if self.holdings is None else np.abs(weights - self.holdings)

    def turnover_cost(self, weights: Array) -> float:
        """Return the penalty on the turnover that leads to `weights`."""
        return float((self.costs * self._trade_sizes(weights)).sum())

    def net_gain(self, gains: Array, weights: Array) -> float:
        """Return gains'weights, less the penalty on turnover."""
        return float(gains @ weights) - self.turnover_cost(weights)

    @cached_property
    def polyhedron(self) -> Polyhedron:
        """The region with its absolute values written as |d| = 2 max(d, 0) - d.

        Turnover has d = x - holdings, and gross exposure has d = x. Where the bounds settle the
        sign of d, its absolute value is linear and needs no kink.
        """
        n = len(self.assets)
        coefficients, per_turnover, per_gross, rhs = self._rows
        # The cost comes first in these tables, as if it were one more row.
        linear = np.vstack([np.zeros(n), coefficients])
        rhs = np.append(0, rhs)
        holdings = np.zeros(n) if self.holdings is None else self.holdings
        by_trade = np.vstack([np.full(n, self.costs), per_turnover])
        by_size = np.outer(np.append(0, per_gross), np.ones(n))
        levels = np.array([holdings, np.zeros(n)])
        factors = np.array([by_trade, by_size]).swapaxes(0, 1)  # indexed [row, level, asset]
        slopes = factors * np.where(self.lower >= levels, 1, -1)
        linear += slopes.sum(axis=1)
        rhs += (slopes * levels).sum(axis=(1, 2))
        is_kink = factors.any(axis=0) & (self.lower < levels) & (levels < self.upper)
        at_kinks = 2 * factors[:, is_kink]
        kinks = Kinks(np.nonzero(is_kink)[1], levels[is_kink], at_kinks[1:], at_kinks[0])
        ceiling = None
        if self.tracking and math.isfinite(self.tracking.max_error):
            ceiling = self.tracking.overshoot
        return Polyhedron(
            self.lower,
            self.upper,
            linear[1:],
            rhs[1:],
            self._is_equality,
            linear[0],
            kinks,
            ceiling,
        )

    @cached_property
    def _rows(self) -> _Rows:
        n = len(self.assets)
        table = np.empty((len(self.limits), 2 * n + 2))
        for row, limit in zip(table, self.limits, strict=True):
            row[:n] = limit.coefficients
            row[n:-2] = limit.per_turnover
            row[-2:] = limit.per_gross, limit.bound
        largest = np.abs(table[:, :-1]).max(axis=1, keepdims=True)
        table /= np.where(largest > 0, largest, 1)
        return _Rows(table[:, :n], table[:, n:-2], table[:, -2], table[:, -1])

    @cached_property
    def _is_equality(self) -> np.ndarray:
        return np.array([limit.is_equality for limit in self.limits], dtype=bool)

    def _slacks(self, weights: Array) -> Array:
        """Return the slack of each limit, and then that of any limit on tracking error."""
        coefficients, per_turnover, per_gross, rhs = self._rows
        slacks = rhs - coefficients @ weights - per_turnover @ self._trade_sizes(weights)
        slacks -= per_gross * np.abs(weights).sum()
        slacks = np.where(self._is_equality, -np.abs(slacks), slacks)
        return np.append(slacks, self.tracking.slack(weights)) if self.tracking else slacks

    def _named_slacks(self, weights: Array) -> list[tuple[str, float]]:
        names = [limit.name for limit in self.limits]
        if self.tracking:
            names.append(self.tracking.name)
        return list(zip(names, self._slacks(weights).tolist(), strict=True))

    def min_slack(self, weights: Array) -> float:
        """Return the least slack of any constraint. It is concave, and negative outside."""
        slacks = [weights - self.lower, self.upper - weights, self._slacks(weights)]
        return float(np.concatenate(slacks).min())

    def contains(self, weights: Array, tolerance: float = TOLERANCE) -> bool:
        """Return whether the portfolio is feasible, to within the tolerance."""
        return self.min_slack(weights) >= -tolerance

    def bound_names(self, floors: np.ndarray, caps: np.ndarray) -> list[str]:
        """Return the names of the lower bounds in the mask `floors`, and of the upper in `caps`."""
        assets = self.assets.tolist()
        return [
            f"{show(assets[i])} {relation} {bounds[i] * self.unit:.10g}"
            for relation, bounds, mask in ((">=", self.lower, floors), ("<=", self.upper, caps))
            for i in np.flatnonzero(mask).tolist()
        ]

    def binding(self, weights: Array) -> list[str]:
        """Return the names of the binding constraints, apart from the budget and bounds of zero."""
        at_floor = (np.abs(weights - self.lower) < TOLERANCE) & (self.lower != 0)
        at_cap = (np.abs(weights - self.upper) < TOLERANCE) & (self.upper != 0)
        names = self.bound_names(at_floor, at_cap)
        names += [
            name
            for name, slack in self._named_slacks(weights)
            if slack < TOLERANCE and not name.startswith(_BUDGET_NAME)
        ]
        if self.selection:
            names += self.selection.binding(weights, self.assets)
        return names

    def violations(self, weights: Array) -> list[str]:
        """Return the names of the constraints that the portfolio violates."""
        names = self.bound_names(weights < self.lower - TOLERANCE, weights > self.upper + TOLERANCE)
        names += [name for name, slack in self._named_slacks(weights) if slack < -TOLERANCE]
        if self.selection:
            names += self.selection.violations(weights, self.assets)
        return names

    def snap(self, weights: Array, signs: Array, noise: float = _SOLVER_NOISE) -> Array:
        """Return a solver's weights without its noise.

        A weight within `noise` of a bound or of its holding is set to it. The other weights are
        then scaled so that signs'x is the total again.
        """
        weights = weights.copy()
        is_snapped = np.zeros(len(weights), dtype=bool)
        gross_kinks = np.zeros(len(weights)) if self._rows.per_gross.any() else None
        for levels in (gross_kinks, self.holdings, self.lower, self.upper):
            if levels is not None:
                is_near = np.abs(weights - levels) < noise
                weights[is_near] = levels[is_near]
                is_snapped |= is_near
        free_sizes = np.abs(weights) * ~is_snapped
        if free_sizes.any():
            weights += signs * free_sizes / free_sizes.sum() * (self.total - signs @ weights)
        return weights
