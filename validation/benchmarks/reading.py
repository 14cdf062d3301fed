"""A clean CSV file beside pandas. Run as a script, it reads one and prints the growth in MB."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import tailparity as tp
from benchmarks.timing import Row, peak_megabytes, race

READERS = {"ours": tp.read_returns, "pandas": partial(pd.read_csv, index_col=0, parse_dates=True)}


def _prices(n_rows: int, n_assets: int) -> pd.DataFrame:
    steps = np.random.default_rng(0).normal(0, 0.015, (n_rows, n_assets))
    dates = pd.bdate_range("2000", periods=n_rows, name="date")
    return pd.DataFrame(100 * np.exp(steps.cumsum(axis=0)), dates).add_prefix("A")


def _memory_growth(reader: str, path: Path) -> float:
    """Return the MB by which reading the file raises the peak memory of a new process."""
    command = [sys.executable, "-m", "benchmarks.reading", reader, path]
    return float(subprocess.check_output(command, cwd=Path(__file__).parents[1]))


def clean_files() -> Iterator[Row]:
    """Time `read_returns` against pandas. Ours also finds the layout and looks for faults."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "prices.csv")
        for n_assets, digits in (1000, 7), (2000, 7), (2000, 17):
            _prices(3000, n_assets).to_csv(path, float_format=f"%.{digits}g")
            ours, peer = race(*(partial(x, path) for x in READERS.values()), rounds=9)
            our_memory, peer_memory = (_memory_growth(name, path) for name in READERS)
            memory_ratio = our_memory / peer_memory
            yield Row(
                f"Reading 3000 x {n_assets} prices of {digits} digits",
                f"{ours:.2f} s and {our_memory:.0f} MB: {ours / peer:.2f} and {memory_ratio:.2f} "
                "times `pandas.read_csv`'s",
                "at most 2",
                max(ours / peer, memory_ratio) <= 2,
            )


if __name__ == "__main__":
    read = READERS[sys.argv[1]]
    before = peak_megabytes()
    read(sys.argv[2])
    print(peak_megabytes() - before)
