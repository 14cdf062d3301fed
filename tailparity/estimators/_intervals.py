"""Wald intervals of a fit's parameters, each within its own range."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators._resampling import DEPENDENT_BLOCK, choose_block_size
from tailparity.estimators._summary import Uncertainty, tabulate_errors

MAX_ASSETS = 100  # a covariance has a row for each pair of assets
TOO_MANY_ASSETS: Uncertainty = {"note": f"No standard errors for more than {MAX_ASSETS} assets."}
WITH_GAPS: Uncertainty = {"note": "No standard errors for a fit with gaps."}
SHRUNK: Uncertainty = {"note": "No standard errors: a shrunk fit is not a maximum of likelihood."}

_REMEDY = "bootstrap gives an interval for any figure of any model."


class Estimates(NamedTuple):
    """An `Uncertainty`, whose matrices may go on to correlations, ordered as by `triu_indices`."""

    uncertainty: Uncertainty | None
    correlations: Array = np.empty(0)


class ParameterTable:
    """A fit's estimates and their covariances, labelled by parameter and asset."""

    def __init__(self, estimates: Estimates, assets: pd.Index, model: str) -> None:
        uncertainty, correlations = estimates
        if uncertainty is None:
            raise InputError(f"{model} has no standard errors of parameters. {_REMEDY}")
        tables = tabulate_errors(uncertainty, assets, len(correlations))
        if tables.estimates is None:
            raise InputError(f"{tables.note} {_REMEDY}")
        values = {
            (name, asset): value
            for name, column in tables.estimates.items()
            for asset, value in column.items()
        }
        values |= {(name, ""): value for name, value in uncertainty.get("shared", {}).items()}
        if len(correlations):
            pairs = combinations(map(labels.show, assets), 2)
            for pair, value in zip(pairs, correlations, strict=True):
                values["correlation", ", ".join(pair)] = value
        # Levels in order of appearance keep the index sorted, so that pandas selects from it fast.
        keys = (pd.Series(level, dtype=object) for level in zip(*values, strict=True))
        codes, levels = zip(*map(pd.factorize, keys), strict=True)
        index = pd.MultiIndex(levels, codes, names=["parameter", "asset"])
        self.estimates = pd.Series([*values.values()], index, float, name="estimate")
        self._uncertainty = uncertainty
        self._n_correlations = len(correlations)
        self._model = model

    def covariance(self, robust: bool) -> pd.DataFrame:
        """Return the classical or the robust covariance of the estimates."""
        matrix = self._uncertainty["covariance"]
        if checks.flag(robust, "robust"):
            if "robust_covariance" not in self._uncertainty:
                raise InputError(f"{self._model} has no robust covariance. Drop robust=True.")
            matrix = self._uncertainty["robust_covariance"]
        return pd.DataFrame(np.array(matrix, float), self.estimates.index, self.estimates.index)

    def intervals(self, alpha: float, robust: bool) -> pd.DataFrame:
        """Return the lower and the upper end of each parameter's interval."""
        if not 0 < checks.number(alpha, "alpha") <= 0.5:
            raise InputError(
                f"alpha is the chance that an interval misses, such as 0.1 for a 90% interval, and "
                f"must be above 0 and at most 0.5, not {alpha:g}."
            )
        errors = np.sqrt(self.covariance(robust).to_numpy().diagonal())
        margins = np.outer(errors, [-1, 1]) * -ndtri(alpha / 2)
        ranges = self._uncertainty.get("ranges", {})
        first_correlation = len(errors) - self._n_correlations
        names = self.estimates.index.get_level_values("parameter")
        ends = np.empty_like(margins)
        with np.errstate(all="ignore"):  # a parameter that the rows hardly determine has no end
            for k, (name, value) in enumerate(zip(names, self.estimates.to_numpy(), strict=True)):
                if k >= first_correlation:  # Fisher's z
                    ends[k] = np.tanh(np.arctanh(value) + margins[k] / (1 - value**2))
                else:
                    ends[k] = _interval(value, margins[k], *ranges.get(name, (-np.inf, np.inf)))
        return pd.DataFrame(ends, self.estimates.index, ["lower", "upper"])


def note_clusters(uncertainty: Uncertainty | None, panel: Panel) -> Uncertainty | None:
    """Return a constant law's uncertainty, with a remark if its rows are far from independent."""
    if uncertainty is None or "covariance" not in uncertainty or not is_dependent(panel):
        return uncertainty
    note = (
        "These rows are not independent, as where volatility clusters. So both kinds of standard "
        "error are too small, most of all for the scales. bootstrap allows for much of that."
    )
    return {**uncertainty, "note": f"{uncertainty.get('note', '')} {note}".strip()}


def is_dependent(panel: Panel) -> bool:
    """Return whether the rows, or their sizes, are clearly autocorrelated."""
    return choose_block_size(panel.values) > DEPENDENT_BLOCK


def _interval(value: float, margins: Array, low: float, high: float) -> Array:
    """Return an interval within a range, from the margins that it would have without one.

    A parameter with one bound, such as a scale, never reaches it, and is nearly normal in the log
    of its distance from it. One with two, such as GARCH's alpha, can lie at either, and is cut off.
    """
    if np.isfinite(low) == np.isfinite(high):
        return np.clip(value + margins, low, high)
    bound = low if np.isfinite(low) else high
    return np.asarray(bound + (value - bound) * np.exp(margins / (value - bound)))
