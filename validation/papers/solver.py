"""Whether a loosely converged solver explains the turnover of Table 2's minimum risk.

The same laws go to SciPy's SQP, from equal weights. The paper uses MATLAB's SQP for its parity.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.optimize import minimize

import tailparity as tp
from papers.tables import Setting, markdown

ES = tp.ExpectedShortfall(0.95, centered=True)
PRINTED = {"gaussian": "0.0536, 0.587", "t": "0.0515, 0.270", "nig": "0.0525, 0.210"}
SOLVERS = [("ES", x) for x in (1e-8, 1e-7, 1e-6, 1e-5, 1e-4)] + [
    ("variance", x) for x in (1e-12, 1e-10, 1e-9)
]


def sqp(law: tp.JointLaw, measure: tp.Measure, objective: str, tolerance: float) -> np.ndarray:
    """Return minimum-risk weights from SciPy's SQP.

    It stops once the objective, in decimal returns, changes by less than the tolerance.
    """
    n = len(law.assets)
    covariance = law.cov().to_numpy()
    function = measure.function(law)

    def value_and_gradient(w: np.ndarray) -> tuple[float, np.ndarray]:
        return function(w)[:2] if objective == "ES" else (w @ covariance @ w, 2 * covariance @ w)

    invested = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
    limits = {"bounds": [(0, 1)] * n, "constraints": invested, "tol": tolerance}
    return minimize(value_and_gradient, np.full(n, 1 / n), method="SLSQP", jac=True, **limits).x


def tables(setting: Setting) -> Iterator[str]:
    """Yield each solver's daily volatility and turnover, in percent."""
    funds = tp.read_returns(setting.data / "multi-asset-etfs.csv")["2008-01-03":"2017-12-29"]
    rules = {"Exact": tp.minimum_risk} | {
        f"SQP on {x}, to {y:.0e}": partial(sqp, objective=x, tolerance=y) for x, y in SOLVERS
    }
    models = {
        x: tp.GaussianEstimator() if x == "gaussian" else tp.MGHypEstimator(x) for x in PRINTED
    }
    strategies = {f"{x}|{y}": tp.Strategy(models[y], rules[x], ES) for x in rules for y in models}
    run = tp.walk_forward(np.log1p(funds), strategies, window=750, drift=False, log_returns=True)
    table = 100 * run.summary()[["volatility", "turnover"]]
    rows = [[x, *("{:.4f}, {:.3f}".format(*table.loc[f"{x}|{y}"]) for y in models)] for x in rules]
    yield markdown(
        "Table 2 by solver", ["Solver", *models], [*rows, ["The paper", *PRINTED.values()]]
    )
