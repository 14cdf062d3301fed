"""Positions in money, and the report on their risk."""

from tailparity.book._book import Book
from tailparity.book._reading import read_book
from tailparity.book._report import BookReport
from tailparity.book._trades import Trades

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.book._matching import by_column as by_column
from tailparity.book._matching import key_of as key_of
from tailparity.book._reading import book_of as book_of
from tailparity.book._trades import TRADES as TRADES
from tailparity.book._trades import notes_of as notes_of
from tailparity.book._trades import tradable as tradable
from tailparity.book._trades import trades_file as trades_file
from tailparity.book._trades import with_cash as with_cash
from tailparity.book._wording import Caution as Caution
from tailparity.book._wording import Heading as Heading
from tailparity.book._wording import Lead as Lead
from tailparity.book._wording import sections_of as sections_of

__all__ = ["Book", "BookReport", "Trades", "read_book"]
