import numpy as np
import pytest
from numpy.testing import assert_allclose

import tailparity as tp

ES = tp.ExpectedShortfall(0.95)
MEASURES = [tp.Volatility(), tp.StandardDeviationRisk(2), tp.ValueAtRisk(0.95), ES]
MAKERS = {
    "gaussian": tp.Gaussian,
    "skewed": lambda mu, matrix, **names: tp.MGHyp(
        -0.5, 1, 1, mu, matrix, -0.05 * np.asarray(matrix)[0] / np.sqrt(matrix[0][0]), **names
    ),
}


@pytest.fixture(params=MAKERS)
def make(request):
    """A law from a location and a matrix, for each of the two solvers."""
    return MAKERS[request.param]


def assert_budgets_met(law, measure, budgets):
    weights = tp.risk_budgeting(law, measure, budgets=budgets).weights
    assert weights.sum() == pytest.approx(1, abs=1e-14)
    assert (weights > 0).all()
    shares = tp.risk_contributions(law, weights, measure).shares
    assert_allclose(shares, np.divide(budgets, np.sum(budgets)), rtol=0, atol=1e-9)


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
@pytest.mark.parametrize("budgets", [[1, 1, 1], [0.7, 0.2, 0.1], [1e-9, 1, 1e-4]], ids=str)
def test_shares_equal_budgets(law, measure, budgets):
    assert_budgets_met(law, measure, budgets)


@pytest.mark.parametrize("seed", range(20))
def test_hard_covariances(make, seed):
    """Strong correlations of both signs, and volatilities and budgets that differ hugely."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 80)
    loadings, scales = rng.normal(size=(n, 3)), 10 ** rng.uniform(-3, 0, n)
    matrix = (loadings @ loadings.T + 0.01 * np.eye(n)) * np.outer(scales, scales)
    for measure in (ES, tp.ValueAtRisk(0.99)):
        assert_budgets_met(make(0, matrix), measure, 10 ** rng.uniform(-6, 0, n))


def test_volatility_parity_equals_skfolio(stocks):
    from skfolio.optimization import RiskBudgeting

    found = tp.risk_budgeting(tp.Empirical(stocks), tp.Volatility())
    assert_allclose(found.weights, RiskBudgeting().fit(stocks).weights_, atol=2e-5)


def test_centered_elliptical_parity_is_volatility_parity(three_assets, mixing):
    law = three_assets(mixing, False)
    found = tp.risk_budgeting(law, tp.ExpectedShortfall(0.99, centered=True))
    assert_allclose(found.weights, tp.risk_budgeting(law, tp.Volatility()).weights, rtol=1e-9)


@pytest.mark.parametrize("factor", [1e-8, 1e4])
def test_units_and_order_do_not_matter(make, stocks, factor):
    covariance = stocks.cov()
    law = make(0, covariance.to_numpy(), assets=stocks.columns)
    expected = tp.risk_budgeting(law, ES).weights
    scaled = make(0, factor * covariance.to_numpy(), assets=stocks.columns)
    assert_allclose(tp.risk_budgeting(scaled, ES).weights, expected, rtol=1e-9)
    turned = tp.Gaussian(0, covariance.iloc[::-1, ::-1] * factor)
    weights = [tp.risk_budgeting(x, ES).weights for x in (turned, tp.Gaussian(0, covariance))]
    assert_allclose(weights[0][stocks.columns], weights[1], rtol=1e-9)


def test_a_zero_budget_gives_a_zero_weight(law):
    found = tp.risk_budgeting(law, ES, budgets={"gold": 3, "bond": 0, "stock": 1})
    assert found.weights["bond"] == 0
    assert_allclose(found.shares, [0.25, 0, 0.75], atol=1e-9)


def test_one_asset(make):
    assert tp.risk_budgeting(make(0, [[0.04]]), ES).weights.tolist() == [1]


def test_a_duplicated_asset(make):
    assert_budgets_met(make(0, [[4, 4, 1], [4, 4, 1], [1, 1, 9]]), ES, [1, 2, 1])


@pytest.mark.parametrize("measure", [tp.Volatility(), ES], ids=repr)
@pytest.mark.parametrize("n_assets", [2, 3])
def test_an_asset_and_its_negative(make, measure, n_assets):
    matrix = np.array([[4.0, -4, 1], [-4, 4, -1], [1, -1, 9]])[:n_assets, :n_assets]
    law = make(0, matrix, assets=["up", "down", "other"][:n_assets])
    with pytest.raises(tp.NoSolutionError, match=r"50\.0% (up|down), 50\.0% (up|down)\.") as caught:
        tp.risk_budgeting(law, measure)
    assert caught.value.portfolio["up"] == pytest.approx(0.5, abs=1e-5)


def test_an_exact_hedge_that_loses_on_average():
    with pytest.raises(tp.NoSolutionError, match=r"50\.0% .*hedge each other exactly"):
        tp.risk_budgeting(tp.Gaussian(-0.1, [[1, -1], [-1, 1]]), ES)


def test_the_scale_of_the_mixing_law_does_not_matter():
    laws = [tp.MGHyp(-0.5, c, 1 / c, 0, np.diag([1, 4]) / c, -0.1 / c) for c in (1, 1e-16)]
    assert_allclose(*(tp.risk_budgeting(law, ES).weights for law in laws), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:99.0% of the weight")
def test_an_asset_that_always_gains(make):
    law = make([0, 0.01], [[1e-4, 0], [0, 1e-8]], assets=["stock", "deposit"])
    for rule in (tp.risk_budgeting, tp.naive_risk_parity):
        with pytest.raises(tp.NoSolutionError, match=r"100\.0% deposit"):
            rule(law, ES)
    assert_budgets_met(law, tp.ExpectedShortfall(0.95, centered=True), [1, 1])
    assert tp.risk_budgeting(law, ES, budgets=[1, 0]).weights["stock"] == 1


def test_a_mix_that_gains_although_no_asset_does(make):
    law = make([0.5, 0.5, 0], [[1, -0.95, 0], [-0.95, 1, 0], [0, 0, 1]])
    with pytest.raises(tp.NoSolutionError) as caught:
        tp.risk_budgeting(law, ES)
    assert law.portfolio(caught.value.portfolio).expected_shortfall(0.95) <= 0


def test_cash_in_a_given_covariance():
    law = tp.Gaussian(0, [[0.04, 0], [0, 0]], assets=["stock", "cash"])
    with pytest.raises(tp.NoSolutionError, match=r"100\.0% cash"):
        tp.risk_budgeting(law, tp.Volatility())


def test_naive_parity_inverts_each_assets_own_risk(law):
    inverse = np.array([1 / law.marginal(name).expected_shortfall(0.95) for name in law.assets])
    assert_allclose(tp.naive_risk_parity(law, ES).weights, inverse / inverse.sum(), rtol=1e-12)


def test_naive_parity_on_scenarios(stocks):
    inverse = -1 / np.sort(stocks, axis=0)[:50].mean(axis=0)
    assert_allclose(tp.naive_risk_parity(tp.Empirical(stocks), ES).weights, inverse / inverse.sum())


@pytest.mark.parametrize(
    ("budgets", "message"),
    [([1, -1], "budget of b is negative"), (0, "All budgets are zero"), ({"a": 1}, "missing: b")],
)
def test_bad_budgets(budgets, message):
    with pytest.raises(tp.InputError, match=message):
        tp.risk_budgeting(tp.Gaussian(0, np.eye(2), assets=["a", "b"]), ES, budgets=budgets)
