"""VaR and ES of a weighted sum of independent sources, with their derivatives.

With b the portfolio's exposures, its cumulant generating function is the sum of each source's
K_j(b_j z). A factor K_j'(b_j z) in a contour integral puts the source S_j into the expectation, so
one contour gives every contribution. With P the portfolio's return and q its p-quantile:

    gradient of ES  = -E[S | P <= q]        Hessian of ES = f(q) Cov[S | P = q] / p
    gradient of VaR = -E[S | P = q]

References
----------
Gourieroux, Laurent and Scaillet (2000), "Sensitivity Analysis of Values at Risk".
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import CGF, Contour, Tail, convergence_error
from tailparity.distributions.risk._base import Risk, StructuredRisk
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.univariate._inverted import Source, get_cgf, sum_cgf

_TINY_EXPOSURE = 1e-100  # relative to the largest; a source that is not held still has a slope
_TOLERANCE = 1e-8  # relative to p: how far two sums for the tail's probability may differ


@dataclass(frozen=True)
class ComponentRisk(StructuredRisk):
    """The base of the risks of returns ``location + mixing @ (S - E[S])``, for sources S."""

    mixing: Array  # shape (n_assets, n_sources)
    sources: tuple[Source, ...]
    p: float

    @cached_property
    def _cgfs(self) -> list[CGF]:
        return [get_cgf(source) for source in self.sources]

    @cached_property
    def _mean_distances(self) -> Array:
        """Each source's mean less its center, which is its K'(0)."""
        return np.array([cgf.mean_distance for cgf in self._cgfs])

    @cached_property
    def _truncated_means(self) -> Array:
        """The part of each source's mean that its K leaves out. Only a skewed t law has one."""
        return np.array([cgf.truncated_mean for cgf in self._cgfs])

    @cached_property
    def _loadings(self) -> Array:
        """The mixing matrix for sources that are scaled to a spread of 1."""
        return np.asarray(self.mixing * [cgf.spread for cgf in self._cgfs])

    def _exposures(self, weights: Array) -> Array | None:
        """Return the portfolio's exposure to each source, or None if all are zero."""
        exposures = weights @ self.mixing
        if not exposures.any():
            return None
        exposures[exposures == 0] = _TINY_EXPOSURE * np.abs(exposures).max()
        return exposures

    def _source_factors(self, contour: Contour) -> tuple[np.ndarray, np.ndarray]:
        """Return K_j' less its value at 0, and K_j'', each of shape (n_sources, n_nodes)."""
        slopes, curvatures = np.split(contour.cgf_rows[3:], 2)
        return slopes - self._mean_distances[:, None], curvatures

    def scales(self) -> Array:
        """Return about each asset's standard deviation."""
        return np.asarray(np.linalg.norm(self._loadings, axis=1))

    def guide(self) -> EllipticalRisk:
        """Return roughly this risk under a normal law."""
        multiple = math.sqrt(-2 * math.log(self.p))
        return EllipticalRisk(self.location, self._loadings @ self._loadings.T, multiple)

    def restricted(self, kept: np.ndarray) -> Self:
        """Return this risk as a function of the assets in the mask `kept` alone."""
        return replace(self, location=self.location[kept], mixing=self.mixing[kept])


class ComponentShortfall(ComponentRisk):
    """ES under an `IndependentComponents` law."""

    def __call__(self, weights: Array) -> Risk:
        """Return the risk and its derivatives at these weights, from one quantile."""
        exposures = self._exposures(weights)
        if exposures is None:
            return self._riskless(weights)
        cgf = sum_cgf(0.0, exposures, self._cgfs)
        tail = Tail(cgf, -1)
        distance = tail.quantile(self.p)
        _, contour, log_scales, sums = tail.integrate_at(distance)
        z = contour.z
        density = contour.density_terms(distance)
        probability = math.exp(log_scales[0]) * sums[0, 0]
        if not abs((density / z).sum().real + probability) < _TOLERANCE * self.p:
            raise convergence_error(cgf)

        slopes, curvatures = self._source_factors(contour)
        mean_at_quantile = (slopes @ density).real / density.sum().real  # E[S | P = q]
        truncated = np.where(exposures * self._truncated_means < 0, self._truncated_means, 0)
        partial_mean = -(slopes @ (density / z)).real + truncated  # E[S; P <= q]
        source_gradient, terms = self._derivatives(z, density, partial_mean, mean_at_quantile)

        def hessian() -> Array:
            deviations = slopes - mean_at_quantile[:, None]
            covariance = (deviations * terms) @ deviations.T + np.diag(curvatures @ terms)
            return np.asarray(self.mixing @ covariance.real @ self.mixing.T)

        gradient = self.mixing @ source_gradient - self.location
        return Risk(float(weights @ gradient), gradient, hessian)

    def _derivatives(
        self, z: np.ndarray, density: np.ndarray, partial_mean: Array, mean_at_quantile: Array
    ) -> tuple[Array, np.ndarray]:
        """Return the gradient in the exposures, and the nodes' weights for the Hessian."""
        return -partial_mean / self.p, density / self.p


class ComponentValueAtRisk(ComponentShortfall):
    """VaR under an `IndependentComponents` law.

    Its Hessian is the slope in q of f(q) Cov[S | P = q], over f(q).
    """

    convex = False

    def _derivatives(
        self, z: np.ndarray, density: np.ndarray, partial_mean: Array, mean_at_quantile: Array
    ) -> tuple[Array, np.ndarray]:
        return -mean_at_quantile, -z * density / density.sum().real
