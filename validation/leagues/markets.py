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
    """A market's simple returns, and the number of rows in each fit."""

    returns: pd.DataFrame
    window: int = 1000

    def fits(self) -> range:
        """Return the first row that each fit forecasts."""
        return range(self.window, len(self.returns), STEP)

    def books(self, seed: int) -> dict[str, pd.DataFrame]:
        """Return a table of weights for each kind of book, drawn anew at each fit."""
        rng = np.random.default_rng(seed)
        values = self.returns.to_numpy()
        drawn = np.array([_draw_books(values[t - self.window : t], rng) for t in self.fits()])
        axes = self.returns.index[self.fits()], self.returns.columns
        return {kind: pd.DataFrame(drawn[:, k], *axes) for k, kind in enumerate(KINDS)}


def _draw_books(window: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one book of each kind, in the order of `KINDS`, from a window's returns."""
    n = window.shape[1]
    books = np.zeros((len(KINDS), n))
    n_held = min(5, n)
    books[0] = 1 / n
    books[1] = -1 / n
    for book in books[2:4]:
        book[rng.choice(n, n_held, replace=False)] = rng.dirichlet(np.ones(n_held))
    for book in books[4:6]:
        book += rng.normal(size=n)
        book -= book.mean()
        book *= 2 / np.abs(book).sum()
    for book in books[6:8]:
        book[rng.integers(n)] = 1
    asset = rng.integers(n)
    books[8, asset] = 1
    books[8, np.argsort(np.corrcoef(window.T)[asset])[-2]] = -1
    minimum_variance = np.linalg.solve(np.cov(window.T), np.ones(n))
    books[9] = minimum_variance / minimum_variance.sum()
    return books


def read(folder: Path, name: str) -> pd.DataFrame:
    """Return a file of the market data, by date."""
    return pd.read_csv(folder / name, index_col=0, parse_dates=True)


def _drop_gaps(returns: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns that miss over 1.5% of rows, and then the rows with a gap or no move."""
    kept = returns.loc[:, returns.isna().mean() <= 0.015].dropna()
    return kept[(kept != 0).any(axis=1)]


def to_returns(prices: pd.DataFrame) -> pd.DataFrame:
    """Return simple returns without gaps."""
    return _drop_gaps((prices / prices.shift() - 1).iloc[1:])


def league(folder: Path) -> dict[str, Market]:
    """Return the six markets on which the filtered model's constants were chosen."""
    rates = read(folder, "fx-rates.csv").loc["1999":].drop(columns="DEXCHUS").dropna(how="all")
    return {
        "Dow": Market(to_returns(read(folder, "dow30.csv.gz"))),
        "Dow from 1987": Market(
            _drop_gaps(np.expm1(read(folder, "dow30-1987-log-returns.csv.gz")))
        ),
        "Funds": Market(to_returns(read(folder, "multi-asset-etfs.csv"))),
        "Sectors": Market(to_returns(read(folder, "sector-etfs.csv").iloc[:, :10])),
        "FTSE": Market(to_returns(read(folder, "ftse100.csv.gz"))),
        "Currencies": Market(to_returns(rates)),
    }


def others(folder: Path) -> dict[str, Market]:
    """Return harder markets: dirty prices, near twins, almost as many assets as rows, and weeks."""
    yields = read(folder, "us-zero-yields.csv.gz")
    stocks = load_sp500_dataset()
    bonds = np.exp(-yields / 100 * np.arange(1, 31)).iloc[:, [0, 1, 2, 4, 6, 9, 14, 19, 29]]
    return {
        "20 US stocks": Market(to_returns(stocks)),
        "... by week": Market(to_returns(stocks.resample("W-FRI").last()), 250),
        "Euro Stoxx, uncleaned": Market(to_returns(read(folder, "eurostoxx50-uncleaned.csv.gz"))),
        "Zero-coupon bonds": Market(to_returns(bonds)),
        "471 stocks": Market(to_returns(read(folder, "sp500-471.csv.gz")), 500),
    }
