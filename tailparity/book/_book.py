"""`Book`: positions and instruments, with their cash, groups and benchmark."""

import os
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
from tailparity.book._daily import DailyOptions, Inputs
from tailparity.book._forecasting import find_forecast_factors, forecast_factors
from tailparity.book._history import value_book
from tailparity.book._holdings import (
    Amounts,
    Holdings,
    get_last_prices,
    read_amounts,
    split_instruments,
)
from tailparity.book._limits import LimitsLike
from tailparity.book._pnl import forecast_pnl
from tailparity.book._published import ActualPnL
from tailparity.book._report import BookReport
from tailparity.book._risk import ReportOptions
from tailparity.book._stressed import WORST_YEAR
from tailparity.book._trades import Trades, plan_trades
from tailparity.distributions import JointLaw
from tailparity.forecast import Forecast
from tailparity.io import read_proxies
from tailparity.market import Holding, Instrument, Market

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
    """What is held: money in assets, instruments and cash. It is immutable.

    Parameters
    ----------
    positions : dict or pandas.Series
        By asset, an amount in the book's currency; a short is negative. Or by any name, an
        `Instrument`, such as a `Future`, an `FXForward`, a `Bond` or an `Option`.
    cash : float or dict, optional
        In money, negative if borrowed. By default none, or for weights what they leave. A dict has
        an amount of each currency, in its own units.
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
        That of all amounts and figures.

    Attributes
    ----------
    positions, groups : pandas.Series
    instruments, weights : dict
    cash, value, long, short, gross, net : float
        `value` is all of the book, with its cash and with what is left out. `short` is negative. A
        book with instruments needs a market for these: see `valuation`, or a report's totals.
    benchmark : pandas.Series or None
        Its weights.
    currency : str or None
    unresolved : pandas.DataFrame
        The `amount` and the `reason` of each derivative and foreign currency that `read_book`
        found. A report needs its market data, unless it is `mapped` or left out.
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
        positions: Mapping[Any, float | Instrument] | pd.Series,
        cash: float | Mapping[str, float] | None = None,
        groups: Mapping[Any, Any] | pd.Series | None = None,
        benchmark: Any = None,
        *,
        unit: Literal["money", "shares", "weights"] = "money",
        prices: Amounts | pd.DataFrame | None = None,
        wealth: float | None = None,
        currency: str | None = None,
    ) -> None:
        checks.choice(unit, ("money", "shares", "weights"), "unit")
        positions, instruments = split_instruments(positions)
        if isinstance(cash, Mapping):
            cash, foreign_cash = _split_cash(cash, currency)
            instruments |= foreign_cash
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
            is_in_shares=unit == "shares",
            instruments=instruments,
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
    def instruments(self) -> dict[Hashable, Instrument]:
        """The instruments that were given, by name."""
        return dict(self._holdings.instruments)

    @property
    def _valued_holdings(self) -> Holdings:
        """The holdings, for a total that is known without a market."""
        if self._holdings.instruments:
            raise InputError(
                f"Only a market can value {labels.listing(self._holdings.instruments)}. Use "
                "book.valuation(market), or the totals of book.report(market)."
            )
        return self._holdings

    @property
    def weights(self) -> dict[Hashable, float]:
        """Each exposure over the value of the positions and the cash, as `Constraints` take it."""
        holdings = self._valued_holdings
        unfunded = sum(leg.amount - (leg.worth or 0) for leg in holdings.legs.values())
        wealth = holdings.cash + holdings.net - unfunded - sum(holdings.leverage.values())
        if wealth <= 0:
            raise InputError("The book is worth nothing, so it has no weights. Add its cash.")
        return (self._holdings.positions / wealth).to_dict()

    @property
    def cash(self) -> float:
        """The cash, which is negative if money is borrowed."""
        return self._valued_holdings.cash

    @property
    def value(self) -> float:
        """The book's whole value: the positions, the cash and what is left out."""
        return self._valued_holdings.value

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
        return self._valued_holdings.long

    @property
    def short(self) -> float:
        """The sum of the short positions, which is negative."""
        return self._valued_holdings.short

    @property
    def gross(self) -> float:
        """The gross exposure: longs and shorts, added up without their signs."""
        return self._valued_holdings.gross

    @property
    def net(self) -> float:
        """The net exposure: the sum of the positions."""
        return self._valued_holdings.net

    def mapped(
        self, proxies: Mapping[Any, Hashable | list[Any] | None] | str | os.PathLike[str]
    ) -> Self:
        """Return the book with positions under the names that the prices have.

        Parameters
        ----------
        proxies : dict, or the path of a file of them
            By a position's name: a ticker or a proxy, or ``[proxy, multiple]`` for a beta or an
            option's leverage. By a currency's code: the column of its price in the book's currency,
            which then bears the risk of the positions in that currency. The proxy "cash" makes a
            position cash, and None strikes out a row that is none, such as a subtotal. By the
            name of an instrument's underlying: its column.

        Returns
        -------
        Book
        """
        holdings = self._holdings
        if isinstance(proxies, str | os.PathLike):
            names = [*holdings.positions.index, *holdings.unresolved, *holdings.underlyings]
            proxies = dict(read_proxies(proxies, [*dict.fromkeys(names)]))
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

    def valuation(self, market: Market) -> pd.DataFrame:
        """Value each position, and find its sensitivities.

        Parameters
        ----------
        market : Market

        Returns
        -------
        pandas.DataFrame
            By position: its `kind` and `currency`; and in the book's currency its `value`,
            `exposure`, `delta` (the money that is in effect in the underlying), `vega` (the gain
            for one point of volatility) and `dv01` (the loss if yields rise by a basis point).

        Examples
        --------
        >>> book = Book({"AAPL": 9000, "hedge": Future("KO", -1, multiplier=100, price=60)})
        >>> book.valuation(read_market("prices.csv"))[["value", "exposure"]]
                value  exposure
        asset
        AAPL   9000.0    9000.0
        hedge     0.0   -6000.0
        """
        valuation, _ = value_book(replace(self._holdings, benchmark=None), market)
        return valuation.to_frame()

    def pnl(
        self,
        market: Market | pd.DataFrame | Forecast,
        model: Any = None,
        *,
        horizon: int = 1,
        with_cash: bool = False,
        random_state: int = 0,
    ) -> JointLaw:
        """Give the joint law of the positions' P&L, for any measure or rule.

        Its assets are the positions, and its returns are money. So a weight is a multiple of the
        position as it is held, and weights of 1 are the book.

        Parameters
        ----------
        market, model
            As `returns` and `model` in `report`.
        horizon : int, default 1
            In rows.
        with_cash : bool, default False
            Add the asset "cash", which has no P&L. It takes up what the other weights leave of a
            rule's budget, so that a hedge can have any size.
        random_state : int, default 0
            Of the draws and the paths on which instruments are revalued.

        Returns
        -------
        joint law

        Examples
        --------
        >>> book = Book({"AAPL": 9000, "hedge": Future("KO", -1, multiplier=100, price=60)})
        >>> law = book.pnl(read_market("prices.csv"), with_cash=True)
        >>> keep = Constraints({"AAPL": 1, "cash": -100}, {"AAPL": 1})
        >>> best = minimum_risk(law, ExpectedShortfall(0.99), constraints=keep)
        >>> bool(1 < best.weights["hedge"] < 4)
        True
        """
        known = find_forecast_factors(model)
        valuation, history = value_book(
            replace(self._holdings, benchmark=None), market, None, known
        )
        forecast = forecast_factors(history, market, model, None)
        pnl = forecast_pnl(valuation, history, forecast, horizon, random_state)
        return pnl.to_law(checks.flag(with_cash, "with_cash"))

    def report(
        self,
        returns: Market | pd.DataFrame | Forecast,
        model: Any = None,
        *,
        levels: Sequence[float] = (0.99, 0.975),
        horizons: Sequence[int] = (1, 10),
        trades: Mapping[Any, float | Instrument] | pd.Series | None = None,
        shocks: Mapping[Any, Mapping[Any, float | str] | pd.Series] | None = None,
        replays: Mapping[Any, tuple[Any, Any]] | None = None,
        stand_ins: Mapping[Any, Hashable] | None = None,
        factors: pd.DataFrame | int | None = None,
        backtest: int = 500,
        holidays: Literal["drop", "keep"] | None = None,
        progress: bool | None = None,
        window: int | None = None,
        name: str | None = None,
        limits: LimitsLike = None,
        warn_at: float = 0.8,
        stressed: str | tuple[Any, Any] | None = WORST_YEAR,
        history: str | os.PathLike[str] | None = None,
        actual_pnl: ActualPnL = None,
        inputs: Inputs = (),
        interval: float | None = None,
        n_resamples: int = 200,
        n_jobs: int = 1,
    ) -> BookReport:
        """Report on the book's risk, under a forecast or under a model that is fitted now.

        Parameters
        ----------
        returns : Market, pandas.DataFrame or Forecast
            A market; or for money in assets alone, simple returns as fractions, oldest first. The
            model is fitted to the risk factors that the report needs. A `Forecast` is used as it
            is, and must cover the book's assets.
        model : estimator or Forecast, optional
            As in `Forecast.fit`: by default ``FilteredEstimator()``, and with the sample's mean
            unless its option `mean` is set. It is cloned. Beside a market, an earlier report's
            `forecast` spares the fit, and is updated to the market's date.
        levels : sequence of float, default (0.99, 0.975)
            The first is that of the contributions, the reverse stress and the backtest.
        horizons : sequence of int, default (1, 10)
            In rows. More than one is simulated.
        trades : dict or pandas.Series, optional
            Exposure to buy by asset or position, negative to sell; or new instruments by name.
        shocks : dict, optional
            By a scenario's name: some moves, which the rest follows. They are of assets, groups or
            factors, or as in ``{"USD": -0.1, "USD rates": "100bp", "USD twist": "50bp", "vol":
            "10pt"}``. By default the book's main risks repeat their own worst ten days.
        replays : dict, optional
            By name: a first and a last date. By default the well-known crises within the returns.
        stand_ins : dict, optional
            By asset: the column whose returns it has in replays, where it lacks its own. By default
            a regression on the columns that explain it best.
        factors : pandas.DataFrame or int, optional
            The factors' returns, or a number of principal components.
        backtest : int, default 500
            The last rows on which today's positions are tested; 0 for none.
        holidays : {"drop", "keep"}, optional
            For returns, as in `Forecast.fit`.
        progress : bool, optional
            Show long steps on standard error. By default only if that is a terminal.
        window : int, optional
            The last rows to which the model is fitted, in the backtest too. Replays keep them all.
        name : str, optional
            The fund's, on its page and in a history.
        limits : str, path, or a list of them, optional
            Such as ``"var(0.99, 20) <= 20%"``, or a file of such lines. The manual's
            :doc:`/reference/daily` has the grammar.
        warn_at : float, default 0.8
            The share of a limit from which it warns.
        stressed : str, pair of dates or None, default "worst year"
            The window of the stressed VaR. It may be a crisis, such as "Lehman".
        history : RiskHistory or path, optional
            The fund's earlier reports. It is only read: `RiskHistory.record` adds this one.
        actual_pnl : pandas.Series or path, optional
            Money, by the date on which it was made, for the backtest of the published VaR.
        inputs : list of paths, or dict, optional
            Files for the audit to name with their SHA-256; or those checksums, by name.
        interval : float, optional
            Add confidence intervals at this level to one period's VaR, ES and contributions.
        n_resamples, n_jobs : int
            For those, as in `bootstrap`.

        Returns
        -------
        BookReport

        Raises
        ------
        InputError
            If a position has bad terms, or lacks its market data.

        Examples
        --------
        >>> forecast = Forecast.fit(returns)
        >>> apple, cola = (Book({x: 1000}).report(forecast).risk for x in ["AAPL", "KO"])
        >>> bool(apple["var"][0] > cola["var"][0])
        True
        """
        options = ReportOptions(
            levels=levels,
            horizons=horizons,
            trades=trades,
            shocks=shocks,
            replays=replays,
            stand_ins=stand_ins,
            factors=factors,
            backtest=backtest,
            holidays=holidays,
            progress=progress,
            window=window,
        )
        daily = DailyOptions(
            name=name,
            limits=limits,
            warn_at=warn_at,
            stressed=stressed,
            history=history,
            actual_pnl=actual_pnl,
            inputs=inputs,
            interval=interval,
            n_resamples=n_resamples,
            n_jobs=n_jobs,
        )
        return BookReport(self, self._holdings, returns, model, options, daily)

    def _document(self) -> Document:
        table = self.positions.to_frame(self.currency or "Amount")
        if len(self.groups):
            table["Group"] = self.groups.reindex(table.index).fillna("")
        lines = [
            f"{name}: {x.amount:,.2f}" if isinstance(x, Holding) else f"{name}: {x}"
            for name, x in self.instruments.items()
        ]
        lines.append(f"Cash: {self._holdings.cash:,.2f}")
        if not self.instruments:
            lines.append(f"Value: {self.value:,.2f}")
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


def _split_cash(
    cash: Mapping[str, float], currency: str | None
) -> tuple[float, dict[Hashable, Instrument]]:
    """Return the cash in the book's currency, and a position for that in each other."""
    if currency is None:
        raise InputError("Cash by currency needs the book's own. Give currency, such as 'EUR'.")
    amounts = read_amounts(cash, "cash")
    foreign: dict[Hashable, Instrument] = {
        f"{code} cash": Holding(None, amount, str(code), stated_in=str(code))
        for code, amount in amounts.items()
        if code != currency
    }
    return float(amounts.get(currency, 0)), foreign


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
