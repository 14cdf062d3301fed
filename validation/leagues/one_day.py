"""One day ahead: every model on every book, against the baseline."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from joblib import Parallel, delayed
from numpy.lib.stride_tricks import sliding_window_view
from papers.tables import markdown

import tailparity as tp
from leagues import markets

LEVELS = [0.95, 0.975, 0.99, 0.999]
BASELINE = "Baseline"
FILTERED = "`FilteredEstimator()`"
MODELS = {
    FILTERED: tp.FilteredEstimator(),
    "COMFORT t, GJR, empirical": tp.ComfortEstimator("t", False, "gjr", "ccc", "empirical"),
    "`ComfortEstimator()`": tp.ComfortEstimator(),
    "`MGHypEstimator()`": tp.MGHypEstimator(),
}
HEADER = ["Breaches", "Pass Kupiec", "Tail loss over ES", "Score less the baseline's", "Beat it"]


def _tests(market: markets.Market, model: str, seed: int) -> dict:
    """Return a model's backtests in one market, by book and level."""
    books = market.books(seed)
    if model == BASELINE:
        results = Parallel(-1)(delayed(_baseline)(market, x, LEVELS) for x in books.values())
        return dict(zip(books, results, strict=True))
    options = {"window": market.window, "step": markets.STEP, "n_jobs": -1, "progress": False}
    levels = LEVELS if model == FILTERED else [0.99]
    return tp.backtest_risk(market.returns, MODELS[model], books=books, level=levels, **options)


@cache
def _run(folder: Path, group: str, model: str, seed: int) -> dict:
    """Return a model's backtests in a group of markets, by market, book and level."""
    return {name: _tests(x, model, seed) for name, x in getattr(markets, group)(folder).items()}


@cache
def _summaries(folder: Path, group: str, model: str, seed: int, level: float) -> pd.DataFrame:
    """Return the summaries of a model's backtests, with a row per market and book."""
    run = _run(folder, group, model, seed)
    rows = {(x, book): run[x][book][level].summary() for x in run for book in run[x]}
    return pd.DataFrame(rows).T.infer_objects()


def _figures(
    folder: Path, group: str, model: str, seed: int, level: float, among=slice(None)
) -> list[str]:
    """Return a model's cells under `HEADER`, averaged over the markets and books `among`."""
    ours, base = (_summaries(folder, group, x, seed, level).loc[among] for x in (model, BASELINE))
    score_difference = ours.fz_score - base.fz_score
    return [
        f"{ours.breach_rate.mean():.{3 if level > 0.99 else 2}%}",
        f"{(ours.kupiec_p >= 0.05).mean():.0%}",
        f"{ours.tail_loss_ratio.mean():.2f}",
        *(
            ["", ""]
            if model == BASELINE
            else [f"{score_difference.mean():+.3f}", f"{(score_difference < 0).mean():.0%}"]
        ),
    ]


def filtered(folder: Path, seed: int) -> Iterator[str]:
    """Yield the filtered model's tables by level and by kind of book."""
    rows = [
        [f"{100 * level:g}%", model, *_figures(folder, "league", model, seed, level)]
        for level in LEVELS
        for model in (FILTERED, BASELINE)
    ]
    yield markdown("By level", ["Level", "Model", *HEADER], rows)
    kinds = {}
    for book in markets.KINDS:
        kinds.setdefault(book.rstrip(" 12"), []).append(book)
    rows = [
        [kind, *_figures(folder, "league", FILTERED, seed, 0.99, pd.IndexSlice[:, books, :])]
        for kind, books in kinds.items()
    ]
    yield markdown("By book", ["Book", *HEADER], rows)


def by_market(folder: Path, seed: int) -> Iterator[str]:
    """Yield tables by market, with the p-value of the lead over the baseline on all ten books."""
    for group in ("league", "others"):
        runs = {x: _run(folder, group, x, seed) for x in (BASELINE, FILTERED)}
        rows = []
        for name in runs[FILTERED]:
            tests = {
                x: {book: by_level[0.99] for book, by_level in runs[x][name].items()} for x in runs
            }
            p = tp.compare_forecasts(tests).p_value[FILTERED]
            rows.append([name, *_figures(folder, group, FILTERED, seed, 0.99, name), f"{p:.3f}"])
        yield markdown(f"By market: {group}", ["Market", *HEADER, "p"], rows)


def models(folder: Path, seed: int) -> Iterator[str]:
    """Yield the league table of all models."""
    names = [FILTERED, BASELINE, *[*MODELS][1:]]
    rows = [[name, *_figures(folder, "league", name, seed, 0.99)] for name in names]
    yield markdown("The league, at 99%", ["Model", *HEADER], rows)


def _baseline(
    market: markets.Market, book: pd.DataFrame, levels: list[float]
) -> dict[float, tp.RiskBacktest]:
    """Return the baseline's results for one book by level, as `backtest_risk` gives them.

    The baseline is filtered historical simulation of the book's own returns, with a Gaussian
    GJR(1,1) of arch.
    """
    window = market.window
    parts = {level: [] for level in levels}
    for first, weights in zip(market.fits(), book.to_numpy(), strict=True):
        returns = market.returns.iloc[first - window : first + markets.STEP] @ weights
        unit = returns.iloc[:window].std()
        model = arch_model(returns.to_numpy() / unit, o=1, rescale=False)
        fit = model.fit(last_obs=window, disp="off", show_warning=False)
        forecast_volatility = np.sqrt(fit.forecast(start=window - 1).variance.to_numpy()[:-1, 0])
        scales = unit * np.append(fit.conditional_volatility[:window], forecast_volatility)
        mean = unit * fit.params["mu"]
        residuals = (returns.to_numpy() - mean) / scales
        residual_windows = np.sort(sliding_window_view(residuals[:-1], window))
        pit = (residual_windows < residuals[window:, None]).mean(axis=1)
        for level in levels:
            quantiles = np.quantile(residual_windows, 1 - level, axis=1)
            tails = np.mean(residual_windows, axis=1, where=residual_windows <= quantiles[:, None])
            var, es = (-mean - scales[window:] * x for x in (quantiles, tails))
            columns = {"returns": returns.iloc[window:], "pit": pit, "var": var, "es": es}
            parts[level].append(pd.DataFrame(columns))
    no_incidents = pd.DataFrame()
    return {
        level: tp.RiskBacktest(pd.concat(parts[level]), level, no_incidents, no_incidents)
        for level in levels
    }
