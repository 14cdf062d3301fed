"""Accelerated EM for the multivariate GH law.

An iteration updates location, skew and the dispersion's form in closed form, and takes a Newton
step in the shape and scale of G on the observed likelihood (ECME with an expanded scale). The two
parts are nearly orthogonal, so one E-step serves both. Where that is still slow, quasi-Newton
steps take over. With many assets, each row's weight is first carried on to where its own effect on
the dispersion would take it. No step is kept that lowers the likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev

from tailparity._core import progress
from tailparity._core.line_search import Trial, backtrack
from tailparity._core.types import Array
from tailparity.distributions import INVERSE, PLAIN
from tailparity.estimators._fitting.shrinkage import Shrinkage, intensity, shrink
from tailparity.estimators.gh._likelihood import Geometry, GHPoint, Likelihood
from tailparity.estimators.gh._ridge import Ridge

PATIENCE = 12  # iterations of EM; daily returns need about half as many
_MANY_ASSETS = 200
_WIDE = 0.05  # assets over rows, from which a row's effect on itself slows EM
_MOST_RATE = 0.9
_RIDGE_STEPS = 60  # before the coordinates are laid around the point reached
_TINY = 1e-300  # keeps 0 / 0 from a direction without slope or curvature


class Run(NamedTuple):
    """Where EM ended, and the mean log-likelihood at the start and after each iteration."""

    point: GHPoint
    history: list[float]
    converged: bool


@dataclass(frozen=True)
class EM:
    """The search. `tolerance` is the gain in mean log-likelihood that counts as none."""

    likelihood: Likelihood
    skew: bool
    shrinkage: Shrinkage
    tolerance: float

    def run(self, point: GHPoint, max_iter: int) -> Run:
        """Iterate from a point."""
        history = [point.loglik]
        while len(history) <= max_iter:
            before, left = point.loglik, max_iter + 1 - len(history)
            if self.shrinkage or not self._crawls(history):  # shrinkage climbs no one function
                point, passed = self._step(point), list[float]()
            else:
                ridge = Ridge(self.likelihood, point, self.skew)
                point, passed = ridge.climb(self.tolerance, min(left, _RIDGE_STEPS))
            progress.tell(f"step {len(history)} of the fit")
            history += [*passed[:-1], point.loglik]
            if abs(point.loglik - before) < self.tolerance:
                return Run(point, history, True)
        return Run(point, history, False)

    def _crawls(self, history: list[float]) -> bool:
        """For many assets, quasi-Newton steps cost far more, and must be needed more."""
        if len(history) <= PATIENCE:
            return False
        earlier, last = np.diff(history[-3:])
        return len(self.likelihood.returns) <= _MANY_ASSETS or bool(last > 0.8 * earlier)

    def intensity(self, point: GHPoint) -> float:
        """The share of shrinkage at a point."""
        if not self.shrinkage:
            return 0.0
        pulls, mu = point.posterior.mean[:, INVERSE], point.geometry.mu
        return intensity(self.shrinkage, self.likelihood.weighted_deviations(pulls, mu))

    def _step(self, point: GHPoint) -> GHPoint:
        likelihood, onward = self.likelihood, self._onward(point)
        geometry = self._maximize(point, onward)
        if not self.shrinkage:
            shape, slope = self._shape_step(point)
            both = likelihood.at(geometry, shape)
            # A small gain must not end the search if it comes from a step that overshot.
            if both.loglik - point.loglik >= (self.tolerance if slope > self.tolerance else 0):
                return both
        # One part after the other is sure to climb.
        moved = likelihood.at(geometry, point.shape)
        if onward is not None and not moved.loglik > point.loglik:
            moved = likelihood.at(self._maximize(point, None), point.shape)
        return self._improve_shape(
            moved if self.shrinkage or moved.loglik > point.loglik else point
        )

    def _onward(self, point: GHPoint) -> Array | None:
        """By row, the factor by which its pull will still change through its own doing.

        A row that pulls harder widens the dispersion in its direction, comes nearer, and pulls
        harder still. EM follows that at the rate of the row's leverage, about assets over rows.
        """
        geometry, probabilities = point.geometry, self.likelihood.probabilities
        if (
            self.shrinkage
            or geometry.pulls is None
            or len(geometry.mu) < _WIDE * len(probabilities)
        ):
            return None
        pulls, spreads = point.posterior.mean[:, INVERSE], point.posterior.cov[:, INVERSE, INVERSE]
        leverage = probabilities * geometry.pulls * geometry.distance / geometry.volume
        rate = np.minimum(leverage * spreads * geometry.distance / pulls / 2, _MOST_RATE)
        change = pulls / geometry.pulls
        change /= np.exp(probabilities @ np.log(change))  # a common factor is only a scale
        factors = (1 - rate) / (1 - np.minimum(rate * change, _MOST_RATE))
        return np.asarray(factors / np.exp(probabilities @ np.log(factors)))

    def _maximize(self, point: GHPoint, onward: Array | None) -> Geometry:
        """The M-step. The rows have mean zero, which shortens the usual formulas."""
        likelihood, pulls = self.likelihood, point.posterior.mean[:, INVERSE]
        inverse, plain = point.pooled.mean[INVERSE], point.pooled.mean[PLAIN]
        if onward is not None:
            pulls, shocks = pulls * onward, point.posterior.mean[:, PLAIN] / onward
            inverse, plain = likelihood.probabilities @ pulls, likelihood.probabilities @ shocks
        pulled = likelihood.returns @ (likelihood.probabilities * pulls)
        gamma = -pulled / (inverse * plain - 1) if self.skew else 0 * pulled
        mu = (pulled - gamma) / inverse
        deviations = likelihood.weighted_deviations(pulls, mu)
        scatter = deviations.T @ deviations
        if self.skew:
            scatter -= plain * np.outer(gamma, gamma)
        return likelihood.geometry(mu, gamma, shrink(scatter, self.intensity(point)), pulls)

    def _shape_step(self, point: GHPoint) -> tuple[Array, float]:
        """The shape after a Newton step within the family's bounds, and the slope towards it."""
        family, shape = self.likelihood.family, point.shape
        gradient, hessian = self.likelihood.shape_derivatives(point)
        # Approach a bound at zero by factors of 100: the likelihood can be very steep there.
        lower = family.lower.copy()
        lower[:-1] = np.maximum(lower[:-1], shape[:-1] / 100)
        step = _bounded_newton_step(gradient, hessian, lower - shape, family.upper - shape)
        return np.minimum(np.maximum(shape + step, lower), family.upper), float(step @ gradient)

    def _improve_shape(self, point: GHPoint) -> GHPoint:
        """The Newton step, shortened until it climbs."""
        shape, slope = self._shape_step(point)
        if not slope > self.tolerance:
            return point

        def attempt(length: float) -> Trial[GHPoint]:
            # Written from the goal, so that a whole step lands exactly on a bound.
            moved = self.likelihood.at(point.geometry, shape + (1 - length) * (point.shape - shape))
            return Trial(moved, moved.loglik - point.loglik, length * slope)

        return backtrack(attempt, negligible=self.tolerance) or point


def _bounded_newton_step(gradient: Array, hessian: Array, lower: Array, upper: Array) -> Array:
    """An uphill step between lower <= 0 and upper >= 0, of at most about 2 in any direction.

    Curvatures enter by their size, so that the step also climbs where the function is convex. A
    coordinate that would pass its bound stops there, and the others are solved again.
    """
    if not len(gradient):
        return gradient
    curvatures, axes, _ = dsyev(hessian)
    along = gradient @ axes
    step: Array = axes @ (along / np.maximum(np.abs(curvatures), np.abs(along) / 2 + _TINY))
    beyond = (step < lower) | (step > upper)
    if beyond.any():
        step = np.where(beyond, np.clip(step, lower, upper), 0)
        free, slope = ~beyond, gradient + hessian @ step
        step[free] = _bounded_newton_step(
            slope[free], hessian[free][:, free], lower[free], upper[free]
        )
    return step
