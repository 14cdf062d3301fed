"""Whether a table holds prices, returns or percentages, and the checks of each."""

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import frequency
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity.io.tables._titles import Meaning, meaning_of

KINDS = ("auto", "prices", "returns", "percent", "log-returns")


_OTHER_UNIT = 30  # times the other columns' size; between bonds and stocks there are about 15
_FEW_COLUMNS, _RESTLESS, _HUGE = 12, 0.1, 10_000  # a usual move in logs; times the least price
_FEW_ROWS = 20  # which cannot show whether figures have a memory


def _falls(table: pd.DataFrame) -> pd.Series:
    values = table.to_numpy()
    if not (values < 0).any():
        return pd.Series(False, table.columns)
    counts = len(values) - np.isnan(values).sum(axis=0)
    return pd.Series((values < 0).sum(axis=0) > 0.1 * counts, table.columns)


def infer(table: pd.DataFrame, whole: pd.DataFrame, of_securities: bool) -> str:
    """Only what is beyond doubt. The table is some or all columns of `whole`.

    A database of securities, with a field for their returns, is less likely to hold percentages of
    a money market's size than fractions of a small stock's.
    """
    falls = _falls(table)
    if not falls.any():
        if whole is not table and (table.median() < 1).any() and _falls(whole).any():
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
            f"{labels.listing(table.columns[falls])} like returns. Keep one kind in assets or, if "
            "they are one security's, set value_column."
        )
    periods = frequency(table.index) if isinstance(table.index, pd.DatetimeIndex) else 52
    size, limit = (
        float(np.nanmedian(table.loc[:, falls].abs().mean())),
        0.05 * (252 / periods) ** 0.35,
    )
    beyond = bool((table < -1).any(axis=None))
    if size > limit if beyond else size <= limit * (2 if of_securities else 0.5):
        return "percent" if beyond else "returns"
    raise InputError(
        f"These are returns of about {size:.2g} in size, which may be fractions or percentages. "
        "Set kind to 'returns', 'percent' or 'log-returns'."
    )


def _jumpy(table: pd.DataFrame) -> pd.Series:
    """Whether neighbours differ as much as any two rows do."""
    return (table.diff().std() > table.std()) | table.std().isna()


def _near_one(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that lie around 1, as gross returns do."""
    possible = table.iloc[:, np.flatnonzero(np.fmin.reduce(table.to_numpy()) < 1.05)]
    if possible.empty:
        return possible
    return pd.DataFrame(possible.loc[:, (possible.median() - 1).abs() < 0.05])


def _has_no_memory(table: pd.DataFrame) -> bool:
    """Fewer rows and columns suffice where all figures lie around 1."""
    if _near_one(table).shape[1] == table.shape[1]:
        return len(table) >= _FEW_ROWS and bool(_jumpy(table).mean() >= 0.5)
    return len(table) >= 60 and all(_jumpy(x).all() for x in (table.iloc[:, :1], table))


def warn_of_gross_returns(prices: pd.DataFrame) -> None:
    """Of prices near 1 that jump about it, or are too few to tell."""
    near = _near_one(prices)
    if near.empty:
        return
    crosses = (near.min() < 1) & (near.max() > 1)
    is_short = (near.count() < _FEW_ROWS) & (near.shape[1] == prices.shape[1])
    is_rebased = near.bfill().iloc[0] == 1
    doubtful = ((_jumpy(near) & crosses) | is_short) & ~is_rebased
    if doubtful.any():
        warn(
            f"{labels.listing(near.columns[doubtful], 4)} was read as prices, but lies around 1, "
            "as 1 plus a return does. If it is that, take 1 off. If not, set kind to 'prices'.",
            SuspectDataWarning,
        )


def warn_of_other_fields(prices: pd.DataFrame) -> None:
    """Of columns among a few prices that behave as a volume does, or as a fund's size."""
    if not 1 < prices.shape[1] <= _FEW_COLUMNS or len(prices) < _FEW_ROWS // 2:
        return
    moves, levels = prices.apply(np.log).diff().abs().median(), prices.median()
    odd = (moves > max(_RESTLESS, 10 * moves.min())) & _jumpy(prices)
    if any(meaning_of(str(name)) in (Meaning.CLOSE, Meaning.LAST) for name in prices):
        odd |= levels > _HUGE * levels.min()
    if odd.any():
        warn(
            f"{labels.listing(prices.columns[odd], 4)} was read as an asset, but looks like a "
            "volume or a size. If the file is of one security, set value_column to its price.",
            SuspectDataWarning,
        )


def warn_of_other_units(returns: pd.DataFrame) -> None:
    """Of returns that are a hundred times too large or too small for their neighbours."""
    falling = returns.loc[:, (returns < 0).sum() > 0.25 * returns.count()]
    sizes = falling.abs().mean()
    if len(sizes) > 1 and sizes.max() > _OTHER_UNIT * sizes.min():
        steps = np.log(sizes.sort_values()).diff()
        if steps.max() > np.log(_OTHER_UNIT):
            large = sizes >= sizes[steps.idxmax()]
            warn(
                f"The returns of {labels.listing(sizes.index[large], 4)} are about "
                f"{sizes[large].median() / sizes[~large].median():.0f} times as large as those of "
                f"{labels.listing(sizes.index[~large], 4)}. All columns were read in one unit. If "
                "some are percentages and some fractions, write them alike.",
                SuspectDataWarning,
            )


def as_prices(table: pd.DataFrame) -> pd.DataFrame:
    """With a price of zero or less as missing."""
    if len(table) < 2:
        raise InputError("There is one row of prices, and a return needs two.")
    if not (table.to_numpy() <= 0).any():
        return table
    if _falls(table).any():
        _refuse(
            table, table < 0, "but a price must be positive. For returns, set kind to 'returns'"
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
