"""The generalized inverse Gaussian (GIG) law, which mixes the variance of every GH law.

Integrals over it run in t = log(G / mode), where the mode is that of log G. The density of t is
log-concave, and stays representable however heavy the tails of G are.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.complex_bessel import complex_gig_integrals
from tailparity.distributions._numerics.gig_integrals import (
    MOMENT_G,
    Integrals,
    gig_integrals,
    log_mode,
    trapezoid_step,
)
from tailparity.distributions._numerics.tails import solve_quantile
from tailparity.distributions.univariate._base import ContinuousLaw, map_floats

_NEGLIGIBLE_LOG = -80  # the log of a term that changes no central moment


@dataclass(frozen=True)
class Mixing:
    """The mixing variable G ~ GIG(lam, chi, psi), with the figures that GH laws need of it."""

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
    def log_norm(self) -> float:
        """The log of the integral of g^(lam - 1) exp(-(chi / g + psi g) / 2)."""
        return float(self._integrals.log_norm)

    @cached_property
    def log_mode(self) -> float:
        """The mode of log G."""
        return log_mode(self.lam, self.chi, self.psi)

    @cached_property
    def curvature(self) -> float:
        """The curvature of the log density of log G at its mode."""
        return math.hypot(self.lam, math.sqrt(self.chi) * math.sqrt(self.psi))

    @cached_property
    def log_peak(self) -> float:
        """The log density of log G at its mode."""
        return self.lam * self.log_mode - self.curvature - self.log_norm

    def log_weight(self, t: Array | float) -> Array:
        """Return the log density of log G at its mode plus t."""
        mode = math.exp(self.log_mode)
        with np.errstate(over="ignore"):
            chi_term = self.chi / mode * (np.expm1(-t) + t) if self.chi else 0
            psi_term = self.psi * mode * (np.expm1(t) - t) if self.psi else 0
        return np.asarray(self.log_peak - (chi_term + psi_term) / 2)

    def has_moment(self, power: float) -> bool:
        """Return whether E[G^power] is finite, for a positive power."""
        return self.psi > 0 or power < -self.lam

    def mgf(self, z: np.ndarray) -> np.ndarray:
        """Return E[exp(zG)] for complex z whose real part is not positive."""
        result = np.ones(z.shape, dtype=complex)
        log_norms = complex_gig_integrals(self.lam, self.chi, self.psi - 2 * z[z != 0])[0]
        result[z != 0] = np.exp(log_norms - self.log_norm)
        return result

    def cumulant(self, order: int) -> float:
        """Return a cumulant of order 1 to 4, which is infinite if it diverges."""
        if not self.has_moment(order):
            return math.inf
        mean = self._integrals.mean[MOMENT_G]
        variance = self._integrals.cov[MOMENT_G, MOMENT_G]
        if order <= 2:
            return float(mean if order == 1 else variance)
        if self.chi == 0:  # the gamma law
            return math.factorial(order - 1) * self.lam * (2 / self.psi) ** order
        if self.psi == 0:  # the inverse gamma law
            shape = -self.lam
            if order == 3:
                return float(4 * mean * variance / (shape - 3))
            return float(variance**2 * (30 * shape - 66) / ((shape - 3) * (shape - 4)))
        central = self._central_moment(order)
        return central if order == 3 else float(central - 3 * variance**2)

    def _central_moment(self, order: int) -> float:
        """Integrate by the trapezoid rule, since raw moments cancel when G is nearly constant."""
        step = trapezoid_step(self.curvature + order)
        ends = np.array([-step, step])
        while (self.log_weight(ends) + order * ends.clip(0)).max() > _NEGLIGIBLE_LOG:
            ends *= 2
        t = np.arange(ends[0], ends[1], step)
        root_weights = np.exp(self.log_weight(t) / order)  # inside the power, lest it overflow
        used = root_weights > 0
        deviations = np.exp(self.log_mode + t[used]) - self.cumulant(1)
        return float(step * np.sum((deviations * root_weights[used]) ** order))

    def draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        """Return independent draws of G."""
        if self.chi == 0:
            return generator.gamma(self.lam, 2 / self.psi, n_samples)
        if self.psi == 0:
            return self.chi / 2 / generator.gamma(-self.lam, size=n_samples)
        from scipy.stats import geninvgauss

        root_chi, root_psi = math.sqrt(self.chi), math.sqrt(self.psi)
        unscaled = geninvgauss.rvs(
            self.lam, root_chi * root_psi, size=n_samples, random_state=generator
        )
        return np.asarray(unscaled * (root_chi / root_psi))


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

    References
    ----------
    Jorgensen (1982), "Statistical Properties of the Generalized Inverse Gaussian Distribution".

    Examples
    --------
    >>> GIG(2, 0, 4).mean()
    1.0
    """

    lam: float
    chi: float
    psi: float

    def __post_init__(self) -> None:
        for name in ("lam", "chi", "psi"):  # `Mixing` checks them, and makes them floats
            object.__setattr__(self, name, getattr(self._mixing, name))

    @cached_property
    def _mixing(self) -> Mixing:
        return Mixing(self.lam, self.chi, self.psi)

    def _logpdf(self, x: Array) -> Array:
        mixing = self._mixing
        log_x = np.log(np.where(x > 0, x, 1))
        result = np.where(x > 0, mixing.log_weight(log_x - mixing.log_mode) - log_x, -np.inf)
        if self.chi == 0 and self.lam <= 1:
            result[x == 0] = math.inf if self.lam < 1 else -mixing.log_norm
        return result

    def _tail_moment(self, t: float, side: int, power: int = 0) -> float:
        """Return E[(G / mode)^power] over log(G / mode) below t (side -1) or above it (side 1)."""
        from scipy.integrate import quad

        width = 1 / math.sqrt(1 + self._mixing.curvature)

        def integrand(distance: float) -> float:
            point = t + side * width * distance
            return width * math.exp(self._mixing.log_weight(point) + power * point)

        return float(quad(integrand, 0, math.inf, epsabs=0, epsrel=1e-11, limit=400)[0])

    def _tail(self, t: float, side: int) -> float:
        """Return the probability on one side of t, by integrating away from the mode."""
        return self._tail_moment(t, side) if side * t >= 0 else 1 - self._tail_moment(t, -side)

    def _cdf(self, x: Array) -> Array:
        mode = self._mixing.log_mode
        return map_floats(lambda g: self._tail(math.log(g) - mode, -1) if g > 0 else 0, x)

    def _sf(self, x: Array) -> Array:
        mode = self._mixing.log_mode
        return map_floats(lambda g: self._tail(math.log(g) - mode, 1) if g > 0 else 1, x)

    def _log_quantile(self, p: float) -> float:
        """Return the quantile of log(G / mode), solved in the smaller tail."""
        if p in (0, 1):
            return math.inf if p else -math.inf
        sign = 1 if p <= 0.5 else -1

        def cdf_and_pdf(t: float) -> tuple[float, float]:
            return self._tail(sign * t, -sign), math.exp(self._mixing.log_weight(sign * t))

        spread = 1 / math.sqrt(1 + self._mixing.curvature)
        return sign * solve_quantile(cdf_and_pdf, min(p, 1 - p), 0, spread)

    def _ppf(self, p: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(self._mixing.log_mode + map_floats(self._log_quantile, p))

    def _shortfall(self, p: float) -> float:
        mode = math.exp(self._mixing.log_mode)
        return -mode * self._tail_moment(self._log_quantile(p), side=-1, power=1) / p

    def _cf(self, u: Array) -> np.ndarray:
        return self._mixing.mgf(1j * u)

    def _cumulant(self, order: int) -> float:
        return self._mixing.cumulant(order)

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        return self._mixing.draw(n_samples, generator)
