"""A book from a broker's or a fund's export."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from tailparity._core.errors import InputError
from tailparity.allocation import group_of_each
from tailparity.book._book import Amounts, Book, in_money
from tailparity.io import Positions, Spelling, read_positions


def read_book(
    path: str | os.PathLike[str],
    *,
    unit: str | None = None,
    prices: Amounts | pd.DataFrame | None = None,
    wealth: float | None = None,
    currency: str | None = None,
    groups: Mapping[Any, Any] | pd.Series | None = None,
    benchmark: Any = None,
    id_column: str | None = None,
    value_column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Book:
    r"""Read positions from a plain table, or as a broker or a fund house exports them.

    Accounts are summed. Totals, lots and footers are passed over, and a total is checked.

    Parameters
    ----------
    path : str or path
        Text, Excel or Parquet.
    unit : {"money", "shares", "weights", "percent"}, optional
        For a column whose title does not state it, or to choose among several.
    prices, wealth : optional
        As in `Book`, for a file that has only shares or only weights.
    currency : str, optional
        The book's, for a file with values in several.
    groups, benchmark : optional
        As in `Book`. By default the groups are the file's sectors.
    id_column, value_column : str, optional
        The titles of the names and of the sizes, where these are not found by themselves.
    decimal, encoding, sheet : str, optional
        As in `read_returns`.

    Returns
    -------
    Book
        Futures and options are not among its `positions`, but `unresolved`, as foreign currencies
        are.

    See Also
    --------
    Book.report : The risk of these positions.
    Book.trades : Orders that lead to other weights.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("held.csv").write_text("ticker,value\nAAPL,6000\nKO,3000\ncash,1000\n")
    >>> book = read_book("held.csv")
    >>> book.positions.to_dict(), book.cash
    ({'AAPL': 6000.0, 'KO': 3000.0}, 1000.0)
    """
    spelling = Spelling(encoding, sheet, decimal, None)
    found = read_positions(path, spelling, (id_column, value_column), unit, currency)
    return book_of(found, prices, wealth, groups, benchmark)


def book_of(
    found: Positions,
    prices: Any,
    wealth: float | None,
    groups: Any,
    benchmark: Any,
    more_cash: float = 0,
) -> Book:
    """Only a table in shares uses the prices."""
    table = _in_money(found, prices, wealth)
    kind, size = table["kind"], table["size"]
    sectors = table["group"][(table["group"] != "") & (kind == "security")]
    sectors = sectors if groups is None else group_of_each(groups).combine_first(sectors)
    cash = more_cash + float(size[kind == "cash"].sum())
    cash += 0 if wealth is None else round(wealth - float(size.sum()), 8)
    book = Book(size[kind == "security"], cash, sectors, benchmark, currency=found.currency)
    book._value += float(size[kind.isin(["future", "option"])].sum())

    others = table[~kind.isin(["security", "cash"])]
    reasons = {"future": "a future of this notional value", "option": "an option of this value"}
    rows = {
        name: (x["exposure"], reasons.get(x["kind"], f"in {x['currency']}, and not converted"))
        for name, x in others.iterrows()
    }
    foreign = table[(table["currency"] != "") & kind.isin(["security", "cash"])]
    for currency, own in foreign.groupby("currency", sort=False):
        rows[currency] = own["size"].sum(), f"the currency of {len(own)} of the positions"
    if rows:
        book._unresolved = pd.DataFrame(rows.values(), [*rows], ["amount", "reason"])
    book._shares = found.shares
    book._foreign = foreign["currency"]
    book._stated_in = {x: y["currency"] for x, y in others.iterrows() if y["kind"] == "unconverted"}
    return book


def _in_money(found: Positions, prices: Any, wealth: float | None) -> pd.DataFrame:
    table, unit = found.table.copy(), found.unit
    if unit == "shares" and prices is None:
        raise InputError("The file has only shares. Give prices, or a column of values or prices.")
    if (unit == "weights") != (wealth is not None):
        remedy = "Set wealth to the book's value" if wealth is None else "Drop wealth"
        raise InputError(f"The file's positions are in {unit}. {remedy}.")
    rows = table.index[table["kind"] == "security"] if unit == "shares" else table.index
    for column in ("size", "exposure"):
        sizes = table.loc[rows, column]
        table.loc[rows, column] = in_money(
            sizes, unit, prices if unit == "shares" else None, wealth
        )
    return table
