"""The multivariate generalized hyperbolic law, and its exact risk derivatives."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array, ByAsset, Table
from tailparity.distributions._numerics.standard_ghyp import StandardGHyp, UnitRisk, mixture_logpdf
from tailparity.distributions.joint._base import JointDensity
from tailparity.distributions.joint._dispersion import Dispersion, asset_names
from tailparity.distributions.risk._base import (
    DispersionRisk,
    EllipticalRisk,
    Risk,
    RiskFunction,
)
from tailparity.distributions.risk._cumulants import Cumulants, of_mixture
from tailparity.distributions.univariate._ghyp import GHyp
from tailparity.distributions.univariate._gig import GIG


@dataclass(frozen=True)
class SkewedRisk(DispersionRisk):
    """R(w) = -w'location + s k(beta), with beta = w'gamma / s and k given by `unit_risk`."""

    gamma: Array
    unit_risk: Callable[[float], UnitRisk]

    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights: one quantile, whatever the number of assets."""
        spread, direction = self._spread(weights)
        if spread == 0:
            return self._without_noise(weights)
        beta = float(weights @ self.gamma) / spread
        k = self.unit_risk(beta)
        tilt = self.gamma - beta * direction  # s times the gradient of beta

        def hessian() -> Array:
            elliptical = (k.value - beta * k.slope) * self._spread_hessian(spread, direction)
            return elliptical + np.outer(k.curvature / spread * tilt, tilt)

        return Risk(
            spread * k.value - float(weights @ self.location),
            k.value * direction + k.slope * tilt - self.location,
            hessian,
        )

    def _without_noise(self, weights: Array) -> Risk:
        """An exact hedge leaves w'gamma G, which is the limit of an infinite beta."""
        skew, beta = float(weights @ self.gamma), 1e12
        value = abs(skew) * self.unit_risk(math.copysign(beta, skew)).value / beta
        return Risk(value - float(weights @ self.location), np.full(len(weights), np.nan), None)

    def restricted(self, kept: np.ndarray) -> Self:
        """The same function of the assets in the mask `kept` alone."""
        return replace(super().restricted(kept), gamma=self.gamma[kept])


class SkewedValueAtRisk(SkewedRisk):
    """The same for a quantile."""

    convex: ClassVar[bool] = False


class MGHyp(JointDensity):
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

    References
    ----------
    Paolella, Polak and Walker, section 2.1; the full title is in ``docs/formulas.md``.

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
        self._assets = asset_names(assets, dispersion, mu, gamma)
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

    def _arguments(self) -> tuple[Array | float, ...]:
        return self.lam, self.chi, self.psi, self._mu, self._dispersion.matrix, self._gamma

    def _describe(self) -> str:
        skew = "skewed" if self._gamma.any() else "symmetric"
        return f"lam={self.lam:.6g}, chi={self.chi:.6g}, psi={self.psi:.6g}, {skew}, "

    def _mean(self) -> Array:
        mean = self._mu + _times(self._mixing._cumulant(1), self._gamma)
        return mean if self._mixing._has_moment(0.5) else np.where(self._gamma, mean, np.nan)

    def _cov(self) -> Array:
        mixing = self._mixing
        skew = _times(mixing._cumulant(2), np.outer(self._gamma, self._gamma))
        if mixing._has_moment(1):
            return mixing._cumulant(1) * self._dispersion.matrix + skew
        return np.where(np.eye(len(skew), dtype=bool), np.inf, np.where(skew, skew, np.nan))

    def _finite_cov(self) -> Array | None:
        return self._cov() if self._mixing._has_moment(2 if self._gamma.any() else 1) else None

    def _cumulants(self) -> Cumulants:
        needed = 4 if self._gamma.any() else 2
        if not self._mixing._has_moment(needed):
            raise InputError(
                f"This t law has {-2 * self.lam:.3g} degrees of freedom, and a fourth moment needs "
                f"more than {2 * needed}. Use ValueAtRisk or ExpectedShortfall, or the nig family."
            )
        of_shock = [self._mixing._cumulant(k) if k <= needed else 0.0 for k in (1, 2, 3, 4)]
        return of_mixture(self._dispersion.matrix, self._gamma, of_shock)

    def _portfolio(self, weights: Array) -> GHyp:
        mu, gamma = float(weights @ self._mu), float(weights @ self._gamma)
        scale = self._dispersion.portfolio_scale(weights)
        return GHyp(self.lam, self.chi, self.psi, mu, scale, gamma)

    def _value_at_risk(self, p: float) -> RiskFunction:
        return self._risk(
            SkewedValueAtRisk, lambda beta: StandardGHyp(self._mixing, beta).value_at_risk(p)
        )

    def _expected_shortfall(self, p: float) -> RiskFunction:
        def unit_risk(beta: float) -> UnitRisk:
            standard = StandardGHyp(self._mixing, beta)
            if not standard.has_shortfall():
                raise InputError(
                    f"Expected shortfall is infinite under a t law with {-2 * self.lam:g} degrees "
                    "of freedom and this skew. Use ValueAtRisk, or a law with lighter tails."
                )
            return standard.expected_shortfall(p)

        return self._risk(SkewedRisk, unit_risk)

    def _risk(
        self, skewed: type[SkewedRisk], unit_risk: Callable[[float], UnitRisk]
    ) -> RiskFunction:
        if self._gamma.any():
            typical = math.exp(self._mixing._log_mode / 2)
            return skewed(self._mu, self._dispersion.matrix, typical, self._gamma, unit_risk)
        return EllipticalRisk(self._mu, self._dispersion.matrix, unit_risk(0.0).value)

    def _logpdf(self, x: Array) -> Array:
        white, gamma = self._dispersion.whiten(x - self._mu), self._dispersion.whiten(self._gamma)
        distance = np.einsum("ij,ij->i", white, white)
        unit = mixture_logpdf(
            self._mixing, len(gamma), distance, white @ gamma, float(gamma @ gamma)
        )
        return unit - self._dispersion.half_log_det()

    def _draw(self, n_samples: int, generator: np.random.Generator) -> Array:
        g = self._mixing._draw(n_samples, generator)[:, None]
        normal = self._dispersion.draw_normal(n_samples, generator)
        return self._mu + self._gamma * g + np.sqrt(g) * normal


def _times(moment: float, coefficients: Array) -> Array:
    """A product in which a zero coefficient cancels an infinite moment."""
    return np.multiply(
        moment, coefficients, out=np.zeros_like(coefficients), where=coefficients != 0
    )
