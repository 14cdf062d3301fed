"""The tables of positions in a file, each as cells and figures by role."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity.io.positions._words import (
    ACCOUNT_TYPES,
    CASH_BESIDE,
    CURRENCIES,
    LONG,
    NO_SIDES,
    OF_SIDES,
    SECTION,
    SHORT,
    Role,
    role_of,
)
from tailparity.io.tables._cells import is_missing, is_number, of_cells
from tailparity.io.tables._layout import Grid
from tailparity.io.tables._titles import words_of

NAMES = Role.TICKER, Role.CODE, Role.NAME
SIZES = Role.VALUE, Role.LOCAL_VALUE, Role.AMOUNT, Role.QUANTITY, Role.WEIGHT
_FIGURES = (*SIZES[:-1], Role.PRICE, Role.MULTIPLIER, Role.NOTIONAL, Role.RATE)


class Named(NamedTuple):
    """The titles that the user gave."""

    identifier: str | None
    size: str | None


@dataclass(frozen=True)
class Table:
    """`cells` and `figures` have a column for each role, and the lines' numbers as their index."""

    titles: dict[Role, str]
    cells: pd.DataFrame
    figures: pd.DataFrame
    in_percent: bool  # whether the weights say so
    is_short: pd.Series  # as a column or a heading says

    def text(self, role: Role) -> pd.Series:
        """Empty where it is missing, or the table lacks that role."""
        cells = self.cells[role] if role in self.cells else pd.Series("", self.cells.index)
        return cells.map(_text).astype(object)

    def number(self, role: Role) -> pd.Series:
        """NaN in the same places."""
        return self.figures[role] if role in self.figures else pd.Series(np.nan, self.cells.index)


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell % 1 == 0:
        return f"{cell:.0f}"
    return "" if is_missing(cell) and cell != "NA" else " ".join(str(cell).split())


def _places(row: list[Any], given: Named) -> dict[Role, int]:
    """Of the best column for each role, if the row is a header."""
    titles = [str(x).casefold() for x in row]
    meanings = [role_of(x) if isinstance(x, str) else None for x in row]
    found = [(*meaning, k) for k, meaning in enumerate(meanings) if meaning]
    if any(role in NAMES and titles.count(titles[k]) > 1 for role, _, k in found):
        raise InputError("It has tables side by side. Put one below the other.")
    places = {role: k for role, _, k in sorted(found, key=lambda x: x[1:], reverse=True)}
    for title, roles, role in (
        (given.identifier, NAMES, Role.TICKER),
        (given.size, SIZES, Role.AMOUNT),
    ):
        if title is not None:
            if title.casefold() not in titles:
                return {}
            place = titles.index(title.casefold())
            own = next((x for x, _, k in found if k == place and x in SIZES), role)
            places = {x: k for x, k in places.items() if x not in roles or x is Role.NAME}
            places[own if roles is SIZES else role] = place
    return places


def _runs(rows: list[list[Any]], given: Named) -> Iterator[tuple[int, dict[Role, int], list[int]]]:
    """Each header's line, its roles, and the lines below it."""
    headers = {}
    for k, row in enumerate(rows):
        if sum(x != "" for x in row) > 1 and not any(x != "" and is_number(x) for x in row):
            places = _places(row, given)
            if len(places) > 1 or row[1] == "Header":
                headers[k] = places
    for (start, places), stop in zip(headers.items(), [*headers, len(rows)][1:], strict=True):
        is_named, is_sized = (any(x in places for x in roles) for roles in (NAMES, SIZES))
        if is_sized and Role.TRADE not in places and (is_named or rows[start][1] != "Header"):
            yield start, places, [*range(start + 1, stop)]


def find_tables(grid: Grid, given: Named, decimal: str | None) -> list[Table]:
    """One for each account. Of a statement in named sections, only those of positions."""
    runs = [run for run in _runs(grid.rows, given) if run[2]]
    in_sections = [run for run in runs if grid.rows[run[0]][1] == "Header"]
    if in_sections:
        runs = [run for run in in_sections if "open position" in grid.rows[run[0]][0].lower()]
    nameless = [start for start, places, _ in runs if not places.keys() & {*NAMES}]
    if nameless and min(nameless) > runs[0][0]:  # above the first, it is an account's summary
        raise InputError(
            f"The table from line {nameless[0] + 1} has no column of names that is known. Title it "
            "as the others, or remove it."
        )
    runs = [run for run in runs if run[0] not in nameless]
    if not runs:
        raise InputError(
            "There is no table of positions. It needs a header with a ticker or a name, and a "
            "value, a quantity or a weight. For other titles, set id_column and value_column."
        )
    return [_table(grid, *run, decimal) for run in runs]


def _table(
    grid: Grid, start: int, places: dict[Role, int], lines: list[int], decimal: str | None
) -> Table:
    header = grid.rows[start]
    for k in lines:
        if any(x != "" for x in grid.rows[k][len(header) :]):
            raise InputError(
                f"Line {k + 1} has more cells than its header. Look for a stray comma."
            )
    rows = np.array(
        [[*grid.rows[k], *[""] * (len(header) + 1)][: len(header) + 1] for k in lines], object
    )
    is_short = pd.Series(_are_short(grid.rows, start, rows), np.add(lines, 1))
    sides = {k for k in places.values() if _sides(rows[:, k]) is not None}
    places = {role: k for role, k in places.items() if k not in sides or role in NAMES}
    titles = {role: str(header[k]) for role, k in places.items()}
    for role in places.keys() & {Role.VALUE, Role.LOCAL_VALUE}:
        k = places[role]  # its title may stand over the currency
        if {*rows[:, k]} - {""} <= CURRENCIES and [*header, "x"][k + 1] == "":
            places = places | {Role.CURRENCY: k, role: k + 1}
    cells = pd.DataFrame(
        {role: rows[:, k] for role, k in places.items()}, np.add(lines, 1), dtype=object
    )
    sizes = cells[[x for x in SIZES if x in cells]]
    has_size = sizes.map(lambda x: any(map(str.isdigit, str(x)))).any(axis=1)
    cells = cells[has_size | (_is_named(cells) & np.array([len(grid.rows[k]) > 1 for k in lines]))]
    signs = [str(x) for x in cells.to_numpy().ravel()]
    decimal = decimal or ("." if any("$" in x or "£" in x for x in signs) else None)

    def read(roles: list[Role], table: pd.DataFrame) -> pd.DataFrame:
        def place(row: int, column: int) -> str:
            return f"{titles[roles[column]]} in line {table.index[row]}"

        values = of_cells(table[roles].to_numpy(), place, grid.separator, decimal).values
        return pd.DataFrame(values, table.index, roles)

    bare = cells.map(lambda x: x.removesuffix("%") if isinstance(x, str) else x)
    figures = read([x for x in (*_FIGURES, Role.WEIGHT) if x in cells], bare)
    signs = [titles.get(Role.WEIGHT, ""), *map(str, cells.get(Role.WEIGHT, []))]
    in_percent = any("%" in x or "percent" in x.lower() for x in signs)
    return Table(titles, cells, figures, in_percent, is_short[cells.index])


def _sides(cells: np.ndarray) -> np.ndarray | None:
    """Where a column says short, if sides are all that it holds."""
    words = np.array([str(x).lower() for x in cells])
    are_short = np.isin(words, [*SHORT])
    is_side = {*words} <= {*SHORT, *LONG, *ACCOUNT_TYPES} and {*words} & {*SHORT, *LONG}
    return are_short if is_side else None


def _are_short(whole: list[list[Any]], start: int, rows: np.ndarray) -> np.ndarray:
    """By any column of sides, or by the last heading such as "Short positions"."""
    found, side = np.zeros(len(rows), bool), ""
    for k, row in enumerate([*whole[max(start - 2, 0) : start], *rows], -min(start, 2)):
        filled = [str(x) for x in row if x != ""]
        side = filled[0].lower() if len(filled) == 1 and SECTION.fullmatch(filled[0]) else side
        if k >= 0:
            found[k] = side.startswith("short")
    for title, column in zip(whole[start], rows.T, strict=False):
        words = {*words_of(str(title))}
        is_other = (role_of(str(title)) or [None])[0] in NAMES or words & NO_SIDES
        is_spelt = words & OF_SIDES or any(len(str(x)) > 2 for x in column)  # S may be small
        sides = _sides(column) if is_spelt and not is_other else None
        found |= False if sides is None else sides
    return found


def _is_named(cells: pd.DataFrame) -> pd.Series:
    """Whether a row without a size is a position that lacks one, and no note below the table."""
    first = next(x for x in NAMES if x in cells)
    return (
        cells[first]
        .map(lambda x: 0 < len(str(x)) < 13 and str(x).isupper() and not SECTION.fullmatch(str(x)))
        .astype(bool)
    )


def cash_beside(grid: Grid, tables: list[Table], decimal: str | None) -> float | None:
    """Cash that a statement gives outside its tables of positions."""
    used = {line for table in tables for line in table.cells.index}
    for line, row in enumerate(grid.rows, 1):
        filled = [x for x in row if x != ""]
        if row[2:4] == ["Ending Cash", "Base Currency Summary"]:
            filled, decimal = ["Cash", *row[4:5]], "."
        if line not in used and len(filled) == 2 and CASH_BESIDE.fullmatch(str(filled[0])):
            cell = np.array([filled[1:]], object)
            amount = of_cells(cell, lambda *_: "The cash", grid.separator, decimal).values.item()
            if np.isfinite(amount):
                return float(amount)
    return None
