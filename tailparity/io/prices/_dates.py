"""Finding the columns that date a table's rows, and reading them.

Dates may be written out ("2024-01-02"), numeric (20240102, Excel's 45293, a Unix time), or split
into columns for the year, the month, the day and the time of day.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core.date_parsing import (
    YEARS,
    dates_from_parts,
    month_number,
    parse_decimal_months,
    parse_numeric_dates,
    parse_text_dates,
)
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.io.prices._columns import Column
from tailparity.io.tables._cells import is_missing, is_number
from tailparity.io.tables._titles import (
    EVENT_WORDS,
    TICKER_HOMONYMS,
    Meaning,
    is_date_title,
    split_words,
)

_DateParts: TypeAlias = dict[Meaning, Column]  # the columns of the year, the month and so on

# How many distinct numbers, whole and in order, it takes to read a column as dates.
_MIN_DATES_UNDER_ANY_TITLE = 20
_MIN_DATES_WITHOUT_TITLE = 2
_MIN_DATES_OF_EIGHT_DIGITS = 5
_MAX_GUESSED_COLUMNS = 8  # in which dates are looked for under any title
_PART_RANGES = {
    Meaning.YEAR: YEARS,
    Meaning.QUARTER: range(1, 5),
    Meaning.MONTH: range(1, 13),
    Meaning.WEEK: range(54),
    Meaning.DAY: range(1, 32),
}
_PART_ORDERS = (
    (Meaning.YEAR, Meaning.MONTH),
    (Meaning.YEAR, Meaning.MONTH, Meaning.DAY),
    (Meaning.DAY, Meaning.MONTH, Meaning.YEAR),
)
_END_OF_DAY = 240_000  # as HHMMSS


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The dates that a column gives the rows. They are parsed only if they are used."""

    column: Column
    rows: np.ndarray  # a mask of the rows that have a date
    parse: Callable[[], pd.Index]
    has_dates: bool = True  # or else the column only numbers the rows
    is_in_parts: bool = False  # of which `column` is the year

    @cached_property
    def index(self) -> pd.Index:
        """The date of each row that has one."""
        return self.parse()

    @property
    def n_distinct(self) -> int:
        """The number of distinct dates, found without parsing text, which might fail."""
        return self.index.nunique() if self.is_in_parts else len(self.column.distinct)

    @property
    def dates_an_event(self) -> bool:
        """Whether the title is that of an event's date, such as "Settlement Date"."""
        return not EVENT_WORDS.isdisjoint(split_words(self.column.title))


def find_time_axes(
    columns: list[Column], dayfirst: bool | None, given: Column | None
) -> tuple[list[TimeAxis], list[Column]]:
    """Return the axes that could date the rows, and all columns that hold anything of time.

    Besides whole dates, those are the parts of a date ("Year", "Month") and clocks, which give the
    time of day. `given` is the user's `date_column`. A table without dates gets at most one axis,
    which numbers its rows.
    """
    parts = _find_titled_parts(columns)
    clocks = [x for x in columns if x.holds_clock_times or _holds_numeric_times(x)]
    others = [x for x in columns if not x.is_empty and x not in (*parts.values(), *clocks)]
    attempts = (_read_whole_dates(x, dayfirst, x is columns[0], x is given) for x in others)
    axes = list(filter(None, attempts))
    if given and given not in parts.values() and all(x.column is not given for x in axes):
        raise _not_a_date(given)

    # Dates from parts are added if they tell more rows apart than whole dates do. If no column
    # has two distinct dates, parts and numeric dates are also looked for under unknown titles.
    n_dates = max((x.n_distinct for x in axes if x.has_dates and not x.dates_an_event), default=0)
    if n_dates < 2 and Meaning.YEAR not in parts:
        parts = _guess_leading_parts(columns) or parts
    alternative = _combine_parts(parts)
    if alternative is None and n_dates < 2:
        alternative = _guess_numeric_dates(others)
    is_part_given = given in parts.values()
    if alternative and (alternative.n_distinct > n_dates or is_part_given):
        if all(x.column is not alternative.column for x in axes):
            axes.append(alternative)
        if is_part_given:
            given = alternative.column

    if not any(x.has_dates for x in axes):  # a lone "Month" or "Time" may number the rows
        axes += filter(None, (_read_numeric_dates(x) for x in (*parts.values(), *clocks)))
        parts = {}
        clocks = [x for x in clocks if x.holds_clock_times]
    time_columns = [*parts.values(), *clocks, *(x.column for x in axes)]
    if not any(x.has_dates for x in axes):
        _require_no_unread_dates(columns, time_columns)
        return axes[:1], time_columns
    usable = [x for x in axes if x.has_dates and given in (None, x.column)]
    return [_add_time_of_day(axis, clocks) for axis in usable or axes], time_columns


def _not_a_date(column: Column) -> InputError:
    return InputError(
        f"{str(column.first_value)[:40]!r} under {column} is not a date. Write it as YYYY-MM-DD, "
        "or name another date_column."
    )


def _require_no_unread_dates(columns: list[Column], time_columns: list[Column]) -> None:
    """Refuse a table whose dates seem to be in an unknown form, since it might run backwards.

    The signs are a one-word title such as "Date", or text like "01 Muharram" in a leading column.
    """
    for column in columns:
        if column in time_columns or not column.first_value:
            continue
        is_titled = is_date_title(column.title) and len(column.title.split()) == 1
        if is_titled and column.title.lower() != "data":  # only some languages mean a date by that
            raise _not_a_date(column)
        if column in columns[:2] and (column.holds_words or not is_number(column.first_value)):
            raise _not_a_date(column)


def _read_whole_dates(
    column: Column, dayfirst: bool | None, is_first: bool, is_given: bool
) -> TimeAxis | None:
    """Return the axis of a column that holds whole dates, or None.

    Numbers count only under a date's title, without a title, or in the first column.
    """
    if column.holds_dates:
        return _read_written_dates(column, dayfirst)
    is_titled = is_date_title(column.title) and (is_first or column.title not in TICKER_HOMONYMS)
    if is_titled or is_given:
        return _read_numeric_dates(column)
    if column.title and not is_first:
        return None
    min_dates = _MIN_DATES_UNDER_ANY_TITLE if column.title else _MIN_DATES_WITHOUT_TITLE
    axis = _read_numeric_dates(column, min_dates)
    return axis if axis and axis.index.is_unique else None


def _read_written_dates(column: Column, dayfirst: bool | None) -> TimeAxis:
    """Return the axis of dates such as "3 Feb 2025". Each distinct one is parsed once."""
    is_present = np.array([not is_missing(cell) for cell in (*column.distinct, "")])
    texts = column.distinct[is_present[:-1]].tolist()
    rows = is_present[column.codes]
    places_in_texts = np.cumsum(is_present) - 1
    return TimeAxis(
        column, rows, lambda: parse_text_dates(texts, dayfirst)[places_in_texts[column.codes[rows]]]
    )


def _read_numeric_dates(column: Column, min_dates: int = 0) -> TimeAxis | None:
    """Return the axis of numbers such as 20240102, 45293 or 1871.01, or of a count 1, 2, 3.

    `min_dates` is for a column that no title vouches for. It then needs so many distinct numbers,
    and they must be whole and in order, or else consecutive months such as 1871.01 and 1871.02.
    """
    if column.numbers is None:
        return None
    rows = ~np.isnan(column.numbers)
    codes, values = pd.factorize(column.numbers[rows])
    if len(codes) < 2:
        return None
    steps = np.diff(values)
    months = parse_decimal_months(values) if len(values) >= min_dates else None
    is_ordered = (steps > 0).all() or (steps < 0).all()
    if min_dates and months is None and not (column.holds_integers and is_ordered):
        return None
    is_count = column.holds_integers and len(values) == len(codes) and (np.abs(steps) == 1).all()
    if is_count and values[0] in (0, 1) and steps[0] == 1:
        row_numbers = pd.RangeIndex(int(values[0]), int(values[-1]) + 1)
        return TimeAxis(column, rows, lambda: row_numbers, has_dates=False)
    if values.min() > 10**7:
        min_dates = min(min_dates, _MIN_DATES_OF_EIGHT_DIGITS)
    if len(values) < min_dates:
        return None
    dates = parse_numeric_dates(values) if months is None else months
    if dates is not None:
        return TimeAxis(column, rows, lambda: dates[codes])
    if is_count:
        return TimeAxis(column, rows, lambda: pd.Index(values.astype(int)), has_dates=False)
    return None


def _guess_numeric_dates(columns: list[Column]) -> TimeAxis | None:
    """Return the first column of numeric dates under any title, such as 20240102 under "when"."""
    for column in columns[:_MAX_GUESSED_COLUMNS]:
        axis = _read_numeric_dates(column, _MIN_DATES_UNDER_ANY_TITLE)
        if axis and axis.has_dates:
            return axis
    return None


def _read_part(column: Column, part: Meaning) -> Array | None:
    """Return a column as one part of a date, if all cells can be that: 2 or "Feb" as a month."""
    values = column.numbers
    if values is None:
        parse = month_number if part is Meaning.MONTH else _parse_quarter
        values = np.array([*(parse(cell) or -1 for cell in column.distinct), np.nan])[column.codes]
    present = values[~np.isnan(values)]
    return values if present.size and np.isin(present, _PART_RANGES[part]).all() else None


def _parse_quarter(cell: Any) -> int | None:
    return int(cell[1]) if re.fullmatch(r"[Qq][1-4]", str(cell)) else None


def _find_titled_parts(columns: list[Column]) -> _DateParts:
    """Return the leftmost column that is titled as each part, such as "Year", and can be it."""
    parts = {}
    for column in reversed(columns):
        part = column.meaning
        if part is not None and part in _PART_RANGES and _read_part(column, part) is not None:
            parts[part] = column
    return parts


def _guess_leading_parts(columns: list[Column]) -> _DateParts:
    """Return the first columns as parts if they give each row its own date, as in "2001,1,98.5"."""
    for order in _PART_ORDERS:
        if len(columns) <= len(order):
            continue
        parts = dict(zip(order, columns, strict=False))
        if any(_read_part(column, part) is None for part, column in parts.items()):
            continue
        codes = pd.DataFrame({part: column.codes for part, column in parts.items()})
        if not codes.duplicated().any():
            return parts
    return {}


def _combine_parts(parts: _DateParts) -> TimeAxis | None:
    """Return the axis that parts with a year make. A year, quarter or month is its first day."""
    if Meaning.YEAR not in parts:
        return None
    numbers: dict[Meaning, Any] = {part: _read_part(column, part) for part, column in parts.items()}
    years = numbers[Meaning.YEAR]
    rows = ~np.isnan(years)
    ones = np.ones(len(years))
    months = numbers.get(Meaning.MONTH, 3 * numbers.get(Meaning.QUARTER, ones) - 2)
    days = numbers.get(Meaning.DAY, ones) if Meaning.MONTH in numbers else ones
    dates = dates_from_parts(years[rows], months[rows], days[rows])
    if dates.hasnans:
        row = np.flatnonzero(rows)[dates.isna().argmax()]
        shown = ", ".join(f"{column} {column.cells[row]}" for column in parts.values())
        raise InputError(f"{shown} is no date. Correct it.")
    return TimeAxis(parts[Meaning.YEAR], rows, lambda: dates, is_in_parts=True)


def _holds_numeric_times(column: Column) -> bool:
    """Return whether a column titled "Time" holds times of day such as 16, 1600 or 160000.

    As the first column it numbers the rows, and with larger numbers it holds Unix times.
    """
    if column.meaning is not Meaning.TIME or column.place == 0 or column.is_empty:
        return False
    if column.numbers is None or not column.holds_integers:
        return False
    return not (np.abs(column.numbers) >= _END_OF_DAY).any()


def _add_time_of_day(axis: TimeAxis, clocks: list[Column]) -> TimeAxis:
    """Add the nearest column of times to the dates, if a date repeats. A tie goes to the right."""
    if not clocks:
        return axis
    clock = min(clocks, key=lambda x: (abs(x.place - axis.column.place), -x.place))

    def parse() -> pd.Index:
        if axis.index.is_unique:
            return axis.index
        seconds = np.append(_seconds_since_midnight(clock), 0)[clock.codes[axis.rows]]
        return pd.DatetimeIndex(axis.index + pd.to_timedelta(seconds, "s")).as_unit("us")

    return replace(axis, parse=parse)


def _seconds_since_midnight(clock: Column) -> Array:
    """Return each distinct cell of a column of times in seconds."""
    if clock.numbers is None:
        texts = [f"2000-01-01 {'0:00' if is_missing(cell) else cell}" for cell in clock.distinct]
        return np.asarray((parse_text_dates(texts, None) - pd.Timestamp("2000")).total_seconds())
    hhmmss = np.nan_to_num(pd.to_numeric(clock.distinct, errors="coerce"))
    if hhmmss.max() <= 24:  # HH
        hhmmss = hhmmss * 10_000
    elif hhmmss.max() <= 2400:  # HHMM
        hhmmss = hhmmss * 100
    return np.asarray(hhmmss // 10_000 * 3600 + hhmmss // 100 % 100 * 60 + hhmmss % 100)


def drop_closing_times(dates: pd.Index, securities: np.ndarray | int = 0) -> pd.Index:
    """Drop the time of day, unless a security has several times in one day.

    Closes at 16:00 and at 17:30 then share a row. `securities` has a code for each date.
    """
    if not isinstance(dates, pd.DatetimeIndex) or dates.is_normalized:
        return dates
    rows = pd.DataFrame({"time": dates, "security": securities}).drop_duplicates()
    is_intraday = rows.assign(time=rows["time"].dt.normalize()).duplicated().any()
    return dates if is_intraday else dates.normalize()
