"""When a backtest decides, which rows it may see then, and how it is cut into blocks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import period_numbers, require_oldest_first
from tailparity._core.errors import InputError
from tailparity._core.types import Array, Table
from tailparity.backtest._performance import warn_of_prices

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

    def table(self) -> pd.DataFrame:
        """All of the returns."""
        return pd.DataFrame(self.values, self.rows, self.assets, copy=False)

    def frame(self, start: int, stop: int, columns: np.ndarray) -> pd.DataFrame:
        """Some rows, and the assets in a mask."""
        values, rows = self.values[start:stop], self.rows[start:stop]
        if columns.all():
            return pd.DataFrame(values, rows, self.assets, copy=False)
        return pd.DataFrame(values[:, columns], rows, self.assets[columns], copy=False)

    def history(self, row: int) -> tuple[int, np.ndarray]:
        """The first row to fit, and the assets that have a full window of data."""
        start = row - self.window
        columns = ~np.isnan(self.values[start:row].sum(axis=0))
        if self.expanding:
            gaps = np.flatnonzero(np.isnan(self.values[:start, columns]).any(axis=1))
            start = int(gaps[-1]) + 1 if len(gaps) else 0
        return start, columns

    def ragged_history(self, row: int, fewest: int, patience: int) -> tuple[int, np.ndarray]:
        """The same for a model that takes gaps: `fewest` moves, and a return in the latest rows."""
        moves = np.count_nonzero(np.abs(self.values[row - self.window : row]) > 0, axis=0)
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
            span = slice(0 if self.expanding else decisions[0] - self.window, decisions[-1] + 1)
            rows = self.values[span], self.rows[span], self.assets
            blocks.append(Block(*rows, decisions - span.start, refits, self.window, self.expanding))
        return blocks


def schedule(returns: Table, window: int, step: int | str, refit: int, expanding: bool) -> Block:
    """The whole run, with a decision at each step."""
    values, rows, assets = labels.table(returns, gaps=True)
    require_oldest_first(labels.unique(rows, "dates"), "A backtest")
    warn_of_prices(values, assets)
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
        values, rows, assets, decisions, refits, window, checks.flag(expanding, "expanding")
    )
