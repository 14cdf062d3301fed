"""Rows to calendar periods. Only whole periods count."""

import numpy as np
import pandas as pd

from tailparity._calendar import frequency, period_numbers

_STEPS = {
    365: pd.DateOffset(days=1),
    52: pd.DateOffset(weeks=1),
    **{12 // months: pd.DateOffset(months=months) for months in (1, 3, 12)},
}
_HOLIDAYS = 2  # weekdays by which one market's last price may precede another's


def closing_prices(prices: pd.DataFrame, period: str) -> pd.DataFrame:
    """Each period's last price, or NaN if that is from well before the period's last row."""
    numbers = period_numbers(prices.index, period, "resample")
    ends = np.diff(numbers, append=-1) != 0
    days, closes = prices.index.to_numpy("datetime64[D]"), prices.groupby(numbers).last()
    for name, column in prices.loc[:, prices[ends].isna().any()].items():
        own = days[column.notna()]
        latest = own[np.maximum(own.searchsorted(days[ends], "right") - 1, 0)]
        usual = np.median(np.busday_count(own[:-1], own[1:])) if len(own) > 1 else 0
        closes.loc[np.busday_count(latest, days[ends]) > max(usual, _HOLIDAYS), name] = np.nan
    return closes.set_axis(prices.index[ends]).iloc[: -1 if _unfinished(prices, period) else None]


def compounded(returns: pd.DataFrame, period: str) -> pd.DataFrame:
    """Each period's return, or NaN if one of its rows is missing."""
    numbers = period_numbers(returns.index, period, "resample")
    whole = returns.notna().groupby(numbers).all()
    found = ((1 + returns).groupby(numbers).prod() - 1).where(whole)
    found.index = returns.index[np.diff(numbers, append=-1) != 0]
    before = 2 if frequency(returns.index) == 252 else 1  # a period may start with a holiday
    late = _stays(returns.index, 0, -before, period)
    return found.iloc[int(late) : -1 if _unfinished(returns, period) else None]


def _unfinished(table: pd.DataFrame, period: str) -> bool:
    """Whether another row may follow in the last period."""
    return _stays(table.index, -1, 1, period)


def _stays(dates: pd.Index, row: int, steps: int, period: str) -> bool:
    """Whether so many usual steps from this row lead to a date in the same period."""
    step = _STEPS.get(int(frequency(dates)), pd.offsets.BDay())
    pair = pd.DatetimeIndex([dates[row], dates[row] + steps * step])
    return not period_numbers(pair, period, "resample").any()
