"""Tables that say one thing of each asset: its group, or the proxy that stands for it.

The assets are in the column that holds the book's names, wherever that is. The other column is
known by its title or, without one, by its cells. A table that leaves a doubt is refused.
"""

import os
import re
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.date_parsing import is_date
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity.io._files import name_file_in_errors
from tailparity.io.tables._cells import format_name, is_number, parse_cells
from tailparity.io.tables._layout import pad_row
from tailparity.io.tables._source import Spelling, read_grid
from tailparity.io.tables._titles import Meaning, classify_title, split_words

# The words of titles, in the order of preference.
_GROUP_WORDS = (
    "group groups gruppe groupe grupo gruppo groep",
    "sector sectors sektor secteur settore setor branche",
    "industry industrie industria subindustry class assetclass anlageklasse",
    "category kategorie categorie categoria bucket sleeve strategy theme type",
    "region country land pays pais",
)
_PROXY_WORDS = "proxy proxies map maps mapped mapping to target new yahoo underlying"
_TICKER_WORDS = "ticker symbol column"
_MULTIPLE_WORDS = "multiple multiplier beta leverage"
_NAME_WORDS = """name names description security company issuer position holding from old source
    bezeichnung wertpapier nom libelle nombre nome naam"""
_IDENTIFIERS = Meaning.TICKER, Meaning.IDENTIFIER, Meaning.PERMANENT_IDENTIFIER
_OPTION_IN_ERROR = re.compile(r"Set (sheet|decimal|encoding|another encoding)\b.*", re.DOTALL)

_Value = TypeVar("_Value")


class Proxy(NamedTuple):
    """The column of prices that stands for a position, and the position's beta to it."""

    name: str
    multiple: float


@dataclass(frozen=True, eq=False)
class _Column:
    """One column of the table, without its title. Columns are compared by identity."""

    place: int  # from 0
    title: str  # empty without a header
    cells: list[str]
    assets: list[Hashable | None]  # the known name that each cell spells, if any
    failed_lines: list[int]  # in which a formula gave "#N/A", which counts as an empty cell

    def __str__(self) -> str:
        return self.title or f"column {self.place + 1}"

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]

    @property
    def known(self) -> set[Hashable]:
        """The known names that the column holds."""
        return set(self.assets) - {None}

    @property
    def repeats(self) -> bool:
        """Whether any cell occurs twice."""
        return len({cell.casefold() for cell in self.filled}) < len(self.filled)

    @property
    def holds_figures(self) -> bool:
        """Whether all cells are numbers or dates."""
        return all(is_number(cell) or is_date(cell) for cell in self.filled)


class _Table(NamedTuple):
    columns: list[_Column]
    line_numbers: list[int]
    separator: str


def read_groups(path: str | os.PathLike[str], names: Iterable[Hashable]) -> pd.Series:
    """Read each asset's group from a file such as "ticker,name,sector".

    `names` are the assets that matter, of which the file must have some. They keep their spelling.
    The result has all of the file's assets, and is named after the column of groups.
    """
    with _explain_errors(path):
        table = _read_table(path, names)
        titled = [x for x in table.columns if _rank_group_title(x.title) is not None]
        key = max(table.columns, key=lambda x: (bool(x.known), x not in titled, len(x.known)))
        if not key.known:
            raise InputError(
                "It names none of the positions. Give their names as the book has them."
            )
        others = [x for x in table.columns if x is not key]
        column = _choose_group_column(key, others)
        if not column.repeats and 2 * len(column.known - key.known) > len(column.filled):
            raise InputError(
                f"Both {key} and {column} hold positions. Give each a row, with its group."
            )
        groups = labels.merge_spellings(pd.Series(column.cells, dtype=object)).tolist()
        by_asset = _pair_with_assets(key, groups, table.line_numbers)
        # A book may know some positions by their tickers, and others by their ISINs.
        for alias in others:
            if alias is not column and not alias.repeats:
                for asset, group in zip(alias.assets, groups, strict=True):
                    if asset is not None and group:
                        by_asset.setdefault(asset, group)
    return pd.Series(by_asset, dtype=object, name=str(column))


def read_proxies(path: str | os.PathLike[str], names: Iterable[Hashable]) -> dict[Hashable, Proxy]:
    """Read the proxies of those of `names` that a file such as "isin,ticker" lists.

    A multiple follows a star, as in "SPY*1.2", or has a column under a title such as "beta".
    """
    with _explain_errors(path):
        table = _read_table(path, names)
        multiples = next((x for x in table.columns if _has_word(x.title, _MULTIPLE_WORDS)), None)
        columns = [x for x in table.columns if x is not multiples]
        key = _choose_position_column(columns)
        others = [x for x in columns if x is not key]
        column = _choose_proxy_column(others)
        for figures in others:
            if figures is not column and figures.holds_figures and not figures.title:
                raise InputError(
                    f"The figures in {figures} may be multiples. Add a header such as "
                    "name,proxy,multiple, or remove them."
                )
        proxies = _parse_proxies(column, multiples, table)
        by_asset = _pair_with_assets(key, proxies, table.line_numbers)
    if not key.known:
        warn(f"{os.fspath(path)} names none of the positions, so it maps none.", SuspectDataWarning)
    return {asset: proxy for asset, proxy in by_asset.items() if asset in key.known}


@contextmanager
def _explain_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file in errors, and replace the advice to set an option that it does not have."""
    with name_file_in_errors(path):
        try:
            yield
        except InputError as error:
            remedy = "Save the table by itself, as CSV in UTF-8 with decimal points."
            raise InputError(_OPTION_IN_ERROR.sub(remedy, str(error))) from None


def _read_table(path: str | os.PathLike[str], names: Iterable[Hashable]) -> _Table:
    """Return the columns below any header. Comments and rows of one cell are passed over."""
    grid, doubtful_word = read_grid(path, Spelling(), has_figures=False)
    if doubtful_word is not None:
        warn(
            f"{os.fspath(path)} is not UTF-8, and was read as cp1252, which gives "
            f"{doubtful_word!r}. If names look wrong, save it as UTF-8.",
            SuspectDataWarning,
        )
    rows = {line: [*map(format_name, row)] for line, row in enumerate(grid.rows, 1)}
    failed = {
        (line, place)
        for line, row in enumerate(grid.rows, 1)
        for place, cell in enumerate(row)
        if str(cell).upper().startswith("#N")
    }
    rows = {k: row for k, row in rows.items() if sum(map(bool, row)) > 1 and row[0][:1] != "#"}
    cells = {cell for row in rows.values() for cell in row if cell}
    assets = labels.match_columns(cells, pd.Index([*dict.fromkeys(names)], dtype=object))

    header: list[str] = []
    first_line = 1
    for line, row in rows.items():
        is_header = all(_is_title(cell) for cell in row if cell in assets)  # "ID" may be held
        if not is_header:
            break
        may_be_data = line > min(rows) or any(cell in assets for cell in row)
        if sum(map(_is_title, row)) >= (2 if may_be_data else 1):
            header = row
            first_line = line + 1
    if header:
        rows = {line: row for line, row in rows.items() if line >= first_line and row != header}
    if not rows:
        raise InputError("It has no rows with both an asset and what belongs to it. Add some.")

    width = max(map(len, rows.values()))
    _require_even_rows(rows, header)
    columns = []
    for place, title in enumerate(pad_row(header, width)):
        column = [row[place] if place < len(row) else "" for row in rows.values()]
        is_row_number = not title and column in _number_rows(len(column))
        failed_lines = [line for line in rows if (line, place) in failed]
        if (any(column) or failed_lines) and not (is_row_number and width > 2):
            known = [assets.get(cell) for cell in column]
            columns.append(_Column(place, title, column, known, failed_lines))
    return _Table(columns, [*rows], grid.separator)


def _number_rows(n_rows: int) -> list[list[str]]:
    """Return the columns of row numbers that pandas and R write."""
    return [[str(first + k) for k in range(n_rows)] for first in (0, 1)]


def _require_even_rows(rows: dict[int, list[str]], header: list[str]) -> None:
    """Refuse a row with more cells than the header, as a name with a comma gives."""
    for line, row in rows.items():
        if header and any(row[len(header) :]):
            raise InputError(f"Line {line} has more cells than its header. Look for a stray comma.")


def _has_word(title: str, words: str) -> bool:
    return not set(words.split()).isdisjoint(split_words(title))


def _rank_group_title(title: str) -> int | None:
    """Return 0 for the likeliest title of groups, more for others, and None for no such title."""
    return next((k for k, words in enumerate(_GROUP_WORDS) if _has_word(title, words)), None)


def _is_name_title(title: str) -> bool:
    is_name = classify_title(title) in _IDENTIFIERS or _has_word(title, _NAME_WORDS)
    return is_name and _rank_group_title(title) is None


def _is_title(cell: str) -> bool:
    """Return whether a cell is a title and no more, as "GICS Sector" is and "CME Group" is not."""
    vocabulary = [*_GROUP_WORDS, _PROXY_WORDS, _TICKER_WORDS, _MULTIPLE_WORDS, _NAME_WORDS]
    words = set(split_words(cell)) - {"gics", "icb", "asset", "sub", "code"}
    is_known = bool(words) and words <= set(" ".join(vocabulary).split())
    return is_known or classify_title(cell) in _IDENTIFIERS


def _choose_group_column(key: _Column, others: list[_Column]) -> _Column:
    """Return the column beside the assets if it holds groups, or else the best titled one."""
    candidates = [x for x in others if not _is_name_title(x.title)] or others
    candidates = [x for x in candidates if not x.holds_figures] or candidates
    candidates = [x for x in candidates if len(x.known) < len(x.filled)] or candidates
    if len(candidates) == 1:
        return candidates[0]
    ranks = {x: rank for x in candidates if (rank := _rank_group_title(x.title)) is not None}
    recurring = [x for x in candidates if x.repeats]
    beside = [x for x in [*ranks, *recurring] if x.place == key.place + 1]
    if beside:
        return beside[0]
    if ranks:
        return min(ranks, key=lambda x: ranks[x])
    if len(recurring) == 1:
        return recurring[0]
    raise InputError(
        f"Any of {labels.listing(candidates)} may hold the groups. Title that one group or sector."
    )


def _choose_position_column(columns: list[_Column]) -> _Column:
    """Return the first column with positions' names, unless its title or its cells are a proxy's.

    A proxy may be held too, and a standing map may list none of today's positions. So a later
    column of a table without titles counts only if most of its cells are positions.
    """
    if len(columns) < 2:
        raise InputError("It needs a column of positions, and one of their proxies.")
    candidates = [x for x in columns if not _has_word(x.title, _PROXY_WORDS)] or columns
    usable = [
        x
        for x in candidates
        if x.known and (x is candidates[0] or x.title or 2 * len(x.known) > len(x.filled))
    ]
    if len(usable) > 1 and usable[0].repeats and not usable[1].repeats:
        return usable[1]
    return (usable or candidates)[0]


def _choose_proxy_column(others: list[_Column]) -> _Column:
    """Return the column that is titled as proxies or tickers, or else the only one of tickers."""
    for words in _PROXY_WORDS, _TICKER_WORDS:
        titled = [x for x in others if _has_word(x.title, words)]
        if titled:
            return titled[0]
    candidates = [x for x in others if not x.holds_figures] or others
    if len(candidates) > 1:
        candidates = [x for x in candidates if all(map(str.isupper, x.filled))] or candidates
    if len(candidates) > 1:
        raise InputError(
            f"Any of {labels.listing(candidates)} may hold the proxies. Title that one proxy."
        )
    return candidates[0]


def _parse_proxies(column: _Column, multiples: _Column | None, table: _Table) -> list[Proxy | None]:
    """Return each row's proxy, if it has one."""
    if multiples is not None and multiples.failed_lines:
        raise InputError(
            f"The multiple in line {multiples.failed_lines[0]} is #N/A. Give it, or leave the cell "
            "empty for 1."
        )
    names = []
    texts = []
    for row, cell in enumerate(column.cells):
        name, star, starred = cell.rpartition("*")
        names.append(name.strip() if star else cell)
        texts.append([starred.strip() if star else "", multiples.cells[row] if multiples else ""])
    parsed = parse_cells(
        np.array(texts, object),
        lambda row, _: f"The multiple in line {table.line_numbers[row]}",
        table.separator,
        decimal=None,
    )
    values = np.nanprod(parsed.values / (100 if parsed.has_percent_signs else 1), axis=1)
    names = ["cash" if name == "Cash" else name for name in names]  # CASH is a ticker
    return [Proxy(x, float(y)) if x else None for x, y in zip(names, values, strict=True)]


def _pair_with_assets(
    key: _Column, values: list[_Value | None], line_numbers: list[int]
) -> dict[Hashable, _Value]:
    """Return the values that are not empty, by asset. A known asset may not have two."""
    by_asset: dict[Hashable, _Value] = {}
    for cell, asset, value, line in zip(key.cells, key.assets, values, line_numbers, strict=True):
        if not cell or not value:
            continue
        if by_asset.setdefault(cell if asset is None else asset, value) != value and asset:
            raise InputError(f"Line {line} contradicts an earlier one on {asset}. Remove one.")
    return by_asset
