"""Symmetric matrices that are kept as a diagonal and some rows."""

from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tailparity._core.errors import InputError
from tailparity._core.types import Array

FEW_ASSETS = 100  # for which a formed matrix is quicker than its rows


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
            self._ridge = np.full(n_assets, diagonal, float)
            self._blocks = [(table, np.full(n_rows, weights, float))]
        except (TypeError, ValueError):
            raise InputError(
                "LowRank needs a table of rows, a diagonal with a number for each of its columns, "
                "and a weight for each of its rows."
            ) from None

    @classmethod
    def _of_blocks(cls, ridge: Array, blocks: list[tuple[Array, Array]]) -> Self:
        matrix = cls.__new__(cls)
        matrix._ridge, matrix._blocks = ridge, blocks
        return matrix

    @property
    def shape(self) -> tuple[int, int]:
        """That of the matrix."""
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
            merged[id(rows)] = rows, weights + merged.get(id(rows), (rows, 0))[1]
        return self._of_blocks(self._ridge + other._ridge, [*merged.values()])

    __radd__ = __add__

    def __mul__(self, multiple: float) -> "LowRank":
        factor = float(multiple)
        return self._of_blocks(factor * self._ridge, [(x, factor * w) for x, w in self._blocks])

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


def plus_outer(matrix: Matrix, multiple: float, vector: Array) -> Matrix:
    """The matrix plus a multiple of vector vector', in the form that the matrix has."""
    if isinstance(matrix, LowRank):
        return matrix + LowRank(0, vector[None], multiple)
    return matrix + np.outer(multiple * vector, vector)


def signed_part(matrix: Matrix, signs: Array) -> Matrix:
    """Each row and column times its sign. A sign of 0 drops them."""
    kept = signs != 0
    if not isinstance(matrix, LowRank):
        return np.asarray(np.outer(signs[kept], signs[kept]) * matrix[np.ix_(kept, kept)])
    blocks = [(rows[:, kept] * signs[kept], weights) for rows, weights in matrix._blocks]
    return LowRank._of_blocks(matrix._ridge[kept], blocks)


def square_roots(matrix: LowRank) -> tuple[Array, Array] | None:
    """A diagonal and rows that all have a weight of 1, if no part of the matrix is negative."""
    if not all((x >= 0).all() for x in (matrix._ridge, *(w for _, w in matrix._blocks))):
        return None
    return matrix._ridge.copy(), np.vstack([x * np.sqrt(w)[:, None] for x, w in matrix._blocks])
