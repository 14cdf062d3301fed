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

_WEEK = 5
_REFIT = 25
_HORIZON = 10
_PATHS = 10_000
_LEVELS = (0.95, 0.975, 0.99)


def _minimum_variances(market: markets.Market, first: int) -> list[list[float]]:
    """Return, by week, the forecast and realized variance of the minimum-variance portfolio.

    Each row has that pair for the long-only portfolio, and then for the one with shorts.
    """
    returns = market.returns
    variances = []
    fit = tp.FilteredEstimator().fit(returns.iloc[first - market.window : first])
    for row in range(first, min(first + _REFIT, len(returns) - _WEEK + 1), _WEEK):
        law = fit.distribution_
        week = returns.iloc[row : row + _WEEK]
        unconstrained = np.linalg.solve(law.cov(), np.ones(len(law.assets)))
        variances.append([])
        for weights in (
            tp.minimum_risk(law, tp.Volatility()).weights,
            unconstrained / unconstrained.sum(),
        ):
            variances[-1] += [law.portfolio(weights).var(), ((week @ weights) ** 2).mean()]
        fit.update(week)
    return variances


def optimum(folder: Path, seed: int) -> Iterator[str]:
    """Yield a table of the model's minimum-variance portfolio: realized over forecast volatility.

    Each cell has the root of the mean ratio of variances, and in brackets of the ratio of means.
    """
    all_markets = markets.league(folder) | markets.others(folder)
    rows = []
    for name in ("Dow", "FTSE", "471 stocks"):
        market = all_markets[name]
        fits = range(market.window, len(market.returns) - _WEEK + 1, _REFIT)
        variances = np.vstack(
            Parallel(-1)(delayed(_without_warnings)(_minimum_variances, market, t) for t in fits)
        )
        forecast = variances[:, ::2]
        realized = variances[:, 1::2]
        ratios = np.sqrt([(realized / forecast).mean(0), realized.mean(0) / forecast.mean(0)])
        rows.append([f"{name}, {market.window}", *(f"{a:.3f} ({b:.2f})" for a, b in ratios.T)])
    yield markdown("Its own minimum variance", ["Market, window", "Long only", "With shorts"], rows)


def _breaches(market: markets.Market, first: int, books: np.ndarray) -> list:
    """Return one fit's VaR breaches, indexed [period, book, level].

    Each book is bought at the start of a period, and held.
    """
    returns = market.returns
    breaches = []
    fit = tp.FilteredEstimator().fit(returns.iloc[first - market.window : first])
    next_row = first
    for row in range(market.window, len(returns) - _HORIZON + 1, _HORIZON):
        if first <= row < first + markets.STEP:
            if row > next_row:
                fit = fit.update(returns.iloc[next_row:row])
                next_row = row
            law = fit.forecast(_HORIZON, n_paths=_PATHS, random_state=row)
            outcomes = books @ ((1 + returns.iloc[row : row + _HORIZON]).prod() - 1).to_numpy()
            limits = [law.portfolio(book).ppf(1 - np.array(_LEVELS)) for book in books]
            breaches.append(outcomes[:, None] < limits)
    return breaches


def ten_days(folder: Path, seed: int) -> Iterator[str]:
    """Yield a table of the breaches of ten-day VaR, in periods that do not overlap."""
    by_market = []
    for market in markets.league(folder).values():
        books = np.stack([*market.books(seed).values()], axis=1)
        jobs = (
            delayed(_without_warnings)(_breaches, market, *x)
            for x in zip(market.fits(), books, strict=True)
        )
        by_market.append(np.array([period for fit in Parallel(-1)(jobs) for period in fit]))
    pooled = np.concatenate(by_market)
    rows = []
    for k, level in enumerate(_LEVELS):
        series = [book for breaches in by_market for book in breaches[..., k].T]
        passing = np.mean([binomtest(x.sum(), len(x), 1 - level).pvalue >= 0.05 for x in series])
        rates = pooled[..., k].mean(), pooled[:, 0, k].mean()
        rows.append([f"{100 * level:g}%", *(f"{x:.2%}" for x in rates), f"{passing:.0%}"])
    header = ["Level", "Breaches", "Of equal weights", "Pass a binomial test"]
    yield markdown(f"Ten days, in {len(pooled)} periods", header, rows)


def _without_warnings(job, *arguments):
    """Run a job without the warnings that fits give of bad ticks and panics in raw prices."""
    with warnings.catch_warnings(action="ignore", category=tp.TailparityWarning):
        return job(*arguments)
