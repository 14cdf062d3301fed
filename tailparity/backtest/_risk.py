"""Forecasts of a portfolio's risk rolled through time, beside what happened."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.calendar import latest_rows
from tailparity._core.errors import InputError
from tailparity._core.types import Array, Table
from tailparity.backtest._engine.checkpoint import Checkpoint
from tailparity.backtest._engine.forecasts import Record
from tailparity.backtest._engine.outcomes import RiskWork
from tailparity.backtest._engine.runner import incidents, results
from tailparity.backtest._engine.schedule import Block, schedule
from tailparity.backtest._results import RiskBacktest
from tailparity.backtest._settings import (
    model_in_words,
    rows_in_words,
    schedule_in_words,
    strategy_in_words,
    weights_in_words,
)
from tailparity.backtest._strategy import (
    Strategy,
    require_horizon,
    require_model,
    require_takers,
    takes_factors,
)
from tailparity.backtest._walk_forward import walk_forward

_COLUMNS = ["returns", "pit", "var", "es"]


def backtest_risk(
    returns: Table,
    model: Any,
    weights: Any = None,
    *,
    books: Mapping[Any, Any] | None = None,
    window: int,
    step: int | str = 1,
    level: float | Sequence[float] = 0.99,
    horizon: int = 1,
    log_returns: bool = False,
    factors: Table | None = None,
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
        Constant weights; or a table by date, each row of which earns the return of its own date and
        holds until the next; or a strategy, whose holdings come from `walk_forward` with the same
        window and step.
    books : dict, optional
        In place of `weights`: several of them by name, which share the fits.
    window : int
    step : int or {"weekly", "monthly", "quarterly", "yearly"}, default 1
        How often to refit. In between, a model that has `update` is given each new row.
    level : float or sequence of float, default 0.99
    horizon : int, default 1
        Test the model's `forecast` of so many rows, for positions that are held through them. One
        is made every so many rows, so that they do not overlap.
    log_returns : bool, default False
        The returns are logs, so that those of a horizon add up. Simple ones are compounded.
    factors, expanding, warm_start, n_jobs, checkpoint, progress
        As in `walk_forward`.

    Returns
    -------
    RiskBacktest
        For a sequence of levels, a dict of them by level, which share their fits. For `books`, a
        dict of such results by name.

    Warns
    -----
    BacktestWarning
        If some rows have no forecast, as when an asset that is held lacks data.

    See Also
    --------
    compare_forecasts : Tests whether one model's forecasts are better than another's.

    Examples
    --------
    >>> test = backtest_risk(returns, FilteredEstimator(), 0.2, window=1000, step=126)
    >>> test.summary()[["breaches", "traffic_light"]]
    breaches             3
    traffic_light    green
    dtype: object
    """
    require_model(model)
    several = isinstance(level, Sequence) and not isinstance(level, str)
    levels = [
        *map(checks.confidence, level if isinstance(level, Sequence) and several else [level])
    ]
    by_book = _books(weights, books)
    require_horizon(model, horizon)
    if factors is not None:
        require_takers([x for x in by_book.values() if isinstance(x, Strategy)], [model])
    run = _every_horizon(schedule(returns, window, step, 1, expanding, factors), horizon)
    given = by_book[None] if books is None else ["books", by_book]
    settings = ["backtest_risk", model, given, window, step, levels, expanding, warm_start]
    settings += [] if horizon == 1 else [{"horizon": horizon, "log_returns": log_returns}]
    settings += [] if factors is None else [{"factors": run.factors}]
    ahead = f"Forecasts are of {rows_in_words(horizon)}, by {model_in_words(model)}."
    shared = f"{schedule_in_words(run, step, 'Fitted')} {ahead}"
    rolling: dict[str, Any] = {
        "window": window,
        "step": step,
        "expanding": expanding,
        "warm_start": warm_start,
    }
    work = RiskWork(
        model,
        levels,
        checks.flag(warm_start, "warm_start"),
        checks.flag(log_returns, "log_returns"),
    )
    rolling |= {"log_returns": log_returns}
    names = [type(model).__name__] if books is None else [*books]
    with Checkpoint(checkpoint, run.table(), settings) as kept:
        held = by_book | _traded(
            by_book, run, kept, rolling | {"n_jobs": n_jobs, "progress": progress}
        )
        blocks, records = _blocks(run, held), list[Record]()
        words = [[shared, _book_in_words(by_book[x], held[x], run)] for x in by_book]
        for number, series, loaded in results(blocks, work, kept, n_jobs, progress):
            records += series
            if not loaded:
                kept.save(number, series)
        by_name = {x: records[k :: len(names)] for k, x in enumerate(names)}
        tests = _tests(by_name, run, levels, dict(zip(names, words, strict=True)))
    found = {name: by_level if several else by_level[levels[0]] for name, by_level in tests.items()}
    return found[names[0]] if books is None else found


def _every_horizon(run: Block, horizon: int) -> Block:
    """With a forecast at each, and a fit at the first forecast after each step."""
    every = np.arange(run.window, len(run.rows) - horizon + 1, horizon)
    if not len(every):
        raise InputError(f"The rows after the window are fewer than the horizon of {horizon}.")
    steps = np.searchsorted(run.decisions, every, side="right")
    return replace(run, decisions=every, refits=np.diff(steps, prepend=0) > 0, ahead=horizon)


def _book_in_words(given: Any, held: Any, run: Block) -> str:
    """`held` is what a strategy came to hold, and else the same as was given."""
    last = weights_in_words(_by_row(held, run)[-1], run.assets)
    if isinstance(given, Strategy):
        return f"The book: {strategy_in_words(given, run.assets)}. In the end it held {last}."
    return (
        f"The book: {'changing, and in the end ' if isinstance(given, pd.DataFrame) else ''}{last}."
    )


def _books(weights: Any, books: Mapping[Any, Any] | None) -> dict[Any, Any]:
    if books is None and weights is not None:
        return {None: labels.as_pandas(weights)}
    if weights is not None or not (isinstance(books, Mapping) and books):
        raise InputError(
            "Give either weights, or books as a dict of them by name, such as "
            "books={'long': 0.1, 'pair': {'A': 1, 'B': -1}}."
        )
    return {name: labels.as_pandas(book) for name, book in books.items()}


def _blocks(run: Block, books: dict[Any, Any]) -> list[Block]:
    """Each with the weights of its own rows."""
    held, blocks = [_by_row(book, run) for book in books.values()], []
    for block in run.split():
        rows = run.rows.get_indexer(block.rows[block.decisions])
        blocks.append(replace(block, weights=np.stack([book[rows] for book in held], axis=1)))
    return blocks


def _traded(
    books: dict[Any, Any], run: Block, kept: Checkpoint, options: dict[str, Any]
) -> dict[Any, pd.DataFrame]:
    """The holdings of those books that are strategies."""
    names = {x: "The strategy" if x is None else x for x in books if isinstance(books[x], Strategy)}
    if not names:
        return {}
    strategies = {name: books[key] for key, name in names.items()}
    folder = kept.folder / "strategy" if kept.folder else None
    if run.factors is not None and takes_factors(strategies.values(), []):
        options = options | {"factors": run.factors}
    found = walk_forward(run.table(), strategies, checkpoint=folder, **options)
    return {key: found.holdings[name] for key, name in names.items()}


def _tests(
    records: dict[Any, list[Record]], run: Block, levels: list[float], words: dict[Any, list[str]]
) -> dict[Any, dict[float, RiskBacktest]]:
    """By book and level."""
    rows, tests = run.rows[run.decisions], {}
    notes = incidents(records, rows)
    for name, series in records.items():
        dates = rows[["values" in record for record in series]]
        values = np.array([record["values"] for record in series if "values" in record])
        failures, warnings = (x[x["name"].isin([name])].reset_index(drop=True) for x in notes)
        tables = (values[:, [0, 1, 2 * k + 2, 2 * k + 3]] for k in range(len(levels)))
        tests[name] = {
            level: RiskBacktest(
                pd.DataFrame(table, dates, _COLUMNS), level, failures, warnings, words[name]
            )
            for level, table in zip(levels, tables, strict=True)
        }
    return tests


def _by_row(weights: Any, run: Block) -> Array:
    if not isinstance(weights, pd.DataFrame):
        vector = labels.vector(labels.completed(weights, run.assets), run.assets, "weights")
        return np.broadcast_to(vector, run.values.shape)
    values, dates, columns = labels.table(weights, "weights")
    latest = latest_rows(dates, run.rows, "A table of weights")
    if latest[run.window] < 0:
        raise InputError(
            f"The weights start at {labels.show(dates[0])}, after the first forecast at "
            f"{labels.show(run.rows[run.window])}. Drop the returns' earlier rows."
        )
    return np.asarray(values[:, labels.positions(columns, run.assets, "weights")][latest])
