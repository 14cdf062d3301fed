"""Accelerated EM for the multivariate GH law. The notation is that of `_likelihood`.

An iteration updates mu, gamma and Sigma in closed form, and takes a Newton step in the shape and
the scale of G on the observed likelihood: ECME, with an expanded scale as in PX-EM. The two parts
are nearly orthogonal, so one E-step serves both. No step is kept that lowers the likelihood.

Two accelerations are this project's own. With many assets, each row's precision is extrapolated
(`EM._precision_factors`). Where EM is still slow, quasi-Newton steps take over (`RidgeSearch`).

References
----------
Protassov (2004), "EM-based maximum likelihood parameter estimation for multivariate generalized
hyperbolic distributions with fixed lambda".
Liu and Rubin (1994), "The ECME algorithm: a simple extension of EM and ECM with faster monotone
convergence".
Liu, Rubin and Wu (1998), "Parameter expansion to accelerate EM: the PX-EM algorithm".
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev

from tailparity._core import progress
from tailparity._core.optimize import Trial, backtrack
from tailparity._core.types import Array
from tailparity.distributions import MOMENT_G, MOMENT_INV_G
from tailparity.estimators._fitting.families import Collapse, Family
from tailparity.estimators._fitting.shrinkage import Shrinkage, intensity, shrink
from tailparity.estimators.gh._likelihood import GHPoint, Likelihood, NormalPart

PATIENCE = 12  # iterations before EM counts as slow; daily returns need about half as many
MAX_SKEW_SHARE = 0.99  # the bound on `skew_share`

_MANY_ASSETS = 200  # above this, quasi-Newton steps cost far more than those of EM
_SLOW_GAIN_RATIO = 0.8  # of one iteration's gain to the one before
_MIN_ASSETS_PER_ROW = 0.05  # from here on, a row's effect on its own precision slows EM
_MAX_FEEDBACK = 0.9  # the bound on the rate of that effect
_RIDGE_STEPS = 60  # quasi-Newton steps before their coordinates are laid around the new point
_MIN_SHAPE_CURVATURE = 1e-2  # times the variance of G; it bounds the unit of a flat coordinate
_TINY = 1e-300  # prevents 0 / 0 in a direction that has neither slope nor curvature


class Run(NamedTuple):
    """Where EM ended, and the mean log-likelihood at the start and after each iteration."""

    point: GHPoint
    history: list[float]
    converged: bool


@dataclass(frozen=True)
class EM:
    """The iteration. `tolerance` is the change in mean log-likelihood that counts as none."""

    likelihood: Likelihood
    skew: bool
    shrinkage: Shrinkage
    tolerance: float

    def run(self, point: GHPoint, max_iter: int) -> Run:
        """Iterate from a point until the likelihood settles, or `max_iter` is reached."""
        history = [point.loglik]
        while len(history) <= max_iter:
            previous_loglik = point.loglik
            on_the_way: list[float] = []
            # A shrunk fit maximizes no one function, so quasi-Newton steps cannot serve it.
            if self.shrinkage or not self._is_slow(history):
                point = self._step(point)
            else:
                n_steps = min(max_iter + 1 - len(history), _RIDGE_STEPS)
                ridge = RidgeSearch(self.likelihood, point, self.skew)
                point, logliks = ridge.climb(self.tolerance, n_steps)
                on_the_way = logliks[:-1]
            progress.report(f"step {len(history)} of the fit")
            history += [*on_the_way, point.loglik]
            if abs(point.loglik - previous_loglik) < self.tolerance:
                return Run(point, history, True)
        return Run(point, history, False)

    def shrinkage_intensity(self, point: GHPoint) -> float:
        """Return the intensity of shrinkage for the rows as this point weights them."""
        if not self.shrinkage:
            return 0.0
        precisions = point.posterior.mean[:, MOMENT_INV_G]
        deviations = self.likelihood.weighted_deviations(precisions, point.normal.mu)
        return intensity(self.shrinkage, deviations)

    def _is_slow(self, history: list[float]) -> bool:
        """Return whether quasi-Newton steps should take over."""
        if len(history) <= PATIENCE:
            return False
        if len(self.likelihood.returns) <= _MANY_ASSETS:
            return True
        earlier_gain, last_gain = np.diff(history[-3:])
        return bool(last_gain > _SLOW_GAIN_RATIO * earlier_gain)

    def _step(self, point: GHPoint) -> GHPoint:
        """Run one iteration: update both parts at once, or if that fails, one after the other."""
        likelihood = self.likelihood
        factors = self._precision_factors(point)
        normal = self._m_step(point, factors)
        if not self.shrinkage:
            shape, predicted_gain = self._shape_step(point)
            both = likelihood.evaluate(normal, shape)
            # A small gain must not end the search if it comes from a step that overshot.
            required_gain = self.tolerance if predicted_gain > self.tolerance else 0
            if both.loglik - point.loglik >= required_gain:
                return both

        moved = likelihood.evaluate(normal, point.shape)
        if factors is not None and not moved.loglik > point.loglik:
            moved = likelihood.evaluate(self._m_step(point, None), point.shape)
        if self.shrinkage or moved.loglik > point.loglik:
            point = moved
        return self._improve_shape(point)

    def _precision_factors(self, point: GHPoint) -> Array | None:
        """Predict the factor by which each row's precision will still change through feedback.

        A row that gains weight widens the dispersion in its own direction, comes nearer, and gains
        more. EM follows that at the rate of the row's leverage, about assets over rows. Return
        None where that rate is negligible, or cannot be known.
        """
        normal = point.normal
        probabilities = self.likelihood.probabilities
        few_assets = len(normal.mu) < _MIN_ASSETS_PER_ROW * len(probabilities)
        if self.shrinkage or normal.precisions is None or few_assets:
            return None
        precisions = point.posterior.mean[:, MOMENT_INV_G]
        variances = point.posterior.cov[:, MOMENT_INV_G, MOMENT_INV_G]  # of 1/G
        leverage = probabilities * normal.precisions * normal.distances / normal.scale
        rate = np.minimum(leverage * variances * normal.distances / precisions / 2, _MAX_FEEDBACK)
        change = precisions / normal.precisions
        change /= np.exp(probabilities @ np.log(change))  # a common factor is only a scale
        factors = (1 - rate) / (1 - np.minimum(rate * change, _MAX_FEEDBACK))
        return np.asarray(factors / np.exp(probabilities @ np.log(factors)))

    def _m_step(self, point: GHPoint, factors: Array | None) -> NormalPart:
        """Update mu, gamma and Sigma in closed form, with the precisions times any `factors`.

        The rows have a mean of zero, which shortens the usual formulas.
        """
        likelihood = self.likelihood
        precisions = point.posterior.mean[:, MOMENT_INV_G]
        if factors is None:
            mean_precision = point.mean_posterior.mean[MOMENT_INV_G]
            mean_g = point.mean_posterior.mean[MOMENT_G]
        else:
            precisions = precisions * factors
            mean_precision = likelihood.probabilities @ precisions
            mean_g = likelihood.probabilities @ (point.posterior.mean[:, MOMENT_G] / factors)

        weighted_sum = likelihood.returns @ (likelihood.probabilities * precisions)
        gamma = np.zeros_like(weighted_sum)
        if self.skew:
            gamma = -weighted_sum / (mean_precision * mean_g - 1)
        mu = (weighted_sum - gamma) / mean_precision
        deviations = likelihood.weighted_deviations(precisions, mu)
        scatter = deviations.T @ deviations
        if self.skew:
            scatter -= mean_g * np.outer(gamma, gamma)
        scatter = shrink(scatter, self.shrinkage_intensity(point))
        return likelihood.normal_part(mu, gamma, scatter, precisions)

    def _shape_step(self, point: GHPoint) -> tuple[Array, float]:
        """Return the shape after a Newton step within its bounds, and the gain to first order."""
        family = self.likelihood.family
        shape = point.shape
        gradient, hessian = self.likelihood.shape_derivatives(point)
        # Approach a bound at zero by factors of 100: the likelihood can be very steep there.
        lower = family.lower.copy()
        lower[:-1] = np.maximum(lower[:-1], shape[:-1] / 100)
        step = _bounded_newton_step(gradient, hessian, lower - shape, family.upper - shape)
        return np.minimum(np.maximum(shape + step, lower), family.upper), float(step @ gradient)

    def _improve_shape(self, point: GHPoint) -> GHPoint:
        """Take the Newton step in the shape, shortened until it raises the likelihood."""
        target, predicted_gain = self._shape_step(point)
        if not predicted_gain > self.tolerance:
            return point

        def attempt(step_size: float) -> Trial[GHPoint]:
            # Measured back from the target, so that a whole step lands exactly on a bound.
            shape = target + (1 - step_size) * (point.shape - target)
            moved = self.likelihood.evaluate(point.normal, shape)
            return Trial(moved, moved.loglik - point.loglik, step_size * predicted_gain)

        return backtrack(attempt, negligible=self.tolerance) or point


def _bounded_newton_step(gradient: Array, hessian: Array, lower: Array, upper: Array) -> Array:
    """Return an uphill step between lower <= 0 and upper >= 0, of at most 2 along any eigenvector.

    Curvatures enter by their absolute value, so that the step also climbs where the function is
    convex. A coordinate that would pass its bound stops there, and the others are solved again.
    """
    if not len(gradient):
        return gradient
    curvatures, eigenvectors, _ = dsyev(hessian)
    slopes = gradient @ eigenvectors
    lengths = slopes / np.maximum(np.abs(curvatures), np.abs(slopes) / 2 + _TINY)
    step: Array = eigenvectors @ lengths
    blocked = (step < lower) | (step > upper)
    if blocked.any():
        free = ~blocked
        step = np.where(blocked, np.clip(step, lower, upper), 0)
        gradient_at_bound = gradient + hessian @ step
        step[free] = _bounded_newton_step(
            gradient_at_bound[free], hessian[free][:, free], lower[free], upper[free]
        )
    return step


def skew_share(family: Family, point: GHPoint) -> float:
    """Return about the share of the variance along gamma that G explains: `RidgeSearch`'s b'b."""
    mode = math.exp(point.shape[-1])
    odds = point.normal.gamma_norm * mode / _concentration(family, point.shape)
    return odds / (1 + odds)


def _concentration(family: Family, shape: Array) -> float:
    """Return k = 1 + (chi + psi) / 2, about one over the variance of a G whose mode is 1."""
    return 1 + sum(family.point(shape)) / 2


class RidgeSearch:
    """L-BFGS along the ridge of the likelihood on which EM is slow.

    When skew is weakly identified (nearly Gaussian returns, or few rows per asset), mu, gamma and
    the dispersion trade off at an almost constant mean and covariance. EM then needs thousands of
    steps. L-BFGS needs few, in coordinates that hold those two moments still. With the mode of G
    at 1, and k its `_concentration`,

        gamma = sqrt(k) A b,    mu = centre - gamma,    dispersion = A (I - b b') A'.

    So A A' is about the covariance, and b'b is the `skew_share`. The likelihood can rise all the
    way to b'b = 1, a singular dispersion. Writing b = 2 sqrt(MAX_SKEW_SHARE) c / (1 + c'c) makes
    the bound on b'b an ordinary maximum, at c'c = 1.

    The coordinates are the centre and the lower triangle of A, both relative to the start; then c;
    then the free values of the shape vector. `units` scales each to a curvature of about 1.
    """

    def __init__(self, likelihood: Likelihood, start: GHPoint, skew: bool) -> None:
        self.likelihood = likelihood
        self.start = start
        normal = start.normal
        n = len(normal.mu)
        mode = math.exp(start.shape[-1])
        k = _concentration(likelihood.family, start.shape)
        gamma = normal.gamma * mode
        dispersion = normal.scatter * mode / normal.scale
        self.centre = normal.mu + gamma
        self.root = np.linalg.cholesky(dispersion + np.outer(gamma, gamma) / k)  # A at the start
        self.triangle = np.tril_indices(n)
        self.splits = np.cumsum([n, n * (n + 1) // 2, n])

        relative_b = np.linalg.solve(self.root, gamma) / math.sqrt(k * MAX_SKEW_SHARE)
        c = relative_b / (1 + math.sqrt(max(1 - float(relative_b @ relative_b), 0)))
        n_moments = self.splits[1]
        self.origin = np.concatenate([np.zeros(n_moments), c, start.shape[:-1]])

        _, shape_hessian = likelihood.shape_derivatives(start)
        shape_units = 1 / np.sqrt(np.abs(shape_hessian.diagonal()[:-1]) + _MIN_SHAPE_CURVATURE / k)
        c_unit = math.sqrt(k) / 2 if skew else 0.0  # a unit of 0 holds gamma at 0
        self.units = np.concatenate([np.ones(n_moments), np.full(n, c_unit), shape_units])

    def climb(self, tolerance: float, max_iter: int) -> tuple[GHPoint, list[float]]:
        """Return the best point found, and the best mean log-likelihood so far after each step."""
        from scipy.optimize import Bounds, minimize

        family = self.likelihood.family
        free = slice(self.splits[-1], None)
        lower = np.full(len(self.origin), -np.inf)
        upper = np.full(len(self.origin), np.inf)
        lower[free] = (family.lower[:-1] - self.origin[free]) / self.units[free]
        upper[free] = (family.upper[:-1] - self.origin[free]) / self.units[free]
        best = self.start
        history: list[float] = []

        def objective(step: Array) -> tuple[float, Array]:
            nonlocal best
            try:
                with np.errstate(all="raise", under="ignore"):
                    point, gradient = self.evaluate(self.origin + self.units * step)
            except (Collapse, ArithmeticError):
                return 1.0, np.zeros_like(step)  # worse than the start: the line search turns back
            if point.loglik > best.loglik:
                best = point
            return self.start.loglik - point.loglik, -gradient * self.units

        minimize(
            objective,
            np.zeros(len(self.origin)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lower, upper),
            callback=lambda _: history.append(best.loglik),
            options={"maxiter": max_iter, "ftol": tolerance / 100, "gtol": 0, "maxcor": 20},
        )
        return best, history

    def evaluate(self, coordinates: Array) -> tuple[GHPoint, Array]:
        """Return the point at these coordinates, and the gradient in them by the chain rule."""
        family = self.likelihood.family
        shift, triangle, c, free = np.split(coordinates, self.splits)
        relative_root = np.eye(len(c))
        relative_root[self.triangle] += triangle
        root = self.root @ relative_root
        b_over_c = 2 * math.sqrt(MAX_SKEW_SHARE) / (1 + c @ c)
        b = b_over_c * c
        shape = np.clip(np.append(free, 0), family.lower, family.upper)
        k = _concentration(family, shape)
        gamma = math.sqrt(k) * (root @ b)
        mu = self.centre + self.root @ shift - gamma
        dispersion = root @ root.T - np.outer(gamma, gamma) / k
        point = self.likelihood.evaluate_at_unit_mode(mu, gamma, dispersion, shape[:-1])

        d_mu, d_gamma, d_dispersion, d_free = self.likelihood.unit_mode_gradient(point)
        through_dispersion = d_dispersion @ gamma / k
        d_gamma = d_gamma - d_mu - 2 * through_dispersion
        d_root = 2 * d_dispersion @ root + math.sqrt(k) * np.outer(d_gamma, b)
        d_b = math.sqrt(k) * (d_gamma @ root)
        d_c = b_over_c * (d_b - 2 * c * (c @ d_b) / (1 + c @ c))
        d_k = (d_gamma / 2 + through_dispersion) @ gamma / k
        direction_sums = np.array([sum(direction) for direction in family.directions])
        d_free = d_free + d_k * direction_sums * np.exp(shape[:-1]) / 2
        d_shift = d_mu @ self.root
        d_triangle = (self.root.T @ d_root)[self.triangle]
        return point, np.concatenate([d_shift, d_triangle, d_c, d_free])
