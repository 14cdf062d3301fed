"""Whether a table holds prices, returns or percentages, and the checks of each."""

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import frequency
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity.io.prices._fields import rank

KINDS = ("auto", "prices", "returns", "percent", "log-returns")


def _falls(table: pd.DataFrame) -> pd.Series:
    return (table < 0).sum() > 0.1 * table.count()


def infer(table: pd.DataFrame, percent: bool, whole: pd.DataFrame) -> str:
    """Only what is beyond doubt. The table is some or all columns of `whole`."""
    falls = _falls(table)
    if percent:
        return "percent"
    if not falls.any():
        if (table.median() < 1).any() and _falls(whole).any():
            raise InputError("These look like prices, but other columns like returns. Set kind.")
        if _has_no_memory(table):
            raise InputError(
                "The figures are never negative, but have no memory, as prices would. If they are "
                "1 plus the return, take 1 off; otherwise set kind to 'prices' or 'returns'."
            )
        return "prices"
    levels = ~(table <= 0).any() & (table.median() > 5)
    if levels.any():
        raise InputError(
            f"{labels.listing(table.columns[levels])} looks like prices, and "
            f"{labels.listing(table.columns[falls])} like returns. Keep one kind, or set kind."
        )
    periods = frequency(table.index) if isinstance(table.index, pd.DatetimeIndex) else 52
    size, limit = (
        float(np.nanmedian(table.loc[:, falls].abs().mean())),
        0.05 * (252 / periods) ** 0.35,
    )
    beyond = bool((table < -1).any(axis=None))
    if size > limit if beyond else size <= limit / 2:
        return "percent" if beyond else "returns"
    raise InputError(
        f"These are returns of about {size:.2g} in size, which may be fractions or percentages. "
        "Set kind to 'returns', 'percent' or 'log-returns'."
    )


def _has_no_memory(table: pd.DataFrame) -> bool:
    """Fewer rows and columns suffice where all figures lie around 1."""
    jumpy = (table.diff().std() > table.std()) | table.std().isna()
    if ((table.median() - 1).abs() < 0.05).all():
        return len(table) >= 20 and bool(jumpy.mean() >= 0.5)
    return len(table) >= 60 and bool(jumpy.all())


def as_prices(table: pd.DataFrame, picked: bool) -> pd.DataFrame:
    """With a price of zero or less as missing. `picked` says that the user chose the columns."""
    if len(table) < 2:
        raise InputError("There is one row of prices, and a return needs two.")
    if _falls(table).any():
        _refuse(
            table, table < 0, "but a price must be positive. For returns, set kind to 'returns'"
        )
    if not picked and _looks_like_bars(table):
        raise InputError(
            f"The columns {labels.listing(table.columns)} look like one security's high, low, "
            "volume and so on, not like assets. Name the adjusted close in assets."
        )
    faulty = table <= 0
    if faulty.any(axis=None):
        places = (
            f"{table.columns[j]} {table.to_numpy()[i, j]:g} at {labels.show(table.index[i])}"
            for i, j in sorted(
                np.argwhere(faulty.to_numpy()).tolist(), key=lambda x: table.to_numpy()[*x]
            )
        )
        warn(
            "Prices of zero or less have no return, and were read as missing: "
            f"{labels.listing(places, 4)}.",
            SuspectDataWarning,
        )
    return table.mask(faulty)


def _looks_like_bars(table: pd.DataFrame) -> bool:
    """Whether the columns are one security's open, high, low and close, in whatever language.

    A close never passes the high or the low, and equals each of them now and then.
    """
    fields = [str(name).lower() for name in table if rank(str(name)) is not None]
    if len(fields) > 2 or "volume" in fields:  # OPEN and LOW are tickers too
        return True
    prices = table.iloc[:, :6].dropna().to_numpy()
    gaps = prices[:, :, None] - prices[:, None, :]
    touches = (gaps == 0).sum(axis=0)
    capped = (gaps <= 0).all(axis=0) & (touches >= 2) & (touches < len(prices))
    return bool((capped.any(axis=0) & capped.any(axis=1)).any())


def as_returns(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Simple returns, as fractions."""
    never_loses = ~(table <= 0).any() & (table.median() > (5 if kind == "percent" else 0.2))
    _refuse(table, table.notna() & never_loses, "and never loses. For prices, set kind to 'prices'")
    simple = (
        table / 100
        if kind == "percent"
        else table.apply(np.expm1)
        if kind == "log-returns"
        else table
    )
    _refuse(
        table, simple < -1, "a loss of more than everything. For percentages, set kind to 'percent'"
    )
    return simple


def _refuse(table: pd.DataFrame, faulty: pd.DataFrame, reason: str) -> None:
    for i, j in np.argwhere(faulty.to_numpy())[:1]:
        value, date = table.to_numpy()[i, j], labels.show(table.index[i])
        raise InputError(f"{table.columns[j]} has {value:g} at {date}, {reason}.")
