"""The book that was held on a date, as a history keeps it, and its P&L over the next period.

This is the hypothetical P&L of a regulatory backtest: the positions stay as they were, and are
revalued in full under the moves that followed.

References
----------
Basel Committee on Banking Supervision (1996), "Supervisory framework for the use of 'backtesting'
in conjunction with the internal models approach to market risk capital requirements".
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity.book._history import FactorHistory
from tailparity.book._valuation import Position, Valuation
from tailparity.market import (
    CashFlows,
    Factor,
    FXForward,
    Holding,
    Instrument,
    Option,
    Quotes,
    Snapshot,
    get_asked_factors,
    measure_move,
)

# By their names in the file. Their fields' names are in it too.
_INSTRUMENTS: dict[str, Any] = {
    "holding": Holding,
    "cash flows": CashFlows,
    "forward": FXForward,
    "option": Option,
}
_KINDS = {instrument: name for name, instrument in _INSTRUMENTS.items()}
_REVISED = 0.05  # of a position's size, by which later data may change its value on its own date


class Outcome(NamedTuple):
    """What followed a published VaR."""

    date: str
    pnl: float  # NaN if the market lacks some position
    note: str  # why it is NaN, or approximate


@dataclass(frozen=True)
class HeldBook:
    """A book's calibrated instruments, as plain data that JSON can hold.

    Attributes
    ----------
    currency : str or None
    aliases : dict
        The column that stands for an underlying.
    positions : list of dict
        Each has a `name`, a `value`, an `exposure`, `sensitivities` by factor, and the `terms` of
        its instrument, which are None for one of the user's own.
    prices : list of str
        The columns that the positions depend on.
    """

    currency: str | None
    aliases: dict[str, str]
    positions: list[dict[str, Any]]
    prices: list[str]


def keep_book(valuation: Valuation) -> HeldBook:
    """Return what is needed to find a book's P&L once the next period is known."""
    held = [x for x, multiple in zip(valuation.positions, valuation.held, strict=True) if multiple]
    factors = (factor for position in held for factor in position.factors)
    return HeldBook(
        currency=valuation.snapshot.currency,
        aliases={str(name): str(x) for name, x in valuation.holdings.aliases.items()},
        positions=[*map(_write_position, held)],
        prices=[*dict.fromkeys(str(x.name) for x in factors if x.kind == "price")],
    )


def _write_position(position: Position) -> dict[str, Any]:
    instrument: Any = position.instrument
    terms = None
    if type(instrument) in _KINDS:
        terms = {x.name: _write_term(getattr(instrument, x.name)) for x in fields(instrument)}
        terms["instrument"] = _KINDS[type(instrument)]
        if terms.get("underlying") is not None:
            terms["underlying"] = str(instrument.underlying)
    names = (str(factor.name) for factor in position.factors)
    return {
        "name": labels.show(position.name),
        "value": position.value,
        "exposure": position.exposure,
        "sensitivities": dict(zip(names, position.sensitivities.tolist(), strict=True)),
        "terms": terms,
    }


def _write_term(term: Any) -> Any:
    if isinstance(term, pd.Timestamp):
        return term.isoformat()
    if isinstance(term, tuple):
        return [*map(_write_term, term)]
    if isinstance(term, np.ndarray | np.generic):
        return (term.astype(str) if term.dtype.kind == "M" else term).tolist()
    return term


def _read_instrument(stored: Mapping[str, Any]) -> Instrument:
    terms = dict(stored)
    kind = _INSTRUMENTS[terms.pop("instrument")]
    for key in terms.keys() & {"expiry", "maturity"}:
        terms[key] = pd.Timestamp(terms[key])
    if kind is CashFlows:
        terms["dates"] = np.array(terms["dates"], "datetime64[us]")
        terms["amounts"] = np.array(terms["amounts"])
    instrument: Instrument = kind(**terms)
    return instrument


class _Period:
    """The market's moves from one date to the next row, as a past book sees them."""

    def __init__(
        self, book: HeldBook, today: Snapshot, history: FactorHistory, first: Any, last: Any
    ) -> None:
        source = history.others.columns if today.data is None else today.data
        self._returns = history.others.loc[last] if today.data is None else None
        self._start = Snapshot(source, first, book.currency, book.aliases)
        self._end = Snapshot(source, last, book.currency, book.aliases)
        self.unquoted: dict[Hashable, None] = {}  # the factors whose series end before `last`

    def _measure(self, factor: Factor) -> float:
        if self._returns is not None:
            move = float(self._returns[factor.name])
            if math.isnan(move):
                self.unquoted[factor.name] = None
            return 0.0 if math.isnan(move) else move
        if factor.kind == "volatility":  # a snapshot finds this history only when asked by name
            self._end.volatility_factor(factor.subject)
        elif factor.kind == "currency":
            self._end.currency_factor(str(factor.subject))
        if not (self._end.history(factor).index[-1:] >= self._end.date).any():
            self.unquoted[factor.name] = None
        levels = np.array([self._start.level(factor), self._end.level(factor)])
        return float(measure_move(factor.kind, levels[:1], levels[1:])[0])

    def revalue(self, position: Mapping[str, Any]) -> float | None:
        """Return a position's P&L; None if its terms are unknown, or no longer fit the prices."""
        if position["terms"] is None:
            return None
        instrument = _read_instrument(position["terms"])
        before = Quotes(self._start)
        value = instrument.value(before)
        size = max(abs(position["exposure"]), abs(position["value"]))
        if abs(value - position["value"]) > _REVISED * size:
            return None
        moves: dict[Hashable, Any] = {x.name: self._measure(x) for x in get_asked_factors(before)}
        return float(instrument.value(Quotes(self._start, moves, self._end.date)) - value)

    def approximate(self, position: Mapping[str, Any]) -> float:
        """Return a position's P&L to the first order."""
        pnl = 0.0
        for name, sensitivity in position["sensitivities"].items():
            factor = self._start.find_factor(name)
            if factor is None:
                raise InputError(f"needs {name}")
            pnl += sensitivity * self._measure(factor)
        return pnl


def settle(book: HeldBook, date: str, today: Snapshot, history: FactorHistory) -> Outcome | None:
    """Return the P&L of a book over the row after its date, if today's history has that row."""
    rows = history.moves.index
    first = pd.Timestamp(date).tz_localize(getattr(rows, "tz", None))
    row = int(rows.searchsorted(first, "right"))
    if not 0 < row < len(rows):
        return None
    period = _Period(book, today, history, first, rows[row])
    total = 0.0
    approximated = []
    for position in book.positions:
        try:
            pnl = period.revalue(position)
            if pnl is None:
                approximated.append(position["name"])
                pnl = period.approximate(position)
        except InputError as error:
            fault = str(error).partition(":")[0]
            return Outcome(labels.show(rows[row]), math.nan, f"{position['name']} {fault}")
        total += pnl
    notes = []
    if period.unquoted:
        notes.append(f"{labels.listing(period.unquoted, 3)} had no level, and counts as unmoved")
    if approximated:
        notes.append(f"{labels.listing(approximated, 3)} counts only by its sensitivities")
    return Outcome(labels.show(rows[row]), total, "; ".join(notes))
