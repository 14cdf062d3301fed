"""A long table, with a row for each date and security: which column tells the securities apart."""

import unicodedata
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import labels, limits
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity._core.types import Array
from tailparity.io.tables._columns import Column
from tailparity.io.tables._times import Times, by_day
from tailparity.io.tables._words import Meaning, meaning_of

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
