"""Reading a column of cells as dates, whether they are written as text or as numbers.

A column is read as a whole, because one cell is often ambiguous: "03/04/2024" may have its day or
its month first, and 19723 may count days from Excel's origin or from R's.

Text goes through three steps. `_normalize` removes what does not bear on the date, and translates
it. `is_date` then matches one of three layouts. `_to_iso` puts the year first, and pandas parses
the result.
"""

import re
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.types import Array

# Names of months

# How each month begins in German, French, Spanish, Italian, Portuguese and Dutch, where that
# differs from English.
_FOREIGN_MONTHS = {
    "jan": "ene gen jän",
    "feb": "fév fev",
    "mar": "mär mrz mrt maa",
    "apr": "avr abr",
    "may": "mai mag mei",
    "jun": "juin giu",
    "jul": "juil lug",
    "aug": "aoû aou ago",
    "sep": "set",
    "oct": "okt ott out",
    "nov": "",
    "dec": "dez déc dic",
}
_MONTHS = list(_FOREIGN_MONTHS)
_ENGLISH_MONTH = {
    prefix: month
    for month, foreign in _FOREIGN_MONTHS.items()
    for prefix in (month, *foreign.split())
}
_MONTH_IN_ANY_LANGUAGE = re.compile(  # with the "de" of "3 de enero de 2024"
    rf"(?:\bde )?(?<![^\W\d])({'|'.join(_ENGLISH_MONTH)})[^\W\d]*(?: de\b)?", re.IGNORECASE
)


def month_number(cell: Any) -> int | None:
    """Return 1 to 12 for a cell that holds a month's name, and None for any other."""
    name = _translate_months(str(cell).removesuffix("."))
    return _MONTHS.index(name) + 1 if name in _MONTHS else None


def _translate_months(text: str) -> str:
    """Replace each month's name by its three letters in English."""
    return _MONTH_IN_ANY_LANGUAGE.sub(
        lambda match: _ENGLISH_MONTH.get(match[1].lower(), match[0]), text
    )


# Recognizing one cell of text

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"([ T,]+\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?)?"

# The three layouts. First 2024-01-31, 2024M01 or 2024Q1.
_YEAR_FIRST = re.compile(
    rf"\d{{4}}([-/.]\d\d?[-/.]\d\d?{_TIME}|[-/M]\d\d?|-?Q[1-4])", re.IGNORECASE
)
# 31.01.2024 or 1/31/24.
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}|\d\d)({_TIME})", re.IGNORECASE)
# 31-Jan-2024, Jan 31, 2024 or 01/2024.
_PLAIN_MONTH = re.compile(
    rf"((\d{{1,4}}[- /.]*)?{_MONTH}[- /]*(\d\d?,? +)?\d{{2,4}}|\d\d?/\d{{4}}){_TIME}", re.IGNORECASE
)
# Every date has two parts. This quick test spares most titles the slow ones.
_TWO_PARTS = re.compile(r"\d\D+\d|[^\W\d]{3}.*\d|\d.[^\W\d]{3}")

_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)? ?(Z|UTC|GMT|[+-]\d\d:?\d\d)$")
_WEEKDAY = re.compile(r"^'?((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?", re.IGNORECASE)
_EAST_ASIAN = re.compile(r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?")
_ISO_WEEK = re.compile(r"^(\d{4})-?W(\d\d)$")
_COMPACT_TIMESTAMP = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)[ T](\d\d):?(\d\d):?(\d\d)?Z?$")
_REWRITES = (
    # "2024. 1. 31." and "2024.01.31." become 2024-1-31 and 2024-01-31.
    (
        re.compile(r"^(\d{4})[-.] (\d\d?)[-.] (\d\d?)\.?|^(\d{4})\.(\d\d?)\.(\d\d?)\.$"),
        r"\1\4-\2\5-\3\6",
    ),
    # "Q1 2024" and "2024 Q1" become 2024Q1.
    (re.compile(r"^(Q[1-4])[- /](\d{4})$|^(\d{4}) (Q[1-4])$"), r"\2\3\1\4"),
    # "2024 jan" becomes "jan 2024".
    (re.compile(rf"^(\d{{4}})[- ]{_MONTH}$"), r"\2 \1"),
)
_FRIDAY = 5


def is_date(cell: Any) -> bool:
    """Return whether a cell is a date or the text of one. A number such as 20240131 is not."""
    if not isinstance(cell, str):
        return isinstance(cell, date)
    if not _TWO_PARTS.search(cell):
        return False
    text = _normalize(cell)
    return any(layout.fullmatch(text) for layout in (_YEAR_FIRST, _YEAR_LAST, _PLAIN_MONTH))


def _normalize(cell: str) -> str:
    """Return the text of a date in one of the three layouts, without its weekday or its zone.

    A zone is dropped, not converted: a market's close belongs to its own calendar day.
    """
    text = _ZONE.sub("", cell)
    text = _WEEKDAY.sub("", text)
    text = _translate_months(text)
    text = _EAST_ASIAN.sub(lambda match: "-".join(filter(None, match.groups())), text)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    text = _ISO_WEEK.sub(_friday_of_week, text)
    return _COMPACT_TIMESTAMP.sub(
        lambda match: "{}-{}-{} {}:{}:{}".format(*match.groups(default="00")), text
    )


def _friday_of_week(week: re.Match[str]) -> str:
    """Return the Friday of a week such as 2024-W05, or the text itself if there is no such week."""
    with suppress(ValueError):
        return date.fromisocalendar(int(week[1]), int(week[2]), _FRIDAY).isoformat()
    return week[0]


# Parsing a column of text

_ISO_LINES = re.compile(r"(?:\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?\n)*+")
_MONTH_AND_SHORT_YEAR = re.compile(rf"({_MONTH})[- /](\d\d)", re.IGNORECASE)
_DAY_MONTH_AND_SHORT_YEAR = re.compile(rf"(\d\d?[- /]*{_MONTH}[- /]*)(\d\d)", re.IGNORECASE)
_YEAR_AND_QUARTER = re.compile(r"(\d{4})-?Q([1-4])", re.IGNORECASE)
_YEAR_AND_MONTH = re.compile(r"(\d{4})(?:M|[-/.](?=\d\d?$))(\d\d?)")
_DIGITS_AND_DASHES = re.compile(r"[\d-]*")
_LATEST_YEAR = 2300  # later years are of another calendar, such as the Thai one


def first_non_date(cells: list[Any]) -> Any:
    """Return the first cell that is not a date, or None if all are dates."""
    if _are_iso(cells):
        return None
    return next((cell for cell in cells if not is_date(cell)), None)


def parse_text_dates(cells: list[Any], dayfirst: bool | None) -> pd.DatetimeIndex:
    """Return the dates in a column of text or of date objects, or raise an `InputError`.

    If `dayfirst` is None, the column itself must show whether the day or the month comes first.
    """
    stray = first_non_date(cells)
    if stray is not None:
        raise InputError(f"{str(stray)[:40]!r} is no date like the others. Correct it.")
    dates = _parse_unambiguously(cells, dayfirst)
    if dates.max().year > _LATEST_YEAR:
        raise InputError(f"{dates.max():%F} is too far ahead. Give years of the common era.")
    return dates


def possible_readings(cells: list[Any]) -> list[pd.DatetimeIndex]:
    """Return each reading under which all cells are dates: month first, day first, both or none."""
    if first_non_date(cells) is not None:
        return []
    texts = _normalize_column(cells)
    orders = (False, True) if _YEAR_LAST.fullmatch(texts[0]) else (False,)
    readings = [_parse(texts, dayfirst) for dayfirst in orders]
    return [dates for dates in readings if not dates.hasnans]


def _are_iso(cells: list[Any]) -> bool:
    """Return whether all cells are in ISO 8601, the usual case, by one match of the column."""
    if not all(isinstance(cell, str) for cell in cells):
        return False
    return bool(_ISO_LINES.fullmatch("\n".join([*cells, ""])))


def _parse_unambiguously(cells: list[Any], dayfirst: bool | None) -> pd.DatetimeIndex:
    """Return the one reading under which all cells are dates. Refuse none, and two that differ."""
    if _are_iso(cells):
        dates = pd.DatetimeIndex(pd.to_datetime(cells, format="ISO8601", errors="coerce"))
        if not dates.hasnans:
            return dates.as_unit("us")

    texts = _normalize_column(cells)
    orders = (True, False) if dayfirst is None else (dayfirst,)
    readings = [_parse(texts, order) for order in orders]
    best, *others = sorted(readings, key=lambda reading: np.count_nonzero(reading.isna()))
    if best.hasnans:
        unreadable = texts[int(best.isna().argmax())]
        raise InputError(f"{unreadable!r} is no date like the others. Correct it.")
    for other in others:
        if not other.hasnans and not best.equals(other):
            ambiguous = texts[int((best != other).argmax())]
            raise InputError(
                f"{ambiguous!r} and all other dates can be read with the day or with the month "
                "first. Set dayfirst to say which."
            )
    return best.as_unit("us")


def _normalize_column(cells: list[Any]) -> list[str]:
    return [_normalize(cell if isinstance(cell, str) else cell.isoformat()) for cell in cells]


def _parse(texts: list[str], dayfirst: bool) -> pd.DatetimeIndex:
    """Parse normalized texts, giving NaT for any that is no date in this order of day and month."""
    iso = [_to_iso(text, dayfirst) for text in texts]
    dates = pd.Series(pd.to_datetime(iso, format="ISO8601", errors="coerce"))
    # Names of months and "pm" need pandas' slow parser. Plain digits do not get that second
    # chance, since it would swap their day and month to make them fit.
    failed = np.flatnonzero(dates.isna()).tolist()
    retry = [row for row in failed if not _DIGITS_AND_DASHES.fullmatch(iso[row])]
    if retry:
        dates = dates.astype("datetime64[us]")
        dates[retry] = pd.to_datetime([iso[row] for row in retry], format="mixed", errors="coerce")
    return pd.DatetimeIndex(dates)


def _to_iso(text: str, dayfirst: bool) -> str:
    """Rewrite a normalized date in ISO 8601. One that names its month only gets its full year."""
    if parts := _YEAR_LAST.fullmatch(text):
        day, month = parts.group(1, 2) if dayfirst else parts.group(2, 1)
        if int(month) > 12:
            return ""
        return f"{_full_year(parts[3])}-{month:0>2}-{day:0>2}{parts[4]}"
    if parts := _MONTH_AND_SHORT_YEAR.fullmatch(text):
        return f"{parts[1]} {_full_year(parts[3])}"
    if parts := _DAY_MONTH_AND_SHORT_YEAR.fullmatch(text):
        return f"{parts[1]}{_full_year(parts[3])}"
    if parts := _YEAR_AND_QUARTER.fullmatch(text):
        first_month = 3 * int(parts[2]) - 2
        return f"{parts[1]}-{first_month:02}"
    if parts := _YEAR_AND_MONTH.fullmatch(text):
        return f"{parts[1]}-{parts[2]:0>2}"
    return text


def _full_year(digits: str) -> int:
    """Return a year in full. Two digits mean the latest such year that is at most next year."""
    if len(digits) == 4:
        return int(digits)
    next_year = date.today().year + 1
    return next_year - (next_year - int(digits)) % 100


# Parsing a column of numbers


class _Clock(NamedTuple):
    """A way to write a time as a count, with the range in which a count is likely to mean that."""

    seconds_per_unit: float
    origin: str
    low: float
    high: float


YEARS = range(1800, 2200)  # those that a number may stand for
_FORMAT_BY_LENGTH = {14: "%Y%m%d%H%M%S", 12: "%Y%m%d%H%M", 8: "%Y%m%d", 6: "%Y%m", 4: "%Y"}
_CLOCKS = (
    _Clock(86400, "1899-12-30", 1e4, 8e4),  # Excel's days, from 1927 to 2119
    # Unix times in seconds and their fractions, from 1973 to 2128
    *(_Clock(unit, "1970", 1e8 / unit, 5e9 / unit) for unit in (1, 1e-3, 1e-6, 1e-9)),
)
_UNITS_PER_SECOND = 1, 1e3, 1e6, 1e9
_MAX_UNIX_SECONDS = 5e9  # either way: from 1811 to 2128
_MIN_UNIX_STEPS = 2
_MIN_WHOLE_HOURS = 0.8  # the share of steps; a market may change its hours by half of one
_R_DAYS_LOW, _R_DAYS_HIGH = 1000, 25_000  # R counts days from 1970
_MIN_R_DAYS = 8  # fewer rows could all be weekdays by chance


def parse_numeric_dates(values: Array) -> pd.DatetimeIndex | None:
    """Return the dates that these finite numbers stand for, or None if no one reading fits all.

    The readings are tried in this order: digits such as 20240131 or 202401, R's days, Unix
    times by their steps, Excel's days and Unix times by their size, and months such as 2024.01.
    """
    for parse in (
        _parse_digits,
        _parse_r_days,
        _parse_unix_days,
        _parse_clock_counts,
        parse_decimal_months,
    ):
        dates = parse(values)
        if dates is not None:
            return dates
    return None


def _parse_digits(values: Array) -> pd.DatetimeIndex | None:
    """Read whole numbers of one length as year, month, day and so on, such as 20240131."""
    digits = [f"{value:.0f}" for value in values]
    date_format = _FORMAT_BY_LENGTH.get(len(digits[0]))
    if date_format is None or (values % 1).any() or len(set(map(len, digits))) > 1:
        return None
    dates = pd.to_datetime(digits, format=date_format, errors="coerce")
    if dates.hasnans or not dates.year.isin(YEARS).all():
        return None
    return dates.as_unit("us")


def _parse_r_days(values: Array) -> pd.DatetimeIndex | None:
    """Read days since 1970, if all are weekdays. As Excel's days, some would fall on weekends."""
    in_range = values.min() > _R_DAYS_LOW and values.max() < _R_DAYS_HIGH
    if not in_range or len(values) < _MIN_R_DAYS or (values % 1).any():
        return None
    days = np.datetime64("1970-01-01") + values.astype(int).astype("timedelta64[D]")
    return pd.DatetimeIndex(days).as_unit("us") if np.is_busday(days).all() else None


def _parse_clock_counts(values: Array) -> pd.DatetimeIndex | None:
    """Read Excel's days or Unix times, whichever the size of the numbers suggests."""
    for clock in _CLOCKS:
        if clock.low < values.min() and values.max() < clock.high:
            elapsed = pd.to_timedelta(values * clock.seconds_per_unit, "s")
            return pd.DatetimeIndex(pd.Timestamp(clock.origin) + elapsed).round("s").as_unit("us")
    return None


def _parse_unix_days(values: Array) -> pd.DatetimeIndex | None:
    """Read Unix times of days or longer periods. Around 1970 only their steps show the unit.

    Most steps are whole hours, and the usual one is from a day to a year.
    """
    steps = np.diff(np.unique(values))
    if len(steps) < _MIN_UNIX_STEPS:
        return None
    for unit in _UNITS_PER_SECOND:
        is_usual = 0.9 < np.median(steps) / unit / 86400 < 370
        are_hours = (np.round(steps / unit) % 3600 == 0).mean() > _MIN_WHOLE_HOURS
        if is_usual and are_hours and np.abs(values).max() / unit < _MAX_UNIX_SECONDS:
            return pd.DatetimeIndex(pd.to_datetime(np.round(values / unit), unit="s")).as_unit("us")
    return None


def parse_decimal_months(values: Array) -> pd.DatetimeIndex | None:
    """Read 1871.01 as January and 1871.1 as October, if the steps are months or quarters."""
    if len(values) < 3 or not YEARS.start < values.min() < values.max() < YEARS.stop:
        return None
    years, months = np.divmod(np.round(100 * values, 6), 100)
    steps = np.diff(np.sort(12 * years + months))
    if not np.isin(months, range(1, 13)).all() or np.median(steps) not in (1, 3):
        return None
    return dates_from_parts(years, months, np.ones(len(values)))


def dates_from_parts(years: Array, months: Array, days: Array) -> pd.DatetimeIndex:
    """Combine years, months and days into dates, with NaT where they make none."""
    parts = pd.DataFrame({"year": years, "month": months, "day": days})
    return pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce")).as_unit("us")
