"""The applications in Roncalli and Weisang's slides, on market data.

Usage: ``python validation/factors.py DATA FACTORS OUT``. DATA is the folder that
docs/evidence/benchmarks.md describes, FACTORS is Kenneth French's daily file of three factors, and
OUT gets the plots.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tailparity as tp

MEASURES = tp.Volatility(), tp.ExpectedShortfall(0.8), tp.ModifiedVaR(0.99)
BONDS = {  # face values by maturity in years
    "#1": dict.fromkeys(range(1, 11), 1),
    "#2": dict(enumerate([-2] * 5 + [1] * 5, 1)),
    "#3": dict(enumerate([10] * 5 + [4] * 5, 1)),
    "#4": dict(enumerate([53, -8, -7, -6, -5, -4, 0, 3, 3, 3], 1)),
    "50/50": {2: 1.145, 5: -1, 10: 0.316},
    "Cash-neutral": {2: 0.573, 5: -1, 10: 0.474},
    "Maturity-weighted": {2: 0.859, 5: -1, 10: 0.395},
    "Regression-weighted": {2: 0.763, 5: -1, 10: 0.422},
}


def shares(allocation: tp.FactorAllocation) -> pd.Series:
    """Return the factors' risk shares, and the residual's."""
    return allocation.to_frame()["share"]


def hedge_funds(data: Path) -> pd.DataFrame:
    """Return the risk shares of four principal components, under asset and factor parity."""
    returns = tp.read_returns(data / "hedge-funds-monthly-returns.csv", kind="returns")
    law = tp.Empirical(returns)
    model = tp.pca_loadings(returns, 4)
    rows = {}
    for measure in MEASURES:
        try:
            weights = tp.risk_budgeting(law, measure).weights
            rows[f"{measure}, by asset"] = shares(
                tp.factor_risk_contributions(law, weights, model, measure)
            )
        except tp.NoSolutionError as error:
            print(error)
        rows[f"{measure}, by factor"] = shares(tp.minimum_concentration(law, model, measure))
    return pd.DataFrame(rows).T


def bonds(data: Path) -> pd.DataFrame:
    """Return bond portfolios' risk shares of level, slope and convexity, up to the slides' date."""
    years = np.arange(1, 11)
    yields = pd.read_csv(data / "us-zero-yields.csv.gz", index_col=0, parse_dates=True)
    yields = yields.loc["2003":"2012-06-30"].iloc[:, :10].set_axis(years, axis=1) / 100
    changes = yields.diff().dropna()
    sensitivities = -years * np.exp(-years * yields.iloc[-1])  # of each bond's price to its yield
    loadings = tp.pca_loadings(changes, 3).loadings.set_axis(
        ["level", "slope", "convexity"], axis=1
    )
    law = tp.Empirical(changes)
    rows = {}
    for name, faces in BONDS.items():
        exposures = sensitivities * pd.Series(faces).reindex(years, fill_value=0)
        rows[name] = shares(tp.factor_risk_contributions(law, exposures, loadings, tp.Volatility()))
    return pd.DataFrame(rows).T


def sectors(data: Path, french: Path) -> pd.DataFrame:
    """Return the Fama-French risk shares of sector funds and mixes, under a skewed NIG law."""
    table = pd.read_csv(french, skiprows=3, index_col=0).dropna()
    factors = table.set_axis(pd.to_datetime(table.index.astype(str), format="%Y%m%d")) / 100
    returns = tp.read_returns(data / "sector-etfs.csv").iloc[:, :10].loc[: factors.index[-1]]
    model = tp.regression_loadings(returns, factors[["Mkt-RF", "SMB", "HML"]])
    law = tp.MGHypEstimator("nig", True).fit(returns).distribution_
    measure = tp.ExpectedShortfall(0.95)
    held = dict(zip(returns, np.eye(10), strict=True))
    held |= {"Equal weights": 0.1, "ES parity": tp.risk_budgeting(law, measure).weights}
    rows = {
        x: shares(tp.factor_risk_contributions(law, w, model, measure)) for x, w in held.items()
    }
    return pd.DataFrame(rows).T


def main(data: Path, french: Path, out: Path) -> None:
    """Print each table of shares, and plot it."""
    out.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings(action="default"):
        tables = {
            "hedge-funds": hedge_funds(data),
            "bonds": bonds(data),
            "sectors": sectors(data, french),
        }
    for name, table in tables.items():
        print(f"\n{name}\n{table.to_string(float_format='{:.1%}'.format)}")
        colours = [*plt.color_sequences["tab10"][: table.shape[1] - 1], "lightgrey"]
        axes = (100 * table[::-1]).plot.barh(stacked=True, color=colours, figsize=(9, 4.5))
        axes.set(xlabel="Share of the risk, %", title=name.replace("-", " ").capitalize())
        axes.axvline(0, color="black", linewidth=0.8)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        plt.savefig(out / f"{name}.png", dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
