"""The semideviation: the root of V = E[max(mean - X, 0)^2].

Half of V's gradient is minus each asset's return times that shortfall, on average. Half of its
Hessian is the assets' second moments over the outcomes that fall short.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from tailparity._core.types import Array
from tailparity.distributions._numerics.gig_integrals import trapezoid_step
from tailparity.distributions._numerics.standard_ghyp import UnitRisk
from tailparity.distributions.risk._base import Risk
from tailparity.distributions.risk._components import ComponentRisk
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.risk._low_rank import LowRank, Matrix, plus_outer
from tailparity.distributions.risk._smoothed import SmoothedRisk
from tailparity.distributions.risk._structured import StructuredRisk
from tailparity.distributions.univariate._combination import Combination
from tailparity.distributions.univariate._gig import GIG
from tailparity.distributions.univariate._inverted import Tail
from tailparity.distributions.univariate._mixture import STRETCHES, masses_of, normal_density

_NEGLIGIBLE = -40  # the log of a term that changes no sum
_MOST_REFINEMENT = 100  # of the rule in log G, which a skew that dwarfs the noise needs


def _root(weights: Array, location: Array, slopes: Array, moments: Callable[[], Matrix]) -> Risk:
    """From half of V's gradient and Hessian."""
    value, drift = math.sqrt(max(float(weights @ slopes), 0)), float(weights @ location)
    if not value:
        return Risk(-drift, np.full(len(weights), np.nan))
    gradient = slopes / value
    return Risk(
        value - drift,
        gradient - location,
        lambda: plus_outer(moments(), -1, gradient) * (1 / value),
    )


@dataclass(frozen=True)
class ScenarioSemideviation(StructuredRisk):
    """For returns of mean zero. Its gradient is continuous, so it counts as smooth."""

    returns: Array
    probabilities: Array

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        outcomes = self.returns @ weights
        short = outcomes < 0
        slopes = (self.probabilities * np.minimum(outcomes, 0)) @ self.returns
        return _root(
            weights,
            self.location,
            slopes,
            lambda: LowRank(0, self.returns[short], self.probabilities[short]),
        )

    def scales(self) -> Array:
        """Each asset's own."""
        return np.asarray(np.sqrt(self.probabilities @ np.minimum(self.returns, 0) ** 2))


class SmoothedSemideviation(SmoothedRisk):
    """A sum over the normal components."""

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        product, outcomes, width = self._portfolio(weights)
        if not width:
            return self._hedged(weights)
        masses, stretches = masses_of(self.probabilities, self.chances), STRETCHES[:, None]
        scores, direction = -outcomes / (width * stretches), product / width
        below = masses * ndtr(scores)
        edges = (masses * normal_density(scores) * stretches).sum(axis=0)
        of_kernel = float((below * stretches**2).sum())
        shortfalls = width * edges - outcomes * below.sum(axis=0)

        def moments() -> Matrix:
            matrix = LowRank(0, self.centers, below.sum(axis=0)) + of_kernel * self.kernel
            pull = edges @ self.centers
            crossed = LowRank(0, [pull + direction * width, pull - direction * width], [-1, 1])
            matrix = matrix + crossed * (0.5 / width)
            return plus_outer(matrix, float(edges @ outcomes) / width, direction)

        slopes = of_kernel * product - shortfalls @ self.centers
        return _root(weights, self.location, slopes, moments)

    def guide(self) -> EllipticalRisk:
        """That of a symmetric law."""
        return EllipticalRisk(self.location, self.covariance, math.sqrt(0.5))


class ComponentSemideviation(ComponentRisk):
    """The lower tail's integrand at the mean, divided once more by z for the shortfall."""

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        exposures = self._exposures(weights)
        if exposures is None:
            return self._hedged(weights)
        held = Combination(0.0, exposures, self.sources)
        ((_, contour, _, _),) = Tail(held, -1).parts(np.array([held._mean_distance]))
        z, density = contour.z, contour.weights(held._mean_distance)
        slopes, bends = np.split(contour.cgf[3:], 2)
        slopes = slopes - self._offsets[:, None]

        def moments() -> Matrix:
            below = -density / z
            matrix = (slopes * below) @ slopes.T + np.diag(bends @ below)
            return np.asarray(self.mixing @ matrix.real @ self.mixing.T)

        by_exposure = -(slopes @ (density / z**2)).real
        return _root(weights, self.location, self.mixing @ by_exposure, moments)


def unit_semideviation(mixing: GIG, beta: float) -> UnitRisk:
    """Of beta G + sqrt(G) Z, by the trapezoid rule in log G over the side with the lighter tail."""
    mean, variance = mixing._cumulant(1), mixing._cumulant(2)
    refinement = min(1 + 2 * abs(beta) * math.sqrt(mean), _MOST_REFINEMENT)
    step = trapezoid_step(mixing._curvature + 2) / refinement
    edges = np.array([-step, step])
    for side in (0, 1):
        while mixing._log_weight(edges[side]) + 1.5 * max(edges[side], 0) > _NEGLIGIBLE:
            edges[side] *= 2
    t = np.arange(edges[0], edges[1], step).clip(-600)  # where G is nothing beside its mean
    g, masses = np.exp(mixing._log_mode + t), step * np.exp(mixing._log_weight(t))
    masses[0] += 1 - masses.sum()
    gaps, roots = mean - g, np.sqrt(g)
    means = abs(beta) * gaps
    below = ndtr(means / roots)
    shortfalls = means * below + roots * normal_density((means / roots).clip(-40, 40))
    square = float(masses @ (means * shortfalls + g * below))
    slope, bend = float(masses @ (gaps * shortfalls)), float(masses @ (gaps**2 * below))
    if beta < 0:  # the rest of the variance
        square = mean + beta**2 * variance - square
        slope, bend = beta * variance + slope, variance - bend
    value = math.sqrt(square)
    return UnitRisk(value, slope / value, (bend - slope**2 / square) / value)
