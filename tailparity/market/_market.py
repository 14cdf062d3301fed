"""`Market`: prices, exchange rates, yield curves and implied volatilities, as levels by date."""

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import as_dates, without_zone
from tailparity._core.errors import InputError
from tailparity._core.labels import normalize_ticker
from tailparity.market._calendar import align_returns
from tailparity.market._currencies import (
    Pairs,
    parse_pair,
    require_consistent,
    require_right_way_up,
    split_unit,
)
from tailparity.market._curves import prepare_curve

_MAX_USUAL_VOLATILITY = 3.0  # a higher median is in percent


@dataclass(frozen=True, eq=False)
class MarketData:
    """A market's checked tables. Each has sorted dates, and NaN where there was no close."""

    prices: pd.DataFrame
    currencies: Mapping[str, str]  # by normalized ticker
    pairs: Pairs
    zero_curves: Mapping[str, pd.DataFrame]  # with the tenors in years as columns
    implied_vols: pd.DataFrame
    is_cut: bool = False  # whether later prices were left out, so that the last may be adjusted

    @cached_property
    def last_date(self) -> pd.Timestamp:
        """The date of the last price; without prices, that of the last rate."""
        rates: list[Any] = [*self.zero_curves.values(), *self.pairs.values()]
        tables = [self.prices] if len(self.prices) else rates
        dates: list[pd.Timestamp] = [table.index[-1] for table in tables if len(table)]
        if not dates:
            raise InputError("The market is empty. Give prices, exchange rates or a curve.")
        return max(dates)


class Market:
    """Market data, as levels on their own calendars. It is immutable.

    Every table has dates as its index, and NaN where its market was shut.

    Parameters
    ----------
    prices : pandas.DataFrame, optional
        A column for each stock, fund, index or future, in its own currency. They should be adjusted
        for splits and dividends, so that the last is the traded price.
    currencies : dict, optional
        By column: a code such as "USD", or "GBp" for pence. By default the book's currency.
    fx : pandas.DataFrame, optional
        A column "EURUSD" holds the dollars for one euro. Inverses and crosses are derived.
    curves : dict of pandas.DataFrame, optional
        By currency: the par yields of bonds with two coupons a year, as the US Treasury's are. They
        are fractions, in columns such as "3M" and "10Y".
    zero_curves : dict of pandas.DataFrame, optional
        The same for continuously compounded zero rates, as the ECB's spot rates are.
    implied_vols : pandas.DataFrame, optional
        Fractions, in a column that is named as the underlying is among the prices.

    Attributes
    ----------
    prices : pandas.DataFrame
    as_of : str
        The date of the last price.

    Raises
    ------
    InputError
        For a rate that is probably upside down, and for yields or volatilities in percent.

    See Also
    --------
    read_market : From files as their publishers write them.
    Book.report : The risk of a book in this market.

    Examples
    --------
    >>> market = Market(100 * (1 + returns).cumprod())
    >>> market.until("2020-03").as_of
    '2020-03-31'
    """

    def __init__(
        self,
        prices: pd.DataFrame | None = None,
        *,
        currencies: Mapping[Any, str] | pd.Series | None = None,
        fx: pd.DataFrame | None = None,
        curves: Mapping[str, pd.DataFrame] | None = None,
        zero_curves: Mapping[str, pd.DataFrame] | None = None,
        implied_vols: pd.DataFrame | None = None,
    ) -> None:
        price_table = _read_levels(prices, "prices")
        self._data = MarketData(
            price_table,
            _read_currencies(currencies),
            _read_pairs(_read_levels(fx, "fx")),
            _read_curves(curves, zero_curves),
            _read_volatilities(_read_levels(implied_vols, "implied_vols")),
        )
        assert self._data.last_date  # which refuses an empty market

    @property
    def prices(self) -> pd.DataFrame:
        """The prices, with NaN where a market was shut."""
        return self._data.prices.copy()

    @property
    def as_of(self) -> str:
        """The date of the last price; without prices, that of the last rate."""
        return labels.show(self._data.last_date)

    def returns(self, sizes: Mapping[Any, float] | pd.Series | None = None) -> pd.DataFrame:
        """Give the prices' returns on one calendar, each in its own currency, for any estimator.

        A market that is shut has a return of 0, and its next return holds all since its last close.

        Parameters
        ----------
        sizes : dict or pandas.Series, optional
            The holdings by column, whose trading days are to be the rows. By default all alike.

        Returns
        -------
        pandas.DataFrame
            NaN before an asset's first price, after its last, and through a long gap.
        """
        if self._data.prices.empty:
            raise InputError("The market has no prices, and so no returns.")
        return align_returns(self._data.prices, None if sizes is None else dict(sizes.items()))

    def until(self, date: Any) -> Self:
        """Return the market as it was known on a date.

        Parameters
        ----------
        date : date or str
            The last to keep, such as "2020-03-16", "2020-03" or "2020".

        Returns
        -------
        Market
        """
        try:
            end = pd.Period(labels.show(date)).end_time.floor("s")
        except (TypeError, ValueError, AttributeError):
            raise InputError(f"Give the date as YYYY-MM-DD, not {date!r}.") from None

        def cut(table: Any) -> Any:
            return table.iloc[: table.index.searchsorted(end, "right")]

        data = self._data
        prices = cut(data.prices)
        if len(data.prices) and prices.empty:
            raise InputError(f"The prices start after {labels.show(date)}. Give a later date.")
        market = copy(self)
        market._data = replace(
            data,
            prices=prices,
            pairs={pair: cut(rates) for pair, rates in data.pairs.items()},
            zero_curves={currency: cut(curve) for currency, curve in data.zero_curves.items()},
            implied_vols=cut(data.implied_vols),
            is_cut=data.is_cut or len(prices) < len(data.prices),
        )
        return market

    def __repr__(self) -> str:
        data = self._data
        parts: dict[str, Any] = {
            "prices": data.prices.columns,
            "fx": ["".join(pair) for pair in data.pairs],
            "curves": data.zero_curves,
            "implied_vols": data.implied_vols.columns,
        }
        listed = [
            f"{key}=[{labels.listing(names, 4)}]" for key, names in parts.items() if len(names)
        ]
        return f"Market({', '.join(listed)}, as_of={self.as_of!r})"


def get_market_data(market: Market) -> MarketData:
    """Return the tables behind a market. Callers must not change them."""
    return market._data


def cut_market(market: Market, end: Any) -> Market:
    """Return the market that the same files give if they are read only up to `end`.

    Unlike `Market.until`, it has no column for what was listed later, and its last prices are
    always taken to be adjusted for later dividends.
    """
    cut = market.until(end)
    prices = cut._data.prices
    is_listed = ~np.isnan(prices.to_numpy(float)).all(axis=0)
    if not is_listed.all():
        prices = prices.loc[:, is_listed]
    cut._data = replace(cut._data, prices=prices, is_cut=True)
    return cut


def _read_levels(given: Any, what: str, is_positive: bool = True) -> pd.DataFrame:
    """Return a table of floats by sorted date, without its empty rows and columns."""
    if given is None:
        return pd.DataFrame(index=pd.DatetimeIndex([]))
    given = labels.as_pandas(given)
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame(given)
    values, rows, columns = labels.table(given, what, gaps=True)
    dates = without_zone(as_dates(rows))
    if not isinstance(dates, pd.DatetimeIndex) or dates.hasnans:
        raise InputError(f"{what} must have dates as its index. Use pd.to_datetime on it.")
    labels.require_unique(dates, f"dates of {what}")
    if is_positive and (values <= 0).any():
        row, column = np.argwhere(values <= 0)[0]
        cell = f"{columns[column]} is {values[row, column]:g} on {labels.show(dates[row])}"
        raise InputError(
            f"{cell}, in {what}. Give levels above zero, not returns, and NaN where there is none."
        )
    table = pd.DataFrame(values, dates.as_unit("us"), columns, copy=False).sort_index()
    return table.dropna(how="all").dropna(how="all", axis=1)


def _read_currencies(given: Mapping[Hashable, str] | pd.Series | None) -> dict[str, str]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise InputError("currencies must be a dict by column, such as {'SPY': 'USD'}.")
    for _, code in given.items():
        split_unit(code)
    return {normalize_ticker(name): code for name, code in given.items()}


def _read_pairs(table: pd.DataFrame) -> Pairs:
    pairs: dict[tuple[str, str], pd.Series] = {}
    for name, column in table.items():
        base, quote = parse_pair(name)
        if (base, quote) in pairs or (quote, base) in pairs:
            raise InputError(f"There are two rates between {base} and {quote}. Keep one.")
        pairs[base, quote] = column.dropna()
        require_right_way_up(pairs[base, quote], base, quote)
    require_consistent(pairs)
    return pairs


def _read_curves(
    par: Mapping[str, pd.DataFrame] | None, zero: Mapping[str, pd.DataFrame] | None
) -> dict[str, pd.DataFrame]:
    curves: dict[str, pd.DataFrame] = {}
    for given, are_par in (par, True), (zero, False):
        if given is not None and not isinstance(given, Mapping):
            raise InputError("Give curves as a dict by currency, such as {'USD': yields}.")
        for code, yields in (given or {}).items():
            currency, _ = split_unit(code)
            if currency in curves:
                raise InputError(f"There are two curves for {currency}. Keep one.")
            table = _read_levels(yields, f"the {currency} curve", is_positive=False)
            if table.empty:
                raise InputError(f"The {currency} curve has no yields. Give some, or drop it.")
            curves[currency] = prepare_curve(table, currency, are_par)
    return curves


def _read_volatilities(table: pd.DataFrame) -> pd.DataFrame:
    medians = table.median()
    for name, median in medians[medians > _MAX_USUAL_VOLATILITY].items():
        raise InputError(
            f"The implied volatility of {name} is usually {median:.4g}, so it is probably in "
            "percent. Give fractions: divide it by 100."
        )
    return table
