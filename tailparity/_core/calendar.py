"""Frequencies and calendar periods, from dates."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks
from tailparity._core.errors import InputError

_CODES = {"weekly": "W", "monthly": "M", "quarterly": "Q", "yearly": "Y"}
_USUAL_DAYS = {7.0: 52, 30.4: 12, 91.3: 4, 365.2: 1}


def as_dates(rows: pd.Index) -> pd.Index:
    """Periods, date objects and ISO text as timestamps. Other labels stay as they are."""
    if isinstance(rows, pd.PeriodIndex):
        return rows.to_timestamp()
    if rows.inferred_type in ("date", "datetime", "string"):
        with suppress(ValueError):
            return pd.DatetimeIndex(pd.to_datetime(rows, format="ISO8601"))
    return rows


def require_oldest_first(rows: pd.Index, who: str) -> None:
    """Refuse dates out of order, and any labels that count down."""
    dated = isinstance(rows, pd.DatetimeIndex | pd.PeriodIndex)
    if not rows.is_monotonic_increasing and (dated or rows.is_monotonic_decreasing):
        raise InputError(f"{who} needs the oldest row first. Use returns.sort_index().")


def frequency(rows: Any, given: float | None = None) -> float:
    """Periods in a year, as given or from the dates. Without either it is 1."""
    if given is not None:
        return checks.positive(given, "periods_per_year")
    dates = as_dates(rows)
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return 1
    gaps = np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))
    typical = float(np.median(gaps))
    if 0.9 < typical < 3.1 and gaps.mean() < 3.1:
        return 365 if (dates.day_of_week > 4).mean() > 0.25 else 252
    usual = [count for days, count in _USUAL_DAYS.items() if abs(typical / days - 1) < 0.1]
    return usual[0] if usual else 365.25 / float(gaps.mean())


def spacing(rows: pd.Index) -> str:
    """The frequency as a word and a space, if there are dates."""
    if not isinstance(rows, pd.DatetimeIndex) or len(rows) < 2:
        return ""
    words = {252: "daily", 365: "daily", 52: "weekly", 12: "monthly", 4: "quarterly", 1: "yearly"}
    periods = frequency(rows)
    return f"{words.get(int(periods), 'intraday' if periods > 365 else 'irregular')} "


def period_numbers(rows: Any, period: str, option: str) -> np.ndarray:
    """For each date, the count of the calendar periods before its own."""
    synonyms = {code.lower() + end: x for x, code in _CODES.items() for end in ("", "e", "s")}
    code = _CODES[checks.choice(period, _CODES, option, synonyms)]
    dates = as_dates(rows)
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError(f"{option} cannot be {period} without dates. Give the rows dates.")
    return np.asarray(pd.factorize(dates.tz_localize(None).to_period(code))[0])
