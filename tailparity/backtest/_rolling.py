"""A model rolled through the decisions of a schedule, and the record that each decision leaves.

A window that fails is recorded, and does not stop the run.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from sklearn.base import clone

from tailparity._core.errors import InputError, TailparityError, collect_warnings
from tailparity._core.registry import has_parameter
from tailparity._core.types import Array, Table
from tailparity.backtest._schedule import Schedule
from tailparity.distributions import JointLaw
from tailparity.estimators import min_rows_per_asset, release_history

N_PATHS = 2000  # for a measure of whole paths, all of whose periods must be kept


class Record(TypedDict, total=False):
    """The outcome of one decision. Checkpoints store it as JSON, so its keys are fixed."""

    values: list[float]  # a strategy's weights, or a book's return, PIT, and VaR and ES by level
    failure: str  # why there are no values
    warnings: list[list[str]]  # pairs of category and message
    risk: float  # the risk that a strategy forecast for its weights
    shares: list[float] | Array  # each asset's share of that risk
    missed: list[str]  # the targets that a strategy did not meet
    parameters: str  # those that a search chose, in words
    is_remeasured: bool  # whether the search chose another measure or horizon than its strategy has
    # These two still await their decision, which needs the holdings. They are never stored.
    law: JointLaw
    strategy: Any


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


def roll_model(
    model: Any,
    block: Schedule,
    *,
    horizon: int,
    warm_start: bool,
    log_returns: bool,
    max_gap: int = 0,
    paths: bool = False,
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
            release_history(model, is_refitted=must_fit)
            method = model.fit if must_fit else getattr(model, "update", None)
            if method is not None:
                first_row = start if must_fit else previous_row
                returns = block.slice_returns(first_row, row, columns, with_gaps=with_gaps)
                fit = call_with_factors(method, returns, block.slice_factors(first_row, row))
                law = forecast_law(fit, horizon, log_returns, paths=paths)
        if "failure" in record:
            law = None
        previous_row = row
        previous_columns = columns
        yield law, record


def call_with_factors(
    method: Callable[..., Any], returns: Table, factors: pd.DataFrame | None
) -> Any:
    """Call a model's `fit` or `update` on the returns, and on the factors if it takes them."""
    if factors is not None and has_parameter(method, "factors"):
        return method(returns, factors=factors)
    return method(returns)


def forecast_law(
    model: Any, horizon: int, log_returns: bool = False, *, paths: bool = False
) -> JointLaw:
    """Return a fitted model's joint law of the returns over the next `horizon` periods."""
    if paths:
        law = model.forecast(horizon, compound=not log_returns, n_paths=N_PATHS, paths=True)
    elif horizon > 1:
        law = model.forecast(horizon, compound=not log_returns)
    else:
        law = model.distribution_
    if not isinstance(law, JointLaw):
        raise InputError(f"{type(model).__name__} fits one series. Use a model of a joint law.")
    return law
