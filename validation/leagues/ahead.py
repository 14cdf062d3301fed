"""The filtered model over several days: its own optimum, and the tail of ten days."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from papers.tables import markdown
from scipy.stats import binomtest

import tailparity as tp
from leagues import markets

_WEEK, _REFIT = 5, 25
_HORIZON, _PATHS, _LEVELS = 10, 10_000, (0.95, 0.975, 0.99)


def _minima(market: markets.Market, first: int) -> list[list[float]]:
    """Forecast and realized variances of the minimum, long-only and then with shorts."""
    returns, found = market.returns, []
    fit = tp.FilteredEstimator().fit(returns.iloc[first - market.window : first])
    for row in range(first, min(first + _REFIT, len(returns) - _WEEK + 1), _WEEK):
        law, week = fit.distribution_, returns.iloc[row : row + _WEEK]
        free = np.linalg.solve(law.cov(), np.ones(len(law.assets)))
        found.append([])
        for weights in (tp.minimum_risk(law, tp.Volatility()).weights, free / free.sum()):
            found[-1] += [law.portfolio(weights).var(), ((week @ weights) ** 2).mean()]
        fit.update(week)
    return found


def optimum(folder: Path, seed: int) -> Iterator[str]:
    """Realized over forecast volatility: the root of the mean ratio, and of the means' ratio."""
    every, rows = markets.league(folder) | markets.others(folder), []
    for name in ("Dow", "FTSE", "471 stocks"):
        market = every[name]
        fits = range(market.window, len(market.returns) - _WEEK + 1, _REFIT)
        found = np.vstack(Parallel(-1)(delayed(_quietly)(_minima, market, t) for t in fits))
        forecast, realized = found[:, ::2], found[:, 1::2]
        ratios = np.sqrt([(realized / forecast).mean(0), realized.mean(0) / forecast.mean(0)])
        rows.append([f"{name}, {market.window}", *(f"{a:.3f} ({b:.2f})" for a, b in ratios.T)])
    yield markdown("Its own minimum variance", ["Market, window", "Long only", "With shorts"], rows)


def _breaches(market: markets.Market, first: int, books: np.ndarray) -> list:
    """Indexed [period, book, level]. Each book is bought at the start of a period, and held."""
    returns, found = market.returns, []
    fit, seen = tp.FilteredEstimator().fit(returns.iloc[first - market.window : first]), first
    for row in range(market.window, len(returns) - _HORIZON + 1, _HORIZON):
        if first <= row < first + markets.STEP:
            if row > seen:
                fit, seen = fit.update(returns.iloc[seen:row]), row
            law = fit.forecast(_HORIZON, n_paths=_PATHS, random_state=row)
            outcomes = books @ ((1 + returns.iloc[row : row + _HORIZON]).prod() - 1).to_numpy()
            limits = [law.portfolio(book).ppf(1 - np.array(_LEVELS)) for book in books]
            found.append(outcomes[:, None] < limits)
    return found


def ten_days(folder: Path, seed: int) -> Iterator[str]:
    """Periods that do not overlap."""
    by_market = []
    for market in markets.league(folder).values():
        books = np.stack([*market.books(seed).values()], axis=1)
        jobs = (
            delayed(_quietly)(_breaches, market, *x) for x in zip(market.fits(), books, strict=True)
        )
        by_market.append(np.array([period for fit in Parallel(-1)(jobs) for period in fit]))
    whole, rows = np.concatenate(by_market), []
    for k, level in enumerate(_LEVELS):
        series = [book for found in by_market for book in found[..., k].T]
        passing = np.mean([binomtest(x.sum(), len(x), 1 - level).pvalue >= 0.05 for x in series])
        rates = whole[..., k].mean(), whole[:, 0, k].mean()
        rows.append([f"{100 * level:g}%", *(f"{x:.2%}" for x in rates), f"{passing:.0%}"])
    header = ["Level", "Breaches", "Of equal weights", "Pass a binomial test"]
    yield markdown(f"Ten days, in {len(whole)} periods", header, rows)


def _quietly(job, *arguments):
    """Raw prices have bad ticks and panics, and a fit says so."""
    with warnings.catch_warnings(action="ignore", category=tp.TailparityWarning):
        return job(*arguments)
