"""The mean absolute deviation under any law that has a density, from its tail risks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk, RiskFunction


@dataclass(frozen=True)
class AbsoluteDeviation(RiskFunction):
    """E|X - m| is the greatest value of 2 p (ES + m), which it takes at p = P(X <= m)."""

    mean: Array
    portfolio: Callable[[Array], Any]
    value_at_risk: Callable[[float], RiskFunction]
    expected_shortfall: Callable[[float], RiskFunction]

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        law, mean = self.portfolio(weights), float(weights @ self.mean)
        p = law.cdf(mean)
        tail = self.expected_shortfall(p)(weights)

        def hessian() -> Array:
            assert tail.hessian
            edge = self.value_at_risk(p)(weights).gradient + self.mean
            return np.asarray(2 * p * tail.hessian() + 2 * law.pdf(mean) * np.outer(edge, edge))

        return Risk(2 * p * (tail.value + mean), 2 * p * (tail.gradient + self.mean), hessian)

    def scales(self) -> Array:
        """Those of the lower half's shortfall."""
        return self.expected_shortfall(0.5).scales()
