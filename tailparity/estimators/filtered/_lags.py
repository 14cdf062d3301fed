"""Lags: what one row says about the next, where markets close apart or prices are appraised.

The model is a VAR(1), as in Burns, Engle and Mezrich (1998), whose matrix is a few modes plus a
diagonal. The modes are the canonical correlations between successive rows that exceed what chance
gives. The diagonal holds each asset's own autocorrelation, as in Getmansky, Lo and Makarov (2004),
and needs far fewer rows. In most tables of one market's prices both are zero.

References
----------
Burns, Engle and Mezrich (1998), "Correlations and volatilities of asynchronous data".

Getmansky, Lo and Makarov (2004), "An econometric model of serial correlation and illiquidity in
hedge fund returns".
"""

from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.estimators.filtered._blocks import Blocks
from tailparity.estimators.filtered._components import Components, Standardized, multiply_rows

_RIDGE = 0.1  # on the correlations, so that whitening does not blow up the smallest components
_MAX_SHOCK = 4.0  # standard deviations. Two wild days in a row are no lag.
_MARGIN = 1.5  # over sqrt(T), by which a mode must exceed what chance gives
_MIN_AUTOCORRELATION = 0.15  # liquid prices show less, and not for long
_MAX_AUTOCORRELATION = 0.9
_LIKELY = 2.0  # standard errors, for a positive autocorrelation of a whole block
_SURE = 4.0  # for a negative one, which lowers the risk, and for that of one asset in many
_SPREAD = 0.15  # of the true autocorrelations in a block


class Lags(NamedTuple):
    """The next row's expected deviation from the mean: ``own x + loadings' weights x``."""

    own: Array  # (n_assets,)
    weights: Array  # (n_modes, n_assets)
    loadings: Array  # (n_modes, n_assets)

    @classmethod
    def empty(cls, n_assets: int) -> "Lags":
        """Return the lags of independent rows."""
        return cls(np.zeros(n_assets), np.empty((0, n_assets)), np.empty((0, n_assets)))

    def exist(self) -> bool:
        """Return whether any row says anything about the next."""
        return bool(len(self.weights) or self.own.any())

    def predict(self, deviations: Array) -> Array:
        """Return what each row of deviations leads one to expect of the next. A gap is no news."""
        known = np.where(np.isnan(deviations), 0, deviations)
        expected = self.own * known
        for score, loadings in zip(
            multiply_rows(known, self.weights).T, self.loadings, strict=True
        ):
            expected += score[:, None] * loadings
        return expected

    def remove(self, deviations: Array) -> Array:
        """Return the innovations: each row less what the one before it predicted."""
        if not self.exist():
            return deviations
        innovations = deviations.copy()
        innovations[1:] -= self.predict(deviations[:-1])
        return innovations


def fit_lags(table: Standardized, components: Components, blocks: Blocks) -> Lags:
    """Find the lags of a table, in the units that it had before it was standardized."""
    values = np.clip(table.values, -_MAX_SHOCK, _MAX_SHOCK)
    weights, loadings = _fit_modes(values, components)
    before = values[:-1]
    unexplained = values[1:] - before @ weights.T @ loadings
    own = _fit_autocorrelations(before * table.observed[1:], unexplained, blocks)
    return Lags(own, weights / table.scales, loadings * table.scales)


def _fit_modes(values: Array, components: Components) -> tuple[Array, Array]:
    """Return the weights and the loadings of a reduced-rank regression on the row before.

    Between two independent white tables of K columns and T rows, the largest singular value of the
    cross-correlations is about 2 sqrt(K / T).
    """
    n_rows = len(values)
    roots = np.sqrt(components.values + _RIDGE)
    whitening = components.vectors / roots
    scores = values @ whitening
    after, singular_values, before = np.linalg.svd(scores[1:].T @ scores[:-1] / n_rows)
    found = singular_values > (2 * np.sqrt(len(roots)) + _MARGIN) / np.sqrt(n_rows)
    if len(roots) == 1:  # that is an autocorrelation, which has its own test
        found[:] = False
    weights = before[found] @ whitening.T
    loadings = (after[:, found] * singular_values[found]).T @ (components.vectors * roots).T
    return weights, loadings


def _fit_autocorrelations(before: Array, after: Array, blocks: Blocks) -> Array:
    """Return each asset's coefficient on its own last value, or 0 where that may be chance.

    Where a block's pooled coefficient is clear, each member's is shrunk toward it.
    """
    products = before * after
    squares = np.einsum("ti,ti->i", before, before) + 1
    own = products.sum(axis=0) / squares
    errors = np.sqrt(np.einsum("ti,ti->i", products, products) + 1) / squares

    # The members move together, so the pooled error comes from the sums by row.
    pooled_products = blocks.sum(products)
    pooled_squares = blocks.sum(squares)
    pooled = pooled_products.sum(axis=0) / pooled_squares
    residual_products = pooled_products - pooled * blocks.sum(before**2)
    pooled_errors = np.sqrt((residual_products**2).sum(axis=0) + 1) / pooled_squares
    is_clear = (pooled > _LIKELY * pooled_errors) | (pooled < -_SURE * pooled_errors)
    is_clear &= np.abs(pooled) > _MIN_AUTOCORRELATION

    center = pooled[blocks.labels]
    shrunk = center + (own - center) * _SPREAD**2 / (_SPREAD**2 + errors**2)
    stands_out = np.abs(own) > np.maximum(_SURE * errors, _MIN_AUTOCORRELATION)
    coefficients = np.where(is_clear[blocks.labels], shrunk, own * stands_out)
    return np.asarray(np.clip(coefficients, -_MAX_AUTOCORRELATION, _MAX_AUTOCORRELATION))
