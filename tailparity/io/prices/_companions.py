"""Files that go with a table of returns, and are put on its rows: interest rates and factors."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import (
    as_dates,
    frequency,
    match_dates,
    name_frequency,
    period_numbers,
    relabel,
    require_oldest_first,
    without_zone,
)
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity.io._files import name_file_in_errors
from tailparity.io.prices._read import read_returns
from tailparity.io.prices._suspects import warn_of_lags
from tailparity.io.prices._table import Request, read_table
from tailparity.io.tables._source import Spelling

_MAX_MEAN_RATE = 0.25  # a year; a fund's price that is read as percent is higher
_MAX_MISREAD_RATE = 0.0015  # a year; fractions that are read as percent stay below it
_MIN_RATE_BESIDE_ZERO = 0.5  # percent; no rate falls from there to 0 for one day
_STALE_RATES = pd.Timedelta(days=92)
_WEEKEND = pd.Timedelta(days=3)
_MONTHS_IN_PERIOD = {"monthly": 1, "quarterly": 3, "yearly": 12}
_LAST_DAYS_OF_MONTH = 5  # within which its last trading day lies
_MIN_FREQUENCY_RATIO = 0.6  # of 252 trading days to 365, which are both daily

# Treasury bills that are quoted on a discount basis: FRED's series, Yahoo's ^IRX, and titles such
# as the Treasury's "13 WEEKS BANK DISCOUNT". By their days to maturity.
_DISCOUNT_TITLES = {
    28: r"[DW]?TB4WK|4 WEEKS? .*DISCOUNT.*",
    56: r"8 WEEKS? .*DISCOUNT.*",
    119: r"17 WEEKS? .*DISCOUNT.*",
    182: r"DTB6|W?TB6MS|26 WEEKS? .*DISCOUNT.*",
    364: r"[DW]?TB1YR|52 WEEKS? .*DISCOUNT.*",
    91: r"DTB3|W?TB3MS|\^?IRX|.*(BANK DISCOUNT|DISCOUNT BASIS).*",
}


def read_rates(
    path: str | os.PathLike[str],
    returns: pd.DataFrame | pd.Series,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.Series:
    r"""Read a file of interest rates, as what cash earns in each row of the returns.

    Parameters
    ----------
    path : str or path
        Dates and one column of rates in percent a year, as FRED's files have. A row earns the last
        rate that was known at the row before it. A monthly average that is dated the 1st is known
        at the month's end, and a bill's discount rate, such as DTB3, becomes its yield.
        Or one of Kenneth French's files, whose "RF" is the return of its own period, in percent.
    returns : pandas.DataFrame or pandas.Series
        Only their dates are used.
    dayfirst, decimal, encoding, sheet : optional
        As in `read_returns`.

    Returns
    -------
    pandas.Series
        Fractions for one period, from the second row on, and NaN before the rates begin. It serves
        as a `cash_rate` or a `risk_free`. ``attrs["read_as"]`` says how the file was read.

    Warns
    -----
    DoubtfulResultWarning
        If the rates look like fractions, or end long before the returns.

    See Also
    --------
    walk_forward : Takes them as its `cash_rate`.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("rates.csv").write_text("DATE,DFF\n2017-12-14,1.26\n2022-12-27,5.04\n")
    >>> read_rates("rates.csv", returns).tail(2).round(6).tolist()
    [5e-05, 0.0002]
    """
    rows = _get_rows(returns)
    dates = without_zone(as_dates(rows))
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        raise InputError("A file of rates needs returns with dates. Give the rows dates.")
    require_oldest_first(rows, "A file of rates")
    with name_file_in_errors(path):
        spelling = Spelling(encoding=encoding, sheet=sheet, decimal=decimal, dayfirst=dayfirst)
        percent, is_return, notes = _read_percent(path, spelling)
        yearly = percent / 100 * (frequency(percent.index) if is_return else 1)
        if not yearly.mean() < _MAX_MEAN_RATE:
            raise InputError(
                f"It averages {yearly.mean():.0%} a year, so it holds no rates. For a fund, give "
                "its prices among the other files, and its name as the rate."
            )
        if is_return:
            values = _compound_into_rows(percent / 100, dates)
            notes.append("each the return of its own period")
        else:
            values = _lag_into_rows(_convert_discount(yearly, notes), dates, notes)
        if np.isnan(values[-1]):
            raise InputError("The rates start after the prices end. Give earlier ones.")
    _warn_of_doubtful_rates(yearly, dates[-1], os.fspath(path))
    rates = pd.Series(values, rows[1:], name=percent.name)
    span = " to ".join(map(labels.show, percent.index[[0, -1]]))
    rates.attrs["read_as"] = f"rates: {', '.join([f'{percent.name}', span, *notes])}"
    return rates


def _get_rows(returns: Any) -> pd.Index:
    returns = labels.as_pandas(returns)
    if not isinstance(returns, pd.DataFrame | pd.Series):
        raise InputError("returns must be a table with dates, such as read_returns gives.")
    return returns.index


def _read_percent(
    path: str | os.PathLike[str], spelling: Spelling
) -> tuple[pd.Series, bool, list[str]]:
    """Return a file's rates in percent, whether they are French's returns, and notes."""
    file = read_table(path, spelling, Request(kind="percent"))
    table = file.values * 100 if file.kind == "returns" else file.values
    table = table.dropna(axis=1, how="all")
    french = [x for x in table.columns if x == "RF" or (x.upper() == "RF" and table.shape[1] > 1)]
    if not isinstance(table.index, pd.DatetimeIndex) or not (french or table.shape[1] == 1):
        raise InputError("It must hold dates and one column of rates, in percent a year.")
    percent = table[(french or table.columns)[0]].dropna()
    neighbors = np.minimum(percent.shift(), percent.shift(-1))
    is_holiday = (percent == 0) & (neighbors > _MIN_RATE_BESIDE_ZERO)  # as in FRED's workbooks
    notes = ["took lone zeros as holidays"] if is_holiday.any() else []
    return percent[~is_holiday], bool(french), file.notes + notes


def _convert_discount(rates: pd.Series, notes: list[str]) -> pd.Series:
    """Return a bill's discount rates d as yields, 365 d / (360 - d days). Others are unchanged."""
    for days, pattern in _DISCOUNT_TITLES.items():
        if re.fullmatch(pattern, str(rates.name), re.IGNORECASE):
            notes.append(f"from the discount of a bill of {days} days to its yield")
            return 365 * rates / (360 - rates * days)
    notes.append("as yields in percent a year")
    return rates


def _find_period_ends(dates: pd.Index) -> pd.DatetimeIndex:
    """Return the last day of each month, quarter or year that is dated at its start or its end."""
    days = pd.DatetimeIndex(dates).normalize()
    n_months = _MONTHS_IN_PERIOD.get(name_frequency(dates))
    if n_months and (days.day == 1).all():
        return days + pd.offsets.MonthEnd(n_months)
    if n_months and (days.days_in_month - days.day < _LAST_DAYS_OF_MONTH).all():
        return days + pd.offsets.MonthEnd(0)
    return days


def _lag_into_rows(yearly: pd.Series, dates: pd.DatetimeIndex, notes: list[str]) -> np.ndarray:
    """Give each row after the first its share of the last rate known at the row before it."""
    known_at = pd.DatetimeIndex(yearly.index)
    decided_at = dates
    if name_frequency(known_at) in _MONTHS_IN_PERIOD and (known_at.day == 1).all():
        last_weekdays = map(pd.offsets.BDay().rollback, _find_period_ends(known_at))
        known_at = pd.DatetimeIndex([*last_weekdays])
        decided_at = _find_period_ends(dates)
        notes.append("each an average that is known at its period's end")
    latest = known_at.searchsorted(decided_at[:-1], "right") - 1
    return np.where(latest < 0, np.nan, yearly.to_numpy()[latest]) / frequency(dates)


def _compound_into_rows(period_returns: pd.Series, dates: pd.DatetimeIndex) -> np.ndarray:
    """Give each row after the first the return over its own span.

    Shorter periods are compounded, and a longer one is spread over its rows. After the last period,
    its rate goes on.
    """
    logs = np.log1p(period_returns.to_numpy())
    ends = _find_period_ends(period_returns.index)
    row_ends = _find_period_ends(dates)
    periods_per_row = frequency(period_returns.index) / frequency(dates)
    containing = np.minimum(ends.searchsorted(row_ends[1:]), len(ends) - 1)
    by_row = logs[containing] * periods_per_row
    if periods_per_row > _MIN_FREQUENCY_RATIO:
        slack = _WEEKEND if periods_per_row > 2 else pd.Timedelta(0)  # a month may end on a Sunday
        sums = np.diff(np.append(0, logs.cumsum())[ends.searchsorted(row_ends, "right")])
        by_row = np.where(row_ends[1:] <= ends[-1] + slack, sums, by_row)
    first_step = ends[1] - ends[0] if len(ends) > 1 else pd.Timedelta(0)
    starts_too_early = row_ends[:-1] < ends[0] - first_step - _WEEKEND
    return np.where(starts_too_early, np.nan, np.expm1(by_row))


def _warn_of_doubtful_rates(yearly: pd.Series, last_row: pd.Timestamp, file: str) -> None:
    if 0 < yearly.abs().max() < _MAX_MISREAD_RATE:
        warn(
            f"The rates in {file} are read as percent, and are at most {yearly.max():.3%} a year. "
            "If they are fractions, multiply them by 100.",
            DoubtfulResultWarning,
        )
    if last_row - _find_period_ends(yearly.index)[-1] > _STALE_RATES:
        warn(
            f"The rates in {file} end at {labels.show(yearly.index[-1])}, and the last is used "
            f"up to {labels.show(last_row)}. Give later ones.",
            DoubtfulResultWarning,
        )


def read_factors(
    path: str | os.PathLike[str], returns: pd.DataFrame, **options: Any
) -> pd.DataFrame:
    """Read a file of factors' prices or returns, dated as these returns are.

    Parameters
    ----------
    path : str or path
        Any file that `read_returns` reads. In Kenneth French's, the rate "RF" is left out.
    returns : pandas.DataFrame
        The assets' returns. If both have months, quarters or years, or with `resample`, each period
        takes their date for it: July may be dated the 1st in one, and the 31st in the other.
    **options
        Those of `read_returns`, such as `kind`, `resample` and `log`.

    Returns
    -------
    pandas.DataFrame, shape (n_periods, n_factors)
        The rows in which every factor has a return. ``attrs["read_as"]`` says how they were read.

    Warns
    -----
    SuspectDataWarning
        If the factors seem to be dated a row apart from the returns.

    See Also
    --------
    regression_loadings : Regresses the returns on them.

    Examples
    --------
    >>> read_factors("prices.csv", returns, assets=["JPM", "XOM"]).columns.tolist()
    ['JPM', 'XOM']
    """
    rows = _get_rows(returns)
    factors = read_returns(path, **options)
    titles = {re.sub(r"[\W_]", "", title).upper(): title for title in factors.columns}
    if "RF" in titles and "MKTRF" in titles:
        factors = factors.drop(columns=titles["RF"])
        factors.attrs["read_as"] += f", without the rate {titles['RF']}"

    factors.index = _date_as_rows(factors.index, rows, options.get("resample"))
    if rows.is_unique:
        warn_of_lags([pd.DataFrame(labels.as_pandas(returns)), factors.reindex(rows)])
    return factors.dropna()


def _date_as_rows(dates: pd.Index, rows: pd.Index, resample: str | None) -> pd.Index:
    """Return the factors' dates, each replaced by the label of any row for the same period."""
    row_dates = without_zone(as_dates(rows))
    period = name_frequency(rows)
    row_periods: pd.Index
    periods: pd.Index
    if resample is not None:
        numbers = period_numbers(row_dates.append(dates), resample, "resample")
        row_periods, periods = map(pd.Index, np.split(numbers, [len(rows)]))
    elif period in _MONTHS_IN_PERIOD and name_frequency(dates) == period:
        row_periods = _find_period_ends(row_dates)
        periods = _find_period_ends(dates)
    else:
        return match_dates(dates, rows, "factors")
    if not row_periods.is_unique:
        raise InputError(f"The returns are not {resample or period}. Resample them too.")
    return relabel(dates, rows, row_periods.get_indexer(periods))
