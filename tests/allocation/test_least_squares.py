"""The objectives f1 and f2 of Paolella, Polak and Walker."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import tailparity as tp
from tailparity.allocation._solvers.least_squares import sum_of_squares

ES, BUDGETS = tp.ExpectedShortfall(0.95), np.array([0.5, 0.2, 0.3])
pytestmark = pytest.mark.parametrize("method", ["f1", "f2"])


def as_printed(law, method, weights):
    parts = tp.risk_contributions(law, weights, ES).contributions.to_numpy()
    if method == "f1":
        return np.square(np.subtract.outer(parts / BUDGETS, parts / BUDGETS)).sum()
    return np.square(parts - BUDGETS * parts.sum()).sum()


def test_value_and_gradient(law, method, derivative):
    weights = np.array([0.2, 0.5, 0.3])
    found = sum_of_squares(ES.function(law), BUDGETS, method, weights)
    assert found.value == pytest.approx(as_printed(law, method, weights))
    expected = derivative(lambda x: as_printed(law, method, x), weights)
    assert_allclose(found.gradient, expected, rtol=1e-6)


@pytest.mark.parametrize("measure", [tp.Volatility(), ES, tp.ValueAtRisk(0.99)], ids=repr)
def test_all_methods_agree(law, measure, method):
    found = tp.risk_budgeting(law, measure, budgets=BUDGETS, method=method)
    expected = tp.risk_budgeting(law, measure, budgets=BUDGETS)
    assert_allclose(found.weights, expected.weights, atol=1e-9)
    assert found.budgets_met


def test_a_hedge_does_not_trap_the_search(method):
    scales, correlation = [0.2, 0.25, 0.05], [[1, 0.7, -0.6], [0.7, 1, -0.6], [-0.6, -0.6, 1]]
    law = tp.Gaussian(0, np.outer(scales, scales) * correlation)
    assert tp.risk_budgeting(law, ES, budgets=[10, 10, 1], method=method).budgets_met


def test_the_nearest_portfolio_within_a_cap(three_assets, method):
    law = three_assets((-0.5, 1.2, 1.2), True)
    expected = optimize.minimize(
        lambda x: 1e4 * as_printed(law, method, x),
        np.full(3, 1 / 3),
        bounds=[(0, 0.35)] * 3,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-14,
    )
    limits = tp.Constraints(upper=0.35)
    found = tp.risk_budgeting(law, ES, budgets=BUDGETS, constraints=limits, method=method)
    assert_allclose(found.weights, expected.x, atol=1e-6)
    assert not found.budgets_met


def test_on_scenarios_it_stalls_nearby(stocks, method):
    law = tp.Empirical(stocks)
    found = tp.risk_budgeting(law, ES, method=method)
    assert_allclose(found.weights, tp.risk_budgeting(law, ES).weights, atol=2e-3)
