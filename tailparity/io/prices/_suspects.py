"""Signs of faulty data: bad ticks, splits, stale prices, holes, and files dated a row apart.

Nothing is repaired. The rules and their thresholds are this project's own.
"""

import statistics
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import SuspectDataWarning, warn
from tailparity._core.types import Array, Table

# A move is the absolute value of a log return.
_MIN_SUSPECT_MOVE = 0.2
_MIN_MOVE_RATIO = 12  # to the median move in the window around it
_WINDOW_ROWS = 41
_MIN_WINDOW_MOVES = 10
_TENFOLD_MOVE = np.log(9.5)
_MAX_LASTING_SHARE = 0.15  # of a bad tick, after the next row
_SPLIT_MOVES = np.log([1.5, 2, 3, 4, 5, 6, 7, 8])
_SPLIT_TOLERANCE = 0.03
_MIN_STALE_ROWS = 10
_DESCRIPTIONS = {
    "bad tick": "Prices leap and come straight back",
    "split": "Prices move as if a split were not adjusted for",
    "jump": "Prices move tenfold or more",
    "stale": f"Prices stand still for {_MIN_STALE_ROWS} rows or more",
}

_MAX_CLOSURE = 7  # weekdays from one row to the next
_MAX_STEP_RATIO = 1.7  # to the median step
_MIN_LAG_ROWS = 30
_MIN_LAG_GAIN = 0.2  # in correlation
_MIN_LAG_STANDARD_ERRORS = 4.5  # of that gain, each taken as 1 / sqrt(n_rows)
_MAX_REFERENCE_TABLES = 10  # the first ones, with which all others are compared


def suspect_returns(returns: Table) -> pd.DataFrame:
    """List likely bad ticks, unadjusted splits and stale prices.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        Simple returns. They may have gaps.

    Returns
    -------
    pandas.DataFrame
        A row for each case, with its `date`, `asset`, `fault` and `size`. The faults are:

        - "bad tick": a move of about 20% or more that the next row undoes.
        - "split": a lasting move within 3% of a usual ratio, such as 2 for 1.
        - "jump": any other tenfold move.
        - "stale": a price that stands still for 10 rows or more.

        A bad tick or a split must also be 12 times the median move around it. The size is the
        return or, for a stale price, the number of rows.

    See Also
    --------
    read_returns : Warns of these as it reads.

    Examples
    --------
    >>> returns.loc["2021-06-01", "KO"] = -0.5
    >>> len(suspect_returns(returns))
    1
    """
    return _list_suspects(*labels.table(returns, gaps=True))


def warn_of_suspects(returns: pd.DataFrame) -> None:
    """Give one warning for each kind of fault that `suspect_returns` finds."""
    values = returns.to_numpy()
    if np.isinf(values).any():
        labels.table(returns, gaps=True)  # raises an error that names the cell
    suspects = _list_suspects(values, returns.index, returns.columns)
    for fault, cases in suspects.groupby("fault", sort=False):
        places = (
            f"{asset} at {labels.show(date)}"
            for asset, date in zip(cases["asset"], cases["date"], strict=True)
        )
        warn(
            f"{_DESCRIPTIONS[str(fault)]}: {labels.listing(places, most=4)}. They were read as "
            "given; check them. suspect_returns lists all.",
            SuspectDataWarning,
        )


def _list_suspects(returns: Array, dates: pd.Index, assets: pd.Index) -> pd.DataFrame:
    """Return the table of `suspect_returns`. Only columns that could have a fault are searched."""
    may_be_faulty = np.fmax.reduce(returns) > np.expm1(_MIN_SUSPECT_MOVE)
    may_be_faulty |= np.fmin.reduce(returns) < np.expm1(-_MIN_SUSPECT_MOVE)
    may_be_faulty |= (returns == 0).sum(axis=0) >= _MIN_STALE_ROWS
    suspects = []
    for k in np.flatnonzero(may_be_faulty).tolist():
        with np.errstate(all="ignore"):
            log_returns = np.log1p(returns[:, k])
            faults = [(row, fault, returns[row, k]) for row, fault in _find_leaps(log_returns)]
            faults += [(row, "stale", n_rows) for row, n_rows in _find_stale_runs(log_returns)]
        suspects += [(dates[row], assets[k], fault, size) for row, fault, size in sorted(faults)]
    return pd.DataFrame(suspects, columns=["date", "asset", "fault", "size"])


def _find_leaps(log_returns: Array) -> Iterator[tuple[int, str]]:
    """Yield the row and the name of each of an asset's bad ticks, jumps and splits."""
    moves = np.abs(log_returns)
    reversal_row = None
    for row in np.flatnonzero(moves > _MIN_SUSPECT_MOVE).tolist():
        if row == reversal_row:
            continue
        if moves[row] <= min(_MIN_MOVE_RATIO * _median_move(moves, row), _TENFOLD_MOVE):
            continue
        is_last = row + 1 == len(moves)
        lasting_move = np.inf if is_last else abs(log_returns[row] + log_returns[row + 1])
        if lasting_move < _MAX_LASTING_SHARE * moves[row]:
            reversal_row = row + 1
            yield row, "bad tick"
        elif moves[row] > _TENFOLD_MOVE:
            yield row, "jump"
        elif np.abs(moves[row] - _SPLIT_MOVES).min() < _SPLIT_TOLERANCE:
            yield row, "split"


def _median_move(moves: Array, row: int) -> float:
    """Return the median of the nonzero moves around a row, or infinity if they are too few."""
    window = moves[max(row - _WINDOW_ROWS // 2, 0) : row + _WINDOW_ROWS // 2 + 1]
    nonzero = window[(window > 0) & (window < np.inf)].tolist()
    return statistics.median(nonzero) if len(nonzero) >= _MIN_WINDOW_MOVES else np.inf


def _find_stale_runs(log_returns: Array) -> Iterator[tuple[int, int]]:
    """Yield the first row and the length of each long run of zero returns.

    A series that almost only gains is an interest rate, which may rightly be zero for years.
    """
    if (log_returns > 0).sum() > 10 * (log_returns < 0).sum() + _WINDOW_ROWS:
        return
    edges = np.flatnonzero(np.diff(np.concatenate([[0], log_returns == 0, [0]])))
    for start, stop in edges.reshape(-1, 2).tolist():
        if stop - start >= _MIN_STALE_ROWS:
            yield start, stop - start


def warn_of_holes(dates: pd.Index, first: Any, last: Any) -> None:
    """Warn of steps far longer than the usual one, among those that start from first to last."""
    if not isinstance(dates, pd.DatetimeIndex):
        return
    days = dates.to_numpy("datetime64[D]")
    steps = np.busday_count(days[:-1], days[1:])
    is_used = (first <= dates[:-1]) & (dates[:-1] <= last)
    is_hole = is_used & (steps > max(_MAX_CLOSURE, _MAX_STEP_RATIO * np.median(steps)))
    if is_hole.any():
        spans = (" to ".join(map(labels.show, dates[k : k + 2])) for k in np.flatnonzero(is_hole))
        warn(
            f"There are no rows from {labels.listing(spans, 4)}, so the returns there are not of "
            "one period each. Add the rows, or leave that time out by start and end.",
            SuspectDataWarning,
        )


def warn_of_lags(tables: list[pd.DataFrame]) -> None:
    """Warn once if two tables of returns, on the same rows, correlate far better a row apart.

    Each table is summed up by the mean of its columns' percentile ranks.
    """
    ranks = [table.rank(pct=True).mean(axis=1).to_numpy() for table in tables]
    for i, j in combinations(range(len(tables)), 2):
        if i >= _MAX_REFERENCE_TABLES:
            return
        n_rows = int(np.isfinite(ranks[i] + ranks[j]).sum())
        if n_rows < _MIN_LAG_ROWS:
            continue
        same_row = _absolute_correlation(ranks[i], ranks[j])
        i_follows = _absolute_correlation(ranks[i][1:], ranks[j][:-1])
        j_follows = _absolute_correlation(ranks[i][:-1], ranks[j][1:])
        lagged = max(i_follows, j_follows)
        if lagged - same_row > max(_MIN_LAG_STANDARD_ERRORS / n_rows**0.5, _MIN_LAG_GAIN):
            late, early = (i, j) if i_follows > j_follows else (j, i)
            warn(
                f"{tables[late].columns[0]} follows {tables[early].columns[0]} a row later, with a "
                f"correlation of {lagged:.2f} against {same_row:.2f} in the same row, so their "
                "joint risk is misjudged. One file may date a period by its start, or close in "
                "another time zone. Move its dates; for time zones, resample to weeks.",
                SuspectDataWarning,
            )
            return


def _absolute_correlation(x: Array, y: Array) -> float:
    """Return the size of the correlation over the rows that both have, or 0 if it is undefined."""
    has_both = np.isfinite(x + y)
    if has_both.sum() < 3 or not (np.ptp(x[has_both]) and np.ptp(y[has_both])):
        return 0
    return abs(float(np.corrcoef(x[has_both], y[has_both])[0, 1]))
