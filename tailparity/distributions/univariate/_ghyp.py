"""The univariate generalized hyperbolic (GH) law.

Every portfolio of a joint GH law is m + s X, with X = beta G + sqrt(G) Z. `StandardGHyp` is the law
of X, and all GH risk figures come from it. `GHyp` adds the location and the scale.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.complex_bessel import complex_gig_integrals
from tailparity.distributions._numerics.contour import CGF
from tailparity.distributions._numerics.gig_integrals import MOMENT_G, MOMENT_INV_G, gig_integrals
from tailparity.distributions._numerics.tails import gig_mixture_tail, solve_quantile
from tailparity.distributions.univariate._base import map_floats
from tailparity.distributions.univariate._gig import Mixing
from tailparity.distributions.univariate._inverted import Source
from tailparity.distributions.univariate._normal import LOG_TWO_PI

_HUGE = 1e300  # a larger distance might overflow, and its density is taken as zero
_MIN_CHI = 1e-60  # relative to G's mode; it keeps the density finite at a pole
_TRUNCATION = 1e-24  # the chi psi that cuts a t law's tails off, far beyond any use


class UnitRisk(NamedTuple):
    """A risk of X = beta G + sqrt(G) Z, with its first and second derivatives in beta."""

    value: float
    slope: float
    curvature: float


class _Posterior(NamedTuple):
    """The density of X at a point, and the moments of G given that X is there."""

    density: float
    mean: float
    variance: float
    cov_with_inverse: float  # Cov[G, 1/G]


def mixture_logpdf(
    mixing: Mixing, n_assets: int, y_y: Array, y_gamma: Array | float, gamma_gamma: float
) -> Array:
    """Return the log density of gamma G + sqrt(G) Z at y, from y'y, y'gamma and gamma'gamma.

    Z is standard normal. The density is the normalizer of G's posterior over that of its prior.
    """
    finite = y_y < _HUGE
    chis = mixing.chi + np.where(finite, y_y, 1)
    posterior = gig_integrals(mixing.lam - n_assets / 2, chis, mixing.psi + gamma_gamma)
    result = posterior.log_norm - mixing.log_norm + y_gamma - n_assets / 2 * LOG_TWO_PI
    return np.where(finite, result, -np.inf)


@dataclass(frozen=True)
class StandardGHyp:
    """The law of X = beta G + sqrt(G) Z. Its risks are derived in docs/reference/formulas.md."""

    mixing: Mixing
    beta: float

    def mirror(self) -> "StandardGHyp":
        """Return the law of -X."""
        return StandardGHyp(self.mixing, -self.beta)

    def logpdf(self, x: Array) -> Array:
        """Return the log density at each point."""
        with np.errstate(over="ignore"):
            return mixture_logpdf(self.mixing, 1, x**2, self.beta * x, self.beta**2)

    def partial_moment(self, x: float, power: float) -> tuple[float, float]:
        """Return E[G^power; X <= x] and its derivative in x."""
        mixing = self.mixing
        mode = math.exp(mixing.log_mode)
        root = math.sqrt(mode)
        moment, slope = gig_mixture_tail(
            x / root, self.beta * root, mixing.chi / mode, mixing.psi * mode, mixing.log_peak, power
        )
        return moment * mode**power, slope * mode**power / root

    def cdf_and_pdf(self, x: float) -> tuple[float, float]:
        """Return P(X <= x) and the density at x, by integrating the smaller tail."""
        if x <= self.beta * math.exp(self.mixing.log_mode):
            return self.partial_moment(x, 0.0)
        upper, density = self.mirror().partial_moment(-x, 0.0)
        return 1 - upper, density

    def quantile(self, p: float) -> float:
        """Return the point with probability p below it."""
        if p > 0.5:
            return -self.mirror().quantile(1 - p)
        if p == 0:
            return -math.inf
        if p == 0.5 and self.beta == 0:
            return 0.0
        mode = math.exp(self.mixing.log_mode)
        spread = math.sqrt(mode + (self.beta * mode) ** 2 / (1 + self.mixing.curvature))
        start = self.beta * mode + float(ndtri(p)) * spread
        return solve_quantile(self.cdf_and_pdf, p, start, spread)

    def has_shortfall(self) -> bool:
        """Return whether the lower tail has a mean. Skew makes one tail as heavy as G's own."""
        return self.beta > 0 or self.mixing.has_moment(1 if self.beta else 0.5)

    def _posterior(self, x: float) -> _Posterior:
        """Return the figures of G given X = x, which is GIG(lam - 1/2, chi + x^2, psi + beta^2)."""
        mixing = self.mixing
        chi = max(mixing.chi + x * x, _MIN_CHI * math.exp(mixing.log_mode))
        integrals = gig_integrals(mixing.lam - 0.5, chi, mixing.psi + self.beta**2)
        density = math.exp(integrals.log_norm - mixing.log_norm + self.beta * x - LOG_TWO_PI / 2)
        covariances = integrals.cov[MOMENT_G].tolist()
        mean = float(integrals.mean[MOMENT_G])
        return _Posterior(density, mean, covariances[MOMENT_G], covariances[MOMENT_INV_G])

    def value_at_risk(self, p: float) -> UnitRisk:
        """Return minus the p-quantile q. Skew moves q at the rate E[G | X = q]."""
        q = self.quantile(p)
        _, mean, variance, cov_with_inverse = self._posterior(q)
        return UnitRisk(-q, -mean, q * mean * cov_with_inverse + self.beta * variance)

    def expected_shortfall(self, p: float) -> UnitRisk:
        """Return the mean loss below the p-quantile q. It needs `has_shortfall`.

        E[-X; X <= q] = f(q) E[G | X = q] - beta E[G; X <= q].
        """
        q = self.quantile(p)
        density, mean, variance, _ = self._posterior(q)
        finite = self.beta > 0 or self.mixing.has_moment(1)
        tail_mean = self.partial_moment(q, 1.0)[0] if finite else math.inf
        drift = self.beta * tail_mean if self.beta else 0
        return UnitRisk((density * mean - drift) / p, -tail_mean / p, density * variance / p)


@register("law", "GHyp")
@dataclass(frozen=True)
class GHyp(Source):
    """The generalized hyperbolic law of ``mu + gamma * G + scale * sqrt(G) * Z``.

    Z is standard normal, and G is an independent ``GIG(lam, chi, psi)``.

    Parameters
    ----------
    lam, chi, psi : float
        The law of G. ``psi = 0`` is Student's t with ``-2 * lam`` degrees of freedom,
        ``chi = 0`` is variance gamma, and ``lam = -0.5`` is normal inverse Gaussian.
    mu : float
        The location. It is the mean only when `gamma` is zero.
    scale : float
        Positive. It is the standard deviation when `gamma` is zero and E[G] = 1.
    gamma : float, default 0
        The skew; negative values lengthen the tail of losses.

    See Also
    --------
    MGHyp : The joint law of several assets.
    GIG : Its mixing law.

    References
    ----------
    Paolella, Polak and Walker (2023), "Risk Parity Portfolio Optimization under Heavy-Tailed
    Returns and Time-Varying Volatility", section 2.1.

    Examples
    --------
    >>> student = GHyp(-2.5, 5, 0, mu=0, scale=1)
    >>> round(student.value_at_risk(0.99), 4), round(student.expected_shortfall(0.99), 4)
    (3.3649, 4.4524)
    """

    lam: float
    chi: float
    psi: float
    mu: float
    scale: float
    gamma: float = 0.0

    def __post_init__(self) -> None:
        for name in ("lam", "chi", "psi", "mu", "scale", "gamma"):
            object.__setattr__(self, name, checks.number(getattr(self, name), name))
        checks.positive(self.scale, "scale")
        _ = self._standard  # checks lam, chi and psi

    @classmethod
    def from_scipy(cls, p: float, a: float, b: float, loc: float = 0, scale: float = 1) -> "GHyp":
        """The law that has these parameters in `scipy.stats.genhyperbolic`.

        Parameters
        ----------
        p, a, b, loc, scale : float
            In the order that SciPy's ``fit`` returns them.

        Returns
        -------
        GHyp
            With ``chi = 1``.
        """
        if abs(checks.number(b, "b")) > checks.number(a, "a"):
            raise InputError(f"SciPy's parameters need |b| <= a; got a = {a:g} and b = {b:g}.")
        return cls(p, 1, (a - b) * (a + b), loc, scale, b * checks.positive(scale, "scale"))

    def to_scipy(self) -> dict[str, float]:
        """Return this law as keyword arguments of `scipy.stats.genhyperbolic`.

        Returns
        -------
        dict
            ``p``, ``a``, ``b``, ``loc`` and ``scale``.

        Raises
        ------
        InputError
            If `chi` or `psi` is zero, which SciPy cannot evaluate.
        """
        if self.chi == 0 or self.psi == 0:
            name, family = ("psi", "Student t") if self.chi else ("chi", "variance gamma")
            raise InputError(
                f"SciPy's genhyperbolic cannot evaluate {name} = 0, the {family} law. "
                f"Use this law's own methods, or a small positive {name}."
            )
        root = math.sqrt(self.chi)
        b = root * self.gamma / self.scale
        a = math.hypot(root * math.sqrt(self.psi), b)
        return {"p": self.lam, "a": a, "b": b, "loc": self.mu, "scale": root * self.scale}

    @cached_property
    def _standard(self) -> StandardGHyp:
        return StandardGHyp(Mixing(self.lam, self.chi, self.psi), self.gamma / self.scale)

    def _standardize(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.clip((x - self.mu) / self.scale, -_HUGE, _HUGE)

    def _logpdf(self, x: Array) -> Array:
        return self._standard.logpdf(self._standardize(x)) - math.log(self.scale)

    def _cdf(self, x: Array) -> Array:
        return map_floats(lambda z: self._standard.cdf_and_pdf(z)[0], self._standardize(x))

    def _sf(self, x: Array) -> Array:
        mirrored = self._standard.mirror()
        return map_floats(lambda z: mirrored.cdf_and_pdf(-z)[0], self._standardize(x))

    def _ppf(self, p: Array) -> Array:
        return self.mu + self.scale * map_floats(self._standard.quantile, p)

    def _shortfall(self, p: float) -> float:
        if not self._standard.has_shortfall():
            return math.inf
        return -self.mu + self.scale * self._standard.expected_shortfall(p).value

    def _cf(self, u: Array) -> np.ndarray:
        exponent = 1j * u * self.gamma - (u * self.scale) ** 2 / 2
        return np.asarray(np.exp(1j * u * self.mu) * self._standard.mixing.mgf(exponent))

    def _cumulant(self, order: int) -> float:
        """Expand log E[exp(uX)] = u mu + K(u gamma + u^2 scale^2 / 2), where K is G's own."""
        mixing = self._standard.mixing
        gamma = self.gamma
        variance = self.scale**2
        if not mixing.has_moment(order if gamma else order / 2):
            if order % 2 == 0:
                return math.inf
            return math.copysign(math.inf, gamma) if gamma else math.nan
        coefficients = {  # by the order of X's cumulant, and then of G's
            1: {1: gamma},
            2: {1: variance, 2: gamma**2},
            3: {2: 3 * gamma * variance, 3: gamma**3},
            4: {2: 3 * variance**2, 3: 6 * gamma**2 * variance, 4: gamma**4},
        }[order]
        location = self.mu if order == 1 else 0.0
        return location + sum(c * mixing.cumulant(k) for k, c in coefficients.items() if c)

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        g = self._standard.mixing.draw(n_samples, generator)
        normal = generator.standard_normal(n_samples)
        return self.mu + self.gamma * g + self.scale * np.sqrt(g) * normal

    @cached_property
    def _positive_psi(self) -> float:
        """Psi, raised from 0 for a t law, which otherwise has no generating function."""
        return self.psi or _TRUNCATION / self.chi

    @cached_property
    def _cgf(self) -> CGF:
        # K ends at the two roots of psi - 2 gamma z - scale^2 z^2, found without cancellation.
        psi = self._positive_psi
        root_sum = abs(self.gamma) + math.sqrt(self.gamma**2 + psi * self.scale**2)
        near = psi / root_sum
        far = root_sum / self.scale**2
        lower, upper = (-far, near) if self.gamma > 0 else (-near, far)
        mean_g = self._standard.mixing.cumulant(1)
        truncated_g = 0.0 if self.psi else mean_g - Mixing(self.lam, self.chi, psi).cumulant(1)
        finite_spread = math.hypot(self.scale * math.sqrt(mean_g), self.gamma * mean_g)
        return CGF(
            self._evaluate_cgf,
            name=repr(self),
            center=self.mu,
            mean_distance=self._cumulant(1) - self.mu,
            lower=lower,
            upper=upper,
            spread=min(self.std(), finite_spread),
            order=abs(self.lam) + math.sqrt(self.chi * self.psi),
            truncated_mean=self.gamma * truncated_g,
        )

    @cached_property
    def _untilted_log_norm(self) -> complex:
        psi = np.array([self._positive_psi], complex)
        return complex(complex_gig_integrals(self.lam, self.chi, psi)[0, 0])

    def _evaluate_cgf(self, z: np.ndarray) -> np.ndarray:
        """Return rows for K, K' and K''. Tilting by z changes only gamma, and G's psi."""
        tilted_gamma = self.gamma + self.scale**2 * z
        tilted_psi = self._positive_psi - z * (self.gamma + tilted_gamma)
        log_norm, mean, square = complex_gig_integrals(self.lam, self.chi, tilted_psi)
        variance = self.scale**2 * mean + tilted_gamma * tilted_gamma * (square - mean * mean)
        return np.array([log_norm - self._untilted_log_norm, tilted_gamma * mean, variance])
