import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tailparity as tp


@pytest.mark.parametrize(
    ("size", "level", "tail"), [(10, 0.9, 1), (100, 0.95, 5), (1000, 0.99, 10)]
)
def test_tails_hold_a_whole_number_of_scenarios(size, level, tail):
    returns = np.random.default_rng(0).normal(size=size)
    worst, held = np.sort(returns)[:tail], tp.Empirical(returns).marginal(0)
    assert held.value_at_risk(level) == -worst[-1]
    assert held.expected_shortfall(level) == pytest.approx(-worst.mean(), rel=1e-13)


def test_the_boundary_scenario_counts_in_part():
    held = tp.Empirical([-4, -2, 1, 5], [0.1, 0.3, 0.4, 0.2]).marginal(0)
    assert held.expected_shortfall(0.75) == pytest.approx((0.1 * 4 + 0.15 * 2) / 0.25)
    assert_allclose(held.cdf([-5, -2, 0, 5]), [0, 0.4, 0.4, 1])
    assert_allclose(held.sf([-5, -2, 0, 5]), [1, 0.6, 0.6, 0])
    assert held.ppf([0, 0.1, 0.11, 1]).tolist() == [-4, -4, -2, 5]
    assert held.cf(np.pi) == pytest.approx(0.1 + 0.3 - 0.4 - 0.2)
    assert (held.sample(20_000, random_state=0) == 1).mean() == pytest.approx(0.4, abs=0.015)


def test_probabilities_equal_repeated_rows(stocks):
    counts = np.random.default_rng(0).integers(0, 4, len(stocks))
    law, repeated = (
        tp.Empirical(stocks, counts / counts.sum()),
        stocks.loc[stocks.index.repeat(counts)],
    )
    assert_allclose(law.mean(), repeated.mean(), rtol=1e-10)
    assert_allclose(law.cov(), repeated.cov(ddof=0), rtol=1e-10)
    held, outcomes = law.portfolio(0.05), repeated.mean(axis=1)
    assert held.skewness() == pytest.approx(stats.skew(outcomes))
    assert held.excess_kurtosis() == pytest.approx(stats.kurtosis(outcomes))
    assert law.sample(500, random_state=0)["AAPL"].isin(repeated["AAPL"]).all()


def test_probabilities_are_matched_by_date_and_checked():
    returns = pd.DataFrame({"a": [1.0, 2.0]}, index=["mon", "tue"])
    assert tp.Empirical(returns, pd.Series({"tue": 1, "mon": 0})).mean()["a"] == 2
    for probabilities, message in (([1, 1], "sum to 2"), ([2, -1], "see tue"), ([1], "2 rows")):
        with pytest.raises(tp.InputError, match=message):
            tp.Empirical(returns, probabilities)


def test_a_dict_of_columns_is_matched_by_name():
    assert tp.Empirical({"b": [2], "a": [1]}, assets=["a", "b"]).mean().tolist() == [1, 2]
