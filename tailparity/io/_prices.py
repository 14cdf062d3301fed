"""From price files to returns."""

import os

import numpy as np
import pandas as pd

from tailparity import _checks, _labels
from tailparity._errors import InputError, SuspectDataWarning, warn
from tailparity.io._csv import read_csv

_JUMP = 10  # a price this many times its neighbour is more likely a fault than a move


def read_returns(*paths: str | os.PathLike[str], kind: str = "prices") -> pd.DataFrame:
    """Read simple returns from CSV files of prices.

    A file has a header row, dates as YYYY-MM-DD in its first column and a column per asset. It is
    UTF-8 text separated by commas, and may be gzipped.

    Parameters
    ----------
    *paths : str or path
        Several files are joined on their dates before returns are taken.
    kind : {"prices", "returns"}, default "prices"
        What the files hold. Returns are simple returns, as decimal fractions.

    Returns
    -------
    pandas.DataFrame, shape (n_periods, n_assets)
        Oldest first. Nothing is filled in: a missing price makes the returns into and out of that
        row NaN.

    Raises
    ------
    InputError
        For any other layout, for text among the numbers, and for a price that is not positive.

    Warns
    -----
    SuspectDataWarning
        If a price moves tenfold in one period.
    """
    _checks.choice(kind, ("prices", "returns"), "kind")
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("Give the path of each file as an argument of its own.")
    tables = [_read(path, kind) for path in paths]
    if len({isinstance(table.index, pd.DatetimeIndex) for table in tables}) > 1:
        raise InputError("Files with dates cannot be joined to files without. Add the dates.")
    joined = pd.concat(tables, axis=1, sort=True)
    _labels.unique(joined.columns, "asset names")
    return joined if kind == "returns" else simple_returns(joined)


def simple_returns(prices: pd.DataFrame) -> pd.DataFrame:
    """Each price over the one before, less 1."""
    growth = (prices / prices.shift()).iloc[1:]
    jumps = np.argwhere(((growth >= _JUMP) | (growth <= 1 / _JUMP)).to_numpy())
    if len(jumps):
        places = (f"{growth.columns[j]} at {_labels.show(growth.index[i])}" for i, j in jumps)
        warn(
            f"Prices move tenfold or more in one period: {_labels.listing(places, most=4)}. "
            "They were used as given; check them for bad ticks and unadjusted splits.",
            SuspectDataWarning,
        )
    return growth - 1


def _read(path: str | os.PathLike[str], kind: str) -> pd.DataFrame:
    try:
        table = read_csv(path)
        (_check_prices if kind == "prices" else _check_returns)(table)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    return table


def _check_prices(table: pd.DataFrame) -> None:
    if len(table) < 2:
        raise InputError("There is one row of prices, and a return needs two.")
    if _looks_like_bars(table):
        raise InputError(
            f"The columns {_labels.listing(table.columns)} look like one security's high, low, "
            "volume and so on, not like assets. Keep the date and the adjusted close, and name "
            "that column for the security."
        )
    _refuse(
        table,
        table <= 0,
        "but a price must be positive. Leave a missing price empty; "
        "if the file holds returns, set kind to 'returns'",
    )


def _looks_like_bars(table: pd.DataFrame) -> bool:
    """Whether the columns are one security's open, high, low and close, in whatever language.

    A close never passes the high or the low, and equals each of them now and then.
    """
    fields = {str(name).lower() for name in table} & {"open", "high", "low", "close", "volume"}
    if len(fields) > 2 or "volume" in fields:  # OPEN and LOW are tickers too
        return True
    prices = table.iloc[:, :6].dropna().to_numpy()
    gaps = prices[:, :, None] - prices[:, None, :]
    touches = (gaps == 0).sum(axis=0)
    capped = (gaps <= 0).all(axis=0) & (touches >= 2) & (touches < len(prices))
    return bool((capped.any(axis=0) & capped.any(axis=1)).any())


def _check_returns(table: pd.DataFrame) -> None:
    _refuse(
        table,
        table < -1,
        "a loss of more than everything. Give returns as fractions, 0.01 for 1%, "
        "and leave missing ones empty",
    )
    never_loses = ~(table <= 0).any() & (table.median() > 0.2)
    _refuse(table, table.notna() & never_loses, "and never loses. For prices, set kind to 'prices'")


def _refuse(table: pd.DataFrame, faulty: pd.DataFrame, reason: str) -> None:
    for i, j in np.argwhere(faulty.to_numpy())[:1]:
        value, date = table.to_numpy()[i, j], _labels.show(table.index[i])
        raise InputError(f"{table.columns[j]} has {value:g} at {date}, {reason}.")
