"""A book's positions as instruments on one date: their values, factors and sensitivities.

Every position is an instrument here, a stock too. A benchmark's assets and any trades join the same
list, so the book, its active part and the book after the trades are three vectors of multiples.
"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tailparity._core import labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.types import Array
from tailparity.book._holdings import Holdings, read_amounts, split_instruments
from tailparity.market import (
    Bond,
    CashFlows,
    Factor,
    Future,
    FXForward,
    Holding,
    Instrument,
    MissingDataError,
    Option,
    Quotes,
    Snapshot,
    get_asked_factors,
    split_unit,
)

Moves = Mapping[Hashable, Array]  # by a factor's name, with an entry for each scenario

_BUMPS = {"price": 1e-5, "currency": 1e-5, "yield": 1e-6, "volatility": 1e-4}
# Rough daily moves, by which a position's size is shared among its factors.
_USUAL_MOVES = {"price": 0.01, "currency": 0.005, "yield": 0.0006, "volatility": 0.05}
_KINDS = {Future: "future", FXForward: "forward", Bond: "bond", Option: "option"}
CURRENCY_KINDS = "cash", "forward", "currency"  # which do not count toward the gross exposure
_POINT = 0.01
_BASIS_POINT = 1e-4
_ROUNDING = 1e-12  # of a position; a smaller remainder is none


@dataclass(frozen=True, eq=False)
class Position:
    """A calibrated instrument, with its figures in the book's currency."""

    name: Hashable
    kind: str
    instrument: Instrument
    factors: list[Factor]
    sensitivities: Array  # the gain for a unit move of each factor
    value: float
    exposure: float

    def sum_sensitivities(self, kind: str) -> float:
        """Return the gain if all its factors of one kind moved by a unit."""
        return float(self.sensitivities[[x.kind == kind for x in self.factors]].sum())

    @property
    def is_linear(self) -> bool:
        """Whether its P&L is its exposure times one factor's move."""
        return isinstance(self.instrument, Holding) and len(self.factors) <= 1

    def revalue(self, quotes: Quotes) -> Any:
        """Return its P&L in each scenario."""
        return self.instrument.value(quotes) - self.value


@contextmanager
def _name_in_errors(name: Hashable) -> Iterator[None]:
    try:
        yield
    except MissingDataError:
        raise
    except InputError as error:
        text = str(error)
        raise InputError(
            f"{name} {text}" if text.startswith("is ") else f"{name}: {text}"
        ) from None


def value_position(
    name: Hashable, given: Instrument, snapshot: Snapshot, kind: str | None = None
) -> Position:
    """Calibrate an instrument, learn its factors, and find its sensitivities by differences."""
    with _name_in_errors(name):
        instrument = given if kind == "currency" else given.calibrate(Quotes(snapshot))
        today = Quotes(snapshot)
        value = instrument.value(today)
        if np.ndim(value) or not np.isfinite(value):
            raise InputError(f"Its value today is {value!r:.40}, and must be one finite number.")
        factors = get_asked_factors(today)
        sensitivities = _differentiate(instrument, factors, snapshot)
        exposure = instrument.exposure(Quotes(snapshot))
    has_expired = isinstance(given, Option) and isinstance(instrument, Holding)
    kind = kind or _name_kind(instrument if has_expired else given)
    position = Position(name, kind, instrument, factors, sensitivities, float(value), 0.0)
    if exposure is None:
        has_price = any(factor.kind == "price" for factor in factors)
        exposure = position.sum_sensitivities("price") if has_price else value
    return replace(position, exposure=float(exposure))


def _differentiate(instrument: Instrument, factors: list[Factor], snapshot: Snapshot) -> Array:
    """Return the derivative of the value by each factor's move."""
    if not factors:
        return np.zeros(0)
    if isinstance(instrument, Holding):  # exactly, so that a linear book's figures are
        worth = instrument.amount if instrument.worth is None else instrument.worth
        return np.array([instrument.amount if x.kind == "price" else worth for x in factors])
    bumps = np.array([_BUMPS[factor.kind] for factor in factors])
    moves = np.hstack([np.diag(bumps), -np.diag(bumps)])
    quotes = Quotes(snapshot, {x.name: row for x, row in zip(factors, moves, strict=True)})
    up, down = np.broadcast_to(instrument.value(quotes), 2 * len(factors)).reshape(2, -1)
    return np.asarray((up - down) / (2 * bumps))


def _explain_overflow(position: Position) -> str:
    """Return why a position's value is not finite. Only a user's own formula can be at fault."""
    if type(position.instrument) in (Holding, CashFlows, *_KINDS):
        return (
            "Some scenarios move its risk factors too far to value it. Check their history for "
            "bad data, or try another model."
        )
    return "Its value is not finite in some scenarios. Mend its formula."


def _name_kind(instrument: Instrument) -> str:
    if isinstance(instrument, Holding):
        return "cash" if instrument.underlying is None else "security"
    return _KINDS.get(type(instrument), type(instrument).__name__)


class Valuation:
    """The positions of a book, of its benchmark and of any trades, valued on a snapshot.

    Attributes
    ----------
    positions : list of Position
    held : ndarray, shape (n_positions,)
        1 for each of the book's, and 0 for the others.
    benchmark, trades : ndarray or None
        Multiples of the positions. The benchmark is held at the book's value.
    value, cash : float
        The whole book's.
    """

    def __init__(self, holdings: Holdings, snapshot: Snapshot, trades: Any = None) -> None:
        self.holdings = holdings
        self.snapshot = snapshot
        self.value = holdings.value
        self.cash = holdings.cash
        self._by_name: dict[Hashable, Position] = {}
        self._faults: dict[Hashable, str] = {}

        self._add_securities()
        self._add_instruments()
        self._add_currencies()
        if self._faults:
            holdings.refuse(self._faults)
        if not any(position.factors for position in self._by_name.values()):
            raise InputError("The book has no positions to report on.")
        gross = sum(abs(position.exposure) for position in self._by_name.values())
        if abs(self.value) < _ROUNDING * gross:  # as of a forward that was struck today
            self.value = 0.0
        held = dict.fromkeys(self._by_name, 1.0)
        benchmark = None if holdings.benchmark is None else self._add_benchmark(holdings.benchmark)
        traded = None if trades is None else self._add_trades(trades)

        self.positions = [*self._by_name.values()]
        self.names = pd.Index([*self._by_name], name="asset", tupleize_cols=False)
        self.held = self._align(held)
        self.benchmark = None if benchmark is None else self._align(benchmark)
        self.trades = None if traded is None else self._align(traded)

    def _align(self, multiples: Mapping[Hashable, float]) -> Array:
        return np.array([multiples.get(name, 0.0) for name in self._by_name])

    def _add(self, name: Hashable, instrument: Instrument, kind: str | None = None) -> Position:
        if name in self._by_name:
            raise InputError(f"Two positions are named {name}. Rename one.")
        self._by_name[name] = value_position(name, instrument, self.snapshot, kind)
        return self._by_name[name]

    def _try_to_add(
        self,
        name: Hashable,
        instrument: Instrument,
        kind: str | None = None,
        stated: float | None = None,
    ) -> None:
        """Add a position, or note what it lacks. `stated` is what the book's value has for it."""
        try:
            position = self._add(name, instrument, kind)
        except MissingDataError as error:
            item = self.holdings.unresolved.get(name)
            is_vague = item is None or np.isnan(item.amount)
            self._faults[name] = (
                str(error) if item is None or is_vague else f"is {item.reason}, and {error}"
            )
            return
        if stated is not None:
            self.value += position.value - stated
            if position.kind == "cash":
                self.cash += position.value

    def _get_currency(self, name: Hashable) -> str | None:
        """Return a position's currency, unless the risk of that was mapped or left out."""
        code = self.holdings.currencies.get(name)
        return code if code is not None and self._bears_risk(code) else None

    def _bears_risk(self, code: str) -> bool:
        holdings = self.holdings
        is_settled = code in holdings.rate_columns or code in holdings.left_out.index
        return not is_settled and code not in self._unquoted

    @cached_property
    def _unquoted(self) -> dict[Hashable, str]:
        """Why each of an export's currencies that the market lacks cannot be valued."""
        faults = {}
        for code, item in self.holdings.unresolved.items():
            if item.kind == "currency":
                try:
                    self.snapshot.currency_factor(code)
                except MissingDataError as error:
                    faults[code] = f"is {item.reason}, and {error}"
        return faults

    def _add_securities(self) -> None:
        """Add the money in assets, under the names of their columns."""
        holdings = self.holdings
        amounts = holdings.positions.to_dict()
        for leg in holdings.legs.values():
            rest = amounts[leg.underlying] - leg.amount
            amounts[leg.underlying] = rest if abs(rest) > _ROUNDING * abs(leg.amount) else 0
        by_column: dict[Hashable, Holding] = {}
        for name, amount in amounts.items():
            if not amount:
                continue
            column = self.snapshot.find_column(name)
            if column is None and name in holdings.terms:
                self._try_to_add(name, holdings.terms[name], stated=amount)
            elif column is None:
                self._faults[name] = "has no prices"
            else:
                worth = amount - holdings.leverage.get(name, 0)
                earlier = by_column.get(column, Holding(column, 0, self._get_currency(name), 0))
                worth += earlier.worth or 0
                by_column[column] = replace(earlier, amount=earlier.amount + amount, worth=worth)
        shares = (
            holdings.shares.rename(self.snapshot.find_column).to_dict()
            if holdings.is_in_shares
            else {}
        )
        for column, holding in by_column.items():
            if holding.amount:
                stated_in = self._find_unit(holding, shares.get(column))
                stated = None if stated_in is None else holding.worth
                self._try_to_add(column, replace(holding, stated_in=stated_in), stated=stated)

    def _find_unit(self, holding: Holding, shares: float | None) -> str | None:
        """Return the currency of shares' value, if their price had not been converted."""
        currency = self.snapshot.price_currency(holding.underlying) or holding.currency
        if not shares or currency is None or self.snapshot.data is None:
            return None
        today = Quotes(self.snapshot)
        with suppress(InputError):  # which adding the position will report
            ratio = abs((holding.worth or 0) / shares) / today.price(holding.underlying)
            if abs(math.log(ratio / today.fx(currency))) < abs(math.log(ratio)):
                return None
        return currency

    def _add_instruments(self) -> None:
        holdings = self.holdings
        for name, leg in holdings.legs.items():
            is_derivative = name in holdings.stated_values
            leg = replace(leg, currency=self._get_currency(name))
            self._try_to_add(name, leg, "proxy" if is_derivative else "security")
        for name, instrument in holdings.instruments.items():
            self._try_to_add(name, instrument, stated=0)
        for name, item in holdings.unresolved.items():
            if name in holdings.terms:
                terms = holdings.terms[name]
                is_priced = self.snapshot.find_column(name) is not None
                if isinstance(terms, Bond) and is_priced and not np.isnan(item.amount):
                    terms = Holding(name, item.amount, terms.currency, stated_in=item.currency)
                is_future = isinstance(terms, Holding) and item.kind != "unconverted"
                is_future |= isinstance(terms, Holding) and terms.worth == 0
                kind = "future" if is_future else None
                self._try_to_add(name, terms, kind, holdings.stated_values.get(name, 0))
            elif item.kind != "currency":
                self._faults[name] = f"is {item.reason}"

    def _add_currencies(self) -> None:
        """Add an export's foreign cash, and the columns that currencies were mapped to."""
        self._faults |= self._unquoted
        for code, amount in self.holdings.foreign_cash.items():
            if amount and self._bears_risk(code):
                name = f"{code} cash"
                name += " (converted)" if name in self._by_name else ""
                self._try_to_add(name, Holding(None, amount, code))
        for proxy, amount in self.holdings.fx_exposures.items():
            column = self.snapshot.find_column(proxy)
            if column is None:
                self._faults[proxy] = "has no prices"
            elif amount:
                self._add(self._name_rate(column), Holding(column, amount, worth=0), "currency")

    def _name_rate(self, column: Hashable) -> Hashable:
        """Return the name of a mapped currency's row: its column's, unless that is held too."""
        namesake = self._by_name.get(column)
        return column if namesake is None or namesake.kind == "currency" else f"{column} (rate)"

    def _buy(self, amounts: pd.Series, what: str) -> dict[Hashable, float]:
        """Return the multiples that have these exposures. An asset that is not held is added."""
        columns = {name: self.snapshot.find_column(name) for name in amounts.index}
        unknown = [x for x, column in columns.items() if column is None and x not in self._by_name]
        if unknown:
            raise InputError(
                f"There are no prices for {labels.listing(unknown)}, in {what}. Add them, or in "
                "place of a group name its assets."
            )
        multiples: dict[Hashable, float] = {}
        assumed = []

        def buy(name: Hashable, amount: float, unit: Holding, kind: str | None = None) -> None:
            try:
                position = self._by_name.get(name) or self._add(name, unit, kind)
            except MissingDataError as error:
                raise InputError(f"{name}, in {what}, {error}.") from None
            if not position.exposure:
                raise InputError(f"{name} has no exposure to trade by. Give a new instrument.")
            multiples[name] = multiples.get(name, 0) + amount / position.exposure

        stated = self._list_price_currencies()
        for name, amount in amounts.items():
            column = columns[name]
            row = name if name in self._by_name else column
            code = stated.get(column, self.holdings.currencies.get(name))
            is_unknown = (
                row not in self._by_name and code is None and bool(self.holdings.currencies)
            )
            if is_unknown and self.snapshot.price_currency(column) is None:
                assumed.append(name)
            buy(
                row, amount, Holding(column, 1.0, code if code and self._bears_risk(code) else None)
            )
            if code in self.holdings.rate_columns:
                proxy, multiple = self.holdings.rate_columns[code]
                rate = self.snapshot.find_column(proxy)
                buy(
                    self._name_rate(rate),
                    amount * multiple,
                    Holding(rate, 1.0, worth=0),
                    "currency",
                )
        if assumed:
            warn(
                f"The prices of {labels.listing(assumed, 4)}, in {what}, are taken to be in the "
                "book's currency. Say which they are in by --price-currency NAME=CODE, or "
                "Market(currencies=).",
                DoubtfulResultWarning,
            )
        return multiples

    def _list_price_currencies(self) -> dict[Hashable, str]:
        """Return the currency that an export states for each column of the prices."""
        stated = {}
        for name, code in self.holdings.currencies.items():
            underlying = getattr(self.holdings.terms.get(name), "underlying", name)
            stated[self.snapshot.find_column(underlying)] = code
        return {column: code for column, code in stated.items() if column is not None}

    def _add_benchmark(self, weights: pd.Series) -> dict[Hashable, float]:
        multiples = self._buy(weights * self.value, "the benchmark")
        if not self.value > 0:
            raise InputError(
                "A benchmark is held at the book's value, which is none. Add the cash."
            )
        return multiples

    def _add_trades(self, trades: Any) -> dict[Hashable, float]:
        amounts, instruments = split_instruments(trades)
        multiples = self._buy(read_amounts(amounts, "trades"), "the trades")
        for name, instrument in instruments.items():
            row = f"{name} (trade)" if name in self._by_name else name
            try:
                self._add(row, instrument)
            except MissingDataError as error:
                raise InputError(f"{name}, in the trades, {error}.") from None
            multiples[row] = 1.0
        return multiples

    def keep_held(self) -> "Valuation":
        """Return the valuation of only the book's own positions, which are the first ones.

        It has the trades in those, and a benchmark that has no others.
        """
        n_held = np.count_nonzero(self.held)
        own = copy(self)
        for name in "active", "factors", "exposures", "is_linear", "factor_sizes":  # all cached
            vars(own).pop(name, None)
        own.positions = self.positions[:n_held]
        own.names = self.names[:n_held]
        own.held = self.held[:n_held]
        own.trades = None if self.trades is None else self.trades[:n_held]
        own.benchmark = None
        if self.benchmark is not None and not self.benchmark[n_held:].any():
            own.benchmark = self.benchmark[:n_held]
        return own

    @cached_property
    def active(self) -> Array | None:
        """The multiples of the book less the benchmark."""
        if self.benchmark is None:
            return None
        active = self.held - self.benchmark
        return np.where(np.abs(active) < _ROUNDING, 0, active)

    @cached_property
    def factors(self) -> list[Factor]:
        """All that the positions depend on: prices first, and otherwise in the book's order."""
        factors = dict.fromkeys(x for position in self.positions for x in position.factors)
        order = [*_BUMPS]
        return sorted(
            factors, key=lambda x: (order.index(x.kind), x.years and (x.subject, x.years))
        )

    @cached_property
    def exposures(self) -> Array:
        """Each position's exposure, shape (n_positions,)."""
        return np.array([position.exposure for position in self.positions])

    @cached_property
    def is_linear(self) -> bool:
        """Whether every position's P&L is an amount times one factor's move."""
        return all(position.is_linear for position in self.positions)

    def tabulate_sensitivities(self, factors: Sequence[Hashable] | pd.Index) -> sparse.csr_array:
        """Return the gain for a unit move of each named factor, shape (n_positions, n_factors)."""
        places = {name: k for k, name in enumerate(factors)}
        cells = [
            (row, places[factor.name], sensitivity)
            for row, position in enumerate(self.positions)
            for factor, sensitivity in zip(position.factors, position.sensitivities, strict=True)
            if factor.name in places
        ]
        rows, columns, values = np.array(cells).reshape(-1, 3).T
        shape = len(self.positions), len(places)
        return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape)

    @cached_property
    def factor_sizes(self) -> pd.Series:
        """The book's gross size, shared out among its factors by how much each moves a position."""
        sizes = dict.fromkeys((factor.name for factor in self.factors), 0.0)
        for position, held in zip(self.positions, self.held, strict=True):
            usual_moves = [_USUAL_MOVES[factor.kind] for factor in position.factors]
            risks = np.abs(position.sensitivities) * usual_moves
            size = held * max(abs(position.exposure), abs(position.value))
            for factor, risk in zip(position.factors, risks, strict=True):
                sizes[factor.name] += size * risk / (risks.sum() or 1)
        return pd.Series([*sizes.values()], pd.Index([*sizes], tupleize_cols=False))

    def revalue(self, quotes: Quotes, n_scenarios: int) -> Array:
        """Return each position's P&L under these quotes, shape (n_positions, n_scenarios)."""
        pnl = np.empty((len(self.positions), n_scenarios))
        for row, position in zip(pnl, self.positions, strict=True):
            with _name_in_errors(position.name):
                row[:] = position.revalue(quotes)
                if not np.isfinite(row.sum()):
                    raise InputError(_explain_overflow(position))
        unknown = set(get_asked_factors(quotes)).difference(self.factors)
        if unknown:
            raise InputError(
                f"An instrument reads {labels.listing(x.name for x in unknown)} in scenarios, but "
                "not today. Make its value ask for the same quotes in both."
            )
        return pnl

    def get_currency(self, position: Position) -> str | None:
        """Return the currency that a position is in; for a forward, its foreign one."""
        foreign = [str(x.subject) for x in position.factors if x.kind == "currency"]
        stated = self.holdings.currencies.get(position.name)
        return (
            foreign[0] if foreign else split_unit(stated)[0] if stated else self.snapshot.currency
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the table of `Book.valuation`, for the positions as they are listed."""

        def measure_vega(position: Position) -> float:
            if not any(factor.kind == "volatility" for factor in position.factors):
                return 0.0
            levels = {x: self.snapshot.level(x) for x in position.factors if x.kind == "volatility"}
            bump = _BUMPS["volatility"] * min(levels.values()) * np.array([1, -1])
            moves = {x.name: np.log1p(bump / level) for x, level in levels.items()}
            up, down = position.revalue(Quotes(self.snapshot, moves, adds_points=True))
            return float((up - down) / (2 * bump[0]) * _POINT)

        records = [
            {
                "kind": position.kind,
                "currency": self.get_currency(position),
                "value": position.value,
                "exposure": position.exposure,
                "delta": 0.0
                if position.kind == "currency"
                else position.sum_sensitivities("price"),
                "vega": measure_vega(position),
                "dv01": 0.0 - _BASIS_POINT * position.sum_sensitivities("yield"),
            }
            for position in self.positions
        ]
        return pd.DataFrame(records, self.names)
