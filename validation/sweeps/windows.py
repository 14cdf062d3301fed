"""Windows of market data, each determined by its number."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import tailparity as tp


@cache
def panels(data: Path) -> dict[str, pd.DataFrame]:
    """Every file as returns, with its faults left in."""
    found = {}
    for path in sorted(data.glob("*.csv*")):
        if "yields" in path.name:  # the return of a zero-coupon bond, without its carry
            table = -pd.read_csv(path, index_col=0).diff()[1:] / 100 * np.arange(1, 31)
        elif "dem-gbp" in path.name:
            table = pd.read_csv(path)[["dem2gbp"]] / 100
        else:
            with warnings.catch_warnings(action="ignore"):
                table = tp.read_returns(path)
        found[path.name.partition(".")[0]] = table
    return found


def window(data: Path, number: int) -> pd.DataFrame:
    """The files take turns. Most have 40 to 1000 rows and up to 10 assets; 3% are wider.

    A quarter contain the worst row of their first asset: a crash, or a bad tick.
    """
    generator, tables = np.random.default_rng(number), [*panels(data).values()]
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
