"""Blocks run in parallel and handed on in order, whatever happens to the workers."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from pickle import PicklingError
from typing import Any

import pandas as pd
from joblib import delayed
from rich.console import Console
from rich.progress import track

from tailparity._core import checks
from tailparity._core.errors import BacktestWarning, InputError, TailparityError, warn
from tailparity._core.labels import show
from tailparity._core.machine import threads_for
from tailparity._core.progress import told_to
from tailparity._core.workers import workers
from tailparity.backtest._engine.checkpoint import Checkpoint, HopelessRunError
from tailparity.backtest._engine.forecasts import Record
from tailparity.backtest._engine.schedule import Block

_MOST_DEATHS = 3  # in a row, with no block finished in between


def results(
    blocks: list[Block],
    work: Callable[[Block], Any],
    checkpoint: Checkpoint,
    n_jobs: int,
    progress: bool | None,
) -> Iterator[tuple[int, Any, bool]]:
    """Each block's number and result, and whether that was loaded. The caller saves the others."""
    checks.workers(n_jobs)
    loaded = [checkpoint.load(number) for number in range(len(blocks))]
    fresh = _computed(
        [x for x, done in zip(blocks, loaded, strict=True) if done is None], work, n_jobs
    )
    console = Console(stderr=True)
    shown = console.is_terminal if progress is None else progress
    for number in track(range(len(blocks)), "Backtest", console=console, disable=not shown):
        done = loaded[number]
        yield number, next(fresh) if done is None else done, done is not None
    next(fresh, None)


def _computed(blocks: list[Block], work: Callable[[Block], Any], n_jobs: int) -> Iterator[Any]:
    done = deaths = 0
    while done < len(blocks):
        try:
            run = workers(n_jobs)
            for result in run(delayed(_on_one_thread)(work, block) for block in blocks[done:]):
                done, deaths = done + 1, 0
                yield result
        except (BrokenExecutor, PicklingError) as error:
            if isinstance(error, PicklingError) or "un-serialize" in str(error):
                raise InputError(
                    "The rule, measure or model cannot be sent to workers, as with a cached "
                    "function in a script. Move it to a module of its own, or use n_jobs=1."
                ) from error
            if (deaths := deaths + 1) == _MOST_DEATHS:
                date = show(blocks[done].rows[blocks[done].decisions[0]])
                raise TailparityError(
                    f"Workers keep dying at the windows from {date}, perhaps for lack of memory. "
                    "Use fewer of them, and a checkpoint to keep what is done."
                ) from None


def _on_one_thread(work: Callable[[Block], Any], block: Block) -> Any:
    with threads_for(0), told_to(None):  # the backtest shows its own progress
        return work(block)


def incidents(
    records: dict[Any, list[Record]], dates: pd.Index
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Tables of the failures and of the warnings. Failures are also shown as one warning."""
    failures, cautions = [], []
    for name, series in records.items():
        for date, record in zip(dates, series, strict=True):
            failures += [(date, name, record["failure"])] if "failure" in record else []
            cautions += [(date, name, *entry) for entry in record.get("warnings", [])]
        if all("failure" in record for record in series):
            raise HopelessRunError(
                f"{name} failed in every window. At {show(dates[0])}: {series[0]['failure']}"
            )
    if failures:
        date, name, cause = failures[0]
        warn(
            f"{len(failures)} windows failed, and are listed in .failures. "
            f"The first is of {name} at {show(date)}: {cause}",
            BacktestWarning,
        )
    return (
        pd.DataFrame(failures, columns=["date", "name", "cause"]),
        pd.DataFrame(cautions, columns=["date", "name", "category", "message"]),
    )
