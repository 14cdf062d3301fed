import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize

import tailparity as tp


@pytest.fixture(scope="session")
def user():
    """The classes of examples.py, run as a script is: a worker cannot import them."""
    return SimpleNamespace(**runpy.run_path(Path(__file__).with_name("examples.py")))


@pytest.fixture(scope="session")
def returns(stocks):
    return stocks[["AAPL", "JPM", "KO", "PFE", "XOM"]].iloc[-300:]


@pytest.fixture(scope="session")
def scenarios(returns):
    return tp.Empirical(returns)


@pytest.fixture(scope="session")
def measure_of():
    """Makes a measure from a function of the law."""

    def make(function, homogeneous=True):
        members = {"name": "own risk", "function": staticmethod(function)}
        return type("Own", (tp.Measure,), members | {"homogeneous": homogeneous})()

    return make


@pytest.fixture(scope="session")
def slsqp():
    """SciPy's long-only minimum from values alone. Each of `rooms` is kept at 0 or more."""

    def solve(objective, rooms=(), upper=1.0, n=5):
        start = np.full(n, 1 / n)
        unit = abs(objective(start))
        limits = [{"type": "eq", "fun": lambda w: w.sum() - 1}]
        limits += [{"type": "ineq", "fun": room} for room in rooms]
        found = minimize(
            lambda w: objective(w) / unit,
            start,
            method="SLSQP",
            jac="3-point",
            bounds=[(0, upper)] * n,
            constraints=limits,
            options={"ftol": 1e-14, "maxiter": 500},
        )
        assert found.success, found.message
        return found.x

    return solve
