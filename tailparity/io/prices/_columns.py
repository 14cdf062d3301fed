"""A column with its titles, and what its cells show it to be."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import time
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.labels import listing
from tailparity._core.spelt_dates import is_date
from tailparity._core.types import Array
from tailparity.io.tables._cells import is_missing
from tailparity.io.tables._layout import Layout
from tailparity.io.tables._titles import TICKERS, Meaning, is_date_word, meaning_of

_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Column:
    """`cells` are as in a `Grid`, or else all floats."""

    place: int
    titles: list[str]  # the nearest to the data first
    cells: np.ndarray

    @cached_property
    def title(self) -> str:
        """The nearest one. A date's may stand higher, above a corner that is empty."""
        return (self.titles or [""])[0] or next(filter(is_date_word, self.titles[:3]), "")

    def __str__(self) -> str:
        return self.title or f"column {self.place + 1}"

    @cached_property
    def meaning(self) -> Meaning | None:
        """What its title says. A title that may be a ticker says nothing above fractions."""
        is_asset = self.title in TICKERS and self.numbers is not None and not self.is_whole
        return None if is_asset else meaning_of(self.title)

    def _filled(self) -> Iterator[Any]:
        return (cell for cell in self.cells if not is_missing(cell))

    @cached_property
    def sample(self) -> Any:
        """Its first cell that is not missing, or None."""
        if self.cells.dtype == object:
            return next(self._filled(), None)
        first = float(self.cells[np.isnan(self.cells).argmin()])
        return None if math.isnan(first) else first

    @cached_property
    def has_dates(self) -> bool:
        """Whether they are written so that they could be no numbers."""
        return is_date(self.sample)

    @property
    def has_clock_times(self) -> bool:
        """Such as 16:00."""
        if self.cells.dtype != object or self.sample is None:
            return False
        return all(isinstance(x, time) or _CLOCK.fullmatch(str(x)) for x in self._filled())

    @property
    def has_words(self) -> bool:
        """Without a single digit, such as remarks or a currency."""
        wordy = (isinstance(x, str) and not any(map(str.isdigit, x)) for x in self._filled())
        return isinstance(self.sample, str) and all(wordy)

    @cached_property
    def coded(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's place among the distinct cells, or -1 if it is empty; and those cells."""
        empty = self.cells == "" if self.cells.dtype == object else np.isnan(self.cells)
        codes = np.full(len(empty), -1)
        codes[~empty], distinct = pd.factorize(self.cells[~empty])
        return codes, distinct

    @cached_property
    def numbers(self) -> Array | None:
        """If its cells are all plain numbers or missing, as those of counts are."""
        if self.cells.dtype != object:
            return self.cells
        codes, distinct = self.coded
        try:
            values = [
                np.nan if is_missing(x) else float(str(x).replace(",", ".")) for x in distinct
            ]
        except ValueError:
            return None
        return None if np.isinf(values).any() else np.array([*values, np.nan])[codes]

    @cached_property
    def is_whole(self) -> bool:
        """Whether it holds whole numbers alone."""
        if isinstance(self.sample, float) and self.sample % 1:
            return False
        return self.numbers is not None and not (self.numbers % 1 > 0).any()

    @property
    def counts_rows(self) -> bool:
        """Whether each number is one more than the last."""
        return self.is_whole and self.numbers is not None and all(np.diff(self.numbers) == 1)


def columns_of(layout: Layout) -> list[Column]:
    """Those that have a title or a cell."""
    found = (Column(k, [row[k] for row in layout.header], x) for k, x in enumerate(layout.columns))
    return [column for column in found if column.sample is not None or any(column.titles[:1])]


def named(columns: list[Column], name: str | int, option: str) -> Column:
    """By its title, or by its number from 1."""
    text = str(name).casefold()
    for test in (
        lambda x: name in x.titles,
        lambda x: text in map(str.casefold, x.titles),
        lambda x: text == str(x.place + 1),
    ):
        found = [*filter(test, columns)]
        if found:
            return found[0]
    raise InputError(f"There is no column {name} for {option}. Choose from {listing(columns, 20)}.")
