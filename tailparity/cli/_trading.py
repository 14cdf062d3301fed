"""For `allocate`: the book that is held, and the trades from it to the new weights."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pandas as pd

import tailparity as tp
from tailparity._core.display import get_document
from tailparity._core.document import Document, Paragraph, tabulate
from tailparity._core.labels import normalize_ticker
from tailparity.book import (
    get_notes,
    match_amounts,
    require_tradable,
    tabulate_with_cash,
    trades_file,
)
from tailparity.cli import _mandate, _options, _positions
from tailparity.cli._parsing import parse_by_asset, refuse_unused
from tailparity.io import File

_FILE_OPTIONS = ("unit", "wealth", "map", "leave_out", "row", "multiplier")


@dataclass(frozen=True)
class TradeList:
    """What the trades add to a result: keys of JSON, columns of the CSV, tables and a file."""

    content: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, pd.Series] = field(default_factory=dict)
    document: Document = field(default_factory=list)
    files: list[File] = field(default_factory=list)


def read_held_book(
    options: _options.Trading,
    limits: _options.Constraints,
    assets: pd.Index,
    prices: pd.Series | None,
) -> tp.Book | None:
    """Return the book of --positions; or that of --holding, if orders in lots are asked for."""
    file_options = {name: getattr(options, name) for name in _FILE_OPTIONS}
    if options.positions is not None:
        refuse_unused({"holding": limits.holding}, "a run without --positions")
        positions = _options.Positions(options.positions, cash=limits.cash, **file_options)
        book = _positions.read_book(positions, prices)
        try:
            require_tradable(book, assets)
        except tp.InputError as error:
            remedy = "To sell a position, keep it among the assets, with --upper NAME=0."
            raise tp.InputError(f"{error} {remedy} Map only to the same security.") from None
        return book

    refuse_unused(file_options, "--positions FILE")
    if not _mandate.has_holdings(limits):
        refuse_unused(asdict(options), "--positions FILE, or --holding with --cash")
    if options == _options.Trading():
        return None
    weights, wealth = _mandate.parse_holdings(limits, assets)
    if wealth is None:
        raise tp.InputError("Lots and costs need money. Give --holding in money, and --cash.")
    return tp.Book(weights[weights != 0] * wealth, wealth * (1 - weights.sum()))


def add_book_to_limits(
    book: tp.Book, limits: _options.Constraints, assets: pd.Index
) -> _options.Constraints:
    """Return the limits as if the book had been typed. What it leaves out is not bought either."""
    held = match_amounts(book.positions[book.positions != 0], assets, "the book")
    left_out = set(map(normalize_ticker, book.left_out.index))
    barred = [f"{asset}=0" for asset in assets if normalize_ticker(asset) in left_out]

    def add_barred(bounds: list[str] | None) -> list[str] | None:
        bounds = bounds or []
        return [*bounds, *(entry for entry in barred if entry not in bounds)] or None

    return replace(
        limits,
        lower=add_barred(limits.lower),
        upper=add_barred(limits.upper),
        holding=[f"{asset}={amount!r}" for asset, amount in held.items()],
        cash=book.cash,
    )


def list_weight_changes(weights: pd.Series, limits: _options.Constraints) -> TradeList:
    """Return the trades from --holding to the weights, in the unit of the holdings."""
    if not _mandate.has_holdings(limits):
        return TradeList()
    held, wealth = _mandate.parse_holdings(limits, weights.index)
    trades = (wealth or 1.0) * (weights - held)
    spec = "+.2%" if wealth is None else "+,.2f"
    return TradeList(
        content={"trades": trades.to_dict(), "wealth": wealth or 1.0},
        columns={"trade": trades},
        document=[tabulate(trades.to_frame("Trade"), spec, corner="Asset", name="trades")],
    )


def list_orders(
    book: tp.Book,
    weights: pd.Series,
    options: _options.Trading,
    prices: pd.Series | None,
    price_date: str | None,
) -> TradeList:
    """Return the orders, in whole lots and with their costs, that take a book to the weights."""
    if prices is None:
        refuse_unused({"lot": options.lot}, "a file of prices, and not of returns")
    lots = parse_by_asset(options.lot, "--lot", weights.index, default=1)
    costs = parse_by_asset(options.cost_bps, "--cost-bps", weights.index, default=0)
    trades = book.trades(weights, prices=prices, lot=lots, cost_bps=costs)
    amounts = trades.to_frame()["trade"]
    with_cash = tabulate_with_cash(trades)
    document = get_document(trades)
    if prices is not None:
        document.append(Paragraph(f"Prices are the last up to {price_date}."))
    return TradeList(
        content={
            "trades": amounts.to_dict(),
            "wealth": math.fsum(with_cash["present"]),
            "orders": with_cash.to_dict("index"),
            "order_notes": get_notes(trades),
        },
        columns={"trade": amounts, "shares_to_buy": trades.shares},
        document=document,
        files=[] if options.trades is None else [trades_file(trades, options.trades)],
    )
