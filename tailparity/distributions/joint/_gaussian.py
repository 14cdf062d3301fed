"""The normal law, joint and univariate."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array, ByAsset, Table
from tailparity.distributions._numerics.standard_ghyp import LOG_TWO_PI
from tailparity.distributions.joint._base import JointDensity
from tailparity.distributions.joint._dispersion import Dispersion, asset_names
from tailparity.distributions.risk._base import EllipticalRisk
from tailparity.distributions.risk._cumulants import Cumulants, of_mixture
from tailparity.distributions.univariate._base import ContinuousLaw


def _standard_shortfall(p: float) -> float:
    return math.exp(-(ndtri(p) ** 2 + LOG_TWO_PI) / 2) / p


@dataclass(frozen=True)
class Normal(ContinuousLaw):
    """The normal law with mean `mu` and standard deviation `scale`."""

    mu: float
    scale: float

    def _logpdf(self, x: Array) -> Array:
        return -(((x - self.mu) / self.scale) ** 2 + LOG_TWO_PI) / 2 - math.log(self.scale)

    def _cdf(self, x: Array) -> Array:
        return np.asarray(ndtr((x - self.mu) / self.scale))

    def _sf(self, x: Array) -> Array:
        return np.asarray(ndtr((self.mu - x) / self.scale))

    def _ppf(self, p: Array) -> Array:
        return np.asarray(self.mu + self.scale * ndtri(p))

    def _cf(self, u: Array) -> np.ndarray:
        return np.asarray(np.exp(1j * u * self.mu - (u * self.scale) ** 2 / 2))

    def _cumulant(self, order: int) -> float:
        return (self.mu, self.scale**2, 0.0, 0.0)[order - 1]

    def _shortfall(self, p: float) -> float:
        return -self.mu + self.scale * _standard_shortfall(p)

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        return generator.normal(self.mu, self.scale, n_samples)


class Gaussian(JointDensity):
    """The multivariate normal law.

    Parameters
    ----------
    mu : float, sequence, dict or pandas.Series, shape (n_assets,)
        The mean.
    covariance : array_like or pandas.DataFrame, shape (n_assets, n_assets)
        Positive semidefinite. If it is singular, the law has everything but a density.
    assets : sequence, optional
        The assets' names. By default those of the first labelled parameter.

    Examples
    --------
    >>> law = Gaussian(0, [[0.04, 0], [0, 0.09]], assets=["bond", "stock"])
    >>> law.marginal("stock").std()
    0.3
    """

    def __init__(
        self, mu: ByAsset, covariance: Table, *, assets: Iterable[Hashable] | None = None
    ) -> None:
        self._assets = asset_names(assets, covariance, mu)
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
        """The law of loadings times factors, plus noises that are uncorrelated.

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
        own = labels.vector(specific_variances, assets, "specific_variances")
        if (own < 0).any():
            raise InputError(
                f"specific_variances is negative for {labels.listing(assets[own < 0])}."
            )
        return cls(mu, matrix @ common @ matrix.T + np.diag(own), assets=assets)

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

    def _mean(self) -> Array:
        return self._mu

    def _cov(self) -> Array:
        return self._dispersion.matrix

    def _cumulants(self) -> Cumulants:
        return of_mixture(self._cov(), np.zeros(len(self._mu)), (1, 0, 0, 0))

    def _portfolio(self, weights: Array) -> Normal:
        return Normal(float(weights @ self._mu), self._dispersion.portfolio_scale(weights))

    def _value_at_risk(self, p: float) -> EllipticalRisk:
        return EllipticalRisk(self._mu, self._cov(), -float(ndtri(p)))

    def _expected_shortfall(self, p: float) -> EllipticalRisk:
        return EllipticalRisk(self._mu, self._cov(), _standard_shortfall(p))

    def _logpdf(self, x: Array) -> Array:
        distance: Array = np.square(self._dispersion.whiten(x - self._mu)).sum(axis=1)
        return -(distance + len(self._mu) * LOG_TWO_PI) / 2 - self._dispersion.half_log_det()

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        return self._mu + self._dispersion.draw_normal(n_samples, generator)
