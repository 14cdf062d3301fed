"""The one reading of rows' labels as time: their dates, order, frequency and calendar periods."""

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks
from tailparity._core.counted_dates import counted_dates
from tailparity._core.errors import InputError
from tailparity._core.spelt_dates import is_date, readings_of

_CODES = {"weekly": "W", "monthly": "M", "quarterly": "Q", "yearly": "Y"}
_USUAL_DAYS = {7.0: 52, 30.4: 12, 91.3: 4, 365.2: 1}
_FOUR_WEEKS = 28
_UNEVEN = 6  # times the usual step, which a long weekend stays below
_LEAST_COUNT = 180_001  # January 1800. Smaller numbers are more likely those of the rows.


def as_dates(rows: pd.Index) -> pd.Index:
    """Labels that are dates, in any type or spelling, as timestamps. Others stay as they are."""
    if isinstance(rows, pd.DatetimeIndex | pd.RangeIndex | pd.MultiIndex) or rows.empty:
        return rows
    if isinstance(rows, pd.PeriodIndex):
        return rows.to_timestamp()
    cells = rows.tolist()
    if rows.hasnans or isinstance(cells[0], bool):
        return rows
    if isinstance(cells[0], Real) or str(cells[0]).isdecimal():
        return _of_counts(rows, cells)
    spelt = [str(x) if isinstance(x, Real) else x for x in cells]  # or they would count as seconds
    with suppress(ValueError, TypeError, OverflowError):  # as for text with two offsets from UTC
        return pd.DatetimeIndex(pd.to_datetime(spelt, format="ISO8601"))
    readings = readings_of(cells)
    if readings and not any(dates.is_monotonic_increasing for dates in readings):
        with suppress(ValueError, TypeError, OverflowError):  # local time repeats an hour in autumn
            return pd.DatetimeIndex(pd.to_datetime(spelt, format="ISO8601", utc=True))
    return min(readings, key=_unevenness, default=rows)


def _of_counts(rows: pd.Index, cells: list[Any]) -> pd.Index:
    """Such as 20240131, 202401 and Unix times."""
    counts = np.asarray(pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce"), float)
    are_large = np.isfinite(counts).all() and counts.min() >= _LEAST_COUNT
    dates = counted_dates(counts) if are_large else None
    return rows if dates is None else dates


def _unevenness(dates: pd.DatetimeIndex) -> tuple[bool, float]:
    """Between day and month first, even steps win, and then long ones."""
    steps = _days_between(dates)
    if not steps.size or not steps.any():
        return False, 0
    return bool(np.abs(steps).max() > _UNEVEN * np.abs(np.median(steps))), -abs(
        float(np.median(steps))
    )


def local(dates: pd.Index) -> pd.Index:
    """Timestamps by their own clock, without a zone."""
    return dates.tz_localize(None) if isinstance(dates, pd.DatetimeIndex) else dates


def _days_between(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))


def require_oldest_first(rows: pd.Index, who: str) -> None:
    """Refuse dates out of order, and any labels that count down."""
    dates = as_dates(rows)
    if dates.inferred_type in ("string", "mixed"):  # a label such as "Latest" hides no order
        spelt = rows[[*map(is_date, rows)]]
        dates = as_dates(spelt) if 2 * len(spelt) > len(rows) else dates
    is_dated = isinstance(dates, pd.DatetimeIndex)
    if not dates.is_monotonic_increasing and (is_dated or dates.is_monotonic_decreasing):
        are_text = is_dated and isinstance(rows[0], str)
        remedy = "Make its labels dates by pd.to_datetime, and use" if are_text else "Use"
        raise InputError(f"{who} needs the oldest row first. {remedy} returns.sort_index().")


def latest_rows(dates: pd.Index, rows: pd.Index, who: str) -> np.ndarray:
    """For each row, the place of the latest date that is not after it, or -1."""
    own, rows = as_dates(dates), as_dates(rows)
    if any(getattr(x, "tz", None) is None for x in (own, rows)):
        own, rows = local(own), local(rows)
    require_oldest_first(own, who)
    try:
        return np.asarray(own.get_indexer(rows, method="pad"))
    except (TypeError, ValueError, NotImplementedError, pd.errors.InvalidIndexError):
        raise InputError(
            f"{who} must have dates like those of the returns, oldest first and none twice."
        ) from None


def has_dates(rows: pd.Index) -> bool:
    """Whether the labels are dates, in whatever form."""
    return isinstance(as_dates(rows), pd.DatetimeIndex)


def frequency(rows: Any, given: float | None = None) -> float:
    """Periods in a year, as given or from the dates. Without either it is 1."""
    if given is not None:
        return checks.positive(given, "periods_per_year")
    dates = local(as_dates(rows))
    if not isinstance(dates, pd.DatetimeIndex) or dates.nunique() < 2:
        return 1
    gaps = _days_between(dates.unique().sort_values())
    typical, mean = float(np.median(gaps)), float(gaps.mean())
    days, counts = np.unique(dates.to_numpy("datetime64[D]"), return_counts=True)
    has_weekends = (~np.is_busday(days)).mean() > 0.25
    if mean < min(1.1 * typical, 0.9) and len(days) > 1:  # around the clock
        return 365.25 / mean
    if typical < 0.9:  # a first or a last day may be cut short
        whole = float(np.median(counts[1:-1])) if len(days) > 2 else int(counts.max())
        return whole * (365 if has_weekends else 252)
    steps = np.diff(days).astype(int) if has_weekends else np.busday_count(days[:-1], days[1:])
    if len(days) < 2 or (np.quantile(steps, 0.5, method="lower") <= 1 and mean < 3.1):
        is_six = (np.bincount(days.astype(int) % 7) > max(0.1 * len(days), 2)).sum() == 6
        return 365 if has_weekends else 312 if is_six else 252
    if len(gaps) > 2 and abs(mean - _FOUR_WEEKS) < 0.7:
        return 13
    usual = [count for length, count in _USUAL_DAYS.items() if abs(typical / length - 1) < 0.1]
    return usual[0] if usual else 365.25 / mean


def spacing(rows: pd.Index) -> str:
    """The frequency as a word and a space, if there are dates."""
    if not has_dates(rows) or len(rows) < 2:
        return ""
    words = dict.fromkeys((252, 312, 365), "daily")
    words |= {52: "weekly", 12: "monthly", 4: "quarterly", 1: "yearly"}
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
