"""A column of a table, with what its title and its cells show of it."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import time
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.date_parsing import is_date
from tailparity._core.errors import InputError
from tailparity._core.labels import listing
from tailparity._core.types import Array
from tailparity.io.tables._cells import has_digit, is_code_like_number, is_missing
from tailparity.io.tables._layout import Layout
from tailparity.io.tables._titles import TICKER_HOMONYMS, Meaning, classify_title, is_date_title

_CLOCK_TIME = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a `Layout`. Columns are compared by identity."""

    place: int  # from 0
    titles: list[str]  # one from each header row, the nearest to the data first
    cells: np.ndarray  # with dtype object, or else floats

    def __str__(self) -> str:
        return self.title or f"column {self.place + 1}"

    @cached_property
    def title(self) -> str:
        """The title nearest to the data or, if that is empty, a title such as "Date" above it."""
        if self.titles and self.titles[0]:
            return self.titles[0]
        return next(filter(is_date_title, self.titles[:3]), "")

    @cached_property
    def meaning(self) -> Meaning | None:
        """What the title means. "DAY" above prices such as 61.25 is a ticker, so it is None."""
        if self.title in TICKER_HOMONYMS and self.numbers is not None and not self.holds_integers:
            return None
        return classify_title(self.title)

    def _present_cells(self) -> Iterator[Any]:
        return (cell for cell in self.cells if not is_missing(cell))

    @cached_property
    def first_value(self) -> Any:
        """The first cell that is not missing, or None."""
        if self.cells.dtype == object:
            return next(self._present_cells(), None)
        first = float(self.cells[np.isnan(self.cells).argmin()])
        return None if math.isnan(first) else first

    @property
    def is_empty(self) -> bool:
        """Whether every cell is missing."""
        return self.first_value is None

    @cached_property
    def holds_dates(self) -> bool:
        """Whether the first value is a date that could be no number: "2024-01-02", not 20240102."""
        return is_date(self.first_value)

    @property
    def holds_clock_times(self) -> bool:
        """Whether the values are times of day, such as "16:00"."""
        if self.cells.dtype != object or self.is_empty:
            return False
        return all(
            isinstance(cell, time) or _CLOCK_TIME.fullmatch(str(cell))
            for cell in self._present_cells()
        )

    @property
    def holds_words(self) -> bool:
        """Whether the values are text without any digit, such as remarks or a currency."""
        if not isinstance(self.first_value, str):
            return False
        return all(isinstance(cell, str) and not has_digit(cell) for cell in self._present_cells())

    @cached_property
    def _factorization(self) -> tuple[np.ndarray, np.ndarray]:
        is_blank = self.cells == "" if self.cells.dtype == object else np.isnan(self.cells)
        codes = np.full(len(is_blank), -1)
        codes[~is_blank], distinct = pd.factorize(self.cells[~is_blank])
        return codes, distinct

    @property
    def distinct(self) -> np.ndarray:
        """The distinct cells that are not blank, in their order of appearance."""
        return self._factorization[1]

    @property
    def codes(self) -> np.ndarray:
        """Each row's place in `distinct`. A blank has -1, which picks an item appended for it."""
        return self._factorization[0]

    @cached_property
    def numbers(self) -> Array | None:
        """The cells as floats, or None unless all are missing or plain numbers like "1.5"."""
        if self.cells.dtype != object:
            return self.cells
        if any(map(is_code_like_number, self.distinct)):
            return None
        try:
            values = [
                np.nan if is_missing(cell) else float(str(cell).replace(",", "."))
                for cell in self.distinct
            ]
        except ValueError:
            return None
        return None if np.isinf(values).any() else np.array([*values, np.nan])[self.codes]

    @cached_property
    def holds_integers(self) -> bool:
        """Whether all values are whole numbers."""
        if isinstance(self.first_value, float) and self.first_value % 1:
            return False
        return self.numbers is not None and not (self.numbers % 1 > 0).any()

    @property
    def holds_labels(self) -> bool:
        """Whether the values are text or whole numbers, as identifiers are."""
        return self.numbers is None or self.holds_integers

    @property
    def counts_rows(self) -> bool:
        """Whether each number is one more than the one before."""
        return self.holds_integers and self.numbers is not None and all(np.diff(self.numbers) == 1)


def build_columns(layout: Layout) -> list[Column]:
    """Return the columns of a table that have a title or a value."""
    columns = (
        Column(place, [row[place] for row in layout.header], cells)
        for place, cells in enumerate(layout.columns)
    )
    return [column for column in columns if not column.is_empty or any(column.titles[:1])]


def find_column(columns: list[Column], name: str | int, option: str) -> Column:
    """Return the column that an option names: by its title, in any case, or by its number."""
    text = str(name).casefold()
    matches = (
        [column for column in columns if name in column.titles]
        or [column for column in columns if text in map(str.casefold, column.titles)]
        or [column for column in columns if text == str(column.place + 1)]
    )
    if matches:
        return matches[0]
    raise InputError(f"There is no column {name} for {option}. Choose from {listing(columns, 20)}.")
