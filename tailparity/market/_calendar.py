"""From levels on their own calendars to moves on one.

A market that is shut has not moved, and its next move holds all since its last close. So no move
is lost, and none is invented. A series has no move (NaN) before its first level, after its last,
and through a gap that is too long to be a holiday.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.calendar import frequency
from tailparity._core.types import Array
from tailparity.market._factors import FactorKind, measure_move

_LONGEST_HOLIDAY = pd.Timedelta(days=15)  # between two closes, as around the Chinese New Year
_OPEN_ON_WEEKDAY = 0.2  # the share of a book that must trade, for a date to be a row
_OPEN_ON_WEEKEND = 0.5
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


def align_returns(prices: pd.DataFrame, sizes: Mapping[Any, float] | None = None) -> pd.DataFrame:
    """Return the simple returns of prices on their common calendar. By default all count alike."""
    weights = np.array([1 if sizes is None else abs(sizes.get(x, 0)) for x in prices.columns])
    rows = choose_rows(prices, weights)
    return measure_moves(carry_levels(prices, rows), ["price"] * prices.shape[1])


def advance_date(rows: pd.DatetimeIndex, horizon: int) -> pd.Timestamp:
    """Return the date that lies `horizon` rows after the last, at the rows' usual pace."""
    rows_per_year = frequency(rows[-_TRADING_DAYS:])
    if rows_per_year == _TRADING_DAYS:
        return rows[-1] + pd.offsets.BDay(horizon)
    return rows[-1] + pd.Timedelta(days=horizon * 365 / rows_per_year).round("min")
