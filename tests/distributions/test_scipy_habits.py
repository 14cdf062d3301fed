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
