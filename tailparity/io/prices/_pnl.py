"""A file of actual P&L: dates, and an amount of money for one fund or for each of several."""

import os

import pandas as pd

from tailparity._core.errors import InputError
from tailparity.io._files import name_file_in_errors
from tailparity.io.prices._table import Request, read_table
from tailparity.io.tables._source import Spelling


def read_pnl(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Return the amounts by date, with a column for each fund or title in the file."""
    with name_file_in_errors(path):
        file = read_table(path, Spelling(), Request(kind="returns"))
        if not isinstance(file.values.index, pd.DatetimeIndex):
            raise InputError("It must hold dates, and the P&L that was made on each.")
        if file.kind == "returns":
            raise InputError("It holds percentages. Give the P&L in money.")
    return file.values.dropna(axis=1, how="all")
