"""Third stage of reading: one file as numbers by date and asset."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import labels, limits
from tailparity._core.errors import InputError
from tailparity.io.prices._fields import price_columns
from tailparity.io.tables._dates import TICKERS, counted_dates, is_date, is_date_word, spelt_dates
from tailparity.io.tables._grid import read_grid
from tailparity.io.tables._layout import Layout, find_table
from tailparity.io.tables._numbers import is_missing, numbers

_TICKER_WORDS = {"ticker", "symbol", "asset", "name", "security", "code"}


class Spelling(NamedTuple):
    """What settles a file that could be read in two ways."""

    encoding: str | None
    sheet: str | None
    decimal: str | None
    dayfirst: bool | None


class Sheet(NamedTuple):
    """Numbers, oldest first, and what else was seen."""

    values: pd.DataFrame
    percent: bool
    notes: list[str]


def read_table(path: str | os.PathLike[str], spelling: Spelling) -> Sheet:
    """Each column of dates serves the columns to its right."""
    grid = read_grid(path, spelling.encoding, spelling.sheet)
    layout = find_table(grid.rows)
    indexes = _indexes(layout, spelling.dayfirst)
    titles = layout.header[0] if layout.header else [""] * layout.cells.shape[1]
    tickers = [k for k, x in enumerate(titles) if x.lower() in _TICKER_WORDS and k not in indexes][
        :1
    ]
    named = (layout.cells != "").any(axis=0) | np.array([bool(x) for x in titles])
    columns = [k for k in np.flatnonzero(named).tolist() if k not in indexes and k not in tickers]
    first = min(indexes, default=-1)
    columns = [k for k in columns if k > first or (titles[k] and not _counts(layout.cells[:, k]))]
    remarks = [k for k in columns if _is_text(layout.cells[:, k])]
    notes = [f"passed over the text in {titles[k] or f'column {k + 1}'}" for k in remarks]
    if layout.more_tables:
        notes.append("first of several tables")
    columns = [k for k in columns if k not in remarks]
    if not columns:
        raise InputError("There are no figures. Check the separator between the columns.")
    chosen, sources = price_columns(
        layout.header, columns, Path(path).name.partition(".")[0] if path != "-" else "asset"
    )
    labels.unique(pd.Index([name for name, _ in chosen]), "asset names")

    def place(row: int, column: int) -> str:
        return f"{chosen[column][0]} in line {layout.lines[row]}"

    cells = layout.cells[:, [k for _, k in chosen]]
    values, percent = numbers(cells, place, grid.separator, spelling.decimal)
    parts = []
    owners = [max((x for x in indexes if x < k), default=first) for _, k in chosen]
    for own in dict.fromkeys(owners):
        rows, index = indexes.get(own, (np.ones(len(values), bool), pd.RangeIndex(len(values))))
        mine = np.equal(owners, own)
        undated = ~np.isnan(values[:, mine]).all(axis=1) & ~rows
        if undated.any():
            raise InputError(
                f"Line {layout.lines[undated.argmax()]} has figures but no date. Add it."
            )
        table = pd.DataFrame(
            values[rows][:, mine], index, [x for (x, _), y in zip(chosen, mine, strict=True) if y]
        )
        parts += _by_ticker(table, layout.cells[rows, tickers[0]]) if tickers else [table]
    for table in parts:
        labels.unique(table.index, "dates")
    joined = join(parts).sort_index()
    return Sheet(
        joined.rename_axis("date" if isinstance(joined.index, pd.DatetimeIndex) else None),
        percent,
        sources + notes,
    )


def join(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """On all their dates. Tables that share few dates make a far larger one."""
    dates = tables[0].index.append([table.index for table in tables[1:]])
    limits.require_file_cells(dates.nunique() * sum(table.shape[1] for table in tables))
    return pd.concat(tables, axis=1, sort=True)


def _counts(column: np.ndarray) -> bool:
    return counted_dates(column.tolist(), "") is not None


def _is_text(column: np.ndarray) -> bool:
    """Words without a single digit, such as remarks or a currency."""
    filled = (cell for cell in column if not is_missing(cell))
    wordy = (isinstance(cell, str) and not any(map(str.isdigit, cell)) for cell in filled)
    return next(wordy, False) and all(wordy)


def _by_ticker(table: pd.DataFrame, tickers: np.ndarray) -> list[pd.DataFrame]:
    """A long table, with a row for each date and security."""
    if table.shape[1] > 1:
        raise InputError(f"With a column of tickers, keep one of {labels.listing(table.columns)}.")
    return [rows.set_axis([str(x)], axis=1) for x, rows in table.groupby(tickers, sort=False)]


def _indexes(layout: Layout, dayfirst: bool | None) -> dict[int, tuple[np.ndarray, pd.Index]]:
    """By column: the rows that have a date, and those dates."""
    found: dict[int, tuple[np.ndarray, pd.Index]] = {}
    first = True
    for k, column in enumerate(layout.cells.T):
        titles = [row[k] for row in layout.header[:3]] or [""]
        label = titles[0] or next(filter(is_date_word, titles), "")
        sample = next((cell for cell in column if not is_missing(cell)), None)
        if sample is None or not (first or is_date(sample) or is_date_word(label) or not label):
            continue
        if found and label in TICKERS and not is_date(sample):
            continue
        rows = np.array([not is_missing(cell) for cell in column])
        cells, first = column[rows].tolist(), False
        if is_date(sample):
            strays = [cell for cell in cells if not is_date(cell)]
            if strays:
                raise InputError(f"{str(strays[0])[:40]!r} is no date like the others. Correct it.")
            if found and not isinstance(found[max(found)][1], pd.DatetimeIndex):
                found.clear()  # row numbers before the dates
            found[k] = rows, spelt_dates(cells, dayfirst)
            continue
        index = counted_dates(cells, label)
        if index is not None:
            found[k] = rows, index
        elif is_date_word(label) and label.lower() != "data" and len(label.split()) == 1:
            raise InputError(
                f"{str(sample)[:40]!r} under {label} is not a date. Write it as YYYY-MM-DD."
            )
    return found
