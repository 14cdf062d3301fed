"""The reader of positions: one table by name, with the file's accounts summed."""

import os
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity.io._files import name_file_in_errors
from tailparity.io.positions._rows import UNITS, classify_rows
from tailparity.io.positions._tables import find_cash_outside, find_tables
from tailparity.io.positions._words import CURRENCIES
from tailparity.io.tables._source import (
    Spelling,
    mention_encoding_in_errors,
    read_grid,
    warn_of_guessed_encoding,
)

PositionKind: TypeAlias = Literal["security", "cash", "future", "option", "unconverted"]

_WEIGHT_UNITS = {"weights": 1, "percent": 100}  # and the weight of a whole book in each
_MIN_CASH_PERCENT = 0.1  # a smaller weight has too few digits to give the book's value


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
    *,
    unit: str | None = None,
    currency: str | None = None,
    id_column: str | None = None,
    value_column: str | None = None,
) -> Positions:
    """Read a file of positions, with the options of `read_book`."""
    if unit is not None:
        checks.choice(unit, UNITS, "unit")
    with name_file_in_errors(path):
        grid, doubtful_word = read_grid(path, spelling)
        with mention_encoding_in_errors(doubtful_word):
            tables = find_tables(grid, id_column, value_column, spelling.decimal)
            outside_cash = find_cash_outside(grid, tables, spelling.decimal)
            rows, unit = _stack_tables([classify_rows(table, unit) for table in tables])
            positions = _build_positions(rows, unit, outside_cash, currency)
    warn_of_guessed_encoding(doubtful_word)
    return positions


def _stack_tables(tables: list[tuple[pd.DataFrame, str]]) -> tuple[pd.DataFrame, str]:
    """Return the rows of all tables, and their unit.

    A row without a size is dropped if it is cash or has a quantity of zero, and else refused.
    """
    units = {unit for _, unit in tables}
    if len(units) > 1 or (len(tables) > 1 and not units.isdisjoint(_WEIGHT_UNITS)):
        raise InputError("Its tables are not all in money, so they cannot be summed. Keep one.")
    rows = pd.concat([rows for rows, _ in tables])
    unsized = rows[rows["size"].isna() & (rows["kind"] != "cash") & (rows["quantity"] != 0)]
    if len(unsized):
        raise InputError(
            f"{labels.listing(unsized['name'])} has no size, in line {unsized.index[0]}. Give it "
            "one, or remove the row."
        )
    return rows.dropna(subset="size"), units.pop()


def _build_positions(
    rows: pd.DataFrame, unit: str, outside_cash: float | None, currency: str | None
) -> Positions:
    """Sum the rows by name. Cash from outside of the tables counts only if they list none."""
    if unit in _WEIGHT_UNITS:
        rows, unit = _scale_weights(rows, _WEIGHT_UNITS[unit])
    currency = _find_base_currency(rows, None if currency is None else currency.upper(), unit)
    if unit != "weights":
        rows.loc[~rows["stated_in"].isin([currency, ""]), "kind"] = "unconverted"
    is_named_currency = (rows["kind"] == "cash") & rows["name"].isin(CURRENCIES)
    currencies = rows["name"].where(is_named_currency, rows["currency"])
    rows["currency"] = currencies.replace(currency or "", "")

    # A put that is listed under its stock's ticker becomes "AAPL option".
    has_namesake = rows.groupby("name")["kind"].transform("nunique") > 1
    is_renamed = has_namesake & (rows["kind"] != "security")
    rows["name"] = rows["name"].mask(is_renamed, rows["name"] + " " + rows["kind"])
    table = rows.groupby("name", sort=False).agg(
        {"size": "sum", "exposure": "sum", "kind": "first", "group": "first", "currency": "first"}
    )
    table = table.rename_axis(None)

    if outside_cash is not None and unit != "weights" and not (table["kind"] == "cash").any():
        cash = pd.DataFrame([[outside_cash, outside_cash, "cash", "", ""]], ["Cash"], table.columns)
        table = pd.concat([table, cash])
    if (table["kind"] == "cash").all():
        raise InputError("It has no positions but cash.")
    return Positions(table, unit, currency, _count_shares(rows))


def _scale_weights(rows: pd.DataFrame, whole: int) -> tuple[pd.DataFrame, str]:
    """Return the weights as fractions, or as money if the cash has both a weight and an amount.

    Cash of 5,000 with a weight of 2% shows that the book is worth 250,000.
    """
    cash = rows[(rows["kind"] == "cash") & rows["quantity"].notna()]
    if len(cash) == 1 and abs(cash["size"].iloc[0]) > _MIN_CASH_PERCENT * whole / 100:
        factor = cash["quantity"].iloc[0] / cash["size"].iloc[0]
        rows = rows.assign(stated_in=cash["stated_in"].iloc[0])
        unit = "money"
    else:
        factor = 1 / whole
        unit = "weights"
    return rows.assign(size=rows["size"] * factor, exposure=rows["exposure"] * factor), unit


def _find_base_currency(rows: pd.DataFrame, given: str | None, unit: str) -> str | None:
    """Return the book's currency: the given one, or else the only one of the values or assets."""
    of_values = [code for code in rows["stated_in"].unique() if code]
    of_assets = [code for code in rows["currency"].unique() if code]
    candidates = of_values or of_assets
    if given is None and len(candidates) > 1:
        raise InputError(
            f"The positions are in {labels.listing(candidates)}. Set currency to the book's."
        )
    if given is not None and unit == "money" and of_values and given not in of_values:
        raise InputError(
            f"The values are in {labels.listing(of_values)}, not {given}. Convert them."
        )
    return given or next(iter(candidates), None)


def _count_shares(rows: pd.DataFrame) -> pd.Series:
    """Return the signed number of shares of each name whose rows all state it."""
    by_name = (rows["quantity"].abs() * rows["size"].map(np.sign)).groupby(rows["name"])
    return by_name.sum().where(by_name.count() == by_name.size()).dropna()
