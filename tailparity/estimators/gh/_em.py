"""Accelerated EM for the multivariate GH law.

An iteration updates location, skew and the dispersion's form in closed form, and takes a Newton
step in the shape and scale of G on the observed likelihood (ECME with an expanded scale). The two
parts are nearly orthogonal, so one E-step serves both. Where that is still slow, quasi-Newton
steps take over. With many assets, each row's weight is first carried on to where its own effect on
the dispersion would take it. No step is kept that lowers the likelihood.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev

from tailparity._core import progress
from tailparity._core.line_search import Trial, backtrack
from tailparity._core.types import Array
from tailparity.distributions import INVERSE, PLAIN
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators._fitting.shrinkage import Shrinkage, intensity, shrink
from tailparity.estimators.gh._likelihood import Geometry, GHPoint, Likelihood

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


MOST_SKEW = 0.99  # the bound on b'b
_LEAST_CURVATURE = 1e-2  # times the variance of G; it bounds the unit of a flat shape coordinate


def skew_share(likelihood: Likelihood, point: GHPoint) -> float:
    """The b'b of a point."""
    ratio = point.geometry.skew * math.exp(point.shape[-1]) / _tightness(likelihood, point.shape)
    return ratio / (1 + ratio)


def _tightness(likelihood: Likelihood, shape: Array) -> float:
    """The k of a shape vector."""
    return 1 + sum(likelihood.family.point(shape)) / 2


class Ridge:
    """Coordinates around a point: the centre, A, the skew c and the free shape values.

    The first two are relative to the point, and b = 2 sqrt(MOST_SKEW) c / (1 + c'c), which makes
    the bound an ordinary maximum at c'c = 1. Each is scaled to a curvature of about 1.
    """

    def __init__(self, likelihood: Likelihood, point: GHPoint, skew: bool) -> None:
        self.likelihood, self.point = likelihood, point
        geometry, mode = point.geometry, math.exp(point.shape[-1])
        n, k = len(geometry.mu), _tightness(likelihood, point.shape)
        gamma = geometry.gamma * mode
        dispersion = geometry.scatter * mode / geometry.volume
        self.centre = geometry.mu + gamma
        self.root = np.linalg.cholesky(dispersion + np.outer(gamma, gamma) / k)
        self.triangle = np.tril_indices(n)
        self.splits = np.cumsum([n, n * (n + 1) // 2, n])

        unit = np.linalg.solve(self.root, gamma) / math.sqrt(k * MOST_SKEW)
        c = unit / (1 + math.sqrt(max(1 - float(unit @ unit), 0)))
        self.origin = np.concatenate([np.zeros(self.splits[1]), c, point.shape[:-1]])
        curvatures = np.abs(likelihood.shape_derivatives(point)[1].diagonal()[:-1])
        self.units = np.concatenate(
            [
                np.ones(self.splits[1]),
                np.full(n, math.sqrt(k) / 2 if skew else 0.0),
                1 / np.sqrt(curvatures + _LEAST_CURVATURE / k),
            ]
        )

    def climb(self, tolerance: float, max_iter: int) -> tuple[GHPoint, list[float]]:
        """The best point found, and the best log-likelihood so far after each step."""
        from scipy.optimize import Bounds, minimize

        family, free = self.likelihood.family, slice(self.splits[-1], None)
        lower, upper = np.full((2, len(self.origin)), [[-np.inf], [np.inf]])
        lower[free] = (family.lower[:-1] - self.origin[free]) / self.units[free]
        upper[free] = (family.upper[:-1] - self.origin[free]) / self.units[free]
        best, history = self.point, []

        def descent(z: Array) -> tuple[float, Array]:
            nonlocal best
            try:
                with np.errstate(all="raise", under="ignore"):
                    point, gradient = self.evaluate(self.origin + self.units * z)
            except (Collapse, ArithmeticError):
                return 1.0, 0 * z  # worse than the start, so the line search turns back
            best = point if point.loglik > best.loglik else best
            return self.point.loglik - point.loglik, -gradient * self.units

        minimize(
            descent,
            np.zeros(len(self.origin)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lower, upper),
            callback=lambda _: history.append(best.loglik),
            options={"maxiter": max_iter, "ftol": tolerance / 100, "gtol": 0, "maxcor": 20},
        )
        return best, history

    def evaluate(self, coordinates: Array) -> tuple[GHPoint, Array]:
        """The point at these coordinates, and the gradient in them by the chain rule."""
        likelihood, family = self.likelihood, self.likelihood.family
        shift, entries, c, free = np.split(coordinates, self.splits)
        n, stretch = len(c), 2 * math.sqrt(MOST_SKEW) / (1 + c @ c)
        change = np.eye(n)
        change[self.triangle] += entries
        shape = np.clip(np.append(free, 0), family.lower, family.upper)
        root, b, k = self.root @ change, stretch * c, _tightness(likelihood, shape)
        gamma = math.sqrt(k) * (root @ b)
        mu, dispersion = self.centre + self.root @ shift - gamma, root @ root.T
        dispersion -= np.outer(gamma, gamma) / k
        point = likelihood.at_unit_mode(mu, gamma, dispersion, shape[:-1])

        by_mu, by_gamma, by_dispersion, by_free = likelihood.unit_mode_gradient(point)
        through_dispersion = by_dispersion @ gamma / k
        by_gamma = by_gamma - by_mu - 2 * through_dispersion
        by_root = 2 * by_dispersion @ root + math.sqrt(k) * np.outer(by_gamma, b)
        by_b = math.sqrt(k) * (by_gamma @ root)
        by_k = (by_gamma / 2 + through_dispersion) @ gamma / k
        return point, np.concatenate(
            [
                by_mu @ self.root,
                (self.root.T @ by_root)[self.triangle],
                stretch * (by_b - 2 * c * (c @ by_b) / (1 + c @ c)),
                by_free + by_k * np.array([*map(sum, family.directions)]) * np.exp(shape[:-1]) / 2,
            ]
        )
