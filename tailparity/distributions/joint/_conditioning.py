"""Conditioning a joint law on the returns of some portfolios.

`Gaussian`, `MGHyp` and `Smoothed` are mixtures of normal laws whose covariances are multiples of
one matrix. Every component is therefore conditioned by the same linear regression, and the known
returns change only the components' probabilities.
"""

import numpy as np
import pandas as pd
from scipy.linalg import qr

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.joint._base import (
    JointLaw,
    condition,
    defines_hook,
    get_covariance,
    get_mean,
)
from tailparity.distributions.joint._dispersion import Dispersion
from tailparity.distributions.risk._low_rank import Matrix

_ROUNDING = 1e-12  # a residual variance below this share of an asset's variance is zero


class Regression:
    """The regression of all assets on some portfolios, under a covariance or dispersion matrix.

    Parameters
    ----------
    matrix : ndarray or LowRank, shape (n_assets, n_assets)
    portfolios : ndarray, shape (n_portfolios, n_assets)
    names : pandas.Index
        The portfolios' names, for error messages.

    Attributes
    ----------
    betas : ndarray, shape (n_portfolios, n_assets)
    """

    def __init__(self, matrix: Matrix, portfolios: Array, names: pd.Index) -> None:
        self._matrix = matrix
        self._portfolios = portfolios
        cross = np.array([matrix @ weights for weights in portfolios])
        self._regressors = Dispersion(cross @ portfolios.T, names, "The given returns' covariance")
        if self._regressors.is_singular:
            raise InputError(
                f"The returns of {self._regressors.list_collinear()} do not vary, or fix each "
                "other, so they cannot all be given. Give fewer of them."
            )
        self.betas = np.linalg.solve(self._regressors.matrix, cross)

    def update_means(self, means: Array, values: Array | float) -> Array:
        """Return normal laws' means, one per row, given that the portfolios return `values`."""
        return np.asarray(means + (values - means @ self._portfolios.T) @ self.betas)

    def squared_distances(self, means: Array, values: Array | float) -> Array:
        """Return the squared Mahalanobis distance of `values` from each row's portfolio means."""
        residuals = np.atleast_2d(values - means @ self._portfolios.T)
        return np.asarray(np.square(self._regressors.whiten(residuals)).sum(axis=1))

    def residual_matrix(self, kept: np.ndarray) -> Array:
        """Return the conditional matrix (a Schur complement) of the assets in the mask `kept`."""
        prior = np.asarray(self._matrix)[np.ix_(kept, kept)]
        betas = self.betas[:, kept]
        residual = prior - betas.T @ self._regressors.matrix @ betas
        varies = residual.diagonal() > _ROUNDING * prior.diagonal()
        return np.asarray((residual + residual.T) / 2 * np.outer(varies, varies))


def name_portfolios(portfolios: Array, assets: pd.Index) -> pd.Index:
    """Return a name for each row of weights: its asset's if it holds only one, else its number."""
    names = []
    for number, weights in enumerate(portfolios):
        held = np.flatnonzero(weights)
        names.append(assets[held[0]] if len(held) == 1 else f"portfolio {number}")
    return pd.Index(names, tupleize_cols=False)


def can_condition(law: JointLaw) -> bool:
    """Return whether the law defines `conditional_law`, as `given` and `conditional_mean` need."""
    return defines_hook(law, "conditional_law")


def conditional_mean(law: JointLaw, portfolios: pd.DataFrame, values: Array) -> Array:
    """Return each asset's mean return, given that the portfolios return `values`.

    `portfolios` has a row of weights for each value, with its columns in the order of the assets.
    """
    weights = portfolios.to_numpy(float)
    # A class may pair its hook with a shortcut that never forms the conditional covariance.
    # The shortcut does not hold for a subclass that overrides the hook.
    owner = next(cls for cls in type(law).__mro__ if "conditional_law" in vars(cls))
    shortcut = vars(owner).get("_conditional_mean")
    if shortcut is not None:
        return np.asarray(shortcut(law, weights, values))
    return _mean_from_hook(law, weights, values)


def _mean_from_hook(law: JointLaw, portfolios: Array, values: Array) -> Array:
    """Return the conditional mean by way of `conditional_law`.

    The joint law of all assets is singular once a portfolio's return is known. So one asset for
    each portfolio is left out, and its mean is solved from ``portfolios @ mean = values``.
    """
    n_portfolios, n_assets = portfolios.shape
    if np.linalg.matrix_rank(portfolios) < n_portfolios:
        raise InputError(
            "These portfolios are empty, or fix each other, so their returns cannot all be given. "
            "Give fewer of them."
        )
    _, pivots = qr(portfolios, mode="r", pivoting=True)
    kept = np.ones(n_assets, bool)
    kept[pivots[:n_portfolios]] = False
    mean = np.zeros(n_assets)
    if kept.any():
        mean[kept] = get_mean(condition(law, portfolios, values, kept))
    mean[~kept] = np.linalg.solve(portfolios[:, ~kept], values - portfolios @ mean)
    return mean


def regress_on_portfolios(law: JointLaw, portfolios: pd.DataFrame, values: Array) -> Array:
    """Return each asset's betas to the portfolios times `values`, from the law's covariance.

    This is `conditional_mean` under the normal law with that covariance and a mean of zero.
    """
    covariance = get_covariance(law)
    if covariance is None:
        raise InputError(f"The variance of {law} is infinite. Use a family such as nig.")
    regression = Regression(covariance, portfolios.to_numpy(float), portfolios.index)
    return np.asarray(values @ regression.betas)
