"""VaR and ES under a skewed normal mixture, with their exact derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions._numerics.standard_ghyp import UnitRisk
from tailparity.distributions.risk._base import Risk
from tailparity.distributions.risk._elliptical import DispersionRisk
from tailparity.distributions.risk._low_rank import Matrix, plus_outer


@dataclass(frozen=True)
class SkewedRisk(DispersionRisk):
    """R(w) = -w'location + s k(beta), with beta = w'gamma / s and k given by `unit_risk`."""

    gamma: Array
    unit_risk: Callable[[float], UnitRisk]

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights: one quantile, whatever the number of assets."""
        spread, direction = self._spread(weights)
        if spread == 0:
            return self._without_noise(weights)
        beta = float(weights @ self.gamma) / spread
        k = self.unit_risk(beta)
        tilt = self.gamma - beta * direction  # s times the gradient of beta

        def hessian() -> Matrix:
            elliptical = self._spread_hessian(k.value - beta * k.slope, spread, direction)
            return plus_outer(elliptical, k.curvature / spread, tilt)

        return Risk(
            spread * k.value - float(weights @ self.location),
            k.value * direction + k.slope * tilt - self.location,
            hessian,
        )

    def _without_noise(self, weights: Array) -> Risk:
        """An exact hedge leaves w'gamma G, which is the limit of an infinite beta."""
        skew, beta = float(weights @ self.gamma), 1e12
        value = abs(skew) * self.unit_risk(math.copysign(beta, skew)).value / beta
        return Risk(value - float(weights @ self.location), np.full(len(weights), np.nan), None)

    def restricted(self, kept: np.ndarray) -> Self:
        """The same function of the assets in the mask `kept` alone."""
        return replace(super().restricted(kept), gamma=self.gamma[kept])


class SkewedValueAtRisk(SkewedRisk):
    """The same for a quantile."""

    convex = False
