"""The recipes for trading less under the filtered model, that docs/evidence/wealth.md describes.

Usage: ``python validation/turnover.py DATA [--cache FOLDER] [--grid] [MARKET...]``. DATA is the
folder that docs/evidence/benchmarks.md describes. With a cache, each window is fitted only once,
also from run to run. ``--grid`` tries all the settings among which the recipe was chosen.
"""

import argparse
import pickle
import tempfile
from itertools import product
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from leagues.markets import read
from sklearn.base import BaseEstimator

import tailparity as tp

WINDOW = 1000
TARGET = 0.10
RECIPE = 0.25, 0.15  # trade_fraction and volatility_band
GRID = list(product((0.5, 0.25, 0.1), (0.05, 0.1, 0.15, 0.2)))
MODELS = {"NIG": tp.MGHypEstimator, "filtered": tp.FilteredEstimator}


class Cached(BaseEstimator):
    """One of `MODELS`, whose laws are kept in a folder."""

    def __init__(self, model: str, folder: str) -> None:
        self.model = model
        self.folder = folder

    def fit(self, returns: pd.DataFrame) -> "Cached":
        """Find the law of these returns in the folder, or fit it."""
        path = Path(self.folder) / f"{self.model}-{joblib.hash(returns.to_numpy())}.pickle"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(pickle.dumps(MODELS[self.model]().fit(returns).distribution_))
        self.distribution_ = pickle.loads(path.read_bytes())
        return self


def read_funds(data: Path) -> tuple[pd.DataFrame, dict]:
    """Return the eight funds' returns, and their terms. The short Treasury fund is levered too."""
    return read(data, "multi-asset-etfs.csv").pct_change().iloc[1:], {"cost_bps": 10}


def read_funds_and_cash(data: Path) -> tuple[pd.DataFrame, dict]:
    """Return seven of those funds, and their terms. The short Treasury fund is their cash."""
    returns, terms = read_funds(data)
    return returns.drop(columns="SHY"), terms | {"cash_rate": returns["SHY"]}


def read_futures(data: Path) -> tuple[pd.DataFrame, dict]:
    """Return the futures' returns, and their terms. Each joins once it has a window of data."""
    returns = read(data, "futures-84.csv.gz").loc["2002":].pct_change(fill_method=None).iloc[1:]
    return returns, {"cost_bps": 2, "futures": returns.columns}


MARKETS = {"funds": read_funds, "funds-and-cash": read_funds_and_cash, "futures": read_futures}


def compare(returns: pd.DataFrame, terms: dict, cache: str, recipes: list) -> pd.DataFrame:
    """Return the turnover and the control of risk of monthly ES parity, under each recipe."""
    target = tp.Constraints(yearly_volatility=TARGET, max_gross=20)

    def make(model: str, **trading: float) -> tp.Strategy:
        return tp.Strategy(Cached(model, cache), constraints=target, **trading)

    strategies = {"NIG": make("NIG"), "filtered": make("filtered")}
    strategies["0.25 of the way, no band"] = make("filtered", trade_fraction=0.25)
    for fraction, band in recipes:
        name = f"{fraction} of the way, band {band}"
        strategies[name] = make("filtered", trade_fraction=fraction, volatility_band=band)
    run = tp.walk_forward(returns, strategies, window=WINDOW, step="monthly", **terms)
    print(run.settings[0])

    summary = run.summary()
    quarterly = run.gross_returns.resample("QE").std().iloc[1:-1] * 252**0.5
    gross = pd.Series({name: x.abs().sum(axis=1).mean() for name, x in run.weights.items()})
    return pd.DataFrame(
        {
            "turnover": summary["turnover"],
            "of_gross": summary["turnover"] / gross,
            "volatility": summary["annual_volatility"],
            "miss": np.sqrt((np.log(quarterly / TARGET) ** 2).mean()),
            "worst_quarter": quarterly.max(),
            "drawdown": summary["max_drawdown"],
            "gross_sharpe": run.net_sharpe([0])[0],
            "net_sharpe": summary["sharpe"],
            "failures": summary["failures"],
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("markets", nargs="*", help=", ".join(MARKETS))
    parser.add_argument("--cache")
    parser.add_argument("--grid", action="store_true")
    options = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as temporary:
        for market in options.markets or MARKETS:
            table = compare(
                *MARKETS[market](options.data),
                options.cache or temporary,
                GRID if options.grid else [RECIPE],
            )
            print(table.round(3).to_string(), flush=True)
