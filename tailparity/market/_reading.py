"""`read_market`: from files of prices, exchange rates, yields and volatilities to a `Market`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from tailparity import io
from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity.market._market import Market, cut_market

Path: TypeAlias = str | os.PathLike[str]
Files: TypeAlias = Path | Sequence[Path] | Mapping[str, Path] | None
NamedFiles: TypeAlias = Sequence[tuple[str | None, Path]]  # each with what the user said it is


class RateFiles(NamedTuple):
    """The files of a market besides its prices."""

    fx: NamedFiles = ()
    curves: NamedFiles = ()
    zero_curves: NamedFiles = ()
    implied_vols: NamedFiles = ()


def read_market(
    *paths: Path,
    currencies: Mapping[Any, str] | None = None,
    fx: Files = None,
    curves: Files = None,
    zero_curves: Files = None,
    implied_vols: Files = None,
    assets: Iterable[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Market:
    """Read a market from files, as vendors, the ECB, FRED, the US Treasury and Cboe publish them.

    Parameters
    ----------
    *paths : str or path
        Files of prices, as in `read_returns`.
    currencies : dict, optional
        As in `Market`.
    fx, curves, zero_curves, implied_vols : path, list of paths or dict, optional
        A dict says what a file holds, where its titles do not: a pair such as "EURUSD" or a base
        currency; a curve's currency; a volatility's underlying. The manual's
        :doc:`/reference/market` lists the titles that are known. A workbook's sheet follows its
        name, as in "market.xlsx#Curve".
    assets : sequence of str, optional
        The prices to keep.
    dayfirst, decimal, encoding : optional
        As in `read_returns`, for the prices.

    Returns
    -------
    Market

    Examples
    --------
    >>> read_market("prices.csv", assets=["AAPL", "KO"])
    Market(prices=[AAPL, KO], as_of='2022-12-28')
    """
    prices = None
    if paths:
        names = None if assets is None else labels.names(assets)
        request = io.Request(kind="prices", assets=names)
        spelling = io.Spelling(encoding=encoding, decimal=decimal, dayfirst=dayfirst)
        prices = io.read_prices(paths, spelling, request, bridge=True).prices
        if prices is None:
            raise InputError("A market needs prices with dates. Add a column of them.")
    files = RateFiles(*map(_name_files, (fx, curves, zero_curves, implied_vols)))
    return build_market(prices, currencies, files)


def _name_files(files: Files) -> NamedFiles:
    if files is None:
        return []
    if isinstance(files, Mapping):
        return [*files.items()]
    return [(None, x) for x in ([files] if isinstance(files, str | os.PathLike) else files)]


def build_market(
    prices: pd.DataFrame | None,
    currencies: Mapping[Any, str] | None,
    files: RateFiles,
    end: Any = None,
) -> Market:
    """Make a market of prices that have been read up to `end`, and of these files."""
    spelling = io.Spelling()
    curves: dict[bool, dict[str, list[pd.DataFrame]]] = {False: {}, True: {}}  # by: are zero rates
    for named_files, is_zero in (files.curves, False), (files.zero_curves, True):
        for name, path in named_files:
            curve = io.read_curve(path, spelling)
            currency = name or curve.currency
            if currency is None:
                raise InputError(
                    f"{os.fspath(path)} does not show its currency. Name it, as in --curve "
                    "USD=FILE, or in the library curves={'USD': FILE}."
                )
            are_zero_rates = is_zero or bool(curve.are_zero_rates)
            curves[are_zero_rates].setdefault(currency.upper(), []).append(curve.yields)
    market = Market(
        prices,
        currencies=currencies,
        fx=_merge([io.read_exchange_rates(path, name, spelling) for name, path in files.fx]),
        curves={code: _merge(tables) for code, tables in curves[False].items()},
        zero_curves={code: _merge(tables) for code, tables in curves[True].items()},
        implied_vols=_merge(
            [io.read_implied_vols(path, name, spelling) for name, path in files.implied_vols]
        ),
    )
    return market if end is None else cut_market(market, end)


def _merge(tables: list[pd.DataFrame]) -> Any:
    """Join files of other columns or other years. Where two overlap, the first counts."""
    return reduce(pd.DataFrame.combine_first, tables) if tables else None
