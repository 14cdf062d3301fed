"""The MixedTS likelihood of standardized returns, and the search for its maximum."""

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from tailparity._core.errors import TailparityError
from tailparity._core.types import Array
from tailparity.distributions import Blurred, MixedTS

NAMES = [item.name for item in fields(MixedTS)]
# The search moves: the mean, mu sqrt(a), log(sigma sqrt(a)), 1 / sqrt(a), alpha, log lambdas.
LEAST_A = 0.2
_MOST_ALPHA = 2 - 1e-6  # at 2 the lambdas have no effect, and the search could not turn back
_AT_BOUND = 1e-8  # how near the search comes to a bound that holds it
_HOPELESS = 1e3  # a loss of log-likelihood for each row that no real trial reaches
_LOWER = np.array([-np.inf, -5, math.log(0.02), 200**-0.5, 0, *np.log([0.02] * 2)])
_UPPER = np.array([np.inf, 5, math.log(20), LEAST_A**-0.5, _MOST_ALPHA, *np.log([100] * 2)])
_STARTS = np.array(  # one near the normal mixtures, and one near the tempered stable laws
    [[0, 0, 0, 0.5, 1.6, -1.2, -1.2], [0, 0, 0, 0.3, 0.3, 0, 0]]
)


class MixedTSPeak(NamedTuple):
    """A fit, with its smoothed log-likelihood."""

    law: MixedTS
    loglik: float
    n_iter: int
    converged: bool


class MixedTSSearch:
    """For values of mean 0 and variance 1, whose weights average 1."""

    def __init__(self, x: Array, weights: Array, fixed: Mapping[str, float], noise: float) -> None:
        self.x, self.weights, self.fixed, self.noise = x, weights, dict(fixed), noise
        idle = NAMES[5:] if fixed.get("alpha") == 2 else []
        self.free = np.array([name not in fixed and name not in idle for name in NAMES])

    def law(self, point: Array) -> tuple[MixedTS, Array]:
        """The law at a point, and the Jacobian of the coordinates of `Blurred`."""
        given, jacobian = self.fixed.get, np.eye(7)
        a = given("a", point[3] ** -2)
        mu = given("mu", point[1] / math.sqrt(a))
        sigma = given("sigma", math.exp(point[2]) / math.sqrt(a))
        jacobian[1, [1, 3]] = np.array([1 / math.sqrt(a), -mu / 2]) * self.free[1]
        jacobian[2, 3] = -0.5 * self.free[2]
        jacobian[0] = (jacobian[0] - a * jacobian[1] - a * mu * jacobian[3]) * self.free[0]
        jacobian[:, 3] *= -2 * math.sqrt(a)
        tempering = zip(NAMES[4:], (point[4], *np.exp(point[5:])), strict=True)
        law = MixedTS(
            given("mu0", point[0] - a * mu), mu, sigma, a, *(given(*x) for x in tempering)
        )
        return law, jacobian[:, self.free]

    def best(self, tolerance: float, max_iter: int) -> MixedTSPeak:
        """The higher of two searches, since the likelihood often has two peaks."""
        both = [self.run(start, tolerance, max_iter) for start in _STARTS]
        found = max(both, key=lambda fit: fit.loglik)
        at_two = self.free[4] and found.law.alpha > _MOST_ALPHA - _AT_BOUND
        return found._replace(
            law=replace(found.law, alpha=2) if at_two else found.law,
            n_iter=sum(fit.n_iter for fit in both),
        )

    def run(self, start: Array, tolerance: float, max_iter: int) -> MixedTSPeak:
        """SLSQP, in coordinates where the outer product of the scores at the start is round."""
        free = self.free

        def at(point: Array) -> tuple[MixedTS, float, Array]:
            law, jacobian = self.law(point)
            logs, scores = Blurred(law, self.noise).scores(self.x)
            return law, float(self.weights @ logs), scores @ jacobian

        scores = at(start)[2]
        curvature = (scores.T * self.weights) @ scores + np.eye(free.sum())
        basis = np.zeros((7, free.sum()))
        basis[free] = np.linalg.inv(np.linalg.cholesky(curvature)).T

        def place(y: Array) -> Array:
            return np.asarray(np.clip(start + basis @ y, _LOWER, _UPPER))

        def objective(y: Array) -> tuple[float, Array]:
            try:
                _, loglik, scores = at(place(y))
            except TailparityError:  # a trial far from any fit
                return _HOPELESS * len(self.x), np.zeros(len(y))
            return -loglik, -self.weights @ scores @ basis[free]

        rows = np.vstack([basis[1:], -basis[1:]])
        room = np.concatenate([(start - _LOWER)[1:], (_UPPER - start)[1:]])
        if not free.any():
            return MixedTSPeak(*at(start)[:2], 0, True)
        result = minimize(
            objective,
            np.zeros(free.sum()),
            jac=True,
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda y: room + rows @ y, "jac": lambda _: rows},
            options={"ftol": tolerance, "maxiter": max_iter},
        )
        return MixedTSPeak(
            self.law(place(result.x))[0], -result.fun, result.nit, bool(result.success)
        )
