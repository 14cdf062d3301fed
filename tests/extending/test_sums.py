"""Sums and multiples of risk functions, a rule of one's own, and matrices of low rank."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog

import tailparity as tp

ES = tp.ExpectedShortfall(0.95)


def shortfall(outcomes, p):
    """For a tail of a whole number of scenarios."""
    return -np.sort(outcomes)[: round(p * len(outcomes))].mean()


def least_shortfalls(x, tails, linear, upper=None):
    """HiGHS on Rockafellar and Uryasev's program for linear'w + the sum of multiple * ES(p)."""
    (t, n), k = x.shape, len(tails)
    cost = np.concatenate([linear, *([m, *np.full(t, m / p / t)] for p, m in tails.items())])
    own = sparse.hstack([np.ones((t, 1)), sparse.eye(t)])
    rows = -sparse.hstack([np.tile(x, (k, 1)), sparse.block_diag([own] * k)])
    bounds = [(0, upper)] * n + [(None, None), *[(0, None)] * t] * k
    return linprog(cost, rows, np.zeros(k * t), [np.arange(len(cost)) < n], [1], bounds)


def test_algebra(three_assets, derivative):
    law = three_assets((-0.5, 1.2, 1.2), True)
    f, g, w = law.shortfall_function(0.05), tp.Volatility().function(law), np.array([1, -0.5, 2])
    combined = sum([np.float64(3) * f, -g, (f - g * 2) / 4, 0 * g])
    assert combined(w).value == pytest.approx(3.25 * f(w).value - 1.5 * g(w).value, rel=1e-14)
    assert_allclose(combined(w).gradient, derivative(lambda x: combined(x).value, w), rtol=1e-7)
    assert_allclose(
        combined(w).hessian(), derivative(lambda x: combined(x).gradient, w), rtol=0, atol=1e-9
    )
    assert (f + g).convex
    assert not combined.convex


def test_smooth_and_smooth(user, scenarios, returns, measure_of, slsqp, derivative):
    x = returns.to_numpy()
    both = measure_of(
        lambda law: user.FourthNorm().function(law) + 2 * tp.StandardDeviationRisk(1).function(law)
    )

    def risk(w):
        return np.mean((x @ w) ** 4) ** 0.25 + 2 * ((x @ w).std() - (x @ w).mean())

    assert_allclose(tp.minimum_risk(scenarios, both).weights, slsqp(risk), atol=1e-6)
    w = tp.risk_budgeting(scenarios, both).weights.to_numpy()
    assert_allclose(w * derivative(risk, w) / risk(w), 0.2, atol=1e-7)


@pytest.mark.parametrize("upper", [None, 0.25])
@pytest.mark.parametrize("appetite", [0, 5])
def test_scenarios_and_scenarios_less_the_mean(scenarios, returns, measure_of, upper, appetite):
    def function(law):
        mean_return = tp.EllipticalRisk(-law.mean(), np.zeros((5, 5)), 0)
        tails = 0.7 * law.shortfall_function(0.05) + law.shortfall_function(0.2) / 2
        return tails - appetite * mean_return

    limits = tp.Constraints(upper=upper)
    found = tp.minimum_risk(scenarios, measure_of(function), constraints=limits)
    linear = -appetite * returns.mean().to_numpy()
    expected = least_shortfalls(returns.to_numpy(), {0.05: 0.7, 0.2: 0.5}, linear, upper)
    assert found.risk == pytest.approx(expected.fun, rel=1e-8)
    assert_allclose(found.weights, expected.x[:5], atol=1e-7)


@pytest.mark.parametrize("power", [1, 2], ids=["volatility", "variance"])
def test_smooth_and_scenarios(scenarios, returns, measure_of, power):
    """At a convex minimum, the smooth part's tangent leaves the linear program nothing to gain."""
    x, matrix = returns.to_numpy(), 1e4 * returns.cov().to_numpy()

    def smooth(w):
        spread = np.sqrt(w @ matrix @ w)
        return spread**power / 100, power * spread ** (power - 2) * matrix @ w / 100

    both = measure_of(lambda law: ES.function(law) + tp.smooth_risk(smooth, law, convex=True))
    found = tp.minimum_risk(scenarios, both)
    w = found.weights.to_numpy()
    value, slopes = smooth(w)
    assert found.risk == pytest.approx(shortfall(x @ w, 0.05) + value)
    least = least_shortfalls(x, {0.05: 1}, slopes).fun
    assert shortfall(x @ w, 0.05) + slopes @ w == pytest.approx(least, rel=1e-7)
    assert_allclose(found.marginal[w > 0], least, rtol=1e-6)  # the multiplier of the sum of 1


@pytest.mark.parametrize("multiple", [0, 2], ids=["scenarios", "with a smooth part"])
def test_parity_of_a_sum_with_scenarios(scenarios, returns, measure_of, multiple):
    """Parity minimizes R(w) - R sum(log w) / n, so the same test by tangents applies."""
    x, matrix = returns.to_numpy(), returns.cov().to_numpy()
    both = measure_of(
        lambda law: (
            ES.function(law) + law.shortfall_function(0.2) + tp.EllipticalRisk(0, matrix, multiple)
        )
    )
    found = tp.risk_budgeting(scenarios, both)
    w = found.weights.to_numpy()
    slopes = multiple * matrix @ w / np.sqrt(w @ matrix @ w) - found.risk / 5 / w
    assert shortfall(x @ w, 0.05) + shortfall(x @ w, 0.2) + slopes @ w == pytest.approx(
        0, abs=1e-12
    )
    assert least_shortfalls(x, {0.05: 1, 0.2: 1}, slopes).fun > -1e-8 * found.risk


def test_a_rule_with_its_own_objective_and_limit(scenarios, returns, slsqp):
    mean, matrix = returns.mean().to_numpy(), returns.cov().to_numpy()
    problem = tp.RiskProblem(scenarios, ES, tp.Constraints(upper=0.4))
    variance = tp.smooth_risk(lambda w: (w @ matrix @ w, 2 * matrix @ w), scenarios, convex=True)
    objective = 5 * variance + tp.EllipticalRisk(mean, matrix, 0)
    found = problem.with_limit("banks", {"JPM": 1}, lower=0.1).minimize(objective)
    expected = slsqp(lambda w: 5 * w @ matrix @ w - mean @ w, [lambda w: w[1] - 0.1], 0.4)
    assert_allclose(found.weights, expected, atol=1e-6)
    assert found.risk == pytest.approx(shortfall(returns @ expected, 0.05), rel=1e-5)
    assert "banks >= 0.1" in found.binding
    assert problem.minimize(objective).weights["JPM"] < 0.09  # the first problem is unchanged


def test_a_rule_with_its_own_weights(scenarios):
    problem = tp.RiskProblem(scenarios, ES, tp.Constraints(upper=0.3))
    wanted = [0.5, 0.2, 0.2, 0.1, 0]
    assert_allclose(problem.nearest(wanted).weights, [0.3, 0.25, 0.25, 0.15, 0.05], atol=1e-9)
    with pytest.raises(tp.NoSolutionError, match=r"break AAPL <= 0\.3"):
        problem.allocation(wanted)
    with pytest.raises(tp.NoSolutionError, match="conflict"):
        problem.with_limit("banks", {"JPM": 1}, lower=0.5).nearest(wanted)


def test_low_rank_algebra():
    rng = np.random.default_rng(0)
    rows, others, table = rng.normal(size=(3, 3, 4))
    a, b = tp.LowRank([1, 2, 3, 4], rows, [1, -2, 3]), tp.LowRank(0.5, others)
    dense_a = np.diag([1, 2, 3, 4]) + rows.T @ np.diag([1, -2, 3]) @ rows
    dense_b = np.eye(4) / 2 + others.T @ others
    for matrix, dense in [
        (a, dense_a),
        (b, dense_b),
        (a + b, dense_a + dense_b),
        (np.float64(2) * a + a * -0.5, 1.5 * dense_a),
    ]:
        assert isinstance(matrix, tp.LowRank)
        assert_allclose(matrix, dense)
        assert_allclose(matrix.diagonal(), dense.diagonal())
        assert_allclose(matrix @ table[0], dense @ table[0])
        assert_allclose(table @ matrix @ table.T, table @ dense @ table.T)
        assert_allclose(matrix @ table.T, dense @ table.T)
        assert_allclose(dense_b + matrix, dense_b + dense)
    with pytest.raises(tp.InputError, match="a weight for each"):
        tp.LowRank(1, rows, [1, 2])


class FactorLaw(tp.JointLaw):
    def __init__(self, matrix):
        super().__init__(range(matrix.shape[0]))
        self.matrix = matrix

    def moments(self):
        return np.full(len(self.assets), 2e-4), self.matrix

    def draw(self, n, rng):
        return rng.multivariate_normal(self.moments()[0], np.asarray(self.matrix), n)


def factor_laws(n):
    rng = np.random.default_rng(n)
    loadings = rng.normal([[0.01], [0], [0]], 0.004, (3, n))
    matrix = tp.LowRank(rng.uniform(0.005, 0.03, n) ** 2, loadings)
    return FactorLaw(matrix), tp.Gaussian(2e-4, np.asarray(matrix))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"budgets": np.arange(150) % 4},
        {"signs": np.where(np.arange(150) % 10, 1, -1)},
        {"constraints": tp.Constraints(upper=0.009)},
    ],
    ids=lambda options: "".join(options),
)
def test_parity_of_many_assets_never_forms_the_matrix(options, monkeypatch, measure_of):
    low_rank, dense = factor_laws(150)
    both = measure_of(
        lambda law: tp.StandardDeviationRisk(2).function(law) + tp.Volatility().function(law)
    )
    expected = tp.risk_budgeting(dense, tp.StandardDeviationRisk(3), **options)
    monkeypatch.setattr(tp.LowRank, "__array__", lambda *_, **__: pytest.fail("It was formed"))
    for measure in (tp.StandardDeviationRisk(3), both):
        found = tp.risk_budgeting(low_rank, measure, **options)
        assert_allclose(found.weights, expected.weights, rtol=1e-8)
        assert found.binding == expected.binding


@pytest.mark.parametrize(
    "rule",
    [
        tp.risk_budgeting,
        tp.minimum_risk,
        tp.naive_risk_parity,
        lambda law, measure: tp.risk_budgeting(law, measure, method="f1"),
        lambda law, measure: tp.factor_risk_budgeting(law, np.eye(6, 2) + 0.2, measure),
    ],
)
def test_other_rules_take_a_low_rank_covariance(rule):
    found, expected = (rule(law, tp.Volatility()).weights for law in factor_laws(6))
    assert_allclose(found, expected, atol=1e-7)
