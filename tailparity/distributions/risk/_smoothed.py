"""VaR and ES of smoothed scenarios, with the derivatives of ``docs/reference/formulas.md``."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.risk._low_rank import LowRank, Matrix, plus_outer
from tailparity.distributions.risk._structured import StructuredRisk
from tailparity.distributions.univariate._mixture import (
    STRETCHES,
    NormalMixture,
    normal_density,
)
from tailparity.distributions.univariate._normal import standard_shortfall

_ROUNDING = 1e-6  # of the positions' own risks: what the root of a variance cannot tell from zero


class _Edge(NamedTuple):
    """A portfolio's components at its quantile q. The last three are indexed [stretch, center]."""

    width: float  # tau, the root of w'Kw
    direction: Array  # its gradient
    gaps: Array  # q less each center
    masses: Array
    scores: Array  # the gaps in standard deviations
    densities: Array  # each component's part of the density at q


@dataclass(frozen=True)
class SmoothedRisk(StructuredRisk):
    """The centers have a mean of zero."""

    centers: Array
    probabilities: Array
    kernel: Matrix
    covariance: Matrix
    p: float
    chances: Array | None

    def scales(self) -> Array:
        """Each asset's ES under a normal law."""
        return standard_shortfall(self.p) * np.sqrt(self.covariance.diagonal())

    def guide(self) -> EllipticalRisk:
        """The normal law's ES."""
        return EllipticalRisk(self.location, self.covariance, standard_shortfall(self.p))

    def _portfolio(self, weights: Array) -> tuple[Array, Array, float]:
        """The kernel times the weights, the centers, and the width, which is 0 for a hedge."""
        product, outcomes = self.kernel @ weights, self.centers @ weights
        width = math.sqrt(max(float(weights @ product), 0))
        if not 0 < width < math.inf:
            if np.ptp(outcomes) > _ROUNDING * (np.abs(weights) @ self.scales()):
                raise InputError(
                    "The kernel leaves a portfolio that varies without noise. Give it a diagonal."
                )
            width = 0.0
        return product, outcomes, width

    def _edge(self, weights: Array) -> _Edge | None:
        """None for a portfolio that does not vary."""
        product, outcomes, width = self._portfolio(weights)
        if not width:
            return None
        law = NormalMixture(outcomes, self.probabilities, width, self.chances)
        gaps, masses, widths = law._quantile(self.p) - outcomes, law._masses, law._widths
        scores = gaps / widths
        densities = masses * normal_density(scores) / widths
        return _Edge(width, product / width, gaps, masses, scores, densities)

    def _hedged(self, weights: Array) -> Risk:
        return Risk(-float(weights @ self.location), np.full(len(weights), math.nan))

    def _at_quantile(self, edge: _Edge) -> Array:
        """The mean return of each asset, given that the portfolio's is at its quantile."""
        shares = edge.densities.sum(axis=0) / edge.densities.sum()
        return np.asarray(shares @ self.centers + shares @ edge.gaps / edge.width * edge.direction)

    def _hessian(self, edge: _Edge, of_rows: Array, of_kernel: float) -> Matrix:
        """Both are made of each center's mean at the quantile, and of the kernel around that."""
        rows = np.outer(edge.gaps / edge.width, edge.direction)
        rows += self.centers
        rows -= self._at_quantile(edge)
        return LowRank(0, rows, of_rows) + of_kernel * plus_outer(self.kernel, -1, edge.direction)


class SmoothedShortfall(SmoothedRisk):
    """ES."""

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        edge = self._edge(weights)
        if edge is None:
            return self._hedged(weights)
        below = (edge.masses * ndtr(edge.scores)).sum(axis=0) / self.p
        of_kernel = float(STRETCHES**2 @ edge.densities.sum(axis=1)) / self.p
        gradient = of_kernel * edge.width * edge.direction - below @ self.centers - self.location
        return Risk(
            float(weights @ gradient),
            gradient,
            lambda: self._hessian(edge, edge.densities.sum(axis=0) / self.p, of_kernel),
        )


class SmoothedValueAtRisk(SmoothedRisk):
    """VaR."""

    convex = False

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        edge = self._edge(weights)
        if edge is None:
            return self._hedged(weights)
        gradient = -self._at_quantile(edge) - self.location

        def hessian() -> Matrix:
            pulls = -edge.densities / edge.densities.sum() * edge.gaps / edge.width**2
            return self._hessian(edge, STRETCHES**-2 @ pulls, float(pulls.sum()))

        return Risk(float(weights @ gradient), gradient, hessian)
