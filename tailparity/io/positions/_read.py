"""From a file to one table of positions, with its accounts summed."""

import os
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity.io._files import naming_the_file
from tailparity.io.positions._rows import UNITS, rows_of
from tailparity.io.positions._tables import Named, cash_beside, find_tables
from tailparity.io.positions._words import CURRENCIES
from tailparity.io.tables._source import (
    Spelling,
    naming_the_code_page,
    read_grid,
    warn_of_the_code_page,
)

PositionKind: TypeAlias = Literal["security", "cash", "future", "option", "unconverted"]
_PRECISE = 0.1  # percent: the least weight of cash from which the book's value is found


class Positions(NamedTuple):
    """A file's positions, with its accounts summed.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each name, cash included, in the file's order. The columns are:

        - `kind`: "security", "cash", "future", "option", or "unconverted" for a row whose size is
          stated in another currency than the book's.
        - `size`: what the row is worth, in `unit`. A future is worth only its open P&L.
        - `exposure`: the size, except that a future has its notional value.
        - `group`: the sector, or "".
        - `currency`: the row's currency if that is not the book's, or else "".
    unit : {"money", "shares", "weights"}
    currency : str or None
        The book's currency, if it was given or the file shows it.
    shares : pandas.Series
        The signed number of shares of each name for which the file states it.
    """

    table: pd.DataFrame
    unit: str
    currency: str | None
    shares: pd.Series

    def select(self, *kinds: PositionKind) -> pd.DataFrame:
        """Return the rows of `table` that are of any of these kinds, in the file's order."""
        return self.table[self.table["kind"].isin(kinds)]


def read_positions(
    path: str | os.PathLike[str],
    spelling: Spelling = Spelling(),  # noqa: B008
    titles: tuple[str | None, str | None] | None = None,
    unit: str | None = None,
    currency: str | None = None,
    *,
    id_column: str | None = None,
    value_column: str | None = None,
) -> Positions:
    """Read a file of positions. `titles` is `id_column` and `value_column` as a pair."""
    titles = titles or (id_column, value_column)
    unit = None if unit is None else checks.choice(unit, UNITS, "unit")
    with naming_the_file(path):
        grid, word = read_grid(path, spelling)
        with naming_the_code_page(word):
            tables = find_tables(grid, Named(*titles), spelling.decimal)
            cash, base = cash_beside(grid, tables, spelling.decimal), currency and currency.upper()
            found = _joined([rows_of(table, unit) for table in tables], cash, base)
    warn_of_the_code_page(word)
    return found


def _joined(
    tables: list[tuple[pd.DataFrame, str]], cash: float | None, given: str | None
) -> Positions:
    rows, units = pd.concat([x for x, _ in tables]), {unit for _, unit in tables}
    unit = units.pop()
    if units or (len(tables) > 1 and unit in ("weights", "percent")):
        raise InputError("Its tables are not all in money, so they cannot be summed. Keep one.")
    rows = rows[rows["size"].notna() | (rows["kind"] != "cash")]
    lacking = rows[rows["size"].isna() & (rows["quantity"] != 0)]
    if len(lacking):
        raise InputError(
            f"{labels.listing(lacking['name'])} has no size, in line {lacking.index[0]}. Give it "
            "one, or remove the row."
        )
    rows = rows.dropna(subset="size")
    if unit in ("weights", "percent"):
        rows, unit = _of_weights(rows, 100 if unit == "percent" else 1)
    base = _base_currency(rows, given, unit)
    if unit != "weights":
        rows.loc[~rows["stated_in"].isin([base, ""]), "kind"] = "unconverted"
    is_money = (rows["kind"] == "cash") & rows["name"].isin(CURRENCIES)
    rows["currency"] = rows["name"].where(is_money, rows["currency"]).replace(base or "", "")
    summed = {"size": "sum", "exposure": "sum"} | dict.fromkeys(
        ["kind", "group", "currency"], "first"
    )
    shares_name = rows.groupby("name")["kind"].transform("nunique") > 1  # as a put its stock's
    is_renamed = shares_name & (rows["kind"] != "security")
    rows["name"] = rows["name"].mask(is_renamed, rows["name"] + " " + rows["kind"])
    table = rows.groupby("name", sort=False).agg(summed).rename_axis(None)
    counts = (rows["quantity"].abs() * rows["size"].map(np.sign)).groupby(rows["name"])
    shares = counts.sum().where(counts.count() == counts.size())  # if every account states them
    if cash is not None and not (table["kind"] == "cash").any() and unit != "weights":
        row = pd.DataFrame([[cash, cash, "cash", "", ""]], ["Cash"], table.columns)
        table = pd.concat([table, row])
    if not (table["kind"] != "cash").any():
        raise InputError("It has no positions but cash.")
    return Positions(table, unit, base, shares.dropna())


def _of_weights(rows: pd.DataFrame, whole: int) -> tuple[pd.DataFrame, str]:
    """In money, if cash has both its weight and its amount."""
    cash = rows[(rows["kind"] == "cash") & rows["quantity"].notna()]
    is_known = len(cash) == 1 and abs(cash["size"].iloc[0]) > _PRECISE * whole / 100
    factor = cash["quantity"].iloc[0] / cash["size"].iloc[0] if is_known else 1 / whole
    rows = rows.assign(size=rows["size"] * factor, exposure=rows["exposure"] * factor)
    if is_known:
        return rows.assign(stated_in=cash["stated_in"].iloc[0]), "money"
    return rows, "weights"


def _base_currency(rows: pd.DataFrame, given: str | None, unit: str) -> str | None:
    stated, held = (rows[x][rows[x] != ""].unique().tolist() for x in ("stated_in", "currency"))
    if given is None and len(stated or held) > 1:
        raise InputError(
            f"The positions are in {labels.listing(stated or held)}. Set currency to the book's."
        )
    if given is not None and unit == "money" and stated and given not in stated:
        raise InputError(f"The values are in {labels.listing(stated)}, not {given}. Convert them.")
    return given or next(iter(stated or held), None)
