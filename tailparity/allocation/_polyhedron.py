"""The feasible portfolios as solvers take them: bounds, rows, kinks and one curved constraint."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tailparity._core.types import Array
from tailparity.distributions import Risk


class Kinks(NamedTuple):
    """The excesses e = max(x[columns] - levels, 0), through which rows hold absolute values."""

    columns: np.ndarray
    levels: Array
    matrix: Array  # their coefficients in the polyhedron's rows, none of which is negative
    cost: Array


class LinearForm(NamedTuple):
    """The points z = (x, e) with lower <= z <= upper and matrix z <= rhs, for SciPy's solvers.

    The rows that define the excesses e come last.
    """

    lower: Array
    upper: Array
    matrix: sparse.csr_array
    rhs: Array
    is_equality: np.ndarray
    cost: Array


class Polyhedron(NamedTuple):
    """The x with lower <= x <= upper, matrix x + kinks.matrix e <= rhs, and ceiling(x) <= 0."""

    lower: Array
    upper: Array
    matrix: Array
    rhs: Array
    is_equality: np.ndarray  # by row
    cost: Array  # cost'x + kinks.cost'e is the penalty on turnover, up to a constant
    kinks: Kinks
    ceiling: Callable[[Array], Risk] | None = None  # smooth and convex. Linear programs ignore it
    max_multiple: float | None = None  # see `homogenize`
    last_slack: float = 0.0

    def homogenize(self, max_multiple: float, last_slack: float) -> "Polyhedron":
        """Return the multiples t x of these points, for 0 <= t <= `max_multiple`.

        Only those are kept at which the last row has a slack of at least `last_slack`.
        """
        return self._replace(max_multiple=max_multiple, last_slack=last_slack)

    def lift(self, x: Array) -> Array:
        """Return the point z of the linear form that has these weights and the least excesses."""
        return np.append(x, np.maximum(x[self.kinks.columns] - self.kinks.levels, 0))

    def linear_form(self) -> LinearForm:
        """Return the polyhedron with a variable for each excess, and without its ceiling."""
        kinks = self.kinks
        k = len(kinks.columns)
        picks = sparse.eye_array(len(self.lower), format="csr")[kinks.columns]
        definitions = sparse.hstack([picks, -sparse.eye_array(k)])
        rows = sparse.csr_array(np.hstack([self.matrix, kinks.matrix]))
        return LinearForm(
            np.append(self.lower, np.zeros(k)),
            np.append(self.upper, np.full(k, np.inf)),
            sparse.vstack([rows, definitions], format="csr"),
            np.append(self.rhs, kinks.levels),
            np.append(self.is_equality, np.zeros(k, dtype=bool)),
            np.append(self.cost, kinks.cost),
        )
