"""The mean absolute deviation under any continuous law, from its tail risks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk, RiskFunction
from tailparity.distributions.risk._low_rank import Matrix, plus_outer
from tailparity.distributions.risk._structured import StructuredRisk
from tailparity.distributions.risk._supplied import differenced_hessian, structured

_ROUNDING = 1e-12  # of the mean
_NUDGE = 1e-9  # of the largest weight


@dataclass(frozen=True)
class AbsoluteDeviation(StructuredRisk):
    """E|X - m| is the greatest value of 2 p (ES + m), which it takes at p = P(X <= m)."""

    mean: Array
    portfolio: Callable[[Array], Any]
    value_at_risk: Callable[[float], RiskFunction]
    expected_shortfall: Callable[[float], RiskFunction]

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        try:
            law, mean = self.portfolio(weights), float(weights @ self.mean)
        except InputError:  # it has no law of its own, but its tail risks exist
            return self._without_noise(weights)
        p = law.cdf(mean)
        density = partial(law.pdf, mean) if hasattr(law, "pdf") else None
        side = 1 if p <= 0.5 else -1  # a short has the same deviation, and laws give only p <= 0.5
        p = min(p, 1 - p)
        tail = structured(self.expected_shortfall(p))(side * weights)
        gradient = 2 * p * side * (tail.gradient + self.mean) - self.location

        def hessian() -> Matrix:
            if not (density and tail.hessian):
                return differenced_hessian(self, weights, gradient)
            edge = structured(self.value_at_risk(p))(side * weights).gradient + self.mean
            return plus_outer(2 * p * tail.hessian(), 2 * density(), edge)

        value = 2 * p * (tail.value + side * mean) - float(weights @ self.location)
        return Risk(value, gradient, hessian)

    def _without_noise(self, weights: Array) -> Risk:
        """Only skew can still move such a portfolio. Without that there is a kink."""
        mean = float(weights @ self.mean)

        def bound(p: float) -> float:
            side, p = (1, p) if p <= 0.5 else (-1, 1 - p)
            tail = structured(self.expected_shortfall(p))(side * weights)
            return 2 * p * (tail.value + side * mean)

        drift = float(weights @ self.location)
        if not bound(0.5) > _ROUNDING * abs(mean):
            return Risk(-drift, np.full(len(weights), np.nan), None)
        value = -float(minimize_scalar(lambda p: -bound(p), bounds=(0.01, 0.99)).fun) - drift
        nearby = weights + _NUDGE * np.abs(weights).max() * np.cos(np.arange(len(weights)))
        try:
            self.portfolio(nearby)
        except InputError:  # no asset has noise
            return Risk(value, np.full(len(weights), np.nan), None)
        return Risk(value, self(nearby).gradient, None)  # which is continuous here

    def scales(self) -> Array:
        """Those of the lower half's shortfall."""
        return structured(self.expected_shortfall(0.5)).scales()
