"""Rows to calendar periods. Only whole periods count."""

import numpy as np
import pandas as pd

from tailparity._core.calendar import frequency, period_numbers, spacing
from tailparity._core.errors import InputError, SuspectDataWarning, warn

_PERIODS = ["weekly", "monthly", "quarterly", "yearly"]
_STEPS = {
    365: pd.DateOffset(days=1),
    52: pd.DateOffset(weeks=1),
    **{12 // months: pd.DateOffset(months=months) for months in (1, 3, 12)},
}
_HOLIDAYS = 2  # weekdays by which one market's last price may precede another's


def resampled(
    joined: pd.DataFrame, tables: list[pd.DataFrame], period: str, prices: bool
) -> pd.DataFrame:
    """Each period's last prices, or its returns. `joined` is the tables side by side."""
    ends = _ends(joined.index, period)
    for table in tables:
        _check_spacing(table, period)
    if prices:
        return _closing_prices(joined, period)
    parts = [_compounded(table.dropna(how="all"), period) for table in tables]
    dated = [part.set_axis(ends[ends.searchsorted(part.index)]) for part in parts]
    return pd.concat(dated, axis=1, sort=True)[joined.columns]


def _ends(dates: pd.Index, period: str) -> pd.Index:
    """The last date in each period."""
    return dates.take(np.flatnonzero(np.diff(period_numbers(dates, period, "resample"), append=-1)))


def _check_spacing(table: pd.DataFrame, period: str) -> None:
    own, name = spacing(table.index).strip(), table.columns[0]
    if own in _PERIODS[_PERIODS.index(period) + 1 :]:
        raise InputError(f"{name} has {own} rows, which make no {period} ones. Use longer periods.")
    if own == "weekly" != period and pd.DatetimeIndex(table.index).day_of_week.isin([6, 0]).all():
        warn(
            f"{name} has weeks dated on Sundays or Mondays. If each holds the close of the Friday "
            f"after, the {period} returns look up to a week ahead. Move the dates, or use daily "
            "prices.",
            SuspectDataWarning,
        )


def _closing_prices(prices: pd.DataFrame, period: str) -> pd.DataFrame:
    """NaN where the last price is from well before the period's last row."""
    ends = _ends(prices.index, period)
    closes = prices.groupby(ends.searchsorted(prices.index)).last().set_axis(ends)
    days, last_days = (dates.to_numpy("datetime64[D]") for dates in (prices.index, ends))
    for name, column in prices.loc[:, prices.loc[ends].isna().any()].items():
        own = days[column.notna()]
        latest = own[np.maximum(own.searchsorted(last_days, "right") - 1, 0)]
        usual = np.median(np.busday_count(own[:-1], own[1:])) if len(own) > 1 else 0
        closes.loc[np.busday_count(latest, last_days) > max(usual, _HOLIDAYS), name] = np.nan
    return closes.iloc[: -1 if _stays(prices.index, -1, 1, period) else None]


def _compounded(returns: pd.DataFrame, period: str) -> pd.DataFrame:
    """NaN where one of the period's rows is missing."""
    ends = _ends(returns.index, period)
    numbers = ends.searchsorted(returns.index)
    found = ((1 + returns).groupby(numbers).prod() - 1).where(
        returns.notna().groupby(numbers).all()
    )
    before = 2 if frequency(returns.index) == 252 else 1  # a period may start with a holiday
    late, unfinished = (_stays(returns.index, *x, period) for x in ((0, -before), (-1, 1)))
    return found.set_axis(ends).iloc[int(late) : -1 if unfinished else None]


def _stays(dates: pd.Index, row: int, steps: int, period: str) -> bool:
    """Whether so many usual steps from this row may lead to a date in the same period."""
    if len(dates) < 2:
        return True
    yearly = frequency(dates)
    step = _STEPS.get(int(yearly), pd.offsets.BDay())
    moved = steps * (pd.Series(dates).diff().median() if yearly > 365 else step)
    return not period_numbers(pd.DatetimeIndex([dates[row], dates[row] + moved]), period, "").any()
