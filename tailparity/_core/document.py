"""The document model: what a result says, apart from how it is shown.

A document is a list of blocks, such as headings, paragraphs, tables and figures. A table keeps its
numbers as numbers, each with its format. `tailparity._core.display` renders a document to a
terminal and to HTML, and `tailparity.report` to a page with plots and to an Excel workbook.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import labels


@dataclass(frozen=True)
class Number:
    """A table's number, with a format specification such as ``".2%"``. NaN shows as a blank."""

    value: float
    spec: str

    def __str__(self) -> str:
        return "" if math.isnan(self.value) else format(self.value, self.spec)


Cell: TypeAlias = Number | str | bool
Row: TypeAlias = list[Cell]
Tone: TypeAlias = Literal["plain", "good", "warning", "alarm"]


@dataclass(frozen=True)
class Heading:
    """The title of a section."""

    text: str


@dataclass(frozen=True)
class Paragraph:
    """Text, whose line breaks are kept.

    A "lead" states a document's main result, an "alarm" calls for action, and a "note" is small.
    """

    text: str
    style: Literal["plain", "lead", "warning", "alarm", "note"] = "plain"


@dataclass(frozen=True)
class Tile:
    """A figure that a page shows large, with a name above it and a remark below."""

    name: str
    figure: str
    remark: str = ""
    tone: Tone = "plain"


@dataclass(frozen=True)
class Tiles:
    """Key figures side by side. Only a page shows them, so the text must state them too."""

    caption: str
    tiles: Sequence[Tile]


@dataclass(frozen=True)
class Table:
    """Rows of cells, of which the first in each row is its name.

    Attributes
    ----------
    header : sequence of str
        The columns' titles. It is empty for a list of names and values.
    rows : sequence of rows
    totals : sequence of rows
        Shown apart, below the others.
    name : str
        The name of the table's sheet in a workbook.
    shade_by_sign : bool
        Whether a page tints gains and losses.
    tones : sequence of str
        The colour that a page gives each row.
    """

    header: Sequence[str]
    rows: Sequence[Row]
    totals: Sequence[Row] = ()
    name: str = ""
    shade_by_sign: bool = False
    tones: Sequence[Tone] = ()


@dataclass(frozen=True)
class Figure:
    """A plot, as a function that returns Matplotlib's axes. Only a page calls it.

    Two narrow ones stand side by side, and on a phone each has its whole width.
    """

    draw: Callable[[], Any]
    is_narrow: bool = False


@dataclass(frozen=True)
class Fold:
    """Blocks that a page shows, and prints, only once the reader opens them."""

    title: str
    blocks: Sequence["Block"]


Block: TypeAlias = Heading | Paragraph | Table | Tiles | Figure | Fold
Document: TypeAlias = list[Block]


def unfold(document: Iterable[Block]) -> Iterator[Heading | Paragraph | Table]:
    """Yield the text and the tables of a document, with a heading in place of each fold."""
    for block in document:
        if isinstance(block, Fold):
            yield Heading(block.title)
            yield from unfold(block.blocks)
        elif isinstance(block, Heading | Paragraph | Table):
            yield block


def make_cell(value: object, spec: str) -> Cell:
    """Return a number as a `Number` in this format, None as a blank, and a label as text."""
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not isinstance(value, Real):
        return labels.show(value)
    if isinstance(value, Integral):
        return Number(int(value), "d" if spec.endswith("g") else spec)
    return Number(float(value), spec)


def make_rows(frame: pd.DataFrame, formats: str | Mapping[Any, str]) -> list[Row]:
    """Return a frame's rows, each led by its label. `formats` is for all columns, or each."""
    specs = [formats if isinstance(formats, str) else formats[column] for column in frame]
    return [
        [labels.show(label), *map(make_cell, values, specs)]
        for label, *values in frame.itertuples(name=None)
    ]


def tabulate(
    frame: pd.DataFrame,
    formats: str | Mapping[Any, str] = ".6g",
    *,
    corner: Hashable = None,
    name: str = "",
) -> Table:
    """Return a frame as a table. The title above the rows' labels is `corner`, or the index's."""
    corner = corner or frame.index.name or frame.columns.name or ""
    header = [labels.show(title) for title in (corner, *frame.columns)]
    return Table(header, make_rows(frame, formats), name=name)


def tabulate_series(series: pd.Series, spec: str = ".8g") -> Table:
    """Return a Series as a table of names and values, without a header."""
    return Table([], make_rows(series.to_frame(), spec))


def format_level(level: float) -> str:
    """Return a confidence level as a percentage without needless zeros, such as "97.5%"."""
    return f"{100 * level:.10g}%"
