"""The portfolios that a rule may choose from, as named limits and as a polyhedron."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.labels import show
from tailparity._core.types import Array

_INVESTED = "weights that sum to 1"
TOLERANCE = 1e-9  # by which a returned portfolio may miss a limit, in units of weight
EXACTLY = 1e-12  # a miss that is only the rounding of a sum
_NOISE = 2e-10  # what an interior-point method leaves between a weight and its bound


class Limit(NamedTuple):
    """coefficients'x + per_turnover * turnover is at most `bound`, or equal to it."""

    name: str
    coefficients: Array
    bound: float
    equal: bool = False
    per_turnover: float = 0.0


def between(what: str, coefficients: Array, lower: float, upper: float) -> list[Limit]:
    """The limits that keep coefficients'x in a range."""
    if lower == upper:
        return [Limit(f"{what} = {upper:.10g}", coefficients, upper, equal=True)]
    both = (
        Limit(f"{what} >= {lower:.10g}", -coefficients, -lower),
        Limit(f"{what} <= {upper:.10g}", coefficients, upper),
    )
    return [limit for limit in both if math.isfinite(limit.bound)]


def invested(signs: Array) -> Limit:
    """The limit that the sizes of the positions sum to 1."""
    return Limit(_INVESTED, signs, 1.0, equal=True)


class Polyhedron(NamedTuple):
    """Bounds, and rows of matrix z <= bounds. z is the weights and then, if needed, the buys."""

    lower: Array
    upper: Array
    matrix: Array
    bounds: Array
    equal: np.ndarray
    cost: Array  # of the turnover, but for a constant


@dataclass(frozen=True)
class Region:
    """Constraints in the order of a law's assets."""

    assets: pd.Index
    lower: Array
    upper: Array
    limits: tuple[Limit, ...] = ()
    present: Array | None = None  # the weights that turnover is measured from
    penalty: float = 0.0

    @classmethod
    def free(cls, assets: pd.Index) -> "Region":
        """Every portfolio."""
        return cls(assets, np.full(len(assets), -np.inf), np.full(len(assets), np.inf))

    def with_limits(self, *limits: Limit) -> "Region":
        """A smaller region."""
        return replace(self, limits=(*self.limits, *limits))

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
        """With buys v >= 0 and v >= x - present, the turnover is sum(2 v - x + present)."""
        n, (matrix, per_turnover, bounds) = len(self.assets), self._rows
        equal = np.array([limit.equal for limit in self.limits], dtype=bool)
        if self.present is None or not (self.penalty or per_turnover.any()):
            return Polyhedron(self.lower, self.upper, matrix, bounds, equal, np.zeros(n))
        of_turnover = np.repeat([-1.0, 2.0], n)
        matrix = np.pad(matrix, [(0, 0), (0, n)]) + np.outer(per_turnover, of_turnover)
        return Polyhedron(
            np.append(self.lower, np.zeros(n)),
            np.append(self.upper, np.full(n, np.inf)),
            np.vstack([matrix, np.hstack([np.eye(n), -np.eye(n)])]),
            np.append(bounds - per_turnover * self.present.sum(), self.present),
            np.append(equal, np.zeros(n, dtype=bool)),
            self.penalty * of_turnover,
        )

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        """Each limit's coefficients, share of turnover and bound, scaled to units of weight."""
        rows = np.reshape(
            [[*limit.coefficients, limit.per_turnover, limit.bound] for limit in self.limits],
            (-1, len(self.assets) + 2),
        )
        sizes = np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
        rows = rows / np.where(sizes > 0, sizes, 1)
        return rows[:, :-2], rows[:, -2], rows[:, -1]

    def _room(self, weights: Array) -> Array:
        matrix, per_turnover, bounds = self._rows
        room = bounds - matrix @ weights - per_turnover * self.turnover(weights)
        return np.where([limit.equal for limit in self.limits], -np.abs(room), room)

    def holds(self, weights: Array, tolerance: float = TOLERANCE) -> bool:
        """Whether the portfolio is in the region."""
        rooms = weights - self.lower, self.upper - weights, self._room(weights)
        return bool(np.concatenate(rooms).min() >= -tolerance)

    def binding(self, weights: Array) -> list[str]:
        """The names of the limits that leave no room, but for bounds of zero."""
        names = [
            f"{show(self.assets[i])} {relation} {bounds[i]:.10g}"
            for relation, bounds in ((">=", self.lower), ("<=", self.upper))
            for i in np.flatnonzero((np.abs(weights - bounds) < TOLERANCE) & (bounds != 0)).tolist()
        ]
        rooms = zip(self.limits, self._room(weights), strict=True)
        return names + [
            limit.name for limit, room in rooms if room < TOLERANCE and limit.name != _INVESTED
        ]

    def broken(self, weights: Array) -> list[str]:
        """The names of the limits that the portfolio does not keep."""
        names = [
            f"{show(self.assets[i])} {relation} {bounds[i]:.10g}"
            for relation, bounds, side in ((">=", self.lower, -1), ("<=", self.upper, 1))
            for i in np.flatnonzero(side * (weights - bounds) > TOLERANCE).tolist()
        ]
        rooms = zip(self.limits, self._room(weights), strict=True)
        return names + [limit.name for limit, room in rooms if room < -TOLERANCE]

    def tidied(self, weights: Array, signs: Array, noise: float = _NOISE) -> Array:
        """Exactly at each bound or present weight that it nearly meets, with signs'x = 1 again."""
        weights, pinned = weights.copy(), np.zeros(len(weights), dtype=bool)
        for marks in (self.present, self.lower, self.upper):
            if marks is not None:
                near = np.abs(weights - marks) < noise
                weights[near], pinned = marks[near], pinned | near
        movable = np.abs(weights) * ~pinned
        if movable.any():
            weights += signs * movable / movable.sum() * (1 - signs @ weights)
        return weights
