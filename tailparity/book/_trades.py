"""From a book to target weights, in whole lots."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.display import Tabular
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.types import Array
from tailparity.allocation import are_amounts
from tailparity.book._book import Book, amounts
from tailparity.book._matching import columns_for, require_resolved
from tailparity.io import File, Kind, is_formula, write_files

TRADES = Kind("list of trades", rb"asset,present,target,")
_STALE = 0.1  # by which a price may differ from the book's own, without remark
_OTHER = 2  # times the book's own price: that of another security, or from before a split
_CENT = 0.005
_MOST_ROUNDS = 50  # each cuts the error of the cost by the cost's own share


class Trades(Tabular):
    """What to buy and to sell. Only `Book.trades` makes it.

    Attributes
    ----------
    shares : pandas.Series
        To buy, by asset; negative to sell. NaN without prices.
    cost, cash : float
        The cost of all trades, and the cash that is left after them and it.
    """

    _figures = "{:,.2f}"

    def __init__(self, table: pd.DataFrame, cash: float, notes: list[str]) -> None:
        self._table, self._cash, self._notes = table, cash, notes

    @property
    def shares(self) -> pd.Series:
        """To buy, or if negative to sell."""
        return self._table["shares"].copy()

    @property
    def cost(self) -> float:
        """Of all trades."""
        return float(self._table["cost"].sum())

    @property
    def cash(self) -> float:
        """After the trades and their cost."""
        return self._cash

    def to_frame(self) -> pd.DataFrame:
        """All figures by asset.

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

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        table = self._table.dropna(axis=1, how="all").rename_axis(None)
        return [table, f"cost: {self.cost:,.2f}", f"cash after: {self.cash:,.2f}", *self._notes]


def with_cash(trades: Trades) -> pd.DataFrame:
    """The table, with a last row for the cash."""
    table = trades.to_frame()
    spent = float(table["trade"].sum()) + trades.cost
    whole = float(table["after"].sum()) + trades.cash
    cash = {"present": trades.cash + spent, "target": whole - table["target"].sum()}
    row = pd.DataFrame(cash | {"trade": -spent, "after": trades.cash}, ["(cash)"])
    return pd.concat([table, row]).rename_axis("asset")


def trades_file(trades: Trades, path: Path) -> File:
    """To be written with others. A name that a spreadsheet would run gets a quote before it."""
    table = with_cash(trades).round({"price": 6, "shares": 6})
    table = table.round(dict.fromkeys(table.columns.drop(["price", "shares"]), 2)) + 0.0
    table = table.rename(lambda x: f"'{x}" if is_formula(str(x)) else x)
    return path, table.to_csv(lineterminator="\n", float_format="%.15g"), TRADES


def trades_of(book: Book, target: Any, prices: Any, lot: Any, cost_bps: Any) -> Trades:
    """What `Book.trades` does."""
    weights = amounts(getattr(target, "weights", target), "The target")
    if are_amounts(weights):
        raise InputError("The target is made of weights. Divide amounts of money by the wealth.")
    names = columns_for(book.positions.index, weights.index)
    present = tradable(book, weights.index.union(book.positions.index)).rename(names)
    present = present.groupby(level=0, sort=False).sum()
    assets = weights.index.append(present.index.difference(weights.index, sort=False))
    dropped = assets[len(weights) :]
    notes = [f"Sold, as the target lacks them: {labels.listing(dropped)}"] if len(dropped) else []
    notes += [f"Left as it is: {name} ({amount:,.2f})" for name, amount in book.left_out.items()]
    goal, held = (x.reindex(assets, fill_value=0.0).to_numpy(float) for x in (weights, present))
    notes += [f"Taken: {x}" for x in book._notes]
    _require_kept(book, weights)
    if prices is None and lot != 1:
        raise InputError("Lots need prices. Give the last price of each asset.")
    rates = _by_asset(cost_bps, assets, "cost_bps", 0) / 1e4
    if prices is None:
        price, lots = np.full(len(assets), np.nan), np.zeros(len(assets))
    else:
        price = _prices(prices, assets, (goal != 0) | (held != 0))
        lots = _by_asset(lot, assets, "lot", 1)
        counts = book._shares.rename(names).groupby(level=0).sum().reindex(assets).to_numpy(float)
        held = _revalued(held, counts * price, assets)
    wealth = book.cash + float(held.sum())
    if wealth <= 0:
        raise InputError(f"The book is worth {wealth:,.2f}, so weights mean nothing. Add its cash.")
    values = _after_costs(goal, held, wealth, rates)
    reserve = min(1 - float(goal.sum()), 0) * wealth  # only a levered target may borrow
    trade = _in_lots(values, held, np.nan_to_num(lots * price), rates, book.cash - reserve)
    columns = {"present": held, "target": values, "price": price, "shares": trade / price}
    columns |= {"trade": trade, "cost": rates * np.abs(trade), "after": held + trade}
    table = pd.DataFrame(columns, assets.rename("asset")).round({"shares": 8}) + 0.0
    cash = book.cash - float(trade.sum() + table["cost"].sum())
    if cash < min(book.cash, 0) - _CENT:
        notes.append(
            f"These orders leave {-cash:,.2f} borrowed, {-cash / wealth:.0%} of the wealth. To "
            "borrow nothing, limit the gross exposure to 1 (max_gross, or --max-gross)."
        )
    return Trades(table, cash, notes)


def _require_kept(book: Book, weights: pd.Series) -> None:
    bought = [*columns_for(book.left_out.index, weights.index[weights != 0])]
    if bought:
        raise InputError(
            f"{labels.listing(bought)} is left out of the book, but the target holds it. Give it "
            "an upper bound of 0, or keep it in the book."
        )


def notes_of(trades: Trades) -> list[str]:
    """What was mapped, left out, sold for lack of a target, or borrowed."""
    return trades._notes


def tradable(book: Book, names: pd.Index) -> pd.Series:
    """The positions, provided that each is what it is called, and is among these names."""
    if book._proxied:
        raise InputError(
            f"{labels.listing(book._proxied)} is mapped to a proxy, which cannot be traded in its "
            "place. Leave it out."
        )
    if book.positions.any() or len(book.unresolved):
        require_resolved(book, names.union(book._overlay.index))
    return book.positions


def _by_asset(given: Any, assets: pd.Index, what: str, default: float) -> Array:
    values = labels.vector(labels.completed(given, assets, default), assets, what)
    if values.min() < 0:
        raise InputError(f"{what} cannot be negative, as {values.min():g} is.")
    return values


def _prices(prices: Any, assets: pd.Index, needed: np.ndarray) -> Array:
    last = prices.ffill().iloc[-1] if isinstance(prices, pd.DataFrame) else pd.Series(prices)
    columns = columns_for(assets, last.index)
    found = labels.floats(last.reindex([columns.get(x, x) for x in assets]), "prices")
    lacking = needed & ~((found > 0) & np.isfinite(found))
    if lacking.any():
        raise InputError(
            f"There is no price for {labels.listing(assets[lacking])}. Give one, and not a return; "
            "or keep a position as it is by book.without."
        )
    return found


def _revalued(held: Array, at_prices: Array, assets: pd.Index) -> Array:
    """Where the number of shares is known, so that to sell all of them is to sell that number."""
    is_known = np.isfinite(at_prices) & (held != 0)
    ratios = np.divide(at_prices, held, out=np.ones(len(held)), where=is_known)
    foreign, stale = (ratios > _OTHER) | (ratios < 1 / _OTHER), np.abs(ratios - 1) > _STALE
    if foreign.any():
        raise InputError(
            f"The price of {labels.listing(assets[foreign])} is {ratios[foreign][0]:.3g} times the "
            "book's own. Give today's price of that same security, in the book's currency."
        )
    if stale.any():
        warn(
            f"The prices of {labels.listing(assets[stale])} are more than {_STALE:.0%} from the "
            "book's own. Its shares are valued at them, so check that they are today's.",
            DoubtfulResultWarning,
        )
    return np.where(is_known, at_prices, held)


def _after_costs(goal: Array, held: Array, wealth: float, rates: Array) -> Array:
    """The weights are of the wealth that the trades leave."""
    values = goal * wealth
    for _ in range(_MOST_ROUNDS):
        values = goal * (wealth - rates @ np.abs(values - held))
    return values


def _in_lots(values: Array, held: Array, lots: Array, rates: Array, cash: float) -> Array:
    """The nearest whole lots, given in money; then fewer where that overdraws. An exit is whole."""
    wanted, is_rounded = values - held, (lots > 0) & (values != 0)
    sizes = np.where(is_rounded, lots, 1)
    trade = np.where(is_rounded, np.rint(wanted / sizes) * sizes, wanted)
    trade += np.sign(values) * sizes * (is_rounded & ((held + trade) * values < -_CENT))  # no flip
    while trade.sum() + rates @ np.abs(trade) > cash + _CENT:
        can_give = is_rounded & ((values < 0) | (held + trade - sizes > -_CENT))
        if not can_give.any():
            break
        growth = (trade - sizes - wanted) ** 2 - (trade - wanted) ** 2
        cheapest = np.where(can_give, growth / sizes, np.inf).argmin()
        trade[cheapest] -= sizes[cheapest]
    return trade
