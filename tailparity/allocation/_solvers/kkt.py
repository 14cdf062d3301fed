"""The linear system of one interior-point step, solved by block elimination.

The system is

    [ M  B' ] [ x ]   [ p ]
    [ B  C  ] [ y ] = [ q ]

M is positive definite, and has a row for each asset. The border B has few rows, so the Schur
complement C - B M^-1 B' is small. If M is a diagonal plus a few factors, those join the border and
M is never formed, which makes the time linear in the number of assets.

References
----------
Boyd and Vandenberghe (2004), "Convex Optimization", appendix C.4.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg.blas import daxpy, dsyr, dsyrk, dtrsv
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf

from tailparity._core.types import Array
from tailparity.distributions import LowRank, Matrix, split_low_rank

Terms: TypeAlias = Sequence[tuple[float, Matrix]]  # a sum of (multiple, matrix)
Dense: TypeAlias = list[tuple[float, Array]]
Blocks: TypeAlias = list[tuple[Array, Array]]  # each stands for rows' diag(weights) rows

_PROXIMAL = 1e-11  # added to M's diagonal, for weights that have neither a bound nor curvature
_RIDGES = 0.0, 1e-15, 1e-14, 1e-12, 1e-9  # tried in turn where rounding spoils the factorization
_DEPENDENT = 1e-14  # of a row's pivot. With it, the equalities need not be linearly independent
_FEW_ROWS = 8  # which are quicker to multiply out than to remember
_SAME = 1e-13  # weights that differ by this fraction differ by rounding
_MAX_RANK = 0.3  # of the number of assets. With more factors it is quicker to form M


class _Seen(NamedTuple):
    """A block of the last step, and rows' diag(shares) rows once that has been needed twice."""

    rows: Array
    shares: Array  # its weights, scaled to sum to 1
    product: Array | None


class KKTSystem:
    """The factors of one system at a time, and the products that several steps can share."""

    def __init__(self, n_assets: int, allows_low_rank: bool) -> None:
        self._n = n_assets
        self._max_rank = _MAX_RANK * n_assets if allows_low_rank else -1
        self._earlier: dict[int, _Seen] = {}  # by the identity of the rows
        self._cholesky: Array | None = None

    @cached_property
    def _workspace(self) -> Array:
        return np.empty((self._n, self._n))

    def factorize(self, diagonal: Array, terms: Terms, border: Array, corner: Array) -> bool:
        """Factorize for M = diag(diagonal) + terms. Return whether that succeeded.

        `corner` is C.
        """
        diagonal = diagonal + _PROXIMAL
        dense = []
        blocks = []
        for multiple, matrix in terms:
            if isinstance(matrix, LowRank):
                ridge, parts = split_low_rank(matrix)
                diagonal += multiple * ridge
                blocks += [(rows, multiple * weights) for rows, weights in parts]
            else:
                dense.append((multiple, matrix))
        if dense or sum(len(rows) for rows, _ in blocks) > self._max_rank:
            self._cholesky = self._factorize_dense(diagonal, dense, blocks)
            if self._cholesky is None:
                return False
            self._border = np.empty(border.shape)
            for row, values in zip(self._border, border, strict=True):
                row[:] = dtrsv(self._cholesky, values, lower=True)
        else:
            self._cholesky = None
            self._inverse_roots = 1 / np.sqrt(diagonal)
            border, corner = _extend_border(border, corner, blocks)
            self._border = border * self._inverse_roots
        return self._factorize_complement(corner)

    def _factorize_dense(self, diagonal: Array, dense: Dense, blocks: Blocks) -> Array | None:
        """Return the lower Cholesky factor of M, if it has one."""
        shared, blocks = self._reuse_products(blocks)
        for ridge in _RIDGES:
            matrix = _add_up(self._workspace, dense + shared, blocks)
            on_diagonal = matrix.T.reshape(-1)[:: self._n + 1]
            on_diagonal += diagonal
            if ridge:
                on_diagonal += ridge * (on_diagonal + 1)
            factor, failed = dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
            if not failed:
                return np.asarray(factor)
        return None

    def _reuse_products(self, blocks: Blocks) -> tuple[Dense, Blocks]:
        """Return as dense terms the blocks that are multiples of earlier ones, and then the others.

        A covariance of many rows comes back at every step, and is then formed only once.
        """
        dense = []
        others = []
        earlier = self._earlier
        self._earlier = {}
        for rows, weights in blocks:
            if len(rows) <= _FEW_ROWS or not weights.min() > 0:
                others.append((rows, weights))
                continue
            shares = weights / weights.sum()
            seen = earlier.get(id(rows)) or self._earlier.get(id(rows))
            if seen is None or not np.allclose(shares, seen.shares, rtol=_SAME, atol=0):
                self._earlier[id(rows)] = _Seen(rows, shares, None)
                others.append((rows, weights))
                continue
            product = seen.product
            if product is None:
                product = _add_up(np.empty((self._n, self._n)), [], [(rows, shares)]).T
            self._earlier[id(rows)] = _Seen(rows, shares, product)
            dense.append((float(weights.sum()), product))
        return dense, others

    def _factorize_complement(self, corner: Array) -> bool:
        """Find the LU factors of the Schur complement, whose rows are first brought to one size."""
        if not len(corner):
            return True
        product = self._border @ self._border.T
        own = corner.diagonal()
        sizes = np.abs(own) + product.diagonal()
        self._scales = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
        complement = (corner - product) * self._scales * self._scales[:, None]
        complement.flat[:: len(own) + 1] += np.where(own > 0, _DEPENDENT, -_DEPENDENT)
        self._lu, self._pivots, failed = dgetrf(complement)
        return not failed

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        """Return x and y."""
        cholesky = self._cholesky
        half = p * self._inverse_roots if cholesky is None else dtrsv(cholesky, p, lower=True)
        y = -(self._border @ half)
        if len(y):
            y[: len(q)] += q
            y = self._scales * dgetrs(self._lu, self._pivots, self._scales * y)[0]
            half -= y @ self._border
        if cholesky is None:
            return half * self._inverse_roots, y[: len(q)]
        return dtrsv(cholesky, half, lower=True, trans=1), y


def _add_up(total: Array, dense: Dense, blocks: Blocks) -> Array:
    """Overwrite `total`, and return its transpose, whose lower triangle is that of the sum."""
    if dense:
        np.multiply(*dense[0], out=total)
    else:
        total.fill(0)
    for multiple, matrix in dense[1:]:
        daxpy(matrix.ravel(), total.ravel(), a=multiple)
    total = total.T
    for rows, weights in blocks:
        total = _add_rows(total, rows, weights)
    return np.asarray(total)


def _add_rows(total: Array, rows: Array, weights: Array) -> Array:
    """Add rows' diag(weights) rows to the lower triangle of an array in Fortran's order."""
    if len(rows) == 1:
        return np.asarray(dsyr(weights[0], rows[0], lower=True, a=total, overwrite_a=True))
    scaled = rows * np.sqrt(np.abs(weights))[:, None]
    is_negative = weights < 0
    parts = [(1.0, scaled)]
    if is_negative.any():
        parts = [(1.0, scaled[~is_negative]), (-1.0, scaled[is_negative])]
    for sign, part in parts:
        if len(part):
            total = dsyrk(sign, part.T, 1.0, total, lower=True, overwrite_c=True)
    return total


def _extend_border(border: Array, corner: Array, blocks: Blocks) -> tuple[Array, Array]:
    """Return B and C with a further row for each factor, whose elimination adds it to M."""
    factors = [rows * np.sqrt(np.abs(weights))[:, None] for rows, weights in blocks]
    signs = [np.where(weights < 0, 1.0, -1.0) for _, weights in blocks]
    extended = np.diag(np.concatenate([np.zeros(len(corner)), *signs]))
    extended[: len(corner), : len(corner)] = corner
    return np.vstack([border, *factors]), extended
