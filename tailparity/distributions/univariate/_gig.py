"""The generalized inverse Gaussian law, which mixes the variance of every GH law."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.complex_bessel import complex_norms
from tailparity.distributions._numerics.gig_integrals import (
    PLAIN,
    Integrals,
    gig_integrals,
    log_mode,
    trapezoid_step,
)
from tailparity.distributions._numerics.quantile import solve_quantile
from tailparity.distributions.univariate._base import ContinuousLaw, each


@register("law", "GIG")
@dataclass(frozen=True)
class GIG(ContinuousLaw):
    """The generalized inverse Gaussian law.

    Its density is proportional to ``g**(lam - 1) * exp(-(chi / g + psi * g) / 2)`` for g > 0.

    Parameters
    ----------
    lam : float
    chi : float
        Not negative. Zero gives the gamma law, and needs ``lam > 0``.
    psi : float
        Not negative. Zero gives the inverse gamma law, and needs ``lam < 0``.

    Examples
    --------
    >>> GIG(2, 0, 4).mean()
    1.0
    """

    lam: float
    chi: float
    psi: float

    def __post_init__(self) -> None:
        for name in ("lam", "chi", "psi"):
            object.__setattr__(self, name, checks.number(getattr(self, name), name))
        if self.chi < 0 or self.psi < 0:
            raise InputError(f"chi and psi cannot be negative; got {self.chi:g} and {self.psi:g}.")
        if self.chi == 0 and self.lam <= 0:
            raise InputError(f"chi = 0 needs lam > 0, not {self.lam:g}. Make chi positive.")
        if self.psi == 0 and self.lam >= 0:
            raise InputError(f"psi = 0 needs lam < 0, not {self.lam:g}. Make psi positive.")

    @cached_property
    def _integrals(self) -> Integrals:
        return gig_integrals(self.lam, self.chi, self.psi)

    @cached_property
    def _log_norm(self) -> float:
        return float(self._integrals.log_norm)

    @cached_property
    def _log_mode(self) -> float:
        return log_mode(self.lam, self.chi, self.psi)

    @cached_property
    def _curvature(self) -> float:
        """The curvature of the log density of log G at its mode."""
        return math.hypot(self.lam, math.sqrt(self.chi) * math.sqrt(self.psi))

    @cached_property
    def _log_peak(self) -> float:
        """The log density of log G at its mode."""
        return self.lam * self._log_mode - self._curvature - self._log_norm

    def _has_moment(self, power: float) -> bool:
        return self.psi > 0 or power < -self.lam

    def _log_weight(self, t: Array | float) -> Array:
        """The log density of log G at its mode plus t."""
        mode = math.exp(self._log_mode)
        with np.errstate(over="ignore"):
            below = self.chi / mode * (np.expm1(-t) + t) if self.chi else 0
            above = self.psi * mode * (np.expm1(t) - t) if self.psi else 0
        return np.asarray(self._log_peak - (below + above) / 2)

    def _logpdf(self, x: Array) -> Array:
        log_x = np.log(np.where(x > 0, x, 1))
        result = np.where(x > 0, self._log_weight(log_x - self._log_mode) - log_x, -np.inf)
        if self.chi == 0 and self.lam <= 1:
            result[x == 0] = math.inf if self.lam < 1 else -self._log_norm
        return result

    def _tail_moment(self, t: float, side: int, power: int = 0) -> float:
        """E[(G / mode)^power] over log(G / mode) below t (side -1) or above it (side 1)."""
        from scipy.integrate import quad

        width = 1 / math.sqrt(1 + self._curvature)

        def integrand(distance: float) -> float:
            point = t + side * width * distance
            return width * math.exp(self._log_weight(point) + power * point)

        return float(quad(integrand, 0, math.inf, epsabs=0, epsrel=1e-11, limit=400)[0])

    def _tail(self, t: float, side: int) -> float:
        """The probability on one side of t, from whichever side does not hold the mode."""
        return self._tail_moment(t, side) if side * t >= 0 else 1 - self._tail_moment(t, -side)

    def _cdf(self, x: Array) -> Array:
        return each(lambda g: self._tail(math.log(g) - self._log_mode, -1) if g > 0 else 0, x)

    def _sf(self, x: Array) -> Array:
        return each(lambda g: self._tail(math.log(g) - self._log_mode, 1) if g > 0 else 1, x)

    def _log_quantile(self, p: float) -> float:
        """The quantile of log(G / mode), solved in the smaller tail."""
        if p in (0, 1):
            return math.inf if p else -math.inf
        flip = 1 if p <= 0.5 else -1

        def tail(t: float) -> tuple[float, float]:
            return self._tail(flip * t, -flip), math.exp(self._log_weight(flip * t))

        return flip * solve_quantile(tail, min(p, 1 - p), 0, 1 / math.sqrt(1 + self._curvature))

    def _ppf(self, p: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(self._log_mode + each(self._log_quantile, p))

    def _shortfall(self, p: float) -> float:
        return -math.exp(self._log_mode) * self._tail_moment(self._log_quantile(p), -1, 1) / p

    def _mgf(self, z: np.ndarray) -> np.ndarray:
        """E[exp(zG)] for complex z whose real part is not positive."""
        result = np.ones(z.shape, dtype=complex)
        shifted = complex_norms(self.lam, self.chi, self.psi - 2 * z[z != 0])[0]
        result[z != 0] = np.exp(shifted - self._log_norm)
        return result

    def _cf(self, u: Array) -> np.ndarray:
        return self._mgf(1j * u)

    def _cumulant(self, order: int) -> float:
        if not self._has_moment(order):
            return math.inf
        mean, variance = self._integrals.mean[PLAIN], self._integrals.cov[PLAIN, PLAIN]
        if order <= 2:
            return float(mean if order == 1 else variance)
        if self.chi == 0:
            return math.factorial(order - 1) * self.lam * (2 / self.psi) ** order
        if self.psi == 0:
            shape = -self.lam
            if order == 3:
                return float(4 * mean * variance / (shape - 3))
            return float(variance**2 * (30 * shape - 66) / ((shape - 3) * (shape - 4)))
        central = self._central_moment(order)
        return central if order == 3 else float(central - 3 * variance**2)

    def _central_moment(self, order: int) -> float:
        """By the trapezoid rule, since raw moments cancel when G is nearly constant."""
        step = trapezoid_step(self._curvature + order)
        edges = np.array([-step, step])
        while (self._log_weight(edges) + order * edges.clip(0)).max() > -80:
            edges *= 2
        t = np.arange(edges[0], edges[1], step)
        roots = np.exp(self._log_weight(t) / order)
        t, roots = t[roots > 0], roots[roots > 0]
        deviations = np.exp(self._log_mode + t) - self._cumulant(1)
        return float(step * np.sum((deviations * roots) ** order))

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        if self.chi == 0:
            return generator.gamma(self.lam, 2 / self.psi, n_samples)
        if self.psi == 0:
            return self.chi / 2 / generator.gamma(-self.lam, size=n_samples)
        from scipy.stats import geninvgauss

        root_chi, root_psi = math.sqrt(self.chi), math.sqrt(self.psi)
        unit = geninvgauss.rvs(
            self.lam, root_chi * root_psi, size=n_samples, random_state=generator
        )
        return np.asarray(unit * (root_chi / root_psi))
