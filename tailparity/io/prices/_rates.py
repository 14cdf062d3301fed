"""The readers of exchange rates, yield curves and implied volatilities, as they are published.

They know the titles of the ECB, FRED, the US Treasury and Cboe. Each returns levels by date, as
fractions, under the names that `Market` takes.
"""

import os
import re
from typing import NamedTuple

import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity.io._files import name_file_in_errors
from tailparity.io.prices._table import Request, read_table
from tailparity.io.tables._source import Spelling

Path = str | os.PathLike[str]

# FRED's DEXUSUK is US money for one unit of the UK's.
_FRED_CURRENCIES = {
    "US": "USD",
    "EU": "EUR",
    "UK": "GBP",
    "JP": "JPY",
    "SZ": "CHF",
    "CA": "CAD",
    "AL": "AUD",
    "NZ": "NZD",
    "CH": "CNY",
    "HK": "HKD",
    "SI": "SGD",
    "KO": "KRW",
    "TA": "TWD",
    "IN": "INR",
    "TH": "THB",
    "MA": "MYR",
    "SL": "LKR",
    "MX": "MXN",
    "BZ": "BRL",
    "SF": "ZAR",
    "SD": "SEK",
    "NO": "NOK",
    "DN": "DKK",
}
# Patterns of a tenor's title, with the currency and whether it is a zero rate, where known.
_TENOR_TITLES = (
    (r"DGS(\d+)(MO|)", "USD", False),  # FRED
    (r"(\d+\.?\d*) (MO|MONTH|YR)", "USD", False),  # the US Treasury
    (r"(?:SVENY|THREEFY)(\d+)()", "USD", True),  # the Federal Reserve Board
    (r".*\bSR_(\d+)([MY])\b.*", "EUR", True),  # the ECB's spot rates
    (r"(\d+\.?\d*) ?([DWMY])[A-Z]*", None, None),
)
_CBOE_UNDERLYINGS = {
    "VIX": "SPX",
    "VXN": "NDX",
    "RVX": "RUT",
    "VXD": "DJX",
    "OVX": "USO",
    "GVZ": "GLD",
    "VXEEM": "EEM",
}
_MAX_FRACTION = 0.25  # a yield in fractions stays below this,
_MAX_FRACTION_CHANGE = 0.002  # and nine of its ten changes below this
_MAX_VOLATILITY = 3.0  # a higher median is in percent


class CurveFile(NamedTuple):
    """The yields in one file, with what its titles show of them."""

    yields: pd.DataFrame  # in columns such as "3M" and "10Y"
    currency: str | None
    are_zero_rates: bool | None


def _read_dated(path: Path, spelling: Spelling) -> pd.DataFrame:
    """Read a table by date. A workbook's sheet follows its name, as in "rates.xlsx#Curve"."""
    file, mark, sheet = os.fspath(path).rpartition("#")
    if mark and os.path.isfile(file) and not os.path.exists(path):
        path = file
        spelling = spelling._replace(sheet=sheet)
    with name_file_in_errors(path):
        try:
            table = read_table(path, spelling, Request(kind="percent")).values
        except InputError as error:
            remedy = f"Write {os.fspath(path)}#SHEET, with the sheet"
            raise InputError(str(error).replace("Set sheet to the one", remedy)) from None
        if not isinstance(table.index, pd.DatetimeIndex):
            raise InputError("It has no dates. Add a column of them.")
    return table.dropna(how="all", axis=1).dropna(how="all")


def read_exchange_rates(path: Path, name: str | None, spelling: Spelling) -> pd.DataFrame:
    """Read exchange rates, in columns such as "EURUSD".

    `name` is the pair of a file with one column, or the base currency of columns that are codes.
    By default that base is the euro, as in the ECB's file.
    """
    table = _read_dated(path, spelling)
    if name is not None and len(name) > 3:
        return _name_only_column(table, name, path)
    base = (name or "EUR").upper()
    if name is None and "EUR" in table:
        raise InputError(
            f"{os.fspath(path)} has a column EUR, so it is not the ECB's. Name the currency of "
            "which one unit buys these rates, as in --fx USD=FILE, or title the columns as EURUSD."
        )

    def name_pair(title: str) -> str:
        title = title.strip().upper()
        fred = re.fullmatch(r"DEX(..)(..)", title)
        if fred and fred[1] in _FRED_CURRENCIES and fred[2] in _FRED_CURRENCIES:
            return _FRED_CURRENCIES[fred[2]] + _FRED_CURRENCIES[fred[1]]
        portal = re.search(r"EXR\.[A-Z]\.([A-Z]{3})\.([A-Z]{3})\.", title)
        if portal:
            return portal[2] + portal[1]
        return base + title if re.fullmatch(r"[A-Z]{3}", title) else title

    return table.drop(columns=base, errors="ignore").rename(columns=name_pair)


def _name_only_column(table: pd.DataFrame, name: str, path: Path) -> pd.DataFrame:
    if table.shape[1] != 1:
        raise InputError(
            f"{os.fspath(path)} has the columns {labels.listing(table.columns)}, so it is open "
            f"which is for {name}. Keep one, or title each column as it is to be named."
        )
    return table.set_axis([name], axis=1)


def read_curve(path: Path, spelling: Spelling) -> CurveFile:
    """Read yields by tenor. They are percent, unless plain titles head tiny, still figures."""
    table = _read_dated(path, spelling)
    tenors = []
    traits = set()
    for title in table.columns:
        for pattern, currency, are_zero_rates in _TENOR_TITLES:
            found = re.fullmatch(pattern, title.strip().upper())
            if found:
                tenors.append(f"{float(found[1]):g}{found[2][:1] or 'Y'}")
                traits.add((currency, are_zero_rates))
                break
        else:
            raise InputError(
                f"{title}, in {os.fspath(path)}, is no tenor. Title the columns as 3M or 10Y."
            )
    currency, are_zero_rates = traits.pop() if len(traits) == 1 else (None, None)
    are_fractions = currency is None and table.abs().max().max() < _MAX_FRACTION
    are_fractions &= table.diff().abs().quantile(0.9).max() < _MAX_FRACTION_CHANGE
    yields = table.set_axis(tenors, axis=1) / (1 if are_fractions else 100)
    return CurveFile(yields, currency, are_zero_rates)


def read_implied_vols(path: Path, name: str | None, spelling: Spelling) -> pd.DataFrame:
    """Read implied volatilities, in a column for each underlying.

    A Cboe index stands for its own underlying, or for `name`. Beside such an index, a column of
    that underlying's prices is passed over.
    """
    table = _read_dated(path, spelling)
    tickers = {x: re.sub(r"^\^|(_HISTORY|CLS)$", "", x.strip().upper()) for x in table.columns}
    indexes = {x: _CBOE_UNDERLYINGS[y] for x, y in tickers.items() if y in _CBOE_UNDERLYINGS}
    if indexes:
        table = table[[*indexes]].rename(columns=indexes)
    if name is not None:
        table = _name_only_column(table[[name]] if name in table else table, name, path)
    table = table.where(table > 0)
    return table / (table.median() > _MAX_VOLATILITY).map({True: 100, False: 1})
