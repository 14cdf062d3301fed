"""The directions in which assets move together. No matrix is larger than the table itself."""

import numpy as np
from scipy.linalg import eigh

from tailparity._core.types import Array

_SWEEPS = (
    20  # of least squares over the gaps; the loadings' sampling error is far above what is left
)
_TINY = 1e-8  # a variance, where each asset's is about 1


def _eigenvectors(table: Array, **subset: tuple[float, float]) -> Array:
    """Some of those of table'table, as columns, from the smaller of its two products."""
    if table.shape[1] <= len(table):
        return np.asarray(eigh(table.T @ table, check_finite=False, **subset)[1])
    vectors = table.T @ eigh(table @ table.T, check_finite=False, **subset)[1]
    return np.asarray(vectors / np.linalg.norm(vectors, axis=0))


def market_mode(z: Array) -> tuple[Array, float]:
    """The leading eigenvector of z'z, signed to sum above zero, and the `noise` of `completed`.

    With gaps, each loading is the slope of an asset's own rows on the mode.
    """
    seen, known, last = ~np.isnan(z), np.nan_to_num(z), min(z.shape) - 1
    loadings = _eigenvectors(known, subset_by_index=(last, last))[:, 0]
    total, n = float(((known**2).sum(axis=0) / seen.sum(axis=0)).sum()), z.shape[1]

    def noise_of(variance: float) -> float:
        own = max((total - variance) / max(n - 1, 1), _TINY)
        return own / max(variance - own, _TINY)

    noise = noise_of(float(np.mean((known @ loadings) ** 2)))
    for _ in range(0 if seen.all() else _SWEEPS):
        market = completed(z, loadings, noise) @ loadings
        covariances = market @ known / (np.sqrt(market**2 @ seen * seen.sum(axis=0)) + _TINY)
        variance = float(covariances @ covariances)
        loadings, noise = covariances / np.sqrt(variance), noise_of(variance)
    return loadings if loadings.sum() > 0 else -loadings, noise


def completed(z: Array, loadings: Array, noise: float) -> Array:
    """With each gap's expected value, given the rest of its row, under a model of one factor.

    `noise` is the variance of an asset's own part, over that of the factor.
    """
    gaps = np.isnan(z)
    if not gaps.any():
        return z
    known = np.where(gaps, 0, z)
    factor = (known * loadings).sum(axis=1) / ((~gaps * loadings**2).sum(axis=1) + noise)
    return np.where(gaps, factor[:, None] * loadings, z)


def sector_modes(rest: Array) -> tuple[Array, Array]:
    """Two tables with a column per mode: `rest` @ first @ second' is what those modes explain.

    They are the eigenvectors of its correlations that stand above Marchenko and Pastur's edge,
    which is as far as those of independent assets would reach.
    """
    n_rows, n = rest.shape
    sizes = np.sqrt((rest**2).sum(axis=0) + n_rows * _TINY)
    edge = (1 + np.sqrt(n / n_rows)) ** 2
    vectors = _eigenvectors(rest / sizes, subset_by_value=(edge, np.inf))
    return vectors / sizes[:, None], vectors * sizes[:, None]
