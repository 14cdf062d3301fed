"""Returns that look like faults in the prices. Nothing is repaired."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import SuspectDataWarning, warn
from tailparity._core.types import Array, Table

_SPLITS = np.log([1.5, 2, 3, 4, 5, 6, 7, 8])
_FAR = 12  # times the median size of the moves around it
_NEARBY = 41  # rows
_LEAST_TICK = 0.2  # in logs
_STALE = 10  # rows
_REMEDIES = {
    "bad tick": "Prices leap and come straight back",
    "split": "Prices move as if a split were not adjusted for",
    "jump": "Prices move tenfold or more",
    "stale": f"Prices stand still for {_STALE} rows or more",
}


def suspect_returns(returns: Table) -> pd.DataFrame:
    """List likely bad ticks, unadjusted splits and stale prices.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        Simple returns. They may have gaps.

    Returns
    -------
    pandas.DataFrame
        A row for each, with `date`, `asset`, `fault` and `size`. A "bad tick" is a leap of 20% or
        more that the next row undoes. A "split" is a lasting move within 3% of a usual ratio. Both
        are 12 times the moves around them. A "jump" is any other tenfold move. Their size is the
        return. A price is "stale" if it stands still for 10 rows or more, which is its size.
    """
    values, rows, assets = labels.table(returns, gaps=True)
    with np.errstate(all="ignore"):
        logs = np.log1p(values)
        sizes = pd.DataFrame(np.where(logs == 0, np.nan, np.abs(logs)))
        usual = sizes.rolling(_NEARBY, center=True, min_periods=10).median().to_numpy()
        found = [
            (rows[row], asset, fault, length or values[row, k])
            for k, asset in enumerate(assets)
            for row, fault, length in sorted(_faults(logs[:, k], usual[:, k]))
        ]
    return pd.DataFrame(found, columns=["date", "asset", "fault", "size"])


def _faults(logs: Array, usual: Array) -> Iterator[tuple[int, str, int]]:
    sizes, undone = np.abs(logs), -1
    far = (sizes > _FAR * usual) & (sizes > _LEAST_TICK)
    for row in np.flatnonzero(far | (sizes > np.log(9.5))).tolist():
        if row == undone:
            continue
        if row + 1 < len(logs) and abs(logs[row] + logs[row + 1]) < 0.15 * sizes[row]:
            undone = row + 1
            yield row, "bad tick", 0
        elif sizes[row] > np.log(9.5):
            yield row, "jump", 0
        elif np.abs(sizes[row] - _SPLITS).min() < 0.03:
            yield row, "split", 0
    if (logs > 0).sum() > 10 * (logs < 0).sum() + _NEARBY:  # an interest rate, which may be zero
        return
    edges = np.flatnonzero(np.diff(np.concatenate([[0], logs == 0, [0]]))).reshape(-1, 2)
    yield from (
        (start, "stale", stop - start) for start, stop in edges.tolist() if stop - start >= _STALE
    )


def warn_of_suspects(returns: pd.DataFrame) -> None:
    """One warning for each kind of fault."""
    for fault, rows in suspect_returns(returns).groupby("fault", sort=False):
        places = (
            f"{x} at {labels.show(y)}" for x, y in zip(rows["asset"], rows["date"], strict=True)
        )
        warn(
            f"{_REMEDIES[str(fault)]}: {labels.listing(places, most=4)}. They were used as given; "
            "check them. suspect_returns lists all.",
            SuspectDataWarning,
        )
