"""`Instrument`, and the positions that need no model to price them: stocks, futures, forwards."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity.market._currencies import split_unit
from tailparity.market._quotes import Quotes, Values, get_snapshot

# A forward's rate is doubted if it is this far, in logs, from all recent rates.
_MAX_RATE_GAP = 0.08
_MAX_RATE_RATIO = 3.0
_RECENT = pd.Timedelta(days=730)


class Instrument(ABC):
    """A position that is revalued under each move of the market, and the base of your own.

    A subclass defines `value`. Its risk factors are whatever that asks of the quotes, and its
    sensitivities are found by differences. The manual's :doc:`/reference/instruments` has an
    example.

    See Also
    --------
    Future, FXForward, Bond, Option : The built-in ones.
    Quotes : What `value` may ask for.
    """

    @abstractmethod
    def value(self, quotes: Quotes) -> Values:
        """Return the whole position's value, in the book's currency.

        Parameters
        ----------
        quotes : Quotes
            Today's, or those of many scenarios. Ask for the same things in both.

        Returns
        -------
        float or ndarray
            With anything that was paid out between ``quotes.today.date`` and ``quotes.date``.
        """

    def calibrate(self, today: Quotes) -> "Instrument":
        """Check the terms, and return the instrument to be valued. By default that is itself.

        It is called once, before `value`. Solve here for a spread or a volatility that matches a
        price. An `InputError` that it raises gets the position's name.

        Parameters
        ----------
        today : Quotes

        Returns
        -------
        Instrument
        """
        return self

    def exposure(self, today: Quotes) -> float | None:
        """Return the money that is exposed, in the book's currency.

        Parameters
        ----------
        today : Quotes

        Returns
        -------
        float or None
            None, the default, means the delta if it depends on a price, and otherwise the value.
        """
        return None


def read_future_date(
    given: Any, what: str, today: Quotes, *, may_be_today: bool = False
) -> pd.Timestamp:
    """Return an expiry or a maturity, after refusing one that is no date or has passed."""
    try:
        if isinstance(given, int | float) or (isinstance(given, str) and len(given) < 8):
            raise ValueError
        if isinstance(given, str) and not given[:4].isdecimal():
            raise ValueError  # pandas would guess at "03/02/2020"
        date: pd.Timestamp = pd.Timestamp(given).tz_localize(None).normalize()
    except (TypeError, ValueError, AttributeError):
        raise InputError(f"Its {what} is {given!r}. Give a date as YYYY-MM-DD.") from None
    if not (date > today.date or (may_be_today and date == today.date.normalize())):
        raise InputError(
            f"It expired on {labels.show(date)}, and the market's date is "
            f"{labels.show(today.date)}. Remove it, correct its {what}, or end the market earlier "
            "(--end, or market.until)."
        )
    return date


def choose_currency(today: Quotes, underlying: Hashable, stated: str | None) -> str | None:
    """Return the currency of an underlying's prices: the market's word, or else the stated one."""
    return today.currency_of(underlying) or stated


@dataclass(frozen=True)
class Holding(Instrument):
    """Money that earns an underlying's return; without an underlying, cash.

    Attributes
    ----------
    underlying : hashable or None
    amount : float
        The exposure.
    currency : str or None
        That of the underlying's prices, or of the cash.
    worth : float or None
        Today's value, if that is not the amount. A future's is 0. Only this bears currency risk.
    stated_in : str or None
        The currency of `amount` and `worth`, if that is not the book's.
    price : float or None
        The price that a file shows for a future. It is only checked against the underlying's.
    """

    underlying: Hashable | None
    amount: float
    currency: str | None = None
    worth: float | None = None
    stated_in: str | None = None
    price: float | None = None

    def calibrate(self, today: Quotes) -> "Holding":
        """Return the holding with its amounts converted, and the market's word on its currency."""
        currency = self.currency
        if self.underlying is not None:
            currency = choose_currency(today, self.underlying, currency)
        rate = float(today.fx(self.stated_in))
        worth = None if self.worth is None else self.worth * rate
        return Holding(self.underlying, self.amount * rate, currency, worth)

    def value(self, quotes: Quotes) -> Values:
        """Return the value, in which the price and the currency compound."""
        value = self.amount if self.worth is None else self.worth
        if self.underlying is not None:
            value = value + self.amount * (quotes.growth(self.underlying) - 1)
        if self.currency is None:
            return value
        return value * (quotes.fx(self.currency) / quotes.today.fx(self.currency))

    def exposure(self, today: Quotes) -> float:
        """Return the amount."""
        return self.amount


@dataclass(frozen=True)
class Future(Instrument):
    """Futures contracts. They are worth nothing today, and gain their underlying's return.

    Only the P&L of a foreign future bears currency risk, not its notional value.

    Parameters
    ----------
    underlying : hashable
        The column of the prices: a continuous series of this future, or what it is written on.
    contracts : float
        Negative if short.
    multiplier : float
        The money that one contract gains for each point of its price.
    price : float, optional
        The future's own. By default the last price of the underlying.
    currency : str, optional
        If the market does not state that of the underlying. By default the book's.

    Examples
    --------
    >>> market = read_market("prices.csv")
    >>> book = Book({"hedge": Future("KO", contracts=-2, multiplier=100, price=60)})
    >>> book.valuation(market).loc["hedge", ["value", "exposure"]].tolist()
    [0.0, -12000.0]
    """

    underlying: Hashable
    contracts: float
    multiplier: float
    _: KW_ONLY
    price: float | None = None
    currency: str | None = None

    def calibrate(self, today: Quotes) -> Instrument:
        """Return the notional amount as a position that takes no money."""
        units = checks.number(self.contracts, "contracts")
        units *= checks.positive(self.multiplier, "multiplier")
        currency = choose_currency(today, self.underlying, self.currency)
        if self.price is None:
            price = today.price(self.underlying)
        else:
            price = checks.positive(self.price, "price")
            currency = self.currency or currency
        notional = units * price * today.fx(currency)
        return Holding(self.underlying, notional, currency, worth=0.0)

    def value(self, quotes: Quotes) -> Values:
        """Return the variation margin since today."""
        return self.calibrate(quotes.today).value(quotes)


@dataclass(frozen=True)
class FXForward(Instrument):
    """An exchange of two currencies on a later date.

    Each leg is discounted on its currency's curve. Without one, its rates are 0.

    Parameters
    ----------
    buy, sell : tuple of (str, float)
        A currency and the amount of it, above zero. One amount may be None, for that which makes
        the forward worth nothing today.
    maturity : date or str

    Examples
    --------
    >>> hedge = FXForward(buy=("EUR", 8.3e6), sell=("USD", 9e6), maturity="2016-03-18")
    """

    buy: tuple[str, float | None]
    sell: tuple[str, float | None]
    maturity: Any

    def calibrate(self, today: Quotes) -> "FXForward":
        """Return the forward with both amounts, after checking its rate against the market's."""
        maturity = read_future_date(self.maturity, "maturity", today)
        bought, buy_amount = _read_leg(self.buy, "buy")
        sold, sell_amount = _read_leg(self.sell, "sell")
        if bought == sold or (buy_amount is None and sell_amount is None):
            raise InputError("Give it two different currencies, and the amount of at least one.")
        forward = replace(self, maturity=maturity)
        rate = forward._value_unit(today, bought) / forward._value_unit(today, sold)
        if buy_amount is not None and sell_amount is not None:
            _require_plausible_rate(today, bought, sold, sell_amount / buy_amount)
        buy_amount = buy_amount or (sell_amount or 0) / rate
        return replace(
            forward, buy=(bought, buy_amount), sell=(sold, sell_amount or buy_amount * rate)
        )

    def _value_unit(self, quotes: Quotes, currency: str) -> Values:
        return quotes.fx(currency) * quotes.discount(currency, self.maturity, required=False)

    def _value_legs(self, quotes: Quotes) -> dict[str, Values]:
        return {
            currency: sign * (amount or 0) * self._value_unit(quotes, currency)
            for sign, (currency, amount) in ((1, self.buy), (-1, self.sell))
        }

    def value(self, quotes: Quotes) -> Values:
        """Return the present value of what is bought, less that of what is sold."""
        return sum(self._value_legs(quotes).values())

    def exposure(self, today: Quotes) -> float:
        """Return the present value of the foreign leg; of two, that of the bought one."""
        own = get_snapshot(today).currency
        return next(float(x) for code, x in self._value_legs(today).items() if code != own)


def _read_leg(leg: Any, name: str) -> tuple[str, float | None]:
    if not isinstance(leg, tuple | list) or len(leg) != 2:
        raise InputError(f"Give {name} as a currency and an amount, such as ('USD', 9e6).")
    code, unit = split_unit(leg[0])
    return code, None if leg[1] is None else unit * checks.positive(leg[1], f"The amount to {name}")


def _require_plausible_rate(today: Quotes, bought: str, sold: str, rate: float) -> None:
    """Refuse a contract's rate that is far from all recent ones, and near the inverse or absurd."""
    snapshot = get_snapshot(today)

    def get_recent(code: str) -> Any:
        factor = snapshot.currency_factor(code)
        if factor is None:
            return 1.0
        return snapshot.history(factor).loc[today.date - _RECENT : today.date]

    spot = today.fx(bought) / today.fx(sold)
    recent = pd.Series(get_recent(bought) / get_recent(sold))
    gap = abs(math.log(rate / spot))
    if gap < _MAX_RATE_GAP or recent.min() <= rate <= recent.max():
        return
    if abs(math.log(rate * spot)) < gap / 3 or gap > math.log(_MAX_RATE_RATIO):
        raise InputError(
            f"It pays {rate:.4g} {sold} for one {bought}, and the market's rate is {spot:.4g}. One "
            "of them is probably upside down. Check its amounts, and that a column "
            f"{bought}{sold} holds the {sold} that one {bought} buys."
        )
