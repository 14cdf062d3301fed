"""A book's totals and its rounding to lots, against plain arithmetic."""

import openpyxl
import pytest

import tailparity as tp


def test_exposures():
    book = tp.Book({"A": 700, "B": 200, "C": -300}, cash=400)
    assert (book.long, book.short, book.gross, book.net, book.value) == (900, -300, 1200, 600, 1000)


def test_a_trade_goes_to_the_nearest_lot_where_the_cash_allows():
    book = tp.Book({"A": 0}, cash=10_000)
    shares = book.trades({"A": 0.28, "B": 0.22}, prices={"A": 100, "B": 100}, lot=10).shares
    assert shares.to_dict() == {"A": 30, "B": 20}


def test_a_workbook_s_prices_that_are_shown_in_pence(tmp_path):
    workbook = openpyxl.Workbook()
    for row in ["name", "quantity", "price"], ["Vodafone", 1000, 70.5], ["Unit trust", 10, 2.5]:
        workbook.active.append(row)
    workbook.active["C2"].number_format = '#,##0.00"p"'
    workbook.save(tmp_path / "held.xlsx")
    assert tp.read_book(tmp_path / "held.xlsx").positions.tolist() == pytest.approx([705, 25])
