"""One model rolled through a block: refitted when due, and updated in between."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import clone

from tailparity._core.errors import InputError, TailparityError, collected_warnings
from tailparity.backtest._engine.observed import with_factors
from tailparity.backtest._engine.schedule import Block
from tailparity.backtest._strategy import law_of
from tailparity.distributions import JointLaw
from tailparity.estimators import fewest_own_rows

# What one decision gave, as JSON can hold it: "values" or else "failure", and any "warnings".
# A strategy's may have the forecast "risk", its "shares", and the aims that it "missed".
Record: TypeAlias = dict[str, Any]


@contextmanager
def recorded(record: Record) -> Iterator[None]:
    """Put warnings and a failure into the record. A fault in a user's code still stops the run."""
    with collected_warnings() as caught:
        try:
            yield
        except (TailparityError, ArithmeticError, np.linalg.LinAlgError) as error:
            record["failure"] = str(error)
    if caught:
        record["warnings"] = record.get("warnings", []) + [[kind.__name__, x] for kind, x in caught]


def laws(
    block: Block,
    model: Any,
    horizon: int,
    warm_start: bool,
    log_returns: bool = False,
    patience: int = 1,
) -> Iterator[tuple[JointLaw | None, Record]]:
    """The law at each decision, or None and the reason. A failed fit is tried again at the next.

    A model that takes gaps drops an asset only once it has had no return for `patience` rows.
    """
    model, fewest = clone(model), fewest_own_rows(model)
    if "warm_start" in model.get_params(deep=False):
        model.set_params(warm_start=warm_start)
    with_gaps = bool(fewest) or getattr(model, "missing", None) == "em"
    fitted, seen, law = None, 0, None
    for row, refit in zip(block.decisions.tolist(), block.refits.tolist(), strict=True):
        record: Record = {}
        start, columns = (
            block.ragged_history(row, fewest, patience) if fewest else block.history(row)
        )
        with recorded(record):
            if not columns.any():
                needed = fewest or "all"
                raise InputError(
                    f"No asset has returns in {needed} of the last {block.window} rows."
                )
            if refit or fitted is None or not np.array_equal(columns, fitted) or seen < start:
                learn, first = model.fit, start
            else:
                learn, first = getattr(model, "update", None), seen
            if learn is not None:
                rows = block.frame(first, row, columns, with_gaps), block.observed(first, row)
                law = law_of(with_factors(learn, *rows), horizon, log_returns)
        fitted, seen, law = (None, row, None) if "failure" in record else (columns, row, law)
        yield law, record
