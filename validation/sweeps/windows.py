"""Windows of market data, each determined by its number."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import tailparity as tp


@cache
def panels(data: Path) -> dict[str, pd.DataFrame]:
    """Return every data file as returns, with its faults left in."""
    tables = {}
    for path in sorted(data.glob("*.csv*")):
        if "yields" in path.name:  # the return of a zero-coupon bond, without its carry
            table = -pd.read_csv(path, index_col=0).diff()[1:] / 100 * np.arange(1, 31)
        elif "dem-gbp" in path.name:
            table = pd.read_csv(path)[["dem2gbp"]] / 100
        else:
            with warnings.catch_warnings(action="ignore"):
                table = tp.read_returns(path)
        tables[path.name.partition(".")[0]] = table
    return tables


def window(data: Path, number: int) -> pd.DataFrame:
    """Return the window of this number. The files take turns.

    Most windows have 40 to 1000 rows and up to 10 assets, and 3% are wider. A quarter contain the
    worst row of their first asset: a crash, or a bad tick.
    """
    generator = np.random.default_rng(number)
    tables = [*panels(data).values()]
    table = tables[number % len(tables)]

    def between(least: int, most: int) -> int:
        return round(least * (most / least) ** generator.random())

    width = between(15, 60) if generator.random() < 0.03 else between(2, 10)
    table = table.iloc[:, generator.permutation(table.shape[1])[:width]].dropna()
    length = min(between(40, 1000), len(table))
    start = generator.integers(len(table) - length + 1)
    if generator.random() < 0.25:
        worst = int(table.iloc[:, 0].argmin())
        start = np.clip(worst - generator.integers(length), 0, len(table) - length)
    return table.iloc[start : start + length]
