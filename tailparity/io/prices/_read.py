"""The reader of price files: returns from one or several of them."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import with_frequency
from tailparity._core.errors import InputError
from tailparity.io._files import name_file_in_errors
from tailparity.io.prices._kind import (
    KINDS,
    check_prices,
    infer_kind,
    to_simple_returns,
    warn_of_gross_returns,
    warn_of_mixed_units,
    warn_of_volumes,
)
from tailparity.io.prices._resampling import resample_tables
from tailparity.io.prices._roles import ColumnChoice
from tailparity.io.prices._suspects import warn_of_holes, warn_of_lags, warn_of_suspects
from tailparity.io.prices._table import FileTable, Request, join_tables, read_table
from tailparity.io.tables._source import Spelling

_KIND_NAMES = {
    "prices": "prices",
    "percent": "returns in percent",
    "returns": "returns as fractions",
    "log-returns": "log returns",
}


class Span(NamedTuple):
    """The dates and the periods of the returns. See `read_returns`."""

    start: Any = None
    end: Any = None
    resample: str | None = None


class Reading(NamedTuple):
    """What `read_prices` found in the files."""

    returns: pd.DataFrame  # empty if the request kept no asset
    last_prices: pd.Series | None  # up to the span's end; only for a request with an asset filter
    names: list[str]  # of all assets in the files, kept or not
    read_as: str  # one line on how the files were read; empty if the returns are
    bridged: bool  # whether the return after a gap is from the last price before it
    prices: pd.DataFrame | None = None  # behind bridged returns with dates, with one row more


class _Files(NamedTuple):
    """The files' contents before they are joined."""

    tables: list[pd.DataFrame]  # prices or simple returns, of each file that has a wanted asset
    kinds: list[str]  # what each of those files held
    notes: list[str]
    names: list[str]  # of all assets in all files


def read_returns(
    *paths: str | os.PathLike[str],
    kind: str = "auto",
    assets: Iterable[str] | None = None,
    start: Any = None,
    end: Any = None,
    resample: str | None = None,
    log: bool = False,
    bridge: bool = False,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    date_column: str | int | None = None,
    id_column: str | int | None = None,
    value_column: str | int | None = None,
) -> pd.DataFrame:
    """Read returns from files of prices or of returns, as vendors and spreadsheets write them.

    Parameters
    ----------
    *paths : str or path
        CSV, TSV, gzipped text, Excel or Parquet; "-" is standard input. Several files are joined on
        their dates before returns are taken.
    kind : {"auto", "prices", "returns", "percent", "log-returns"}, default "auto"
        What the files hold. Log returns cannot be told from simple ones, and must be declared.
    assets : sequence of str, optional
        The assets to keep, in this order.
    start, end : date or str, optional
        The first and last date of the returns, such as "2020-03-16", "2020-03" or "2020".
    resample : {"weekly", "monthly", "quarterly", "yearly"}, optional
        Compound the returns over each whole period, which is dated by its last row.
    log : bool, default False
        Give log returns, not simple ones.
    bridge : bool, default False
        Take the first return after missing prices from the last price before them, so that no move
        is lost. A backtest needs that to hold an asset through a halt.
    dayfirst, decimal, encoding, sheet : optional
        For a file that can be read in two ways: whether 03/02/2025 is in February, whether the
        decimal mark is "." or ",", the text's encoding, and the name of a workbook's sheet.
    date_column, id_column, value_column : str or int, optional
        The column of the dates, of the securities' identifiers, and of the price or the return, if
        it is not found automatically. Give its title, or its number from 1.

    Returns
    -------
    pandas.DataFrame, shape (n_periods, n_assets)
        Decimal fractions, oldest first. Nothing is filled in: a missing price makes the returns
        into and out of its row NaN. A row in which no asset has a price is dropped.
        ``attrs["read_as"]`` says in one line how the files were read.

    Raises
    ------
    InputError
        If a file is ambiguous or faulty. The message names the place, and the option to set.

    Warns
    -----
    SuspectDataWarning
        For prices of zero or less, for weeks without any price, for files that seem to be dated a
        row apart, and for what `suspect_returns` finds.

    See Also
    --------
    suspect_returns : Lists every doubtful price.
    read_book : Reads positions.

    Examples
    --------
    >>> returns = read_returns("prices.csv", assets=["AAPL", "KO"], resample="monthly")
    >>> returns.tail(2).round(3)
                 AAPL     KO
    date
    2022-10-31  0.110  0.068
    2022-11-30 -0.033  0.070
    """
    spelling = Spelling(encoding=encoding, sheet=sheet, decimal=decimal, dayfirst=dayfirst)
    columns = ColumnChoice(date=date_column, identifier=id_column, value=value_column)
    request = Request(columns, kind, assets=None if assets is None else labels.names(assets))
    return read_prices(paths, spelling, request, Span(start, end, resample), log, bridge).returns


def read_prices(
    paths: Sequence[str | os.PathLike[str]],
    spelling: Spelling = Spelling(),  # noqa: B008
    request: Request = Request(),  # noqa: B008
    span: Span = Span(),  # noqa: B008
    log: bool = False,
    bridge: bool = False,
) -> Reading:
    """Read the files as `read_returns` does, and keep what else was learned of them."""
    _check_options(paths, spelling, request)
    tables, kinds, notes, names = _read_files(paths, spelling, request)
    bridge = checks.flag(bridge, "bridge")
    if not tables:
        return Reading(pd.DataFrame(), None, names, read_as="", bridged=bridge)
    joined = _join_files(tables, kinds, request.assets)
    are_prices = kinds[0] == "prices"
    last_prices = None
    if are_prices and request.asset_filter:
        last_prices = _select_dates(joined, None, span.end).ffill().iloc[-1].copy()

    returns = joined if span.resample is None else joined.copy()  # resampling needs the prices
    levels = joined
    if are_prices:
        returns = _consume_prices(returns, bridge)
    returns = _select_dates(returns, span.start, span.end)
    warn_of_suspects(returns)
    if span.resample is not None:
        periods = resample_tables(joined, tables, span.resample, are_prices)
        levels = periods
        if are_prices:
            periods = _consume_prices(periods.copy(), bridge)
        first, last = returns.index[[0, -1]]
        returns = periods.loc[first:last]
        if returns.empty:
            raise InputError(f"The rows make no whole {span.resample} period. Give more of them.")
        earlier_ends = periods.index[periods.index < first]
        first_used = earlier_ends[-1] if len(earlier_ends) else joined.index[0]
        warn_of_holes(joined.index, first_used, returns.index[-1])
        if returns.index[-1] < last:
            notes.append("without the last period, which may be unfinished")
    elif are_prices:
        previous_rows = joined.index.get_indexer(returns.index[[0, -1]]) - 1
        warn_of_holes(joined.index, *joined.index[previous_rows])
    if len(tables) > 1:
        warn_of_lags([returns[table.columns] for table in tables])

    if checks.flag(log, "log"):
        with np.errstate(divide="ignore"):
            returns = returns.apply(np.log1p)
        notes.append("as log returns")
    read_as = _describe_reading(returns, kinds, notes)
    returns.attrs["read_as"] = read_as
    if bridge:
        returns.attrs["bridged"] = True
    prices = None
    if are_prices and bridge and isinstance(levels.index, pd.DatetimeIndex):
        first_row, last_row = levels.index.get_indexer(returns.index[[0, -1]])
        prices = levels.iloc[first_row - 1 : last_row + 1]
    return Reading(returns, last_prices, names, read_as, bridge, prices)


def _check_options(
    paths: Sequence[str | os.PathLike[str]], spelling: Spelling, request: Request
) -> None:
    checks.choice(request.kind, KINDS, "kind")
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("Give the path of each file as an argument of its own.")
    if spelling.decimal is not None:
        checks.choice(spelling.decimal, (".", ","), "decimal mark")
    if spelling.dayfirst is not None:
        checks.flag(spelling.dayfirst, "dayfirst")


def _read_files(
    paths: Iterable[str | os.PathLike[str]], spelling: Spelling, request: Request
) -> _Files:
    """Read the wanted assets from each file, as prices or as simple returns."""
    files = _Files(tables=[], kinds=[], notes=[], names=[])
    for path in paths:
        with name_file_in_errors(path):
            file = read_table(path, spelling, request)
            files.names.extend(file.values.columns.tolist())
            table, empty_assets = _select_assets(file.values, request)
            if table.empty:
                continue
            kind = _decide_kind(table, file, request.kind)
            table = check_prices(table) if kind == "prices" else to_simple_returns(table, kind)
        if kind == "prices":
            if request.kind == "auto":
                warn_of_gross_returns(table)
            if request.assets is None:
                warn_of_volumes(table)
        else:
            warn_of_mixed_units(table)
        files.tables.append(table)
        files.kinds.append(kind)
        files.notes.extend(file.notes)
        if len(empty_assets):
            files.notes.append(f"left out {labels.listing(empty_assets, 4)}, without figures")
    _check_names(files.names, request)
    return files


def _select_assets(table: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, pd.Index]:
    """Return the wanted columns that have figures, and the names of those that have none."""
    if request.assets is not None:
        table = table.loc[:, table.columns.isin(request.assets)]
    if request.asset_filter:
        table = table.loc[:, [request.asset_filter(name) for name in table.columns]]
    is_empty = np.isnan(table.to_numpy()).all(axis=0)
    empty_assets = table.columns[is_empty]
    if not is_empty.any():
        return table, empty_assets
    if not request.asset_filter and (request.assets is not None or is_empty.all()):
        raise InputError(f"{labels.listing(empty_assets)} has no figures. Leave it out.")
    return table.loc[:, ~is_empty], empty_assets


def _decide_kind(table: pd.DataFrame, file: FileTable, given: str) -> str:
    """Return the kind of a file's figures. A cell that shows "4%" is 0.04 as either kind."""
    if file.kind and given in ("auto", "returns", "percent"):
        return file.kind
    if given == "auto":
        return infer_kind(table, file.values, file.is_titled_as_returns)
    return given


def _check_names(names: list[str], request: Request) -> None:
    """Refuse a wanted asset that is in two files, or in none."""
    wanted = request.assets
    kept = filter(request.asset_filter, names) if request.asset_filter else names
    labels.require_unique(
        pd.Index([x for x in kept if wanted is None or x in wanted]), "asset names"
    )
    if wanted is None:
        return
    unknown = list(wanted.difference(pd.Index(names)))
    if wanted.empty or unknown:
        fault = "No assets were named" if wanted.empty else f"There is no {labels.listing(unknown)}"
        raise InputError(f"{fault}. Choose from {labels.listing(names, 20)}.")


def _join_files(
    tables: list[pd.DataFrame], kinds: list[str], assets: pd.Index | None
) -> pd.DataFrame:
    """Join the files on their dates, without the rows in which no asset has a figure."""
    if len({isinstance(table.index, pd.DatetimeIndex) for table in tables}) > 1:
        raise InputError("Files with dates cannot be joined to files without. Add the dates.")
    if len({kind == "prices" for kind in kinds}) > 1:
        raise InputError("Some files hold prices and some returns. Read the two kinds apart.")
    joined = join_tables(tables)
    is_blank = np.isnan(joined.to_numpy()).all(axis=1)
    if is_blank.any():
        joined = joined[~is_blank]
    return joined if assets is None else joined[assets]


def _consume_prices(prices: pd.DataFrame, bridge: bool) -> pd.DataFrame:
    """Return simple returns. The prices may be overwritten, to spare a large copy."""
    if bridge:
        return (prices / prices.ffill().shift() - 1).iloc[1:]
    values = prices.to_numpy()
    values.flags.writeable = True
    with np.errstate(all="ignore"):
        for column in values.T:
            column[1:] = column[1:] / column[:-1] - 1
    return pd.DataFrame(values[1:], prices.index[1:], prices.columns, copy=False)


def _select_dates(table: pd.DataFrame, start: Any, end: Any) -> pd.DataFrame:
    """Return the rows from start to end, inclusive. Each may be a year, as 2020, or a month."""
    if table.empty:
        raise InputError(
            "There are no two periods of prices to take a return from. Give more rows."
        )
    if start is None and end is None:
        return table
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError("start and end need a file with dates. Drop them.")
    bounds = [str(x) if isinstance(x, int) else x for x in (start, end)]
    try:
        if any(isinstance(x, str) and not x[:4].isdecimal() for x in (start, end)):
            raise ValueError  # pandas would guess at "03/02/2020"
        selected = table.loc[slice(*bounds)]
    except (TypeError, ValueError, KeyError):
        given = " and ".join(repr(x) for x in (start, end) if x is not None)
        raise InputError(f"Give start and end as YYYY-MM-DD, not {given}.") from None
    if selected.empty:
        first, last = map(labels.show, table.index[[0, -1]])
        raise InputError(f"No returns lie between start and end. They run from {first} to {last}.")
    return selected


def _describe_reading(returns: pd.DataFrame, kinds: list[str], notes: list[str]) -> str:
    """Return a line such as "prices: 250 daily returns of 2 assets, ..., no gaps, from Close"."""
    n_rows, n_assets = returns.shape
    plural = "s" if n_assets > 1 else ""
    facts = [f"{n_rows} {with_frequency('returns', returns.index)} of {n_assets} asset{plural}"]
    if isinstance(returns.index, pd.DatetimeIndex):
        facts.append(" to ".join(map(labels.show, returns.index[[0, -1]])))
    else:
        facts.append("no dates, so taken as oldest first")
    is_gap = np.isnan(returns.to_numpy())
    if is_gap.any():
        with_gaps = labels.listing(returns.columns[is_gap.any(axis=0)], 4)
        facts.append(f"{is_gap.sum()} missing, in {with_gaps}")
    else:
        facts.append("no gaps")
    facts += dict.fromkeys(notes)
    contents = " and ".join(dict.fromkeys(_KIND_NAMES[kind] for kind in kinds))
    return f"{contents}: {', '.join(facts)}"


def demo_returns() -> pd.DataFrame:
    """Return daily returns of the S&P 500, the NASDAQ Composite and WTI crude, from arch's data.

    Prices are kept for the days on which all three traded, from 1999 to 2018.
    """
    from arch.data import nasdaq, sp500, wti

    prices = {
        "S&P 500": sp500.load()["Adj Close"],
        "NASDAQ": nasdaq.load()["Adj Close"],
        "WTI": wti.load()["DCOILWTICO"],
    }
    table = pd.DataFrame(prices).dropna()
    return (table / table.shift()).iloc[1:] - 1
