"""Reading a file of any format, which is known by its first bytes and not by its name."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity.io._files import open_seekable, read_bytes
from tailparity.io.tables._cells import clean_cell
from tailparity.io.tables._layout import Grid, Layout, find_table
from tailparity.io.tables._parquet import read_parquet
from tailparity.io.tables._text import decode_text, read_regular_text, split_text
from tailparity.io.tables._workbook import read_workbook

_WORKBOOK_SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # a zip archive, and xls
_PARQUET_SIGNATURE = b"PAR1"
_NO_SHEETS = "This is no workbook, so it has no sheets. Drop sheet."


class Spelling(NamedTuple):
    """The options that settle a file which could be read in two ways. See `read_returns`."""

    encoding: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None


def read_layout(path: str | os.PathLike[str], spelling: Spelling) -> Layout:
    """Return the first table in a file of prices. The path "-" is standard input."""
    with open_seekable(path) as file:
        signature = file.read(4)
        file.seek(0)
        if signature in _WORKBOOK_SIGNATURES:
            return find_table(read_workbook(file.read(), spelling.sheet))
        if spelling.sheet is not None:
            raise InputError(_NO_SHEETS)
        if signature == _PARQUET_SIGNATURE:
            return read_parquet(file.read())
        layout = None if spelling.encoding else read_regular_text(file, spelling.decimal)
        if layout is not None:
            return layout
        file.seek(0)
        text, doubtful_word = decode_text(file.read(), spelling.encoding)
    with mention_encoding_in_errors(doubtful_word):
        return find_table(split_text(text))._replace(doubtful_word=doubtful_word)


def read_grid(
    path: str | os.PathLike[str], spelling: Spelling, *, has_figures: bool = True
) -> tuple[Grid, str | None]:
    """Return all rows of a file, and any word that a guessed encoding may have garbled.

    `has_figures` says whether the rows of its table have digits, and so stand out from notes.
    """
    content = read_bytes(path)
    if content.startswith(_WORKBOOK_SIGNATURES):
        return read_workbook(content, spelling.sheet), None
    if spelling.sheet is not None:
        raise InputError(_NO_SHEETS)
    if content.startswith(_PARQUET_SIGNATURE):
        layout = read_parquet(content)
        rows = [[clean_cell(value) for value in row] for row in zip(*layout.columns, strict=True)]
        return Grid([*reversed(layout.header), *rows]), None
    text, doubtful_word = decode_text(content, spelling.encoding)
    return split_text(text, has_figures), doubtful_word


@contextmanager
def mention_encoding_in_errors(doubtful_word: str | None) -> Iterator[None]:
    """If the encoding was guessed, add that to any `InputError`, since it may be the cause."""
    try:
        yield
    except InputError as error:
        if doubtful_word is None:
            raise
        raise InputError(f"{error} {_describe_guess(doubtful_word)}") from None


def warn_of_guessed_encoding(doubtful_word: str | None) -> None:
    """Warn if the encoding was guessed, and a name may be garbled."""
    if doubtful_word is not None:
        warn(f"{_describe_guess(doubtful_word)} Numbers are not affected.", SuspectDataWarning)


def _describe_guess(doubtful_word: str) -> str:
    return (
        f"The file is not UTF-8, and was read as cp1252, which gives {doubtful_word!r}. If names "
        "look wrong, set encoding."
    )
