"""From a book and its market to the date of the report, the moves of its factors, and a forecast.

The calendar is the book's own: a date is a row if enough of the book traded on it, and the report
is as of the last row on which half of it did.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import name_frequency, require_oldest_first
from tailparity._core.errors import DoubtfulResultWarning, InputError, collect_warnings, warn
from tailparity._core.types import Array
from tailparity.book._holdings import Holdings
from tailparity.book._valuation import Position, Valuation
from tailparity.forecast import (
    Forecast,
    drop_holidays,
    get_nested,
    nest_forecast,
    repeat_warnings,
    restrict_mean,
)
from tailparity.market import (
    CashFlows,
    Factor,
    Future,
    FXForward,
    Holding,
    Market,
    MarketData,
    Option,
    Quotes,
    Snapshot,
    carry_levels,
    choose_rows,
    find_last_row,
    get_market_data,
    measure_early_exercise,
    measure_moves,
    require_stated_rate,
    strays_from_market,
    warn_of_stale_series,
)

Source = Market | pd.DataFrame | Forecast
Holidays = Literal["drop", "keep"]

_SHORTEST_WINDOW = 30
_FEWEST_FITTED = 1000  # rows that a fit keeps, even if some factor begins later
_LEADING_SHARE = 0.2  # without prices, yields set the calendar if they are this much of the book
_GAP_SHARE = 0.01  # of the book, for a warning of gaps in a table of returns
_EARLY_EXERCISE = 0.02  # of an option's value
_CREDIT_SPREAD = 0.01
_CURVE_REACH = 1.5  # times its longest tenor, plus a year, up to which a curve may be extended
_FLAT_TENOR = 20.0  # years, beyond which a real curve moves nearly as one
_FUTURE_RATIO = 2.0  # of a future's price to its underlying's, or the inverse
_LATER_MOVE = 0.01  # of the book, for a warning of moves after the report's date
_MOST_NAMED = 5
_TINY = 1e-9
_PEGGED_SHARE = 0.02  # a rate is pegged if it moves in fewer rows than this,
_PEGGED_MOVE = 0.001  # and never by this much
_FIGURE = re.compile(r"\b\d[\d.,]*")
_LONG_ROWS = "weekly", "monthly", "quarterly", "yearly"


@dataclass(frozen=True, eq=False)
class FactorHistory:
    """The past moves of a book's risk factors, up to the report's date.

    Attributes
    ----------
    factors : list of Factor
    moves : pandas.DataFrame
        A column for each factor. NaN is not known, and a market that was shut has 0.
    levels : pandas.DataFrame or None
        With one row more, at the start. A table of returns has none.
    sizes : ndarray, shape (n_factors,)
        The share of the book that rests on each.
    others : pandas.DataFrame
        All the prices or returns that were given, from which stand-ins are chosen.
    is_held : ndarray of bool, shape (n_factors,)
        Whether the book rests on each, and not only a benchmark, a trade or a shock.
    """

    factors: list[Factor]
    moves: pd.DataFrame
    levels: pd.DataFrame | None
    sizes: Array
    others: pd.DataFrame
    is_held: np.ndarray

    @cached_property
    def own(self) -> "FactorHistory":
        """The history that the book would have without a benchmark, trades and shocks."""
        is_held = self.is_held
        if is_held.all():
            return self
        moves = self.moves.loc[:, is_held]
        return FactorHistory(
            [*compress(self.factors, is_held)],
            moves.dropna(how="all") if self.levels is None else moves,
            None if self.levels is None else self.levels.loc[:, is_held],
            self.sizes[is_held],
            self.others,
            is_held[is_held],
        )

    @cached_property
    def other_returns(self) -> pd.DataFrame:
        """The returns of all the given assets, on the rows of `moves`."""
        if self.levels is None:
            return self.others.reindex(self.moves.index)
        prices = carry_levels(self.others, pd.DatetimeIndex(self.levels.index))
        return measure_moves(prices, ["price"] * prices.shape[1])

    @property
    def changes(self) -> list[Hashable]:
        """The names of the fitted factors whose moves add up."""
        return [x.name for x in self.factors if x.is_additive and x.name in self.fitted]

    @cached_property
    def fitted(self) -> pd.DataFrame:
        """The moves that a model is fitted to, without any rate that is pegged.

        Decades of yields say nothing of their ties to stocks that were not yet listed. So the rows
        begin once there is a price, and every factor of another kind.
        """
        is_price = np.array([factor.kind == "price" for factor in self.factors])
        if self.levels is None or self.moves.empty:
            return self.moves
        values = self.moves.to_numpy()
        first_rows = (~np.isnan(values)).argmax(axis=0)
        start = first_rows[~is_price].max(initial=0)
        if is_price.any():
            start = max(start, first_rows[is_price].min())
        start = min(start, max(len(values) - _FEWEST_FITTED, 0))
        sizes = np.nan_to_num(np.abs(values[start:]))
        is_pegged = ((sizes > _TINY).mean(axis=0) < _PEGGED_SHARE) & (
            sizes.max(axis=0) < _PEGGED_MOVE
        )
        is_moving = is_price | ~is_pegged
        if not is_moving.any():
            names = labels.listing(self.moves.columns)
            raise InputError(
                f"The book rests only on {names}, which does not move. It has no risk to model."
            )
        return pd.DataFrame(self.moves.iloc[start:, is_moving]).dropna(how="all")


def value_book(
    holdings: Holdings,
    source: Source,
    trades: Any = None,
    extra_names: Iterable[Hashable] = (),
    stand_ins: Mapping[Any, Hashable] | None = None,
) -> tuple[Valuation, FactorHistory]:
    """Value a book on its own last date, and give the history of its factors.

    `extra_names` are further factors that the history is to have, if the source knows them.
    """
    if isinstance(source, Market):
        data = get_market_data(source)
        valuation, history = _value_in_market(
            holdings, data, trades, [*extra_names], stand_ins or {}
        )
        if not data.is_cut:  # for then the file may be of a later date
            _require_stated_rates(valuation)
        _warn_of_instruments(valuation, data)
        _warn_of_prices(valuation, trades)
        return valuation, history
    if isinstance(source, Forecast):
        _require_usable(source)
        returns = source.returns
        assert returns is not None
        columns = source.assets
        extra_names = columns
    elif isinstance(source, pd.DataFrame):
        labels.require_unique(source.columns, "asset names")
        returns = source
        columns = source.columns[np.flatnonzero(source.notna().to_numpy().any(axis=0))]
    else:
        raise InputError("A book needs a Market, a DataFrame of returns or a Forecast.")
    snapshot = Snapshot(columns, pd.Timestamp.min, _read_currency(holdings), holdings.aliases)
    valuation = Valuation(holdings, snapshot, trades)
    factors = _list_factors(valuation, extra_names)
    moves = returns[[factor.name for factor in factors]].dropna(how="all")
    require_oldest_first(moves.index, "A report")
    sizes = _share_sizes(valuation, factors)
    calendar_sizes = _weigh_calendar(valuation, factors)
    if not isinstance(source, Forecast):
        last_row = find_last_row(moves.notna().to_numpy(), calendar_sizes)
        warn_of_stale_series(moves, moves.index[: last_row + 1], sizes, calendar_sizes)
        later = (1 + moves.iloc[last_row + 1 :]).prod() - 1
        moves = moves.iloc[: last_row + 1]
        _warn_of_later_moves(later, sizes * (calendar_sizes > 0), moves.index)
    _warn_of_gaps(moves, sizes)
    return valuation, FactorHistory(
        factors, moves, None, sizes, returns, _mark_held(valuation, factors)
    )


def _read_currency(holdings: Holdings) -> str | None:
    """Return the book's currency, if it is a code. Anything else is only a label for amounts."""
    currency = holdings.currency
    return currency if currency and len(currency) == 3 and currency.isalpha() else None


def _value_in_market(
    holdings: Holdings,
    data: MarketData,
    trades: Any,
    extra_names: list[Hashable],
    stand_ins: Mapping[Any, Hashable],
) -> tuple[Valuation, FactorHistory]:
    """Value the book once to learn its sizes, and again if these put its last date elsewhere."""

    def value_on(date: pd.Timestamp) -> Valuation:
        snapshot = Snapshot(data, date, _read_currency(holdings), holdings.aliases)
        return Valuation(holdings, snapshot, trades)

    valuation = value_on(_guess_date(holdings, data))
    factors = _list_factors(valuation, extra_names)
    levels = valuation.snapshot.tabulate_history(factors)
    calendar_sizes = _weigh_calendar(valuation, factors)
    rows = choose_rows(levels, calendar_sizes)
    rows = rows[: find_last_row(levels.loc[rows].notna().to_numpy(), calendar_sizes) + 1]
    if len(rows) and rows[-1] != valuation.snapshot.date:
        valuation = value_on(rows[-1])
        factors = _list_factors(valuation, extra_names)
        levels = valuation.snapshot.tabulate_history(factors)
        calendar_sizes = _weigh_calendar(valuation, factors)
    sizes = _share_sizes(valuation, factors)
    warn_of_stale_series(levels, rows, sizes, calendar_sizes)
    if len(rows) and levels.index[-1] > rows[-1]:
        is_price = np.array([factor.kind == "price" for factor in factors])
        is_price &= calendar_sizes > 0
        prices = levels.loc[:, is_price].ffill()
        later = prices.iloc[-1] / prices.loc[: rows[-1]].iloc[-1] - 1
        _warn_of_later_moves(later, sizes[is_price], rows)

    for column in map(valuation.snapshot.find_column, stand_ins.values()):
        if column is not None:  # a stand-in takes the replays back to before the book's own rows
            closes = pd.DatetimeIndex(data.prices[column].dropna().index)
            rows = pd.DatetimeIndex(closes[closes < rows[0]].append(rows))
    carried = carry_levels(levels, rows)
    moves = measure_moves(carried, [factor.kind for factor in factors])
    return valuation, FactorHistory(
        factors, moves, carried, sizes, data.prices, _mark_held(valuation, factors)
    )


def _guess_date(holdings: Holdings, data: MarketData) -> pd.Timestamp:
    """Return the last date of the prices that the book names, or else the market's."""
    snapshot = Snapshot(data, data.last_date, None, holdings.aliases)
    columns = map(snapshot.find_column, [*holdings.positions.index, *holdings.underlyings])
    prices = data.prices[[*dict.fromkeys(x for x in columns if x is not None)]]
    if prices.empty:
        return data.last_date
    last_row = find_last_row(prices.notna().to_numpy(), np.ones(prices.shape[1]))
    return pd.DatetimeIndex(prices.index)[last_row]


def _list_factors(valuation: Valuation, extra_names: Iterable[Hashable]) -> list[Factor]:
    extras = map(valuation.snapshot.find_factor, extra_names)
    return [*dict.fromkeys([*valuation.factors, *(x for x in extras if x is not None)])]


def _mark_held(valuation: Valuation, factors: Sequence[Factor]) -> np.ndarray:
    held = {
        x for position in compress(valuation.positions, valuation.held) for x in position.factors
    }
    return np.array([factor in held for factor in factors])


def _share_sizes(valuation: Valuation, factors: Sequence[Factor]) -> Array:
    by_name = valuation.factor_sizes.to_dict()
    sizes = np.array([by_name.get(factor.name, 0.0) for factor in factors])
    return np.asarray(sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes)))


def _weigh_calendar(valuation: Valuation, factors: Sequence[Factor]) -> Array:
    """Return each factor's say in the calendar. Exchange rates and volatilities seldom have one."""
    rates = {x.name for p in valuation.positions if p.kind == "currency" for x in p.factors}
    is_leading = [x.kind in ("price", "yield") and x.name not in rates for x in factors]
    sizes = _share_sizes(valuation, factors)
    data = valuation.snapshot.data
    is_price = np.array([factor.kind == "price" for factor in factors])
    has_long_rows = data is not None and name_frequency(data.prices.index) in _LONG_ROWS
    if has_long_rows and sizes @ is_price:  # daily yields must not add rows to monthly prices
        sizes = sizes * is_price / (sizes @ is_price)
    leading = sizes * is_leading
    is_led = leading @ is_price > 0 or leading.sum() >= _LEADING_SHARE
    return np.asarray(leading / leading.sum() if is_led else sizes)


def _warn_of_gaps(returns: pd.DataFrame, sizes: Array) -> None:
    """Warn that a table of returns has lost the moves across its gaps."""
    is_known = returns.notna().to_numpy()
    is_inside = np.maximum.accumulate(is_known) & np.maximum.accumulate(is_known[::-1])[::-1]
    counts = (is_inside & ~is_known).sum(axis=0) * (sizes > 0)
    if sizes[counts > 0].sum() >= _GAP_SHARE:
        named = (
            f"{returns.columns[k]} ({counts[k]} rows)" for k in np.flatnonzero(counts).tolist()
        )
        warn(
            f"The returns have gaps for {labels.listing(named, _MOST_NAMED)}. A table of returns "
            "loses the move across a gap, such as a fall after a holiday, so VaR and the replays "
            "may be too low. Give prices; in the library, as a Market.",
            DoubtfulResultWarning,
        )


def _warn_of_later_moves(moves: pd.Series, sizes: Array, rows: pd.Index) -> None:
    """Warn if prices have moved much since the last of the rows, as a coin's may on a weekend."""
    effects = np.nan_to_num(np.abs(moves.to_numpy(float))) * sizes
    if effects.sum() >= _LATER_MOVE:
        largest_first = np.argsort(-effects)[: np.count_nonzero(effects)].tolist()
        named = (
            f"{moves.index[k]} {moves.iloc[k]:+.1%} ({sizes[k]:.0%} of the book)"
            for k in largest_first
        )
        warn(
            f"Since {labels.show(rows[-1])}, the last date on which most of the book traded, "
            f"prices have moved: {labels.listing(named, _MOST_NAMED)}. No figure has that P&L, or "
            "the risk that it signals. Report again once the rest has later prices.",
            DoubtfulResultWarning,
        )


def _require_stated_rates(valuation: Valuation) -> None:
    """Refuse an exchange rate whose inverse the export's own values show."""
    snapshot = valuation.snapshot
    stated = valuation.holdings.stated_rates
    for factor in valuation.factors:
        code = str(factor.subject)
        if factor.kind == "currency" and code in stated:
            require_stated_rate(code, str(snapshot.currency), stated[code], snapshot.level(factor))


def _warn_of_prices(valuation: Valuation, trades: Any) -> None:
    """Warn of futures and options whose own prices seem to be of another scale."""
    today = Quotes(valuation.snapshot)
    holdings = valuation.holdings
    traded = trades if isinstance(trades, Mapping) else {}
    given = {**holdings.terms, **holdings.instruments, **traded}
    futures = []
    options = []
    for position in valuation.positions:
        future = given.get(position.name)
        option = position.instrument
        if isinstance(future, Future | Holding) and future.price:
            if future.underlying in holdings.aliases or position.kind != "future":
                continue
            level = today.price(future.underlying)
            unit = today.currency_of(future.underlying) or future.currency
            ratio = future.price * today.fx(future.currency or unit) / (level * today.fx(unit))
            if not 1 / _FUTURE_RATIO < ratio < _FUTURE_RATIO:
                futures.append(
                    f"{position.name} ({future.price:g}, with {future.underlying} at {level:.6g})"
                )
        elif isinstance(option, Option) and strays_from_market(option, today):
            usual = today.implied_vol(option.underlying)
            options.append(f"{position.name} ({option.volatility:.0%} against {usual:.0%})")
    if futures:
        warn(
            f"The price is far from the underlying's for {labels.listing(futures, _MOST_NAMED)}, "
            "and it sets the exposure. Check its scale. If the column is only a proxy, name the "
            "true underlying and map it to the column.",
            DoubtfulResultWarning,
        )
    if options:
        warn(
            "The implied volatility is further from the market's than a smile explains for "
            f"{labels.listing(options, _MOST_NAMED)}, so the value and the risk may be wrong. "
            "Check that the price is of one unit, in the strike's currency, on the market's date.",
            DoubtfulResultWarning,
        )


def _describe_short_curve(position: Position, today: Quotes) -> str | None:
    """Return the words for a bond or a forward that lasts far beyond its curve, or else None."""
    instrument = position.instrument
    yields = [factor for factor in position.factors if factor.kind == "yield"]
    if not yields or not isinstance(instrument, CashFlows | FXForward):
        return None
    end = instrument.dates[-1] if isinstance(instrument, CashFlows) else instrument.maturity
    years = today.years_to(end)
    longest_by_curve = {x.subject: x for x in sorted(yields, key=lambda x: x.years)}
    longest = min(longest_by_curve.values(), key=lambda x: x.years)
    if longest.years >= _FLAT_TENOR or years <= _CURVE_REACH * longest.years + 1:
        return None
    return f"{position.name} ({years:.0f} years, and the longest tenor is {longest.name})"


def _warn_of_instruments(valuation: Valuation, data: MarketData) -> None:
    """Say where the instruments' models are weak for this book."""
    snapshot = valuation.snapshot
    today = Quotes(snapshot)
    holdings = valuation.holdings
    given = {**holdings.terms, **holdings.instruments}
    has_foreign = holdings.currencies or any(x.kind == "currency" for x in valuation.factors)
    if data.pairs and holdings.ledger is not None and not (has_foreign or data.currencies):
        warn(
            "Exchange rates are given, but no position is known to be in another currency. Add a "
            "column of currencies to the positions, or --price-currency NAME=CODE.",
            DoubtfulResultWarning,
        )
    if snapshot.proxied_vols:
        names = labels.listing(snapshot.proxied_vols)
        warn(
            f"There is no history of implied volatility for {names}. Its proxy is a moving average "
            "of realized volatility that rises as the price falls, and has no moves of its own. So "
            "the VaR of a book that is mostly options may be far too low, above all if they are "
            "bought, and an option without a price has a rough value. Give a history by "
            "--implied-vol NAME=FILE, or Market(implied_vols=).",
            DoubtfulResultWarning,
        )
    early: list[Hashable] = []
    adjusted: list[Hashable] = []
    risky: list[Hashable] = []
    delivered: list[Hashable] = []
    for position in valuation.positions:
        instrument = position.instrument
        if isinstance(instrument, Option):
            premium = measure_early_exercise(instrument, today)
            if premium > _EARLY_EXERCISE:
                early.append(f"{position.name} ({premium:.0%})")
            if data.is_cut and not instrument.european:
                adjusted.append(position.name)
        elif position.kind == "cash" and position.value:
            terms = given.get(position.name)
            if isinstance(terms, Option) and not terms.european:
                delivered.append(position.name)
        elif isinstance(instrument, CashFlows):
            is_long = today.years_to(instrument.dates[-1]) > 1
            if is_long and instrument.spread > _CREDIT_SPREAD:
                risky.append(f"{position.name} ({instrument.spread * 1e4:.0f}bp)")
    beyond = (_describe_short_curve(position, today) for position in valuation.positions)
    messages: dict[str, Sequence[Hashable]] = {
        "The curve is far too short for {}. It is extended flat, so the value and the risk may be "
        "far off. Give a curve with longer tenors.": [*filter(None, beyond)],
        "Early exercise would add to the value of {}, and is not modelled. For an option that is "
        "European, say so by european=True.": early,
        "The prices were cut before their last row. If they are adjusted for later dividends or "
        "splits, they are not the traded prices that the strikes of {} refer to.": adjusted,
        "Today is the expiry of {}, in the money. The payoff counts as cash, so no figure has the "
        "risk of what is delivered. Give that as a position in the option's place.": delivered,
        "The spread over the curve is held constant for {}, so no figure has the credit risk. To "
        "count it, give the bond's own prices, or map it to a fund.": risky,
    }
    for message, positions in messages.items():
        if positions:
            warn(message.format(labels.listing(positions, _MOST_NAMED)), DoubtfulResultWarning)


def select_factors(history: FactorHistory, snapshot: Snapshot, names: list[str]) -> FactorHistory:
    """Return the history of other factors, on the same rows."""
    found = {name: snapshot.find_factor(name) for name in names}
    factors = [factor for factor in found.values() if factor is not None]
    if len(factors) < len(names):
        lacking = (name for name, factor in found.items() if factor is None)
        raise InputError(f"The market lacks {labels.listing(lacking, _MOST_NAMED)}.")
    levels = None
    if history.levels is None:
        moves = history.other_returns[[factor.name for factor in factors]]
    else:
        rows = pd.DatetimeIndex(history.levels.index)
        levels = carry_levels(snapshot.tabulate_history(factors), rows)
        moves = measure_moves(levels, [factor.kind for factor in factors])
    sizes = np.full(len(factors), 1 / len(factors))
    return FactorHistory(factors, moves, levels, sizes, history.others, sizes > 0)


def find_forecast_factors(model: Any) -> list[Hashable]:
    """Return the factors of a forecast that is given as the model, which its update needs."""
    return [*model.assets] if isinstance(model, Forecast) else []


def find_trading_rows(history: FactorHistory, model: Any, holidays: Holidays | None) -> pd.Index:
    """Return all the rows that a fit of this model can use."""
    with collect_warnings():  # the fit names the holidays
        return drop_holidays(history.fitted, holidays or getattr(model, "holidays", "drop")).index


def _fit_factors(history: FactorHistory, model: Any, holidays: Holidays | None) -> Forecast:
    model = restrict_mean(model, history.others.columns, history.fitted.columns)
    return Forecast.fit(history.fitted, model, holidays=holidays, changes=history.changes)


def _fit_window(
    history: FactorHistory, model: Any, holidays: Holidays | None, window: int | None
) -> Forecast:
    """Fit the last `window` rows that are no holidays, or all if there are no more."""
    if window is None:
        return _fit_factors(history, model, holidays)
    if checks.count(window, "window") < _SHORTEST_WINDOW:
        raise InputError(
            f"A window of {window} rows is too short to fit. Give at least {_SHORTEST_WINDOW}; "
            "250 days are usual."
        )
    rows = find_trading_rows(history, model, holidays)
    if window >= len(rows):
        return _fit_factors(history, model, holidays)
    start = history.moves.index.get_indexer(rows[-window:])[0]
    levels = None if history.levels is None else history.levels.iloc[start:]
    try:
        return _fit_factors(
            replace(history, moves=history.moves.iloc[start:], levels=levels), model, holidays
        )
    except InputError as error:
        raise InputError(f"With a window of {window} rows: {error}") from None


def _fit_twice(
    history: FactorHistory, model: Any, holidays: Holidays | None, window: int | None
) -> Forecast:
    """Fit all factors, and the book's own if they are fewer.

    Of two warnings that differ only in their figures, that of the book's own fit is given.
    """
    if history.is_held.all():
        return _fit_window(history, model, holidays, window)
    with collect_warnings() as of_whole:
        forecast = _fit_window(history, model, holidays, window)
    of_own = []
    if not forecast.assets.isin(history.own.moves.columns).all():
        # If the model needs the other factors, the book has no figures that these could move.
        with suppress(InputError):
            with collect_warnings() as caught:
                own = _fit_window(history.own, model, holidays, window)
            forecast = nest_forecast(forecast, own)
            of_own = caught
    given = {_FIGURE.sub("", message) for _, message in of_own}
    for category, message in of_own + [x for x in of_whole if _FIGURE.sub("", x[1]) not in given]:
        warn(message, category)
    return forecast


def forecast_factors(
    history: FactorHistory,
    source: Source,
    model: Any,
    holidays: Holidays | None,
    window: int | None = None,
) -> Forecast:
    """Return the forecast of the factors: the given one, brought up to date, or a new fit.

    A fit of more factors than the book holds carries a second one of only those.
    """
    if window is not None and (isinstance(source, Forecast) or isinstance(model, Forecast)):
        raise InputError("A Forecast is fitted already. Drop window, or give a model to fit.")
    if isinstance(source, Forecast):
        if model is not None:
            raise InputError("A Forecast has its model already. Drop model, or give returns.")
        repeat_warnings(source)
        return source
    if not isinstance(model, Forecast):
        return _fit_twice(history, model, holidays, window)

    _require_usable(model)
    lacking = history.fitted.columns.difference(model.assets, sort=False)
    unknown = model.assets.difference(history.moves.columns, sort=False)
    if len(lacking) or len(unknown):
        fault = "lacks" if len(lacking) else "has what the market lacks:"
        raise InputError(
            f"The forecast {fault} {labels.listing(lacking if len(lacking) else unknown)}. Give a "
            "model to fit in its place."
        )
    as_of = labels.show(history.moves.index[-1])
    if model.as_of == as_of:
        repeat_warnings(model)
        return model
    if (
        history.levels is not None
        and model.as_of
        and pd.Timestamp(model.as_of) > pd.Timestamp(as_of)
    ):
        raise InputError(
            f"The forecast is as of {model.as_of}, after {as_of}. Give a later market."
        )
    forecast = model.update(history.moves[model.assets])
    repeat_warnings(forecast)
    return forecast


def find_own_forecast(forecast: Forecast, history: FactorHistory) -> Forecast:
    """Return the fit behind the book's own figures: the nested one, if that has all its factors."""
    nested = get_nested(forecast)
    if nested is None or not history.own.fitted.columns.isin(nested.assets).all():
        return forecast
    return nested


def _require_usable(forecast: Forecast) -> None:
    """Refuse a forecast that a book cannot be valued under."""
    if forecast.log_returns:
        raise InputError("A book's P&L needs simple returns. Fit the forecast without log returns.")
    if forecast.returns is None:
        raise InputError("A report needs the history too. Use Forecast.load(path, returns).")
