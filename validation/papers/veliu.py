"""Veliu's six strategies and his subsets, in sections 3.5 and 3.6: weekly, 208 rows, step 4."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import tailparity as tp
from papers.tables import Setting, markdown

VOLATILITY = tp.Volatility()
ES = tp.ExpectedShortfall(0.9)
# The weekly mean, volatility and 90% ES in percent, for the FTSE 100 and then the Nikkei 225.
STRATEGIES = {
    "Volatility parity": (tp.risk_budgeting, VOLATILITY, "0.140 2.44 4.60 0.041 2.94 5.57"),
    "Minimum variance": (tp.minimum_risk, VOLATILITY, "0.180 1.91 3.38 0.003 2.38 4.20"),
    "Naive ES parity": (tp.naive_risk_parity, ES, "0.133 2.46 4.64 0.045 3.02 5.72"),
    "ES parity": (tp.risk_budgeting, ES, "0.142 2.39 4.48 0.036 2.89 5.44"),
    "Minimum ES": (tp.minimum_risk, ES, "0.150 1.94 3.52 0.027 2.32 4.15"),
    "Equal weights": (tp.equal_weights, ES, "0.144 2.72 5.20 0.045 3.20 6.11"),
    "Subset, volatility": (tp.subset_risk_parity, VOLATILITY, "0.169 1.94 3.54 0.016 2.37 4.34"),
    "Subset, naive ES": (
        partial(tp.subset_risk_parity, naive=True),
        ES,
        "0.175 1.91 3.43 0.038 2.39 4.33",
    ),
    "Subset, ES": (tp.subset_risk_parity, ES, "0.171 1.92 3.45 0.032 2.40 4.34"),
}


def _table(name: str, returns: pd.DataFrame, printed: slice, setting: Setting) -> str:
    """Run the strategies on one market, and return its table as Markdown."""
    strategies = {
        x: tp.Strategy(tp.EmpiricalEstimator(), *entry[:2]) for x, entry in STRATEGIES.items()
    }
    run = tp.walk_forward(
        returns, strategies, window=208, step=4, drift=False, **setting.running(name)
    )
    rows = []
    for label, row in run.summary(level=0.9).iterrows():
        ours = f"{100 * row['mean']:.3f}", f"{100 * row.volatility:.2f}", f"{100 * row.es:.2f}"
        pairs = zip(ours, STRATEGIES[label][2].split()[printed], strict=True)
        rows.append([label, *(f"{x} ({y})" for x, y in pairs), f"{row.holdings:.0f}"])
    title = f"{name}, {len(run.returns)} weeks, {len(run.failures)} failed windows"
    return markdown(title, ["Strategy", "Mean %", "Volatility %", "90% ES %", "Holdings"], rows)


def tables(setting: Setting) -> Iterator[str]:
    """Yield the FTSE and Nikkei tables: our figures, with the thesis's in brackets."""
    prices = pd.read_csv(setting.data / "ftse100.csv.gz", index_col=0, parse_dates=True)
    weekly = prices[:"2014-07-04"].resample("W-FRI").last().pct_change(fill_method=None)[1:]
    yield _table("FTSE 100", weekly, np.s_[:3], setting)
    nikkei = tp.read_returns(setting.data / "nikkei225-weekly.csv").drop(columns="Index")
    yield _table("Nikkei 225", nikkei, np.s_[3:], setting)
