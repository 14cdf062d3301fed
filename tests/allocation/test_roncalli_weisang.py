"""The worked examples of Roncalli and Weisang, "Beyond Risk Parity", in percent as printed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailparity as tp

VOLATILITIES = np.array([0.30, 0.20, 0.15])
CORRELATION = np.array([[1, 0.8, 0.5], [0.8, 1, 0.3], [0.5, 0.3, 1]])
LAW = tp.Gaussian(0, CORRELATION * np.outer(VOLATILITIES, VOLATILITIES))


@pytest.mark.parametrize(
    ("rule", "volatility", "table"),
    [
        pytest.param(
            lambda: tp.risk_contributions(LAW, [0.5, 0.2, 0.3], tp.Volatility()),
            20.87,
            [[50, 29.40, 14.70, 70.43], [20, 16.63, 3.33, 15.93], [30, 9.49, 2.85, 13.64]],
            id="weight budgeting",
        ),
        pytest.param(
            lambda: tp.risk_budgeting(LAW, tp.Volatility(), budgets=[0.5, 0.2, 0.3]),
            17.49,
            [[31.15, 28.08, 8.74, 50], [21.90, 15.97, 3.50, 20], [46.96, 11.17, 5.25, 30]],
            id="risk budgeting",
        ),
        pytest.param(
            lambda: tp.risk_budgeting(LAW, tp.Volatility()),
            16.13,
            [[19.69, 27.31, 5.38, 33.33], [32.44, 16.57, 5.38, 33.33], [47.87, 11.23, 5.38, 33.33]],
            id="equal risk contributions",
        ),
    ],
)
def test_three_assets(rule, volatility, table):
    found = rule()
    assert 100 * found.risk == pytest.approx(volatility, abs=0.005)
    assert_allclose(100 * found.to_frame(), table, atol=0.005)


def test_a_duplicated_fifth_asset():
    covariance = np.eye(5)
    covariance[3, 4] = covariance[4, 3] = 1
    law = tp.Gaussian(0, covariance)
    parity = tp.risk_budgeting(law, tp.Volatility())
    assert_allclose(100 * parity.weights, [22.65, 22.65, 22.65, 16.02, 16.02], atol=0.005)
    split = tp.risk_budgeting(law, tp.Volatility(), budgets=[2, 2, 2, 1, 1])
    assert_allclose(100 * split.weights, [25, 25, 25, 12.5, 12.5], rtol=1e-9)
