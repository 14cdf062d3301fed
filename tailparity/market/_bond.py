"""`Bond`: fixed cash flows, discounted on a curve with a constant spread."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.market._instruments import Instrument, read_future_date
from tailparity.market._quotes import Quotes, Values

_MAX_COUPON = 0.25
_SPREAD_BOUNDS = -0.1, 0.5
_FREQUENCIES = 1, 2, 4, 12
_PAR = 100


@dataclass(frozen=True)
class Bond(Instrument):
    """A bond with a fixed coupon, or none. Its value includes the accrued interest.

    Its spread over the curve is constant, so it has no credit risk. Calls, floating coupons and
    inflation links are not modelled.

    Parameters
    ----------
    face : float
        In the bond's currency; negative if short.
    coupon : float
        A fraction of the face a year, such as 0.0225.
    maturity : date or str
        Coupon dates are counted back from it.
    currency : str, optional
        By default the book's. The market needs its curve.
    frequency : {1, 2, 4, 12}, default 2
        Coupons in a year.
    price : float, optional
        The clean price for 100 of face, which sets the spread. Without one the spread is 0.

    Examples
    --------
    >>> note = Bond(face=5e6, coupon=0.0225, maturity="2025-11-15", currency="USD")
    """

    face: float
    coupon: float
    maturity: Any
    currency: str | None = None
    _: KW_ONLY
    frequency: int = 2
    price: float | None = None

    def calibrate(self, today: Quotes) -> "CashFlows":
        """Return the cash flows that are left, with the spread that matches the price."""
        face = checks.number(self.face, "face")
        if not 0 <= checks.number(self.coupon, "coupon") <= _MAX_COUPON:
            raise InputError(
                f"Its coupon is {self.coupon:g}, which is probably in percent. Give a fraction "
                "from 0 to 0.25, such as 0.0225 for 2.25%."
            )
        if self.frequency not in _FREQUENCIES:
            raise InputError(f"Its frequency is {self.frequency!r}. Give 1, 2, 4 or 12.")
        maturity = read_future_date(self.maturity, "maturity", today)
        dates = _list_coupon_dates(maturity, int(self.frequency), today.date)
        amounts = np.full(len(dates) - 1, self.coupon / self.frequency)
        accrued = amounts[0] * ((today.date.to_datetime64() - dates[0]) / (dates[1] - dates[0]))
        amounts[-1] += 1
        is_paid = amounts > 0
        flows = CashFlows(self.currency, dates[1:][is_paid], amounts[is_paid])
        if self.price is not None:
            dirty_price = checks.positive(self.price, "price") / _PAR + accrued
            flows = replace(flows, spread=_solve_spread(flows, today, dirty_price))
        return replace(flows, amounts=face * flows.amounts)

    def value(self, quotes: Quotes) -> Values:
        """Return the present value, with any coupon that was paid since today."""
        return self.calibrate(quotes.today).value(quotes)


@dataclass(frozen=True, eq=False)
class CashFlows(Instrument):
    """Amounts on dates, discounted on their currency's curve plus a continuous spread."""

    currency: str | None
    dates: np.ndarray
    amounts: Array
    spread: float = 0.0

    def value(self, quotes: Quotes) -> Values:
        """Return the present value. An amount that has been paid counts as cash."""
        amounts = self.amounts * np.exp(-self.spread * quotes.years_to(self.dates))
        return quotes.discount(self.currency, self.dates) @ amounts * quotes.fx(self.currency)


def _list_coupon_dates(maturity: pd.Timestamp, frequency: int, today: pd.Timestamp) -> np.ndarray:
    """Return the last coupon date up to today, and all later ones. A month's end stays one."""
    step = 12 // frequency
    n_periods = ((maturity.year - today.year) * 12 + maturity.month - today.month) // step + 2
    months = np.datetime64(f"{maturity:%Y-%m}") - step * np.arange(n_periods)[::-1]
    dates = (months + 1).astype("datetime64[D]") - 1
    if not maturity.is_month_end:
        dates = np.minimum(dates, months.astype("datetime64[D]") + (maturity.day - 1))
    first = int(dates.searchsorted(np.datetime64(today.date()), "right")) - 1
    return np.asarray(dates[first:], "datetime64[us]")


def _solve_spread(flows: CashFlows, today: Quotes, dirty_price: float) -> float:
    """Return the spread at which the cash flows of one unit of face are worth this price."""
    values = today.discount(flows.currency, flows.dates) * flows.amounts
    years = today.years_to(flows.dates)

    def excess(spread: float) -> float:
        return float(values @ np.exp(-spread * years) - dirty_price)

    # Over the last weeks, a cent of rounding is a wide spread.
    low, high = np.array(_SPREAD_BOUNDS) / min(years[-1], 1)
    if not excess(high) < 0 < excess(low):
        raise InputError(
            f"Its price with interest is {_PAR * dirty_price:.4g}, and on the curve it is worth "
            f"{_PAR * values.sum():.4g}. Give the clean price for 100 of face. Map a bond in "
            "default to a proxy."
        )
    return float(brentq(excess, low, high, xtol=1e-14))
