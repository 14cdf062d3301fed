"""The reader of positions: one table by name, with the file's accounts summed."""

import os
from collections.abc import Mapping

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity.io._files import name_file_in_errors
from tailparity.io.positions._result import AMOUNTS, TERMS, Positions
from tailparity.io.positions._rows import UNITS, classify_rows, list_rows
from tailparity.io.positions._tables import find_cash_outside, find_tables
from tailparity.io.positions._words import CURRENCIES
from tailparity.io.tables._source import (
    Spelling,
    mention_encoding_in_errors,
    read_grid,
    warn_of_guessed_encoding,
)

_WEIGHT_UNITS = {"weights": 1, "percent": 100}  # and the weight of a whole book in each
_MIN_CASH_PERCENT = 0.1  # a smaller weight has too few digits to give the book's value


def read_positions(
    path: str | os.PathLike[str],
    spelling: Spelling = Spelling(),  # noqa: B008
    *,
    unit: str | None = None,
    currency: str | None = None,
    id_column: str | None = None,
    value_column: str | None = None,
    rows: Mapping[int, str] | None = None,
    multipliers: Mapping[str, float] | None = None,
) -> Positions:
    """Read a file of positions, with the options of `read_book`."""
    if unit is not None:
        checks.choice(unit, UNITS, "unit")
    with name_file_in_errors(path):
        grid, doubtful_word = read_grid(path, spelling)
        with mention_encoding_in_errors(doubtful_word):
            tables = find_tables(grid, id_column, value_column, spelling.decimal)
            outside_cash = find_cash_outside(grid, tables, spelling.decimal)
            read = [classify_rows(table, unit, rows or {}, multipliers or {}) for table in tables]
            counted, unit = _stack_tables(read)
            ledger = pd.concat([list_rows(table, counted) for table in tables])
            positions = _build_positions(counted, unit, outside_cash, currency, ledger)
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
    rows: pd.DataFrame,
    unit: str,
    outside_cash: float | None,
    currency: str | None,
    ledger: pd.DataFrame,
) -> Positions:
    """Sum the rows by name. Cash from outside of the tables counts only if they list none."""
    if unit in _WEIGHT_UNITS:
        rows, unit = _scale_weights(rows, _WEIGHT_UNITS[unit])
    currency = _find_base_currency(rows, None if currency is None else currency.upper(), unit)
    if unit != "weights":
        rows["size_currency"] = rows["stated_in"].replace(currency or "", "")
    is_named_currency = (rows["kind"] == "cash") & rows["name"].isin(CURRENCIES)
    currencies = rows["name"].where(is_named_currency, rows["currency"])
    rows["currency"] = currencies.replace(currency or "", "")

    # A put that is listed under its stock's ticker becomes "AAPL option".
    has_namesake = rows.groupby("name")["kind"].transform("nunique") > 1
    is_renamed = has_namesake & (rows["kind"] != "security")
    rows["name"] = rows["name"].mask(is_renamed, rows["name"] + " " + rows["kind"])
    rows["quantity"] = rows["quantity"].abs() * np.where(rows["exposure"] < 0, -1, 1)
    if outside_cash is not None and unit != "weights" and not (rows["kind"] == "cash").any():
        cash = {"name": "Cash", "kind": "cash", "size": outside_cash, "exposure": outside_cash}
        rows = pd.concat([rows, pd.DataFrame([cash])])
    rows = rows.assign(**{x: blank for x, blank in TERMS.items() if x not in rows})
    rows = rows.reindex(columns=["name", "kind", *AMOUNTS, *TERMS])
    rows = rows.fillna({x: "" for x, blank in TERMS.items() if isinstance(blank, str)})
    by_name = rows.groupby(["name", "size_currency"], sort=False, as_index=False)
    table = by_name.first()
    for column in AMOUNTS:
        table[column] = by_name[column].agg(lambda x: x.sum(skipna=False))[column]
    is_repeated = table["name"].duplicated(keep=False) & (table["size_currency"] != "")
    table["name"] = table["name"].mask(is_repeated, table["name"] + " unconverted")
    table = table.set_index("name").rename_axis(None)
    if (table["kind"] == "cash").all():
        raise InputError("It has no positions but cash.")
    return Positions(table, unit, currency, ledger, ())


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
