"""Currency codes, quoted pairs, and the crosses that follow from them."""

import math
import re
from collections.abc import Hashable, Mapping

import pandas as pd

from tailparity._core.errors import InputError

Pairs = Mapping[tuple[str, str], pd.Series]  # by (base, quote): units of quote for one base

_MINOR_UNITS = {"GBp": "GBP", "GBX": "GBP", "ZAc": "ZAR", "ZAC": "ZAR", "ILA": "ILS"}
_MINOR_UNIT = 0.01
# Generous bounds on the units that a dollar has bought since 1990.
_PER_DOLLAR = {
    "USD": (1, 1),
    "EUR": (0.6, 1.23),
    "GBP": (0.45, 0.98),
    "CHF": (0.68, 1.9),
    "CAD": (0.9, 1.65),
    "AUD": (0.89, 2.15),
    "NZD": (1.1, 2.7),
    "SGD": (1.15, 2),
    "JPY": (70, 200),
    "HKD": (7.6, 8),
    "CNY": (4.5, 9),
    "DKK": (4.5, 9.5),
    "SEK": (5, 13),
    "NOK": (4.5, 13),
    "PLN": (1.9, 5.5),
    "CZK": (14, 43),
    "HUF": (130, 480),
    "MXN": (2.5, 30),
    "INR": (16, 120),
    "KRW": (650, 2100),
    "TWD": (24, 36),
    "ZAR": (2.4, 22),
}
_CHECKED_FROM = "1990"


def split_unit(currency: object) -> tuple[str, float]:
    """Return a currency's code and the worth of one unit in it: for pence, ("GBP", 0.01)."""
    if not isinstance(currency, str) or not re.fullmatch(r"[A-Za-z]{3}", currency):
        raise InputError(f"{currency!r} is no currency. Give a code such as USD, or GBp for pence.")
    if currency in _MINOR_UNITS:
        return _MINOR_UNITS[currency], _MINOR_UNIT
    return currency.upper(), 1.0


def parse_pair(name: Hashable) -> tuple[str, str]:
    """Return the base and the quote currency of "EURUSD", "EUR/USD" or "EURUSD=X"."""
    found = re.fullmatch(r"([A-Z]{3})[ /.]?([A-Z]{3})(=X)?", str(name).strip().upper())
    if not found or found[1] == found[2]:
        raise InputError(
            f"The exchange rate {name} does not name two currencies. Name it as EURUSD, for the "
            "dollars that one euro buys."
        )
    return found[1], found[2]


def require_right_way_up(rates: pd.Series, base: str, quote: str) -> None:
    """Refuse rates that this pair has never had, if their inverses would all be usual."""
    recent = rates.loc[_CHECKED_FROM:]
    if recent.empty or base not in _PER_DOLLAR or quote not in _PER_DOLLAR:
        return
    low = _PER_DOLLAR[quote][0] / _PER_DOLLAR[base][1]
    high = _PER_DOLLAR[quote][1] / _PER_DOLLAR[base][0]
    unusual = recent[~recent.between(low, high)]
    if len(unusual) > 0.01 * len(recent) and (1 / recent).between(low, high).mean() > 0.99:
        raise InputError(
            f"{base}{quote} is {unusual.iloc[-1]:.4g} on {unusual.index[-1]:%Y-%m-%d}, so it is "
            f"probably upside down: it should be the {quote} that one {base} buys. Name the column "
            f"{quote}{base}."
        )


def derive_cross(pairs: Pairs, base: str, quote: str) -> pd.Series | None:
    """Return the units of `quote` for one `base`, by the shortest chain of quoted pairs.

    A cross exists on the dates on which all its legs were quoted. None is for no chain at all.
    """
    chains: dict[str, list[tuple[pd.Series, int]]] = {base: []}
    waiting = [base]
    for currency in waiting:
        for (first, second), rates in pairs.items():
            for start, end, power in (first, second, 1), (second, first, -1):
                if start == currency and end not in chains:
                    chains[end] = [*chains[currency], (rates, power)]
                    waiting.append(end)
    if quote not in chains:
        return None
    cross = math.prod(rates**power for rates, power in chains[quote])
    return pd.Series(cross).dropna()
