"""The normal law, and the finite normal mixture that a portfolio of smoothed scenarios follows.

A mixture's components are indexed [scale, center]. Each center is a scenario, and its noise takes
one of the two `KERNEL_SCALES`.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.tails import finite_mixture_tail, solve_quantile
from tailparity.distributions.univariate._base import ContinuousLaw, map_floats

LOG_TWO_PI = math.log(2 * math.pi)

# The kernel's noise is normal, with a variance of 0.7 or, once in twenty, of 6.7. That averages 1.
# A plain normal kernel would thin the scenarios' tails. Saved laws rely on these figures.
MIXTURE_WEIGHTS = np.array([0.95, 0.05])
KERNEL_SCALES = np.sqrt([0.7, 6.7])
KERNEL_EXCESS_KURTOSIS = 3 * float(MIXTURE_WEIGHTS @ KERNEL_SCALES**4) - 3


def normal_density(y: Array) -> Array:
    """Return the standard normal density."""
    return np.asarray(np.exp(-(y * y + LOG_TWO_PI) / 2))


def normal_shortfall(p: float) -> float:
    """Return the ES of the standard normal law at the tail probability p."""
    return math.exp(-(ndtri(p) ** 2 + LOG_TWO_PI) / 2) / p


@register("law", "Normal")
@dataclass(frozen=True)
class Normal(ContinuousLaw):
    """The normal law with mean `mu` and standard deviation `scale`."""

    mu: float
    scale: float

    def _logpdf(self, x: Array) -> Array:
        return -(((x - self.mu) / self.scale) ** 2 + LOG_TWO_PI) / 2 - math.log(self.scale)

    def _cdf(self, x: Array) -> Array:
        return np.asarray(ndtr((x - self.mu) / self.scale))

    def _sf(self, x: Array) -> Array:
        return np.asarray(ndtr((self.mu - x) / self.scale))

    def _ppf(self, p: Array) -> Array:
        return np.asarray(self.mu + self.scale * ndtri(p))

    def _cf(self, u: Array) -> np.ndarray:
        return np.asarray(np.exp(1j * u * self.mu - (u * self.scale) ** 2 / 2))

    def _cumulant(self, order: int) -> float:
        return (self.mu, self.scale**2, 0.0, 0.0)[order - 1]

    def _shortfall(self, p: float) -> float:
        return -self.mu + self.scale * normal_shortfall(p)

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        return generator.normal(self.mu, self.scale, n_samples)


def component_masses(probabilities: Array, mixture_weights: Array | None) -> Array:
    """Return each component's probability, shape (2, n_centers), from those of the centers.

    `mixture_weights` has the same shape. If it is None, every center has `MIXTURE_WEIGHTS`.
    """
    if mixture_weights is None:
        mixture_weights = MIXTURE_WEIGHTS[:, None]
    return np.asarray(mixture_weights * probabilities)


def draw_components(masses: Array, n: int, rng: np.random.Generator) -> tuple[Array, np.ndarray]:
    """Draw n components, and return their kernel scales and the indices of their centers."""
    components = rng.choice(masses.size, n, p=masses.ravel())
    scale_indices, center_indices = np.divmod(components, masses.shape[1])
    return KERNEL_SCALES[scale_indices], center_indices


@register("law", "NormalMixture")
class NormalMixture(ContinuousLaw):
    """The law of one of the centers, plus the kernel's noise with the standard deviation `width`.

    In a conditional law, each center has its own `mixture_weights` for the two kernel scales.
    """

    def __init__(
        self,
        centers: Array,
        probabilities: Array,
        width: float,
        mixture_weights: Array | None = None,
    ) -> None:
        self._centers = centers
        self._probabilities = probabilities
        self._width = width
        self._mixture_weights = mixture_weights
        self._widths = width * KERNEL_SCALES[:, None]
        self._masses = component_masses(probabilities, mixture_weights)
        self._mean = float(probabilities @ centers)
        self._last_quantile = math.nan, math.nan  # (p, x): ES reuses what VaR has just found

    def _tail(self, x: float) -> tuple[float, float, float, float]:
        """Return E[(x - X)+], P(X <= x), the density and its slope."""
        return finite_mixture_tail(self._centers, self._masses, self._widths.ravel(), x)

    def _mirror(self) -> "NormalMixture":
        """Return the law of -X."""
        return NormalMixture(
            -self._centers, self._probabilities, self._width, self._mixture_weights
        )

    def _cdf(self, x: Array) -> Array:
        return np.minimum(map_floats(lambda point: self._tail(point)[1], x), 1)

    def _sf(self, x: Array) -> Array:
        return self._mirror()._cdf(-x)

    def _logpdf(self, x: Array) -> Array:
        heights = self._masses / self._widths

        def log_sum(point: float) -> float:
            scores = (point - self._centers) / self._widths
            return float(logsumexp(-(scores**2) / 2, b=heights))

        return map_floats(log_sum, x) - LOG_TWO_PI / 2

    def _quantile(self, p: float) -> float:
        if p > 0.5:
            return -self._mirror()._quantile(1 - p)
        if p == 0:
            return -math.inf
        last_p, quantile = self._last_quantile
        if p != last_p:
            quantile = self._solve_lower_quantile(p)
            self._last_quantile = p, quantile
        return quantile

    def _solve_lower_quantile(self, p: float) -> float:
        """Search by Halley's method, from the quantile of a logistic law of the same variance."""

        def cdf_and_pdf(x: float) -> tuple[float, float]:
            # The density is corrected so that the solver's Newton step becomes Halley's.
            _, cdf, pdf, slope = self._tail(x)
            if not pdf**2 > 0:
                return cdf, pdf
            correction = math.log(cdf / p) * (cdf * slope / pdf**2 - 1) / 2
            if abs(correction) < 0.5:
                pdf *= 1 - correction
            return cdf, pdf

        spread = self.std()
        logistic_quantile = math.log(p / (1 - p)) * math.sqrt(3) / math.pi
        return solve_quantile(cdf_and_pdf, p, self._mean + spread * logistic_quantile, spread)

    def _ppf(self, p: Array) -> Array:
        return map_floats(self._quantile, p)

    def _shortfall(self, p: float) -> float:
        quantile = self._quantile(p)
        return self._tail(quantile)[0] / p - quantile

    def _cf(self, u: Array) -> np.ndarray:
        def evaluate(point: float) -> complex:
            exponents = 1j * point * self._centers - (self._widths * point) ** 2 / 2
            return complex((self._masses * np.exp(exponents)).sum())

        return np.array([evaluate(point) for point in u], complex)

    def _cumulant(self, order: int) -> float:
        if order == 1:
            return self._mean
        d = self._centers - self._mean  # each component's deviation from the mean
        v = self._widths**2  # and its variance
        if order == 2:
            return float(self._probabilities @ d**2 + self._masses.sum(axis=1) @ v.ravel())
        if order == 3:
            return float((self._masses * (d**3 + 3 * d * v)).sum())
        fourth = float((self._masses * (d**4 + 6 * d**2 * v + 3 * v**2)).sum())
        return fourth - 3 * self._cumulant(2) ** 2

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        kernel_scales, indices = draw_components(self._masses, n_samples, generator)
        noise = self._width * kernel_scales * generator.standard_normal(n_samples)
        return np.asarray(self._centers[indices] + noise)

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`. Files call the mixture weights "chances"."""
        return {
            "centers": self._centers,
            "probabilities": self._probabilities,
            "width": self._width,
            "chances": self._mixture_weights,
        }

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Return the law that has this `saved_form`."""
        mixture_weights = form.pop("chances", None)
        return cls(**form, mixture_weights=mixture_weights)

    def __repr__(self) -> str:
        return f"NormalMixture({len(self._centers)} centers, std={self.std():.6g})"


def mixture_quantile(law: NormalMixture, p: float) -> float:
    """Return one quantile without the checks of `ppf`, which would slow every step of a solver."""
    return law._quantile(p)
