"""The tests of ES that need only losses, VaR and ES."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tailparity as tp
from tailparity.backtest._shortfall_tests import acerbi_szekely_p, e_process, mcneil_frey_p

STUDENT = tp.GHyp(-2.5, 5, 0, 0, 0.01)
VAR = STUDENT.value_at_risk(0.975)
ES = STUDENT.expected_shortfall(0.975)


def test_the_e_process_is_a_martingale():
    """Its mean is taken exactly, over every path of a loss that has three outcomes."""
    outcomes, masses = np.array([0.0, 2, 5]), np.array([0.8, 0.15, 0.05])
    scales = np.array([1, 0.5, 2, 1, 0.7])
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    wealth = np.array([e_process(scales * outcomes[x], scales, scales * 2.75, 0.2) for x in paths])
    assert_allclose(masses[paths].prod(axis=1) @ wealth, 1, rtol=1e-12)
    assert wealth.max() > 5


def test_the_e_process_by_hand():
    # The e-statistics are 5, 0 and 10. Against the last forecast, the first loss gives 0.
    losses, var, es = np.array([1.5, 0, 3]), np.array([1.0, 1, 2]), np.array([2.0, 2, 3])
    second = 1 - 4 / 16
    assert_allclose(
        e_process(losses, var, es, 0.1), [1, second, second * (1 + 9 * 3 / 17 + 1) / 2], rtol=1e-12
    )


@pytest.mark.parametrize(("z2", "expected"), [(-0.70, 0.05), (0, 0.48)])
def test_acerbi_and_szekely_s_critical_value(z2, expected):
    """The paper's 5% threshold is -0.70 for a normal law, and 250 days at 97.5%."""
    var = np.full(250, stats.norm.ppf(0.975))
    es = stats.norm.pdf(var) / 0.025
    losses = np.zeros(250)
    losses[:5] = (1 - z2) * 250 * 0.025 * es[0] / 5
    assert acerbi_szekely_p(losses, var, es, 0.025) == pytest.approx(expected, rel=0.15)


def test_mcneil_and_frey_s_p_value_is_that_of_the_true_tail():
    """The 5% point of the t statistic of eight breaches is simulated from SciPy's t law."""
    uniform = np.random.default_rng(0).uniform(0, 0.025, (10_000, 8))
    losses = 0.01 * stats.t.isf(uniform, 5)
    order = stats.ttest_1samp(losses, ES, axis=1).statistic.argsort()
    for rank, expected in ((9500, 0.05), (5000, 0.5)):
        pvalue = mcneil_frey_p(losses[order[rank]], np.full(8, VAR), np.full(8, ES), 0.025)
        assert pvalue == pytest.approx(expected, rel=0.2)


def test_only_an_es_that_is_too_low_is_rejected():
    returns = STUDENT.sample(3000, 0)
    low, right, high = (
        tp.RiskBacktest.from_forecasts(returns, VAR, VAR + factor * (ES - VAR), level=0.975)
        for factor in (0.3, 1, 2)
    )
    tests = ["mcneil_frey_p", "acerbi_szekely_p", "e_test_p"]
    assert right.summary()[tests].min() > 0.05
    assert high.summary()[tests].min() > 0.5
    summary = low.summary()
    assert summary[["mcneil_frey_p", "e_test_p"]].max() < 0.01
    assert summary["e_value"] == low.e_process().iloc[-1]
    assert summary["e_test_p"] == 1 / low.e_process().max()
    assert "pit_p" not in summary


def test_given_forecasts_are_tested_as_a_model_s_are(stocks):
    run = tp.backtest_risk(stocks.iloc[:400, :2], tp.GaussianEstimator(), 0.5, window=300, step=100)
    given = tp.RiskBacktest.from_forecasts(
        run.returns, run.value_at_risk[::-1], list(run.expected_shortfall), level=0.99, pit=run.pit
    )
    pd.testing.assert_series_equal(given.summary(), run.summary())
    assert "needs 5 breaches" in str(given)


def test_an_es_that_equals_its_var_is_refuted_by_breaches():
    test = tp.RiskBacktest.from_forecasts(STUDENT.sample(500, 0), VAR, VAR, level=0.975)
    assert 20 < test.e_process().max() < np.inf
    assert test.summary()["mcneil_frey_p"] < 0.01


@pytest.mark.parametrize(
    ("var", "es", "message"),
    [
        (-1, -2, "every ES is negative"),
        (2, [3, 1], "ES is below VaR at 2024-01-02"),
        (pd.Series(1, pd.to_datetime(["2024-01-01"])), 2, "value_at_risk is missing .* 2024-01-02"),
        (1, [2, 2, 2], "each of the 2 rows"),
    ],
)
def test_bad_forecasts_are_refused(var, es, message):
    returns = pd.Series([0.01, -0.02], pd.date_range("2024-01-01", periods=2))
    with pytest.raises(tp.InputError, match=message):
        tp.RiskBacktest.from_forecasts(returns, var, es, level=0.99)
