"""Dated signals: which of them a decision may see, and how they reach a rule.

A signal is dated when it became known. A decision trades at the close of the row before its own, so
it sees the latest signal that is not dated after that row.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import as_dates, latest_rows, without_zone
from tailparity._core.errors import BacktestWarning, InputError, MeanWarning, warn
from tailparity._core.registry import has_parameter
from tailparity._core.types import Array, Table
from tailparity.distributions import JointLaw

_MAX_SIGNAL_OVER_RETURN = 1.5  # of their root mean squares; even perfect foresight has only 1
_MONTH = re.compile(r"\d{4}\D?\d\d|(\d\d?|[A-Za-z]+)\W\d{4}")  # such as 202401, or "Jan 2024"
_MAX_AGE = 2  # times the longest step between signals, beyond which the last one is stale


def align_signals(signals: Table, rows: pd.Index) -> pd.DataFrame:
    """Return, for each row, the latest signals known at its close, and NaN before the first."""
    if not isinstance(labels.as_pandas(signals), pd.DataFrame | pd.Series):
        raise InputError("signals must be a table by date, with dates like those of the returns.")
    values, dates, names = labels.table(signals, "signals", gaps=True)
    known = _moments_known(dates, rows)
    closes = period_ends(rows)
    latest = latest_rows(known, closes, "signals")
    if latest[-1] < 0:
        raise InputError(
            f"The signals start at {labels.show(dates[0])}, after the last return. Date each by "
            "the day on which it became known."
        )
    if _is_last_stale(known, closes, latest):
        warn(
            f"The signals of {labels.show(dates[latest[-1]])} stay in force for the last "
            f"{(latest == latest[-1]).sum()} rows. Give later ones, or end the returns there.",
            BacktestWarning,
        )
    return pd.DataFrame(np.where(latest[:, None] < 0, np.nan, values[latest]), rows, names)


def _is_last_stale(known: pd.Index, closes: pd.Index, latest: np.ndarray) -> bool:
    """Tell whether the last signal in force is far older than any before it came to be.

    Ages are in time, since the signals may have ended before the first row. Without dates they are
    in rows.
    """
    if isinstance(known, pd.DatetimeIndex) and isinstance(closes, pd.DatetimeIndex):
        moments = without_zone(known[: latest[-1] + 1]).append(without_zone(closes[-1:]))
        ages = np.diff(moments.to_numpy())
    else:
        _, ages = np.unique(latest[latest >= 0], return_counts=True)
    return bool(len(ages) > 1 and ages[-1] > _MAX_AGE * ages[:-1].max())


def period_ends(rows: pd.Index) -> pd.Index:
    """Return the rows as dates, with a period such as a month at its end."""
    dates = as_dates(rows)
    is_parsed = isinstance(dates, pd.DatetimeIndex) and not isinstance(rows, pd.PeriodIndex)
    if is_parsed and _MONTH.fullmatch(str(rows[0])):
        rows = pd.PeriodIndex(dates, freq="M")
    return rows.to_timestamp(how="end") if isinstance(rows, pd.PeriodIndex) else dates


def _moments_known(dates: pd.Index, rows: pd.Index) -> pd.Index:
    """Return when each signal was known. Among intraday rows, a day's is known at its end."""
    dates = period_ends(dates)
    rows = as_dates(rows)
    if not (isinstance(dates, pd.DatetimeIndex) and isinstance(rows, pd.DatetimeIndex)):
        return dates
    if dates.is_normalized and not rows.normalize().is_unique:
        return dates + pd.DateOffset(days=1) - pd.Timedelta(microseconds=1)
    return dates


def aims_at_return(rule: Callable[..., Any], min_return: float | None) -> bool:
    """Tell whether a rule chooses its weights for their mean return, as a frontier does."""
    parameters = ("max_risk", "min_returns", "risk_free", "risk_aversion")
    return min_return is not None or any(has_parameter(rule, name) for name in parameters)


def takes_signals_as_means(rule: Callable[..., Any]) -> bool:
    """Tell whether signals become the mean of the law that this rule gets.

    They do for a built-in rule that aims at a return, and for a user's that has no parameter
    ``signals``. Parity and the like stay as they are, and so does a rule with `alphas` of its own.
    """
    options = getattr(rule, "keywords", {})
    if has_parameter(rule, "signals") or options.get("alphas") is not None:
        return False
    function = rule.func if isinstance(rule, partial) else rule
    is_built_in = str(getattr(function, "__module__", "")).startswith("tailparity.")
    return not is_built_in or aims_at_return(rule, options.get("min_return"))


def check_expected_returns(signals: pd.DataFrame, returns: Array, assets: pd.Index) -> None:
    """Refuse signals that lack an asset, and warn of any too large for a row's expected return."""
    lacking = assets.difference(signals.columns, sort=False)
    if len(lacking):
        raise InputError(
            f"signals has no column for {labels.listing(lacking)}. Give every asset's expected "
            "return, or give the rule a parameter signals, which takes any columns."
        )
    values = signals[assets].to_numpy()
    if np.isnan(values).all():
        return
    size = np.sqrt(np.nanmean(values**2))
    if size > _MAX_SIGNAL_OVER_RETURN * np.sqrt(np.nanmean(returns**2)):
        warn(
            f"signals are the expected returns of one row, and at about {size:.2g} these are "
            "larger than a row's usual move. Divide a year's return by the rows in a year, and "
            "multiply a score by the volatility and by its correlation with the next return.",
            MeanWarning,
        )


def apply_signals(
    rule: Callable[..., Any], law: JointLaw, signals: pd.Series, horizon: int
) -> tuple[JointLaw, dict[str, Any]]:
    """Return the law and the further arguments by which a decision's signals reach a rule."""
    as_means = takes_signals_as_means(rule)
    if not (as_means or has_parameter(rule, "signals")):
        return law, {}
    if law.assets.isin(signals.index).all():
        signals = signals[law.assets]
    if signals.isna().all():
        raise InputError(f"No signal is known at {labels.show(signals.name)}.")
    if as_means:
        return law.with_mean(horizon * signals.fillna(0)), {}
    return law, {"signals": signals}
