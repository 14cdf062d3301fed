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


def masses_of(probabilities: Array, chances: Array | None) -> Array:
    """Of the components, indexed [stretch, center]."""
    return np.asarray((CHANCES[:, None] if chances is None else chances) * probabilities)


def drawn_components(masses: Array, n: int, rng: np.random.Generator) -> tuple[Array, np.ndarray]:
    """Their stretches, and the places of their centers."""
    kinds, places = np.divmod(rng.choice(masses.size, n, p=masses.ravel()), masses.shape[1])
    return STRETCHES[kinds], places


@register("law", "NormalMixture")
class NormalMixture(ContinuousLaw):
    """One of the centers, plus the kernel's noise with the standard deviation `width`.

    Given some returns, each center has `chances` of the two stretches that are its own.
    """

    def __init__(
        self, centers: Array, probabilities: Array, width: float, chances: Array | None = None
    ) -> None:
        self._chances = chances
        self._centers, self._probabilities, self._width = centers, probabilities, width
        self._widths = width * STRETCHES[:, None]
        self._masses = masses_of(probabilities, chances)  # indexed [stretch, center]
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
        return NormalMixture(-self._centers, self._probabilities, self._width, self._chances)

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
        def at(point: float) -> complex:
            exponents = 1j * point * self._centers - (self._widths * point) ** 2 / 2
            return complex((self._masses * np.exp(exponents)).sum())

        return np.array([*map(at, u)], complex)

    def _cumulant(self, order: int) -> float:
        if order == 1:
            return self._mean
        d, v = self._centers - self._mean, self._widths**2  # each component's mean and variance
        if order == 2:
            return float(self._probabilities @ d**2 + self._masses.sum(axis=1) @ v.ravel())
        if order == 3:
            return float((self._masses * (d**3 + 3 * d * v)).sum())
        fourth = float((self._masses * (d**4 + 6 * d**2 * v + 3 * v**2)).sum())
        return fourth - 3 * self._cumulant(2) ** 2

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        stretches, places = drawn_components(self._masses, n_samples, generator)
        noise = self._width * stretches * generator.standard_normal(n_samples)
        return np.asarray(self._centers[places] + noise)

    def saved_form(self) -> dict[str, Any]:
        """What a file keeps."""
        return {
            "centers": self._centers,
            "probabilities": self._probabilities,
            "width": self._width,
            "chances": self._chances,
        }

    def __repr__(self) -> str:
        return f"NormalMixture({len(self._centers)} centers, std={self.std():.6g})"


def _usual_quantile(p: float) -> float:
    """Where a search starts: that of a logistic law of unit variance, as near as returns go."""
    return math.log(p / (1 - p)) * math.sqrt(3) / math.pi
