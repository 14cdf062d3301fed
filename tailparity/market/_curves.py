"""Yield curves: tenors, the bootstrap from par yields to zero rates, and interpolation.

Zero rates are compounded continuously. They are linear in time between tenors, and flat beyond.

References
----------
Hagan and West (2006), "Interpolation methods for curve construction".
"""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array

_YEARS = {"D": 1 / 365, "W": 7 / 365, "M": 1 / 12, "Y": 1.0}
_COUPON_PERIOD = 0.5  # of the bonds behind par yields, in years
_NEWTON_STEPS = 6  # from the par yield, which leaves only rounding
_RECENT_ROWS = 2500  # a tenor that was quoted on under half of them is too young to model
_MAX_YIELD = 1.0
_MAX_USUAL_CHANGE = 0.005  # nine rows in ten move by less, in any curve that is in fractions


def parse_tenor(name: Hashable) -> float:
    """Return the years of a tenor such as "3M", "10Y", "10 Yr" or 10."""
    found = re.fullmatch(r"(\d+\.?\d*) ?([DWMY]?)[A-Z]*", str(name).strip().upper())
    if not found or not float(found[1]):
        raise InputError(f"{name} is no tenor. Name a curve's columns as 3M or 10Y.")
    return float(found[1]) * _YEARS[found[2] or "Y"]


def name_tenor(years: float) -> str:
    """Return a tenor's name, such as "3M" or "10Y"."""
    return f"{years:g}Y" if years >= 1 else f"{years * 12:.3g}M"


def prepare_curve(yields: pd.DataFrame, currency: str, are_par: bool) -> pd.DataFrame:
    """Return zero rates by date, with the tenors in years as columns, shortest first."""
    tenors = pd.Index([parse_tenor(name) for name in yields.columns])
    labels.require_unique(tenors, f"tenors of {currency}")
    curve = yields.set_axis(tenors, axis=1).sort_index(axis=1).dropna(how="all")
    usual_change = curve.diff().abs().quantile(0.9).median()
    is_daily = len(curve) > 1 and curve.index.to_series().diff().median() < pd.Timedelta(days=8)
    if curve.abs().max().max() > _MAX_YIELD or (is_daily and usual_change > _MAX_USUAL_CHANGE):
        raise InputError(
            f"The {currency} curve reaches {curve.max().max():.4g}, so it is probably in percent. "
            "Give fractions: divide it by 100."
        )
    counts = curve.iloc[-_RECENT_ROWS:].count()
    curve = curve.loc[:, counts >= counts.max() / 2].dropna(how="all")
    return bootstrap_zero_rates(curve) if are_par else curve


def interpolation_weights(tenors: Array, years: Array) -> Array:
    """Return each tenor's weight in the rate of each time, shape (n_tenors, n_times)."""
    places = np.arange(len(tenors))
    distances = np.abs(np.subtract.outer(places, np.interp(years, tenors, places)))
    return np.asarray(np.maximum(1 - distances, 0.0))


def bootstrap_zero_rates(par_yields: pd.DataFrame) -> pd.DataFrame:
    """Return the zero rates at which a bond that pays each par yield twice a year is worth par.

    A tenor that a date lacks is interpolated for the longer ones' sake, and stays NaN.
    """
    tenors = par_yields.columns.to_numpy(float)
    yields = par_yields.to_numpy(copy=True)
    is_missing = np.isnan(yields)
    patterns, pattern_of_row = np.unique(is_missing, axis=0, return_inverse=True)
    for number, missing in enumerate(patterns):
        rows = pattern_of_row.ravel() == number
        yields[rows] = yields[rows][:, ~missing] @ interpolation_weights(tenors[~missing], tenors)

    zeros = yields.copy()
    for k, tenor in enumerate(tenors):
        times = np.arange(tenor, 1e-9, -_COUPON_PERIOD)[::-1]
        flows = np.outer(yields[:, k], np.diff(times, prepend=0))
        flows[:, -1] += 1
        weights = interpolation_weights(tenors[: k + 1], times)
        for _ in range(_NEWTON_STEPS):
            values = flows * np.exp(-(zeros[:, : k + 1] @ weights) * times)
            zeros[:, k] += (values.sum(axis=1) - 1) / (values @ (weights[k] * times))
    zeros[is_missing] = np.nan
    return pd.DataFrame(zeros, par_yields.index, par_yields.columns)
