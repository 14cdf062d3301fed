"""The sample mean and covariance, or a shrunk covariance."""

import numpy as np

from tailparity._core.registry import register
from tailparity.distributions import Gaussian
from tailparity.estimators._fitting.cautions import warn_of_fit
from tailparity.estimators._fitting.gaps import GapEstimator, observed_fit
from tailparity.estimators._fitting.incomplete import Estimate, IncompleteEM
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, intensity, is_shrunk, shrink
from tailparity.estimators._means import Mean

_MOST_ITERATIONS = 2000


@register("model", "gaussian")
class GaussianEstimator(GapEstimator[Gaussian]):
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
        The share that was used.
    converged_ : bool
    n_iter_ : int
        1, unless gaps were fitted.

    See Also
    --------
    MGHypEstimator : Has heavy tails.

    Examples
    --------
    >>> law = GaussianEstimator(shrinkage="ledoit-wolf").fit(returns).distribution_
    >>> round(law.marginal("KO").value_at_risk(0.99), 3)
    0.031
    """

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

    def _fit(self, panel: Panel) -> None:
        panel.require_variation()
        if not is_shrunk(self.shrinkage):
            panel.require_full_rank()
            panel.warn_of_few_rows()
        share = intensity(self.shrinkage, panel.deviations)
        law = Gaussian(panel.mean, shrink(panel.covariance, share), assets=panel.assets)
        mean_loglik = float(panel.probabilities @ law.log_density(panel.values))
        self._record(law, panel)
        self._record_likelihood(mean_loglik, 0)
        self.shrinkage_ = share

    def _fit_gaps(self, panel: Panel, complete: Panel) -> None:
        complete.require_variation()
        complete.require_full_rank(can_shrink=False)
        em = IncompleteEM(
            (panel.values - complete.mean) / complete.scales, panel.probabilities, None, False
        )
        start = Estimate(complete.mean, 0 * complete.mean, complete.covariance, np.empty(0))
        found, history, converged, loglik = observed_fit(
            em, start, complete, 1e-10, _MOST_ITERATIONS
        )
        law = Gaussian(found.mu, found.dispersion, assets=panel.assets)
        self._record(law, panel, converged=converged, n_iter=len(history) - 1)
        self._record_likelihood(loglik, 0)
        self.shrinkage_ = 0.0
        warn_of_fit(
            "gaussian", self, complete, _MOST_ITERATIONS + 1
        )  # there is no max_iter to raise

    def statistics(self) -> dict[str, object]:
        """The model's own lines in the summary."""
        return {"family": "gaussian", **self._criteria(), "shrinkage": self.shrinkage_}
