"""Realized performance: return and risk ratios, the risk-free rate, and realized risk shares."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import (
    frequency,
    has_dates,
    latest_rows,
    require_oldest_first,
    with_frequency,
)
from tailparity._core.errors import (
    DoubtfulResultWarning,
    InputError,
    SuspectDataWarning,
    collect_warnings,
    warn,
)
from tailparity._core.types import Array, Table
from tailparity.allocation import Measure, risk_contributions
from tailparity.distributions import Discrete, Paths

Rate: TypeAlias = float | pd.Series  # the interest for one period, constant or by date

_BOOTSTRAP_SAMPLES = 200  # for the double Sharpe ratio
_STARR_LEVEL = 0.99
_NEGLIGIBLE_RISK = 1e-12  # a risk below this fraction of the reward is rounding error
_PRICE_LIKE_RETURN = 0.05  # no series that never loses earns this much in most periods

_DOUBTFUL_ANNUAL_RATE = 0.15
_MAX_ANNUAL_RATE = 1
_MAX_RATE_CHANGES = 12  # a series this short may list only the dates on which the rate changed
_MAX_FREQUENCY_RATIO = 2  # between the dates of the rates and those of the returns
_MAX_STALE_YEARS = 0.25  # for which the last rate is carried forward without a warning

_MIN_REALIZED_PERIODS = 20


def performance(
    returns: Table,
    *,
    level: float = 0.95,
    risk_free: Rate = 0,
    periods_per_year: float | None = None,
    log_returns: bool = False,
    order: float = 3,
) -> pd.DataFrame:
    """Compute return, risk and their ratios for each column of returns, all as fractions.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_strategies)
        Decimal fractions, oldest first.
    level : float, default 0.95
        The confidence level of VaR, ES and the Rachev ratio.
    risk_free : float or pandas.Series, default 0
        The rate for one period, or such rates by date. Every ratio uses the returns above it.
    periods_per_year : float, optional
        By default inferred from the dates: 252, or 365 with weekends, 52, 12 and so on. Without
        dates it is 1, so that nothing is annualized, and the table's heading says so.
    log_returns : bool, default False
        Whether the returns are log returns.
    order : float, default 3
        The order of the lower partial moment in the Sortino-Satchell ratio.

    Returns
    -------
    pandas.DataFrame
        A row per column of `returns`. The manual's :doc:`/reference/backtests` defines the figures.

    See Also
    --------
    Backtest.summary : The same figures for a backtest.

    References
    ----------
    Veliu, "The Risk Parity approach to Portfolio Construction", section 2.4, collects the ratios.

    Sharpe (1966), "Mutual Fund Performance".

    Morey and Vinod (2001), "A Double Sharpe Ratio".

    Sortino and Price (1994), "Performance Measurement in a Downside Risk Framework".

    Dowd (2000), "Adjusting for Risk: An Improved Sharpe Ratio", for the reward to VaR.

    Biglova, Ortobelli, Rachev and Stoyanov (2004), "Different Approaches to Risk Estimation in
    Portfolio Theory", for the Rachev ratio.

    Ortobelli, Rachev, Biglova and Stoyanov (2010), "Portfolio Selection based on a Simulated
    Copula", for the drawup-drawdown ratios.

    Examples
    --------
    >>> performance([0.01] * 12, periods_per_year=12)["annual_return"].round(4).item()
    0.1268
    """
    values, rows, names = labels.table(returns)
    require_oldest_first(rows, "Performance")
    level = checks.confidence(level)
    order = checks.positive(order, "order")
    per_year = frequency(rows, periods_per_year)
    rates = period_rates(risk_free, rows, per_year)
    if len(rows) < 2:
        raise InputError("Performance needs 2 rows or more. Use a shorter window, or more data.")
    if not checks.flag(log_returns, "log_returns") and values.min() < -1:
        raise InputError(f"A return of {values.min():g} is more than everything. Use fractions.")
    warn_if_prices(values, names)

    records = [TrackRecord(x, rates, per_year, log_returns, level, order) for x in values.T]
    figures = [record.compute(FIGURES.values()) for record in records]
    table = pd.DataFrame(figures, names, [*FIGURES], dtype=float)
    return mark_if_not_annualized(
        table.assign(periods_per_year=float(per_year)), rows, periods_per_year
    )


@dataclass(frozen=True)
class TrackRecord:
    """One strategy's returns, the risk-free rates of the same rows, and `performance`'s options."""

    returns: Array
    rates: Array
    periods_per_year: float
    log_returns: bool
    level: float = 0.95
    order: float = 3

    def compute(self, figures: Iterable["Figure"]) -> list[float]:
        """Return these figures. They describe the sample, so a thin tail gives no warning."""
        with np.errstate(all="ignore"), collect_warnings():
            return [float(figure(self)) for figure in figures]

    def select(self, rows: np.ndarray) -> "TrackRecord":
        """Return the record of the rows at these positions."""
        return replace(self, returns=self.returns[rows], rates=self.rates[rows])

    @cached_property
    def excess(self) -> Array:
        """The returns above the risk-free rate."""
        return self.returns - self.rates

    @cached_property
    def law(self) -> Discrete:
        """The empirical law of the returns."""
        return _empirical_law(self.returns)

    @cached_property
    def excess_law(self) -> Discrete:
        """The empirical law of the excess returns."""
        return _empirical_law(self.excess)

    @cached_property
    def log_wealth(self) -> Array:
        """The log of wealth at the start, which is 0, and after each period."""
        return np.append(0, np.cumsum(self.returns if self.log_returns else np.log1p(self.returns)))

    @property
    def drawdowns(self) -> Array:
        """The fall of log wealth from its running high."""
        return np.asarray(np.maximum.accumulate(self.log_wealth) - self.log_wealth)

    @property
    def drawups(self) -> Array:
        """The rise of log wealth from its running low."""
        return np.asarray(self.log_wealth - np.minimum.accumulate(self.log_wealth))

    def reward_to(self, risk: Array | float) -> Any:
        """Return the mean excess return over this risk."""
        return _ratio(self.excess.mean(), risk)

    def downside(self, order: float) -> float:
        """Return the root of the excess returns' lower partial moment of this order."""
        return float(np.mean(np.maximum(-self.excess, 0) ** order) ** (1 / order))


def _double_sharpe(record: TrackRecord) -> float:
    """Return the Sharpe ratio over its bootstrap standard error."""
    excess = record.excess
    n = len(excess)
    rng = np.random.default_rng(0)
    resampled = [sharpe_ratio(excess[rng.integers(n, size=n)]) for _ in range(_BOOTSTRAP_SAMPLES)]
    return float(sharpe_ratio(excess) / np.std(resampled, ddof=1))


def _reward_to_gini(record: TrackRecord) -> Any:
    """Return the mean excess return over half the mean absolute difference of two of them."""
    n = len(record.excess)
    return record.reward_to(np.sort(record.excess) @ np.arange(1 - n, n, 2) / (n * (n - 1)))


def _rachev(record: TrackRecord) -> Any:
    """Return the mean gain in the best tail over the mean loss in the worst."""
    gain = _empirical_law(-record.excess).expected_shortfall(record.level)
    return _ratio(gain, record.excess_law.expected_shortfall(record.level))


Figure: TypeAlias = Callable[[TrackRecord], Any]

# The columns of `performance`. Of the ratios, only Sharpe's and Sortino's are annualized.
FIGURES: dict[str, Figure] = {
    "mean": lambda x: x.returns.mean(),
    "total_return": lambda x: np.expm1(x.log_wealth[-1]),
    "annual_return": lambda x: np.expm1(x.log_wealth[-1] * x.periods_per_year / len(x.returns)),
    "volatility": lambda x: x.returns.std(ddof=1),
    "annual_volatility": lambda x: x.returns.std(ddof=1) * x.periods_per_year**0.5,
    "var": lambda x: x.law.value_at_risk(x.level),
    "es": lambda x: x.law.expected_shortfall(x.level),
    "max_drawdown": lambda x: -np.expm1(-x.drawdowns.max()),
    "sharpe": lambda x: sharpe_ratio(x.excess) * x.periods_per_year**0.5,
    "double_sharpe": _double_sharpe,
    "sortino": lambda x: x.reward_to(x.downside(2)) * x.periods_per_year**0.5,
    "sortino_satchell": lambda x: x.reward_to(x.downside(x.order)),
    "reward_to_var": lambda x: x.reward_to(x.excess_law.value_at_risk(x.level)),
    "reward_to_es": lambda x: x.reward_to(x.excess_law.expected_shortfall(x.level)),
    "reward_to_mad": lambda x: x.reward_to(np.abs(x.excess - x.excess.mean()).mean()),
    "reward_to_range": lambda x: x.reward_to(np.ptp(x.excess)),
    "reward_to_worst_loss": lambda x: x.reward_to(-x.excess.min()),
    "reward_to_gini": _reward_to_gini,
    "starr": lambda x: x.reward_to(x.excess_law.expected_shortfall(_STARR_LEVEL)),
    "rachev": _rachev,
    "drawup_drawdown": lambda x: x.drawups.mean() / x.drawdowns.mean(),
    "max_drawup_drawdown": lambda x: x.drawups.max() / x.drawdowns.max(),
}


def sharpe_ratio(excess: Array) -> Array:
    """Return the per-period Sharpe ratio of each column of excess returns."""
    if np.isnan(excess).any():  # a strategy that lost everything has NaN from then on
        table = pd.DataFrame(excess)
        return np.reshape(_ratio(table.mean().to_numpy(), table.std().to_numpy()), excess.shape[1:])
    return np.asarray(_ratio(excess.mean(axis=0), excess.std(axis=0, ddof=1)))


def mark_if_not_annualized(
    table: pd.DataFrame, rows: pd.Index, periods_per_year: float | None
) -> pd.DataFrame:
    """Return the table, headed "not annualized" if neither dates nor the caller give a year."""
    if periods_per_year is not None or has_dates(rows):
        return table
    return table.rename_axis(columns="not annualized: no dates")


def warn_if_prices(values: Array, names: pd.Index) -> None:
    """Warn of columns that look like prices: always positive, and mostly large."""
    always_positive = ~(values <= 0).any(axis=0)
    mostly_large = 2 * (values > _PRICE_LIKE_RETURN).sum(axis=0) > np.isfinite(values).sum(axis=0)
    suspects = names[always_positive & mostly_large]
    if len(suspects):
        warn(
            f"Every value of {labels.listing(suspects)} is positive and most are large, "
            "so these look like prices. Give returns as fractions: use read_returns, or "
            "prices.pct_change().dropna().",
            SuspectDataWarning,
        )


def _ratio(reward: Array | float, risk: Array | float) -> Any:
    """Return reward / risk, which is infinite where the risk is zero or negative."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return reward / np.where(risk <= _NEGLIGIBLE_RISK * np.abs(reward), 0.0, risk)


def _empirical_law(returns: Array) -> Discrete:
    return Discrete(returns, np.full(len(returns), 1 / len(returns)))


def period_rates(
    rate: Rate, rows: pd.Index, periods_per_year: float, name: str = "risk_free"
) -> Array:
    """Return the interest rate of each row, from a constant or a Series by date.

    A yearly rate given as the rate of one period is a common slip, so an implausible level is
    refused and a high one draws a warning. `name` is the argument that the messages blame.
    """
    rate = labels.as_pandas(rate)
    if isinstance(rate, pd.DataFrame) and rate.shape[1] == 1:
        rate = rate.iloc[:, 0]
    if isinstance(rate, pd.Series):
        rates = _align_rates(rate.dropna(), rows, periods_per_year, name)
    else:
        rates = np.full(len(rows), checks.number(rate, name))

    mean_rate = float(rates.mean())
    annual_rate = mean_rate * periods_per_year
    message = (
        f"{name} is the rate of one period, and {mean_rate:g} makes {annual_rate:.0%} a year. "
        f"Give a yearly rate as a fraction, divided by {periods_per_year:.0f}."
    )
    if annual_rate > _MAX_ANNUAL_RATE:
        raise InputError(message)
    if annual_rate > _DOUBTFUL_ANNUAL_RATE:
        warn(message, DoubtfulResultWarning)
    return rates


def _align_rates(rates: pd.Series, rows: pd.Index, periods_per_year: float, name: str) -> Array:
    """Return, for each row, the latest rate that is not dated after it."""
    values = labels.table(rates, name)[0].ravel()
    latest = latest_rows(rates.index, rows, name)
    if latest[0] < 0:
        raise InputError(
            f"{name} starts at {labels.show(rates.index[0])}, after the first row that needs it, "
            f"{labels.show(rows[0])}. Give earlier rates, or start later."
        )
    aligned = np.asarray(values[latest])
    if not has_dates(rows):
        return aligned

    if len(rates) > _MAX_RATE_CHANGES:
        frequency_ratio = frequency(rates.index) / periods_per_year
        if not 1 / _MAX_FREQUENCY_RATIO < frequency_ratio < _MAX_FREQUENCY_RATIO:
            warn(
                f"{name} has {with_frequency('dates', rates.index)}, but each value is "
                "taken as the rate of "
                f"one {with_frequency('row', rows)}, which makes "
                f"{aligned.mean() * periods_per_year:.2%} a "
                "year. Convert the rates to the rows' period, and give them on the rows' dates.",
                DoubtfulResultWarning,
            )
    n_rows_at_last_rate = (latest == len(values) - 1).sum()
    if n_rows_at_last_rate > max(_MAX_STALE_YEARS * periods_per_year, 1):
        warn(
            f"{name} ends at {labels.show(rates.index[-1])}, and its last value is used up to "
            f"{labels.show(rows[-1])}. Give later rates.",
            DoubtfulResultWarning,
        )
    return aligned


def decompose_realized_risk(
    pnl: pd.DataFrame,
    forecast_risk: pd.Series,
    forecast_shares: pd.DataFrame,
    measure: Measure,
    horizon: int,
) -> pd.DataFrame:
    """Return each asset's forecast and realized share of a strategy's risk.

    `pnl` is by row and asset, as a fraction of wealth, and the forecasts are by rebalance. The P&L
    is summed over non-overlapping periods of `horizon` rows, and divided by the risk forecast in
    force at the start of each. The realized shares are the Euler contributions of `measure` on
    those standardized periods. This method is the project's own.
    """
    usable = forecast_risk > 0
    forecast_rows = pnl.index.get_indexer(forecast_risk.index[usable])
    latest_forecast = np.searchsorted(forecast_rows, np.arange(len(pnl)), side="right") - 1
    covered_rows = np.flatnonzero(latest_forecast >= 0)
    n_periods = len(covered_rows) // horizon
    if n_periods < _MIN_REALIZED_PERIODS:
        raise InputError(
            f"There are {n_periods} periods with a forecast of positive risk, and "
            f"{_MIN_REALIZED_PERIODS} are needed. Use a longer run, or a measure that has shares."
        )
    starts = covered_rows[: n_periods * horizon : horizon]
    in_force = latest_forecast[starts]

    values = pnl.to_numpy()
    paths = values[np.add.outer(starts, np.arange(horizon))]
    standardized = paths / forecast_risk[usable].to_numpy()[in_force, None, None]
    law = Paths(standardized, assets=pnl.columns, compound=False)
    realized = risk_contributions(law, 1, measure)
    return pd.DataFrame(
        {
            "forecast_share": forecast_shares[usable].iloc[in_force].mean(),
            "realized_share": realized.shares,
            "realized": realized.contributions,
        }
    )
