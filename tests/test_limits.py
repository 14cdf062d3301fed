"""Work that is too large is refused before it takes the memory."""

import gzip
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest

SCRIPT = """
import resource
import numpy as np, tailparity as tp
from unittest.mock import patch

@patch("tailparity._core.limits.FILE_BYTES", 10**7)  # reading 400 MB a second time is slow
def load_under_a_lower_limit():
    tp.load("packed.csv.gz")

rows = np.random.default_rng(0).normal(0, 0.01, (30, 10_001))
fit = tp.GaussianEstimator().fit(rows[:, :3])
law = fit.distribution_
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
for work in (
    lambda: tp.read_returns("packed.csv.gz"),
    load_under_a_lower_limit,
    lambda: tp.read_returns("commas.csv.gz"),
    lambda: tp.read_returns("lines.csv.gz"),
    lambda: tp.read_returns("far.xlsx"),
    lambda: tp.read_returns("long.parquet"),
    lambda: tp.read_returns("tickers.csv"),
    lambda: tp.MGHypEstimator().fit(rows),
    lambda: tp.Empirical(rows),
    lambda: tp.ComfortEstimator(shrinkage=0.5).fit(rows[:, :1001]),
    lambda: law.sample(10**8),
    lambda: law.marginal(0).sample(10**10),
    lambda: fit.forecast(10**6),
    lambda: fit.forecast(2, n_paths=10**9),
    lambda: tp.Comfort(0, 1e-6, 0.1, 0.8, [[1]]).simulate(10**10),
    lambda: tp.efficient_frontier(law, tp.Volatility(), n_points=10**10),
):
    try:
        work()
    except tp.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")
@pytest.mark.slow
def test_each_limit_holds_under_a_memory_cap(tmp_path):
    (tmp_path / "packed.csv.gz").write_bytes(gzip.compress(b"1" * 10**7) * 500)
    (tmp_path / "commas.csv.gz").write_bytes(gzip.compress(b"1," * 10**3 + b"\n") * 30_000)
    (tmp_path / "lines.csv.gz").write_bytes(gzip.compress(b"\n" * 10**8))
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "far.xlsx")
    pd.DataFrame(True, range(10**6), list("abcdefghijklmnopqrstuvwxyz")).to_parquet(
        tmp_path / "long.parquet"
    )
    dates = pd.date_range("1990", periods=5001, name="date")
    pd.DataFrame({"ticker": [f"A{k}" for k in range(5001)], "close": 1.5}, dates).to_csv(
        tmp_path / "tickers.csv"
    )
    lines = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, text=True)
    assert lines.count("more than 400 MB") == 1
    assert lines.count("more than 10 MB") == 1
    assert lines.count("more than the limit") == 14
