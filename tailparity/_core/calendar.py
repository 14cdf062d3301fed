"""Row labels as time: their dates, their order, their frequency and their calendar periods.

Labels may be timestamps, periods, text or numbers. Every function here goes through `as_dates`, so
that all parts of the package agree on whether a table has dates, and on what they are.
"""

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.date_parsing import is_date, parse_numeric_dates, possible_readings
from tailparity._core.errors import InputError

# Dates

_SMALLEST_NUMERIC_DATE = 180_001  # January 1800. Smaller labels more likely number the rows.
_UNEVEN_STEP = 6  # times the median step, which a long weekend stays below


def as_dates(rows: pd.Index) -> pd.Index:
    """Return row labels as timestamps if they are dates in any form, and otherwise unchanged."""
    if isinstance(rows, pd.DatetimeIndex | pd.RangeIndex | pd.MultiIndex) or rows.empty:
        return rows
    if isinstance(rows, pd.PeriodIndex):
        return rows.to_timestamp()
    cells = rows.tolist()
    if rows.hasnans or isinstance(cells[0], bool):
        return rows
    is_numeric = isinstance(cells[0], Real) or str(cells[0]).isdecimal()
    dates = _dates_from_numbers(cells) if is_numeric else _dates_from_text(cells)
    return rows if dates is None else dates


def has_dates(rows: pd.Index) -> bool:
    """Return whether row labels are dates, in whatever form."""
    return isinstance(as_dates(rows), pd.DatetimeIndex)


def without_zone(dates: pd.Index) -> pd.Index:
    """Return timestamps in their local time, without a zone. Other labels are unchanged."""
    return dates.tz_localize(None) if isinstance(dates, pd.DatetimeIndex) else dates


def _dates_from_numbers(cells: list[Any]) -> pd.DatetimeIndex | None:
    """Read labels such as 20240131, 202401 and Unix times."""
    numbers = np.asarray(pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce"), float)
    if np.isfinite(numbers).all() and numbers.min() >= _SMALLEST_NUMERIC_DATE:
        return parse_numeric_dates(numbers)
    return None


def _dates_from_text(cells: list[Any]) -> pd.DatetimeIndex | None:
    """Read labels that are text or date objects. An ambiguous column gets its likelier reading."""
    # pandas would take a stray number for a Unix time.
    texts = [str(cell) if isinstance(cell, Real) else cell for cell in cells]
    with suppress(ValueError, TypeError, OverflowError):  # not ISO 8601, or two offsets from UTC
        return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601"))
    readings = possible_readings(cells)
    if readings and not any(dates.is_monotonic_increasing for dates in readings):
        # Local time repeats an hour in autumn, and UTC does not.
        with suppress(ValueError, TypeError, OverflowError):
            return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", utc=True))
    return min(readings, key=_unevenness, default=None)


def _unevenness(dates: pd.DatetimeIndex) -> tuple[bool, float]:
    """Return a key that sorts readings with even steps first, and among those with long steps."""
    steps = _steps_in_days(dates)
    if not steps.any():
        return False, 0
    median_step = abs(float(np.median(steps)))
    is_uneven = bool(np.abs(steps).max() > _UNEVEN_STEP * median_step)
    return is_uneven, -median_step


def _steps_in_days(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))


# Order

_MIN_SHIFT_GAIN = 1.1  # a week of five days shares a quarter more of them once it is put right


def require_oldest_first(rows: pd.Index, who: str) -> None:
    """Refuse dates out of order, and any labels that count down. `who` begins the message."""
    dates = as_dates(rows)
    if dates.inferred_type in ("string", "mixed"):
        # A label such as "Latest" among dates must not hide their order.
        dated_rows = rows[[is_date(label) for label in rows]]
        if len(dated_rows) > len(rows) / 2:
            dates = as_dates(dated_rows)
    are_dates = isinstance(dates, pd.DatetimeIndex)
    if not dates.is_monotonic_increasing and (are_dates or dates.is_monotonic_decreasing):
        are_text = are_dates and isinstance(rows[0], str)
        remedy = "Make its labels dates by pd.to_datetime, and use" if are_text else "Use"
        raise InputError(f"{who} needs the oldest row first. {remedy} returns.sort_index().")


def latest_rows(dates: pd.Index, rows: pd.Index, who: str) -> np.ndarray:
    """Return, for each of `rows`, the position of the last of `dates` that is not after it.

    This is an as-of join. The position is -1 for a row that comes before all the dates.
    """
    dates = as_dates(dates)
    rows = as_dates(rows)
    if getattr(dates, "tz", None) is None or getattr(rows, "tz", None) is None:
        dates = without_zone(dates)
        rows = without_zone(rows)
    require_oldest_first(dates, who)
    try:
        return np.asarray(dates.get_indexer(rows, method="pad"))
    except (TypeError, ValueError, NotImplementedError, pd.errors.InvalidIndexError):
        raise InputError(
            f"{who} must have dates like those of the returns, oldest first and none twice."
        ) from None


def match_dates(dates: pd.Index, rows: pd.Index, what: str) -> pd.Index:
    """Return the `dates` of another table, each under the label that the returns' `rows` give it.

    Days are matched by their local date, whatever their form, zone and time. Times within a day
    must both have a zone or both lack one. `what` names the other table, such as "factors".
    """
    theirs = as_dates(dates)
    ours = as_dates(rows)
    if not (isinstance(theirs, pd.DatetimeIndex) and isinstance(ours, pd.DatetimeIndex)):
        return dates
    if rows.dtype == dates.dtype and (rows.isin(dates).all() or dates.isin(rows).all()):
        return dates
    their_days = theirs.tz_localize(None).normalize()
    our_days = ours.tz_localize(None).normalize()
    are_days = their_days.is_unique and our_days.is_unique
    are_comparable = (theirs.tz is None) == (ours.tz is None)
    if are_comparable and ours.is_unique:
        places = ours.get_indexer(theirs)
        if not are_days or 2 * (places >= 0).sum() > their_days.isin(our_days).sum():
            return relabel(dates, rows, places)
    if str(theirs.tz) != str(ours.tz) and (not are_days or _is_a_day_off(their_days, our_days)):
        raise InputError(
            f"The returns are dated in {_name_zone(ours)}, and the {what} in {_name_zone(theirs)}. "
            "Bring both to the market's own zone, with tz_localize and tz_convert."
        )
    return relabel(dates, rows, our_days.get_indexer(their_days)) if are_days else dates


def _name_zone(dates: pd.DatetimeIndex) -> str:
    return f"the time zone {dates.tz}" if dates.tz else "no time zone"


def _is_a_day_off(first: pd.DatetimeIndex, second: pd.DatetimeIndex) -> bool:
    """Return whether two calendars agree better a day apart, as Tokyo's midnights do in UTC."""
    shifts = pd.to_timedelta([-1, 1], "D")
    n_shared = first.isin(second).sum()
    return any((first + x).isin(second).sum() > _MIN_SHIFT_GAIN * n_shared + 1 for x in shifts)


def relabel(dates: pd.Index, rows: pd.Index, places: np.ndarray) -> pd.Index:
    """Return the labels of `rows` at these places. Where a place is -1, the date stays."""
    if isinstance(rows, pd.DatetimeIndex):
        others = pd.DatetimeIndex(as_dates(dates))
        if others.tz and rows.tz:
            others = others.tz_convert(rows.tz)
        else:
            is_summer = np.zeros(len(dates), bool)
            others = others.tz_localize(None).tz_localize(rows.tz, is_summer, "shift_forward")
        return rows[places].where(places >= 0, others)
    return rows.astype(object)[places].where(places >= 0, dates.astype(object))


# Frequency

_DAYS_IN_A_YEAR = 365.25
_TRADING_DAYS = {5: 252, 6: 312, 7: 365}  # in a year, by those in a week
_PERIODS_BY_STEP = {7.0: 52, 30.4: 12, 91.3: 4, 365.2: 1}  # in a year, by their length in days
_FREQUENCY_WORDS = {52: "weekly", 12: "monthly", 4: "quarterly", 1: "yearly"}
_INTRADAY_STEP = 0.9  # days; the 23 hours of a change to summer time are still a day
_STEP_TOLERANCE = 0.1  # relative
_WEEKEND_SHARE = 0.25  # a market that never closes has 2/7 of its days on weekends
_MAX_DAILY_MEAN_STEP = 3.1  # days, so that a lone step from Friday to Monday is daily
_MIN_WEEKS = 4  # that show on which weekdays a market is closed
_MAX_STRAY_DAYS = 0.1  # on such a weekday, relative to the commonest one
_MAX_HOLIDAY_WEEKS = 3
_MIN_DAILY_PERIODS = 180  # in a year: four days a week, less holidays
_FOUR_WEEKS, _FOUR_WEEKS_TOLERANCE = 28, 0.7  # days


def frequency(rows: Any, given: float | None = None) -> float:
    """Return the number of periods in a year: `given`, or else from the dates, or else 1."""
    if given is not None:
        return checks.positive(given, "periods_per_year")
    dates = without_zone(as_dates(rows))
    if not isinstance(dates, pd.DatetimeIndex) or dates.nunique() < 2:
        return 1
    steps = _steps_in_days(dates.unique().sort_values())
    median_step = float(np.median(steps))
    mean_step = float(steps.mean())
    days, rows_by_day = np.unique(dates.to_numpy("datetime64[D]"), return_counts=True)
    has_weekends = (~np.is_busday(days)).mean() > _WEEKEND_SHARE

    has_no_breaks = mean_step < (1 + _STEP_TOLERANCE) * median_step
    if has_no_breaks and mean_step < _INTRADAY_STEP and len(days) > 1:  # around the clock
        return _DAYS_IN_A_YEAR / mean_step
    if median_step < _INTRADAY_STEP:
        n_days = _count_days_of_odd_weeks(days, has_weekends)
        return _rows_in_a_full_day(rows_by_day) * (
            n_days or _TRADING_DAYS[7 if has_weekends else 5]
        )
    if len(days) < 2 or (_are_consecutive(days, has_weekends) and mean_step < _MAX_DAILY_MEAN_STEP):
        n_days = _count_days_of_odd_weeks(days, has_weekends)
        return n_days or _TRADING_DAYS[_days_in_a_week(days, has_weekends)]
    if len(steps) > 2 and abs(mean_step - _FOUR_WEEKS) < _FOUR_WEEKS_TOLERANCE:
        return 13
    for step, periods in _PERIODS_BY_STEP.items():
        if abs(median_step / step - 1) < _STEP_TOLERANCE:
            return periods
    return _DAYS_IN_A_YEAR / mean_step


def count_periods_per_year(rows: pd.Index) -> float | None:
    """Return the number of rows in a year, or None if they have no dates."""
    return frequency(rows) if has_dates(rows) else None


def is_usual_frequency(periods_per_year: float) -> bool:
    """Return whether so many periods in a year are about daily, weekly, monthly or quarterly."""
    return any(abs(periods_per_year / x - 1) < _STEP_TOLERANCE for x in (365, 252, 52, 12, 4))


def _rows_in_a_full_day(rows_by_day: np.ndarray) -> float:
    """Return the usual count of intraday rows. The first and the last day may be cut short."""
    if len(rows_by_day) > 2:
        return float(np.median(rows_by_day[1:-1]))
    return int(rows_by_day.max())


def _are_consecutive(days: np.ndarray, has_weekends: bool) -> bool:
    """Return whether at least half of the days are followed by the next trading day."""
    steps = np.diff(days).astype(int) if has_weekends else np.busday_count(days[:-1], days[1:])
    return bool(np.quantile(steps, 0.5, method="lower") <= 1)


def _count_days_of_odd_weeks(days: np.ndarray, has_weekends: bool) -> int | None:
    """Count the trading days in a year, if a week has under five, or spans a weekend but not all.

    No convention holds for such a week, as 252 does for five days. So its weekdays are counted,
    less the share that are holidays. A long closure is no holiday.
    """
    by_weekday = np.bincount((days.astype(int) + 3) % 7, minlength=7)  # from Monday
    is_open = by_weekday > _MAX_STRAY_DAYS * by_weekday.max()
    is_odd = is_open.sum() < (7 if has_weekends else 5)
    if by_weekday.max() < _MIN_WEEKS or not is_odd:
        return None
    steps = np.busday_count(days[:-1], days[1:], weekmask=is_open.tolist())
    steps = steps[steps <= _MAX_HOLIDAY_WEEKS * is_open.sum()]
    return round(_DAYS_IN_A_YEAR / 7 * float(is_open.sum() / steps.mean()))


def _days_in_a_week(days: np.ndarray, has_weekends: bool) -> int:
    """Return 5, 6 or 7. A weekday counts if it has over a tenth of the rows, and over two."""
    if has_weekends:
        return 7
    rows_by_weekday = np.bincount(days.astype(int) % 7)
    n_weekdays = (rows_by_weekday > max(0.1 * len(days), 2)).sum()
    return 6 if n_weekdays == 6 else 5


def name_frequency(rows: pd.Index) -> str:
    """Return the frequency as a word, such as "daily", or "" without dates."""
    if not has_dates(rows) or len(rows) < 2:
        return ""
    periods = frequency(rows)
    if _MIN_DAILY_PERIODS <= int(periods) <= _TRADING_DAYS[7]:
        return "daily"
    otherwise = "intraday" if periods > _TRADING_DAYS[7] else "irregular"
    return _FREQUENCY_WORDS.get(int(periods), otherwise)


def with_frequency(noun: str, rows: pd.Index) -> str:
    """Put the rows' frequency before a noun, as in "daily returns", if they have dates."""
    return f"{name_frequency(rows)} {noun}".lstrip()


# Calendar periods

_PANDAS_CODES = {"weekly": "W", "monthly": "M", "quarterly": "Q", "yearly": "Y"}
_PERIOD_SYNONYMS = {  # pandas' "m", "me" and "ms", and so on
    code.lower() + suffix: period
    for period, code in _PANDAS_CODES.items()
    for suffix in ("", "e", "s")
}


def period_numbers(rows: Any, period: str, option: str) -> np.ndarray:
    """Number each row by its week, month, quarter or year: 0 for the first, 1 for the next seen.

    `option` is the name under which the user gave `period`.
    """
    code = _PANDAS_CODES[checks.choice(period, _PANDAS_CODES, option, _PERIOD_SYNONYMS)]
    dates = as_dates(rows)
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError(f"{option} cannot be {period} without dates. Give the rows dates.")
    return np.asarray(pd.factorize(dates.tz_localize(None).to_period(code))[0])


def parse_span(span: Any, name: object) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the first and the last moment of a pair of dates. A month or a year counts whole."""
    try:
        first, last = (pd.Period(labels.show(date)) for date in span)
        start = first.start_time
        end = last.end_time.floor("s")
    except (TypeError, ValueError, AttributeError):  # the last is for an empty text, which is NaT
        raise InputError(f"Give {name} a first and a last date, as YYYY-MM-DD.") from None
    if start > end:
        raise InputError(f"The dates of {name} are reversed. Give {last} first, and then {first}.")
    return start, end
