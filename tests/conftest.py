import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from skfolio.datasets import load_sp500_dataset

import tailparity as tp
from tailparity._core import registry

_SEEDED = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=[*HealthCheck]
)
settings.register_profile("quick", _SEEDED, max_examples=100)
settings.register_profile("long", _SEEDED, max_examples=2000)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def stocks():
    """The last 1000 daily returns of the 20 stocks that ship in skfolio."""
    return load_sp500_dataset().pct_change().iloc[-1000:]


@pytest.fixture(
    params=[
        pytest.param((-0.5, 1.2, 1.2), id="nig"),
        pytest.param((-4.5, 7.0, 0.0), id="t"),
        pytest.param((1.0, 0.0, 2.0), id="laplace"),
        pytest.param((2.3, 0.0, 4.6), id="vg"),
        pytest.param((2.0, 0.6, 5.0), id="hyperbolic"),
        pytest.param((-1.7, 1.5, 0.2), id="gh"),
    ]
)
def mixing(request):
    """lam, chi and psi of each family."""
    return request.param


@pytest.fixture(params=[False, True], ids=["symmetric", "skewed"])
def skew(request):
    return request.param


@pytest.fixture(scope="session")
def three_assets():
    """Makes a three-asset MGHyp from lam, chi, psi and whether it is skewed."""
    names = ["stock", "bond", "gold"]
    dispersion = np.array([[400, 60, 150], [60, 100, -30], [150, -30, 225]]) * 1e-6

    def make(mixing, skew):
        gamma = [-0.003, 0.001, -0.001] if skew else None
        return tp.MGHyp(*mixing, [0.001, 0.0005, 0], pd.DataFrame(dispersion, names, names), gamma)

    return make


@pytest.fixture
def law(three_assets, mixing, skew):
    """Every family, symmetric and skewed."""
    return three_assets(mixing, skew)


@pytest.fixture(scope="session")
def derivative():
    """Central differences, a row per coordinate."""

    def differences(function, x, step=1e-5):
        shifts = step * np.eye(len(x))
        return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in shifts])

    return differences


@pytest.fixture
def _own_registry(monkeypatch):
    """What a test registers is forgotten after it."""
    assert tp.Strategy  # its import registers all built-in names
    for kind, entries in registry._ENTRIES.items():
        monkeypatch.setitem(registry._ENTRIES, kind, dict(entries))
