"""The mean absolute deviation and the semideviation, under each kind of law.

The semideviation is the root of V = E[max(mean - X, 0)^2]. Half of V's gradient is minus the mean
of each asset's return times that shortfall. Half of V's Hessian is the assets' second moments over
the outcomes that fall short.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import Tail
from tailparity.distributions._numerics.gig_integrals import trapezoid_step
from tailparity.distributions.risk._base import (
    Risk,
    RiskFunction,
    StructuredRisk,
    as_structured,
    finite_difference_hessian,
)
from tailparity.distributions.risk._components import ComponentRisk
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.risk._low_rank import LowRank, Matrix, add_outer
from tailparity.distributions.risk._smoothed import SmoothedRisk
from tailparity.distributions.univariate._base import UnivariateLaw
from tailparity.distributions.univariate._ghyp import UnitRisk
from tailparity.distributions.univariate._gig import Mixing
from tailparity.distributions.univariate._inverted import sum_cgf
from tailparity.distributions.univariate._normal import KERNEL_SCALES, normal_density

_ROUNDING = 1e-12  # a deviation below this share of the mean is zero
_NUDGE = 1e-9  # relative to the largest weight: a step off an exact hedge

# The trapezoid rule in log G
_NEGLIGIBLE_LOG = -40  # the log of a term that changes no sum
_MAX_REFINEMENT = 100  # of the step, which must shrink where the skew dwarfs the noise
_MIN_LOG_G = -600  # relative to the mode; G is then nothing beside its mean
_MAX_SCORE = 40  # beyond this, the normal density is zero


@dataclass(frozen=True)
class AbsoluteDeviation(StructuredRisk):
    """The mean absolute deviation under any continuous law, from that law's VaR and ES.

    With m the mean, E|X - m| is the greatest value of 2 p (ES(p) + m), which it takes at
    p = P(X <= m).
    """

    mean: Array
    portfolio: Callable[[Array], UnivariateLaw]
    value_at_risk: Callable[[float], RiskFunction]
    expected_shortfall: Callable[[float], RiskFunction]

    def __call__(self, weights: Array) -> Risk:
        """Return the deviation and its derivatives at these weights."""
        try:
            law = self.portfolio(weights)
        except InputError:  # an exact hedge has no law of its own, but its tail risks exist
            return self._without_noise(weights)
        mean = float(weights @ self.mean)
        sign, p = _fold(law.cdf(mean))
        shortfall = as_structured(self.expected_shortfall(p))(sign * weights)
        gradient = 2 * p * sign * (shortfall.gradient + self.mean) - self.location

        def hessian() -> Matrix:
            if not hasattr(law, "pdf") or shortfall.hessian is None:
                return finite_difference_hessian(self, weights, gradient)
            var = as_structured(self.value_at_risk(p))(sign * weights)
            return add_outer(
                2 * p * shortfall.hessian(), 2 * law.pdf(mean), var.gradient + self.mean
            )

        value = 2 * p * (shortfall.value + sign * mean) - float(weights @ self.location)
        return Risk(value, gradient, hessian)

    def _without_noise(self, weights: Array) -> Risk:
        """Return the deviation of an exact hedge, which only skew can still move."""
        mean = float(weights @ self.mean)

        def lower_bound(probability: float) -> float:
            sign, p = _fold(probability)
            shortfall = as_structured(self.expected_shortfall(p))(sign * weights)
            return 2 * p * (shortfall.value + sign * mean)

        if not lower_bound(0.5) > _ROUNDING * abs(mean):
            return self._riskless(weights)
        best = minimize_scalar(lambda p: -lower_bound(p), bounds=(0.01, 0.99))
        value = -float(best.fun) - float(weights @ self.location)
        nearby = weights + _NUDGE * np.abs(weights).max() * np.cos(np.arange(len(weights)))
        try:
            self.portfolio(nearby)
        except InputError:  # no asset has noise
            return Risk(value, np.full(len(weights), np.nan))
        return Risk(value, self(nearby).gradient)  # the gradient is continuous here

    def scales(self) -> Array:
        """Return the scales of the ES at the median."""
        return as_structured(self.expected_shortfall(0.5)).scales()


def _fold(p: float) -> tuple[int, float]:
    """Return a sign for the weights, and a tail probability of at most 0.5, as laws require.

    The opposite portfolio has the same deviation, and its lower tail is this one's upper tail.
    """
    return (1, p) if p <= 0.5 else (-1, 1 - p)


def _semideviation(
    weights: Array, location: Array, half_gradient: Array, half_hessian: Callable[[], Matrix]
) -> Risk:
    """Return sqrt(V) - w'location and its derivatives, from half of V's gradient and Hessian."""
    root = math.sqrt(max(float(weights @ half_gradient), 0))  # V, by Euler's theorem
    drift = float(weights @ location)
    if not root:
        return Risk(-drift, np.full(len(weights), np.nan))
    gradient = half_gradient / root
    return Risk(
        root - drift,
        gradient - location,
        lambda: add_outer(half_hessian(), -1, gradient) * (1 / root),
    )


@dataclass(frozen=True)
class ScenarioSemideviation(StructuredRisk):
    """The semideviation of scenarios, whose mean must be zero. Its gradient is continuous."""

    returns: Array
    probabilities: Array

    def __call__(self, weights: Array) -> Risk:
        """Return the semideviation and its derivatives at these weights."""
        outcomes = self.returns @ weights
        below = outcomes < 0
        half_gradient = (self.probabilities * np.minimum(outcomes, 0)) @ self.returns

        def half_hessian() -> Matrix:
            return LowRank(0, self.returns[below], self.probabilities[below])

        return _semideviation(weights, self.location, half_gradient, half_hessian)

    def scales(self) -> Array:
        """Return each asset's own semideviation."""
        return np.asarray(np.sqrt(self.probabilities @ np.minimum(self.returns, 0) ** 2))


class SmoothedSemideviation(SmoothedRisk):
    """The semideviation under a `Smoothed` law, as a sum over its normal components."""

    def __call__(self, weights: Array) -> Risk:
        """Return the semideviation and its derivatives at these weights."""
        product, outcomes, width = self._project(weights)
        if not width:
            return self._riskless(weights)
        kernel_scales = KERNEL_SCALES[:, None]
        scores = -outcomes / (width * kernel_scales)
        direction = product / width
        below = self._masses * ndtr(scores)  # each component's probability below the mean
        heights = (self._masses * normal_density(scores) * kernel_scales).sum(axis=0)
        kernel_weight = float((below * kernel_scales**2).sum())
        shortfalls = width * heights - outcomes * below.sum(axis=0)  # E[max(-X, 0)], by center

        def half_hessian() -> Matrix:
            matrix = LowRank(0, self.centers, below.sum(axis=0)) + kernel_weight * self.kernel
            # The centers and the noise add -(a b' + b a'), which is a difference of two squares.
            a = heights @ self.centers
            b = direction * width
            matrix = matrix + LowRank(0, [a + b, a - b], [-1, 1]) * (0.5 / width)
            return add_outer(matrix, float(heights @ outcomes) / width, direction)

        half_gradient = kernel_weight * product - shortfalls @ self.centers
        return _semideviation(weights, self.location, half_gradient, half_hessian)

    def guide(self) -> EllipticalRisk:
        """Return the semideviation of a symmetric law with the same covariance."""
        return EllipticalRisk(self.location, self.covariance, math.sqrt(0.5))


class ComponentSemideviation(ComponentRisk):
    """The semideviation under an `IndependentComponents` law.

    It takes the lower tail's contour at the mean. One more factor of 1 / z gives the shortfall.
    """

    def __call__(self, weights: Array) -> Risk:
        """Return the semideviation and its derivatives at these weights."""
        exposures = self._exposures(weights)
        if exposures is None:
            return self._riskless(weights)
        cgf = sum_cgf(0.0, exposures, self._cgfs)
        contour = Tail(cgf, -1).integrate_at(cgf.mean_distance).contour
        density = contour.density_terms(cgf.mean_distance)
        slopes, curvatures = self._source_factors(contour)

        def half_hessian() -> Matrix:
            below = -density / contour.z
            moments = (slopes * below) @ slopes.T + np.diag(curvatures @ below)
            return np.asarray(self.mixing @ moments.real @ self.mixing.T)

        source_gradient = -(slopes @ (density / contour.z**2)).real
        return _semideviation(weights, self.location, self.mixing @ source_gradient, half_hessian)


def unit_semideviation(mixing: Mixing, beta: float) -> UnitRisk:
    """Return the semideviation of beta G + sqrt(G) Z, with its derivatives in beta.

    The trapezoid rule in log G integrates the side of the mean that has the lighter tail. For a
    negative beta that is the upper side, and V is what it leaves of the variance.
    """
    mean = mixing.cumulant(1)
    variance = mixing.cumulant(2)
    g, masses = _mixing_rule(mixing, min(1 + 2 * abs(beta) * math.sqrt(mean), _MAX_REFINEMENT))
    # Given G, the distance from the mean toward that side is normal, with this mean and deviation.
    gaps = mean - g
    means = abs(beta) * gaps
    deviations = np.sqrt(g)
    scores = means / deviations
    beyond = ndtr(scores)
    shortfalls = means * beyond + deviations * normal_density(scores.clip(-_MAX_SCORE, _MAX_SCORE))
    square = float(masses @ (means * shortfalls + g * beyond))
    half_slope = float(masses @ (gaps * shortfalls))
    half_curvature = float(masses @ (gaps**2 * beyond))
    if beta < 0:
        square = mean + beta**2 * variance - square
        half_slope = beta * variance + half_slope
        half_curvature = variance - half_curvature
    value = math.sqrt(square)
    return UnitRisk(value, half_slope / value, (half_curvature - half_slope**2 / square) / value)


def _mixing_rule(mixing: Mixing, refinement: float) -> tuple[Array, Array]:
    """Return the nodes G and the masses of a trapezoid rule in log G, with a refined step."""
    step = trapezoid_step(mixing.curvature + 2) / refinement
    ends = np.array([-step, step])
    for side in (0, 1):
        while mixing.log_weight(ends[side]) + 1.5 * max(ends[side], 0) > _NEGLIGIBLE_LOG:
            ends[side] *= 2
    t = np.arange(ends[0], ends[1], step).clip(_MIN_LOG_G)
    masses = step * np.exp(mixing.log_weight(t))
    masses[0] += 1 - masses.sum()
    return np.exp(mixing.log_mode + t), masses
