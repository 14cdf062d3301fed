"""One file as numbers by date and asset. Each column gets a role, and the roles give the layout."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import labels, limits
from tailparity._core.errors import InputError
from tailparity._core.spelt_dates import month_number
from tailparity.io.prices import _fields
from tailparity.io.prices._columns import Column, named
from tailparity.io.prices._dates import by_day
from tailparity.io.prices._fields import Pick, Picks
from tailparity.io.prices._roles import ColumnChoice, Roles, pivoted, roles_of
from tailparity.io.tables._cells import is_number, numbers
from tailparity.io.tables._layout import Layout
from tailparity.io.tables._source import (
    Spelling,
    naming_the_code_page,
    read_layout,
    warn_of_the_code_page,
)
from tailparity.io.tables._titles import meaning_of

_SIGNED_PRICES = "prc", "dlyprc", "mthprc"
_CRSP_CODES = -44, -55, -66, -77, -88, -99  # for returns that are missing


class Request(NamedTuple):
    """What the user said of the columns and their contents."""

    columns: ColumnChoice = ColumnChoice()
    kind: str = "auto"
    assets: pd.Index | None = None
    asset_filter: Callable[[str], bool] | None = None  # like `assets`, but no name need be there


class Sheet(NamedTuple):
    """Numbers, oldest first; their kind, if the file shows it; and what else was seen."""

    values: pd.DataFrame
    kind: str | None
    notes: list[str]
    titled_as_returns: bool


def read_table(path: str | os.PathLike[str], spelling: Spelling, request: Request) -> Sheet:
    """A file of one security is named after the file."""
    layout = read_layout(path, spelling)
    name = "asset" if path == "-" else Path(path).name.partition(".")[0]
    with naming_the_code_page(layout.doubtful_word):
        roles = roles_of(layout, spelling.dayfirst, request.columns)
        sheet = _Table(layout, roles, request, spelling.decimal, name).sheet()
    warn_of_the_code_page(layout.doubtful_word)
    is_dated = isinstance(sheet.values.index, pd.DatetimeIndex)
    sheet.values.index.name = "date" if is_dated else None
    return sheet._replace(notes=sheet.notes + roles.notes + layout.notes)


@dataclass(frozen=True)
class _Table:
    layout: Layout
    roles: Roles
    request: Request
    decimal: str | None
    name: str

    def sheet(self) -> Sheet:
        picks, notes, has_bars = self._of_long_table() if self.roles.securities else self._of_wide()
        labels.unique(pd.Index([pick.name for pick in picks]), "asset names")
        rivals = [Pick(x.name, x.returns) for x in picks if x.returns]
        if len(rivals) < len(picks) or self.request.kind == "prices":
            return self._of(picks, notes)
        closes = self._of(picks, notes)
        source = f"from {labels.listing(dict.fromkeys(x.column.title for x in rivals), 4)}"
        try:
            returns = self._of(rivals, [source, *notes[1:]])
        except InputError:
            return closes
        if self.request.kind != "auto":
            return returns
        kind = _fields.kind_of_better(returns.values, closes.values, has_bars)
        return returns._replace(kind=kind) if kind else closes

    def _given(self) -> Picks | None:
        """By a field's title, or by a column's number."""
        given, figures = self.request.columns.value, self.roles.figures
        if given is None:
            return None
        found = _fields.by_field(self.layout.header, figures, self.name, str(given))
        if found:
            return found
        column = named(figures, given, "value_column")
        return Picks([Pick(self.name, column)], [f"from {column}"])

    def _of_long_table(self) -> Picks:
        figures = self.roles.figures
        given = self.request.columns.value
        if given is None:
            return _fields.best_of([x for x in figures if x.sample is not None] or figures)
        column = named(figures, given, "value_column")
        return Picks([Pick(self.name, column)], [f"from {column}"])

    def _of_wide(self) -> Picks:
        figures, wanted = self.roles.figures, self.request.assets
        given = self._given()
        if given:
            return given
        titled = [Pick(x.title, x) for x in figures if wanted is not None and x.title in wanted]
        try:
            found = _fields.by_field(self.layout.header, figures, self.name, None)
            found = found or self._by_title(bool(titled))
        except InputError:
            if not titled:
                raise
            return Picks(titled, [])
        is_unwanted = (
            titled and wanted is not None and not any(x.name in wanted for x in found.picks)
        )
        return Picks(titled, []) if is_unwanted else found

    def _by_title(self, are_wanted: bool) -> Picks:
        """Each column as an asset, unless the figures show them to be one security's fields."""
        figures, header = self.roles.figures, self.layout.header
        if sum(month_number(x.title) is not None and not x.title.isupper() for x in figures) == 12:
            raise InputError("Each month has a column. Give each a row, with its date.")
        leading = [Pick(str(x.place), x) for x in figures[: _fields.MOST_COLUMNS] if _has_number(x)]
        picks = _fields.by_title(figures, header[0][0]) if header else []
        if len(leading) > 2 and not are_wanted and self.request.kind in ("auto", "prices"):
            table = self._leading(leading)
            bar = None if table is None else _fields.find_bar(table)
            if bar and table is not None:
                close = _fields.close_of(table, bar, not header)
                if close is None:
                    raise _fields.one_security([str(x) for x in figures])
                column = leading[close].column
                return Picks([Pick(self.name, column)], [f"from {column}, which moves as a close"])
        if not header:
            raise InputError(
                "The first line holds data. Add a header row that names the assets, or set "
                "value_column to the number of the column to use."
            )
        if self.request.assets is None:
            _fields.require_no_fields(picks)
        return Picks(picks, [])

    def _leading(self, picks: list[Pick]) -> np.ndarray | None:
        """The figures of as many of these columns as can be read together."""
        for n in range(len(picks), 2, -1):
            with suppress(InputError):
                return self._of(picks[:n], []).values.to_numpy()
        return None

    def _of(self, picks: list[Pick], notes: list[str]) -> Sheet:
        def place(row: int, k: int) -> str:
            subject = picks[k].column if self.roles.securities else picks[k].name
            return f"{subject} in line {self.layout.lines[row]}"

        cells = [pick.column.cells for pick in picks]
        try:
            values, percent, codes = numbers(cells, place, self.layout.separator, self.decimal)
        except InputError as error:
            if len(picks) == 1 or notes:
                raise
            raise InputError(f"{error} For a file of one security, set value_column.") from None
        is_signed = all(x.column.title.lower() in _SIGNED_PRICES for x in picks)
        if is_signed and (values < 0).any() and np.nanmedian(np.abs(values)) > 1:
            values, notes = np.abs(values), [*notes, "took a minus as CRSP's mark of a quote"]
        are_returns = all(meaning_of(pick.column.title) in _fields.RETURNS for pick in picks)
        if are_returns and np.isin(values[values < -1], _CRSP_CODES).all():
            codes += [f"{x:g}" for x in np.unique(values[values < -1])]
            values[values < -1] = np.nan
        notes = [*notes, f"took {labels.listing(sorted({*codes}))} as missing"] if codes else notes
        return Sheet(self._dated(values, picks), "percent" if percent else None, notes, are_returns)

    def _dated(self, values: np.ndarray, picks: list[Pick]) -> pd.DataFrame:
        owners = [self.roles.times_of(pick.column) for pick in picks]
        parts = []
        for times in dict.fromkeys(owners):
            mine = [k for k, owner in enumerate(owners) if owner is times]
            own = values if len(mine) == len(picks) else values[:, mine]
            if not times.rows.all():
                undated = np.flatnonzero(~np.isnan(own).all(axis=1) & ~times.rows)
                if undated.size:
                    line = self.layout.lines[undated[0]]
                    raise InputError(f"Line {line} has figures but no date. Add it.")
                own = own[times.rows]
            if self.roles.securities:
                return pivoted(own[:, 0], times, self.roles.securities)
            dates = by_day(times.index)
            if dates.has_duplicates:
                raise InputError(
                    f"Repeated dates: {labels.listing(dates[dates.duplicated()].unique())}. Remove "
                    "the repeats or, if each row is one security's, set id_column."
                )
            parts.append(pd.DataFrame(own, dates, [picks[k].name for k in mine], copy=False))
        return join(parts)


def _has_number(column: Column) -> bool:
    return column.sample is not None and is_number(column.sample)


def join(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """On all their dates, in order. Tables that share few dates make a far larger one."""
    if len(tables) == 1:
        table = tables[0] if tables[0].index.is_monotonic_increasing else tables[0].sort_index()
        if isinstance(table.index, pd.DatetimeIndex):
            table.index = pd.DatetimeIndex(table.index, freq="infer")  # as a join would find it
        return table
    dates = tables[0].index.append([table.index for table in tables[1:]])
    limits.require_file_cells(dates.nunique() * sum(table.shape[1] for table in tables))
    return pd.concat(tables, axis=1, sort=True).sort_index()
