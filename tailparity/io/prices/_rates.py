"""Interest rates by date, from a file as FRED or Kenneth French's library has them."""

import os

import pandas as pd

from tailparity._core.calendar import frequency
from tailparity._core.errors import InputError
from tailparity.io._files import naming_the_file
from tailparity.io.prices._table import Request, read_table
from tailparity.io.tables._source import Spelling

_HIGHEST = 0.25  # a year, on average; the price of a fund or an index is higher


def read_yearly_rates(path: str | os.PathLike[str], spelling: Spelling) -> pd.Series:
    """As fractions. A file's one column is in percent a year, and an RF in percent a period."""
    with naming_the_file(path):
        table = read_table(path, spelling, Request(kind="percent")).values
    if not isinstance(table.index, pd.DatetimeIndex) or ("RF" not in table and table.shape[1] > 1):
        raise InputError(
            f"{os.fspath(path)} must hold dates and one column of rates, in percent a year."
        )
    rates = (table["RF"] * frequency(table.index) if "RF" in table else table.iloc[:, 0]) / 100
    if not rates.mean() < _HIGHEST:
        raise InputError(
            f"{os.fspath(path)} averages {rates.mean():.0%} a year, so it holds no rates. For a "
            "fund, give its prices among the other files, and its name as the rate."
        )
    return rates.dropna()
