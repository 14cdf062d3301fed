"""Historical scenarios: today's positions, revalued under the factors' moves of past spans."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import as_dates, parse_span, without_zone
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.book._history import FactorHistory
from tailparity.book._stand_ins import Completed
from tailparity.book._valuation import Valuation
from tailparity.market import Quotes

CRISES = {
    "Black Monday": ("1987-10-14", "1987-10-19"),
    "Russia and LTCM": ("1998-07-20", "1998-08-31"),
    "11 September": ("2001-09-10", "2001-09-21"),
    "Lehman": ("2008-09-15", "2008-11-20"),
    "US downgrade": ("2011-07-25", "2011-08-08"),
    "Yuan devaluation": ("2015-08-18", "2015-08-25"),
    "Covid": ("2020-02-20", "2020-03-23"),
    "Rates shock": ("2022-01-04", "2022-10-12"),
}
MAX_UNEXPLAINED = 0.05  # of the book; a span in which more has no stand-in gets no figure
_ALL_ROWS = slice(None)
_N_WORST = 5  # days, and weeks
_DAYS_IN_WEEK = 5
_LONG_WEEKEND = pd.Timedelta(days=4)


class HistoricalScenarios:
    """The P&L of today's positions, if the factors moved at once as they did over a past span.

    Each table has the ``first`` and the ``last`` date, the ``gain``, and in ``covered`` the share
    of the book that had moves of its own and needed no stand-in.
    """

    def __init__(self, valuation: Valuation, history: FactorHistory, completed: Completed) -> None:
        self._valuation = valuation
        self._moves = completed.moves
        self._is_additive = np.array([factor.is_additive for factor in history.factors])
        is_price = np.array([factor.kind == "price" for factor in history.factors])
        is_known = ~completed.is_unexplained[:, is_price & (history.sizes > 0)]
        self._has_price = is_known.any(axis=1) | (is_known.shape[1] == 0)  # by row
        self._completed = completed
        self._coverage = completed.is_own @ history.sizes
        self._unexplained = completed.is_unexplained @ history.sizes

    def accumulate(self, length: int, rows: slice = _ALL_ROWS) -> pd.DataFrame:
        """Return the factors' moves over every run of so many rows, dated by its first."""
        moves = self._moves.iloc[rows]
        values = moves.to_numpy()
        n_windows = max(len(values) - length + 1, 0)
        growth = 1 + values
        changes = values[:, self._is_additive]
        total = growth[:n_windows].copy()
        sums = changes[:n_windows].copy()
        for offset in range(1, length):
            total *= growth[offset : offset + n_windows]
            sums += changes[offset : offset + n_windows]
        total -= 1
        total[:, self._is_additive] = sums
        return pd.DataFrame(total, moves.index[:n_windows], moves.columns)

    def revalue_runs(self, length: int, rows: slice = _ALL_ROWS) -> pd.Series:
        """Return the P&L over every run of so many rows; NaN where too much is unexplained."""
        runs = self.accumulate(length, rows)
        if runs.empty:
            return pd.Series(index=runs.index, dtype=float)
        unexplained = np.convolve(self._unexplained[rows], np.full(length, 1 / length), "valid")
        pnl = pd.Series(self._revalue(runs.to_numpy()), runs.index)
        return pnl.where(unexplained <= MAX_UNEXPLAINED)

    def _revalue(self, moves: Array) -> Array:
        """Return the book's P&L for each row of moves."""
        valuation = self._valuation
        if valuation.is_linear:
            amounts = valuation.held @ valuation.tabulate_sensitivities(self._moves.columns)
            return np.asarray(np.maximum(moves, -1) @ amounts)
        by_name = dict(zip(self._moves.columns, np.ascontiguousarray(moves.T), strict=True))
        return valuation.held @ valuation.revalue(Quotes(valuation.snapshot, by_name), len(moves))

    def replay(self, spans: Mapping[Any, tuple[Any, Any]] | None) -> pd.DataFrame:
        """Replay spans by name, or by default the `CRISES` that the returns cover."""
        if spans is not None:
            return self._tabulate({name: self.locate(span, name) for name, span in spans.items()})
        row_ranges = {}
        for name, span in CRISES.items():
            rows = self._find_rows(*parse_span(span, name), tolerance=pd.Timedelta(days=0.5))
            if rows is not None and self._has_price[rows].all():
                row_ranges[name] = rows
        return self._tabulate(row_ranges)

    def locate(self, span: tuple[Any, Any], name: object) -> slice:
        """Return the rows of a user's span, which may begin or end on a weekend beside them."""
        dates, _ = self._calendar
        if dates is None:
            raise InputError("A replay needs returns with dates.")
        rows = self._find_rows(*parse_span(span, name), tolerance=_LONG_WEEKEND)
        if rows is None:
            raise InputError(
                f"The returns run from {labels.show(dates[0])} to {labels.show(dates[-1])}, "
                f"and do not cover {name}. Replay a span within them."
            )
        return rows

    @cached_property
    def _calendar(self) -> tuple[pd.DatetimeIndex | None, bool]:
        """The dates on which the rows end, if they have any, and whether they are weeks or more."""
        dates = without_zone(as_dates(self._moves.index))
        if not isinstance(dates, pd.DatetimeIndex):
            return None, False
        step = pd.Timedelta(dates.to_series().diff().median())
        has_long_rows = step > _LONG_WEEKEND
        if has_long_rows and (dates.day == 1).all():  # months that are dated by their first day
            dates += pd.offsets.MonthEnd(round(step.days / 30))
        return dates, has_long_rows

    def _find_rows(
        self, first: pd.Timestamp, last: pd.Timestamp, tolerance: pd.Timedelta
    ) -> slice | None:
        """Return the rows of a span, or None if it reaches more than `tolerance` beyond them.

        The positions are bought before its first date, and held through its last. A weekly or
        monthly row counts whole if the span reaches more than a long weekend into it.
        """
        dates, has_long_rows = self._calendar
        if dates is None:
            return None
        start = int(dates.searchsorted(first))
        stop = int(dates.searchsorted(last, "right"))
        if has_long_rows and 0 < stop < len(dates) and last - dates[stop - 1] > _LONG_WEEKEND:
            stop += 1
        uncovered = max(dates[0] - first, last - dates[-1])
        return slice(start, stop) if start < stop and uncovered < tolerance else None

    def find_worst(self, is_daily: bool) -> pd.DataFrame:
        """Find the five worst rows and, of daily ones, the five worst weeks that do not overlap."""
        lengths = {"day": 1, "week": _DAYS_IN_WEEK} if is_daily else {"period": 1}
        row_ranges = {}
        for word, length in lengths.items():
            for rank, start in enumerate(self._find_worst_starts(length), 1):
                row_ranges[f"{word} {rank}"] = slice(start, start + length)
        return self._tabulate(row_ranges)

    def _find_worst_starts(self, length: int) -> list[int]:
        """Return the first rows of the worst windows of this length that do not overlap."""
        pnl = self.revalue_runs(length).to_numpy()
        starts: list[int] = []
        for start in np.argsort(pnl, kind="stable")[: np.isfinite(pnl).sum()].tolist():
            if all(abs(start - earlier) >= length for earlier in starts):
                starts.append(start)
            if len(starts) == _N_WORST:
                break
        return starts

    def find_gaps(self, table: pd.DataFrame) -> tuple[pd.Index, pd.Index]:
        """Return the factors that had stand-ins in a table's figures, and those that lacked any."""
        is_shown = np.zeros((2, len(self._moves)), bool)  # in spans with a figure, and without
        dates = self._moves.index.map(labels.show).tolist()
        for first, last, gain in table[["first", "last", "gain"]].itertuples(index=False):
            is_shown[int(np.isnan(gain)), dates.index(first) : dates.index(last) + 1] = True
        has_stand_in = ~self._completed.is_own[is_shown[0]].all(axis=0)
        has_none = np.asarray(self._completed.is_unexplained[is_shown[1]].any(axis=0))
        return self._moves.columns[has_stand_in], self._moves.columns[has_none]

    def _tabulate(self, row_ranges: Mapping[Any, slice]) -> pd.DataFrame:
        values = self._moves.to_numpy()
        dates = self._moves.index
        totals = np.empty((len(row_ranges), values.shape[1]))
        records = []
        for total, rows in zip(totals, row_ranges.values(), strict=True):
            window = values[rows]
            total[:] = np.where(
                self._is_additive, window.sum(axis=0), (1 + window).prod(axis=0) - 1
            )
            first, last = map(labels.show, dates[rows][[0, -1]])
            records.append((first, last, float(self._coverage[rows].mean())))
        table = pd.DataFrame(records, [*row_ranges], ["first", "last", "covered"])
        has_figure = [self._unexplained[x].mean() <= MAX_UNEXPLAINED for x in row_ranges.values()]
        table.insert(2, "gain", np.where(has_figure, self._revalue(totals), np.nan))
        return table
