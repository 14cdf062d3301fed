"""Workbooks: which sheet is read, and its cells as the user sees them.

A small file can unpack to gigabytes, so it is measured before a library reads it. A sheet is read
as a full rectangle: one stray cell at XFD1000000 makes 16 billion cells.
"""

import io
import struct
import zipfile
import zlib
from functools import partial
from typing import Any
from xml.etree import ElementTree

from tailparity._core import limits
from tailparity._core.checks import import_extra
from tailparity._core.errors import InputError
from tailparity._core.labels import listing
from tailparity.io._files import require_size
from tailparity.io.tables import _sheets
from tailparity.io.tables._cells import Pence, Percentage, clean_cell
from tailparity.io.tables._layout import Grid, Row
from tailparity.io.tables._sheets import Sheet

_DAMAGED_WORKBOOK = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    ElementTree.ParseError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    ValueError,
)


def read_workbook(content: bytes, sheet: str | None) -> Grid:
    """Return the cells of the named sheet, or else of the visible one with by far the most rows."""
    calamine = import_extra("python_calamine", "excel", "Reading a workbook")
    try:
        if content.startswith(b"PK"):
            rows, chosen, n_sheets = _read_zipped(calamine, content, sheet)
        else:
            rows, chosen, n_sheets = _read_xls(calamine, content, sheet)
    except InputError:
        raise
    except (calamine.CalamineError, *_DAMAGED_WORKBOOK) as error:
        raise InputError(
            f"This is no workbook that can be read ({error}). Save it as CSV."
        ) from None
    return Grid(rows, sheet=chosen if n_sheets > 1 else None)


def _read_zipped(calamine: Any, content: bytes, name: str | None) -> tuple[list[Row], str, int]:
    """Return a sheet's rows, its name and the number of sheets, from xlsx, xlsb or ods."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        require_size(sum(member.file_size for member in archive.infolist()))
        is_ods = "content.xml" in archive.namelist()
        if "xl/workbook.bin" in archive.namelist():
            sheets = list(_sheets.list_xlsb_sheets(archive))
        elif is_ods:
            sheets = list(_sheets.list_ods_sheets(archive))
        else:
            sheets = list(_sheets.list_xlsx_sheets(archive))
        sheet = _choose_sheet(sheets, name)
        limits.require_file_cells(sheet.n_cells)
        if is_ods:
            content = _sheets.empty_other_ods_sheets(archive, sheets.index(sheet))
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        return _read_cells(book, sheet), sheet.name, len(sheets)


def _read_xls(calamine: Any, content: bytes, name: str | None) -> tuple[list[Row], str, int]:
    """Return a sheet's rows, its name and the number of sheets, from Excel's format of 1997."""
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = []
    for number, entry in enumerate(book.sheets_metadata):
        cells = book.get_sheet_by_name(entry.name)
        height = cells.total_height + 1
        is_hidden = entry.visible != calamine.SheetVisibleEnum.Visible
        find = partial(_sheets.find_xls_percentages, content, number)
        sheets.append(Sheet(entry.name, is_hidden, height, height * cells.total_width, find))
    sheet = _choose_sheet(sheets, name)
    return _read_cells(book, sheet), sheet.name, len(sheets)


def _choose_sheet(sheets: list[Sheet], name: str | None) -> Sheet:
    """Return the named sheet, or else the visible one with at least twice the rows of any other."""
    if name is None:
        visible = [sheet for sheet in sheets if not sheet.is_hidden]
        found = [x for x in visible if 2 * x.n_filled_rows > max(y.n_filled_rows for y in visible)]
    else:
        found = [sheet for sheet in sheets if sheet.name == name]
        found = found or [sheet for sheet in sheets if sheet.name.casefold() == name.casefold()]
    if len(found) == 1:
        return found[0]
    names = [f"{sheet.name} (hidden)" if sheet.is_hidden else sheet.name for sheet in sheets]
    raise InputError(f"Set sheet to the one that holds the data: {listing(names)}.")


def _read_cells(book: Any, sheet: Sheet) -> list[Row]:
    """Return a sheet's rows from A1 on, marking the numbers that are shown as percent or pence."""
    values = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
    rows = [[clean_cell(value) for value in row] for row in values]
    for find_cells, mark in ((sheet.find_percentages, Percentage), (sheet.find_pence, Pence)):
        for row, column in find_cells() if find_cells else ():
            cells = rows[row] if row < len(rows) else []
            if column < len(cells) and isinstance(cells[column], float | int):
                cells[column] = mark(cells[column])
    return rows
