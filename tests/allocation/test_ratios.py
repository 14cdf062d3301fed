"""The greatest ratio, the greatest diversification and hierarchical risk parity."""

import numpy as np
import pytest
from skfolio import RiskMeasure
from skfolio.cluster import HierarchicalClustering, LinkageMethod
from skfolio.optimization import (
    HierarchicalRiskParity,
    MaximumDiversification,
    MeanRisk,
    ObjectiveFunction,
)

import tailparity as tp
from tailparity.testing import check_rule

ES, VOLATILITY = tp.ExpectedShortfall(0.95), tp.Volatility()
PEERS = [
    (VOLATILITY, RiskMeasure.STANDARD_DEVIATION),
    (ES, RiskMeasure.CVAR),
    (tp.SemiDeviation(), RiskMeasure.SEMI_DEVIATION),
    (tp.EntropicVaR(0.95), RiskMeasure.EVAR),
]


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks.iloc[:300, :9]


def test_with_free_shorts_the_best_ratio_is_the_tangency_portfolio(three_assets):
    law = three_assets((-0.5, 1.2, 1.2), False)
    tangency = np.linalg.solve(law.cov(), law.mean() - 1e-4)
    for measure in VOLATILITY, tp.ExpectedShortfall(0.95, centered=True):
        found = tp.maximum_ratio(law, measure, 1e-4, constraints=tp.Constraints(None))
        assert found.weights.to_numpy() == pytest.approx(tangency / tangency.sum(), abs=1e-6)


def test_a_neutral_portfolio_has_its_closed_form_and_the_size_that_is_allowed(returns):
    law = tp.Empirical(returns)
    best, safest = np.linalg.solve(law.cov(), np.c_[law.mean(), np.ones(9)]).T
    bet = best - safest * best.sum() / safest.sum()

    def found(**limits):
        limits = tp.Constraints(None, budget=0, **limits)
        return tp.maximum_ratio(law, VOLATILITY, constraints=limits).weights.to_numpy()

    assert found(max_gross=2) == pytest.approx(2 * bet / np.abs(bet).sum(), abs=1e-6)
    assert found(upper=0.1) == pytest.approx(0.1 * bet / bet.max(), abs=1e-6)
    sized = 0.05 * bet / np.sqrt(252 * bet @ law.cov() @ bet)
    assert found(yearly_volatility=0.05, periods_per_year=252) == pytest.approx(sized, abs=1e-6)
    with pytest.raises(tp.NoSolutionError, match="any multiple"):
        found()


def test_a_neutral_portfolio_gives_up_some_ratio_to_reach_its_target(returns):
    law, bounds = tp.Empirical(returns), {"lower": -0.1, "upper": 0.1, "budget": 0}
    most = 1.2 * tp.maximum_ratio(law, VOLATILITY, constraints=tp.Constraints(**bounds)).risk
    expected = tp.maximum_return(
        law, VOLATILITY, max_risk=most, constraints=tp.Constraints(**bounds)
    )
    sized = tp.Constraints(**bounds, yearly_volatility=most, periods_per_year=1)
    found = tp.maximum_ratio(law, VOLATILITY, constraints=sized)
    assert found.weights.to_numpy() == pytest.approx(expected.weights.to_numpy(), abs=1e-6)
    assert found.risk == pytest.approx(most)


@pytest.mark.parametrize(("ours", "theirs"), PEERS)
def test_the_best_ratio_agrees_with_skfolio(returns, ours, theirs):
    peer = MeanRisk(
        ObjectiveFunction.MAXIMIZE_RATIO,
        theirs,
        min_weights=-0.1,
        max_weights=0.4,
        risk_free_rate=1e-4,
    )
    found = tp.maximum_ratio(
        tp.Empirical(returns), ours, 1e-4, constraints=tp.Constraints(-0.1, 0.4)
    )
    assert found.weights.to_numpy() == pytest.approx(peer.fit(returns).weights_, abs=1e-3)


def test_no_point_of_the_frontier_has_a_better_ratio(case, mandate):
    (law, measure), (constraints, breach) = case, mandate
    best = tp.maximum_ratio(law.with_mean(law.mean() + 5e-4), measure, constraints=constraints)
    points = tp.efficient_frontier(
        law.with_mean(law.mean() + 5e-4), measure, n_points=6, constraints=constraints
    )
    assert breach(best.weights) < 1e-9
    assert best.expected_return / best.risk >= (points.expected_return / points.risk).max() - 1e-9


def test_a_penalty_comes_off_the_return():
    law, held = tp.Gaussian([0.05, 0.1], [[0.01, 0], [0, 0.04]]), np.array([0.2, 0.8])
    found = tp.maximum_ratio(
        law, VOLATILITY, constraints=tp.Constraints(holdings=held, turnover_penalty=0.01)
    )
    grid = np.linspace([0, 1], [1, 0], 100_001)
    ratios = (grid @ law.mean() - 0.01 * np.abs(grid - held).sum(axis=1)) / np.sqrt(
        grid**2 @ [0.01, 0.04]
    )
    assert found.weights.to_numpy() == pytest.approx(grid[ratios.argmax()], abs=2e-5)


def test_a_ratio_that_is_barely_positive_is_found():
    law = tp.Gaussian([-0.1, -0.05, 1e-5], np.eye(3))
    assert tp.maximum_ratio(law, VOLATILITY).weights.tolist() == pytest.approx([0, 0, 1])


@pytest.mark.parametrize(
    ("mean", "measure", "lower", "words"),
    [
        ([-0.01, -0.02], VOLATILITY, 0, "positive ratio"),
        ([0, 0], VOLATILITY, 0, "positive ratio"),
        ([-0.02, 0.01], VOLATILITY, None, "without end"),
        ([0.5, 0.01], ES, 0, "has no bound"),
    ],
)
def test_a_ratio_without_a_greatest_positive_value_says_so(mean, measure, lower, words):
    with pytest.raises(tp.NoSolutionError, match=words):
        tp.maximum_ratio(
            tp.Gaussian(mean, 0.01 * np.eye(2)), measure, constraints=tp.Constraints(lower)
        )


def test_diversification_agrees_with_skfolio(returns):
    found = tp.maximum_diversification(
        tp.Empirical(returns), VOLATILITY, constraints=tp.Constraints(upper=0.2)
    )
    expected = MaximumDiversification(max_weights=0.2).fit(returns).weights_
    assert found.weights.to_numpy() == pytest.approx(expected, abs=5e-4)


def test_what_the_most_diversified_portfolio_holds_has_equal_marginal_over_own_risk(case):
    law, measure = case
    found = tp.maximum_diversification(law, measure)
    ratios = found.marginal / [tp.risk_contributions(law, x, measure).risk for x in np.eye(8)]
    assert ratios[found.weights > 0].to_numpy() == pytest.approx(ratios.min(), rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*hierarchical_clustering_estimator:FutureWarning")
@pytest.mark.parametrize("linkage", ["ward", "single", "average"])
@pytest.mark.parametrize(("ours", "theirs"), PEERS[:3])
def test_the_hierarchy_agrees_with_skfolio(stocks, ours, theirs, linkage):
    tree = HierarchicalClustering(linkage_method=LinkageMethod(linkage))
    peer = HierarchicalRiskParity(theirs, hierarchical_clustering_estimator=tree).fit(stocks[:300])
    found = tp.hierarchical_risk_parity(tp.Empirical(stocks[:300]), ours, linkage=linkage)
    assert found.weights.to_numpy() == pytest.approx(peer.weights_, abs=1e-10)


@pytest.mark.parametrize(
    "rule", [tp.maximum_ratio, tp.maximum_diversification, tp.hierarchical_risk_parity]
)
def test_they_keep_constraints_and_ignore_the_order_of_assets(rule):
    check_rule(rule)
    assert rule(tp.Gaussian(0.01, [[1]]), VOLATILITY).weights.tolist() == pytest.approx([1])


def test_a_deposit_is_named_as_the_cause_of_a_ratio_without_bound():
    returns = np.random.default_rng(0).normal(0, 0.01, (60, 5))
    returns[:, 0] = 2**-13
    with pytest.raises(tp.NoSolutionError, match=r"gains and has no risk: 100\.0% 0"):
        tp.maximum_ratio(tp.Empirical(returns), VOLATILITY, constraints=tp.Constraints(budget=0.5))


@pytest.mark.parametrize("max_tracking", [1e-6, 1e-8])
def test_a_single_feasible_portfolio_is_found_under_a_tiny_tracking_limit(max_tracking):
    rng = np.random.default_rng(0)
    law = tp.GaussianEstimator().fit(rng.standard_t(5, (200, 3)) / 100 + 0.003).distribution_
    only = rng.dirichlet(np.ones(3))
    limits = tp.Constraints(lower=only, benchmark=only, max_tracking=max_tracking)
    best = tp.maximum_ratio(law, tp.Volatility(), constraints=limits)
    np.testing.assert_allclose(best.weights, only, atol=1e-8)
