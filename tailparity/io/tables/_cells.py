"""Cells as numbers. The whole table decides what a comma and a point mean."""

import re
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.types import Array

MISSING = {"", ".", "-", "--", "\u2013", "\u2014", "na", "n/a", "n.a.", "nan", "null", "none"}
MISSING |= {"nd", "#n/a", "#n/a n/a", "#na", "#nv", "<na>", "\\n"}
_SENTINELS = -99.99, -999
_UNLIKE = "but other cells have a percent sign. Write them all alike"
_LETTER_CODE = re.compile(r"\.?[A-Z]")  # as CRSP and SAS say why a figure is missing
_ORNAMENTS = re.compile(r"^'|US\$|USD|EUR|GBP|CHF|[$€£¥]|(?<=\d)['\u2019](?=\d)|\s")
_SPELLINGS = {
    point: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}})(\{point}\d*)?|\{point}\d+)([eE][+-]?\d+)?"
    )
    for point, group in (".,", ",.")
}


class Numbers(NamedTuple):
    """Values with NaN for what is missing, whether they bore percent signs, and letter codes."""

    values: Array
    percent: bool
    codes: list[str]


def is_missing(cell: Any) -> bool:
    """Whether the cell is empty, or says so."""
    return isinstance(cell, str) and cell.lower() in MISSING


def is_letter_code(cell: Any) -> bool:
    """Among figures, it stands for a missing one."""
    return isinstance(cell, str) and len(cell) < 3 and bool(_LETTER_CODE.fullmatch(cell))


def is_number(cell: Any) -> bool:
    """In either spelling."""
    if not isinstance(cell, str):
        return isinstance(cell, Real | Decimal)
    text = _bare(cell)
    return any(pattern.fullmatch(text) for pattern in _SPELLINGS.values())


def _bare(cell: str) -> str:
    text = _ORNAMENTS.sub("", cell).replace("\u2212", "-").removesuffix("%")
    return re.sub(r"^\((.*)\)$|^([\d.,]+)-$", lambda found: f"-{found[1] or found[2]}", text)


def numbers(
    columns: list[np.ndarray], place: Callable[[int, int], str], separator: str, decimal: str | None
) -> Numbers:
    """Of columns of cells, or of floats. `place` names a row and a column for an error."""
    values = np.empty((len(columns[0]), len(columns)), order="F")
    written = [k for k, column in enumerate(columns) if column.dtype == object]
    found = Numbers(values, False, [])
    if written:
        cells = np.column_stack([columns[k] for k in written])
        found = of_cells(cells, lambda row, k: place(row, written[k]), separator, decimal)
        values[:, written] = found.values
    for k, column in enumerate(columns):
        if column.dtype != object:
            values[:, k] = column
            if found.percent and np.nan_to_num(column).any():
                row = int(np.argmax(np.nan_to_num(column) != 0))
                raise InputError(f"{place(row, k)} is {column[row]:g}, {_UNLIKE}.")
    for sentinel in _SENTINELS if (values < 0).any() else ():
        values[values == sentinel] = np.nan
    return found._replace(values=values)


def of_cells(
    cells: np.ndarray, place: Callable[[int, int], str], separator: str, decimal: str | None
) -> Numbers:
    """Of a table of cells, in which no number stands for a missing one."""
    codes, distinct = pd.factorize(cells.ravel())
    letters = [x for x in distinct if is_letter_code(x)]
    absent = np.array([is_missing(x) or x in letters for x in distinct], dtype=bool)
    written = np.array([isinstance(x, str) for x in distinct], dtype=bool) & ~absent

    def refuse(index: int, fault: str) -> InputError:
        row, column = divmod(int(np.argmax(codes == index)), cells.shape[1])
        return InputError(f"{place(row, column)} is {str(distinct[index])[:40]!r}, {fault}.")

    values = np.array(
        [np.nan if isinstance(x, str) or not is_number(x) else x for x in distinct], float
    )
    texts, indices = distinct[written].tolist(), np.flatnonzero(written)
    plain = decimal != "," and separator != ";" and re.fullmatch(r"[\d.eE+\-\n]*", "\n".join(texts))
    if plain:
        values[written] = pd.to_numeric(texts, errors="coerce")
        usable = np.isfinite(values[written])
        values[indices[usable]] = distinct[indices[usable]].astype(float)  # rounds correctly
    if not plain or not usable.all():
        values[written] = _spelt(
            [*map(_bare, texts)], lambda k, x: refuse(indices[k], x), separator, decimal
        )
    faulty = ~np.isfinite(values) & ~absent
    if faulty.any():
        raise refuse(int(faulty.argmax()), "not a number. Correct it, or leave the cell empty")
    marked = np.array([text.endswith("%") for text in texts], dtype=bool)
    bare = indices[~marked & (values[written] != 0)]
    if marked.any() and bare.size:
        raise refuse(bare[0], _UNLIKE)
    return Numbers(values[codes].reshape(cells.shape), bool(marked.any()), letters)


def _spelt(
    texts: list[str], refuse: Callable[[int, str], InputError], separator: str, decimal: str | None
) -> list[float]:
    fits = {x: np.array([bool(_SPELLINGS[x].fullmatch(t)) for t in texts]) for x in decimal or ".,"}
    point = max(fits, key=lambda mark: fits[mark].sum())
    if not fits[point].all():
        fault = f"not a number with {point!r} as its decimal mark. Correct it, or leave it empty"
        raise refuse(int(np.argmin(fits[point])), fault)
    if len(fits) == 2 and fits[","].all() and fits["."].all():
        doubtful = ".," if separator == ";" else ","
        for k, text in enumerate(texts):
            if any(mark in text for mark in doubtful):
                raise refuse(k, "which may be thousands or decimals. Set decimal to '.' or ','")
    return [
        float(text.replace("," if point == "." else ".", "").replace(",", ".")) for text in texts
    ]


_INVISIBLE = " \t\xa0\u200b\ufeff\x1a"


def tidy(cell: Any) -> Any:
    """As a `Grid` holds it."""
    if isinstance(cell, str | bool):
        return str(cell).strip(_INVISIBLE)
    return "" if pd.isna(cell) is True else cell
