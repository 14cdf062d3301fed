"""Cells as numbers: missing values, currency signs, percent signs and the decimal mark.

A cell is trimmed text or, where the format has them, a number or a date. An empty one is "".
The whole table decides what a comma and a point mean: "1,234" is 1234 beside "5.25", and 1.234
beside "5,25".
"""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.types import Array

# Names the cell at a row and a column for an error message, such as "AAPL in line 3".
Locator: TypeAlias = Callable[[int, int], str]

BLANKS = " \t\xa0\u200b\ufeff\x1a"
MISSING_MARKS = {"", ".", "-", "--", "\u2013", "\u2014", "na", "n/a", "n.a.", "nan", "null", "none"}
MISSING_MARKS |= {"nd", "#n/a", "#n/a n/a", "#na", "#nv", "<na>", "\\n"}
TICKERS_LIKE_GAPS = "NA", "NAN", "ND"
_MISSING_NUMBERS = -99.99, -999  # in Kenneth French's data library
_LETTER_CODE = re.compile(r"\.?[A-Z]")
_CODE_LIKE_NUMBER = re.compile(r"(?=.{6})\d+E\d+")
_ORNAMENTS = re.compile(r"^'|US\$|USD|EUR|GBP|CHF|[$€£¥]|(?<=\d)['\u2019](?=\d)|\s")
_ACCOUNTING_NEGATIVE = re.compile(r"^\((.*)\)$|^([\d.,]+)-$")
_PLAIN_NUMBERS = re.compile(r"[\d.eE+\-\n]*")
_MIXED_PERCENT = "but other cells have a percent sign. Write them all alike"


def _number_pattern(point: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with these marks. Groups may be Indian, as in 1,23,456."""
    grouped = rf"[1-9]\d{{0,2}}(\{thousands}\d{{2,3}})*\{thousands}\d{{3}}"
    return re.compile(rf"[+-]?((\d+|{grouped})(\{point}\d*)?|\{point}\d+)([eE][+-]?\d+)?")


_NUMBER_BY_DECIMAL_MARK = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Pence(float):
    """A workbook's number that is shown with a "p" after it, as London's prices are."""


class Percentage(str):
    """A workbook's number that is shown as a percentage. It is the text "60%" for 0.6."""

    fraction: float

    def __new__(cls, fraction: float) -> Self:
        cell = super().__new__(cls, f"{100 * fraction:.15g}%")
        cell.fraction = fraction
        return cell

    def __reduce__(self) -> tuple[type[Self], tuple[float]]:
        return type(self), (self.fraction,)


class ParsedNumbers(NamedTuple):
    """The numbers in a table of cells."""

    values: Array  # (n_rows, n_columns), with NaN for what is missing; "4%" is 4
    has_percent_signs: bool
    letter_codes: list[str]  # those that were read as missing
    are_fractions: bool = False  # whether a workbook shows all of them as percentages


def clean_cell(value: Any) -> Any:
    """Return a value from a workbook or a data frame as a cell: text trimmed, and NaN as ""."""
    if isinstance(value, str | bool):
        return str(value).strip(BLANKS)
    return "" if pd.isna(value) is True else value


def is_missing(cell: Any) -> bool:
    """Return whether a cell is empty, or a mark such as "NA" or "#N/A"."""
    return isinstance(cell, str) and cell.lower() in MISSING_MARKS


def format_name(cell: Any) -> str:
    """Return a cell as a name: 7203.0 as "7203", and a gap as "". "NA" and "NAN" are tickers."""
    if is_whole_float(cell):
        return f"{cell:.0f}"
    if is_missing(cell) and cell not in TICKERS_LIKE_GAPS:
        return ""
    return " ".join(unicodedata.normalize("NFC", str(cell)).split())


def is_letter_code(cell: Any) -> bool:
    """Return whether a cell is a code by which CRSP or SAS marks a gap, such as "C" or ".B"."""
    return isinstance(cell, str) and len(cell) < 3 and bool(_LETTER_CODE.fullmatch(cell))


def is_code_like_number(cell: Any) -> bool:
    """Return whether a cell is a CUSIP or a WKN that Python would read as a number: "92343E102"."""
    return isinstance(cell, str) and "E" in cell and bool(_CODE_LIKE_NUMBER.fullmatch(cell))


def is_whole_float(cell: Any) -> bool:
    """Return whether a cell is a float such as 7203.0, which is how a workbook holds an integer."""
    return isinstance(cell, float) and cell % 1 == 0


def has_digit(cell: Any) -> bool:
    """Return whether a cell's text has any digit."""
    return any(map(str.isdigit, str(cell)))


def is_number(cell: Any) -> bool:
    """Return whether a cell is a number with either decimal mark, such as "$1,234.5" or "1,5"."""
    if not isinstance(cell, str):
        return isinstance(cell, Real | Decimal)
    if is_code_like_number(cell):
        return False
    text = _strip_ornaments(cell)
    return any(pattern.fullmatch(text) for pattern in _NUMBER_BY_DECIMAL_MARK.values())


def _strip_ornaments(cell: str) -> str:
    """Drop currencies, spaces and a percent sign, and write "(1.2)" and "1.2-" as "-1.2"."""
    text = _ORNAMENTS.sub("", cell).replace("\u2212", "-").removesuffix("%")
    return _ACCOUNTING_NEGATIVE.sub(lambda match: f"-{match[1] or match[2]}", text)


def parse_columns(
    columns: list[np.ndarray], locate: Locator, separator: str, decimal: str | None
) -> ParsedNumbers:
    """Parse columns of prices or returns, each of cells or of floats. -99.99 and -999 are NaN.

    A workbook's percentage is the fraction that it holds, unless texts have percent signs too.
    """
    values = np.empty((len(columns[0]), len(columns)), order="F")
    unparsed = [k for k, column in enumerate(columns) if column.dtype == object]
    parsed = ParsedNumbers(values, has_percent_signs=False, letter_codes=[])
    if unparsed:
        cells = np.column_stack([columns[k] for k in unparsed])
        are_fractions = False
        if not separator:  # a text file has no such cells
            cells, are_fractions = _unwrap_percentages(cells)
        parsed = parse_cells(cells, lambda row, k: locate(row, unparsed[k]), separator, decimal)
        parsed = parsed._replace(are_fractions=are_fractions)
        values[:, unparsed] = parsed.values
    for k, column in enumerate(columns):
        if column.dtype != object:
            values[:, k] = column
            if parsed.has_percent_signs and np.nan_to_num(column).any():
                row = int(np.argmax(np.nan_to_num(column) != 0))
                raise InputError(f"{locate(row, k)} is {column[row]:g}, {_MIXED_PERCENT}.")
    if (values < 0).any():
        for number in _MISSING_NUMBERS:
            values[values == number] = np.nan
    return parsed._replace(values=values)


def _unwrap_percentages(cells: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the cells with a workbook's percentages as fractions, and whether all figures are."""
    is_percentage = np.array([isinstance(cell, Percentage) for cell in cells.flat], bool)
    if not is_percentage.any():
        return cells, False
    flat = cells.flatten()
    others = pd.unique(flat[~is_percentage])
    if any(str(cell).endswith("%") for cell in others):
        return cells, False
    flat[is_percentage] = [cell.fraction for cell in flat[is_percentage]]
    return flat.reshape(cells.shape), not any(is_number(cell) and cell != 0 for cell in others)


def parse_cells(
    cells: np.ndarray, locate: Locator, separator: str, decimal: str | None
) -> ParsedNumbers:
    """Parse a table of cells, of shape (n_rows, n_columns). Each distinct cell is parsed once.

    `separator` is the file's, and `decimal` the mark that the user gave, if any. Either every text
    but a zero has a percent sign, or none has.
    """
    codes, distinct = pd.factorize(cells.ravel())
    letter_codes = [cell for cell in distinct if is_letter_code(cell)]
    is_gap = np.array([is_missing(cell) or cell in letter_codes for cell in distinct], bool)
    is_percentage = np.array([isinstance(cell, Percentage) for cell in distinct], bool)
    is_text = np.array([isinstance(cell, str) for cell in distinct], bool)
    is_text &= ~is_gap & ~is_percentage
    text_codes = np.flatnonzero(is_text)
    texts = distinct[is_text].tolist()

    def error_at(code: int, fault: str) -> InputError:
        row, column = divmod(int(np.argmax(codes == code)), cells.shape[1])
        return InputError(f"{locate(row, column)} is {str(distinct[code])[:40]!r}, {fault}.")

    values = np.array(
        [np.nan if isinstance(x, str) or not is_number(x) else x for x in distinct], float
    )
    values[is_percentage] = [float(cell[:-1]) for cell in distinct[is_percentage]]
    if decimal != "," and separator != ";" and _are_plain_numbers(texts):
        values[is_text] = distinct[is_text].astype(float)  # pd.to_numeric may misround
    else:
        values[is_text] = _parse_formatted(
            texts, lambda k, fault: error_at(text_codes[k], fault), separator, decimal
        )
    is_faulty = ~np.isfinite(values) & ~is_gap
    if is_faulty.any():
        raise error_at(int(is_faulty.argmax()), "not a number. Correct it, or leave the cell empty")
    has_percent = np.array([text.endswith("%") for text in texts], bool)
    without_percent = text_codes[~has_percent & (values[is_text] != 0)]
    has_percent_signs = bool(has_percent.any() or is_percentage.any())
    if has_percent_signs and without_percent.size:
        raise error_at(without_percent[0], _MIXED_PERCENT)
    return ParsedNumbers(values[codes].reshape(cells.shape), has_percent_signs, letter_codes)


def _are_plain_numbers(texts: list[str]) -> bool:
    """Return whether all texts are finite numbers as Python writes them, such as "-1.5e-3"."""
    if not _PLAIN_NUMBERS.fullmatch("\n".join(texts)):
        return False
    return bool(np.isfinite(np.asarray(pd.to_numeric(texts, errors="coerce"), float)).all())


def _parse_formatted(
    texts: list[str],
    error_at: Callable[[int, str], InputError],
    separator: str,
    decimal: str | None,
) -> list[float]:
    """Parse numbers such as "$1,234.5" or "1.234,5", with the one decimal mark that fits them all.

    If both marks fit, "1,234" is refused as ambiguous. So is "1.234" in a file with semicolons,
    since such files often have decimal commas.
    """
    texts = [_strip_ornaments(text) for text in texts]
    fits = {
        mark: np.array([bool(_NUMBER_BY_DECIMAL_MARK[mark].fullmatch(text)) for text in texts])
        for mark in decimal or ".,"
    }
    point = max(fits, key=lambda mark: fits[mark].sum())
    if not fits[point].all():
        fault = f"not a number with {point!r} as its decimal mark. Correct it, or leave it empty"
        raise error_at(int(np.argmin(fits[point])), fault)
    if len(fits) == 2 and fits[","].all() and fits["."].all():
        ambiguous_marks = ".," if separator == ";" else ","
        for k, text in enumerate(texts):
            if any(mark in text for mark in ambiguous_marks):
                raise error_at(k, "which may be thousands or decimals. Set decimal to '.' or ','")
    thousands = "," if point == "." else "."
    return [float(text.replace(thousands, "").replace(",", ".")) for text in texts]
