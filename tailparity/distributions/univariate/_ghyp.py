"""The univariate generalized hyperbolic law."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.complex_bessel import complex_norms
from tailparity.distributions._numerics.contour import Generating, Source
from tailparity.distributions._numerics.standard_ghyp import StandardGHyp
from tailparity.distributions.univariate._base import each
from tailparity.distributions.univariate._gig import GIG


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
    Paolella, Polak and Walker, "Risk Parity Portfolio Optimization under Heavy-Tailed Returns and
    Time-Varying Volatility", section 2.1.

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
        """The same law as keyword arguments of `scipy.stats.genhyperbolic`.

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
        return StandardGHyp(GIG(self.lam, self.chi, self.psi), self.gamma / self.scale)

    def _standardize(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.clip((x - self.mu) / self.scale, -1e300, 1e300)

    def _logpdf(self, x: Array) -> Array:
        return self._standard.logpdf(self._standardize(x)) - math.log(self.scale)

    def _cdf(self, x: Array) -> Array:
        return each(lambda z: self._standard.tail(z)[0], self._standardize(x))

    def _sf(self, x: Array) -> Array:
        mirrored = self._standard.mirrored()
        return each(lambda z: mirrored.tail(-z)[0], self._standardize(x))

    def _ppf(self, p: Array) -> Array:
        return self.mu + self.scale * each(self._standard.quantile, p)

    def _shortfall(self, p: float) -> float:
        if not self._standard.has_shortfall():
            return math.inf
        return -self.mu + self.scale * self._standard.expected_shortfall(p).value

    def _cf(self, u: Array) -> np.ndarray:
        exponent = 1j * u * self.gamma - (u * self.scale) ** 2 / 2
        return np.asarray(np.exp(1j * u * self.mu) * self._standard.mixing._mgf(exponent))

    @cached_property
    def _psi(self) -> float:
        """A t law has no generating function, so its tails are cut far beyond any use."""
        return self.psi or 1e-24 / self.chi

    @cached_property
    def _generating(self) -> Generating:
        far = abs(self.gamma) + math.sqrt(self.gamma**2 + self._psi * self.scale**2)
        near, far = self._psi / far, far / self.scale**2
        edges = (-far, near) if self.gamma > 0 else (-near, far)
        order = abs(self.lam) + math.sqrt(self.chi * self.psi)
        shock = self._standard.mixing._cumulant(1)
        lost = 0.0 if self.psi else shock - GIG(self.lam, self.chi, self._psi)._cumulant(1)
        spread = math.hypot(self.scale * math.sqrt(shock), self.gamma * shock)
        return Generating(self.mu, *edges, min(self.std(), spread), order, self.gamma * lost)

    @cached_property
    def _untilted_log_norm(self) -> complex:
        return complex(complex_norms(self.lam, self.chi, np.array([self._psi], complex))[0, 0])

    def _cgf(self, z: np.ndarray) -> np.ndarray:
        pull = self.gamma + self.scale**2 * z
        psi = self._psi - z * (self.gamma + pull)
        log_norm, mean, square = complex_norms(self.lam, self.chi, psi)  # of G, tilted
        bend = self.scale**2 * mean + pull * pull * (square - mean * mean)
        return np.array([log_norm - self._untilted_log_norm, pull * mean, bend])

    def _cumulant(self, order: int) -> float:
        """From log E[exp(uX)] = u mu + K(u gamma + u^2 scale^2 / 2), where K is G's own."""
        mixing, gamma, variance = self._standard.mixing, self.gamma, self.scale**2
        if not mixing._has_moment(order if gamma else order / 2):
            if order % 2 == 0:
                return math.inf
            return math.copysign(math.inf, gamma) if gamma else math.nan
        coefficients = {
            1: {1: gamma},
            2: {1: variance, 2: gamma**2},
            3: {2: 3 * gamma * variance, 3: gamma**3},
            4: {2: 3 * variance**2, 3: 6 * gamma**2 * variance, 4: gamma**4},
        }[order]
        location = self.mu if order == 1 else 0.0
        return location + sum(c * mixing._cumulant(k) for k, c in coefficients.items() if c)

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        g = self._standard.mixing._draw(n_samples, generator)
        normal = generator.standard_normal(n_samples)
        return self.mu + self.gamma * g + self.scale * np.sqrt(g) * normal
