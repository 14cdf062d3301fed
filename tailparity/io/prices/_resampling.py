"""Resampling prices or returns to weeks, months, quarters or years. Only whole periods count."""

import numpy as np
import pandas as pd

from tailparity._core.calendar import frequency, name_frequency, period_numbers
from tailparity._core.errors import InputError, SuspectDataWarning, warn

_PERIODS = ["weekly", "monthly", "quarterly", "yearly"]
_STEP_BY_ROWS_PER_YEAR = {
    365: pd.DateOffset(days=1),
    52: pd.DateOffset(weeks=1),
    12: pd.DateOffset(months=1),
    4: pd.DateOffset(months=3),
    1: pd.DateOffset(months=12),
}
_MAX_HOLIDAYS = 2  # weekdays by which one market's last price in a period may precede another's
_SUNDAY_AND_MONDAY = 6, 0


def resample_tables(
    joined: pd.DataFrame, tables: list[pd.DataFrame], period: str, are_prices: bool
) -> pd.DataFrame:
    """Return each period's last prices, or its compounded returns, dated by its last row.

    `joined` is the files' `tables` side by side. Each file's returns compound on its own rows.
    """
    ends = _find_period_ends(joined.index, period)
    for table in tables:
        _check_spacing(table, period)
    if are_prices:
        return _take_closing_prices(joined, ends, period)
    parts = [_compound_returns(table.dropna(how="all"), period) for table in tables]
    aligned = [part.set_axis(ends[ends.searchsorted(part.index)]) for part in parts]
    return pd.concat(aligned, axis=1, sort=True)[joined.columns]


def _find_period_ends(dates: pd.Index, period: str) -> pd.Index:
    """Return the last of the dates in each period."""
    numbers = period_numbers(dates, period, "resample")
    return dates.take(np.flatnonzero(np.diff(numbers, append=-1)))


def _check_spacing(table: pd.DataFrame, period: str) -> None:
    """Refuse rows that are longer than the period, and warn of weeks dated by their start."""
    row_period = name_frequency(table.index)
    name = table.columns[0]
    if row_period in _PERIODS[_PERIODS.index(period) + 1 :]:
        raise InputError(
            f"{name} has {row_period} rows, which make no {period} ones. Use longer periods."
        )
    if row_period != "weekly" or period == "weekly":
        return
    if pd.DatetimeIndex(table.index).day_of_week.isin(_SUNDAY_AND_MONDAY).all():
        warn(
            f"{name} has weeks dated on Sundays or Mondays. If each holds the close of the Friday "
            f"after, the {period} returns look up to a week ahead. Move the dates, or use daily "
            "prices.",
            SuspectDataWarning,
        )


def _take_closing_prices(prices: pd.DataFrame, ends: pd.Index, period: str) -> pd.DataFrame:
    """Return each period's last prices, with NaN for one that is from well before its end."""
    closes = prices.groupby(ends.searchsorted(prices.index)).last().set_axis(ends)
    days = prices.index.to_numpy("datetime64[D]")
    end_days = ends.to_numpy("datetime64[D]")
    for name, column in prices.loc[:, prices.loc[ends].isna().any()].items():
        quoted = days[column.notna()]
        last_quoted = quoted[np.maximum(quoted.searchsorted(end_days, "right") - 1, 0)]
        usual_step = np.median(np.busday_count(quoted[:-1], quoted[1:])) if len(quoted) > 1 else 0
        is_stale = np.busday_count(last_quoted, end_days) > max(usual_step, _MAX_HOLIDAYS)
        closes.loc[is_stale, name] = np.nan
    return closes.iloc[:-1] if _ends_mid_period(prices.index, period) else closes


def _compound_returns(returns: pd.DataFrame, period: str) -> pd.DataFrame:
    """Return each whole period's returns, with NaN where any of its rows is missing."""
    ends = _find_period_ends(returns.index, period)
    periods = ends.searchsorted(returns.index)
    compounded = (1 + returns).groupby(periods).prod() - 1
    compounded = compounded.where(returns.notna().groupby(periods).all()).set_axis(ends)
    if _starts_mid_period(returns.index, period):
        compounded = compounded.iloc[1:]
    return compounded.iloc[:-1] if _ends_mid_period(returns.index, period) else compounded


def _starts_mid_period(dates: pd.Index, period: str) -> bool:
    """Return whether the first period lacks rows. Trading days may start after one holiday."""
    n_steps = 2 if frequency(dates) == 252 else 1
    return _stays_in_period(dates, 0, -n_steps, period)


def _ends_mid_period(dates: pd.Index, period: str) -> bool:
    """Return whether another row may follow in the last period."""
    return _stays_in_period(dates, -1, 1, period)


def _stays_in_period(dates: pd.Index, row: int, n_steps: int, period: str) -> bool:
    """Return whether so many of the dates' usual steps from a row end in the same period."""
    if len(dates) < 2:
        return True
    rows_per_year = frequency(dates)
    usual_step = _STEP_BY_ROWS_PER_YEAR.get(int(rows_per_year), pd.offsets.BDay())
    is_intraday = rows_per_year > 365
    offset = n_steps * (pd.Series(dates).diff().median() if is_intraday else usual_step)
    pair = pd.DatetimeIndex([dates[row], dates[row] + offset])
    return not period_numbers(pair, period, "").any()
