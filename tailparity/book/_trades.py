"""Orders that take a book to target weights, after costs and in whole lots."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.display import Displayable
from tailparity._core.document import Document, Paragraph, Table, make_rows
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.labels import match_columns
from tailparity._core.types import Array
from tailparity.allocation import are_amounts
from tailparity.book._holdings import (
    Holdings,
    get_last_prices,
    read_amounts,
    sum_by_name,
)
from tailparity.io import File, FileKind, is_formula, write_files

TRADES = FileKind("list of trades", rb"asset,present,target,")
_STALE_PRICE = 0.1  # a price that is further than this from the export's own gets a warning
_WRONG_PRICE = 2  # times the export's own: the price of another security, or from before a split
_HALF_CENT = 0.005
_COST_ITERATIONS = 50  # each multiplies the error of the total cost by the cost rate


class Trades(Displayable):
    """What to buy and to sell. Only `Book.trades` makes it.

    Attributes
    ----------
    shares : pandas.Series
        To buy, by asset; negative to sell. NaN without prices.
    cost, cash : float
        The cost of all trades, and the cash that is left after them and it.
    """

    def __init__(self, table: pd.DataFrame, cash: float, notes: list[str]) -> None:
        self._table = table
        self._cash = cash
        self._notes = notes

    @property
    def shares(self) -> pd.Series:
        """The number of shares to buy of each asset, or if negative to sell."""
        return self._table["shares"].copy()

    @property
    def cost(self) -> float:
        """The cost of all trades."""
        return float(self._table["cost"].sum())

    @property
    def cash(self) -> float:
        """The cash that is left after the trades and their cost."""
        return self._cash

    def to_frame(self) -> pd.DataFrame:
        """Return all figures by asset.

        Returns
        -------
        pandas.DataFrame
            The ``present`` and the ``target`` value, the ``price``, the ``shares`` to buy, the
            ``trade`` in money, its ``cost``, and the value ``after`` it.
        """
        return self._table.copy()

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table, with the cash in its last row.

        Parameters
        ----------
        path : str or path
            It may be an earlier list of trades, but no other file.
        """
        write_files([trades_file(self, Path(path))])

    def _document(self) -> Document:
        table = tabulate_with_cash(self).dropna(axis=1, how="all")
        formats = dict.fromkeys(table, "z,.2f") | {"shares": "z,.10g"}
        orders = table.iloc[:-1]
        orders = orders[(orders["present"] != 0) | (orders["target"] != 0)]
        header = ["Asset", *(str(column).capitalize() for column in table)]
        cash = make_rows(table.iloc[-1:], formats)
        lines = [f"Cost of trading: {self.cost:,.2f}", *self._notes]
        return [
            Table(header, make_rows(orders, formats), cash, name="trades"),
            Paragraph("\n".join(lines)),
        ]


def get_notes(trades: Trades) -> list[str]:
    """Return what was mapped, left out, sold for lack of a target, or borrowed, in words."""
    return trades._notes


def tabulate_with_cash(trades: Trades) -> pd.DataFrame:
    """Return the table of trades, with a last row for the cash."""
    table = trades.to_frame()
    spent = float(table["trade"].sum()) + trades.cost
    wealth_after = float(table["after"].sum()) + trades.cash
    cash = {
        "present": trades.cash + spent,
        "target": wealth_after - table["target"].sum(),
        "trade": -spent,
        "after": trades.cash,
    }
    return pd.concat([table, pd.DataFrame(cash, ["(cash)"])]).rename_axis("asset")


def trades_file(trades: Trades, path: Path) -> File:
    """Return the CSV file of the trades. A name that a spreadsheet would run gets a quote first."""
    table = tabulate_with_cash(trades)
    decimals = dict.fromkeys(table, 2) | {"price": 6, "shares": 6}
    table = table.round(decimals) + 0.0  # turns -0.0 into 0.0
    table = table.rename(lambda name: f"'{name}" if is_formula(str(name)) else name)
    return path, table.to_csv(lineterminator="\n", float_format="%.15g"), TRADES


def plan_trades(holdings: Holdings, target: Any, prices: Any, lot: Any, cost_bps: Any) -> Trades:
    """Work out the orders that lead to target weights. The arguments are those of `Book.trades`."""
    weights = read_amounts(getattr(target, "weights", target), "The target")
    if are_amounts(weights):
        raise InputError("The target is made of weights. Divide amounts of money by the wealth.")
    holdings.require_tradable(weights.index.union(holdings.positions.index))
    _refuse_buying_left_out(holdings, weights)
    if prices is None and lot != 1:
        raise InputError("Lots need prices. Give the last price of each asset.")

    matches = match_columns(holdings.positions.index, weights.index)
    positions = sum_by_name(holdings.positions.rename(matches))
    not_in_target = positions.index.difference(weights.index, sort=False)
    assets = weights.index.append(not_in_target)
    target_weights = weights.reindex(assets, fill_value=0.0).to_numpy(float)
    present = positions.reindex(assets, fill_value=0.0).to_numpy(float)
    cost_rates = _read_by_asset(cost_bps, assets, "cost_bps", default=0) / 1e4
    if prices is None:
        price = np.full(len(assets), np.nan)
        lot_values = np.zeros(len(assets))
    else:
        price = _match_prices(prices, assets, is_needed=(target_weights != 0) | (present != 0))
        lot_values = np.nan_to_num(_read_by_asset(lot, assets, "lot", default=1) * price)
        shares = sum_by_name(holdings.shares.rename(matches)).reindex(assets).to_numpy(float)
        present = _revalue(present, shares * price, assets)

    wealth = holdings.cash + float(present.sum())
    if wealth <= 0:
        raise InputError(f"The book is worth {wealth:,.2f}, so weights mean nothing. Add its cash.")
    targets = _solve_values_after_costs(target_weights, present, wealth, cost_rates)
    allowed_loan = max(float(target_weights.sum()) - 1, 0) * wealth  # only a levered target borrows
    trade = _round_to_lots(targets, present, lot_values, cost_rates, holdings.cash + allowed_loan)

    columns = {
        "present": present,
        "target": targets,
        "price": price,
        "shares": trade / price,
        "trade": trade,
        "cost": cost_rates * np.abs(trade),
        "after": present + trade,
    }
    table = pd.DataFrame(columns, assets.rename("asset")).round({"shares": 8}) + 0.0
    cash = holdings.cash - float(trade.sum() + table["cost"].sum())
    notes = _write_notes(holdings, [*not_in_target], cash, wealth)
    return Trades(table, cash, notes + _note_lost_orders(table))


def _note_lost_orders(table: pd.DataFrame) -> list[str]:
    """Say so if whole lots leave no order at all, or none for a target that is not yet held."""
    is_lost = (table["trade"] == 0) & ((table["target"] - table["present"]).abs() > _HALF_CENT)
    if table["trade"].any():
        is_lost &= table["present"] == 0
    if not is_lost.any():
        return []
    return [
        f"No order for {labels.listing(table.index[is_lost])}: each would be under half a lot, or "
        "the cash does not reach a whole one. Use a smaller lot, or 0 for fractions."
    ]


def _write_notes(
    holdings: Holdings, not_in_target: list[Hashable], cash: float, wealth: float
) -> list[str]:
    notes = []
    if not_in_target:
        notes.append(f"Sold, as the target lacks them: {labels.listing(not_in_target)}")
    notes += [f"Left as it is: {name} ({size:,.2f})" for name, size in holdings.left_out.items()]
    notes += [f"Taken: {mapping}" for mapping in holdings.mappings]
    if cash < min(holdings.cash, 0) - _HALF_CENT:
        notes.append(
            f"These orders leave {-cash:,.2f} borrowed, {-cash / wealth:.0%} of the wealth. To "
            "borrow nothing, limit the gross exposure to 1 (max_gross, or --max-gross)."
        )
    return notes


def _refuse_buying_left_out(holdings: Holdings, weights: pd.Series) -> None:
    bought = [*match_columns(holdings.left_out.index, weights.index[weights != 0])]
    if bought:
        raise InputError(
            f"{labels.listing(bought)} is left out of the book, but the target holds it. Give it "
            "an upper bound of 0, or keep it in the book."
        )


def _read_by_asset(given: Any, assets: pd.Index, what: str, default: float) -> Array:
    """Return an option that is given for all assets or by name, and may not be negative."""
    values = labels.vector(labels.fill_defaults(given, assets, default), assets, what)
    if values.min() < 0:
        raise InputError(f"{what} cannot be negative, as {values.min():g} is.")
    return values


def _match_prices(prices: Any, assets: pd.Index, is_needed: np.ndarray) -> Array:
    """Return each asset's last price. Only one that is neither held nor wanted may lack it."""
    last_prices = get_last_prices(prices)
    matches = match_columns(assets, last_prices.index)
    columns = [matches.get(asset, asset) for asset in assets]
    price = labels.floats(last_prices.reindex(columns), "prices")
    is_missing = is_needed & ~((price > 0) & np.isfinite(price))
    if is_missing.any():
        raise InputError(
            f"There is no price for {labels.listing(assets[is_missing])}. Give one, and not a "
            "return; or keep a position as it is by book.without."
        )
    return price


def _revalue(book_values: Array, market_values: Array, assets: pd.Index) -> Array:
    """Value positions at the given prices where their shares are known, so exits are exact."""
    is_known = np.isfinite(market_values) & (book_values != 0)
    ratios = np.divide(market_values, book_values, out=np.ones(len(assets)), where=is_known)
    is_wrong = (ratios > _WRONG_PRICE) | (ratios < 1 / _WRONG_PRICE)
    if is_wrong.any():
        raise InputError(
            f"The price of {labels.listing(assets[is_wrong])} is {ratios[is_wrong][0]:.3g} times "
            "the book's own. Give today's price of that same security, in the book's currency."
        )
    is_stale = np.abs(ratios - 1) > _STALE_PRICE
    if is_stale.any():
        warn(
            f"The prices of {labels.listing(assets[is_stale])} are more than {_STALE_PRICE:.0%} "
            "from the book's own. Its shares are valued at them, so check that they are today's.",
            DoubtfulResultWarning,
        )
    return np.where(is_known, market_values, book_values)


def _solve_values_after_costs(
    weights: Array, present: Array, wealth: float, cost_rates: Array
) -> Array:
    """Solve v = weights * (wealth - cost_rates @ |v - present|) by fixed-point iteration."""
    values = weights * wealth
    for _ in range(_COST_ITERATIONS):
        values = weights * (wealth - cost_rates @ np.abs(values - present))
    return values


def _round_to_lots(
    targets: Array, present: Array, lot_values: Array, cost_rates: Array, cash: float
) -> Array:
    """Round the trades to the nearest whole lots, then give up lots until the cash suffices.

    All figures are money. An exit, and an asset whose lot is 0, is not rounded. The lot that is
    given up is each time the one that adds the least squared error for the cash that it frees.
    """
    exact = targets - present
    is_rounded = (lot_values > 0) & (targets != 0)
    lots = np.where(is_rounded, lot_values, 1)
    trade = np.where(is_rounded, np.rint(exact / lots) * lots, exact)
    flips_side = is_rounded & ((present + trade) * targets < -_HALF_CENT)
    trade += np.where(flips_side, np.sign(targets) * lots, 0)
    while trade.sum() + cost_rates @ np.abs(trade) > cash + _HALF_CENT:
        can_shrink = is_rounded & ((targets < 0) | (present + trade - lots > -_HALF_CENT))
        if not can_shrink.any():
            break
        added_error = (trade - lots - exact) ** 2 - (trade - exact) ** 2
        cheapest = np.where(can_shrink, added_error / lots, np.inf).argmin()
        trade[cheapest] -= lots[cheapest]
    return trade
