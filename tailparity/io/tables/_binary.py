"""One sheet of a workbook as rows of cells. A sheet is measured before it is unpacked."""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from tailparity._core import limits
from tailparity._core.errors import InputError
from tailparity._core.extras import require
from tailparity._core.labels import listing
from tailparity.io._files import require_size
from tailparity.io.tables._cells import tidy
from tailparity.io.tables._layout import Grid, Layout

_DAMAGED = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError),
    *(ElementTree.ParseError, LookupError),
)
_ODS_SHEET = re.compile(rb"(<table:table\s[^>]*(?<!/)>)(.*?)(</table:table>)", re.DOTALL)
_ODS_PART = re.compile(rb"<table:(table-row|(?:covered-)?table-cell)(?=[\s/>])([^>]*)>")


class _Extent(NamedTuple):
    """One far cell makes a sheet that is read as a full rectangle."""

    n_filled_rows: int
    n_cells: int


def workbook_grid(content: bytes, sheet: str | None) -> Grid:
    """The sheet that was named, or else the one that has by far the most rows."""
    calamine = require("python_calamine", "excel", "Reading a workbook")
    try:
        if content.startswith(b"PK"):
            content, sheet = _measured(content, sheet)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet not in book.sheet_names:
            heights = {x: book.get_sheet_by_name(x).total_height for x in book.sheet_names}
            sheet = _chosen({name: height + 1 for name, height in heights.items()}, sheet)
        rows = book.get_sheet_by_name(sheet).to_python(False)
    except (calamine.CalamineError, *_DAMAGED) as error:
        raise InputError(
            f"This is no workbook that can be read ({error}). Save it as CSV."
        ) from None
    return Grid([[*map(tidy, row)] for row in rows])


def _chosen(heights: dict[str, int], sheet: str | None) -> str:
    large = [name for name, height in heights.items() if 2 * height > max(heights.values())]
    if sheet not in heights and (sheet is not None or len(large) != 1):
        raise InputError(f"Set sheet to the one that holds the data: {listing(heights)}.")
    return large[0] if sheet is None else sheet


def _measured(content: bytes, sheet: str | None) -> tuple[bytes, str]:
    """A workbook that is safe to open, and the name of its sheet."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        require_size(sum(part.file_size for part in archive.infolist()))
        is_ods = "content.xml" in archive.namelist()
        if "xl/workbook.bin" in archive.namelist():
            sheets = dict(_xlsb_sheets(archive))
        else:
            sheets = dict(_ods_sheets(archive) if is_ods else _xlsx_sheets(archive))
        sheet = _chosen({name: extent.n_filled_rows for name, extent in sheets.items()}, sheet)
        limits.require_file_cells(sheets[sheet].n_cells)
        return _with_one_sheet(archive, [*sheets].index(sheet)) if is_ods else content, sheet


def _part(archive: zipfile.ZipFile, name: str) -> bytes:
    return archive.read({x.lower().replace("\\", "/"): x for x in archive.namelist()}[name.lower()])


def _related(archive: zipfile.ZipFile, relations: str, key: str) -> bytes:
    links = ElementTree.fromstring(_part(archive, f"xl/_rels/{relations}.rels"))
    target = {link.get("Id"): link.get("Target", "") for link in links}[key]
    return _part(archive, posixpath.normpath(posixpath.join("/xl", target))[1:])


def _xlsx_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, _Extent]]:
    for entry in ElementTree.fromstring(_part(archive, "xl/workbook.xml")).iterfind(".//{*}sheet"):
        key = [x for name, x in entry.attrib.items() if name.endswith("}id")][0]  # noqa: RUF015
        text = _related(archive, "workbook.xml", key)
        places = re.findall(rb"""[<:]c\s[^>]*?\br=["']([A-Za-z]+)(\d{1,12})[^>]*(?<!/)>""", text)
        last = max({x.upper() for x, _ in places}, key=lambda x: (len(x), x), default=b"")
        width = sum((letter - 64) * 26**k for k, letter in enumerate(last[::-1]))
        rows = {int(row) for _, row in places}
        n_rows = len(rows) or len(re.findall(rb"[</:]row>", text))  # cells need not say their place
        yield entry.attrib["name"], _Extent(n_rows, width * max(rows, default=0))


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Of a binary workbook. Each has its type and its size, seven bits to a byte."""
    place = 0
    while place < len(data):
        head = [0, 0]
        for k in range(2):
            for shift in range(0, 28, 7):
                head[k] |= (data[place] & 127) << shift
                place += 1
                if data[place - 1] < 128:
                    break
        yield head[0], data[place : place + head[1]]
        place += head[1]


def _xlsb_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, _Extent]]:
    sheet_record, row_record, filled_cells = 156, 0, range(2, 12)
    for kind, entry in _records(_part(archive, "xl/workbook.bin")):
        if kind == sheet_record:
            end = 12 + 2 * int.from_bytes(entry[8:12], "little")
            key, name = entry[12:end].decode("utf-16-le"), entry[end + 4 :].decode("utf-16-le")
            row, rows, width = 0, set(), 0
            for what, record in _records(_related(archive, "workbook.bin", key)):
                number = int.from_bytes(record[:4], "little") + 1
                if what == row_record:
                    row = number
                elif what in filled_cells:
                    rows.add(row)
                    width = max(width, number)
            yield name, _Extent(len(rows), width * max(rows, default=0))


def _ods_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, _Extent]]:
    """A row or a cell may stand for millions of its like."""
    for start, text, _ in _ODS_SHEET.findall(archive.read("content.xml")):
        n_rows = n_filled = height = width = column = unseen = 0
        for kind, attributes in _ODS_PART.findall(text):
            repeated = re.search(rb"""-repeated=["'](\d{1,12})""", attributes)
            count = int(repeated[1]) if repeated else 1
            if kind == b"table-row":
                n_rows, column, unseen = n_rows + count, 0, count
                continue
            column += count
            if b"value" in attributes or b"formula" in attributes:
                height, width, n_filled, unseen = n_rows, max(width, column), n_filled + unseen, 0
        name = re.findall(rb"""table:name=("[^"]*"|'[^']*')""", start)[0]
        named = ElementTree.fromstring(b"<sheet name=%s/>" % name)
        yield named.attrib["name"], _Extent(n_filled, height * width)


def _with_one_sheet(archive: zipfile.ZipFile, number: int) -> bytes:
    """All sheets of an OpenDocument file are unpacked at once, so the others are emptied."""
    text = archive.read("content.xml")
    kept = [*_ODS_SHEET.finditer(text)][number].start()
    text = _ODS_SHEET.sub(lambda x: x[0] if x.start() == kept else x[1] + x[3], text)
    smaller = io.BytesIO()
    with zipfile.ZipFile(smaller, "w") as other:
        for name in dict.fromkeys(archive.namelist()):
            other.writestr(name, text if name == "content.xml" else archive.read(name))
    return smaller.getvalue()


_ROWS_AT_ONCE = 4096


def parquet_layout(content: bytes) -> Layout:
    """An index that is more than a count of rows comes first."""
    arrow = require("pyarrow", "parquet", "Reading Parquet")
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        _require_small(parquet, content)
        frame = pd.read_parquet(io.BytesIO(content))
    except InputError:
        raise
    except (arrow.ArrowException, ValueError, OSError, LookupError, TypeError) as error:
        raise InputError(f"This Parquet file is damaged ({error}). Write it again.") from None
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    frame = frame.reset_index(drop=isinstance(frame.index, pd.RangeIndex), allow_duplicates=True)
    if frame.empty:
        raise InputError("There are no rows of data. A file needs a row per period.")
    header = [
        [" ".join(str(x).split()) for x in row] for _, row in frame.columns.to_frame().items()
    ]
    columns = [_cells(column) for _, column in frame.items()]
    return Layout(header[::-1], columns, range(len(header) + 1, len(header) + 1 + len(frame)), [])


def _cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "fiu" and not np.isinf(column).any():
        return column.to_numpy(float, na_value=np.nan)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    codes, distinct = pd.factorize(column)
    return np.array([*map(tidy, distinct), ""], object)[codes]


def _require_small(parquet: Any, content: bytes) -> None:
    """Text is counted as it is held once decoded: each repeat of it in full."""
    sizes = parquet.read_metadata(io.BytesIO(content))
    limits.require_file_cells(sizes.num_rows * sizes.num_columns)
    fields = [sizes.schema.column(k) for k in range(sizes.num_columns)]
    nested = [
        field.path for field in fields if field.max_repetition_level or field.path != field.name
    ]
    if nested:
        raise InputError(f"{nested[0]} holds lists or records. Write one figure to a cell.")
    groups = map(sizes.row_group, range(sizes.num_row_groups))
    require_size(sum(group.total_byte_size for group in groups))
    total = sizes.num_rows * sum(max(field.length, 0) for field in fields)
    require_size(total)
    texts = [field.path for field in fields if field.physical_type == "BYTE_ARRAY"]
    if not texts:
        return
    compute = require("pyarrow.compute", "parquet", "Reading Parquet")
    chunks = [
        sizes.row_group(i).column(k)
        for i in range(sizes.num_row_groups)
        for k, field in enumerate(fields)
        if field.path in texts
    ]
    # Texts that are stored as differences cannot stay coded, and each may be as long as its chunk.
    longest = max(
        (x.total_uncompressed_size for x in chunks if "DELTA" in "".join(x.encodings)), default=0
    )
    n_rows = min(max(limits.FILE_BYTES // (len(texts) * longest + 1), 1), _ROWS_AT_ONCE)
    coded = {*texts} - {x.path_in_schema for x in chunks if "DELTA" in "".join(x.encodings)}
    file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=[*coded])
    for batch in file.iter_batches(n_rows, columns=texts):
        for column in batch.columns:
            if hasattr(column, "dictionary"):
                lengths = compute.binary_length(column.dictionary).take(column.indices)
                total += compute.sum(lengths).as_py() or 0
            else:
                total += column.nbytes
        require_size(total)
