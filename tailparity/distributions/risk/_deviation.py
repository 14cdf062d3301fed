"""The mean absolute deviation under any continuous law, from its tail risks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk, RiskFunction
from tailparity.distributions.risk._low_rank import Matrix, plus_outer
from tailparity.distributions.risk._structured import StructuredRisk
from tailparity.distributions.risk._supplied import differenced_hessian, structured


@dataclass(frozen=True)
class AbsoluteDeviation(StructuredRisk):
    """E|X - m| is the greatest value of 2 p (ES + m), which it takes at p = P(X <= m)."""

    mean: Array
    portfolio: Callable[[Array], Any]
    value_at_risk: Callable[[float], RiskFunction]
    expected_shortfall: Callable[[float], RiskFunction]

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        law, mean = self.portfolio(weights), float(weights @ self.mean)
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

    def scales(self) -> Array:
        """Those of the lower half's shortfall."""
        return structured(self.expected_shortfall(0.5)).scales()
