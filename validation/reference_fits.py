"""Fits of market data against published figures.

Usage: ``python validation/reference_fits.py DATA``, where DATA is the folder that
docs/evidence/benchmarks.md describes. Exits with 1 if a figure is missed.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import tailparity as tp

# Fiorentini, Calzolari and Panattoni (1996), as the R packages tsgarch and rugarch quote them.
GARCH = pd.DataFrame(
    {
        "coefficient": [-0.00619041, 0.0107613, 0.153134, 0.805974],
        "standard error": [0.00846212, 0.00285271, 0.0265228, 0.0335527],
        "robust standard error": [0.00918935, 0.00649319, 0.0535317, 0.0724614],
    },
    ["mu", "omega", "alpha", "beta"],
)
MIXEDTS_FLOOR = -1010.35


def fund_returns(data: Path) -> pd.Series:
    """Return the standardized log returns of VFIAX over the span of Mercuri and Rroji."""
    returns = tp.read_returns(data / "sector-etfs.csv")["VFIAX"]
    logs = np.log1p(returns["2010-06-24":"2013-07-10"])
    return (logs - logs.mean()) / logs.std()


def garch(data: Path) -> bool:
    """Return whether the GARCH coefficients agree to 4 digits, and their standard errors to 3."""
    returns = pd.read_csv(data / "dem-gbp-returns.csv")["dem2gbp"]
    summary = tp.ComfortEstimator("gaussian").fit(returns).summary()
    tables = summary.parameters, summary.standard_errors, summary.robust_standard_errors
    estimates = pd.concat(
        [table.iloc[0][GARCH.index] for table in tables], axis=1, keys=GARCH.columns
    )
    digits = -np.log10((estimates / GARCH - 1).abs())
    print(f"GARCH(1,1) of DEM/GBP\n{estimates}\n\nDigits that agree\n{digits.round(1)}\n")
    return bool((digits >= [4, 3, 3]).all(axis=None))


def mixedts(data: Path) -> bool:
    """Return whether the MixedTS fit's log-likelihood reaches the floor."""
    fit = tp.MixedTSEstimator().fit(fund_returns(data))
    print(f"MixedTS of VFIAX: log-likelihood {fit.loglik_:.2f}, against a floor of {MIXEDTS_FLOOR}")
    return fit.loglik_ >= MIXEDTS_FLOOR


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(not all([garch(Path(sys.argv[1])), mixedts(Path(sys.argv[1]))]))
