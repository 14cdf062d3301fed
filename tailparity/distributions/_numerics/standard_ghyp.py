"""The GH law with no location and unit scale: tails, quantiles, and how its risk moves with skew.

Every portfolio of a joint GH law is m + s X for such an X, so this is where all of its risk
figures come from.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tailparity._core.types import Array
from tailparity.distributions._numerics.gig_integrals import INVERSE, PLAIN, gig_integrals
from tailparity.distributions._numerics.mixture_tail import lower_tail
from tailparity.distributions._numerics.quantile import solve_quantile
from tailparity.distributions.univariate._gig import GIG

LOG_TWO_PI = math.log(2 * math.pi)
_FARTHEST = 1e300  # a squared distance beyond this would overflow, and its density is taken as zero
_OFF_POLE = 1e-60  # of G's mode: the least chi, which keeps the density finite at a pole


class UnitRisk(NamedTuple):
    """The risk of X, with its first and second derivatives in beta."""

    value: float
    slope: float
    curvature: float


def mixture_logpdf(
    mixing: GIG, n_assets: int, distance: Array, alignment: Array | float, skew: float
) -> Array:
    """The log density of gamma G + sqrt(G) Z at y, from y'y, y'gamma and gamma'gamma."""
    near = distance < _FARTHEST
    chis = mixing.chi + np.where(near, distance, 1)
    posterior = gig_integrals(mixing.lam - n_assets / 2, chis, mixing.psi + skew)
    result = posterior.log_norm - mixing._log_norm + alignment - n_assets / 2 * LOG_TWO_PI
    return np.where(near, result, -np.inf)


@dataclass(frozen=True)
class StandardGHyp:
    """X = beta G + sqrt(G) Z."""

    mixing: GIG
    beta: float

    def mirrored(self) -> "StandardGHyp":
        """The law of -X."""
        return StandardGHyp(self.mixing, -self.beta)

    def logpdf(self, x: Array) -> Array:
        """The log density."""
        with np.errstate(over="ignore"):
            return mixture_logpdf(self.mixing, 1, x**2, self.beta * x, self.beta**2)

    def _partial_moment(self, x: float, power: float) -> tuple[float, float]:
        """E[G^power; X <= x] and its derivative in x."""
        mixing = self.mixing
        mode = math.exp(mixing._log_mode)
        root = math.sqrt(mode)
        moment, slope = lower_tail(
            x / root,
            self.beta * root,
            mixing.chi / mode,
            mixing.psi * mode,
            mixing._log_peak,
            power,
        )
        return moment * mode**power, slope * mode**power / root

    def tail(self, x: float) -> tuple[float, float]:
        """P(X <= x) and the density at x, integrating whichever tail is the smaller."""
        if x <= self.beta * math.exp(self.mixing._log_mode):
            return self._partial_moment(x, 0.0)
        upper, density = self.mirrored()._partial_moment(-x, 0.0)
        return 1 - upper, density

    def quantile(self, p: float) -> float:
        """The point with probability p below it."""
        if p > 0.5:
            return -self.mirrored().quantile(1 - p)
        if p == 0:
            return -math.inf
        if p == 0.5 and self.beta == 0:
            return 0.0
        mode = math.exp(self.mixing._log_mode)
        spread = math.sqrt(mode + (self.beta * mode) ** 2 / (1 + self.mixing._curvature))
        return solve_quantile(self.tail, p, self.beta * mode + float(ndtri(p)) * spread, spread)

    def has_shortfall(self) -> bool:
        """Whether the lower tail has a mean. Skew makes one tail as heavy as G's own."""
        return self.beta > 0 or self.mixing._has_moment(1 if self.beta else 0.5)

    def _given(self, x: float) -> tuple[float, float, float, float]:
        """The density at x, then E[G], Var[G] and Cov[G, 1/G] given X = x."""
        mixing = self.mixing
        off_pole = max(mixing.chi + x * x, _OFF_POLE * math.exp(mixing._log_mode))
        given = gig_integrals(mixing.lam - 0.5, off_pole, mixing.psi + self.beta**2)
        density = math.exp(given.log_norm - mixing._log_norm + self.beta * x - LOG_TWO_PI / 2)
        _, _, variance = covariances = given.cov[PLAIN].tolist()
        return density, float(given.mean[PLAIN]), variance, covariances[INVERSE]

    def value_at_risk(self, p: float) -> UnitRisk:
        """Minus the p-quantile q. Skew moves q at the rate E[G | X = q]."""
        q = self.quantile(p)
        _, mean, variance, covariance = self._given(q)
        return UnitRisk(-q, -mean, q * mean * covariance + self.beta * variance)

    def expected_shortfall(self, p: float) -> UnitRisk:
        """The mean loss below the p-quantile q, given `has_shortfall`.

        E[-X; X <= q] = f(q) E[G | X = q] - beta E[G; X <= q].
        """
        q = self.quantile(p)
        density, mean, variance, _ = self._given(q)
        finite = self.beta > 0 or self.mixing._has_moment(1)
        tail_mean = self._partial_moment(q, 1.0)[0] if finite else math.inf
        drift = self.beta * tail_mean if self.beta else 0
        return UnitRisk((density * mean - drift) / p, -tail_mean / p, density * variance / p)
