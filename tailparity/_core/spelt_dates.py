"""Cells as dates. The whole column decides the order of day and month."""

import re
from contextlib import suppress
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
_TWO_PARTS = re.compile(
    r"\d\D+\d|[^\W\d]{3}.*\d|\d.[^\W\d]{3}"
)  # which every spelling has; it spares most titles
_COMPACT = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)[ T](\d\d):?(\d\d):?(\d\d)?Z?$")
_ASIAN = re.compile(r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?")
_REORDERED = (
    (
        re.compile(r"^(\d{4})[-.] (\d\d?)[-.] (\d\d?)\.?|^(\d{4})\.(\d\d?)\.(\d\d?)\.$"),
        r"\1\4-\2\5-\3\6",
    ),
    (re.compile(r"^(Q[1-4])[- /](\d{4})$|^(\d{4}) (Q[1-4])$"), r"\2\3\1\4"),
    (re.compile(rf"^(\d{{4}})[- ]{_MONTH}$"), r"\2 \1"),
)
_ISO_WEEK = re.compile(r"^(\d{4})-?W(\d\d)$")
_LATEST_YEAR = 2300  # later ones are of another calendar
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?\n)*+")
# How the months begin in German, French, Spanish, Italian, Portuguese and Dutch, where not as here.
_MONTHS = {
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
_IN_ENGLISH = {x: month for month, row in _MONTHS.items() for x in (month, *row.split())}
_ANY_MONTH = re.compile(
    rf"(?:\bde )?(?<![^\W\d])({'|'.join(_IN_ENGLISH)})[^\W\d]*(?: de\b)?", re.IGNORECASE
)


def month_number(cell: Any) -> int | None:
    """Of a month's name."""
    name = _ANY_MONTH.sub(_in_english, str(cell).removesuffix("."))
    return [*_MONTHS].index(name) + 1 if name in _MONTHS else None


def _in_english(month: re.Match[str]) -> str:
    return _IN_ENGLISH.get(month[1].lower(), month[0])


def _bare(cell: str) -> str:
    """A zone is dropped, not converted: a market's close belongs to its own calendar day."""
    text = _ANY_MONTH.sub(_in_english, _WEEKDAY.sub("", _ZONE.sub("", cell)))
    text = _ASIAN.sub(lambda found: "-".join(filter(None, found.groups())), text)
    for pattern, form in _REORDERED:
        text = pattern.sub(form, text)
    text = _ISO_WEEK.sub(lambda x: _friday(int(x[1]), int(x[2])) or x[0], text)
    return _COMPACT.sub(lambda x: "{}-{}-{} {}:{}:{}".format(*x.groups("00")), text)


def _friday(year: int, week: int) -> str | None:
    with suppress(ValueError):
        return date.fromisocalendar(year, week, 5).isoformat()
    return None


def is_date(cell: Any) -> bool:
    """Whether the cell is a date, and could be no number."""
    if not isinstance(cell, str):
        return isinstance(cell, date)
    if not _TWO_PARTS.search(cell):
        return False
    text = _bare(cell)
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED))


def _are_iso(cells: list[Any]) -> bool:
    """The usual spelling, which needs no look at each cell."""
    return all(isinstance(x, str) for x in cells) and bool(_ISO.fullmatch("\n".join([*cells, ""])))


def first_stray(cells: list[Any]) -> Any:
    """The first cell that is no date, if there is one."""
    return None if _are_iso(cells) else next((x for x in cells if not is_date(x)), None)


def spelt_dates(cells: list[Any], dayfirst: bool | None) -> pd.DatetimeIndex:
    """Of cells that are written as dates."""
    stray = first_stray(cells)
    if stray is not None:
        raise InputError(f"{str(stray)[:40]!r} is no date like the others. Correct it.")
    found = _in_one_way(cells, dayfirst)
    if found.max().year > _LATEST_YEAR:
        raise InputError(f"{found.max():%F} is too far ahead. Give years of the common era.")
    return found


def _in_one_way(cells: list[Any], dayfirst: bool | None) -> pd.DatetimeIndex:
    if _are_iso(cells):
        found = pd.DatetimeIndex(pd.to_datetime(cells, format="ISO8601", errors="coerce"))
        if not found.hasnans:
            return found.as_unit("us")
    texts = _texts(cells)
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
    return found.as_unit("us")


def readings_of(cells: list[Any]) -> list[pd.DatetimeIndex]:
    """Every way in which all of the cells are dates: with the day first, and with the month."""
    if first_stray(cells) is not None:
        return []
    texts = _texts(cells)
    orders = (False, True) if _YEAR_LAST.fullmatch(texts[0]) else (False,)
    return [dates for dates in (_read(texts, first) for first in orders) if not dates.hasnans]


def _texts(cells: list[Any]) -> list[str]:
    return [_bare(x if isinstance(x, str) else x.isoformat()) for x in cells]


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
