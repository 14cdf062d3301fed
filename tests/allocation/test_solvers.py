"""The solvers' parts whose faults a later step or a fallback would hide from the other tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailparity as tp
from tailparity.allocation._solvers import newton, ratio

ES, VOLATILITY = tp.ExpectedShortfall(0.95), tp.Volatility()


@pytest.fixture(scope="module")
def normal(stocks):
    return tp.Gaussian(stocks.mean(), stocks.cov())


def fail(*_):
    pytest.fail("The quick method left the work to the general one.")


@pytest.mark.parametrize("measure", [VOLATILITY, ES], ids=str)
def test_coordinate_descent_alone_budgets_an_elliptical_risk(normal, measure, monkeypatch):
    monkeypatch.setattr(newton, "_line_search", fail)
    assert tp.risk_budgeting(normal, measure, budgets=np.arange(1, 21)).budgets_met


def test_conjugate_gradients_solve_a_large_system_and_report_negative_curvature(monkeypatch):
    monkeypatch.setattr(newton, "_MAX_CG_ITERATIONS", 30)
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(3, 150))
    scales, diagonal = rng.uniform(1, 2, (2, 150))
    rhs = rng.normal(size=(150, 2))
    matrix = tp.LowRank(0.1, rows)
    expected = newton.solve_scaled_system(np.asarray(matrix), scales, diagonal, rhs)
    assert_allclose(newton.solve_scaled_system(matrix, scales, diagonal, rhs), expected, atol=1e-5)
    assert newton.solve_scaled_system(tp.LowRank(0.1, rows, -1), scales, diagonal, rhs) is None


def test_quadratic_models_minimize_an_objective_that_is_not_homogeneous(normal):
    """A homogeneous risk has hessian @ x = 0, which hides a fault in that term of the model."""
    covariance = normal.cov().to_numpy()
    mean = normal.mean().to_numpy()

    class NegativeUtility(tp.RiskFunction):
        convex = True

        def __call__(self, w):
            return tp.Risk(w @ covariance @ w - mean @ w, 2 * covariance @ w - mean)

    found = tp.RiskProblem(normal, ES, tp.Constraints(None)).minimize(NegativeUtility(20))
    by_mean, by_ones = np.linalg.solve(2 * covariance, np.c_[mean, np.ones(20)]).T
    expected = by_mean + by_ones * (1 - by_mean.sum()) / by_ones.sum()
    assert_allclose(found.weights, expected, atol=1e-6)


def test_least_squares_alone_find_the_best_long_only_sharpe_ratio(normal, monkeypatch):
    monkeypatch.setattr(ratio, "_charnes_cooper", fail)
    found = tp.maximum_ratio(normal, VOLATILITY)
    sharpe = found.expected_return / found.risk
    gradient = normal.mean() - sharpe * found.marginal
    assert_allclose(gradient[found.weights > 0], 0, atol=1e-12)
    assert (gradient[found.weights == 0] < 0).all()


def test_with_the_sum_imposed_the_multiplier_is_the_risk():
    """The gradient of log R - sum(b log x) is then normal to both equalities that hold."""
    scales = np.array([0.02, 0.15, 0.2, 0.25])
    law = tp.Gaussian(0, np.outer(scales, scales) * (0.3 + 0.7 * np.eye(4)))
    limits = tp.Constraints(linear={"duration": ([1, 10, 10, 10], None, 1.9)})
    found = tp.risk_budgeting(law, VOLATILITY, constraints=limits)
    gradient = found.marginal / found.risk - 0.25 / found.weights
    assert_allclose(gradient[1:], gradient[1], rtol=1e-7)
