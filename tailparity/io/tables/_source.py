"""From a file of any format to the layout of its first table."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity.io._files import opened, read_bytes
from tailparity.io.tables._binary import parquet_layout, workbook_grid
from tailparity.io.tables._cells import tidy
from tailparity.io.tables._layout import Grid, Layout, find_table
from tailparity.io.tables._text import decoded, grid_of, plain_layout

_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NO_SHEETS = "This is no workbook, so it has no sheets. Drop sheet."


class Spelling(NamedTuple):
    """What settles a file that could be read in two ways."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None


def read_layout(path: str | os.PathLike[str], spelling: Spelling) -> Layout:
    """The content decides the format, not the name. "-" is standard input."""
    with opened(path) as file:
        start = file.read(4)
        file.seek(0)
        if start not in _WORKBOOKS and spelling.sheet is not None:
            raise InputError(_NO_SHEETS)
        if start in _WORKBOOKS:
            return find_table(workbook_grid(file.read(), spelling.sheet))
        if start == b"PAR1":
            return parquet_layout(file.read())
        quick = None if spelling.encoding else plain_layout(file, spelling.decimal)
        if quick:
            return quick
        file.seek(0)
        text, word = decoded(file.read(), spelling.encoding)
    with naming_the_code_page(word):
        return find_table(grid_of(text))._replace(doubtful_word=word)


def read_grid(path: str | os.PathLike[str], spelling: Spelling) -> tuple[Grid, str | None]:
    """All rows of a file, and any word that a guessed code page may have got wrong."""
    content = read_bytes(path)
    if content.startswith(_WORKBOOKS):
        return workbook_grid(content, spelling.sheet), None
    if spelling.sheet is not None:
        raise InputError(_NO_SHEETS)
    if content.startswith(b"PAR1"):
        layout = parquet_layout(content)
        rows = ([*map(tidy, row)] for row in zip(*layout.columns, strict=True))
        return Grid([*layout.header[::-1], *rows]), None
    text, word = decoded(content, spelling.encoding)
    return grid_of(text), word


def read_rows(path: str | os.PathLike[str]) -> list[list[Any]]:
    """Return the rows of a file in any format, as lists of cells."""
    return read_grid(path, Spelling())[0].rows


@contextmanager
def naming_the_code_page(word: str | None) -> Iterator[None]:
    """A wrong guess of it may be the cause of any error."""
    try:
        yield
    except InputError as error:
        if word is None:
            raise
        raise InputError(f"{error} {_doubt(word)}") from None


def warn_of_the_code_page(word: str | None) -> None:
    """If it was guessed, and that may show in a name."""
    if word is not None:
        warn(f"{_doubt(word)} Numbers are not affected.", SuspectDataWarning)


def _doubt(word: str) -> str:
    return (
        f"The file is not UTF-8, and was read as cp1252, which gives {word!r}. If names look "
        "wrong, set encoding."
    )
