"""Strategies that need no model: given weights, fixed or by date, and given returns."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import latest_rows
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.allocation import are_amounts
from tailparity.backtest._account import Account
from tailparity.backtest._rolling import Record
from tailparity.backtest._schedule import Schedule
from tailparity.backtest._signals import period_ends


@dataclass(frozen=True)
class FixedMix:
    """A benchmark that is rebalanced to constant weights, on the terms of the run."""

    weights: Array

    def list_targets(self, schedule: Schedule) -> dict[int, Array]:
        """Return the weights to trade to, by the row of each decision."""
        return dict.fromkeys(schedule.decisions.tolist(), self.weights)


@dataclass(frozen=True)
class WeightTable:
    """A strategy whose weights are given by date. Each row first earns the return of its date."""

    weights: Array  # (n_dates, n_assets)
    dates: pd.Index

    def list_targets(self, schedule: Schedule) -> dict[int, Array]:
        """Return the weights to trade to, by the first tested row that is not before their date."""
        latest = latest_rows(self.dates, schedule.rows, "A table of weights")
        self._refuse_long_periods(latest, schedule.rows)
        latest = latest[schedule.window :]
        if latest[-1] < 0:
            raise InputError(
                f"The weights start at {labels.show(self.dates[0])}, after the last return."
            )
        changes = np.flatnonzero(np.diff(latest, prepend=-1)).tolist()
        return {schedule.window + row: self.weights[latest[row]] for row in changes}

    def _refuse_long_periods(self, latest: np.ndarray, rows: pd.Index) -> None:
        """Refuse a label, such as a month, that spans several rows: it may mean either end."""
        ended = latest_rows(period_ends(self.dates), rows, "A table of weights")
        positions, n_rows = np.unique(latest[latest > ended], return_counts=True)
        if (n_rows > 1).any():
            raise InputError(
                f"The weights of {labels.show(self.dates[positions[n_rows.argmax()]])} may be held "
                "through that period, or chosen at its end. Date each row by the first return that "
                "it earns: for periods, table.to_timestamp() if it was known at the start, and "
                "table.shift(freq=table.index.freq).to_timestamp() if at the end."
            )


def trade_to_targets(
    targets: dict[int, Array], schedule: Schedule, account: Account
) -> list[Record]:
    """Take an account through the whole run, and return a record of each rebalance.

    A rebalance fails while an asset of its weights has no data.
    """
    records: list[Record] = []
    for row, weights in targets.items():
        account.advance_to(row)
        missing = (weights != 0) & np.isnan(schedule.holding_returns[row - 1])
        if missing.any():
            records.append({"failure": f"{labels.listing(schedule.assets[missing])} has no data."})
            account.place_order(None)
        else:
            records.append({})
            account.place_order(weights)
    account.advance_to(len(schedule.rows))
    return records


@dataclass(frozen=True)
class ReturnSeries:
    """A benchmark whose returns are given by date, with the words that describe it in a report."""

    returns: pd.Series
    description: str = "returns as they were given, without costs"

    def align(self, schedule: Schedule, name: Hashable) -> Array:
        """Return the benchmark's return in each tested row.

        A date between two rows is refused like a missing one, since its return would be lost.
        """
        subject = f"The returns of {name}"
        positions = latest_rows(self.returns.index, schedule.rows, subject)
        values = labels.floats(self.returns, subject)[positions[schedule.window :]]
        dates_per_row = np.diff(positions[schedule.window - 1 :])
        is_faulty = ~np.isfinite(values) | (dates_per_row != 1)
        if is_faulty.any():
            faulty_rows = schedule.rows[schedule.window :][is_faulty]
            raise InputError(
                f"{subject} need one value for each tested row, and no dates between them; "
                f"see {labels.listing(faulty_rows, 4)}. Take its prices on the same dates."
            )
        return np.asarray(values)


Benchmark: TypeAlias = FixedMix | WeightTable | ReturnSeries


def parse_benchmark(given: object, assets: pd.Index, name: Hashable) -> Benchmark:
    """Return the benchmark for weights, a table of them, an asset's name, or returns by date."""
    if isinstance(given, pd.DataFrame):
        return _parse_weight_table(given, assets, name)
    if isinstance(given, ReturnSeries):
        return given
    if isinstance(given, pd.Series):
        is_by_asset = len(given) <= len(assets) and given.index.isin(assets).any()
        if not is_by_asset:
            return ReturnSeries(given)
    if isinstance(given, str):
        given = {given: 1}
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(
            f"The strategy {name} must be like Strategy(model), a dict of weights, a table of them "
            f"by date or a Series of returns, not {given!r:.60}."
        )
    weights = labels.vector(
        labels.fill_defaults(dict(given), assets), assets, f"the weights of {name}"
    )
    if are_amounts(weights):
        raise InputError(f"The weights of {name} are fractions. Divide them by their sum.")
    return FixedMix(weights)


def _parse_weight_table(table: pd.DataFrame, assets: pd.Index, name: Hashable) -> WeightTable:
    """Check a table of weights by date. The assets that it has no column for get no weight."""
    subject = f"The weights of {name}"
    values, dates, columns = labels.table(table, subject, gaps=True)
    unknown = columns.difference(assets, sort=False)
    if len(unknown):
        raise InputError(
            f"{subject} hold {labels.listing(unknown)}, which has no returns. Give a row for each "
            f"date, and columns among {labels.listing(assets)}."
        )
    has_gaps = np.asarray(np.isnan(values).any(axis=1))
    if has_gaps.any():
        raise InputError(
            f"{subject} have gaps at {labels.listing(dates[has_gaps], 4)}. Drop the dates without "
            "a trade, and give 0 for an asset that is not held."
        )
    if any(map(are_amounts, values)):
        raise InputError(f"{subject} are fractions. Divide each row by the wealth.")
    weights = np.zeros((len(dates), len(assets)))
    weights[:, assets.get_indexer(columns)] = values
    return WeightTable(weights, dates)
