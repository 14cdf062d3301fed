"""Integrals of exp(K(z) - z x) along a hyperbola, where K is a cumulant generating function.

The contour crosses the real axis near the saddle point, so that nothing cancels in the far tails,
and leans to the side on which exp(-z x) dies out, so that a slowly decaying K does no harm.
The trapezoid rule in its parameter converges exponentially.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tailparity._core.errors import TailparityError
from tailparity._core.machine import compiled
from tailparity._core.types import Array
from tailparity.distributions.univariate._base import ContinuousLaw

_FARTHEST = 300.0  # of the parameter; z^2 must stay finite
_HASTE = 2.25  # steps may be so much longer near 0, where only the real axis is to be avoided
_MOST_SWELL = 5.0  # the log of how far the integrand may rise above its value at the vertex
_NEGLIGIBLE = 1e-5  # of the error aimed at, which is the tolerance squared: such a term ends a sum
_CUT_OFF = 1e-2  # of the error allowed: a rule whose last term is larger ends too soon
_SUM_ROUNDING = 1e-13  # of the terms' sizes: what rounding may add to a long sum
_EPSILON = 1e-16  # of the same: a smaller sum is lost in rounding


class Generating(NamedTuple):
    """What inversion must know of K(z) = log E[exp(z (X - centre))], but for its values."""

    centre: float  # where the density is least smooth
    lowest: float  # K is analytic except on the real axis outside (lowest, highest)
    highest: float
    spread: float  # about a standard deviation
    order: float  # off the imaginary axis, exp(K) may swell like cos(angle)^-order
    lost: float = 0.0  # the part of the mean that K leaves out, where it cuts off a power tail


class Invertible(ABC):
    """A law whose cumulant generating function is known at complex points."""

    @property
    @abstractmethod
    def _generating(self) -> Generating:
        """Its domain and scale."""

    @abstractmethod
    def _cgf(self, z: np.ndarray) -> np.ndarray:
        """Rows for K, its first two derivatives, and anything else that integrands may use."""


class Source(ContinuousLaw, Invertible):
    """A law that can be added to independent ones."""


class Effort(NamedTuple):
    """What doubling the step may change, which is about the root of the error; and at what cost."""

    tolerance: float = 1e-7
    step: float = 0.06
    most_nodes: int = 2**19


class Vertex(NamedTuple):
    """Where a contour crosses the real axis, and how far from there the integrand changes."""

    place: float
    width: float


Factors = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of z and `_cgf(z)`; a row per integral


def not_inverted(law: Invertible) -> TailparityError:
    """The error for an integral that does not settle."""
    return TailparityError(f"The integrals of {law} did not settle. Use less extreme parameters.")


def angles(order: float, above_centre: bool, above_mean: bool) -> list[float]:
    """The leans to try in turn; a positive one is to the right. The last cannot swell.

    Far out, the integrand dies only on the point's side of the centre. But where K is of high
    order, it has died long before, and soonest on the point's side of the mean.
    """
    safe, first = 1.5 / math.sqrt(order), 1 if above_mean else -1
    wide = [angle for angle in (math.pi / 8, math.pi / 32, math.pi / 128) if angle > safe]
    last = min(safe, math.pi / 8) * (1 if above_centre else -1)
    return [*(side * angle for angle in wide for side in (first, -first)), last]


def hyperbola(
    y: Array, steps: Array | float, width: float, angle: float
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes less the vertex, and the trapezoid rule's weights, for parameters y that start at 0."""
    lean, rise = width * math.sin(angle), 1j * width * math.cos(angle)
    cosh, sinh = np.cosh(y), np.sinh(y)
    measure = (lean * sinh + rise * cosh) * (steps / (math.pi * 1j))
    measure[0] /= 2
    return lean * (cosh - 1) + rise * sinh, measure


class Contour:
    """The upper half of one contour. It grows longer and finer as needed."""

    def __init__(
        self, law: Invertible, vertex: Vertex, angle: float, factors: Factors, effort: Effort
    ) -> None:
        self._law, self._vertex, self._factors, self._effort = law, vertex, factors, effort
        self._angle = angle
        length = 11.0 if law._generating.order < 15 else 5.5
        # A power tail pinches the vertex, and the contour takes this long to reach the law's scale.
        approach = -math.log(vertex.width * law._generating.spread)
        self._approach = approach / _HASTE if approach > 15 else 0.0
        self._lay(effort.step, length + self._approach)

    def _parameter(self, t: Array) -> tuple[Array, Array | float]:
        """The hyperbola's parameter, which hurries through the approach, and its slope.

        It is smooth and odd in t, as the trapezoid rule needs.
        """
        if not self._approach:
            return t, 1.0
        ahead, behind = self._approach - 1 + t, self._approach - 1 - t
        hurried = np.logaddexp(0, ahead) - np.logaddexp(0, behind) - t
        return t + (_HASTE - 1) * hurried, 1 + (_HASTE - 1) * (expit(ahead) + expit(behind) - 1)

    def _lay(self, step: float, length: float) -> None:
        if length / step > self._effort.most_nodes:
            raise not_inverted(self._law)
        self._step, self._length = step, length
        (y, pace), (place, width) = self._parameter(np.arange(0, length, step)), self._vertex
        self._offsets, self._measure = hyperbola(y, pace * step, width, self._angle)
        self.z = place + self._offsets
        self.cgf = self._law._cgf(self.z)
        self._peak = float(self.cgf[0, 0].real)
        self._exponents = self.cgf[0] - self._peak
        self._weighted = np.ascontiguousarray((self._factors(self.z, self.cgf) * self._measure).T)

    def integrate(self, distances: Array) -> tuple[Array, Array]:
        """The log of a scale for each distance from the centre, and the integrals over it.

        The first integral must be positive, and decides when the rule is fine enough. It is NaN
        where this contour does not suit the distance.
        """
        while True:
            rule = self._offsets, self._exponents, self._weighted
            sums, short, coarse = _sums(*rule, distances, self._effort.tolerance)
            if short and self._length < _FARTHEST:
                self._lay(self._step, min(1.7 * self._length, _FARTHEST))
            elif coarse:
                self._lay(self._step / 2, self._length)
            else:
                return self._peak - self._vertex.place * distances, sums

    def weights(self, distance: float) -> np.ndarray:
        """The real part of their product with a function of `z` is its integral, without scale."""
        exponents = self._exponents - self._offsets * distance
        sizes = exponents.real + np.log(np.abs(self._measure / self._measure[0]))
        # On a contour that leans away from the point, the integrand dies and then swells again.
        least = np.minimum.accumulate(sizes)
        ended = (least < -60) | ((least < -25) & (sizes > least + 3))
        exponents[np.logical_or.accumulate(ended)] = -np.inf
        return np.asarray(np.exp(exponents + self._peak - self.z[0] * distance) * self._measure)


@compiled
def _sums(
    offsets: np.ndarray, exponents: np.ndarray, rows: np.ndarray, distances: Array, tolerance: float
) -> tuple[Array, bool, bool]:
    """The integrals, and whether the rule is too short or too coarse for any of them."""
    sums, short, coarse = np.zeros((len(distances), rows.shape[1])), False, False
    for i in range(len(distances)):
        every_other = bulk = last = 0.0
        for k in range(len(offsets)):
            exponent = exponents[k] - offsets[k] * distances[i]
            if not exponent.real < _MOST_SWELL:
                sums[i, 0] = np.nan
                break
            size = math.exp(exponent.real)
            real, imag = size * math.cos(exponent.imag), size * math.sin(exponent.imag)
            for j in range(rows.shape[1]):
                sums[i, j] += real * rows[k, j].real - imag * rows[k, j].imag
            first = rows[k, 0]
            every_other += 2 * (1 - k % 2) * (real * first.real - imag * first.imag)
            last = size * (abs(first.real) + abs(first.imag))
            bulk += last
            if last < _NEGLIGIBLE * tolerance**2 * bulk:
                break
        allowed = tolerance * abs(sums[i, 0]) + _SUM_ROUNDING * bulk
        short |= last > _CUT_OFF * tolerance * allowed and last > _NEGLIGIBLE * tolerance**2 * bulk
        coarse |= abs(sums[i, 0] - every_other) > allowed + last
        if sums[i, 0] < _EPSILON * bulk:
            sums[i, 0] = _EPSILON * bulk
    return sums, short, coarse


class Saddles:
    """A vertex for every point, from a table. Points whose saddles lie close together share one.

    The vertices minimize K(c) - c x, less the logs of the distances to the ends of K's domain.
    """

    _GROUP = 4.0  # in standard deviations of the tilted law

    def __init__(self, law: Invertible) -> None:
        self._law, (_, lowest, highest, spread, *_) = law, law._generating
        sides = [
            edge / (1 + np.exp(np.arange(-11.5, max(math.log(abs(edge) * spread), 0) + 2, 1.0)))
            for edge in (lowest, highest)
        ]
        self._places = np.concatenate([sides[0], [0.0], sides[1][::-1]])
        slopes, self._widths = self._at(self._places)
        self._slopes = np.maximum.accumulate(slopes)
        self.middle = float(slopes[len(sides[0])] - 1 / highest - 1 / lowest)  # the mean
        self._strides = np.sqrt(np.diff(self._places) * np.diff(self._slopes))
        self._arc = np.append(0, np.cumsum(self._strides))
        self._arc -= self._arc[len(sides[0])]

    def _at(self, places: Array) -> tuple[Array, Array]:
        """The distance whose vertex each place is, and the width there."""
        _, lowest, highest, *_ = self._law._generating
        cgf, left, right = self._law._cgf(places + 0j)[:3].real, places - lowest, highest - places
        widths = (np.abs(cgf[2]) + 1 / left**2 + 1 / right**2) ** -0.5
        return cgf[1] + 1 / right - 1 / left, widths

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The distances beyond which the tails are exponential for every purpose."""
        return float(self._slopes[0]), float(self._slopes[-1])

    def groups(self, distances: Array) -> np.ndarray:
        """The number of each point's group."""
        arcs: Array = np.interp(distances, self._slopes, self._arc)
        return np.asarray(np.rint(arcs / self._GROUP), int)

    def vertex(self, group: int, half: float = 0.0) -> Vertex:
        """For an integrand with a pole at zero, `half` is the sign that the place must have."""
        arc, (_, lowest, highest, spread, *_) = group * self._GROUP, self._law._generating
        place = float(np.interp(arc, self._arc, self._places))
        cell = min(max(int(np.searchsorted(self._arc, arc)), 1), len(self._strides))
        if self._strides[cell - 1] > 2 * self._GROUP:  # the table is too coarse here
            goal = float(np.interp(arc, self._arc, self._slopes))
            for _ in range(6):
                (slope,), (width,) = self._at(np.array([place]))
                place = float(
                    np.clip(place + (goal - slope) * width**2, *self._places[cell - 1 :][:2])
                )
        if half:
            place = half * max(
                half * place, min(1.5 / spread, (highest if half > 0 else -lowest) / 2)
            )
        width = float(np.interp(place, self._places, self._widths))
        return Vertex(place, min(width, abs(place)) if half else width)
