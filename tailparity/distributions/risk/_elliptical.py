"""Risks that depend on a matrix only through the portfolio's scale, s = sqrt(w' matrix w).

Under an elliptical law, risk is a constant multiple of s, less the mean. Under a skewed GH law the
multiple also depends on the portfolio's skew. docs/reference/formulas.md derives the derivatives.

References
----------
McNeil, Frey and Embrechts (2015), "Quantitative Risk Management", on elliptical laws and normal
mean-variance mixtures.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg.blas import dger

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk, StructuredRisk
from tailparity.distributions.risk._low_rank import (
    LowRank,
    Matrix,
    add_outer,
    signed_submatrix,
    zero_matrix,
)
from tailparity.distributions.univariate._ghyp import UnitRisk

_ROUNDING = 1e-8  # the error that a computed covariance may have, relative to its largest variance
_INFINITE_BETA = 1e12  # a skew beside which the normal noise is nothing


@dataclass(frozen=True)
class DispersionRisk(StructuredRisk):
    """The base of the risks whose nonlinear part is about ``multiple * s``."""

    matrix: Matrix
    multiple: float

    def scales(self) -> Array:
        """Return the multiple of each asset's own scale."""
        return abs(self.multiple) * np.sqrt(self.matrix.diagonal())

    def restricted(self, kept: np.ndarray) -> Self:
        """Return this risk as a function of the assets in the mask `kept` alone."""
        submatrix = signed_submatrix(self.matrix, kept.astype(float))
        return replace(self, location=self.location[kept], matrix=submatrix)

    def _scale_and_gradient(self, weights: Array) -> tuple[float, Array]:
        """Return s and its gradient, which is NaN where s is zero."""
        product = self.matrix @ weights
        scale = math.sqrt(max(float(weights @ product), 0))
        return scale, product / (scale or math.nan)

    def _scale_hessian(self, multiple: float, scale: float, direction: Array) -> Matrix:
        """Return the Hessian of a multiple of s, whose gradient is `direction`."""
        hessian = self.matrix * (multiple / scale)
        if isinstance(hessian, LowRank):
            return add_outer(hessian, -multiple / scale, direction)
        # BLAS takes off the outer product in place, which saves a solver's step two passes.
        updated = dger(-multiple / scale, direction, direction, a=hessian.T, overwrite_a=True)
        return np.asarray(updated.T)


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
        matrix = self.matrix
        try:
            if not isinstance(matrix, LowRank):
                matrix = np.ascontiguousarray(matrix, float)
            location = np.full(matrix.shape[0], self.location, float)
            is_square = matrix.shape == (len(location), len(location)) and location.size > 0
        except (TypeError, ValueError):
            is_square = False
        if not is_square:
            raise InputError("EllipticalRisk needs a square matrix, and a location for each row.")
        _spot_check_covariance(matrix)
        multiple = checks.number(self.multiple, "multiple")
        object.__setattr__(self, "location", location)
        object.__setattr__(self, "matrix", matrix)
        object.__setattr__(self, "multiple", multiple)
        object.__setattr__(self, "convex", multiple >= 0)

    def __call__(self, weights: Array) -> Risk:
        """Return the risk and its derivatives at these weights."""
        mean = float(weights @ self.location)
        if self._is_linear():  # the kink of s at a hedge does not count
            return Risk(-mean, -self.location, lambda: zero_matrix(self.n_assets))
        scale, direction = self._scale_and_gradient(weights)
        return Risk(
            self.multiple * scale - mean,
            self.multiple * direction - self.location,
            lambda: self._scale_hessian(self.multiple, scale, direction),
        )

    def standalone(self) -> Array:
        """Return the risk of each asset held alone."""
        return math.copysign(1, self.multiple) * self.scales() - self.location

    def guide(self) -> Self | None:
        """Return this function, as its own elliptical approximation, if `multiple` is positive."""
        return self if self.multiple > 0 else None

    def _is_linear(self) -> bool:
        return self.multiple == 0


@dataclass(frozen=True)
class Quadratic(StructuredRisk):
    """The function ``-w @ location + w @ matrix @ w / 2``, of a positive semidefinite matrix."""

    homogeneous = False

    matrix: Matrix

    def __call__(self, weights: Array) -> Risk:
        """Return the value and its derivatives at these weights."""
        product = self.matrix @ weights
        value = float(weights @ (product / 2 - self.location))
        return Risk(value, product - self.location, lambda: self.matrix)

    def scales(self) -> Array:
        """Return the quadratic term of each asset held alone."""
        return np.asarray(self.matrix.diagonal() / 2)


def _spot_check_covariance(matrix: Matrix) -> None:
    """Check the diagonal and the first row alone, since reading all would slow every rule."""
    variances = matrix.diagonal()
    rounding = _ROUNDING * variances.max()
    if not variances.min() >= -rounding:
        raise InputError("The matrix of an EllipticalRisk has a negative or missing variance.")
    if not (isinstance(matrix, LowRank) or np.abs(matrix[0] - matrix[:, 0]).max() <= rounding):
        raise InputError("The matrix of an EllipticalRisk must be symmetric, as a covariance is.")


@dataclass(frozen=True)
class SkewedRisk(DispersionRisk):
    """R(w) = -w'location + s k(beta), with beta = w'gamma / s and k given by `unit_risk`.

    Every convex risk of a skewed GH law has this form. `multiple` is only a typical k.
    """

    gamma: Array
    unit_risk: Callable[[float], UnitRisk]

    def __call__(self, weights: Array) -> Risk:
        """Return the risk and its derivatives, from one call of k for any number of assets."""
        scale, direction = self._scale_and_gradient(weights)
        if scale == 0:
            return self._without_noise(weights)
        beta = float(weights @ self.gamma) / scale
        k = self.unit_risk(beta)
        residual_skew = self.gamma - beta * direction  # s times the gradient of beta

        def hessian() -> Matrix:
            elliptical = self._scale_hessian(k.value - beta * k.slope, scale, direction)
            return add_outer(elliptical, k.curvature / scale, residual_skew)

        return Risk(
            scale * k.value - float(weights @ self.location),
            k.value * direction + k.slope * residual_skew - self.location,
            hessian,
        )

    def _without_noise(self, weights: Array) -> Risk:
        """Return the risk of an exact hedge, which leaves w'gamma G: the limit of a large beta."""
        skew = float(weights @ self.gamma)
        k = self.unit_risk(math.copysign(_INFINITE_BETA, skew))
        value = abs(skew) * k.value / _INFINITE_BETA
        return Risk(value - float(weights @ self.location), np.full(len(weights), np.nan))

    def restricted(self, kept: np.ndarray) -> Self:
        """Return this risk as a function of the assets in the mask `kept` alone."""
        return replace(super().restricted(kept), gamma=self.gamma[kept])


class SkewedValueAtRisk(SkewedRisk):
    """VaR under a skewed GH law. It has the form of `SkewedRisk`, but need not be convex."""

    convex = False
