"""Risk by factor. The figures are Roncalli and Weisang's, in percent, but where noted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tailparity as tp
from tailparity.allocation._constraints import build_region
from tailparity.allocation.factors._search import minimize_slsqp

VOLATILITY, ES, SHORTS = tp.Volatility(), tp.ExpectedShortfall(0.95), tp.Constraints(lower=None)
A = np.array([[0.9, 0, 0.5], [1.1, 0.5, 0], [1.2, 0.3, 0.2], [0.8, 0.1, 0.7]])
FOUR = tp.Gaussian.from_factors(A, np.diag([0.04, 0.01, 0.01]), [0.01, 0.0225, 0.01, 0.0225])


def assert_percent(found, printed, digits=2):
    assert_allclose(100 * np.asarray(found), printed, rtol=0, atol=0.51 * 10.0**-digits)


@pytest.mark.parametrize(
    ("weights", "risk", "marginal", "by_fund", "by_asset"),
    [
        (
            [36, 38, 26],
            10.19,
            [9.44, 8.9, 13.13],
            [33.33, 33.17, 33.5],
            [3.12, 7.02, 59.69, 21.49, 0.87, 7.82],
        ),
        (
            [48, 50, 2],
            9.47,
            [9.84, 9.03, 11.45],
            [49.91, 47.67, 2.42],
            [6.43, 14.46, 45.35, 16.33, 1.74, 15.69],
        ),
    ],
)
def test_look_through(weights, risk, marginal, by_fund, by_asset):
    law = tp.Gaussian(0, np.diag([0.2, 0.3, 0.25, 0.15, 0.1, 0.3]) ** 2)
    holdings = np.array([[1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1], [0, 0, 2, 2, 0, 0]]).T / 4
    funds, assets = tp.look_through(law, np.divide(weights, 100), holdings, VOLATILITY)
    assert_percent([funds.risk, *funds.marginal, *funds.shares], [risk, *marginal, *by_fund])
    assert_percent([assets.risk, *assets.shares], [risk, *by_asset])


def test_the_four_assets_at_equal_weights():
    found = tp.factor_risk_contributions(FOUR, 0.25, A, VOLATILITY)
    printed = [
        [100, 17.22, 17.22, 80.49],
        [22.5, 9.07, 2.04, 9.53],
        [35, 6.06, 2.12, 9.91],
        [2.75, 0.52, 0.01, 0.07],
    ]
    assert_percent(found.to_frame(), printed)
    assert_percent([found.risk, *found.by_asset.shares], [21.4, 21.97, 27.71, 28.32, 22])
    assert_percent(found.grouped({"style": [1, 2]})["share"], [19.44, 80.49, 0.07])


@pytest.mark.parametrize(
    ("weights", "betas", "shares"),
    [(1 / 3, [67, 33], [31, 69]), ([0.7, 0.7, -0.4], [52, 92], [3, 97])],
)
def test_beta_against_risk_contribution(weights, betas, shares):
    loadings = [[0.9, 0.7], [0.3, 0.5], [0.8, -0.2]]
    law = tp.Gaussian.from_factors(loadings, np.diag([0.01, 0.09]), np.square([0.03, 0.05, 0.02]))
    found = tp.factor_risk_contributions(law, weights, loadings, VOLATILITY)
    assert_percent([*found.exposures, *found.shares], betas + shares, digits=0)


def test_budgets_that_a_long_only_portfolio_meets():
    """The slides print 39.4 for the second weight, with which they would sum to 101."""
    found = tp.factor_risk_budgeting(FOUR, A, VOLATILITY, budgets=[0.49, 0.25, 0.25])
    assert_percent(found.weights, [15.1, 38.4, 0.9, 45.6], digits=1)
    assert found.budgets_met
    assert found.residual == pytest.approx(0.01 * found.risk)


def test_budgets_with_two_solutions():
    """The slides print the riskier one."""
    options = {"budgets": [0.19, 0.4, 0.4], "constraints": SHORTS}
    safer = tp.factor_risk_budgeting(FOUR, A, VOLATILITY, **options)
    assert_percent([*safer.weights, safer.risk], [-2.53, 47.7, -14.42, 69.25, 22.35])
    theirs = tp.factor_risk_budgeting(FOUR, A, VOLATILITY, start=[-0.3, 0.3, 0.2, 0.8], **options)
    assert_percent([*theirs.weights, theirs.risk], [-26.19, 32.69, 14.28, 79.22, 23.41])
    assert_percent(theirs.exposures, [92.9, 28.55, 45.21])
    assert_percent(theirs.by_asset.shares, [-15.81, 29.63, 12.45, 73.73])
    assert safer.budgets_met
    assert theirs.budgets_met


def test_budgets_that_are_only_approached():
    """The slides do not say how they weigh the misses, which moves the last digit."""
    found = tp.factor_risk_budgeting(FOUR, A, VOLATILITY, budgets=[0.19, 0.4, 0.4])
    assert_percent([*found.weights, found.risk], [0, 32.83, 0, 67.17, 21.82], digits=1)
    assert_percent(found.shares, [28.37, 30.4, 41.2], digits=1)
    assert found.budgets_met is False
    assert "only approached" in repr(found)


@pytest.mark.parametrize("index", ["herfindahl", "gini", "entropy"])
def test_the_lowest_concentration(index):
    """The minimizer is not unique. The slides' has a risk of 21.88."""
    found = tp.minimum_concentration(FOUR, A, VOLATILITY, index=index)
    assert_allclose(found.shares, found.shares.mean(), rtol=1e-8)
    assert found.weights.min() >= 0
    assert_percent([found.risk, found.shares.mean()], [21.88, 33.26], digits=0)
    theirs = tp.factor_risk_contributions(FOUR, [0.003, 0.3937, 0.0031, 0.6001], A, VOLATILITY)
    assert_percent([theirs.risk, *theirs.contributions], [21.88, 7.28, 7.28, 7.28])


@pytest.mark.parametrize(
    ("index", "second", "value"),
    [("herfindahl", 22.45, 0.04353), ("gini", 18.24, 0.1476), ("entropy", 23.66, 2.8656)],
)
def test_concentration_with_a_floor(index, second, value):
    """For the first and the last, the slides print 22.08 and 24.91, with 0.0436 and 2.8643."""
    found = tp.minimum_concentration(
        FOUR, A, VOLATILITY, index=index, constraints=tp.Constraints(0.1)
    )
    assert_percent(found.weights, [10, second, 10, 90 - 10 - second])
    indices = tp.concentration(found.shares, normalized=index == "herfindahl")
    assert (np.exp if index == "entropy" else float)(indices[index]) == pytest.approx(
        value, abs=5e-5
    )


@pytest.mark.parametrize("extra", [[0, 0, 1], [0.5, 0.2, 0.3]], ids=["duplication", "polico"])
@pytest.mark.parametrize("measure", [VOLATILITY, ES], ids=repr)
@pytest.mark.parametrize("scenarios", [False, True])
def test_invariance(stocks, extra, measure, scenarios):
    returns, loadings, budgets = stocks.iloc[:, :3], np.vstack([np.eye(3), extra]), [0.5, 0.2, 0.3]
    laws = [tp.Empirical(x) for x in (returns, returns.to_numpy() @ loadings.T)]
    narrow, wide = laws if scenarios else (tp.Gaussian(x.mean(), x.cov()) for x in laws)
    found = tp.factor_risk_budgeting(wide, loadings, measure, budgets=budgets)
    expected = tp.risk_budgeting(narrow, measure, budgets=budgets)
    assert_allclose(found.exposures, expected.weights, atol=1e-8)
    assert found.budgets_met


@pytest.fixture(scope="module")
def ten(stocks):
    returns = stocks.iloc[:250, :10]
    return returns, tp.pca_loadings(returns, 3)


@pytest.fixture(scope="module", params=["comfort", "modified", "components", "scenarios"])
def priced(request, ten):
    if request.param == "comfort":
        return tp.ComfortEstimator("t", True, "constant").fit(ten[0]).distribution_, ES
    if request.param == "components":
        mixing = pd.DataFrame(np.linalg.cholesky(ten[0].cov()), ten[0].columns)
        return tp.IndependentComponents(mixing, [tp.MixedTS(0, -0.1, 0.6, 3, 1.2, 2, 1)] * 10), ES
    return tp.Empirical(ten[0]), tp.ModifiedVaR(0.95) if request.param == "modified" else ES


@pytest.mark.filterwarnings("ignore::tailparity.ExpansionWarning")
def test_marginal_risks_are_derivatives_in_the_exposures(priced, ten, derivative):
    (law, measure), weights = priced, np.linspace(0.02, 0.18, 10)
    found = tp.factor_risk_contributions(law, weights, ten[1].loadings[::-1], measure)
    pure = np.linalg.pinv(ten[1].loadings)
    expected = derivative(
        lambda y: tp.risk_contributions(law, weights + y @ pure, measure).risk, np.zeros(3), 1e-6
    )
    assert_allclose(found.marginal, expected, atol=1e-9)
    assert found.contributions.sum() + found.residual == pytest.approx(found.risk, rel=1e-12)


@pytest.mark.filterwarnings("ignore::tailparity.ExpansionWarning")
def test_budgets_under_any_law(priced, ten):
    law, measure = priced
    found = tp.factor_risk_budgeting(law, ten[1], measure, constraints=SHORTS)
    assert found.budgets_met
    assert found.exposures.min() > 0
    assert found.scaled_to(1).contributions.tolist() == pytest.approx([1 / 3] * 3)


def test_separation_gives_the_least_risk_for_its_exposures(ten):
    law, loadings = tp.Empirical(ten[0]), ten[1].loadings
    found = tp.factor_risk_budgeting(
        law, loadings, VOLATILITY, budgets=[0.6, 0.3, 0.1], constraints=SHORTS
    )
    solved = np.linalg.solve(law.cov(), loadings)
    assert_allclose(
        found.weights, solved @ np.linalg.solve(loadings.T @ solved, found.exposures), atol=1e-9
    )


def test_a_continuum_gives_one_answer_in_any_order_and_unit(ten):
    options = {"budgets": [0.8, 0.05, 0.05], "constraints": tp.Constraints(upper=0.4)}
    found, other = (
        tp.factor_risk_budgeting(tp.Empirical(x), ten[1], VOLATILITY, **options)
        for x in (ten[0], 100 * ten[0].iloc[:, ::-1])
    )
    assert found.budgets_met
    assert_allclose(found.weights, other.weights[ten[0].columns], atol=1e-5)
    nearby = tp.factor_risk_budgeting(
        tp.Empirical(ten[0]), ten[1], VOLATILITY, start=0.1, **options
    )
    assert nearby.budgets_met
    assert found.risk < nearby.risk


@pytest.mark.parametrize("index", ["herfindahl", "gini", "entropy"])
def test_concentration_over_chosen_factors_keeps_a_mandate(stocks, mandate, index):
    returns, (limits, breach) = stocks.iloc[:400, :8], mandate
    law, model, chosen = tp.Empirical(returns), tp.pca_loadings(returns, 3), ["PC1", "PC3"]
    found = tp.minimum_concentration(
        law, model, VOLATILITY, index=index, factors=chosen, constraints=limits
    )
    parity = tp.risk_budgeting(law, VOLATILITY, constraints=limits).weights
    before = tp.factor_risk_contributions(law, parity, model, VOLATILITY)
    assert breach(found.weights) < 1e-9
    assert found.shares["PC3"] / found.shares["PC1"] > before.shares["PC3"] / before.shares["PC1"]


@pytest.mark.parametrize(
    ("loadings", "budgets", "message"),
    [
        (np.column_stack([A, A[:, 0] + A[:, 2]]), None, "loadings on 0, 2, 3 are zero or a mix"),
        (A * [1, 0, 1], None, "loadings on 1 are zero"),
        (np.hstack([A, A]), None, "6 factors are more than 4 assets"),
        (pd.DataFrame(A, [0, 1, 2, 7]), None, "unknown: 7; missing: 3"),
        (pd.DataFrame(A.T, list("xyz")), None, "needs them as rows"),
        (A[:3], None, "a row for each of 4 assets"),
        (A, {0: 0.5, 1: 0.2}, r"do not match the factors \(missing: 2"),
        (np.eye(4), 0.2, "must sum to 1"),
    ],
)
def test_bad_loadings(loadings, budgets, message):
    with pytest.raises(tp.InputError, match=message):
        tp.factor_risk_budgeting(FOUR, loadings, VOLATILITY, budgets=budgets)


def test_a_search_does_not_chase_the_error_of_its_integrals():
    generator, trials = np.random.default_rng(0), []
    region = build_region(tp.Constraints(), tp.Gaussian(0, np.eye(4))).fully_invested()

    def objective(x):
        trials.append(x)
        return 1 + x @ x + generator.normal(0, 1e-12), 2 * x

    def condition(x):
        return x[:1] ** 2 + generator.normal(0, 1e-12), np.array([[2 * x[0], 0, 0, 0]])

    found = minimize_slsqp(objective, region, np.array([0.4, 0.3, 0.2, 0.1]), condition, 0.16, 0.16)
    assert_allclose(found, [0.4, 0.2, 0.2, 0.2], atol=1e-5)
    assert len(trials) < 100
