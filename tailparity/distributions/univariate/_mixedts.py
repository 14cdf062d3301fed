"""The mixed tempered stable law."""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy.special import expit

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import Generating
from tailparity.distributions._numerics.tempered import mixed_cgf, unit_exponent
from tailparity.distributions.univariate._ghyp import GHyp
from tailparity.distributions.univariate._inverted import InvertedLaw

_NO_MIXING = 1e14  # the value of a at which V is constant to rounding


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
    Mercuri and Rroji, "Parametric Risk Parity", Remark 2.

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
        names = "mu0", "mu", "sigma", "a", "alpha", "lambda_p", "lambda_m"
        mu = self.mu / _drift_unit(parametrization, self.sigma)
        return dict(zip(names, (self.mu0, mu, self.sigma, self.a, *self._tempering), strict=True))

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
        """The same law as a variance gamma `GHyp`, which needs ``alpha = 2``.

        Returns
        -------
        GHyp
        """
        if self.alpha != 2:
            raise InputError(f"Only alpha = 2 gives a variance gamma law, not {self.alpha:g}.")
        return GHyp(self.a, 0, 2, self.mu0, self.sigma, self.mu)

    @property
    def _tempering(self) -> tuple[float, float, float]:
        return self.alpha, self.lambda_plus, self.lambda_minus

    def _cgf(self, z: np.ndarray) -> np.ndarray:
        return mixed_cgf(z, self.mu, self.sigma, self.a, *self._tempering)

    @cached_property
    def _generating(self) -> Generating:
        edges = self._edge(-1, self.lambda_minus), self._edge(1, self.lambda_plus)
        return Generating(self.mu0, *edges, self.std(), self.a)

    def _edge(self, side: int, rate: float) -> float:
        """Where the tempering ends, or the exponent reaches 1 before that."""
        if self.alpha == 2:
            root, drift = math.sqrt(self.mu**2 + 2 * self.sigma**2), side * self.mu
            return side * (2 / (root + drift) if drift > 0 else (root - drift) / self.sigma**2)

        return unit_exponent(side * rate * (1 - 1e-13), self.mu, self.sigma, *self._tempering)

    def _logpdf(self, x: Array) -> Array:
        return np.where((x == self.mu0) & has_pole(self), np.inf, super()._logpdf(x))

    def _cumulant(self, order: int) -> float:
        return self._cumulants[order - 1]

    @cached_property
    def _cumulants(self) -> list[float]:
        (alpha, plus, minus), mu, c2 = self._tempering, self.mu, self.sigma**2
        gains, losses = expit(np.array([1, -1]) * (alpha - 2) * math.log(plus / minus)).tolist()
        c3 = c2 * (2 - alpha) * (gains / plus - losses / minus)
        c4 = c2 * (3 - alpha) * (2 - alpha) * (gains / plus**2 + losses / minus**2)
        per_unit = (
            c2 + mu**2,
            c3 + 3 * mu * c2 + 2 * mu**3,
            c4 + 4 * mu * c3 + 3 * c2**2 + 12 * mu**2 * c2 + 6 * mu**4,
        )
        return [self.mu0 + self.a * mu, *(self.a * value for value in per_unit)]


def has_pole(law: MixedTS) -> bool:
    """Whether the density is infinite at `mu0`."""
    drifts = law.mu != 0 or law.lambda_plus != law.lambda_minus
    decay = law.a * max(law.alpha, drifts)  # the characteristic function's power
    return decay <= 1


def _drift_unit(parametrization: str, sigma: float) -> float:
    return sigma**2 if checks.choice(parametrization, ("A", "B"), "parametrization") == "A" else 1
