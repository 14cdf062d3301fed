"""First stage of reading: from a file of any format to rows of cells, with nothing interpreted."""

import codecs
import csv
import io
import os
import re
import zipfile
import zlib
from collections import Counter
from typing import Any, NamedTuple

import pandas as pd

from tailparity._core import limits
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity._core.extras import require
from tailparity._core.labels import listing
from tailparity.io._files import read_bytes, require_size

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DAMAGED_ARCHIVE = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError
_INVISIBLE = " \t\xa0\u200b\ufeff\x1a"


class Grid(NamedTuple):
    """A cell is trimmed text, or a number or a date where the format has those."""

    rows: list[list[Any]]
    separator: str = ""


def read_grid(path: str | os.PathLike[str], encoding: str | None, sheet: str | None) -> Grid:
    """The content decides the format, not the name. "-" is standard input."""
    content = read_bytes(path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _of_cells(_workbook(content, sheet))
    if sheet is not None:
        raise InputError("This is no workbook, so it has no sheets. Drop sheet.")
    if content.startswith(b"PAR1"):
        return _of_cells(_parquet(content))
    return _of_text(_decoded(content, encoding))


def _require_small_sheets(content: bytes) -> None:
    """One far cell makes a sheet that is read as a full rectangle."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        require_size(sum(part.file_size for part in archive.infolist()))
        cells = 0
        for name in archive.namelist():
            places = re.findall(rb'c r="([A-Z]+)(\d+)"[^>/]*>', archive.read(name))
            last = max((letters for letters, _ in places), key=lambda x: (len(x), x), default=b"")
            width = sum((letter - 64) * 26**k for k, letter in enumerate(last[::-1]))
            cells += width * max((int(row) for _, row in places), default=0)
        limits.require_file_cells(cells)


def _workbook(content: bytes, sheet: str | None) -> list[list[Any]]:
    """The sheet that was named, or else the one that has by far the most rows."""
    calamine = require("python_calamine", "excel", "Reading a workbook")
    try:
        if content.startswith(b"PK"):
            _require_small_sheets(content)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {x: book.get_sheet_by_name(x).to_python(False) for x in book.sheet_names}
    except (calamine.CalamineError, *_DAMAGED_ARCHIVE) as error:
        raise InputError(
            f"This is no workbook that can be read ({error}). Save it as CSV."
        ) from None
    most = max(map(len, sheets.values()), default=0)
    large = [name for name, rows in sheets.items() if 2 * len(rows) > most]
    if sheet not in sheets and (sheet is not None or len(large) != 1):
        raise InputError(f"Set sheet to the one that holds the data: {listing(sheets)}.")
    return list(sheets[large[0] if sheet is None else sheet])


def _parquet(content: bytes) -> list[list[Any]]:
    require("pyarrow", "parquet", "Reading Parquet")
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        sizes = parquet.read_metadata(io.BytesIO(content))
        limits.require_file_cells(sizes.num_rows * sizes.num_columns)
        frame = pd.read_parquet(io.BytesIO(content))
    except InputError:
        raise
    except (ValueError, OSError, NotImplementedError, LookupError, TypeError) as error:
        raise InputError(f"This Parquet file is damaged ({error}). Write it again.") from None
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    frame = frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex), allow_duplicates=True)
    header = [[*map(str, level)] for _, level in frame.columns.to_frame().items()]
    return [*header, *frame.astype(object).to_numpy().tolist()]


def _of_cells(rows: list[list[Any]]) -> Grid:
    def tidy(cell: Any) -> Any:
        if isinstance(cell, str | bool):
            return str(cell).strip(_INVISIBLE)
        return "" if pd.isna(cell) is True else cell

    return Grid([[*map(tidy, row)] for row in rows])


def _decoded(content: bytes, encoding: str | None) -> str:
    start = content[:400]
    encoding = encoding or next((x for mark, x in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use one like cp1250.") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"This is not text in {encoding}. Set another encoding.") from None
        text = content.decode("cp1252", "replace")
        word = None if "\0" in text else re.search(r"\w*[^\W\x00-\x7f]\w*|\ufffd", text)
        if word:
            warn(
                f"The file is not UTF-8, and was read as cp1252, which gives {word[0][:40]!r}. "
                "If names look wrong, set encoding. Numbers are not affected.",
                SuspectDataWarning,
            )
    if "\0" in text:
        raise InputError("This is neither text, a workbook nor Parquet. Save it as CSV.")
    return text


def _of_text(text: str) -> Grid:
    n_lines = max(text.count("\n"), text.count("\r"))
    limits.require(n_lines, limits.FILE_CELLS // 5, "lines", "Split the file")
    lines = re.split(r"\r\n|\r|\n", text)
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\ufeff"))
    separator = declared[1] if declared else _separator([x for x in lines[:300] if x.strip()])
    limits.require_file_cells(n_lines + text.count(separator))
    lines[0] = "" if declared else lines[0]
    try:
        reader = csv.reader((f"{x}\n" for x in lines), delimiter=separator, skipinitialspace=True)
        return Grid([[cell.strip(_INVISIBLE) for cell in row] for row in reader], separator)
    except csv.Error as error:
        raise InputError(f"This is not a table ({error}). Look for an unclosed quote.") from None


def _separator(lines: list[str]) -> str:
    """The first that splits most lines of figures alike. Commas come last: numbers hold them."""
    figures = [re.sub(r'"[^"]*"', "", line) for line in lines if re.search(r"\d", line)]
    for separator in "\t;|,":
        counts = Counter(line.count(separator) for line in figures)
        if 2 * counts[0] < len(figures):
            return separator
    spaced = sum(bool(re.search(r"\d +[-\d.]", line)) for line in figures)
    return " " if 2 * spaced > len(figures) else ","
