"""The seam between laws and measures: risk as a function of the weights.

A law supplies these functions, a measure picks and shifts one, and a solver sees nothing else.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from tailparity._core.types import Array


class Risk(NamedTuple):
    """A portfolio's risk and its derivatives in the weights.

    The Hessian is computed on request, and is None where the risk is piecewise linear.
    """

    value: float
    gradient: Array
    hessian: Callable[[], Array] | None


class Envelope(NamedTuple):
    """A risk as the greatest -q'(returns w), over scenario weights q from 0 to `caps`."""

    returns: Array
    caps: Array
    normalized: bool  # whether q must sum to 1


@dataclass(frozen=True)
class RiskFunction(ABC):
    """R(w) = -w'location + a part that is homogeneous of degree 1 in w."""

    smooth: ClassVar[bool] = True
    convex: ClassVar[bool] = True

    location: Array

    @abstractmethod
    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights. Its gradient is NaN where it has none."""

    @abstractmethod
    def scales(self) -> Array:
        """A quick, rough size of each asset's moves, for starting points and tolerances."""

    def restricted(self, kept: np.ndarray) -> "RiskFunction":
        """The same function of the assets in the mask `kept` alone."""
        return self.signed(kept.astype(float))

    def signed(self, signs: Array) -> "RiskFunction":
        """As a function of the sizes of positions with these signs. A sign of 0 drops an asset."""
        return _Signed((signs * self.location)[signs != 0], self, signs)

    def guide(self) -> "EllipticalRisk | None":
        """A risk whose budgeted portfolio is quickly found, and is a good start for this one's."""
        return None

    def envelope(self) -> Envelope | None:
        """The homogeneous part, where it is convex and piecewise linear."""
        return None

    def smoothed(self, bandwidth: float | None) -> "RiskFunction":
        """With marginal risks that are averaged over nearby scenarios, where that is of use."""
        return self

    def standalone(self) -> Array:
        """The risk of each asset held alone."""
        alone = np.eye(len(self.location), dtype=bool)
        return np.array([self.restricted(kept)(np.ones(1)).value for kept in alone])

    def centered(self, mean: Array) -> Self:
        """The risk of the returns less their mean."""
        return replace(self, location=self.location - mean)


@dataclass(frozen=True)
class _Signed(RiskFunction):
    """It serves the smooth solvers, after any centering."""

    whole: RiskFunction
    signs: Array

    def __call__(self, weights: Array) -> Risk:
        kept, padded = self.signs != 0, self.signs.copy()
        padded[kept] *= weights
        value, gradient, hessian = self.whole(padded)
        flips = np.outer(self.signs[kept], self.signs[kept])
        part = (lambda: flips * hessian()[np.ix_(kept, kept)]) if hessian else None
        return Risk(value, (self.signs * gradient)[kept], part)

    def scales(self) -> Array:
        return self.whole.scales().compress(self.signs != 0)


@dataclass(frozen=True)
class DispersionRisk(RiskFunction):
    """A risk that sees a matrix only through s^2 = w' matrix w, and is roughly multiple * s."""

    matrix: Array
    multiple: float

    def scales(self) -> Array:
        """The multiple of each asset's own s."""
        return self.multiple * np.sqrt(self.matrix.diagonal())

    def restricted(self, kept: np.ndarray) -> Self:
        """The same function of the assets in the mask `kept` alone."""
        return replace(self, location=self.location[kept], matrix=self.matrix[np.ix_(kept, kept)])

    def _spread(self, weights: Array) -> tuple[float, Array]:
        """The scale s and its gradient."""
        product = self.matrix @ weights
        spread = math.sqrt(max(float(weights @ product), 0))
        return spread, product / (spread or math.nan)

    def _spread_hessian(self, spread: float, direction: Array) -> Array:
        return (self.matrix - np.outer(direction, direction)) / spread


@dataclass(frozen=True)
class EllipticalRisk(DispersionRisk):
    """R(w) = -w'location + multiple * s: volatility, and VaR and ES under any elliptical law."""

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        spread, direction = self._spread(weights)
        return Risk(
            self.multiple * spread - float(weights @ self.location),
            self.multiple * direction - self.location,
            lambda: self.multiple * self._spread_hessian(spread, direction),
        )

    def standalone(self) -> Array:
        """The risk of each asset held alone."""
        return self.scales() - self.location

    def guide(self) -> Self:
        """Itself."""
        return self
