"""From levels on their own calendars to moves on one.

A market that is shut has not moved, and its next move holds all since its last close. So no move
is lost, and none is invented. A series has no move (NaN) before its first level, after its last,
and through a gap that is too long to be a holiday.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import frequency
from tailparity._core.errors import DoubtfulResultWarning, warn
from tailparity._core.types import Array
from tailparity.market._factors import FactorKind, measure_move

_LONGEST_HOLIDAY = pd.Timedelta(days=15)  # between two closes, as around the Chinese New Year
_OPEN_ON_WEEKDAY = 0.2  # the share of a book that must trade, for a date to be a row
_OPEN_ON_WEEKEND = 0.5
_STALE_SHARE = 0.1  # of a book, for a warning that only the last row is missing
_MOST_NAMED = 5
_SATURDAY = 5
_TRADING_DAYS = 252


def choose_rows(levels: pd.DataFrame, sizes: Array) -> pd.DatetimeIndex:
    """Return the dates on which enough of a book traded, where `sizes` weights the columns.

    So a little of a coin adds no weekends, and a little of a foreign stock no holidays. Only the
    series that had begun and had not ended count on a date.
    """
    is_open = levels.notna().to_numpy()
    has_begun = np.maximum.accumulate(is_open)
    is_alive = has_begun & np.maximum.accumulate(is_open[::-1])[::-1]
    dates = pd.DatetimeIndex(levels.index)
    needed = np.where(dates.day_of_week >= _SATURDAY, _OPEN_ON_WEEKEND, _OPEN_ON_WEEKDAY)
    return pd.DatetimeIndex(dates[is_open @ sizes > needed * (is_alive @ sizes)])


def find_last_row(is_known: np.ndarray, sizes: Array) -> int:
    """Return the last row in which half of a book, by size, is known; or else the last row."""
    is_priced = is_known @ sizes >= sizes.sum() / 2
    return len(is_known) - 1 - int(is_priced[::-1].argmax())


def carry_levels(levels: pd.DataFrame, rows: pd.DatetimeIndex) -> pd.DataFrame:
    """Return each series' level on these rows: its last close, if it is only shut for a holiday."""
    dates = levels.index.union(rows)
    values = levels.reindex(dates).to_numpy(float, copy=True)
    times = dates.to_numpy()
    for column in np.flatnonzero(np.isnan(values).any(axis=0)):
        series = values[:, column]
        closes = np.flatnonzero(~np.isnan(series))
        if len(closes) < 2:
            continue
        shut = np.flatnonzero(np.isnan(series))
        shut = shut[(closes[0] < shut) & (shut < closes[-1])]
        following = closes.searchsorted(shut)
        before = closes[following - 1]
        is_holiday = times[closes[following]] - times[before] <= _LONGEST_HOLIDAY
        series[shut[is_holiday]] = series[before[is_holiday]]
    return pd.DataFrame(values[dates.get_indexer(rows)], rows, levels.columns)


def measure_moves(levels: pd.DataFrame, kinds: Sequence[FactorKind]) -> pd.DataFrame:
    """Return the moves from each row of levels to the next, each column by its kind."""
    values = levels.to_numpy()
    moves = np.empty((max(len(values) - 1, 0), values.shape[1]))
    for kind in set(kinds):
        columns = np.flatnonzero([each == kind for each in kinds])
        moves[:, columns] = measure_move(kind, values[:-1, columns], values[1:, columns])
    return pd.DataFrame(moves, levels.index[1:], levels.columns, copy=False)


def align_returns(
    prices: pd.DataFrame, sizes: Mapping[Any, float] | None = None, *, only_complete: bool = False
) -> pd.DataFrame:
    """Return the simple returns of prices on one calendar, in which by default all count alike.

    With `only_complete`, the rows are the dates on which all have a price.
    """
    rows = choose_rows(prices, _share_out(prices, sizes))
    carried = carry_levels(prices, rows)
    if only_complete:  # but a long gap stays, so that no return spans it
        is_shut = prices.loc[rows].isna() & carried.notna()
        carried = carried[~is_shut.any(axis=1)]
    return measure_moves(carried, ["price"] * prices.shape[1]).dropna(how="all")


def drop_thin_rows(prices: pd.DataFrame) -> pd.DataFrame:
    """Return the prices without the dates on which few of them traded."""
    return prices.loc[choose_rows(prices, _share_out(prices, None))]


def warn_of_early_ends(returns: pd.DataFrame, sizes: Mapping[Any, float] | None = None) -> None:
    """Warn of assets that are held, and whose returns end before the last row."""
    shares = _share_out(returns, sizes)
    held = returns.loc[:, shares > 0]
    warn_of_stale_series(held, held.index, shares[shares > 0], shares[shares > 0])


def _share_out(table: pd.DataFrame, sizes: Mapping[Any, float] | None) -> Array:
    weights = np.array([abs((sizes or {}).get(name, 0.0)) for name in table.columns])
    return weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))


def warn_of_stale_series(
    table: pd.DataFrame, rows: pd.Index, sizes: Array, calendar_sizes: Array
) -> None:
    """Warn of series that end before the last of `rows`, and of many that go on after it.

    Both kinds of size sum to 1. The second is each series' say in the calendar.
    """
    if rows.empty:
        return
    is_known = table.notna().to_numpy()
    last_rows = len(table) - 1 - is_known[::-1].argmax(axis=0)
    row_places = table.index.get_indexer(rows)
    n_missed = len(rows) - row_places.searchsorted(last_rows, "right")
    as_of = labels.show(rows[-1])

    def describe(chosen: np.ndarray) -> str:
        by_size = sorted(np.flatnonzero(chosen).tolist(), key=lambda k: -sizes[k])
        named = (f"{table.columns[k]} ({labels.show(table.index[last_rows[k]])})" for k in by_size)
        return labels.listing(named, _MOST_NAMED)

    is_stale = n_missed > 0
    if (n_missed > 1).any() or calendar_sizes[is_stale].sum() >= _STALE_SHARE:
        warn(
            f"The figures are as of {as_of}, but the data ends earlier for {describe(is_stale)}, "
            f"on which {sizes[is_stale].sum():.0%} of the book rests. What happened to it since is "
            "missed, so the risk may be too low. Give later data, or end all on one date (--end).",
            DoubtfulResultWarning,
        )
    goes_on = (last_rows > row_places[-1]) & (calendar_sizes > 0)
    if calendar_sizes[goes_on].sum() >= _STALE_SHARE:
        later = table.index[row_places[-1] + 1 : last_rows[goes_on].max() + 1]
        if not isinstance(later, pd.DatetimeIndex) or (later.day_of_week < _SATURDAY).any():
            ended = describe(~goes_on & (calendar_sizes > 0))
            warn(
                f"The figures are as of {as_of}, although some series go on to "
                f"{labels.show(later[-1])}, because most of the book ends earlier: {ended}. Give "
                "later data for these.",
                DoubtfulResultWarning,
            )


def advance_date(rows: pd.DatetimeIndex, horizon: int) -> pd.Timestamp:
    """Return the date that lies `horizon` rows after the last, at the rows' usual pace."""
    rows_per_year = frequency(rows[-_TRADING_DAYS:])
    if rows_per_year == _TRADING_DAYS:
        return rows[-1] + pd.offsets.BDay(horizon)
    return rows[-1] + pd.Timedelta(days=horizon * 365 / rows_per_year).round("min")
