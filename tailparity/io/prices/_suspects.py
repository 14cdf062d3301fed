"""Returns that look like faults in the prices. Nothing is repaired."""

import statistics
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import SuspectDataWarning, warn
from tailparity._core.types import Array, Table

_SPLITS = np.log([1.5, 2, 3, 4, 5, 6, 7, 8])
_FAR = 12  # times the median size of the moves around it
_NEARBY, _FEWEST_NEARBY = 41, 10  # rows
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

    See Also
    --------
    read_returns : Warns of these as it reads.

    Examples
    --------
    >>> returns.loc["2021-06-01", "KO"] = -0.5
    >>> len(suspect_returns(returns))
    1
    """
    return _suspects(*labels.table(returns, gaps=True))


def _suspects(values: Array, rows: pd.Index, assets: pd.Index) -> pd.DataFrame:
    large = np.fmax.reduce(values) > np.expm1(_LEAST_TICK)
    large |= np.fmin.reduce(values) < np.expm1(-_LEAST_TICK)
    found = []
    for k in np.flatnonzero(large | ((values == 0).sum(axis=0) >= _STALE)).tolist():
        with np.errstate(all="ignore"):
            faults = sorted(_faults(np.log1p(values[:, k])))
        found += [(rows[t], assets[k], fault, size or values[t, k]) for t, fault, size in faults]
    return pd.DataFrame(found, columns=["date", "asset", "fault", "size"])


def _usual_size(sizes: Array, row: int) -> float:
    """The median of the moves around a row, if there are enough of them."""
    nearby = sizes[max(row - _NEARBY // 2, 0) : row + _NEARBY // 2 + 1]
    moves = sorted(nearby[(nearby > 0) & (nearby < np.inf)].tolist())
    return statistics.median(moves) if len(moves) >= _FEWEST_NEARBY else np.inf


def _faults(logs: Array) -> Iterator[tuple[int, str, int]]:
    sizes, undone = np.abs(logs), -1
    for row in np.flatnonzero(sizes > _LEAST_TICK).tolist():
        if row == undone or sizes[row] <= min(_FAR * _usual_size(sizes, row), np.log(9.5)):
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
    values = returns.to_numpy()
    if np.isinf(values).any():
        labels.table(returns, gaps=True)  # which names the cell
    for fault, rows in _suspects(values, returns.index, returns.columns).groupby(
        "fault", sort=False
    ):
        places = (
            f"{x} at {labels.show(y)}" for x, y in zip(rows["asset"], rows["date"], strict=True)
        )
        warn(
            f"{_REMEDIES[str(fault)]}: {labels.listing(places, most=4)}. They were read as given; "
            "check them. suspect_returns lists all.",
            SuspectDataWarning,
        )
