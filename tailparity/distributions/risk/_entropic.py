"""Entropic VaR: the least (K(z) - log p) / z over z > 0, with K the loss's generating function.

At that z, the law tilted by exp(z loss) has a relative entropy of -log p. The gradient is the
assets' mean loss under the tilted law. The Hessian is z times their covariance there, less the
part that the portfolio's own return explains.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from tailparity._core.errors import NoSolutionError
from tailparity._core.types import Array
from tailparity.distributions._numerics.gig_integrals import PLAIN, gig_integrals
from tailparity.distributions._numerics.standard_ghyp import UnitRisk
from tailparity.distributions._numerics.tilt import tilted_masses
from tailparity.distributions.risk._base import Risk
from tailparity.distributions.risk._components import ComponentRisk
from tailparity.distributions.risk._low_rank import LowRank, Matrix, plus_outer
from tailparity.distributions.risk._scenarios import WorstScenario
from tailparity.distributions.risk._smoothed import SmoothedRisk
from tailparity.distributions.risk._structured import Envelope
from tailparity.distributions.univariate._combination import Combination
from tailparity.distributions.univariate._gig import GIG
from tailparity.distributions.univariate._mixture import STRETCHES, masses_of

_ROUNDING = 1e-10  # of p, as 1 - 0.99 is a little more than one scenario in a hundred
_INSIDE = 1 - 1e-12  # of the end of a generating function's domain
_KINK = 1e-6  # of z: two ends that are this near would leave a solver stuck, and unaware
_FINEST = 1e-300  # so that only the relative tolerance ends a search for a root


def _tilt(
    entropy: Callable[[float], float], p: float, spread: float, most: float = math.inf
) -> float:
    """The z at which a rising entropy reaches -log p, or else the most that z may be."""
    low, high = 0.0, min(math.sqrt(-2 * math.log(p)) / spread, most)
    while entropy(high) < -math.log(p):
        if high == most:
            return most
        low, high = high, min(2 * high, most)
    return float(brentq(lambda z: entropy(z) + math.log(p), low, high, xtol=_FINEST))


def _hessian(covariance: Matrix, weights: Array, z: float) -> Matrix:
    product = covariance @ weights
    return z * plus_outer(covariance, -1 / float(weights @ product), product)


@dataclass(frozen=True)
class ScenarioEntropic(WorstScenario):
    """Where the worst outcome has a probability of p or more, this is the worst loss: a kink."""

    p: float

    def _emphasis(self, outcomes: Array) -> Array:
        losses = outcomes.min() - outcomes  # beyond the worst, so that near ties stay exact
        if self.probabilities[losses == 0].sum() >= self.p * (1 - _ROUNDING):
            return super()._emphasis(outcomes)

        def entropy(z: float) -> float:
            tilted, log_total = tilted_masses(self.probabilities, z * losses)
            return z * float(tilted @ losses) - log_total

        return tilted_masses(
            self.probabilities, _tilt(entropy, self.p, float(losses.std())) * losses
        )[0]

    def envelopes(self) -> list[Envelope]:
        """The worst loss's, with a limit on the entropy."""
        (worst,) = super().envelopes()
        return [worst._replace(prior=self.probabilities, entropy=-math.log(self.p))]


class SmoothedEntropic(SmoothedRisk):
    """A tilt moves each normal component along the kernel, and changes its mass."""

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        product, outcomes, width = self._portfolio(weights)
        if not width:
            return self._hedged(weights)
        masses, stretches = masses_of(self.probabilities, self.chances), STRETCHES[:, None] ** 2

        def tilted_by(z: float) -> tuple[Array, float]:
            return tilted_masses(masses, stretches * (z * width) ** 2 / 2 - z * outcomes)

        def entropy(z: float) -> float:
            tilted, log_total = tilted_by(z)
            return z * float((tilted * (stretches * z * width**2 - outcomes)).sum()) - log_total

        z = _tilt(entropy, self.p, math.hypot(width, outcomes.std()))
        tilted = tilted_by(z)[0]
        of_kernel = float((tilted * stretches).sum())
        gradient = z * of_kernel * product - tilted.sum(axis=0) @ self.centers

        def hessian() -> Matrix:
            means = self.centers - z * stretches[:, None] * product + gradient
            between = LowRank(0, means.reshape(-1, self.n_assets), tilted.ravel())
            return _hessian(between + of_kernel * self.kernel, weights, z)

        return Risk(float(weights @ (gradient - self.location)), gradient - self.location, hessian)


class ComponentEntropic(ComponentRisk):
    """A source's generating function may end before z reaches its root. Then z stays there."""

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        exposures = self._exposures(weights)
        if exposures is None:
            return self._hedged(weights)
        held = Combination(0.0, exposures, self.sources)
        ends = np.array([law._generating[1:3] for law in self.sources])
        reaches = (-ends / exposures[:, None]).max(axis=1) * _INSIDE

        def generating(z: float) -> Array:
            return np.asarray(held._cgf(np.array([-z], complex))[:, 0].real)

        def entropy(z: float) -> float:
            value, slope = generating(z)[:2].tolist()
            return float(-z * slope - value)

        z = _tilt(entropy, self.p, held._generating.spread, float(reaches.min()))
        rows = generating(z)
        slopes, bends = np.split(rows[3:], 2)
        by_exposure, first = self._offsets - slopes, int(reaches.argmin())
        value = (rows[0] - math.log(self.p)) / z + float(exposures @ self._offsets)
        # Euler's theorem gives the slope of the source nearest its end, where K' is inexact.
        by_exposure[first] += (value - exposures @ by_exposure) / exposures[first]

        def hessian() -> Matrix:
            # Along with its exposure, the first source's argument stays as it is.
            others = np.arange(len(bends)) != first
            if (reaches[others] < z * (1 + _KINK)).any():
                raise NoSolutionError(
                    "The search reached a kink of entropic VaR, where the generating functions of "
                    "two sources end together. Use nig sources, or ExpectedShortfall."
                )
            rows = self.mixing.T - np.outer(exposures / exposures[first], self.mixing[:, first])
            matrix = z * (rows[others].T * bends[others]) @ rows[others]
            if z == reaches[first]:
                return np.asarray(matrix)
            pull = (bends * exposures)[others] @ rows[others]
            return plus_outer(matrix, -z / float(bends @ exposures**2), pull)

        gradient = self.mixing @ by_exposure - self.location
        return Risk(float(weights @ gradient), gradient, hessian)


def unit_entropic(mixing: GIG, p: float, beta: float) -> UnitRisk:
    """Of beta G + sqrt(G) Z. Its K(z) is G's own at v = z^2 / 2 - beta z, up to v = psi / 2.

    So the risk is the least (K(v) - log p) t(v, beta), with t = 1 / z.
    """

    def at(v: float) -> tuple[float, float, float, float, float]:
        """K - log p, K' and K'', and then z - beta and t."""
        tilted = gig_integrals(mixing.lam, mixing.chi, mixing.psi - 2 * v)
        root = math.sqrt(beta**2 + 2 * v)
        t = 1 / (root + beta) if beta > 0 else (root - beta) / (2 * v)
        height = float(tilted.log_norm) - mixing._log_norm - math.log(p)
        return height, float(tilted.mean[PLAIN]), float(tilted.cov[PLAIN, PLAIN]), root, t

    def slope(v: float) -> float:
        """It has the sign of the slope in v."""
        height, mean, _, root, t = at(v)
        return mean * root / t - height

    most = mixing.psi / 2 * _INSIDE
    least = -(beta**2) / 2 * _INSIDE if beta > 0 else most * _FINEST**0.5
    at_end = slope(most) <= 0
    v = most if at_end else float(brentq(slope, least, most, xtol=_FINEST, maxiter=2000))
    height, mean, variance, root, t = at(v)
    t_v, t_beta = -(t**2) / root, -t / root
    curvature = height / root**3
    if not at_end:
        cross = mean * t_beta + height * (2 * t * t / root**2 + t * t * beta / root**3)
        in_v = variance * t + 2 * mean * t_v + height * (2 * t**3 / root**2 + t**2 / root**3)
        curvature -= cross**2 / in_v
    return UnitRisk(height * t, height * t_beta, curvature)
