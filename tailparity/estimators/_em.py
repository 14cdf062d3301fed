"""Accelerated EM for the multivariate GH law.

An iteration updates location, skew and dispersion in closed form, then takes a Newton step in the
shape and scale of G on the observed likelihood (ECME with an expanded scale). Where that is still
slow, the iterates are extrapolated (SQUAREM). No step is kept that lowers the likelihood.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tailparity._types import Array
from tailparity.distributions._gig_integrals import INVERSE, PLAIN
from tailparity.estimators._likelihood import Collapse, Geometry, Likelihood, Point
from tailparity.estimators._shrinkage import Shrinkage, intensity, shrink

_SLOW = 0.3  # an iteration that gains more than this share of the last one's gain


class Run(NamedTuple):
    """Where EM ended, and the mean log-likelihood at the start and after each iteration."""

    point: Point
    history: list[float]
    converged: bool


@dataclass(frozen=True)
class EM:
    """The search. `tolerance` is the gain in mean log-likelihood that counts as none."""

    likelihood: Likelihood
    skew: bool
    shrinkage: Shrinkage
    tolerance: float

    def run(self, geometry: Geometry, shape: Array, max_iter: int) -> Run:
        """Iterate from the given parameters."""
        point = self.likelihood.at(geometry, shape)
        history, slow, reach = [point.loglik], False, 4.0
        for _ in range(max_iter):
            point, reach = self._extrapolate(point, reach) if slow else (self._step(point), reach)
            history.append(point.loglik)
            gain = history[-1] - history[-2]
            if abs(gain) < self.tolerance:
                return Run(point, history, True)
            if len(history) > 4 and not self.shrinkage:  # shrinkage gives up the monotone climb
                slow = slow or gain > _SLOW * (history[-2] - history[-3])
        return Run(point, history, False)

    def _step(self, point: Point) -> Point:
        moved = self.likelihood.at(self._maximize(point), point.shape)
        if not math.isfinite(moved.loglik):
            raise Collapse
        return self._improve_shape(
            moved if self.shrinkage or moved.loglik >= point.loglik else point
        )

    def weighted_deviations(self, point: Point, mu: Array) -> Array:
        """Rows less mu, each scaled by the root of its probability times E[1/G | row]."""
        weights = self.likelihood.probabilities * point.posterior.mean[:, INVERSE]
        deviations = self.likelihood.rows - mu
        deviations *= np.sqrt(weights)[:, None]
        return deviations

    def _maximize(self, point: Point) -> Geometry:
        """The M-step. The rows have mean zero, which shortens the usual formulas."""
        likelihood, means = self.likelihood, point.pooled.mean
        pulled = (likelihood.probabilities * point.posterior.mean[:, INVERSE]) @ likelihood.rows
        gamma = -pulled / (means[INVERSE] * means[PLAIN] - 1) if self.skew else 0 * pulled
        mu = (pulled - gamma) / means[INVERSE]
        deviations = self.weighted_deviations(point, mu)
        scatter = deviations.T @ deviations
        if self.skew:
            scatter -= means[PLAIN] * np.outer(gamma, gamma)
        return likelihood.geometry(
            mu, gamma, shrink(scatter, intensity(self.shrinkage, deviations))
        )

    def _improve_shape(self, point: Point) -> Point:
        """One damped Newton step within the family's bounds."""
        family, shape = self.likelihood.family, point.shape
        gradient, hessian = self.likelihood.shape_derivatives(point)
        # Approach a bound at zero by factors of 100: the likelihood can be very steep there.
        lower = np.maximum(family.lower, np.append(shape[:-1] / 100, -math.inf))
        step = _bounded_newton_step(gradient, hessian, lower - shape, family.upper - shape)
        while step @ gradient > self.tolerance / 100:
            trial = self.likelihood.at(point.geometry, np.clip(shape + step, lower, family.upper))
            if trial.loglik > point.loglik:
                return trial
            step /= 3
        return point

    def _extrapolate(self, start: Point, reach: float) -> tuple[Point, float]:
        """Two steps, a jump of at most `reach` along their parabola, and a step to settle.

        Varadhan and Roland's SQUAREM. Also returns the next reach.
        """
        first = self._step(start)
        second = self._step(first)
        x0, x1, x2 = (_pack(point) for point in (start, first, second))
        velocity, acceleration = x1 - x0, x2 - 2 * x1 + x0
        length = min(
            math.sqrt((velocity @ velocity) / (acceleration @ acceleration + 1e-300)), reach
        )
        while length > 1:
            jumped = self._settle(x0 + 2 * length * velocity + length**2 * acceleration)
            if jumped is not None and jumped.loglik >= second.loglik:
                return jumped, max(4 * length, reach)
            length /= 4
            reach = max(length, 4)
        return second, reach

    def _settle(self, packed: Array) -> Point | None:
        """One step from extrapolated parameters, or None if they describe no law."""
        family, n = self.likelihood.family, self.likelihood.rows.shape[1]
        mu, gamma, scatter, shape = np.split(packed, [n, 2 * n, n * (n + 2)])
        try:
            with np.errstate(all="raise", under="ignore"):
                geometry = self.likelihood.geometry(mu, gamma, scatter.reshape(n, n))
                shape = np.clip(shape, family.lower, family.upper)
                return self._step(self.likelihood.at(geometry, shape))
        except (Collapse, ArithmeticError, np.linalg.LinAlgError):
            return None


def _pack(point: Point) -> Array:
    geometry = point.geometry
    dispersion = geometry.scatter.ravel() / geometry.volume
    return np.concatenate([geometry.mu, geometry.gamma, dispersion, point.shape])


def _bounded_newton_step(gradient: Array, hessian: Array, lower: Array, upper: Array) -> Array:
    """An uphill step between lower <= 0 and upper >= 0, of at most about 2 in any direction.

    Curvatures enter by their size, so that the step also climbs where the function is convex. A
    coordinate that would pass its bound stops there, and the others are solved again.
    """
    step = np.zeros(len(gradient))
    free = ~(((lower >= 0) & (gradient < 0)) | ((upper <= 0) & (gradient > 0)))
    while True:
        block = hessian[free][:, free]
        slope = (gradient + hessian @ np.where(free, 0, step))[free]
        curvatures, axes = np.linalg.eigh(block)
        along = slope @ axes
        step[free] = axes @ (along / np.maximum(np.abs(curvatures), np.abs(along) / 2 + 1e-300))
        beyond = (step < lower) | (step > upper)
        if not beyond.any():
            return step
        step, free = np.clip(step, lower, upper), free & ~beyond
