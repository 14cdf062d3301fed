"""Forecasts of a portfolio's risk rolled through time, beside what happened."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.display import Tabular
from tailparity._core.errors import InputError
from tailparity._core.types import Array, Table
from tailparity.backtest._coverage import verdicts
from tailparity.backtest._engine.checkpoint import Checkpoint
from tailparity.backtest._engine.forecasts import Record, laws, recorded
from tailparity.backtest._engine.runner import incidents, results
from tailparity.backtest._engine.schedule import Block, schedule
from tailparity.backtest._strategy import Strategy, require_model
from tailparity.backtest._walk_forward import walk_forward
from tailparity.distributions import Discrete

_COLUMNS = ["returns", "pit", "var", "es"]


class RiskBacktest(Tabular):
    """One-period forecasts and their outcomes. Only `backtest_risk` makes it.

    Attributes
    ----------
    returns, value_at_risk, expected_shortfall : pandas.Series
        The portfolio's return in each row, and what was forecast from the rows before it.
    breaches : pandas.Series of bool
        Where the loss was greater than `value_at_risk`.
    pit : pandas.Series
        The forecast probability of a return below the actual one. It should be uniform.
    level : float
    failures, warnings : pandas.DataFrame
        As in `Backtest`. Rows that failed are left out of all the above.
    """

    def __init__(
        self, table: pd.DataFrame, level: float, failures: pd.DataFrame, warnings: pd.DataFrame
    ) -> None:
        self.returns, self.pit, self.value_at_risk, self.expected_shortfall = (
            table[name] for name in table
        )
        self.breaches = (self.returns < -self.value_at_risk).rename("breaches")
        self.level, self.failures, self.warnings = level, failures, warnings

    def summary(self) -> pd.Series:
        """The tests and the scores, which ``docs/backtests.md`` defines.

        Returns
        -------
        pandas.Series
            A small p-value speaks against the forecasts. A lower score is better.
        """
        if len(self.returns) < 2:
            raise InputError("The tests need 2 forecasts or more. Use a shorter window.")
        series = self.returns, self.value_at_risk, self.expected_shortfall, self.pit
        returns, var, es, pit = (x.to_numpy() for x in series)
        figures = verdicts(returns, var, es, pit, 1 - self.level)
        return pd.Series({"level": self.level, **figures, "failures": len(self.failures)})

    def _parts(self) -> list[pd.DataFrame | pd.Series | str]:
        return [self.summary()]


def backtest_risk(
    returns: Table,
    model: Any,
    weights: Any,
    *,
    window: int,
    step: int | str = 1,
    level: float | Sequence[float] = 0.99,
    expanding: bool = False,
    warm_start: bool = True,
    n_jobs: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Any:
    """Forecast a portfolio's VaR and ES for every row from the rows before it, and test them.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)
    model : estimator
    weights : float, sequence, dict, pandas.Series, pandas.DataFrame or Strategy
        Constant weights; or a table by date, each row of which holds until the next; or a strategy,
        whose holdings come from `walk_forward` with the same window and step.
    window : int
    step : int or {"weekly", "monthly", "quarterly", "yearly"}, default 1
        How often to refit. In between, a model that has `update` is given each new row.
    level : float or sequence of float, default 0.99
    expanding, warm_start, n_jobs, checkpoint, progress
        As in `walk_forward`.

    Returns
    -------
    RiskBacktest
        For a sequence of levels, a dict of them by level, which share their fits.

    Warns
    -----
    BacktestWarning
        If some rows have no forecast, as when an asset that is held lacks data.
    """
    require_model(model)
    several = isinstance(level, Sequence) and not isinstance(level, str)
    levels = [
        *map(checks.confidence, level if isinstance(level, Sequence) and several else [level])
    ]
    weights = labels.as_pandas(weights)
    refits = schedule(returns, window, step, 1, expanding)
    every = np.arange(window, len(refits.rows))
    run = replace(refits, decisions=every, refits=np.isin(every, refits.decisions))
    data = run.table()
    settings = ["backtest_risk", model, weights, window, step, levels, expanding, warm_start]
    kept = Checkpoint(checkpoint, data, settings)
    if isinstance(weights, Strategy):
        options: dict[str, Any] = {
            "expanding": expanding,
            "warm_start": warm_start,
            "n_jobs": n_jobs,
        }
        options |= {"checkpoint": kept.folder and kept.folder / "strategy", "progress": progress}
        found = walk_forward(data, {"The strategy": weights}, window=window, step=step, **options)
        weights = found.holdings["The strategy"]
    held = _by_row(weights, run)

    blocks = [
        replace(x, weights=held[run.rows.get_indexer(x.rows[x.decisions])]) for x in run.split()
    ]
    work = _Work(model, levels, checks.flag(warm_start, "warm_start"))
    records: list[Record] = []
    for number, series, loaded in results(blocks, work, kept, n_jobs, progress):
        records += series
        if not loaded:
            kept.save(number, series)
    notes = incidents({type(model).__name__: records}, run.rows[window:])
    dates = run.rows[window:][["values" in record for record in records]]
    values = np.array([record["values"] for record in records if "values" in record])
    tests = {
        x: RiskBacktest(
            pd.DataFrame(values[:, [0, 1, 2 * k + 2, 2 * k + 3]], dates, _COLUMNS), x, *notes
        )
        for k, x in enumerate(levels)
    }
    return tests if several else tests[levels[0]]


def _by_row(weights: Any, run: Block) -> Array:
    if not isinstance(weights, pd.DataFrame):
        return np.broadcast_to(labels.vector(weights, run.assets, "weights"), run.values.shape)
    values, dates, columns = labels.table(weights, "weights")
    try:
        latest = dates.get_indexer(run.rows, method="pad")
    except (TypeError, ValueError):
        raise InputError(
            "weights must have dates like those of the returns, oldest first."
        ) from None
    if latest[run.window] < 0:
        raise InputError(
            f"The weights start at {labels.show(dates[0])}, after the first forecast at "
            f"{labels.show(run.rows[run.window])}. Drop the returns' earlier rows."
        )
    return np.asarray(values[:, labels.positions(columns, run.assets, "weights")][latest])


@dataclass(frozen=True)
class _Work:
    """For each row: the return, its transform, and then VaR and ES at each level."""

    model: Any
    levels: list[float]
    warm_start: bool

    def __call__(self, block: Block) -> list[Record]:
        assert block.weights is not None
        records, forecast, risks = [], None, list[float]()
        last: tuple[Any, Any] = None, None
        decisions = zip(
            block.decisions, block.weights, laws(block, self.model, 1, self.warm_start), strict=True
        )
        for row, weights, (law, record) in decisions:
            records.append(record)
            if law is None:
                continue
            with recorded(record):
                known = block.assets.isin(law.assets)
                lacking = (weights != 0) & ~(known & np.isfinite(block.values[row]))
                if lacking.any():
                    names = labels.listing(block.assets[lacking])
                    raise InputError(f"{names} is held, but lacks data in this row or its window.")
                if forecast is None or law is not last[0] or not np.array_equal(weights, last[1]):
                    forecast, last = law.portfolio_law(weights[known]), (law, weights)
                    tails = forecast.value_at_risk, forecast.expected_shortfall
                    risks = [tail(level) for level in self.levels for tail in tails]
                outcome = float(weights[weights != 0] @ block.values[row, weights != 0])
                record["values"] = [outcome, _transform(forecast, outcome), *risks]
        return records


def _transform(law: Any, outcome: float) -> float:
    """A tie with scenarios counts half."""
    if isinstance(law, Discrete):
        return float(law.cdf(outcome) + law.cdf(np.nextafter(outcome, -np.inf))) / 2
    return float(law.cdf(outcome))
