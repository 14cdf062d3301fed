"""The terms of a mandate that are not linear."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.labels import show
from tailparity._core.types import Array
from tailparity.distributions import Matrix

_ROUNDING = 1e-9  # of a weight


def _volatility(covariance: Matrix, weights: Array) -> float:
    return math.sqrt(max(float(weights @ (covariance @ weights)), 0))


class Tracking(NamedTuple):
    """The volatility of the return over a benchmark's. `most` may be infinite."""

    covariance: Array
    benchmark: Array
    most: float
    name: str

    def error(self, weights: Array) -> float:
        """For one period."""
        return _volatility(self.covariance, weights - self.benchmark)

    def room(self, weights: Array) -> float:
        """As a weight in an asset of the usual volatility."""
        return (self.most - self.error(weights)) / math.sqrt(self.covariance.diagonal().mean() or 1)

    def per(self, size: float) -> "Tracking":
        """For weights in units of this size."""
        return self._replace(benchmark=self.benchmark / size, most=self.most / size)


class Target(NamedTuple):
    """A volatility to reach, by how much is invested."""

    covariance: Matrix
    periods_per_year: float
    yearly: float
    most: float = math.inf  # to invest, where no limit says so

    def volatility(self, weights: Array) -> float:
        """For a year of periods that are like this one, and uncorrelated."""
        return _volatility(self.covariance, weights) * math.sqrt(self.periods_per_year)


class Selection(NamedTuple):
    """At most so many assets, each of them held in at least this size or not at all."""

    most: int
    least: float

    @property
    def count_name(self) -> str:
        """What messages call the first limit."""
        return f"number of assets <= {self.most}"

    def too_small(self, weights: Array) -> np.ndarray:
        """The holdings that break the second."""
        return np.asarray((weights != 0) & (np.abs(weights) < self.least - _ROUNDING))

    def _names(self, by_count: bool, by_size: np.ndarray, assets: pd.Index) -> list[str]:
        names = [f"size of {show(asset)} >= {self.least:.10g}" for asset in assets[by_size]]
        return [self.count_name, *names] if by_count else names

    def binding(self, weights: Array, assets: pd.Index) -> list[str]:
        """The limits that leave no room."""
        at_least = (weights != 0) & (np.abs(np.abs(weights) - self.least) < _ROUNDING)
        return self._names(np.count_nonzero(weights) == self.most < len(assets), at_least, assets)

    def violations(self, weights: Array, assets: pd.Index) -> list[str]:
        """The limits that are not kept."""
        return self._names(
            int(np.count_nonzero(weights)) > self.most, self.too_small(weights), assets
        )
