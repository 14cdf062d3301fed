"""Scenarios that a kernel has smoothed."""

import math
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from tailparity._core import checks, labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.machine import threads_for
from tailparity._core.registry import register
from tailparity._core.types import Array, Table
from tailparity.distributions._numerics.standard_ghyp import LOG_TWO_PI
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.joint._conditioning import Regression, name_portfolios
from tailparity.distributions.joint._dispersion import portfolio_scale
from tailparity.distributions.joint._empirical import Empirical
from tailparity.distributions.joint._kernel import RowKernel, checked_kernel, in_batches
from tailparity.distributions.risk._base import RiskFunction
from tailparity.distributions.risk._cumulants import Cumulants, of_scenarios, with_noise
from tailparity.distributions.risk._entropic import SmoothedEntropic
from tailparity.distributions.risk._low_rank import FEW_ASSETS, LowRank, Matrix
from tailparity.distributions.risk._semideviation import SmoothedSemideviation
from tailparity.distributions.risk._smoothed import SmoothedShortfall, SmoothedValueAtRisk
from tailparity.distributions.univariate._mixture import (
    KERNEL_KURTOSIS,
    STRETCHES,
    NormalMixture,
    drawn_components,
    masses_of,
)

_BANDWIDTH = 0.5
_MIN_SCENARIOS = 3  # a conditional law warns if fewer are left in effect
_ROUNDING = 1e-12  # a trade that leaves less than this share of the kernel's variance leaves none


@register("law", "Smoothed")
class Smoothed(JointLaw):
    """The law that draws one of the given scenarios, and adds heavy-tailed noise.

    The noise is normal, with 0.7 times the kernel as its covariance or, once in twenty, 6.7 times.
    So the law is a finite mixture of normal laws: VaR, ES and their derivatives are exact and
    smooth, and every scenario has a say in them, not just the few in the tail.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_scenarios, n_assets)
    probabilities : array_like or pandas.Series, shape (n_scenarios,), optional
        As in `Empirical`.
    bandwidth : float, default 0.5
        Above 0 and at most 1. The kernel is the scenarios' covariance times its square, and they
        are drawn in toward their mean, so that the law keeps their mean and their covariance.
    kernel : array_like, pandas.DataFrame or LowRank, shape (n_assets, n_assets), optional
        The noise's covariance, in place of a bandwidth. The scenarios then stay where they are.
    assets : sequence, optional
        The assets' names. By default the columns of `returns`.

    See Also
    --------
    FilteredEstimator : Forecasts tomorrow's law in this form.
    Empirical : The scenarios as they are.

    Examples
    --------
    >>> held = Smoothed([[-0.04], [-0.02], [0.01], [0.05]]).marginal(0)
    >>> round(held.std(), 4), round(held.expected_shortfall(0.99), 3)
    (0.0339, 0.08)
    """

    _chances: Array | None = None  # of the stretches, by center, in a law given some returns

    def __init__(
        self,
        returns: Table,
        probabilities: Table | None = None,
        *,
        bandwidth: float | None = None,
        kernel: Table | LowRank | None = None,
        assets: Iterable[Hashable] | None = None,
    ) -> None:
        scenarios = Empirical(returns, probabilities, assets=assets)
        super().__init__(scenarios.assets)
        self._mu, self._index = scenarios._mean(), scenarios._index
        self._centers, self._probabilities = scenarios._returns - self._mu, scenarios._probabilities
        if kernel is None:
            share = _share_of_kernel(_BANDWIDTH if bandwidth is None else bandwidth)
            kernel = LowRank(0, self._centers, share * self._probabilities)
            self._centers = math.sqrt(1 - share) * self._centers
        elif bandwidth is not None:
            raise InputError("A kernel takes the place of a bandwidth. Give one of the two.")
        self._kernel = checked_kernel(kernel, self._assets)
        bare = (self._kernel.matrix.diagonal() == 0) & self._centers.any(axis=0)
        if bare.any():
            raise InputError(
                f"kernel gives {labels.listing(self._assets[bare])} no noise. Give every asset "
                "that varies a positive variance there, or use Empirical."
            )

    @property
    def centers(self) -> pd.DataFrame:
        """The scenarios to which the noise is added, one per row."""
        return pd.DataFrame(self._mu + self._centers, self._index.view(), self.assets)

    @property
    def probabilities(self) -> pd.Series:
        """The probability of each center."""
        return pd.Series(self._probabilities, self._index.view(), copy=True)

    @property
    def kernel(self) -> pd.DataFrame:
        """The covariance of the noise."""
        return self._frame(np.asarray(self._kernel.matrix))

    def _kernel_parts(self) -> dict[str, Array]:
        if isinstance(self._kernel, RowKernel):
            return {"diagonal": self._kernel.ridge, "rows": self._kernel.rows}
        return {"matrix": self._kernel.matrix}

    def _arguments(self) -> tuple[Array, ...]:
        kernel = np.vstack([*self._kernel_parts().values()])
        return self._mu, self._centers, self._masses(), kernel

    def _masses(self) -> Array:
        return masses_of(self._probabilities, self._chances)

    def _describe(self) -> str:
        return f"{len(self._index)} scenarios, "

    def _mean(self) -> Array:
        return self._mu

    def _shifted(self, shift: Array) -> Self:
        law = self._copy_for_shift()
        law._mu = self._mu + shift
        return law

    @cached_property
    def _matrices(self) -> tuple[Matrix, Matrix]:
        """The kernel and the covariance. For few assets they are quicker when formed."""
        kernel: Matrix = self._kernel.matrix
        with threads_for(len(self._mu)):
            kernel = np.asarray(kernel) if len(self._mu) <= FEW_ASSETS else kernel
            noise = float(STRETCHES**2 @ self._masses().sum(axis=1)) * kernel
            return kernel, LowRank(0, self._centers, self._probabilities) + noise

    def moments(self) -> tuple[Array, Matrix]:
        """The mean and the covariance."""
        return self._mu, self._matrices[1]

    def saved_form(self) -> dict[str, Any]:
        """What a file keeps."""
        arrays = {"mu": self._mu, "centers": self._centers, "probabilities": self._probabilities}
        return {
            **arrays,
            "kernel": self._kernel_parts(),
            "assets": self.assets,
            "rows": self._index,
            **({} if self._chances is None else {"chances": self._chances}),
        }

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """The law that a file kept, to the last bit."""
        parts, centers = form["kernel"], np.array(form["centers"], float)
        kernel = parts["matrix"] if "matrix" in parts else LowRank(**parts)
        table = pd.DataFrame(centers, form["rows"], form["assets"])
        law = cls(table, form["probabilities"], kernel=kernel)
        law._mu, law._centers = labels.vector(form["mu"], law.assets, "mu"), centers
        law._probabilities = np.array(form["probabilities"], float)
        if "chances" in form:
            law._chances = np.array(form["chances"], float).reshape(2, len(centers))
        return law

    def cumulant_function(self) -> Cumulants:
        """The cumulants of order 2 to 4 as a function of the weights."""
        if self._chances is not None:
            raise InputError(
                "Given some returns, this law has no formula for the modified measures. Use VaR or "
                "ES, or draws: Empirical(law.sample(100_000, 0))."
            )
        of_centers = of_scenarios(self._centers, self._probabilities)
        return with_noise(of_centers, self._matrices[0], KERNEL_KURTOSIS)

    def portfolio_law(self, weights: Array) -> NormalMixture:
        """The law of a portfolio's return."""
        centers = weights @ self._mu + self._centers @ weights
        width = portfolio_scale(self._kernel.matrix, weights)
        return NormalMixture(centers, self._probabilities, width, self._chances)

    def _of_risk(self) -> tuple[Array, Array, Array, Matrix, Matrix]:
        return self._mu, self._centers, self._probabilities, *self._matrices

    def quantile_function(self, p: float) -> RiskFunction:
        """VaR as a function of the weights."""
        return SmoothedValueAtRisk(*self._of_risk(), p, self._chances)

    def shortfall_function(self, p: float) -> RiskFunction:
        """ES as a function of the weights."""
        return SmoothedShortfall(*self._of_risk(), p, self._chances)

    def entropic_function(self, p: float) -> RiskFunction:
        """Entropic VaR as a function of the weights."""
        return SmoothedEntropic(*self._of_risk(), p, self._chances)

    def semideviation_function(self) -> RiskFunction:
        """The semideviation as a function of the weights."""
        return SmoothedSemideviation(*self._of_risk(), 0.5, self._chances).centered(self._mu)

    def log_density(self, x: Array) -> Array:
        """The log density of each row."""
        n, centers = len(self._mu), self._kernel.whiten(self._centers)
        stretches = STRETCHES[:, None, None]
        masses = self._masses()[:, None]
        found = []
        for rows in in_batches(self._kernel.whiten(x - self._mu), len(centers)):
            logs = -cdist(rows, centers, "sqeuclidean") / (2 * stretches**2) - n * np.log(stretches)
            found.append(logsumexp(logs, axis=(0, 2), b=masses))
        return np.asarray(np.concatenate(found) - n * LOG_TWO_PI / 2 - self._kernel.half_log_det())

    def conditional_law(self, portfolios: Array, values: Array, kept: np.ndarray) -> "Smoothed":
        """Return the law of the assets in `kept`, given the portfolios' returns."""
        regression = self._regress(portfolios)
        kernel = regression.residual_matrix(kept)
        masses = self._posterior_masses(regression, values)
        probabilities = masses.sum(axis=0)
        _warn_of_few_scenarios(probabilities, self._probabilities)
        centers = regression.update_means(self._mu + self._centers, values)[:, kept]
        mean = probabilities @ centers
        possible = probabilities > 0
        return Smoothed.from_saved(
            mu=mean,
            centers=(centers - mean)[possible] * (kernel.diagonal() > 0),
            probabilities=probabilities[possible],
            kernel={"matrix": kernel},
            chances=masses[:, possible] / probabilities[possible],
            assets=self._assets[kept],
            rows=self._index[possible],
        )

    def _conditional_mean(self, portfolios: Array, values: Array) -> Array:
        regression = self._regress(portfolios)
        probabilities = self._posterior_masses(regression, values).sum(axis=0)
        return regression.update_means(self._mu + probabilities @ self._centers, values)

    def _posterior_masses(self, regression: Regression, values: Array) -> Array:
        """Return the components' probabilities given the portfolios' returns, by Bayes's rule."""
        distances = regression.squared_distances(self._mu + self._centers, values)
        scales = STRETCHES[:, None]
        with np.errstate(divide="ignore"):
            log_masses = np.log(self._masses()) - len(values) * np.log(scales)
        return np.asarray(softmax(log_masses - distances / (2 * scales**2)))

    def _shortfalls_after_trades(self, weights: Array, trades: Array, p: float) -> Array:
        """Return the ES after each single trade, which reads only one column of the centers."""
        kernel = self._kernel.matrix
        outcomes = weights @ self._mu + self._centers @ weights
        product = kernel @ weights
        variance = weights @ product
        variances = variance + trades * (2 * product + trades * kernel.diagonal())
        shortfalls = np.zeros(len(weights))
        for i, trade in enumerate(trades):
            centers = outcomes + trade * (self._mu[i] + self._centers[:, i])
            if variances[i] > _ROUNDING * variance:
                width = math.sqrt(variances[i])
                portfolio = NormalMixture(centers, self._probabilities, width, self._chances)
                shortfalls[i] = portfolio._shortfall(p)
            else:
                shortfalls[i] = -self._probabilities @ centers
        return shortfalls

    def _regress(self, portfolios: Array) -> Regression:
        names = name_portfolios(portfolios, self._assets)
        return Regression(self._kernel.matrix, portfolios, names)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Independent periods."""
        draws = self._kernel.draw_normal(n, rng)
        stretches, places = drawn_components(self._masses(), n, rng)
        draws *= stretches[:, None]
        draws += self._centers[places]
        return draws + self._mu


def _warn_of_few_scenarios(posterior: Array, prior: Array) -> None:
    """Warn if the effective number of scenarios is tiny, and under a tenth of the prior's."""
    count = 1 / float(posterior @ posterior)
    if count < min(_MIN_SCENARIOS, 0.1 / float(prior @ prior)):
        warn(
            f"These returns lie beyond nearly all scenarios, so the law rests on about {count:.0f} "
            "of them. For so large a shock, use Gaussian(law.mean(), law.cov()).given.",
            DoubtfulResultWarning,
        )


def _share_of_kernel(bandwidth: float) -> float:
    """Of the covariance."""
    if not 0 < checks.number(bandwidth, "bandwidth") <= 1:
        raise InputError(
            f"bandwidth must be above 0 and at most 1, not {bandwidth:g}. For none, use Empirical."
        )
    return float(bandwidth) ** 2
