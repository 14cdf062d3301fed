"""What a book holds, as immutable data, and the matching of its names to columns of returns.

Nothing is dropped silently: a position is matched to a column, mapped to a proxy or left out on
request, and otherwise it stops the report.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NoReturn

import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.labels import match_columns
from tailparity.market import Holding, Instrument

Amounts = Mapping[Any, float] | pd.Series
_HALF_CENT = 0.005
_MOST_FAULTS = 10  # that one error names


def read_amounts(given: Any, what: str) -> pd.Series:
    """Return a dict or a Series as finite numbers by name. `what` names it in an error."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{what} must be a dict or a Series by name, such as {{'AAPL': 60_000}}.")
    names = labels.names([*given.keys()])
    if names.empty:
        return _no_amounts()
    return pd.Series(labels.vector(given, names, what), names)


def split_instruments(given: Any) -> tuple[Any, dict[Hashable, Instrument]]:
    """Return the entries of a dict or a Series that are amounts, and those that are instruments."""
    if not isinstance(given, Mapping | pd.Series):
        return given, {}
    instruments = {name: x for name, x in given.items() if isinstance(x, Instrument)}
    if not instruments:
        return given, {}
    return {name: x for name, x in given.items() if name not in instruments}, instruments


def get_last_prices(prices: Amounts | pd.DataFrame) -> pd.Series:
    """Return prices by asset; of a table, each asset's last."""
    return prices.ffill().iloc[-1] if isinstance(prices, pd.DataFrame) else pd.Series(prices)


def sum_by_name(amounts: pd.Series) -> pd.Series:
    """Add up the amounts that have the same name, keeping their order."""
    return amounts.groupby(level=0, sort=False).sum()


def match_amounts(amounts: pd.Series, columns: pd.Index, what: str) -> pd.Series:
    """Return amounts under the names of their columns. Refuse any that has none."""
    matches = match_columns(amounts.index, columns)
    unmatched = amounts.index[~amounts.index.isin(matches)]
    if len(unmatched):
        raise InputError(
            f"There are no prices for {labels.listing(unmatched)}, in {what}. Add them, or in "
            "place of a group name its assets."
        )
    return sum_by_name(amounts.rename(matches))


@dataclass(frozen=True)
class Unresolved:
    """An item of an export whose risk is not known until the user maps it or leaves it out.

    Attributes
    ----------
    kind : {"future", "forward", "swap", "option", "bond", "unconverted", "currency"}
        An unconverted position has its value stated in another currency than the book's. A
        "currency" is the exchange rate risk of the positions in that currency.
    amount : float
        The notional value of a future, a forward or a swap, and otherwise the market value. It is
        NaN if the file does not show it.
    currency : str
        That of an unconverted position's amount.
    n_positions : int
        The positions that are in a "currency".
    """

    kind: Literal["future", "forward", "swap", "option", "bond", "unconverted", "currency"]
    amount: float
    currency: str = ""
    n_positions: int = 0

    @property
    def reason(self) -> str:
        """What the item is, in words that complete "It is ..."."""
        if math.isnan(self.amount) and self.kind == "future":
            return (
                "a future of unknown notional value, which needs a price in the file and its "
                "multiplier, by --multiplier NAME=NUMBER or multipliers"
            )
        if self.kind == "bond":
            return "a bond without a price or a value"
        if math.isnan(self.amount) and self.kind == "option":
            return "an option of unknown value, which needs a price or a value in the file"
        if math.isnan(self.amount) and self.kind != "unconverted":
            return f"a {self.kind} of unknown size, which needs a column of notional values"
        return {
            "future": "a future of this notional value",
            "forward": "a forward of this notional value",
            "swap": "a swap of this notional value",
            "option": "an option of this value",
            "unconverted": f"in {self.currency}, and not converted",
            "currency": f"the currency of {self.n_positions} of the positions",
        }[self.kind]


def _no_amounts() -> pd.Series:
    return pd.Series(dtype=float)


@dataclass(frozen=True, eq=False)
class Holdings:
    """The whole state of a `Book`. Amounts are money in the book's currency, by name.

    Attributes
    ----------
    positions : pandas.Series
    cash, value : float
        `value` also counts options, futures' open P&L and what is left out.
    groups : pandas.Series
        The group of each asset that has one.
    benchmark : pandas.Series or None
        Its weights.
    currency : str or None
    shares : pandas.Series
        The number of shares of each position, where that is known.
    currencies : dict
        The currency of each position that is not in the book's.
    unresolved : dict of Unresolved
    fx_exposures : pandas.Series
        By the column of an exchange rate. They bear risk, and take no money.
    left_out : pandas.Series
    left_out_items : dict of Unresolved
        Those of `left_out` that had been unresolved.
    proxied : tuple
        The positions that were mapped to something other than the same security.
    mappings : tuple of str
        Each mapping in words, for reports and orders.
    ledger : pandas.DataFrame or None
        What became of each row of the file, if the book was read from one.
    guesses : tuple of str
        Each guess of the reader that changed a figure, in words.
    is_in_shares : bool
        Whether the positions are shares times given prices, which may be in other currencies.
    instruments : dict of Instrument
        Those that the user gave. Only a market can value them, so `value` lacks them.
    terms : dict of Instrument
        What an unresolved item or a bond of an export is, for a market that has the data for it.
    stated_values : dict
        What `value` counts for each unresolved item.
    contracts : dict
        The number of each future of an export, where the file states it.
    foreign_cash : dict
        The part of `cash` that is in each other currency, converted to the book's.
    stated_rates : dict
        By currency, the worth of one unit that an export's values imply. It checks the market's.
    legs : dict of Holding
        The parts of `positions` that keep a row of their own in a report, as a mapped future does.
    leverage : dict
        By how much a position exceeds its value, because it was mapped with a multiple.
    aliases : dict
        The column that stands for an instrument's underlying.
    rate_columns : dict
        For each currency that was mapped: its column among `fx_exposures`, and the multiple.
    """

    positions: pd.Series
    cash: float
    value: float
    groups: pd.Series
    benchmark: pd.Series | None
    currency: str | None
    shares: pd.Series = field(default_factory=_no_amounts)
    currencies: Mapping[Any, str] = field(default_factory=dict)
    unresolved: Mapping[Any, Unresolved] = field(default_factory=dict)
    fx_exposures: pd.Series = field(default_factory=_no_amounts)
    left_out: pd.Series = field(default_factory=_no_amounts)
    left_out_items: Mapping[Any, Unresolved] = field(default_factory=dict)
    proxied: tuple[Hashable, ...] = ()
    mappings: tuple[str, ...] = ()
    ledger: pd.DataFrame | None = None
    guesses: tuple[str, ...] = ()
    is_in_shares: bool = False
    instruments: Mapping[Any, Instrument] = field(default_factory=dict)
    terms: Mapping[Any, Instrument] = field(default_factory=dict)
    stated_values: Mapping[Any, float] = field(default_factory=dict)
    contracts: Mapping[Any, float] = field(default_factory=dict)
    foreign_cash: Mapping[str, float] = field(default_factory=dict)
    stated_rates: Mapping[str, float] = field(default_factory=dict)
    legs: Mapping[Any, Holding] = field(default_factory=dict)
    leverage: Mapping[Any, float] = field(default_factory=dict)
    aliases: Mapping[Any, Hashable] = field(default_factory=dict)
    rate_columns: Mapping[Any, tuple[Hashable, float]] = field(default_factory=dict)

    @property
    def long(self) -> float:
        """The sum of the long positions."""
        return float(self.positions.clip(lower=0).sum())

    @property
    def short(self) -> float:
        """The sum of the short positions, which is negative."""
        return float(self.positions.clip(upper=0).sum())

    @property
    def gross(self) -> float:
        """The gross exposure: longs and shorts, added up without their signs."""
        return self.long - self.short

    @property
    def net(self) -> float:
        """The net exposure: the sum of the positions."""
        return self.long + self.short

    @property
    def uncounted(self) -> pd.DataFrame:
        """The rows of the ledger that have an amount and are not counted."""
        if self.ledger is None:
            return pd.DataFrame()
        return self.ledger[~self.ledger["counted"] & (self.ledger["amount"].fillna(0) != 0)]

    @property
    def exposures(self) -> pd.Series:
        """All amounts that bear risk: the positions and the exchange rates, without zeros."""
        amounts = sum_by_name(pd.concat([self.positions, self.fx_exposures]))
        return pd.Series(amounts[amounts != 0])

    @property
    def underlyings(self) -> list[Hashable]:
        """The names of the prices that the instruments, and those of an export, are written on."""
        instruments = (*self.instruments.values(), *self.terms.values())
        names = (getattr(instrument, "underlying", None) for instrument in instruments)
        return [*dict.fromkeys(name for name in names if name is not None)]

    def map_to_proxy(self, name: Hashable, proxy: Hashable, multiple: Any) -> "Holdings":
        """Return the holdings with a position or an unresolved item held as a multiple of a proxy.

        The proxy "cash" makes it cash, and None strikes it out of the book and of its value.
        """
        multiple = checks.number(multiple, f"The multiple of {name}")
        holdings = self
        of_others = replace(self, terms=_drop(self.terms, name)).underlyings
        if name in of_others and multiple == 1 and proxy not in (None, "cash"):
            holdings = replace(self, aliases={**self.aliases, name: proxy})
            if name not in self.unresolved and name not in self.positions.index:
                return holdings._note_mapping(f"the underlying {name}", proxy, multiple)
        if name in self.instruments:
            raise InputError(f"{name} is an instrument. Map its underlying, or leave it out.")
        item = self.unresolved.get(name)
        if item is not None and item.kind == "unconverted":
            return holdings._map_unconverted(name, item, proxy, multiple)
        if item is not None and math.isnan(item.amount):
            raise InputError(f"{name} is {item.reason}. Give that, or leave it out.")

        remaining, amount = holdings._remove(name, "Map")
        worth = self.stated_values.get(name, amount - self.leverage.get(name, 0))
        currency = self.currencies.get(name)
        if proxy is None:
            mapped = replace(remaining, value=self.value - worth)
        elif proxy == "cash":
            foreign_cash = dict(self.foreign_cash)
            if currency is not None:
                foreign_cash[currency] = foreign_cash.get(currency, 0) + worth
            mapped = replace(remaining, cash=self.cash + worth, foreign_cash=foreign_cash)
        else:
            mapped = remaining._add_proxy(
                name, Holding(proxy, amount * multiple, currency, worth), item
            )
            held = self.positions.index
            is_renaming = multiple == 1 and name in held and (proxy == name or proxy not in held)
            if not is_renaming and (item is None or item.kind != "currency"):
                mapped = replace(mapped, proxied=(*self.proxied, name))
        return mapped._note_mapping(f"{name} ({amount:,.0f})", proxy, multiple)

    def _note_mapping(self, what: str, proxy: Hashable, multiple: float) -> "Holdings":
        target = "no position" if proxy is None else str(proxy)
        if multiple != 1 and proxy not in (None, "cash"):
            target = f"{multiple:g} times {proxy}"
        return replace(self, mappings=(*self.mappings, f"{what} as {target}"))

    def _map_unconverted(
        self, name: Hashable, item: Unresolved, proxy: Hashable, multiple: float
    ) -> "Holdings":
        """Change what an item is held in. It stays unresolved, until a market converts it."""
        held = self.terms.get(name)
        if proxy is None:
            mapped, _ = self._remove(name, "Map")
        elif math.isnan(item.amount):
            raise InputError(f"{name} has no value to map. Give it one, or leave it out.")
        else:
            if not isinstance(held, Holding):
                held = Holding(None, item.amount, item.currency, stated_in=item.currency)
            worth = held.amount if held.worth is None else held.worth
            held = replace(held, price=None)
            if proxy == "cash":
                held = replace(held, underlying=None, amount=worth, worth=None)
            else:
                held = replace(held, underlying=proxy, amount=held.amount * multiple, worth=worth)
            mapped = replace(self, terms={**self.terms, name: held})
        return mapped._note_mapping(f"{name} ({item.amount:,.0f} {item.currency})", proxy, multiple)

    def _add_proxy(self, name: Hashable, held: Holding, item: Unresolved | None) -> "Holdings":
        """Add the exposure that stands for `name`.

        A security passes its group, its shares and its currency to the proxy. A derivative keeps a
        row of its own, and so does a security whose proxy is held in another currency.
        """
        proxy = held.underlying
        groups = self.groups
        if item is None and name in groups.index and proxy not in groups.index:
            groups = pd.Series(groups.to_dict() | {proxy: groups.get(name)}, dtype=object)
        added = pd.Series([held.amount], [proxy])
        if item is not None and item.kind == "currency":
            fx_exposures = sum_by_name(pd.concat([self.fx_exposures, added]))
            rate_columns = {**self.rate_columns, name: (proxy, held.amount / (item.amount or 1))}
            return replace(self, fx_exposures=fx_exposures, rate_columns=rate_columns)
        mapped = replace(
            self,
            groups=groups,
            positions=sum_by_name(pd.concat([self.positions, added])),
            shares=self.shares.rename({name: proxy}),
        )
        is_held = proxy in self.positions.index
        if item is not None or (is_held and self.currencies.get(proxy) != held.currency):
            return replace(mapped, legs={**self.legs, name: held})
        excess = self.leverage.get(proxy, 0) + held.amount - (held.worth or 0)
        currencies = {**self.currencies, **({proxy: held.currency} if held.currency else {})}
        return replace(mapped, leverage={**self.leverage, proxy: excess}, currencies=currencies)

    def leave_out(self, name: Hashable) -> "Holdings":
        """Return the holdings with a position or an unresolved item out of every risk figure."""
        remaining, amount = self._remove(name, "Leave out")
        left_out_items = dict(self.left_out_items)
        unresolved = dict(remaining.unresolved)
        currency = self.currencies.get(name)
        if name in self.unresolved:
            left_out_items[name] = self.unresolved[name]
        elif currency in unresolved:  # the position's share of the currency risk goes with it
            risk = unresolved[currency]
            unresolved[currency] = replace(risk, amount=risk.amount - amount)
            if abs(risk.amount - amount) <= _HALF_CENT:
                del unresolved[currency]
        left_out = pd.concat([self.left_out, pd.Series([amount], [name])])
        return replace(
            remaining, unresolved=unresolved, left_out=left_out, left_out_items=left_out_items
        )

    def _remove(self, name: Any, verb: str) -> tuple["Holdings", float]:
        """Return the holdings without a position or an unresolved item, and its amount."""
        without = replace(self, terms=_drop(self.terms, name))
        if name in self.instruments:
            return replace(self, instruments=_drop(self.instruments, name)), math.nan
        if name in self.unresolved:
            amount = self.unresolved[name].amount
            return replace(without, unresolved=_drop(self.unresolved, name)), amount
        if name not in self.positions.index:
            known = labels.listing([*self.instruments, *self.unresolved, *self.positions.index], 20)
            raise InputError(f"The book holds no {name}. {verb} one of {known}.")
        remaining = replace(
            without,
            positions=self.positions.drop([name]),
            legs={key: leg for key, leg in self.legs.items() if leg.underlying != name},
            leverage=_drop(self.leverage, name),
        )
        return remaining, float(self.positions[name])

    def refuse(self, reasons: Mapping[Any, str]) -> NoReturn:
        """Raise one error for all that cannot be valued, largest first, each with its reason."""
        amounts = self.exposures.to_dict() | {key: leg.amount for key, leg in self.legs.items()}
        faults = []
        remedies: dict[str, None] = {}
        is_value_known = all(item.kind != "unconverted" for item in self.unresolved.values())
        for name, text in reasons.items():
            reason, _, remedy = text.partition(": ")  # many positions may share a remedy
            if remedy:
                remedies[f" {remedy[0].upper()}{remedy[1:]}."] = None
            item = self.unresolved.get(name)
            amount = amounts.get(name, math.nan) if item is None else item.amount
            if math.isnan(amount):
                faults.append((math.inf, f"{name} {reason}"))
            else:
                size = f"{amount:,.0f}"
                if item is not None and item.kind == "unconverted":
                    size += f", {item.currency}"
                elif is_value_known and not self.instruments:
                    size += f", {self._share(amount)}"
                faults.append((abs(amount), f"{name} ({size}) {reason}"))
        faults.sort(key=lambda fault: -fault[0])
        named = "; ".join(text for _, text in faults[:_MOST_FAULTS])
        if len(faults) > _MOST_FAULTS:
            named += f"; and {len(faults) - _MOST_FAULTS} more"
        opening = "".join([*remedies][:_MOST_FAULTS]) + " Or map" if remedies else " Map"
        raise InputError(
            f"{named}.{opening} each to a ticker or a proxy among the prices, and a currency to "
            "its exchange rate, by --map NAME=COLUMN or book.mapped. Or add a file with its "
            "prices. Or leave it out by --leave-out NAME or book.without, which the report "
            "will state. For cash, map it to cash; and a row that is no position, to nothing."
        )

    def _share(self, amount: float) -> str:
        """Return an amount in words, as a share of the value, or failing that of the gross."""
        whole = self.value if self.value > 0 else self.gross or 1
        return f"{abs(amount) / whole:.1%} of the book"

    def require_tradable(self, names: pd.Index) -> None:
        """Refuse positions that are held as proxies, are unresolved, or are not among `names`."""
        if self.proxied:
            raise InputError(
                f"{labels.listing(self.proxied)} is mapped to a proxy, which cannot be traded in "
                "its place. Leave it out."
            )
        if self.instruments:
            raise InputError(
                f"{labels.listing(self.instruments)} cannot be traded by weights. Leave it out."
            )
        held = self.positions.index[self.positions != 0]
        reasons = dict.fromkeys(held[~held.isin(match_columns(held, names))], "has no prices")
        reasons |= {name: f"is {item.reason}" for name, item in self.unresolved.items()}
        if reasons:
            self.refuse(reasons)


def _drop(mapping: Mapping[Any, Any], name: Hashable) -> dict[Any, Any]:
    return {key: value for key, value in mapping.items() if key != name}
