"""Laws that are known by their cumulant generating function, and weighted sums of such laws.

Their densities, tails, quantiles and draws all come from the integrals of `_numerics.contour`.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, logit

from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import CGF, MIN_DISTANCE, Inversion, Tail
from tailparity.distributions.univariate._base import (
    ContinuousLaw,
    draw_values,
    get_cumulant,
    map_floats,
)

# The table of quantiles from which draws are made
_TABLE_TAIL = 1e-12  # the probability beyond each of its ends
_TABLE_UNIT = 1e-14  # in spreads: the finest distance from the center that it resolves
_TABLE_ERROR = 1e-9  # in probability
_FIRST_KNOTS = 200
_MAX_REFINEMENTS = 40


class Source(ContinuousLaw):
    """A law with a cumulant generating function, so that independent ones can be added."""

    @property
    @abstractmethod
    def _cgf(self) -> CGF:
        """The cumulant generating function, with its domain and scale."""


def get_cgf(source: Source) -> CGF:
    """Return a source's cumulant generating function."""
    return source._cgf


def sum_cgf(location: float, exposures: Array, terms: Sequence[CGF]) -> CGF:
    """Return the CGF of location + exposures @ sources, for independent sources with these CGFs.

    It is K(z) = sum of K_j(b_j z), where no exposure b_j may be zero. After the sum's three rows,
    its `evaluate` gives each source's K_j', and then each source's K_j''.
    """
    centers, mean_distances, lowers, uppers, spreads, orders, truncated_means = np.array(
        [
            (x.center, x.mean_distance, x.lower, x.upper, x.spread, x.order, x.truncated_mean)
            for x in terms
        ]
    ).T
    ends = np.sort([lowers / exposures, uppers / exposures], axis=0)
    return CGF(
        partial(_evaluate_sum, exposures, terms),
        name=f"Combination({len(terms)} sources)",
        center=float(location + exposures @ centers),
        mean_distance=float(exposures @ mean_distances),
        lower=float(ends[0].max()),
        upper=float(ends[1].min()),
        spread=float(np.linalg.norm(exposures * spreads)),
        order=float(orders.sum()),
        # Only the part that is cut off the lower tail is ever needed.
        truncated_mean=float(np.minimum(exposures * truncated_means, 0).sum()),
    )


def _evaluate_sum(exposures: Array, terms: Sequence[CGF], z: np.ndarray) -> np.ndarray:
    rows = [cgf.evaluate(b * z)[:3] for b, cgf in zip(exposures.tolist(), terms, strict=True)]
    values, slopes, curvatures = np.array(rows).swapaxes(0, 1)
    total = [values.sum(axis=0), exposures @ slopes, exposures**2 @ curvatures]
    return np.vstack([*total, slopes, curvatures])


class InvertedLaw(Source):
    """A law with a finite mean whose functions all come from contour integrals."""

    def _cf(self, u: Array) -> np.ndarray:
        return np.asarray(np.exp(1j * u * self._cgf.center + self._cgf.evaluate(1j * u)[0]))

    def _logpdf(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            density = Inversion(self._cgf, lambda z, _: np.ones((1, len(z))))
            return density(x - self._cgf.center)[0]

    def _log_odds(self, distances: Array) -> Array:
        """Return the log odds of the distribution function, by integrating the smaller tail."""
        nearest = MIN_DISTANCE * self._cgf.spread
        central = np.abs(distances) < nearest
        if central.any():  # take the mean of the probabilities just above and just below
            odds = self._log_odds(np.append(np.where(central, nearest, distances), -nearest))
            above, below = odds[:-1], odds[-1]
            return np.where(central, logit((expit(above) + expit(below)) / 2), above)
        odds = np.empty(len(distances))
        sides = np.where(distances > self._cgf.mean_distance, 1, -1)
        for side in np.unique(sides).tolist():
            with np.errstate(over="ignore"):
                log_tails = Tail(self._cgf, side)(distances[sides == side])[0]
            log_tails = np.minimum(log_tails, -1e-16)  # rounding must not reach a probability of 1
            odds[sides == side] = side * (np.log(-np.expm1(log_tails)) - log_tails)
        return odds

    def _cdf(self, x: Array) -> Array:
        return np.asarray(expit(self._log_odds(x - self._cgf.center)))

    def _sf(self, x: Array) -> Array:
        return np.asarray(expit(-self._log_odds(x - self._cgf.center)))

    def _ppf(self, p: Array) -> Array:
        lower = Tail(self._cgf, -1)
        upper = Tail(self._cgf, 1)

        def distance(q: float) -> float:
            if q in (0, 1):
                return math.copysign(math.inf, q - 0.5)
            return lower.quantile(q) if q <= 0.5 else upper.quantile(1 - q)

        return self._cgf.center + map_floats(distance, p)

    def _shortfall(self, p: float) -> float:
        """Integrate E[X - mean; X <= q], whose integrand is the lower tail's times K' - mean."""
        cgf = self._cgf
        mean = cgf.mean_distance
        quantile = Tail(cgf, -1).quantile(p)
        lower_tail = Inversion(cgf, lambda z, rows: np.array([-1 / z, (mean - rows[1]) / z]), -1)
        logs, ratios = lower_tail(np.array([quantile]))
        mass = math.exp(logs[0]) / p  # not 1 where a pole packs probability between two floats
        tail_mean = mass * (mean + float(ratios[0, 0])) + (1 - mass) * quantile
        return -cgf.center - tail_mean - cgf.truncated_mean / p

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        """Draw by inverse transform sampling, from a table of quantiles."""
        spline, unit = self._quantile_table
        odds = np.clip(generator.logistic(size=n_samples), spline.x[0], spline.x[-1])
        return np.asarray(self._cgf.center + unit * np.sinh(spline(odds)))

    @cached_property
    def _quantile_table(self) -> tuple[PchipInterpolator, float]:
        """A monotone spline from log odds to asinh(distance / unit), and that unit.

        Each cell is halved until the spline is accurate at its midpoint.
        """
        unit = _TABLE_UNIT * self._cgf.spread
        low, high = (Tail(self._cgf, side).quantile(_TABLE_TAIL) for side in (-1, 1))
        knots = np.linspace(np.arcsinh(low / unit), np.arcsinh(high / unit), _FIRST_KNOTS)
        odds = self._log_odds(unit * np.sinh(knots))
        midpoints = (knots[1:] + knots[:-1]) / 2
        for _ in range(_MAX_REFINEMENTS):
            exact = self._log_odds(unit * np.sinh(midpoints))
            errors = np.abs(PchipInterpolator(knots, odds)(midpoints) - exact)
            inaccurate = midpoints[errors * np.sqrt(expit(exact) * expit(-exact)) > _TABLE_ERROR]
            knots, order = np.unique(np.append(knots, midpoints), return_index=True)
            odds = np.append(odds, exact)[order]
            if not len(inaccurate):
                break
            at = np.searchsorted(knots, inaccurate)
            midpoints = np.append(knots[at - 1] + inaccurate, knots[at + 1] + inaccurate) / 2
        rising = np.diff(np.maximum.accumulate(odds), prepend=-np.inf) > 1e-12
        return PchipInterpolator(odds[rising], knots[rising]), unit


@register("law", "Combination")
class Combination(InvertedLaw):
    """The law of ``location + exposures @ sources``, for independent sources."""

    def __init__(self, location: float, exposures: Array, sources: tuple[Source, ...]) -> None:
        self._location = location
        self._terms = [(b, law) for b, law in zip(exposures.tolist(), sources, strict=True) if b]

    @cached_property
    def _cgf(self) -> CGF:
        exposures = np.array([b for b, _ in self._terms])
        return sum_cgf(self._location, exposures, [get_cgf(law) for _, law in self._terms])

    def _cumulant(self, order: int) -> float:
        total = sum(b**order * get_cumulant(law, order) for b, law in self._terms)
        return self._location + total if order == 1 else total

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        draws = [b * draw_values(law, n_samples, generator) for b, law in self._terms]
        return np.asarray(self._location + np.sum(draws, axis=0))

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`, which `save` writes."""
        return {"location": self._location, "terms": self._terms}

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Return the law that has this `saved_form`."""
        exposures, sources = zip(*form["terms"], strict=True)
        return cls(form["location"], np.array(exposures), sources)

    def __repr__(self) -> str:
        return f"Combination({len(self._terms)} sources)"
