"""Assets that others span: an index beside its members, twins, and the points of a curve.

Rescaling each asset by its own volatility breaks a linear identity between assets, and so
overstates the risk of a hedge. A spanned asset is therefore replaced by its residual from a
regression on the others. The residual gets its own volatility, and a forecast adds the regression
back.

The search is backward elimination. It takes out the asset that the others explain best, for as long
as they would explain 97% of its variance out of sample. It runs within each block, then across
blocks, and last in pairs, which need neither more rows than assets nor a common history.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dpotri

from tailparity._core.types import Array
from tailparity.estimators.filtered._blocks import Blocks
from tailparity.estimators.filtered._components import Standardized, multiply_rows, standardize

_MAX_UNEXPLAINED = 0.03  # of a spanned asset's variance
_RIDGE = 1e-9  # so that an exact identity leaves an inverse, and a residual that is not quite zero
_EXACT = 1e-5  # a residual this small, relative to its asset, is only rounding
_ESSENTIAL = 0.01  # of a spanned asset's volatility. One small member of an index may be missing.
_NEARLY_ALL = 0.9  # a block with this share of the assets is searched together with the rest
_MIN_SPARE_ROWS = 10  # beyond one for each regressor
_PREFERENCE = 2  # for taking out a residual again, over an asset that is as well explained
_MIN_TWIN_ROWS = 20
_SHORTLIST_ROWS = 60  # the last ones, on which each asset's likeliest twin is chosen
_LIKELY_TWIN = 0.8  # the share of variance that it must explain there
_ASSETS_AT_ONCE = 200

Regression = tuple[int, np.ndarray, Array]  # a column, its regressors and their coefficients


class Spanning(NamedTuple):
    """The map between returns and series, in which each spanned asset gives way to its residual."""

    columns: np.ndarray  # (n_spanned,)
    weights: Array  # (n_spanned, n_assets): each residual, as a portfolio of the assets
    exposures: Array  # (n_spanned, n_assets): each spanned asset, as a portfolio of the series
    essential: Array  # (n_spanned, n_assets): 1 for the assets without which a residual is a gap

    @classmethod
    def empty(cls, n_assets: int) -> "Spanning":
        """Return the map that changes nothing."""
        no_rows = np.empty((0, n_assets))
        return cls(np.empty(0, int), no_rows, no_rows, no_rows)

    def to_residuals(self, returns: Array) -> Array:
        """Return the residuals of a table of returns, shape (n_rows, n_spanned). NaN is a gap."""
        gaps = np.isnan(returns)
        if not gaps.any():
            return multiply_rows(returns, self.weights)
        residuals = multiply_rows(np.where(gaps, 0, returns), self.weights)
        residuals[gaps @ self.essential.T > 0] = np.nan
        return residuals

    def to_series(self, returns: Array) -> Array:
        """Return a table of returns, with residuals in the spanned columns. NaN is a gap."""
        if not len(self.columns):
            return returns
        series = returns.copy()
        series[:, self.columns] = self.to_residuals(returns)
        return series

    def to_returns(self, series: Array) -> Array:
        """Undo `to_series` in place, along the last axis of an array without NaN."""
        if len(self.columns):
            series[..., self.columns] = series @ self.exposures.T
        return series


def fit_spanning(
    returns: Array, table: Standardized, blocks: Blocks, common_volatility: Array
) -> tuple[Spanning, Standardized]:
    """Find the spanned assets. Return their map, and `table` with residuals in their columns.

    `table` holds the screened returns, standardized.
    """
    n_assets = returns.shape[1]
    asset_scales = table.scales
    residuals: dict[int, Array] = {}  # the weights, by column
    spanning = Spanning.empty(n_assets)

    def in_blocks(table: Standardized) -> Iterator[Regression]:
        for members in blocks.members():
            if len(members) < _NEARLY_ALL * n_assets:
                yield from _eliminate(table, members, spanning.columns)

    def across_blocks(table: Standardized) -> Iterator[Regression]:
        inexact = np.flatnonzero(table.scales > _EXACT * asset_scales)
        yield from _eliminate(table, inexact, spanning.columns)

    def in_pairs(table: Standardized) -> Iterator[Regression]:
        yield from _find_twins(table, np.setdiff1d(np.arange(n_assets), spanning.columns))

    for search in (in_blocks, across_blocks, in_pairs):
        found = {}
        for column, regressors, coefficients in search(table):
            of_series = np.zeros(n_assets)
            of_series[column] = 1
            of_series[regressors] = -coefficients * table.scales[column] / table.scales[regressors]
            found[column] = _to_weights(of_series, spanning)
        if found:
            residuals |= found
            spanning = _assemble(residuals, asset_scales)
            changed = standardize(spanning.to_residuals(returns), common_volatility)
            table = Standardized(*(part.copy() for part in table))
            for part, new in zip(table, changed, strict=True):
                part[..., spanning.columns] = new
    return spanning, table


def _to_weights(of_series: Array, spanning: Spanning) -> Array:
    """Return a portfolio of the series as one of the assets."""
    weights = of_series.copy()
    weights[spanning.columns] = 0
    return np.asarray(weights + of_series[spanning.columns] @ spanning.weights)


def _assemble(residuals: dict[int, Array], asset_scales: Array) -> Spanning:
    """Return the map that has these residuals."""
    columns = np.array([*residuals])
    weights = np.array([*residuals.values()])
    others = -weights
    others[:, columns] = np.eye(len(columns))
    exposures = np.linalg.solve(weights[:, columns], others)
    parts = np.abs(weights) * asset_scales
    essential = parts > _ESSENTIAL * asset_scales[columns, None]
    return Spanning(columns, weights, exposures, essential.astype(float))


def _eliminate(
    table: Standardized, columns: np.ndarray, preferred: np.ndarray
) -> Iterator[Regression]:
    """Yield regressions of spanned columns, each on all those that are still left.

    With P the inverse correlation matrix, 1 / P_jj is the share of column j that the others do not
    explain, and -P_ij / P_jj are the coefficients. Out of sample that share is larger by the square
    of ``n_rows / (n_rows - n_regressors)``, as in generalized cross-validation.
    """
    if len(columns) < 2:
        return
    columns, rows = _choose_complete_cells(table.observed, columns)
    n_rows = int(rows.sum())
    n_left = len(columns)
    if n_left < 2 or n_rows < n_left + _MIN_SPARE_ROWS:
        return
    values = table.values.compress(rows, axis=0).take(columns, axis=1)
    gram = values.T @ values
    norms = np.sqrt(gram.diagonal() + _RIDGE)
    precision = _invert(gram / np.outer(norms, norms) + _RIDGE * np.eye(n_left))
    priority = _break_ties(values) * np.where(np.isin(columns, preferred), _PREFERENCE, 1)
    is_left = np.ones(n_left, bool)
    while n_left > 1:
        j = int(np.argmax(precision.diagonal() * priority * is_left))
        n_left -= 1
        if (n_rows / (n_rows - n_left)) ** 2 > _MAX_UNEXPLAINED * precision[j, j]:
            return
        is_left[j] = False
        coefficients = -precision[j] / precision[j, j]
        precision += np.outer(coefficients, precision[j])
        yield columns[j], columns[is_left], (coefficients * norms[j] / norms)[is_left]


def _choose_complete_cells(
    observed: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best known columns, as many as share half their rows, and those rows' mask."""
    cells = observed[:, columns]
    counts = cells.sum(axis=0)
    for fewest in np.unique(counts):
        kept = counts >= fewest
        rows = cells[:, kept].all(axis=1)
        if rows.sum() >= counts.max() / 2:
            break
    return columns[kept], np.asarray(rows)


def _invert(matrix: Array) -> Array:
    """Return the inverse of a positive definite matrix."""
    lower, _ = dpotri(cholesky(matrix, lower=True, check_finite=False), lower=True)
    return np.asarray(lower + np.tril(lower, -1).T)


def _break_ties(values: Array) -> Array:
    """Return factors just above 1 that depend on neither the columns' order nor their units.

    Two assets explain each other equally well. The one with the heavier tails is taken out.
    """
    norms = np.sqrt(len(values) * np.einsum("ti,ti->i", values, values) + _RIDGE)
    return np.asarray(1 + 0.01 * (1 - np.abs(values).sum(axis=0) / norms))


def _find_twins(table: Standardized, columns: np.ndarray) -> Iterator[Regression]:
    """Yield regressions of columns on one other each, which has at least as many rows."""
    recent = table.values[-_SHORTLIST_ROWS:, columns]
    observed = table.observed[-_SHORTLIST_ROWS:, columns].astype(float)
    squares = recent**2
    directions = recent / np.sqrt(squares.sum(axis=0) + _RIDGE)
    rank = table.observed.sum(axis=0)[columns] - _break_ties(recent)
    for start in range(0, len(columns), _ASSETS_AT_ONCE):
        part = slice(start, start + _ASSETS_AT_ONCE)
        explained = (directions[:, part].T @ recent) ** 2
        explained /= observed[:, part].T @ squares + _RIDGE
        explained *= rank[part, None] < rank
        likely = explained.max(axis=1) > _LIKELY_TWIN
        twins = columns[explained.argmax(axis=1)]
        for column, twin in zip(columns[part][likely], twins[likely], strict=True):
            rows = table.observed[:, column] & table.observed[:, twin]
            if rows.sum() < _MIN_TWIN_ROWS:
                continue
            covariance = np.cov(table.values[rows, column], table.values[rows, twin])
            slope = covariance[0, 1] / (covariance[1, 1] + _RIDGE)
            if slope * covariance[0, 1] > (1 - _MAX_UNEXPLAINED) * covariance[0, 0]:
                yield column, np.array([twin]), np.array([slope])
