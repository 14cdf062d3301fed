"""The law of a portfolio over smoothed scenarios: a finite mixture of normal laws."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtr

from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.quantile import solve_quantile
from tailparity.distributions._numerics.standard_ghyp import LOG_TWO_PI
from tailparity.distributions.univariate._base import ContinuousLaw, each

# The kernel is normal, with a variance g^2 of 0.7 or, once in twenty, of 6.7. That averages 1.
# A plain normal kernel would thin the scenarios' tails. Saved laws rely on these figures.
CHANCES = np.array([0.95, 0.05])
STRETCHES = np.sqrt([0.7, 6.7])
KERNEL_KURTOSIS = 3 * float(CHANCES @ STRETCHES**4) - 3  # in excess


def normal_density(y: Array) -> Array:
    """That of the standard normal law."""
    return np.asarray(np.exp(-(y * y + LOG_TWO_PI) / 2))


@register("law", "NormalMixture")
class NormalMixture(ContinuousLaw):
    """One of the centers, plus the kernel's noise with the standard deviation `width`."""

    def __init__(self, centers: Array, probabilities: Array, width: float) -> None:
        self._centers, self._probabilities, self._width = centers, probabilities, width
        self._widths = width * STRETCHES[:, None]
        self._masses = CHANCES[:, None] * probabilities  # indexed [stretch, center]
        self._mean = float(probabilities @ centers)
        self._last_quantile = math.nan, math.nan  # ES needs the one that VaR has just found

    def _scores(self, x: float) -> Array:
        """How far x lies from each component, in that one's standard deviations."""
        return np.asarray((x - self._centers) / self._widths)

    def _total(self, function: Callable[[Array], Array], x: float) -> float:
        return float(np.vdot(self._masses, function(self._scores(x))))

    def _cdf(self, x: Array) -> Array:
        return np.minimum(each(lambda point: self._total(ndtr, point), x), 1)

    def _sf(self, x: Array) -> Array:
        return self._mirrored()._cdf(-x)

    def _mirrored(self) -> "NormalMixture":
        return NormalMixture(-self._centers, self._probabilities, self._width)

    def _logpdf(self, x: Array) -> Array:
        heights = self._masses / self._widths
        logs = each(lambda point: logsumexp(-(self._scores(point) ** 2) / 2, b=heights), x)
        return logs - LOG_TWO_PI / 2

    def _quantile(self, p: float) -> float:
        if p > 0.5:
            return -self._mirrored()._quantile(1 - p)
        if p == 0:
            return -math.inf
        last, quantile = self._last_quantile
        if p != last:
            spread, heights = self.std(), self._masses / self._widths

            def tail(x: float) -> tuple[float, float]:
                y = self._scores(x)
                return float(np.vdot(self._masses, ndtr(y))), float(
                    np.vdot(heights, normal_density(y))
                )

            quantile = solve_quantile(tail, p, self._mean + spread * _usual_quantile(p), spread)
            self._last_quantile = p, quantile
        return quantile

    def _ppf(self, p: Array) -> Array:
        return each(self._quantile, p)

    def _shortfall(self, p: float) -> float:
        quantile = self._quantile(p)
        y = self._scores(quantile)
        depths = self._widths * (y * ndtr(y) + normal_density(y))
        return float(np.vdot(self._masses, depths)) / p - quantile

    def _cf(self, u: Array) -> np.ndarray:
        of_centers = [np.exp(1j * point * self._centers) @ self._probabilities for point in u]
        return np.asarray(of_centers * (CHANCES @ np.exp(-((self._widths * u) ** 2) / 2)), complex)

    def _cumulant(self, order: int) -> float:
        if order == 1:
            return self._mean
        deviations = self._centers - self._mean
        variance = float(self._probabilities @ deviations**2)
        if order == 2:
            return variance + self._width**2
        central = float(self._probabilities @ deviations**order)
        return (
            central if order == 3 else central - 3 * variance**2 + KERNEL_KURTOSIS * self._width**4
        )

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        centers = generator.choice(self._centers, n_samples, p=self._probabilities)
        widths = self._width * generator.choice(STRETCHES, n_samples, p=CHANCES)
        return np.asarray(centers + widths * generator.standard_normal(n_samples))

    def saved_form(self) -> dict[str, Any]:
        """What a file keeps."""
        return {
            "centers": self._centers,
            "probabilities": self._probabilities,
            "width": self._width,
        }

    def __repr__(self) -> str:
        return f"NormalMixture({len(self._centers)} centers, std={self.std():.6g})"


def _usual_quantile(p: float) -> float:
    """Where a search starts: that of a logistic law of unit variance, as near as returns go."""
    return math.log(p / (1 - p)) * math.sqrt(3) / math.pi
