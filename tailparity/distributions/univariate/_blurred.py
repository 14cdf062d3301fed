"""The MixedTS log density with its slopes in the parameters, as a fit needs them."""

import math
from functools import lru_cache

import numpy as np

from tailparity._core.machine import compiled
from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import Effort, Generating, Invertible
from tailparity.distributions._numerics.fixed_contour import FixedContour
from tailparity.distributions._numerics.tempered import EXPONENT
from tailparity.distributions.univariate._inverted import Inversion
from tailparity.distributions.univariate._mixedts import MixedTS

_SPACING = 0.4
_STENCIL = 8  # the knots of each interpolating polynomial
_EFFORT = Effort(tolerance=1e-3, step=0.085, most_nodes=2000)
_BARYCENTRIC = np.array([(-1.0) ** k * math.comb(_STENCIL - 1, k) for k in range(_STENCIL)])


class _Grid:
    """Knots for the values in a `span`, as distances from any centre that rounds to `anchor`."""

    def __init__(self, noise: float, anchor: int, span: tuple[int, int], spacing: float) -> None:
        self._noise, self._anchor = noise, anchor
        ends = np.subtract(span, float(anchor))
        self._first, last = self._stretched(ends)
        count = _STENCIL + int((last - self._first) / spacing)
        goals, self._gap = np.linspace(self._first, last, count, retstep=True)
        low, high = np.arcsinh(ends / noise)
        rough = noise * np.sinh(np.linspace(low, high, 1000))
        self.knots = np.interp(goals, self._stretched(rough), rough)
        for _ in range(3):  # Newton's method
            slopes = 1 / np.hypot(self.knots, noise) + 4 / np.hypot(self.knots + anchor, 2)
            self.knots += (goals - self._stretched(self.knots)) / slopes
        self.contour = FixedContour(self.knots, noise)

    def _stretched(self, distances: Array) -> Array:
        """A scale on which the log density is smooth, both at its cusp and in its tails."""
        cusp, tails = distances / self._noise, (distances + self._anchor) / 2
        return np.asarray(np.arcsinh(cusp) + 4 * np.arcsinh(tails))

    def places(self, distances: Array) -> Array:
        """Their fractional places among the knots, which are evenly spaced on that scale."""
        return np.asarray((self._stretched(distances) - self._first) / self._gap)


_grid = lru_cache(maxsize=8)(_Grid)  # a search keeps to a few, of about half a megabyte each


class Blurred(Invertible):
    """The law plus a little normal noise, which keeps a cusp or a pole from trapping the search."""

    def __init__(self, law: MixedTS, noise: float) -> None:
        self.law, self.noise = law, noise

    @property
    def _generating(self) -> Generating:
        return self.law._generating

    def _cgf(self, z: np.ndarray) -> np.ndarray:
        rows, variance = self.law._cgf(z), self.noise**2
        rows[0] += variance / 2 * z * z
        rows[1] += variance * z
        rows[2] += variance
        return rows

    def scores(self, x: Array) -> tuple[Array, Array]:
        """The log density of each value, and its slopes, interpolated between about 100 knots."""
        centre, span = self.law.mu0, (math.floor(x.min() - 0.5), math.ceil(x.max() + 0.5))
        grid = _grid(self.noise, round(centre), span, _SPACING)
        places = grid.places(x - centre)
        start = min(int(places.min()), len(grid.knots) - _STENCIL)
        used = slice(start, max(math.ceil(places.max()) + 1, start + _STENCIL))
        found = _interpolated(self._table(grid, used), places - start)
        return found[:, 0], found[:, 1:]

    def _table(self, grid: _Grid, used: slice) -> Array:
        """By knot. Where the grid's one contour does not suit the law, a knot gets its own."""
        z = grid.contour.z
        cgf = self.law._cgf(z)
        with np.errstate(all="ignore"):  # what overflows is not trusted
            sums, trusted = grid.contour.integrate(cgf[0], _density_and_slopes(z, cgf))
            table = sums[used] / sums[used, :1]
            table[:, 0] = np.log(sums[used, 0])
        doubtful = ~trusted[used]
        if doubtful.any():
            inversion = Inversion(self, _density_and_slopes, effort=_EFFORT)
            table[doubtful] = np.column_stack(inversion(grid.knots[used][doubtful]))
        return table


def _density_and_slopes(z: np.ndarray, cgf: np.ndarray) -> np.ndarray:
    """Factors for the density and its slope in each parameter, the positive ones in logs."""
    by_mu0, by_the_others = z, cgf[EXPONENT + 1 :]
    return np.concatenate([[np.ones_like(z), by_mu0], by_the_others])


@compiled
def _interpolated(table: Array, places: Array) -> Array:
    """The table's rows at fractional places, by Lagrange's polynomial through the nearest."""
    found = np.zeros((len(places), table.shape[1]))
    for i in range(len(places)):
        start = min(max(int(places[i]) + 1 - _STENCIL // 2, 0), len(table) - _STENCIL)
        total = 0.0
        for k in range(_STENCIL):
            weight = _BARYCENTRIC[k] / (places[i] - (start + k) + 1e-100)
            total += weight
            for j in range(table.shape[1]):
                found[i, j] += weight * table[start + k, j]
        for j in range(table.shape[1]):
            found[i, j] /= total
    return found
