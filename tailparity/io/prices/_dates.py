"""Which columns hold the dates, whole or in parts, and what those are."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.counted_dates import YEARS, counted_dates, decimal_months, of_parts
from tailparity._core.errors import InputError
from tailparity._core.spelt_dates import month_number, spelt_dates
from tailparity._core.types import Array
from tailparity.io.prices._columns import Column
from tailparity.io.tables._cells import is_missing, is_number
from tailparity.io.tables._titles import OTHER_DATES, TICKERS, Meaning, is_date_word, words_of

_SURE = 20  # counts in order, that are taken for dates under any title
_SURE_IF_LONG, _LONG = 5, 1e7  # fewer do, if they have eight digits or more
_MOST_GUESSED = 8  # columns in which such dates are looked for
_RANGES = {
    Meaning.YEAR: YEARS,
    Meaning.QUARTER: range(1, 5),
    Meaning.MONTH: range(1, 13),
    Meaning.WEEK: range(54),
    Meaning.DAY: range(1, 32),
}


@dataclass(frozen=True, eq=False)
class Times:
    """The dates of some rows. They are read only if they are used."""

    column: Column
    rows: np.ndarray  # a mask
    read: Callable[[], pd.Index]
    are_dates: bool = True  # or else the rows' numbers
    in_parts: bool = False  # of which `column` is the year

    @cached_property
    def index(self) -> pd.Index:
        """A label for each of the `rows`."""
        return self.read()

    @property
    def n_distinct(self) -> int:
        """Found without reading them, where that might fail."""
        return self.index.nunique() if self.in_parts else len(self.column.coded[1])

    @property
    def are_of_an_event(self) -> bool:
        """Such as a settlement or a dividend."""
        return not OTHER_DATES.isdisjoint(words_of(self.column.title))


def find_times(
    columns: list[Column], dayfirst: bool | None, given: Column | None
) -> tuple[list[Times], list[Column]]:
    """Every column that could date the rows, and the columns that say something else of time."""
    parts = {x.meaning: x for x in columns[::-1] if x.meaning and _is_part(x)}
    clocks = [x for x in columns if x.has_clock_times or _counts_time_of_day(x)]
    others = [x for x in columns if x.sample is not None and x not in (*parts.values(), *clocks)]
    found = [y for x in others if (y := _of_column(x, dayfirst, x is columns[0], given))]
    if given and given not in parts.values() and all(x.column is not given for x in found):
        raise _no_dates(given)
    most = max((x.n_distinct for x in found if x.are_dates and not x.are_of_an_event), default=0)
    if most < 2:
        parts = parts if Meaning.YEAR in parts else _leading_parts(columns) or parts
    dated = _of_parts(parts)
    if dated is None and most < 2:
        guesses = (_counted(x, _SURE) for x in others[:_MOST_GUESSED])
        dated = next((x for x in guesses if x and x.are_dates), None)
    if dated and (dated.n_distinct > most or given in parts.values()):
        found += [dated] if all(x.column is not dated.column for x in found) else []
        given = dated.column if given in parts.values() else given
    if not any(x.are_dates for x in found):  # a lone "Month" or "Time" may count the rows
        found += [y for x in (*parts.values(), *clocks) if (y := _counted(x, 0))]
        parts, clocks = {}, [x for x in clocks if x.has_clock_times]
    spent = [*parts.values(), *clocks, *(x.column for x in found)]
    if not any(x.are_dates for x in found):
        _require_no_unread_dates([x for x in columns if x not in spent and x.sample], columns[:2])
        return found[:1], spent
    dated_by = [x for x in found if x.are_dates and given in (None, x.column)]
    return [_with_clock(x, clocks) for x in dated_by or found], spent


def _no_dates(column: Column) -> InputError:
    return InputError(
        f"{str(column.sample)[:40]!r} under {column} is not a date. Write it as YYYY-MM-DD, or "
        "name another date_column."
    )


def _require_no_unread_dates(columns: list[Column], leading: list[Column]) -> None:
    """Rows that are taken as undated might run backwards."""
    for column in columns:
        is_titled = is_date_word(column.title) and len(column.title.split()) == 1
        if is_titled and column.title.lower() != "data":
            raise _no_dates(column)
        if column in leading and (column.has_words or not is_number(column.sample)):
            raise _no_dates(column)


def _of_column(
    column: Column, dayfirst: bool | None, is_first: bool, given: Column | None
) -> Times | None:
    if column.has_dates:
        codes, distinct = column.coded
        present = np.array([not is_missing(x) for x in (*distinct, "")])
        rows, places = present[codes], np.cumsum(present) - 1
        cells = distinct[present[:-1]].tolist()
        return Times(column, rows, lambda: spelt_dates(cells, dayfirst)[places[codes[rows]]])
    is_titled = is_date_word(column.title) and (is_first or column.title not in TICKERS)
    if is_titled or column is given:
        return _counted(column, 0)
    if is_first or not column.title:
        found = _counted(column, _SURE if column.title else 2)
        return found if found and found.index.is_unique else None
    return None


def _counted(column: Column, fewest: int) -> Times | None:
    """Unless `fewest` is 0, they must be whole and in order, and dates need so many."""
    if column.numbers is None:
        return None
    rows = ~np.isnan(column.numbers)
    codes, values = pd.factorize(column.numbers[rows])
    steps = np.diff(values)
    if len(codes) < 2:
        return None
    dates: Any = decimal_months(values) if len(values) >= fewest else None
    is_ordered = (steps > 0).all() or (steps < 0).all()
    if dates is None and fewest and not (column.is_whole and is_ordered):
        return None
    is_count = column.is_whole and len(values) == len(codes) and (np.abs(steps) == 1).all()
    if is_count and values[0] in (0, 1) and steps[0] == 1:
        return Times(
            column, rows, partial(pd.RangeIndex, int(values[0]), int(values[-1]) + 1), False
        )
    if len(values) < (min(fewest, _SURE_IF_LONG) if values.min() > _LONG else fewest):
        return None
    dates = counted_dates(values) if dates is None else dates
    if dates is not None:
        return Times(column, rows, lambda: dates[codes])
    return Times(column, rows, lambda: pd.Index(values.astype(int)), False) if is_count else None


def _part_numbers(column: Column, meaning: Meaning) -> Array | None:
    """If all of its cells can be that part of a date."""
    if column.numbers is not None:
        values = column.numbers
    else:
        codes, distinct = column.coded
        named = [month_number(x) if meaning is Meaning.MONTH else _quarter(x) for x in distinct]
        values = np.array([*(x or -1 for x in named), np.nan])[codes]
    known = values[~np.isnan(values)]
    return values if known.size and np.isin(known, _RANGES[meaning]).all() else None


def _quarter(cell: Any) -> int | None:
    return int(cell[1]) if re.fullmatch(r"[Qq][1-4]", str(cell)) else None


def _is_part(column: Column) -> bool:
    meaning = column.meaning
    return meaning in _RANGES and meaning is not None and _part_numbers(column, meaning) is not None


def _leading_parts(columns: list[Column]) -> dict[Any, Column]:
    """Under any titles: a year, a month and perhaps a day, that make each row's own date."""
    year, month, day = Meaning.YEAR, Meaning.MONTH, Meaning.DAY
    for order in (year, month), (year, month, day), (day, month, year):
        parts = dict(zip(order, columns, strict=False))
        fit = len(columns) > len(order) and all(
            _part_numbers(parts[x], x) is not None for x in order
        )
        if fit and not pd.DataFrame({x: parts[x].coded[0] for x in order}).duplicated().any():
            return parts
    return {}


def _of_parts(parts: dict[Any, Column]) -> Times | None:
    if Meaning.YEAR not in parts:
        return None
    numbers: dict[Meaning, Any] = {x: _part_numbers(column, x) for x, column in parts.items()}
    years = numbers[Meaning.YEAR]
    ones, rows = np.ones(len(years)), ~np.isnan(years)
    months = numbers.get(Meaning.MONTH, 3 * numbers.get(Meaning.QUARTER, ones) - 2)
    days = numbers.get(Meaning.DAY, ones) if Meaning.MONTH in numbers else ones
    dates = of_parts(years[rows], months[rows], days[rows])
    if dates.hasnans:
        row = np.flatnonzero(rows)[dates.isna().argmax()]
        shown = ", ".join(f"{column} {column.cells[row]}" for column in parts.values())
        raise InputError(f"{shown} is no date. Correct it.")
    return Times(parts[Meaning.YEAR], rows, lambda: dates, in_parts=True)


def _counts_time_of_day(column: Column) -> bool:
    """As hours, as 1600 or as 160000. Larger counts, and rows' numbers, are no such times."""
    if column.meaning is not Meaning.TIME or column.place == 0 or column.sample is None:
        return False
    return (
        column.is_whole
        and column.numbers is not None
        and not (np.abs(column.numbers) >= 240_000).any()
    )


def _with_clock(times: Times, clocks: list[Column]) -> Times:
    """With the time of day that stands nearest to these dates."""
    if not clocks:
        return times
    clock = min(clocks, key=lambda x: abs(x.place - times.column.place - 0.25))

    def read() -> pd.Index:
        if times.index.is_unique:
            return times.index
        codes, distinct = clock.coded
        offsets = pd.to_timedelta(np.append(_seconds(clock, distinct), 0)[codes[times.rows]], "s")
        return pd.DatetimeIndex(times.index + offsets).as_unit("us")

    return replace(times, read=read)


def _seconds(clock: Column, distinct: np.ndarray) -> Array:
    if clock.numbers is None:
        texts = [f"2000-01-01 {'0:00' if is_missing(x) else x}" for x in distinct]
        return np.asarray((spelt_dates(texts, None) - pd.Timestamp("2000")).total_seconds())
    counts = np.nan_to_num(pd.to_numeric(distinct, errors="coerce"))
    counts = counts * (10_000 if counts.max() <= 24 else 100 if counts.max() <= 2400 else 1)
    return np.asarray(counts // 10_000 * 3600 + counts // 100 % 100 * 60 + counts % 100)


def by_day(dates: pd.Index, securities: np.ndarray | int = 0) -> pd.Index:
    """Times matter only where a security has several in a day."""
    if not isinstance(dates, pd.DatetimeIndex) or dates.is_normalized:
        return dates
    rows = pd.DataFrame({"time": dates, "security": securities}).drop_duplicates()
    several = rows.assign(time=rows["time"].dt.normalize()).duplicated().any()
    return dates if several else dates.normalize()
