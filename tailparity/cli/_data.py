"""From the files of prices, factors and rates that the options name, to tables of returns."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import tailparity as tp
from tailparity import io
from tailparity._core import calendar, checks, labels
from tailparity._core.display import escape_controls
from tailparity.cli import _options
from tailparity.cli._parsing import (
    is_rate,
    parse_yearly_rate,
    refuse_unused,
)
from tailparity.market import align_returns, warn_of_early_ends

_Table = TypeVar("_Table", pd.DataFrame, pd.Series)


def parse_assets(options: _options.Data) -> list[str] | None:
    """Parse --assets into names."""
    return [name.strip() for name in options.assets.split(",")] if options.assets else None


def read_returns(
    files: list[Path] | None, options: _options.Data, sizes: Mapping[str, float] | None = None
) -> pd.DataFrame | None:
    """Read the returns on the calendar of holdings of these sizes, or of all assets alike.

    Without files, refuse the options that describe them.
    """
    if files:
        return _prepare_forecast(read_files(files, options, bridge=True), options, sizes)
    defaults = asdict(_options.Data(log=options.log))
    changed = {name: value != defaults[name] for name, value in asdict(options).items()}
    refuse_unused(changed, "a file of prices")
    return None


def read_returns_and_prices(
    files: list[Path], options: _options.Data
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Read the returns, and each asset's last price if the files hold prices."""
    reading = read_files(files, options, asset_filter=lambda _: True, bridge=True)
    if reading.returns.empty:
        raise tp.InputError("The file has no figures. Give a file of prices.")
    return _prepare_forecast(reading, options, None), reading.last_prices


def _prepare_forecast(
    reading: io.Reading, options: _options.Data, sizes: Mapping[str, float] | None
) -> pd.DataFrame:
    returns = align_calendars(reading, options, sizes)
    if options.missing != "drop":
        warn_of_early_ends(returns, sizes)
    return returns


def align_calendars(
    reading: io.Reading, options: _options.Data, sizes: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """Return the returns of a reading, such that no market's holiday loses a move."""
    if reading.prices is None or not reading.prices.isna().any(axis=None):
        return reading.returns
    returns = align_returns(reading.prices, sizes, only_complete=options.missing == "drop")
    n_mended = reading.returns.isna().sum().sum() - returns.isna().sum().sum()
    if n_mended:
        print(
            f"Put them on one calendar of {len(returns)} rows; a market that is shut has not moved",
            file=sys.stderr,
        )
    return returns.apply(np.log1p) if options.log else returns


def read_files(
    files: list[Path],
    options: _options.Data,
    *,
    asset_filter: Callable[[Any], bool] | None = None,
    bridge: bool = False,
) -> io.Reading:
    """Read files of prices or returns, and say on standard error what was understood.

    With an `asset_filter`, only the columns that it accepts are read, with their last prices.
    """
    checks.choice(options.missing, ("raise", "drop", "em"), "--missing")
    assets = parse_assets(options)
    request = io.Request(
        io.ColumnChoice(options.date_column, options.id_column, options.value_column),
        options.kind,
        assets=None if assets is None else labels.names(assets),
        asset_filter=asset_filter,
    )
    reading = io.read_prices(
        ["-" if str(file) == "-" else file for file in files],
        io.Spelling(options.encoding, options.sheet, options.decimal, options.dayfirst),
        request,
        io.Span(options.start, options.end, options.resample),
        log=options.log,
        bridge=bridge,
    )
    understood = reading.read_as or f"none of the book among {labels.listing(reading.names)}"
    print(f"Read {escape_controls(understood)}", file=sys.stderr)
    return reading


def count_periods_per_year(returns: pd.DataFrame | None) -> float | None:
    """Return the number of rows in a year, if there are dates."""
    return None if returns is None else calendar.count_periods_per_year(returns.index)


def describe_span(table: pd.DataFrame) -> dict[str, Any]:
    """Return a table's size and its first and last date, for JSON."""
    first, last = map(labels.show, table.index[[0, -1]])
    return {"n_rows": len(table), "n_assets": table.shape[1], "first": first, "last": last}


def format_span(table: pd.DataFrame) -> str:
    """Return the line of a heading that says which returns were used."""
    span = describe_span(table)
    return "Data  {n_rows} returns of {n_assets} assets, {first} to {last}".format(**span)


def keep_complete_rows(returns: pd.DataFrame, missing: str) -> pd.DataFrame:
    """Return the rows that have every asset's return. Refuse gaps, unless `missing` is "drop"."""
    complete = returns.dropna()
    if len(complete) == len(returns) or (missing == "drop" and len(complete)):
        return complete
    is_gap = returns.isna()
    assets = (
        f"{name} ({is_gap[name].sum()} rows, first {labels.show(is_gap[name].idxmax())})"
        for name in returns.columns[is_gap.any()]
    )
    remedy = "give all prices on the same dates and times"
    if len(complete):
        remedy = (
            f"use --missing drop to fit the {len(complete)} complete rows, --missing em, or "
            "--model filtered"
        )
    raise tp.InputError(
        f"Returns are missing for {labels.listing(assets, most=4)}. Remove those assets, or "
        f"{remedy}."
    )


def fit_factor_model(
    returns: pd.DataFrame | None, options: _options.Factors, data: _options.Data
) -> tp.FactorModel | None:
    """Estimate the loadings that were asked for, if any, from the complete rows."""
    if options.factors is None and options.pca is None:
        return None
    if returns is None or (options.factors and options.pca is not None):
        raise tp.InputError("Factors need a file of prices, and one of --factors and --pca.")
    if options.factors is None:
        return tp.pca_loadings(returns.dropna(), options.pca or 0)
    return tp.regression_loadings(returns.dropna(), read_factors(returns, options, data))


def read_factors(
    returns: pd.DataFrame, options: _options.Factors, data: _options.Data
) -> pd.DataFrame:
    """Read the factors' returns, dated as these returns are."""
    assert options.factors is not None
    read = partial(
        tp.read_factors,
        options.factors,
        returns,
        kind=options.factor_kind,
        resample=data.resample,
        log=data.log,
    )
    return _read_beside_prices(read, data)


def _read_beside_prices(read: Callable[..., _Table], data: _options.Data) -> _Table:
    """Read another file with the prices' decimal mark and encoding or, failing that, its own."""
    try:
        table = read(dayfirst=data.dayfirst, decimal=data.decimal, encoding=data.encoding)
    except tp.InputError:
        if data.decimal is None and data.encoding is None:
            raise
        table = read(dayfirst=data.dayfirst)
    print(f"Read {escape_controls(table.attrs['read_as'])}", file=sys.stderr)
    return table


def names_an_asset(cash_rate: str) -> bool:
    """Tell whether --cash-rate is neither a rate nor a file, and so must name a bill fund."""
    return not is_rate(cash_rate) and not Path(cash_rate).is_file()


def read_cash_rate(
    text: str | None, returns: pd.DataFrame, data: _options.Data
) -> float | pd.Series | None:
    """Return each period's rate for --cash-rate: a year's rate, an asset, or a file of rates."""
    if text is None:
        return None
    if text in returns:
        return returns[text].dropna()
    if names_an_asset(text):
        raise tp.InputError(
            f"--cash-rate {text} is no rate such as 4%, no file, and no asset: "
            f"{labels.listing(returns)}."
        )
    if Path(text).is_file():
        return _read_beside_prices(partial(tp.read_rates, text, returns), data)
    return parse_yearly_rate(text, "--cash-rate", count_periods_per_year(returns))
