"""`backtest_risk`: a portfolio's VaR and ES forecast out of sample, beside what happened."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypedDict, Unpack, overload

import numpy as np
import pandas as pd
from sklearn.base import clone

from tailparity._core import checks, labels
from tailparity._core.calendar import latest_rows
from tailparity._core.errors import InputError
from tailparity._core.types import Array, Table
from tailparity.allocation import are_amounts
from tailparity.backtest._checkpoint import STRATEGY_FOLDER, Checkpoint
from tailparity.backtest._engine import Incidents, run_blocks, tabulate_incidents
from tailparity.backtest._risk_results import RiskBacktest
from tailparity.backtest._rolling import Record, record_incidents, roll_model
from tailparity.backtest._schedule import Schedule, Step, make_schedule
from tailparity.backtest._settings import (
    describe_model,
    describe_rows,
    describe_schedule,
    describe_strategy,
    describe_weights,
)
from tailparity.backtest._strategy import (
    Strategy,
    require_factors_used,
    require_horizon,
    require_model,
    uses_factors,
)
from tailparity.backtest._walk_forward import walk_forward
from tailparity.distributions import Discrete, IndependentComponents, JointLaw, UnivariateLaw
from tailparity.estimators import LawEstimator, MixedTSEstimator

_MAX_GAP = 19  # rows without a return, through which an asset still counts as listed


class _Options(TypedDict, total=False):
    """The options of `backtest_risk` that do not affect the type of its result."""

    step: Step
    horizon: int
    log_returns: bool
    factors: Table | None
    expanding: bool
    warm_start: bool
    n_jobs: int
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None


@overload
def backtest_risk(
    returns: Table,
    model: Any,
    weights: Any = None,
    *,
    books: None = None,
    window: int,
    level: float = 0.99,
    **options: Unpack[_Options],
) -> RiskBacktest: ...
@overload
def backtest_risk(
    returns: Table,
    model: Any,
    weights: Any = None,
    *,
    books: None = None,
    window: int,
    level: Sequence[float],
    **options: Unpack[_Options],
) -> dict[float, RiskBacktest]: ...
@overload
def backtest_risk(
    returns: Table,
    model: Any,
    weights: None = None,
    *,
    books: Mapping[Any, Any],
    window: int,
    level: float = 0.99,
    **options: Unpack[_Options],
) -> dict[Any, RiskBacktest]: ...
@overload
def backtest_risk(
    returns: Table,
    model: Any,
    weights: None = None,
    *,
    books: Mapping[Any, Any],
    window: int,
    level: Sequence[float],
    **options: Unpack[_Options],
) -> dict[Any, dict[float, RiskBacktest]]: ...
def backtest_risk(
    returns: Table,
    model: Any,
    weights: Any = None,
    *,
    books: Mapping[Any, Any] | None = None,
    window: int,
    step: Step = 1,
    level: float | Sequence[float] = 0.99,
    horizon: int = 1,
    log_returns: bool = False,
    factors: Table | None = None,
    expanding: bool = False,
    warm_start: bool = True,
    n_jobs: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> RiskBacktest | dict[Any, Any]:
    """Forecast a portfolio's VaR and ES for every row from the rows before it, and test them.

    Parameters
    ----------
    returns : array_like or pandas.DataFrame, shape (n_periods, n_assets)
        Decimal fractions, oldest first. NaN marks a row in which an asset has no data. A Series
        or a vector is one asset.
    model : estimator
        The model whose forecasts are tested. It is cloned, not changed.
    weights : float, sequence, dict, pandas.Series, pandas.DataFrame or Strategy
        Constant weights, a table of weights by date, or a strategy. A table's row earns the return
        of its own date, and holds until the next row. A strategy's holdings come from
        `walk_forward`, with the same window and step. One asset needs no weights.
    books : dict, optional
        In place of `weights`: several such portfolios by name, which share the fits.
    window : int
        The number of rows in each fit.
    step : int or {"weekly", "monthly", "quarterly", "yearly"}, default 1
        How often to refit. In between, a model that has `update` is given each new row.
    level : float or sequence of float, default 0.99
        The confidence level of VaR and ES.
    horizon : int, default 1
        Test the model's `forecast` of this many rows, for positions that are held through them.
        Forecasts are then made every `horizon` rows, so that they do not overlap.
    log_returns : bool, default False
        Whether the returns are log returns, which are summed over a horizon and not compounded.
    factors, expanding, warm_start, n_jobs, checkpoint, progress
        As in `walk_forward`.

    Returns
    -------
    RiskBacktest or dict
        For a sequence of levels, a dict of results by level, which share their fits. For `books`, a
        dict by name of what `weights` would give.

    Warns
    -----
    BacktestWarning
        If some rows have no forecast, as when an asset that is held lacks data.

    See Also
    --------
    RiskBacktest.summary : The tests of the forecasts.
    compare_forecasts : Tests whether one model's forecasts are better than another's.

    Examples
    --------
    >>> test = backtest_risk(returns, FilteredEstimator(), 0.2, window=1000, step=126)
    >>> test.summary()[["breaches", "traffic_light"]]
    breaches             3
    traffic_light    green
    dtype: object
    """
    is_one_series = len(labels.table(returns, gaps=True)[2]) == 1
    if is_one_series and weights is None and books is None:
        weights = 1.0
    joint_model = model
    if is_one_series and isinstance(model, MixedTSEstimator):
        joint_model = _OneSource(model)
    require_model(joint_model)
    if isinstance(level, Sequence) and not isinstance(level, str):
        levels = [checks.confidence(each) for each in level]
    else:
        levels = [checks.confidence(level)]
    portfolios = _parse_books(weights, books)
    strategies = {name: x for name, x in portfolios.items() if isinstance(x, Strategy)}
    require_horizon(model, horizon)
    if factors is not None:
        require_factors_used(strategies.values(), [model])
    schedule = make_schedule(
        returns, window=window, step=step, expanding=expanding, factors=factors
    )
    schedule = _forecast_every_horizon(schedule, horizon)
    task = partial(
        _forecast_block,
        model=joint_model,
        levels=levels,
        warm_start=checks.flag(warm_start, "warm_start"),
        log_returns=checks.flag(log_returns, "log_returns"),
    )

    # Stored checkpoints are matched by this list, so its order and its keys must never change.
    tested = portfolios[None] if books is None else ["books", portfolios]
    settings = ["backtest_risk", model, tested, window, step, levels, expanding, warm_start]
    if horizon != 1:
        settings.append({"horizon": horizon, "log_returns": log_returns})
    if factors is not None:
        settings.append({"factors": schedule.factors})

    names = [type(model).__name__] if books is None else list(books)  # as the incidents show them
    with Checkpoint(checkpoint, schedule.to_frame(), settings) as store:
        holdings = _simulate_holdings(
            strategies,
            schedule,
            store,
            step=step,
            warm_start=warm_start,
            log_returns=log_returns,
            n_jobs=n_jobs,
            progress=progress,
        )
        by_row = [_weights_by_row(book, schedule) for book in (portfolios | holdings).values()]
        book_weights = np.stack([book[schedule.decisions] for book in by_row], axis=1)
        blocks = replace(schedule, book_weights=book_weights).split()
        interleaved = []  # at each decision, one record for each book
        for block_records in run_blocks(task, blocks, store, n_jobs, progress):
            interleaved += block_records
        records = {name: interleaved[k :: len(names)] for k, name in enumerate(names)}
        dates = schedule.rows[schedule.decisions]
        incidents = tabulate_incidents(records, dates)

    run_description = (
        f"{describe_schedule(schedule, step, 'Fitted')} "
        f"Forecasts are of {describe_rows(horizon)}, by {describe_model(model)}."
    )
    results = {}
    for name, portfolio, held in zip(names, portfolios.values(), by_row, strict=True):
        description = [run_description, _describe_book(portfolio, held[-1], schedule.assets)]
        by_level = _build_results(
            name,
            records[name],
            dates,
            levels,
            incidents,
            description,
            in_money=are_amounts(held[-1]),
        )
        results[name] = by_level if isinstance(level, Sequence) else by_level[levels[0]]
    return results[names[0]] if books is None else results


class _OneSource(LawEstimator[IndependentComponents]):
    """A model of one series as a model of the joint law of one asset, which backtests roll."""

    def __init__(self, model: MixedTSEstimator) -> None:
        self.model = model

    def estimate(self, returns: pd.DataFrame, weights: Array) -> IndependentComponents:
        """Fit the model, and return its law as the only source."""
        law = clone(self.model).fit(returns).distribution_
        return IndependentComponents([[1]], [law], assets=returns.columns)


def _parse_books(weights: Any, books: Mapping[Any, Any] | None) -> dict[Any, Any]:
    """Return the portfolios to test by name. A single one, given as `weights`, is named None."""
    if books is None and weights is not None:
        return {None: labels.as_pandas(weights)}
    if weights is not None or not (isinstance(books, Mapping) and books):
        raise InputError(
            "Give either weights, or books as a dict of them by name, such as "
            "books={'long': 0.1, 'pair': {'A': 1, 'B': -1}}."
        )
    return {name: labels.as_pandas(book) for name, book in books.items()}


def _forecast_every_horizon(schedule: Schedule, horizon: int) -> Schedule:
    """Return the schedule with a decision every `horizon` rows. The first in each step refits."""
    forecast_rows = np.arange(schedule.window, len(schedule.rows) - horizon + 1, horizon)
    if not len(forecast_rows):
        raise InputError(f"The rows after the window are fewer than the horizon of {horizon}.")
    step_numbers = np.searchsorted(schedule.decisions, forecast_rows, side="right")
    refits = np.diff(step_numbers, prepend=0) > 0
    return replace(schedule, decisions=forecast_rows, refits=refits, horizon=horizon)


def _simulate_holdings(
    strategies: dict[Any, Strategy], schedule: Schedule, store: Checkpoint, **options: Any
) -> dict[Any, pd.DataFrame]:
    """Return each strategy's holdings by row, from `walk_forward` with these options."""
    if not strategies:
        return {}
    names = {key: "The strategy" if key is None else key for key in strategies}
    pass_factors = schedule.factors is not None and uses_factors(strategies.values())
    backtest = walk_forward(
        schedule.to_frame(),
        {names[key]: strategy for key, strategy in strategies.items()},
        window=schedule.window,
        expanding=schedule.expanding,
        factors=schedule.factors if pass_factors else None,
        checkpoint=None if store.folder is None else store.folder / STRATEGY_FOLDER,
        **options,
    )
    return {key: backtest.holdings[name] for key, name in names.items()}


def _weights_by_row(weights: Any, schedule: Schedule) -> Array:
    """Return constant weights, or a table of them by date, with shape (n_rows, n_assets)."""
    assets = schedule.assets
    if not isinstance(weights, pd.DataFrame):
        vector = labels.vector(labels.fill_defaults(weights, assets), assets, "weights")
        return np.broadcast_to(vector, schedule.returns.shape)
    values, dates, columns = labels.table(weights, "weights")
    latest = latest_rows(dates, schedule.rows, "A table of weights")
    if latest[schedule.window] < 0:
        raise InputError(
            f"The weights start at {labels.show(dates[0])}, after the first forecast at "
            f"{labels.show(schedule.rows[schedule.window])}. Drop the returns' earlier rows."
        )
    return np.asarray(values[:, labels.match_names(columns, assets, "weights")][latest])


class _BookForecast(NamedTuple):
    """One book's forecast, with the joint law and the weights that it came from."""

    joint_law: JointLaw
    weights: Array
    portfolio_law: UnivariateLaw
    var_and_es: list[float]  # both at the first level, then both at the second, and so on


def _forecast_block(
    block: Schedule, model: Any, levels: list[float], warm_start: bool, log_returns: bool
) -> list[Record]:
    """Return the records of one block: for each decision in turn, one for each book."""
    assert block.book_weights is not None
    records = []
    latest: dict[int, _BookForecast] = {}  # by book, since a law may serve until the next fit
    law_assets = None  # matching thousands of names takes longer than a forecast
    laws = roll_model(
        model,
        block,
        horizon=block.horizon,
        warm_start=warm_start,
        log_returns=log_returns,
        max_gap=_MAX_GAP,
    )
    for row, books, (law, fit_record) in zip(
        block.decisions, block.book_weights, laws, strict=True
    ):
        if law is None:
            records += [fit_record.copy() for _ in books]
            continue
        if not law.assets.equals(law_assets):
            law_assets = law.assets
            in_law = block.assets.isin(law_assets)
        returns = _horizon_returns(block.returns[row : row + block.horizon], log_returns)
        has_data = in_law & np.isfinite(returns)
        for book, weights in enumerate(books):
            record = fit_record.copy()
            records.append(record)
            with record_incidents(record):
                held = weights != 0
                _require_data(block.assets, held & ~has_data)
                forecast = latest.get(book)
                if (
                    forecast is None
                    or forecast.joint_law is not law
                    or (forecast.weights != weights).any()
                ):
                    forecast = _forecast_book(law, weights, in_law, levels)
                    latest[book] = forecast
                outcome = float(weights[held] @ returns[held])
                pit = _probability_transform(forecast.portfolio_law, outcome)
                record["values"] = [outcome, pit, *forecast.var_and_es]
    return records


def _forecast_book(
    law: JointLaw, weights: Array, in_law: np.ndarray, levels: list[float]
) -> _BookForecast:
    """Return a book's law, VaR and ES. `in_law` marks the assets that the joint law covers."""
    portfolio_law = law.portfolio_law(weights[in_law])
    var_and_es = []
    for level in levels:
        var_and_es += [portfolio_law.value_at_risk(level), portfolio_law.expected_shortfall(level)]
    return _BookForecast(law, weights, portfolio_law, var_and_es)


def _horizon_returns(returns: Array, log_returns: bool) -> Array:
    """Return each asset's return over all the given rows."""
    if len(returns) == 1 or log_returns:
        return np.asarray(returns.sum(axis=0))
    return np.asarray((1 + returns).prod(axis=0) - 1)


def _require_data(assets: pd.Index, held_without_data: np.ndarray) -> None:
    if held_without_data.any():
        names = labels.listing(assets[held_without_data])
        raise InputError(f"{names} is held, but lacks data in this row or its window.")


def _probability_transform(law: UnivariateLaw, outcome: float) -> float:
    """Return the PIT of an outcome. Scenarios that tie with it count half."""
    if isinstance(law, Discrete):
        return float(law.cdf(outcome) + law.cdf(np.nextafter(outcome, -np.inf))) / 2
    return float(law.cdf(outcome))


def _describe_book(portfolio: object, last_weights: Array, assets: pd.Index) -> str:
    positions = describe_weights(last_weights, assets)
    if isinstance(portfolio, Strategy):
        return f"The book: {describe_strategy(portfolio, assets)}. In the end it held {positions}."
    if isinstance(portfolio, pd.DataFrame):
        return f"The book: changing, and in the end {positions}."
    return f"The book: {positions}."


def _build_results(
    name: object,
    records: list[Record],
    dates: pd.Index,
    levels: list[float],
    incidents: Incidents,
    description: list[str],
    in_money: bool,
) -> dict[float, RiskBacktest]:
    """Return one book's results by level, without the rows that failed."""
    dates = dates[["values" in record for record in records]]
    values = np.array([record["values"] for record in records if "values" in record])
    failures, warnings = (x[x["name"].isin([name])].reset_index(drop=True) for x in incidents)
    results = {}
    for k, level in enumerate(levels):
        columns = {
            "returns": values[:, 0],
            "pit": values[:, 1],
            "var": values[:, 2 + 2 * k],
            "es": values[:, 3 + 2 * k],
        }
        table = pd.DataFrame(columns, dates)
        results[level] = RiskBacktest(table, level, failures, warnings, description, in_money)
    return results
