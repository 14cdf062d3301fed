from copy import copy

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
            "mixing": tp.GIG(*mixing) if mixing else None,
            "gamma": [-0.003, 0.001, -0.002] if skew else 0,
            "leverage": [0.08, -0.04, 0.06] if gjr else 0,
            "dcc_a": 0.04 if dcc else 0,
            "dcc_b": 0.92 if dcc else 0,
        }
        return tp.Comfort(**parameters | changes)

    return make


@pytest.fixture(params=["plain", "skew", "gjr", "dcc", "skew gjr dcc"])
def extras(request):
    """Which extensions of the plain model are on, as arguments of `make_model`."""
    return {name: name in request.param for name in ("skew", "gjr", "dcc")}


@pytest.fixture(scope="session")
def few(stocks):
    """Four of the stocks."""
    return stocks[["AAPL", "JPM", "KO", "XOM"]]


@pytest.fixture(scope="session")
def fit_few(few):
    """Gives an estimator that is fitted to `few`. Each specification is fitted only once."""
    fits = {}

    def fit(family="nig", skew=False, volatility="garch", correlation="ccc"):
        options = family, skew, volatility, correlation
        if options not in fits:
            fits[options] = tp.ComfortEstimator(*options).fit(few)
        return copy(fits[options])  # a test may fit it again

    return fit
