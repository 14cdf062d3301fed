"""Positions in money, the report on their risk, and the trades that lead to other weights."""

from tailparity.book._book import Book
from tailparity.book._reading import read_book
from tailparity.book._report import BookReport
from tailparity.book._trades import Trades

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.book._book import require_tradable as require_tradable
from tailparity.book._holdings import match_amounts as match_amounts
from tailparity.book._reading import build_book as build_book
from tailparity.book._report import build_page as build_page
from tailparity.book._report import build_workbook as build_workbook
from tailparity.book._trades import TRADES as TRADES
from tailparity.book._trades import get_notes as get_notes
from tailparity.book._trades import tabulate_with_cash as tabulate_with_cash
from tailparity.book._trades import trades_file as trades_file

__all__ = ["Book", "BookReport", "Trades", "read_book"]
