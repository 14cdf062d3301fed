"""Second stage of reading: where in the rows the first table and its header lie."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from tailparity._core import limits
from tailparity._core.errors import InputError
from tailparity.io.tables._dates import is_date
from tailparity.io.tables._numbers import is_missing, is_number

_MOST_HEADER_ROWS = 4


class Layout(NamedTuple):
    """Header rows, nearest to the data first, and the data with the number of each line."""

    header: list[list[str]]
    cells: np.ndarray
    lines: list[int]
    more_tables: bool


def _is_data(row: list[Any], dated: bool) -> bool:
    if dated:
        return any(map(is_date, row[:3])) or any(map(is_date, row))
    return not any(
        x and isinstance(x, str) and not (is_number(x) or is_missing(x)) for x in row[:2]
    ) and any(map(is_number, row))


def _filled(row: list[Any]) -> int:
    return sum(cell != "" for cell in row)


def find_table(rows: list[list[Any]]) -> Layout:
    """Titles and notes are passed over. A row among the data that is not data is an error."""
    used = [k for k, row in enumerate(rows) if _filled(row) and not str(row[0]).startswith("#")]
    probe = [rows[k] for k in used[:200]]
    dated = sum(_is_data(row, True) and any(map(is_number, row)) for row in probe) > min(
        len(probe) // 3, 20
    )
    data = [k for k in used if _is_data(rows[k], dated)]
    while data and not _starts_table(rows, data, dated):
        data.pop(0)
    if not data:
        raise InputError("There are no rows of data. A file needs a header, then a row per period.")
    above = [k for k in range(data[0]) if _filled(rows[k])][::-1]
    kept, more = _first_run(rows, [k for k in used if k >= data[0]], set(data), above[:1])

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
    if above and not dated and named == usual - 1:  # R leaves out the corner above its row names
        header = [["", *row[:-1]] for row in header]
    return Layout(header, cells, [k + 1 for k in kept], more)


def _label(cell: Any) -> str:
    return (
        f"{cell:.0f}" if isinstance(cell, float) and cell % 1 == 0 else " ".join(str(cell).split())
    )


def _starts_table(rows: list[list[Any]], data: list[int], dated: bool) -> bool:
    """Not a title such as "As of, 2024-01-02", nor a header of numeric tickers such as "7203"."""
    row = rows[data[0]]
    if dated:
        return any(is_number(x) or (is_missing(x) and x != "") for x in row) or (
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
    if (later and (has_figures or not apart)) or (
        has_figures and any(c.isdigit() for c in str(rows[stray][0]))
    ):
        shown = " ".join(map(str, rows[stray]))[:50]
        raise InputError(
            f"Line {stray + 1}, {shown!r}, is not a date and figures. Correct or remove it."
        )
    return lines[:end], bool(later)
