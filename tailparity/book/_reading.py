"""`read_book`: from a broker's or a fund's export to a `Book`."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from tailparity import io
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.labels import listing, merge_spellings, normalize_ticker
from tailparity.allocation import group_by_asset
from tailparity.book._book import Book, convert_to_money, extend_book
from tailparity.book._funds import ALL_FUNDS
from tailparity.book._holdings import Amounts, Unresolved
from tailparity.io import Positions, Spelling, read_groups, read_positions
from tailparity.market import (
    Bond,
    Future,
    FXForward,
    Holding,
    Instrument,
    Option,
)

# Indexes whose listed options cannot be exercised early.
_CASH_SETTLED = {"SPX", "SPXW", "XSP", "NDX", "RUT", "DJX", "VIX", "SX5E", "DAX", "UKX", "SMI"}


def read_book(
    path: str | os.PathLike[str],
    *,
    unit: str | None = None,
    prices: Amounts | pd.DataFrame | None = None,
    wealth: float | None = None,
    currency: str | None = None,
    groups: Mapping[Any, Any] | pd.Series | str | os.PathLike[str] | None = None,
    benchmark: Any = None,
    id_column: str | None = None,
    value_column: str | None = None,
    rows: Mapping[int, str] | None = None,
    multipliers: Mapping[str, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Book:
    r"""Read positions from a plain table, or as a broker or a fund house exports them.

    Accounts are summed, and totals are checked. The book's `ledger` says what became of each row.
    The manual's :doc:`/reference/positions` has the rules.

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
        As in `Book`. The groups may be in a file, and by default are this one's sectors.
    id_column, value_column : str, optional
        The titles of the names and of the sizes, where these are not found by themselves.
    rows : dict, optional
        By line number: "position", "cash" or "skip", for a row that the file leaves open.
    multipliers : dict, optional
        By name: what turns quantity times price into money, such as 50 for a future, or 0.01 for
        a bond that is quoted per 100.
    decimal, encoding, sheet : str, optional
        As in `read_returns`.

    Returns
    -------
    Book
        Derivatives are not among its `positions`, but `unresolved`, as foreign currencies are. A
        report resolves each one whose terms are in the file, and whose data is in the `Market`.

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
    export = read_positions(
        path,
        Spelling(encoding=encoding, sheet=sheet, decimal=decimal),
        id_column=id_column,
        value_column=value_column,
        rows=rows,
        multipliers=multipliers,
        unit=unit,
        currency=currency,
    )
    return build_book(export, prices=prices, wealth=wealth, groups=groups, benchmark=benchmark)


def read_funds(
    path: str | os.PathLike[str],
    by: str,
    *,
    prices: Amounts | pd.DataFrame | None = None,
    wealth: Mapping[str, float] | None = None,
    groups: Mapping[Any, Any] | pd.Series | str | os.PathLike[str] | None = None,
    benchmark: Any = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **options: Any,
) -> dict[str, Book]:
    r"""Read a file that holds several funds, each as if it had a file of its own.

    Parameters
    ----------
    path : str or path
    by : str
        The title of the column that names each row's fund.
    wealth : dict, optional
        For a file of weights: each fund's value.
    prices, groups, benchmark, decimal, encoding, sheet, **options
        As in `read_book`.

    Returns
    -------
    dict of Book
        By name, and last "All funds", where their amounts can be added.

    See Also
    --------
    report_funds : Reports on them all.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("funds.csv").write_text("fund,ticker,value\nA,KO,6000\nB,KO,-1000\nB,XOM,3000\n")
    >>> {name: book.gross for name, book in read_funds("funds.csv", "fund").items()}
    {'A': 6000.0, 'B': 4000.0, 'All funds': 8000.0}
    """
    exports = read_exports(path, Spelling(encoding, sheet, decimal), by, **options)
    if wealth is not None and not (isinstance(wealth, Mapping) and wealth.keys() >= exports.keys()):
        raise InputError(f"Give wealth as a dict, with the value of {listing(exports)}.")
    return {
        name: build_book(
            export,
            prices=prices,
            wealth=None if wealth is None else wealth[name],
            groups=groups,
            benchmark=benchmark,
        )
        for name, export in exports.items()
    }


def read_exports(
    path: str | os.PathLike[str], spelling: Spelling, by: str, **options: Any
) -> dict[str, Positions]:
    """Return each fund's rows by its name, and then those of all funds together."""
    funds = io.read_funds(path, spelling, by=by, **options)
    exports = {str(name): export for name, export in funds.by_name.items()}
    if ALL_FUNDS in exports:
        raise InputError(f"A fund in {os.fspath(path)} is named {ALL_FUNDS}. Rename it.")
    if funds.total is not None:
        exports[ALL_FUNDS] = funds.total
    for note in funds.notes:
        warn(note, DoubtfulResultWarning)
    return exports


def build_book(
    export: Positions,
    *,
    prices: Any = None,
    wealth: float | None = None,
    groups: Any = None,
    benchmark: Any = None,
    extra_cash: float = 0,
) -> Book:
    """Make a book of an export's rows. Only an export in shares uses the prices."""
    table = _convert_rows(export, prices, wealth)
    # Cash that awaits conversion must not take the name of its currency's risk.
    is_clash = table.index.isin(table["currency"][table["size_currency"] == ""])
    is_clash &= (table["size_currency"] != "").to_numpy()
    table = table.rename({name: f"{name} cash" for name in table.index[is_clash]})
    sizes = table["size"]
    kinds = table["kind"].mask((table["kind"] == "bond") & sizes.notna(), "security")
    kinds = kinds.where(table["size_currency"] == "", "unconverted")

    sectors = table["group"][(table["group"] != "") & (table["kind"] != "cash")]
    if isinstance(groups, str | os.PathLike):
        groups = read_groups(groups, export.table.index)
    if groups is not None:
        sectors = group_by_asset(groups).combine_first(sectors)
    sectors = merge_spellings(sectors)
    cash = extra_cash + float(sizes[kinds == "cash"].sum())
    if wealth is not None:
        cash += round(wealth - float(sizes.sum()), 8)
    book = Book(sizes[kinds == "security"], cash, sectors, benchmark, currency=export.currency)

    is_linear = kinds.isin(["security", "cash"])
    foreign = table[is_linear & (table["currency"] != "")]
    unresolved: dict[Any, Unresolved] = {
        name: Unresolved(row["kind"], float(row["exposure"]), currency=row["size_currency"])
        for name, row in table.assign(kind=kinds)[~is_linear].iterrows()
    }
    for currency, rows in foreign.groupby("currency", sort=False):
        amount = float(rows["size"].sum())
        unresolved[currency] = Unresolved("currency", amount, n_positions=len(rows))
    stated_values = sizes.fillna(0).where(kinds != "unconverted", 0)[~is_linear]
    has_terms = ~is_linear | (table["kind"] == "bond")
    terms = {name: _read_terms(name, row) for name, row in table[has_terms].iterrows()}
    foreign_cash = foreign[foreign["kind"] == "cash"].groupby("currency", sort=False)["size"].sum()
    return extend_book(
        book,
        value=book.value + float(stated_values.sum()),
        stated_values=stated_values.to_dict(),
        terms={name: instrument for name, instrument in terms.items() if instrument is not None},
        contracts=table["quantity"][table["kind"] == "future"].dropna().to_dict(),
        foreign_cash=foreign_cash.to_dict(),
        stated_rates=export.stated_rates,
        shares=export.shares,
        is_in_shares=export.unit == "shares",
        currencies=table["currency"][table["currency"] != ""].to_dict(),
        unresolved=unresolved,
        ledger=export.ledger,
        guesses=export.guesses,
    )


def _read_terms(name: Hashable, row: pd.Series) -> Instrument | None:
    """Return the instrument that a row states, or None if the file lacks some of its terms."""
    terms: dict[Any, Any] = {key: None if pd.isna(x) or x == "" else x for key, x in row.items()}
    kind = terms["kind"]
    currency = terms["currency"]
    underlying = terms["underlying"] or name

    def has(*keys: str) -> bool:
        return all(terms[key] is not None for key in keys)

    if kind == "option" and has("underlying", "quantity", "put_call", "strike", "expiry"):
        return Option(
            underlying,
            terms["quantity"],
            terms["put_call"],
            terms["strike"],
            terms["expiry"],
            terms["multiplier"] or 100,
            price=_find_price(terms, terms["multiplier"] or 100),
            european=normalize_ticker(underlying).lstrip("^$-") in _CASH_SETTLED,
            currency=currency,
        )
    if kind == "bond" and has("quantity", "coupon", "maturity"):
        face = terms["quantity"]
        return Bond(
            face, terms["coupon"], terms["maturity"], currency, price=_find_price(terms, 0.01)
        )
    if kind == "forward" and has("buy_currency", "sell_currency", "maturity"):
        buy = terms["buy_currency"], terms["buy_amount"]
        return FXForward(buy, (terms["sell_currency"], terms["sell_amount"]), terms["maturity"])
    if kind == "future" and has("exposure"):
        worth = terms["size"] or 0.0
        price = terms["price"] if has("underlying") else None
        stated_in = terms["size_currency"]
        return Holding(underlying, terms["exposure"], currency, worth, stated_in, price)
    if kind == "future" and has("quantity", "multiplier"):
        return Future(underlying, terms["quantity"], terms["multiplier"], currency=currency)
    if kind in ("security", "bond", "cash") and has("size", "size_currency"):
        held_in = None if kind == "cash" else name
        currency = currency or terms["size_currency"]
        return Holding(held_in, terms["size"], currency, stated_in=terms["size_currency"])
    return None


def _find_price(terms: Mapping[Any, Any], multiplier: float) -> float | None:
    """Return a row's price; or else the one that its value implies, if that is not converted."""
    if terms["price"] is not None:
        return float(terms["price"])
    if not terms["size"] or not terms["quantity"] or terms["currency"] != terms["size_currency"]:
        return None
    return float(terms["size"] / terms["quantity"] / multiplier)


def _convert_rows(export: Positions, prices: Any, wealth: float | None) -> pd.DataFrame:
    """Return an export's table with its sizes and exposures in money."""
    unit = export.unit
    if unit == "shares" and prices is None:
        raise InputError("The file has only shares. Give prices, or a column of values or prices.")
    if (unit == "weights") != (wealth is not None):
        remedy = "Set wealth to the book's value" if wealth is None else "Drop wealth"
        raise InputError(f"The file's positions are in {unit}. {remedy}.")
    table = export.table.copy()
    if unit == "shares":
        table_to_convert = export.select("security", "bond")
    else:
        table_to_convert = export.table
        prices = None
    rows = table_to_convert.index
    for column in ("size", "exposure"):
        table.loc[rows, column] = convert_to_money(table.loc[rows, column], unit, prices, wealth)
    return table
