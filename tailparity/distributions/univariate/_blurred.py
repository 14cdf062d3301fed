"""The MixedTS log density with its slopes in the parameters, as a fit needs them."""

import math

import numpy as np

from tailparity._core.machine import compiled, inner
from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import Effort, Generating, Invertible
from tailparity.distributions._numerics.tempered import EXPONENT
from tailparity.distributions.univariate._inverted import Inversion
from tailparity.distributions.univariate._mixedts import MixedTS

_SPACING = 0.4
_STENCIL = 8  # the knots of each interpolating polynomial
_EFFORT = Effort(tolerance=1e-3, step=0.085, most_nodes=2000)
_BARYCENTRIC = np.array([(-1.0) ** k * math.comb(_STENCIL - 1, k) for k in range(_STENCIL)])


class Blurred(Invertible):
    """The law plus a little normal noise, which keeps a cusp or a pole from trapping the search."""

    def __init__(self, law: MixedTS, noise: float) -> None:
        self.law, self.noise = law, noise

    @property
    def _generating(self) -> Generating:
        return self.law._generating

    def _cgf(self, z: np.ndarray) -> np.ndarray:
        """After the three rows come the slopes in each parameter, the positive ones in logs."""
        rows, variance = self.law._cgf(z), self.noise**2
        rows[0] += variance / 2 * z * z
        rows[1] += variance * z
        rows[2] += variance
        rows[EXPONENT] = z  # the slope in mu0
        return rows

    def scores(self, x: Array) -> tuple[Array, Array]:
        """The log density of each value, and its slopes, interpolated between about 100 knots."""
        knots, places = _knots(x, self.law.mu0, self.noise, _SPACING)
        inversion = Inversion(self, _density_and_slopes, effort=_EFFORT)
        found = _interpolated(np.column_stack(inversion(knots - self.law.mu0)), places)
        return found[:, 0], found[:, 1:]


def _density_and_slopes(z: np.ndarray, cgf: np.ndarray) -> np.ndarray:
    factors = cgf[2:].copy()
    factors[0] = 1
    return factors


@inner
def _stretched(x: float, centre: float, noise: float) -> float:
    """A scale on which the log density is smooth, both at its cusp and in its tails."""
    return math.asinh((x - centre) / noise) + 4 * math.asinh(x / 2)


@compiled
def _knots(x: Array, centre: float, noise: float, spacing: float) -> tuple[Array, Array]:
    """Knots that are evenly spaced on the stretched scale, and each value's place among them."""
    places, first, last, least = np.empty(len(x)), math.inf, -math.inf, math.inf
    for i in range(len(x)):
        places[i] = _stretched(x[i], centre, noise)
        first, last, least = min(first, places[i]), max(last, places[i]), min(least, x[i])
    knots = np.empty(_STENCIL + int((last - first) / spacing))
    gap, knot = (last - first) / (len(knots) - 1), least
    for k in range(len(knots)):
        for _ in range(5):  # Newton's method, from the knot before
            slope = 1 / math.sqrt((knot - centre) ** 2 + noise**2) + 4 / math.sqrt(knot**2 + 4)
            knot += (first + k * gap - _stretched(knot, centre, noise)) / slope
        knots[k] = knot
    for i in range(len(x)):
        places[i] = (places[i] - first) / gap
    return knots, places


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
