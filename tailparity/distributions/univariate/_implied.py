"""The law of a portfolio, where a joint law gives only its risk functions."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.risk._supplied import structured
from tailparity.distributions.univariate._base import UnivariateLaw, each

if TYPE_CHECKING:
    from tailparity.distributions.joint._base import JointLaw

_FARTHEST_ODDS = 34.0  # in logs: a probability of 2e-15, which is about lost beside 1


class Implied(UnivariateLaw):
    """Each method works if the joint law has what it needs, and else raises that law's error."""

    def __init__(self, law: "JointLaw", weights: Array) -> None:
        self._law, self._weights = law, weights

    def _quantile(self, p: float, side: int) -> float:
        """With probability p below it for a side of 1, and above it for -1."""
        return -side * structured(self._law.quantile_function(p))(side * self._weights).value

    def _log_odds(self, x: float) -> float:
        def miss(odds: float) -> float:
            return self._quantile(float(expit(-abs(odds))), 1 if odds <= 0 else -1) - x

        if miss(-_FARTHEST_ODDS) > 0:
            return -math.inf
        if miss(_FARTHEST_ODDS) < 0:
            return math.inf
        return float(brentq(miss, -_FARTHEST_ODDS, _FARTHEST_ODDS))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(expit(each(self._log_odds, x)))

    def _sf(self, x: Array) -> Array:
        return np.asarray(expit(-each(self._log_odds, x)))

    def _ppf(self, p: Array) -> Array:
        if np.isin(p, (0, 1)).any():
            raise InputError(f"The ends of {self} are unknown. Use q above 0 and below 1.")
        return each(lambda q: self._quantile(min(q, 1 - q), 1 if q <= 0.5 else -1), p)

    def _shortfall(self, p: float) -> float:
        return structured(self._law.shortfall_function(p))(self._weights).value

    def _cumulant(self, order: int) -> float:
        mean, covariance = self._law._moments
        if order <= 2:
            return float(self._weights @ (mean if order == 1 else covariance @ self._weights))
        return float(self._law.cumulant_function()(self._weights)[order - 2][0])

    def _cf(self, u: Array) -> np.ndarray:
        raise self._law._lacks("characteristic function", "portfolio_law(weights)")

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        return np.asarray(self._law.sample(n_samples, generator).to_numpy() @ self._weights)

    def __repr__(self) -> str:
        return f"a portfolio of {self._law}"
