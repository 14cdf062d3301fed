"""The multivariate generalized hyperbolic (GH) law."""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array, ByAsset, Table
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.joint._conditioning import Regression, name_portfolios
from tailparity.distributions.joint._dispersion import Dispersion, asset_names, portfolio_scale
from tailparity.distributions.risk._base import RiskFunction
from tailparity.distributions.risk._cumulants import Cumulants, mixture_cumulants
from tailparity.distributions.risk._deviation import unit_semideviation
from tailparity.distributions.risk._elliptical import (
    DispersionRisk,
    EllipticalRisk,
    SkewedRisk,
    SkewedValueAtRisk,
)
from tailparity.distributions.risk._entropic import unit_entropic
from tailparity.distributions.univariate._ghyp import GHyp, StandardGHyp, UnitRisk, mixture_logpdf
from tailparity.distributions.univariate._gig import GIG, Mixing


@register("law", "MGHyp")
class MGHyp(JointLaw):
    """The multivariate generalized hyperbolic law of ``mu + gamma * G + sqrt(G) * Z``.

    Z is normal with covariance `dispersion`, and G is an independent ``GIG(lam, chi, psi)``
    that all assets share. Every portfolio of it has a `GHyp` law.

    Parameters
    ----------
    lam, chi, psi : float
        The law of G. ``psi = 0`` is Student's t with ``-2 * lam`` degrees of freedom,
        ``chi = 0`` is variance gamma, and ``lam = -0.5`` is normal inverse Gaussian.
    mu : float, sequence, dict or pandas.Series, shape (n_assets,)
        The location. The mean is ``mu + E[G] * gamma``.
    dispersion : array_like or pandas.DataFrame, shape (n_assets, n_assets)
        Positive semidefinite. The covariance is ``E[G] * dispersion + Var[G] * gamma gamma'``.
    gamma : float, sequence, dict or pandas.Series, shape (n_assets,), optional
        The skew; zero by default.
    assets : sequence, optional
        The assets' names. By default those of the first labelled parameter.

    See Also
    --------
    MGHypEstimator : Fits it.
    GHyp : The law of each of its portfolios.

    References
    ----------
    Paolella, Polak and Walker (2023), "Risk Parity Portfolio Optimization under Heavy-Tailed
    Returns and Time-Varying Volatility", section 2.1.

    Examples
    --------
    >>> law = MGHyp(-0.5, 1.2, 1.2, 0, [[4e-4, 1e-4], [1e-4, 1e-4]], gamma=[-0.002, 0])
    >>> round(law.portfolio([0.5, 0.5]).excess_kurtosis(), 2)
    2.55
    """

    def __init__(
        self,
        lam: float,
        chi: float,
        psi: float,
        mu: ByAsset,
        dispersion: Table,
        gamma: ByAsset | None = None,
        *,
        assets: Iterable[Hashable] | None = None,
    ) -> None:
        self._mixing = GIG(lam, chi, psi)
        super().__init__(asset_names(assets, dispersion, mu, gamma))
        self._dispersion = Dispersion(dispersion, self._assets, "dispersion")
        self._mu = labels.vector(mu, self._assets, "mu")
        self._gamma = labels.vector(0 if gamma is None else gamma, self._assets, "gamma")

    @property
    def lam(self) -> float:
        """The order of the mixing law."""
        return self._mixing.lam

    @property
    def chi(self) -> float:
        """The mixing law's parameter that keeps G from zero."""
        return self._mixing.chi

    @property
    def psi(self) -> float:
        """The mixing law's parameter that keeps G from infinity."""
        return self._mixing.psi

    @property
    def mu(self) -> pd.Series:
        """The location, by asset."""
        return self._series(self._mu)

    @property
    def gamma(self) -> pd.Series:
        """The skew, by asset."""
        return self._series(self._gamma)

    @property
    def dispersion(self) -> pd.DataFrame:
        """The dispersion matrix, by asset."""
        return self._frame(self._dispersion.matrix)

    @cached_property
    def _g(self) -> Mixing:
        """The mixing variable G, with the figures that the formulas below need of it."""
        return Mixing(self.lam, self.chi, self.psi)

    def _arguments(self) -> tuple[Array | float, ...]:
        return self.lam, self.chi, self.psi, self._mu, self._dispersion.matrix, self._gamma

    def _describe(self) -> str:
        skew = "skewed" if self._gamma.any() else "symmetric"
        return f"lam={self.lam:.6g}, chi={self.chi:.6g}, psi={self.psi:.6g}, {skew}, "

    def _mean(self) -> Array:
        mean = self._mu + _scale_by_moment(self._g.cumulant(1), self._gamma)
        if self._g.has_moment(0.5):
            return mean
        return np.where(self._gamma, mean, np.nan)  # without skew, both tails diverge

    def _covariance(self) -> Array:
        skew = _scale_by_moment(self._g.cumulant(2), np.outer(self._gamma, self._gamma))
        if self._g.has_moment(1):
            return self._g.cumulant(1) * self._dispersion.matrix + skew
        # Variances are infinite. A covariance has a sign only if both assets are skewed.
        covariance = np.where(skew, skew, np.nan)
        np.fill_diagonal(covariance, np.inf)
        return covariance

    def _shifted(self, shift: Array) -> Self:
        law = self._copy_for_shift()
        law._mu = self._mu + shift
        return law

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance."""
        return self._mean(), self._covariance()

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`, which `save` writes."""
        return {
            "lam": self.lam,
            "chi": self.chi,
            "psi": self.psi,
            "mu": self._mu,
            "dispersion": self._dispersion.matrix,
            "gamma": self._gamma,
            "assets": self.assets,
        }

    def cumulant_function(self) -> Cumulants:
        """Return the cumulants of order 2 to 4 as a function of the weights."""
        needed = 4 if self._gamma.any() else 2  # the highest moment of G that enters
        if not self._g.has_moment(needed):
            raise InputError(
                f"This t law has {-2 * self.lam:.3g} degrees of freedom, and a fourth moment needs "
                f"more than {2 * needed}. Use ValueAtRisk or ExpectedShortfall, or the nig family."
            )
        g_cumulants = [self._g.cumulant(k) if k <= needed else 0.0 for k in (1, 2, 3, 4)]
        return mixture_cumulants(self._dispersion.matrix, self._gamma, g_cumulants)

    def portfolio_law(self, weights: Array) -> GHyp:
        """Return the law of a portfolio's return."""
        mu = float(weights @ self._mu)
        gamma = float(weights @ self._gamma)
        scale = portfolio_scale(self._dispersion.matrix, weights)
        return GHyp(self.lam, self.chi, self.psi, mu, scale, gamma)

    def quantile_function(self, p: float) -> RiskFunction:
        """Return VaR at the tail probability `p`, as a function of the weights."""
        return self._risk(
            SkewedValueAtRisk, lambda beta: StandardGHyp(self._g, beta).value_at_risk(p)
        )

    def shortfall_function(self, p: float) -> RiskFunction:
        """Return ES at the tail probability `p`, as a function of the weights."""

        def unit_risk(beta: float) -> UnitRisk:
            standard = StandardGHyp(self._g, beta)
            if not standard.has_shortfall():
                raise InputError(
                    f"Expected shortfall is infinite under a t law with {-2 * self.lam:g} degrees "
                    "of freedom and this skew. Use ValueAtRisk, or a law with lighter tails."
                )
            return standard.expected_shortfall(p)

        return self._risk(SkewedRisk, unit_risk)

    def entropic_function(self, p: float) -> RiskFunction:
        """Return entropic VaR at the tail probability `p`, as a function of the weights."""
        if not self.psi:
            raise InputError(
                "A t law has no moment generating function, so its entropic VaR is infinite. "
                "Use ExpectedShortfall, or a family with lighter tails such as nig."
            )
        return self._risk(SkewedRisk, partial(unit_entropic, self._g, p))

    def semideviation_function(self) -> RiskFunction:
        """Return the semideviation as a function of the weights."""
        if not self._gamma.any():
            return super().semideviation_function()
        uncentered = self._risk(SkewedRisk, partial(unit_semideviation, self._g))
        return uncentered.centered(self._mu)

    def _risk(
        self, skewed_class: type[SkewedRisk], unit_risk: Callable[[float], UnitRisk]
    ) -> DispersionRisk:
        """Return a risk function from the risk of beta G + sqrt(G) Z as a function of beta."""
        matrix = self._dispersion.matrix
        if not self._gamma.any():
            return EllipticalRisk(self._mu, matrix, unit_risk(0.0).value)
        typical_multiple = math.exp(self._g.log_mode / 2)
        return skewed_class(self._mu, matrix, typical_multiple, self._gamma, unit_risk)

    def log_density(self, x: Array) -> Array:
        """Return the log density of each row of `x`."""
        y = self._dispersion.whiten(x - self._mu)
        gamma = self._dispersion.whiten(self._gamma)
        distances = np.einsum("ij,ij->i", y, y)
        whitened = mixture_logpdf(self._g, len(gamma), distances, y @ gamma, float(gamma @ gamma))
        return whitened - self._dispersion.half_log_det()

    def conditional_law(self, portfolios: Array, values: Array, kept: np.ndarray) -> "MGHyp":
        """Return the law of the assets in `kept`, given the portfolios' returns."""
        regression = self._regress(portfolios)
        mixing = self._posterior_mixing(regression, values)
        return MGHyp(
            mixing.lam,
            mixing.chi,
            mixing.psi,
            mu=regression.update_means(self._mu, values)[kept],
            dispersion=regression.residual_matrix(kept),
            gamma=regression.update_means(self._gamma, 0)[kept],
            assets=self._assets[kept],
        )

    def _conditional_mean(self, portfolios: Array, values: Array) -> Array:
        """Return the conditional mean without forming its law, for `conditional_mean`."""
        regression = self._regress(portfolios)
        mean = self._mu
        if self._gamma.any():
            mean = mean + self._posterior_mixing(regression, values).cumulant(1) * self._gamma
        return regression.update_means(mean, values)

    def _posterior_mixing(self, regression: Regression, values: Array) -> Mixing:
        """Return the law of G, given the portfolios' returns."""
        chi = self.chi + regression.squared_distances(self._mu, values).item()
        psi = self.psi + regression.squared_distances(self._gamma, 0).item()
        return Mixing(self.lam - len(values) / 2, chi, psi)

    def _regress(self, portfolios: Array) -> Regression:
        names = name_portfolios(portfolios, self._assets)
        return Regression(self._dispersion.matrix, portfolios, names)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return `n` independent periods, shape (n, n_assets)."""
        g = self._g.draw(n, rng)[:, None]
        normal = self._dispersion.draw_normal(n, rng)
        return self._mu + self._gamma * g + np.sqrt(g) * normal


def _scale_by_moment(moment: float, coefficients: Array) -> Array:
    """Return moment * coefficients, where a zero coefficient cancels an infinite moment."""
    return np.multiply(
        moment, coefficients, out=np.zeros_like(coefficients), where=coefficients != 0
    )
