"""What users of SciPy expect of a univariate law, and one way to treat a single series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import tailparity as tp

STUDENT = tp.GHyp(-2.5, 5, 0, 0.1, 2)
LAWS = [
    STUDENT,
    tp.GIG(2, 0, 4),
    tp.Gaussian(0, [[1]]).marginal(0),
    tp.Empirical(np.linspace(-1, 1, 200)).marginal(0),
    tp.Smoothed(np.linspace(-1, 1, 200)).marginal(0),
]


def test_intervals_are_scipy_s():
    for confidence in (0.9, [0, 0.5, 1], [[0.2], [0.99]]):
        expected = stats.t(5, 0.1, 2).interval(confidence)
        assert_allclose(STUDENT.interval(confidence), expected, rtol=1e-9)
    with pytest.raises(tp.InputError, match="confidence is a probability"):
        STUDENT.interval(95)


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_draws_have_any_shape(law):
    assert isinstance(law.rvs(), float)
    assert law.rvs(0).shape == (0,)
    assert_array_equal(law.rvs(size=(2, 3), random_state=1), law.sample(6, 1).reshape(2, 3))
    with pytest.raises(tp.InputError, match="size"):
        law.rvs(2.5)


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_levels_may_be_arrays(law):
    levels = pd.Series({"usual": 0.95, "strict": 0.99})
    for risk in (law.value_at_risk, law.expected_shortfall):
        pd.testing.assert_series_equal(risk(levels), levels.map(risk))
        assert risk([[0.95, 0.99]]).shape == (1, 2)
        with pytest.raises(tp.InputError, match=r"Did you mean 0\.99"):
            risk([0.95, 0.01])


def test_a_level_beyond_the_scenarios_warns_in_an_array_too():
    with pytest.warns(tp.DoubtfulResultWarning, match="99.9%"):
        LAWS[3].expected_shortfall([0.9, 0.999])


@pytest.mark.parametrize("model", [tp.MGHypEstimator("t"), tp.MixedTSEstimator()], ids=repr)
def test_one_series_is_fitted_and_tested_alike_in_every_family(stocks, model):
    series = stocks["AAPL"].iloc[-303:]
    test = tp.backtest_risk(series, model, window=300, step=5)
    law = model.fit(series[:300]).marginal()
    assert_allclose(test.returns, series[300:])
    assert_allclose(test.expected_shortfall, law.expected_shortfall(0.99))
    assert_allclose(test.pit, law.cdf(series[300:]))


@pytest.mark.parametrize(
    ("law", "peer"),
    [(STUDENT, stats.t(5, 0.1, 2)), (LAWS[1], stats.gamma(2, scale=0.5)), (LAWS[2], stats.norm())],
    ids=["t", "gamma", "normal"],
)
def test_isf_median_and_stats_are_scipy_s(law, peer):
    q = [0, 1e-30, 1e-12, 9.999999e-7, 0.01, 0.7, 1]
    assert_allclose(law.isf(q), peer.isf(q), rtol=1e-8)
    assert law.median() == pytest.approx(peer.median())
    for moments in ("mv", "k", "kmsv"):
        assert law.stats(moments) == pytest.approx(peer.stats(moments), abs=1e-8)
    with pytest.raises(tp.InputError, match="mvsk"):
        law.stats("mean")


def test_isf_of_scenarios_is_the_lowest_point_so_seldom_exceeded():
    law = tp.Empirical([0.01, 0.02, 0.03, 0.04]).marginal(0)
    assert law.isf([0, 1e-20, 0.25, 0.3, 1]).tolist() == [0.04, 0.04, 0.03, 0.03, 0.01]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Gaussian", "Empirical", "MGHyp", "Comfort", "Filtered", "ICA", "MixedTS"]
)
def test_every_estimator_gives_the_law_of_a_series(stocks, name):
    series = stocks["AAPL"].iloc[-300:]
    law = getattr(tp, f"{name}Estimator")().fit(series).marginal()
    assert law.sf(law.isf(0.1)) == pytest.approx(0.1, abs=0.004)
    assert law.rvs(3, random_state=0).shape == (3,)


def test_a_joint_law_points_to_marginal():
    law = tp.Gaussian(0, [[1]])
    with pytest.raises(AttributeError, match=r"fit\.marginal\(\)"):
        law.rvs(3)
    with pytest.raises(AttributeError, match="no attribute 'draws'"):
        law.draws(3)
