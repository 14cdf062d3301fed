"""Entropic VaR under each kind of law.

EVaR is the least (K(z) - log p) / z over z > 0, where K is the loss's cumulant generating function.
At that z, the law tilted by exp(z loss) has a relative entropy of -log p. The gradient is the
assets' mean loss under the tilted law. The Hessian is z times their covariance there, less the
part that the portfolio's own return explains.

References
----------
Ahmadi-Javid (2012), "Entropic Value-at-Risk: A New Coherent Risk Measure".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from tailparity._core.errors import NoSolutionError
from tailparity._core.types import Array
from tailparity.distributions._numerics.gig_integrals import MOMENT_G, gig_integrals
from tailparity.distributions.risk._base import Envelope, Risk
from tailparity.distributions.risk._components import ComponentRisk
from tailparity.distributions.risk._low_rank import LowRank, Matrix, add_outer
from tailparity.distributions.risk._scenarios import WorstScenario
from tailparity.distributions.risk._smoothed import SmoothedRisk
from tailparity.distributions.univariate._discrete import tilt_masses
from tailparity.distributions.univariate._ghyp import UnitRisk
from tailparity.distributions.univariate._gig import Mixing
from tailparity.distributions.univariate._inverted import sum_cgf
from tailparity.distributions.univariate._normal import KERNEL_SCALES

_ROUNDING = 1e-10  # relative to p, since 1 - 0.99 is a little more than one scenario in a hundred
_INSIDE = 1 - 1e-12  # times the end of a generating function's domain: just short of it
_KINK = 1e-6  # relative to z: two domains that end this close together would stall a solver
_TINY = 1e-300  # as an absolute tolerance, it leaves the end of a search to the relative one


def _solve_tilt(
    entropy: Callable[[float], float], p: float, spread: float, max_z: float = math.inf
) -> float:
    """Return the z at which the rising `entropy` reaches -log p, or else `max_z`."""
    low = 0.0
    high = min(math.sqrt(-2 * math.log(p)) / spread, max_z)  # the root under a normal law
    while entropy(high) < -math.log(p):
        if high == max_z:
            return max_z
        low = high
        high = min(2 * high, max_z)
    return float(brentq(lambda z: entropy(z) + math.log(p), low, high, xtol=_TINY))


@dataclass(frozen=True)
class ScenarioEntropic(WorstScenario):
    """EVaR of scenarios. If the worst outcome has a probability of p or more, it is that loss."""

    p: float

    def _scenario_weights(self, outcomes: Array) -> Array:
        losses = outcomes.min() - outcomes  # less the worst loss, so that near ties stay exact
        if self.probabilities[losses == 0].sum() >= self.p * (1 - _ROUNDING):
            return super()._scenario_weights(outcomes)

        def entropy(z: float) -> float:
            tilted, log_mgf = tilt_masses(self.probabilities, z * losses)
            return z * float(tilted @ losses) - log_mgf

        z = _solve_tilt(entropy, self.p, float(losses.std()))
        return tilt_masses(self.probabilities, z * losses)[0]

    def envelopes(self) -> list[Envelope]:
        """Return the worst loss's envelope, with a limit of -log p on the relative entropy."""
        (worst,) = super().envelopes()
        return [worst._replace(prior=self.probabilities, entropy=-math.log(self.p))]


class SmoothedEntropic(SmoothedRisk):
    """EVaR under a `Smoothed` law. A tilt moves each normal component, and changes its mass."""

    def __call__(self, weights: Array) -> Risk:
        """Return EVaR and its derivatives at these weights."""
        product, outcomes, width = self._project(weights)
        if not width:
            return self._riskless(weights)
        squared_scales = KERNEL_SCALES[:, None] ** 2

        def tilt(z: float) -> tuple[Array, float]:
            return tilt_masses(self._masses, squared_scales * (z * width) ** 2 / 2 - z * outcomes)

        def entropy(z: float) -> float:
            tilted, log_mgf = tilt(z)
            mean_losses = squared_scales * z * width**2 - outcomes
            return z * float((tilted * mean_losses).sum()) - log_mgf

        z = _solve_tilt(entropy, self.p, math.hypot(width, outcomes.std()))
        tilted, _ = tilt(z)
        kernel_weight = float((tilted * squared_scales).sum())
        mean_loss = z * kernel_weight * product - tilted.sum(axis=0) @ self.centers

        def hessian() -> Matrix:
            deviations = self.centers - z * squared_scales[:, None] * product + mean_loss
            between = LowRank(0, deviations.reshape(-1, self.n_assets), tilted.ravel())
            covariance = between + kernel_weight * self.kernel
            cross = covariance @ weights
            return z * add_outer(covariance, -1 / float(weights @ cross), cross)

        gradient = mean_loss - self.location
        return Risk(float(weights @ gradient), gradient, hessian)


class ComponentEntropic(ComponentRisk):
    """EVaR under an `IndependentComponents` law.

    A source's generating function may end before z reaches its root. Then z stays at that end.
    """

    def __call__(self, weights: Array) -> Risk:
        """Return EVaR and its derivatives at these weights."""
        exposures = self._exposures(weights)
        if exposures is None:
            return self._riskless(weights)
        cgf = sum_cgf(0.0, exposures, self._cgfs)
        domains = np.array([(source.lower, source.upper) for source in self._cgfs])
        max_z = (-domains / exposures[:, None]).max(axis=1) * _INSIDE  # by source
        binding = int(max_z.argmin())

        def evaluate(z: float) -> Array:
            """Return the rows of the return's CGF at -z."""
            return np.asarray(cgf.evaluate(np.array([-z], complex))[:, 0].real)

        def entropy(z: float) -> float:
            value, slope = evaluate(z)[:2].tolist()
            return float(-z * slope - value)

        z = _solve_tilt(entropy, self.p, cgf.spread, float(max_z[binding]))
        rows = evaluate(z)
        slopes, variances = np.split(rows[3:], 2)
        source_gradient = self._mean_distances - slopes
        value = (rows[0] - math.log(self.p)) / z + float(exposures @ self._mean_distances)
        # Euler's theorem gives the slope of the source nearest its end, where K' is inexact.
        source_gradient[binding] += (value - exposures @ source_gradient) / exposures[binding]

        def hessian() -> Matrix:
            others = np.arange(len(variances)) != binding
            if (max_z[others] < z * (1 + _KINK)).any():
                raise NoSolutionError(
                    "The search reached a kink of entropic VaR, where the generating functions of "
                    "two sources end together. Use nig sources, or ExpectedShortfall."
                )
            # First let z move with the weights so that the binding source's argument stays fixed.
            ratios = exposures / exposures[binding]
            loadings = (self.mixing.T - np.outer(ratios, self.mixing[:, binding]))[others]
            matrix = z * (loadings.T * variances[others]) @ loadings
            if z == max_z[binding]:
                return np.asarray(matrix)
            cross = (variances * exposures)[others] @ loadings
            return add_outer(matrix, -z / float(variances @ exposures**2), cross)

        gradient = self.mixing @ source_gradient - self.location
        return Risk(float(weights @ gradient), gradient, hessian)


class _TiltedMixing(NamedTuple):
    """The figures of `unit_entropic` at one v, where K is the generating function of G."""

    numerator: float  # K(v) - log p
    mean: float  # K'(v)
    variance: float  # K''(v)
    root: float  # sqrt(beta^2 + 2 v), which is z - beta
    t: float  # 1 / z


def unit_entropic(mixing: Mixing, p: float, beta: float) -> UnitRisk:
    """Return the EVaR of beta G + sqrt(G) Z, with its derivatives in beta.

    The loss's generating function is G's own K at v = z^2 / 2 - beta z, up to v = psi / 2. So EVaR
    is the least (K(v) - log p) t(v, beta) over v, where t = 1 / z. That holds where v is positive,
    which it is unless beta is large.
    """
    if beta > 0:
        mean_g = float(gig_integrals(mixing.lam, mixing.chi, mixing.psi).mean[MOMENT_G])
        if 2 * beta**2 * mean_g >= -math.log(p):  # the entropy at z = 2 beta, where v = 0
            return _unit_entropic_of_large_beta(mixing, p, beta, mean_g)

    def tilt(v: float) -> _TiltedMixing:
        integrals = gig_integrals(mixing.lam, mixing.chi, mixing.psi - 2 * v)
        root = math.sqrt(beta**2 + 2 * v)
        return _TiltedMixing(
            numerator=float(integrals.log_norm) - mixing.log_norm - math.log(p),
            mean=float(integrals.mean[MOMENT_G]),
            variance=float(integrals.cov[MOMENT_G, MOMENT_G]),
            root=root,
            t=1 / (root + beta) if beta > 0 else (root - beta) / (2 * v),  # neither form cancels
        )

    def scaled_slope(v: float) -> float:
        """Return a positive multiple of the objective's slope in v."""
        numerator, mean, _, root, t = tilt(v)
        return mean * root / t - numerator

    max_v = mixing.psi / 2 * _INSIDE
    min_v = -(beta**2) / 4 if beta > 0 else max_v * _TINY**0.5
    at_end = scaled_slope(max_v) <= 0
    v = max_v if at_end else float(brentq(scaled_slope, min_v, max_v, xtol=_TINY, maxiter=2000))
    numerator, mean, variance, root, t = tilt(v)
    t_v = -(t**2) / root
    t_beta = -t / root
    curvature = numerator / root**3
    if not at_end:  # the best v moves with beta; f_ marks the objective's second derivatives
        f_v_beta = mean * t_beta + numerator * (2 * t * t / root**2 + t * t * beta / root**3)
        f_v_v = variance * t + 2 * mean * t_v + numerator * (2 * t**3 / root**2 + t**2 / root**3)
        curvature -= f_v_beta**2 / f_v_v
    return UnitRisk(numerator * t, numerator * t_beta, curvature)


def _unit_entropic_of_large_beta(mixing: Mixing, p: float, beta: float, mean_g: float) -> UnitRisk:
    """Return `unit_entropic` by a search in z below 2 beta, where each v belongs to two z."""

    def tilt(z: float) -> tuple[float, float, float]:
        """Return K and its first two derivatives, at the v of this z."""
        integrals = gig_integrals(mixing.lam, mixing.chi, mixing.psi + z * (2 * beta - z))
        cgf = float(integrals.log_norm) - mixing.log_norm
        return cgf, float(integrals.mean[MOMENT_G]), float(integrals.cov[MOMENT_G, MOMENT_G])

    def entropy(z: float) -> float:
        cgf, mean, _ = tilt(z)
        return z * (z - beta) * mean - cgf

    z = _solve_tilt(entropy, p, math.hypot(math.sqrt(mean_g), beta * mean_g), 2 * beta)
    cgf, mean, variance = tilt(z)
    curvature = z * variance * mean / (variance * (z - beta) ** 2 + mean)
    return UnitRisk((cgf - math.log(p)) / z, -mean, curvature)
