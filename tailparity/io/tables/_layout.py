"""Where in the rows the first table and its header lie."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tailparity._core import limits
from tailparity._core.errors import InputError
from tailparity._core.spelt_dates import is_date
from tailparity.io.tables._cells import is_letter_code, is_missing, is_number
from tailparity.io.tables._titles import is_date_word, is_unit, meaning_of, words_of

_MOST_HEADER_ROWS = 4
_PROBE, _PROBE_WIDTH = 200, 30  # the rows and columns that show what data looks like
_LIVE = re.compile(r"\d\d?:\d\d.*|live|today|now|latest|current|intraday|real.?time", re.IGNORECASE)


class Grid(NamedTuple):
    """A cell is trimmed text, or a number or a date where the format has those."""

    rows: list[list[Any]]
    separator: str = ""


class Layout(NamedTuple):
    """Header rows, nearest to the data first; columns of cells or of floats; and their lines."""

    header: list[list[str]]
    columns: list[np.ndarray]
    lines: Sequence[int]
    notes: list[str]
    separator: str = ""
    doubtful_word: str | None = None  # which a guessed code page may have got wrong


def _has_date(row: list[Any]) -> bool:
    return any(map(is_date, row))


def _is_figure(cell: Any) -> bool:
    return is_number(cell) or is_missing(cell) or is_letter_code(cell)


def _test_of_data(probe: list[list[Any]]) -> Callable[[list[Any]], bool]:
    """A row of data has a date or, in a table without any, figures where most rows have them."""
    figures = [row for row in probe if any(map(is_number, row))]
    if sum(map(_has_date, figures)) > min(len(probe) // 3, 20):
        return _has_date
    counts = Counter(
        k
        for row in figures
        for k, x in enumerate(row[:_PROBE_WIDTH])
        if is_number(x) or is_missing(x)
    )
    places = sorted(k for k, count in counts.items() if 2 * count >= len(figures))[:2]

    def has_figures(row: list[Any]) -> bool:
        cells = [row[k] for k in places if k < len(row)]
        are_figures = all(map(_is_figure, cells)) and not all(map(is_letter_code, cells))
        return are_figures and any(map(is_number, row))

    return has_figures


def _filled(row: list[Any]) -> bool:
    return any(cell != "" for cell in row)


def find_table(grid: Grid) -> Layout:
    """Titles and notes are passed over. A row among the data that is not data is an error."""
    rows = grid.rows
    used = [k for k, row in enumerate(rows) if _filled(row) and not str(row[0]).startswith("#")]
    is_data = _test_of_data([rows[k] for k in used[:_PROBE]])
    data, dated = [k for k in used if is_data(rows[k])], is_data is _has_date
    while data and not _starts_table(rows, data, dated):
        data.pop(0)
    if not data:
        raise InputError("There are no rows of data. A file needs a header, then a row per period.")
    above = [k for k in range(data[0]) if _filled(rows[k])][::-1]
    notes = []
    if len(above) > 1 and _is_live_quote(rows[above[0]]):
        notes.append(f"passed over the live quote in line {above.pop(0) + 1}")
    kept, more = _first_run(rows, [k for k in used if k >= data[0]], set(data), above[:1])
    notes += ["first of several tables"] if more else []

    width = max(len(rows[k]) for k in [*kept, *above[:1]])
    limits.require_file_cells(width * len(kept))
    usual = Counter(len(rows[k]) for k in kept).most_common(1)[0][0]
    named = len(rows[above[0]]) if above else usual
    for k in kept:
        if len(rows[k]) != usual and (len(rows[k]) < min(usual, named) or _filled(rows[k][usual:])):
            raise InputError(
                f"Line {k + 1} has {len(rows[k])} cells, but most have {usual}. Look for a cell "
                "that is missing, or a number whose comma splits it in two."
            )
    cells = np.array([rows[k] + [""] * (width - len(rows[k])) for k in kept], dtype=object)
    adjacent = [k for step, k in enumerate(above[:_MOST_HEADER_ROWS]) if k == above[0] - step]
    header = [
        [_label(x) for x in rows[k][:width]] + [""] * (width - len(rows[k])) for k in adjacent
    ]
    if len(header) > 1 and _is_units(*header[:2]):
        notes.append(f"passed over the units in line {adjacent[0] + 1}")
        header, named = header[1:], len(rows[adjacent[1]])
    if header and named == usual - 1 and _lacks_corner(header[0], cells[:, :usual], dated):
        header = [["", *row[:-1]] for row in header]
    return Layout(header, [*cells.T], [k + 1 for k in kept], notes, grid.separator)


def _is_live_quote(row: list[Any]) -> bool:
    """It has figures, and a time of day or a word in place of its date."""
    return any(_LIVE.fullmatch(str(x)) for x in row[:3]) and any(map(is_number, row))


def _is_units(row: list[str], above: list[str]) -> bool:
    """Currencies can also be the assets, but then the row above does not name each column."""
    pairs = [(x, name) for x, name in zip(row[1:], above[1:], strict=True) if x]
    if not pairs or (is_date_word(row[0]) and not is_date_word(above[0])):
        return False
    return all(name and (is_unit(x) or x[0] + x[-1] in ("()", "[]")) for x, name in pairs)


def _lacks_corner(titles: list[str], cells: np.ndarray, dated: bool) -> bool:
    """Whether a header that is one cell short is R's, which has none above the rows' names."""
    if not _filled(cells[:, -1].tolist()):
        return False
    if not dated or (is_date(cells[0, 1]) and is_date_word(titles[0])) or titles[0] == "Index":
        return True
    if is_date_word(titles[0]) or not is_date(cells[0, 0]):
        return False
    fields = [any(map(meaning_of, words_of(x)[-1:])) for x in titles]
    return fields[0] or (titles[0].isupper() and not any(fields))


def _label(cell: Any) -> str:
    return (
        f"{cell:.0f}" if isinstance(cell, float) and cell % 1 == 0 else " ".join(str(cell).split())
    )


def _starts_table(rows: list[list[Any]], data: list[int], dated: bool) -> bool:
    """Not a title such as "As of, 2024-01-02", nor a header of numeric tickers such as "7203"."""
    row = rows[data[0]]
    if dated:
        return any(x != "" and _is_figure(x) for x in row) or (
            len(data) > 1
            and data[1] == data[0] + 1
            and len(rows[data[1]]) == len(row)
            and is_date(row[0])
            and any(map(_filled, rows[: data[0]]))
        )
    return len(data) == 1 or len(row) >= min(len(rows[data[1]]), 2)


def _first_run(
    rows: list[list[Any]], used: list[int], data: set[int], header: list[int]
) -> tuple[list[int], bool]:
    """The lines of the first table, and whether others follow it."""
    lines = [
        k for k in used if not (header and rows[k] == rows[header[0]] and _filled(rows[k - 1]))
    ]
    end = next((place for place, k in enumerate(lines) if k not in data), len(lines))
    if end == len(lines):
        return lines, False
    stray, later = lines[end], [k for k in lines[end:] if k in data]
    apart = not _filled(rows[stray - 1])
    has_figures = any(map(is_number, rows[stray][1:]))
    first = rows[stray][0]
    starts_alike = any(map(str.isdigit, str(first))) or any(
        rows[k][0] == first != "" for k in lines[:end]
    )
    if (later and (has_figures or not apart)) or (has_figures and starts_alike):
        shown = " ".join(map(str, rows[stray]))[:50]
        raise InputError(
            f"Line {stray + 1}, {shown!r}, is not a date and figures. Correct or remove it."
        )
    return lines[:end], bool(later)
