"""Figures of merit for a series of returns, after Veliu's section 2.4."""

from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import frequency, has_dates, require_oldest_first
from tailparity._core.errors import (
    InputError,
    SuspectDataWarning,
    collected_warnings,
    warn,
)
from tailparity._core.types import Array, Table
from tailparity.backtest._rates import Rate, period_rates
from tailparity.distributions import Discrete

_RESAMPLES = 200
_ROUNDING = 1e-12  # of the mean: a risk so small is none
_PRICE = 0.05  # no series that never loses earns so much in most periods


def _over(reward: Any, risk: Any) -> Any:
    """Infinite where there is no risk, or where the risk is itself a gain."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return reward / np.where(risk <= _ROUNDING * np.abs(reward), 0.0, risk)


def sharpe(excess: Array) -> Array:
    """Per period, of each column."""
    if np.isnan(excess).any():  # a ruined strategy's rows end early
        table = pd.DataFrame(excess)
        return np.asarray(_over(table.mean().to_numpy(), table.std().to_numpy()))
    return np.asarray(_over(excess.mean(axis=0), excess.std(axis=0, ddof=1)))


def with_period(
    table: pd.DataFrame, rows: pd.Index, periods_per_year: float | None
) -> pd.DataFrame:
    """With a heading that says so, if its figures could not be annualized."""
    is_annual = periods_per_year is not None or has_dates(rows)
    return table if is_annual else table.rename_axis(columns="not annualized: no dates")


def warn_of_prices(values: Array, names: pd.Index) -> None:
    """Of columns that cannot be returns as fractions."""
    counts = np.isfinite(values).sum(axis=0)
    are_prices = ~(values <= 0).any(axis=0) & (2 * (values > _PRICE).sum(axis=0) > counts)
    if are_prices.any():
        warn(
            f"Every value of {labels.listing(names[are_prices])} is positive and most are large, "
            "so these look like prices. Give returns as fractions: use read_returns, or "
            "prices.pct_change().dropna().",
            SuspectDataWarning,
        )


def performance(
    returns: Table,
    *,
    level: float = 0.95,
    risk_free: Rate = 0,
    periods_per_year: float | None = None,
    log_returns: bool = False,
    order: float = 3,
) -> pd.DataFrame:
    """Return, risk and their ratios for each column of returns, all as fractions.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_strategies)
    level : float, default 0.95
        Of VaR, ES and the Rachev ratio.
    risk_free : float or pandas.Series, default 0
        The rate for one period, or such rates by date, which every ratio takes off the returns.
    periods_per_year : float, optional
        By default from the dates: 252, or 365 with weekends, 52, 12 and so on. Without dates it is
        1, so that nothing is annualized, and the table's heading says so.
    log_returns : bool, default False
    order : float, default 3
        Of the lower partial moment in the ratio of Sortino and Satchell.

    Returns
    -------
    pandas.DataFrame
        A row per column of `returns`. The manual's :doc:`/reference/backtests` defines the figures.

    See Also
    --------
    Backtest.summary : The same figures for a backtest.

    Examples
    --------
    >>> performance([0.01] * 12, periods_per_year=12)["annual_return"].round(4).item()
    0.1268
    """
    values, rows, names = labels.table(returns)
    require_oldest_first(rows, "Performance")
    level, order = checks.confidence(level), checks.positive(order, "order")
    yearly = frequency(rows, periods_per_year)
    rate = period_rates(risk_free, rows, yearly)
    if len(rows) < 2:
        raise InputError("Performance needs 2 rows or more. Use a shorter window, or more data.")
    if not checks.flag(log_returns, "log_returns") and values.min() < -1:
        raise InputError(f"A return of {values.min():g} is more than everything. Use fractions.")
    warn_of_prices(values, names)
    table = []
    # The tails here are those of the past as it was, however short.
    with np.errstate(all="ignore"), collected_warnings():
        for x in values.T:
            wealth = np.append(0, np.cumsum(x if log_returns else np.log1p(x)))  # in logs
            figures = _levels(x, wealth, level, yearly) | _ratios(x - rate, level, yearly, order)
            table.append(figures | _draws(wealth) | {"periods_per_year": yearly})
    return with_period(pd.DataFrame(table, names, dtype=float), rows, periods_per_year)


def _law(x: Array) -> Discrete:
    return Discrete(x, np.full(len(x), 1 / len(x)))


def _levels(x: Array, wealth: Array, level: float, yearly: float) -> dict[str, Any]:
    return {
        "mean": x.mean(),
        "total_return": np.expm1(wealth[-1]),
        "annual_return": np.expm1(wealth[-1] * yearly / len(x)),
        "volatility": x.std(ddof=1),
        "annual_volatility": x.std(ddof=1) * yearly**0.5,
        "var": _law(x).value_at_risk(level),
        "es": _law(x).expected_shortfall(level),
        "max_drawdown": -np.expm1((wealth - np.maximum.accumulate(wealth)).min()),
    }


def _ratios(x: Array, level: float, yearly: float, order: float) -> dict[str, Any]:
    """Of excess returns."""
    n, mean, law, downside = len(x), x.mean(), _law(x), np.maximum(-x, 0)
    generator = np.random.default_rng(0)
    resampled = [sharpe(x[generator.integers(n, size=n)]) for _ in range(_RESAMPLES)]
    return {
        "sharpe": sharpe(x) * yearly**0.5,
        "double_sharpe": sharpe(x) / np.std(resampled, ddof=1),
        "sortino": _over(mean, np.sqrt(np.mean(downside**2))) * yearly**0.5,
        "sortino_satchell": _over(mean, np.mean(downside**order) ** (1 / order)),
        "reward_to_var": _over(mean, law.value_at_risk(level)),
        "reward_to_es": _over(mean, law.expected_shortfall(level)),
        "reward_to_mad": _over(mean, np.abs(x - mean).mean()),
        "reward_to_range": _over(mean, np.ptp(x)),
        "reward_to_worst_loss": _over(mean, -x.min()),
        "reward_to_gini": _over(mean, (np.sort(x) @ np.arange(1 - n, n, 2) / (n * (n - 1)))),
        "starr": _over(mean, law.expected_shortfall(0.99)),
        "rachev": _over(_law(-x).expected_shortfall(level), law.expected_shortfall(level)),
    }


def _draws(wealth: Array) -> dict[str, Any]:
    """The rise from the lowest wealth so far, over the fall from the highest, in logs."""
    ups, downs = wealth - np.minimum.accumulate(wealth), np.maximum.accumulate(wealth) - wealth
    return {
        "drawup_drawdown": ups.mean() / downs.mean(),
        "max_drawup_drawdown": ups.max() / downs.max(),
    }
