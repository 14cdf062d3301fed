"""From files to one table of returns."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import frequency, spacing
from tailparity._core.errors import InputError
from tailparity.io._files import naming_the_file
from tailparity.io.prices._kind import (
    KINDS,
    as_prices,
    as_returns,
    infer,
    warn_of_gross_returns,
    warn_of_other_fields,
    warn_of_other_units,
)
from tailparity.io.prices._resampling import resampled
from tailparity.io.prices._roles import ColumnChoice
from tailparity.io.prices._suspects import warn_of_holes, warn_of_lags, warn_of_suspects
from tailparity.io.prices._table import Request, Sheet, join, read_table
from tailparity.io.tables._source import Spelling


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
        decimal mark is "." or ",", the code page, and the name of a workbook's sheet.
    date_column, id_column, value_column : str or int, optional
        Where these are not found by themselves: the column of the dates, the one that says whose
        each row is, and the one with the price or the return. Give its title, or its number from 1.

    Returns
    -------
    pandas.DataFrame, shape (n_periods, n_assets)
        Decimal fractions, oldest first. Nothing is filled in: a missing price makes the returns
        into and out of its row NaN. A row in which no asset has a price is no period.
        ``attrs["read_as"]`` says in a line what was understood.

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
    spelling = Spelling(encoding, sheet, decimal, dayfirst)
    wanted = None if assets is None else labels.names(assets)
    request = Request(ColumnChoice(date_column, id_column, value_column), kind, wanted)
    return read_prices(paths, spelling, request, Span(start, end, resample), log, bridge).returns


class Span(NamedTuple):
    """Which rows to keep."""

    start: Any = None
    end: Any = None
    resample: str | None = None


class Reading(NamedTuple):
    """The returns; each asset's price at their end, if the files have prices; and all names."""

    returns: pd.DataFrame
    last_prices: pd.Series | None
    names: list[str]
    read_as: str  # a line on what was understood; empty if the returns are
    bridged: bool


def read_prices(
    paths: Sequence[str | os.PathLike[str]],
    spelling: Spelling = Spelling(),  # noqa: B008
    request: Request = Request(),  # noqa: B008
    span: Span = Span(),  # noqa: B008
    log: bool = False,
    bridge: bool = False,
) -> Reading:
    """What `read_returns` does. If the request keeps no column, the returns are empty."""
    checks.choice(request.kind, KINDS, "kind")
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("Give the path of each file as an argument of its own.")
    if spelling.decimal is not None:
        checks.choice(spelling.decimal, (".", ","), "decimal mark")
    if spelling.dayfirst is not None:
        checks.flag(spelling.dayfirst, "dayfirst")
    wanted, (start, end, resample) = request.assets, span
    tables, kinds, notes, names = _read_each(paths, spelling, request)
    if not tables:
        return Reading(pd.DataFrame(), None, names, read_as="", bridged=bridge)
    if len({isinstance(table.index, pd.DatetimeIndex) for table in tables}) > 1:
        raise InputError("Files with dates cannot be joined to files without. Add the dates.")
    if len({each == "prices" for each in kinds}) > 1:
        raise InputError("Some files hold prices and some returns. Read the two kinds apart.")
    joined = join(tables)
    blank = np.isnan(joined.to_numpy()).all(axis=1)
    joined = joined[~blank] if blank.any() else joined
    joined = joined if wanted is None else joined[wanted]
    last_prices = None
    if request.asset_filter and kinds[0] == "prices":
        last_prices = _within(joined, None, end).ffill().iloc[-1].copy()
    returns = joined if resample is None else joined.copy()
    into_returns = _bridged if checks.flag(bridge, "bridge") else _into_returns
    returns = into_returns(returns) if kinds[0] == "prices" else returns
    returns = _within(returns, start, end)
    warn_of_suspects(returns)
    if resample is not None:
        periods = resampled(joined, tables, resample, kinds[0] == "prices")
        periods = into_returns(periods.copy()) if kinds[0] == "prices" else periods
        last, before = returns.index[-1], periods.index[periods.index < returns.index[0]]
        returns = periods.loc[returns.index[0] : last]
        if returns.empty:
            raise InputError(f"The rows make no whole {resample} period. Give more of them.")
        warn_of_holes(
            joined.index, before[-1] if len(before) else joined.index[0], returns.index[-1]
        )
        if returns.index[-1] < last:
            notes.append("without the last period, which may be unfinished")
    elif kinds[0] == "prices":
        warn_of_holes(
            joined.index, *joined.index[joined.index.get_indexer(returns.index[[0, -1]]) - 1]
        )
    if len(tables) > 1:
        warn_of_lags([returns[table.columns] for table in tables])
    if checks.flag(log, "log"):
        with np.errstate(divide="ignore"):
            returns = returns.apply(np.log1p)
        notes.append("as log returns")
    read_as = _understood(returns, kinds, notes)
    returns.attrs["read_as"] = read_as
    if bridge:
        returns.attrs["bridged"] = True
    return Reading(returns, last_prices, names, read_as, bridge)


def _into_returns(prices: pd.DataFrame) -> pd.DataFrame:
    """Each price over the one before, less 1. They overwrite the prices, which may be large."""
    values = prices.to_numpy()
    values.flags.writeable = True
    with np.errstate(all="ignore"):
        for column in values.T:
            column[1:] = column[1:] / column[:-1] - 1
    return pd.DataFrame(values[1:], prices.index[1:], prices.columns, copy=False)


def _bridged(prices: pd.DataFrame) -> pd.DataFrame:
    """Each price over the last one before it, less 1."""
    return (prices / prices.ffill().shift() - 1).iloc[1:]


def _read_each(
    paths: Iterable[str | os.PathLike[str]], spelling: Spelling, request: Request
) -> tuple[list[pd.DataFrame], list[str], list[str], list[str]]:
    """Prices or simple returns by file, what each held, remarks, and the names of all assets."""
    tables, kinds, notes, names, wanted = [], [], [], [], request.assets
    for path in paths:
        with naming_the_file(path):
            sheet = read_table(path, spelling, request)
            names += sheet.values.columns.tolist()
            table, empty = _with_figures(sheet.values, request)
            if table.empty:
                continue
            kind = _kind(table, sheet, request.kind)
            tables.append(as_prices(table) if kind == "prices" else as_returns(table, kind))
        if kind != "prices":
            warn_of_other_units(tables[-1])
        elif request.kind == "auto":
            warn_of_gross_returns(tables[-1])
        if kind == "prices" and wanted is None:
            warn_of_other_fields(tables[-1])
        kinds.append(kind)
        notes += sheet.notes
        notes += [f"left out {labels.listing(empty, 4)}, without figures"] if len(empty) else []
    kept = filter(request.asset_filter, names) if request.asset_filter else names
    labels.unique(pd.Index([x for x in kept if wanted is None or x in wanted]), "asset names")
    unknown = [] if wanted is None else [*wanted.difference(pd.Index(names))]
    if wanted is not None and (wanted.empty or unknown):
        fault = "No assets were named" if wanted.empty else f"There is no {labels.listing(unknown)}"
        raise InputError(f"{fault}. Choose from {labels.listing(names, 20)}.")
    return tables, kinds, notes, names


def _with_figures(whole: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, pd.Index]:
    """The wanted columns, and the names of those that were left out as empty."""
    wanted = request.assets
    table = whole if wanted is None else whole.loc[:, whole.columns.isin(wanted)]
    table = (
        table.loc[:, [*map(request.asset_filter, table.columns)]] if request.asset_filter else table
    )
    empty = np.isnan(table.to_numpy()).all(axis=0)
    if empty.any() and not request.asset_filter and (wanted is not None or empty.all()):
        raise InputError(f"{labels.listing(table.columns[empty])} has no figures. Leave it out.")
    return table.loc[:, ~empty] if empty.any() else table, table.columns[empty]


def _kind(table: pd.DataFrame, sheet: Sheet, given: str) -> str:
    """Percent signs also settle what the user calls returns."""
    if sheet.kind and given in ("auto", "returns"):
        return sheet.kind
    return infer(table, sheet.values, sheet.titled_as_returns) if given == "auto" else given


def _within(table: pd.DataFrame, start: Any, end: Any) -> pd.DataFrame:
    if table.empty:
        raise InputError(
            "There are no two periods of prices to take a return from. Give more rows."
        )
    if start is None and end is None:
        return table
    if not isinstance(table.index, pd.DatetimeIndex):
        raise InputError("start and end need a file with dates. Drop them.")
    try:
        if any(isinstance(x, str) and not x[:4].isdecimal() for x in (start, end)):
            raise ValueError
        part = table.loc[slice(*(str(x) if isinstance(x, int) else x for x in (start, end)))]
    except (TypeError, ValueError, KeyError):
        given = " and ".join(repr(x) for x in (start, end) if x is not None)
        raise InputError(f"Give start and end as YYYY-MM-DD, not {given}.") from None
    if part.empty:
        first, last = map(labels.show, table.index[[0, -1]])
        raise InputError(f"No returns lie between start and end. They run from {first} to {last}.")
    return part


def _understood(returns: pd.DataFrame, kinds: list[str], notes: list[str]) -> str:
    words = {
        "percent": "returns in percent",
        "returns": "returns as fractions",
        "log-returns": "log returns",
    }
    held = " and ".join(dict.fromkeys(words.get(kind, kind) for kind in kinds))
    is_gap = np.isnan(returns.to_numpy())
    gaps = pd.Series(is_gap.sum(axis=0) if is_gap.any() else 0, returns.columns)
    dated = isinstance(returns.index, pd.DatetimeIndex)
    span = (
        " to ".join(map(labels.show, returns.index[[0, -1]]))
        if dated
        else "no dates, so taken as oldest first"
    )
    missing = (
        f"{gaps.sum()} missing, in {labels.listing(gaps.index[gaps > 0], 4)}"
        if gaps.any()
        else "no gaps"
    )
    n_rows, n = returns.shape
    count = f"{n_rows} {spacing(returns.index)}returns of {n} asset{'s' if n > 1 else ''}"
    return f"{held}: {', '.join([count, span, missing, *dict.fromkeys(notes)])}"


_HIGHEST = 0.25  # a year, on average; the price of a fund or an index is higher


def read_yearly_rates(path: str | os.PathLike[str], spelling: Spelling) -> pd.Series:
    """As fractions. A file's one column is in percent a year, and an RF in percent a period."""
    with naming_the_file(path):
        table = read_table(path, spelling, Request(kind="percent")).values
    if not isinstance(table.index, pd.DatetimeIndex) or ("RF" not in table and table.shape[1] > 1):
        raise InputError(
            f"{os.fspath(path)} must hold dates and one column of rates, in percent a year."
        )
    rates = (table["RF"] * frequency(table.index) if "RF" in table else table.iloc[:, 0]) / 100
    if not rates.mean() < _HIGHEST:
        raise InputError(
            f"{os.fspath(path)} averages {rates.mean():.0%} a year, so it holds no rates. For a "
            "fund, give its prices among the other files, and its name as the rate."
        )
    return rates.dropna()


def demo_returns() -> pd.DataFrame:
    """Daily returns of the S&P 500, the NASDAQ Composite and WTI crude, as arch ships them.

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
