"""Speed and memory beside peers, in one run and on one thread.

Usage: ``python validation/benchmark.py DATA``, where DATA is a folder that holds ``dow30.csv.gz``
and ``sp500-471.csv.gz``. Prints a Markdown table, and exits with 1 if a target is missed.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import kve
from skfolio import RiskMeasure
from skfolio.optimization import RiskBudgeting
from threadpoolctl import threadpool_limits

import tailparity as tp
from tailparity.distributions._gig_integrals import gig_integrals

ES = tp.ExpectedShortfall(0.95)


class Row(NamedTuple):
    """One line of the table. `met` is None where there is no target."""

    work: str
    measured: str
    target: str = ""
    met: bool | None = None


def race(*works: Callable[[], object], rounds: int = 60) -> list[float]:
    """Median seconds for each work. They take turns, each timed straight after an untimed run."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(rounds):
        for work, record in zip(works, times, strict=True):
            work()
            start = time.perf_counter()
            work()
            record.append(time.perf_counter() - start)
    return [statistics.median(record) for record in times]


def share_error(law: tp.Gaussian | tp.MGHyp, weights: np.ndarray, measure: object) -> float:
    """The largest gap between a risk share and 1/n, relative to 1/n."""
    shares = tp.risk_contributions(law, weights, measure).shares
    return float((shares * len(shares) - 1).abs().max())


def fits(returns: pd.DataFrame) -> Iterator[Row]:
    """GH fits as multiples of a sample covariance."""
    cov = partial(np.cov, np.ascontiguousarray(returns), rowvar=False)
    for family, skew, most in (("t", False, 50), ("nig", False, 50), ("gh", True, 250)):
        ours, peer = race(partial(tp.MGHypEstimator(family, skew).fit, returns), cov)
        yield Row(
            f"{'Skewed' if skew else 'Symmetric'} `{family}` fit, 1000 x 28",
            f"{ours * 1e3:.1f} ms, {ours / peer:.0f} times `numpy.cov`",
            f"at most {most} times",
            ours / peer <= most,
        )


def e_step() -> Iterator[Row]:
    """Why the E-step does not call SciPy: three Bessel functions give only its first moments."""
    chi = 1 + np.random.default_rng(0).lognormal(3, 0.8, 1000)
    orders = np.array([[13.3], [14.3], [15.3]])
    ours, peer = race(partial(gig_integrals, -14.3, chi, 1.0), partial(kve, orders, np.sqrt(chi)))
    measured = f"{ours * 1e3:.2f} ms, {peer / ours:.0f} times faster than `scipy.special.kve`"
    yield Row("GIG integrals of one E-step, 1000 rows", measured)


def shortfall_parity(returns: pd.DataFrame) -> Iterator[Row]:
    """Exact ES parity against scenario CVaR parity on draws from the same law."""
    law = tp.MGHypEstimator("nig", True).fit(returns).distribution_
    solve, draws = partial(tp.risk_budgeting, law, ES), law.sample(10_000, random_state=0)
    model = RiskBudgeting(risk_measure=RiskMeasure.CVAR, cvar_beta=ES.level)
    ours, peer = race(solve, partial(model.fit, draws), rounds=5)
    errors = [share_error(law, weights, ES) for weights in (solve().weights, model.weights_)]
    yield Row(
        "ES parity, skewed NIG, 28 assets",
        f"{ours * 1e3:.2f} ms, {peer / ours:.0f} times faster than skfolio; "
        f"share error {errors[0]:.0e} against {errors[1]:.1%}",
        "at least 1000 times",
        peer / ours >= 1000,
    )


def volatility_parity(returns: pd.DataFrame) -> Iterator[Row]:
    """Against the faster C++ method, at the loosest tolerance that is as accurate as ours."""
    with warnings.catch_warnings(action="ignore"):  # about an optional solver
        from riskparityportfolio.vanilla import design

    covariance, measure = np.cov(returns, rowvar=False), tp.Volatility()
    law, budgets = tp.Gaussian(0, covariance), np.full(len(covariance), 1 / len(covariance))
    solve = partial(tp.risk_budgeting, law, measure)
    error = share_error(law, solve().weights, measure)
    peers = []
    for method in ("spinu", "choi"):
        calls = (partial(design, covariance, budgets, 2.0**-k, 1000, method) for k in range(20, 56))
        peers.append(next(call for call in calls if share_error(law, call(), measure) <= error))
    ours, from_matrix, *theirs = race(
        solve, lambda: tp.risk_budgeting(tp.Gaussian(0, covariance), measure), *peers
    )
    peer = min(theirs)
    yield Row(
        "Volatility parity, 471 assets",
        f"{ours * 1e3:.2f} ms, {ours / peer:.2f} of riskparityportfolio's time; "
        f"share error {error:.0e}",
        "at most 1",
        ours <= peer,
    )
    measured = f"{from_matrix * 1e3:.1f} ms, {from_matrix / peer:.1f} times riskparityportfolio's"
    yield Row("The same, with building and checking the `Gaussian` law", measured)


def fresh_process(path: Path) -> Iterator[Row]:
    """Compilation and peak memory, in a new process that has an empty cache."""
    script = Path(__file__).with_name("first_run.py")
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, script, path]
        runs = [subprocess.check_output(command, env=environment).split() for _ in range(2)]
    (compiling, first_peak, _), (again, peak, seconds) = np.array(runs, dtype=float)
    yield Row(
        "Skewed NIG fit and ES parity, 1439 x 471",
        f"{seconds:.1f} s; process peak {peak:.0f} MB, or {first_peak:.0f} MB if it compiles",
        "under 500 MB",
        max(peak, first_peak) < 500,
    )
    yield Row(
        "Compilation",
        f"{compiling:.1f} s in the first run, {again:.1f} s in the second",
        "under 15 s, once",
        compiling < 15 and again == 0,
    )


def main(data: Path) -> bool:
    """Print the table, and say whether every target was met."""
    dow = tp.read_returns(data / "dow30.csv.gz").dropna(axis=1).iloc[-1000:]
    wide = data / "sp500-471.csv.gz"
    print("| Work | Measured | Target |\n|---|---|---|")
    rows = []
    with threadpool_limits(1):
        for group in (
            fits(dow),
            e_step(),
            shortfall_parity(dow),
            volatility_parity(tp.read_returns(wide)),
            fresh_process(wide),
        ):
            for row in group:
                verdict = {True: ": met", False: ": MISSED", None: ""}[row.met]
                print(f"| {row.work} | {row.measured} | {row.target}{verdict} |", flush=True)
                rows.append(row)
    return all(row.met in (True, None) for row in rows)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(not main(Path(sys.argv[1])))
