"""The two classical models: the Gaussian, and historical simulation."""

from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.registry import register
from tailparity._core.types import Array, Table
from tailparity.distributions import Empirical, Gaussian, row_log_densities
from tailparity.estimators._base import (
    LawEstimator,
    count_gaussian_parameters,
    likelihood_statistics,
    store_likelihood,
)
from tailparity.estimators._fitting.fit_warnings import warn_of_fit
from tailparity.estimators._fitting.gaps import (
    Estimate,
    allows_nan,
    fit_observed_cells,
    needs_em,
    select_rows,
)
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, intensity, is_shrunk, shrink
from tailparity.estimators._forecast import Mean

# The stopping rule of the Gaussian fit with gaps.
_EM_TOLERANCE = 1e-10
_EM_MAX_ITER = 2000


@register("model", "gaussian")
class GaussianEstimator(LawEstimator[Gaussian]):
    """Fit a `Gaussian` law by maximum likelihood: the covariance divides by the number of rows.

    Parameters
    ----------
    shrinkage : float, "ledoit-wolf" or None, default None
        The share to take off every correlation. Variances are kept. "ledoit-wolf" chooses it by
        scikit-learn's Ledoit-Wolf rule on the standardized returns. With shrinkage there may be
        fewer rows than assets.
    half_life : float, optional
        The number of rows over which a row's weight halves.
    missing : {"raise", "drop", "em"}, default "raise"
        For gaps: refuse them, fit the complete rows, or fit every observed cell by exact maximum
        likelihood, so that a late listing does not cost the other assets their history.
    mean : {"fitted", "sample", "zero"}, float, sequence, dict or pandas.Series, optional
        As in `MGHypEstimator`.

    Attributes
    ----------
    distribution_ : Gaussian
    loglik_, aic_, bic_ : float
        With the rows' weights scaled to average 1.
    n_parameters_, n_rows_ : int
    shrinkage_ : float
        The shrinkage intensity that was used.
    converged_ : bool
    n_iter_ : int
        1, unless gaps were fitted.

    See Also
    --------
    MGHypEstimator : Has heavy tails.

    References
    ----------
    Ledoit and Wolf (2004), "A well-conditioned estimator for large-dimensional covariance
    matrices".

    Examples
    --------
    >>> law = GaussianEstimator(shrinkage="ledoit-wolf").fit(returns).distribution_
    >>> round(law.marginal("KO").value_at_risk(0.99), 3)
    0.031
    """

    mean: Mean = None
    loglik_: float

    def __init__(
        self,
        *,
        shrinkage: Shrinkage = None,
        half_life: float | None = None,
        missing: str = "raise",
        mean: Mean = None,
    ) -> None:
        self.shrinkage = shrinkage
        self.half_life = half_life
        self.missing = missing
        self.mean = mean

    def estimate(self, returns: pd.DataFrame, weights: Array) -> Gaussian:
        """Fit the rows that `fit` has checked and weighted, and return the law."""
        panel = Panel.from_frame(returns, weights)
        selected = select_rows(panel, self.missing, self.shrinkage)
        if needs_em(panel, self.missing):
            self._fit_with_gaps(selected, panel.complete_rows())
        else:
            self._fit_complete(selected)
        return self.distribution_

    def statistics(self) -> dict[str, object]:
        """Return the model's own lines in the summary."""
        return {"family": "gaussian", **likelihood_statistics(self), "shrinkage": self.shrinkage_}

    def _fit_complete(self, panel: Panel) -> None:
        """Fit rows that have no gaps, by their sample moments."""
        panel.require_variation()
        if not is_shrunk(self.shrinkage):
            panel.require_full_rank()
            panel.warn_of_few_rows()
        shrinkage = intensity(self.shrinkage, panel.deviations)
        law = Gaussian(panel.mean, shrink(panel.covariance, shrinkage), assets=panel.assets)
        mean_loglik = float(panel.probabilities @ law.log_density(panel.values))
        self._store_fit(law, panel)
        store_likelihood(self, mean_loglik, count_gaussian_parameters(len(panel.assets)))
        self.shrinkage_ = shrinkage

    def _fit_with_gaps(self, panel: Panel, complete: Panel) -> None:
        """Fit every observed cell by EM, from the moments of the complete rows."""
        complete.require_variation()
        complete.require_full_rank(can_shrink=False)
        n_assets = len(panel.assets)
        start = Estimate(complete.mean, np.zeros(n_assets), complete.covariance, np.empty(0))
        fit = fit_observed_cells(
            panel, complete, start, None, skew=False, tolerance=_EM_TOLERANCE, max_iter=_EM_MAX_ITER
        )
        law = Gaussian(fit.estimate.mu, fit.estimate.dispersion, assets=panel.assets)
        self._store_fit(law, panel, converged=fit.converged, n_iter=len(fit.history) - 1)
        store_likelihood(self, fit.loglik, count_gaussian_parameters(n_assets))
        self.shrinkage_ = 0.0
        warn_of_fit("gaussian", self, complete, max_iter=None)

    def _allows_nan(self) -> bool:
        return allows_nan(self.missing)

    def _mean_option(self) -> Mean:
        return self.mean


@register("model", "empirical")
class EmpiricalEstimator(LawEstimator[Empirical]):
    """Historical simulation: take each row as one scenario of an `Empirical` law.

    Parameters
    ----------
    half_life : float, optional
        The number of rows over which a scenario's probability halves.
    mean : {"fitted", "sample", "zero"}, float, sequence, dict or pandas.Series, optional
        As in `MGHypEstimator`.

    Attributes
    ----------
    distribution_ : Empirical
    loglik_ : None
        Scenarios have no density.
    n_rows_ : int
    converged_ : bool
        Always True.
    n_iter_ : int
        Always 1.

    See Also
    --------
    FilteredEstimator : Rescales the rows to today's volatility, and smooths them.

    Notes
    -----
    So that a search can tune `half_life`, `score` uses the normal density that has the scenarios'
    mean and covariance. It judges those two moments, not the tails.

    Examples
    --------
    >>> law = EmpiricalEstimator(half_life=250).fit(returns).distribution_
    >>> round(law.marginal("KO").value_at_risk(0.99), 3)
    0.033
    """

    mean: Mean = None

    def __init__(
        self,
        *,
        half_life: float | None = None,
        mean: Mean = None,
    ) -> None:
        self.half_life = half_life
        self.mean = mean

    def estimate(self, returns: pd.DataFrame, weights: Array) -> Empirical:
        """Fit the rows that `fit` has checked and weighted, and return the law."""
        panel = Panel.from_frame(returns, weights)
        self._store_fit(Empirical(panel.frame(), panel.probabilities), panel)
        self.loglik_ = None
        return self.distribution_

    def statistics(self) -> dict[str, object]:
        """Return the model's own lines in the summary."""
        probabilities = self.distribution_.probabilities.to_numpy()
        n_effective_rows = float(1 / (probabilities @ probabilities))
        return {"family": "empirical", "n_effective_rows": n_effective_rows}

    def _log_densities(self, X: Table) -> Any:
        normal = Gaussian(self.distribution_.mean(), self.distribution_.cov())
        return row_log_densities(normal, X)

    def _mean_option(self) -> Mean:
        return self.mean
