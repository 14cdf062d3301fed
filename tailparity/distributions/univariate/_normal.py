"""The normal law of one return."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.standard_ghyp import LOG_TWO_PI
from tailparity.distributions.univariate._base import ContinuousLaw


def standard_shortfall(p: float) -> float:
    """The ES of the standard normal law."""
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
        return -self.mu + self.scale * standard_shortfall(p)

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        return generator.normal(self.mu, self.scale, n_samples)
