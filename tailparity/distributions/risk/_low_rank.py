"""Symmetric matrices stored as a diagonal plus a low-rank part, for problems with many assets."""

from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tailparity._core.errors import InputError
from tailparity._core.types import Array

FEW_ASSETS = 100  # up to this many, a dense matrix is quicker than a `LowRank`


class LowRank:
    """The matrix ``diag(diagonal) + rows.T @ diag(weights) @ rows``, which is never formed.

    It may stand for a covariance or a Hessian. It supports ``@``, ``+``, and ``*`` by a number;
    `numpy.asarray` forms it. Parity without constraints keeps to this form, so its time and memory
    are linear in the number of assets.

    Parameters
    ----------
    diagonal : float or array_like, shape (n_assets,)
    rows : array_like, shape (n_rows, n_assets)
    weights : float or array_like, shape (n_rows,), default 1
        Of any sign.

    Examples
    --------
    >>> (LowRank([1, 2], [[1, 1]], 3) @ [1, 0]).tolist()
    [4.0, 3.0]
    """

    __array_ufunc__ = None  # so that an array leaves `@` and `+` to this class

    def __init__(self, diagonal: ArrayLike, rows: ArrayLike, weights: ArrayLike = 1.0) -> None:
        try:
            table = np.asarray(rows, float)
            n_rows, n_assets = table.shape
            self._ridge = np.full(n_assets, diagonal, float)  # the diagonal term alone
            self._blocks = [(table, np.full(n_rows, weights, float))]
        except (TypeError, ValueError):
            raise InputError(
                "LowRank needs a table of rows, a diagonal with a number for each of its columns, "
                "and a weight for each of its rows."
            ) from None

    @classmethod
    def _from_blocks(cls, diagonal: Array, blocks: list[tuple[Array, Array]]) -> Self:
        """Return the matrix with several (rows, weights) blocks, which are not copied."""
        matrix = cls.__new__(cls)
        matrix._ridge = diagonal
        matrix._blocks = blocks
        return matrix

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix, (n_assets, n_assets)."""
        return len(self._ridge), len(self._ridge)

    def diagonal(self) -> Array:
        """The diagonal of the whole matrix.

        Returns
        -------
        ndarray, shape (n_assets,)
        """
        squares = (np.einsum("i,ij,ij->j", weights, rows, rows) for rows, weights in self._blocks)
        return np.asarray(sum(squares, self._ridge))

    def __matmul__(self, other: ArrayLike) -> Array:
        return self.__rmatmul__(np.transpose(other)).T

    def __rmatmul__(self, other: ArrayLike) -> Array:
        left = np.asarray(other, float)
        total = left * self._ridge
        for rows, weights in self._blocks:
            total += (left @ rows.T * weights) @ rows
        return np.asarray(total)

    def __add__(self, other: "Matrix") -> "Matrix":
        if not isinstance(other, LowRank):
            return np.asarray(np.asarray(self) + other)
        merged: dict[int, tuple[Array, Array]] = {}  # rows that both hold are kept once
        for rows, weights in self._blocks + other._blocks:
            if id(rows) in merged:
                weights = weights + merged[id(rows)][1]
            merged[id(rows)] = rows, weights
        return self._from_blocks(self._ridge + other._ridge, [*merged.values()])

    __radd__ = __add__

    def __mul__(self, multiple: float) -> "LowRank":
        factor = float(multiple)
        blocks = [(rows, factor * weights) for rows, weights in self._blocks]
        return self._from_blocks(factor * self._ridge, blocks)

    __rmul__ = __mul__

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        total = np.diag(self._ridge)
        for rows, weights in self._blocks:
            if (weights >= 0).all():  # a product with its own transpose takes half the time
                roots = rows * np.sqrt(weights)[:, None]
                total += roots.T @ roots
            else:
                total += (rows.T * weights) @ rows
        return np.asarray(total, dtype)

    def __repr__(self) -> str:
        return f"LowRank({sum(len(rows) for rows, _ in self._blocks)} rows, shape={self.shape})"


Matrix: TypeAlias = Array | LowRank


def zero_matrix(n_assets: int) -> Matrix:
    """Return the zero matrix, in a form that costs nothing."""
    return LowRank(0, np.empty((0, n_assets)))


def add_outer(matrix: Matrix, multiple: float, vector: Array) -> Matrix:
    """Return ``matrix + multiple * outer(vector, vector)``, in the form that the matrix has."""
    if isinstance(matrix, LowRank):
        return matrix + LowRank(0, vector[None], multiple)
    return matrix + np.outer(multiple * vector, vector)


def signed_submatrix(matrix: Matrix, signs: Array) -> Matrix:
    """Return the matrix with each row and column times its sign. A sign of 0 drops them."""
    kept = signs != 0
    if not isinstance(matrix, LowRank):
        return np.asarray(np.outer(signs[kept], signs[kept]) * matrix[np.ix_(kept, kept)])
    blocks = [(rows[:, kept] * signs[kept], weights) for rows, weights in matrix._blocks]
    return LowRank._from_blocks(matrix._ridge[kept], blocks)


def split_low_rank(matrix: LowRank) -> tuple[Array, list[tuple[Array, Array]]]:
    """Return the diagonal term, and the rows and weights of each block. None is a copy."""
    return matrix._ridge, matrix._blocks


def factorize_low_rank(matrix: LowRank) -> tuple[Array, Array] | None:
    """Return d and R with matrix = diag(d) + R'R, or None if a diagonal or weight is negative."""
    parts = [matrix._ridge, *(weights for _, weights in matrix._blocks)]
    if not all((part >= 0).all() for part in parts):
        return None
    roots = [rows * np.sqrt(weights)[:, None] for rows, weights in matrix._blocks]
    return matrix._ridge.copy(), np.vstack(roots)
