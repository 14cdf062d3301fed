"""A plain CSV file as a table of numbers by date. Anything else is refused, never guessed at."""

import csv
import gzip
import os
import zlib

import numpy as np
import pandas as pd

from tailparity import _labels
from tailparity._errors import InputError

_MISSING = ("", ".", "na", "n/a", "nan", "null", "#n/a", "#n/a n/a")
_NOT_TEXT = "This is not CSV text in UTF-8. Save the file as 'CSV UTF-8'."
_LAYOUT = "a header row, dates as YYYY-MM-DD in the first column, and a column per asset"


def read_csv(path: str | os.PathLike[str]) -> pd.DataFrame:
    """The file's numbers, oldest row first, with NaN where a cell is marked as missing."""
    lines = _read_lines(path)
    if len(lines) < 2:
        raise InputError(f"There are no rows of data. The file needs {_LAYOUT}.")
    header, *rows = lines.values()
    assets = _assets(header)
    for number, cells in lines.items():
        if len(cells) != len(header):
            raise InputError(
                f"Line {number} has {len(cells)} cells, but the header has {len(header)}. "
                f"The file needs {_LAYOUT}, with a point as the decimal mark."
            )
    dates = _labels.unique(_dates([cells[0] for cells in rows]), "dates").rename(header[0] or None)
    return _numbers(np.array(rows, dtype=object)[:, 1:], dates, assets).sort_index()


def _read_lines(path: str | os.PathLike[str]) -> dict[int, list[str]]:
    """The trimmed cells of each line that has any, by line number."""
    opener = gzip.open if os.fspath(path).lower().endswith(".gz") else open
    try:
        with opener(path, "rt", encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file, skipinitialspace=True)
            lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be read ({reason}). Check its name.") from None
    except (UnicodeDecodeError, csv.Error):
        raise InputError(_NOT_TEXT) from None
    return {number: cells for number, cells in lines if any(cells)}


def _assets(header: list[str]) -> pd.Index:
    if any("\0" in name for name in header):
        raise InputError(_NOT_TEXT)
    if len(header) < 2 or ";" in header[0] or "\t" in header[0]:
        raise InputError(
            f"The first line, {header[0][:40]!r}, is not a header separated by commas. "
            f"The file needs {_LAYOUT}."
        )
    if header[0][:1].isdigit():
        raise InputError("The first line holds data. Add a header row that names the assets.")
    if not all(header[1:]):
        raise InputError(f"Column {header.index('', 1) + 1} has no name. Name it, or remove it.")
    return _labels.unique(pd.Index(header[1:]), "asset names")


def _dates(cells: list[str]) -> pd.Index:
    """ISO dates, or row numbers that count up from 0 or 1."""
    for first in (0, 1):
        if cells == [str(number) for number in range(first, first + len(cells))]:
            return pd.RangeIndex(first, first + len(cells))
    text = pd.Series(cells)
    # A zone is dropped, not converted: a market's close belongs to its own calendar day.
    local = text.str.replace(r"(:\d\d(?:\.\d+)?)(?:Z|[+-]\d\d:?\d\d)$", r"\1", regex=True)
    iso = local.str.fullmatch(r"\d{4}-\d\d(-\d\d([ T][\d:.]+)?)?|\d{8}")
    dates = pd.to_datetime(local.where(iso), format="ISO8601", errors="coerce")
    if dates.isna().any():
        raise InputError(
            f"{text[dates.isna()].iloc[0][:40]!r} in the first column is not a date as YYYY-MM-DD. "
            "Write all dates that way, and remove rows that are not data."
        )
    return pd.DatetimeIndex(dates)


def _numbers(cells: np.ndarray, dates: pd.Index, assets: pd.Index) -> pd.DataFrame:
    values = np.column_stack([pd.to_numeric(column, errors="coerce") for column in cells.T])
    for row, column in np.argwhere(~np.isfinite(values)):
        if cells[row, column].lower() not in _MISSING:
            raise InputError(
                f"{assets[column]} has {cells[row, column][:40]!r} at {_labels.show(dates[row])}, "
                "which is not a number. Write numbers like 1234.56, and leave missing ones empty."
            )
    return pd.DataFrame(values, dates, assets, dtype=float)
