"""The filtered model: beside arch, at ten times the assets, and beside raw scenarios."""

import os
import subprocess
import sys
from collections.abc import Iterator
from copy import copy
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model

import tailparity as tp
from benchmarks.timing import ES, Row, race, seconds


def _fit(returns: pd.DataFrame) -> tp.Smoothed:
    return tp.FilteredEstimator().fit(returns).distribution_


def fits(dow: pd.DataFrame, wide: pd.DataFrame) -> Iterator[Row]:
    """Time the filtered fit against arch's Gaussian GJR fits, and at ten times the assets."""
    columns = np.ascontiguousarray(100 * dow.T)
    ours, peer = race(
        partial(_fit, dow),
        lambda: [arch_model(column, o=1).fit(disp="off") for column in columns],
        rounds=15,
    )
    measured = f"{ours * 1e3:.1f} ms, {ours / peer:.3f} of `arch`'s time for 28 GJR fits"
    yield Row("Filtered fit, 1000 x 28", measured, "at most 0.07", ours / peer <= 0.07)

    fit = tp.FilteredEstimator().fit(dow[:-1])
    (ours,) = race(lambda: copy(fit).update(dow[-1:]))
    yield Row("An update by one row", f"{ours * 1e3:.1f} ms")

    stocks = wide.iloc[-1000:]
    few, many = race(*(partial(_fit, stocks.iloc[:, :n]) for n in (47, 470)), rounds=15)
    measured = f"{many * 1e3:.0f} ms, {many / few:.1f} times as long"
    yield Row("Filtered fit, 470 against 47 stocks", measured, "at most 13", many / few <= 13)

    (few, _), (many, peak) = (_run_in_own_process(n) for n in (500, 5000))
    work = "Filtered fit and ES parity, 1000 x 5000 against 1000 x 500"
    measured = f"{many:.1f} s, {many / few:.1f} times as long"
    yield Row(work, measured, "at most 13", many / few <= 13)
    yield Row("The process's peak for the first", f"{peak:.0f} MB", "under 2000 MB", peak < 2000)


def _run_in_own_process(n_assets: int, job: str = "filtered") -> list[float]:
    """Return the seconds and the peak MB of a job of `one_size` on 1000 rows, in a new process."""
    script = Path(__file__).with_name("one_size.py")
    command = [sys.executable, "-W", "ignore", script, job, "1000", str(n_assets)]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    return [*map(float, subprocess.check_output(command, env=environment).split())]


def parity(history: pd.DataFrame, wide: pd.DataFrame) -> Iterator[Row]:
    """Time ES parity on smoothed against raw scenarios, and compare the turnover of models.

    Each solve gets a new copy of the law, so that none finds its covariance cached.
    """
    for returns in history.iloc[-1000:], wide.iloc[-1000:]:
        law = _fit(returns)
        ours, raw = race(
            lambda law=law: tp.risk_budgeting(copy(law), ES),
            partial(tp.risk_budgeting, tp.Empirical(law.centers), ES),
            rounds=30,
        )
        work = f"Smoothed ES parity, 1000 x {returns.shape[1]}"
        measured = f"{ours * 1e3:.3g} ms, {ours / raw:.2f} of the time on raw scenarios"
        yield Row(work, measured, "at most 1", ours <= raw)

    models = {
        "filtered": tp.FilteredEstimator(),
        "COMFORT": tp.ComfortEstimator(),
        "COMFORT t, GJR, empirical": tp.ComfortEstimator("t", False, "gjr", "ccc", "empirical"),
    }
    strategies = {name: tp.Strategy(model) for name, model in models.items()}
    run = tp.walk_forward(history, strategies, window=1000, refit=21, drift=False, progress=False)
    measured = "; ".join(f"{name} {x:.2%}" for name, x in run.summary()["turnover"].items())
    yield Row("Daily turnover of ES parity on the Dow, with monthly fits", measured)


def _make_book(assets: pd.Index) -> tp.Book:
    amounts = pd.Series(np.random.default_rng(0).normal(1e5, 1e5, len(assets)), assets)
    sectors = pd.Series(np.arange(len(assets)) % 11, assets)
    return tp.Book(amounts, 0, sectors, pd.Series(1 / len(assets), assets))


def book(prices: Path) -> Iterator[Row]:
    """Time one day's report on a book, from the price file on, without its backtest."""
    held = _make_book(tp.read_returns(prices).columns)
    ours, bare = race(
        lambda: held.report(tp.read_returns(prices), horizons=[1], backtest=0).tables(),
        lambda: _fit(tp.read_returns(prices)),
        rounds=9,
    )
    measured = f"{ours:.2f} s, {ours / bare:.2f} times reading the prices and fitting"
    yield Row("One day's report on a book of 471 stocks", measured, "at most 2", ours <= 2 * bare)


def morning(wide: pd.DataFrame) -> Iterator[Row]:
    """Time an update with one book's VaR, and the default report, in fits of the same table.

    The 2500 further rows are the table's own again, and are given in one update.
    """
    held = _make_book(wide.columns)
    weights = np.full(wide.shape[1], 1 / wide.shape[1])
    dates = pd.bdate_range("2000", periods=3600)
    long = wide.iloc[np.arange(len(dates)) % len(wide)].set_axis(dates)

    def time_update(n_rows: int) -> float:
        model = tp.FilteredEstimator().fit(long[:1000]).update(long[1000:n_rows])

        def update(row: pd.DataFrame) -> None:
            model.update(row).distribution_.portfolio(weights).value_at_risk(0.99)

        rows = [long[t : t + 1] for t in range(n_rows, n_rows + 100)]
        return float(np.median([seconds(partial(update, row)) for row in rows]))

    (fit,) = race(partial(_fit, long[:1000]), rounds=5)
    early, late = time_update(1001), time_update(3500)
    work = "An update by one row and one book's VaR, 1000 x 471"
    measured = f"{early * 1e3:.1f} ms, 1/{fit / early:.0f} of a fit"
    yield Row(work, measured, "at most 1/50", fit / early >= 50)
    measured = f"{late * 1e3:.1f} ms, {late / early:.1f} times as long"
    yield Row("The same after 2500 more rows", measured, "at most 1", late <= early)

    ours, fit = race(lambda: held.report(wide).tables(), partial(_fit, wide), rounds=3)
    measured = f"{ours:.1f} s, {ours / fit:.0f} fits"
    yield Row("The default report, 1439 x 471", measured, "at most 10", ours <= 10 * fit)


def wide_report() -> Iterator[Row]:
    """Time the default report at ten times the assets, and measure its memory."""
    (few, _), (many, peak) = (_run_in_own_process(n, "report") for n in (500, 5000))
    work = "The default report, 1000 x 5000 against 1000 x 500"
    measured = f"{many:.0f} s, {many / few:.1f} times as long"
    yield Row(work, measured, "at most 12", many / few <= 12)
    yield Row("The process's peak for the first", f"{peak:.0f} MB", "under 2000 MB", peak < 2000)
