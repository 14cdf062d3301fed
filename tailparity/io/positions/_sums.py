"""Rows that only sum up others, or only split one up."""

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity.io.positions._words import SURE_TOTAL

_ROUNDING = 0.005  # of money, in each row


def without_totals(rows: pd.DataFrame) -> pd.DataFrame:
    """A total is of the rows since an earlier one, or of all, with or without cash.

    One that is not is an error. But a name that only has the word in it is then a security's.
    """
    is_total = (rows["kind"] == "total").to_numpy(copy=True)
    is_mixed = rows["stated_in"][rows["stated_in"] != ""].nunique() > 1
    given, is_cash = rows["size"].to_numpy(), (rows["kind"] == "cash").to_numpy()
    for place in np.flatnonzero(is_total & np.isfinite(given)).tolist():
        sizes, total = np.where(is_total, 0, np.nan_to_num(given)), given[place]
        starts = [0, *np.flatnonzero(is_total[:place])]
        parts = sizes, sizes * ~is_cash
        sums = [x[start:place].sum() for x in parts for start in starts] + [x.sum() for x in parts]
        rounding = _ROUNDING * (1 if (sizes % 1).any() else 100) * min(abs(total), 100) / 100
        name = rows["name"].iloc[place]
        adds_up = np.isclose(sums, total, rtol=1e-6, atol=rounding * len(sizes)).any()
        if not SURE_TOTAL.fullmatch(name):
            is_total[place] = adds_up
        elif not (adds_up or is_mixed):
            raise InputError(
                f"Line {rows.index[place]} gives a total of {total:,.2f}, but the positions come "
                f"to {sums[0]:,.2f}. Look for rows that are missing, repeated or without a name."
            )
    return rows[~is_total].replace({"kind": {"total": "security"}})


def without_lots(rows: pd.DataFrame) -> pd.DataFrame:
    """Those that follow a row of the same name and account, and add up to it."""
    lots = []
    for (name, _), own in rows[rows["name"].duplicated(keep=False)].groupby(["name", "account"]):
        if own["date"].nunique() > 1 and not _add_up(own):
            raise InputError(
                f"{name} is listed for {own['date'].nunique()} dates. Keep the positions of one "
                "date or, if these are purchases, drop the column of dates."
            )
        lots += own.index[1:].tolist() if _add_up(own) else []
    return rows.drop(lots)


def _add_up(own: pd.DataFrame) -> bool:
    sizes = own["size"].to_numpy()
    return len(sizes) > 2 and bool(np.isclose(sizes[0], sizes[1:].sum(), rtol=1e-4))
