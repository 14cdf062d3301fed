"""`Option`: calls and puts under Black-Scholes-Merton, with a volatility that sticks to the strike.

References
----------
Merton (1973), "Theory of rational option pricing".

Cox, Ross and Rubinstein (1979), "Option pricing: a simplified approach".
"""

import math
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity.market._instruments import Holding, Instrument, choose_currency, read_future_date
from tailparity.market._quotes import Quotes, Values, get_snapshot

_VOLATILITY_BOUNDS = 1e-4, 10.0
_MAX_GIVEN_VOLATILITY = 5.0
_MAX_DIVIDEND_YIELD = 0.3
_MAX_MONEYNESS = 8.0  # the ratio of the strike to the price, or the inverse
_SMILE_RATIO = 3.0  # of an option's volatility to the market's at the money, or the inverse
_SMILE_SLOPE = 0.5  # added to that for each standard deviation from the price to the strike
_PREMIUM_RATIO = 2.0
# Narrower bounds on that ratio, for a premium that is nearer a tenth of the usual or ten times it
_LOWEST_RATIO_BELOW = 0.6  # for a strike below the price
_LOWEST_RATIO_ABOVE = 0.5
_HIGHEST_RATIO = 1.8
_PROXY_ROOM = 1.5  # by which a proxy for the market's volatility widens them
_REVERSION = 2.0  # of a volatility to its median, in a year
_MEDIAN_ROWS = 750
_TICK = 1e-4  # of the strike; a smaller premium may be quoted as 0
_ROUNDING = 1e-9  # of the strike
_TREE_STEPS = 24


@dataclass(frozen=True)
class Option(Instrument):
    """Calls or puts, valued by Black-Scholes-Merton on the curve of their currency.

    Without a curve, rates are 0. Early exercise is not valued, and a report says where it matters.

    Parameters
    ----------
    underlying : hashable
        The column of the prices, whose last must be the traded price that the strike refers to.
    contracts : float
        Negative if short.
    kind : {"call", "put"}
    strike : float
    expiry : date or str
        On that date it is worth its intrinsic value, and bears no more risk than cash.
    multiplier : float, default 100
        The units of the underlying in one contract.
    price : float, optional
        The premium for one unit, which sets the volatility.
    volatility : float, optional
        In place of a price, as a fraction. With neither, it is the market's for the underlying.
    dividend_yield : float, default 0
        Continuous, as a fraction a year.
    european : bool, default False
        Whether it is known that it cannot be exercised early.
    currency : str, optional
        If the market does not state that of the underlying. By default the book's.

    Examples
    --------
    >>> import pandas as pd
    >>> prices = read_market("prices.csv").prices
    >>> market = Market(prices, implied_vols=pd.DataFrame({"KO": 0.2}, prices.index))
    >>> puts = Option("KO", contracts=10, kind="put", strike=60, expiry="2023-03-17", price=1.5)
    >>> Book({"puts": puts}).valuation(market)["value"].round().item()
    1500.0
    """

    underlying: Hashable
    contracts: float
    kind: Literal["call", "put"]
    strike: float
    expiry: Any
    multiplier: float = 100
    _: KW_ONLY
    price: float | None = None
    volatility: float | None = None
    dividend_yield: float = 0.0
    european: bool = False
    currency: str | None = None

    @property
    def _sign(self) -> int:
        return 1 if self.kind == "call" else -1

    def calibrate(self, today: Quotes) -> Instrument:
        """Return the option with its own volatility; on its last day, its payoff as cash."""
        checks.choice(self.kind, ("call", "put"), "kind")
        checks.number(self.contracts, "contracts")
        checks.positive(self.multiplier, "multiplier")
        if abs(checks.number(self.dividend_yield, "dividend_yield")) > _MAX_DIVIDEND_YIELD:
            raise InputError("Its dividend_yield is probably in percent. Give a fraction.")
        option = replace(
            self,
            expiry=read_future_date(self.expiry, "expiry", today, may_be_today=True),
            currency=choose_currency(today, self.underlying, self.currency),
        )
        spot = today.price(self.underlying)
        moneyness = spot / checks.positive(self.strike, "strike")
        if abs(math.log(moneyness)) > math.log(_MAX_MONEYNESS):
            raise InputError(
                f"Its strike is {self.strike:g}, and {self.underlying} is at {spot:.6g}. Give the "
                "prices of the underlying itself, in the strike's unit, and adjusted for the same "
                "splits."
            )
        if option.expiry <= today.date:
            payoff = self.contracts * self.multiplier * max(self._sign * (spot - self.strike), 0)
            return Holding(None, payoff * today.fx(option.currency) + 0.0, option.currency)
        return replace(option, volatility=option._choose_volatility(today), price=None)

    def _choose_volatility(self, today: Quotes) -> float:
        if self.price is not None and self.volatility is not None:
            raise InputError("It has a price and a volatility. Give one of them.")
        if self.price is not None:
            return self._imply_volatility(today, checks.number(self.price, "price"))
        if self.volatility is None:
            return float(today.implied_vol(self.underlying))
        if checks.positive(self.volatility, "volatility") > _MAX_GIVEN_VOLATILITY:
            raise InputError("Its volatility is probably in percent. Give a fraction, such as 0.2.")
        return self.volatility

    def _imply_volatility(self, today: Quotes, price: float) -> float:
        spot = today.price(self.underlying)
        lowest, highest = (self._price_unit(today, x) for x in _VOLATILITY_BOUNDS)
        floor = lowest if self.european else max(lowest, self._sign * (spot - self.strike))
        if price < floor - _ROUNDING * self.strike:
            raise InputError(
                f"Its price of {price:g} is below its intrinsic value of {floor:.6g}, with "
                f"{self.underlying} at {spot:.6g}. Give the price of one unit on the market's "
                "date, or none. A European option may need european=True, or its dividend_yield."
            )
        if price >= highest:
            raise InputError(
                f"Its price of {price:g} is more than it can be worth, with {self.underlying} at "
                f"{spot:.6g}. Give the price of one unit, not of a contract."
            )
        if price <= lowest:  # a price without time value says nothing of the volatility
            return _VOLATILITY_BOUNDS[0]
        return float(brentq(lambda x: self._price_unit(today, x) - price, *_VOLATILITY_BOUNDS))

    def _price_unit(self, quotes: Quotes, volatility: Values) -> Values:
        """Return the premium for one unit of the underlying, in its currency."""
        years = quotes.years_to(self.expiry)
        spot = quotes.price(self.underlying, until=self.expiry)
        spot = spot * math.exp(-self.dividend_yield * years)
        strike = self.strike * quotes.discount(self.currency, self.expiry, required=False)
        sign = self._sign
        if not years:
            return np.maximum(sign * (spot - strike), 0)
        deviation = volatility * math.sqrt(years)
        d1 = np.log(spot / strike) / deviation + deviation / 2
        return sign * (spot * ndtr(sign * d1) - strike * ndtr(sign * (d1 - deviation)))

    def value(self, quotes: Quotes) -> Values:
        """Return the premium of all the contracts; once they have expired, their payoff."""
        if self.volatility is None:
            return self.calibrate(quotes.today).value(quotes)
        quotes.growth(self.underlying)  # so that the underlying is the first of its factors
        premium = self._price_unit(quotes, quotes.implied_vol(self.underlying, self.volatility))
        return self.contracts * self.multiplier * premium * quotes.fx(self.currency)


def strays_from_market(option: Option, today: Quotes) -> bool:
    """Tell whether a calibrated option's volatility and premium are both far from the market's.

    The premium counts too, since deep in the money a cent of it is many points of volatility.
    """
    if option.volatility is None:
        return False
    snapshot = get_snapshot(today)
    history = snapshot.history(snapshot.volatility_factor(option.underlying)).loc[: today.date]
    years = today.years_to(option.expiry)
    level = today.implied_vol(option.underlying)
    if option.volatility == level:
        return False
    median = np.median(history.to_numpy()[-_MEDIAN_ROWS:])
    usual = median - (level - median) * math.expm1(-_REVERSION * years) / (_REVERSION * years)
    distance = math.log(option.strike / today.price(option.underlying)) / usual / math.sqrt(years)
    smile = _SMILE_SLOPE * abs(distance)
    is_proxied = snapshot.find_column(option.underlying) in snapshot.proxied_vols
    room = _PROXY_ROOM if is_proxied else 1
    lowest = (_LOWEST_RATIO_BELOW if distance < 0 else _LOWEST_RATIO_ABOVE) / room
    ratio = option.volatility / usual
    if lowest <= ratio <= (_HIGHEST_RATIO + smile) * room:
        return False
    is_far = max(ratio, 1 / ratio) > (_SMILE_RATIO + smile) * room
    low, high = sorted(option._price_unit(today, x) for x in (option.volatility, usual))
    return bool(high > (_PREMIUM_RATIO if is_far else math.sqrt(10)) * low + _TICK * option.strike)


def measure_early_exercise(option: Option, today: Quotes) -> float:
    """Return what the right to exercise early would add, as a share of a calibrated option's value.

    It is the difference between two binomial trees, in which most of their error cancels.
    """
    years = today.years_to(option.expiry)
    rate = -math.log(today.discount(option.currency, option.expiry, required=False)) / years
    is_useless = option._sign * rate >= 0 and option._sign * option.dividend_yield <= 0
    if option.european or is_useless or option.volatility is None:
        return 0.0
    step = years / _TREE_STEPS
    drift = (rate - option.dividend_yield) * step
    jump = option.volatility * math.sqrt(step)
    up = (1 - math.exp(-jump)) / (math.exp(jump) - math.exp(-jump))  # its probability
    spots = today.price(option.underlying) * np.exp(
        drift * _TREE_STEPS + jump * np.arange(-_TREE_STEPS, _TREE_STEPS + 1, 2)
    )
    values = np.tile(np.maximum(option._sign * (spots - option.strike), 0), (2, 1))
    for _ in range(_TREE_STEPS):
        spots = spots[:-1] * math.exp(jump - drift)
        values = math.exp(-rate * step) * (up * values[:, 1:] + (1 - up) * values[:, :-1])
        values[1] = np.maximum(values[1], option._sign * (spots - option.strike))
    european, american = values[:, 0]
    return float(american / european - 1) if european > _ROUNDING * option.strike else 0.0
