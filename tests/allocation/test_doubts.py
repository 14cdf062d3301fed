"""Answers that follow from their inputs, and would still mislead."""

import numpy as np
import pytest

import tailparity as tp

ES = tp.ExpectedShortfall(0.95)


def doubt(message):
    return pytest.warns(tp.DoubtfulResultWarning, match=message)


@pytest.mark.parametrize("model", [tp.GaussianEstimator, tp.MGHypEstimator])
def test_few_rows_for_the_assets(stocks, model):
    with doubt("35 rows are too few for 20 assets.*filtered model, shrinkage"):
        model().fit(stocks[-35:])
    model(shrinkage="ledoit-wolf").fit(stocks[-35:])
    model().fit(stocks[-60:])


@pytest.mark.parametrize("rule", [tp.risk_budgeting, tp.naive_risk_parity])
def test_parity_with_cash(rule):
    with doubt("99.[0-9]% of the weight goes to bills"):
        rule(tp.Gaussian(0, np.diag([1, 2, 1e-6]), assets=["a", "b", "bills"]), tp.Volatility())
    assert rule(tp.Gaussian(0, np.diag([1, 0.005])), tp.Volatility()).weights[1] > 0.9


def test_a_tail_of_less_than_one_row(stocks):
    law = tp.Empirical(stocks[:50])
    with doubt("less than one row of these 50"):
        tp.risk_contributions(law, 1, tp.ExpectedShortfall(0.99))
    with doubt("less than one row"):
        assert law.portfolio(1).expected_shortfall(0.99) == pytest.approx(
            law.portfolio(1).value_at_risk(0.98)
        )


def test_contributions_of_one_scenario(stocks):
    with doubt("bandwidth"):
        tp.risk_contributions(tp.Empirical(stocks), 1, tp.ValueAtRisk(0.99))
    tp.risk_contributions(tp.Empirical(stocks), 1, tp.ValueAtRisk(0.99, bandwidth="silverman"))


def test_a_year_s_target_risk(stocks):
    parity = tp.risk_budgeting(tp.Empirical(stocks), tp.Volatility())
    with doubt("of one period, not of a year"):
        parity.scaled_to(0.1)
    assert parity.scaled_to(0.1 / 16).cash > 0 > parity.scaled_to(50_000).cash


@pytest.mark.parametrize(
    "limits",
    [{"upper": 35}, {"upper": {"a": 0.2, "b": 35}}, {"group_upper": 35}, {"max_turnover": 35}],
)
def test_limits_in_percent(limits):
    with doubt("fraction of wealth.*give 0.35"):
        tp.Constraints(**limits)
    tp.Constraints(lower=-35, **limits)


@pytest.mark.parametrize("gamma", [0, 0.001])
def test_skewed_deviation_with_an_asset_of_no_variance(gamma):
    law = tp.MGHyp(-0.5, 1, 1, [0, 0.001], np.diag([1e-4, 0]), [-0.002, gamma])
    measure, draws = tp.MeanAbsoluteDeviation(), law.sample(400_000, 0)
    own = (draws - draws.mean()).abs().mean()
    assert measure.function(law)(np.array([0.0, 1])).value == pytest.approx(
        own[1], rel=0.01, abs=1e-12
    )
    if gamma:
        alone = tp.risk_contributions(law, [0, 1], measure)
        assert alone.marginal.values == pytest.approx(np.array([-2, 1]) * own[1], rel=0.01)
        weights = tp.naive_risk_parity(law, measure).weights
        assert weights[0] / weights[1] == pytest.approx(own[1] / own[0], rel=0.01)
