"""VaR and ES of a weighted sum of independent sources, with their derivatives.

With b the exposures, K is the sum of each source's K_j(b_j z). Putting K_j'(b_j z) into an
integrand puts the source S_j into the expectation, so one contour gives every contribution.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import Source, not_inverted
from tailparity.distributions.risk._base import Risk
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.risk._structured import StructuredRisk
from tailparity.distributions.univariate._combination import Combination
from tailparity.distributions.univariate._inverted import Tail


@dataclass(frozen=True)
class ComponentRisk(StructuredRisk):
    """For assets that are `mixing` times sources less their means, plus `location`."""

    mixing: Array
    sources: tuple[Source, ...]
    p: float

    def _exposures(self, weights: Array) -> Array | None:
        """None for a portfolio that does not vary."""
        exposures = weights @ self.mixing
        if not exposures.any():
            return None
        exposures[exposures == 0] = 1e-100 * np.abs(exposures).max()  # they still have a slope
        return exposures

    def _hedged(self, weights: Array) -> Risk:
        return Risk(-float(weights @ self.location), np.full(len(weights), np.nan), None)

    @cached_property
    def _offsets(self) -> Array:
        return np.array([law._cumulant(1) - law._generating.centre for law in self.sources])

    @cached_property
    def _lost(self) -> Array:
        return np.array([law._generating.lost for law in self.sources])

    @cached_property
    def _loadings(self) -> Array:
        return np.asarray(self.mixing * [law._generating.spread for law in self.sources])

    def scales(self) -> Array:
        """About the standard deviations."""
        return np.asarray(np.linalg.norm(self._loadings, axis=1))

    def guide(self) -> EllipticalRisk:
        """The normal law's risk, roughly."""
        multiple = math.sqrt(-2 * math.log(self.p))
        return EllipticalRisk(self.location, self._loadings @ self._loadings.T, multiple)

    def restricted(self, kept: np.ndarray) -> Self:
        """The same function of the assets in the mask `kept` alone."""
        return replace(self, location=self.location[kept], mixing=self.mixing[kept])


class ComponentShortfall(ComponentRisk):
    """ES."""

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights, from one quantile."""
        exposures = self._exposures(weights)
        if exposures is None:
            return self._hedged(weights)
        held = Combination(0.0, exposures, self.sources)
        tail = Tail(held, -1)
        distance = tail.quantile(self.p)
        ((_, contour, scales, sums),) = tail.parts(np.array([distance]))
        z, density = contour.z, contour.weights(distance)
        if not abs((density / z).sum().real + math.exp(scales[0]) * sums[0, 0]) < 1e-8 * self.p:
            raise not_inverted(held)
        slopes, bends = np.split(contour.cgf[3:], 2)
        slopes = slopes - self._offsets[:, None]
        given = (slopes @ density).real / density.sum().real  # E[S | the portfolio is at q]
        lost = np.where(exposures * self._lost < 0, self._lost, 0)
        below = -(slopes @ (density / z)).real + lost  # E[S; the portfolio is below q]
        by_exposure, measure = self._derivatives(z, density, below, given)

        def hessian() -> Array:
            centred = slopes - given[:, None]
            moments = (centred * measure) @ centred.T + np.diag(bends @ measure)
            return np.asarray(self.mixing @ moments.real @ self.mixing.T)

        gradient = self.mixing @ by_exposure - self.location
        return Risk(float(weights @ gradient), gradient, hessian)

    def _derivatives(
        self, z: np.ndarray, density: np.ndarray, below: Array, given: Array
    ) -> tuple[Array, np.ndarray]:
        """The gradient in the exposures, and what to integrate the sources' covariance against."""
        return -below / self.p, density / self.p


class ComponentValueAtRisk(ComponentShortfall):
    """VaR. Its Hessian is the slope, at the quantile, of the density times that covariance."""

    convex = False

    def _derivatives(
        self, z: np.ndarray, density: np.ndarray, below: Array, given: Array
    ) -> tuple[Array, np.ndarray]:
        return -given, -z * density / density.sum().real
