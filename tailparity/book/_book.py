"""Positions in money, with their cash, groups and benchmark."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.display import Tabular
from tailparity._core.errors import InputError
from tailparity.allocation import group_of_each

if TYPE_CHECKING:
    from tailparity.book._report import BookReport
    from tailparity.book._trades import Trades

Amounts = Mapping[Any, float] | pd.Series
_WHOLE = 0.02  # by which a benchmark's weights may miss 1


def amounts(given: Any, what: str) -> pd.Series:
    """Finite numbers by name."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{what} must be a dict or a Series by name, such as {{'AAPL': 60_000}}.")
    names = labels.names([*given.keys()])
    return pd.Series(labels.vector(given, names, what), names)


def in_money(sizes: pd.Series, unit: str, prices: Any, wealth: float | None) -> pd.Series:
    """From shares by their prices, or from weights by the wealth."""
    needs = {"prices": unit == "shares", "wealth": unit == "weights"}
    for name, value in {"prices": prices, "wealth": wealth}.items():
        if needs[name] != (value is not None):
            raise InputError(f"Positions in {unit} {'need' if needs[name] else 'take no'} {name}.")
    if unit != "shares":
        return sizes * (1 if wealth is None else checks.positive(wealth, "wealth"))
    last = prices.ffill().iloc[-1] if isinstance(prices, pd.DataFrame) else pd.Series(prices)
    last = last.reindex(sizes.index)
    lacking = sizes[~(last > 0)]
    if len(lacking):
        found = (f"{name} ({size:,g} shares)" for name, size in lacking.items())
        raise InputError(f"There is no price for {labels.listing(found)}. Give one, or its value.")
    return sizes * last


class Book(Tabular):
    """What is held, in money. It is immutable.

    Parameters
    ----------
    positions : dict or pandas.Series
        By asset; a short is negative.
    cash : float, optional
        In money, negative if borrowed. By default none, or for weights what they leave.
    groups : dict or pandas.Series, optional
        Each asset's group, such as its sector, or each group's assets.
    benchmark : name, dict, pandas.Series or Book, optional
        An asset among the returns, or weights that sum to 1, or another book.
    unit : {"money", "shares", "weights"}, default "money"
    prices : dict, pandas.Series or pandas.DataFrame, optional
        For shares. Of a table, each asset's last price counts.
    wealth : float, optional
        For weights: the book's whole value.
    currency : str, optional
        Shown beside amounts.

    Attributes
    ----------
    positions, groups : pandas.Series
    weights : dict
    cash, value, long, short, gross, net : float
        `value` is all of the book, with its cash and with what is left out. `short` is negative.
    benchmark : pandas.Series or None
        Its weights.
    currency : str or None
    unresolved : pandas.DataFrame
        The `amount` and the `reason` of each derivative and foreign currency that `read_book`
        found. Each must be `mapped` or left out before a report.
    left_out : pandas.Series

    See Also
    --------
    read_book : From a broker's or a fund's export.

    Examples
    --------
    >>> Book({"AAPL": 60_000, "XOM": -10_000}, cash=50_000).gross
    70000.0
    """

    _figures = "{:,.2f}"

    def __init__(
        self,
        positions: Amounts,
        cash: float | None = None,
        groups: Mapping[Any, Any] | pd.Series | None = None,
        benchmark: Any = None,
        *,
        unit: str = "money",
        prices: Amounts | pd.DataFrame | None = None,
        wealth: float | None = None,
        currency: str | None = None,
    ) -> None:
        unit = checks.choice(unit, ("money", "shares", "weights"), "unit")
        self._positions = in_money(amounts(positions, "positions"), unit, prices, wealth)
        rest = 0.0 if wealth is None else round(wealth - float(self._positions.sum()), 8)
        self._cash = rest if cash is None else checks.number(cash, "cash")
        self._value = self._cash + float(self._positions.sum())
        self._groups = group_of_each({} if groups is None else groups)
        self._benchmark, self._currency = _weights_of(benchmark), currency
        self._unresolved = pd.DataFrame({"amount": np.empty(0), "reason": np.empty(0, object)})
        self._foreign = pd.Series(dtype=object)  # each position's currency, if not the book's
        self._stated_in: dict[Any, str] = {}  # the currency of each amount that is not converted
        self._overlay = pd.Series(dtype=float)  # exchange rates, which bear risk and take no money
        self._left_out = pd.Series(dtype=float)
        self._shares = pd.Series(positions if unit == "shares" else {}, dtype=float)  # if known
        self._proxied: list[Hashable] = []  # what is mapped to something of another value
        self._notes: list[str] = []  # what a report must say of how the book came to be

    @property
    def positions(self) -> pd.Series:
        """Money by asset."""
        return self._positions.copy()

    @property
    def weights(self) -> dict[Hashable, float]:
        """Shares of the positions and the cash together, as `Constraints` take holdings."""
        if self._cash + self.net <= 0:
            raise InputError("The book is worth nothing, so it has no weights. Add its cash.")
        return (self._positions / (self._cash + self.net)).to_dict()

    @property
    def cash(self) -> float:
        """Negative if money is borrowed."""
        return self._cash

    @property
    def value(self) -> float:
        """The positions, the cash and what is left out."""
        return self._value

    @property
    def currency(self) -> str | None:
        """That of all amounts, if it is known."""
        return self._currency

    @property
    def groups(self) -> pd.Series:
        """The group of each asset that has one."""
        return self._groups.copy()

    @property
    def unresolved(self) -> pd.DataFrame:
        """What must be mapped or left out before a report."""
        return self._unresolved.copy()

    @property
    def left_out(self) -> pd.Series:
        """The amounts that no risk figure includes."""
        return self._left_out.copy()

    @property
    def benchmark(self) -> pd.Series | None:
        """Its weights."""
        return None if self._benchmark is None else self._benchmark.copy()

    @property
    def long(self) -> float:
        """The sum of the long positions."""
        return float(self._positions.clip(lower=0).sum())

    @property
    def short(self) -> float:
        """The sum of the short positions, which is negative."""
        return float(self._positions.clip(upper=0).sum())

    @property
    def gross(self) -> float:
        """Long and short, added up without their signs."""
        return self.long - self.short

    @property
    def net(self) -> float:
        """The sum of the positions."""
        return self.long + self.short

    def mapped(self, proxies: Mapping[Any, Hashable | list[Any] | None]) -> Self:
        """The book with positions under the names that the prices have.

        Parameters
        ----------
        proxies : dict
            By a position's name: a ticker or a proxy, or ``[proxy, multiple]`` for a beta or an
            option's leverage. By a currency's code: the column of its price in the book's currency,
            which then bears the risk of the positions in that currency. The proxy "cash" makes a
            position cash, and None strikes out a row that is none, such as a subtotal.

        Returns
        -------
        Book
        """
        book = copy(self)
        for name, target in proxies.items():
            proxy, multiple = target if isinstance(target, list | tuple) else (target, 1)
            held = book._positions.index
            is_plain = multiple == 1 and name in held and (proxy == name or proxy not in held)
            group, amount = book._groups.get(name), book._taken(name, "Map")
            added = amount * checks.number(multiple, f"The multiple of {name}")
            if proxy is None or proxy == "cash":
                book._cash += 0 if proxy is None else amount
                book._value -= amount if proxy is None else 0
                book._notes = [*book._notes, f"{name} ({amount:,.0f}) as {proxy or 'no position'}"]
                continue
            if name in {*book._foreign}:
                book._overlay = _added(book._overlay, proxy, added)
            else:
                book._positions = _added(book._positions, proxy, added)
                book._shares = book._shares.rename({name: proxy})
                book._proxied = book._proxied if is_plain else [*book._proxied, name]
            if group is not None and proxy not in book._groups.index:
                book._groups = pd.concat([book._groups, pd.Series([group], [proxy])])
            times = "" if multiple == 1 else f"{multiple:g} times "
            book._notes = [*book._notes, f"{name} ({amount:,.0f}) as {times}{proxy}"]
        return book

    def without(self, names: Iterable[Hashable]) -> Self:
        """The book with these positions, or the risk of these currencies, left out.

        They stay in its `value`, and a report names them at its top.

        Parameters
        ----------
        names : sequence

        Returns
        -------
        Book
        """
        book = copy(self)
        for name in labels.names(names):
            amount = book._taken(name, "Leave out")
            book._left_out = pd.concat([book._left_out, pd.Series([amount], [name])])
        return book

    def _taken(self, name: Any, verb: str) -> float:
        """Remove a position or an unresolved item from this copy, and give its amount."""
        if name in self._unresolved.index:
            amount, reason = self._unresolved.loc[[name]].iloc[0]
            if verb == "Map" and "converted" in reason:
                raise InputError(f"{name} is {reason}. Convert its value, or leave it out.")
            self._unresolved = self._unresolved.drop([name])
            return float(amount)
        if name not in self._positions.index:
            known = [*self._unresolved.index, *self._positions.index]
            raise InputError(
                f"The book holds no {name}. {verb} one of {labels.listing(known, 20)}."
            )
        amount, self._positions = self._positions[name], self._positions.drop([name])
        currency: Any = self._foreign.get(name)
        if verb != "Map" and currency in self._unresolved.index:  # its currency's risk goes too
            table = self._unresolved.copy()
            table.loc[currency, "amount"] -= amount
            self._unresolved = table[(table["amount"].abs() > 0.005) | (table.index != currency)]
        return float(amount)

    def _at_risk(self) -> pd.Series:
        """All that bears risk."""
        sizes = pd.concat([self._positions, self._overlay]).groupby(level=0, sort=False).sum()
        return pd.Series(sizes[sizes != 0])

    def trades(
        self,
        target: Any,
        *,
        prices: Amounts | pd.DataFrame | None = None,
        lot: float | Amounts = 1,
        cost_bps: float | Amounts = 0,
    ) -> "Trades":
        """What to buy and to sell, to reach an allocation.

        Parameters
        ----------
        target : Allocation, dict or pandas.Series
            Weights of the positions and the cash, after costs. A position that it lacks is sold.
            What is left out of the book is neither counted nor traded.
        prices : dict, pandas.Series or pandas.DataFrame, optional
            Of a table, each asset's last price counts. Without any, trades are in money alone.
        lot : float or dict, default 1
            The shares in a lot, for all assets or by name; 0 allows any fraction. Trades are the
            nearest whole lots that leave no debt but the target's. An exit is always whole.
        cost_bps : float or dict, default 0
            The cost of what is traded, in basis points.

        Returns
        -------
        Trades

        Examples
        --------
        >>> book = Book({"A": 8000}, cash=2000)
        >>> book.trades({"A": 0.5, "B": 0.5}, prices={"A": 100, "B": 30}).shares.to_dict()
        {'A': -30.0, 'B': 166.0}
        """
        from tailparity.book._trades import trades_of

        return trades_of(self, target, prices, lot, cost_bps)

    def report(
        self,
        returns: pd.DataFrame,
        model: Any = None,
        *,
        levels: Sequence[float] = (0.99, 0.975),
        horizons: Sequence[int] = (1, 10),
        trades: Amounts | None = None,
        shocks: Mapping[Any, Amounts] | None = None,
        replays: Mapping[Any, tuple[Any, Any]] | None = None,
        factors: pd.DataFrame | int | None = None,
        backtest: int = 500,
        progress: bool | None = None,
    ) -> "BookReport":
        """Fit a model to the assets that matter, and report on the book's risk.

        Parameters
        ----------
        returns : pandas.DataFrame
            Simple returns as fractions, oldest first. Columns that the report does not need are
            ignored, with their gaps.
        model : estimator, optional
            By default ``FilteredEstimator()``. It is cloned.
        levels : sequence of float, default (0.99, 0.975)
            The first is that of the contributions, the reverse stress and the backtest.
        horizons : sequence of int, default (1, 10)
            In rows. More than one is simulated.
        trades : dict or pandas.Series, optional
            Money to buy by asset, negative to sell.
        shocks : dict, optional
            By a scenario's name: the returns of some assets, groups or factors, which the rest
            follows. By default the benchmark and the three largest groups each lose 10%.
        replays : dict, optional
            By name: a first and a last date. By default the well-known crises within the returns.
        factors : pandas.DataFrame or int, optional
            The factors' returns, or a number of principal components.
        backtest : int, default 500
            The last rows on which today's positions are tested; 0 for none.
        progress : bool, optional
            Show long steps on standard error. By default only if that is a terminal.

        Returns
        -------
        BookReport

        Raises
        ------
        InputError
            If a position has no returns, or is `unresolved`.
        """
        from tailparity.book._report import BookReport, Request

        wishes = trades, shocks, replays, factors, backtest, progress
        return BookReport(self, returns, model, Request(levels, horizons, *wishes))

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        table = self._positions.to_frame(self._currency or "amount")
        if len(self._groups):
            table["group"] = self._groups.reindex(table.index).fillna("")
        notes = [f"cash: {self._cash:,.2f}", f"value: {self._value:,.2f}"]
        notes += [f"Unresolved: {x} ({y:,.2f}), {z}" for x, y, z in self._unresolved.itertuples()]
        notes += [f"Left out: {name} ({amount:,.2f})" for name, amount in self._left_out.items()]
        return [table, *notes]


def _added(sizes: pd.Series, name: Hashable, amount: float) -> pd.Series:
    longer: pd.Series = pd.concat([sizes, pd.Series([amount], [name])])
    return longer.groupby(level=0, sort=False).sum()


def _weights_of(benchmark: Any) -> pd.Series | None:
    if isinstance(benchmark, Book):
        return pd.Series(benchmark.positions / benchmark.value)
    if benchmark is None or not isinstance(benchmark, Mapping | pd.Series):
        return None if benchmark is None else pd.Series([1.0], [benchmark])
    weights = amounts(benchmark, "benchmark")
    if abs(weights.sum() - 1) > _WHOLE:
        raise InputError(
            f"The benchmark's weights sum to {weights.sum():.4g}. Give fractions that sum to 1, or "
            "a Book with its cash."
        )
    return weights
