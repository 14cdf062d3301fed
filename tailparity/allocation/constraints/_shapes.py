"""Constraints as a solver takes them: rows of a matrix, and at most one cone."""

import math
from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array


class Cone(NamedTuple):
    """sqrt(v' matrix v) <= row'v, where v is the variables with a 1 after them."""

    matrix: Array
    row: Array

    @classmethod
    def ellipsoid(cls, matrix: Array, centre: Array, radius: float, width: int) -> "Cone":
        """Around a centre, in the first of `width` variables, and scaled to their units.

        The squared radius is added under the root, so that there is no kink at the centre.
        """
        unit = float(matrix.diagonal().mean()) or 1.0
        gaps = np.column_stack([np.eye(len(centre), width), -centre])
        form, row = gaps.T @ matrix @ gaps / unit, np.zeros(width + 1)
        form[-1, -1] += radius**2 / unit
        row[-1] = radius * math.sqrt(2 / unit)
        return cls(form, row)

    def tangent(self, z: Array) -> tuple[Array, float, Array]:
        """The row and the bound that stand for it at z, and its Hessian there."""
        product = self.matrix[:, :-1] @ z + self.matrix[:, -1]
        length = math.sqrt(max(float(z @ product[:-1] + product[-1]), 0)) or math.nan
        slopes = product / length
        bend = (self.matrix[:-1, :-1] - np.outer(slopes[:-1], slopes[:-1])) / length
        return (slopes - self.row)[:-1], float(self.row[-1] - slopes[-1]), bend


class Polyhedron(NamedTuple):
    """Bounds, and rows of matrix z <= bounds. z is the weights, and then any buys and shorts."""

    lower: Array
    upper: Array
    matrix: Array
    bounds: Array
    equal: np.ndarray
    cost: Array  # of the turnover, but for a constant
    cone: Cone | None = None  # which linear programs leave out

    def homogenized(self, most: float) -> "Polyhedron":
        """Its points times any factor from 0 to `most`. That factor is one more variable."""
        units, is_fixed = np.eye(len(self.lower)), self.lower == self.upper
        floors = np.isfinite(self.lower) & (self.lower != 0) & ~is_fixed
        caps = np.isfinite(self.upper) & (self.upper != 0)
        matrix = np.vstack([self.matrix, -units[floors], units[caps]])
        bounds = np.concatenate([self.bounds, -self.lower[floors], self.upper[caps]])
        return Polyhedron(
            np.append(np.where(self.lower == 0, 0, -np.inf), 0),
            np.append(np.where(self.upper == 0, 0, np.inf), most),
            np.column_stack([matrix, -bounds]),
            np.zeros(len(bounds)),
            np.concatenate([self.equal, np.zeros(floors.sum(), bool), is_fixed[caps]]),
            np.append(self.cost, 0),
            self.cone and Cone(*(np.pad(part, (0, 1)) for part in self.cone)),
        )
