"""Delimited text: its encoding, its separator, and a fast path for large regular files.

The general path is `decode_text`, `split_text` and `find_table`, which look at every cell in
Python. The fast path, `read_regular_text`, sends only the first lines that way and has pandas parse
the rest. It gives up at anything that the general path might read otherwise.
"""

import codecs
import csv
import re
import warnings
from functools import partial
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from tailparity._core import limits
from tailparity._core.date_parsing import first_non_date, is_date
from tailparity._core.errors import InputError
from tailparity.io.tables._cells import (
    BLANKS,
    MISSING_MARKS,
    TICKERS_LIKE_GAPS,
    clean_cell,
    is_missing,
    is_number,
)
from tailparity.io.tables._layout import Grid, Layout, find_table
from tailparity.io.tables._titles import classify_title

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ENCODING_SAMPLE_BYTES = 400
_SEPARATOR_SAMPLE_LINES = 300
_MAX_DATED_TITLES = 5
_NON_ASCII_WORD = re.compile(r"\w{0,20}[^\W\x00-\x7f]\w{0,20}|\ufffd")

_HEAD_LINES = 16  # that show the fast path a file's layout
_MIN_HEAD_DATA_ROWS = 8
_MAX_LINE_BYTES = 2**20
_CHUNK_BYTES = 2**20
_TAIL_BYTES = 100  # in which blank lines at the end of a file are counted
_IDENTIFIER_COLUMNS = 3  # so many leading columns may hold identifiers under any title
_NA_VALUES = sorted({"NaN", *(y for x in MISSING_MARKS for y in (x, x.upper(), x.title()))})
_ANY_NA_VALUE = "|".join(map(re.escape, _NA_VALUES))
# The next three match a column's text: its cells, each with a newline after it.
_NUMBERS_BY_DECIMAL_MARK = {
    mark: re.compile(rf"(?:(?:[+-]?\d+(?:\{mark}\d*)?(?:[eE][+-]?\d+)?|{_ANY_NA_VALUE})\n)*")
    for mark in ".,"
}
_INTEGERS = re.compile(r"(?:\d+\n)*")
_IDENTIFIERS = re.compile(rf"(?:(?:\d+(?:E\d+)?|{'|'.join(TICKERS_LIKE_GAPS)})\n)*")
_DECIMAL_COMMA = re.compile(r"\d,(\d\d?|\d{4,})\n")  # a thousands mark has three digits after it
_PANDAS_ROUNDS_CORRECTLY = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) >= (3, 1)


def decode_text(content: bytes, encoding: str | None) -> tuple[str, str | None]:
    """Return a file's text, and a word of it that may be garbled if the encoding was guessed.

    Without an `encoding`, text that is not Unicode is read as Windows-1252.
    """
    encoding = encoding or _detect_unicode(content)
    doubtful_word = None
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use one like cp1250.") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"This is not text in {encoding}. Set another encoding.") from None
        text = content.decode("cp1252", "replace")
        match = _NON_ASCII_WORD.search(text)
        doubtful_word = match[0] if match else None
    if "\0" in text:
        raise InputError("This is neither text, a workbook nor Parquet. Save it as CSV.")
    return text, doubtful_word


def _detect_unicode(content: bytes) -> str | None:
    """Return the encoding that a byte order mark shows, or UTF-16 if many bytes are zero."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    sample = content[:_ENCODING_SAMPLE_BYTES]
    if 4 * sample.count(0) <= len(sample):
        return None
    return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"


def split_text(text: str, has_figures: bool = True) -> Grid:
    """Split text into cells. Its first line may declare the separator, as Excel's "sep=;" does."""
    n_lines = max(text.count("\n"), text.count("\r"))
    limits.require(n_lines, limits.FILE_CELLS // 5, "lines", "Split the file")
    lines = re.split(r"\r\n|\r|\n", text)
    declaration = re.fullmatch(r'"?sep=(.)"?', lines[0].strip("\ufeff"))
    if declaration:
        separator = declaration[1]
        lines[0] = ""
    elif has_figures:
        separator = _detect_separator(lines[:_SEPARATOR_SAMPLE_LINES])
    else:
        separator = _detect_separator_of_words(lines[:_SEPARATOR_SAMPLE_LINES])
    limits.require_file_cells(n_lines + text.count(separator))
    try:
        reader = csv.reader((f"{x}\n" for x in lines), delimiter=separator, skipinitialspace=True)
        return Grid([[cell.strip(BLANKS) for cell in row] for row in reader], separator)
    except csv.Error as error:
        raise InputError(f"This is not a table ({error}). Look for an unclosed quote.") from None


def _detect_separator(lines: list[str]) -> str:
    """Return the first separator that most lines with digits have outside of quotes.

    The comma is tried after the others, since numbers hold it too, as in "2024-01-02;1,5". Dated
    titles above the first row of figures do not count, or they would outvote a short table.
    """
    data = [re.sub(r'"[^"]*"', "", line) for line in lines if re.search(r"\d", line)]
    for separator in "\t;|,":
        n_titles = next((k for k, line in enumerate(data) if separator in line), len(data))
        starts_table = (
            n_titles < min(len(data), _MAX_DATED_TITLES)
            and sum(separator in line for line in lines) > 1
            and any(map(is_number, data[n_titles].split(separator)))
        )
        rows = data[n_titles:] if starts_table else data
        if 2 * sum(separator in line for line in rows) > len(rows):
            return separator
    n_spaced = sum(bool(re.search(r"\d +[-\d.]", line)) for line in data)
    return " " if 2 * n_spaced > len(data) else ","


def _detect_separator_of_words(lines: list[str]) -> str:
    """Return the separator that the most lines have outside of quotes. The comma loses a tie."""
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines if not line.startswith("#")]
    counts = {x: sum(x in line for line in unquoted) for x in "\t;|,"}
    return max(counts, key=lambda x: counts[x]) if any(counts.values()) else ","


def read_regular_text(file: BinaryIO, decimal: str | None) -> Layout | None:
    """Read a seekable UTF-8 file whose rows are all alike. Return None for any other."""
    lines = list(islice(iter(partial(file.readline, _MAX_LINE_BYTES), b""), _HEAD_LINES))
    head = _find_head_table(lines)
    if head is None:
        return None
    texts = ["\n".join([*column, ""]) for column in head.columns]
    mark = _detect_decimal_mark(texts, head.separator, decimal)
    if not mark:
        return None
    first_line = head.line_numbers[0]
    offset = sum(map(len, lines[: first_line - 1]))
    width = len(texts)
    file.seek(offset)
    n_rows = _count_full_rows(file, head.separator, width)
    if not n_rows:
        return None
    limits.require_file_cells(n_rows * width)

    titles = head.header[0] if head.header else [""] * width
    text_columns = [k for k in range(width) if not _is_float_column(texts[k], mark, k, titles[k])]
    file.seek(offset)
    columns = _parse_with_pandas(file, head.separator, mark, (n_rows, width), text_columns)
    if columns is None or not all(
        _continues_head(columns[k], head.columns[k]) for k in text_columns
    ):
        return None
    return head._replace(columns=columns, line_numbers=range(first_line, first_line + n_rows))


def _find_head_table(lines: list[bytes]) -> Layout | None:
    """Return the table in a file's first lines, if its rows run to their end without a break."""
    if len(lines) < _HEAD_LINES:
        return None
    if not all(line.endswith(b"\n") and b"\r" not in line[:-2] for line in lines):
        return None
    try:
        head = find_table(split_text(b"".join(lines).decode("utf-8-sig")))
    except (UnicodeError, InputError):
        return None
    numbers = list(head.line_numbers)
    is_unbroken = numbers == list(range(numbers[0], _HEAD_LINES + 1))
    if is_unbroken and len(numbers) >= _MIN_HEAD_DATA_ROWS and head.separator in ",;\t|":
        return head
    return None


def _detect_decimal_mark(texts: list[str], separator: str, decimal: str | None) -> str | None:
    """Return the decimal mark that the columns' first cells prove, or None if they prove none."""
    with_commas = [text for text in texts if "," in text and re.search(r"\d,\d", text)]
    if not with_commas and separator != ";" and decimal != ",":
        return "."
    is_comma = decimal == "," or (decimal is None and any(map(_DECIMAL_COMMA.search, with_commas)))
    are_plain = all(map(_NUMBERS_BY_DECIMAL_MARK[","].fullmatch, with_commas))
    return "," if separator != "," and is_comma and are_plain else None


def _is_float_column(text: str, mark: str, place: int, title: str) -> bool:
    """Return whether pandas may parse a column as floats.

    Identifiers such as "000001", "92343E102" and "NA" stay text.
    """
    if _IDENTIFIERS.fullmatch(text) and (
        place < _IDENTIFIER_COLUMNS or classify_title(title) or re.search(r"(?m)^0\d|\dE", text)
    ):
        return False
    return bool(_NUMBERS_BY_DECIMAL_MARK[mark].fullmatch(text))


def _count_full_rows(file: BinaryIO, separator: str, width: int) -> int | None:
    """Count the remaining rows. Return None for comments, or separators that do not add up."""
    n_newlines = 0
    n_separators = 0
    tail = b""
    for chunk in iter(partial(file.read, _CHUNK_BYTES), b""):
        if b"\0" in chunk or (b"#" in chunk and b"\n#" in tail[-1:] + chunk):
            return None
        codes = np.frombuffer(chunk, np.uint8)
        n_newlines += int(np.count_nonzero(codes == ord("\n")))
        n_separators += int(np.count_nonzero(codes == ord(separator)))
        tail = (tail + chunk[-_TAIL_BYTES:])[-_TAIL_BYTES:]
    n_final_newlines = tail[len(tail.rstrip(b"\r\n")) :].count(b"\n")
    n_rows = n_newlines - n_final_newlines + 1
    return n_rows if n_separators == n_rows * (width - 1) else None


def _parse_with_pandas(
    file: BinaryIO, separator: str, mark: str, shape: tuple[int, int], text_columns: list[int]
) -> list[np.ndarray] | None:
    """Return the text columns as cells and the others as floats, or None if that fails."""
    # pandas gets a code in place of each text, or it would take the ticker NA for a gap.
    codes: dict[str, int] = {}
    converters = dict.fromkeys(text_columns, lambda text: codes.setdefault(text, len(codes)))
    options: dict[str, Any] = {} if _PANDAS_ROUNDS_CORRECTLY else {"float_precision": "round_trip"}
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                file,
                sep=separator,
                decimal=mark,
                header=None,
                skipinitialspace=True,
                na_values=_NA_VALUES,
                keep_default_na=False,
                converters=converters,
                **options,
            )
    except ValueError:  # such as bytes that are not UTF-8, or a row that is too long
        return None
    if frame.shape != shape or any(dtype.kind not in "fiu" for dtype in frame.dtypes):
        return None
    cells = np.array([clean_cell(text) for text in codes], object)
    columns = [
        cells[column] if k in converters else np.asarray(column.values, float)
        for k, column in frame.items()
    ]
    return None if any(np.isinf(x).any() for x in columns if x.dtype != object) else columns


def _continues_head(column: np.ndarray, head: np.ndarray) -> bool:
    """Return whether a text column that starts with dates, or with integers, has only those."""
    cells = [cell for cell in pd.unique(column) if not is_missing(cell)]
    if is_date(head[0]) and (first_non_date(cells) is not None or is_missing(column[-1])):
        return False
    starts_with_integers = _INTEGERS.fullmatch("\n".join([*head, ""]))
    return not starts_with_integers or all(map(str.isdecimal, cells))
