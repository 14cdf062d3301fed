"""Checked covariance, dispersion and kernel matrices, with the factorizations that laws need.

`Dispersion` holds a dense matrix. `RowKernel` has the same methods for a diagonal plus a low-rank
part, which it does not form if there are many assets.
"""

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
from tailparity._core.parallel import threads_for
from tailparity._core.types import Array, Table
from tailparity.distributions.risk._low_rank import LowRank, Matrix, factorize_low_rank

_ROUNDING = 1e-10  # in units of correlation
_MIN_PIVOT = 1e-7  # relative to an asset's scale; a smaller Cholesky pivot means singular
_MIN_EIGENVALUE = 1e-14  # relative to the largest; a smaller one is zero
_CELLS_AT_ONCE = 2**22  # the size of a temporary table


def asset_names(assets: Iterable[Hashable] | None, matrix: Table, *vectors: object) -> pd.Index:
    """Return the given names, else those of the first labelled parameter, else 0, 1, 2..."""
    if assets is not None:
        return labels.names(assets)
    for parameter in (*vectors, matrix):
        names = labels.asset_labels(parameter)
        if names is not None:
            return labels.names(names)
    return pd.RangeIndex(len(np.atleast_2d(labels.floats(matrix, "The matrix"))))


def check_moments(moments: Any, assets: pd.Index, owner: str) -> tuple[Array, Matrix]:
    """Return what the `moments` of the class `owner` gave, as floats in the order of `assets`."""
    n = len(assets)
    try:
        vector, matrix = moments
        mean = np.full(n, vector, float)
        covariance = matrix if isinstance(matrix, LowRank) else np.asarray(matrix, float)
        is_valid = covariance.shape == (n, n)
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(f"{owner}.moments must give {n} means and a covariance of {n} by {n}.")
    if isinstance(vector, pd.Series):
        mean = mean[labels.match_names(vector.index, assets, "the mean")]
    if isinstance(matrix, pd.DataFrame):
        covariance = Dispersion(matrix, assets, "the covariance").matrix
    return mean, covariance


class Dispersion:
    """A symmetric, positive semidefinite matrix. A law with a singular one has no density.

    Parameters
    ----------
    values : array_like or pandas.DataFrame
        A DataFrame is matched to `assets` by name.
    assets : pandas.Index
    what : str
        The matrix's name in error messages.
    """

    def __init__(self, values: Table, assets: pd.Index, what: str) -> None:
        matrix = np.atleast_2d(labels.floats(values, what))
        if isinstance(values, pd.DataFrame):
            matrix = matrix[labels.match_names(values.index, assets, f"the rows of {what}")]
            matrix = matrix[:, labels.match_names(values.columns, assets, f"the columns of {what}")]
        if matrix.shape != (len(assets), len(assets)) or not matrix.size:
            raise InputError(
                f"{what} must be square, with a row for each of the {len(assets)} assets, "
                f"but has shape {matrix.shape}."
            )
        self._assets = assets
        self._what = what
        self._refuse_entries(~np.isfinite(matrix), "is missing or infinite")
        if (matrix.diagonal() < 0).any():
            self._refuse_entries(np.diag(matrix.diagonal() < 0), "is negative")
        self._scales = np.sqrt(matrix.diagonal())
        self._scales[self._scales == 0] = self._scales.max() or 1
        if not np.array_equal(matrix, matrix.T):
            sizes = np.outer(self._scales, self._scales)
            self._refuse_entries(np.abs(matrix - matrix.T) > _ROUNDING * sizes, "is not symmetric")
            matrix = (matrix + matrix.T) / 2
        self.matrix: Array = np.ascontiguousarray(matrix)
        with threads_for(len(assets)):
            self._cholesky = self._factorize()
            if self._cholesky is None:
                self._refuse_negative_variance()

    def _refuse_entries(self, faulty: np.ndarray, fault: str) -> None:
        if faulty.any():
            pair = labels.listing(self._assets[np.argwhere(faulty)[0]])
            raise InputError(f"{self._what} {fault} at ({pair}). Correct that entry.")

    def _factorize(self) -> Array | None:
        """Return the lower Cholesky factor, or None if the matrix is not positive definite."""
        root, failed = dpotrf(self.matrix.T, lower=True)
        if failed or not (root.diagonal() > _MIN_PIVOT * self._scales).all():
            return None
        return np.asarray(root)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The correlation matrix's eigenvalues, in rising order, and its eigenvectors."""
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

    def _require_cholesky(self) -> Array:
        if self._cholesky is None:
            raise InputError(
                f"This law has no density, because a mix of {self.list_collinear()} does not vary. "
                "Drop one of them, or shrink the matrix."
            )
        return self._cholesky

    def whiten(self, x: Array) -> Array:
        """Map rows that have this covariance to rows that have the identity."""
        root = self._require_cholesky()
        return np.asarray(solve_triangular(root, x.T, lower=True, check_finite=False).T)

    def half_log_det(self) -> float:
        """Return half the log of the determinant."""
        return float(np.log(self._require_cholesky().diagonal()).sum())

    def draw_normal(self, n_samples: int, generator: np.random.Generator) -> Array:
        """Return normal rows with mean zero and this covariance."""
        root = self._cholesky
        if root is None:
            eigenvalues, eigenvectors = self._spectrum
            eigenvalues = np.where(eigenvalues > _MIN_EIGENVALUE * eigenvalues[-1], eigenvalues, 0)
            root = self._scales[:, None] * eigenvectors * np.sqrt(eigenvalues)
        return generator.standard_normal((n_samples, len(root))) @ root.T


class RowKernel:
    """The matrix diag(ridge) + rows'rows, with the methods of a `Dispersion`.

    It is formed only if it has no more assets than rows.
    """

    def __init__(self, ridge: Array, rows: Array, assets: pd.Index) -> None:
        self.ridge = ridge
        self.rows = rows
        self._assets = assets
        self.matrix = LowRank(ridge, rows)
        self._is_small = len(ridge) <= len(rows)

    @cached_property
    def _dense(self) -> Dispersion:
        return Dispersion(np.asarray(self.matrix), self._assets, "kernel")

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The principal directions, as rows, and their standard deviations, for a ridge of 1."""
        if not self.ridge.all():
            raise InputError(
                f"This law has no density, because its kernel has {len(self.rows)} rows for "
                f"{len(self.ridge)} assets, and no diagonal for "
                f"{labels.listing(self._assets[self.ridge == 0])}. Give a kernel with a diagonal."
            )
        scaled = self.rows / np.sqrt(self.ridge)
        _, singular_values, directions = np.linalg.svd(scaled, full_matrices=False)
        return directions, np.hypot(1, singular_values)

    def whiten(self, x: Array) -> Array:
        """Map rows that have this covariance to rows that have the identity."""
        if self._is_small:
            return self._dense.whiten(x)
        directions, deviations = self._spectrum
        scaled = x / np.sqrt(self.ridge)
        return np.asarray(scaled - (scaled @ directions.T * (1 - 1 / deviations)) @ directions)

    def half_log_det(self) -> float:
        """Return half the log of the determinant."""
        if self._is_small:
            return self._dense.half_log_det()
        return float(np.log(self._spectrum[1]).sum() + np.log(self.ridge).sum() / 2)

    def draw_normal(self, n_samples: int, generator: np.random.Generator) -> Array:
        """Return normal rows with mean zero and this covariance."""
        if self._is_small:
            return self._dense.draw_normal(n_samples, generator)
        draws = generator.standard_normal((n_samples, len(self.ridge)))
        draws *= np.sqrt(self.ridge)
        for batch in split_rows(draws, len(self.ridge)):
            batch += generator.standard_normal((len(batch), len(self.rows))) @ self.rows
        return draws


def split_rows(rows: Array, width: int) -> list[Array]:
    """Return views of batches of rows, each so short that a table of `width` columns is small."""
    size = max(_CELLS_AT_ONCE // width, 1)
    return np.split(rows, range(size, len(rows), size))


def check_kernel(kernel: Table | Matrix, assets: pd.Index) -> RowKernel | Dispersion:
    """Return the checked kernel. A `LowRank` with no negative part is not formed."""
    if not isinstance(kernel, LowRank):
        return Dispersion(kernel, assets, "kernel")
    parts = factorize_low_rank(kernel)
    if parts and kernel.shape[0] == len(assets) and np.isfinite(kernel.diagonal()).all():
        return RowKernel(*parts, assets)
    return Dispersion(np.asarray(kernel), assets, "kernel")


def portfolio_scale(matrix: Matrix, weights: Array) -> float:
    """Return sqrt(w' matrix w), and refuse a portfolio for which it is zero."""
    variance = float(weights @ matrix @ weights)
    if variance <= 0:
        raise InputError(
            "This portfolio's return does not vary: its weights are zero, or hedge each other "
            "exactly. Hold some risky asset."
        )
    return math.sqrt(variance)
