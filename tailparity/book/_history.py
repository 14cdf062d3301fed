"""From a book and its market to the date of the report, and the past moves of its factors.

The calendar is the book's own: a date is a row if enough of the book traded on it, and the report
is as of the last row on which half of it did.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import name_frequency, require_oldest_first
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.types import Array
from tailparity.book._holdings import Holdings
from tailparity.book._plausibility import check_instruments
from tailparity.book._valuation import Valuation
from tailparity.forecast import (
    Forecast,
)
from tailparity.market import (
    Factor,
    Market,
    MarketData,
    Snapshot,
    carry_levels,
    choose_rows,
    find_last_row,
    get_market_data,
    measure_moves,
    warn_of_stale_series,
)

Source = Market | pd.DataFrame | Forecast

_FEWEST_FITTED = 1000  # rows that a fit keeps, even if some factor begins later
_LEADING_SHARE = 0.2  # without prices, yields set the calendar if they are this much of the book
_GAP_SHARE = 0.01  # of the book, for a warning of gaps in a table of returns
_LATER_MOVE = 0.01  # of the book, for a warning of moves after the report's date
_MOST_NAMED = 5
_TINY = 1e-9
_PEGGED_SHARE = 0.02  # a rate is pegged if it moves in fewer rows than this,
_PEGGED_MOVE = 0.001  # and never by this much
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
        check_instruments(valuation, data, trades)
        return valuation, history
    if isinstance(source, Forecast):
        require_usable(source)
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


def require_usable(forecast: Forecast) -> None:
    """Refuse a forecast that a book cannot be valued under."""
    if forecast.log_returns:
        raise InputError("A book's P&L needs simple returns. Fit the forecast without log returns.")
    if forecast.returns is None:
        raise InputError("A report needs the history too. Use Forecast.load(path, returns).")
