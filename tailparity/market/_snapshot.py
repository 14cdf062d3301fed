"""A market as one book sees it on one date: its risk factors, their levels and their history."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import frequency
from tailparity._core.errors import InputError
from tailparity._core.labels import normalize_ticker
from tailparity.market._currencies import derive_cross, split_unit
from tailparity.market._curves import name_tenor
from tailparity.market._factors import Factor
from tailparity.market._market import MarketData

# The proxy for an implied volatility
_PROXY_RATE = 0.02  # of the exponentially weighted mean of squared returns
_PROXY_PREMIUM = 1.1  # of implied over realized volatility
_PROXY_LEVERAGE = 0.04  # the log change for a fall of one standard deviation
_PROXY_REVERSION = 0.1  # the share of such a change that fades in each row
_PROXY_FEWEST_ROWS = 20
_RECENT_ROWS = 20  # a tenor that has no yield in these has been discontinued


class MissingDataError(InputError):
    """The market lacks something that an instrument needs. The text is "needs X: give ..."."""


class ColumnFinder:
    """Finds a name among columns: itself, or the only one with the same normalized ticker."""

    def __init__(self, columns: Iterable[Hashable]) -> None:
        self._columns = set(columns)

    @cached_property
    def _by_ticker(self) -> dict[str, list[Hashable]]:
        by_ticker: dict[str, list[Hashable]] = {}
        for column in self._columns:
            by_ticker.setdefault(normalize_ticker(column), []).append(column)
        return by_ticker

    def find(self, name: Hashable) -> Hashable | None:
        """Return the name's column, or None if it has none or several."""
        if name in self._columns:
            return name
        candidates = self._by_ticker.get(normalize_ticker(name), [])
        return candidates[0] if len(candidates) == 1 else None


class Snapshot:
    """Resolves what instruments ask for into risk factors, and gives their levels on a date.

    Parameters
    ----------
    data : MarketData or pandas.Index
        For a table of returns, which has no levels, only its columns.
    date : pandas.Timestamp
    currency : str or None
        The book's. If it is not known, all positions must be in one.
    aliases : dict
        The column that stands for an underlying of another name.

    Attributes
    ----------
    proxied_vols : dict
        Its keys are the underlyings whose implied volatility is a proxy.
    flat_currencies : dict
        Its keys are the currencies whose rates were taken as 0, for want of a curve.
    """

    def __init__(
        self,
        data: MarketData | pd.Index,
        date: pd.Timestamp,
        currency: str | None,
        aliases: Mapping[Any, Hashable],
    ) -> None:
        self.data = data if isinstance(data, MarketData) else None
        self.date = date
        self.currency = None if currency is None else split_unit(currency)[0]
        self.proxied_vols: dict[Hashable, None] = {}
        self.flat_currencies: dict[str, None] = {}
        self._aliases = aliases
        self._prices = ColumnFinder(data.prices.columns if isinstance(data, MarketData) else data)
        self._only_currency: str | None = None  # that was met, in a book that names none
        self._histories: dict[Factor, pd.Series] = {}
        self._levels: dict[Factor, float] = {}
        self._curves: dict[str, list[Factor]] = {}

    def _require_market(self, what: str) -> MarketData:
        if self.data is None:
            raise MissingDataError(
                f"needs {what}, which a table of returns lacks: give files of prices, or in the "
                "library a Market"
            )
        return self.data

    def find_column(self, name: Hashable) -> Hashable | None:
        """Return the column of the prices that stands for a name, if there is one."""
        return self._prices.find(self._aliases.get(name, name))

    def price_factor(self, name: Hashable) -> Factor:
        """Return the factor of a price."""
        column = self.find_column(name)
        if column is None:
            raise MissingDataError(
                f"needs the prices of {name}: add them, or name a column by --map {name}=COLUMN"
            )
        return Factor(column, "price", column)

    def price_currency(self, name: Hashable) -> str | None:
        """Return the currency that the market states for a price, if it does."""
        if self.data is None or not self.data.currencies:
            return None
        return self.data.currencies.get(normalize_ticker(self.price_factor(name).name))

    def currency_factor(self, code: str | None) -> Factor | None:
        """Return the factor of a currency's price in the book's; None for the book's own."""
        if self.currency is None:
            self._require_one_currency(code)
            return None
        if code is None or code == self.currency:
            return None
        factor = Factor(f"{code} in {self.currency}", "currency", code)
        if factor not in self._histories:
            data = self._require_market(f"the exchange rate of {code}")
            rates = derive_cross(data.pairs, code, self.currency)
            if rates is None:
                raise MissingDataError(
                    f"needs the exchange rate {self.currency}{code}: give exchange rates by --fx "
                    "FILE, or in the library by Market(fx=)"
                )
            self._histories[factor] = rates
        return factor

    def _require_one_currency(self, code: str | None) -> None:
        """Refuse a named currency in a book that has none, unless it can only be the book's."""
        if code is None:
            return
        has_rates = self.data is not None and bool(self.data.pairs)
        if has_rates or self._only_currency not in (None, code):
            raise InputError(
                f"is in {code}, and the book has no currency. Give --currency, or Book(currency=)."
            )
        self._only_currency = code

    def curve_factors(self, code: str | None, is_required: bool) -> list[Factor]:
        """Return the factors of a currency's curve, shortest first; none if it has no curve."""
        curves = {} if self.data is None else self.data.zero_curves
        code = code or self.currency or (next(iter(curves)) if len(curves) == 1 else None)
        if code is not None and code in curves:
            if code not in self._curves:
                last = curves[code].loc[: self.date].iloc[-_RECENT_ROWS:]
                tenors = last.columns[last.notna().any()] if len(last) else last.columns
                self._curves[code] = [
                    Factor(f"{code} {name_tenor(years)}", "yield", code, years)
                    for years in map(float, tenors)
                ]
            return self._curves[code]
        if is_required:
            raise MissingDataError(
                f"needs the {code or 'yield'} curve: give one by --curve {code or 'USD'}=FILE, or "
                "in the library by Market(curves=)"
            )
        self.flat_currencies[code or "the book's currency"] = None
        return []

    @cached_property
    def _implied_vols(self) -> ColumnFinder:
        return ColumnFinder(self._require_market("a price").implied_vols.columns)

    def volatility_factor(self, name: Hashable) -> Factor:
        """Return the factor of an underlying's implied volatility, or of its proxy."""
        price = self.price_factor(name)
        factor = Factor(f"{price.name} vol", "volatility", price.name)
        if factor not in self._histories:
            column = self._implied_vols.find(price.name)
            if column is None:
                column = self._implied_vols.find(name)
            if column is None:
                self._histories[factor] = estimate_implied_vol(self.history(price))
                self.proxied_vols[price.name] = None
            else:
                assert self.data is not None
                self._histories[factor] = self.data.implied_vols[column].dropna()
        return factor

    def find_factor(self, name: Hashable) -> Factor | None:
        """Return the factor of a name, such as "SPY", "USD in EUR", "USD 10Y" or "SPY vol"."""
        if self.find_column(name) is not None:
            return self.price_factor(name)
        if self.data is None or not isinstance(name, str):
            return None
        if name.endswith(" vol") and self.find_column(name.removesuffix(" vol")) is not None:
            return self.volatility_factor(name.removesuffix(" vol"))
        code, _, rest = name.partition(" ")
        if rest == f"in {self.currency}" and any(code in pair for pair in self.data.pairs):
            return self.currency_factor(code)
        if code in self.data.zero_curves:
            return next((x for x in self.curve_factors(code, True) if x.name == name), None)
        return None

    def history(self, factor: Factor) -> pd.Series:
        """Return a factor's levels on the dates that have one, also after the snapshot's."""
        if factor not in self._histories:
            data = self._require_market(f"the price of {factor.name}")
            if factor.kind == "price":
                self._histories[factor] = data.prices[factor.name].dropna()
            else:
                curve = data.zero_curves[str(factor.subject)]
                self._histories[factor] = curve[factor.years].dropna()
        return self._histories[factor]

    def tabulate_history(self, factors: Sequence[Factor]) -> pd.DataFrame:
        """Return the factors' levels side by side, on the union of their dates."""
        names = labels.require_unique(pd.Index([x.name for x in factors]), "risk factors")
        assert self.data is not None
        prices = self.data.prices[[x.name for x in factors if x.kind == "price"]]
        others = [self.history(x).to_frame(x.name) for x in factors if x.kind != "price"]
        table = pd.concat([prices, *others], axis=1, sort=True) if others else prices
        return table[names].dropna(how="all")

    def level(self, factor: Factor) -> float:
        """Return a factor's last level up to the snapshot's date."""
        if factor not in self._levels:
            history = self.history(factor)
            row = int(history.index.searchsorted(self.date, "right")) - 1
            if row < 0:
                raise MissingDataError(
                    f"needs {factor.name}, which has no level by {labels.show(self.date)}: give "
                    "earlier data"
                )
            self._levels[factor] = float(history.to_numpy()[row])
        return self._levels[factor]


def estimate_implied_vol(prices: pd.Series) -> pd.Series:
    """Return a proxy for the history of an implied volatility, from the underlying's prices.

    It is a moving average of realized volatility, which rises further when the price falls, as a
    real one does. The formula is this project's own, and docs/evidence/funds.md tests it.
    """
    returns = pd.Series(np.log(prices)).diff().dropna()
    realized = (returns**2).ewm(alpha=_PROXY_RATE).mean() ** 0.5
    shocks = (returns / realized).fillna(0)
    leverage = shocks.ewm(alpha=_PROXY_REVERSION).mean() / _PROXY_REVERSION
    proxy = _PROXY_PREMIUM * realized * frequency(prices.index) ** 0.5
    proxy = (proxy * np.exp(-_PROXY_LEVERAGE * leverage)).iloc[_PROXY_FEWEST_ROWS:]
    return pd.Series(proxy[proxy > 0])
