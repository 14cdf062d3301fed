"""A fund of 500 stocks, 200 options and 100 bonds, beside its stocks alone.

Run as a script, it prints the seconds of each and the process's peak MB.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import tailparity as tp

N_ROWS = 1500
WORKS = {"VaR and ES": "risk", "table of positions": "positions"}  # by the report's attribute
TENORS = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])


def instruments() -> Iterator[tuple]:
    """Measure the fund's one-day figures, in a process of their own."""
    from benchmarks.timing import Row

    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-W", "ignore", __file__], env=environment)
    *seconds, peak = map(float, output.split())
    for work, stocks, fund in zip(WORKS, seconds[::2], seconds[1::2], strict=True):
        yield Row(
            f"One day's {work} of 500 stocks, 200 options and 100 bonds",
            f"{fund:.2f} s, {fund / stocks:.1f} times the stocks alone; process peak {peak:.0f} MB",
            "at most 3 times, and 2000 MB",
            fund <= 3 * stocks and peak <= 2000,
        )


def build_fund(returns: pd.DataFrame) -> tuple[tp.Market, tp.Book, tp.Book]:
    """Return a market, its stocks and the fund, whose options are on 100 of the stocks."""
    rng = np.random.default_rng(0)
    returns = returns.add_prefix("S").set_axis(
        pd.bdate_range(end="2020-09-30", periods=len(returns))
    )
    prices = 100 * (1 + returns).cumprod()
    shocks = -2 * returns.iloc[:, :100] + rng.normal(0, 0.03, (len(returns), 100))
    vols = 0.3 * np.exp(shocks.apply(lambda x: lfilter([1], [1, -0.95], x)))
    modes = np.array([np.ones(len(TENORS)), np.exp(-TENORS / 4)])
    steps = rng.normal(0, 4e-4, (len(returns), 2)) @ modes + rng.normal(0, 1e-4, (len(returns), 10))
    curve = pd.DataFrame(0.03 + steps.cumsum(axis=0) / 2, returns.index, TENORS)
    market = tp.Market(prices, curves={"USD": curve}, implied_vols=vols)

    stocks = dict.fromkeys(prices.columns, 1e5)
    fund = dict(stocks)
    today = returns.index[-1]
    for k in range(200):
        name = prices.columns[k % 100]
        strike = prices[name].iloc[-1] * rng.uniform(0.9, 1.1)
        expiry = today + pd.Timedelta(days=int(rng.integers(10, 360)))
        kind = "put" if k < 100 else "call"
        fund[f"option {k}"] = tp.Option(name, rng.normal(0, 1e3) / strike, kind, strike, expiry)
    for k in range(100):
        maturity = today + pd.Timedelta(days=int(rng.integers(200, 10_900)))
        fund[f"bond {k}"] = tp.Bond(3e5, rng.uniform(0.01, 0.05), maturity)
    return market, tp.Book(stocks, currency="USD"), tp.Book(fund, currency="USD")


if __name__ == "__main__":
    from one_size import simulate_sectors
    from timing import peak_megabytes, race

    market, *books = build_fund(simulate_sectors(N_ROWS, 500))

    def compute(book: tp.Book, table: str) -> object:
        """Fit the model, and compute one table of the report."""
        return getattr(book.report(market, horizons=[1], backtest=0), table)

    works = [partial(compute, book, table) for table in WORKS.values() for book in books]
    print(*race(*works, rounds=3), peak_megabytes())
