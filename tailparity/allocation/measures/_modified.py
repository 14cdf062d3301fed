"""VaR and ES from four cumulants, by the expansions of Cornish and Fisher and of Edgeworth."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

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
    chain,
    differenced_hessian,
    mean_of,
)

# From the skewness and the excess kurtosis to a risk in standard deviations, and its two slopes.
Expansion = Callable[[Any, Any, float], tuple[Any, Any, Any]]

_ROUNDING = 1e-12  # keeps the normal law, which lies on the edge of the valid region, inside it
_COMPLEX_STEP = 1e-30  # it differentiates without cancellation, so it can be this small


def _cornish_fisher(s: Any, k: Any, p: float) -> tuple[Any, Any, Any]:
    z = ndtri(p)
    of_s, of_k, of_square = (z**2 - 1) / 6, (z**3 - 3 * z) / 24, -(2 * z**3 - 5 * z) / 36
    return -(z + of_s * s + of_k * k + of_square * s**2), -(of_s + 2 * of_square * s), -of_k


def _edgeworth(s: Any, k: Any, p: float) -> tuple[Any, Any, Any]:
    g, g_by_s, g_by_k = (-part for part in _cornish_fisher(s, k, p))
    of_s, of_k, of_square = (
        g**3 / 6,
        (g**4 - 2 * g**2 - 1) / 24,
        (g**6 - 9 * g**4 + 9 * g**2 + 3) / 72,
    )
    series = 1 + of_s * s + of_k * k + of_square * s**2
    by_g = g**2 * s / 2 + (g**3 - g) * k / 6 + (g**5 - 6 * g**3 + 3 * g) * s**2 / 12 - g * series
    density = np.exp(-(g**2) / 2) / math.sqrt(2 * math.pi) / p
    by_s, by_k = of_s + 2 * of_square * s + by_g * g_by_s, of_k + by_g * g_by_k
    return density * series, density * by_s, density * by_k


def _is_monotone(s: float, k: float) -> bool:
    """Whether the expansion's quantile rises with the probability everywhere."""
    leading = k / 8 - s**2 / 6
    constant = 1 - k / 8 + 5 * s**2 / 36
    return leading > -_ROUNDING and s**2 / 9 <= 4 * leading * constant + _ROUNDING


def _skewness_and_kurtosis(k2: Any, k3: Any, k4: Any) -> tuple[Any, Any]:
    return k3 / k2**1.5, k4 / k2**2


@dataclass(frozen=True)
class _ExpandedRisk(StructuredRisk):
    convex = False

    covariance: Matrix
    cumulants: Cumulants
    expansion: Expansion
    p: float

    def __call__(self, weights: Array) -> Risk:
        parts, gain = self.cumulants(weights), float(weights @ self.location)
        values = np.array([part.value for part in parts])
        if not values[0] > 0:
            return Risk(-gain, np.full(len(weights), np.nan), None)

        def bends() -> Array:
            steps = _COMPLEX_STEP * values[0] ** np.array([1, 1.5, 2])
            moved = [self._of(values + 1j * row)[1].imag for row in np.diag(steps)]
            return np.asarray(np.transpose(moved) / steps)

        risk = chain(parts, *self._of(values), bends)
        gradient = risk.gradient - self.location
        if all(part.hessian for part in parts):
            return Risk(float(risk.value) - gain, gradient, risk.hessian)
        differenced = partial(differenced_hessian, self, weights, gradient)  # for a user's law
        return Risk(float(risk.value) - gain, gradient, differenced)

    def _of(self, cumulants: np.ndarray) -> tuple[Any, np.ndarray]:
        """The risk about the mean, and its slopes in the three cumulants."""
        (s, k), std = _skewness_and_kurtosis(*cumulants), np.sqrt(cumulants[0])
        risk, by_s, by_k = self.expansion(s, k, self.p)
        by_variance = (risk / 2 - 1.5 * s * by_s - 2 * k * by_k) / std
        return std * risk, np.array([by_variance, by_s / std**2, by_k / std**3])

    def scales(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def guide(self) -> EllipticalRisk:
        return EllipticalRisk(np.zeros(len(self.location)), self.covariance, 1.0)


class _Modified(TailMeasure):
    @abstractmethod
    def _expansion(self) -> Expansion:
        """The risk in standard deviations."""

    def function(self, law: JointLaw) -> RiskFunction:
        """The risk under a law, as a function of the weights."""
        cumulants, p = law.cumulant_function(), 1 - self.level
        moments = mean_of(law), self._finite_covariance(law)
        return self._centered(_ExpandedRisk(*moments, cumulants, self._expansion(), p), law)

    def review(self, law: JointLaw, weights: Array) -> None:
        """Warn if the expansion is not valid at these weights."""
        cumulants, p = [part.value for part in law.cumulant_function()(weights)], 1 - self.level
        s, k = _skewness_and_kurtosis(*cumulants) if cumulants[0] > 0 else (0.0, 0.0)
        faults = {
            "its quantiles are out of order": not _is_monotone(s, k),
            "it puts ES below VaR": self._expansion()(s, k, p)[0] < _cornish_fisher(s, k, p)[0],
        }
        found = " and ".join(fault for fault, holds in faults.items() if holds)
        if found:
            warn(
                f"At this portfolio's skewness of {s:.3g} and excess kurtosis of {k:.3g}, the "
                f"expansion behind {self} is not valid: {found}. "
                "Use ValueAtRisk or ExpectedShortfall, which are exact.",
                ExpansionWarning,
            )


@register("measure", "modified-var")
class ModifiedVaR(_Modified):
    """The normal law's VaR, corrected for skewness and kurtosis (Zangari).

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
        return f"{100 * self.level:.10g}% modified VaR"

    def _expansion(self) -> Expansion:
        return _cornish_fisher


@register("measure", "modified-es")
class ModifiedES(_Modified):
    """The normal law's ES, corrected for skewness and kurtosis (Boudt, Peterson and Croux).

    It needs a law with four moments, and gives an `ExpansionWarning` where it is not valid or falls
    below `ModifiedVaR`. It is not raised to that value.

    Parameters
    ----------
    level : float
        The confidence, above 0.5 and below 1.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.

    See Also
    --------
    ExpectedShortfall : The law's exact figure, with no expansion.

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
        return f"{100 * self.level:.10g}% modified ES"

    def _expansion(self) -> Expansion:
        return _edgeworth
