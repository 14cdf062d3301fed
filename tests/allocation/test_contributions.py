import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailparity as tp

MEASURES = [
    tp.Volatility(),
    tp.StandardDeviationRisk(2),
    tp.ValueAtRisk(0.99),
    tp.ExpectedShortfall(0.95),
    tp.ExpectedShortfall(0.7, centered=True),
]
WEIGHTS = np.array([0.9, -0.4, 0.5])


def portfolio_risk(law, weights, measure):
    """By the portfolio's own law, which computes no gradient."""
    held = law.portfolio(weights)
    if isinstance(measure, tp.Volatility):
        return held.std()
    if isinstance(measure, tp.StandardDeviationRisk):
        return measure.c * held.std() - held.mean()
    tail = held.value_at_risk if isinstance(measure, tp.ValueAtRisk) else held.expected_shortfall
    return tail(measure.level) + measure.centered * held.mean()


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
class TestEuler:
    @staticmethod
    def check(law, measure, derivative):
        found = tp.risk_contributions(law, WEIGHTS, measure)
        assert found.risk == pytest.approx(portfolio_risk(law, WEIGHTS, measure), rel=1e-12)
        assert found.contributions.sum() == pytest.approx(found.risk, rel=1e-12)
        slopes = derivative(lambda w: portfolio_risk(law, w, measure), WEIGHTS)
        assert_allclose(found.marginal, slopes, rtol=0, atol=1e-9)

    def test_mghyp(self, law, measure, derivative):
        self.check(law, measure, derivative)

    def test_gaussian(self, stocks, measure, derivative):
        self.check(
            tp.GaussianEstimator().fit(stocks.iloc[:, :3]).distribution_, measure, derivative
        )

    @pytest.mark.filterwarnings("ignore:On scenarios")
    def test_scenarios(self, stocks, measure, derivative):
        law = tp.EmpiricalEstimator(half_life=300).fit(stocks.iloc[:, :3]).distribution_
        self.check(law, measure, derivative)

    def test_hessian(self, law, measure, derivative):
        function = measure.function(law)
        expected = derivative(lambda w: function(w).gradient, WEIGHTS)
        assert_allclose(function(WEIGHTS).hessian(), expected, rtol=0, atol=1e-9)


def test_shortfall_contributions_are_mean_losses_in_the_tail(three_assets):
    law, measure = three_assets((-0.5, 1.2, 1.2), True), tp.ExpectedShortfall(0.95)
    simulated = tp.Empirical(law.sample(1_000_000, random_state=0))
    exact, rough = (tp.risk_contributions(x, WEIGHTS, measure) for x in (law, simulated))
    assert_allclose(rough.contributions, exact.contributions, atol=3e-4)


def test_tied_scenarios_share_the_tail():
    law = tp.Empirical([[-2, 0], [0, -2], [1, 1], [2, 2]])
    assert tp.risk_contributions(law, 1, tp.ExpectedShortfall(0.75)).shares.tolist() == [0.5, 0.5]


def test_a_negatively_correlated_bond_hedges():
    law = tp.Gaussian(0, [[0.04, 0.02, -0.006], [0.02, 0.04, -0.006], [-0.006, -0.006, 0.0025]])
    assert tp.risk_contributions(law, 1 / 3, tp.Volatility()).contributions[2] < 0
    assert (tp.risk_budgeting(law, tp.Volatility()).weights > 0).all()


def test_result_is_labelled_and_prints_as_a_table(three_assets):
    law, money = three_assets((1, 0, 2), False), {"gold": 2e6, "stock": 0, "bond": 5e6}
    found = tp.risk_contributions(law, money, tp.ExpectedShortfall(0.975))
    assert found.weights.to_dict() == money
    header, _, stock, *_, total = str(found).splitlines()
    assert " ".join(header.split()) == "Asset Amount Risk contribution Risk share"
    assert stock.startswith("stock")
    assert total.endswith(f"(97.5% expected shortfall): {found.risk:,.2f}")


def test_measures_are_values():
    assert tp.ValueAtRisk(0.95) == tp.ValueAtRisk(0.95) != tp.ExpectedShortfall(0.95)
    assert repr(tp.ValueAtRisk(0.9, centered=True)) == "ValueAtRisk(0.9, centered=True)"


STANDARD = tp.Gaussian(0, np.eye(2))
SKEWED_T3 = tp.MGHyp(-1.5, 1, 0, 0, np.eye(2), 0.1)
CAUCHY = tp.MGHyp(-0.5, 1, 0, 0, np.eye(2))


@pytest.mark.parametrize(
    ("law", "weights", "measure", "message"),
    [
        (STANDARD, 0, tp.Volatility(), "weights are zero"),
        (SKEWED_T3, 0, tp.ValueAtRisk(0.9), "weights are zero"),
        (STANDARD, 1, "es", r"Choose from .*ExpectedShortfall"),
        (np.eye(2), 1, tp.Volatility(), "must be a joint law"),
        (SKEWED_T3, 1, tp.Volatility(), "variance .* is infinite"),
        (CAUCHY, 1, tp.ExpectedShortfall(0.9), "shortfall is infinite"),
        (CAUCHY, 1, tp.ValueAtRisk(0.9, centered=True), "no mean"),
    ],
)
def test_refusals(law, weights, measure, message):
    with pytest.raises(tp.InputError, match=message):
        tp.risk_contributions(law, weights, measure)


@pytest.mark.parametrize("level", [0.05, 95, 0.5, 1])
def test_a_misread_level_gets_a_hint(level):
    with pytest.raises(tp.InputError, match=r"Did you mean 0\.95\?"):
        tp.ExpectedShortfall(level)


QUIET = tp.Gaussian([2e-4, 1e-4], 1e-6 * np.eye(2))


@pytest.mark.parametrize(
    ("weights", "stated", "expected"),
    [([2, 5], None, False), ([2e6, 5e6], None, True), ([2, 5], True, True), (30, False, False)],
)
def test_the_unit_of_bare_weights_is_inferred_unless_stated(weights, stated, expected):
    found = tp.risk_contributions(QUIET, weights, tp.Volatility(), in_money=stated)
    assert found.in_money is expected
    assert ("Cash" in str(found)) is not expected
    problem = tp.RiskProblem(QUIET, tp.Volatility())
    assert problem.allocation(weights, in_money=stated).in_money is expected


def test_a_unit_must_be_a_flag():
    with pytest.raises(tp.InputError, match="in_money"):
        tp.risk_contributions(QUIET, 1, tp.Volatility(), in_money="USD")


def test_a_leveraged_rule_gives_fractions():
    limits = tp.Constraints(yearly_volatility=0.3, periods_per_year=252, max_gross=3000)
    sized = tp.risk_budgeting(QUIET, tp.Volatility(), constraints=limits)
    scaled = tp.risk_budgeting(QUIET, tp.Volatility()).scaled_to(0.02)
    for found in (sized, scaled):
        assert found.weights.sum() > 20
        assert not found.in_money
        assert "Cash" in str(found)


def test_a_mandate_or_a_target_in_money_gives_money():
    measure, neutral = tp.Volatility(), tp.Constraints(None, budget=0, max_gross=1e4)
    assert tp.risk_budgeting(QUIET, measure, constraints=tp.Constraints(budget=1e6)).in_money
    assert tp.maximum_ratio(QUIET, measure, constraints=neutral).in_money
    assert tp.risk_budgeting(QUIET, measure).scaled_to(5000).in_money


def test_scaling_keeps_a_stated_unit():
    inferred = tp.risk_contributions(QUIET, 1e6, tp.Volatility())
    stated = tp.risk_contributions(QUIET, 1e6, tp.Volatility(), in_money=True)
    assert stated.scaled_to(0.001).in_money
    assert inferred.scaled_to(100).in_money
    assert not inferred.scaled_to(0.001).in_money
