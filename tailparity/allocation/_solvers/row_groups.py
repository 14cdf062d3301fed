"""Rows of an interior-point step that share one excess, as the spells of one path do.

Each row of a group is a spring with the stiffness z / s, and together they act in parallel. So the
group is one row, their mean weighted by stiffness, whose stiffness is their sum. Beside that, each
row resists its own deviation from the mean. The step treats the mean like any other row.
"""

import numpy as np

from tailparity._core.types import Array


class SingleRows:
    """Rows that are each a group of their own, so that nothing needs to be done."""

    def total(self, values: Array) -> Array:
        """Return each group's sum of the rows' values."""
        return values

    def least(self, values: Array) -> Array:
        """Return each group's least value."""
        return values

    def merge(self, softness: Array) -> Array:
        """Take the rows' s / z for this step, and return the groups'."""
        return softness

    def mean(self, values: Array) -> Array:
        """Return each group's mean of the rows' values, weighted by stiffness."""
        return values

    def share(self, forces: Array, moves: Array | None = None) -> Array:
        """Return the rows' shares of their groups' forces, plus their resistance to the `moves`."""
        return forces

    def curvature(self, rows: Array, stiffness: Array) -> tuple[Array, Array]:
        """Return R and d such that R' diag(d) R is what the last rows add to the step's matrix.

        `stiffness` is that of their groups.
        """
        return rows, stiffness


class RowGroups(SingleRows):
    """Groups of consecutive rows, with these numbers of rows."""

    def __init__(self, sizes: np.ndarray) -> None:
        self._starts = np.cumsum(sizes) - sizes
        self._owners = np.repeat(np.arange(len(sizes)), sizes)

    def total(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts)

    def least(self, values: Array) -> Array:
        return np.minimum.reduceat(values, self._starts)

    def merge(self, softness: Array) -> Array:
        self._stiffness = 1 / softness
        totals = self.total(self._stiffness)
        self._shares = self._stiffness / totals[self._owners]
        stiffest = np.flatnonzero(softness == self.least(softness)[self._owners])
        self._leaders = self._starts.copy()
        self._leaders[self._owners[stiffest]] = stiffest
        return 1 / totals

    def mean(self, values: Array) -> Array:
        return self.total((self._shares * values.T).T)

    def _deviations(self, values: Array) -> Array:
        """Return the values less their group's mean.

        They are first measured from the stiffest row, whose stiffness would magnify any rounding.
        """
        relative = values - values[self._leaders[self._owners]]
        return np.asarray(relative - self.mean(relative)[self._owners])

    def share(self, forces: Array, moves: Array | None = None) -> Array:
        shared: Array = self._shares * forces[self._owners]
        return shared if moves is None else shared + self._stiffness * self._deviations(moves)

    def curvature(self, rows: Array, stiffness: Array) -> tuple[Array, Array]:
        first = len(self._owners) - len(rows)  # the rows before are single
        padded = np.vstack([np.zeros((first, rows.shape[1])), rows])
        both = np.vstack([self.mean(padded)[first:], self._deviations(padded)[first:]])
        return both, np.append(stiffness, self._stiffness[first:])
