"""Figures of merit for a series of returns, after Veliu's section 2.4."""

from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import as_dates, frequency, require_oldest_first
from tailparity._core.errors import InputError
from tailparity._core.types import Array, Table
from tailparity.distributions import Discrete

_RESAMPLES = 200
_HIGHEST_RATE = 1  # a year


def sharpe(excess: Array) -> Array:
    """Per period, of each column."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(excess.mean(axis=0) / excess.std(axis=0, ddof=1))


def period_rate(risk_free: float, rows: pd.Index) -> float:
    """Refuse what must be the rate of a year."""
    rate, yearly = checks.number(risk_free, "risk_free"), frequency(rows)
    if rate * yearly > _HIGHEST_RATE:
        raise InputError(
            f"risk_free is the rate of one period, and {rate:g} makes {rate * yearly:.0%} a year. "
            f"Give a yearly rate as a fraction, divided by {yearly:.0f}."
        )
    return rate


def performance(
    returns: Table,
    *,
    level: float = 0.95,
    risk_free: float = 0,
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
    risk_free : float, default 0
        The rate for one period, which every ratio takes off the returns.
    periods_per_year : float, optional
        By default from the dates: 252, or 365 with weekends, 52, 12 and so on. Without dates it is
        1, so that nothing is annualized.
    log_returns : bool, default False
    order : float, default 3
        Of the lower partial moment in the ratio of Sortino and Satchell.

    Returns
    -------
    pandas.DataFrame
        A row per column of `returns`. ``docs/backtests.md`` defines the figures.

    Examples
    --------
    >>> performance([0.01] * 12, periods_per_year=12)["annual_return"].round(4).item()
    0.1268
    """
    values, rows, names = labels.table(returns)
    require_oldest_first(as_dates(rows), "Performance")
    level, order = checks.confidence(level), checks.positive(order, "order")
    yearly, rate = frequency(rows, periods_per_year), period_rate(risk_free, rows)
    if len(rows) < 2:
        raise InputError("Performance needs 2 rows or more. Use a shorter window, or more data.")
    if not checks.flag(log_returns, "log_returns") and values.min() < -1:
        raise InputError(f"A return of {values.min():g} is more than everything. Use fractions.")
    table = []
    with np.errstate(divide="ignore", invalid="ignore"):
        for x in values.T:
            wealth = np.append(0, np.cumsum(x if log_returns else np.log1p(x)))  # in logs
            figures = _levels(x, wealth, level, yearly) | _ratios(x - rate, level, yearly, order)
            table.append(figures | _draws(wealth) | {"periods_per_year": yearly})
    return pd.DataFrame(table, names, dtype=float)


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
        "sortino": mean / np.sqrt(np.mean(downside**2)) * yearly**0.5,
        "sortino_satchell": mean / np.mean(downside**order) ** (1 / order),
        "reward_to_var": mean / law.value_at_risk(level),
        "reward_to_es": mean / law.expected_shortfall(level),
        "reward_to_mad": mean / np.abs(x - mean).mean(),
        "reward_to_range": mean / np.ptp(x),
        "reward_to_worst_loss": mean / -x.min(),
        "reward_to_gini": mean / (np.sort(x) @ np.arange(1 - n, n, 2) / (n * (n - 1))),
        "starr": mean / law.expected_shortfall(0.99),
        "rachev": np.divide(_law(-x).expected_shortfall(level), law.expected_shortfall(level)),
    }


def _draws(wealth: Array) -> dict[str, Any]:
    """The rise from the lowest wealth so far, over the fall from the highest, in logs."""
    ups, downs = wealth - np.minimum.accumulate(wealth), np.maximum.accumulate(wealth) - wealth
    return {
        "drawup_drawdown": ups.mean() / downs.mean(),
        "max_drawup_drawdown": ups.max() / downs.max(),
    }
