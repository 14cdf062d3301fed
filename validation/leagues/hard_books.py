"""Hedged, global and young books, on which a model of single stocks goes wrong."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from papers.tables import markdown

import tailparity as tp
from leagues import markets

_PATHS = 4000
_LEVEL = 0.975


class Case(NamedTuple):
    """Books that are forecast together, out of sample."""

    table: pd.DataFrame
    books: Callable[[pd.DataFrame], dict[str, pd.Series]]  # by name, from the fitted rows
    window: int = 1000
    horizon: int = 1
    every: int = 1  # rows between forecasts
    refit: int = 120  # rows between fits
    changes: tuple[str, ...] = ()


def _least_variance(covariance: pd.DataFrame) -> pd.Series:
    weights = np.linalg.solve(covariance, np.ones(len(covariance)))
    return pd.Series(weights / weights.sum(), covariance.columns)


def _hedged(folder: Path, seed: int) -> Iterator[Case]:
    """Yield funds against their indexes, and hedges along a curve."""
    rng = np.random.default_rng(seed)
    all_markets = markets.league(folder) | markets.others(folder)

    def tilted(window: pd.DataFrame) -> dict[str, pd.Series]:
        tilts = pd.Series(rng.normal(size=window.shape[1] - 1), window.columns[:-1])
        weights = 1 / len(tilts) + 0.02 * (tilts - tilts.mean()) / tilts.std()
        return {"The Dow with 2% tilts, against its index": _against_index(weights)}

    def sampled(window: pd.DataFrame) -> dict[str, pd.Series]:
        weights = pd.Series(1 / 150, rng.choice(window.columns[:-1], 150, replace=False))
        return {"150 of 200 stocks, against the index of all": _against_index(weights)}

    def replicated(window: pd.DataFrame) -> dict[str, pd.Series]:
        funds = window.drop(columns="index")
        weights = pd.Series(np.linalg.lstsq(funds, window["index"])[0], funds.columns)
        return {"Nine sector funds against SPY": _against_index(weights)}

    dow = all_markets["Dow"].returns
    yield Case(dow.assign(index=dow.mean(axis=1)), tilted)
    stocks = all_markets["471 stocks"].returns.iloc[:, :200].copy()
    yield Case(stocks.assign(index=stocks.mean(axis=1)), sampled, window=500)
    funds = markets.to_returns(markets.read(folder, "sector-etfs.csv"))
    funds = funds.filter(regex="^XL").assign(index=funds["SPY"])
    yield Case(funds, replicated)
    yield Case(
        all_markets["Zero-coupon bonds"].returns,
        lambda window: {"Least variance of nine zero-coupon bonds": _least_variance(window.cov())},
    )


def _against_index(weights: pd.Series) -> pd.Series:
    return pd.concat([weights, pd.Series({"index": -1.0})])


def _lagging(folder: Path) -> Iterator[Case]:
    """Yield markets that close at different times, and appraised prices."""
    prices = markets.read(folder, "world-indexes.csv.gz")
    six = ["GSPC", "N225", "FTSE", "GDAXI", "HSI", "AXJO"]
    books = {
        "Six world indexes": pd.Series(1 / 6, six),
        "Long Japan and short the US": pd.Series({"N225": 1.0, "GSPC": -1.0}),
    }
    yield Case(markets.to_returns(prices[six].dropna()), lambda _: books, horizon=10, every=10)
    others = markets.to_returns(prices.drop(columns=six).loc["2008-06":].ffill())
    yield Case(
        others,
        lambda window: {f"{window.shape[1]} other world indexes": _equal(window.columns)},
        horizon=10,
        every=10,
    )
    yield Case(
        markets.read(folder, "hedge-funds-monthly-returns.csv"),
        lambda window: {"Hedge fund indexes, monthly": _equal(window.columns)},
        window=100,
        horizon=6,
        refit=3,
    )


def _equal(assets: pd.Index) -> pd.Series:
    return pd.Series(1 / len(assets), assets)


def _across_classes(folder: Path, seed: int) -> Iterator[Case]:
    """Yield the futures, the Treasury curve, and a table of every kind of risk factor."""
    rng = np.random.default_rng(seed)

    def of_futures(window: pd.DataFrame) -> dict[str, pd.Series]:
        sizes = 1 / window.std()
        return {
            "Futures, by inverse volatility": sizes,
            "Futures, with random signs": sizes * rng.choice([-1, 1], len(sizes)),
        }

    futures = markets.read(folder, "futures-84.csv.gz").loc["2010":].pct_change().iloc[1:]
    futures = futures[(futures.fillna(0) != 0).any(axis=1)]
    for horizon, every in (1, 3), (10, 10):
        yield Case(futures, of_futures, horizon=horizon, every=every)

    yields = 100 * markets.read(folder, "us-treasury-par-yields.csv.gz").loc["1994":]
    curve = yields.drop(columns=["1M", "30Y"]).dropna().diff().iloc[1:]
    books = {
        "Treasury yields: a ladder": -_equal(curve.columns),
        "Treasury yields: 2 against 10 years": pd.Series({"2Y": 1.0, "10Y": -1.0}),
        "Treasury yields: a butterfly": pd.Series({"5Y": 1.0, "7Y": -2.0, "10Y": 1.0}),
    }
    for horizon, every in (1, 3), (10, 10):
        yield Case(curve, lambda _: books, horizon=horizon, every=every, changes=tuple(curve))

    # Each column moves since its own last close, and has a gap where its market was shut.
    indexes = markets.read(folder, "world-indexes.csv.gz")[["GSPC", "GDAXI", "N225"]]
    rates = markets.read(folder, "ecb-fx.csv.gz")[["USD", "JPY", "GBP"]]
    vix = np.log(markets.read(folder, "vix-spx.csv.gz")["VIX"])
    levels = yields[["2Y", "5Y", "10Y"]].join(vix, how="outer")
    moves = [column.dropna().pct_change() for _, column in indexes.join(rates, how="outer").items()]
    moves += [column.dropna().diff() for _, column in levels.items()]
    factors = pd.concat(moves, axis=1, sort=True).loc["2008-02":"2026-03"].dropna(how="all")

    def of_factors(window: pd.DataFrame) -> dict[str, pd.Series]:
        signs = np.where(window.columns.isin(indexes.columns), 1, -1)
        return {"Indexes, currencies, yields and the VIX": signs / window.std()}

    for horizon, every in (1, 3), (10, 10):
        yield Case(factors, of_factors, horizon=horizon, every=every, changes=tuple(levels))


def _forecast(case: Case, first: int, window: pd.DataFrame, books: dict) -> list[tuple]:
    """Return one fit's records: a book, its squared error over its variance, and any breach."""
    table = case.table[window.columns]
    changes = list(case.changes)
    records = []
    with warnings.catch_warnings(action="ignore", category=tp.TailparityWarning):
        fit = tp.FilteredEstimator().fit(window, changes=changes)
        last = min(first + case.refit, len(table) - case.horizon + 1)
        for row in range(first, last, case.every):
            if row > first:
                fit.update(table.iloc[row - case.every : row])
            law = fit.forecast(case.horizon, n_paths=_PATHS, random_state=row)
            ahead = table.iloc[row : row + case.horizon]
            outcomes = (1 + ahead).prod() - 1
            outcomes[changes] = ahead[changes].sum()
            for name, weights in books.items():
                held = law.portfolio(weights.to_dict())
                outcome = weights @ outcomes[weights.index]
                squared_error = (outcome - held.mean()) ** 2 / held.var()
                records.append((name, squared_error, outcome < held.ppf(1 - _LEVEL)))
    return records


def calibration(folder: Path, seed: int) -> Iterator[str]:
    """Yield the table of realized over forecast volatility, and of the breaches of VaR."""
    rows = []
    for case in *_hedged(folder, seed), *_lagging(folder), *_across_classes(folder, seed):
        jobs = []
        for first in range(case.window, len(case.table) - case.horizon + 1, case.refit):
            window = case.table.iloc[first - case.window : first]
            window = window.loc[:, (window.abs() > 0).sum() >= 50]
            jobs.append(delayed(_forecast)(case, first, window, case.books(window)))
        records = [record for fit in Parallel(-1)(jobs) for record in fit]
        results = pd.DataFrame(records, columns=["book", "squared_error", "breach"])
        for name, result in results.groupby("book", sort=False):
            ratio = np.sqrt(result.squared_error.mean())
            figures = [f"{ratio:.2f}", f"{result.breach.mean():.1%}"]
            rows.append([name, str(case.horizon), str(len(result)), *figures])
    header = ["Book", "Periods", "Forecasts", "Realized over forecast", "Breaches at 97.5%"]
    yield markdown("Hard books", header, rows)


def single_days(folder: Path, seed: int) -> Iterator[str]:
    """Yield a table of the model's own optimum, a young asset, unrelated assets and a collapse."""
    stocks = markets.others(folder)["471 stocks"].returns
    with warnings.catch_warnings(action="ignore", category=tp.TailparityWarning):
        rows = [_own_optimum(stocks), _young_asset(stocks), _unrelated_assets(folder)]
    yield markdown("Hard days", ["Case", "Result"], [*rows, _collapse(folder)])


def _fit(returns: pd.DataFrame) -> tp.Smoothed:
    return tp.FilteredEstimator().fit(returns).distribution_


def _own_optimum(stocks: pd.DataFrame) -> list[str]:
    variances = []
    for row in range(500, len(stocks) - 4, 40):
        covariance = _fit(stocks.iloc[row - 500 : row]).cov()
        weights = _least_variance(covariance)
        week = stocks.iloc[row : row + 5] @ weights
        variances.append([weights @ covariance @ weights, (week**2).mean()])
    forecast, realized = np.transpose(variances)
    ratio = np.sqrt(np.mean(realized / forecast))
    volatility = np.sqrt(252 * realized.mean())
    return ["Its own least variance with shorts, 471 stocks", f"{ratio:.2f}; {volatility:.1%}"]


def _young_asset(stocks: pd.DataFrame) -> list[str]:
    whole = stocks.loc[:"2017"].iloc[-500:]
    young = whole.assign(KO=whole["KO"].iloc[-25:])
    measure = tp.ExpectedShortfall(_LEVEL)
    weights = (tp.risk_budgeting(_fit(x), measure).weights["KO"] for x in (young, whole))
    return ["KO in parity, with 25 returns; with all", "; ".join(f"{x:.2%}" for x in weights)]


def _unrelated_assets(folder: Path) -> list[str]:
    funds = markets.read(folder, "bond-and-option-etfs.csv.gz")[["SPY", "SHY", "TLT"]]
    gold = markets.read(folder, "multi-asset-etfs.csv")["IAU"]
    rates = markets.read(folder, "fx-rates.csv").drop(columns="DEXCHUS")
    returns = funds.join(gold).join(rates).ffill().pct_change().loc[:"2018-02-05"].iloc[-1000:]
    laws = (_fit(x) for x in (returns[["SPY"]], returns[["SPY", "SHY"]], returns))
    figures = "; ".join(f"{law.marginal('SPY').value_at_risk(0.99):.1%}" for law in laws)
    return ["SPY on 2018-02-05: alone; with SHY; with gold, bonds and currencies", figures]


def _collapse(folder: Path) -> list[str]:
    returns = markets.league(folder)["Dow from 1987"].returns.loc[:"2008-09-17"].iloc[-1000:]
    figures = []
    for table in returns[["AIG"]], returns:
        with warnings.catch_warnings(record=True, action="always") as caught:
            var = _fit(table).marginal("AIG").value_at_risk(0.99)
        is_warned = any("over 100%" in str(warning.message) for warning in caught)
        figures.append(f"{var:.0%}, {'with a' if is_warned else 'without'} warning")
    return ["AIG on 2008-09-17: alone; in the Dow", "; ".join(figures)]
