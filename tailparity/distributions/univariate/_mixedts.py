"""The mixed tempered stable (MixedTS) law."""

import math
from dataclasses import dataclass, fields
from functools import cached_property, partial

import numpy as np
from scipy.special import expit

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import CGF
from tailparity.distributions._numerics.tempered import find_domain_end, mixedts_cgf
from tailparity.distributions.univariate._ghyp import GHyp
from tailparity.distributions.univariate._inverted import InvertedLaw

_NO_MIXING = 1e14  # the value of a at which V is constant to rounding
_INSIDE = 1 - 1e-13  # times a tempering rate: just short of the branch point there


@register("law", "MixedTS")
@dataclass(frozen=True)
class MixedTS(InvertedLaw):
    """The mixed tempered stable law: a tempered stable process, stopped at a gamma time V.

    ``log E[exp(iuY)] = iu mu0 - a log(1 - iu mu - sigma^2 L(u))``, where L is the exponent of the
    classical tempered stable law with mean 0 and variance 1.

    Parameters
    ----------
    mu0 : float
        The location. For a small `a` the density has a cusp or a pole there.
    mu : float
        The drift. The mean is ``mu0 + a * mu``.
    sigma : float
        Positive. The variance is ``a * (sigma**2 + mu**2)``.
    a : float
        Positive: the shape of V. A smaller one gives a sharper peak and heavier tails.
    alpha : float
        From 0 to 2. At 2 the law is variance gamma, and the lambdas have no effect.
    lambda_plus, lambda_minus : float
        Positive: the rates that temper gains and losses, in the inverse unit of the returns.

    See Also
    --------
    MixedTSEstimator : Fits it.

    References
    ----------
    Mercuri and Rroji (2014), "Parametric Risk Parity", Remark 2.

    Examples
    --------
    >>> laplace = MixedTS(0, 0, 2**0.5, 1, 2, 1, 1)
    >>> round(laplace.pdf(0.0), 10), round(laplace.expected_shortfall(0.99), 6)
    (0.5, 4.912023)
    """

    mu0: float
    mu: float
    sigma: float
    a: float
    alpha: float
    lambda_plus: float
    lambda_minus: float

    def __post_init__(self) -> None:
        for name in (item.name for item in fields(self)):
            check = checks.number if name in ("mu0", "mu", "alpha") else checks.positive
            object.__setattr__(self, name, check(getattr(self, name), name))
        if not 0 <= self.alpha <= 2:
            raise InputError(f"alpha must lie from 0 to 2, not {self.alpha:g}.")

    @classmethod
    def from_r(
        cls,
        mu0: float,
        mu: float,
        sigma: float,
        a: float,
        alpha: float,
        lambda_p: float,
        lambda_m: float,
        *,
        parametrization: str,
    ) -> "MixedTS":
        """The law that has these parameters in the R package MixedTS, with gamma mixing.

        Parameters
        ----------
        mu0, mu, sigma, a, alpha, lambda_p, lambda_m : float
        parametrization : {"A", "B"}
            "B" is this class's own. In "A" the drift is ``mu * sigma**2``.

        Returns
        -------
        MixedTS
        """
        unit = _drift_unit(parametrization, checks.positive(sigma, "sigma"))
        return cls(mu0, checks.number(mu, "mu") * unit, sigma, a, alpha, lambda_p, lambda_m)

    def to_r(self, *, parametrization: str) -> dict[str, float]:
        """The arguments of ``setMixedTS.param`` in the R package.

        Parameters
        ----------
        parametrization : {"A", "B"}

        Returns
        -------
        dict
        """
        return {
            "mu0": self.mu0,
            "mu": self.mu / _drift_unit(parametrization, self.sigma),
            "sigma": self.sigma,
            "a": self.a,
            "alpha": self.alpha,
            "lambda_p": self.lambda_plus,
            "lambda_m": self.lambda_minus,
        }

    @classmethod
    def tempered_stable(
        cls, mean: float, std: float, alpha: float, lambda_plus: float, lambda_minus: float
    ) -> "MixedTS":
        """The classical tempered stable law, which is the limit of a large `a`.

        Parameters
        ----------
        mean, std, alpha, lambda_plus, lambda_minus : float
            `alpha` lies strictly between 0 and 2.

        Returns
        -------
        MixedTS
            With ``a = 1e14``.
        """
        if checks.number(alpha, "alpha") in (0, 2):
            raise InputError("At alpha = 0 the limit is variance gamma, and at 2 normal. Use GHyp.")
        sigma = checks.positive(std, "std") / math.sqrt(_NO_MIXING)
        return cls(mean, 0, sigma, _NO_MIXING, alpha, lambda_plus, lambda_minus)

    def to_ghyp(self) -> GHyp:
        """Return this law as a variance gamma `GHyp`, which needs ``alpha = 2``.

        Returns
        -------
        GHyp
        """
        if self.alpha != 2:
            raise InputError(f"Only alpha = 2 gives a variance gamma law, not {self.alpha:g}.")
        return GHyp(self.a, 0, 2, self.mu0, self.sigma, self.mu)

    @cached_property
    def _cgf(self) -> CGF:
        return CGF(
            partial(evaluate_cgf, self),
            name=repr(self),
            center=self.mu0,
            mean_distance=self._cumulant(1) - self.mu0,
            lower=self._domain_end(-1, self.lambda_minus),
            upper=self._domain_end(1, self.lambda_plus),
            spread=self.std(),
            order=self.a,
        )

    def _domain_end(self, side: int, rate: float) -> float:
        """Return where K ends on one side: at the tempering rate, or where the exponent is 1."""
        if self.alpha == 2:  # the exponent is quadratic; neither form of its root cancels
            root = math.sqrt(self.mu**2 + 2 * self.sigma**2)
            drift = side * self.mu
            return side * (2 / (root + drift) if drift > 0 else (root - drift) / self.sigma**2)
        return find_domain_end(
            side * rate * _INSIDE,
            self.mu,
            self.sigma,
            self.alpha,
            self.lambda_plus,
            self.lambda_minus,
        )

    def _logpdf(self, x: Array) -> Array:
        return np.where((x == self.mu0) & has_pole(self), np.inf, super()._logpdf(x))

    def _cumulant(self, order: int) -> float:
        return self._cumulants[order - 1]

    @cached_property
    def _cumulants(self) -> list[float]:
        """The first four cumulants, from those of sigma^2 L, which are c2, c3 and c4."""
        mu, alpha = self.mu, self.alpha
        plus, minus = self.lambda_plus, self.lambda_minus
        log_odds = (alpha - 2) * math.log(plus / minus)
        gain_share, loss_share = expit([log_odds, -log_odds]).tolist()
        c2 = self.sigma**2
        c3 = c2 * (2 - alpha) * (gain_share / plus - loss_share / minus)
        c4 = c2 * (3 - alpha) * (2 - alpha) * (gain_share / plus**2 + loss_share / minus**2)
        return [
            self.mu0 + self.a * mu,
            self.a * (c2 + mu**2),
            self.a * (c3 + 3 * mu * c2 + 2 * mu**3),
            self.a * (c4 + 4 * mu * c3 + 3 * c2**2 + 12 * mu**2 * c2 + 6 * mu**4),
        ]


def evaluate_cgf(law: MixedTS, z: np.ndarray) -> np.ndarray:
    """Return the rows of `mixedts_cgf` for this law, at complex points."""
    return mixedts_cgf(z, law.mu, law.sigma, law.a, law.alpha, law.lambda_plus, law.lambda_minus)


def has_pole(law: MixedTS) -> bool:
    """Return whether the density is infinite at `mu0`.

    The characteristic function decays like u^-(a k), where u^k is the exponent's leading term.
    """
    has_linear_term = law.mu != 0 or law.lambda_plus != law.lambda_minus
    leading_power = max(law.alpha, 1) if has_linear_term else law.alpha
    return law.a * leading_power <= 1


def _drift_unit(parametrization: str, sigma: float) -> float:
    """Return what the R package's mu is multiplied by to give this class's."""
    return sigma**2 if checks.choice(parametrization, ("A", "B"), "parametrization") == "A" else 1
