"""What a book holds, as immutable data, and the matching of its names to columns of returns.

Nothing is dropped silently: a position is matched to a column, mapped to a proxy or left out on
request, and otherwise it stops the report.
"""

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError

Amounts = Mapping[Any, float] | pd.Series
_HALF_CENT = 0.005
_MOST_FAULTS = 10  # that one error names


def read_amounts(given: Any, what: str) -> pd.Series:
    """Return a dict or a Series as finite numbers by name. `what` names it in an error."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"{what} must be a dict or a Series by name, such as {{'AAPL': 60_000}}.")
    names = labels.names([*given.keys()])
    return pd.Series(labels.vector(given, names, what), names)


def get_last_prices(prices: Amounts | pd.DataFrame) -> pd.Series:
    """Return prices by asset; of a table, each asset's last."""
    return prices.ffill().iloc[-1] if isinstance(prices, pd.DataFrame) else pd.Series(prices)


def sum_by_name(amounts: pd.Series) -> pd.Series:
    """Add up the amounts that have the same name, keeping their order."""
    return amounts.groupby(level=0, sort=False).sum()


def normalize_ticker(name: Hashable) -> str:
    """Return one spelling, BRK-B, for BRK.B, brk-b and Bloomberg's BRK/B US Equity."""
    ticker = re.sub(r" US( EQUITY)?$", "", str(name).strip().upper())
    return re.sub(r"[./ ]", "-", ticker)


def match_columns(names: Iterable[Hashable], columns: pd.Index) -> dict[Hashable, Hashable]:
    """Return each name's column: its own, or the only one with the same normalized ticker.

    A name that has no column, or several, is not in the result.
    """
    by_ticker: dict[str, list[Hashable]] = {}
    for column in columns:
        by_ticker.setdefault(normalize_ticker(column), []).append(column)
    matches = {}
    for name in names:
        candidates = [name] if name in columns else by_ticker.get(normalize_ticker(name), [])
        if len(candidates) == 1:
            matches[name] = candidates[0]
    return matches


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
    kind : {"future", "forward", "swap", "option", "unconverted", "currency"}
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

    kind: Literal["future", "forward", "swap", "option", "unconverted", "currency"]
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

    def map_to_proxy(self, name: Hashable, proxy: Hashable, multiple: Any) -> "Holdings":
        """Return the holdings with a position or an unresolved item held as a multiple of a proxy.

        The proxy "cash" makes it cash, and None strikes it out of the book and of its value.
        """
        item = self.unresolved.get(name)
        if item is not None and item.kind == "unconverted":
            raise InputError(f"{name} is {item.reason}. Convert its value, or leave it out.")
        if item is not None and math.isnan(item.amount):
            raise InputError(f"{name} is {item.reason}. Give that, or leave it out.")
        remaining, amount = self._remove(name, "Map")
        exposure = amount * checks.number(multiple, f"The multiple of {name}")
        if proxy is None:
            mapped = replace(remaining, value=self.value - amount)
            target = "no position"
        elif proxy == "cash":
            mapped = replace(remaining, cash=self.cash + amount)
            target = "cash"
        else:
            held = self.positions.index
            is_renaming = multiple == 1 and name in held and (proxy == name or proxy not in held)
            mapped = remaining._add_proxy(name, proxy, exposure, is_renaming)
            target = str(proxy) if multiple == 1 else f"{multiple:g} times {proxy}"
        return replace(mapped, mappings=(*self.mappings, f"{name} ({amount:,.0f}) as {target}"))

    def _add_proxy(
        self, name: Hashable, proxy: Hashable, exposure: float, is_renaming: bool
    ) -> "Holdings":
        """Add the exposure that stands for `name`. The proxy inherits its group and its shares."""
        groups = self.groups
        if name in groups.index and proxy not in groups.index:
            groups = pd.Series(groups.to_dict() | {proxy: groups.get(name)}, dtype=object)
        added = pd.Series([exposure], [proxy])
        if name in self.currencies.values():
            fx_exposures = sum_by_name(pd.concat([self.fx_exposures, added]))
            return replace(self, groups=groups, fx_exposures=fx_exposures)
        return replace(
            self,
            groups=groups,
            positions=sum_by_name(pd.concat([self.positions, added])),
            shares=self.shares.rename({name: proxy}),
            proxied=self.proxied if is_renaming else (*self.proxied, name),
        )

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
        if name in self.unresolved:
            others = {key: item for key, item in self.unresolved.items() if key != name}
            return replace(self, unresolved=others), self.unresolved[name].amount
        if name not in self.positions.index:
            known = labels.listing([*self.unresolved, *self.positions.index], 20)
            raise InputError(f"The book holds no {name}. {verb} one of {known}.")
        return replace(self, positions=self.positions.drop([name])), float(self.positions[name])

    def require_resolved(self, columns: pd.Index) -> None:
        """Refuse unresolved items and positions without a column, all at once, largest first."""
        exposures = self.exposures
        matches = match_columns(exposures.index, columns)
        faults = [
            (amount, f"{name} ({amount:,.0f}, {self._share(amount)}) has no prices")
            for name, amount in exposures.items()
            if name not in matches
        ]
        for name, item in self.unresolved.items():
            size = item.currency if item.kind == "unconverted" else self._share(item.amount)
            if math.isnan(item.amount):
                faults.append((math.inf, f"{name} is {item.reason}"))
            else:
                text = f"{name} ({item.amount:,.0f}, {size}) is {item.reason}"
                faults.append((item.amount, text))
        if faults:
            faults.sort(key=lambda fault: -abs(fault[0]))
            named = "; ".join(text for _, text in faults[:_MOST_FAULTS])
            if len(faults) > _MOST_FAULTS:
                named += f"; and {len(faults) - _MOST_FAULTS} more"
            raise InputError(
                f"{named}. Map each to a ticker or a proxy among the prices, and a currency to its "
                "exchange rate, by --map NAME=COLUMN or book.mapped. Or add a file with its "
                "prices. Or leave it out by --leave-out NAME or book.without, which the report "
                "will state. For cash, map it to cash; and a row that is no position, to nothing."
            )
        if exposures.empty:
            raise InputError("The book has no positions to report on.")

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
        if self.positions.any() or self.unresolved:
            self.require_resolved(names.union(self.fx_exposures.index))
