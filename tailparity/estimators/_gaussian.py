"""The sample mean and covariance, or a shrunk covariance."""

from typing import Any

from tailparity._types import Table
from tailparity.distributions._gaussian import Gaussian
from tailparity.estimators._base import LikelihoodEstimator
from tailparity.estimators._panel import Panel
from tailparity.estimators._shrinkage import Shrinkage, intensity, is_shrunk, shrink


class GaussianEstimator(LikelihoodEstimator[Gaussian]):
    """Fit a `Gaussian` law by maximum likelihood: the covariance divides by the number of rows.

    Parameters
    ----------
    shrinkage : float, "ledoit-wolf" or None, default None
        The share to take off every correlation. Variances are kept. "ledoit-wolf" chooses it by
        scikit-learn's Ledoit-Wolf rule on the standardized returns. With shrinkage there may be
        fewer rows than assets.
    half_life : float, optional
        The number of rows over which a row's weight halves.

    Attributes
    ----------
    distribution_ : Gaussian
    loglik_, aic_, bic_ : float
        With the rows' weights scaled to average 1.
    n_parameters_, n_rows_ : int
    shrinkage_ : float
        The share that was used.
    converged_ : bool
        Always True.
    n_iter_ : int
        Always 1.
    """

    def __init__(self, *, shrinkage: Shrinkage = None, half_life: float | None = None) -> None:
        self.shrinkage = shrinkage
        self.half_life = half_life

    def _fit(self, panel: Panel) -> None:
        panel.require_variation()
        if not is_shrunk(self.shrinkage):
            panel.require_full_rank()
        share = intensity(self.shrinkage, panel.deviations)
        law = Gaussian(panel.mean, shrink(panel.covariance, share), assets=panel.assets)
        mean_loglik = float(panel.probabilities @ law._logpdf(panel.values))
        self._record(law, panel)
        self._record_likelihood(mean_loglik, 0)
        self.shrinkage_ = share

    def _log_densities(self, X: Table) -> Any:
        return self.distribution_._row_logpdf(X)

    def _statistics(self) -> dict[str, object]:
        return {"family": "gaussian", **self._criteria(), "shrinkage": self.shrinkage_}
