"""The joint law of scenarios smoothed by a heavy-tailed kernel.

It is a kernel density estimate. Its centers are shrunk toward their mean, as in West, so that the
noise adds no variance. The kernel, a mixture of two normal laws, is this project's own choice.

References
----------
West (1993), "Approximating Posterior Distributions by Mixtures".
"""

import math
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, softmax

from tailparity._core import checks, labels, limits
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.parallel import threads_for
from tailparity._core.registry import register
from tailparity._core.types import Array, Table
from tailparity.distributions.joint._conditioning import Regression, name_portfolios
from tailparity.distributions.joint._dispersion import (
    RowKernel,
    check_kernel,
    portfolio_scale,
    split_rows,
)
from tailparity.distributions.joint._empirical import (
    ScenarioLaw,
    ScenarioOutcomes,
    Scenarios,
    check_scenarios,
    scenario_mean,
)
from tailparity.distributions.risk._base import RiskFunction
from tailparity.distributions.risk._cumulants import Cumulants, add_noise, scenario_cumulants
from tailparity.distributions.risk._deviation import SmoothedSemideviation
from tailparity.distributions.risk._entropic import SmoothedEntropic
from tailparity.distributions.risk._low_rank import FEW_ASSETS, LowRank, Matrix
from tailparity.distributions.risk._smoothed import (
    SmoothedRisk,
    SmoothedShortfall,
    SmoothedValueAtRisk,
)
from tailparity.distributions.univariate._base import tail_shortfall
from tailparity.distributions.univariate._normal import (
    KERNEL_EXCESS_KURTOSIS,
    KERNEL_SCALES,
    LOG_TWO_PI,
    MIXTURE_WEIGHTS,
    NormalMixture,
    component_masses,
    draw_components,
)

_BANDWIDTH = 0.5
_MIN_SCENARIOS = 3  # a conditional law warns if fewer are left in effect
_LOWEST_CENTERS = 32  # that a bound on a tail takes one by one
_ROUNDING = 1e-12  # a trade that leaves less than this share of the kernel's variance leaves none


@register("law", "Smoothed")
class Smoothed(ScenarioLaw):
    """The law that draws one of the given scenarios, and adds heavy-tailed noise.

    The noise is normal, with 0.7 times the kernel as its covariance or, once in twenty, 6.7 times.
    So the law is a finite mixture of normal laws: VaR, ES and their derivatives are exact and
    smooth, and every scenario affects them, not just the few in the tail.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_scenarios, n_assets)
    probabilities : array_like or pandas.Series, shape (n_scenarios,), optional
        As in `Empirical`.
    bandwidth : float, default 0.5
        Above 0 and at most 1. The kernel is the bandwidth squared times the scenarios' covariance.
        They are shrunk toward their mean, so that the law keeps their mean and covariance.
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
    >>> portfolio = Smoothed([[-0.04], [-0.02], [0.01], [0.05]]).marginal(0)
    >>> round(portfolio.std(), 4), round(portfolio.expected_shortfall(0.99), 3)
    (0.0339, 0.08)
    """

    # Each center's probabilities of the two kernel scales, shape (2, n_scenarios). Only a
    # conditional law has its own. Otherwise every center has `MIXTURE_WEIGHTS`.
    _mixture_weights: Array | None = None

    def __init__(
        self,
        returns: Table,
        probabilities: Table | None = None,
        *,
        bandwidth: float | None = None,
        kernel: Table | LowRank | None = None,
        assets: Iterable[Hashable] | None = None,
    ) -> None:
        scenarios = check_scenarios(returns, probabilities, assets)
        super().__init__(scenarios)
        self._mu = scenario_mean(scenarios.returns, scenarios.probabilities)
        self._centers = scenarios.returns - self._mu  # kept less their mean
        if kernel is None:
            share = _check_bandwidth(_BANDWIDTH if bandwidth is None else bandwidth) ** 2
            kernel = LowRank(0, self._centers, share * self._probabilities)
            self._centers = math.sqrt(1 - share) * self._centers
        elif bandwidth is not None:
            raise InputError("A kernel takes the place of a bandwidth. Give one of the two.")
        self._kernel = check_kernel(kernel, self._assets)
        noiseless = (self._kernel.matrix.diagonal() == 0) & self._centers.any(axis=0)
        if noiseless.any():
            raise InputError(
                f"kernel gives {labels.listing(self._assets[noiseless])} no noise. Give every "
                "asset that varies a positive variance there, or use Empirical."
            )

    @property
    def centers(self) -> pd.DataFrame:
        """The scenarios to which the noise is added, one per row."""
        return pd.DataFrame(self._mu + self._centers, self._index.view(), self.assets)

    @property
    def kernel(self) -> pd.DataFrame:
        """The covariance of the noise."""
        return self._frame(np.asarray(self._kernel.matrix))

    def _saved_kernel(self) -> dict[str, Array]:
        """Return the kernel's arrays: its diagonal and rows, or else the dense matrix."""
        if isinstance(self._kernel, RowKernel):
            return {"diagonal": self._kernel.ridge, "rows": self._kernel.rows}
        return {"matrix": self._kernel.matrix}

    def _arguments(self) -> tuple[Array, ...]:
        kernel = np.vstack([*self._saved_kernel().values()])
        return self._mu, self._centers, self._masses(), kernel

    def _masses(self) -> Array:
        """Return the components' probabilities, indexed [scale, center]."""
        return component_masses(self._probabilities, self._mixture_weights)

    def _mean(self) -> Array:
        return self._mu

    def _shifted(self, shift: Array) -> Self:
        law = self._copy_for_shift()
        law._mu = self._mu + shift
        return law

    def _scenario_outcomes(self, weights: Array) -> ScenarioOutcomes:
        means = weights @ self._mu + self._centers @ weights
        widths = portfolio_scale(self._kernel.matrix, weights) * KERNEL_SCALES[:, None]
        mixture_weights = component_masses(np.ones(len(means)), self._mixture_weights)
        return ScenarioOutcomes(means, widths, mixture_weights)

    def _reweight(self, probabilities: Array) -> Self:
        shift = probabilities @ self._centers
        form = self.saved_form()
        form.update(probabilities=probabilities, mu=self._mu + shift, centers=self._centers - shift)
        return self.from_saved(**form)

    @cached_property
    def _matrices(self) -> tuple[Matrix, Matrix]:
        """The kernel and the covariance. For few assets they are dense, which is quicker."""
        kernel: Matrix = self._kernel.matrix
        with threads_for(len(self._mu)):
            if len(self._mu) <= FEW_ASSETS:
                kernel = np.asarray(kernel)
            noise = float(KERNEL_SCALES**2 @ self._masses().sum(axis=1)) * kernel
            return kernel, LowRank(0, self._centers, self._probabilities) + noise

    def moments(self) -> tuple[Array, Matrix]:
        """Return the mean and the covariance."""
        return self._mu, self._matrices[1]

    def saved_form(self) -> dict[str, Any]:
        """Return the keywords of `from_saved`. Files call the mixture weights "chances"."""
        form = {
            "mu": self._mu,
            "centers": self._centers,
            "probabilities": self._probabilities,
            "kernel": self._saved_kernel(),
            "assets": self.assets,
            "rows": self._index,
            **self._saved_estimation(),
        }
        if self._mixture_weights is not None:
            form["chances"] = self._mixture_weights
        return form

    @classmethod
    def from_saved(cls, **form: Any) -> Self:
        """Return the law that has this `saved_form`, to the last bit."""
        saved_kernel = form["kernel"]
        kernel = saved_kernel["matrix"] if "matrix" in saved_kernel else LowRank(**saved_kernel)
        centers = np.array(form["centers"], float)
        table = pd.DataFrame(centers, form["rows"], form["assets"])
        law = cls(table, form["probabilities"], kernel=kernel)
        # The constructor has checked these, but its centering and rescaling may have rounded them.
        law._mu = labels.vector(form["mu"], law.assets, "mu")
        law._centers = centers
        law._probabilities = np.array(form["probabilities"], float)
        law._load_estimation(form)
        if "chances" in form:
            law._mixture_weights = np.array(form["chances"], float).reshape(2, len(centers))
        return law

    def cumulant_function(self) -> Cumulants:
        """Return the cumulants of order 2 to 4 as a function of the weights."""
        if self._mixture_weights is not None:
            raise InputError(
                "Given some returns, this law has no formula for the modified measures. Use VaR or "
                "ES, or draws: Empirical(law.sample(100_000, 0))."
            )
        kernel, _ = self._matrices
        noiseless = scenario_cumulants(self._centers, self._probabilities)
        return add_noise(noiseless, kernel, KERNEL_EXCESS_KURTOSIS)

    def portfolio_law(self, weights: Array) -> NormalMixture:
        """Return the law of a portfolio's return."""
        centers = weights @ self._mu + self._centers @ weights
        width = portfolio_scale(self._kernel.matrix, weights)
        return NormalMixture(centers, self._probabilities, width, self._mixture_weights)

    def _risk(self, risk_class: type[SmoothedRisk], p: float) -> SmoothedRisk:
        kernel, covariance = self._matrices
        return risk_class(
            self._mu,
            self._centers,
            self._probabilities,
            kernel,
            covariance,
            p,
            self._mixture_weights,
        )

    def quantile_function(self, p: float) -> RiskFunction:
        """Return VaR at the tail probability `p`, as a function of the weights."""
        return self._risk(SmoothedValueAtRisk, p)

    def shortfall_function(self, p: float) -> RiskFunction:
        """Return ES at the tail probability `p`, as a function of the weights."""
        return self._risk(SmoothedShortfall, p)

    def entropic_function(self, p: float) -> RiskFunction:
        """Return entropic VaR at the tail probability `p`, as a function of the weights."""
        return self._risk(SmoothedEntropic, p)

    def semideviation_function(self) -> RiskFunction:
        """Return the semideviation as a function of the weights."""
        return self._risk(SmoothedSemideviation, 0.5).centered(self._mu)

    def log_density(self, x: Array) -> Array:
        """Return the log density of each row of `x`."""
        n = len(self._mu)
        centers = self._kernel.whiten(self._centers)
        scales = KERNEL_SCALES[:, None, None]  # the terms are indexed [scale, row, center]
        masses = self._masses()[:, None]
        batches = []
        for rows in split_rows(self._kernel.whiten(x - self._mu), len(centers)):
            logs = -cdist(rows, centers, "sqeuclidean") / (2 * scales**2) - n * np.log(scales)
            batches.append(logsumexp(logs, axis=(0, 2), b=masses))
        whitened = np.concatenate(batches) - n * LOG_TWO_PI / 2
        return np.asarray(whitened - self._kernel.half_log_det())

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
        """Return the conditional mean without forming its law, for `conditional_mean`."""
        regression = self._regress(portfolios)
        probabilities = self._posterior_masses(regression, values).sum(axis=0)
        return regression.update_means(self._mu + probabilities @ self._centers, values)

    def _posterior_masses(self, regression: Regression, values: Array) -> Array:
        """Return the components' probabilities given the portfolios' returns, by Bayes's rule."""
        distances = regression.squared_distances(self._mu + self._centers, values)
        scales = KERNEL_SCALES[:, None]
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
                portfolio = NormalMixture(
                    centers, self._probabilities, width, self._mixture_weights
                )
                shortfalls[i] = tail_shortfall(portfolio, p)
            else:
                shortfalls[i] = -self._probabilities @ centers
        return shortfalls

    def _regress(self, portfolios: Array) -> Regression:
        names = name_portfolios(portfolios, self._assets)
        return Regression(self._kernel.matrix, portfolios, names)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Return `n` independent periods, shape (n, n_assets)."""
        draws = self._kernel.draw_normal(n, rng)
        kernel_scales, indices = draw_components(self._masses(), n, rng)
        draws *= kernel_scales[:, None]
        draws += self._centers[indices]
        return draws + self._mu


def smooth_centered(
    mean: Array, centers: Array, ridge: Array, kernel_rows: Array, rows: pd.Index, assets: pd.Index
) -> Smoothed:
    """Return the law of equally likely centers about a mean, which keeps these arrays uncopied.

    The centers must have a mean of zero, and be finite where the kernel is. The kernel is
    ``diag(ridge) + kernel_rows.T @ kernel_rows``.
    """
    kernel = RowKernel(ridge, kernel_rows, assets)
    variances = ridge + np.einsum("ti,ti->i", kernel_rows, kernel_rows)
    if len(assets) > limits.ASSETS or not (np.isfinite(mean + variances) & (variances > 0)).all():
        return Smoothed(pd.DataFrame(mean + centers, rows, assets), kernel=kernel.matrix)
    law = Smoothed.__new__(Smoothed)
    probabilities = np.full(len(rows), 1 / len(rows))
    ScenarioLaw.__init__(law, Scenarios(centers, probabilities, rows, assets))
    law._mu = mean
    law._centers = centers
    law._kernel = kernel
    return law


def bound_lower_tails(law: Smoothed, columns: np.ndarray, x: float) -> Array:
    """Return, for each of these assets, an upper bound on its probability of a return below `x`.

    It takes each asset's lowest centers as they are, and moves the others down to the next lowest.
    The law must not be a conditional one.
    """
    n_lowest = min(_LOWEST_CENTERS, len(law._centers) - 1)
    centers = np.ascontiguousarray(law._centers.take(columns, axis=1).T)
    centers.partition(n_lowest)
    distances = x - law._mu[columns, None] - centers[:, : n_lowest + 1]
    scores = distances / np.sqrt(law._kernel.matrix.diagonal()[columns, None])
    tails = ndtr(scores[..., None] / KERNEL_SCALES) @ MIXTURE_WEIGHTS
    excess = (tails - tails[:, -1:]).sum(axis=1)
    return np.asarray(tails[:, -1] + law._probabilities.max() * excess)


def _warn_of_few_scenarios(posterior: Array, prior: Array) -> None:
    """Warn if the effective number of scenarios is tiny, and under a tenth of the prior's."""
    count = 1 / float(posterior @ posterior)
    if count < min(_MIN_SCENARIOS, 0.1 / float(prior @ prior)):
        warn(
            f"These returns lie beyond nearly all scenarios, so the law rests on about {count:.0f} "
            "of them. For so large a shock, use Gaussian(law.mean(), law.cov()).given.",
            DoubtfulResultWarning,
        )


def _check_bandwidth(bandwidth: float) -> float:
    if not 0 < checks.number(bandwidth, "bandwidth") <= 1:
        raise InputError(
            f"bandwidth must be above 0 and at most 1, not {bandwidth:g}. For none, use Empirical."
        )
    return float(bandwidth)
