"""What calamine does not tell of a sheet before reading it, or at all, in xlsx, xlsb, xls and ods.

That is its size, whether it is hidden, and which cells are shown as percentages. The formats are
ECMA-376, Microsoft's [MS-XLSB], [MS-XLS] and [MS-CFB], and OASIS OpenDocument.
"""

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple, TypeAlias
from xml.etree import ElementTree

Places: TypeAlias = Iterator[tuple[int, int]]  # of cells, as a row and a column from 0

_BUILT_IN_FORMATS = {9: "0%", 10: "0.00%"}
_LITERAL_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')  # 0"%" shows 60 as 60%

_PENCE_FORMAT = re.compile(r'[0#] ?(" ?(p|GBp|GBX)"|\\p)')  # such as 0.00"p"

_XLSX_FILLED_CELL = re.compile(rb"""[<:]c\s[^>]*?\br=["']([A-Za-z]+)(\d{1,12})[^>]*(?<!/)>""")

# Types of record.
_XLSB_ROW = 0
_XLSB_FILLED_CELLS = range(2, 12)
_XLSB_FORMAT = 44
_XLSB_STYLE = 47
_XLSB_SHEET = 156
_XLSB_CELL_STYLES = 617
_XLS_NUMBERS = 0x0006, 0x0203, 0x027E
_XLS_END = 0x000A
_XLS_SHEET = 0x0085
_XLS_RUN_OF_NUMBERS = 0x00BD
_XLS_STYLE = 0x00E0
_XLS_FORMAT = 0x041E
_XLS_BIFF8 = b"\x00\x06"  # the version of Excel 97, in the first record

_ODS_SHEET = re.compile(rb"(<table:table\s[^>]*(?<!/)>)(.*?)(</table:table>)", re.DOTALL)
_ODS_ROW_OR_CELL = re.compile(rb"<table:(table-row|(?:covered-)?table-cell)(?=[\s/>])([^>]*)>")
_ODS_HIDDEN_STYLE = re.compile(
    rb"""(<style:style\s[^>]*>)\s*<style:table-properties\s[^>]*table:display=["']false"""
)


class Sheet(NamedTuple):
    """A sheet that has not been read yet."""

    name: str
    is_hidden: bool
    n_filled_rows: int
    n_cells: int  # of the rectangle from A1 to the last filled row and column
    find_percentages: Callable[[], Places]
    find_pence: Callable[[], Places] | None = None  # only for xlsx


def _select_percent_styles(format_ids: list[int], formats: dict[int, str]) -> set[int]:
    """Return the numbers of the styles whose number format multiplies by 100."""
    formats = _BUILT_IN_FORMATS | formats
    percent_ids = {k for k, code in formats.items() if "%" in _LITERAL_IN_FORMAT.sub("", code)}
    return {style for style, format_id in enumerate(format_ids) if format_id in percent_ids}


def _select_pence_styles(format_ids: list[int], formats: dict[int, str]) -> set[int]:
    """Return the numbers of the styles whose number format marks a figure as pence."""
    pence_ids = {k for k, code in formats.items() if _PENCE_FORMAT.search(code)}
    return {style for style, format_id in enumerate(format_ids) if format_id in pence_ids}


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Return a file of the archive, whatever the case and the slashes of its name."""
    members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}
    return archive.read(members[name.lower()])


def _read_sheet_member(archive: zipfile.ZipFile, workbook: str, relation_id: str) -> bytes:
    """Return the file of the sheet to which an Excel workbook refers by this id."""
    relations = ElementTree.fromstring(_read_member(archive, f"xl/_rels/{workbook}.rels"))
    target = {x.get("Id"): x.get("Target", "") for x in relations}[relation_id]
    return _read_member(archive, posixpath.normpath(posixpath.join("/xl", target))[1:])


def _count_columns(letters: bytes) -> int:
    """Return the number of a column from 1: "AB" is 28."""
    return sum((x - ord("A") + 1) * 26**k for k, x in enumerate(reversed(letters.upper())))


def list_xlsx_sheets(archive: zipfile.ZipFile) -> Iterator[Sheet]:
    """Yield each sheet, measured by the addresses of its cells, such as "B12"."""
    workbook = ElementTree.fromstring(_read_member(archive, "xl/workbook.xml"))
    for sheet in workbook.iterfind(".//{*}sheet"):
        ids = [value for name, value in sheet.attrib.items() if name.endswith("}id")]
        xml = _read_sheet_member(archive, "workbook.xml", ids[0])
        addresses = _XLSX_FILLED_CELL.findall(xml)
        columns = {letters for letters, _ in addresses}
        width = _count_columns(max(columns, key=lambda x: (len(x), x.upper()), default=b""))
        rows = {int(row) for _, row in addresses}
        yield Sheet(
            name=sheet.attrib["name"],
            is_hidden=sheet.get("state", "visible") != "visible",
            n_filled_rows=len(rows) or len(re.findall(rb"[</:]row>", xml)),  # without addresses
            n_cells=width * max(rows, default=0),
            find_percentages=partial(_find_xlsx_cells, archive, ids[0], _select_percent_styles),
            find_pence=partial(_find_xlsx_cells, archive, ids[0], _select_pence_styles),
        )


def _find_xlsx_cells(
    archive: zipfile.ZipFile,
    relation_id: str,
    select_styles: Callable[[list[int], dict[int, str]], set[int]],
) -> Places:
    """Yield the cells of a sheet that have one of the selected styles."""
    try:
        root = ElementTree.fromstring(_read_member(archive, "xl/styles.xml"))
    except KeyError:  # styles are optional
        return
    styles = select_styles(
        [int(style.get("numFmtId", 0)) for style in root.iterfind("{*}cellXfs/{*}xf")],
        {
            int(entry.attrib["numFmtId"]): entry.get("formatCode", "")
            for entry in root.iterfind("{*}numFmts/{*}numFmt")
        },
    )
    if not styles:
        return
    row = 0
    xml = _read_sheet_member(archive, "workbook.xml", relation_id)
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row = int(element.get("r", row + 1))
        column = 0
        for cell in element:
            column += 1
            if address := re.match(r"([A-Za-z]{1,3})(\d+)", cell.get("r", "")):
                column = _count_columns(address[1].encode())
                row = int(address[2])
            if int(cell.get("s", 0)) in styles:
                yield row - 1, column - 1
        element.clear()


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


def _read_integer(data: bytes, offset: int, n_bytes: int) -> int:
    return int.from_bytes(data[offset : offset + n_bytes], "little")


def list_xlsb_sheets(archive: zipfile.ZipFile) -> Iterator[Sheet]:
    """Yield each sheet of a binary workbook."""
    for record_type, body in _split_xlsb_records(_read_member(archive, "xl/workbook.bin")):
        if record_type != _XLSB_SHEET:
            continue
        # After 8 bytes come the id and the name, each as a length of 4 bytes and UTF-16.
        id_end = 12 + 2 * _read_integer(body, 8, 4)
        relation_id = body[12:id_end].decode("utf-16-le")
        rows = set()
        width = 0
        for row, column, _ in _scan_xlsb_cells(archive, relation_id):
            rows.add(row + 1)
            width = max(width, column + 1)
        yield Sheet(
            name=body[id_end + 4 :].decode("utf-16-le"),
            is_hidden=_read_integer(body, 0, 4) != 0,
            n_filled_rows=len(rows),
            n_cells=width * max(rows, default=0),
            find_percentages=partial(_find_xlsb_percentages, archive, relation_id),
        )


def _scan_xlsb_cells(archive: zipfile.ZipFile, relation_id: str) -> Iterator[tuple[int, int, int]]:
    """Yield the row, the column and the style of each filled cell of a sheet."""
    row = 0
    sheet = _read_sheet_member(archive, "workbook.bin", relation_id)
    for record_type, body in _split_xlsb_records(sheet):
        if record_type == _XLSB_ROW:
            row = _read_integer(body, 0, 4)
        elif record_type in _XLSB_FILLED_CELLS:
            yield row, _read_integer(body, 0, 4), _read_integer(body, 4, 3)


def _find_xlsb_percentages(archive: zipfile.ZipFile, relation_id: str) -> Places:
    try:
        records = _split_xlsb_records(_read_member(archive, "xl/styles.bin"))
    except KeyError:  # styles are optional
        return
    formats = {}
    format_ids: list[int] = []
    for record_type, body in records:
        if record_type == _XLSB_FORMAT:
            formats[_read_integer(body, 0, 2)] = body[6:].decode("utf-16-le")
        elif record_type == _XLSB_CELL_STYLES:  # those before it are the named styles
            format_ids = []
        elif record_type == _XLSB_STYLE:
            format_ids.append(_read_integer(body, 2, 2))
    styles = _select_percent_styles(format_ids, formats)
    if styles:
        cells = _scan_xlsb_cells(archive, relation_id)
        yield from ((row, column) for row, column, style in cells if style in styles)


def _join_sectors(data: bytes, size: int, successors: bytes, first: int) -> bytes:
    """Return a chain of a compound file's sectors. `successors` has 4 bytes for each sector."""
    sectors: dict[int, bytes] = {}
    number = first
    while number not in sectors and number * size < len(data) and 4 * number < len(successors):
        sectors[number] = data[number * size : (number + 1) * size]
        number = _read_integer(successors, 4 * number, 4)
    return b"".join(sectors.values())


def _read_xls_stream(content: bytes) -> bytes:
    """Return the workbook's records from the compound file that holds them."""
    size = 2 ** _read_integer(content, 30, 2)
    data = content[size:]
    n_sectors = len(data) // size + 1
    # The header lists the first sectors of the table of successors, and a chain lists the rest.
    listed = bytearray(content[76:512])
    number = _read_integer(content, 68, 4)
    while number < n_sectors and len(listed) < 4 * n_sectors:
        listed += data[number * size : (number + 1) * size - 4]
        number = _read_integer(data, (number + 1) * size - 4, 4)
    numbers = [x for (x,) in struct.iter_unpack("<I", listed)][: 4 * n_sectors // size + 1]
    follow = partial(
        _join_sectors, data, size, b"".join(data[k * size : (k + 1) * size] for k in numbers)
    )

    directory = follow(_read_integer(content, 48, 4))
    entries = [directory[k : k + 128] for k in range(0, len(directory), 128)]
    by_name = {x[:64].decode("utf-16-le", "replace").split("\0")[0].lower(): x for x in entries}
    first, length = struct.unpack_from("<II", by_name.get("workbook") or by_name["book"], 116)
    if length >= _read_integer(content, 56, 4):
        return follow(first)
    # A short stream lies in sectors of 64 bytes, within the stream of the first entry.
    short_sectors = follow(_read_integer(entries[0], 116, 4))
    return _join_sectors(short_sectors, 64, follow(_read_integer(content, 60, 4)), first)


def _split_xls_records(stream: bytes, offset: int) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the body of each record, from an offset to the end of that part."""
    while offset + 4 <= len(stream):
        record_type, size = struct.unpack_from("<HH", stream, offset)
        if record_type == _XLS_END:
            return
        yield record_type, stream[offset + 4 : offset + 4 + size]
        offset += 4 + size


def find_xls_percentages(content: bytes, sheet_number: int) -> Places:
    """Yield the cells of a sheet of an xls file that are shown as percentages."""
    stream = _read_xls_stream(content)
    formats = {}
    format_ids = []
    sheet_offsets = []
    for record_type, body in _split_xls_records(stream, 0):
        if record_type == _XLS_FORMAT:
            # The code follows its id, its length and, since Excel 97, a flag for UTF-16.
            code = body[5:] if stream[4:6] == _XLS_BIFF8 else body[3:]
            is_wide = stream[4:6] == _XLS_BIFF8 and body[4] & 1
            encoding = "utf-16-le" if is_wide else "latin-1"
            formats[_read_integer(body, 0, 2)] = code.decode(encoding, "replace")
        elif record_type == _XLS_STYLE:
            format_ids.append(_read_integer(body, 2, 2))
        elif record_type == _XLS_SHEET:
            sheet_offsets.append(_read_integer(body, 0, 4))
    styles = _select_percent_styles(format_ids, formats)
    for record_type, body in _split_xls_records(stream, sheet_offsets[sheet_number]):
        if record_type in (*_XLS_NUMBERS, _XLS_RUN_OF_NUMBERS):
            row, first_column = struct.unpack_from("<HH", body)
            n_cells = 1 if record_type in _XLS_NUMBERS else (len(body) - 6) // 6
            for k in range(n_cells):
                if _read_integer(body, 4 + 6 * k, 2) in styles:
                    yield row, first_column + k


def _read_attribute(tag: bytes, name: bytes) -> str | None:
    """Return the value of an attribute in an opening tag of XML, if it has one."""
    match = re.search(name + rb"""=("[^"]*"|'[^']*')""", tag)
    return ElementTree.fromstring(b"<tag value=%s/>" % match[1]).get("value") if match else None


def list_ods_sheets(archive: zipfile.ZipFile) -> Iterator[Sheet]:
    """Yield each sheet of an OpenDocument file."""
    document = archive.read("content.xml")
    hidden = {_read_attribute(tag, b"style:name") for tag in _ODS_HIDDEN_STYLE.findall(document)}
    for opening_tag, xml, _ in _ODS_SHEET.findall(document):
        filled_rows = set()
        width = 0
        for rows, columns, _ in _scan_ods_cells(xml):
            filled_rows.add(rows)
            width = max(width, columns.stop)
        yield Sheet(
            name=_read_attribute(opening_tag, b"table:name") or "",
            is_hidden=_read_attribute(opening_tag, b"table:style-name") in hidden,
            n_filled_rows=sum(map(len, filled_rows)),
            n_cells=width * max((rows.stop for rows in filled_rows), default=0),
            find_percentages=partial(_find_ods_percentages, xml),
        )


def _scan_ods_cells(xml: bytes) -> Iterator[tuple[range, range, bytes]]:
    """Yield the rows, the columns and the attributes of each filled cell. It may be repeated."""
    rows = columns = range(0)
    for tag, attributes in _ODS_ROW_OR_CELL.findall(xml):
        repeats = re.search(rb"""-repeated=["'](\d{1,12})""", attributes)
        count = int(repeats[1]) if repeats else 1
        if tag == b"table-row":
            rows = range(rows.stop, rows.stop + count)
            columns = range(0)
            continue
        columns = range(columns.stop, columns.stop + count)
        if b"value" in attributes or b"formula" in attributes:
            yield rows, columns, attributes


def _find_ods_percentages(xml: bytes) -> Places:
    for rows, columns, attributes in _scan_ods_cells(xml):
        if re.search(rb"""value-type=["']percentage""", attributes):
            yield from product(rows, columns)


def empty_other_ods_sheets(archive: zipfile.ZipFile, number: int) -> bytes:
    """Return an OpenDocument file with all sheets but one emptied, as calamine unpacks them all."""
    xml = archive.read("content.xml")
    kept = list(_ODS_SHEET.finditer(xml))[number].start()
    xml = _ODS_SHEET.sub(lambda x: x[0] if x.start() == kept else x[1] + x[3], xml)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, xml if name == "content.xml" else archive.read(name))
    return content.getvalue()
