"""A league table of one-day risk forecasts for equal weights: 1000 rows, refitted every 20."""

from collections.abc import Iterator

import pandas as pd

import tailparity as tp
from papers.tables import Setting, markdown

LEVELS = [0.95, 0.975, 0.99]
MODELS = {
    "Historical": tp.EmpiricalEstimator(),
    "Gaussian": tp.GaussianEstimator(),
    "t": tp.MGHypEstimator("t"),
    "NIG": tp.MGHypEstimator("nig"),
    "COMFORT Gaussian": tp.ComfortEstimator("gaussian"),
    "COMFORT NIG": tp.ComfortEstimator("nig"),
    "COMFORT t": tp.ComfortEstimator("t"),
    "... skewed": tp.ComfortEstimator("t", True),
    "... GJR": tp.ComfortEstimator("t", False, "gjr"),
    "... DCC": tp.ComfortEstimator("t", False, "garch", "dcc"),
    "... empirical": tp.ComfortEstimator("t", innovations="empirical"),
    "... GJR, empirical": tp.ComfortEstimator("t", False, "gjr", "ccc", "empirical"),
    "... GJR, DCC, empirical": tp.ComfortEstimator("t", False, "gjr", "dcc", "empirical"),
}


def _table(title: str, returns: pd.DataFrame, setting: Setting) -> str:
    rows = []
    for number, (name, model) in enumerate(MODELS.items()):
        options = {"step": 20, "level": LEVELS, **setting.running(f"league-{title}-{number}")}
        tests = tp.backtest_risk(returns, model, 1 / returns.shape[1], window=1000, **options)
        *_, middle, last = found = [tests[level].summary() for level in LEVELS]
        rates = (f"{x.breach_rate:.2%}{'*' * (x.kupiec_p < 0.05)}" for x in found)
        tail = f"{last.kupiec_p:.3f}", f"{middle.es_p:.3f}", f"{middle.fz_score:.3f}", last.failures
        rows.append([name, *rates, *tail])
    header = [
        "Model",
        "95%",
        "97.5%",
        "99%",
        "Kupiec p, 99%",
        "ES p, 97.5%",
        "FZ score, 97.5%",
        "Failed",
    ]
    return markdown(f"{title}, {returns.shape[1]} assets, {len(returns) - 1000} days", header, rows)


def tables(setting: Setting) -> Iterator[str]:
    """Breach rates, with a star where Kupiec's test rejects at 5%."""
    for title, name, columns in (
        ("Dow", "dow30.csv.gz", slice(None)),
        ("Funds", "multi-asset-etfs.csv", slice(None)),
        ("Sectors", "sector-etfs.csv", slice(10)),
    ):
        yield _table(
            title, tp.read_returns(setting.data / name).iloc[:, columns].dropna(axis=1), setting
        )
