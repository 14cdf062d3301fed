"""One file as a table of numbers by date and asset.

The titles usually say which column to read. Where they are unknown or absent, the figures may still
show that the columns are one security's bar: its open, high, low and close.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import labels, limits
from tailparity._core.date_parsing import month_number
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.io.prices._columns import find_column
from tailparity.io.prices._dates import TimeAxis, drop_closing_times
from tailparity.io.prices._fields import (
    AssetColumn,
    Selection,
    name_assets_by_title,
    one_security_error,
    require_no_fields,
    select_by_field,
    select_in_long_table,
)
from tailparity.io.prices._kind import match_returns_to_prices
from tailparity.io.prices._roles import ColumnChoice, Roles, assign_roles, pivot_long_table
from tailparity.io.tables._cells import is_number, parse_columns
from tailparity.io.tables._layout import Layout
from tailparity.io.tables._source import (
    Spelling,
    mention_encoding_in_errors,
    read_layout,
    warn_of_guessed_encoding,
)
from tailparity.io.tables._titles import RETURNS, classify_title

_CRSP_PRICE_TITLES = "prc", "dlyprc", "mthprc"  # a minus there marks the mean of bid and ask
_CRSP_MISSING_RETURNS = -44, -55, -66, -77, -88, -99
_MAX_USUAL_RETURN = 0.5  # percentages above it are an index that starts at 100%

_MAX_BAR_COLUMNS = 8  # the leading ones, among which a bar is looked for
_MAX_BAR_ROWS = 500
_MIN_BAR_ROWS = 15  # to tell the open from the close
_MAX_OUTSIDE_SHARE = 0.02  # of rows, in which real closes pass the high or the low
_MIN_ROAMING = 0.2  # a close's mean move within the range from row to row; it is usually a third
_MIN_ROAMING_MOVES = 30  # so many do not come by chance from assets that keep their order
_MAX_OVERNIGHT_RATIO = 0.7  # of mean |open - previous close| to mean |close - previous open|
_MAX_COMOVEMENT = 0.9  # the share of rows in which another column may move as the close does


class Request(NamedTuple):
    """What the user said of a file's columns and their contents. See `read_returns`."""

    columns: ColumnChoice = ColumnChoice()
    kind: str = "auto"
    assets: pd.Index | None = None  # each must be in a file
    asset_filter: Callable[[str], bool] | None = None  # keeps the names that pass, if any do


class FileTable(NamedTuple):
    """The figures in one file."""

    values: pd.DataFrame  # (n_periods, n_assets), oldest first
    kind: str | None  # of the figures, if the file itself shows it, as percent signs do
    notes: list[str]
    is_titled_as_returns: bool


def read_table(path: str | os.PathLike[str], spelling: Spelling, request: Request) -> FileTable:
    """Read one file. If it holds a single security, that is named after the file."""
    layout = read_layout(path, spelling)
    file_name = "asset" if path == "-" else Path(path).name.partition(".")[0]
    with mention_encoding_in_errors(layout.doubtful_word):
        roles = assign_roles(layout, spelling.dayfirst, request.columns)
        table = _TableReader(layout, roles, request, spelling.decimal, file_name).read()
    warn_of_guessed_encoding(layout.doubtful_word)
    is_dated = isinstance(table.values.index, pd.DatetimeIndex)
    table.values.index.name = "date" if is_dated else None
    return table._replace(notes=table.notes + roles.notes + layout.notes)


def join_tables(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Return the tables side by side on the sorted union of their dates."""
    if len(tables) == 1:
        table = tables[0] if tables[0].index.is_monotonic_increasing else tables[0].sort_index()
        if isinstance(table.index, pd.DatetimeIndex):
            table.index = pd.DatetimeIndex(table.index, freq="infer")  # as a join would find it
        return table
    dates = tables[0].index.append([table.index for table in tables[1:]])
    limits.require_file_cells(dates.nunique() * sum(table.shape[1] for table in tables))
    return pd.concat(tables, axis=1, sort=True).sort_index()


@dataclass(frozen=True)
class _TableReader:
    """Chooses a column for each asset among a table's figures, and parses those."""

    layout: Layout
    roles: Roles
    request: Request
    decimal: str | None
    file_name: str

    def read(self) -> FileTable:
        """Return the chosen figures. Returns beside unadjusted prices win if they add to them."""
        selection = self._select_long() if self.roles.securities else self._select_wide()
        labels.require_unique(pd.Index([asset.name for asset in selection.assets]), "asset names")
        table = self._parse(selection.assets, selection.notes)
        with_returns = [AssetColumn(x.name, x.returns) for x in selection.assets if x.returns]
        if len(with_returns) < len(selection.assets) or self.request.kind == "prices":
            return table
        titles = dict.fromkeys(asset.column.title for asset in with_returns)
        notes = [f"from {labels.listing(titles, 4)}", *selection.notes[1:]]
        try:
            returns = self._parse(with_returns, notes)
        except InputError:
            return table
        if self.request.kind != "auto":
            return returns
        kind = match_returns_to_prices(returns.values, table.values, selection.has_bars)
        return returns._replace(kind=kind) if kind else table

    def _select_given(self, given: str | int) -> Selection:
        """Select the one column that `value_column` names."""
        column = find_column(self.roles.figures, given, "value_column")
        return Selection([AssetColumn(self.file_name, column)], [f"from {column}"])

    def _select_long(self) -> Selection:
        """Select the column that holds every security's figures."""
        if self.request.columns.value is not None:
            return self._select_given(self.request.columns.value)
        figures = self.roles.figures
        return select_in_long_table([x for x in figures if not x.is_empty] or figures)

    def _select_wide(self) -> Selection:
        """Select by `value_column`, by fields or by titles. `assets=["Open"]` overrides fields."""
        header = self.layout.header
        figures = self.roles.figures
        given = self.request.columns.value
        if given is not None:
            by_field = select_by_field(header, figures, self.file_name, str(given))
            return by_field or self._select_given(given)
        wanted = () if self.request.assets is None else self.request.assets
        requested = [AssetColumn(x.title, x) for x in figures if x.title in wanted]
        try:
            selection = select_by_field(header, figures, self.file_name, None)
            selection = selection or self._select_without_fields(may_be_bar=not requested)
        except InputError:
            if not requested:
                raise
            return Selection(requested, [])
        if requested and not any(asset.name in wanted for asset in selection.assets):
            return Selection(requested, [])
        return selection

    def _select_without_fields(self, may_be_bar: bool) -> Selection:
        """Select each column as an asset, unless the figures show that they are one bar."""
        header = self.layout.header
        figures = self.roles.figures
        if sum(month_number(x.title) is not None and not x.title.isupper() for x in figures) == 12:
            raise InputError("Each month has a column. Give each a row, with its date.")
        assets = name_assets_by_title(figures, corner=header[0][0]) if header else []
        if may_be_bar and self.request.kind in ("auto", "prices"):
            close = self._select_close_of_bar()
            if close:
                return close
        if not header:
            raise InputError(
                "The first line holds data. Add a header row that names the assets, or set "
                "value_column to the number of the column to use."
            )
        if self.request.assets is None:
            require_no_fields([asset.name for asset in assets])
        return Selection(assets, [])

    def _select_close_of_bar(self) -> Selection | None:
        """Select the close if the leading columns form a bar. Refuse a bar with no clear close."""
        figures = self.roles.figures
        numeric = [x for x in figures[:_MAX_BAR_COLUMNS] if is_number(x.first_value)]
        prices = self._parse_leading([AssetColumn(str(x.place), x) for x in numeric])
        bar = None if prices is None else _find_bar(prices)
        if prices is None or bar is None:
            return None
        close = _find_close(prices, bar, is_untitled=not self.layout.header)
        if close is None:
            raise one_security_error([str(column) for column in figures])
        column = numeric[close]
        note = f"from {column}, which moves as a close"
        return Selection([AssetColumn(self.file_name, column)], [note])

    def _parse_leading(self, assets: list[AssetColumn]) -> Array | None:
        """Parse as many of the first columns as can be read together, if that is three or more."""
        for n_columns in range(len(assets), 2, -1):
            with suppress(InputError):
                return self._parse(assets[:n_columns], []).values.to_numpy()
        return None

    def _parse(self, assets: list[AssetColumn], notes: list[str]) -> FileTable:
        """Parse these columns as numbers by date, with CRSP's conventions where they apply."""

        def locate(row: int, k: int) -> str:
            subject = assets[k].column if self.roles.securities else assets[k].name
            return f"{subject} in line {self.layout.line_numbers[row]}"

        cells = [asset.column.cells for asset in assets]
        try:
            parsed = parse_columns(cells, locate, self.layout.separator, self.decimal)
        except InputError as error:
            if len(assets) == 1 or notes:
                raise
            raise InputError(f"{error} For a file of one security, set value_column.") from None
        values = parsed.values
        missing_codes = set(parsed.letter_codes)
        notes = list(notes)

        titles = [asset.column.title for asset in assets]
        are_crsp_prices = all(title.lower() in _CRSP_PRICE_TITLES for title in titles)
        if are_crsp_prices and (values < 0).any() and np.nanmedian(np.abs(values)) > 1:
            values = np.abs(values)
            notes.append("took a minus as CRSP's mark of a quote")
        are_returns = all(classify_title(title) in RETURNS for title in titles)
        if are_returns and np.isin(values[values < -1], _CRSP_MISSING_RETURNS).all():
            missing_codes |= {f"{code:g}" for code in np.unique(values[values < -1])}
            values[values < -1] = np.nan
        if missing_codes:
            notes.append(f"took {labels.listing(sorted(missing_codes))} as missing")
        kind = "percent" if parsed.has_percent_signs else None
        if parsed.are_fractions and np.nanmedian(values) < _MAX_USUAL_RETURN:
            kind = "returns"
        return FileTable(self._index_by_date(values, assets), kind, notes, are_returns)

    def _index_by_date(self, values: Array, assets: list[AssetColumn]) -> pd.DataFrame:
        """Return the values, which have a row for each line, as a table by date and asset."""
        if self.roles.securities:
            axis = self.roles.axes[0]
            values = self._keep_dated_rows(values, axis)
            return pivot_long_table(values[:, 0], axis, self.roles.securities)
        places_by_axis: dict[TimeAxis, list[int]] = {}
        for k, asset in enumerate(assets):
            places_by_axis.setdefault(self.roles.axis_for(asset.column), []).append(k)
        tables = []
        for axis, places in places_by_axis.items():
            block = values if len(places) == len(assets) else values[:, places]  # spares a copy
            block = self._keep_dated_rows(block, axis)
            dates = drop_closing_times(axis.index)
            if dates.has_duplicates:
                raise InputError(
                    f"Repeated dates: {labels.listing(dates[dates.duplicated()].unique())}. Remove "
                    "the repeats or, if each row is one security's, set id_column."
                )
            tables.append(pd.DataFrame(block, dates, [assets[k].name for k in places], copy=False))
        return join_tables(tables)

    def _keep_dated_rows(self, values: Array, axis: TimeAxis) -> Array:
        """Drop the rows without a date, which must be empty."""
        if axis.rows.all():
            return values
        undated = np.flatnonzero(~np.isnan(values).all(axis=1) & ~axis.rows)
        if undated.size:
            line = self.layout.line_numbers[undated[0]]
            raise InputError(f"Line {line} has figures but no date. Add it.")
        return np.asarray(values[axis.rows])


class _Bar(NamedTuple):
    """The places of a bar's columns."""

    high: int
    low: int
    inner: list[int]  # those between the low and the high, such as the open and the close


def _find_bar(table: Array) -> _Bar | None:
    """Find a high, a low and the most columns between them, in a table (n_rows, n_columns).

    Three assets may merely keep their order. A real close also touches both the high and the low
    now and then, or roams between them from row to row.
    """
    prices = table[np.isfinite(table).all(axis=1)][-_MAX_BAR_ROWS:]
    n_rows = len(prices)
    spreads = prices[:, :, None] - prices[:, None, :]  # [row, i, j] is column i less column j
    n_touches = (spreads == 0).sum(axis=0)
    is_below = (spreads <= 0).sum(axis=0) >= (1 - _MAX_OUTSIDE_SHARE) * n_rows
    is_below &= n_touches < n_rows
    is_below[(prices <= 0).any(axis=0)] = False
    bars = []
    for high, low in permutations(range(table.shape[1]), 2):
        inner = np.flatnonzero(is_below[low] & is_below[:, high]).tolist()
        if not inner:
            continue
        above_low = spreads[:, inner, low]
        ranges = spreads[:, high, low]
        fractions = (above_low / np.where(ranges > 0, ranges, np.inf)[:, None]).clip(0, 1)
        moves = np.abs(np.diff(fractions, axis=0))
        roams = moves.size >= _MIN_ROAMING_MOVES and moves.mean(axis=0).min() > _MIN_ROAMING
        stays_inside = (above_low >= 0).all(axis=0) & (spreads[:, inner, high] <= 0).all(axis=0)
        touches_both = (n_touches[inner, low] >= 2) & (n_touches[inner, high] >= 2)
        if roams or (stays_inside & touches_both).any():
            bars.append(_Bar(high, low, inner))
    return max(bars, key=lambda bar: len(bar.inner), default=None)


def _find_close(table: Array, bar: _Bar, is_untitled: bool) -> int | None:
    """Return which of a bar's two inner columns is the close, or None if that is in doubt.

    An open lies near the previous close. Without titles, the order open, high, low, close also
    counts. A further column that moves with the close may be the adjusted one, which raises doubt.
    """
    if len(bar.inner) != 2 or len(table) < _MIN_BAR_ROWS:
        return None
    first, second = table[:, bar.inner].T
    overnight_if_first_closes = np.nanmean(np.abs(second[1:] - first[:-1]))
    overnight_if_second_closes = np.nanmean(np.abs(first[1:] - second[:-1]))
    has_usual_order = is_untitled and bar == _Bar(high=1, low=2, inner=[0, 3])
    if overnight_if_first_closes < _MAX_OVERNIGHT_RATIO * overnight_if_second_closes:
        close = bar.inner[0]
    elif (
        overnight_if_second_closes < _MAX_OVERNIGHT_RATIO * overnight_if_first_closes
        or has_usual_order
    ):
        close = bar.inner[1]
    else:
        return None
    directions = np.sign(np.diff(table, axis=0))
    others = np.delete(directions, [bar.high, bar.low, *bar.inner], axis=1)
    comovement = (others == directions[:, [close]]).mean(axis=0)
    return None if (comovement > _MAX_COMOVEMENT).any() else close
