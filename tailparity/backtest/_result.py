"""The result of `walk_forward`."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import frequency
from tailparity._core.display import Tabular
from tailparity._core.errors import InputError
from tailparity._core.types import Seed
from tailparity.backtest._engine.account import Account
from tailparity.backtest._engine.schedule import Block
from tailparity.backtest._performance import performance, period_rate, sharpe, with_period


class Backtest(Tabular):
    """What each strategy held, traded and earned. Only `walk_forward` makes it.

    Attributes
    ----------
    returns, gross_returns : pandas.DataFrame
        By row and strategy, after and before costs. NaN after a strategy has lost everything.
    weights : dict of pandas.DataFrame
        By strategy: the weights after each rebalance, dated by the first row in which they earn.
    holdings : dict of pandas.DataFrame
        The weights at the start of every row.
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
        accounts: dict[Any, Account],
        cost_bps: float,
        log_returns: bool,
        failures: pd.DataFrame,
        warnings: pd.DataFrame,
    ) -> None:
        tested, dates = slice(run.window, None), run.rows[run.decisions]
        rows, self.log_returns = run.rows[tested], log_returns
        self.gross_returns = pd.DataFrame({k: x.returns[tested] for k, x in accounts.items()}, rows)
        self._traded = pd.DataFrame({k: x.traded[tested] for k, x in accounts.items()}, rows)
        self.turnover = self._traded[rows.isin(dates) | self._traded.any(axis=1)]
        self.weights = {
            k: pd.DataFrame(np.array(x.targets), dates, run.assets) for k, x in accounts.items()
        }
        self.holdings = {
            k: pd.DataFrame(x.held_by_row[tested], rows, run.assets) for k, x in accounts.items()
        }
        self.returns = self._net(cost_bps)
        self.failures, self.warnings = failures, warnings
        self._idle = {name: x.n_idle for name, x in accounts.items()}

    def _net(self, cost_bps: float) -> pd.DataFrame:
        costs = self._traded * cost_bps / 1e4
        if self.log_returns:
            return self.gross_returns.add(np.log1p(-costs.to_numpy()))
        return self.gross_returns - costs * (1 + self.gross_returns)

    def summary(self, **options: Any) -> pd.DataFrame:
        """The performance after costs, with a row per strategy.

        Parameters
        ----------
        **options
            For `performance`, such as `level`, `risk_free` and `periods_per_year`.

        Returns
        -------
        pandas.DataFrame
            Its columns, and then the mean `turnover` per rebalance, the weights' mean `herfindahl`,
            `effective_number` and count of `holdings`, the number of `failures`, and the
            `idle_rows` before the first purchase, which count as returns of zero.
        """
        if options.pop("log_returns", self.log_returns) != self.log_returns:
            raise InputError("log_returns belongs to the run. Give it to walk_forward.")
        parts = [self.returns]
        if self.returns.isna().any(axis=None):  # each to its own end, which may be its first row
            parts = [x[: max(x.count(), 2)].fillna(0).to_frame() for _, x in self.returns.items()]
        table = pd.concat([performance(x, log_returns=self.log_returns, **options) for x in parts])
        for name, weights in self.weights.items():
            sizes = np.abs(weights.to_numpy()[weights.any(axis=1)])
            parts = sizes / sizes.sum(axis=1, keepdims=True)
            squares = np.square(parts).sum(axis=1)
            table.loc[name, "turnover"] = self._traded[name].sum() / max(len(weights) - 1, 1)
            table.loc[name, "herfindahl"] = squares.mean()
            table.loc[name, "effective_number"] = (1 / squares).mean()
            table.loc[name, "holdings"] = (parts > 1e-8).sum(axis=1).mean()
        failures = [(self.failures["name"] == x).sum() for x in table.index]
        return table.assign(failures=failures, idle_rows=[*self._idle.values()])

    def net_sharpe(
        self,
        costs_bps: Iterable[float] = (0, 1, 5, 10, 20, 50),
        *,
        risk_free: float = 0,
        periods_per_year: float | None = None,
    ) -> pd.DataFrame:
        """The annualized Sharpe ratio of the same trades at other costs.

        Parameters
        ----------
        costs_bps : sequence of float, default (0, 1, 5, 10, 20, 50)
        risk_free, periods_per_year : float
            As in `performance`.

        Returns
        -------
        pandas.DataFrame
            A row per strategy, and a column per cost.
        """
        yearly = frequency(self.returns.index, periods_per_year)
        rate = period_rate(risk_free, yearly)
        nets = {x: self._net(checks.number(x, "Each cost")).to_numpy() for x in costs_bps}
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
        risk_free: float = 0,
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
        risk_free, periods_per_year : float
            As in `performance`.
        random_state : int, numpy.random.Generator or None, default 0

        Returns
        -------
        pandas.DataFrame
            Columns ``difference``, ``lower`` and ``upper``, for each other strategy.
        """
        from arch.bootstrap import StationaryBootstrap

        yearly = frequency(self.returns.index, periods_per_year)
        rate = period_rate(risk_free, yearly)
        names, excess = self.returns.columns, self.returns.to_numpy() - rate
        if benchmark not in names:
            raise InputError(
                f"Unknown strategy {benchmark!r}. Choose from {labels.listing(names)}."
            )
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

    _figures = "{:.4f}"

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        main = ["annual_return", "annual_volatility", "es", "max_drawdown", "sharpe", "turnover"]
        idle = [
            f"{name} held nothing in its first {count} rows, which count as returns of zero."
            for name, count in self._idle.items()
            if count
        ]
        ruined = [
            f"{name} lost everything at {labels.show(own.last_valid_index())}, and ended there."
            for name, own in self.returns.items()
            if own.hasnans
        ]
        return [self.summary()[[*main, "failures"]], *idle, *ruined]
