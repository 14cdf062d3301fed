"""Minimum risk, maximum return and the frontier."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk

import tailparity as tp

ES, VOLATILITY = tp.ExpectedShortfall(0.95), tp.Volatility()
SHORTS = tp.Constraints(lower=None)


@pytest.mark.parametrize("min_return", [None, 0.0012])
@pytest.mark.parametrize(
    ("measure", "theirs"),
    [
        (VOLATILITY, RiskMeasure.VARIANCE),
        (ES, RiskMeasure.CVAR),
        (tp.MeanAbsoluteDeviation(), RiskMeasure.MEAN_ABSOLUTE_DEVIATION),
        (tp.WorstLoss(), RiskMeasure.WORST_REALIZATION),
    ],
)
def test_no_worse_than_skfolio(stocks, measure, theirs, min_return):
    law, limits = tp.Empirical(stocks), tp.Constraints(-0.02, 0.15)
    found = tp.minimum_risk(law, measure, min_return=min_return, constraints=limits)
    peer = MeanRisk(risk_measure=theirs, min_weights=-0.02, max_weights=0.15, min_return=min_return)
    risk = tp.risk_contributions(law, peer.fit(stocks).weights_, measure).risk
    assert risk * (1 - 1e-3) < found.risk < risk * (1 + 1e-7)  # its own answer may cross a bound
    assert found.weights.between(-0.02, 0.15).all()
    assert found.expected_return > (min_return or 0) - 1e-12


@pytest.mark.parametrize("penalty", [0, 0.003])
def test_scenario_shortfall_equals_highs(stocks, penalty):
    """The variables are the weights, the trades, the threshold and the excess losses."""
    (n_rows, n), eye = stocks.shape, sparse.eye_array
    rows = sparse.block_array(
        [
            [-stocks.to_numpy(), None, -np.ones((n_rows, 1)), -eye(n_rows)],
            [eye(n), -eye(n), None, None],
            [-eye(n), -eye(n), None, None],
        ]
    )
    sizes = [n, n, 1, n_rows]
    expected = optimize.linprog(
        np.repeat([0, penalty, 1, 1 / 50], sizes),
        rows,
        np.repeat([0, 0.05, -0.05], [n_rows, n, n]),
        np.repeat([[1, 0, 0, 0]], sizes, axis=1),
        1,
    )
    limits = tp.Constraints(holdings=0.05, turnover_penalty=penalty)
    found = tp.minimum_risk(tp.Empirical(stocks), ES, constraints=limits)
    cost = penalty * (found.weights - 0.05).abs().sum()
    assert found.risk + cost == pytest.approx(expected.fun, rel=1e-10)
    assert_allclose(found.weights, expected.x[:n], atol=1e-8)
    assert (found.weights == 0).sum() == (expected.x[:n] == 0).sum() > 0


@pytest.mark.parametrize(
    "measure", [ES, tp.ValueAtRisk(0.99), tp.MeanAbsoluteDeviation()], ids=repr
)
def test_held_assets_have_equal_marginal_risk(law, measure):
    found = tp.minimum_risk(law, measure)
    held = found.weights > 0
    assert_allclose(found.marginal[held], found.risk, rtol=1e-8)
    assert (found.marginal[~held] > found.risk).all()


def test_the_frontier_is_merton_s(stocks):
    mean, covariance = stocks.mean().to_numpy(), stocks.cov().to_numpy()
    both = np.column_stack([mean, np.ones(20)])
    solved = np.linalg.solve(covariance, both)
    law = tp.Gaussian(mean, covariance)
    frontier = tp.efficient_frontier(law, VOLATILITY, n_points=5, constraints=SHORTS)
    assert_allclose(frontier[0].weights, solved[:, 1] / solved[:, 1].sum(), atol=1e-9)
    assert frontier.expected_return.iloc[-1] == pytest.approx(mean.max())
    for point in frontier:
        weights = solved @ np.linalg.solve(both.T @ solved, [point.expected_return, 1])
        assert_allclose(point.weights, weights, atol=1e-9)
    best = tp.maximum_return(law, VOLATILITY, max_risk=frontier.risk[3], constraints=SHORTS)
    assert_allclose(best.weights, frontier.weights.loc[3], atol=1e-8)


def test_a_long_only_frontier_ends_in_the_best_asset(case):
    law, measure = case
    frontier = tp.efficient_frontier(law, measure, n_points=4)
    assert frontier[0].risk == pytest.approx(tp.minimum_risk(law, measure).risk, rel=1e-9)
    assert frontier[-1].weights[law.mean().idxmax()] == pytest.approx(1, abs=1e-9)
    assert (np.diff(frontier.risk, 2) > 0).all()
    for point in (frontier[1], frontier[-1]):
        best = tp.maximum_return(law, measure, max_risk=point.risk)
        assert best.expected_return == pytest.approx(point.expected_return, rel=1e-8)
    assert "Mean return" in repr(frontier)


def test_minimum_risk_then_parity_then_equal_weights(case):
    risks = [rule(*case).risk for rule in (tp.minimum_risk, tp.risk_budgeting, tp.equal_weights)]
    assert risks == sorted(risks)


def test_a_penalty_comes_off_the_return():
    law = tp.Gaussian([0.01, 0.02], np.eye(2))
    for penalty, expected in ((0.004, [0, 1]), (0.006, [0.5, 0.5])):
        limits = tp.Constraints(holdings=0.5, turnover_penalty=penalty)
        found = tp.maximum_return(law, VOLATILITY, max_risk=2, constraints=limits)
        assert_allclose(found.weights, expected, atol=1e-9)


@pytest.mark.parametrize("naive", [False, True])
def test_subset_parity(stocks, naive):
    law = tp.Empirical(stocks)
    held = tp.minimum_risk(law, ES).weights > 0
    rule = tp.naive_risk_parity if naive else tp.risk_budgeting
    expected = rule(tp.Empirical(stocks.loc[:, held]), ES).weights
    found = tp.subset_risk_parity(law, ES, naive=naive).weights
    assert_allclose(found[held], expected, atol=1e-9)
    assert (found[~held] == 0).all()
    assert 1 < held.sum() < 20


def test_cash():
    law = tp.Gaussian([0.01, 0.001], [[0.04, 0], [0, 0]], assets=["stock", "cash"])
    found = tp.minimum_risk(law, ES)
    assert (found.weights.tolist(), found.risk) == ([0, 1], -0.001)
    with pytest.raises(tp.NoSolutionError, match=r"least volatility is zero.*100\.0% cash"):
        tp.minimum_risk(law, VOLATILITY)


def test_what_cannot_be_had(stocks):
    law = tp.Empirical(stocks)
    with pytest.raises(tp.NoSolutionError, match=r"conflict: .*mean return >= 0\.01"):
        tp.minimum_risk(law, ES, min_return=0.01)
    with pytest.raises(tp.NoSolutionError, match=r"The least is 0\.02"):
        tp.maximum_return(law, ES, max_risk=0.001)
    for endless in (tp.Empirical(stocks[:15]), tp.Gaussian([0, 1], np.eye(2) / 100)):
        with pytest.raises(tp.NoSolutionError, match="without end"):
            tp.minimum_risk(endless, ES, constraints=SHORTS)


def test_with_cash_the_frontier_is_a_line(stocks):
    law = tp.Empirical(stocks.iloc[:, :4].assign(cash=1e-4))
    frontier = tp.efficient_frontier(law, VOLATILITY, n_points=8)
    slopes = (frontier.expected_return - 1e-4) / frontier.risk
    assert_allclose(slopes[:3], slopes[0], rtol=1e-8)
    best = tp.maximum_return(law, VOLATILITY, max_risk=0.005)
    assert best.expected_return == pytest.approx(1e-4 + 0.005 * slopes[0], rel=1e-8)
    assert tp.minimum_risk(law, tp.ModifiedVaR(0.95)).weights["cash"] == 1


def test_many_scenarios_give_the_minimum_of_their_distinct_ones(stocks):
    few, many = (tp.Empirical(np.tile(stocks.iloc[:, :6], (k, 1))) for k in (1, 25))
    found = [tp.minimum_risk(law, tp.ExpectedShortfall(0.95)).risk for law in (few, many)]
    assert found[1] == pytest.approx(found[0], rel=1e-9)


def test_tiny_hedges_of_a_pegged_asset_are_not_taken_for_rounding():
    sizes = np.array([4e-11, 0.02, 0.03])
    correlation = np.array([[1, -0.08, -0.07], [-0.08, 1, 0.3], [-0.07, 0.3, 1]])
    exact = np.linalg.solve(correlation, 1 / sizes) / sizes
    found = tp.minimum_risk(tp.Gaussian(0, correlation * np.outer(sizes, sizes)), VOLATILITY)
    assert_allclose(found.weights, exact / exact.sum(), rtol=1e-4)
    assert found.risk == pytest.approx(exact.sum() ** -0.5, rel=1e-8, abs=0)


def test_a_pegged_asset_is_not_taken_for_cash():
    law = tp.Gaussian(0, np.diag([1e-19, 1e-4, 1e-4]))
    assert tp.minimum_risk(law, tp.Volatility()).risk == pytest.approx(1e-19**0.5, rel=1e-2)
