"""Tables as an Excel workbook, in which text stays text."""

import io
import math
import re
import zipfile
from typing import Any

import pandas as pd

from tailparity._core.extras import require
from tailparity.io import Kind

_MARK = "docProps/tailparity.xml"  # the first part. A spreadsheet that saves the file drops it.
WORKBOOK = Kind("workbook of this command", b"PK\x03\x04.{26}" + re.escape(_MARK.encode()))
_FRACTIONS = re.compile(r"of_value|share|weight|return_at_var|covered|level")


def workbook_of(tables: dict[str, pd.DataFrame]) -> bytes:
    """With a sheet for each."""
    openpyxl = require("openpyxl", "excel", "Writing a workbook")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        has_names = not isinstance(table.index, pd.RangeIndex)
        header = [*map(str, [table.index.name or "asset", *table.columns])][0 if has_names else 1 :]
        for i, row in enumerate([header, *table.itertuples(index=has_names, name=None)], 1):
            for k, value in enumerate(row):
                is_fraction = name == "shocked_returns" or _FRACTIONS.search(header[k])
                _fill(sheet.cell(i, k + 1), value, "0.00%" if is_fraction else "#,##0.00")
        for cell in sheet[1]:
            cell.font = openpyxl.styles.Font(bold=True)
            sheet.column_dimensions[cell.column_letter].width = max(len(cell.value) + 3, 16)
        sheet.freeze_panes = "B2"
    book.save(plain := io.BytesIO())
    marked = io.BytesIO()
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(marked, "w", zipfile.ZIP_DEFLATED) as new:
        new.writestr(_MARK, "<tailparity/>")
        for part in old.namelist():
            new.writestr(part, old.read(part))
    return marked.getvalue()


def _fill(cell: Any, value: Any, form: str) -> None:
    if isinstance(value, float):
        cell.value = value if math.isfinite(value) else None
        cell.number_format = form if abs(value) > 1 or "%" in form else "0.0000"
    elif value is None or isinstance(value, int):
        cell.value = value
    else:
        cell.value = "".join(x if x.isprintable() else " " for x in str(value))
        cell.data_type = "s"  # or a name that starts with "=" would be run
