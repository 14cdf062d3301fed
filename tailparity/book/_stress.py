"""Stress tests: hypothetical shocks that the other assets follow, and historical scenarios.

References
----------
Kupiec, P. (1998). Stress testing in a value at risk framework.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import as_dates, without_zone
from tailparity._core.errors import InputError
from tailparity.book._holdings import match_columns, read_amounts
from tailparity.distributions import JointLaw, regress_on_portfolios

CRISES = {
    "Black Monday": ("1987-10-14", "1987-10-19"),
    "Russia and LTCM": ("1998-07-20", "1998-08-31"),
    "11 September": ("2001-09-10", "2001-09-21"),
    "Lehman": ("2008-09-15", "2008-11-20"),
    "US downgrade": ("2011-07-25", "2011-08-08"),
    "Yuan devaluation": ("2015-08-18", "2015-08-25"),
    "Covid": ("2020-02-20", "2020-03-23"),
    "Rates shock": ("2022-01-04", "2022-10-12"),
}
_DEFAULT_SHOCK = -0.1
_SHOCKED_GROUPS = 3  # the largest groups get a default shock each
_N_WORST = 5  # days, and weeks
_DAYS_IN_WEEK = 5
_LONG_WEEKEND = pd.Timedelta(days=4)


def build_shock_portfolios(
    positions: pd.Series,
    groups: pd.Series,
    benchmark: pd.Series | None,
    loadings: pd.DataFrame | None,
) -> dict[Hashable, pd.Series]:
    """Return the weights of all that a shock may name, besides single assets.

    A group is weighted by the sizes of its positions, and the groups come largest first. A factor
    is the portfolio that mimics it.
    """
    sizes = positions.abs()
    portfolios: dict[Hashable, pd.Series] = {"All positions": sizes / sizes.sum()}
    if benchmark is not None:
        portfolios["Benchmark"] = benchmark
    by_group = sorted(sizes[sizes > 0].groupby(groups), key=lambda pair: -pair[1].sum())
    for group, members in by_group:
        portfolios[group] = members / members.sum()
    if loadings is not None:
        mimicking = np.linalg.pinv(loadings.to_numpy())
        for factor, weights in zip(loadings.columns, mimicking, strict=True):
            portfolios[factor] = pd.Series(weights, loadings.index)
    return portfolios


def choose_default_shocks(
    portfolios: dict[Hashable, pd.Series], groups: pd.Series
) -> dict[str, dict[Hashable, float]]:
    """Return a fall of 10% in the benchmark, or else all positions, and in the largest groups."""
    shocked: list[Hashable] = ["Benchmark" if "Benchmark" in portfolios else "All positions"]
    group_names = set(groups)
    if len(group_names) > 1:
        shocked += [name for name in portfolios if name in group_names][:_SHOCKED_GROUPS]
    return {f"{name} {_DEFAULT_SHOCK:.0%}": {name: _DEFAULT_SHOCK} for name in shocked}


def propagate_shocks(
    law: JointLaw, shocks: Mapping[Any, Any], portfolios: dict[Hashable, pd.Series]
) -> pd.DataFrame:
    """Return each asset's return by its betas to what is shocked, with a column for each scenario.

    The betas come from the law's covariance. Conditioning a heavy-tailed law of one period on so
    large a shock would put it down to the shocked assets alone, and spare the others.
    """
    columns = {}
    for scenario, shock in shocks.items():
        moves = read_amounts(shock, f"The shock {scenario}")
        if (moves.abs() > 1).any():
            raise InputError(f"The shock {scenario} is over 100%. Give fractions, such as -0.2.")
        matches = match_columns(moves.index, law.assets)
        known = portfolios | {name: pd.Series([1.0], [column]) for name, column in matches.items()}
        unknown = [name for name in moves.index if name not in known]
        if unknown:
            raise InputError(
                f"The shock {scenario} names {labels.listing(unknown)}, which has no prices. Name "
                f"an asset, or one of {labels.listing(portfolios, 20)}."
            )
        weights = [known[name].reindex(law.assets, fill_value=0) for name in moves.index]
        expected = regress_on_portfolios(law, pd.DataFrame(weights, moves.index), moves.to_numpy())
        columns[scenario] = np.maximum(expected, -1)
    return pd.DataFrame(columns, law.assets)


def fill_gaps_by_beta(returns: pd.DataFrame) -> pd.DataFrame:
    """Fill each asset's gaps with its beta times the mean return of the other assets."""
    values = returns.to_numpy(copy=True)
    is_observed = ~np.isnan(values)
    observed = np.nan_to_num(values)
    row_sums = observed.sum(axis=1)
    row_counts = is_observed.sum(axis=1)
    for asset in np.flatnonzero(~is_observed.all(axis=0)):
        has_return = is_observed[:, asset]
        market = (row_sums - observed[:, asset]) / np.maximum(row_counts - has_return, 1)
        market_squares = market[has_return] @ market[has_return]
        beta = market[has_return] @ observed[has_return, asset] / (market_squares or 1)
        values[~has_return, asset] = np.maximum(beta * market[~has_return], -1)
    return pd.DataFrame(values, returns.index, returns.columns)


class HistoricalScenarios:
    """The P&L that today's positions would have made over spans of the past, bought and held.

    Each table has the ``first`` and the ``last`` date, the ``gain``, and in ``covered`` the share
    of the gross exposure that had returns of its own and needed no stand-in.
    """

    def __init__(self, returns: pd.DataFrame, positions: pd.Series) -> None:
        held = returns[positions.index]
        self._returns = fill_gaps_by_beta(held)
        self._amounts = positions.to_numpy()
        sizes = np.abs(self._amounts)
        self._coverage = held.notna().to_numpy() @ sizes / sizes.sum()

    def replay(self, spans: Mapping[Any, tuple[Any, Any]] | None) -> pd.DataFrame:
        """Replay spans by name, or by default the `CRISES` that the returns cover.

        The positions are bought before a span's first date, and held through its last. A weekly or
        monthly row counts whole if the span reaches more than a long weekend into it.
        """
        dates = without_zone(as_dates(self._returns.index))
        if not isinstance(dates, pd.DatetimeIndex):
            if spans:
                raise InputError("A replay needs returns with dates.")
            return self._tabulate({})
        step = pd.Timedelta(dates.to_series().diff().median())
        has_long_rows = step > _LONG_WEEKEND
        if has_long_rows and (dates.day == 1).all():  # months that are dated by their first day
            dates += pd.offsets.MonthEnd(round(step.days / 30))
        # A user's span may begin or end on a weekend beside the returns. A crisis must be whole.
        tolerance = _LONG_WEEKEND if spans else pd.Timedelta(days=0.5)

        row_ranges = {}
        for name, span in (CRISES if spans is None else spans).items():
            first, last = _parse_span(span, name)
            start = int(dates.searchsorted(first))
            stop = int(dates.searchsorted(last, "right"))
            if has_long_rows and 0 < stop < len(dates) and last - dates[stop - 1] > _LONG_WEEKEND:
                stop += 1
            uncovered = max(dates[0] - first, last - dates[-1])
            if start < stop and uncovered < tolerance:
                row_ranges[name] = slice(start, stop)
            elif spans:
                raise InputError(
                    f"The returns run from {labels.show(dates[0])} to {labels.show(dates[-1])}, "
                    f"and do not cover {name}. Replay a span within them."
                )
        return self._tabulate(row_ranges)

    def find_worst(self, is_daily: bool) -> pd.DataFrame:
        """Find the five worst rows and, of daily ones, the five worst weeks that do not overlap."""
        lengths = {"day": 1, "week": _DAYS_IN_WEEK} if is_daily else {"period": 1}
        row_ranges = {}
        for word, length in lengths.items():
            for rank, start in enumerate(self._find_worst_starts(length), 1):
                row_ranges[f"{word} {rank}"] = slice(start, start + length)
        return self._tabulate(row_ranges)

    def _find_worst_starts(self, length: int) -> list[int]:
        """Return the first rows of the worst windows of this length that do not overlap."""
        values = self._returns.to_numpy()
        n_windows = len(values) - length + 1
        if n_windows < 1:
            return []
        growth = np.ones((n_windows, values.shape[1]))
        for offset in range(length):
            growth *= 1 + values[offset : offset + n_windows]
        starts: list[int] = []
        for start in np.argsort((growth - 1) @ self._amounts, kind="stable").tolist():
            if all(abs(start - earlier) >= length for earlier in starts):
                starts.append(start)
            if len(starts) == _N_WORST:
                break
        return starts

    def _tabulate(self, row_ranges: Mapping[Any, slice]) -> pd.DataFrame:
        records = []
        for rows in row_ranges.values():
            window = self._returns.iloc[rows]
            growth = (1 + window.to_numpy()).prod(axis=0)
            record = {
                "first": labels.show(window.index[0]),
                "last": labels.show(window.index[-1]),
                "gain": float((growth - 1) @ self._amounts),
                "covered": float(self._coverage[rows].mean()),
            }
            records.append(record)
        return pd.DataFrame(records, [*row_ranges], ["first", "last", "gain", "covered"])


def _parse_span(span: Any, name: object) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the first and the last moment of a span. A month or a year counts whole."""
    try:
        first, last = (pd.Period(labels.show(date)) for date in span)
    except (TypeError, ValueError):
        raise InputError(f"Give {name} a first and a last date, as YYYY-MM-DD.") from None
    return first.start_time, last.end_time.floor("s")
