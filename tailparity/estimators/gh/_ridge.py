"""Quasi-Newton steps along the ridge on which EM crawls.

When skew is weakly identified (nearly Gaussian returns, or few rows per asset), mu, gamma and the
dispersion trade off at an almost constant mean and covariance. EM then needs thousands of steps.
L-BFGS needs few, in coordinates that hold those two moments still. With G's mode at 1,

    gamma = sqrt(k) A b,    mu = centre - gamma,    dispersion = A (I - b b') A',

where 1 / k is about the variance of G, so that A A' is about the covariance, and b'b is the share
of the variance along gamma that G explains. The likelihood can rise all the way to b'b = 1, a
singular dispersion, so b'b is bounded.
"""

import math

import numpy as np

from tailparity._core.types import Array
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators.gh._likelihood import GHPoint, Likelihood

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
