"""Strategies that need no model: a fixed mix of the assets, and a given series of returns."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.calendar import latest_rows
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.allocation import are_amounts
from tailparity.backtest._account import Account
from tailparity.backtest._engine import Record
from tailparity.backtest._schedule import Schedule


@dataclass(frozen=True)
class FixedMix:
    """A benchmark that is rebalanced to constant weights, on the terms of the run."""

    weights: Array

    def trade(self, schedule: Schedule, account: Account) -> list[Record]:
        """Take the account through the whole run, and return a record of each rebalance.

        A rebalance fails while an asset of the mix has no data.
        """
        records: list[Record] = []
        for row in schedule.decisions.tolist():
            account.advance_to(row)
            missing = (self.weights != 0) & np.isnan(schedule.holding_returns[row - 1])
            if missing.any():
                names = labels.listing(schedule.assets[missing])
                records.append({"failure": f"{names} has no data."})
                account.place_order(None)
            else:
                records.append({})
                account.place_order(self.weights)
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


def parse_benchmark(given: object, assets: pd.Index, name: Hashable) -> FixedMix | ReturnSeries:
    """Return the benchmark for a dict or Series of weights, an asset's name, or returns by date."""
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
            f"The strategy {name} must be like Strategy(model), a dict of weights or a Series of "
            f"returns, not {given!r:.60}."
        )
    weights = labels.vector(
        labels.fill_defaults(dict(given), assets), assets, f"the weights of {name}"
    )
    if are_amounts(weights):
        raise InputError(f"The weights of {name} are fractions. Divide them by their sum.")
    return FixedMix(weights)
