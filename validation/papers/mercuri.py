"""Figure 2 and Tables 4 and 5 of Mercuri and Rroji, with exact ES beside the modified one."""

from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import tailparity as tp
from papers.tables import Setting, markdown

MEASURES = {
    "Volatility": tp.Volatility(),
    "Modified VaR": tp.ModifiedVaR(0.95),
    "Modified ES": tp.ModifiedES(0.95),
    "Exact ES": tp.ExpectedShortfall(0.95),
}
# By window: the mean daily return in percent of the fund and of three parities; their Gini indices.
PRINTED = """
    -0.0209  0.0278  0.0312  0.0302   0.194 0.247 0.197
     0.0311  0.0189  0.0208  0.0200   0.166 0.248 0.235
     0.2058  0.1654  0.1631  0.1698   0.178 0.222 0.189
     0.0289  0.0235  0.0229  0.0231   0.194 0.247 0.197
    -0.1102 -0.0876 -0.0895 -0.0934   0.198 0.244 0.185
    -0.0867 -0.0442 -0.0455 -0.0491   0.200 0.231 0.198
     0.0466  0.0503  0.0502  0.0509   0.186 0.218 0.203
     0.1315  0.1015  0.1008  0.1034   0.181 0.206 0.177
     0.2940  0.2467  0.2473  0.2564   0.193 0.246 0.150
    -0.1275 -0.0672 -0.0672 -0.0719   0.179 0.233 0.187"""
OVERALL = {"Mean": "0.0393 0.0435 0.0434 0.0439", "Volatility": "1.241 1.090 1.086 1.104"}


def _beside(ours: pd.Series, printed: list[str], form: str) -> list[str]:
    """Format our figures, each followed by the paper's in brackets if it has one."""
    cells = [format(figure, form) for figure in ours]
    for k, figure in enumerate(printed):
        cells[k] += f" ({figure})"
    return cells


def _figure(fund: pd.Series, setting: Setting) -> str:
    """Plot the fund's VaR and ES by tail probability, as in Figure 2, and return their table."""
    law = tp.IndependentComponents([[1]], [tp.MixedTSEstimator().fit(fund).distribution_])
    history = tp.Empirical(fund)
    curves = {}
    for name, curve_law, measure in (
        ("VaR, historical", history, tp.ValueAtRisk),
        ("VaR, exact", law, tp.ValueAtRisk),
        ("VaR, modified", law, tp.ModifiedVaR),
        ("ES, historical", history, tp.ExpectedShortfall),
        ("ES, exact", law, tp.ExpectedShortfall),
        ("ES, modified", law, tp.ModifiedES),
        ("ES, trimmed at 0.5%", history, lambda level: tp.TrimmedES(level, 0.995)),
    ):
        curves[name] = {
            p: 100 * tp.risk_contributions(curve_law, 1, measure(1 - p / 100)).risk
            for p in range(1, 11)
        }
    table = pd.DataFrame(curves)
    _, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True)
    for panel, kind in zip(panels, ("VaR", "ES"), strict=True):
        table.filter(like=kind).plot(ax=panel, xlabel="Tail probability, %", ylabel="Daily loss, %")
    plt.savefig(setting.out / "mercuri-figure-2.png", dpi=90, bbox_inches="tight")
    rows = [[f"{p}%", *table.loc[p].map("{:.2f}".format)] for p in (1, 5, 10)]
    return markdown(
        "Figure 2: VFIAX under a MixedTS law, daily loss in percent", ["Tail", *table], rows
    )


def tables(setting: Setting) -> Iterator[str]:
    """Yield Figure 2 and Tables 4 and 5: our figures, with the paper's in brackets."""
    logs = np.log1p(tp.read_returns(setting.data / "sector-etfs.csv")["2010-06-24":"2013-07-10"])
    yield _figure(logs["VFIAX"], setting)
    strategies = {name: tp.Strategy(tp.ICAEstimator(), measure=x) for name, x in MEASURES.items()}
    options = {"drift": False, "log_returns": True, **setting.running("mercuri")}
    run = tp.walk_forward(logs.iloc[:750, :10], strategies, window=250, step=50, **options)
    returns = 100 * run.returns.assign(VFIAX=logs["VFIAX"])[["VFIAX", *MEASURES]]
    means = returns.groupby(np.arange(500) // 50).mean()
    rows = []
    for k, line in enumerate(PRINTED.strip().splitlines()):
        ginis = pd.Series(
            [tp.concentration(x.iloc[k], normalized=True)["gini"] for x in run.weights.values()]
        )
        rows.append(
            [
                k + 1,
                *_beside(means.iloc[k], line.split()[:4], ".4f"),
                *_beside(ginis, line.split()[4:], ".3f"),
            ]
        )
    overall = [
        [name, *_beside(ours, OVERALL[name].split(), form)]
        for name, ours, form in (
            ("Mean", returns.mean(), ".4f"),
            ("Volatility", returns.std(), ".3f"),
        )
    ]
    title = f"Table 4: mean daily return in percent, {len(run.failures)} failed windows"
    yield markdown(title, ["Window", *returns], [row[:6] for row in rows] + overall)
    yield markdown(
        "Table 5: Gini index of the weights",
        ["Window", *MEASURES],
        [row[:1] + row[6:] for row in rows],
    )
