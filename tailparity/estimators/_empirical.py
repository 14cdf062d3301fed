"""The past as the scenarios of the future."""

from typing import Any

import pandas as pd

from tailparity._core.types import Table
from tailparity.distributions.joint._empirical import Empirical
from tailparity.distributions.joint._gaussian import Gaussian
from tailparity.estimators._base import LawEstimator
from tailparity.estimators._fitting.panel import Panel


class EmpiricalEstimator(LawEstimator[Empirical]):
    """Take each row as one scenario of an `Empirical` law.

    Parameters
    ----------
    half_life : float, optional
        The number of rows over which a scenario's probability halves.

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

    Notes
    -----
    So that a search can tune `half_life`, `score` uses the normal density that has the scenarios'
    mean and covariance. It judges those two moments, not the tails.
    """

    def __init__(self, *, half_life: float | None = None) -> None:
        self.half_life = half_life

    def _fit(self, panel: Panel) -> None:
        returns = pd.DataFrame(panel.values, panel.rows, panel.assets, copy=False)
        self._record(Empirical(returns, panel.probabilities), panel)
        self.loglik_ = None

    def _log_densities(self, X: Table) -> Any:
        return Gaussian(self.distribution_.mean(), self.distribution_.cov())._row_logpdf(X)

    def _statistics(self) -> dict[str, object]:
        probabilities = self.distribution_._probabilities
        return {
            "family": "empirical",
            "n_effective_rows": float(1 / (probabilities @ probabilities)),
        }
