"""Estimators that can fit returns with gaps."""

from abc import abstractmethod

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.estimators._base import Law
from tailparity.estimators._fitting.estimator import LikelihoodEstimator
from tailparity.estimators._fitting.incomplete import Estimate, IncompleteEM
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._fitting.shrinkage import Shrinkage, is_shrunk


class GapEstimator(LikelihoodEstimator[Law]):
    """`missing` says what to do with them."""

    missing: str
    shrinkage: Shrinkage

    @abstractmethod
    def _fit_gaps(self, panel: Panel, complete: Panel) -> None:
        """Fit all cells, given the rows that have no gap as a start."""

    def _bears_gaps(self) -> bool:
        return checks.choice(self.missing, ("raise", "drop", "em"), "missing") != "raise"

    def estimate(self, returns: pd.DataFrame, weights: Array) -> Law:
        """Fit rows that `fit` has checked and weighted, and give the law."""
        panel = Panel.of(returns, weights)
        gaps, n = np.isnan(panel.values), len(panel.assets)
        whole = ~gaps.any(axis=1)
        if whole.all():
            self._fit(panel)
        elif whole.sum() <= (n + 1 if self.missing == "em" else 2):
            fewest = pd.Series(gaps.sum(axis=0), panel.assets).nlargest(3)
            raise InputError(
                f"Only {whole.sum()} rows have all {n} assets, which is too few. Drop those "
                f"with the most gaps: {labels.listing(fewest.index[fewest > 0])}."
            )
        elif self.missing == "drop":
            self._fit(panel.select(whole))
        elif is_shrunk(self.shrinkage):
            raise InputError("missing='em' takes no shrinkage. Drop one of the two.")
        else:
            self._fit_gaps(panel.select(~gaps.all(axis=1)), panel.select(whole))
        return self.distribution_


def observed_fit(
    em: IncompleteEM, start: Estimate, units: Panel, tolerance: float, max_iter: int
) -> tuple[Estimate, list[float], bool, float]:
    """The estimate in the units of the returns, the history, convergence and the true likelihood.

    `em` has the rows standardized as those of `units` are.
    """
    mean, scales = units.mean, units.scales
    outer = np.outer(scales, scales)
    first = Estimate(
        (start.mu - mean) / scales, start.gamma / scales, start.dispersion / outer, start.shape
    )
    try:
        found, history, converged = em.run(first, tolerance, max_iter)
    except np.linalg.LinAlgError:
        raise units.no_maximum() from None
    shift = sum(float(weights.sum() * np.log(scales[seen]).sum()) for seen, _, weights in em.groups)
    estimate = Estimate(
        mean + scales * found.mu, scales * found.gamma, outer * found.dispersion, found.shape
    )
    return estimate, [x - shift for x in history], converged, em.loglik(found, False) - shift
