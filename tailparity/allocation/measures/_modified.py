"""Modified VaR and ES: the normal law's figures, corrected for skewness and kurtosis.

With the skewness S, the excess kurtosis K, the tail probability p, the normal p-quantile z and the
normal density phi, the Cornish-Fisher and Edgeworth expansions give, in standard deviations,

    VaR = -g,  where g = z + (z^2 - 1) S / 6 + (z^3 - 3 z) K / 24 - (2 z^3 - 5 z) S^2 / 36
    ES = phi(g) / p (1 + g^3 S / 6 + (g^4 - 2 g^2 - 1) K / 24 + (g^6 - 9 g^4 + 9 g^2 + 3) S^2 / 72)

The gradient is analytic. The Hessian is its complex-step derivative, so the expansions also take
complex numbers.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from tailparity._core.document import format_level
from tailparity._core.errors import ExpansionWarning, warn
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.allocation.measures._base import TailMeasure
from tailparity.distributions import (
    Cumulants,
    EllipticalRisk,
    JointLaw,
    Matrix,
    Risk,
    RiskFunction,
    StructuredRisk,
    chain_rule,
    finite_difference_hessian,
    get_mean,
)

Number: TypeAlias = float | complex
# From S, K and p to the risk in standard deviations, and its derivatives in S and in K.
Expansion: TypeAlias = Callable[[Number, Number, float], tuple[Number, Number, Number]]

_ROUNDING = 1e-12  # keeps the normal law, which lies on the edge of the valid region, inside it
_COMPLEX_STEP = 1e-30  # it differentiates without cancellation, so it can be this small


def _cornish_fisher_var(s: Number, k: Number, p: float) -> tuple[Number, Number, Number]:
    """Return modified VaR in standard deviations, and its derivatives in S and in K."""
    z = ndtri(p)
    coef_s = (z**2 - 1) / 6
    coef_k = (z**3 - 3 * z) / 24
    coef_s2 = -(2 * z**3 - 5 * z) / 36
    g = z + coef_s * s + coef_k * k + coef_s2 * s**2
    return -g, -(coef_s + 2 * coef_s2 * s), -coef_k


def _edgeworth_es(s: Number, k: Number, p: float) -> tuple[Number, Number, Number]:
    """Return modified ES in standard deviations, and its derivatives in S and in K."""
    g, dg_ds, dg_dk = (-part for part in _cornish_fisher_var(s, k, p))
    coef_s = g**3 / 6
    coef_k = (g**4 - 2 * g**2 - 1) / 24
    coef_s2 = (g**6 - 9 * g**4 + 9 * g**2 + 3) / 72
    series = 1 + coef_s * s + coef_k * k + coef_s2 * s**2
    factor = np.exp(-(g**2) / 2) / math.sqrt(2 * math.pi) / p
    # These are the derivatives of factor * series, each divided by the factor.
    d_dg = g**2 * s / 2 + (g**3 - g) * k / 6 + (g**5 - 6 * g**3 + 3 * g) * s**2 / 12 - g * series
    d_ds = coef_s + 2 * coef_s2 * s + d_dg * dg_ds
    d_dk = coef_k + d_dg * dg_dk
    return factor * series, factor * d_ds, factor * d_dk


def _is_monotone(s: float, k: float) -> bool:
    """Return whether g rises with z everywhere: dg/dz is a quadratic that must not change sign."""
    leading = k / 8 - s**2 / 6
    constant = 1 - k / 8 + 5 * s**2 / 36
    return leading > -_ROUNDING and s**2 / 9 <= 4 * leading * constant + _ROUNDING


def _skewness_and_kurtosis(k2: Number, k3: Number, k4: Number) -> tuple[Number, Number]:
    return k3 / k2**1.5, k4 / k2**2


@dataclass(frozen=True)
class _ExpandedRisk(StructuredRisk):
    """The mean loss, plus the standard deviation times an expansion in skewness and kurtosis."""

    convex = False

    covariance: Matrix
    cumulants: Cumulants
    expansion: Expansion
    p: float

    def __call__(self, weights: Array) -> Risk:
        cumulants = self.cumulants(weights)  # of orders 2 to 4, each with its derivatives
        values = np.array([cumulant.value for cumulant in cumulants])
        mean = float(weights @ self.location)
        if not values[0] > 0:
            return Risk(-mean, np.full(len(weights), np.nan), None)

        def hessian_in_cumulants() -> Array:
            steps = _COMPLEX_STEP * values[0] ** np.array([1, 1.5, 2])
            changes = [self._expand(values + 1j * step)[1].imag for step in np.diag(steps)]
            return np.asarray(np.transpose(changes) / steps)

        value, gradient_in_cumulants = self._expand(values)
        centered = chain_rule(cumulants, value.real, gradient_in_cumulants, hessian_in_cumulants)
        gradient = centered.gradient - self.location
        hessian = centered.hessian
        if not all(cumulant.hessian for cumulant in cumulants):  # a user's law may give none
            hessian = partial(finite_difference_hessian, self, weights, gradient)
        return Risk(float(centered.value) - mean, gradient, hessian)

    def _expand(self, cumulants: np.ndarray) -> tuple[Number, np.ndarray]:
        """Return the risk about the mean, and its gradient in the cumulants of orders 2 to 4."""
        s, k = _skewness_and_kurtosis(*cumulants)
        std = np.sqrt(cumulants[0])
        risk, d_ds, d_dk = self.expansion(s, k, self.p)
        d_dvariance = (risk / 2 - 1.5 * s * d_ds - 2 * k * d_dk) / std
        return std * risk, np.array([d_dvariance, d_ds / std**2, d_dk / std**3])

    def scales(self) -> Array:
        """Return the assets' volatilities."""
        return np.sqrt(self.covariance.diagonal())

    def guide(self) -> EllipticalRisk:
        """Return the volatility, whose risk parity portfolio is the start for this risk's."""
        return EllipticalRisk(np.zeros(len(self.location)), self.covariance, 1.0)


class _Modified(TailMeasure):
    """What modified VaR and modified ES share."""

    @abstractmethod
    def _expansion(self) -> Expansion:
        """Return the function that gives the risk in standard deviations."""

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        cumulants = law.cumulant_function()
        function = _ExpandedRisk(
            get_mean(law),
            self._finite_covariance(law),
            cumulants,
            self._expansion(),
            1 - self.level,
        )
        return self._centered(function, law)

    def review(self, law: JointLaw, weights: Array) -> None:
        """Warn if the expansion is not valid at these weights."""
        cumulants = [cumulant.value for cumulant in law.cumulant_function()(weights)]
        s = k = 0.0
        if cumulants[0] > 0:
            s, k = (moment.real for moment in _skewness_and_kurtosis(*cumulants))
        p = 1 - self.level
        faults = []
        if not _is_monotone(s, k):
            faults.append("its quantiles are out of order")
        if self._expansion()(s, k, p)[0].real < _cornish_fisher_var(s, k, p)[0].real:
            faults.append("it puts ES below VaR")
        if faults:
            warn(
                f"At this portfolio's skewness of {s:.3g} and excess kurtosis of {k:.3g}, the "
                f"expansion behind {self} is not valid: {' and '.join(faults)}. "
                "Use ValueAtRisk or ExpectedShortfall, which are exact.",
                ExpansionWarning,
            )


@register("measure", "modified-var")
class ModifiedVaR(_Modified):
    """The normal law's VaR, corrected for skewness and kurtosis by the Cornish-Fisher expansion.

    It needs a law with four moments, and gives an `ExpansionWarning` where it is not valid.

    Parameters
    ----------
    level : float
        The confidence, above 0.5 and below 1.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.

    See Also
    --------
    ValueAtRisk : The law's exact figure, with no expansion.

    References
    ----------
    Zangari (1996), "A VaR Methodology for Portfolios that Include Options".

    Examples
    --------
    >>> law = MGHypEstimator().fit(returns).distribution_
    >>> risk = risk_contributions(law, 0.2, ModifiedVaR(0.95)).risk
    >>> round(risk, 3)
    0.018
    """

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{format_level(self.level)} modified VaR"

    def _expansion(self) -> Expansion:
        return _cornish_fisher_var


@register("measure", "modified-es")
class ModifiedES(_Modified):
    """The normal law's ES, corrected for skewness and kurtosis by the Edgeworth expansion.

    It needs a law with four moments, and gives an `ExpansionWarning` where it is not valid or falls
    below `ModifiedVaR`. It is not floored at that value.

    Parameters
    ----------
    level : float
        The confidence, above 0.5 and below 1.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.

    See Also
    --------
    ExpectedShortfall : The law's exact figure, with no expansion.

    References
    ----------
    Boudt, Peterson and Croux (2007), "Estimation and Decomposition of Downside Risk for Portfolios
    with Non-Normal Returns".

    Examples
    --------
    >>> law = MGHypEstimator().fit(returns).distribution_
    >>> risk = risk_contributions(law, 0.2, ModifiedES(0.95)).risk
    >>> round(risk, 3)
    0.027
    """

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{format_level(self.level)} modified ES"

    def _expansion(self) -> Expansion:
        return _edgeworth_es
