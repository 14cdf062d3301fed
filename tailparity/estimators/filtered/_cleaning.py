"""Cleaning of the idiosyncratic correlations, part of which are sampling error.

The modes are the eigenvectors above the Marchenko-Pastur edge, as in Laloux and others (1999).
Their eigenvalues flatter them, so each gets the variance that it has on held-out blocks of rows, as
in Lam (2016) and Bartz (2016). What they leave, the bulk, is scaled by T / (T + N), which is this
project's own rule. The variance that all this removes becomes independent noise.

References
----------
Bartz (2016), "Cross-validation based nonlinear shrinkage".

Laloux, Cizeau, Bouchaud and Potters (1999), "Noise dressing of financial correlation matrices".

Lam (2016), "Nonparametric eigenvalue-regularized precision or covariance matrix estimator".
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from tailparity._core.jit import in_place
from tailparity._core.types import Array
from tailparity.estimators.filtered._components import MAX_COMPONENTS, principal_components

_N_FOLDS = 5
_CELLS_AT_ONCE = 2**15  # so that a batch of rows stays in the processor's cache
_MIN_ROWS_AT_ONCE = 32
_TINY_VARIANCE = 1e-8  # where a shock's is about 1


class Cleaning(NamedTuple):
    """The cleaned shocks are ``e - (1 - bulk_factor) (e - e @ weights @ loadings.T)``."""

    weights: Array  # (n_assets, n_modes)
    loadings: Array  # (n_assets, n_modes)
    bulk_factor: float | None  # None in a model that was saved with the share N / (N + T)


class Cleaned(NamedTuple):
    """Shocks after cleaning, and two vectors by asset."""

    shocks: Array  # (n_rows, n_assets), with a mean of zero and no NaN
    sums_of_squares: Array  # of the centered shocks before it
    independent_variances: Array  # which noise must restore


def clean(shocks: Array, means: Array, cleaning: Cleaning) -> Cleaned:
    """Center and shrink a contiguous table of shocks. A gap, which is NaN, gets no shock."""
    n_rows, n_assets = shocks.shape
    share = n_assets / (n_assets + n_rows)
    factor = math.sqrt(1 - share) if cleaning.bulk_factor is None else cleaning.bulk_factor
    cleaned = np.empty(shocks.shape)
    squares, bulk_squares, cleaned_sums, cleaned_squares = np.zeros((4, n_assets))
    loadings = np.ascontiguousarray(cleaning.loadings.T)
    size = max(_CELLS_AT_ONCE // n_assets, _MIN_ROWS_AT_ONCE)
    for start in range(0, n_rows, size):
        given = shocks[start : start + size]
        batch = cleaned[start : start + size]
        _center(given, means, batch, squares)
        modes = batch @ cleaning.weights @ loadings
        _shrink_bulk(given, modes, factor, batch, bulk_squares, cleaned_sums, cleaned_squares)
    cleaned -= cleaned_sums / n_rows
    if cleaning.bulk_factor is None:
        return Cleaned(cleaned, squares, share * bulk_squares / n_rows)
    removed = squares - (cleaned_squares - cleaned_sums**2 / n_rows)
    return Cleaned(cleaned, squares, np.maximum(removed, 0) / n_rows)


@in_place
def _center(shocks: Array, means: Array, centered: Array, squares: Array) -> None:
    """Fill `centered`, with 0 in the gaps, and add its squares to those by asset."""
    for t in range(shocks.shape[0]):
        for i in range(shocks.shape[1]):
            deviation = shocks[t, i] - means[i]
            deviation = 0.0 if math.isnan(shocks[t, i]) else deviation
            centered[t, i] = deviation
            squares[i] += deviation * deviation


@in_place
def _shrink_bulk(
    shocks: Array,
    modes: Array,
    factor: float,
    centered: Array,
    bulk_squares: Array,
    sums: Array,
    squares: Array,
) -> None:
    """Scale what the modes leave of `centered`, but not in gaps, and add to the sums by asset."""
    for t in range(shocks.shape[0]):
        for i in range(shocks.shape[1]):
            bulk = centered[t, i] - modes[t, i]
            bulk = 0.0 if math.isnan(shocks[t, i]) else bulk
            centered[t, i] -= (1 - factor) * bulk
            bulk_squares[i] += bulk * bulk
        for i in range(shocks.shape[1]):
            sums[i] += centered[t, i]
            squares[i] += centered[t, i] * centered[t, i]


def _sum_of_squares(table: Array) -> Array:
    return np.asarray(np.einsum("ti,ti->i", table, table))


def fit_cleaning(shocks: Array) -> Cleaning:
    """Return the cleaning of idiosyncratic shocks, shape (n_rows, n_assets), with 0 in gaps."""
    n_rows, n_assets = shocks.shape
    std = np.sqrt(_sum_of_squares(shocks) / n_rows)
    varies = std**2 > _TINY_VARIANCE  # a lone asset has no idiosyncratic return
    if not varies.any():
        return Cleaning(np.empty((n_assets, 0)), np.empty((n_assets, 0)), 1.0)
    table = shocks[:, varies] / std[varies]
    n_varying = table.shape[1]
    in_sample, vectors = principal_components(table, min(MAX_COMPONENTS, n_rows // 2))
    is_mode = in_sample > (1 + math.sqrt(n_varying / n_rows)) ** 2
    in_sample = in_sample[is_mode]
    vectors = vectors[:, is_mode]
    held_out = _cross_validate(table, len(in_sample))

    # The noise gives the bulk the variance that the modes leave out of sample. It falls on
    # the modes too, so they are scaled down to make room, but by no more than the bulk is.
    bulk_factor = n_rows / (n_rows + n_varying)
    missing = n_varying - held_out.sum() - bulk_factor**2 * (n_varying - in_sample.sum())
    noise = missing / (n_varying - len(in_sample))
    factors = np.sqrt(np.clip((held_out - noise) / in_sample, bulk_factor**2, 1))

    weights = np.zeros((n_assets, len(factors)))
    loadings = np.zeros((n_assets, len(factors)))
    weights[varies] = vectors / std[varies, None] * (factors - bulk_factor) / (1 - bulk_factor)
    loadings[varies] = vectors * std[varies, None]
    return Cleaning(weights, loadings, bulk_factor)


def _cross_validate(table: Array, n_modes: int) -> Array:
    """Return the variances that the leading eigenvectors have on rows that did not choose them.

    An isotonic regression keeps them in their order.
    """
    n_rows = len(table)
    variances = np.zeros(n_modes)
    if not n_modes:
        return variances
    for fold in np.array_split(np.arange(n_rows), _N_FOLDS):
        vectors = principal_components(np.delete(table, fold, axis=0), n_modes).vectors
        variances[: vectors.shape[1]] += _sum_of_squares(table[fold] @ vectors) / n_rows
    return np.asarray(isotonic_regression(variances, increasing=False).x)
