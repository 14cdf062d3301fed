"""Currency codes, quoted pairs, and the crosses that follow from them."""

import math
import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity.io import read_currency

Pairs = Mapping[tuple[str, str], pd.Series]  # by (base, quote): units of quote for one base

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
# Near 1, a rate's inverse is within those bounds too. For such currencies, these are the hundredths
# that a dollar bought in each year from 1999: geometric means of the ECB's reference rates.
_FIRST_YEAR = 1999
_YEARLY_PER_DOLLAR = {
    "USD": "100 " * 28,
    "EUR": """94 108 112 106 88 80 80 80 73 68 72 76 72 78 75 75 90 90 89 85 89 88 85 95 92 92 89
        86""",
    "GBP": "62 66 69 67 61 55 55 54 50 54 64 65 62 63 64 61 65 74 78 75 78 78 73 81 80 78 76 74",
    "CHF": """150 169 169 155 135 124 125 125 120 108 108 104 89 94 93 91 96 99 98 98 99 94 91 95 90
        88 83 78""",
    "CAD": """149 148 155 157 140 130 121 113 107 106 114 103 99 100 103 110 128 132 130 130 133 134
        125 130 135 137 140 137""",
    "AUD": """155 172 193 184 154 136 131 133 119 118 127 109 97 97 104 111 133 134 130 134 144 145
        133 144 151 152 155 144""",
    "NZD": """189 220 238 216 172 151 142 154 136 141 158 139 126 124 122 120 143 143 141 145 152
        154 141 158 163 165 172 170""",
    "SGD": """169 172 179 179 174 169 166 159 151 141 145 136 126 125 125 127 137 138 138 135 136
        138 134 138 134 134 131 128""",
}
_FEWEST_DAYS = 180  # of rates, for their means to be compared with whole years'
# These three are differences of logs.
_NEAR = 0.05  # to the known rates, for the inverses
_FAR = 0.05  # from them, for the rates themselves
_CROSS_GAP = 0.03  # between a rate and the cross of others
_TIMES_NEARER = 3  # that the inverse must be to what is known


def split_unit(currency: object) -> tuple[str, float]:
    """Return a currency's code and the worth of one unit in it: for pence, ("GBP", 0.01)."""
    if not isinstance(currency, str) or not re.fullmatch(r"[A-Za-z]{3}", currency):
        raise InputError(f"{currency!r} is no currency. Give a code such as USD, or GBp for pence.")
    code, is_minor = read_currency(currency)
    return code, _MINOR_UNIT if is_minor else 1.0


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
    """Refuse rates that this pair has not had on their dates, if it has had their inverses."""
    fault = _compare_with_bounds(rates, base, quote) or _compare_with_years(rates, base, quote)
    if fault:
        raise InputError(
            f"{base}{quote} is {fault}, so it is probably upside down: it should be the {quote} "
            f"that one {base} buys. Name the column {quote}{base}."
        )


def _compare_with_bounds(rates: pd.Series, base: str, quote: str) -> str | None:
    recent = rates.loc[_CHECKED_FROM:]
    if recent.empty or base not in _PER_DOLLAR or quote not in _PER_DOLLAR:
        return None
    low = _PER_DOLLAR[quote][0] / _PER_DOLLAR[base][1]
    high = _PER_DOLLAR[quote][1] / _PER_DOLLAR[base][0]
    unusual = recent[~recent.between(low, high)]
    if len(unusual) > 0.01 * len(recent) and (1 / recent).between(low, high).mean() > 0.99:
        return f"{unusual.iloc[-1]:.4g} on {unusual.index[-1]:%Y-%m-%d}"
    return None


def _compare_with_years(rates: pd.Series, base: str, quote: str) -> str | None:
    if base not in _YEARLY_PER_DOLLAR or quote not in _YEARLY_PER_DOLLAR:
        return None
    of_quote, of_base = (np.array(_YEARLY_PER_DOLLAR[x].split(), float) for x in (quote, base))
    known = pd.Series(np.log(of_quote / of_base), _FIRST_YEAR + np.arange(len(of_base)))
    rates = rates.loc[str(known.index[0]) : str(known.index[-1])]
    if rates.empty or (rates.index[-1] - rates.index[0]).days < _FEWEST_DAYS:
        return None
    by_year = pd.Series(np.log(rates)).groupby(pd.DatetimeIndex(rates.index).year)
    means = by_year.mean()
    known = known[means.index]
    gaps = (means - known).abs()
    gap = np.average(gaps, weights=by_year.size())
    inverse_gap = np.average((means + known).abs(), weights=by_year.size())
    if inverse_gap > _NEAR or gap < max(_FAR, _TIMES_NEARER * inverse_gap):
        return None
    year = int(gaps.sort_values().index[-1])
    return f"about {np.exp(means[year]):.2f} in {year}, when it was {np.exp(known[year]):.2f}"


def require_consistent(pairs: Pairs) -> None:
    """Refuse a rate that is far from the cross of the others."""
    for (base, quote), rates in pairs.items():
        others = {pair: x for pair, x in pairs.items() if pair != (base, quote)}
        cross = derive_cross(others, base, quote)
        if cross is None:
            continue
        gaps = pd.Series(np.log(rates / cross)).dropna().abs()
        if len(gaps) and gaps.median() > _CROSS_GAP:
            date = gaps.index[gaps >= gaps.median()][-1]
            raise InputError(
                f"{base}{quote} is {rates[date]:.4g} on {date:%Y-%m-%d}, and the other rates make "
                f"it {cross[date]:.4g}. One of them is probably upside down: a column "
                f"{base}{quote} holds the {quote} that one {base} buys. Rename it, or drop it."
            )


def require_stated_rate(code: str, own: str, stated: float, rate: float) -> None:
    """Refuse a market's rate, in `own` for one `code`, whose inverse a file's values show."""
    gap = abs(math.log(stated / rate))
    if gap > max(_FAR, _TIMES_NEARER * abs(math.log(stated * rate))):
        raise InputError(
            f"The positions' values, over quantity times price, make one {code} worth {stated:.4g} "
            f"{own}, and the market's rate makes it {rate:.4g}. That is probably upside down: a "
            f"column {own}{code} holds the {code} that one {own} buys. Name it the other way round."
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
