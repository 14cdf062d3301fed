"""For `allocate`: the book that is held, and the trades from it."""

import math
from dataclasses import asdict, replace

import pandas as pd

import tailparity as tp
from tailparity.book import by_column, key_of, notes_of, tradable, trades_file, with_cash
from tailparity.cli import _book, _mandate, _options
from tailparity.cli._entries import for_all_or_by_name, refuse_stray
from tailparity.cli._tables import Report
from tailparity.io import File


def book_of(
    options: _options.Trading,
    limits: _options.Constraints,
    assets: pd.Index,
    prices: pd.Series | None,
) -> tp.Book | None:
    """From the file, or from --holding if lots, costs or a file of trades are asked for."""
    if options.positions is None:
        of_file = {x: getattr(options, x) for x in ("unit", "wealth", "map", "leave_out")}
        refuse_stray(of_file, "--positions FILE")
        if not _mandate.has_holdings(limits):
            refuse_stray(asdict(options), "--positions FILE, or --holding with --cash")
        if options == _options.Trading():
            return None
        held, wealth = _mandate.holdings(limits, assets)
        if wealth == 1:
            raise tp.InputError("Lots and costs need money. Give --holding in money, and --cash.")
        return tp.Book(held[held != 0] * wealth, wealth * (1 - held.sum()))
    refuse_stray({"holding": limits.holding}, "a run without --positions")
    own = {x: getattr(options, x) for x in ("positions", "unit", "wealth", "map", "leave_out")}
    book = _book.read(_options.Positions(**own, cash=limits.cash), prices)
    try:
        tradable(book, assets)
    except tp.InputError as error:
        remedy = "To sell a position, keep it among the assets, with --upper NAME=0."
        raise tp.InputError(f"{error} {remedy} Map only to the same security.") from None
    return book


def as_holdings(
    book: tp.Book, limits: _options.Constraints, assets: pd.Index
) -> _options.Constraints:
    """The options as if the book had been typed. What it leaves out is not bought either."""
    held = by_column(book.positions[book.positions != 0], assets, "the book")
    kept = {*map(key_of, book.left_out.index)}
    barred = [f"{x}=0" for x in assets if key_of(x) in kept]
    upper, lower = (
        [*(x or []), *(y for y in barred if y not in (x or []))]
        for x in (limits.upper, limits.lower)
    )
    limits = replace(limits, upper=upper or None, lower=lower or None)
    return replace(limits, holding=[f"{x}={y!r}" for x, y in held.items()], cash=book.cash)


def orders(
    book: tp.Book, weights: pd.Series, options: _options.Trading, prices: pd.Series | None
) -> tuple[Report, list[File]]:
    """Their part of the report, and their file if one is wanted."""
    if prices is None:
        refuse_stray({"lot": options.lot}, "a file of prices, and not of returns")
    lots = for_all_or_by_name(options.lot, "--lot", weights.index, 1)
    costs = for_all_or_by_name(options.cost_bps, "--cost-bps", weights.index, 0)
    trades = book.trades(weights, prices=prices, lot=lots, cost_bps=costs)
    table = with_cash(trades)
    report = {
        "trades": trades.to_frame()["trade"].to_dict(),
        "wealth": math.fsum(table["present"]),
        "orders": table.to_dict("index"),
        "order_notes": notes_of(trades),
    }
    return report, [trades_file(trades, options.trades)] if options.trades else []
