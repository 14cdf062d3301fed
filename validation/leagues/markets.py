"""The league's markets, and the books that are held in each."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from skfolio.datasets import load_sp500_dataset

STEP = 125  # rows between fits
KINDS = [
    "equal weights",
    "the same, short",
    *(f"{kind} {k}" for kind in ("five assets", "dollar-neutral", "one asset") for k in (1, 2)),
    "pair",
    "minimum variance",
]


class Market(NamedTuple):
    """Simple returns, and the rows in each fit."""

    returns: pd.DataFrame
    window: int = 1000

    def fits(self) -> range:
        """The first row that each fit forecasts."""
        return range(self.window, len(self.returns), STEP)

    def books(self, seed: int) -> dict[str, pd.DataFrame]:
        """By kind: weights that are drawn anew at each fit."""
        rng, values = np.random.default_rng(seed), self.returns.to_numpy()
        drawn = np.array([_books(values[t - self.window : t], rng) for t in self.fits()])
        axes = self.returns.index[self.fits()], self.returns.columns
        return {kind: pd.DataFrame(drawn[:, k], *axes) for k, kind in enumerate(KINDS)}


def _books(window: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    n = window.shape[1]
    books, few = np.zeros((len(KINDS), n)), min(5, n)
    books[0], books[1] = 1 / n, -1 / n
    for book in books[2:4]:
        book[rng.choice(n, few, replace=False)] = rng.dirichlet(np.ones(few))
    for book in books[4:6]:
        book += rng.normal(size=n)
        book -= book.mean()
        book *= 2 / np.abs(book).sum()
    for book in books[6:8]:
        book[rng.integers(n)] = 1
    asset = rng.integers(n)
    books[8, asset], books[8, np.argsort(np.corrcoef(window.T)[asset])[-2]] = 1, -1
    least = np.linalg.solve(np.cov(window.T), np.ones(n))
    books[9] = least / least.sum()
    return books


def _table(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / name, index_col=0, parse_dates=True)


def _whole(returns: pd.DataFrame) -> pd.DataFrame:
    """Without columns that miss over 1.5% of rows, and then rows that have a gap or no move."""
    kept = returns.loc[:, returns.isna().mean() <= 0.015].dropna()
    return kept[(kept != 0).any(axis=1)]


def _of_prices(prices: pd.DataFrame) -> pd.DataFrame:
    return _whole((prices / prices.shift() - 1).iloc[1:])


def league(folder: Path) -> dict[str, Market]:
    """The six on which the filtered model's constants were chosen."""
    rates = _table(folder, "fx-rates.csv").loc["1999":].drop(columns="DEXCHUS").dropna(how="all")
    return {
        "Dow": Market(_of_prices(_table(folder, "dow30.csv.gz"))),
        "Dow from 1987": Market(_whole(np.expm1(_table(folder, "dow30-1987-log-returns.csv.gz")))),
        "Funds": Market(_of_prices(_table(folder, "multi-asset-etfs.csv"))),
        "Sectors": Market(_of_prices(_table(folder, "sector-etfs.csv").iloc[:, :10])),
        "FTSE": Market(_of_prices(_table(folder, "ftse100.csv.gz"))),
        "Currencies": Market(_of_prices(rates)),
    }


def others(folder: Path) -> dict[str, Market]:
    """Harder ones: dirty prices, near twins, almost as many assets as rows, and weeks."""
    yields, stocks = _table(folder, "us-zero-yields.csv.gz"), load_sp500_dataset()
    bonds = np.exp(-yields / 100 * np.arange(1, 31)).iloc[:, [0, 1, 2, 4, 6, 9, 14, 19, 29]]
    return {
        "20 US stocks": Market(_of_prices(stocks)),
        "... by week": Market(_of_prices(stocks.resample("W-FRI").last()), 250),
        "Euro Stoxx, uncleaned": Market(_of_prices(_table(folder, "eurostoxx50-uncleaned.csv.gz"))),
        "Zero-coupon bonds": Market(_of_prices(bonds)),
        "471 stocks": Market(_of_prices(_table(folder, "sp500-471.csv.gz")), 500),
    }
