"""Do one job on simulated returns of a given size; print its seconds, and the peak MB."""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import peak_megabytes

import tailparity as tp

MODELS = {
    "filtered": tp.FilteredEstimator(),
    "gaussian": tp.GaussianEstimator(),
    "nig": tp.MGHypEstimator(),
    "skewed": tp.MGHypEstimator("nig", True),
    "empirical": tp.EmpiricalEstimator(),
    "comfort": tp.ComfortEstimator(),
    "ica": tp.ICAEstimator(),
}


def simulate_sectors(n_rows: int, n: int) -> pd.DataFrame:
    """Simulate GARCH returns from a market, ten sectors and residuals, with no n by n matrix."""
    rng = np.random.default_rng(0)
    variances = np.ones(n + 11)
    parts = rng.standard_t(6, (n_rows, n + 11)) * np.sqrt(4 / 6)
    for row in parts:
        row *= np.sqrt(variances)
        variances = 0.02 + 0.06 * row**2 + 0.92 * variances
    common = parts[:, :1] * rng.uniform(0.5, 1.5, n) + parts[:, 1 + np.arange(n) % 10] / 2
    return pd.DataFrame(common + 1.3 * parts[:, 11:]) / 100


def prepare_job(job: str, n_rows: int, n: int, folder: str) -> Callable[[], object]:
    """Return the job to time: reading prices, a report, or ES parity on a fit or a forecast."""
    parity = partial(tp.risk_budgeting, measure=tp.ExpectedShortfall(0.95))
    if job in ("filtered", "report"):
        returns = simulate_sectors(n_rows, n)
    else:
        model = tp.Comfort(0, 2e-6, 0.06, 0.92, 0.3 + 0.7 * np.eye(n), mixing=tp.GIG(-0.5, 2, 2))
        returns = model.simulate(n_rows, 0)
    if job == "read":
        prices = (100 * (1 + returns).cumprod()).add_prefix("A")
        prices.index = pd.bdate_range("1980", periods=n_rows)
        path = Path(folder, "prices.csv")
        prices.to_csv(path, float_format="%.7g")
        return partial(tp.read_returns, path)
    if job == "report":
        returns = returns.add_prefix("A").set_axis(pd.bdate_range("2020", periods=n_rows))
        amounts = pd.Series(np.random.default_rng(0).normal(1e5, 1e5, n), returns.columns)
        return lambda: tp.Book(amounts).report(returns).tables()
    if job == "forecast":
        return lambda: parity(model.filter(returns).forecast(10))
    return lambda: parity(MODELS[job].fit(returns).distribution_)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        prepare_job(sys.argv[1], 200, 3, scratch)()  # compiles
        timed = prepare_job(sys.argv[1], *map(int, sys.argv[2:]), scratch)
        start = time.perf_counter()
        timed()
        print(time.perf_counter() - start, peak_megabytes())
