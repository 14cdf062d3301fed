"""Workbooks (xlsx, xlsb, xls, ods) and Parquet files.

A small file of either kind can unpack to gigabytes, so each is measured before a library reads it.
A sheet is read as a full rectangle: one stray cell at XFD1000000 makes 16 billion cells.
"""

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
from tailparity._core.checks import import_extra
from tailparity._core.errors import InputError
from tailparity._core.labels import listing
from tailparity.io._files import require_size
from tailparity.io.tables._cells import clean_cell
from tailparity.io.tables._layout import Grid, Layout

_DAMAGED_WORKBOOK = (
    zipfile.BadZipFile,
    zlib.error,
    ElementTree.ParseError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    UnicodeError,
)
_XLSX_FILLED_CELL = re.compile(rb"""[<:]c\s[^>]*?\br=["']([A-Za-z]+)(\d{1,12})[^>]*(?<!/)>""")
_XLSB_SHEET = 156  # this and the next two are types of record
_XLSB_ROW = 0
_XLSB_FILLED_CELLS = range(2, 12)
_ODS_SHEET = re.compile(rb"(<table:table\s[^>]*(?<!/)>)(.*?)(</table:table>)", re.DOTALL)
_ODS_ROW_OR_CELL = re.compile(rb"<table:(table-row|(?:covered-)?table-cell)(?=[\s/>])([^>]*)>")
_PARQUET_BATCH_ROWS = 4096


class _SheetSize(NamedTuple):
    n_filled_rows: int
    n_cells: int  # of the rectangle from A1 to the last filled row and column


def read_workbook(content: bytes, sheet: str | None) -> Grid:
    """Return the cells of the named sheet, or else of the one that has by far the most rows."""
    calamine = import_extra("python_calamine", "excel", "Reading a workbook")
    try:
        if content.startswith(b"PK"):
            content, sheet = _check_zipped_workbook(content, sheet)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet not in book.sheet_names:
            heights = {x: book.get_sheet_by_name(x).total_height + 1 for x in book.sheet_names}
            sheet = _choose_sheet(heights, sheet)
        rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    except (calamine.CalamineError, *_DAMAGED_WORKBOOK) as error:
        raise InputError(
            f"This is no workbook that can be read ({error}). Save it as CSV."
        ) from None
    return Grid([[clean_cell(value) for value in row] for row in rows])


def _choose_sheet(heights: dict[str, int], sheet: str | None) -> str:
    """Return the named sheet, or else the one with at least twice the rows of any other."""
    if sheet is not None and sheet in heights:
        return sheet
    largest = [name for name, height in heights.items() if 2 * height > max(heights.values())]
    if sheet is None and len(largest) == 1:
        return largest[0]
    raise InputError(f"Set sheet to the one that holds the data: {listing(heights)}.")


def _check_zipped_workbook(content: bytes, sheet: str | None) -> tuple[bytes, str]:
    """Return a workbook that is safe to open, and the chosen sheet's name. Refuse a huge one."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        require_size(sum(member.file_size for member in archive.infolist()))
        is_ods = "content.xml" in archive.namelist()
        if "xl/workbook.bin" in archive.namelist():
            sizes = dict(_measure_xlsb(archive))
        elif is_ods:
            sizes = dict(_measure_ods(archive))
        else:
            sizes = dict(_measure_xlsx(archive))
        sheet = _choose_sheet({name: size.n_filled_rows for name, size in sizes.items()}, sheet)
        limits.require_file_cells(sizes[sheet].n_cells)
        if is_ods:
            content = _empty_other_ods_sheets(archive, list(sizes).index(sheet))
    return content, sheet


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Return a file of the archive, whatever the case and the slashes of its name."""
    members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}
    return archive.read(members[name.lower()])


def _read_sheet_member(archive: zipfile.ZipFile, workbook: str, relation_id: str) -> bytes:
    """Return the file of the sheet to which an Excel workbook refers by this id."""
    relations = ElementTree.fromstring(_read_member(archive, f"xl/_rels/{workbook}.rels"))
    target = {x.get("Id"): x.get("Target", "") for x in relations}[relation_id]
    return _read_member(archive, posixpath.normpath(posixpath.join("/xl", target))[1:])


def _measure_xlsx(archive: zipfile.ZipFile) -> Iterator[tuple[str, _SheetSize]]:
    """Yield each sheet's name and size, from the addresses of its cells, such as "B12"."""
    workbook = ElementTree.fromstring(_read_member(archive, "xl/workbook.xml"))
    for sheet in workbook.iterfind(".//{*}sheet"):
        ids = [value for name, value in sheet.attrib.items() if name.endswith("}id")]
        xml = _read_sheet_member(archive, "workbook.xml", ids[0])
        addresses = _XLSX_FILLED_CELL.findall(xml)
        columns = {letters.upper() for letters, _ in addresses}
        last_column = max(columns, key=lambda letters: (len(letters), letters), default=b"")
        width = sum((x - ord("A") + 1) * 26**k for k, x in enumerate(reversed(last_column)))
        rows = {int(row) for _, row in addresses}
        n_rows = len(rows) or len(re.findall(rb"[</:]row>", xml))  # addresses are optional
        yield sheet.attrib["name"], _SheetSize(n_rows, width * max(rows, default=0))


def _read_varint(data: bytes, offset: int) -> tuple[int, int]:
    """Return an integer of up to four bytes with seven bits each, and the offset after it."""
    value = 0
    for shift in (0, 7, 14, 21):
        byte = data[offset]
        offset += 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            break
    return value, offset


def _split_xlsb_records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the body of each record in a file of a binary workbook."""
    offset = 0
    while offset < len(data):
        record_type, offset = _read_varint(data, offset)
        size, offset = _read_varint(data, offset)
        yield record_type, data[offset : offset + size]
        offset += size


def _measure_xlsb(archive: zipfile.ZipFile) -> Iterator[tuple[str, _SheetSize]]:
    """Yield the name and the size of each sheet of a binary workbook."""
    for record_type, body in _split_xlsb_records(_read_member(archive, "xl/workbook.bin")):
        if record_type == _XLSB_SHEET:
            # After 8 bytes come the id and the name, each as a length of 4 bytes and UTF-16.
            id_end = 12 + 2 * int.from_bytes(body[8:12], "little")
            relation_id = body[12:id_end].decode("utf-16-le")
            name = body[id_end + 4 :].decode("utf-16-le")
            sheet = _read_sheet_member(archive, "workbook.bin", relation_id)
            yield name, _measure_xlsb_sheet(sheet)


def _measure_xlsb_sheet(data: bytes) -> _SheetSize:
    """Measure a sheet by its records, which start with a row's or a column's number from 0."""
    row = width = 0
    filled_rows = set()
    for record_type, body in _split_xlsb_records(data):
        number = int.from_bytes(body[:4], "little") + 1
        if record_type == _XLSB_ROW:
            row = number
        elif record_type in _XLSB_FILLED_CELLS:
            filled_rows.add(row)
            width = max(width, number)
    return _SheetSize(len(filled_rows), width * max(filled_rows, default=0))


def _measure_ods(archive: zipfile.ZipFile) -> Iterator[tuple[str, _SheetSize]]:
    """Yield each OpenDocument sheet's name and size. A row or a cell may repeat a million times."""
    for opening_tag, xml, _ in _ODS_SHEET.findall(archive.read("content.xml")):
        row = column = height = width = n_filled_rows = n_uncounted_rows = 0
        for tag, attributes in _ODS_ROW_OR_CELL.findall(xml):
            repeats = re.search(rb"""-repeated=["'](\d{1,12})""", attributes)
            count = int(repeats[1]) if repeats else 1
            if tag == b"table-row":
                row += count
                column = 0
                n_uncounted_rows = count
                continue
            column += count
            if b"value" in attributes or b"formula" in attributes:
                height = row
                width = max(width, column)
                n_filled_rows += n_uncounted_rows
                n_uncounted_rows = 0
        escaped_name = re.findall(rb"""table:name=("[^"]*"|'[^']*')""", opening_tag)[0]
        name = ElementTree.fromstring(b"<sheet name=%s/>" % escaped_name).attrib["name"]
        yield name, _SheetSize(n_filled_rows, height * width)


def _empty_other_ods_sheets(archive: zipfile.ZipFile, number: int) -> bytes:
    """Return an OpenDocument file with all sheets but one emptied, as calamine unpacks them all."""
    xml = archive.read("content.xml")
    kept = list(_ODS_SHEET.finditer(xml))[number].start()
    xml = _ODS_SHEET.sub(lambda x: x[0] if x.start() == kept else x[1] + x[3], xml)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, xml if name == "content.xml" else archive.read(name))
    return content.getvalue()


def read_parquet(content: bytes) -> Layout:
    """Return a Parquet file's table. Its index becomes the first column, unless it is a range."""
    arrow = import_extra("pyarrow", "parquet", "Reading Parquet")
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        _check_parquet_size(parquet, content)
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
    levels = frame.columns.to_frame().items()
    header = [[" ".join(str(title).split()) for title in level] for _, level in levels]
    columns = [_convert_column(column) for _, column in frame.items()]
    first_line = len(header) + 1
    return Layout(header[::-1], columns, range(first_line, first_line + len(frame)), notes=[])


def _convert_column(column: pd.Series) -> np.ndarray:
    """Return a data frame's column as floats if it is numeric and finite, or else as cells."""
    if column.dtype.kind in "fiu" and not np.isinf(column).any():
        return column.to_numpy(float, na_value=np.nan)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    codes, distinct = pd.factorize(column)
    return np.array([*map(clean_cell, distinct), ""], object)[codes]  # a gap has the code -1


def _check_parquet_size(parquet: Any, content: bytes) -> None:
    """Refuse nested columns, and a table that would be too large once it is decoded."""
    metadata = parquet.read_metadata(io.BytesIO(content))
    limits.require_file_cells(metadata.num_rows * metadata.num_columns)
    fields = [metadata.schema.column(k) for k in range(metadata.num_columns)]
    for field in fields:
        if field.max_repetition_level or field.path != field.name:
            raise InputError(f"{field.path} holds lists or records. Write one figure to a cell.")
    row_groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    require_size(sum(group.total_byte_size for group in row_groups))
    n_bytes = metadata.num_rows * sum(max(field.length, 0) for field in fields)
    require_size(n_bytes)

    text_columns = [field.path for field in fields if field.physical_type == "BYTE_ARRAY"]
    if not text_columns:
        return
    chunks = [
        group.column(k)
        for group in row_groups
        for k, field in enumerate(fields)
        if field.path in text_columns
    ]
    for n_batch_bytes in _measure_parquet_text(parquet, content, text_columns, chunks):
        n_bytes += n_batch_bytes
        require_size(n_bytes)


def _measure_parquet_text(
    parquet: Any, content: bytes, columns: list[str], chunks: list[Any]
) -> Iterator[int]:
    """Yield the decoded bytes of the text columns, batch by batch. Each repeat counts in full.

    Texts are measured in their dictionaries, without being decoded. Delta-encoded ones have none,
    and each may be as long as its whole column chunk, so they are read in small batches.
    """
    compute = import_extra("pyarrow.compute", "parquet", "Reading Parquet")
    delta_chunks = [chunk for chunk in chunks if "DELTA" in "".join(chunk.encodings)]
    longest_text = max((chunk.total_uncompressed_size for chunk in delta_chunks), default=0)
    n_safe_rows = max(limits.FILE_BYTES // (len(columns) * longest_text + 1), 1)
    with_dictionary = set(columns) - {chunk.path_in_schema for chunk in delta_chunks}
    file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=list(with_dictionary))
    for batch in file.iter_batches(min(n_safe_rows, _PARQUET_BATCH_ROWS), columns=columns):
        for column in batch.columns:
            if hasattr(column, "dictionary"):
                lengths = compute.binary_length(column.dictionary).take(column.indices)
                yield compute.sum(lengths).as_py() or 0
            else:
                yield column.nbytes
