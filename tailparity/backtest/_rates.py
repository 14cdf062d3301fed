"""Interest for one period, as a number or by date."""

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import frequency, has_dates, latest_rows, spacing
from tailparity._core.errors import DoubtfulResultWarning, InputError, warn
from tailparity._core.types import Array

Rate = float | pd.Series
_HIGH_RATE, _HIGHEST_RATE = 0.15, 1  # a year
_MANY = 12  # rates; fewer may be the dates on which a rate was changed
_APART = 2  # times the rows' frequency
_STALE = 0.25  # of a year, for which the last rate may be carried on unremarked


def period_rates(given: Rate, rows: pd.Index, yearly: float, name: str = "risk_free") -> Array:
    """For each row, the latest that is given. Refuse a year's rate, and warn of what may be one."""
    given = labels.as_pandas(given)
    given = given.iloc[:, 0] if isinstance(given, pd.DataFrame) and given.shape[1] == 1 else given
    if isinstance(given, pd.Series):
        rates = _by_row(given.dropna(), rows, yearly, name)
    else:
        rates = np.full(len(rows), checks.number(given, name))
    usual = float(rates.mean())
    doubt = (
        f"{name} is the rate of one period, and {usual:g} makes {usual * yearly:.0%} a year. "
        f"Give a yearly rate as a fraction, divided by {yearly:.0f}."
    )
    if usual * yearly > _HIGHEST_RATE:
        raise InputError(doubt)
    if usual * yearly > _HIGH_RATE:
        warn(doubt, DoubtfulResultWarning)
    return rates


def _by_row(rates: pd.Series, rows: pd.Index, yearly: float, name: str) -> Array:
    values = labels.table(rates, name)[0].ravel()
    latest = latest_rows(rates.index, rows, name)
    if latest[0] < 0:
        raise InputError(
            f"{name} starts at {labels.show(rates.index[0])}, after the first row that needs it, "
            f"{labels.show(rows[0])}. Give earlier rates, or start later."
        )
    is_regular = has_dates(rows) and len(rates) > _MANY
    if is_regular and not 1 / _APART < frequency(rates.index) / yearly < _APART:
        warn(
            f"{name} has {spacing(rates.index)}dates, but each value is taken as the rate of one "
            f"{spacing(rows)}row, which makes {values[latest].mean() * yearly:.2%} a year. Convert "
            "the rates to the rows' period, and give them on the rows' dates.",
            DoubtfulResultWarning,
        )
    if has_dates(rows) and (latest == len(values) - 1).sum() > max(_STALE * yearly, 1):
        warn(
            f"{name} ends at {labels.show(rates.index[-1])}, and its last value is used up to "
            f"{labels.show(rows[-1])}. Give later rates.",
            DoubtfulResultWarning,
        )
    return np.asarray(values[latest])
