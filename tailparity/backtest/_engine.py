"""What both backtests run on: blocks of decisions run in parallel, and their incidents."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from pickle import PicklingError
from typing import Any, NamedTuple, TypeVar

import pandas as pd
from joblib import delayed
from rich.console import Console
from rich.progress import track

from tailparity._core import checks, labels
from tailparity._core.errors import (
    BacktestWarning,
    InputError,
    TailparityError,
    warn,
)
from tailparity._core.parallel import threads_for, worker_pool
from tailparity._core.progress import report_to
from tailparity.backtest._checkpoint import Checkpoint, HopelessRunError
from tailparity.backtest._rolling import Record
from tailparity.backtest._schedule import Schedule

_MAX_WORKER_DEATHS = 3  # in a row, with no block finished in between

_Result = TypeVar("_Result")


class Incidents(NamedTuple):
    """A run's failed windows and its warnings, by date and name."""

    failures: pd.DataFrame
    warnings: pd.DataFrame


def tabulate_incidents(
    records: Mapping[Any, list[Record]], dates: pd.Index | Mapping[Any, pd.Index]
) -> Incidents:
    """Return the failures and warnings in each name's records, and warn once if any failed.

    The records' dates are the same for all names, or are given for each.
    """
    failures = []
    warnings = []
    for name, series in records.items():
        own_dates = dates[name] if isinstance(dates, Mapping) else dates
        for date, record in zip(own_dates, series, strict=True):
            if "failure" in record:
                failures.append((date, name, record["failure"]))
            for category, message in record.get("warnings", []):
                warnings.append((date, name, category, message))
        if all("failure" in record for record in series):
            raise HopelessRunError(
                f"{name} failed in every window. At {labels.show(own_dates[0])}: "
                f"{series[0]['failure']}"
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
