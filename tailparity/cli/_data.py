"""From files to the rows that are fitted."""

import sys
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tailparity as tp
from tailparity import io
from tailparity._core import checks, labels
from tailparity._core.calendar import frequency, has_dates, period_numbers
from tailparity._core.errors import warn
from tailparity.cli import _options
from tailparity.cli._entries import refuse_stray
from tailparity.cli._output import plain
from tailparity.estimators import trading_days
from tailparity.io import warn_of_lags


def read(
    files: list[Path] | None, options: _options.Data, bridge: bool = False
) -> pd.DataFrame | None:
    """The returns with their gaps, if there are files."""
    checks.choice(options.missing, ("raise", "drop", "em"), "--missing")
    if not files:
        usual = asdict(_options.Data(log=options.log))
        refuse_stray(
            {key: x != usual[key] for key, x in asdict(options).items()}, "a file of prices"
        )
        return None
    own = "kind", "start", "end", "sheet", "date_column", "id_column", "value_column"
    selection = {name: getattr(options, name) for name in own}
    return _read(files, options, assets=assets_of(options), bridge=bridge, **selection)


def assets_of(options: _options.Data) -> list[str] | None:
    """Those that --assets names."""
    return [name.strip() for name in options.assets.split(",")] if options.assets else None


def read_with_prices(
    files: list[Path], options: _options.Data
) -> tuple[pd.DataFrame | None, pd.Series | None]:
    """The returns, and each asset's last price if the files hold prices."""
    checks.choice(options.missing, ("raise", "drop", "em"), "--missing")
    assets = assets_of(options)
    found = reading(
        files, options, None if assets is None else labels.names(assets), lambda _: True
    )
    if found.returns.empty:
        raise tp.InputError("The file has no figures. Give a file of prices.")
    print(f"Read {plain(found.returns.attrs['read_as'])}", file=sys.stderr)
    return found.returns, found.last_prices


def reading(
    files: list[Path], data: _options.Data, wanted: pd.Index | None, keeps: Callable[[Any], bool]
) -> io.Reading:
    """Of the wanted columns that are kept."""
    columns = io.Named(data.date_column, data.id_column, data.value_column)
    return io.read_prices(
        ["-" if str(x) == "-" else x for x in files],
        io.Spelling(data.encoding, data.sheet, data.decimal, data.dayfirst),
        io.Request(columns, data.kind, wanted, keeps),
        io.Span(data.start, data.end, data.resample),
        data.log,
    )


def periods_per_year(returns: pd.DataFrame | None) -> float | None:
    """If there are dates."""
    return frequency(returns.index) if returns is not None and has_dates(returns.index) else None


def for_a_backtest(returns: pd.DataFrame, missing: str) -> pd.DataFrame:
    """Gaps stay, unless they are to be dropped."""
    if missing == "em":
        raise tp.InputError("A backtest fits only assets with a full window. Drop --missing em.")
    if missing == "raise":
        return returns
    kept = complete_rows(returns, missing)
    if (lost := returns.loc[kept.index[0] : kept.index[-1]].index.difference(kept.index)).size:
        warn(
            f"--missing drop takes the gains and losses of {labels.listing(lost, 4)} out of the "
            "backtest, for every asset. Give the missing prices if you can.",
            tp.BacktestWarning,
        )
    return kept


def _read(files: list[Path], options: _options.Data, **own: Any) -> pd.DataFrame:
    shared = {
        x: getattr(options, x) for x in ("resample", "log", "dayfirst", "decimal", "encoding")
    }
    returns = tp.read_returns(*("-" if str(x) == "-" else x for x in files), **shared, **own)
    print(f"Read {plain(returns.attrs['read_as'])}", file=sys.stderr)
    return returns


def traded(returns: pd.DataFrame, options: _options.Data) -> pd.DataFrame:
    """Without the holidays, if they are to be dropped."""
    return returns[trading_days(returns.to_numpy(), returns.index, options.holidays)]


def factor_model(
    returns: pd.DataFrame | None, options: _options.Factors, data: _options.Data
) -> tp.FactorModel | None:
    """The loadings that were asked for, if any, from the complete rows."""
    if options.factors is None and options.pca is None:
        return None
    if returns is None or (options.factors and options.pca is not None):
        raise tp.InputError("Factors need a file of prices, and one of --factors and --pca.")
    if options.factors is None:
        return tp.pca_loadings(returns.dropna(), options.pca or 0)
    return tp.regression_loadings(returns.dropna(), factor_returns(returns, options, data))


def factor_returns(
    returns: pd.DataFrame, options: _options.Factors, data: _options.Data
) -> pd.DataFrame:
    """From their file, dated as these returns are."""
    assert options.factors is not None
    factors = _read([options.factors], data, kind=options.factor_kind)
    if "RF" in factors and "Mkt-RF" in factors:
        factors = factors.drop(columns="RF")  # the rate in Kenneth French's files is no factor
    if data.resample:  # the two may date one period by different days
        numbers = period_numbers(returns.index.append(factors.index), data.resample, "--resample")
        ours, theirs = (pd.Index(x) for x in np.split(numbers, [len(returns)]))
        places = ours.get_indexer(theirs)
        factors.index = returns.index[places].where(places >= 0, factors.index)
    warn_of_lags([returns, factors.reindex(returns.index)])
    return factors.dropna()


def complete_rows(returns: pd.DataFrame, missing: str) -> pd.DataFrame:
    """The rows that have every asset's return, if dropping the others was asked for."""
    gaps = returns.isna()
    complete = returns.dropna()
    if len(complete) == len(returns) or (missing == "drop" and len(complete)):
        return complete
    firsts = (
        f"{name} ({gaps[name].sum()} rows, first {labels.show(gaps[name].idxmax())})"
        for name in returns.columns[gaps.any()]
    )
    remedy = (
        f"use --missing drop to fit the {len(complete)} complete rows, --missing em, or "
        "--model filtered"
    )
    raise tp.InputError(
        f"Returns are missing for {labels.listing(firsts, most=4)}. Remove those assets, or "
        f"{remedy if len(complete) else 'give all prices on the same dates and times'}."
    )
