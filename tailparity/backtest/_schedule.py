"""When a backtest decides, which rows it may see at that time, and how it is cut into blocks.

A decision at row t sees only the rows before t, and first earns the return of row t.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import (
    frequency,
    has_dates,
    match_dates,
    period_numbers,
    require_oldest_first,
)
from tailparity._core.errors import InputError
from tailparity._core.types import Array, Table
from tailparity.backtest._performance import warn_if_prices
from tailparity.backtest._signals import align_signals
from tailparity.estimators import align_with_factors

# The time between decisions: a number of rows, or a calendar period.
Step: TypeAlias = int | Literal["weekly", "monthly", "quarterly", "yearly"]

# The first fit of each block has no warm start, so results and checkpoints depend on these sizes.
_FITS_PER_BLOCK = 50
_DECISIONS_PER_BLOCK = 250  # a block ends at the first fit after this many


@dataclass(frozen=True)
class Schedule:
    """The data of a backtest, or of one block of it, and the rows at which it decides."""

    returns: Array  # (n_rows, n_assets), with NaN for gaps
    rows: pd.Index
    assets: pd.Index
    decisions: np.ndarray  # the row number of each decision
    refits: np.ndarray  # for each decision, whether the model is fitted anew
    window: int
    expanding: bool
    factors: pd.DataFrame | None  # on the same rows, with NaN where they have no data
    periods_per_year: float | None  # None if the rows have no dates
    max_halt: int
    halts_filled: Array | None  # the returns with 0 during halts, if max_halt allows any
    horizon: int = 1  # the rows that the outcome of a decision spans
    book_weights: Array | None = None  # (n_decisions, n_books, n_assets), in a risk backtest
    signals: pd.DataFrame | None = None  # on the same rows: the latest known at each one's close
    first_row: int = 0  # of a block, among the rows of the whole run

    @property
    def holding_returns(self) -> Array:
        """The returns that a holder earns: 0 during a halt, and NaN once an asset is delisted."""
        return self.returns if self.halts_filled is None else self.halts_filled

    @cached_property
    def _moves_before(self) -> np.ndarray:
        """Each asset's number of nonzero returns before each row, and in a last row in all."""
        counts = np.zeros((len(self.returns) + 1, len(self.assets)), np.int32)
        np.cumsum(np.abs(self.returns) > 0, axis=0, out=counts[1:])
        return counts

    def halted(self, row: int) -> np.ndarray | None:
        """Return a mask of the assets that are halted in this row, or None if none can be."""
        if self.halts_filled is None:
            return None
        return np.asarray(np.isnan(self.returns[row]) & ~np.isnan(self.halts_filled[row]))

    def to_frame(self) -> pd.DataFrame:
        """Return all the returns with their labels, without a copy."""
        return pd.DataFrame(self.returns, self.rows, self.assets, copy=False)

    def slice_returns(
        self, start: int, stop: int, columns: np.ndarray, *, with_gaps: bool
    ) -> pd.DataFrame:
        """Return a range of rows for a mask of assets. Halts are NaN `with_gaps`, and else 0."""
        values = (self.returns if with_gaps else self.holding_returns)[start:stop]
        rows = self.rows[start:stop]
        if columns.all():
            return pd.DataFrame(values, rows, self.assets, copy=False)
        return pd.DataFrame(values[:, columns], rows, self.assets[columns], copy=False)

    def slice_factors(self, start: int, stop: int) -> pd.DataFrame | None:
        """Return the factors in a range of rows, without the rows in which any is missing."""
        return None if self.factors is None else self.factors.iloc[start:stop].dropna()

    def window_start(self, row: int) -> int:
        """Return the first row of the estimation window for a decision at `row`."""
        return 0 if self.expanding else row - self.window

    def complete_sample(self, row: int) -> tuple[int, np.ndarray]:
        """Return the first row and the mask of assets to fit, for a model that allows no gaps.

        An asset needs a full window of data. An expanding window reaches back only to the last gap
        in any of those assets.
        """
        start = row - self.window
        columns = ~np.isnan(self.holding_returns[start:row].sum(axis=0))
        if self.expanding:
            gaps = np.flatnonzero(np.isnan(self.holding_returns[:start, columns]).any(axis=1))
            start = int(gaps[-1]) + 1 if len(gaps) else 0
        return start, columns

    def ragged_sample(self, row: int, min_returns: int, max_gap: int) -> tuple[int, np.ndarray]:
        """Return the first row and the mask of assets to fit, for a model that allows gaps.

        An asset needs `min_returns` nonzero returns in the window. It is dropped once its data has
        been missing for more than `max_gap` rows, and for longer than a halt.
        """
        n_returns = self._moves_before[row] - self._moves_before[row - self.window]
        lookback = max(max_gap, self.max_halt) + 1
        is_listed = np.isfinite(self.returns[max(row - lookback, 0) : row]).any(axis=0)
        return self.window_start(row), is_listed & (n_returns >= min_returns)

    def split(self) -> list["Schedule"]:
        """Cut the schedule into blocks that each start with a fit, and so can run independently."""
        starts = [0]
        n_fits = 0
        for decision in np.flatnonzero(self.refits).tolist()[1:]:
            n_fits += 1
            if n_fits == _FITS_PER_BLOCK or decision - starts[-1] >= _DECISIONS_PER_BLOCK:
                starts.append(decision)
                n_fits = 0
        return self.split_at(starts)

    def split_at(self, starts: Iterable[int]) -> list["Schedule"]:
        """Cut the schedule into blocks that start at the decisions with these numbers."""
        return [self._block(*bounds) for bounds in pairwise([*starts, len(self.decisions)])]

    def _block(self, first: int, stop: int) -> "Schedule":
        """Return the schedule of a range of the decisions, with only the rows that they need."""
        decisions = self.decisions[first:stop]
        span = slice(self.window_start(decisions[0]), decisions[-1] + self.horizon)
        return replace(
            self.select_rows(span),
            decisions=decisions - span.start,
            refits=self.refits[first:stop],
            book_weights=None if self.book_weights is None else self.book_weights[first:stop],
        )

    def select_rows(self, span: slice) -> "Schedule":
        """Return the data of a range of rows. The caller gives it its decisions."""
        return replace(
            self,
            returns=self.returns[span],
            rows=self.rows[span],
            factors=None if self.factors is None else self.factors.iloc[span],
            signals=None if self.signals is None else self.signals.iloc[span],
            halts_filled=None if self.halts_filled is None else self.halts_filled[span],
            first_row=self.first_row + span.start,
        )


def make_schedule(
    returns: Table,
    *,
    window: int,
    step: Step,
    expanding: bool,
    factors: Table | None,
    refit: int = 1,
    max_halt: int = 0,
    signals: Table | None = None,
) -> Schedule:
    """Check a backtest's data and options, and return a schedule with a decision at each step."""
    values, rows, assets = labels.table(returns, gaps=True)
    require_oldest_first(labels.require_unique(rows, "dates"), "A backtest")
    warn_if_prices(values, assets)
    if checks.count(window, "window") >= len(rows):
        raise InputError(
            f"A window of {window} leaves none of the {len(rows)} rows to test. Shorten it."
        )
    decisions = place_decisions(rows, window, step)
    halts_filled = None
    if max_halt != 0:
        halts_filled = _fill_halts(values, checks.count(max_halt, "max_halt"))
    return Schedule(
        returns=values,
        rows=rows,
        assets=assets,
        decisions=decisions,
        refits=np.arange(len(decisions)) % checks.count(refit, "refit") == 0,
        window=window,
        expanding=checks.flag(expanding, "expanding"),
        factors=None if factors is None else align_factors(factors, rows),
        periods_per_year=frequency(rows[: window + 1]) if has_dates(rows) else None,
        max_halt=max_halt,
        halts_filled=halts_filled,
        signals=None if signals is None else align_signals(signals, rows),
    )


def place_decisions(rows: pd.Index, window: int, step: Step) -> np.ndarray:
    """Return the row number of each decision, of which the first follows the first window."""
    if isinstance(step, str):
        period_starts = np.flatnonzero(np.diff(period_numbers(rows, step, "step"))) + 1
        return np.append(window, period_starts[period_starts > window])
    return np.arange(window, len(rows), checks.count(step, "step"))


def align_factors(factors: Table, rows: pd.Index) -> pd.DataFrame:
    """Return the factors on the rows of the returns, with NaN where they have no data.

    Factors with labels are matched by date, and an array is matched row by row.
    """
    values, dates, names = labels.table(factors, "factors", gaps=True)
    if not isinstance(labels.as_pandas(factors), pd.DataFrame | pd.Series):
        if len(dates) != len(rows):
            raise InputError(f"There are {len(rows)} rows of returns and {len(dates)} of factors.")
        dates = rows
    table = pd.DataFrame(values, match_dates(dates, rows, "factors"), names)
    align_with_factors(pd.Series(0.0, rows), table)  # refuses another frequency, or too few dates
    return table.reindex(rows)


def _fill_halts(returns: Array, max_halt: int) -> Array:
    """Return the returns with 0 in the first `max_halt` rows of each gap.

    Every gap starts as a halt, also one that never ends: to tell them apart would be to look ahead.
    """
    row_numbers = np.arange(len(returns))[:, None]
    missing = np.isnan(returns)
    last_observed = np.maximum.accumulate(np.where(missing, -np.inf, row_numbers))
    return np.where(missing & (row_numbers - last_observed <= max_halt), 0.0, returns)
