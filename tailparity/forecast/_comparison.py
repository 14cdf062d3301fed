"""Second opinions on a portfolio's tail: the filtered model's, and a Gaussian fit's."""

import math
from contextlib import suppress
from typing import Any

import pandas as pd

from tailparity._core.document import format_level
from tailparity._core.errors import InputError, TailparityWarning, collect_warnings, warn
from tailparity.distributions import JointLaw, UnivariateLaw
from tailparity.estimators import (
    EmpiricalEstimator,
    Filtered,
    FilteredEstimator,
    GaussianEstimator,
    saved_part,
)

_FEWEST_ROWS = 20  # without a gap in what is held, for a Gaussian fit to be worth showing
_FAR_APART = 1.5  # a VaR that is too low by this factor is breached about four times too often


def measure_tail(law: UnivariateLaw, level: float) -> dict[str, float]:
    """Return a portfolio's "var" and "es", with NaN where a user's law has no formula."""
    figures = {"var": math.nan, "es": math.nan}
    with suppress(InputError):
        figures["var"] = law.value_at_risk(level)
    with suppress(InputError):
        figures["es"] = law.expected_shortfall(level)
    return figures


def fit_filtered(returns: pd.DataFrame) -> Filtered | None:
    """Fit the filtered model, if the rows allow. Its warnings are only for those who choose it."""
    with collect_warnings(), suppress(InputError):
        filtered: Filtered = saved_part(FilteredEstimator(holidays="keep").fit(returns))
        return filtered
    return None


def fit_moments(returns: pd.DataFrame, model: Any, weights: pd.Series) -> JointLaw | None:
    """Fit a law whose mean and covariance are those of a Gaussian rival to `model`.

    The rival has the model's half-life, shrinkage and treatment of gaps. Return None if too few
    rows have a return for every asset that `weights` hold.
    """
    half_life = getattr(model, "half_life", None)
    shrinkage = getattr(model, "shrinkage", None)
    fits_gaps = getattr(model, "missing", None) == "em"
    if shrinkage or (fits_gaps and returns.isna().any(axis=None)):
        gaussian = GaussianEstimator(
            half_life=half_life,
            shrinkage=shrinkage,
            missing="em" if fits_gaps else "raise",
        )
        return gaussian.fit(returns).distribution_
    has_gap = returns.loc[:, weights != 0].isna().any(axis=1)
    if has_gap.any() and (~has_gap).sum() < _FEWEST_ROWS:
        return None
    # Unlike a Gaussian fit, an empirical one allows a singular covariance.
    return EmpiricalEstimator(half_life=half_life).fit(returns[~has_gap].fillna(0)).distribution_


def warn_if_far_apart(fitted: dict[str, float], filtered: dict[str, float], level: float) -> None:
    """Warn if a model's ES or VaR is far from the filtered model's."""
    for key, name in (("es", "ES"), ("var", "VaR")):
        ratio = fitted[key] / filtered[key] if filtered[key] > 0 else 1
        if ratio > _FAR_APART or ratio < 1 / _FAR_APART:
            warn(
                f"This model's {format_level(level)} {name} is {ratio:.2f} times the filtered "
                "model's, which follows today's volatility and forecasts better out of sample. "
                "For the risk as it stands now, use --model filtered, or FilteredEstimator.",
                TailparityWarning,
            )
            return
