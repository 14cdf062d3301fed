"""The past as the scenarios of the future."""

from typing import Any

from tailparity._core.registry import register
from tailparity._core.types import Table
from tailparity.distributions import Empirical, Gaussian, row_log_densities
from tailparity.estimators._fitting.estimator import PanelEstimator
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._means import Mean


@register("model", "empirical")
class EmpiricalEstimator(PanelEstimator[Empirical]):
    """Take each row as one scenario of an `Empirical` law.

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

    def __init__(
        self,
        *,
        half_life: float | None = None,
        mean: Mean = None,
    ) -> None:
        self.half_life = half_life
        self.mean = mean

    def _fit(self, panel: Panel) -> None:
        self._record(Empirical(panel.frame(), panel.probabilities), panel)
        self.loglik_ = None

    def _log_densities(self, X: Table) -> Any:
        return row_log_densities(Gaussian(self.distribution_.mean(), self.distribution_.cov()), X)

    def statistics(self) -> dict[str, object]:
        """The model's own lines in the summary."""
        probabilities = self.distribution_.probabilities.to_numpy()
        return {
            "family": "empirical",
            "n_effective_rows": float(1 / (probabilities @ probabilities)),
        }
