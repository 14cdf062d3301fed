"""The discrete law of a portfolio's return over scenarios, and the tilting of probabilities."""

import math
from typing import Any

import numpy as np

from tailparity._core import checks
from tailparity._core.errors import DoubtfulResultWarning, warn
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions.univariate._base import UnivariateLaw

_MIN_SAMPLE = 10  # fewer outcomes are a law that someone wrote down, and not a sample
_ROUNDING = 1e-10  # relative to a probability


@register("law", "Discrete")
class Discrete(UnivariateLaw):
    """The law of a portfolio's return over scenarios. It has no density.

    Its ES counts just so much of the scenario at the VaR as fills the tail.

    References
    ----------
    Rockafellar and Uryasev (2002), "Conditional Value-at-Risk for General Loss Distributions".
    """

    def __init__(self, outcomes: Array, probabilities: Array) -> None:
        possible = probabilities > 0
        self._values, index = np.unique(outcomes[possible], return_inverse=True)
        self._masses = np.bincount(index, probabilities[possible]).astype(float)
        self._cumulative = np.append(0, np.cumsum(self._masses))
        self._cumulative[-1] = 1

    def _warn_of_level(self, level: float) -> None:
        warn_of_thin_tail(self, level)

    def _cdf(self, x: Array) -> Array:
        return self._cumulative[np.searchsorted(self._values, x, side="right")]

    def _sf(self, x: Array) -> Array:
        above = np.append(np.cumsum(self._masses[::-1])[::-1], 0)
        above[0] = 1
        return above[np.searchsorted(self._values, x, side="right")]

    def _ppf(self, p: Array) -> Array:
        # 1 - 0.95 is a little more than 0.05, which must not draw a sixth of 100 scenarios in.
        return self._values[np.searchsorted(self._cumulative[1:], p * (1 - _ROUNDING))]

    def _cf(self, u: Array) -> np.ndarray:
        return np.array([np.exp(1j * point * self._values) @ self._masses for point in u], complex)

    def _cumulant(self, order: int) -> float:
        mean = float(self._masses @ self._values)
        if order == 1:
            return mean
        deviations = self._values - (mean if len(self._values) > 1 else self._values)
        central = float(self._masses @ deviations**order)
        return central - 3 * self._cumulant(2) ** 2 if order == 4 else central

    def _shortfall(self, p: float) -> float:
        quantile = self.ppf(p)
        return float(self._masses @ np.maximum(quantile - self._values, 0) / p - quantile)

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        return generator.choice(self._values, n_samples, p=self._masses)

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`, which `save` writes."""
        return {"outcomes": self._values, "probabilities": self._masses}

    def __repr__(self) -> str:
        return f"Discrete({len(self._values)} outcomes)"


def warn_of_thin_tail(law: Discrete, level: float) -> None:
    """Warn if the whole tail lies within the worst outcome, beyond which scenarios cannot see."""
    n = len(law._values)
    p = 1 - checks.confidence(level)
    if n >= _MIN_SAMPLE and p < min(law._masses[0], 1 / n) * (1 - 1e-9):
        warn(
            f"At {100 * level:.10g}% the tail is less than one row of these {n} scenarios, so VaR "
            "and ES are just their worst loss, and too low. Use a lower level, more rows, Smoothed "
            "or a fitted law.",
            DoubtfulResultWarning,
        )


def tilt_masses(masses: Array, exponents: Array) -> tuple[Array, float]:
    """Return masses * exp(exponents) scaled to sum to 1, and the log of the unscaled sum."""
    largest = float(exponents.max(where=masses > 0, initial=-np.inf))  # taken out, lest it overflow
    tilted = masses * np.exp(np.minimum(exponents - largest, 0))
    total = float(tilted.sum())
    return tilted / total, largest + math.log(total)
