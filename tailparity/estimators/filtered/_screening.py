"""Dirty data in the filtered model: what is refused, what is changed, and what is said of it.

`screen` changes three kinds of cell, by rules that are this project's own:

- A stale price, which is five or more zero returns in a row, becomes a gap.
- A bad tick, which is a move of over 10 standard deviations that the next row undoes, becomes a gap
  together with that next row.
- Any other move of over 20 standard deviations is capped there. In a column of changes, such as a
  yield's, it is only reported: a rate that was pinned for years does jump that far.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity._core.labels import listing, show
from tailparity._core.types import Array
from tailparity.estimators.filtered._gjr import GJR, gjr_variances
from tailparity.estimators.volatility._filtered import OUTLIER_SCALES

_STALE_ROWS = 5
REVISABLE_ROWS = _STALE_ROWS - 1  # the last ones, which a new row can show to be stale or bad ticks
_BAD_TICK_SCALES = 10
_BAD_TICK_REMAINDER = 0.2  # of the move, after the next row. A crash that only bounces is real.
_SCREENING_DYNAMICS = (0.05, 0.15, 0.99)  # alpha_pos, alpha_neg and persistence, before any fit

_MIN_ROWS = 50
MIN_ROWS_PER_ASSET = 20
_AMPLE_ROWS_PER_ASSET = 500
_CONSTANT_TOLERANCE = 1e-8  # a standard deviation, over the mean, that is only rounding
MAX_NAMED = 4  # assets or cells in one message


# Screening


class Screening(NamedTuple):
    """The returns as the model takes them, and masks of the suspect cells."""

    returns: Array
    stale: np.ndarray
    bad_ticks: np.ndarray
    capped: np.ndarray
    jumps: np.ndarray  # as large as the capped ones, but in columns of changes, and kept whole
    variances: Array  # by which each row was judged, and in a last row the next period's


def estimate_robust_variances(returns: Array) -> Array:
    """Return the squared upper quartile of each asset's absolute returns, leaving out zeros.

    It is a rough variance that a few bad rows cannot move.
    """
    sizes = np.sort(np.where(returns == 0, np.nan, np.abs(returns)), axis=0)
    counts = np.isfinite(sizes).sum(axis=0)
    upper_quartiles = sizes[3 * counts // 4, np.arange(len(counts))]
    return np.asarray(upper_quartiles**2)


def screen(
    returns: Array,
    robust_variances: Array,
    is_change: np.ndarray,
    first: int = 0,
    start: Array | None = None,
) -> Screening:
    """Turn stale prices and bad ticks into gaps, and cap outliers.

    Each return is judged by the volatility of the rows before it, under a GJR that is not fitted.
    `is_change` marks the columns that are changes of a level, and not returns. The result
    begins at the row `first`, before which the variances were `start`.
    """
    context = min(first, REVISABLE_ROWS)  # in which a run of zeros may have begun
    stale = _find_stale(returns[first - context :])[context:]
    screened = np.where(stale, np.nan, returns[first:])
    alpha_pos, alpha_neg, persistence = np.outer(_SCREENING_DYNAMICS, np.ones(returns.shape[1]))
    gjr = GJR(alpha_pos, alpha_neg, persistence, robust_variances)
    variances = gjr_variances(gjr, screened, start)
    scales = np.sqrt(variances[:-1])

    bad_ticks = np.zeros_like(stale)
    capped = np.zeros_like(stale)
    jumps = np.zeros_like(stale)
    is_huge = np.abs(screened) > _BAD_TICK_SCALES * scales
    if is_huge.any():
        rows, columns = np.nonzero(is_huge[:-1])
        undone = _is_undone(
            screened[rows, columns], screened[rows + 1, columns], is_change[columns]
        )
        bad_ticks[rows[undone], columns[undone]] = True
        bad_ticks[rows[undone] + 1, columns[undone]] = True  # the way back
        screened[bad_ticks] = np.nan
        outliers = np.abs(screened) > OUTLIER_SCALES * scales
        capped = outliers & ~is_change
        jumps = outliers & is_change
        screened[capped] = np.copysign(OUTLIER_SCALES * scales[capped], screened[capped])
    return Screening(screened, stale, bad_ticks, capped, jumps, variances)


def _find_stale(returns: Array) -> np.ndarray:
    """Return the mask of the cells that lie in a long run of zero returns."""
    is_zero = returns == 0
    n_windows = max(len(returns) - _STALE_ROWS + 1, 0)
    shifts = [slice(k, k + n_windows) for k in range(_STALE_ROWS)]
    starts_a_run = reduce(np.logical_and, (is_zero[shift] for shift in shifts))
    stale = np.zeros(returns.shape, bool)
    for shift in shifts:
        stale[shift] |= starts_a_run
    return stale


def _is_undone(moves: Array, next_moves: Array, is_change: np.ndarray) -> np.ndarray:
    """Return where the next move takes the price nearly back to where it was.

    The returns' unit is not known, so they are tried as log returns, fractions and percentages.
    Changes only add up.
    """
    undone = np.abs(moves + next_moves) < _BAD_TICK_REMAINDER * np.abs(moves)
    with np.errstate(divide="ignore", invalid="ignore"):
        for unit in (1, 100):
            log_moves = np.log1p(moves / unit)
            remainders = log_moves + np.log1p(next_moves / unit)
            undone |= ~is_change & (np.abs(remainders) < _BAD_TICK_REMAINDER * np.abs(log_moves))
    return np.asarray(undone)


# Refusals


def require_enough_data(returns: Array, assets: pd.Index) -> None:
    """Refuse too few rows, an asset with too few returns, and one whose returns are constant."""
    n_rows = int(np.isfinite(returns).any(axis=1).sum())
    if n_rows < _MIN_ROWS:
        raise InputError(
            f"{n_rows} rows are too few for the filtered model. Give at least {_MIN_ROWS}, "
            "better 500 or more. Or use GaussianEstimator(shrinkage='ledoit-wolf'), which in the "
            "command is --model gaussian --shrinkage ledoit-wolf."
        )

    traded = np.where(_find_stale(returns), np.nan, returns)
    counts = np.isfinite(traded).sum(axis=0)
    too_few = counts < MIN_ROWS_PER_ASSET
    if too_few.any():
        raise InputError(
            f"Too few returns are known for {_list_assets(assets, counts, too_few)}; a constant "
            f"price gives none. Each asset needs {MIN_ROWS_PER_ASSET}. Drop it, or give a like "
            "asset's returns in its place, and hold cash outside the model."
        )

    constant = np.nanstd(traded, axis=0) <= _CONSTANT_TOLERANCE * np.abs(np.nanmean(traded, axis=0))
    if constant.any():
        raise InputError(
            f"The returns of {listing(assets[constant])} are constant, so they have no risk to "
            "model. Drop them, and hold cash outside the model."
        )


def _list_assets(assets: pd.Index, figures: np.ndarray, chosen: np.ndarray, spec: str = "") -> str:
    """List the assets of the mask `chosen`, each with its figure: "KO (19), PEP (7)"."""
    pairs = zip(assets[chosen], figures[chosen], strict=True)
    return listing((f"{show(asset)} ({figure:{spec}})" for asset, figure in pairs), MAX_NAMED)


# Warnings


def warn_of_short_histories(screening: Screening, assets: pd.Index) -> None:
    """Warn of assets that lack most rows, unless they still have plenty."""
    n_rows = len(screening.returns)
    counts = np.isfinite(screening.returns).sum(axis=0)
    short = counts < min(n_rows / 2, _AMPLE_ROWS_PER_ASSET)
    if short.any():
        warn(
            f"Of the {n_rows} rows, few have a return for {_list_assets(assets, counts, short)}. "
            "In gaps and at stale prices, pooled parameters and the market mode carry such an "
            "asset. Its own tail, and its ties to other assets, are little known.",
            SuspectDataWarning,
        )


def warn_of_thin_trading(screening: Screening, assets: pd.Index) -> None:
    """Warn of assets whose returns are mostly zero, in runs too short to count as stale."""
    zero_shares = (screening.returns == 0).sum(axis=0) / np.isfinite(screening.returns).sum(axis=0)
    thin = zero_shares > 0.5
    if thin.any():
        named = _list_assets(assets, zero_shares, thin, ".0%")
        warn(
            f"The price stands still in most rows for {named}. Such an asset seems less tied to "
            "the others than it is. Resample to the period at which it trades.",
            SuspectDataWarning,
        )


def warn_of_missing_last_rows(screening: Screening, rows: pd.Index, assets: pd.Index) -> None:
    """Warn of assets whose last five rows are all stale or missing."""
    halted = np.isnan(screening.returns[-_STALE_ROWS:]).all(axis=0)
    named = []
    for column in np.flatnonzero(halted).tolist():
        last_traded = int(np.flatnonzero(np.isfinite(screening.returns[:, column]))[-1])
        named.append(f"{show(assets[column])} since {show(rows[last_traded])}")
    if named:
        warn(
            f"The price is stale or missing for {listing(named, MAX_NAMED)}. The forecast takes "
            "it to have moved as the others did, and lacks the jump that may come when it trades.",
            SuspectDataWarning,
        )


def warn_of_outliers(screening: Screening, latest: Array, rows: pd.Index, assets: pd.Index) -> None:
    """Warn of bad ticks and of capped returns in `latest`, the last rows as they were given."""
    first = len(rows) - len(latest)

    def list_cells(mask: np.ndarray) -> str:
        cells = (
            f"{show(assets[i])} returned {latest[t, i]:.4g} at {show(rows[first + t])}"
            for t, i in np.argwhere(mask[first:])
        )
        return listing(cells, MAX_NAMED)

    if screening.bad_ticks[first:].any():
        warn(
            f"{list_cells(screening.bad_ticks)}. Each is a huge move that is undone at once, and "
            "was left out as a bad tick. Check the prices.",
            SuspectDataWarning,
        )
    if screening.capped[first:].any():
        warn(
            f"{list_cells(screening.capped)}. Each was capped at {OUTLIER_SCALES} times the "
            "asset's recent moves. Check that it is no bad tick or split; a real jump of this "
            "size is understated.",
            SuspectDataWarning,
        )
    if screening.jumps[first:].any():
        warn(
            f"{list_cells(screening.jumps)}. Each is over {OUTLIER_SCALES} times the recent "
            "changes, and was kept whole. Check that it is no bad tick or change of unit.",
            SuspectDataWarning,
        )
