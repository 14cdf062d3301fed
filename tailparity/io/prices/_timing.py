"""Dates that would distort the returns: long holes, and tables that are a row apart."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import SuspectDataWarning, warn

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
