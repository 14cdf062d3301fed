"""Each column's role: a date or a part of one, an identifier, figures, or none."""

import re
from bisect import bisect
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.labels import listing
from tailparity.io.prices._long import Securities, find_securities, is_identifier
from tailparity.io.tables._columns import Column, columns_of, named
from tailparity.io.tables._layout import Layout
from tailparity.io.tables._times import Times, find_times
from tailparity.io.tables._words import Meaning, meaning_of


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
