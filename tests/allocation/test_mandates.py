"""Net and gross exposure, tracking, few assets, and a target for volatility."""

from itertools import combinations, product

import numpy as np
import pytest
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk

import tailparity as tp
from tailparity.allocation._constraints import build_region
from tailparity.allocation._solvers import selection
from tailparity.allocation._solvers.mean_risk import minimize_risk
from tailparity.distributions import as_structured

ES, VOLATILITY = tp.ExpectedShortfall(0.95), tp.Volatility()
SHARING = [tp.risk_budgeting, tp.naive_risk_parity, tp.equal_weights]
CHOOSING = [
    tp.minimum_risk,
    tp.maximum_ratio,
    tp.maximum_diversification,
    tp.hierarchical_risk_parity,
]
YEAR = {"periods_per_year": 252}


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks.iloc[:300, :7]


@pytest.fixture(scope="module")
def normal(returns):
    return tp.Gaussian(returns.mean() + 5e-4, returns.cov())


def volatility(law, weights):
    return float(np.sqrt(weights @ law.cov() @ weights))


@pytest.mark.parametrize(
    ("ours", "theirs"), [(VOLATILITY, RiskMeasure.STANDARD_DEVIATION), (ES, RiskMeasure.CVAR)]
)
@pytest.mark.parametrize(("budget", "gross"), [(0, 1.2), (1, 1.3), (0.5, 1)])
def test_net_and_gross_agree_with_skfolio(returns, ours, theirs, budget, gross):
    target = 8e-4 + 5e-4 * budget
    peer = MeanRisk(
        risk_measure=theirs,
        budget=budget,
        min_weights=-0.5,
        max_long=(gross + budget) / 2,
        min_return=target,
    )
    limits = tp.Constraints(-0.5, 1, budget=budget, max_gross=gross)
    found = tp.minimum_risk(tp.Empirical(returns), ours, min_return=target, constraints=limits)
    assert found.weights.to_numpy() == pytest.approx(peer.fit(returns).weights_, abs=3e-4)
    assert found.weights.sum() == pytest.approx(budget, abs=1e-12)
    assert found.weights.abs().sum() < gross + 1e-9


def test_a_gross_limit_binds_and_is_named(normal):
    found = tp.maximum_return(
        normal, ES, max_risk=0.1, constraints=tp.Constraints(None, max_gross=1.6)
    )
    assert found.weights.clip(upper=0).sum() == pytest.approx(-0.3)
    assert "gross exposure <= 1.6" in found.binding


@pytest.mark.parametrize("rule", SHARING + CHOOSING)
def test_a_budget_scales_the_portfolio_within_the_same_bounds(normal, rule):
    whole = rule(normal, VOLATILITY, constraints=tp.Constraints(upper=0.2))
    part = rule(normal, VOLATILITY, constraints=tp.Constraints(upper=0.12, budget=0.6))
    assert part.weights.to_numpy() == pytest.approx(0.6 * whole.weights.to_numpy(), abs=1e-7)
    assert (part.risk, part.cash) == pytest.approx((0.6 * whole.risk, 0.4))


def test_factor_rules_take_a_budget_and_a_limit_on_tracking(normal, returns):
    limits = tp.Constraints(budget=0.5, benchmark=0.5 / 7, max_tracking=0.001)
    found = tp.factor_risk_budgeting(
        normal, tp.pca_loadings(returns, 2), VOLATILITY, constraints=limits
    )
    assert found.weights.sum() == pytest.approx(0.5)
    assert volatility(normal, found.weights - 0.5 / 7) == pytest.approx(0.001, rel=1e-5)
    with pytest.raises(tp.InputError, match="Choose the assets first"):
        tp.factor_risk_budgeting(
            normal, tp.pca_loadings(returns, 2), ES, constraints=tp.Constraints(max_assets=3)
        )


def test_parity_with_signs_can_be_neutral(normal):
    limits, signs = tp.Constraints(None, budget=0, max_gross=2), [1, 1, -1, -1, 1, -1, 1]
    found = tp.risk_budgeting(normal, VOLATILITY, signs=signs, constraints=limits)
    assert (found.weights.sum(), found.weights @ signs) == pytest.approx((0, 2), abs=1e-9)
    with pytest.raises(tp.InputError, match="signs of the positions"):
        tp.risk_budgeting(normal, VOLATILITY, constraints=limits)


def test_a_neutral_book_must_aim_at_something(normal):
    limits = tp.Constraints(-0.5, budget=0)
    with pytest.raises(tp.NoSolutionError, match="hold nothing"):
        tp.minimum_risk(normal, VOLATILITY, constraints=limits)
    found = tp.maximum_return(normal, VOLATILITY, max_risk=0.003, constraints=limits)
    best = tp.maximum_ratio(normal, VOLATILITY, constraints=limits).scaled_to(0.003)
    assert found.weights.to_numpy() == pytest.approx(best.weights.to_numpy(), abs=1e-6)


def test_the_most_return_at_a_tracking_error_has_rolls_closed_form(normal):
    best, safest = np.linalg.solve(normal.cov(), np.c_[normal.mean(), np.ones(7)]).T
    bet = best - safest * best.sum() / safest.sum()
    limits = tp.Constraints(None, benchmark=1 / 7, max_tracking=0.002)
    expected = 1 / 7 + 0.002 * bet / volatility(normal, bet)
    top = tp.efficient_frontier(normal, ES, n_points=3, constraints=limits)[-1]
    for found in top, tp.maximum_return(normal, ES, max_risk=1, constraints=limits):
        assert found.weights.to_numpy() == pytest.approx(expected, abs=1e-6)
        assert (found.tracking, found.binding) == (pytest.approx(0.002), ["tracking <= 0.002"])


def test_tracking_agrees_with_skfolio(returns):
    peer = MeanRisk(risk_measure=RiskMeasure.CVAR, max_tracking_error=0.002 * np.sqrt(300 / 299))
    centered = returns - returns.mean()  # skfolio's is of the whole difference, with its mean
    limits = tp.Constraints(benchmark=1 / 7, max_tracking=0.002)
    found = tp.minimum_risk(tp.Empirical(centered), ES, constraints=limits)
    assert found.weights.to_numpy() == pytest.approx(
        peer.fit(centered, centered.mean(axis=1)).weights_, abs=3e-4
    )


@pytest.mark.parametrize("rule", SHARING + CHOOSING)
def test_every_rule_keeps_a_limit_on_tracking(normal, rule):
    benchmark = np.arange(1, 8) / 28
    found = rule(normal, ES, constraints=tp.Constraints(benchmark=benchmark, max_tracking=5e-4))
    assert volatility(normal, found.weights - benchmark) == pytest.approx(5e-4, rel=1e-6)
    assert "Tracking error: 0.0500% a period" in repr(found)


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        (
            {"upper": 0.3, "benchmark": "AAPL", "max_tracking": 0.001},
            "tracking <= 0.001, and AAPL <= 0.3",
        ),
        (
            {"lower": -1, "budget": 1.5, "max_gross": 1.2},
            "gross exposure <= 1.2, weights that sum to 1.5",
        ),
        ({"upper": 0.2, "budget": 1.5}, "caps sum to 140%, and the weights must sum to 150%"),
        ({"upper": 0.3, "max_assets": 3}, "number of assets <= 3"),
        ({"upper": 0.45, "min_holding": 0.4}, "size >= 0.4"),
    ],
)
def test_conflicts_are_named(normal, limits, words):
    for rule in tp.minimum_risk, tp.maximum_ratio:
        with pytest.raises(tp.NoSolutionError, match=f"conflict: .*{words}"):
            rule(normal, VOLATILITY, constraints=tp.Constraints(**limits))


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"budget": 0}, "needs short sales"),
        ({"max_tracking": 0.01}, "benchmark"),
        ({"max_assets": 2.5}, "whole number"),
        ({"max_gross": -1}, "positive"),
        ({"budget": 0.5, "yearly_volatility": 0.1}, "Drop the budget"),
        ({"yearly_volatility": 0.1}, "periods_per_year"),
        ({"benchmark": "SPY"}, "unknown: SPY"),
    ],
)
def test_faulty_terms_are_refused(normal, limits, words):
    with pytest.raises(tp.InputError, match=words):
        tp.minimum_risk(normal, ES, constraints=tp.Constraints(**limits))


def enumerated(rule, law, measure, score, boxes):
    scores = []
    for lower, upper in boxes:
        try:
            scores.append(score(rule(law, measure, constraints=tp.Constraints(lower, upper))))
        except tp.NoSolutionError:
            continue
    return min(scores)


@pytest.mark.parametrize("measure", [VOLATILITY, ES], ids=str)
@pytest.mark.parametrize(
    ("rule", "score"),
    [
        (tp.minimum_risk, lambda x: x.risk),
        (tp.maximum_ratio, lambda x: -x.expected_return / x.risk),
    ],
)
def test_few_assets_are_those_that_enumeration_finds(stocks, rule, score, measure):
    law = tp.Empirical(stocks.iloc[:200, 10:16] + 1e-3)
    held = [np.isin(range(6), x) for k in (2, 3) for x in combinations(range(6), k)]
    found = rule(
        law, measure, constraints=tp.Constraints(upper=0.6, max_assets=3, min_holding=0.25)
    )
    best = enumerated(rule, law, measure, score, ((0.25 * x, 0.6 * x) for x in held))
    assert (score(found), found.proved) == (pytest.approx(best, rel=1e-7), True)
    assert found.weights[found.weights != 0].min() >= 0.25
    assert "proved to be the best" in repr(found)


def test_a_least_size_holds_for_shorts_too(stocks):
    law, sides = tp.Empirical(stocks.iloc[:200, [0, 1, 2, 8]]), [(-1, -0.2), (0, 0), (0.2, 1)]
    boxes = (np.transpose(x) for x in product(sides, repeat=4))
    found = tp.minimum_risk(law, VOLATILITY, constraints=tp.Constraints(-1, 1, min_holding=0.2))
    assert found.risk == pytest.approx(
        enumerated(tp.minimum_risk, law, VOLATILITY, lambda x: x.risk, boxes)
    )
    assert found.weights.min() == -0.2


def test_a_search_that_is_cut_short_says_so(stocks, monkeypatch):
    monkeypatch.setattr(selection, "_EFFORT", 0)
    monkeypatch.setattr(selection, "_MIN_SOLVES", 8)
    found = tp.maximum_diversification(
        tp.Empirical(stocks), VOLATILITY, constraints=tp.Constraints(max_assets=4)
    )
    assert (found.proved, np.count_nonzero(found.weights)) == (False, 4)
    assert "not proved" in repr(found)


def test_rounding_beside_a_bound_of_zero_is_no_holding(normal):
    def solve(region):
        found = minimize_risk(as_structured(VOLATILITY.function(normal)), region, VOLATILITY)
        return found._replace(weights=found.weights + 1e-14)

    limits = tp.Constraints(max_assets=2)
    found = selection.solve_with_selection(solve, build_region(limits, normal))
    assert np.count_nonzero(found.weights) == 2
    assert found.objective == pytest.approx(
        tp.minimum_risk(normal, VOLATILITY, constraints=limits).risk
    )


def test_parity_leaves_the_choice_of_assets_to_the_subset_rule(normal):
    limits = tp.Constraints(upper=0.4, max_assets=3, min_holding=0.33)
    with pytest.raises(tp.InputError, match="subset_risk_parity"):
        tp.risk_budgeting(normal, ES, constraints=limits)
    weights = tp.subset_risk_parity(normal, ES, constraints=limits).weights
    assert sorted(weights)[-4:-2] == [0, 0.33]


def test_given_weights_are_checked_against_the_new_terms(normal):
    for limits, words in ({"max_assets": 3}, "number of assets"), ({"budget": 0.5}, "sum to 0.5"):
        with pytest.raises(tp.NoSolutionError, match=words):
            tp.RiskProblem(normal, ES, tp.Constraints(**limits)).allocation(1 / 7)


@pytest.mark.parametrize("rule", SHARING + CHOOSING)
def test_a_target_is_met_with_all_limits_on_the_final_weights(normal, rule):
    limits = tp.Constraints(
        upper=0.2, holdings=1 / 7, max_turnover=0.4, yearly_volatility=0.36, **YEAR
    )
    found = rule(normal, ES, constraints=limits)
    assert volatility(normal, found.weights) * np.sqrt(252) == pytest.approx(0.36, rel=1e-8)
    assert found.weights.max() < 0.2 + 1e-9
    assert (found.weights - 1 / 7).abs().sum() < 0.4 + 1e-9


def test_without_limits_a_target_is_scaling(normal):
    found = tp.risk_budgeting(
        normal, VOLATILITY, constraints=tp.Constraints(yearly_volatility=0.1, **YEAR)
    )
    expected = tp.risk_budgeting(normal, VOLATILITY).scaled_to(0.1 / np.sqrt(252))
    assert found.weights.to_numpy() == pytest.approx(expected.weights.to_numpy())
    assert found.budgets_met


@pytest.mark.parametrize("rule", [tp.risk_budgeting, tp.minimum_risk])
def test_a_cap_on_leverage_stops_short_of_the_target_and_says_so(normal, rule):
    found = rule(
        normal, ES, constraints=tp.Constraints(max_gross=1.5, yearly_volatility=0.9, **YEAR)
    )
    assert found.weights.to_numpy() == pytest.approx(
        1.5 * rule(normal, ES).weights.to_numpy(), abs=1e-6
    )
    assert found.binding == ["gross exposure <= 1.5"]
    assert "keep it from its target of 90.00%" in repr(found)


def test_few_assets_can_be_sized(normal):
    limits = tp.Constraints(max_assets=2, min_holding=0.1, yearly_volatility=0.15, **YEAR)
    found = tp.minimum_risk(normal, ES, constraints=limits)
    assert (found.yearly_volatility, found.proved) == (pytest.approx(0.15), False)
    assert np.count_nonzero(found.weights) == 2


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"lower": 0.1, "yearly_volatility": 0.05, **YEAR}, "above its target"),
        ({"yearly_volatility": 0.99, "periods_per_year": 12}, "give max_gross"),
        ({"yearly_volatility": 10, "max_gross": 2, **YEAR}, "For 10%, give 0.1"),
        ({"benchmark": "AAPL", "max_tracking": 0.05}, "one period"),
    ],
)
def test_doubtful_terms_get_a_warning(normal, limits, words):
    with pytest.warns(tp.DoubtfulResultWarning, match=words):
        tp.minimum_risk(normal, ES, constraints=tp.Constraints(**limits))


def test_scaling_warns_of_the_bounds_that_it_breaks(normal):
    found = tp.risk_budgeting(normal, VOLATILITY, constraints=tp.Constraints(upper=0.2))
    assert found.scaled_to(found.risk / 2).cash == pytest.approx(0.5)
    with pytest.warns(tp.DoubtfulResultWarning, match="breaks AAPL <= 0.2"):
        assert found.scaled_to(1.5 * found.risk).cash == pytest.approx(-0.5)


def test_tracking_is_limited_among_assets_that_are_nearly_collinear():
    for seed in range(12):
        generator = np.random.default_rng(seed)
        years = np.sort(generator.uniform(1, 30, 8))
        shapes = 1e-3 * years[:, None] * np.exp(-np.outer(years, [0, 0.05, 0.15, 0.5]))
        law = tp.Gaussian(1e-5 * years, shapes @ shapes.T + 1e-11 * np.eye(8))
        most = volatility(law, np.full(8, 1 / 8)) / 5
        limits = tp.Constraints(None, max_gross=1.4, benchmark=1 / 8, max_tracking=most)
        assert tp.minimum_risk(law, ES, constraints=limits).tracking == pytest.approx(most)
