"""The portfolios that a rule may choose from, as named limits and as a polyhedron."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.labels import show
from tailparity._core.types import Array
from tailparity.allocation.constraints._shapes import Cone, Polyhedron
from tailparity.allocation.constraints._terms import Selection, Target, Tracking

_INVESTED = "weights that sum to "
TOLERANCE = 1e-9  # by which a returned portfolio may miss a limit, in units of weight
EXACTLY = 1e-12  # a miss that is only the rounding of a sum
_NOISE = 2e-10  # what an interior-point method leaves between a weight and its bound


class Limit(NamedTuple):
    """coefficients'x, with its parts of turnover and of sum(abs(x)), is at most `bound`."""

    name: str
    coefficients: Array
    bound: float
    equal: bool = False
    per_turnover: float = 0.0
    per_gross: float = 0.0


def between(what: str, coefficients: Array, lower: float, upper: float) -> list[Limit]:
    """The limits that keep coefficients'x in a range."""
    if lower == upper:
        return [Limit(f"{what} = {upper:.10g}", coefficients, upper, equal=True)]
    both = (
        Limit(f"{what} >= {lower:.10g}", -coefficients, -lower),
        Limit(f"{what} <= {upper:.10g}", coefficients, upper),
    )
    return [limit for limit in both if math.isfinite(limit.bound)]


@dataclass(frozen=True)
class Region:
    """Constraints in the order of a law's assets. Solvers see neither `selection` nor `target`."""

    assets: pd.Index
    lower: Array
    upper: Array
    limits: tuple[Limit, ...] = ()
    present: Array | None = None  # the weights that turnover is measured from
    penalty: float = 0.0
    total: float = 1.0  # the sum of the weights, once they are `invested`
    tracking: Tracking | None = None
    selection: Selection | None = None
    target: Target | None = None
    unit: float = 1.0  # the user's weight that 1 stands for

    @classmethod
    def free(cls, assets: pd.Index) -> "Region":
        """Every portfolio."""
        return cls(assets, np.full(len(assets), -np.inf), np.full(len(assets), np.inf))

    def with_limits(self, *limits: Limit) -> "Region":
        """A smaller region."""
        return replace(self, limits=(*self.limits, *limits))

    def invested(self, signs: Array | None = None) -> "Region":
        """The part in which the weights sum to the total, or with `signs` their sizes do."""
        row = np.ones(len(self.assets)) if signs is None else signs
        name = f"{_INVESTED}{self.total * self.unit:.10g}"
        limits = [x for x in self.limits if not (x.per_gross and x.bound == self.total)]
        # A gross exposure that is no more than the net bars shorts, and says nothing else.
        lower = self.lower if len(limits) == len(self.limits) else np.maximum(self.lower, 0)
        return replace(
            self, lower=lower, limits=(*limits, Limit(name, row, self.total, equal=True))
        )

    def per_total(self) -> "Region":
        """For weights that are stated as shares of a positive total."""
        size = self.total
        if size == 1:
            return self
        return replace(
            self,
            lower=self.lower / size,
            upper=self.upper / size,
            limits=tuple(x._replace(bound=x.bound / size) for x in self.limits),
            present=None if self.present is None else self.present / size,
            total=1.0,
            tracking=self.tracking and self.tracking.per(size),
            unit=self.unit * size,
        )

    def loosened(self) -> "Region":
        """With a third of the tolerance added to each inequality."""
        limits = [
            x
            if x.equal
            else x._replace(bound=x.bound + TOLERANCE / 3 * np.abs(x.coefficients).max())
            for x in self.limits
        ]
        return replace(self, limits=tuple(limits))

    def turnover(self, weights: Array) -> float:
        """All that is bought and all that is sold."""
        return 0.0 if self.present is None else float(np.abs(weights - self.present).sum())

    @cached_property
    def polyhedron(self) -> Polyhedron:
        """Each variable after the weights is at least 0, and at least its row of `_parts`.

        With those buys v, the turnover is sum(2 v - x + present). With those shorts u, the gross
        exposure is sum(x + 2 u), but that an asset which can only be short counts as -x.
        """
        n, (matrix, per_turnover, per_gross, bounds) = len(self.assets), self._rows
        parts, origins, n_buys = self._parts
        k = len(origins)
        of_turnover, of_gross = np.zeros((2, n + k))
        if n_buys:
            of_turnover[:n], of_turnover[n : 2 * n] = -1, 2
            bounds = bounds - per_turnover * origins.sum()
        of_gross[:n], of_gross[n + n_buys :] = np.where(self.upper <= 0, -1, 1), 2
        rows = np.outer(per_turnover, of_turnover) + np.outer(per_gross, of_gross)
        rows[:, :n] += matrix
        tracking = self.tracking
        is_curved = tracking is not None and math.isfinite(tracking.most)
        return Polyhedron(
            np.append(self.lower, np.zeros(k)),
            np.append(self.upper, np.full(k, np.inf)),
            np.vstack([rows, np.hstack([parts, -np.eye(k)])]),
            np.append(bounds, origins),
            np.array([limit.equal for limit in self.limits] + [False] * k, dtype=bool),
            self.penalty * of_turnover,
            Cone.ellipsoid(*tracking[:3], n + k) if tracking and is_curved else None,
        )

    @cached_property
    def _parts(self) -> tuple[Array, Array, int]:
        """The buys and shorts that limits need, as rows'x less origins; and the count of buys."""
        n, (_, per_turnover, per_gross, _) = len(self.assets), self._rows
        rows, origins = np.empty((0, n)), np.empty(0)
        if self.present is not None and (self.penalty or per_turnover.any()):
            rows, origins = np.eye(n), self.present
        if not per_gross.any():
            return rows, origins, len(rows)
        shorts = -np.eye(n)[(self.lower < 0) & (self.upper > 0)]
        return np.vstack([rows, shorts]), np.pad(origins, (0, len(shorts))), len(rows)

    def lifted(self, weights: Array) -> Array:
        """The point of the polyhedron that has these weights."""
        rows, origins, _ = self._parts
        return np.append(weights, np.maximum(rows @ weights - origins, 0))

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array, Array]:
        """Each limit's coefficients, parts of turnover and gross, and bound, in units of weight."""
        rows = np.reshape(
            [[*x.coefficients, x.per_turnover, x.per_gross, x.bound] for x in self.limits],
            (-1, len(self.assets) + 3),
        )
        sizes = np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
        rows = rows / np.where(sizes > 0, sizes, 1)
        return rows[:, :-3], rows[:, -3], rows[:, -2], rows[:, -1]

    def _room(self, weights: Array) -> Array:
        """That of each limit, and then of the tracking."""
        matrix, per_turnover, per_gross, bounds = self._rows
        room = bounds - matrix @ weights - per_turnover * self.turnover(weights)
        room -= per_gross * np.abs(weights).sum()
        room = np.where([limit.equal for limit in self.limits], -np.abs(room), room)
        return np.append(room, self.tracking.room(weights)) if self.tracking else room

    def _named_rooms(self, weights: Array) -> list[tuple[str, float]]:
        names = [x.name for x in (*self.limits, self.tracking) if x is not None]
        return [*zip(names, self._room(weights).tolist(), strict=True)]

    def least_room(self, weights: Array) -> float:
        """Under any bound or limit. It is negative outside, and concave."""
        rooms = weights - self.lower, self.upper - weights, self._room(weights)
        return float(np.concatenate(rooms).min())

    def holds(self, weights: Array, tolerance: float = TOLERANCE) -> bool:
        """Whether the portfolio is in the region."""
        return self.least_room(weights) >= -tolerance

    def bound_names(self, floors: np.ndarray, caps: np.ndarray) -> list[str]:
        """Of the lower and the upper bounds in two masks."""
        return [
            f"{show(self.assets[i])} {relation} {bounds[i] * self.unit:.10g}"
            for relation, bounds, mask in ((">=", self.lower, floors), ("<=", self.upper, caps))
            for i in np.flatnonzero(mask).tolist()
        ]

    def binding(self, weights: Array) -> list[str]:
        """The names of the limits that leave no room, but for bounds of zero."""
        met = ((np.abs(weights - x) < TOLERANCE) & (x != 0) for x in (self.lower, self.upper))
        names = self.bound_names(*met) + [
            name
            for name, room in self._named_rooms(weights)
            if room < TOLERANCE and not name.startswith(_INVESTED)
        ]
        return names + (self.selection.binding(weights, self.assets) if self.selection else [])

    def violations(self, weights: Array) -> list[str]:
        """The names of the limits that the portfolio does not keep."""
        names = self.bound_names(weights < self.lower - TOLERANCE, weights > self.upper + TOLERANCE)
        names += [name for name, room in self._named_rooms(weights) if room < -TOLERANCE]
        return names + (self.selection.violations(weights, self.assets) if self.selection else [])

    def tidied(self, weights: Array, signs: Array, noise: float = _NOISE) -> Array:
        """Exactly at each bound or present weight that it nearly meets, and at the total again."""
        weights, pinned = weights.copy(), np.zeros(len(weights), dtype=bool)
        kinks = np.zeros(len(weights)) if self._rows[2].any() else None  # of the gross exposure
        for marks in (kinks, self.present, self.lower, self.upper):
            if marks is not None:
                near = np.abs(weights - marks) < noise
                weights[near], pinned = marks[near], pinned | near
        movable = np.abs(weights) * ~pinned
        if movable.any():
            weights += signs * movable / movable.sum() * (self.total - signs @ weights)
        return weights
