"""A row of a file, with what has been decided about it."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

from tailparity.io.positions._result import PositionKind
from tailparity.io.positions._words import NAME_ROLES, Role
from tailparity.io.tables._cells import format_name

RowRole: TypeAlias = Literal["position", "cash", "lot", "subtotal", "heading", "note", "open"]

_TICKERS_LIKE_GAPS = "NA", "NAN", "ND"


@dataclass(eq=False)
class Entry:
    """A row of a file that is not blank.

    Attributes
    ----------
    line : int
    row : list
        Its cells, as they stand in the file.
    cells, figures, units : dict
        By the role of their column: the cells, those that are numbers, and the unit of each number,
        such as "%" or "EUR".
    follows_gap : bool
        Whether a blank row or a header stands above it.
    heading : str
        The heading that it stands under.
    is_short : bool
        Whether a column of sides or a heading says so.
    amount : float
        Its size as the file states it, by which totals are checked.
    book_price : float
        Its price, if that is stated in the book's currency whatever its own.
    terms : dict
        By the columns of `Positions.table`. What is unknown is absent.
    role : str or None
        None until it is decided.
    evidence : str
        The reason for the role. That of an open row is what keeps it open.
    remedy : str
        The option that settles an open row, if that is not `rows`.
    guesses : list of str
        What was assumed, in words that "AAPL: " may precede.
    """

    line: int
    row: list[Any]
    name: str = ""
    cells: dict[Role, Any] = field(default_factory=dict)
    figures: dict[Role, float] = field(default_factory=dict)
    units: dict[Role, str] = field(default_factory=dict)
    follows_gap: bool = False
    heading: str = ""
    is_short: bool = False
    kind: PositionKind = "security"
    amount: float = math.nan
    book_price: float = math.nan
    terms: dict[str, Any] = field(default_factory=dict)
    role: RowRole | None = None
    evidence: str = ""
    remedy: str = ""
    guesses: list[str] = field(default_factory=list)

    def text(self, role: Role) -> str:
        """Return the cell of a role as text, or "" for a gap or if the table lacks the role."""
        if role not in self.cells:
            return ""
        text = format_name(self.cells[role])
        if text.startswith("#") and text.endswith(("!", "?")):  # a spreadsheet's error
            return ""
        if text in _TICKERS_LIKE_GAPS:  # these are names only in the first column of names
            return text if role is next((x for x in NAME_ROLES if x in self.cells), None) else ""
        return text

    def number(self, role: Role) -> float:
        """Return the figure of a role, or NaN for a gap or if the table lacks the role."""
        return self.figures.get(role, math.nan)

    def has(self, *roles: Role) -> bool:
        """Return whether the row has a figure in any of these roles."""
        return any(role in self.figures for role in roles)

    def decide(self, role: RowRole, evidence: str, remedy: str = "") -> None:
        """Give the row its role in the ledger."""
        self.role = role
        self.evidence = evidence
        self.remedy = remedy

    def count(self, evidence: str) -> None:
        """Count the row, as cash or as a position."""
        self.decide("cash" if self.kind == "cash" else "position", evidence)

    @cached_property
    def names(self) -> list[str]:
        """The row's ticker, code and description, as far as it has them."""
        return [text for text in map(self.text, NAME_ROLES) if text]

    @property
    def owner(self) -> tuple[str, str]:
        """The row's fund and account, as far as its cells say."""
        return self.text(Role.FUND), self.text(Role.ACCOUNT)

    def copy(self) -> "Entry":
        """Return an equal row, about which other things can be decided."""
        return replace(self, terms=dict(self.terms), guesses=[*self.guesses])

    @property
    def is_counted(self) -> bool:
        """Whether the row is part of the book."""
        return self.role in ("position", "cash")


@dataclass(eq=False)
class Table:
    """A table of positions: all titles and each role's, its rows, and guesses about its columns."""

    header: list[str]
    titles: dict[Role, str]
    entries: list[Entry]
    guesses: list[str]
    doubt: str = ""  # why it may list something other than positions
