"""What this package's own risk functions tell the solvers beyond their derivatives."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk, RiskFunction
from tailparity.distributions.risk._low_rank import signed_part


class Envelope(NamedTuple):
    """A risk as the greatest -q'(returns w), over scenario weights q from 0 to `caps`."""

    returns: Array
    caps: Array
    normalized: bool  # whether q must sum to 1
    prior: Array | None = None  # with it, sum(q log(q / prior)) is at most `entropy`
    entropy: float = 0.0


@dataclass(frozen=True)
class StructuredRisk(RiskFunction):
    """R(w) = -w'location + the rest. A user's function becomes one through `structured`."""

    convex = True
    homogeneous = True  # of degree 1, so that Euler's contributions sum to the risk

    location: Array

    @cached_property
    def n_assets(self) -> int:  # type: ignore[override]
        """The length of the weights."""
        return len(self.location)

    @abstractmethod
    def scales(self) -> Array:
        """A quick, rough size of each asset's moves, for starting points and tolerances."""

    def restricted(self, kept: np.ndarray) -> "StructuredRisk":
        """The same function of the assets in the mask `kept` alone."""
        return self.signed(kept.astype(float))

    def signed(self, signs: Array) -> "StructuredRisk":
        """As a function of the sizes of positions with these signs. A sign of 0 drops an asset."""
        return _Signed((signs * self.location)[signs != 0], self, signs)

    def guide(self) -> "StructuredRisk | None":
        """An elliptical risk whose budgeted portfolio is a good start for this one's."""
        return None

    def parts(self) -> "tuple[StructuredRisk | None, StructuredRisk | None]":
        """A smooth function and a piecewise linear one, which sum to this."""
        return (self, None) if self.smooth else (None, self)

    def envelopes(self) -> list[Envelope]:
        """They sum to the rest, if that is convex and piecewise linear."""
        return []

    def with_kernel(self, bandwidth: float | None) -> "StructuredRisk":
        """With marginal risks that are averaged over nearby scenarios, where that is of use."""
        return self

    def standalone(self) -> Array:
        """The risk of each asset held alone."""
        assets = np.arange(self.n_assets)
        return np.array([self.restricted(assets == i)(np.ones(1)).value for i in assets])

    def centered(self, mean: Array) -> Self:
        """The risk of the returns less their mean."""
        return replace(self, location=self.location - mean)


@dataclass(frozen=True)
class _Signed(StructuredRisk):
    """It serves the smooth solvers, after any centering."""

    whole: StructuredRisk
    signs: Array

    def __call__(self, weights: Array) -> Risk:
        kept, padded = self.signs != 0, self.signs.copy()
        padded[kept] *= weights
        value, gradient, hessian = self.whole(padded)
        part = (lambda: signed_part(hessian(), self.signs)) if hessian else None
        return Risk(value, (self.signs * gradient)[kept], part)

    def scales(self) -> Array:
        return self.whole.scales().compress(self.signs != 0)
