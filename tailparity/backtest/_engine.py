"""What both backtests run on: a model rolled through a block, and blocks run in parallel.

Each decision leaves a `Record`. A window that fails is recorded, and does not stop the run.
"""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from pickle import PicklingError
from typing import Any, NamedTuple, TypedDict, TypeVar

import numpy as np
import pandas as pd
from joblib import delayed
from rich.console import Console
from rich.progress import track
from sklearn.base import clone

from tailparity._core import checks, labels
from tailparity._core.errors import (
    BacktestWarning,
    InputError,
    TailparityError,
    collect_warnings,
    warn,
)
from tailparity._core.parallel import threads_for, worker_pool
from tailparity._core.progress import report_to
from tailparity._core.types import Array
from tailparity.backtest._checkpoint import Checkpoint, HopelessRunError
from tailparity.backtest._schedule import Schedule
from tailparity.backtest._strategy import call_with_factors, forecast_law
from tailparity.distributions import JointLaw
from tailparity.estimators import min_rows_per_asset

_MAX_WORKER_DEATHS = 3  # in a row, with no block finished in between

_Result = TypeVar("_Result")


class Record(TypedDict, total=False):
    """The outcome of one decision. Checkpoints store it as JSON, so its keys are fixed."""

    values: list[float]  # a strategy's weights, or a book's return, PIT, and VaR and ES by level
    failure: str  # why there are no values
    warnings: list[list[str]]  # pairs of category and message
    risk: float  # the risk that a strategy forecast for its weights
    shares: list[float] | Array  # each asset's share of that risk
    missed: list[str]  # the targets that a strategy did not meet
    law: JointLaw  # a forecast that still awaits its decision, and is never stored


class Incidents(NamedTuple):
    """A run's failed windows and its warnings, by date and name."""

    failures: pd.DataFrame
    warnings: pd.DataFrame


@contextmanager
def record_incidents(record: Record) -> Iterator[None]:
    """Put the body's warnings and failure into the record. A bug in a user's code still raises."""
    with collect_warnings() as caught:
        try:
            yield
        except (TailparityError, ArithmeticError, np.linalg.LinAlgError) as error:
            record["failure"] = str(error)
    if caught:
        # A new list, because the records of one fit share the list of its warnings.
        entries = [[category.__name__, message] for category, message in caught]
        record["warnings"] = record.get("warnings", []) + entries


def tabulate_incidents(records: Mapping[Any, list[Record]], dates: pd.Index) -> Incidents:
    """Return the failures and warnings in each name's records, and warn once if any failed."""
    failures = []
    warnings = []
    for name, series in records.items():
        for date, record in zip(dates, series, strict=True):
            if "failure" in record:
                failures.append((date, name, record["failure"]))
            for category, message in record.get("warnings", []):
                warnings.append((date, name, category, message))
        if all("failure" in record for record in series):
            raise HopelessRunError(
                f"{name} failed in every window. At {labels.show(dates[0])}: {series[0]['failure']}"
            )
    if failures:
        date, name, cause = failures[0]
        warn(
            f"{len(failures)} windows failed, and are listed in .failures. "
            f"The first is of {name} at {labels.show(date)}: {cause}",
            BacktestWarning,
        )
    return Incidents(
        pd.DataFrame(failures, columns=["date", "name", "cause"]),
        pd.DataFrame(warnings, columns=["date", "name", "category", "message"]),
    )


def roll_model(
    model: Any,
    block: Schedule,
    *,
    horizon: int,
    warm_start: bool,
    log_returns: bool,
    max_gap: int = 0,
) -> Iterator[tuple[JointLaw | None, Record]]:
    """Yield the model's forecast at each decision of a block, and a record of the fit's incidents.

    The model is fitted when a refit is due, when its assets change, and after a failure, for which
    the forecast is None. In between, a model with an `update` method is given the new rows, and any
    other keeps its law. A model that allows gaps keeps an asset through `max_gap` missing rows.
    """
    min_returns = min_rows_per_asset(model)  # None, unless the model takes ragged histories
    with_gaps = bool(min_returns) or getattr(model, "missing", None) == "em"
    model = clone(model)
    if "warm_start" in model.get_params(deep=False):
        model.set_params(warm_start=warm_start)

    law = None
    previous_row = 0
    previous_columns = np.zeros(len(block.assets), dtype=bool)
    for row, refit_due in zip(block.decisions.tolist(), block.refits.tolist(), strict=True):
        if min_returns:
            start, columns = block.ragged_sample(row, min_returns, max_gap)
        else:
            start, columns = block.complete_sample(row)
        must_fit = (
            refit_due
            or law is None
            or previous_row < start  # the window has moved past all that the model has seen
            or not np.array_equal(columns, previous_columns)
        )
        record: Record = {}
        with record_incidents(record):
            if not columns.any():
                needed = min_returns or "all"
                raise InputError(
                    f"No asset has returns in {needed} of the last {block.window} rows."
                )
            method = model.fit if must_fit else getattr(model, "update", None)
            if method is not None:
                first_row = start if must_fit else previous_row
                returns = block.slice_returns(first_row, row, columns, with_gaps=with_gaps)
                fit = call_with_factors(method, returns, block.slice_factors(first_row, row))
                law = forecast_law(fit, horizon, log_returns)
        if "failure" in record:
            law = None
        previous_row = row
        previous_columns = columns
        yield law, record


def run_blocks(
    task: Callable[[Schedule], _Result],
    blocks: list[Schedule],
    checkpoint: Checkpoint,
    n_jobs: int,
    progress: bool | None,
) -> Iterator[_Result]:
    """Yield the task's result for each block in order, from the checkpoint or from workers.

    A new result is saved only when the caller asks for the next, so that the caller can first
    complete its records in place.
    """
    checks.workers(n_jobs)
    stored = [checkpoint.load(number) for number in range(len(blocks))]
    pending = [block for block, result in zip(blocks, stored, strict=True) if result is None]
    computed = _compute_blocks(task, pending, n_jobs)
    console = Console(stderr=True)
    show_bar = console.is_terminal if progress is None else progress
    for number in track(range(len(blocks)), "Backtest", console=console, disable=not show_bar):
        if stored[number] is not None:
            yield stored[number]
        else:
            result = next(computed)
            yield result
            checkpoint.save(number, result)
    next(computed, None)  # lets joblib finish, which would otherwise report cancelled tasks


def _compute_blocks(
    task: Callable[[Schedule], _Result], blocks: list[Schedule], n_jobs: int
) -> Iterator[_Result]:
    """Yield the task's result for each block in order, restarting the workers if one dies."""
    n_done = 0
    n_deaths = 0
    while n_done < len(blocks):
        try:
            calls = (delayed(_run_on_one_thread)(task, block) for block in blocks[n_done:])
            for result in worker_pool(n_jobs)(calls):
                n_done += 1
                n_deaths = 0
                yield result
        except (BrokenExecutor, PicklingError) as error:
            if isinstance(error, PicklingError) or "un-serialize" in str(error):
                raise InputError(
                    "The rule, measure or model cannot be sent to workers, as with a cached "
                    "function in a script. Move it to a module of its own, or use n_jobs=1."
                ) from error
            n_deaths += 1
            if n_deaths == _MAX_WORKER_DEATHS:
                block = blocks[n_done]
                date = labels.show(block.rows[block.decisions[0]])
                raise TailparityError(
                    f"Workers keep dying at the windows from {date}, perhaps for lack of memory. "
                    "Use fewer of them, and a checkpoint to keep what is done."
                ) from None


def _run_on_one_thread(task: Callable[[Schedule], _Result], block: Schedule) -> _Result:
    """Run the task with one BLAS thread, and without the progress reports of single fits."""
    with threads_for(0), report_to(None):
        return task(block)
