"""Rows drawn with replacement, singly or in blocks, and many refits run on joblib's workers.

References
----------
Politis and Romano (1992), "A circular block-resampling procedure for stationary data".

Politis and White (2004), "Automatic block-length selection for the dependent bootstrap".
"""

from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from joblib import delayed
from rich.console import Console
from rich.progress import track

from tailparity._core import checks
from tailparity._core.errors import InputError, TailparityError, collect_warnings
from tailparity._core.parallel import threads_for, worker_pool
from tailparity._core.progress import report, report_to
from tailparity._core.types import Array, Seed

OF_RESIDUALS = "Residuals are resampled, and today's state is held"
CONSTANT_LAW = "They are for the average period of these rows, which need not be like the next."
TAILS_OF_ROWS = (
    "This model takes its tails from the rows, which show few extremes. So the intervals of a 99% "
    "ES and its contributions often end too low: with 500 to 1000 rows, expect a 90% interval to "
    "cover 85% of the time or less. Those of its own parameters cover far less, and are no guide."
)
_SCOPE = "The intervals allow for the error of estimation, and not for a wrong model."
_DEPENDENT_ROWS = (
    "These rows depend on each other, as where volatility clusters, and blocks capture only part "
    "of that: a 90% interval of ES may cover 70 to 75% of the time."
)

DEPENDENT_BLOCK = 10  # independent rows seldom call for a longer one
_MIN_BLOCKS = 10  # fewer give too few different resamples
_REFITS_PER_BATCH = 10  # so that sending the fit to a worker costs little
_MIN_ROWS_TO_CHOOSE = 30  # fewer do not show their autocorrelation


class Resampling(NamedTuple):
    """How a model is resampled."""

    n_rows: int
    block_size: int  # unless the user chooses one
    method: str  # the beginning of a sentence
    caveats: tuple[str, ...] = ()  # sentences on what the intervals do not show


def plan_resampling(model: Any, block_size: int | None) -> tuple[int, str]:
    """Return the size of the blocks for a model's `resample`, and a note on what that does."""
    if not hasattr(model, "_plan_resampling"):
        raise InputError(
            "An interval needs the returns and the options behind a fit, which a "
            f"{type(model).__name__} does not keep, nor does the file of a constant law. Fit a "
            "LawEstimator or a Forecast to the returns again, and pass that. In the command, give "
            "the prices in place of the saved law."
        )
    plan: Resampling = model._plan_resampling()
    size = plan.block_size if block_size is None else checks.count(block_size, "block_size")
    most = max(plan.n_rows // _MIN_BLOCKS, 1)
    if size > most:
        raise InputError(f"With {plan.n_rows} rows, block_size can be {most} at most, not {size}.")
    method = f"{plan.method}, in blocks of {size}." if size > 1 else f"{plan.method}."
    sentences = [method, _SCOPE, *plan.caveats]
    if plan.block_size > DEPENDENT_BLOCK:
        sentences.append(_DEPENDENT_ROWS)
    return size, " ".join(sentences)


def draw_rows(n_rows: int, block_size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `n_rows` row numbers in blocks of consecutive ones. The first row follows the last."""
    starts = rng.integers(n_rows, size=-(-n_rows // block_size))
    return np.asarray(np.add.outer(starts, np.arange(block_size)).ravel()[:n_rows] % n_rows)


def choose_block_size(returns: Array) -> int:
    """Return the size of block that keeps the dependence in the rows' means and in their sizes.

    It is about 1 for independent rows, and some dozens where volatility clusters. NaN is a gap.
    """
    from arch.bootstrap import optimal_block_length

    deviations = returns - np.nanmean(returns, axis=0)
    scales = np.nanstd(returns, axis=0)
    standardized = deviations[:, scales > 0] / scales[scales > 0]
    standardized = standardized[np.isfinite(standardized).any(axis=1)]
    if len(standardized) < _MIN_ROWS_TO_CHOOSE:
        return 1
    series = np.column_stack([np.nanmean(x, axis=1) for x in (standardized, abs(standardized))])
    with np.errstate(all="ignore"):  # a constant series gives NaN
        sizes = optimal_block_length(series)["circular"].fillna(1)
    return int(np.clip(sizes.max(), 1, len(standardized) // _MIN_BLOCKS))


class _Failure(NamedTuple):
    cause: str


def run_refits(
    task: Callable[[np.random.Generator], Any],
    n_refits: int,
    random_state: Seed,
    n_jobs: int,
    progress: bool | None,
) -> tuple[dict[int, Any], dict[int, str]]:
    """Call a task many times. Return its results, and the causes of its failures, by their number.

    Each call has its own seed and one thread, so the number of workers changes nothing. The task's
    warnings are dropped, and a bug in a user's code still raises.
    """
    seeds = checks.generator(random_state).integers(2**63, size=n_refits)
    batches = np.split(seeds, range(_REFITS_PER_BATCH, n_refits, _REFITS_PER_BATCH))
    pool = worker_pool(checks.workers(n_jobs))
    outcomes = chain.from_iterable(pool(delayed(_run_batch)(task, batch) for batch in batches))
    console = Console(stderr=True)
    show_bar = console.is_terminal if progress is None else progress
    results = {}
    failures = {}
    bar = track(outcomes, "Refits", n_refits, console=console, disable=not show_bar)
    for number, outcome in enumerate(bar):
        if isinstance(outcome, _Failure):
            failures[number] = outcome.cause
        else:
            results[number] = outcome
        if not show_bar:
            report(f"{number + 1} of {n_refits} refits done")
    if len(failures) > n_refits / 2:
        raise TailparityError(
            f"{len(failures)} of {n_refits} refits failed, which leaves too few. The first: "
            f"{next(iter(failures.values()))}"
        )
    return results, failures


def _run_batch(task: Callable[[np.random.Generator], Any], seeds: np.ndarray) -> list[Any]:
    outcomes = []
    with threads_for(0), report_to(None), collect_warnings():
        for seed in seeds:
            try:
                outcomes.append(task(np.random.default_rng(seed)))
            except (TailparityError, ArithmeticError, np.linalg.LinAlgError) as error:
                outcomes.append(_Failure(str(error)))
    return outcomes
