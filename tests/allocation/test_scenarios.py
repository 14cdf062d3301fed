"""Measures and budgets on scenarios."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import tailparity as tp

ES, MAD, WORST = tp.ExpectedShortfall(0.95), tp.MeanAbsoluteDeviation(), tp.WorstLoss()
# From a separate interior-point program, with which skfolio agrees to about 1e-6.
REFERENCE = {
    0.9: """
        0.0380411466 0.0306393954 0.0356507452 0.0348469898 0.0404826539 0.0353386693 0.0458982114
        0.070240747 0.039967833 0.056050606 0.0667517949 0.0712353224 0.0424032162 0.0589086679
        0.0639736422 0.0642959708 0.0372198098 0.0499562727 0.0763523761 0.0417459293""",
    0.95: """
        0.0375843385 0.0285342918 0.0340317082 0.0361208578 0.0379362779 0.0347001245 0.0456690884
        0.0713176605 0.0386927805 0.0587990558 0.0643093867 0.0738599478 0.0403472559 0.0582955916
        0.0643846245 0.0662565775 0.0390440865 0.0436843072 0.086058435 0.0403736035""",
    0.9875: """
        0.0432323749 0.0409759349 0.0347487723 0.0366758875 0.0351667961 0.0362746103 0.0407839044
        0.0653884094 0.0393245622 0.0489200631 0.0666151014 0.0710049623 0.044575986 0.0478805895
        0.066110277 0.0568255258 0.0538666785 0.0394531229 0.0908924925 0.041283949""",
}


@pytest.mark.parametrize("level", REFERENCE)
def test_shortfall_parity_equals_the_reference(stocks, level):
    found = tp.risk_budgeting(tp.Empirical(stocks), tp.ExpectedShortfall(level))
    assert_allclose(found.weights, np.array(REFERENCE[level].split(), float), rtol=0, atol=1e-7)
    assert_allclose(found.shares, 0.05, rtol=0, atol=1e-9)
    held = tp.Empirical(stocks).portfolio(found.weights)
    assert found.contributions.sum() == pytest.approx(held.expected_shortfall(level), rel=1e-10)


@pytest.mark.filterwarnings("ignore:On scenarios")
def test_the_measures_by_hand():
    returns = [[-0.04, -0.02], [-0.5, -0.5], [0.02, -0.04], [0.03, 0.05]]
    law = tp.Empirical(returns, [0.1, 0, 0.4, 0.5])  # the means are 0.019 and 0.007
    for measure, expected in (
        (WORST, [0.04, 0.02]),
        (tp.WorstLoss(centered=True), [0.059, 0.027]),
        (tp.ValueAtRisk(0.8), [-0.02, 0.04]),
        (tp.ExpectedShortfall(0.8), [0.01, 0.03]),
        (MAD, [2 * 0.5 * 0.011, 2 * 0.5 * 0.043]),
    ):
        assert_allclose(tp.risk_contributions(law, 1, measure).contributions, expected)


@pytest.mark.parametrize("measure", [ES, MAD, WORST, tp.ExpectedShortfall(0.9, centered=True)])
def test_probabilities_count_as_repeated_rows(stocks, measure):
    returns, counts = stocks.to_numpy()[:300, :6], np.random.default_rng(0).integers(0, 4, 300)
    laws = tp.Empirical(returns, counts / counts.sum()), tp.Empirical(returns.repeat(counts, 0))
    for rule in (tp.risk_budgeting, tp.minimum_risk):
        one, other = (rule(law, measure) for law in laws)
        assert_allclose(one.to_frame(), other.to_frame(), atol=1e-8)


@pytest.mark.parametrize("measure", [ES, MAD, WORST], ids=repr)
@pytest.mark.parametrize("factor", [1e-6, 1, 100])
def test_ties_are_split_by_a_subgradient(stocks, measure, factor):
    """In whole percent, hundreds of scenarios tie."""
    law, budgets = tp.Empirical(stocks.iloc[:, :5].round(2) * factor), [5, 1, 0, 1e-4, 2]
    found = tp.risk_budgeting(law, measure, budgets=budgets)
    assert_allclose(found.shares, np.divide(budgets, sum(budgets)), rtol=0, atol=1e-9)
    assert found.weights.iloc[2] == 0
    assert found.budgets_met
    for other in found.weights.to_numpy() + np.random.default_rng(0).normal(0, 1e-3, (50, 5)):
        assert (
            tp.risk_contributions(law, other, measure).risk
            > found.marginal @ other - 1e-12 * factor
        )


def test_many_draws_of_a_law_give_its_parity(three_assets):
    law = three_assets((-0.5, 1.2, 1.2), True)
    draws = tp.Empirical(law.sample(80_000, random_state=0))
    for measure in (ES, MAD):
        for rule in (tp.risk_budgeting, tp.minimum_risk):
            assert_allclose(rule(draws, measure).weights, rule(law, measure).weights, atol=0.01)


def test_a_sample_solved_first_does_not_change_the_minimum(stocks, monkeypatch):
    law = tp.Empirical(stocks, np.random.default_rng(0).dirichlet(np.ones(len(stocks))))
    direct = tp.minimum_risk(law, ES)
    monkeypatch.setattr("tailparity.allocation._solvers.minimize._MANY_SCENARIOS", 400)
    assert_allclose(tp.minimum_risk(law, ES).weights, direct.weights, atol=1e-8)


@pytest.mark.parametrize("measure", [ES, MAD, WORST], ids=repr)
def test_veliu_s_pair_has_no_parity(stocks, measure):
    up = np.arange(1, 41) * (-1.0) ** np.arange(40) / 100
    law = tp.Empirical(pd.DataFrame({"up": up, "down": -up, "other": stocks["KO"].values[:40]}))
    with pytest.raises(tp.NoSolutionError, match=r"50\.0% (up|down), 50\.0% (up|down)\.") as caught:
        tp.risk_budgeting(law, measure)
    assert abs(law.portfolio(caught.value.portfolio).std()) < 1e-9


def test_a_deposit_has_no_parity(stocks):
    with pytest.raises(tp.NoSolutionError, match=r"100\.0% deposit"):
        tp.risk_budgeting(tp.Empirical(stocks.assign(deposit=1e-4)), ES)


def test_absolute_deviation_under_a_density(law, derivative):
    weights = np.array([0.7, -0.2, 0.5])
    held, function = law.portfolio(weights), MAD.function(law)
    below = integrate.quad(held.cdf, -np.inf, held.mean(), epsabs=1e-13)[0]
    risk = function(weights)
    assert risk.value == pytest.approx(2 * below, rel=1e-8)
    assert_allclose(risk.gradient, derivative(lambda x: function(x).value, weights), atol=1e-9)
    assert_allclose(risk.hessian(), derivative(lambda x: function(x).gradient, weights), atol=1e-8)
    assert tp.risk_budgeting(law, MAD, budgets=[1, 0, 3]).shares["gold"] == pytest.approx(0.75)
    with pytest.raises(tp.InputError, match="no worst one"):
        tp.risk_contributions(law, weights, WORST)


@pytest.mark.filterwarnings("ignore:On scenarios")
def test_smoothing_brings_var_contributions_near_the_truth(three_assets):
    law, weights = three_assets((-0.5, 1.2, 1.2), True), [0.3, 0.4, 0.3]
    plain, smooth = tp.ValueAtRisk(0.95), tp.ValueAtRisk(0.95, bandwidth="silverman")
    truth = tp.risk_contributions(law, weights, smooth).shares
    draws = tp.Empirical(law.sample(50_000, random_state=0))
    rough, found = (tp.risk_contributions(draws, weights, m) for m in (plain, smooth))
    assert found.contributions.sum() == pytest.approx(rough.risk, rel=1e-12)
    assert (found.shares - truth).abs().max() < 0.01 < (rough.shares - truth).abs().max()
    narrow = tp.risk_contributions(draws, weights, tp.ValueAtRisk(0.95, bandwidth=1e-9))
    assert_allclose(narrow.shares, rough.shares)


def test_budgets_on_scenario_var_need_smoothing(stocks, derivative):
    law, smooth = tp.Empirical(stocks), tp.ValueAtRisk(0.95, bandwidth=0.5, centered=True)
    weights, function = np.linspace(1, 2, 20) / 30, smooth.function(law)
    expected = derivative(lambda x: function(x).gradient, weights, 1e-7).T
    assert_allclose(function(weights).hessian(), expected, atol=1e-7)
    found = tp.risk_budgeting(law, smooth).weights
    assert_allclose(tp.risk_contributions(law, found, smooth).shares, 0.05, atol=1e-9)
    with pytest.raises(tp.InputError, match="give ValueAtRisk a bandwidth"):
        tp.risk_budgeting(law, tp.ValueAtRisk(0.95))
    with pytest.raises(tp.InputError, match="local minima"):
        tp.minimum_risk(law, smooth)


@pytest.mark.filterwarnings("ignore::tailparity.BoundWarning")
def test_every_rule_takes_a_comfort_forecast(stocks):
    fit = tp.ComfortEstimator(innovations="empirical").fit(stocks.iloc[:, :5])
    for law in (fit.distribution_, fit.forecast(10, n_paths=5000)):
        rules = tp.minimum_risk, tp.risk_budgeting, tp.equal_weights
        least, parity, equal = (rule(law, ES) for rule in rules)
        assert least.risk < parity.risk < equal.risk
        assert parity.budgets_met
