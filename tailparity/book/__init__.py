"""Positions in money, the report on their risk, and the trades that lead to other weights."""

from tailparity.book._book import Book
from tailparity.book._funds import FundReports, report_funds
from tailparity.book._reading import read_book, read_funds
from tailparity.book._record import RiskHistory
from tailparity.book._report import BookReport
from tailparity.book._trades import Trades

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.book._audit import to_plain as to_plain
from tailparity.book._book import require_tradable as require_tradable
from tailparity.book._entries import UNNAMED as UNNAMED
from tailparity.book._funds import build_funds_page as build_funds_page
from tailparity.book._funds import build_funds_workbook as build_funds_workbook
from tailparity.book._holdings import match_amounts as match_amounts
from tailparity.book._limits import read_limits as read_limits
from tailparity.book._narrative import Charts as Charts
from tailparity.book._reading import build_book as build_book
from tailparity.book._reading import read_exports as read_exports
from tailparity.book._record import list_awaited_prices as list_awaited_prices
from tailparity.book._record import list_past_dates as list_past_dates
from tailparity.book._report import build_page as build_page
from tailparity.book._report import build_workbook as build_workbook
from tailparity.book._trades import TRADES as TRADES
from tailparity.book._trades import get_notes as get_notes
from tailparity.book._trades import tabulate_with_cash as tabulate_with_cash
from tailparity.book._trades import trades_file as trades_file

__all__ = [
    "Book",
    "BookReport",
    "FundReports",
    "RiskHistory",
    "Trades",
    "read_book",
    "read_funds",
    "report_funds",
]
