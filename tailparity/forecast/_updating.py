"""The rows that are fitted, and the checks that later returns continue them."""

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import as_dates, name_frequency, require_oldest_first, without_zone
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity.estimators import Filtered, trading_days

_REVISION = 0.25  # conditional standard deviations; the rounding of adjusted prices is far less
_FEW_ROWS = 5  # a long weekend makes fewer daily rows than this look irregular


def drop_holidays(returns: pd.DataFrame, holidays: str, *, is_update: bool = False) -> pd.DataFrame:
    """Return the rows in which some price moved, with a warning; for "keep", all rows."""
    values = returns.to_numpy(float)
    return returns[trading_days(values, returns.index, holidays, is_update=is_update)]


def require_returns(returns: object) -> None:
    """Refuse what is no table of returns, oldest first."""
    if not isinstance(returns, pd.DataFrame) or returns.empty:
        raise InputError("An update needs a DataFrame of returns, with their dates.")
    require_oldest_first(returns.index, "A forecast")


def warn_if_later(as_of: str | None, returns: pd.DataFrame) -> None:
    """Warn if a constant law has seen dates after the last of these returns."""
    dates = without_zone(as_dates(returns.index))
    fitted = without_zone(as_dates(pd.Index([as_of or ""])))
    are_dated = isinstance(dates, pd.DatetimeIndex) and isinstance(fitted, pd.DatetimeIndex)
    if are_dated and fitted[0] > dates[-1]:
        warn(
            f"The model was fitted to {as_of}, and the returns end at {labels.show(dates[-1])}. "
            "Its figures are those of the later date. For the earlier one, fit again.",
            SuspectDataWarning,
        )


def require_same_series(assets: pd.Index, frequency: str | None, returns: pd.DataFrame) -> None:
    """Refuse returns that are of other assets, or of another frequency, than a law's."""
    if set(assets) != set(returns.columns):
        raise InputError(
            f"The model is of {labels.listing(assets)}, and the returns are of "
            f"{labels.listing(returns.columns)}. Choose the law's with --assets (in the library, "
            "select those columns), or fit again."
        )
    new_frequency = name_frequency(returns.index)
    is_unclear = not new_frequency or (new_frequency == "irregular" and len(returns) < _FEW_ROWS)
    if frequency and new_frequency != frequency and not is_unclear:
        raise InputError(
            f"The model is of {frequency} returns, and these are {new_frequency}. Resample "
            "them as for its fit (--resample), or fit again."
        )


def select_new_rows(filtered: Filtered, returns: pd.DataFrame, holidays: str) -> pd.DataFrame:
    """Return the trading days after a filter's last, and warn if earlier returns were revised.

    The returns must include the filter's last date, which shows that no row is skipped.
    """
    seen = filtered.returns.index
    dates = returns.index
    if not (isinstance(seen, pd.DatetimeIndex) and isinstance(dates, pd.DatetimeIndex)):
        raise InputError(
            "An update needs dates, in these returns and in the fitted ones. Convert their labels "
            "by pd.to_datetime, and fit again."
        )
    if (seen.tz is None) != (dates.tz is None):
        raise InputError(
            f"The fitted returns have the time zone {seen.tz}, and these have {dates.tz}. Give "
            "them the same, by tz_localize."
        )
    last = seen[-1]
    if dates[-1] < last:
        raise InputError(
            f"The filter has come to {labels.show(last)}, and cannot go back to "
            f"{labels.show(dates[-1])}, where the returns end. Give later returns, or fit again."
        )
    if last not in dates:
        raise InputError(
            f"The filter ends at {labels.show(last)}, and the returns must reach back to that "
            "date and include it, so that no row is skipped. Give such returns, or fit again."
        )
    _warn_of_revisions(filtered, returns)
    return drop_holidays(returns[dates > last], holidays, is_update=True)


def _warn_of_revisions(filtered: Filtered, returns: pd.DataFrame) -> None:
    """Name the latest return that differs from the one that the filter saw."""
    seen = filtered.returns
    old = seen.to_numpy()
    new = returns.reindex_like(seen).to_numpy()
    is_revised = np.abs(new - old) > _REVISION * filtered.conditional_volatility.to_numpy()
    if not is_revised.any():
        return
    row, column = np.argwhere(is_revised)[-1]
    warn(
        f"{seen.columns[column]} has a return of {new[row, column]:.2%} at "
        f"{labels.show(seen.index[row])}, where the filter had {old[row, column]:.2%}. The "
        "filter keeps its own. If the prices were corrected, fit again.",
        SuspectDataWarning,
    )
