"""Factor loadings in the order of a law's assets, and a risk function in a basis of portfolios."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.allocation._inputs import parse_asset_table
from tailparity.distributions import EllipticalRisk, Envelope, Risk, StructuredRisk

_SINGULAR = 1e-10  # a singular value of unit columns, below which their inverse is noise
_INVOLVED = 1e-6  # a factor's part in such a linear dependence that is more than rounding


class Loadings:
    """The loadings A, from a table or a factor model. They must have full column rank.

    Attributes
    ----------
    factors : pandas.Index
    matrix : ndarray, shape (n_assets, n_factors)
    inverse : ndarray, shape (n_factors, n_assets)
        The Moore-Penrose inverse. Each row is a portfolio with unit exposure to one factor alone.
    """

    def __init__(self, table: Any, assets: pd.Index) -> None:
        if not isinstance(table, pd.DataFrame):  # which may have a column named "loadings"
            table = getattr(table, "loadings", table)
        self.matrix, self.factors = parse_asset_table(table, assets, "loadings")
        n, m = self.matrix.shape
        if m > n:
            raise InputError(
                f"{m} factors are more than {n} assets can tell apart, so their contributions are "
                f"not defined. Keep {n} of {labels.listing(self.factors)}, or fewer."
            )
        norms = np.linalg.norm(self.matrix, axis=0)
        unit_columns = self.matrix / np.where(norms, norms, 1)
        left, singular_values, right = np.linalg.svd(unit_columns, full_matrices=False)
        if singular_values[-1] < _SINGULAR:
            dependent = self.factors[np.abs(right[-1]) > _INVOLVED]
            raise InputError(
                f"The loadings on {labels.listing(dependent)} are zero or a mix of one another, so "
                "their contributions are not defined. Drop one of these factors."
            )
        self.inverse: Array = (right.T / singular_values) @ left.T / norms[:, None]

    @cached_property
    def basis(self) -> Array:
        """A square matrix whose columns are the factor portfolios, then those with no exposure."""
        return np.hstack([self.inverse.T, null_space(self.inverse)])

    def contributions(self, weights: Array, risk: Risk) -> Array:
        """Return each factor's risk contribution: its exposure times its marginal risk."""
        return np.asarray((weights @ self.matrix) * (self.inverse @ risk.gradient))

    def jacobian(self, weights: Array, risk: Risk) -> Array:
        """Return the contributions' derivatives in the weights, shape (n_factors, n_assets)."""
        jacobian: Array = (self.inverse @ risk.gradient)[:, None] * self.matrix.T
        if risk.hessian:
            jacobian += (weights @ self.matrix)[:, None] * (self.inverse @ risk.hessian())
        return jacobian


def change_basis(function: StructuredRisk, basis: Array) -> StructuredRisk:
    """Return y -> R(basis @ y), the risk of amounts of the portfolios in the columns of `basis`."""
    location = function.location @ basis
    if isinstance(function, EllipticalRisk):
        return EllipticalRisk(location, basis.T @ function.matrix @ basis, function.multiple)
    return _RiskInBasis(location, function, basis, smooth=function.smooth, convex=function.convex)


@dataclass(frozen=True)
class _RiskInBasis(StructuredRisk):
    """R(basis @ y), for a risk function R that has no closed form in the new basis."""

    of_assets: StructuredRisk
    basis: Array
    smooth: bool = True
    convex: bool = True

    def __call__(self, weights: Array) -> Risk:
        value, gradient, hessian = self.of_assets(self.basis @ weights)
        if hessian is None:
            return Risk(value, gradient @ self.basis)
        return Risk(value, gradient @ self.basis, lambda: self.basis.T @ hessian() @ self.basis)

    def scales(self) -> Array:
        """Return each portfolio's scale, as if the assets were independent."""
        return np.asarray(np.linalg.norm(self.basis.T * self.of_assets.scales(), axis=1))

    def parts(self) -> tuple[StructuredRisk | None, StructuredRisk | None]:
        """Return the smooth part and the kinked part, each in the new basis."""
        smooth, kinked = self.of_assets.parts()
        return (
            None if smooth is None else change_basis(smooth, self.basis),
            None if kinked is None else change_basis(kinked, self.basis),
        )

    def envelopes(self) -> list[Envelope]:
        """Return the envelopes, with the portfolios' returns in place of the assets'."""
        return [x._replace(returns=x.returns @ self.basis) for x in self.of_assets.envelopes()]
