"""From text to rows of cells, with nothing interpreted."""

import codecs
import csv
import re
from collections import Counter
from typing import Any, NamedTuple

import pandas as pd

from tailparity._core import limits
from tailparity._core.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = " \t\xa0\u200b\ufeff\x1a"


class Grid(NamedTuple):
    """A cell is trimmed text, or a number or a date where the format has those."""

    rows: list[list[Any]]
    separator: str = ""


def tidy(cell: Any) -> Any:
    """As a `Grid` holds it."""
    if isinstance(cell, str | bool):
        return str(cell).strip(_INVISIBLE)
    return "" if pd.isna(cell) is True else cell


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
