"""The window of the fit, and the backtest of the model that is reported."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import tailparity as tp
from tailparity.book._risk import BookRisk, ReportOptions
from tailparity.market import RateFiles, build_market, cut_market, get_market_data

OPTIONS = ReportOptions([0.99], [1], None, None, None, None, None, 60, None, False)
BOOK = tp.Book({"JPM": 1000})
GAUSSIAN = tp.GaussianEstimator()


def assess(source, model=GAUSSIAN, book=BOOK, **options):
    return BookRisk(book._holdings, source, model, replace(OPTIONS, **options))


def gaussian_var(returns):
    return -1000 * norm.ppf(0.01, returns.mean(), returns.std(ddof=0))


@pytest.mark.parametrize("window", [250, None])
def test_the_backtest_has_the_window_of_the_fit(stocks, window):
    returns = stocks["JPM"]
    risk = assess(stocks, window=window)
    start = -(window or len(returns))
    assert risk.risk["var"][0] == pytest.approx(gaussian_var(returns[start:]), rel=1e-6)
    first = risk.backtest.value_at_risk.iloc[0]
    assert first == pytest.approx(gaussian_var(returns[:-60][start:]), rel=1e-6)
    assert risk._backtest_plan.window == window
    pd.testing.assert_frame_equal(risk.worst, assess(stocks).worst)


def test_a_window_that_cannot_be_tested_is_named(stocks):
    test = assess(stocks[-400:], window=380).backtest
    assert "the window of 380 rows, so the backtest's fits have 340" in test.settings[-1]
    assert assess(stocks[-700:], window=420, backtest=500)._backtest_plan[:2] == (280, 420)


def test_bad_windows_are_refused(stocks):
    with pytest.raises(tp.InputError, match="too short to fit"):
        assess(stocks, window=5)
    with pytest.raises(tp.InputError, match="Drop window"):
        assess(stocks, tp.Forecast.fit(stocks, GAUSSIAN), window=250)


def test_a_cut_market_is_as_one_that_was_read_to_that_date(stocks):
    prices = 100 * (1 + stocks[["JPM", "XOM"]]).cumprod()
    prices.loc[:"2020-06", "XOM"] = np.nan
    cut = get_market_data(cut_market(tp.Market(prices), "2020-03-16"))
    read = get_market_data(build_market(prices[:"2020-03-16"], None, RateFiles(), "2020-03-16"))
    pd.testing.assert_frame_equal(cut.prices, read.prices)
    assert [*cut.prices] == ["JPM"]
    assert cut.is_cut
