"""Finding a file's tables of positions, and the cash and the notes that stand outside of them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tailparity._core.date_parsing import is_date
from tailparity._core.errors import InputError
from tailparity.io.positions import _words
from tailparity.io.positions._columns import (
    Columns,
    find_columns,
    find_fund_column,
    find_names,
    holds_sides,
    is_figure,
    match_header,
    strip_unit,
)
from tailparity.io.positions._entry import Entry, Table
from tailparity.io.positions._kinds import names_cash
from tailparity.io.positions._words import LEG_ROLES, NAME_ROLES, SIZE_ROLES, Role, match_title
from tailparity.io.tables._cells import Percentage, format_name, has_digit, is_missing, parse_cells
from tailparity.io.tables._layout import Grid, Row, pad_row
from tailparity.io.tables._titles import split_words

_NUMERIC_ROLES = (
    *SIZE_ROLES,
    *LEG_ROLES,
    Role.PRICE,
    Role.MULTIPLIER,
    Role.RATE_TO_BASE,
)
_TERM_ROLES = Role.FX_RATE, Role.STRIKE, Role.COUPON  # numbers that no size depends on
_AMOUNT_ROLES = Role.VALUE, Role.LOCAL_VALUE, Role.AMOUNT, Role.CASH
_HEADING_ROWS = 2  # above a header, in which a heading such as "Short positions" counts


class Contents(NamedTuple):
    """Every row of a file that is not blank."""

    tables: list[Table]
    balances: list[Entry]  # from a section of cash
    cash_lines: list[Entry]  # such as "Total cash:,5000", which may repeat a row of a table
    others: list[Entry]

    @property
    def outside(self) -> list[Entry]:
        """The rows that are in no table of positions."""
        return [*self.balances, *self.cash_lines, *self.others]

    @property
    def entries(self) -> list[Entry]:
        """All rows, in the file's order."""
        listed = [entry for table in self.tables for entry in table.entries]
        return sorted([*listed, *self.outside], key=lambda entry: entry.line)


@dataclass(eq=False)
class _Block:
    """A header and the rows below it, up to the next header. Rows count from 0."""

    header_row: int
    header: list[str]
    rows: list[int]
    body: np.ndarray
    columns: Columns
    has_titled_names: bool
    heading: str  # the last that stands just above the header

    def has(self, *roles: Role) -> bool:
        return any(role in self.columns.roles for role in roles)

    @property
    def section(self) -> str:
        """The name of a statement's section, which starts "Trades,Header,Symbol"; or else ""."""
        return self.header[0] if self.header[1] == "Header" else ""

    @property
    def has_sizes(self) -> bool:
        """Whether a column of sizes has a figure, or an error in place of one."""
        roles = self.columns.roles
        cells = self.body[:, [roles[role] for role in (*SIZE_ROLES, *LEG_ROLES) if role in roles]]
        return any(has_digit(cell) or str(cell).startswith("#") for cell in cells.flat)

    @property
    def is_of_today(self) -> bool:
        """Whether a title such as "Current Price" values the rows as they stand today."""
        titles = [
            self.header[k]
            for role, k in self.columns.roles.items()
            if role in (Role.PRICE, Role.VALUE)
        ]
        return any(_words.search_title(_words.MARKET_TITLE, title) for title in titles)

    @property
    def is_cash(self) -> bool:
        """Whether it lists cash by currency, as its titles or its heading say."""
        words = set(split_words(" ".join([self.heading, *self.header])))
        is_named = self.has(Role.CASH) or bool(words & {"balance", "saldo", *_words.CASH_WORDS})
        has_balances = is_named and self.has(Role.CURRENCY) and self.has(*_AMOUNT_ROLES)
        has_balances |= names_cash(self.heading) and self.has(*_AMOUNT_ROLES)
        has_others = self.has(Role.QUANTITY, Role.TRADE, Role.GROUP, Role.ASSET_CLASS, Role.WEIGHT)
        return has_balances and not (has_others or self.has_titled_names or self.section)


def find_contents(
    grid: Grid, id_column: str | None, value_column: str | None, decimal: str | None, by: str | None
) -> Contents:
    """Divide a file into its tables of positions, such as one for each account, and the rest."""
    blocks = _find_blocks(grid, id_column, value_column, decimal, by)
    chosen = _choose_blocks(blocks)
    if not chosen:
        raise InputError(
            "There is no table of positions. It needs a header with a ticker or a name, and a "
            "value, a quantity or a weight. For other titles, set id_column and value_column."
        )
    tables = [_read_table(grid, block, doubt) for block, doubt in chosen]
    decimal = chosen[0][0].columns.decimal
    contents = Contents(tables, [], [], [])
    done = {entry.line - 1 for table in tables for entry in table.entries}
    for block in blocks:
        header = Entry(block.header_row + 1, block.header, next(filter(None, block.header)))
        header.decide("heading", "the titles of the columns")
        contents.others.append(header)
        done.add(block.header_row)
        if done.isdisjoint(block.rows):
            is_below = block.header_row > chosen[0][0].header_row
            _read_other_table(grid, block, is_below, contents)
            done.update(block.rows)
    for k, row in enumerate(grid.rows):
        if k not in done and _fill(row):
            entry = _read_loose_row(grid, k, decimal)
            entry.decide("note", "it stands outside of the tables")
            (contents.cash_lines if _is_cash_line(entry) else contents.others).append(entry)
    return contents


def _fill(row: Row) -> Row:
    """Return the cells that are not empty."""
    return [cell for cell in row if cell != ""]


def _is_text_row(row: Row) -> bool:
    """Return whether a row may be a header: it has several cells, and no figure or error."""
    cells = _fill(row)
    return len(cells) > 1 and not any(
        is_figure(x) or str(x)[:2] in ("#N", "#R", "#V", "#D") for x in cells
    )


def _find_blocks(
    grid: Grid, id_column: str | None, value_column: str | None, decimal: str | None, by: str | None
) -> list[_Block]:
    """Return each header with its rows.

    A header is a row of text that has the titles of two roles, or heads a section. So is one with
    unknown titles over figures, unless it stands amid the rows of a table.
    """
    rows = grid.rows
    headers: dict[int, dict[Role, int]] = {}
    sizes: list[int] = []  # the columns of sizes in the table above
    for k, row in enumerate(rows):
        if not _is_text_row(row):
            continue
        roles = match_header(row, id_column, value_column)
        is_known = len(roles) > 1 or row[1] == "Header" or row[0] == "HEADER"
        is_apart = not sizes or (len(_fill(rows[k - 1])) < 2 and _has_titles_in(row, sizes))
        is_named_by_user = bool(roles) or (id_column is None and value_column is None)
        if is_known or (
            is_apart and is_named_by_user and _stands_over_figures(row, rows[k + 1 : k + 4])
        ):
            headers[k] = roles
            sizes = [column for role, column in roles.items() if role in SIZE_ROLES]
            sizes = sizes or ([] if is_known else _find_figure_columns(rows[k + 1 : k + 4]))

    blocks = []
    for start, stop in zip(headers, [*headers, len(rows)][1:], strict=True):
        header = [format_name(cell) for cell in rows[start]]
        filled = [k for k in range(start + 1, stop) if _fill(rows[k])]
        while (
            filled
            and stop < len(rows)
            and filled[-1] >= stop - _HEADING_ROWS
            and _is_preamble(rows[filled[-1]])
        ):
            filled.pop()
        if header[0] == "HEADER":  # a Flex query, which has marks between its sections
            filled = [k for k in filled if rows[k][0] == "DATA"]
        body = np.empty((len(filled), len(header)), object)
        for place, k in enumerate(filled):
            body[place] = pad_row(rows[k], len(header))[: len(header)]
        roles = headers[start]
        fund_column = find_fund_column(header, body, roles, by)
        if fund_column is not None:
            roles = match_header(rows[start], id_column, value_column, fund_column)
        above = map(_fill, rows[max(start - _HEADING_ROWS, 0) : start])
        headings = ["", *(format_name(cells[0]) for cells in above if len(cells) == 1)]
        has_names = any(role in roles for role in NAME_ROLES)
        block = _Block(
            start, header, filled, body, Columns(roles, [], decimal), has_names, headings[-1]
        )
        if filled and (not block.section or "open position" in block.section.lower()):
            block.columns = find_columns(
                header, body, roles, decimal, is_size_given=value_column is not None
            )
        blocks.append(block)
    return blocks


def _is_preamble(row: Row) -> bool:
    """Return whether a row just above a header belongs to that, as "Total cash:,5000" does."""
    label = str(row[0])
    return len(_fill(row)) == 2 and label.endswith(":") and bool(_words.CASH_LABEL.fullmatch(label))


def _has_titles_in(row: Row, columns: list[int]) -> bool:
    return all(k < len(row) and not is_missing(row[k]) for k in columns)


def _find_figure_columns(rows: list[Row]) -> list[int]:
    """Return the columns that have figures, in the first row that is more than a heading."""
    row = next((row for row in rows if len(_fill(row)) > 1), [])
    return [k for k, cell in enumerate(row) if is_figure(cell)]


def _stands_over_figures(row: Row, rows_below: list[Row]) -> bool:
    columns = _find_figure_columns(rows_below)
    n_titled = sum(_has_titles_in(row, [k]) for k in columns)
    return 2 * n_titled > len(columns) and not any(map(is_date, row))


def _choose_blocks(blocks: list[_Block]) -> list[tuple[_Block, str]]:
    """Return the blocks of positions, each with the reason to doubt that, if there is one.

    Of a statement in named sections, as Interactive Brokers writes, only "Open Positions" counts.
    A table with dates of trades lists lots only if it is valued today, and there is no other.
    """
    blocks = [x for x in blocks if x.rows and x.has_sizes and not x.is_cash]
    if any(block.section for block in blocks):
        blocks = [block for block in blocks if "open position" in block.section.lower()]
    untraded = [block for block in blocks if not block.has(Role.TRADE)]
    if any(block.has_titled_names or block.has(Role.PRICE) for block in untraded):
        blocks = untraded
    else:
        blocks = [block for block in blocks if block in untraded or block.is_of_today]

    titled = [block for block in blocks if block.has_titled_names]
    for block in blocks:
        if not block.has_titled_names and (block.has(Role.QUANTITY) or not titled):
            find_names(block.header, block.body, block.columns.roles)
    blocks = [block for block in blocks if block.has(*NAME_ROLES)]
    model = max(blocks, key=lambda block: block.has(Role.QUANTITY), default=None)
    chosen = []
    for block in blocks:
        is_sure = block.has_titled_names or (not titled and model and block.header == model.header)
        doubt = "" if is_sure else _describe_unknown_table(block)
        if is_sure or block.has(Role.QUANTITY):
            chosen.append((block, doubt))
    return chosen


def _describe_unknown_table(block: _Block) -> str:
    return f"the titles of the table from line {block.header_row + 1} are not known"


def _read_table(grid: Grid, block: _Block, doubt: str) -> Table:
    """Return a block's rows as entries, with their cells and figures by role."""
    roles = block.columns.roles
    is_short = _find_shorts(block.header, block.body)
    entries = []
    for place, k in enumerate(block.rows):
        entry = Entry(k + 1, grid.rows[k], is_short=is_short[place])
        entry.cells = {role: block.body[place, column] for role, column in roles.items()}
        entry.follows_gap = place == 0 or block.rows[place - 1] < k - 1
        entry.heading = block.heading
        entry.name = next(iter(entry.names), "")
        if _fill(entry.row[len(block.header) :]):
            fault = f"Line {k + 1} has more cells than its header. Look for a stray comma"
            entry.decide("open", fault, "skip")
            kept = *NAME_ROLES, Role.FUND
            entry.cells = {role: cell for role, cell in entry.cells.items() if role in kept}
        entries.append(entry)

    titles = {role: block.header[k] for role, k in roles.items()}
    for role, its_currency in (Role.LOCAL_VALUE, Role.CURRENCY), (Role.VALUE, Role.VALUE_CURRENCY):
        if titles.get(role) == "":  # the title stands over the figure's currency
            titles[role] = titles.get(its_currency, "")
    decimal = block.columns.decimal
    _parse_figures(entries, titles, _NUMERIC_ROLES, grid.separator, decimal)
    for role in _TERM_ROLES:
        for mark in decimal or ("," if grid.separator == ";" else ".") + ".,":
            try:
                _parse_figures(entries, titles, (role,), grid.separator, mark)
            except InputError:
                continue
            break
    guesses = block.columns.guesses
    if not block.has_titled_names:
        title = next(titles[role] for role in NAME_ROLES if role in titles)
        guesses = [*guesses, f"The column {title} is taken for the names of the positions."]
    return Table(block.header, titles, entries, guesses, doubt)


def _parse_figures(
    entries: list[Entry],
    titles: dict[Role, str],
    roles: tuple[Role, ...],
    separator: str,
    decimal: str | None,
) -> None:
    """Parse the numbers in these roles, all with one decimal mark."""
    present = [role for role in roles if role in titles]
    places = [(x, role) for x in entries for role in present if is_figure(x.cells.get(role, ""))]
    if not places:
        return
    cells = np.array([[strip_unit(entry.cells[role])] for entry, role in places], object)

    def locate(row: int, _: int) -> str:
        entry, role = places[row]
        return f"{titles[role]} in line {entry.line}"

    values = parse_cells(cells, locate, separator, decimal).values[:, 0]
    for (entry, role), value in zip(places, values.tolist(), strict=True):
        entry.figures[role] = value
        entry.units[role] = _words.split_unit(str(entry.cells[role]))[1]
        if role is Role.PRICE and "%" in titles[role]:
            entry.units[role] = "%"
    # In a workbook, a plain 0.4 among cells that are shown as percentages is 40%.
    if any(
        role is Role.WEIGHT and isinstance(entry.cells[role], Percentage) for entry, role in places
    ):
        for entry, role in places:
            if role is Role.WEIGHT and not isinstance(entry.cells[role], str):
                entry.figures[role] *= 100


def _find_shorts(header: list[str], body: np.ndarray) -> list[bool]:
    """Return for each row whether a column of sides calls it short.

    "S" and "L" may mean small and large, so they count only under a title such as "Side".
    """
    is_short = np.zeros(len(body), bool)
    for title, column in zip(header, body.T, strict=True):
        words = set(split_words(title))
        match = match_title(title)
        if (match and match.role in NAME_ROLES) or words & _words.TERM_TITLE_WORDS:
            continue
        is_explicit = words & _words.SIDE_TITLE_WORDS or any(len(str(x)) > 2 for x in column)
        if is_explicit and holds_sides(column):
            is_short |= [str(cell).lower() in _words.SHORT_SIDES for cell in column]
    return [bool(x) for x in is_short]


def _read_other_table(grid: Grid, block: _Block, is_below: bool, contents: Contents) -> None:
    """Add the rows of a table that lists no positions: cash, trades, or a summary."""
    roles = block.columns.roles
    column = next((roles[role] for role in _AMOUNT_ROLES[::-1] if role in roles), None)
    is_summary = block.has(
        Role.ACCOUNT, Role.FUND, Role.GROUP, Role.ASSET_CLASS, Role.CURRENCY
    ) and not block.has(Role.QUANTITY)
    is_known = is_summary or (len(roles) > 1 and not block.has_sizes)
    balances = []
    for k, cells in zip(block.rows, block.body, strict=True):
        entry = _read_loose_row(grid, k, block.columns.decimal, column)
        entry.cells = {role: cells[place] for role, place in roles.items()}
        entry.name = next(iter(entry.names), entry.name)
        if entry.row[2:3] == ["Ending Cash"] and block.section:  # at Interactive Brokers
            entry = _read_loose_row(grid, k, ".", 4)
            entry.cells = {Role.CURRENCY: cells[3]}
            balances.append(entry)
        elif (
            block.is_cash and math.isfinite(entry.amount) and not _words.TOTAL.fullmatch(entry.name)
        ):
            balances.append(entry)
        elif _is_cash_line(entry) or (block.has(Role.CASH) and not block.section):
            entry.decide("note", "it stands outside of the tables")
            contents.cash_lines.append(entry)
        else:
            contents.others.append(entry)
            if block.section or block.has(Role.TRADE):
                entry.amount = math.nan if column is None else entry.amount
                entry.decide("note", f"a row of {block.section or 'a table of trades'}")
            elif is_below and not is_known and not block.is_cash and math.isfinite(entry.amount):
                entry.decide("open", _describe_unknown_table(block))
            else:
                entry.decide("note", "its table lists no positions")

    in_base = [x for x in balances if any(_words.BASE_SUMMARY.fullmatch(str(y)) for y in x.row)]
    for entry in balances:
        currency = entry.text(Role.CURRENCY).upper()
        entry.name = "Cash"
        if in_base and entry not in in_base:
            entry.decide("lot", f"part of the cash in line {in_base[0].line}")
            contents.others.append(entry)
            continue
        if currency in _words.CURRENCIES:
            in_title = _words.find_currency(block.header[column or 0]).strip("$")
            entry.terms = {"currency": currency, "size_currency": in_title or currency}
        contents.balances.append(entry)


def _read_loose_row(grid: Grid, k: int, decimal: str | None, column: int | None = None) -> Entry:
    """Return a row that is in no table of positions. Its amount is by default its first figure."""
    row = grid.rows[k]
    texts = [format_name(cell) for cell in _fill(row) if not is_figure(cell)]
    entry = Entry(k + 1, row, next(filter(None, texts), ""))
    cells: list[Any] = row[1:] if column is None else row[column : column + 1]
    figures = [cell for cell in cells if is_figure(cell) and not str(cell).endswith("%")]
    if figures and not (column is None and _words.COUNT_LABEL.fullmatch(entry.name)):
        cell = np.array([[strip_unit(figures[0])]], object)
        entry.units[Role.VALUE] = _words.split_unit(str(figures[0]))[1]
        decimal = decimal or ("." if entry.units[Role.VALUE] in ("$", "GBP") else None)
        try:
            entry.amount = parse_cells(
                cell, lambda *_: f"Line {k + 1}", grid.separator, decimal
            ).values.item()
        except InputError:
            if _words.CASH_LABEL.fullmatch(entry.name) or (
                column is not None and entry.name in _words.CURRENCIES
            ):
                raise
            entry.amount = parse_cells(
                cell, lambda *_: "", "", _guess_mark(str(figures[0]))
            ).values.item()
    return entry


def _guess_mark(figure: str) -> str:
    """Return the decimal mark of a figure that stands alone, and is only shown: "1,234" is 1234."""
    is_comma_last = figure.rfind(",") > figure.rfind(".")
    digits = "".join(filter(str.isdigit, figure.rpartition(",")[2]))
    is_decimal_comma = is_comma_last and (
        "." in figure or len(digits) != 3 or figure.startswith("0")
    )
    return "," if is_decimal_comma or figure.count(".") > 1 else "."


def _is_cash_line(entry: Entry) -> bool:
    is_pair = len(_fill(entry.row)) == 2 and math.isfinite(entry.amount)
    return is_pair and bool(_words.CASH_LABEL.fullmatch(entry.name))
