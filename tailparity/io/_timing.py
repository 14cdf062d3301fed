"""Dates that would distort the returns: long holes, and tables that are a row apart."""

from itertools import combinations

import numpy as np
import pandas as pd

from tailparity import _labels
from tailparity._errors import SuspectDataWarning, warn

_LONGEST_CLOSURE = 14  # days
_LEAST_ROWS = 30
_MOST_TABLES = 10  # that are compared in all pairs; the rest are compared with those


def warn_of_holes(prices: pd.Index, returns: pd.Index) -> None:
    """Of returns that span far more time than the others, given the dates of both."""
    if not isinstance(prices, pd.DatetimeIndex):
        return
    days = np.asarray((prices[1:] - prices[:-1]).days)
    long = (days > max(_LONGEST_CLOSURE, 1.9 * np.median(days))) & prices[1:].isin(returns)
    if long.any():
        spans = (" to ".join(map(_labels.show, prices[k : k + 2])) for k in np.flatnonzero(long))
        warn(
            f"There are no prices from {_labels.listing(spans, 4)}. Each such move counts as one "
            "period's return. Add the rows, or leave them out by start and end.",
            SuspectDataWarning,
        )


def warn_of_lags(tables: list[pd.DataFrame]) -> None:
    """Of returns, on the same rows, that follow another table's far better a row apart."""
    ranks = [table.rank(pct=True).mean(axis=1).to_numpy() for table in tables]
    for i, j in combinations(range(len(tables)), 2):
        if i >= _MOST_TABLES:
            return
        x, y = ranks[i], ranks[j]
        if (n_rows := int(np.isfinite(x + y).sum())) < _LEAST_ROWS:
            continue
        same, *apart = (_correlation(*pair) for pair in ((x, y), (x[1:], y[:-1]), (x[:-1], y[1:])))
        if max(apart) - same > max(4.5 / n_rows**0.5, 0.2):
            late, early = (
                tables[k].columns[0] for k in ((i, j) if apart[0] > apart[1] else (j, i))
            )
            warn(
                f"{late} follows {early} a row later, with a correlation of {max(apart):.2f} "
                f"against {same:.2f} in the same row, so their joint risk is misjudged. One file "
                "may date a period by its start, or close in another time zone. Move its dates, "
                "or resample to longer periods.",
                SuspectDataWarning,
            )
            return


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    """Its size, over the rows that both have."""
    both = np.isfinite(x + y)
    if both.sum() < 3 or not (np.ptp(x[both]) and np.ptp(y[both])):
        return 0
    return abs(float(np.corrcoef(x[both], y[both])[0, 1]))
