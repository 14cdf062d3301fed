"""The renderer of a document to an Excel workbook, in which text stays text and numbers numbers."""

import gc
import io
import math
import re
import sys
import zipfile
from typing import Any

from tailparity._core.checks import import_extra
from tailparity._core.document import Cell, Document, Number, Paragraph, Table, unfold
from tailparity._core.errors import InputError
from tailparity.io import FileKind

# The first part of the archive marks the workbook as ours. A spreadsheet that saves it drops that.
_MARK = "docProps/tailparity.xml"
WORKBOOK = FileKind("workbook of this command", b"PK\x03\x04.{26}" + re.escape(_MARK.encode()))
_NARROWEST_COLUMN = 16
_LONGEST_SHEET_NAME = 28  # Excel allows 31, and a repeated name gets a number


def render_workbook(document: Document) -> bytes:
    """Return a workbook with the paragraphs on a first sheet, and then a sheet for each table."""
    openpyxl = import_extra("openpyxl", "excel", "Writing a workbook")
    document = [*unfold(document)]
    paragraphs = [block.text for block in document if isinstance(block, Paragraph)]
    lines = [line for text in paragraphs for line in text.split("\n")]
    summary = Table(["summary"], [[line] for line in lines], name="summary")

    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for table in [summary, *(block for block in document if isinstance(block, Table))]:
        name = table.name or (table.header[0] if table.header else "") or "table"
        sheet = workbook.create_sheet(re.sub(r"[^\w ,.%-]", " ", name)[:_LONGEST_SHEET_NAME])
        header = table.header or ["name", "value"]
        for row_number, row in enumerate([header, *table.rows, *table.totals], 1):
            for column_number, cell in enumerate(row, 1):
                _write_cell(sheet.cell(row_number, column_number), cell)
        for title in sheet[1]:
            title.font = openpyxl.styles.Font(bold=True)
            width = max(len(title.value or "") + 3, _NARROWEST_COLUMN)
            sheet.column_dimensions[title.column_letter].width = width
        sheet.freeze_panes = "B2"
    return _add_mark(_save(openpyxl, workbook))


def _save(openpyxl: Any, workbook: Any) -> io.BytesIO:
    """Return the workbook's archive. openpyxl drafts each sheet in a temporary file."""
    content = io.BytesIO()
    try:
        with zipfile.ZipFile(content, "w") as archive:  # which is closed also after a failure
            openpyxl.writer.excel.ExcelWriter(workbook, archive).write_data()
    except OSError as error:
        reason = error.strerror or str(error)
    else:
        return content
    # The abandoned draft fails again when it is collected, which would print a traceback.
    hook = sys.unraisablehook
    sys.unraisablehook = lambda _: None
    try:
        gc.collect()
    finally:
        sys.unraisablehook = hook
    raise InputError(
        f"The workbook cannot be written ({reason}). Make room in the folder for temporary files, "
        "or set TMPDIR to another place."
    )


def _write_cell(target: Any, cell: Cell) -> None:
    if isinstance(cell, Number):
        target.value = cell.value if math.isfinite(cell.value) else None
        target.number_format = _translate_format(cell)
    elif isinstance(cell, bool):
        target.value = cell
    elif cell:
        target.value = "".join(letter if letter.isprintable() else " " for letter in cell)
        target.data_type = "s"  # or a name that starts with "=" would be run


def _translate_format(number: Number) -> str:
    """Return Excel's number format for Python's, such as "#,##0.00" for ",.2f"."""
    match = re.search(r"(,?)\.(\d+)([f%])$", number.spec)
    if match is None:
        return "General"
    comma, decimals, kind = match.groups()
    n_decimals = int(decimals)
    if kind == "f" and 0 < abs(number.value) <= 1:  # a weight or a beta among amounts of money
        n_decimals = max(n_decimals, 4)
    digits = ("#,##0" if comma else "0") + ("." + "0" * n_decimals).rstrip(".")
    return f"{digits}%" if kind == "%" else digits


def _add_mark(unmarked: io.BytesIO) -> bytes:
    marked = io.BytesIO()
    with (
        zipfile.ZipFile(unmarked) as source,
        zipfile.ZipFile(marked, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        target.writestr(_MARK, "<tailparity/>")
        for part in source.namelist():
            target.writestr(part, source.read(part))
    return marked.getvalue()
