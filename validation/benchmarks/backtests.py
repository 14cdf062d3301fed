"""Daily refits through the whole history, beside peers on a sample of the same windows."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd
from arch import arch_model
from skfolio import RiskMeasure
from skfolio.optimization import RiskBudgeting

import tailparity as tp
from benchmarks.timing import Row, faster, seconds


def filtered_refits(history: pd.DataFrame) -> Iterator[Row]:
    """Time a filtered backtest with daily and with monthly refits, against skfolio.

    skfolio gets every 100th window, half before our run and half after.
    """
    windows = [history.iloc[start : start + 1000] for start in range(0, len(history) - 1000, 100)]
    fit = RiskBudgeting(risk_measure=RiskMeasure.CVAR).fit
    strategies = {"parity": tp.Strategy(tp.FilteredEstimator())}
    tp.walk_forward(history[:1002], strategies, window=1000, refit=2)
    fit(windows[0])
    for refit, work in (1, "refitted daily"), (21, "updated daily and refitted monthly"):
        before = seconds(lambda: [*map(fit, windows[::2])])
        ours = seconds(partial(tp.walk_forward, history, strategies, window=1000, refit=refit))
        peer = (before + seconds(lambda: [*map(fit, windows[1::2])])) / len(windows)
        work = f"Filtered ES parity, {work}, per window"
        yield faster(work, ours / (len(history) - 1000), {"skfolio": peer}, 50)


def daily_refits(history: pd.DataFrame) -> Iterator[Row]:
    """Time daily refits of NIG and COMFORT against skfolio and arch, and measure their memory.

    Each peer gets every 100th window, half before our run and half after.
    """
    count = len(history) - 1000
    windows = [history.iloc[start : start + 1000] for start in range(0, count, 100)]

    def run(model: object, rows: int = len(history), n_jobs: int = 1) -> None:
        strategies = {"parity": tp.Strategy(model)}
        result = tp.walk_forward(history[:rows], strategies, window=1000, n_jobs=n_jobs)
        assert result.failures.empty

    def per_window(model: object, peer: Callable[[pd.DataFrame], object]) -> tuple[float, float]:
        run(model, 1002)
        peer(windows[0])
        before = seconds(lambda: [*map(peer, windows[::2])])
        ours = seconds(partial(run, model)) / count
        return ours, (before + seconds(lambda: [*map(peer, windows[1::2])])) / len(windows)

    ours, peer = per_window(tp.MGHypEstimator(), RiskBudgeting(risk_measure=RiskMeasure.CVAR).fit)
    yield faster(f"{count} daily refits of NIG ES parity, per window", ours, {"skfolio": peer}, 20)

    def garch(window: pd.DataFrame) -> None:
        for column in 100 * window.to_numpy().T:
            arch_model(column).fit(disp="off")

    ours, peer = per_window(tp.ComfortEstimator(), garch)
    measured = f"{ours * 1e3:.0f} ms, {ours / peer:.3f} of `arch`'s time for 28 GARCH fits"
    yield Row("The same with COMFORT", measured, "at most 0.1", ours / peer <= 0.1)
    gain = ours * count / seconds(partial(run, tp.ComfortEstimator(), n_jobs=2))
    yield Row(
        "The same on two cores, with their start",
        f"{gain:.2f} times faster",
        "at least 1.6",
        gain >= 1.6,
    )

    peaks = []
    for rows in (1400, 2600):
        tracemalloc.start()
        run(tp.MGHypEstimator(), rows)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    growth = (peaks[1] - peaks[0]) / 1200
    measured = (
        f"{growth / 1e3:.1f} kB, as much as {growth / 8 / history.shape[1]:.0f} rows of weights"
    )
    yield Row("Peak memory for each further window", measured)
