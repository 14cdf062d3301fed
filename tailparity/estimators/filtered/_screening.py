"""What the model makes of stale prices, bad ticks and returns far beyond any other."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.estimators.filtered._gjr import GJR, variances
from tailparity.estimators.volatility._filtered import OUTLIER_SCALES

STALE_ROWS = 5  # of exactly no return, in a row
_TICK = 10  # standard deviations
_LEFT = 0.2  # of such a move, after the next row. A crash that only bounces is real.
_USUAL = (0.05, 0.15, 0.99)  # gains, losses and persistence, of a quick GJR that needs no fit


class Screened(NamedTuple):
    """The returns as the model takes them, with masks of the cells that were changed."""

    returns: Array
    stale: np.ndarray  # these two became gaps
    ticks: np.ndarray
    capped: np.ndarray


def robust_levels(returns: Array) -> Array:
    """Rough variances that no few rows can move. Three returns in four are within their roots."""
    sizes = np.sort(np.where(returns == 0, np.nan, np.abs(returns)), axis=0)
    counts = np.isfinite(sizes).sum(axis=0)
    return np.asarray(sizes[3 * counts // 4, np.arange(len(counts))] ** 2)


def stale_cells(returns: Array) -> np.ndarray:
    """Those in a long run of zeros."""
    still = returns == 0
    n_starts, stale = max(len(still) - STALE_ROWS + 1, 0), np.zeros(still.shape, bool)
    windows = [slice(k, k + n_starts) for k in range(STALE_ROWS)]
    starts = reduce(np.logical_and, (still[window] for window in windows))
    for window in windows:
        stale[window] |= starts
    return stale


def _undone(moves: Array, following: Array) -> np.ndarray:
    """As log returns, as fractions or as percentages."""
    undone = np.abs(moves + following) < _LEFT * np.abs(moves)
    with np.errstate(divide="ignore", invalid="ignore"):
        for unit in (1, 100):
            there, back = np.log1p(moves / unit), np.log1p(following / unit)
            undone |= np.abs(there + back) < _LEFT * np.abs(there)
    return np.asarray(undone)


def screened(returns: Array, levels: Array) -> Screened:
    """Each return is judged by the volatility of the rows before it."""
    stale = stale_cells(returns)
    kept = np.where(stale, np.nan, returns)
    gains, losses, persistence = (np.full(len(levels), x) for x in _USUAL)
    scales = np.sqrt(variances(GJR(gains, losses, persistence, levels), kept)[:-1])
    far, ticks, capped = np.abs(kept) > _TICK * scales, np.zeros_like(stale), np.zeros_like(stale)
    if far.any():
        ticks[:-1] = far[:-1] & _undone(kept[:-1], kept[1:])
        ticks[1:] |= ticks[:-1].copy()
        kept[ticks] = np.nan
        capped = np.abs(kept) > OUTLIER_SCALES * scales
        kept[capped] = np.copysign(OUTLIER_SCALES * scales[capped], kept[capped])
    return Screened(kept, stale, ticks, capped)
