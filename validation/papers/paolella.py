"""Tables 1 to 3 of Paolella, Polak and Walker: daily refits, log returns, no drift."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import tailparity as tp
from papers.tables import Setting, markdown

ES = tp.ExpectedShortfall(0.95)
HEADER = ["Rule", "Law", "Daily volatility %", "Total return %", "Turnover %", "Sharpe", "At 10 bp"]
# As in HEADER, for the Gaussian, t, NIG and Laplace laws.
PRINTED = {
    1: {
        "minimum risk": """
            0.9092  99.24  0.712 0.404 0.392   0.9127 107.91  0.681 0.438 0.426
            0.9120 109.08  0.640 0.443 0.432   0.9123 108.73  0.665 0.441 0.430""",
        "parity": """
            1.1155 105.02  0.138 0.349 0.347   1.1192 106.45  0.123 0.352 0.350
            1.1196 106.55  0.120 0.352 0.351   1.1197 106.55  0.121 0.352 0.351""",
        "1/n": "1.2075 104.21 0 0.320 0.320",
    },
    2: {
        "minimum risk": """
            0.0536   4.83  0.587 0.811 0.638   0.0515   5.21  0.270 0.909 0.826
            0.0525   5.17  0.210 0.885 0.822   0.0527   5.48  0.431 0.933 0.805""",
        "parity": """
            0.1302  10.07  0.110 0.695 0.682   0.1315  10.17  0.098 0.695 0.684
            0.1319  10.34  0.101 0.705 0.693   0.1319  10.36  0.102 0.706 0.694""",
        "mean-ES": """
            0.2204  30.40  1.841 1.240 1.107   0.1448  20.05  0.809 1.245 1.156
            0.1276  17.31  0.617 1.220 1.143   0.1207  16.40  0.567 1.221 1.147""",
        "1/n": "0.6180 19.73 0 0.287 0.287",
    },
    3: {
        "minimum risk": """
            0.9071  94.64 16.032 0.386 0.106   0.9063 110.07 12.470 0.450 0.231
            0.9068 108.55 12.753 0.443 0.221   0.9061 112.74 12.472 0.461 0.242""",
        "parity": """
            1.0980 106.02  3.663 0.358   nan   1.1024 108.74  2.634 0.365   nan
            1.1024 109.00  2.590 0.366 0.329   1.1022 109.32  2.549 0.367 0.331""",
    },
}
FAMILIES = "gaussian", "t", "nig", "laplace"
RULES = {
    # The paper's minimum-risk rule leaves the mean out: its ES and variance portfolios coincide.
    "minimum risk": (tp.minimum_risk, tp.ExpectedShortfall(0.95, centered=True)),
    "parity": (tp.risk_budgeting, ES),
    "mean-ES": (partial(tp.minimum_risk, min_return=0.05 / 252), ES),
    "1/n": (tp.equal_weights, ES),
}


def _model(family: str, table: int) -> object:
    if table == 3:
        return tp.ComfortEstimator(family)
    return tp.GaussianEstimator() if family == "gaussian" else tp.MGHypEstimator(family)


def _table(table: int, title: str, returns: pd.DataFrame, window: int, setting: Setting) -> str:
    """Run one table's strategies, and return it as Markdown."""
    printed = {
        f"{rule}|{family}": figures
        for rule, text in PRINTED[table].items()
        for family, figures in zip(FAMILIES, np.reshape(text.split(), (-1, 5)), strict=False)
    }
    strategies = {
        x: tp.Strategy(_model(x.split("|")[1], table), *RULES[x.split("|")[0]]) for x in printed
    }
    options = {"drift": False, "log_returns": True, **setting.running(f"paolella-{table}")}
    run = tp.walk_forward(np.log1p(returns), strategies, window=window, **options)
    summary = run.summary()
    net = run.net_sharpe([10])[10]
    rows = []
    for name, theirs in printed.items():
        row = summary.loc[name]
        figures = 100 * row.volatility, 100 * run.returns[name].sum(), 100 * row.turnover
        ours = map(format, (*figures, row.sharpe, net[name]), (".4f", ".2f", ".3f", ".3f", ".3f"))
        cells = [x if y == "nan" else f"{x} ({y})" for x, y in zip(ours, theirs, strict=True)]
        rule, family = name.split("|")
        rows.append([rule, "" if rule == "1/n" else family, *cells])
    heading = f"Table {table}: {title}, {len(run.returns)} days, {len(run.failures)} failed windows"
    return markdown(heading, HEADER, rows)


def tables(setting: Setting) -> Iterator[str]:
    """Yield Tables 1 to 3: our figures, with the paper's in brackets."""
    dow = tp.read_returns(setting.data / "dow30.csv.gz").dropna(axis=1)
    funds = tp.read_returns(setting.data / "multi-asset-etfs.csv")["2008-01-03":"2017-12-29"]
    yield _table(1, "Dow stocks", dow, 1000, setting)
    yield _table(2, "multi-asset funds", funds, 750, setting)
    yield _table(3, "Dow stocks under COMFORT", dow, 1000, setting)
