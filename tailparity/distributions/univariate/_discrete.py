"""The law of a portfolio's return over scenarios."""

from typing import Any

import numpy as np

from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions.univariate._base import UnivariateLaw


@register("law", "Discrete")
class Discrete(UnivariateLaw):
    """The law of a portfolio over scenarios. It has no density."""

    def __init__(self, outcomes: Array, probabilities: Array) -> None:
        possible = probabilities > 0
        self._values, index = np.unique(outcomes[possible], return_inverse=True)
        self._masses = np.bincount(index, probabilities[possible]).astype(float)
        self._below = np.append(0, np.cumsum(self._masses))
        self._below[-1] = 1

    def _cdf(self, x: Array) -> Array:
        return self._below[np.searchsorted(self._values, x, side="right")]

    def _sf(self, x: Array) -> Array:
        above = np.append(np.cumsum(self._masses[::-1])[::-1], 0)
        above[0] = 1
        return above[np.searchsorted(self._values, x, side="right")]

    def _ppf(self, p: Array) -> Array:
        # 1 - 0.95 is a little more than 0.05, which must not draw a sixth of 100 scenarios in.
        return self._values[np.searchsorted(self._below[1:], p * (1 - 1e-10))]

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
        """What a file keeps."""
        return {"outcomes": self._values, "probabilities": self._masses}

    def __repr__(self) -> str:
        return f"Discrete({len(self._values)} outcomes)"
