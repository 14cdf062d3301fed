"""The law of a portfolio over smoothed scenarios: a finite mixture of normal laws."""

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp

from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.normal_mixture import lower_tail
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

    def _tail(self, x: float) -> tuple[float, float, float, float]:
        return lower_tail(self._centers, self._masses, self._widths.ravel(), x)

    def _cdf(self, x: Array) -> Array:
        return np.minimum(each(lambda point: self._tail(point)[1], x), 1)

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
            spread = self.std()

            def tail(x: float) -> tuple[float, float]:
                """With a density that makes the solver's Newton step Halley's."""
                _, mass, density, slope = self._tail(x)
                if not density**2 > 0:
                    return mass, density
                bend = math.log(mass / p) * (mass * slope / density**2 - 1) / 2
                return mass, density * (1 - bend) if abs(bend) < 0.5 else density

            quantile = solve_quantile(tail, p, self._mean + spread * _usual_quantile(p), spread)
            self._last_quantile = p, quantile
        return quantile

    def _ppf(self, p: Array) -> Array:
        return each(self._quantile, p)

    def _shortfall(self, p: float) -> float:
        quantile = self._quantile(p)
        return self._tail(quantile)[0] / p - quantile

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
