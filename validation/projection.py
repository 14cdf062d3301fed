"""`project_wealth` for 60/40 under each model, beside the lognormal law and a block bootstrap.

Usage: ``python validation/projection.py DATA``. DATA is the folder that
docs/evidence/benchmarks.md describes.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from leagues.markets import read
from scipy.stats import norm

import tailparity as tp

WEIGHTS = pd.Series({"ITOT": 0.6, "TLH": 0.4})
YEARS = 20
LEVELS = [0.05, 0.5, 0.95]
MODELS = {
    "Gaussian": tp.GaussianEstimator(),
    "historical": tp.EmpiricalEstimator(),
    "NIG": tp.MGHypEstimator(),
    "filtered": tp.FilteredEstimator(),
    "COMFORT": tp.ComfortEstimator(),
}


def lognormal(returns: pd.DataFrame, is_uncertain: bool) -> np.ndarray:
    """Return the quantiles of wealth if the mix's log returns are independent and normal."""
    logs = np.log1p(returns @ WEIGHTS)
    n = 252 * YEARS
    spread = logs.std() * np.sqrt(n * (1 + is_uncertain * n / len(logs)))
    return np.exp(n * logs.mean() + spread * norm.ppf(LEVELS))


def block_bootstrap(returns: pd.DataFrame, is_uncertain: bool) -> np.ndarray:
    """Return the quantiles of wealth from blocks of twelve months, which wrap around.

    For the uncertainty of the mean, each path draws on its own resample of the history.
    """
    months = np.log((1 + returns).resample("ME").prod().iloc[1:] @ WEIGHTS).to_numpy()
    blocks = sum(np.roll(months, -lag) for lag in range(12))
    rng = np.random.default_rng(0)
    histories = rng.choice(blocks, (100_000, len(months) // 12 if is_uncertain else YEARS))
    if is_uncertain:
        chosen = rng.integers(histories.shape[1], size=(len(histories), YEARS))
        histories = np.take_along_axis(histories, chosen, axis=1)
    return np.quantile(np.exp(histories.sum(axis=1)), LEVELS)


if __name__ == "__main__":
    returns = read(Path(sys.argv[1]), "multi-asset-etfs.csv")[WEIGHTS.index].pct_change().iloc[1:]
    fits = {name: model.fit(returns) for name, model in MODELS.items()}
    for is_uncertain in (False, True):
        rows = {"lognormal": lognormal(returns, is_uncertain)}
        rows["block bootstrap"] = block_bootstrap(returns, is_uncertain)
        for name, fit in fits.items():
            result = tp.project_wealth(fit, WEIGHTS, years=YEARS, mean_uncertainty=is_uncertain)
            rows[name] = result.quantiles(LEVELS).iloc[-1].to_numpy()
        print("With" if is_uncertain else "Without", "the uncertainty of the mean")
        print(pd.DataFrame(rows, LEVELS).T.round(2), flush=True)
