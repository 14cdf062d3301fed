"""The result of `walk_forward`."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import frequency
from tailparity._core.display import Tabular
from tailparity._core.errors import InputError
from tailparity._core.types import Seed
from tailparity.backtest._engine.account import Account
from tailparity.backtest._engine.forecasts import Record
from tailparity.backtest._engine.schedule import Block
from tailparity.backtest._engine.terms import Terms
from tailparity.backtest._performance import performance, sharpe, with_period
from tailparity.backtest._rates import Rate, period_rates
from tailparity.backtest._realized import realized_risk
from tailparity.backtest._review import cautions_of
from tailparity.backtest._strategy import Strategy


class Backtest(Tabular):
    """What each strategy held, traded and earned. Only `walk_forward` makes it.

    Attributes
    ----------
    returns, gross_returns : pandas.DataFrame
        By row and strategy, after and before costs. NaN after a strategy has lost everything.
    weights : dict of pandas.DataFrame
        By strategy: the weights after each rebalance, dated by the first row in which they earn.
    holdings : dict of pandas.DataFrame
        The weights at the start of every row. A Series of returns has neither.
    costs, financing : pandas.DataFrame
        By row and strategy, as shares of wealth: what trades cost, and what interest and fees
        earned. `gross_returns` include the second.
    forecast_risk : pandas.DataFrame
        By rebalance and `Strategy`: the risk that it forecast for its target weights.
    risk_shares : dict of pandas.DataFrame
        Each asset's share of that. Both are NaN where there is no forecast.
    settings : list of str
        The run in words.
    turnover : pandas.DataFrame
        All that was bought and sold at each rebalance, or at a forced sale. The first purchase is
        left out.
    log_returns : bool
        Whether the returns are logs.
    failures, warnings : pandas.DataFrame
        By `date` and strategy `name`: the `cause` of each window that failed, and the `category`
        and `message` of each warning.
    """

    def __init__(
        self,
        run: Block,
        terms: Terms,
        plans: dict[Any, Any],
        accounts: dict[Any, Account],
        records: dict[Any, list[Record]],
        settings: list[str],
        doubts: list[str],
        failures: pd.DataFrame,
        warnings: pd.DataFrame,
    ) -> None:
        tested, traded = slice(run.window, None), run.decisions + terms.lag
        rows, dates = run.rows[tested], run.rows[traded[traded < len(run.rows)]]
        self.log_returns, self._schedule, self._plans = terms.log_returns, run, plans
        self.gross_returns, self._traded, self.costs, self.financing = (
            pd.DataFrame({k: getattr(x, name)[tested] for k, x in accounts.items()}, rows)
            for name in ("returns", "traded", "costs", "financing")
        )
        self.turnover = self._traded[rows.isin(dates) | self._traded.any(axis=1)]
        trading = {k: x for k, x in accounts.items() if k in records}
        self.weights = {
            k: pd.DataFrame(np.array(x.targets), dates, run.assets) for k, x in trading.items()
        }
        self.holdings = {
            k: pd.DataFrame(x.held_by_row[tested], rows, run.assets) for k, x in trading.items()
        }
        forecast = {
            k: x[: len(dates)] for k, x in records.items() if isinstance(plans[k], Strategy)
        }
        risks = {k: [x.get("risk", np.nan) for x in own] for k, own in forecast.items()}
        self.forecast_risk = pd.DataFrame(risks, dates)
        self.risk_shares = {
            k: pd.DataFrame(
                [x["shares"] * np.ones(len(run.assets)) for x in own], dates, run.assets
            )
            for k, own in forecast.items()
        }
        self.returns = self._net(self.costs)
        self.settings, self.failures, self.warnings = settings, failures, warnings
        self._lag, self._of_whole_run = terms.lag, doubts
        self._missed = Counter(
            (k, aim) for k, own in forecast.items() for x in own for aim in x.get("missed", [])
        )
        self._idle = {name: x.n_idle for name, x in accounts.items()}
        self._cash_rate = (
            None if terms.cash_rates is None else pd.Series(terms.cash_rates[tested], rows)
        )

    def _net(self, costs: pd.DataFrame) -> pd.DataFrame:
        if self.log_returns:
            return self.gross_returns.add(np.log1p(-costs.to_numpy()))
        return self.gross_returns - costs * (1 + self.gross_returns)

    def _rate(self, risk_free: Rate | None) -> Rate:
        return next(x for x in (risk_free, self._cash_rate, 0) if x is not None)

    def _require(self, name: Hashable, among: Collection[Any]) -> None:
        if name not in among:
            raise InputError(f"Unknown strategy {name!r}. Choose from {labels.listing(among)}.")

    def summary(self, **options: Any) -> pd.DataFrame:
        """The performance after costs, with a row per strategy.

        Parameters
        ----------
        **options
            For `performance`, such as `level`, `risk_free` and `periods_per_year`. The rate is by
            default the run's `cash_rate`.

        Returns
        -------
        pandas.DataFrame
            Its columns, and then the mean `turnover` per rebalance, the weights' mean `herfindahl`,
            `effective_number` and count of `holdings`, the number of `failures`, and the
            `idle_rows` before the first purchase, which count as returns of zero.
        """
        if options.pop("log_returns", self.log_returns) != self.log_returns:
            raise InputError("log_returns belongs to the run. Give it to walk_forward.")
        options["risk_free"] = self._rate(options.get("risk_free"))
        parts = [self.returns]
        if self.returns.isna().any(axis=None):  # each to its own end, which may be its first row
            parts = [x[: max(x.count(), 2)].fillna(0).to_frame() for _, x in self.returns.items()]
        table = pd.concat([performance(x, log_returns=self.log_returns, **options) for x in parts])
        table[["turnover", "herfindahl", "effective_number", "holdings"]] = np.nan
        for name, weights in self.weights.items():
            sizes = np.abs(weights.to_numpy()[weights.any(axis=1)])
            parts = sizes / sizes.sum(axis=1, keepdims=True)
            squares = np.square(parts).sum(axis=1)
            table.loc[name, "turnover"] = self._traded[name].sum() / max(len(weights) - 1, 1)
            if not len(sizes):  # all in cash
                continue
            table.loc[name, "herfindahl"] = squares.mean()
            table.loc[name, "effective_number"] = (1 / squares).mean()
            table.loc[name, "holdings"] = (parts > 1e-8).sum(axis=1).mean()
        failures = [(self.failures["name"] == x).sum() for x in table.index]
        return table.assign(failures=failures, idle_rows=[*self._idle.values()])

    def net_sharpe(
        self,
        costs_bps: Iterable[float] = (0, 1, 5, 10, 20, 50),
        *,
        risk_free: Rate | None = None,
        periods_per_year: float | None = None,
    ) -> pd.DataFrame:
        """The annualized Sharpe ratio of the same trades at other costs.

        Parameters
        ----------
        costs_bps : sequence of float, default (0, 1, 5, 10, 20, 50)
        risk_free, periods_per_year : optional
            As in `performance`. The first is by default the run's `cash_rate`.

        Returns
        -------
        pandas.DataFrame
            A row per strategy, and a column per cost.
        """
        yearly = frequency(self.returns.index, periods_per_year)
        rate = period_rates(self._rate(risk_free), self.returns.index, yearly)[:, None]
        costs = {x: self._traded * checks.number(x, "Each cost") / 1e4 for x in costs_bps}
        nets = {x: self._net(cost).to_numpy() for x, cost in costs.items()}
        table = {x: yearly**0.5 * sharpe(net - rate) for x, net in nets.items()}
        return with_period(
            pd.DataFrame(table, self.returns.columns), self.returns.index, periods_per_year
        )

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
        """How much higher each annualized Sharpe ratio is than one strategy's, and how surely.

        Parameters
        ----------
        benchmark : hashable
            A strategy's name.
        level : float, default 0.95
            Of the percentile intervals, from `arch`'s stationary bootstrap with blocks whose mean
            length is the cube root of the number of rows.
        n_samples : int, default 2000
        risk_free, periods_per_year : optional
            As in `performance`. The first is by default the run's `cash_rate`.
        random_state : int, numpy.random.Generator or None, default 0

        Returns
        -------
        pandas.DataFrame
            Columns ``difference``, ``lower`` and ``upper``, for each other strategy.
        """
        from arch.bootstrap import StationaryBootstrap

        yearly = frequency(self.returns.index, periods_per_year)
        rate = period_rates(self._rate(risk_free), self.returns.index, yearly)[:, None]
        names, excess = self.returns.columns, self.returns.to_numpy() - rate
        self._require(benchmark, names)
        root, base = yearly**0.5, names.get_loc(benchmark)

        def differences(rows: Any) -> Any:
            ratios = root * sharpe(rows)
            return ratios - ratios[base]

        seed = checks.generator(random_state)
        bootstrap = StationaryBootstrap(round(len(excess) ** (1 / 3)), excess, seed=seed)
        reps, size = checks.count(n_samples, "n_samples"), checks.confidence(level)
        lower, upper = bootstrap.conf_int(differences, reps, "percentile", size)
        columns = {"difference": differences(excess), "lower": lower, "upper": upper}
        table = pd.DataFrame(columns, names).drop(index=[benchmark])
        return with_period(table, self.returns.index, periods_per_year)

    def against(
        self, benchmark: Hashable, *, periods_per_year: float | None = None
    ) -> pd.DataFrame:
        """Each other strategy's returns after costs, relative to one's.

        Parameters
        ----------
        benchmark : hashable
            A strategy's name.
        periods_per_year : float, optional
            As in `performance`.

        Returns
        -------
        pandas.DataFrame
            The annualized mean and volatility of the difference, as ``active_return`` and
            ``tracking_error``; their ``information_ratio``; and ``beta``, of returns above cash.
        """
        self._require(benchmark, self.returns.columns)
        yearly, others = (
            frequency(self.returns.index, periods_per_year),
            self.returns.columns != benchmark,
        )
        active = self.returns.loc[:, others].sub(self.returns[benchmark], axis=0)
        excess = self.returns.sub(self._rate(None), axis=0)
        base = excess[benchmark]
        columns = {
            "active_return": active.mean() * yearly,
            "tracking_error": active.std() * yearly**0.5,
            "information_ratio": sharpe(active.to_numpy()) * yearly**0.5,
            "beta": [
                x.cov(base) / (base[x.notna()].var() or np.nan)
                for _, x in excess.loc[:, others].items()
            ],
        }
        return with_period(pd.DataFrame(columns), self.returns.index, periods_per_year)

    def realized_risk(self, strategy: Hashable) -> pd.DataFrame:
        """Whether a strategy's risk, and each asset's share of it, came out as they were forecast.

        Each row's gains are divided by the risk that was forecast at the last rebalance. The
        strategy's own measure then splits the risk of those rows.

        Parameters
        ----------
        strategy : hashable
            The name of a `Strategy`.

        Returns
        -------
        pandas.DataFrame
            By asset: the mean ``forecast_share``, the ``realized_share``, and the ``realized``
            contribution as a share of the forecast risk. That sums to 1 if the risk was right.
        """
        self._require(strategy, self.risk_shares)
        gains = self.holdings[strategy] * np.nan_to_num(
            self._schedule.carried[self._schedule.window :]
        )
        forecasts = self.forecast_risk[strategy], self.risk_shares[strategy]
        return realized_risk(
            self._plans[strategy], gains[self.returns[strategy].notna()], *forecasts
        )

    _figures = "{:.4f}"

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        main = ["annual_return", "annual_volatility", "es", "max_drawdown", "sharpe", "turnover"]
        return [self.summary()[[*main, "failures"]], *cautions_of(self)]
