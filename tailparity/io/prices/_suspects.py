"""Returns that look like faults in the prices. Nothing is repaired."""

import statistics
from collections.abc import Iterator
from itertools import combinations
from typing import Any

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


_LONGEST_CLOSURE = 7  # weekdays from one row to the next
_LEAST_ROWS = 30
_MOST_TABLES = 10  # that are compared in all pairs; the rest are compared with those


def warn_of_holes(dates: pd.Index, first: Any, last: Any) -> None:
    """Of steps that are far longer than the others, and start between these dates."""
    if not isinstance(dates, pd.DatetimeIndex):
        return
    days = dates.to_numpy("datetime64[D]")
    steps, wanted = np.busday_count(days[:-1], days[1:]), (first <= dates) & (dates <= last)
    long = (steps > max(_LONGEST_CLOSURE, 1.7 * np.median(steps))) & wanted[:-1]
    if long.any():
        spans = (" to ".join(map(labels.show, dates[k : k + 2])) for k in np.flatnonzero(long))
        warn(
            f"There are no rows from {labels.listing(spans, 4)}, so the returns there are not of "
            "one period each. Add the rows, or leave that time out by start and end.",
            SuspectDataWarning,
        )


def warn_of_lags(tables: list[pd.DataFrame]) -> None:
    """Of returns, on the same rows, that follow another table's far better a row apart."""
    ranks = [table.rank(pct=True).mean(axis=1).to_numpy() for table in tables]
    for i, j in combinations(range(len(tables)), 2):
        if i >= _MOST_TABLES:
            return
        x, y = ranks[i], ranks[j]
        n_rows = int(np.isfinite(x + y).sum())
        if n_rows < _LEAST_ROWS:
            continue
        same, *apart = (_correlation(*pair) for pair in ((x, y), (x[1:], y[:-1]), (x[:-1], y[1:])))
        if max(apart) - same > max(4.5 / n_rows**0.5, 0.2):
            late, early = (
                tables[k].columns[0] for k in ((i, j) if apart[0] > apart[1] else (j, i))
            )
            warn(
                f"{late} follows {early} a row later, with a correlation of {max(apart):.2f} "
                f"against {same:.2f} in the same row, so their joint risk is misjudged. One file "
                "may date a period by its start, or close in another time zone. Move its dates; "
                "for time zones, resample to weeks.",
                SuspectDataWarning,
            )
            return


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    """Its size, over the rows that both have."""
    both = np.isfinite(x + y)
    if both.sum() < 3 or not (np.ptp(x[both]) and np.ptp(y[both])):
        return 0
    return abs(float(np.corrcoef(x[both], y[both])[0, 1]))
