"""Each column's role: dates, an identifier of securities, figures, or none.

A wide table has a row for each date, as under "date,AAPL,KO". A long table has a row for each date
and security, as under "date,ticker,close", and `pivot_long_table` makes it wide.
"""

import re
import unicodedata
from bisect import bisect
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import labels, limits
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity._core.types import Array
from tailparity.io.prices._columns import Column, build_columns, find_column
from tailparity.io.prices._dates import TimeAxis, drop_closing_times, find_time_axes
from tailparity.io.tables._cells import is_whole_float
from tailparity.io.tables._layout import Layout
from tailparity.io.tables._titles import Meaning, classify_title

_IDENTIFIERS = Meaning.TICKER, Meaning.IDENTIFIER, Meaning.PERMANENT_IDENTIFIER
# The share of rows that must repeat a date for a column of any title to count as an identifier.
_MIN_REPEATED_DATES = 0.2
_MAX_PAIRED_COLUMNS = 6  # among which a pair of identifiers is looked for


class ColumnChoice(NamedTuple):
    """The user's `date_column`, `id_column` and `value_column`: titles, or numbers from 1."""

    date: str | int | None = None
    identifier: str | int | None = None
    value: str | int | None = None


class Securities(NamedTuple):
    """The security to which each dated row of a long table belongs."""

    codes: np.ndarray  # places in `names`, or -1 for a row that is left out
    names: list[str]
    keys: list[Column]  # the one or two columns that identify a security
    notes: list[str]


class Roles(NamedTuple):
    """A table's columns by role."""

    axes: list[TimeAxis]  # several if the assets have dates of their own
    securities: Securities | None  # None for a wide table
    figures: list[Column]
    notes: list[str]

    def axis_for(self, column: Column) -> TimeAxis:
        """Return the dates of a column of figures: the nearest to its left, or else the first."""
        n_to_the_left = bisect(self.axes, column.place, key=lambda axis: axis.column.place)
        return self.axes[max(n_to_the_left - 1, 0)]


def assign_roles(layout: Layout, dayfirst: bool | None, given: ColumnChoice) -> Roles:
    """Give each column a role, by the user's choice, its title and its cells."""
    columns = build_columns(layout)
    date = identifier = None
    if given.date is not None:
        date = find_column(columns, given.date, "date_column")
    if given.identifier is not None:
        identifier = find_column(columns, given.identifier, "id_column")
    remaining = [x for x in columns if x is not identifier]

    candidates, time_columns = find_time_axes(remaining, dayfirst, date)
    remaining = [x for x in remaining if x not in time_columns]
    if candidates:
        axes = _choose_axes(candidates, remaining)
    else:
        n_rows = len(layout.line_numbers)
        all_rows = np.ones(n_rows, bool)
        axes = [TimeAxis(columns[0], all_rows, lambda: pd.RangeIndex(n_rows), has_dates=False)]
    axis = axes[0]

    notes = []
    securities = _find_securities(remaining, axis, identifier) if len(axes) == 1 else None
    if securities:
        if len(securities.names) > 1 and not axis.has_dates:
            raise InputError(f"The rows of each {securities.keys[0]} need dates. Set date_column.")
        remaining = [x for x in remaining if x not in securities.keys]
        notes += securities.notes
    if candidates:  # an untitled column before the dates is an exported index
        remaining = [x for x in remaining if x.place > axis.column.place or x.title]

    texts = [x for x in remaining if x.holds_words and not (securities and _is_identifier(x))]
    codes = [x for x in remaining if x not in texts and _is_code(x, securities, axis)]
    figures = [x for x in remaining if x not in texts and x not in codes]
    if not figures:
        raise InputError("There are no figures. Check the separator between the columns.")
    notes += [f"passed over the text in {column}" for column in texts]
    if codes:
        notes.append(f"passed over {labels.listing(codes, 4)}")
    if len(axes) == 1 and len(candidates) > 1:
        notes.append(f"dated by {axis.column}")
    return Roles(axes, securities, figures, notes)


def _choose_axes(candidates: list[TimeAxis], others: list[Column]) -> list[TimeAxis]:
    """Return the axis that dates all rows, or one for each block, as under "Date,A,Date,B"."""
    if len(candidates) == 1:
        return candidates
    usable = [axis for axis in candidates if not axis.dates_an_event] or candidates

    def merit(axis: TimeAxis) -> tuple[bool, int]:
        return _has_plain_title(axis), axis.n_distinct

    best = max(usable, key=merit)
    if _repeats_dates(best):  # a long table, which has one axis
        rivals = [x for x in usable if merit(x) == merit(best) and not x.index.equals(best.index)]
        if rivals:
            raise InputError(
                f"Both {best.column} and {rivals[0].column} could date the rows. Set date_column."
            )
        return [best]
    # Axes with no figures between them date the same block. Take the last with a plain title.
    figure_places = [x.place for x in others if not x.is_empty and not x.holds_words]
    axes_by_block: dict[int, list[TimeAxis]] = {}
    for axis in usable:
        block = bisect(figure_places, axis.column.place)
        if block < len(figure_places) and (not _repeats_dates(axis) or _has_plain_title(axis)):
            axes_by_block.setdefault(block, []).append(axis)
    return [max(reversed(axes), key=_has_plain_title) for axes in axes_by_block.values()] or [best]


def _has_plain_title(axis: TimeAxis) -> bool:
    """Return whether an axis is titled as just a date: "Date" or "Date2", but not "Fixing date"."""
    return axis.is_in_parts or classify_title(re.sub(r"\d", "", axis.column.title)) is Meaning.DATE


def _repeats_dates(axis: TimeAxis) -> bool:
    return axis.n_distinct < int(axis.rows.sum())


def _is_identifier(column: Column) -> bool:
    """Return whether a column has an identifier's title, such as "ISIN", and holds no prices."""
    return column.meaning in _IDENTIFIERS and column.holds_labels


def _is_code(column: Column, securities: Securities | None, axis: TimeAxis) -> bool:
    """Return whether a column holds codes, and no figures.

    Those are row numbers, a further identifier, or a label that each security keeps, as its SIC.
    """
    if column.is_empty:
        return False
    is_identifier = _is_identifier(column)
    if (is_identifier or column.place < axis.column.place) and column.counts_rows:
        return True
    if is_identifier:
        return bool(securities) or column.numbers is None or len(column.distinct) == 1
    if not securities or column.meaning or not column.holds_labels:
        return False
    pairs = pd.DataFrame({"security": securities.codes, "label": column.codes[axis.rows]})
    return len(pairs.drop_duplicates()) == len(securities.names) < len(column.cells)


def _find_securities(
    columns: list[Column], axis: TimeAxis, given: Column | None
) -> Securities | None:
    """Return the securities of a long table, or None for a wide one.

    The key is the first column, or else pair of columns, that tells each date's rows apart.
    Permanent identifiers are tried first, then tickers, other known titles, and unknown ones.
    """
    if given:
        return _identify_rows([given], columns, axis)
    titled = [x for x in columns if _is_identifier(x) and not x.is_empty]
    titled.sort(key=lambda x: (x.meaning is not Meaning.TICKER, x.numbers is not None))
    titled = [x for x in titled if not _is_row_id(x)]
    repeated_share = axis.index.duplicated().mean()
    if not repeated_share:  # a column of tickers may still name the only security
        tickers = [x for x in titled if x.meaning is Meaning.TICKER]
        return _identify_rows(tickers[:1], columns, axis) if tickers else None

    candidates = titled
    if repeated_share >= _MIN_REPEATED_DATES:
        unknown = [x for x in columns if not x.meaning and _holds_recurring_labels(x, axis)]
        candidates = titled + sorted(unknown, key=lambda x: x.numbers is not None)
    if not candidates:
        return None
    complete = [x for x in candidates if (x.codes[axis.rows] >= 0).all()]
    singles = sorted(complete, key=lambda x: x.meaning is not Meaning.PERMANENT_IDENTIFIER)
    # A second key must be text: a column of whole numbers could tell repeated rows apart by chance.
    pairs = [
        [x, y] for x, y in combinations(complete[:_MAX_PAIRED_COLUMNS], 2) if y.numbers is None
    ]
    for keys in [[x] for x in singles] + pairs:
        if _tell_rows_apart(keys, axis):
            return _identify_rows(keys, candidates, axis)
    return _identify_rows(candidates[:1], candidates, axis)  # pivoting will name the repeats


def _is_row_id(column: Column) -> bool:
    """Return whether each row has a number of its own, as under a database's "id"."""
    return column.numbers is not None and len(column.distinct) == len(column.cells) > 1


def _holds_recurring_labels(column: Column, axis: TimeAxis) -> bool:
    """Return whether a column holds labels that occur twice or more on average, and no dates."""
    if not column.holds_labels:
        return False
    return 0 < 2 * len(column.distinct) <= axis.rows.sum() and not column.holds_dates


def _tell_rows_apart(keys: list[Column], axis: TimeAxis) -> bool:
    """Return whether no two rows agree in their date and in all of these columns."""
    codes = {key.place: key.codes[axis.rows] for key in keys}
    return not pd.DataFrame({-1: axis.index} | codes).duplicated().any()


def _read_labels(column: Column, axis: TimeAxis) -> np.ndarray:
    """Return each dated row's cell as text: 7203.0 as "7203", and Excel's "'0700" as "0700"."""
    texts = [f"{x:.0f}" if is_whole_float(x) else str(x).lstrip("'") for x in column.distinct]
    return np.asarray(np.array([*texts, ""], object)[column.codes[axis.rows]])


def _identify_rows(keys: list[Column], others: list[Column], axis: TimeAxis) -> Securities:
    """Return the securities that one or two key columns name."""
    notes: list[str] = []
    row_names = _read_labels(keys[0], axis)
    if len(keys) == 2:
        row_names, notes = _combine_keys(row_names, _read_labels(keys[1], axis))
    codes, names = pd.factorize(row_names)
    if len(keys) == 1 and keys[0].meaning is Meaning.PERMANENT_IDENTIFIER:
        tickers = _find_latest_tickers(codes, len(names), others, axis)
        names = names if tickers is None else tickers
    return _merge_spellings(Securities(codes, names.tolist(), keys, notes), axis)


def _combine_keys(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return each row's name from two keys, such as "VOD LN" from a ticker and a venue, and notes.

    If one key holds fields, such as "close" and "volume", the other names the securities, and only
    the rows of the best field get a name.
    """
    for fields, names in (first, second), (second, first):
        field = _choose_field(pd.unique(fields))
        if field is not None:
            return pd.Series(names).where(fields == field).to_numpy(), [f"from {field}"]
    return first + " " + second, []


def _choose_field(words: np.ndarray) -> str | None:
    """Return the best title of a price or a return among the words, if most are known titles."""
    meanings = {word: classify_title(word) or Meaning.OTHER_FIELD for word in words}
    best = min(meanings, key=lambda word: meanings[word])
    are_titles = 2 * sum(classify_title(word) is not None for word in words) > len(words)
    return str(best) if are_titles and meanings[best] < Meaning.OPEN_HIGH_LOW_VOLUME else None


def _find_latest_tickers(
    codes: np.ndarray, n_securities: int, columns: list[Column], axis: TimeAxis
) -> np.ndarray | None:
    """Return each security's latest ticker, if all have their own: "META" for "FB" and "META"."""
    by_date = axis.index.argsort(kind="stable")
    for column in columns:
        if column.meaning is Meaning.TICKER:
            tickers = pd.Series(_read_labels(column, axis)[by_date], codes[by_date])
            latest = tickers[tickers != ""].groupby(level=0).last()
            if latest.nunique() == n_securities:
                return latest.to_numpy()
    return None


def _merge_spellings(securities: Securities, axis: TimeAxis) -> Securities:
    """Merge "aapl" and "AAPL" under the commoner spelling, unless they share a date."""
    spellings: dict[str, list[int]] = {}
    for code, name in enumerate(securities.names):
        spellings.setdefault(unicodedata.normalize("NFKC", name).casefold(), []).append(code)
    targets = np.arange(len(securities.names))
    notes = list(securities.notes)
    for group in spellings.values():
        if len(group) == 1:
            continue
        rows = np.isin(securities.codes, group)
        shown = " and ".join(ascii(securities.names[code]) for code in group)
        if axis.index[rows].has_duplicates:
            warn(
                f"{shown} differ only in spelling, but share dates, so they were read as different "
                "assets. If they are one, remove the repeated rows.",
                SuspectDataWarning,
            )
        else:
            targets[group] = np.bincount(securities.codes[rows]).argmax()
            notes.append(f"took {shown} as one")
    new_codes, kept = pd.factorize(targets)
    codes = np.append(new_codes, -1)[securities.codes]
    return Securities(codes, [securities.names[code] for code in kept], securities.keys, notes)


def pivot_long_table(values: Array, axis: TimeAxis, securities: Securities) -> pd.DataFrame:
    """Return a table by date and security, from one figure for each dated row."""
    names = securities.names
    is_nameless = np.isin(securities.codes, [code for code, name in enumerate(names) if not name])
    is_orphan = is_nameless & ~np.isnan(values)
    if is_orphan.any():
        date = labels.show(axis.index[is_orphan][0])
        raise InputError(f"A row of {date} has a figure but no {securities.keys[0]}. Add it.")
    kept = (securities.codes >= 0) & ~is_nameless
    codes = securities.codes[kept]
    rows, dates = pd.factorize(drop_closing_times(axis.index[kept], codes), sort=True)
    limits.require_file_cells(len(dates) * len(names))
    is_repeat = pd.Index(rows * len(names) + codes).duplicated()
    if is_repeat.any():
        code = codes[is_repeat][0]
        repeated = labels.listing(dates[np.unique(rows[is_repeat & (codes == code)])])
        raise InputError(
            f"Repeated dates: {repeated}, for {names[code]}. Remove the repeats, or set "
            "id_column to the column that tells the securities apart."
        )
    table = np.full((len(dates), len(names)), np.nan)
    table[rows, codes] = values[kept]
    return pd.DataFrame(table, dates, names).drop(columns="", errors="ignore")
