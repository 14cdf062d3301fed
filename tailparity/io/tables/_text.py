"""The quick way through a large text file whose rows are all alike.

Its first lines go the general way, and show its layout. pandas parses the rest. At anything that
the general way might read otherwise, this one gives up.
"""

import codecs
import csv
import re
import warnings
from collections import Counter
from functools import partial
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from tailparity._core import limits
from tailparity._core.errors import InputError
from tailparity._core.spelt_dates import first_stray, is_date
from tailparity.io.tables._cells import _INVISIBLE, MISSING, is_missing, tidy
from tailparity.io.tables._layout import Grid, Layout, find_table
from tailparity.io.tables._titles import meaning_of

_PROBE, _FEWEST = 16, 8  # lines, and the rows of data among them
_LONGEST_LINE, _CHUNK = 2**20, 2**20  # bytes
_MISSING = sorted({"NaN", *(y for x in MISSING for y in (x, x.upper(), x.title()))})
_ANY_MISSING = "|".join(map(re.escape, _MISSING))
_FIGURES = {
    mark: re.compile(rf"(?:(?:[+-]?\d+(?:\{mark}\d*)?(?:[eE][+-]?\d+)?|{_ANY_MISSING})\n)*")
    for mark in ".,"
}
_WHOLE = re.compile(r"(?:\d+\n)*")
_SURE_COMMA = re.compile(r"\d,(\d\d?|\d{4,})\n")  # it cannot mark thousands
_ROUNDS_RIGHTLY = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) >= (3, 1)


def plain_layout(file: BinaryIO, decimal: str | None) -> Layout | None:
    """Of a file in UTF-8 that can be read again from its start."""
    head = [*islice(iter(partial(file.readline, _LONGEST_LINE), b""), _PROBE)]
    if len(head) < _PROBE or not all(x.endswith(b"\n") and b"\r" not in x[:-2] for x in head):
        return None
    try:
        probe = find_table(grid_of(b"".join(head).decode("utf-8-sig")))
    except (UnicodeError, InputError):
        return None
    first, separator = probe.lines[0], probe.separator
    contiguous = [*probe.lines] == [*range(first, _PROBE + 1)]
    if not contiguous or len(probe.lines) < _FEWEST or separator not in ",;\t|":
        return None
    texts = ["\n".join([*column, ""]) for column in probe.columns]
    mark = _decimal_mark(texts, separator, decimal)
    start, width = sum(map(len, head[: first - 1])), len(texts)
    n_rows = _count_rows(file, start, separator, width) if mark else None
    if not mark or not n_rows:
        return None
    limits.require_file_cells(n_rows * width)
    titles = probe.header[0] if probe.header else [""] * width
    written = [k for k in range(width) if not _holds_figures(texts[k], mark, k, titles[k])]
    file.seek(start)
    columns = _parsed(file, separator, mark, (n_rows, width), written)
    if columns is None:
        return None
    for k in written:
        cells = [x for x in pd.unique(columns[k]) if not is_missing(x)]
        is_dated = is_date(probe.columns[k][0])
        if is_dated and (first_stray(cells) is not None or is_missing(columns[k][-1])):
            return None
        if _WHOLE.fullmatch(texts[k]) and not all(map(str.isdecimal, cells)):
            return None
    return probe._replace(columns=columns, lines=range(first, first + n_rows))


def _decimal_mark(texts: list[str], separator: str, given: str | None) -> str | None:
    """None where the whole table must decide."""
    commas = [text for text in texts if re.search(r"\d,\d", text)] if "," in "".join(texts) else []
    if not commas and separator != ";" and given != ",":
        return "."
    sure = given == "," or (given is None and any(map(_SURE_COMMA.search, commas)))
    plain = all(map(_FIGURES[","].fullmatch, commas))
    return "," if separator != "," and sure and plain else None


def _holds_figures(text: str, mark: str, place: int, title: str) -> bool:
    """Whole numbers may be identifiers, whose leading zeros count."""
    if _WHOLE.fullmatch(text) and (place < 3 or meaning_of(title) or re.search(r"(?m)^0\d", text)):
        return False
    return bool(_FIGURES[mark].fullmatch(text))


def _count_rows(file: BinaryIO, start: int, separator: str, width: int) -> int | None:
    """If they have as many separators as full rows have, and no comment among them."""
    file.seek(start)
    n_ends = n_separators = 0
    tail = b""
    for chunk in iter(partial(file.read, _CHUNK), b""):
        if b"\0" in chunk or (b"#" in chunk and b"\n#" in tail[-1:] + chunk):
            return None
        codes = np.frombuffer(chunk, np.uint8)
        n_ends += int(np.count_nonzero(codes == ord("\n")))
        n_separators += int(np.count_nonzero(codes == ord(separator)))
        tail = (tail + chunk[-100:])[-100:]
    n_rows = n_ends - tail[len(tail.rstrip(b"\r\n")) :].count(b"\n") + 1
    return n_rows if n_separators == n_rows * (width - 1) else None


def _parsed(
    file: BinaryIO, separator: str, mark: str, shape: tuple[int, int], written: list[int]
) -> list[np.ndarray] | None:
    options: dict[str, Any] = {} if _ROUNDS_RIGHTLY else {"float_precision": "round_trip"}
    options |= {"sep": separator, "decimal": mark, "header": None, "skipinitialspace": True}
    options |= {"na_values": _MISSING, "keep_default_na": False}
    texts: dict[
        str, int
    ] = {}  # pandas gets their numbers, or it would take the ticker NA for a gap
    as_text = dict.fromkeys(written, lambda cell: texts.setdefault(cell, len(texts)))
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(file, converters=as_text, **options)
    except ValueError:  # such as bytes that are not UTF-8, or a row that is too long
        return None
    kinds = {x.kind for x in frame.dtypes}
    if frame.shape != shape or not kinds <= {*"fiu"}:
        return None
    cells = np.array([*map(tidy, texts)], object)
    columns = [cells[x] if k in as_text else np.asarray(x.values, float) for k, x in frame.items()]
    return None if any(np.isinf(x).any() for x in columns if x.dtype != object) else columns


_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decoded(content: bytes, encoding: str | None) -> tuple[str, str | None]:
    """The text, and a word of it that a guessed code page may have got wrong."""
    word = None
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
        word = re.search(r"\w{0,20}[^\W\x00-\x7f]\w{0,20}|\ufffd", text)
    if "\0" in text:
        raise InputError("This is neither text, a workbook nor Parquet. Save it as CSV.")
    return text, word[0] if word else None


def grid_of(text: str) -> Grid:
    """With the separator that the text declares, or else the one that it shows."""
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
