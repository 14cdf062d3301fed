"""Many books at once, and the comparison of models."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_series_equal

import tailparity as tp

OPTIONS = {"window": 700, "step": 100}


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks[["AAPL", "JPM", "KO"]]


def test_books_are_as_if_alone_and_share_the_fits(returns, monkeypatch):
    table = pd.DataFrame([[1, 0, 0], [0, 1, -1]], returns.index[[0, 850]], returns.columns)
    books = {"even": 1 / 3, "dated": table, "rule": tp.Strategy(tp.EmpiricalEstimator())}
    fits = []
    fit = tp.GaussianEstimator.fit
    monkeypatch.setattr(tp.GaussianEstimator, "fit", lambda *x: fits.append(1) or fit(*x))
    result = tp.backtest_risk(
        returns, tp.GaussianEstimator(), books=books, level=[0.9, 0.99], **OPTIONS
    )
    assert len(fits) == 3
    for name, weights in books.items():
        alone = tp.backtest_risk(returns, tp.GaussianEstimator(), weights, **OPTIONS)
        assert_series_equal(result[name][0.99].summary(), alone.summary())


def test_one_book_s_gap_is_not_another_s(returns):
    gappy = returns.copy()
    gappy.iloc[-1, 0] = np.nan
    books = {"apple": [1, 0, 0], "others": [0, 1, 1]}
    with pytest.warns(tp.BacktestWarning, match="apple"):
        result = tp.backtest_risk(gappy, tp.GaussianEstimator(), books=books, **OPTIONS)
    assert [(len(x.returns), len(x.failures)) for x in result.values()] == [(299, 1), (300, 0)]


@pytest.mark.parametrize("given", [{}, {"weights": 1, "books": {"a": 1}}, {"books": [1]}])
def test_weights_or_books(returns, given):
    with pytest.raises(tp.InputError, match="either weights, or books"):
        tp.backtest_risk(returns, tp.GaussianEstimator(), **given, **OPTIONS)


def normal_forecasts(outcomes, scales, level=0.95):
    """Return a backtest of normal forecasts with these standard deviations."""
    unit = tp.Gaussian(0, [[1]]).marginal(0)
    columns = {"returns": outcomes, "pit": unit.cdf(outcomes / scales)}
    columns |= {"var": scales * unit.value_at_risk(level)}
    columns |= {"es": scales * unit.expected_shortfall(level)}
    return tp.RiskBacktest(pd.DataFrame(columns), level, pd.DataFrame(), pd.DataFrame())


OUTCOMES = np.random.default_rng(0).standard_normal(2000)


@pytest.mark.slow
def test_the_tail_loss_ratio_is_1_for_a_true_model_and_more_for_a_rash_one():
    outcomes = np.random.default_rng(1).standard_normal(100_000)
    true, rash = (normal_forecasts(outcomes, x).summary()["tail_loss_ratio"] for x in (1, 0.8))
    assert true == pytest.approx(1, abs=0.04)
    assert rash == pytest.approx(np.exp((1.645**2 - (0.8 * 1.645) ** 2) / 2) / 0.8, rel=0.04)


def test_a_true_model_is_told_from_a_wrong_one_and_not_from_its_equal():
    scales = {"rash": 0.6, "true": 1, "near": 1.01, "copy": 1}
    tests = {name: normal_forecasts(OUTCOMES, x) for name, x in scales.items()}
    table = tp.compare_forecasts(tests, baseline="true")
    scores = {name: test.summary()["fz_score"] for name, test in tests.items()}
    assert table["difference"].to_dict() == pytest.approx(
        {name: x - scores["true"] for name, x in scores.items()}
    )
    assert table.index[-1] == "rash"
    assert table.loc["rash", ["p_value", "confidence_set_p"]].max() < 0.01
    assert table.drop("rash")[["p_value", "confidence_set_p"]].min(axis=None) > 0.1


def test_the_standard_error_is_the_spread_of_repeated_samples():
    rng = np.random.default_rng(2)

    def tests(outcomes):
        return {x: normal_forecasts(outcomes, x) for x in (1, 1.3)}

    def differences(outcomes):
        var = 1.6449
        es = 2.0627
        scores = [
            np.maximum(-outcomes - x * var, 0) / (0.05 * x * es) + np.log(x) for x in (1, 1.3)
        ]
        return (scores[1] - scores[0]).mean(axis=1)

    spread = differences(rng.standard_normal((1000, 2000))).std()
    result = tp.compare_forecasts(tests(OUTCOMES))["standard_error"][1.3]
    assert result == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (normal_forecasts(OUTCOMES, 1, 0.99), "differ in books or level"),
        ({"book": normal_forecasts(OUTCOMES, 1)}, "differ in books or level"),
        (normal_forecasts(-OUTCOMES, 1), "forecast different returns"),
        (normal_forecasts(OUTCOMES[:10], 1), "share only 10 rows"),
        (normal_forecasts(OUTCOMES, -1), "positive, finite ES"),
        ("text", "must come from backtest_risk"),
    ],
)
def test_tests_that_cannot_be_compared(other, message):
    with pytest.raises(tp.InputError, match=message):
        tp.compare_forecasts({"a": normal_forecasts(OUTCOMES, 1), "b": other})
