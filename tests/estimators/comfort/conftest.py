import numpy as np
import pandas as pd
import pytest

import tailparity as tp

NAMES = ["stock", "bond", "gold"]


@pytest.fixture(scope="session")
def make_model():
    """Makes a three-asset model, with any of skew, leverage and DCC."""

    def make(mixing=(-0.5, 2, 2), skew=False, gjr=False, dcc=False, **changes):
        correlation = [[1, 0.3, 0.5], [0.3, 1, -0.2], [0.5, -0.2, 1]]
        parameters = {
            "mu": [0.001, 0.0002, 0],
            "omega": [8e-6, 1e-6, 1e-5],
            "alpha": [0.05, 0.08, 0.12],
            "beta": [0.88, 0.87, 0.75],
            "correlation": pd.DataFrame(correlation, NAMES, NAMES),
            "mixing": mixing and tp.GIG(*mixing),
            "gamma": np.array([-0.003, 0.001, -0.002]) * skew,
            "leverage": np.array([0.08, -0.04, 0.06]) * gjr,
            "dcc_a": 0.04 * dcc,
            "dcc_b": 0.92 * dcc,
        }
        return tp.Comfort(**parameters | changes)

    return make


@pytest.fixture(params=["plain", "skew", "gjr", "dcc", "skew gjr dcc"])
def extras(request):
    return {name: name in request.param for name in ("skew", "gjr", "dcc")}


@pytest.fixture(scope="session")
def few(stocks):
    return stocks[["AAPL", "JPM", "KO", "XOM"]]
