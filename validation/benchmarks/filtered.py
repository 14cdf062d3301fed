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
from benchmarks.timing import ES, Row, race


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


def _run_in_own_process(n_assets: int) -> list[float]:
    """Return the seconds and the peak MB of a fit with ES parity, in a new process."""
    script = Path(__file__).with_name("one_size.py")
    command = [sys.executable, "-W", "ignore", script, "filtered", "1000", str(n_assets)]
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


def book(prices: Path) -> Iterator[Row]:
    """Time one day's report on a book, from the price file on, without its backtest."""
    assets = tp.read_returns(prices).columns
    amounts = pd.Series(np.random.default_rng(0).normal(1e5, 1e5, len(assets)), assets)
    sectors = pd.Series(np.arange(len(assets)) % 11, assets)
    held = tp.Book(amounts, 0, sectors, pd.Series(1 / len(assets), assets))
    ours, bare = race(
        lambda: held.report(tp.read_returns(prices), horizons=[1], backtest=0).tables(),
        lambda: _fit(tp.read_returns(prices)),
        rounds=9,
    )
    measured = f"{ours:.2f} s, {ours / bare:.2f} times reading the prices and fitting"
    yield Row("One day's report on a book of 471 stocks", measured, "at most 2", ours <= 2 * bare)
