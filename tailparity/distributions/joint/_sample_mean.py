"""Warnings for answers that rest on a fitted mean which the sample does not bear out.

A symmetric heavy-tailed fit puts its mean at the center of the data. Losses are larger than gains,
so that mean is often twice the sample's. A law knows the sample's from `with_sample_mean`.
"""

import math
from typing import NamedTuple

import numpy as np

from tailparity._core.errors import MeanWarning, warn
from tailparity._core.types import Array
from tailparity.distributions.joint._base import JointLaw, get_covariance, get_mean, get_sample_mean

_MAX_DRIFT = 0.25  # in volatilities over the horizon; this error moves a 95% VaR by 15%
_MAX_HORIZON = 0.4  # relative to the number of rows behind a sample mean
_MAX_MISMATCH = 0.25  # relative to the sample's mean
_NEGLIGIBLE = 0.01  # in volatilities of a period, which is less than 10,000 rows can tell
_REMEDY = "Fit with mean='sample' or your own, or with mean='fitted' to keep this one."


class _MeanComparison(NamedTuple):
    """A portfolio's mean under the law and in the sample, and its volatility, for one period."""

    fitted: float
    sample: float
    volatility: float


def _compare_means(law: JointLaw, weights: Array) -> _MeanComparison | None:
    """Return the portfolio's two means, or None if they agree or cannot be compared."""
    sample_mean = get_sample_mean(law)
    if sample_mean is None:
        return None
    fitted = float(weights @ get_mean(law))
    sample = float(weights @ sample_mean)
    if math.isclose(fitted, sample) or not math.isfinite(fitted):
        return None
    covariance = get_covariance(law)
    if covariance is None:  # a normal law has these quantiles one deviation from its mean
        volatility = float(np.ptp(law.portfolio_law(weights).ppf([0.16, 0.84]))) / 2
    else:
        volatility = math.sqrt(max(float(weights @ covariance @ weights), 0))
    return _MeanComparison(fitted, sample, volatility)


def warn_of_drift(law: JointLaw, horizon: int, is_added: np.ndarray | bool = True) -> None:
    """Warn if, over the horizon, the two means of equal weights differ by much of their risk.

    Returns add up in the columns of the mask `is_added`, and compound in the others.
    """
    n = len(law.assets)
    sample_mean = get_sample_mean(law)
    comparison = _compare_means(law, np.full(n, 1 / n))
    if comparison is None or sample_mean is None:
        return

    def accumulate(mean: Array) -> float:
        with np.errstate(over="ignore"):
            return float(np.where(is_added, horizon * mean, (1 + mean) ** horizon - 1).mean())

    fitted, sample, volatility = comparison
    if abs(fitted - sample) * math.sqrt(horizon) > _MAX_DRIFT * volatility:
        warn(
            f"Over {horizon} periods the fitted means give equal weights, bought and held, a "
            f"return of {accumulate(get_mean(law)):.3g}, where the sample's give "
            f"{accumulate(sample_mean):.3g}. VaR and ES move with it. {_REMEDY}",
            MeanWarning,
        )


def warn_of_short_sample(n_rows: int, horizon: int) -> None:
    """Warn if a sample mean is carried over a horizon that is long beside the sample.

    Its standard error over the horizon is sqrt(horizon / n_rows) times the horizon's volatility.
    """
    if horizon > _MAX_HORIZON * n_rows:
        warn(
            f"The forecast carries the mean of only {n_rows} rows over {horizon} periods. Its "
            f"standard error is then {math.sqrt(horizon / n_rows):.0%} of the volatility, so a "
            "good year can hide the risk. Use mean='zero', in the command --mean zero.",
            MeanWarning,
        )


def warn_of_mean_mismatch(law: JointLaw, *portfolios: Array) -> None:
    """Warn, once, if weights chosen for their mean return earned quite another in the sample."""
    for weights in portfolios:
        comparison = _compare_means(law, weights)
        if comparison is None:
            continue
        fitted, sample, volatility = comparison
        if abs(fitted - sample) > max(_MAX_MISMATCH * abs(sample), _NEGLIGIBLE * volatility):
            warn(
                f"The fitted means promise a return of {fitted:.3g} a period for weights that "
                f"earned {sample:.3g} in the sample. {_REMEDY}",
                MeanWarning,
            )
            return
