"""Warnings for answers that rest on a fitted mean which the sample does not bear out.

A symmetric heavy-tailed fit puts its mean at the center of the data. Losses are larger than gains,
so that is often twice the sample's mean.
"""

import math

import numpy as np

from tailparity._core.errors import MeanWarning, warn
from tailparity._core.types import Array
from tailparity.distributions.joint._base import JointLaw, get_covariance

_OF_VOLATILITY = 0.25  # over the horizon; a mean that is off by this moves a 95% VaR by 15%
_OF_ROWS = 0.4  # the longest horizon that a sample's mean may reach unremarked
_OF_RETURN = 0.25  # of the sample's mean
_NEGLIGIBLE = 0.01  # of a period's volatility, which is less than 10,000 rows can tell
_REMEDY = "Fit with mean='sample' or your own, or with mean='fitted' to keep this one."


def _compared(law: JointLaw, weights: Array) -> tuple[float, float, float] | None:
    """A portfolio's fitted mean, the sample's, and its volatility."""
    if law._sample_mean is None:
        return None
    fitted, sample = float(weights @ law._mean()), float(weights @ law._sample_mean)
    if math.isclose(fitted, sample) or not math.isfinite(fitted):
        return None
    covariance = get_covariance(law)
    if covariance is None:
        return fitted, sample, float(np.ptp(law.portfolio_law(weights).ppf([0.16, 0.84]))) / 2
    return fitted, sample, math.sqrt(max(float(weights @ covariance @ weights), 0))


def warn_of_drift(law: JointLaw, horizon: int) -> None:
    """If the difference adds up over the horizon to a fair part of the risk of equal weights."""
    n = len(law.assets)
    fitted, sample, volatility = _compared(law, np.full(n, 1 / n)) or (0, 0, 0)
    if abs(fitted - sample) * math.sqrt(horizon) > _OF_VOLATILITY * volatility:
        warn(
            f"Over {horizon} periods the fitted means give equal weights a return of "
            f"{horizon * fitted:.3g}, where the sample's give {horizon * sample:.3g}. VaR and ES "
            f"move by that difference. {_REMEDY}",
            MeanWarning,
        )


def warn_of_short_sample(n_rows: int, horizon: int) -> None:
    """The error of a mean, over the horizon, is the root of this ratio times the volatility."""
    if horizon > _OF_ROWS * n_rows:
        warn(
            f"The forecast carries the mean of only {n_rows} rows over {horizon} periods. Its "
            f"standard error is then {math.sqrt(horizon / n_rows):.0%} of the volatility, so a "
            "good year can hide the risk. Use mean='zero', in the command --mean zero.",
            MeanWarning,
        )


def warn_of_promise(law: JointLaw, *portfolios: Array) -> None:
    """If weights that were chosen for their mean return earned quite another in the sample."""
    for weights in portfolios:
        fitted, sample, volatility = _compared(law, weights) or (0, 0, 0)
        if abs(fitted - sample) > max(_OF_RETURN * abs(sample), _NEGLIGIBLE * volatility):
            warn(
                f"The fitted means promise a return of {fitted:.3g} a period for weights that "
                f"earned {sample:.3g} in the sample. {_REMEDY}",
                MeanWarning,
            )
            return
