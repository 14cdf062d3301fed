"""A workbook is read as its user sees it: the visible sheet, and 60% where it shows 60%."""

import io
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tailparity as tp
from tailparity.io.tables import _sheets
from tailparity.io.tables._cells import format_name, is_number, parse_cells
from tailparity.io.tables._source import Spelling, read_grid

DATES = pd.bdate_range("2024-01-02", periods=40)
RETURNS = np.random.default_rng(0).normal(0, 0.01, (40, 2))
CELLS = [(0.6, "0.00%"), (0.07, "0.0%;[Red]-0.0%"), (1, "0%"), (60, '0"%"'), (0.123456789, "0.0")]


def write_returns(path, values, formats):
    book = openpyxl.Workbook()
    book.active.append(["Date", "A", "B"])
    for row, date in enumerate(DATES, 2):
        book.active.append([date, *values[row - 2]])
        for column, code in enumerate(formats, 2):
            book.active.cell(row, column).number_format = code
    book.save(path)
    return path


@pytest.mark.parametrize("ending", ["xlsx", "xls", "ods"])
def test_percentages_of_the_visible_sheet(tmp_path, ending):
    path = Path(__file__).parent / "workbooks" / f"percentages.{ending}"  # by xlwt and odfpy
    if ending == "xlsx":
        book = openpyxl.Workbook()
        book.active.title = "old"
        for k in range(20):
            book.active.append([k])
        sheet = book.create_sheet("new")
        for column, (value, code) in enumerate(CELLS, 1):
            sheet.cell(1, column, value).number_format = code
        book["old"].sheet_state = "hidden"
        book.save(path := tmp_path / "book.xlsx")
    grid, _ = read_grid(path, Spelling())
    assert (grid.sheet, grid.rows) == ("new", [["60%", "7%", "100%", 60, 0.123456789]])
    assert len(read_grid(path, Spelling(sheet="OLD"))[0].rows) == 20
    with pytest.raises(tp.InputError, match=r"old \(hidden\), new"):
        read_grid(path, Spelling(sheet="other"))
    parsed = parse_cells(np.array([["1,5%", *grid.rows[0][:3]]], object), None, "", ",")
    assert parsed.values.tolist() == [[1.5, 60, 7, 100]]


def test_percentages_and_hidden_sheets_of_a_binary_workbook():
    def text(x):
        return struct.pack("<I", len(x)) + x.encode("utf-16-le")

    def record(kind, body=b""):
        return kind + bytes([len(body)]) + body

    def style(format_id):
        return record(b"\x2f", struct.pack("<HH12x", 0, format_id))

    styles = record(b"\x2c", struct.pack("<H", 164) + text("0.0%")) + style(9)
    styles += record(b"\xe9\4") + style(0) + style(164) + style(10)
    cells = [record(b"\5", struct.pack("<IId", k, k, 0.6)) for k in range(3)]
    with zipfile.ZipFile(io.BytesIO(), "w") as archive:
        entry = struct.pack("<II", 1, 0) + text("r1") + text("old")
        archive.writestr("xl/workbook.bin", record(b"\x9c\1", entry))
        archive.writestr("xl/_rels/workbook.bin.rels", '<all><one Id="r1" Target="a.bin"/></all>')
        archive.writestr("xl/styles.bin", styles)
        archive.writestr("xl/a.bin", record(b"\0", struct.pack("<I", 4)) + b"".join(cells))
        (sheet,) = _sheets.list_xlsb_sheets(archive)
        assert sheet.is_hidden
        assert list(sheet.find_percentages()) == [(4, 1), (4, 2)]


@pytest.mark.parametrize(
    ("formats", "kind"),
    [(["0.0%", "0%"], "auto"), (["0.0%", "0%"], "percent"), (["0.0%", "General"], "auto")],
)
def test_returns_shown_as_percentages(tmp_path, formats, kind):
    values = RETURNS.round(9)
    found = tp.read_returns(write_returns(tmp_path / "a.xlsx", values, formats), kind=kind)
    assert_array_equal(found, values)


def test_prices_come_from_the_visible_sheet_which_is_named(tmp_path):
    prices = pd.DataFrame(100 * (1 + RETURNS).cumprod(0), DATES, ["A", "B"])
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        prices[["A"]].to_excel(writer, sheet_name="old")
        prices[["B"]][:10].to_excel(writer, sheet_name="new")
        writer.book["old"].sheet_state = "veryHidden"
    found = tp.read_returns(tmp_path / "a.xlsx")
    assert list(found) == ["B"]
    assert "in the sheet new" in found.attrs["read_as"]


def test_names_that_look_like_gaps_or_numbers():
    cells = ["NA", "NAN", "92343E102", 7203.0, "NaN", "#N/A", "n/a"]
    assert [*map(format_name, cells)] == ["NA", "NAN", "92343E102", "7203", "", "", ""]
    assert [*map(is_number, ["92343E102", "1E5", "1.5E10", "12E+102"])] == [False, True, True, True]
