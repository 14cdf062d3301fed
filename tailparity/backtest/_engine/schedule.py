"""When a backtest decides, which rows it may see then, and how it is cut into blocks."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import frequency, has_dates, period_numbers, require_oldest_first
from tailparity._core.errors import InputError
from tailparity._core.types import Array, Table
from tailparity.backtest._engine.observed import Window, factors_in
from tailparity.backtest._performance import warn_if_prices
from tailparity.distributions import JointLaw

_FITS_PER_BLOCK = 50  # each block starts cold, so this is part of the result and must not vary
_MOST_DECISIONS = 250


@dataclass(frozen=True)
class Block:
    """Rows with NaN for gaps, and decisions that each see only the rows before their own."""

    values: Array
    rows: pd.Index
    assets: pd.Index
    decisions: np.ndarray
    refits: np.ndarray  # a mask of the decisions
    window: int
    expanding: bool
    weights: Array | None = None  # indexed [decision, book, asset], where they are given
    factors: pd.DataFrame | None = None  # in the same rows, with NaN where they have none
    periods_per_year: float | None = None
    max_halt: int = 0
    filled: Array | None = None  # the values with zeros for halts, if any are allowed
    ahead: int = 1  # the rows that a decision's outcome takes

    @property
    def carried(self) -> Array:
        """What a holder earns: nothing in a halt, and NaN once the asset is gone."""
        return self.values if self.filled is None else self.filled

    def halted(self, row: int) -> np.ndarray | None:
        """The assets that have no price at the end of this row, and are not given up yet."""
        if self.filled is None:
            return None
        return np.asarray(np.isnan(self.values[row]) & ~np.isnan(self.filled[row]))

    def observed(self, start: int, stop: int) -> pd.DataFrame | None:
        """The factors in those of these rows that have them all."""
        return None if self.factors is None else self.factors.iloc[start:stop].dropna()

    def known_at(self, row: int, law: JointLaw) -> Window:
        """What a rule may need beside its law."""
        if self.factors is None:
            return Window(self.periods_per_year)
        start = 0 if self.expanding else row - self.window
        returns = self.frame(start, row, self.assets.isin(law.assets), with_gaps=True)
        return Window(self.periods_per_year, returns, self.observed(start, row))

    def table(self) -> pd.DataFrame:
        """All of the returns."""
        return pd.DataFrame(self.values, self.rows, self.assets, copy=False)

    def frame(self, start: int, stop: int, columns: np.ndarray, with_gaps: bool) -> pd.DataFrame:
        """Some rows, and the assets in a mask."""
        values, rows = (
            (self.values if with_gaps else self.carried)[start:stop],
            self.rows[start:stop],
        )
        if columns.all():
            return pd.DataFrame(values, rows, self.assets, copy=False)
        return pd.DataFrame(values[:, columns], rows, self.assets[columns], copy=False)

    def history(self, row: int) -> tuple[int, np.ndarray]:
        """The first row to fit, and the assets that have a full window of data."""
        start = row - self.window
        columns = ~np.isnan(self.carried[start:row].sum(axis=0))
        if self.expanding:
            gaps = np.flatnonzero(np.isnan(self.carried[:start, columns]).any(axis=1))
            start = int(gaps[-1]) + 1 if len(gaps) else 0
        return start, columns

    def ragged_history(self, row: int, fewest: int, patience: int) -> tuple[int, np.ndarray]:
        """The same for a model that takes gaps: `fewest` moves, and a return in the latest rows."""
        moves = np.count_nonzero(np.abs(self.values[row - self.window : row]) > 0, axis=0)
        patience = max(patience, self.max_halt + 1)
        alive = np.isfinite(self.values[max(row - patience, 0) : row]).any(axis=0)
        return 0 if self.expanding else row - self.window, alive & (moves >= fewest)

    def split(self) -> list["Block"]:
        """Blocks that start at a fit. Each holds only the rows that it needs, up to its last."""
        fits = np.flatnonzero(self.refits).tolist()
        edges, count = [0], 0
        for place in fits[1:]:
            count += 1
            if count == _FITS_PER_BLOCK or place - edges[-1] >= _MOST_DECISIONS:
                edges, count = [*edges, place], 0
        blocks = []
        for decisions, refits in zip(
            *(np.split(x, edges[1:]) for x in (self.decisions, self.refits)), strict=True
        ):
            start = 0 if self.expanding else decisions[0] - self.window
            span = slice(start, decisions[-1] + self.ahead)
            block = replace(
                self,
                values=self.values[span],
                rows=self.rows[span],
                decisions=decisions - start,
                refits=refits,
                factors=None if self.factors is None else self.factors.iloc[span],
                filled=None if self.filled is None else self.filled[span],
            )
            blocks.append(block)
        return blocks


def schedule(
    returns: Table,
    window: int,
    step: int | str,
    refit: int,
    expanding: bool,
    factors: Table | None = None,
    max_halt: int = 0,
) -> Block:
    """The whole run, with a decision at each step."""
    values, rows, assets = labels.table(returns, gaps=True)
    require_oldest_first(labels.unique(rows, "dates"), "A backtest")
    warn_if_prices(values, assets)
    if checks.count(window, "window") >= len(rows):
        raise InputError(
            f"A window of {window} leaves none of the {len(rows)} rows to test. Shorten it."
        )
    if isinstance(step, str):
        starts = np.flatnonzero(np.diff(period_numbers(rows, step, "step"))) + 1
        decisions = np.append(window, starts[starts > window])
    else:
        decisions = np.arange(window, len(rows), checks.count(step, "step"))
    refits = np.arange(len(decisions)) % checks.count(refit, "refit") == 0
    return Block(
        values,
        rows,
        assets,
        decisions,
        refits,
        window,
        checks.flag(expanding, "expanding"),
        factors=None if factors is None else factors_in(rows, factors),
        periods_per_year=frequency(rows[: window + 1]) if has_dates(rows) else None,
        max_halt=max_halt,
        filled=None if max_halt == 0 else _filled(values, checks.count(max_halt, "max_halt")),
    )


def _filled(values: Array, max_halt: int) -> Array:
    """Each gap's first rows are a halt. Whether it will end is not looked at."""
    places, known = np.arange(len(values))[:, None], ~np.isnan(values)
    last = np.maximum.accumulate(np.where(known, places, -np.inf))
    return np.where(~known & (places - last <= max_halt), 0.0, values)
