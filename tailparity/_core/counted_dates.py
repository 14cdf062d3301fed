"""Numbers that are really dates: 20240131, 202401, 2024.01, Excel's days and Unix times."""

import numpy as np
import pandas as pd

from tailparity._core.types import Array

_DIGITS = {14: "%Y%m%d%H%M%S", 12: "%Y%m%d%H%M", 8: "%Y%m%d", 6: "%Y%m", 4: "%Y"}
YEARS = range(1800, 2200)
_R_DAYS = 25_000  # R counts days from 1970
# Seconds in a unit, the origin, and the range of counts that is likely to mean dates.
_COUNTS = (
    (86400, "1899-12-30", 1e4, 8e4),  # Excel's days, from 1927 to 2119
    *((unit, "1970", 1e8 / unit, 5e9 / unit) for unit in (1, 1e-3, 1e-6, 1e-9)),  # 1973 to 2128
)


def counted_dates(values: Array) -> pd.DatetimeIndex | None:
    """If all of these finite numbers are dates in one way."""
    digits = [f"{x:.0f}" for x in values]
    form = _DIGITS.get(len(digits[0]))
    if form and not (values % 1).any() and len({*map(len, digits)}) == 1:
        dates = pd.to_datetime(digits, format=form, errors="coerce")
        if not dates.hasnans and dates.year.isin(YEARS).all():
            return dates.as_unit("us")
    if values.max() < _R_DAYS and values.min() > 1e3 and not (values % 1).any():
        in_r = np.datetime64("1970-01-01") + values.astype(int).astype("timedelta64[D]")
        if len(values) > 7 and np.is_busday(in_r).all():  # as Excel's days they would not be
            return pd.DatetimeIndex(in_r).as_unit("us")
    for unit, origin, least, most in _COUNTS:
        if least < values.min() and values.max() < most:
            times = pd.Timestamp(origin) + pd.to_timedelta(values * unit, "s")
            return pd.DatetimeIndex(times).round("s").as_unit("us")
    return decimal_months(values)


def decimal_months(values: Array) -> pd.DatetimeIndex | None:
    """1871.01 is January and 1871.1 October, if the months follow each other."""
    if len(values) < 3 or not YEARS.start < values.min() < values.max() < YEARS.stop:
        return None
    years, months = np.divmod(np.round(100 * values, 6), 100)
    steps = np.diff(np.sort(12 * years + months))
    if not np.isin(months, range(1, 13)).all() or np.median(steps) not in (1, 3):
        return None
    return of_parts(years, months, np.ones(len(values)))


def of_parts(years: Array, months: Array, days: Array) -> pd.DatetimeIndex:
    """NaT where they make no date."""
    parts = pd.DataFrame({"year": years, "month": months, "day": days})
    return pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce")).as_unit("us")
