"""Stressed VaR: today's book under the moves of a past window, by historical simulation.

The law is that of the window's own rows, each as likely as the others, and for a horizon that of
its overlapping runs of rows. By default the window is the year in which the book's VaR is highest.

References
----------
Basel Committee on Banking Supervision (2011), "Revisions to the Basel II market risk framework".
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from tailparity._core import labels
from tailparity._core.calendar import frequency, has_dates, parse_span
from tailparity._core.errors import InputError, collect_warnings
from tailparity._core.types import Array
from tailparity.book._limits import find_name
from tailparity.book._replays import CRISES, HistoricalScenarios
from tailparity.distributions import Discrete

WORST_YEAR = "worst year"
_FEWEST_ROWS = 24  # so that monthly data has two years in its window


def read_window(given: Any) -> tuple[Any, Any] | None:
    """Return the first and the last date of a crisis or a span; None for the worst year."""
    if not isinstance(given, str):
        parse_span(given, "the window of the stressed VaR")
        return given[0], given[1]
    if given.lower() in (WORST_YEAR, "worst"):
        return None
    crisis = find_name(given, CRISES)
    if crisis is not None:
        return CRISES[str(crisis)]
    if not given[:4].isdecimal():
        raise InputError(
            f"The stressed VaR has no window {given!r}. Give a span as 2008-09:2009-08, a year, or "
            f"one of {', '.join([WORST_YEAR, *CRISES])}."
        )
    first, _, last = given.partition(":")
    return read_window((first, last or first))


def measure_stressed_risk(
    scenarios: HistoricalScenarios,
    span: tuple[Any, Any] | None,
    levels: Sequence[float],
    horizons: Sequence[int],
) -> pd.DataFrame | None:
    """Return VaR and ES by horizon and level, with the window's dates and its number of rows.

    It is None if the worst year is wanted, and the history has no whole year.
    """
    pnl = scenarios.revalue_runs(1)
    if span is None:
        rows = _find_worst_year(pnl, levels[0])
    else:
        rows = scenarios.locate(span, "the window of the stressed VaR")
    if rows is None:
        return None
    first, last = map(labels.show, pnl.index[rows][[0, -1]])
    n_rows = rows.stop - rows.start
    records = []
    for horizon in horizons:
        outcomes = scenarios.revalue_runs(horizon, rows).to_numpy()
        is_known = len(outcomes) and not np.isnan(outcomes).any()
        for level in levels:
            var, es = _measure_tail(outcomes, level) if is_known else (math.nan, math.nan)
            records.append((level, horizon, var, es, first, last, n_rows))
    return pd.DataFrame(
        records, columns=["level", "horizon", "var", "es", "first", "last", "n_rows"]
    )


def _measure_tail(outcomes: Array, level: float) -> tuple[float, float]:
    """Return VaR and ES of equally likely outcomes. The report itself says how few they are."""
    law = Discrete(outcomes, np.full(len(outcomes), 1 / len(outcomes)))
    with collect_warnings():
        return float(law.value_at_risk(level)), float(law.expected_shortfall(level))


def _find_worst_year(pnl: pd.Series, level: float) -> slice | None:
    """Return the year of rows with the highest VaR; of several, the most volatile."""
    length = max(round(frequency(pnl.index)), _FEWEST_ROWS)
    if not has_dates(pnl.index) or len(pnl) < length:
        return None
    windows: Array = sliding_window_view(pnl.to_numpy(), length)
    starts = np.flatnonzero(~np.isnan(windows).any(axis=1))
    if not len(starts):
        return None
    quantiles = np.quantile(windows[starts], 1 - level, axis=1, method="inverted_cdf")
    worst = starts[quantiles == quantiles.min()]
    start = int(worst[windows[worst].std(axis=1).argmax()])
    return slice(start, start + length)
