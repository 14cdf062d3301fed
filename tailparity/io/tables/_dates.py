"""Cells as dates. The whole column decides the order of day and month."""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"([ T,]+\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?)?"
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)? ?(Z|UTC|GMT|[+-]\d\d:?\d\d)$")
_WEEKDAY = re.compile(r"^'?((mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?", re.IGNORECASE)
_YEAR_FIRST = re.compile(
    rf"\d{{4}}([-/.]\d\d?[-/.]\d\d?{_TIME}|[-/M]\d\d?|-?Q[1-4])", re.IGNORECASE
)
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}|\d\d)({_TIME})", re.IGNORECASE)
_NAMED = re.compile(
    rf"((\d{{1,4}}[- /.]*)?{_MONTH}[- /]*(\d\d?,? +)?\d{{2,4}}|\d\d?/\d{{4}}){_TIME}", re.IGNORECASE
)
_DIGITS = {8: "%Y%m%d", 6: "%Y%m", 4: "%Y"}
_WORDS = {
    "date",
    "dates",
    "datum",
    "data",
    "fecha",
    "day",
    "month",
    "year",
    "time",
    "timestamp",
    "period",
}
TICKERS = {"DATA", "DAY", "TIME", "YEAR"}  # of those words
# Seconds in a unit, the origin, and the range of counts that is likely to mean dates.
_COUNTS = (
    (86400, "1899-12-30", 1e4, 8e4),  # Excel's days, from 1927 to 2119
    (1, "1970", 1e8, 5e9),  # Unix seconds, from 1973 to 2128
    (1e-3, "1970", 1e11, 5e12),  # and milliseconds
)


def is_date_word(label: str) -> bool:
    """Whether a header says that its column holds dates."""
    return bool(_WORDS & set(re.split(r"[\W_]+", label.lower())))


def _bare(cell: str) -> str:
    """A zone is dropped, not converted: a market's close belongs to its own calendar day."""
    return _WEEKDAY.sub("", _ZONE.sub("", cell))


def is_date(cell: Any) -> bool:
    """Whether the cell is a date, and could be no number."""
    if not isinstance(cell, str):
        return isinstance(cell, date)
    text = _bare(cell)
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED))


def spelt_dates(cells: list[Any], dayfirst: bool | None) -> pd.DatetimeIndex:
    """Of cells that pass `is_date`."""
    texts = [_bare(x if isinstance(x, str) else x.isoformat()) for x in cells]
    readings = {
        first: _read(texts, first) for first in ((True, False) if dayfirst is None else (dayfirst,))
    }
    found, *other = sorted(readings.values(), key=lambda dates: np.count_nonzero(dates.isna()))
    if found.hasnans:
        raise InputError(
            f"{texts[int(found.isna().argmax())]!r} is no date like the others. Correct it."
        )
    if other and not other[0].hasnans and not found.equals(other[0]):
        raise InputError(
            f"{texts[int((found != other[0]).argmax())]!r} and all other dates can be read with "
            "the day or with the month first. Set dayfirst to say which."
        )
    return _by_day(found)


def _read(texts: list[str], dayfirst: bool) -> pd.DatetimeIndex:
    def ordered(text: str) -> str:
        parts = _YEAR_LAST.fullmatch(text)
        if parts:
            day, month = parts.group(1, 2) if dayfirst else parts.group(2, 1)
            return f"{_year(parts[3])}-{month:0>2}-{day:0>2}{parts[4]}" if int(month) < 13 else ""
        parts = re.fullmatch(rf"({_MONTH})[- /](\d\d)", text, re.IGNORECASE)
        if parts:
            return f"{parts[1]} {_year(parts[3])}"
        parts = re.fullmatch(rf"(\d\d?[- /]*{_MONTH}[- /]*)(\d\d)", text, re.IGNORECASE)
        if parts:
            return f"{parts[1]}{_year(parts[3])}"
        parts = re.fullmatch(r"(\d{4})-?Q([1-4])", text, re.IGNORECASE)
        if parts:
            return f"{parts[1]}-{3 * int(parts[2]) - 2:02}"
        parts = re.fullmatch(r"(\d{4})(?:M|[-/.](?=\d\d?$))(\d\d?)", text)
        return f"{parts[1]}-{parts[2]:0>2}" if parts else text

    iso = [*map(ordered, texts)]
    found = pd.Series(pd.to_datetime(iso, format="ISO8601", errors="coerce"))
    retry = [
        k for k in np.flatnonzero(found.isna()).tolist() if not re.fullmatch(r"[\d-]*", iso[k])
    ]
    if retry:
        found = found.astype("datetime64[us]")
        found[retry] = pd.to_datetime([iso[k] for k in retry], format="mixed", errors="coerce")
    return pd.DatetimeIndex(found)


def _year(digits: str) -> int:
    """Two digits mean the latest such year that is at most next year."""
    latest = date.today().year + 1
    return int(digits) if len(digits) == 4 else latest - (latest - int(digits)) % 100


def counted_dates(cells: list[Any], label: str) -> pd.Index | None:
    """Numbers that are really dates or row numbers, or None. Without a label they are in order."""
    values = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float)
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    steps, said = np.diff(values), is_date_word(label)
    ordered = (steps > 0).all() or (steps < 0).all()
    if not (said or (ordered and not (values % 1).any())):
        return None
    if (steps == 1).all() and values[0] in (0, 1):
        return pd.RangeIndex(int(values[0]), int(values[-1]) + 1)
    if not (said or not label or len(values) >= 20):
        return None
    digits = [f"{x:.0f}" for x in values]
    form = _DIGITS.get(len(digits[0]))
    if form:
        dates = pd.to_datetime(digits, format=form, errors="coerce")
        if not dates.hasnans and dates.year.min() >= 1800 and dates.year.max() < 2200:
            return dates.as_unit("us")
    for unit, origin, least, most in _COUNTS:
        if least < values.min() and values.max() < most:
            times = pd.Timestamp(origin) + pd.to_timedelta(values * unit, "s")
            return _by_day(pd.DatetimeIndex(times).round("s"))
    return pd.Index(values.astype(int)) if (np.abs(steps) == 1).all() else None


def _by_day(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Times matter only where a day has several."""
    days = dates.normalize()
    return (days if days.nunique() == dates.nunique() else dates).as_unit("us")
