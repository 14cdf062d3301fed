"""Loadings in the order of a law's assets, and the risk of portfolios made from others."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions import EllipticalRisk, Envelope, Risk, StructuredRisk

_DEPENDENT = 1e-10  # a singular value of unit columns, below which their inverse is noise
_INVOLVED = 1e-6  # a factor's part in such a dependence that is more than rounding


def by_asset(values: Any, assets: pd.Index, what: str) -> tuple[Array, pd.Index]:
    """A table with a row per asset, matched by name if it has names, and its columns' labels."""
    matrix, rows, columns = labels.table(values, what)
    if isinstance(values, pd.DataFrame | pd.Series | dict) and not (
        isinstance(values, dict) and isinstance(rows, pd.RangeIndex)
    ):
        if len(rows.intersection(assets)) == 0 and len(columns.intersection(assets)):
            raise InputError(f"{what} has the assets as columns, and needs them as rows. Use .T.")
        return matrix[labels.positions(rows, assets, what)], columns
    if len(rows) != len(assets):
        raise InputError(
            f"{what} must have a row for each of {len(assets)} assets, not {len(rows)}."
        )
    return matrix, columns


class Loadings:
    """A matrix A of full column rank, by asset and factor."""

    def __init__(self, values: Any, assets: pd.Index) -> None:
        values = (
            getattr(values, "loadings", values) if not isinstance(values, pd.DataFrame) else values
        )
        self.matrix, self.factors = by_asset(values, assets, "loadings")
        n, m = self.matrix.shape
        if m > n:
            raise InputError(
                f"{m} factors are more than {n} assets can tell apart, so their contributions are "
                f"not defined. Keep {n} of {labels.listing(self.factors)}, or fewer."
            )
        sizes = np.linalg.norm(self.matrix, axis=0)
        left, singular, right = np.linalg.svd(self.matrix / np.where(sizes, sizes, 1), False)
        if singular[-1] < _DEPENDENT:
            tangled = self.factors[np.abs(right[-1]) > _INVOLVED]
            raise InputError(
                f"The loadings on {labels.listing(tangled)} are zero or a mix of one another, so "
                "their contributions are not defined. Drop one of these factors."
            )
        self.inverse: Array = (right.T / singular) @ left.T / sizes[:, None]

    @cached_property
    def basis(self) -> Array:
        """Portfolios of unit exposure to one factor each, and then those that have none."""
        return np.hstack([self.inverse.T, null_space(self.inverse)])

    def contributions(self, weights: Array, risk: Risk) -> Array:
        """Exposure times marginal risk."""
        return np.asarray((weights @ self.matrix) * (self.inverse @ risk.gradient))

    def jacobian(self, weights: Array, risk: Risk) -> Array:
        """The derivatives of the contributions, a row per factor."""
        slopes: Array = (self.inverse @ risk.gradient)[:, None] * self.matrix.T
        if risk.hessian:
            slopes += (weights @ self.matrix)[:, None] * (self.inverse @ risk.hessian())
        return slopes


@dataclass(frozen=True)
class Composed(StructuredRisk):
    """The risk of amounts of portfolios, which are the columns of `basis`."""

    whole: StructuredRisk
    basis: Array

    @classmethod
    def of(cls, whole: StructuredRisk, basis: Array) -> StructuredRisk:
        """In closed form where there is one."""
        if isinstance(whole, EllipticalRisk):
            return EllipticalRisk(
                whole.location @ basis, basis.T @ whole.matrix @ basis, whole.multiple
            )
        return cls(whole.location @ basis, whole, basis)

    def __post_init__(self) -> None:
        vars(self).update(smooth=self.whole.smooth, convex=self.whole.convex)

    def __call__(self, weights: Array) -> Risk:
        """The risk of these amounts."""
        value, gradient, hessian = self.whole(self.basis @ weights)
        moved = (lambda: self.basis.T @ hessian() @ self.basis) if hessian else None
        return Risk(value, gradient @ self.basis, moved)

    def scales(self) -> Array:
        """As if the assets were independent."""
        return np.asarray(np.linalg.norm(self.basis.T * self.whole.scales(), axis=1))

    def parts(self) -> tuple[StructuredRisk | None, StructuredRisk | None]:
        """Those of the assets' risk."""
        smooth, kinked = (part and Composed.of(part, self.basis) for part in self.whole.parts())
        return smooth, kinked

    def envelopes(self) -> list[Envelope]:
        """Those of the portfolios' returns."""
        return [x._replace(returns=x.returns @ self.basis) for x in self.whole.envelopes()]
