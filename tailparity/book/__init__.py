"""Positions in money, and the report on their risk."""

from tailparity.book._book import Book
from tailparity.book._reading import read_book
from tailparity.book._report import BookReport

# isort: split
# For the other layers. These are not public, and may change.
from tailparity.book._matching import key_of as key_of
from tailparity.book._reading import book_of as book_of
from tailparity.book._wording import Caution as Caution
from tailparity.book._wording import Heading as Heading
from tailparity.book._wording import Lead as Lead
from tailparity.book._wording import sections_of as sections_of

__all__ = ["Book", "BookReport", "read_book"]
