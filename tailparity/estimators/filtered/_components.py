"""Principal components of a table of any shape, and the table in which structure is looked for."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from tailparity._core.types import Array

MAX_COMPONENTS = 50  # markets, sectors and lags all lie within so many
_MAX_EXACT_ASSETS = 150
_SPARE_VECTORS = 10
_ITERATIONS = 3
_NULL_EIGENVALUE = 1e-12  # relative to the largest: only rounding


class Components(NamedTuple):
    """Eigenvalues of X'X / n_rows for a table X, largest first, and their eigenvectors."""

    values: Array  # (n_components,)
    vectors: Array  # (n_assets, n_components)


def principal_components(table: Array, most: int = MAX_COMPONENTS) -> Components:
    """Return the leading components of a table without NaN, but none whose eigenvalue is zero.

    Those of a wide table are approximate, by subspace iteration: see Halko, Martinsson and Tropp
    (2011), "Finding structure with randomness". It is linear in the rows and in the assets. Its
    start is made of the table's rows, so the order of the columns does not matter.
    """
    n_rows, n_assets = table.shape
    basis = None
    if n_assets > _MAX_EXACT_ASSETS:
        n_vectors = min(most + _SPARE_VECTORS, n_rows)
        scores = np.cos(np.outer(np.arange(n_rows) + 0.5, np.arange(n_vectors) * np.pi / n_rows))
        for _ in range(_ITERATIONS):
            basis = qr(table.T @ scores, mode="economic", check_finite=False)[0]
            scores = table @ basis
        table = scores
    values, vectors = np.linalg.eigh(table.T @ table / n_rows)
    kept = np.flatnonzero(values > _NULL_EIGENVALUE * values[-1])[::-1][:most]
    vectors = vectors[:, kept]
    return Components(values[kept], vectors if basis is None else basis @ vectors)


class Standardized(NamedTuple):
    """Returns in which every row and every asset counts alike.

    Each row is divided by one number, the volatility that the assets had in common. Unlike each
    asset's own volatility, that keeps the linear relations between the assets.
    """

    values: Array  # (n_rows, n_assets), with a mean square of 1 where observed, and 0 in gaps
    observed: np.ndarray  # (n_rows, n_assets)
    scales: Array  # (n_assets,): what each column was divided by


def standardize(returns: Array, common_volatility: Array) -> Standardized:
    """Center each column, divide each row by its volatility, and scale the columns alike."""
    observed = ~np.isnan(returns)
    counts = observed.sum(axis=0)
    values = np.where(observed, returns, 0)
    values -= values.sum(axis=0) / counts
    values *= observed
    values /= common_volatility[:, None]
    scales = np.sqrt(np.einsum("ti,ti->i", values, values) / counts)
    values /= scales
    return Standardized(values, observed, scales)


def multiply_rows(table: Array, weights: Array) -> Array:
    """Return ``table @ weights.T``, with the same last bit in a row whatever the other rows.

    BLAS does not promise that, and a filter must give the same figures however its rows came.
    """
    rows = np.ascontiguousarray(table)
    return np.asarray(np.einsum("ti,ki->tk", rows, np.ascontiguousarray(weights)))
