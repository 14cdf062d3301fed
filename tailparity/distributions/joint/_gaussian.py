"""The multivariate normal law."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array, ByAsset, Table
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.joint._conditioning import Regression, name_portfolios
from tailparity.distributions.joint._dispersion import (
    Dispersion,
    asset_names,
    check_moments,
    portfolio_scale,
)
from tailparity.distributions.risk._base import RiskFunction
from tailparity.distributions.risk._cumulants import Cumulants, mixture_cumulants
from tailparity.distributions.risk._elliptical import EllipticalRisk
from tailparity.distributions.risk._low_rank import FEW_ASSETS, LowRank, Matrix
from tailparity.distributions.univariate._normal import LOG_TWO_PI, Normal, normal_shortfall


@register("law", "Gaussian")
class Gaussian(JointLaw):
    """The multivariate normal law.

    Parameters
    ----------
    mu : float, sequence, dict or pandas.Series, shape (n_assets,)
        The mean.
    covariance : array_like or pandas.DataFrame, shape (n_assets, n_assets)
        Positive semidefinite. If it is singular, the law has everything but a density.
    assets : sequence, optional
        The assets' names. By default those of the first labelled parameter.

    See Also
    --------
    GaussianEstimator : Fits it.

    Examples
    --------
    >>> law = Gaussian(0, [[0.04, 0], [0, 0.09]], assets=["bond", "stock"])
    >>> law.marginal("stock").std()
    0.3
    """

    _factor_form: LowRank | None = None  # of the covariance, if that is quicker for solvers

    def __init__(
        self, mu: ByAsset, covariance: Table, *, assets: Iterable[Hashable] | None = None
    ) -> None:
        super().__init__(asset_names(assets, covariance, mu))
        self._dispersion = Dispersion(covariance, self._assets, "covariance")
        self._mu = labels.vector(mu, self._assets, "mu")

    @classmethod
    def from_factors(
        cls,
        loadings: Table,
        factor_covariance: Table,
        specific_variances: ByAsset,
        *,
        mu: ByAsset = 0,
    ) -> "Gaussian":
        """The law of a factor model: loadings times factors, plus uncorrelated specific returns.

        Parameters
        ----------
        loadings : array_like or pandas.DataFrame, shape (n_assets, n_factors)
        factor_covariance : array_like or pandas.DataFrame, shape (n_factors, n_factors)
        specific_variances, mu : float, sequence, dict or pandas.Series, shape (n_assets,)

        Returns
        -------
        Gaussian
        """
        matrix, assets, factors = labels.table(loadings, "loadings")
        if not isinstance(loadings, pd.DataFrame):
            assets = asset_names(None, np.eye(len(matrix)), specific_variances, mu)
            factors = asset_names(None, factor_covariance)
        common = Dispersion(factor_covariance, factors, "factor_covariance").matrix
        if matrix.shape != (len(assets), len(common)):
            raise InputError(f"loadings must have {len(assets)} rows and {len(common)} columns.")
        specific = labels.vector(specific_variances, assets, "specific_variances")
        if (specific < 0).any():
            raise InputError(
                f"specific_variances is negative for {labels.listing(assets[specific < 0])}."
            )
        law = cls(mu, matrix @ common @ matrix.T + np.diag(specific), assets=assets)
        if len(assets) > max(FEW_ASSETS, 4 * len(common)):
            variances, directions = np.linalg.eigh(common)
            law._factor_form = LowRank(specific, directions.T @ matrix.T, variances.clip(min=0))
        return law

    @property
    def mu(self) -> pd.Series:
        """The mean, by asset."""
        return self.mean()

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix, by asset."""
        return self.cov()

    def _arguments(self) -> tuple[Array, ...]:
        return self._mu, self._dispersion.matrix

    def _shifted(self, shift: Array) -> Self:
        law = self._copy_for_shift()
        law._mu = self._mu + shift
        return law

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance."""
        return self._mu, self._dispersion.matrix

    @property
    def _covariance(self) -> Matrix:
        return self._factor_form or self._dispersion.matrix

    @cached_property
    def _moments(self) -> tuple[Array, Matrix]:
        mean, covariance = check_moments(self.moments(), self.assets, type(self).__name__)
        return mean, self._factor_form or covariance

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`, which `save` writes."""
        return {"mu": self._mu, "covariance": self._dispersion.matrix, "assets": self.assets}

    def cumulant_function(self) -> Cumulants:
        """Return the cumulants of order 2 to 4 as a function of the weights."""
        no_skew = np.zeros(len(self._mu))
        constant_g = (1, 0, 0, 0)
        return mixture_cumulants(self._dispersion.matrix, no_skew, constant_g)

    def portfolio_law(self, weights: Array) -> Normal:
        """Return the law of a portfolio's return."""
        return Normal(float(weights @ self._mu), portfolio_scale(self._dispersion.matrix, weights))

    def quantile_function(self, p: float) -> EllipticalRisk:
        """Return VaR at the tail probability `p`, as a function of the weights."""
        return EllipticalRisk(self._mu, self._covariance, -float(ndtri(p)))

    def shortfall_function(self, p: float) -> EllipticalRisk:
        """Return ES at the tail probability `p`, as a function of the weights."""
        return EllipticalRisk(self._mu, self._covariance, normal_shortfall(p))

    def entropic_function(self, p: float) -> RiskFunction:
        """Return entropic VaR at the tail probability `p`, as a function of the weights."""
        return EllipticalRisk(self._mu, self._covariance, np.sqrt(-2 * np.log(p)))

    def log_density(self, x: Array) -> Array:
        """Return the log density of each row of `x`."""
        distances: Array = np.square(self._dispersion.whiten(x - self._mu)).sum(axis=1)
        return -(distances + len(self._mu) * LOG_TWO_PI) / 2 - self._dispersion.half_log_det()

    def conditional_law(self, portfolios: Array, values: Array, kept: np.ndarray) -> "Gaussian":
        """Return the law of the assets in `kept`, given the portfolios' returns."""
        regression = self._regress(portfolios)
        mu = regression.update_means(self._mu, values)
        return Gaussian(mu[kept], regression.residual_matrix(kept), assets=self._assets[kept])

    def _conditional_mean(self, portfolios: Array, values: Array) -> Array:
        """Return the conditional mean without forming its law, for `conditional_mean`."""
        return self._regress(portfolios).update_means(self._mu, values)

    def _regress(self, portfolios: Array) -> Regression:
        names = name_portfolios(portfolios, self._assets)
        return Regression(self._dispersion.matrix, portfolios, names)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return `n` independent periods, shape (n, n_assets)."""
        return self._mu + self._dispersion.draw_normal(n, rng)
