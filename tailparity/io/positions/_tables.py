"""Finding a file's tables of positions, and reading each one's columns by role."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity.io.positions import _words
from tailparity.io.positions._words import NAME_ROLES, SIZE_ROLES, Role, match_title
from tailparity.io.tables._cells import (
    has_digit,
    is_missing,
    is_number,
    is_whole_float,
    parse_cells,
)
from tailparity.io.tables._layout import Grid, Row, pad_row
from tailparity.io.tables._titles import split_words

_NUMERIC_ROLES = (
    Role.VALUE,
    Role.LOCAL_VALUE,
    Role.AMOUNT,
    Role.QUANTITY,
    Role.PRICE,
    Role.MULTIPLIER,
    Role.NOTIONAL,
    Role.FX_RATE,
    Role.WEIGHT,
)
_MAX_TICKER_LENGTH = 12  # that of an ISIN
_HEADING_ROWS = 2  # above a header, in which a heading such as "Short positions" counts


@dataclass(frozen=True)
class PositionTable:
    """One table of a file. `cells` and `figures` are indexed by line number and by role."""

    titles: dict[Role, str]
    cells: pd.DataFrame
    figures: pd.DataFrame  # the numeric roles, parsed
    has_percent_weights: bool  # whether their title or their cells say so
    is_short: pd.Series  # as a column of sides or a heading says

    def text(self, role: Role) -> pd.Series:
        """Return a role's cells as text, with "" for a gap or if the table lacks the role."""
        cells = self.cells[role] if role in self.cells else pd.Series("", self.cells.index)
        return cells.map(_format_cell).astype(object)

    def number(self, role: Role) -> pd.Series:
        """Return a role's figures, which are NaN for a gap or if the table lacks the role."""
        return self.figures[role] if role in self.figures else pd.Series(np.nan, self.cells.index)


def _format_cell(cell: Any) -> str:
    """Return a cell as text: 7203.0 as "7203", and a gap as "". "NA" is a ticker."""
    if is_whole_float(cell):
        return f"{cell:.0f}"
    return "" if is_missing(cell) and cell != "NA" else " ".join(str(cell).split())


class _Block(NamedTuple):
    """A header and the rows below it, up to the next header. Rows and columns count from 0."""

    header_row: int
    rows: range
    columns: dict[Role, int]

    @property
    def has_names(self) -> bool:
        """Whether a column holds tickers, codes or names."""
        return any(role in self.columns for role in NAME_ROLES)


def find_tables(
    grid: Grid, id_column: str | None, value_column: str | None, decimal: str | None
) -> list[PositionTable]:
    """Return a file's tables of positions, such as one for each account.

    Of a statement in named sections, as Interactive Brokers writes, only "Open Positions" counts.
    """
    blocks = _find_blocks(grid.rows, id_column, value_column)
    sections = [block for block in blocks if _is_section_header(grid.rows[block.header_row])]
    if sections:
        blocks = [x for x in sections if "open position" in grid.rows[x.header_row][0].lower()]
    if blocks and blocks[0].has_names:  # or else the file starts with summaries of its accounts
        for block in blocks:
            if not block.has_names:
                raise InputError(
                    f"The table from line {block.header_row + 1} has no column of names that is "
                    "known. Title it as the others, or remove it."
                )
    blocks = [block for block in blocks if block.has_names]
    if not blocks:
        raise InputError(
            "There is no table of positions. It needs a header with a ticker or a name, and a "
            "value, a quantity or a weight. For other titles, set id_column and value_column."
        )
    return [_read_block(grid, block, decimal) for block in blocks]


def _is_section_header(row: Row) -> bool:
    """Return whether a row heads a statement's section, as "Trades,Header,Symbol" does."""
    return bool(row[1] == "Header")


def _find_blocks(rows: list[Row], id_column: str | None, value_column: str | None) -> list[_Block]:
    """Return the blocks that have rows and a column of sizes, and list no transactions.

    A header is a row without numbers that has titles of two roles, or heads a section.
    """
    headers = {}
    for k, row in enumerate(rows):
        filled = [cell for cell in row if cell != ""]
        if len(filled) > 1 and not any(map(is_number, filled)):
            columns = _match_header(row, id_column, value_column)
            if len(columns) > 1 or _is_section_header(row):
                headers[k] = columns
    blocks = []
    for start, stop in zip(headers, [*headers, len(rows)][1:], strict=True):
        block = _Block(start, range(start + 1, stop), headers[start])
        has_sizes = any(role in block.columns for role in SIZE_ROLES)
        is_other_section = _is_section_header(rows[start]) and not block.has_names
        if block.rows and has_sizes and Role.TRADE not in block.columns and not is_other_section:
            blocks.append(block)
    return blocks


def _match_header(row: Row, id_column: str | None, value_column: str | None) -> dict[Role, int]:
    """Return the best column for each role in a row of titles. The user's titles must be in it."""
    titles = [str(cell).casefold() for cell in row]
    matches = {k: match_title(cell) for k, cell in enumerate(row) if isinstance(cell, str)}
    known = {k: match for k, match in matches.items() if match}
    if any(x.role in NAME_ROLES and titles.count(titles[k]) > 1 for k, x in known.items()):
        raise InputError("It has tables side by side. Put one below the other.")
    worst_first = sorted(known, key=lambda k: (known[k].rank, k), reverse=True)
    columns = {known[k].role: k for k in worst_first}

    if any(x is not None and x.casefold() not in titles for x in (id_column, value_column)):
        return {}
    if id_column is not None:
        columns = {role: k for role, k in columns.items() if role not in (Role.TICKER, Role.CODE)}
        columns[Role.TICKER] = titles.index(id_column.casefold())
    if value_column is not None:
        columns = {role: k for role, k in columns.items() if role not in SIZE_ROLES}
        k = titles.index(value_column.casefold())
        states_unit = k in known and known[k].role in SIZE_ROLES
        columns[known[k].role if states_unit else Role.AMOUNT] = k
    return columns


def _read_block(grid: Grid, block: _Block, decimal: str | None) -> PositionTable:
    """Return a block as a table, without the headings and footnotes among its rows."""
    header = grid.rows[block.header_row]
    for k in block.rows:
        if any(cell != "" for cell in grid.rows[k][len(header) :]):
            raise InputError(
                f"Line {k + 1} has more cells than its header. Look for a stray comma."
            )
    body = np.array([pad_row(grid.rows[k], len(header)) for k in block.rows], object)
    line_numbers = np.add(block.rows, 1)
    rows_above = grid.rows[max(block.header_row - _HEADING_ROWS, 0) : block.header_row]
    is_short = _is_under_short_heading(rows_above, body) | _is_marked_short(header, body)

    # A column of sides is no size or asset class, even under the title "Position" or "Type".
    columns = {
        role: k
        for role, k in block.columns.items()
        if role in NAME_ROLES or not _holds_sides(body[:, k])
    }
    titles = {role: str(header[k]) for role, k in columns.items()}
    columns = _split_currency_from_value(columns, header, body)
    cells = pd.DataFrame(
        {role: body[:, k] for role, k in columns.items()}, line_numbers, dtype=object
    )

    has_size = cells[[role for role in SIZE_ROLES if role in cells]].map(has_digit).any(axis=1)
    has_separator = np.array([len(grid.rows[k]) > 1 for k in block.rows])
    cells = cells[has_size | (_has_ticker(cells) & has_separator)]
    figures = _parse_figures(cells, titles, grid.separator, decimal)
    weight_texts = [titles.get(Role.WEIGHT, ""), *map(str, cells.get(Role.WEIGHT, []))]
    has_percent_weights = any("%" in text or "percent" in text.lower() for text in weight_texts)
    return PositionTable(
        titles, cells, figures, has_percent_weights, pd.Series(is_short, line_numbers)[cells.index]
    )


def _split_currency_from_value(
    columns: dict[Role, int], header: Row, body: np.ndarray
) -> dict[Role, int]:
    """Find the value where its title stands over its currency: "Local value," over "USD,1250"."""
    columns = dict(columns)
    for role in Role.LOCAL_VALUE, Role.VALUE:  # if both have a currency, the value's counts
        k = columns.get(role)
        if k is None or header[k + 1 : k + 2] != [""]:
            continue
        if set(body[:, k]) - {""} <= _words.CURRENCIES:
            columns[Role.CURRENCY] = k
            columns[role] = k + 1
    return columns


def _has_ticker(cells: pd.DataFrame) -> pd.Series:
    """Return for each row whether it is named like a position ("XOM"), and not like a footnote."""

    def is_ticker(cell: Any) -> bool:
        text = str(cell)
        is_heading = _words.SIDE_HEADING.fullmatch(text)
        return len(text) <= _MAX_TICKER_LENGTH and text.isupper() and not is_heading

    role = next(role for role in NAME_ROLES if role in cells)
    return cells[role].map(is_ticker).astype(bool)


def _parse_figures(
    cells: pd.DataFrame, titles: dict[Role, str], separator: str, decimal: str | None
) -> pd.DataFrame:
    """Parse the numeric roles. A "$" or a "£" anywhere shows that the decimal mark is a point."""
    if not decimal and any("$" in text or "£" in text for text in map(str, cells.to_numpy().flat)):
        decimal = "."
    roles = [role for role in _NUMERIC_ROLES if role in cells]
    bare = cells.map(lambda cell: cell.removesuffix("%") if isinstance(cell, str) else cell)

    def locate(row: int, column: int) -> str:
        return f"{titles[roles[column]]} in line {cells.index[row]}"

    parsed = parse_cells(bare[roles].to_numpy(), locate, separator, decimal)
    return pd.DataFrame(parsed.values, cells.index, roles)


def _holds_sides(column: np.ndarray) -> bool:
    """Return whether a column holds sides, such as "Long" or "SS", perhaps among account types."""
    words = {str(cell).lower() for cell in column}
    sides = _words.SHORT_SIDES | _words.LONG_SIDES
    return words <= sides | _words.ACCOUNT_TYPES and not words.isdisjoint(sides)


def _is_marked_short(header: Row, body: np.ndarray) -> np.ndarray:
    """Return for each row whether a column of sides calls it short.

    "S" and "L" may mean small and large, so they count only under a title such as "Side".
    """
    is_short = np.zeros(len(body), bool)
    for title, column in zip(map(str, header), body.T, strict=True):
        words = set(split_words(title))
        match = match_title(title)
        if (match and match.role in NAME_ROLES) or words & _words.TERM_TITLE_WORDS:
            continue
        is_explicit = words & _words.SIDE_TITLE_WORDS or any(len(str(x)) > 2 for x in column)
        if is_explicit and _holds_sides(column):
            is_short |= [str(cell).lower() in _words.SHORT_SIDES for cell in column]
    return is_short


def _is_under_short_heading(rows_above: list[Row], body: np.ndarray) -> np.ndarray:
    """Return for each row of the body whether the last heading is such as "Short positions"."""
    heading = ""
    is_short = []
    for row in [*rows_above, *body]:
        filled = [str(cell) for cell in row if cell != ""]
        if len(filled) == 1 and _words.SIDE_HEADING.fullmatch(filled[0]):
            heading = filled[0].lower()
        is_short.append(heading.startswith("short"))
    return np.array(is_short[len(rows_above) :])


def find_cash_outside(grid: Grid, tables: list[PositionTable], decimal: str | None) -> float | None:
    """Return the cash that a line outside of the tables states, such as "Total cash:,5000"."""
    table_lines = {line for table in tables for line in table.cells.index}
    for line, row in enumerate(grid.rows, 1):
        filled = [cell for cell in row if cell != ""]
        if row[2:4] == ["Ending Cash", "Base Currency Summary"]:  # at Interactive Brokers
            filled = ["Cash", *row[4:5]]
            decimal = "."
        if line in table_lines or len(filled) != 2:
            continue
        if _words.CASH_LABEL.fullmatch(str(filled[0])):
            cell = np.array([filled[1:]], object)
            amount = parse_cells(cell, lambda *_: "The cash", grid.separator, decimal).values.item()
            if np.isfinite(amount):
                return float(amount)
    return None
