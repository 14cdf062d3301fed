"""`maximum_utility`, and costs by asset over a holding period."""

import numpy as np
import pytest
from scipy.optimize import linprog

import tailparity as tp

VOLATILITY = tp.Volatility()
MEAN = np.array([0.03, 0.05, 0.08, 0.02])
VARIANCES = np.array([0.01, 0.02, 0.05, 0.01])
LAW = tp.Gaussian(MEAN, np.diag(VARIANCES), assets=list("ABCD"))


def test_implied_returns_lead_back_to_the_market():
    law = tp.Gaussian(0, np.diag(VARIANCES) + 0.004, assets=list("ABCD"))
    market = [0.1, 0.2, 0.3, 0.4]
    alphas = tp.implied_returns(law, market, risk_aversion=3)
    best = tp.maximum_utility(law, VOLATILITY, risk_aversion=3, alphas=alphas)
    np.testing.assert_allclose(best.weights, market, atol=1e-9)
    assert best.expected_return == pytest.approx(alphas @ market)
    assert best.risk == pytest.approx(np.sqrt(market @ law.cov() @ market))


def test_each_asset_trades_until_its_gain_is_its_cost_for_one_period():
    held = np.array([0.25, 0.25, 0.25, 0.25])
    costs = np.array([0.01, 0.5, 0.02, 0.04])
    limits = tp.Constraints(holdings=held, turnover_penalty=costs, holding_period=10)
    weights = tp.maximum_utility(LAW, VOLATILITY, risk_aversion=2, constraints=limits).weights
    trades = weights.to_numpy() - held
    margins = MEAN - 2 * VARIANCES * weights.to_numpy() - np.sign(trades) * costs / 10
    assert np.sign(trades).tolist() == [-1, 0, 1, -1]
    assert margins[0] == pytest.approx(margins[2], abs=1e-10)
    assert abs(margins[1] - margins[0]) < costs[1] / 10
    assert weights["D"] == 0
    assert margins[3] < margins[0]


def test_utility_under_scenario_es_is_that_of_a_linear_program():
    returns = np.random.default_rng(0).standard_t(4, (200, 4)) / 100 + MEAN / 30
    # The variables are the weights, the threshold and the excess losses.
    program = linprog(
        np.r_[-returns.mean(axis=0), 0.05, np.full(200, 0.05 / 20)],
        np.hstack([-returns, -np.ones((200, 1)), -np.eye(200)]),
        np.zeros(200),
        [np.r_[np.ones(4), np.zeros(201)]],
        [1],
        [(0, None)] * 4 + [(None, None)] + [(0, None)] * 200,
    )
    best = tp.maximum_utility(tp.Empirical(returns), tp.ExpectedShortfall(0.9), risk_aversion=0.05)
    assert best.expected_return - 0.05 * best.risk == pytest.approx(-program.fun, abs=1e-11)
    assert best.contributions.sum() == pytest.approx(best.risk)


@pytest.mark.parametrize(
    ("rule", "options"),
    [
        (tp.maximum_utility, {"risk_aversion": 2}),
        (tp.maximum_return, {"max_risk": 0.15}),
        (tp.maximum_ratio, {}),
    ],
)
def test_a_cost_without_a_holding_period_freezes_the_book_and_warns(rule, options):
    once = tp.Constraints(holdings=0.25, turnover_penalty=0.05)
    with pytest.warns(tp.DoubtfulResultWarning, match="Give holding_period"):
        frozen = rule(LAW, VOLATILITY, constraints=once, **options)
    np.testing.assert_allclose(frozen.weights, 0.25, atol=1e-9)
    spread = tp.Constraints(holdings=0.25, turnover_penalty=0.05, holding_period=25)
    cheap = tp.Constraints(holdings=0.25, turnover_penalty=0.002)
    found, expected = (rule(LAW, VOLATILITY, constraints=x, **options) for x in (spread, cheap))
    np.testing.assert_allclose(found.weights, expected.weights, atol=1e-9)
    assert (found.weights - 0.25).abs().sum() > 0.05


def test_no_asset_trades_for_free_by_being_left_out():
    limits = tp.Constraints(holdings=0.25, turnover_penalty={"A": 0.001})
    with pytest.raises(tp.InputError, match="turnover_penalty"):
        tp.maximum_utility(LAW, VOLATILITY, risk_aversion=2, constraints=limits)


@pytest.mark.parametrize("measure", [VOLATILITY, tp.ExpectedShortfall(0.9)])
@pytest.mark.parametrize("wealth", [1e3, 1e6, 1e9])
def test_a_budget_in_money_gives_the_same_mix(measure, wealth):
    def solve(unit):
        limits = tp.Constraints(upper=0.35 * unit, budget=unit)
        return tp.maximum_utility(LAW, measure, risk_aversion=3, constraints=limits).weights / unit

    np.testing.assert_allclose(solve(wealth), solve(1), atol=1e-7)


@pytest.mark.parametrize("limits", [{"lower": None, "max_gross": 2e7}, {"lower": -1e6}])
def test_a_neutral_book_in_money_has_no_known_wealth(limits):
    neutral = tp.Constraints(budget=0, **limits)
    with pytest.warns(tp.DoubtfulResultWarning, match="limits as fractions of the wealth"):
        tp.maximum_utility(LAW, VOLATILITY, risk_aversion=3, constraints=neutral)


def test_slips_of_unit_and_of_name_are_caught():
    daily = tp.Gaussian(0, np.diag(VARIANCES / 252), assets=list("ABCD"))
    with pytest.warns(tp.MeanWarning, match="for B they exceed"):
        tp.maximum_utility(daily, VOLATILITY, risk_aversion=2, alphas={"A": 2e-4, "B": 0.05})
    with pytest.raises(tp.InputError, match=r"unknown: X.*left out has 0"):
        tp.maximum_utility(daily, VOLATILITY, risk_aversion=2, alphas={"X": 2e-4})
    with pytest.warns(tp.DoubtfulResultWarning, match=r"10 basis points, give 0\.001"):
        tp.Constraints(holdings=0.25, turnover_penalty=10, holding_period=21)
