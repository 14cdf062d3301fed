"""Finding a file's first table of prices, and its header, among titles, notes and blank rows."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from tailparity._core import limits
from tailparity._core.date_parsing import is_date
from tailparity._core.errors import InputError
from tailparity.io.tables._cells import (
    has_digit,
    is_letter_code,
    is_missing,
    is_number,
    is_whole_float,
)
from tailparity.io.tables._titles import classify_title, is_date_title, is_unit, split_words

Row: TypeAlias = list[Any]  # of cells

_MAX_HEADER_ROWS = 4
_SAMPLE_ROWS = 200  # that show what a row of data looks like
_SAMPLE_COLUMNS = 30
_ENOUGH_DATED_ROWS = 20
_MAX_STATISTICS = 20  # rows
_STATISTICS = frozenset(
    """mean average avg median min minimum max maximum high low std stdev sd volatility count sum
    total""".split()  # noqa: SIM905
)
_LIVE = re.compile(r"\d\d?:\d\d.*|live|today|now|latest|current|intraday|real.?time", re.IGNORECASE)


class Grid(NamedTuple):
    """All rows of a file, which may differ in length."""

    rows: list[Row]
    separator: str = ""  # only a text file has one
    sheet: str | None = None  # the one that was read, if a workbook has several


class Layout(NamedTuple):
    """One table of a file, as its header and its columns."""

    header: list[list[str]]  # rows of titles, the nearest to the data first
    columns: list[np.ndarray]  # each of cells, with dtype object, or of floats
    line_numbers: Sequence[int]  # of the rows of data, from 1
    notes: list[str]  # for the user, on what was passed over
    separator: str = ""
    doubtful_word: str | None = None  # which a guessed encoding may have garbled


def find_table(grid: Grid) -> Layout:
    """Return the first table in a grid.

    Titles above it, notes below it and lines that start with "#" are passed over. A row amid the
    data that is not data is an error.
    """
    rows = grid.rows
    filled = [k for k, row in enumerate(rows) if _is_filled(row) and str(row[0])[:1] != "#"]
    data, is_dated = _find_data_rows(rows, filled)
    notes = [] if grid.sheet is None else [f"in the sheet {grid.sheet}"]
    n_statistics = _count_rows_of_statistics(rows, data) if is_dated else 0
    if n_statistics:
        notes.append("passed over the statistics above the table")
        data = data[n_statistics:]
    above = [k for k in reversed(range(data[0])) if _is_filled(rows[k])]
    labelled = list(takewhile(lambda k: is_dated and _is_statistic(rows[k]), above))
    if 0 < len(labelled) < len(above):
        notes.append("passed over the statistics below the header")
        above = above[len(labelled) :]
    if len(above) > 1 and _is_live_quote(rows[above[0]]):
        notes.append(f"passed over the live quote in line {above[0] + 1}")
        above = above[1:]

    candidates = [k for k in filled if k >= data[0]]
    if above:  # a header that is repeated without a blank row before it is a page break
        titles = rows[above[0]]
        candidates = [k for k in candidates if rows[k] != titles or not _is_filled(rows[k - 1])]
    body, has_more_tables = _cut_first_table(rows, candidates, set(data))
    if has_more_tables:
        notes.append("first of several tables")

    width = max(len(rows[k]) for k in [*body, *above[:1]])
    limits.require_file_cells(width * len(body))
    usual_width = Counter(len(rows[k]) for k in body).most_common(1)[0][0]
    n_titles = len(rows[above[0]]) if above else usual_width
    _require_even_rows(rows, body, usual_width, n_titles)
    cells = np.array([pad_row(rows[k], width) for k in body], dtype=object)

    header_rows = [k for step, k in enumerate(above[:_MAX_HEADER_ROWS]) if k == above[0] - step]
    header = [[_format_title(cell) for cell in pad_row(rows[k], width)] for k in header_rows]
    if len(header) > 1 and _is_row_of_units(header[0], header[1]):
        notes.append(f"passed over the units in line {header_rows[0] + 1}")
        header = header[1:]
        n_titles = len(rows[header_rows[1]])
    is_one_short = bool(header) and n_titles == usual_width - 1
    if is_one_short and _lacks_first_title(header[0], cells[:, :usual_width], is_dated):
        header = [["", *row[:-1]] for row in header]
    return Layout(header, list(cells.T), [k + 1 for k in body], notes, grid.separator)


def pad_row(row: Row, width: int) -> Row:
    """Return a row cut, or filled with empty cells, to this width."""
    return row[:width] + [""] * (width - len(row))


def _is_filled(row: Row) -> bool:
    return any(cell != "" for cell in row)


def _has_date(row: Row) -> bool:
    return any(map(is_date, row))


def _has_number(row: Row) -> bool:
    return any(map(is_number, row))


def _is_number_or_gap(cell: Any) -> bool:
    return is_number(cell) or is_missing(cell) or is_letter_code(cell)


def _format_title(cell: Any) -> str:
    return f"{cell:.0f}" if is_whole_float(cell) else " ".join(str(cell).split())


def _find_data_rows(rows: list[Row], filled: list[int]) -> tuple[list[int], bool]:
    """Return which of the filled rows hold data, and whether they were known by their dates.

    A row of data has a date such as "2024-01-02". In a file with few of those, it has numbers in
    the columns where most rows have them.
    """
    sample = [rows[k] for k in filled[:_SAMPLE_ROWS]]
    numeric_rows = [row for row in sample if _has_number(row)]
    is_dated = sum(map(_has_date, numeric_rows)) > min(len(sample) // 3, _ENOUGH_DATED_ROWS)
    if is_dated:
        data = [k for k in filled if _has_date(rows[k])]
    else:
        columns = _find_numeric_columns(numeric_rows)[:2]
        data = [k for k in filled if _has_numbers_in(rows[k], columns)]
    while data and not _starts_table(rows, data, is_dated):
        data.pop(0)
    if not data:
        raise InputError("There are no rows of data. A file needs a header, then a row per period.")
    return data, is_dated


def _find_numeric_columns(rows: list[Row]) -> list[int]:
    """Return the columns in which at least half of the rows have a number or a gap."""
    counts = Counter(
        k
        for row in rows
        for k, cell in enumerate(row[:_SAMPLE_COLUMNS])
        if is_number(cell) or is_missing(cell)
    )
    return sorted(k for k, count in counts.items() if 2 * count >= len(rows))


def _has_numbers_in(row: Row, columns: list[int]) -> bool:
    """Return whether a row has numbers or gaps in these columns. "A,B,7203" is a header."""
    cells = [row[k] for k in columns if k < len(row)]
    if not all(map(_is_number_or_gap, cells)) or all(map(is_letter_code, cells)):
        return False
    return _has_number(row)


def _starts_table(rows: list[Row], data: list[int], is_dated: bool) -> bool:
    """Return whether the table starts at `data[0]`, which may be a title: "As of,2024-01-02".

    A date without figures, such as "2024-01-02,,", counts if a row of data of the same length
    follows at once, and a header may stand above it. Without dates, a lone "2024" is a title.
    """
    first = rows[data[0]]
    if not is_dated:
        return len(data) == 1 or len(first) >= min(len(rows[data[1]]), 2)
    if any(cell != "" and _is_number_or_gap(cell) for cell in first):
        return True
    return (
        len(data) > 1
        and data[1] == data[0] + 1
        and len(rows[data[1]]) == len(first)
        and is_date(first[0])
        and any(map(_is_filled, rows[: data[0]]))
    )


def _count_rows_of_statistics(rows: list[Row], data: list[int]) -> int:
    """Return how many dated rows at the top are a summary, as "High,99.03,2021-03-01" is.

    Each has a label of its own, and a header parts them from a longer table below.
    """
    head = data[: 2 * _MAX_STATISTICS + 1]
    labels = [next(cell for cell in rows[k] if cell != "") for k in head]
    for count in range(min(_MAX_STATISTICS, (len(head) - 1) // 2), 0, -1):
        between = rows[head[count - 1] + 1 : head[count]]
        has_header = any(sum(x != "" for x in row) > 1 and not _has_number(row) for row in between)
        words = {x for x in labels[:count] if not is_date(x) and not is_number(x)}
        if has_header and len(words) == count:
            return count
    return 0


def _is_statistic(row: Row) -> bool:
    """Return whether a row between the header and the data is such as "Mean,101.3,48.2"."""
    words = split_words(str(next(cell for cell in row if cell != "")))
    return bool(words) and words[0] in _STATISTICS and _has_number(row)


def _is_live_quote(row: Row) -> bool:
    """Return whether a row has a time or a word in place of its date, as "16:00,185.6" has."""
    return any(_LIVE.fullmatch(str(cell)) for cell in row[:3]) and _has_number(row)


def _cut_first_table(
    rows: list[Row], candidates: list[int], data: set[int]
) -> tuple[list[int], bool]:
    """Return the candidate rows before the first that is no data, and whether more data follows.

    That row may be a footnote ("Source: a vendor") or, after a blank row, the next table's title.
    It is refused if it interrupts the data, or looks like damaged data ("2024-01-O5,101.2").
    """
    end = next((place for place, k in enumerate(candidates) if k not in data), None)
    if end is None:
        return candidates, False
    body = candidates[:end]
    stray = candidates[end]
    data_follows = any(k in data for k in candidates[end:])
    follows_blank_row = not _is_filled(rows[stray - 1])
    has_figures = _has_number(rows[stray][1:])
    label = rows[stray][0]
    starts_like_data = has_digit(label) or (label != "" and any(rows[k][0] == label for k in body))
    interrupts_data = data_follows and (has_figures or not follows_blank_row)
    if interrupts_data or (has_figures and starts_like_data):
        shown = " ".join(map(str, rows[stray]))[:50]
        raise InputError(
            f"Line {stray + 1}, {shown!r}, is not a date and figures. Correct or remove it."
        )
    return body, data_follows


def _require_even_rows(rows: list[Row], body: list[int], usual_width: int, n_titles: int) -> None:
    """Refuse a row that is shorter than both the header and most rows, or has surplus cells."""
    for k in body:
        if len(rows[k]) < min(usual_width, n_titles) or _is_filled(rows[k][usual_width:]):
            raise InputError(
                f"Line {k + 1} has {len(rows[k])} cells, but most have {usual_width}. Look for a "
                "cell that is missing, or a number whose comma splits it in two."
            )


def _is_row_of_units(row: list[str], row_above: list[str]) -> bool:
    """Return whether a header row gives the units of the row above: ",USD,(%)" under "Date,A,B".

    In "Date,EUR,USD" the currencies are the assets, unless the row above also has a title for the
    dates and for each of them.
    """
    pairs = [(unit, title) for unit, title in zip(row[1:], row_above[1:], strict=True) if unit]
    if not pairs or (is_date_title(row[0]) and not is_date_title(row_above[0])):
        return False
    return all(
        title and (is_unit(unit) or unit[0] + unit[-1] in ("()", "[]")) for unit, title in pairs
    )


def _lacks_first_title(titles: list[str], cells: np.ndarray, is_dated: bool) -> bool:
    """Return whether a header that is one cell short lacks its first title, and not its last.

    R writes no title above the row names: "SPY,TLT" stands over "2024-01-02,470.1,98.3".
    """
    if not _is_filled(cells[:, -1].tolist()):  # the rows merely end with a separator
        return False
    if not is_dated or titles[0] == "Index":
        return True
    if is_date_title(titles[0]):
        return is_date(cells[0, 1])  # as with "Date,SPY" over "1,2024-01-02,470.1"
    if not is_date(cells[0, 0]):
        return False
    # The first title is not the dates' if it is a field ("SPY.Open"), or a ticker among no fields.
    is_field = [any(map(classify_title, split_words(title)[-1:])) for title in titles]
    return is_field[0] or (titles[0].isupper() and not any(is_field))
