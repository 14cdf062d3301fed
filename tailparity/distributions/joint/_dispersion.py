"""A checked covariance or dispersion matrix, with what laws need from it."""

import math
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, Table
from tailparity.distributions.risk._low_rank import LowRank, Matrix

_ROUNDING = 1e-10  # in units of correlation


def asset_names(assets: Iterable[Hashable] | None, matrix: Table, *vectors: object) -> pd.Index:
    """The given names, else those of the first labelled parameter, else 0, 1, 2 and so on."""
    if assets is not None:
        return labels.names(assets)
    for found in map(labels.labels_of, (*vectors, matrix)):
        if found is not None:
            return labels.names(found)
    return pd.RangeIndex(len(np.atleast_2d(labels.floats(matrix, "The matrix"))))


def checked_moments(moments: Any, assets: pd.Index, owner: str) -> tuple[Array, Matrix]:
    """What a law's `moments` gave, as floats in the order of its assets."""
    n = len(assets)
    try:
        given, matrix = moments
        mean = np.full(n, given, float)
        covariance = matrix if isinstance(matrix, LowRank) else np.asarray(matrix, float)
        fitting = covariance.shape == (n, n)
    except (TypeError, ValueError):
        fitting = False
    if not fitting:
        raise InputError(f"{owner}.moments must give {n} means and a covariance of {n} by {n}.")
    if isinstance(given, pd.Series):
        mean = mean[labels.positions(given.index, assets, "the mean")]
    if isinstance(matrix, pd.DataFrame):
        covariance = Dispersion(matrix, assets, "the covariance").matrix
    return mean, covariance


class Dispersion:
    """A symmetric, positive semidefinite matrix. A singular one has risk, but no density."""

    def __init__(self, values: Table, assets: pd.Index, what: str) -> None:
        matrix = np.atleast_2d(labels.floats(values, what))
        if isinstance(values, pd.DataFrame):
            matrix = matrix[labels.positions(values.index, assets, f"the rows of {what}")]
            matrix = matrix[:, labels.positions(values.columns, assets, f"the columns of {what}")]
        if matrix.shape != (len(assets), len(assets)) or not matrix.size:
            raise InputError(
                f"{what} must be square, with a row for each of the {len(assets)} assets, "
                f"but has shape {matrix.shape}."
            )
        self._assets, self._what = assets, what
        self._refuse(~np.isfinite(matrix), "is missing or infinite")
        if (matrix.diagonal() < 0).any():
            self._refuse(np.diag(matrix.diagonal() < 0), "is negative")
        self._scales = np.sqrt(matrix.diagonal())
        self._scales[self._scales == 0] = self._scales.max() or 1
        if not np.array_equal(matrix, matrix.T):
            sizes = np.outer(self._scales, self._scales)
            self._refuse(np.abs(matrix - matrix.T) > _ROUNDING * sizes, "is not symmetric")
            matrix = (matrix + matrix.T) / 2
        self.matrix: Array = np.ascontiguousarray(matrix)
        with threads_for(len(assets)):
            self._cholesky = self._factorize()
            if self._cholesky is None:
                self._refuse_negative_variance()

    def _refuse(self, faulty: np.ndarray, fault: str) -> None:
        if faulty.any():
            pair = labels.listing(self._assets[np.argwhere(faulty)[0]])
            raise InputError(f"{self._what} {fault} at ({pair}). Correct that entry.")

    def _factorize(self) -> Array | None:
        root, failed = dpotrf(self.matrix.T, lower=True)
        return None if failed or not (root.diagonal() > 1e-7 * self._scales).all() else root

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.matrix / np.outer(self._scales, self._scales))

    @property
    def is_singular(self) -> bool:
        """Whether some portfolio has no variance, to rounding."""
        return self._cholesky is None

    def list_collinear(self) -> str:
        """Return the names of the main assets of the portfolio with the least variance."""
        loadings = np.abs(self._spectrum[1][:, 0])
        return labels.listing(self._assets[loadings > 0.1 * loadings.max()])

    def _refuse_negative_variance(self) -> None:
        if self._spectrum[0][0] < -_ROUNDING:
            raise InputError(
                f"{self._what} is not positive semidefinite: a mix of {self.list_collinear()} "
                "would have negative variance. Estimate all entries from the same rows, or "
                "shrink it."
            )

    def _full_rank_root(self) -> Array:
        if self._cholesky is None:
            raise InputError(
                f"This law has no density, because a mix of {self.list_collinear()} does not vary. "
                "Drop one of them, or shrink the matrix."
            )
        return self._cholesky

    def whiten(self, x: Array) -> Array:
        """Map rows that have this covariance to rows that have the identity."""
        root = self._full_rank_root()
        return np.asarray(solve_triangular(root, x.T, lower=True, check_finite=False).T)

    def half_log_det(self) -> float:
        """Half the log of the determinant."""
        return float(np.log(self._full_rank_root().diagonal()).sum())

    def draw_normal(self, n_samples: int, generator: np.random.Generator) -> Array:
        """Normal rows with mean zero and this covariance."""
        root = self._cholesky
        if root is None:
            values, vectors = self._spectrum
            spreads = np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))
            root = self._scales[:, None] * vectors * spreads
        return generator.standard_normal((n_samples, len(root))) @ root.T


def portfolio_scale(matrix: Matrix, weights: Array) -> float:
    """The root of w' matrix w, which a portfolio's law needs to be positive."""
    variance = float(weights @ matrix @ weights)
    if variance <= 0:
        raise InputError(
            "This portfolio's return does not vary: its weights are zero, or hedge each other "
            "exactly. Hold some risky asset."
        )
    return math.sqrt(variance)
