"""Risks that see a matrix only through the portfolio's scale s, the root of w' matrix w."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk
from tailparity.distributions.risk._low_rank import LowRank, Matrix, plus_outer, signed_part
from tailparity.distributions.risk._structured import StructuredRisk

_ROUNDING = 1e-8  # of the largest variance: the error that a computed covariance may have


@dataclass(frozen=True)
class DispersionRisk(StructuredRisk):
    """A risk that is roughly multiple * s."""

    matrix: Matrix
    multiple: float

    def scales(self) -> Array:
        """The multiple of each asset's own s."""
        return abs(self.multiple) * np.sqrt(self.matrix.diagonal())

    def restricted(self, kept: np.ndarray) -> Self:
        """The same function of the assets in the mask `kept` alone."""
        part = signed_part(self.matrix, kept.astype(float))
        return replace(self, location=self.location[kept], matrix=part)

    def _spread(self, weights: Array) -> tuple[float, Array]:
        """The scale s and its gradient."""
        product = self.matrix @ weights
        spread = math.sqrt(max(float(weights @ product), 0))
        return spread, product / (spread or math.nan)

    def _spread_hessian(self, multiple: float, spread: float, direction: Array) -> Matrix:
        """That of a multiple of s."""
        return plus_outer(self.matrix, -1, direction) * (multiple / spread)


@dataclass(frozen=True)
class EllipticalRisk(DispersionRisk):
    """The risk ``-w @ location + multiple * sqrt(w @ matrix @ w)``.

    Volatility has this form, and so have VaR and ES under any elliptical law.

    Parameters
    ----------
    location : float or array_like, shape (n_assets,)
    matrix : array_like or LowRank, shape (n_assets, n_assets)
        Symmetric and positive semidefinite. Both are in the order of the law's assets.
    multiple : float
        With 0 the risk is the mean loss, which is linear: a sum stays convex with any amount of it.

    See Also
    --------
    smooth_risk : Any other risk, from its value and gradient.

    Examples
    --------
    >>> EllipticalRisk(0, [[9, 0], [0, 16]], 2)([1, 1]).value
    10.0
    """

    def __post_init__(self) -> None:
        try:
            matrix = self.matrix
            matrix = matrix if isinstance(matrix, LowRank) else np.ascontiguousarray(matrix, float)
            location = np.full(matrix.shape[0], self.location, float)
            square = matrix.shape == (len(location), len(location)) and location.size > 0
        except (TypeError, ValueError):
            square = False
        if not square:
            raise InputError("EllipticalRisk needs a square matrix, and a location for each row.")
        _require_like_covariance(matrix)
        multiple = checks.number(self.multiple, "multiple")
        vars(self).update(location=location, matrix=matrix, multiple=multiple, convex=multiple >= 0)

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights."""
        if self.multiple == 0:  # the kink of s at a hedge does not count
            flat = LowRank(0, np.empty((0, self.n_assets)))
            return Risk(-float(weights @ self.location), -self.location, lambda: flat)
        spread, direction = self._spread(weights)
        return Risk(
            self.multiple * spread - float(weights @ self.location),
            self.multiple * direction - self.location,
            lambda: self._spread_hessian(self.multiple, spread, direction),
        )

    def standalone(self) -> Array:
        """The risk of each asset held alone."""
        return math.copysign(1, self.multiple) * self.scales() - self.location

    def guide(self) -> Self | None:
        """Itself."""
        return self if self.multiple > 0 else None


def _require_like_covariance(matrix: Matrix) -> None:
    """From the diagonal and the first row alone: to read all of it would slow every rule."""
    variances = matrix.diagonal()
    rounding = _ROUNDING * variances.max()
    if not variances.min() >= -rounding:
        raise InputError("The matrix of an EllipticalRisk has a negative or missing variance.")
    if not (isinstance(matrix, LowRank) or np.abs(matrix[0] - matrix[:, 0]).max() <= rounding):
        raise InputError("The matrix of an EllipticalRisk must be symmetric, as a covariance is.")
