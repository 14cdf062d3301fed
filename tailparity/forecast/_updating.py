"""Checks that today's returns continue those from which a forecast was made."""

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import name_frequency
from tailparity._core.errors import InputError, SuspectDataWarning, warn
from tailparity.estimators import Filtered

_REVISION = 0.25  # conditional standard deviations; the rounding of adjusted prices is far less
_FEW_ROWS = 5  # a long weekend makes fewer daily rows than this look irregular


def require_same_series(assets: pd.Index, frequency: str | None, returns: pd.DataFrame) -> None:
    """Refuse returns that are of other assets, or of another frequency, than a law's."""
    if set(assets) != set(returns.columns):
        raise InputError(
            f"The saved law is of {labels.listing(assets)}, and the returns are of "
            f"{labels.listing(returns.columns)}. Choose the law's with --assets (in the library, "
            "select those columns), or fit again."
        )
    new_frequency = name_frequency(returns.index)
    is_unclear = not new_frequency or (new_frequency == "irregular" and len(returns) < _FEW_ROWS)
    if frequency and new_frequency != frequency and not is_unclear:
        raise InputError(
            f"The saved law is of {frequency} returns, and these are {new_frequency}. Resample "
            "them as for its fit (--resample), or fit again."
        )


def select_new_rows(filtered: Filtered, returns: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that are later than a filter's last, and warn if earlier ones were revised.

    The returns must include the filter's last date, which shows that no row is skipped.
    """
    seen_dates = filtered.returns.index
    if not (
        isinstance(seen_dates, pd.DatetimeIndex) and isinstance(returns.index, pd.DatetimeIndex)
    ):
        raise InputError("An update needs dates, in these returns and the fitted ones. Fit again.")
    last = seen_dates[-1]
    if last not in returns.index:
        raise InputError(
            f"The saved filter ends at {labels.show(last)}, and the returns must reach back to "
            "that date and include it, so that no row is skipped. Give such returns, or fit again."
        )
    _warn_of_revisions(filtered, returns)
    return returns[returns.index > last]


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
        f"{labels.show(seen.index[row])}, where the saved filter had {old[row, column]:.2%}. The "
        "filter keeps its own. If the prices were corrected, fit again.",
        SuspectDataWarning,
    )
