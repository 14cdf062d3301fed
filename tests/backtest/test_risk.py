"""Risk forecasts, and the size and the power of their tests."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tailparity as tp
from tailparity.backtest._scoring import forecast_statistics

TESTS = ["kupiec_p", "independence_p", "christoffersen_p", "es_p", "pit_p"]


def simulate_tests(draw, runs=100, p=0.05):
    """Return the statistics of a standard normal forecast, on each of many samples of 2000 rows."""
    generator = np.random.default_rng(0)
    quantile = stats.norm.isf(p)
    var = np.full(2000, quantile)
    es = np.full(2000, stats.norm.pdf(quantile) / p)
    samples = (draw(generator) for _ in range(runs))
    return pd.DataFrame(forecast_statistics(x, var, es, stats.norm.cdf(x), p) for x in samples)


@pytest.mark.slow
def test_true_forecasts_are_rejected_one_time_in_twenty():
    result = simulate_tests(lambda g: g.normal(size=2000), runs=1000)
    assert (result[TESTS] < 0.05).mean().between(0.03, 0.075).all()
    assert 0.92 < (result["traffic_light"] == "green").mean() < 0.97


def test_too_little_risk_is_found():
    result = simulate_tests(lambda g: g.normal(0, 1.25, 2000))
    assert ((result[TESTS].drop(columns="independence_p") < 0.05).mean() > 0.95).all()
    assert (result["traffic_light"] != "green").mean() > 0.8


def test_clustered_breaches_are_found():
    result = simulate_tests(lambda g: np.repeat(g.normal(size=1000), 2))
    assert (result["independence_p"] < 0.05).all()


def test_a_right_var_with_a_wrong_tail_is_found_by_the_es_test():
    result = simulate_tests(
        lambda g: np.where((x := g.normal(size=2000)) < stats.norm.ppf(0.05), 2 * x, x)
    )
    assert (result["kupiec_p"] < 0.05).mean() < 0.1
    assert (result["es_p"] < 0.05).mean() > 0.95


@pytest.mark.parametrize(("var_factor", "es_factor"), [(0.9, 0.9), (1.1, 1.1), (1, 0.85), (1, 1.2)])
def test_the_true_forecast_has_the_lowest_scores(var_factor, es_factor):
    law = tp.GHyp(-0.5, 1, 1, 0, 0.01)
    x = law.sample(400_000, random_state=0)
    ones = np.ones(400_000)
    var = law.value_at_risk(0.975) * ones
    es = law.expected_shortfall(0.975) * ones
    true, false = (
        forecast_statistics(x, a * var, b * es, ones, 0.025)
        for a, b in ((1, 1), (var_factor, es_factor))
    )
    assert true["fz_score"] < false["fz_score"]
    assert true["quantile_score"] <= false["quantile_score"]


@pytest.fixture
def returns(stocks):
    return stocks.iloc[:330, :3].copy()


def test_each_forecast_is_from_the_rows_before_it(returns):
    weights = {"BAC": 0.5, "AMD": -0.2, "AAPL": 0.7}
    runs = tp.backtest_risk(
        returns, tp.ComfortEstimator(), weights, window=300, step=20, level=[0.95, 0.99]
    )
    held = (
        tp.ComfortEstimator()
        .fit(returns[:300])
        .update(returns[300:307])
        .distribution_.portfolio(weights)
    )
    outcome = returns.iloc[307] @ pd.Series(weights)
    for level, run in runs.items():
        assert run.value_at_risk.index.equals(returns.index[300:])
        expected = (
            outcome,
            held.cdf(outcome),
            held.value_at_risk(level),
            held.expected_shortfall(level),
        )
        assert_allclose(
            [x.iloc[7] for x in (run.returns, run.pit, run.value_at_risk, run.expected_shortfall)],
            expected,
            rtol=1e-10,
        )
        assert run.summary()["breaches"] == run.breaches.sum() == (run.pit < 1 - level).sum()


def test_a_strategy_s_own_risk(returns, tmp_path):
    model = tp.EmpiricalEstimator()
    options = {"window": 250, "step": 20}
    traded = tp.walk_forward(returns, {"x": tp.Strategy(model)}, **options)
    for _ in range(2):
        run = tp.backtest_risk(returns, model, tp.Strategy(model), checkpoint=tmp_path, **options)
        assert_allclose(run.returns, traded.returns["x"], atol=1e-16)
    table = tp.backtest_risk(returns, model, traded.weights["x"], **options)
    assert_allclose(table.value_at_risk[::20], run.value_at_risk[::20])


def test_garch_passes_where_a_constant_law_fails():
    model = tp.Comfort(0, 2e-6, 0.15, 0.84, [[1, 0.7], [0.7, 1]], mixing=tp.GIG(-0.5, 3, 3))
    returns = model.simulate(2500, random_state=1)
    right, wrong = (
        tp.backtest_risk(returns, x, 0.5, window=1000, step=500, level=0.95).summary()
        for x in (tp.ComfortEstimator(), tp.GaussianEstimator())
    )
    assert wrong["christoffersen_p"] < 0.01 < right[TESTS].min()
    assert right["fz_score"] < wrong["fz_score"]


def test_a_holding_without_data_has_no_forecast(returns):
    returns.iloc[-5:, 1] = np.nan
    with pytest.warns(tp.BacktestWarning, match="5 windows failed.*AMD is held, but lacks data"):
        assert (
            len(tp.backtest_risk(returns, tp.GaussianEstimator(), 1, window=300).value_at_risk)
            == 25
        )
    assert (
        len(tp.backtest_risk(returns, tp.GaussianEstimator(), [1, 0, 1], window=300).value_at_risk)
        == 30
    )
