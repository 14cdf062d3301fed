"""Signs that a daily run was given the wrong files: stale, misdated, or of another fund or unit."""

from collections.abc import Hashable, Iterator
from difflib import get_close_matches

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity.book._entries import UNNAMED, Past
from tailparity.book._history import FactorHistory
from tailparity.book._valuation import Valuation

_VALUE_RATIO = 2  # between two dates' values, either way
_FEWEST_PRICES = 2  # from which it is no chance that none has moved, or that all match a date
_RECENT_ROWS = 60
_MATCH = 0.001  # between a file's prices and a date's, for most of them
_MISMATCH = 0.005


def find_unquoted(history: FactorHistory) -> list[Hashable]:
    """Return the book's factors that have no level of their own on the report's date."""
    own = history.own
    return [*own.moves.columns[own.moves.iloc[-1].isna().to_numpy()]]


def describe_copied_prices(history: FactorHistory) -> Iterator[str]:
    """Yield a sentence if no price has moved in the last row, although other factors have."""
    own = history.own
    is_price = np.array([factor.kind == "price" for factor in own.factors])
    last = own.moves.iloc[-1].to_numpy()
    is_still = is_price.sum() >= _FEWEST_PRICES and (last[is_price] == 0).all()
    if is_still and np.nan_to_num(last[~is_price]).any():
        yield (
            f"No price has moved on {labels.show(own.moves.index[-1])}. Unless it was a holiday, "
            "the last row is a copy of the one before, and the figures miss that day."
        )


def describe_misdated_positions(valuation: Valuation) -> Iterator[str]:
    """Yield a sentence if the values in an export are at the prices of another recent date."""
    holdings = valuation.holdings
    snapshot = valuation.snapshot
    if snapshot.data is None or holdings.is_in_shares:
        return
    stated = (holdings.positions / holdings.shares).rename(snapshot.find_column)
    stated = stated[stated.index.notna() & ~stated.index.duplicated() & (stated > 0)]
    if len(stated) < _FEWEST_PRICES:
        return
    prices = snapshot.data.prices.loc[: snapshot.date, stated.index].iloc[-_RECENT_ROWS:].ffill()
    gaps = (prices / stated - 1).abs().median(axis=1)
    if gaps.min() < _MATCH and gaps.iloc[-1] > _MISMATCH:
        yield (
            f"The positions are valued at the prices of {labels.show(gaps.idxmin())}, and the "
            f"report is as of {labels.show(snapshot.date)}, when they differ by about "
            f"{gaps.iloc[-1]:.1%}. Give that date's positions, or end the prices earlier by --end."
        )


def describe_other_fund(past: Past, name: str, assets: pd.Index, value: float) -> Iterator[str]:
    """Yield a sentence for each sign that a book is not the fund that the history knows."""
    if past.runs.empty and not past.replaces:
        others = {fund.casefold(): fund for fund in past.funds if fund != name}
        alike = get_close_matches(name.casefold(), others, n=1, cutoff=0.9)
        is_numbered = any(map(str.isdigit, name))  # as are Fund 1 and Fund 2
        if name.casefold() in others or (alike and not is_numbered) or (others and name == UNNAMED):
            yield (
                f"This starts the fund {name} in a history that has "
                f"{labels.listing(others.values())}. If it is one of those, give its --name."
            )
        return
    recorded = past.replaced_assets or set(past.positions["asset"])
    if recorded.isdisjoint(map(labels.show, assets)):
        yield (
            f"The book shares no position with the history's last entry for {name}. If this is "
            "another fund, give it a --name, so that the two are not compared."
        )
    if len(past.runs):
        date, earlier = past.runs.iloc[-1][["date", "value"]]
        if earlier > 0 and not 1 / _VALUE_RATIO <= value / earlier <= _VALUE_RATIO:
            yield (
                f"The book is worth {value:,.2f}, and was worth {earlier:,.2f} on {date}. Unless "
                "money has flowed, check that the positions are whole, and in the same unit."
            )
