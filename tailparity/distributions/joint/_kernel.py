"""The covariance of the noise that smooths scenarios."""

from functools import cached_property

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array, Table
from tailparity.distributions.joint._dispersion import Dispersion
from tailparity.distributions.risk._low_rank import LowRank, Matrix, square_roots

_CELLS_AT_ONCE = 2**22


class RowKernel:
    """diag(ridge) + rows'rows, with the methods of a `Dispersion`. It is formed only if small."""

    def __init__(self, ridge: Array, rows: Array, assets: pd.Index) -> None:
        self.ridge, self.rows, self._assets = ridge, rows, assets
        self.matrix = LowRank(ridge, rows)
        self._is_small = len(ridge) <= len(rows)

    @cached_property
    def _formed(self) -> Dispersion:
        return Dispersion(np.asarray(self.matrix), self._assets, "kernel")

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """In units of the ridge, the matrix stretches these directions by these factors."""
        if not self.ridge.all():
            raise InputError(
                f"This law has no density, because its kernel has {len(self.rows)} rows for "
                f"{len(self.ridge)} assets, and no diagonal for "
                f"{labels.listing(self._assets[self.ridge == 0])}. Give a kernel with a diagonal."
            )
        _, sizes, directions = np.linalg.svd(self.rows / np.sqrt(self.ridge), full_matrices=False)
        return directions, np.hypot(1, sizes)

    def whiten(self, x: Array) -> Array:
        """Map rows that have this covariance to rows that have the identity."""
        if self._is_small:
            return self._formed.whiten(x)
        (directions, factors), scaled = self._spectrum, x / np.sqrt(self.ridge)
        return np.asarray(scaled - (scaled @ directions.T * (1 - 1 / factors)) @ directions)

    def half_log_det(self) -> float:
        """Half the log of the determinant."""
        if self._is_small:
            return self._formed.half_log_det()
        return float(np.log(self._spectrum[1]).sum() + np.log(self.ridge).sum() / 2)

    def draw_normal(self, n_samples: int, generator: np.random.Generator) -> Array:
        """Normal rows with mean zero and this covariance."""
        if self._is_small:
            return self._formed.draw_normal(n_samples, generator)
        draws = generator.standard_normal((n_samples, len(self.ridge)))
        draws *= np.sqrt(self.ridge)
        for part in in_batches(draws, len(self.ridge)):
            part += generator.standard_normal((len(part), len(self.rows))) @ self.rows
        return draws


def in_batches(rows: Array, width: int) -> list[Array]:
    """Views of so few rows that a table of `width` columns for each is small."""
    size = max(_CELLS_AT_ONCE // width, 1)
    return np.split(rows, range(size, len(rows), size))


def checked_kernel(kernel: Table | Matrix, assets: pd.Index) -> RowKernel | Dispersion:
    """A `LowRank` stays unformed, if its parts show that it is positive semidefinite."""
    if not isinstance(kernel, LowRank):
        return Dispersion(kernel, assets, "kernel")
    parts = square_roots(kernel)
    if parts and kernel.shape[0] == len(assets) and np.isfinite(kernel.diagonal()).all():
        return RowKernel(*parts, assets)
    return Dispersion(np.asarray(kernel), assets, "kernel")
