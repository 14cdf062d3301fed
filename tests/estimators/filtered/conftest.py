import numpy as np
import pandas as pd
import pytest

import tailparity as tp


@pytest.fixture(scope="session")
def returns(stocks):
    return stocks[["AAPL", "BAC", "CVX", "JPM", "KO", "MSFT", "PEP", "XOM"]]


@pytest.fixture(scope="session")
def law(returns):
    return tp.FilteredEstimator().fit(returns).distribution_


@pytest.fixture(scope="session")
def market():
    """Six assets on one GJR factor with t shocks, and each row's true covariance."""
    rng, n_rows = np.random.default_rng(0), 3000
    betas, own = np.linspace(0.6, 1.4, 6), np.linspace(0.012, 0.006, 6)
    shocks = rng.standard_t(6, (n_rows, 7)) * np.sqrt(4 / 6)
    variances = np.full(n_rows, 1e-4)
    for t in range(n_rows - 1):
        news = (0.02 + 0.14 * (shocks[t, 0] < 0)) * shocks[t, 0] ** 2
        variances[t + 1] = 2e-6 + (news + 0.89) * variances[t]
    values = np.outer(np.sqrt(variances) * shocks[:, 0], betas) + shocks[:, 1:] * own
    covariances = variances[:, None, None] * np.outer(betas, betas) + np.diag(own**2)
    return pd.DataFrame(values, pd.bdate_range("2000", periods=n_rows), [*"abcdef"]), covariances
