"""VaR and ES of smoothed scenarios, which are a finite mixture of normal laws.

The gradient of ES is the assets' mean loss in the tail, and that of VaR their mean loss at the
quantile q. Both Hessians come from the assets' covariance given that the portfolio is at q. For a
normal mixture these are closed sums, which docs/reference/formulas.md writes out.

References
----------
Gourieroux, Laurent and Scaillet (2000), "Sensitivity Analysis of Values at Risk".
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk, StructuredRisk
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.risk._low_rank import LowRank, Matrix, add_outer
from tailparity.distributions.univariate._normal import (
    KERNEL_SCALES,
    NormalMixture,
    component_masses,
    mixture_quantile,
    normal_density,
    normal_shortfall,
)

_ROUNDING = 1e-6  # the root of a variance cannot tell this share of the positions' risks from zero


class _AtQuantile(NamedTuple):
    """A portfolio's normal components, seen from its quantile q."""

    width: float  # tau = sqrt(w'Kw), where K is the kernel
    direction: Array  # u, the gradient of tau
    gaps: Array  # q less each center
    scores: Array  # y, the gaps in standard deviations, indexed [scale, center]
    densities: Array  # D, each component's part of the density at q, indexed [scale, center]


@dataclass(frozen=True)
class SmoothedRisk(StructuredRisk):
    """The base of the risks of a `Smoothed` law."""

    centers: Array  # shape (n_scenarios, n_assets), with a mean of zero
    probabilities: Array
    kernel: Matrix
    covariance: Matrix
    p: float
    chances: Array | None  # a conditional law's mixture weights, under their name in saved files

    def scales(self) -> Array:
        """Return each asset's ES under a normal law."""
        return normal_shortfall(self.p) * np.sqrt(self.covariance.diagonal())

    def guide(self) -> EllipticalRisk:
        """Return the ES of the normal law with the same covariance."""
        return EllipticalRisk(self.location, self.covariance, normal_shortfall(self.p))

    @cached_property
    def _masses(self) -> Array:
        """The components' probabilities, indexed [scale, center]."""
        return component_masses(self.probabilities, self.chances)

    def _project(self, weights: Array) -> tuple[Array, Array, float]:
        """Return Kw, the portfolio's centers, and its noise's width, which is 0 for a hedge."""
        product = self.kernel @ weights
        outcomes = self.centers @ weights
        width = math.sqrt(max(float(weights @ product), 0))
        if not 0 < width < math.inf:
            if np.ptp(outcomes) > _ROUNDING * (np.abs(weights) @ self.scales()):
                raise InputError(
                    "The kernel leaves a portfolio that varies without noise. Give it a diagonal."
                )
            width = 0.0
        return product, outcomes, width

    def _solve_quantile(self, weights: Array) -> _AtQuantile | None:
        """Return the components at the portfolio's p-quantile, or None if it does not vary."""
        product, outcomes, width = self._project(weights)
        if not width:
            return None
        portfolio = NormalMixture(outcomes, self.probabilities, width, self.chances)
        gaps = mixture_quantile(portfolio, self.p) - outcomes
        widths = width * KERNEL_SCALES[:, None]
        scores = gaps / widths
        densities = self._masses * normal_density(scores) / widths
        return _AtQuantile(width, product / width, gaps, scores, densities)

    def _mean_at_quantile(self, at: _AtQuantile) -> Array:
        """Return each asset's mean return, given that the portfolio's is at its quantile."""
        posterior = at.densities.sum(axis=0) / at.densities.sum()
        return np.asarray(posterior @ self.centers + posterior @ at.gaps / at.width * at.direction)

    def _hessian(self, at: _AtQuantile, center_weights: Array, kernel_weight: float) -> Matrix:
        """Return a weighted covariance at the quantile: between the centers, plus within them."""
        deviations = np.outer(at.gaps / at.width, at.direction)
        deviations += self.centers
        deviations -= self._mean_at_quantile(at)
        within = add_outer(self.kernel, -1, at.direction)
        return LowRank(0, deviations, center_weights) + kernel_weight * within


class SmoothedShortfall(SmoothedRisk):
    """ES under a `Smoothed` law."""

    def __call__(self, weights: Array) -> Risk:
        """Return ES and its derivatives at these weights."""
        at = self._solve_quantile(weights)
        if at is None:
            return self._riskless(weights)
        tail_shares = (self._masses * ndtr(at.scores)).sum(axis=0) / self.p
        kernel_weight = float(KERNEL_SCALES**2 @ at.densities.sum(axis=1)) / self.p
        noise_loss = kernel_weight * at.width * at.direction
        gradient = noise_loss - tail_shares @ self.centers - self.location
        return Risk(
            float(weights @ gradient),
            gradient,
            lambda: self._hessian(at, at.densities.sum(axis=0) / self.p, kernel_weight),
        )


class SmoothedValueAtRisk(SmoothedRisk):
    """VaR under a `Smoothed` law."""

    convex = False

    def __call__(self, weights: Array) -> Risk:
        """Return VaR and its derivatives at these weights."""
        at = self._solve_quantile(weights)
        if at is None:
            return self._riskless(weights)
        gradient = -self._mean_at_quantile(at) - self.location

        def hessian() -> Matrix:
            # Each component's slope at q, over the whole density, times its squared scale.
            slopes = -at.densities / at.densities.sum() * at.gaps / at.width**2
            return self._hessian(at, KERNEL_SCALES**-2 @ slopes, float(slopes.sum()))

        return Risk(float(weights @ gradient), gradient, hessian)
