"""Density, tails, quantiles and draws of a law, from its cumulant generating function alone."""

import math
from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, logit, ndtri

from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import (
    Contour,
    Effort,
    Factors,
    Invertible,
    Saddles,
    Source,
    angles,
    not_inverted,
)
from tailparity.distributions._numerics.quantile import solve_quantile
from tailparity.distributions.univariate._base import each

_UNSUITED = np.zeros(1), np.full((1, 1), np.nan)
_NEAREST = 1e-100  # spreads from the centre. Nearer, a pole's mass counts as an atom at the centre
_SAMPLING_ERROR = 1e-9  # in probability


class Inversion:
    """Integrals of one kind at any distances from the centre. It keeps its contours."""

    def __init__(
        self, law: Invertible, factors: Factors, half: float = 0.0, effort: Effort | None = None
    ) -> None:
        self._law, self._factors, self._half, self._effort = law, factors, half, effort or Effort()
        self._saddles = Saddles(law)
        self._contours: dict[tuple[int, float], Contour] = {}

    def parts(self, distances: Array) -> Iterator[tuple[np.ndarray, Contour, Array, Array]]:
        """The indices of distances that share a contour, that contour, and what it gave."""
        groups, order = self._saddles.groups(distances), self._law._generating.order
        sides = 2 * (distances > 0) + (distances > self._saddles.middle)
        keys = 4 * np.where(groups * self._half < 0, 0, groups) + sides
        for key in set(keys.tolist()):
            waiting = np.flatnonzero(keys == key)
            for angle in angles(order, key % 4 > 1, key % 2 > 0):
                contour = self._contour(key // 4, angle)
                scales, sums = contour.integrate(distances[waiting])
                suited = ~np.isnan(sums[:, 0])
                if suited.any():
                    yield waiting[suited], contour, scales[suited], sums[suited]
                if not len(waiting := waiting[~suited]):
                    break
            else:
                raise not_inverted(self._law)

    def _contour(self, group: int, angle: float) -> Contour:
        if (group, angle) not in self._contours:
            vertex = self._saddles.vertex(group, self._half)
            self._contours[group, angle] = Contour(
                self._law, vertex, angle, self._factors, self._effort
            )
        return self._contours[group, angle]

    def __call__(self, distances: Array) -> tuple[Array, Array]:
        """The log of the first integral, and each of the others over the first."""
        near, about = np.clip(distances, *self._saddles.reach), self._law._generating
        logs = np.where(distances < near, about.lowest, about.highest) * (near - distances)
        ratios = np.empty((len(near), 0))
        for chosen, _, scales, sums in self.parts(near):
            if not ratios.size:
                ratios = np.empty((len(near), sums.shape[1] - 1))
            logs[chosen] += scales + np.log(sums[:, 0])
            ratios[chosen] = sums[:, 1:] / sums[:, :1]
        return logs, ratios


class Tail(Inversion):
    """The lower tail for a side of -1, and the upper for 1. The second integral is the density."""

    def __init__(self, law: "InvertedLaw", side: float) -> None:
        super().__init__(law, lambda z, _: np.array([side / z, np.ones_like(z)]), side)
        self._mean = law._mean_distance

    def quantile(self, p: float) -> float:
        """The distance beyond which the tail has this probability."""
        side, spread = self._half, self._law._generating.spread

        contour, anchor = None, math.inf

        @cache
        def tail(x: float) -> tuple[float, float]:
            """Newton's last steps are tiny, and keep their contour."""
            nonlocal contour, anchor
            distance = np.array([-side * x])
            near = abs(x - anchor) < min(spread, abs(x)) / 4
            scales, sums = contour.integrate(distance) if contour and near else _UNSUITED
            if not sums[0, 0] > 0:
                ((_, contour, scales, sums),), anchor = self.parts(distance), x
            mass, density = (math.exp(scales[0]) * sums[0]).tolist()
            return mass, density

        start, least = spread * float(ndtri(p)) - side * self._mean, _NEAREST * spread
        found = solve_quantile(
            lambda x: tail(math.copysign(max(abs(x), least), x)), p, start, spread
        )
        return -side * found


class InvertedLaw(Source):
    """A law with a finite mean whose functions all come from contour integrals."""

    @cached_property
    def _mean_distance(self) -> float:
        return self._cumulant(1) - self._generating.centre

    def _cf(self, u: Array) -> np.ndarray:
        return np.asarray(np.exp(1j * u * self._generating.centre + self._cgf(1j * u)[0]))

    def _logpdf(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return Inversion(self, lambda z, _: np.ones((1, len(z))))(x - self._generating.centre)[
                0
            ]

    def _log_odds(self, distances: Array) -> Array:
        """Of the distribution function, from the smaller tail."""
        if (central := np.abs(distances) < (least := _NEAREST * self._generating.spread)).any():
            odds = self._log_odds(np.append(np.where(central, least, distances), -least))
            return np.where(central, logit((expit(odds[:-1]) + expit(odds[-1])) / 2), odds[:-1])
        odds, sides = np.empty(len(distances)), np.where(distances > self._mean_distance, 1, -1)
        for side in np.unique(sides).tolist():
            with np.errstate(over="ignore"):
                logs = np.minimum(Tail(self, side)(distances[sides == side])[0], -1e-16)
            odds[sides == side] = side * (np.log(-np.expm1(logs)) - logs)
        return odds

    def _cdf(self, x: Array) -> Array:
        return np.asarray(expit(self._log_odds(x - self._generating.centre)))

    def _sf(self, x: Array) -> Array:
        return np.asarray(expit(-self._log_odds(x - self._generating.centre)))

    def _ppf(self, p: Array) -> Array:
        lower, upper = Tail(self, -1), Tail(self, 1)

        def distance(q: float) -> float:
            if q in (0, 1):
                return math.copysign(math.inf, q - 0.5)
            return lower.quantile(q) if q <= 0.5 else upper.quantile(1 - q)

        return self._generating.centre + each(distance, p)

    def _shortfall(self, p: float) -> float:
        """E[(X - mean); X <= q] has the integrand of the lower tail, times K' less the mean."""
        mean, quantile = self._mean_distance, Tail(self, -1).quantile(p)
        below = Inversion(self, lambda z, cgf: np.array([-1 / z, (mean - cgf[1]) / z]), -1)
        logs, ratios = below(np.array([quantile]))
        mass = math.exp(logs[0]) / p  # not 1 where a pole packs probability between two floats
        total = mass * (mean + float(ratios[0, 0])) + (1 - mass) * quantile
        return -self._generating.centre - total - self._generating.lost / p

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        spline, unit = self._quantile_table
        odds = np.clip(generator.logistic(size=n_samples), *spline.x[[0, -1]])
        return np.asarray(self._generating.centre + unit * np.sinh(spline(odds)))

    @cached_property
    def _quantile_table(self) -> tuple[PchipInterpolator, float]:
        """From log odds to asinh(distance / unit), with cells halved until they are accurate."""
        unit = 1e-14 * self._generating.spread
        ends = np.array([Tail(self, side).quantile(1e-12) for side in (-1, 1)])
        places = np.linspace(np.arcsinh(ends[0] / unit), np.arcsinh(ends[1] / unit), 200)
        odds = self._log_odds(unit * np.sinh(places))
        middles = (places[1:] + places[:-1]) / 2
        for _ in range(40):
            found = self._log_odds(unit * np.sinh(middles))
            misses = np.abs(PchipInterpolator(places, odds)(middles) - found)
            rough = middles[misses * np.sqrt(expit(found) * expit(-found)) > _SAMPLING_ERROR]
            places, order = np.unique(np.append(places, middles), return_index=True)
            odds, at = np.append(odds, found)[order], np.searchsorted(places, rough)
            if not len(rough):
                break
            middles = np.append(places[at - 1] + rough, places[at + 1] + rough) / 2
        rising = np.diff(np.maximum.accumulate(odds), prepend=-np.inf) > 1e-12
        return PchipInterpolator(odds[rising], places[rising]), unit
