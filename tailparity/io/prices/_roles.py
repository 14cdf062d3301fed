"""A long table, with a row for each date and security: which column tells the securities apart."""

import re
import unicodedata
from bisect import bisect
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import labels, limits
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity._core.labels import listing
from tailparity._core.types import Array
from tailparity.io.prices._columns import Column, columns_of, named
from tailparity.io.prices._dates import Times, by_day, find_times
from tailparity.io.tables._layout import Layout
from tailparity.io.tables._titles import Meaning, meaning_of

_IDENTIFIERS = Meaning.NAME, Meaning.IDENTIFIER, Meaning.LASTING_IDENTIFIER
_LEAST_REPEATS = 0.2  # of the rows; fewer repeated dates are a fault, unless a title says otherwise
_MOST_PAIRED = 6


class Securities(NamedTuple):
    """Whose each dated row is. -1 marks a row that is left out."""

    codes: np.ndarray
    names: list[str]
    columns: list[Column]
    notes: list[str]


def is_identifier(column: Column) -> bool:
    """Whether its title says so, and its cells can be no prices."""
    return column.meaning in _IDENTIFIERS and (column.numbers is None or column.is_whole)


def find_securities(columns: list[Column], times: Times, given: Column | None) -> Securities | None:
    """None for a table that has a row for each date."""
    if given:
        return _securities([given], columns, times)
    named = [x for x in columns if is_identifier(x) and x.sample is not None]
    named.sort(key=lambda x: (x.meaning is not Meaning.NAME, x.numbers is not None))
    repeats = times.index.duplicated().mean()
    if not repeats:
        one = [x for x in named if x.meaning is Meaning.NAME and not _numbers_the_rows(x)]
        return _securities(one[:1], columns, times) if one else None
    others = [x for x in columns if x not in named and not x.meaning and repeats >= _LEAST_REPEATS]
    others = [x for x in others if (x.numbers is None or x.is_whole) and _recurs(x, times)]
    named = [x for x in named if not _numbers_the_rows(x)]
    lasting = [x for x in named if x.meaning is Meaning.LASTING_IDENTIFIER]
    candidates = [*named, *sorted(others, key=lambda x: x.numbers is not None)]
    whole = [x for x in candidates if (x.coded[0][times.rows] >= 0).all()]
    singles = [[x] for x in (*lasting, *whole) if x in whole]
    # A second key must be text: a column of whole numbers could tell repeated rows apart by chance.
    pairs = [[*x] for x in combinations(whole[:_MOST_PAIRED], 2) if x[1].numbers is None]
    for keys in (*singles, *pairs):
        if not _keyed(keys, times).duplicated().any():
            return _securities(keys, candidates, times)
    return _securities(candidates[:1], candidates, times) if candidates else None


def _numbers_the_rows(column: Column) -> bool:
    return column.numbers is not None and len(column.coded[1]) == len(column.cells) > 1


def _recurs(column: Column, times: Times) -> bool:
    return 0 < 2 * len(column.coded[1]) <= times.rows.sum() and not column.has_dates


def _keyed(keys: list[Column], times: Times) -> pd.DataFrame:
    return pd.DataFrame({-1: times.index} | {x.place: x.coded[0][times.rows] for x in keys})


def _text(cell: Any) -> str:
    return f"{cell:.0f}" if isinstance(cell, float) and cell % 1 == 0 else str(cell).lstrip("'")


def _names(column: Column, times: Times) -> np.ndarray:
    codes, distinct = column.coded
    return np.asarray(np.array([*map(_text, distinct), ""], object)[codes[times.rows]])


def _securities(keys: list[Column], others: list[Column], times: Times) -> Securities:
    cells, notes = [_names(key, times) for key in keys], []
    for k, found in enumerate(cells if len(keys) > 1 else []):
        field = _best_field(pd.unique(found))
        if field is not None:  # the other key tells the securities apart, and this their fields
            cells, notes = (
                [pd.Series(cells[1 - k]).where(found == field).to_numpy()],
                [f"from {field}"],
            )
            break
    codes, names = pd.factorize(cells[0] if len(cells) == 1 else cells[0] + " " + cells[1])
    if len(keys) == 1 and keys[0].meaning is Meaning.LASTING_IDENTIFIER:
        names = _latest_tickers(codes, names, others, times)
    return _merged(Securities(codes, names.tolist(), keys, notes), times)


def _best_field(words: np.ndarray) -> str | None:
    meanings = {word: meaning_of(word) or Meaning.OTHER_FIELD for word in words}
    best = min(meanings, key=lambda word: meanings[word])
    is_known = 2 * sum(meaning_of(word) is not None for word in words) > len(words)
    return str(best) if is_known and meanings[best] < Meaning.BAR else None


def _latest_tickers(codes: np.ndarray, names: Any, others: list[Column], times: Times) -> Any:
    """In place of lasting identifiers, if every security has one of its own."""
    order = times.index.argsort(kind="stable")
    for column in (x for x in others if x.meaning is Meaning.NAME):
        tickers = pd.Series(_names(column, times)[order], codes[order])
        latest = tickers[tickers != ""].groupby(level=0).last()
        if latest.nunique() == len(names):
            return latest.to_numpy()
    return names


def _merged(found: Securities, times: Times) -> Securities:
    """Spellings of one name become one security, unless they share a date."""
    spellings: dict[str, list[int]] = {}
    for k, name in enumerate(found.names):
        spellings.setdefault(unicodedata.normalize("NFKC", name).casefold(), []).append(k)
    targets, notes = np.arange(len(found.names)), [*found.notes]
    for group in (x for x in spellings.values() if len(x) > 1):
        rows, shown = (
            np.isin(found.codes, group),
            " and ".join(ascii(found.names[k]) for k in group),
        )
        if times.index[rows].has_duplicates:
            warn(
                f"{shown} differ only in spelling, but share dates, so they were read as different "
                "assets. If they are one, remove the repeated rows.",
                SuspectDataWarning,
            )
        else:
            targets[group] = np.bincount(found.codes[rows]).argmax()
            notes.append(f"took {shown} as one")
    places, kept = pd.factorize(targets)
    codes = np.append(places, -1)[found.codes]
    return Securities(codes, [found.names[k] for k in kept], found.columns, notes)


def pivoted(values: Array, times: Times, securities: Securities) -> pd.DataFrame:
    """A column for each security, from a figure for each dated row."""
    nameless = np.isin(securities.codes, [k for k, x in enumerate(securities.names) if not x])
    lost = nameless & ~np.isnan(values)
    if lost.any():
        date = labels.show(times.index[lost][0])
        raise InputError(f"A row of {date} has a figure but no {securities.columns[0]}. Add it.")
    kept = (securities.codes >= 0) & ~nameless
    codes = securities.codes[kept]
    rows, dates = pd.factorize(by_day(times.index[kept], codes), sort=True)
    limits.require_file_cells(len(dates) * len(securities.names))
    repeated = pd.Index(rows * len(securities.names) + codes).duplicated()
    if repeated.any():
        name = codes[repeated][0]
        twice = labels.listing(dates[np.unique(rows[repeated & (codes == name)])])
        raise InputError(
            f"Repeated dates: {twice}, for {securities.names[name]}. Remove the repeats, or set "
            "id_column to the column that tells the securities apart."
        )
    table = np.full((len(dates), len(securities.names)), np.nan)
    table[rows, codes] = values[kept]
    return pd.DataFrame(table, dates, securities.names).drop(columns="", errors="ignore")


class ColumnChoice(NamedTuple):
    """The columns that the user named, by title or by number."""

    date: str | int | None = None
    identifier: str | int | None = None
    value: str | int | None = None


class Roles(NamedTuple):
    """With `securities` the table is long. With several `times`, assets have dates of their own."""

    times: list[Times]
    securities: Securities | None
    figures: list[Column]
    notes: list[str]

    def times_of(self, column: Column) -> Times:
        """Each column of dates serves the columns to its right."""
        return self.times[
            max(bisect(self.times, column.place, key=lambda x: x.column.place) - 1, 0)
        ]


def roles_of(layout: Layout, dayfirst: bool | None, given: ColumnChoice) -> Roles:
    """From the columns' contents as well as their titles."""
    columns = columns_of(layout)
    date = None if given.date is None else named(columns, given.date, "date_column")
    identifier = None if given.identifier is None else named(columns, given.identifier, "id_column")
    others = [x for x in columns if x is not identifier]
    candidates, spent = find_times(others, dayfirst, date)
    rest = [x for x in others if x not in spent]
    if candidates:
        times = _serving(candidates, rest)
    else:
        n_rows = len(layout.lines)
        times = [Times(columns[0], np.ones(n_rows, bool), lambda: pd.RangeIndex(n_rows), False)]
    securities = find_securities(rest, times[0], identifier) if len(times) == 1 else None
    if securities and len(securities.names) > 1 and not times[0].are_dates:
        raise InputError(f"The rows of each {securities.columns[0]} need dates. Set date_column.")

    rest = [x for x in rest if x not in (securities.columns if securities else [])]
    first = times[0].column.place if candidates else -1
    rest = [x for x in rest if x.place > first or x.title]
    words = [x for x in rest if x.has_words and not (securities and is_identifier(x))]
    codes = [x for x in rest if x not in words and _is_code(x, securities, times[0])]
    figures = [x for x in rest if x not in words and x not in codes]
    if not figures:
        raise InputError("There are no figures. Check the separator between the columns.")
    notes = [
        *(securities.notes if securities else []),
        *(f"passed over the text in {x}" for x in words),
    ]
    notes += [f"passed over {listing(codes, 4)}"] if codes else []
    notes += [f"dated by {times[0].column}"] if len(candidates) > len(times) == 1 else []
    return Roles(times, securities, figures, notes)


def _is_code(column: Column, securities: Securities | None, times: Times) -> bool:
    """A further identifier, a count of the rows, or a number that each security keeps."""
    if column.sample is None:
        return False
    has_title, is_leading = is_identifier(column), column.place < times.column.place
    if (has_title or is_leading) and column.counts_rows:
        return True
    if has_title:
        return bool(securities or column.numbers is None or len(column.coded[1]) == 1)
    if not securities or column.meaning or not (column.numbers is None or column.is_whole):
        return False
    pairs = pd.DataFrame({0: securities.codes, 1: column.coded[0][times.rows]}).drop_duplicates()
    return len(pairs) == len(securities.names) < len(column.cells)


def _serving(candidates: list[Times], others: list[Column]) -> list[Times]:
    """The one column that dates the rows, or one for each group of columns."""
    if len(candidates) == 1:
        return candidates
    usable = [x for x in candidates if not x.are_of_an_event] or candidates

    def plainness(times: Times) -> bool:
        return times.in_parts or meaning_of(re.sub(r"\d", "", times.column.title)) is Meaning.DATE

    def merit(times: Times) -> tuple[bool, int]:
        return plainness(times), times.n_distinct

    def repeats(times: Times) -> bool:
        return times.n_distinct < int(times.rows.sum())

    best = max(usable, key=merit)
    if repeats(best):
        rivals = [x for x in usable if merit(x) == merit(best) and not x.index.equals(best.index)]
        if rivals:
            raise InputError(
                f"Both {best.column} and {rivals[0].column} could date the rows. Set date_column."
            )
        return [best]
    # Of columns of dates that stand side by side, one serves. Those with nothing to serve do not.
    places = [x.place for x in others if x.sample is not None and not x.has_words]
    groups: dict[int, list[Times]] = {}
    for times in (x for x in usable if not repeats(x) or plainness(x)):
        groups.setdefault(bisect(places, times.column.place), []).append(times)
    serving = [max(own[::-1], key=plainness) for k, own in groups.items() if k < len(places)]
    return serving or [best]
