"""The two classical models: the Gaussian, and historical simulation."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from tailparity._core.errors import InputError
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
    observed_log_densities,
    select_rows,
)
from tailparity.estimators._fitting.held import Fixed, Held
from tailparity.estimators._fitting.nesting import Nesting
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, intensity, is_shrunk, shrink
from tailparity.estimators._forecast import Mean
from tailparity.estimators._intervals import (
    MAX_ASSETS,
    SHRUNK,
    TOO_MANY_ASSETS,
    WITH_GAPS,
    Estimates,
    note_clusters,
)
from tailparity.estimators._resampling import CONSTANT_LAW, TAILS_OF_ROWS, Resampling
from tailparity.estimators._summary import Uncertainty
from tailparity.estimators.comfort._dynamics import GAUSSIAN
from tailparity.estimators.comfort._search.objective import Specification
from tailparity.estimators.comfort._search.stages import fit_constant_scales
from tailparity.estimators.comfort._standard_errors import comfort_estimates, constant_model

# The stopping rule of the Gaussian fit with gaps.
_EM_TOLERANCE = 1e-10
_EM_MAX_ITER = 2000
_AS_IN_GH = {"mean": "mu", "volatility": "scale"}  # the same parameters, in the other models
_RANGES = {"volatility": (0, np.inf)}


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
    fixed : dict, optional
        ``mean`` or ``volatility``, to hold while the rest is fitted. Each is a number, or a dict
        of some assets.

    Attributes
    ----------
    distribution_ : Gaussian
    loglik_, aic_, bic_ : float
        Of `distribution_`, with the rows' weights scaled to average 1.
    n_parameters_, n_rows_ : int
    shrinkage_ : float
        The shrinkage intensity that was used.
    converged_ : bool
    n_iter_ : int
        1, unless gaps were fitted or parameters held.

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
    fixed: Fixed = None
    loglik_: float
    _fit_details: tuple[Gaussian, Specification]  # the law before any `mean`, and what it holds

    def __init__(
        self,
        *,
        shrinkage: Shrinkage = None,
        half_life: float | None = None,
        missing: str = "raise",
        mean: Mean = None,
        fixed: Fixed = None,
    ) -> None:
        self.shrinkage = shrinkage
        self.half_life = half_life
        self.missing = missing
        self.mean = mean
        self.fixed = fixed

    def estimate(self, returns: pd.DataFrame, weights: Array) -> Gaussian:
        """Fit the rows that `fit` has checked and weighted, and return the law."""
        panel = Panel.from_frame(returns, weights)
        selected = select_rows(panel, self.missing, self.shrinkage)
        given = Held.read(self.fixed, _AS_IN_GH, panel).by_asset
        held = Held({_AS_IN_GH[name]: values for name, values in given.items()})
        spec = Specification("gaussian", skew=False, volatility="constant", dcc=False, held=held)
        if held and (needs_em(panel, self.missing) or is_shrunk(self.shrinkage)):
            raise InputError("fixed takes neither shrinkage nor missing='em'. Drop one of the two.")
        if needs_em(panel, self.missing):
            law = self._fit_with_gaps(selected, panel.complete_rows())
        elif held:
            law = self._fit_holding(selected, spec)
        else:
            law = self._fit_complete(selected)
        self._fit_details = law, spec
        return self.distribution_

    def statistics(self) -> dict[str, object]:
        """Return the model's own lines in the summary."""
        return {"family": "gaussian", **likelihood_statistics(self), "shrinkage": self.shrinkage_}

    def parameter_uncertainty(self) -> Uncertainty | None:
        """Return the estimates and their covariances, as `LawEstimator` describes."""
        uncertainty = self._estimates(with_correlations=False).uncertainty
        return note_clusters(uncertainty, self._fit_record.panel)

    def _estimates(self, with_correlations: bool = True) -> Estimates:
        self._require_fitted()
        if not hasattr(self, "_fit_details"):  # a subclass has replaced `estimate`
            return Estimates(None)
        law, spec = self._fit_details
        panel = self._fit_record.panel
        if panel.has_gaps():
            return Estimates(WITH_GAPS)
        if self.shrinkage_:
            return Estimates(SHRUNK)
        if spec.held:
            return _restricted_estimates(panel, law, spec, with_correlations)
        if with_correlations and len(panel.assets) > MAX_ASSETS:
            return Estimates(TOO_MANY_ASSETS)
        return _moment_estimates(panel, with_correlations)

    def _nesting(self) -> Nesting | None:
        if not hasattr(self, "_fit_details"):
            return None
        return Nesting.of_comfort(len(self._assets), *self._fit_details[1])

    def _fitted_log_densities(self) -> Array:
        mu = self.distribution_.mu.to_numpy()
        covariance = self.distribution_.covariance.to_numpy()
        return observed_log_densities(
            self._fit_record.panel.values,
            lambda kept: Gaussian(mu[kept], covariance[np.ix_(kept, kept)]),
        )

    def _fit_holding(self, panel: Panel, spec: Specification) -> Gaussian:
        """Fit rows that have no gaps, with some means or volatilities held."""
        panel.require_variation()
        panel.require_full_rank(can_shrink=False)
        panel.warn_of_few_rows()
        fit = fit_constant_scales(panel, spec)
        law = Gaussian(fit.model.mu, fit.model.constant_dispersion, assets=panel.assets)
        mean_loglik = float(panel.probabilities @ law.log_density(panel.values))
        self._store_fit(law, panel, converged=fit.converged, n_iter=fit.n_iter)
        store_likelihood(self, mean_loglik, fit.n_parameters, spec.held.count("mu"))
        self.shrinkage_ = 0.0
        warn_of_fit("gaussian", self, panel, max_iter=None)
        return law

    def _fit_complete(self, panel: Panel) -> Gaussian:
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
        return law

    def _fit_with_gaps(self, panel: Panel, complete: Panel) -> Gaussian:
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
        return law

    def _allows_nan(self) -> bool:
        return allows_nan(self.missing)

    def _mean_option(self) -> Mean:
        return self.mean


def _moment_estimates(panel: Panel, with_correlations: bool) -> Estimates:
    """Return the sample's means, volatilities and correlations, with their covariances.

    In standardized units, the sample moments S have cov(S_ij, S_kl) = (r_ik r_jl + r_il r_jk) / T
    under normality. The robust covariance sums the squares of the rows' influences instead.
    """
    n = len(panel.assets)
    scales = panel.scales
    r = panel.covariance / np.outer(scales, scales)
    first, second = np.triu_indices(n if with_correlations else 0, 1)
    i = np.append(np.arange(n), first)
    j = np.append(np.arange(n), second)

    def to_parameters(moments: Array) -> Array:
        """Apply the delta method along the last axis: from S to volatilities and correlations."""
        variances = moments[:, :n]
        through_scales = r[first, second] * (variances[:, first] + variances[:, second]) / 2
        return np.hstack([variances * scales / 2, moments[:, n:] - through_scales])

    of_moments = r[np.ix_(i, i)] * r[np.ix_(j, j)] + r[np.ix_(i, j)] * r[np.ix_(j, i)]
    per_row = block_diag(panel.covariance, to_parameters(to_parameters(of_moments).T))
    z = panel.standardized
    influences = np.hstack([z * scales, to_parameters(z[:, i] * z[:, j] - r[i, j])])
    influences *= panel.probabilities[:, None]
    uncertainty: Uncertainty = {
        "by_asset": {"mean": panel.mean, "volatility": scales},
        "covariance": per_row * (panel.probabilities @ panel.probabilities),
        "robust_covariance": influences.T @ influences,
        "ranges": _RANGES,
    }
    return Estimates(uncertainty, r[first, second])


def _restricted_estimates(
    panel: Panel, law: Gaussian, spec: Specification, with_correlations: bool
) -> Estimates:
    """Return the estimates of a fit that holds some parameters, by COMFORT's derivatives."""
    mu = law.mu.to_numpy()
    model = constant_model(mu, np.zeros(len(mu)), law.covariance.to_numpy(), GAUSSIAN)
    uncertainty, correlations = comfort_estimates(panel, model, spec, 0.0, with_correlations)
    if uncertainty and "by_asset" in uncertainty:
        by_asset = {ours: uncertainty["by_asset"][theirs] for ours, theirs in _AS_IN_GH.items()}
        uncertainty = {**uncertainty, "by_asset": by_asset, "ranges": _RANGES}
    return Estimates(uncertainty, correlations)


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

    def _plan_resampling(self) -> Resampling:
        return super()._plan_resampling()._replace(caveats=(CONSTANT_LAW, TAILS_OF_ROWS))

    def _log_densities(self, X: Table) -> Any:
        normal = Gaussian(self.distribution_.mean(), self.distribution_.cov())
        return row_log_densities(normal, X)

    def _mean_option(self) -> Mean:
        return self.mean
