"""`Book`: positions in money, with their cash, groups and benchmark."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.display import Displayable
from tailparity._core.document import Document, Paragraph, tabulate
from tailparity._core.errors import InputError
from tailparity.allocation import group_by_asset
from tailparity.book._holdings import Amounts, Holdings, get_last_prices, read_amounts
from tailparity.book._report import BookReport
from tailparity.book._risk import ReportOptions
from tailparity.book._trades import Trades, plan_trades
from tailparity.forecast import Forecast

_WEIGHT_TOLERANCE = 0.02  # by which a benchmark's weights may miss a sum of 1


def convert_to_money(sizes: pd.Series, unit: str, prices: Any, wealth: float | None) -> pd.Series:
    """Return positions in money: shares times their prices, or weights times the wealth."""
    for name, given, its_unit in (("prices", prices, "shares"), ("wealth", wealth, "weights")):
        if unit == its_unit and given is None:
            raise InputError(f"Positions in {unit} need {name}.")
        if unit != its_unit and given is not None:
            raise InputError(f"Positions in {unit} take no {name}.")
    if unit == "money":
        return sizes
    if unit == "weights":
        return sizes * checks.positive(wealth, "wealth")
    last_prices = get_last_prices(prices).reindex(sizes.index)
    unpriced = sizes[~(last_prices > 0)]
    if len(unpriced):
        names = (f"{name} ({size:,g} shares)" for name, size in unpriced.items())
        raise InputError(f"There is no price for {labels.listing(names)}. Give one, or its value.")
    return sizes * last_prices


class Book(Displayable):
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
    ledger : pandas.DataFrame or None
        What became of each row of the file that `read_book` read.

    See Also
    --------
    read_book : From a broker's or a fund's export.

    Examples
    --------
    >>> Book({"AAPL": 60_000, "XOM": -10_000}, cash=50_000).gross
    70000.0
    """

    def __init__(
        self,
        positions: Amounts,
        cash: float | None = None,
        groups: Mapping[Any, Any] | pd.Series | None = None,
        benchmark: Any = None,
        *,
        unit: Literal["money", "shares", "weights"] = "money",
        prices: Amounts | pd.DataFrame | None = None,
        wealth: float | None = None,
        currency: str | None = None,
    ) -> None:
        checks.choice(unit, ("money", "shares", "weights"), "unit")
        sizes = read_amounts(positions, "positions")
        amounts = convert_to_money(sizes, unit, prices, wealth)
        invested = float(amounts.sum())
        if cash is not None:
            cash = checks.number(cash, "cash")
        else:
            cash = 0.0 if wealth is None else round(wealth - invested, 8)
        self._holdings = Holdings(
            positions=amounts,
            cash=cash,
            value=cash + invested,
            groups=group_by_asset({} if groups is None else groups),
            benchmark=_read_benchmark(benchmark),
            currency=currency,
            shares=sizes if unit == "shares" else pd.Series(dtype=float),
        )

    def _with_holdings(self, holdings: Holdings) -> Self:
        book = copy(self)
        book._holdings = holdings
        return book

    @property
    def positions(self) -> pd.Series:
        """The money in each asset."""
        return self._holdings.positions.copy()

    @property
    def weights(self) -> dict[Hashable, float]:
        """Each position over the sum of positions and cash, as `Constraints` take holdings."""
        wealth = self.cash + self.net
        if wealth <= 0:
            raise InputError("The book is worth nothing, so it has no weights. Add its cash.")
        return (self._holdings.positions / wealth).to_dict()

    @property
    def cash(self) -> float:
        """The cash, which is negative if money is borrowed."""
        return self._holdings.cash

    @property
    def value(self) -> float:
        """The book's whole value: the positions, the cash and what is left out."""
        return self._holdings.value

    @property
    def currency(self) -> str | None:
        """The currency of all amounts, if it is known."""
        return self._holdings.currency

    @property
    def groups(self) -> pd.Series:
        """The group of each asset that has one."""
        return self._holdings.groups.copy()

    @property
    def unresolved(self) -> pd.DataFrame:
        """The `amount` and the `reason` of each item that must be mapped or left out."""
        items = self._holdings.unresolved
        columns = {
            "amount": np.array([item.amount for item in items.values()], float),
            "reason": np.array([item.reason for item in items.values()], object),
        }
        return pd.DataFrame(columns, [*items])

    @property
    def left_out(self) -> pd.Series:
        """The amounts that no risk figure includes."""
        return self._holdings.left_out.copy()

    @property
    def ledger(self) -> pd.DataFrame | None:
        """What became of each row of the file, by line, if the book was read from one.

        A row has a `name`, a `role` (position, cash, lot, subtotal, heading or note), an `amount`
        in the file's unit, whether that is `counted`, and the `evidence` for its role.
        """
        ledger = self._holdings.ledger
        return None if ledger is None else ledger.copy()

    @property
    def benchmark(self) -> pd.Series | None:
        """The benchmark's weights, if there is one."""
        weights = self._holdings.benchmark
        return None if weights is None else weights.copy()

    @property
    def long(self) -> float:
        """The sum of the long positions."""
        return self._holdings.long

    @property
    def short(self) -> float:
        """The sum of the short positions, which is negative."""
        return self._holdings.short

    @property
    def gross(self) -> float:
        """The gross exposure: longs and shorts, added up without their signs."""
        return self._holdings.gross

    @property
    def net(self) -> float:
        """The net exposure: the sum of the positions."""
        return self._holdings.net

    def mapped(self, proxies: Mapping[Any, Hashable | list[Any] | None]) -> Self:
        """Return the book with positions under the names that the prices have.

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
        holdings = self._holdings
        for name, target in proxies.items():
            proxy, multiple = target if isinstance(target, list | tuple) else (target, 1)
            holdings = holdings.map_to_proxy(name, proxy, multiple)
        return self._with_holdings(holdings)

    def without(self, names: Iterable[Hashable]) -> Self:
        """Return the book with these positions, or the risk of these currencies, left out.

        They stay in its `value`, and a report names them at its top.

        Parameters
        ----------
        names : sequence

        Returns
        -------
        Book
        """
        holdings = self._holdings
        for name in labels.names(names):
            holdings = holdings.leave_out(name)
        return self._with_holdings(holdings)

    def trades(
        self,
        target: Any,
        *,
        prices: Amounts | pd.DataFrame | None = None,
        lot: float | Amounts = 1,
        cost_bps: float | Amounts = 0,
    ) -> Trades:
        """Work out what to buy and to sell, to reach an allocation.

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
        return plan_trades(self._holdings, target, prices, lot, cost_bps)

    def report(
        self,
        returns: pd.DataFrame | Forecast,
        model: Any = None,
        *,
        levels: Sequence[float] = (0.99, 0.975),
        horizons: Sequence[int] = (1, 10),
        trades: Amounts | None = None,
        shocks: Mapping[Any, Amounts] | None = None,
        replays: Mapping[Any, tuple[Any, Any]] | None = None,
        factors: pd.DataFrame | int | None = None,
        backtest: int = 500,
        holidays: Literal["drop", "keep"] | None = None,
        progress: bool | None = None,
    ) -> BookReport:
        """Report on the book's risk, under a forecast or under a model that is fitted now.

        Parameters
        ----------
        returns : pandas.DataFrame or Forecast
            Simple returns as fractions, oldest first. The model is fitted to the columns that the
            report needs; the others are ignored, with their gaps. A `Forecast` is used as it is,
            and must cover the book's assets.
        model : estimator, optional
            For returns, as in `Forecast.fit`: by default ``FilteredEstimator()``, and with the
            sample's mean unless its option `mean` is set. It is cloned.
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
        holidays : {"drop", "keep"}, optional
            For returns, as in `Forecast.fit`.
        progress : bool, optional
            Show long steps on standard error. By default only if that is a terminal.

        Returns
        -------
        BookReport

        Raises
        ------
        InputError
            If a position has no returns, or is `unresolved`.

        Examples
        --------
        >>> forecast = Forecast.fit(returns)
        >>> for book in Book({"AAPL": 1000}), Book({"KO": 1000}):
        ...     print(round(book.report(forecast).risk["var"][0], -1))
        50.0
        30.0
        """
        options = ReportOptions(
            levels=levels,
            horizons=horizons,
            trades=trades,
            shocks=shocks,
            replays=replays,
            factors=factors,
            backtest=backtest,
            holidays=holidays,
            progress=progress,
        )
        return BookReport(self, self._holdings, returns, model, options)

    def _document(self) -> Document:
        table = self.positions.to_frame(self.currency or "Amount")
        if len(self.groups):
            table["Group"] = self.groups.reindex(table.index).fillna("")
        lines = [f"Cash: {self.cash:,.2f}", f"Value: {self.value:,.2f}"]
        for name, item in self._holdings.unresolved.items():
            amount = "" if np.isnan(item.amount) else f" ({item.amount:,.2f})"
            lines.append(f"Unresolved: {name}{amount}, {item.reason}")
        for name, amount in self.left_out.items():
            lines.append(f"Left out: {name} ({amount:,.2f})")
        n_uncounted = len(self._holdings.uncounted)
        if n_uncounted:
            lines.append(f"Rows with an amount that are not counted: {n_uncounted}; see the ledger")
        lines += self._holdings.guesses
        return [tabulate(table, ",.2f", corner="Asset"), Paragraph("\n".join(lines))]


def _read_benchmark(benchmark: Any) -> pd.Series | None:
    """Return the weights of a benchmark that is given as a book, as weights or as one name."""
    if benchmark is None:
        return None
    if isinstance(benchmark, Book):
        return pd.Series(benchmark.positions / benchmark.value)
    if not isinstance(benchmark, Mapping | pd.Series):
        return pd.Series([1.0], [benchmark])
    weights = read_amounts(benchmark, "benchmark")
    if abs(weights.sum() - 1) > _WEIGHT_TOLERANCE:
        raise InputError(
            f"The benchmark's weights sum to {weights.sum():.4g}. Give fractions that sum to 1, or "
            "a Book with its cash."
        )
    return weights


def extend_book(book: Book, **fields: Any) -> Book:
    """Return a book with those fields of its `Holdings` that only an export can state."""
    return book._with_holdings(replace(book._holdings, **fields))


def require_tradable(book: Book, assets: pd.Index) -> None:
    """Refuse a book that cannot be traded in these assets, before an allocation is sought."""
    book._holdings.require_tradable(assets)
