"""Observed factors, for the models and rules that have a parameter for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.registry import takes
from tailparity._core.types import Table
from tailparity.estimators import on_shared_dates


class Window(NamedTuple):
    """What is known at a decision beside the law. Only factors make the returns needed."""

    periods_per_year: float | None = None
    returns: pd.DataFrame | None = None
    factors: pd.DataFrame | None = None


def factors_in(rows: pd.Index, factors: Table) -> pd.DataFrame:
    """By date if they have labels, and else row by row. Rows that they lack are NaN."""
    values, dates, names = labels.table(factors, "factors", gaps=True)
    if not isinstance(labels.as_pandas(factors), pd.DataFrame | pd.Series):
        if len(dates) != len(rows):
            raise InputError(f"There are {len(rows)} rows of returns and {len(dates)} of factors.")
        dates = rows
    table = pd.DataFrame(values, dates, names)
    on_shared_dates(pd.Series(0.0, rows), table)  # which refuses other periods, or too few
    return table.reindex(rows)


def with_factors(method: Callable[..., Any], returns: Any, factors: pd.DataFrame | None) -> Any:
    """Call a model's `fit` or `update`."""
    if factors is not None and takes(method, "factors"):
        return method(returns, factors=factors)
    return method(returns)
