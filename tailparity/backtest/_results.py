"""The result of `walk_forward`, and the cautions that go with it."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import frequency, has_dates
from tailparity._core.display import Displayable
from tailparity._core.document import Document, Paragraph, Table
from tailparity._core.errors import InputError
from tailparity._core.types import Seed
from tailparity.backtest._performance import (
    Rate,
    TrackRecord,
    decompose_realized_risk,
    mark_if_not_annualized,
    performance,
    period_rates,
    sharpe_ratio,
)
from tailparity.backtest._significance import deflate_best, parse_figures, tabulate_differences
from tailparity.backtest._strategy import Strategy, annual_volatility_target
from tailparity.backtest._tables import tabulate_figures

_Figure: TypeAlias = str | Callable[[pd.Series], float]

_MAIN_FIGURES = ("annual_return", "annual_volatility", "es", "max_drawdown", "sharpe")
_BASIS_POINTS = 1e4  # in one unit
_MIN_HOLDING = 1e-8  # a smaller fraction of the gross exposure does not count as a holding
_LEVERAGE_TOLERANCE = 1e-6  # by which weights may sum to more than 1 without counting as a loan


@dataclass(frozen=True)
class RunDetails:
    """What a `Backtest` keeps beside its public tables. Tables cover the tested rows."""

    strategies: Mapping[Any, Strategy]  # by name, without the benchmarks
    asset_returns: pd.DataFrame  # 0 during a halt, and NaN once an asset is delisted
    traded: pd.DataFrame  # by row and strategy: purchases plus sales, as a fraction of wealth
    cash_rates: pd.Series | None
    futures: pd.Index  # the assets that take no cash
    lag: int
    idle_rows: Mapping[Any, int]  # by strategy: the rows before its first purchase
    missed_targets: Mapping[tuple[Any, str], int]  # the rebalances, by strategy and target
    input_warnings: list[str]


class Backtest(Displayable):
    """What each strategy held, traded and earned. Only `walk_forward` makes it.

    Attributes
    ----------
    returns, gross_returns : pandas.DataFrame
        By row and strategy, after and before trading costs. NaN after a strategy has lost
        everything.
    weights : dict of pandas.DataFrame
        By strategy: the weights after each rebalance, dated by the first row in which they earn.
    holdings : dict of pandas.DataFrame
        By strategy: the weights at the start of every row. A benchmark that was given as a Series
        of returns has neither weights nor holdings.
    costs, financing : pandas.DataFrame
        By row and strategy, as fractions of wealth: the cost of trading, and the interest earned
        net of fees. `gross_returns` include the financing.
    forecast_risk : pandas.DataFrame
        By rebalance and `Strategy`: the risk that it forecast for its target weights, or NaN.
    risk_shares : dict of pandas.DataFrame
        By `Strategy`: each asset's share of the forecast risk, or NaN.
    settings : list of str
        Sentences that describe the run.
    turnover : pandas.DataFrame
        Purchases plus sales at each rebalance or forced sale, without the first purchase.
    log_returns : bool
        Whether the returns are log returns.
    failures, warnings : pandas.DataFrame
        By `date` and strategy `name`: the `cause` of each window that failed, and the `category`
        and `message` of each warning.
    """

    def __init__(
        self,
        *,
        gross_returns: pd.DataFrame,
        costs: pd.DataFrame,
        financing: pd.DataFrame,
        turnover: pd.DataFrame,
        weights: dict[Any, pd.DataFrame],
        holdings: dict[Any, pd.DataFrame],
        forecast_risk: pd.DataFrame,
        risk_shares: dict[Any, pd.DataFrame],
        log_returns: bool,
        settings: list[str],
        failures: pd.DataFrame,
        warnings: pd.DataFrame,
        details: RunDetails,
    ) -> None:
        self.gross_returns = gross_returns
        self.costs = costs
        self.financing = financing
        self.turnover = turnover
        self.weights = weights
        self.holdings = holdings
        self.forecast_risk = forecast_risk
        self.risk_shares = risk_shares
        self.log_returns = log_returns
        self.settings = settings
        self.failures = failures
        self.warnings = warnings
        self._details = details
        self.returns = self._net_returns(costs)

    def summary(self, **options: Any) -> pd.DataFrame:
        """Compute each strategy's performance after costs.

        Parameters
        ----------
        **options
            Passed to `performance`, such as `level`, `risk_free` and `periods_per_year`. The
            risk-free rate is by default the run's `cash_rate`.

        Returns
        -------
        pandas.DataFrame
            A row per strategy. After the columns of `performance` come the means over the
            rebalances of `turnover`, the `herfindahl` index, the `effective_number` of assets and
            the count of `holdings`. The last are the number of `failures`, and the `idle_rows`
            before the first purchase, which earn the cash rate or nothing.
        """
        if options.pop("log_returns", self.log_returns) != self.log_returns:
            raise InputError("log_returns belongs to the run. Give it to walk_forward.")
        options["risk_free"] = self._risk_free(options.get("risk_free"))
        samples = [self.returns]
        if self.returns.isna().any(axis=None):
            samples = [_until_ruin(returns) for _, returns in self.returns.items()]
        table = pd.concat(
            [performance(sample, log_returns=self.log_returns, **options) for sample in samples]
        )

        table[["turnover", "herfindahl", "effective_number", "holdings"]] = np.nan
        for name, weights in self.weights.items():
            n_rebalances = max(len(weights) - 1, 1)  # the first purchase is not turnover
            table.loc[name, "turnover"] = self._details.traded[name].sum() / n_rebalances
            for column, value in _mean_concentration(weights).items():
                table.loc[name, column] = value
        return table.assign(
            failures=[(self.failures["name"] == name).sum() for name in table.index],
            idle_rows=list(self._details.idle_rows.values()),
        )

    def net_sharpe(
        self,
        costs_bps: Iterable[float] = (0, 1, 5, 10, 20, 50),
        *,
        risk_free: Rate | None = None,
        periods_per_year: float | None = None,
    ) -> pd.DataFrame:
        """Compute the annualized Sharpe ratio of the same trades at other trading costs.

        Parameters
        ----------
        costs_bps : sequence of float, default (0, 1, 5, 10, 20, 50)
            The costs of a unit bought or sold, in basis points.
        risk_free, periods_per_year : optional
            As in `performance`. The risk-free rate is by default the run's `cash_rate`.

        Returns
        -------
        pandas.DataFrame
            A row per strategy, and a column per cost.
        """
        rows = self.returns.index
        per_year = frequency(rows, periods_per_year)
        rates = period_rates(self._risk_free(risk_free), rows, per_year)
        ratios = {}
        for cost in costs_bps:
            costs = self._details.traded * checks.number(cost, "Each cost") / _BASIS_POINTS
            excess = self._net_returns(costs).to_numpy() - rates[:, None]
            ratios[cost] = per_year**0.5 * sharpe_ratio(excess)
        table = pd.DataFrame(ratios, self.returns.columns)
        return mark_if_not_annualized(table, rows, periods_per_year)

    def sharpe_differences(
        self,
        benchmark: Hashable,
        *,
        level: float = 0.95,
        n_samples: int = 2000,
        risk_free: Rate | None = None,
        periods_per_year: float | None = None,
        random_state: Seed = 0,
    ) -> pd.DataFrame:
        """Compute each annualized Sharpe ratio less a benchmark's, with a confidence interval.

        The intervals are percentiles of Politis and Romano's stationary bootstrap, as `arch` runs
        it, with a mean block length of the cube root of the number of rows. Resampling blocks of
        rows allows for heavy tails and serial dependence, as Ledoit and Wolf advise. Unlike their
        interval, this one is not studentized.

        Parameters
        ----------
        benchmark : hashable
            A strategy's name.
        level : float, default 0.95
            The confidence level of the intervals.
        n_samples : int, default 2000
            The number of bootstrap samples.
        risk_free, periods_per_year : optional
            As in `performance`. The risk-free rate is by default the run's `cash_rate`.
        random_state : int, numpy.random.Generator or None, default 0

        Returns
        -------
        pandas.DataFrame
            Columns ``difference``, ``lower`` and ``upper``, for each other strategy.

        References
        ----------
        Politis and Romano (1994), "The Stationary Bootstrap".

        Ledoit and Wolf (2008), "Robust Performance Hypothesis Testing with the Sharpe Ratio".
        """
        table = self.differences(
            benchmark,
            "sharpe",
            level=level,
            n_samples=n_samples,
            risk_free=risk_free,
            periods_per_year=periods_per_year,
            random_state=random_state,
        )
        return table.drop(columns="note").set_axis(self.returns.columns.drop([benchmark]))

    def differences(
        self,
        benchmark: Hashable,
        figures: _Figure | Iterable[_Figure] = _MAIN_FIGURES,
        *,
        level: float = 0.95,
        tail_level: float = 0.95,
        n_samples: int = 2000,
        risk_free: Rate | None = None,
        periods_per_year: float | None = None,
        random_state: Seed = 0,
    ) -> pd.DataFrame:
        """Compute any figures of performance less a benchmark's, with confidence intervals.

        The intervals are those of `sharpe_differences`. For volatility, VaR and ES the mean block
        is longer: 1.5 times the square root of the number of rows.

        Parameters
        ----------
        benchmark : hashable
            A strategy's name.
        figures : str, callable, or a list of them, optional
            Columns of `performance`, or functions that take a Series of resampled returns, without
            dates, and give a number. By default the annual return and volatility, ES, the maximum
            drawdown and the Sharpe ratio.
        level : float, default 0.95
            The confidence level of the intervals.
        tail_level : float, default 0.95
            The confidence level of VaR, ES and the Rachev ratio.
        n_samples, risk_free, periods_per_year, random_state
            As in `sharpe_differences`.

        Returns
        -------
        pandas.DataFrame
            By strategy and figure: the ``difference``, its ``lower`` and ``upper`` end, and a
            ``note`` where the interval is less than reliable.

        Examples
        --------
        >>> strategies = {"parity": Strategy(GaussianEstimator()), "AAPL": "AAPL"}
        >>> run = walk_forward(returns, strategies, window=500, step=250)
        >>> run.differences("AAPL", "es", n_samples=200)["upper"].item() < 0
        True
        """
        rows, names = self.returns.axes
        _require_strategy(benchmark, names)
        per_year = frequency(rows, periods_per_year)
        rates = period_rates(self._risk_free(risk_free), rows, per_year)
        tail_level = checks.confidence(tail_level)
        records = {
            name: TrackRecord(returns.to_numpy(), rates, per_year, self.log_returns, tail_level)
            for name, returns in self.returns.items()
        }
        table = tabulate_differences(
            records,
            benchmark,
            parse_figures(figures),
            checks.confidence(level),
            checks.count(n_samples, "n_samples"),
            checks.generator(random_state),
        )
        return mark_if_not_annualized(table, rows, periods_per_year)

    def deflated_sharpe(
        self,
        among: Iterable[Hashable] | None = None,
        *,
        n_trials: int | None = None,
        n_samples: int = 2000,
        risk_free: Rate | None = None,
        periods_per_year: float | None = None,
        random_state: Seed = 0,
    ) -> pd.Series:
        """Ask whether the best Sharpe ratio is above zero, allowing for its being the best.

        Parameters
        ----------
        among : list of names, optional
            The strategies that were tried. By default all, with the benchmarks.
        n_trials : int, optional
            How many were tried in all, with those of other runs. By default just these.
        n_samples, risk_free, periods_per_year, random_state
            As in `sharpe_differences`.

        Returns
        -------
        pandas.Series
            The best ``strategy`` and its annualized ``sharpe``. ``expected_maximum`` is the best
            that luck gives in ``n_trials``, with the spread of these strategies' ratios.
            ``deflated_sharpe`` is the confidence that the true ratio is above that; asking for 0.95
            is much stricter than a test at 5%. ``pvalue`` is such a test, White's reality check, of
            the hypothesis that no ratio is above zero.

        References
        ----------
        Bailey and López de Prado (2014), "The Deflated Sharpe Ratio: Correcting for Selection
        Bias, Backtest Overfitting and Non-Normality".

        White (2000), "A Reality Check for Data Snooping".
        """
        rows, names = self.returns.axes
        tried = list(dict.fromkeys(names if among is None else among))
        if not tried or isinstance(among, str):
            raise InputError(f"among must be a list of strategies' names, not {among!r}.")
        for name in tried:
            _require_strategy(name, names)
        n_trials = len(tried) if n_trials is None else checks.count(n_trials, "n_trials")
        if n_trials < len(tried):
            raise InputError(f"n_trials counts these {len(tried)} strategies too. Raise it.")
        per_year = frequency(rows, periods_per_year)
        rates = period_rates(self._risk_free(risk_free), rows, per_year)
        excess = self.returns[tried].sub(rates, axis=0)
        riskless = excess.columns[~np.isfinite(sharpe_ratio(excess.to_numpy()))]
        if len(riskless):
            raise InputError(
                f"{labels.listing(riskless)} took no risk, and has no Sharpe ratio. Name the "
                "other strategies in among."
            )
        n_samples = checks.count(n_samples, "n_samples")
        return deflate_best(excess, n_trials, per_year, n_samples, checks.generator(random_state))

    def against(
        self, benchmark: Hashable, *, periods_per_year: float | None = None
    ) -> pd.DataFrame:
        """Compare each other strategy's returns after costs with a benchmark's.

        Parameters
        ----------
        benchmark : hashable
            A strategy's name.
        periods_per_year : float, optional
            As in `performance`.

        Returns
        -------
        pandas.DataFrame
            The annualized mean and volatility of the difference in returns, as ``active_return``
            and ``tracking_error``; their ``information_ratio``; and the ``beta`` of the returns
            above the cash rate.
        """
        rows, names = self.returns.axes
        _require_strategy(benchmark, names)
        per_year = frequency(rows, periods_per_year)
        others = names != benchmark
        active = self.returns.loc[:, others].sub(self.returns[benchmark], axis=0)
        excess = self.returns.sub(self._risk_free(), axis=0)
        betas = [_beta(series, excess[benchmark]) for _, series in excess.loc[:, others].items()]
        columns = {
            "active_return": active.mean() * per_year,
            "tracking_error": active.std() * per_year**0.5,
            "information_ratio": sharpe_ratio(active.to_numpy()) * per_year**0.5,
            "beta": betas,
        }
        return mark_if_not_annualized(pd.DataFrame(columns), rows, periods_per_year)

    def realized_risk(self, strategy: Hashable) -> pd.DataFrame:
        """Compare a strategy's realized risk, and each asset's share of it, with the forecasts.

        Each row's P&L is divided by the risk that was forecast at the last rebalance. The
        strategy's own measure then splits the risk of those rows into Euler contributions.

        Parameters
        ----------
        strategy : hashable
            The name of a `Strategy`.

        Returns
        -------
        pandas.DataFrame
            By asset: the mean ``forecast_share``, the ``realized_share``, and the ``realized``
            contribution as a share of the forecast risk. The last sums to 1 if the risk was right.
        """
        _require_strategy(strategy, self.risk_shares)
        pnl = self.holdings[strategy] * np.nan_to_num(self._details.asset_returns.to_numpy())
        definition = self._details.strategies[strategy]
        return decompose_realized_risk(
            pnl[self.returns[strategy].notna()],
            self.forecast_risk[strategy],
            self.risk_shares[strategy],
            definition.measure,
            definition.horizon,
        )

    def _net_returns(self, costs: pd.DataFrame) -> pd.DataFrame:
        """Return the returns after costs, which are paid out of wealth at the start of a row."""
        if self.log_returns:
            return self.gross_returns.add(np.log1p(-costs.to_numpy()))
        return self.gross_returns - costs * (1 + self.gross_returns)

    def _risk_free(self, rate: Rate | None = None) -> Rate:
        """Return the caller's rate, or else the run's cash rate, or else 0."""
        if rate is not None:
            return rate
        return 0 if self._details.cash_rates is None else self._details.cash_rates

    def _document(self) -> Document:
        return [tabulate_performance(self), *map(Paragraph, list_cautions(self))]


def tabulate_performance(backtest: Backtest, level: float = 0.95) -> Table:
    """Return the table of each strategy's performance after costs, with its ES at this level."""
    columns = backtest.summary(level=level).to_dict("index")
    return tabulate_figures(columns, level, is_dated=has_dates(backtest.returns.index))


def tabulate_relative(backtest: Backtest, benchmark: Hashable, figures: pd.DataFrame) -> Table:
    """Return the table of figures against a benchmark, which has a row for each strategy."""
    is_dated = has_dates(backtest.returns.index)
    corner = f"Against {benchmark}"
    return tabulate_figures(figures.to_dict("index"), 0.95, is_dated=is_dated, corner=corner)


def _require_strategy(name: Hashable, known: Collection[Any]) -> None:
    if name not in known:
        raise InputError(f"Unknown strategy {name!r}. Choose from {labels.listing(known)}.")


def _until_ruin(returns: pd.Series) -> pd.DataFrame:
    """Return a strategy's rows up to its ruin, padded to the two rows that `performance` needs."""
    return returns.iloc[: max(returns.count(), 2)].fillna(0).to_frame()


def _mean_concentration(weights: pd.DataFrame) -> dict[str, float]:
    """Return the mean concentration of gross exposure, over the rebalances that hold anything."""
    exposures = np.abs(weights.to_numpy()[weights.any(axis=1)])
    if not len(exposures):
        return {}
    fractions = exposures / exposures.sum(axis=1, keepdims=True)
    herfindahl = np.square(fractions).sum(axis=1)
    return {
        "herfindahl": herfindahl.mean(),
        "effective_number": (1 / herfindahl).mean(),
        "holdings": (fractions > _MIN_HOLDING).sum(axis=1).mean(),
    }


def _beta(returns: pd.Series, benchmark: pd.Series) -> float:
    """Return the regression slope on a benchmark, or NaN if the benchmark is constant."""
    variance = benchmark[returns.notna()].var()
    return returns.cov(benchmark) / variance if variance else np.nan


def list_input_warnings(backtest: Backtest) -> list[str]:
    """Return the warnings that `walk_forward` gave about the returns and the rates."""
    return backtest._details.input_warnings


def target_volatility(backtest: Backtest, name: Hashable) -> float | None:
    """Return the annual volatility that a strategy of the backtest aimed at, if it had a target."""
    strategy = backtest._details.strategies.get(name)
    if strategy is None:
        return None
    return annual_volatility_target(strategy, frequency(backtest.returns.index))


def list_cautions(backtest: Backtest) -> list[str]:
    """Return sentences on what qualifies a backtest's figures, such as idle rows or free loans."""
    details = backtest._details
    cautions = []
    idle_return = (
        "count as returns of zero" if details.cash_rates is None else "earn the rate of cash"
    )
    for name, n_idle in details.idle_rows.items():
        if n_idle > details.lag:
            cautions.append(f"{name} held nothing in its first {n_idle} rows, which {idle_return}.")
    for name, returns in backtest.returns.items():
        if returns.hasnans:
            date = labels.show(returns.last_valid_index())
            cautions.append(f"{name} lost everything at {date}, and ended there.")
    n_rebalances = len(backtest.forecast_risk)
    for (name, target), n_missed in details.missed_targets.items():
        cautions.append(f"{name} missed its {target} at {n_missed} of {n_rebalances} rebalances.")
    if details.cash_rates is None:
        cautions.extend(_describe_free_loans(backtest))
    cautions.extend(_describe_forced_sales(backtest.holdings, details.asset_returns))
    return cautions


def _describe_free_loans(backtest: Backtest) -> Iterator[str]:
    """Yield a caution for each strategy that was levered, in a run without a cash rate."""
    for name, weights in backtest.weights.items():
        futures = backtest._details.futures
        if weights.drop(columns=futures).sum(axis=1).max() > 1 + _LEVERAGE_TOLERANCE:
            debt = (backtest.holdings[name].drop(columns=futures).sum(axis=1) - 1).clip(lower=0)
            fees = ", but for its spread and fees" if backtest.financing[name].any() else ""
            yield (
                f"{name} borrowed for free{fees}: {debt.mean():.0%} of its wealth on average, and "
                f"up to {debt.max():.0%}. That flatters it. Give a cash rate."
            )


def _describe_forced_sales(
    holdings: Mapping[Any, pd.DataFrame], asset_returns: pd.DataFrame
) -> Iterator[str]:
    """Yield a caution for each strategy that held an asset when its data stopped."""
    delisted_next_row = np.isnan(asset_returns.to_numpy()[1:])
    if not delisted_next_row.any():
        return
    dates, assets = asset_returns.axes
    for name, table in holdings.items():
        weights = table.to_numpy()[:-1]
        sales = [
            f"{weights[row, column]:.1%} {assets[column]} at {labels.show(dates[row + 1])}"
            for row, column in np.argwhere(delisted_next_row & (weights != 0)).tolist()
        ]
        if sales:
            yield f"{name} closed positions for lack of data: {labels.listing(sales, 6)}."
