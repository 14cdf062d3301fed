"""Expected drawdown against its definition and a linear program."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailparity as tp

DRAWDOWN = tp.ExpectedDrawdown(0.9)


@pytest.fixture(scope="module")
def law(stocks):
    fit = tp.EmpiricalEstimator().fit(stocks[["AAPL", "JNJ", "JPM", "KO", "XOM"]])
    return fit.forecast(12, paths=True, n_paths=150)


def by_definition(paths, weights, n_tail):
    n = paths.shape[1]
    spells = [paths[:, a:b].sum(axis=1) @ weights for a in range(n) for b in range(a, n + 1)]
    return np.sort(-np.min(spells, axis=0))[-n_tail:].mean()


def as_program(law, weights, p=0.1):
    """Return the risk and its constraints, by the recursion of Goldberg and Mahmoud."""
    n_paths, n_periods, _ = law.values.shape
    drawdowns = cp.Variable((n_paths, n_periods + 1), nonneg=True)
    threshold = cp.Variable()
    rows = [
        drawdowns[:, t + 1] >= drawdowns[:, t] - law.values[:, t] @ weights
        for t in range(n_periods)
    ]
    excess = cp.pos(cp.max(drawdowns, axis=1) - threshold)
    return threshold + law.probabilities.to_numpy() @ excess / p, rows


def test_the_risk_and_its_contributions(law, derivative):
    weights = np.array([0.5, -0.2, 0.3, 0.1, 0.3])
    result = tp.risk_contributions(law, weights, DRAWDOWN)
    assert result.risk == pytest.approx(by_definition(law.values, weights, 15), rel=1e-12)
    slopes = derivative(lambda w: by_definition(law.values, w, 15), weights, step=1e-7)
    assert_allclose(result.contributions, weights * slopes, rtol=1e-6)
    centered = tp.risk_contributions(law, weights, tp.ExpectedDrawdown(0.9, centered=True))
    deviations = law.values - law.values.mean(axis=(0, 1))
    assert centered.risk == pytest.approx(by_definition(deviations, weights, 15), rel=1e-12)


def test_a_fall_from_the_start_counts_and_a_rise_does_not():
    paths = [[[-0.1], [-0.2], [0.5]], [[0.1], [0.1], [0.1]], [[-9], [0], [0]]]
    law = tp.Paths(paths, [0.2, 0.8, 0])
    assert tp.risk_contributions(law, 1, tp.ExpectedDrawdown(0.6)).risk == pytest.approx(0.15)


@pytest.mark.parametrize(
    "case",
    [
        "long",
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ("short", "turnover", "with ES", "return", "ratio")
        ),
    ],
)
def test_an_optimum_is_that_of_the_linear_program(law, case):
    x = cp.Variable(5)
    risk, rows = as_program(law, x)
    mean = law.mean().to_numpy()
    held = np.array([0.6, 0, 0, 0, 0.4])
    objective = risk
    limits = [cp.sum(x) == 1, x >= 0]
    if case == "long":
        result = tp.minimum_risk(law, DRAWDOWN)
    elif case == "short":
        result = tp.minimum_risk(law, DRAWDOWN, constraints=tp.Constraints(lower=None))
        limits.pop()
    elif case == "turnover":
        mandate = tp.Constraints(upper=0.4, holdings=held, max_turnover=0.7)
        result = tp.minimum_risk(law, DRAWDOWN, constraints=mandate)
        limits += [x <= 0.4, cp.norm1(x - held) <= 0.7]
    elif case == "with ES":
        problem = tp.RiskProblem(law, DRAWDOWN)
        result = problem.minimize(problem.function + 2 * law.shortfall_function(0.2))
        objective = risk + 2 * cp.sum_largest(-law.returns.to_numpy() @ x, 30) / 30
    elif case == "return":
        most = 1.1 * tp.minimum_risk(law, DRAWDOWN).risk
        result = tp.maximum_return(law, DRAWDOWN, max_risk=most)
        objective = -mean @ x
        limits.append(risk <= most)
    else:
        result = tp.maximum_ratio(law, DRAWDOWN)
        limits[0] = mean @ x == 1
    cp.Problem(cp.Minimize(objective), rows + limits).solve(cp.SCIPY)
    expected = x.value / x.value.sum()
    assert_allclose(result.weights, expected, atol=1e-7)
    assert result.risk == pytest.approx(by_definition(law.values, expected, 15), rel=1e-8)


@pytest.mark.slow
def test_budgets_are_met_by_true_marginal_risks(law):
    budgets = np.array([0.4, 0.1, 0.2, 0.2, 0.1])
    result = tp.risk_budgeting(law, DRAWDOWN, budgets=budgets)
    assert_allclose(result.shares, budgets, atol=1e-9)
    x = cp.Variable(5)
    risk, rows = as_program(law, x)
    # They are a subgradient if their plane touches the risk at the weights, and is nowhere above.
    assert result.risk == pytest.approx(by_definition(law.values, result.weights, 15))
    slopes = (result.contributions / result.weights).to_numpy()
    gap = cp.Problem(cp.Minimize(risk - slopes @ x), [*rows, cp.sum(x) == 1, x >= 0])
    assert gap.solve(cp.SCIPY) == pytest.approx(0, abs=1e-9)
    capped = tp.risk_budgeting(law, DRAWDOWN, constraints=tp.Constraints(upper=0.22))
    assert capped.weights.max() == pytest.approx(0.22)
    assert np.ptp(capped.shares[capped.weights < 0.2199]) < 1e-8


@pytest.mark.slow
def test_a_strategy_asks_its_model_for_paths(stocks):
    returns = stocks.iloc[:110, :3]
    model = tp.GaussianEstimator()
    strategies = {
        "ES": tp.Strategy(model, horizon=5),
        "it": tp.Strategy(model, measure=DRAWDOWN, horizon=5),
    }
    run = tp.walk_forward(returns, strategies, window=100, step=10)
    paths = model.fit(returns[:100]).forecast(5, paths=True, n_paths=2000)
    assert_allclose(run.weights["it"].iloc[0], tp.risk_budgeting(paths, DRAWDOWN).weights)


def test_a_law_without_paths_is_refused(law):
    with pytest.raises(tp.InputError, match="paths=True"):
        tp.minimum_risk(tp.Empirical(law.returns), DRAWDOWN)
    with pytest.raises(tp.InputError, match="Give the Strategy a horizon"):
        tp.Strategy(tp.GaussianEstimator(), measure=DRAWDOWN).fit(law.returns)
