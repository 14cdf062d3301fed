"""For `book`: from the files that the options name to a `Market`, or to a table of returns."""

import sys
from collections.abc import Hashable, Iterable
from contextlib import redirect_stderr, suppress
from io import StringIO
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import tailparity as tp
from tailparity import io
from tailparity._core.display import escape_controls
from tailparity._core.errors import collect_warnings
from tailparity._core.labels import normalize_ticker
from tailparity.cli import _data, _options
from tailparity.estimators import min_rows_per_asset
from tailparity.market import (
    RateFiles,
    align_returns,
    build_market,
)


class Source(NamedTuple):
    """What a book is reported on."""

    market: tp.Market | pd.DataFrame  # returns, if the files have no prices or no dates
    returns: pd.DataFrame
    last_prices: pd.Series | None


def read_source(
    files: list[Path],
    names: Iterable[Hashable],
    currencies: dict[str, str],
    options: _options.Market,
    data: _options.Data,
    model: Any,
) -> Source:
    """Read the prices of these names, and the market's other files."""
    tickers = set(map(normalize_ticker, names))
    returns = pd.DataFrame()
    prices = last_prices = None
    if files:
        reading = _data.read_files(
            files, data, asset_filter=lambda x: normalize_ticker(x) in tickers, bridge=True
        )
        returns = reading.returns
        last_prices = reading.last_prices
        prices = reading.prices
    must_be_complete = data.missing == "drop" or (
        data.missing == "raise" and not min_rows_per_asset(model)
    )
    if prices is None and (not returns.empty or options == _options.Market()):
        if options != _options.Market():
            raise tp.InputError("Rates, curves and currencies need files of prices with dates.")
        if must_be_complete and not returns.empty:
            returns = _data.keep_complete_rows(returns, data.missing)
        return Source(returns, returns, last_prices)

    if prices is not None:
        returns = align_returns(prices)
        if must_be_complete:
            _data.keep_complete_rows(returns, data.missing)  # which refuses what cannot be mended
        if data.missing == "drop":
            prices = prices.dropna()
            io.warn_of_holes(prices.index, prices.index[0], prices.index[-1])
        elif returns.isna().any(axis=None) or options.curve or options.zero_curve:
            prices = _add_other_prices(prices, files, data)
    entries = options.fx, options.curve, options.zero_curve, options.implied_vol
    rate_files = RateFiles(*([_split_name(entry) for entry in x or []] for x in entries))
    market = build_market(prices, currencies, rate_files, data.end)
    if any(rate_files):
        print(f"Read {escape_controls(market)}", file=sys.stderr)
    return Source(market, returns, last_prices)


def _split_name(entry: str) -> tuple[str | None, str]:
    """Split NAME=FILE. A file may have an equals sign in its own name, as Yahoo's EURUSD=X has."""
    name, equals, path = entry.partition("=")
    is_file = Path(entry).is_file() or Path(entry.rpartition("#")[0]).is_file()
    return (name.strip(), path) if equals and not is_file else (None, entry)


def _add_other_prices(prices: pd.DataFrame, files: list[Path], data: _options.Data) -> pd.DataFrame:
    """Add the files' other columns, as stand-ins for replays. A file with faults is passed over."""
    tables = [prices]
    for file in files:
        with suppress(tp.InputError), collect_warnings(), redirect_stderr(StringIO()):
            if str(file) != "-":
                reading = _data.read_files(
                    [file], data, asset_filter=lambda x: x not in prices, bridge=True
                )
                others = reading.prices
                tables += [] if others is None else [others]
    joined = pd.concat(tables, axis=1, sort=True)
    return joined.loc[:, ~joined.columns.duplicated()]
