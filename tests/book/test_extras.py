"""A benchmark, a trade or a shock on what the book does not hold leaves its own figures alone."""

import numpy as np
import pandas as pd
import pytest

import tailparity as tp
from tailparity._core.errors import warn

HELD = {"JPM": 6000, "XOM": 3000}
QUICK = {"horizons": [1], "backtest": 0}
SHOCKS = {"own": {"JPM": -0.1}}


@pytest.fixture(scope="module")
def market(stocks):
    prices = 100 * (1 + stocks[["JPM", "XOM", "BAC", "CVX"]][-500:]).cumprod()
    noise = np.random.default_rng(0).normal(0, 2e-5, len(prices))
    vols = 0.3 * (prices[["JPM"]] / 100) ** -0.5
    return tp.Market(prices.assign(twin=prices["JPM"] * np.exp(noise)), implied_vols=vols)


@pytest.mark.parametrize(
    "model", [None, tp.MGHypEstimator(), tp.GaussianEstimator(shrinkage="ledoit-wolf")]
)
def test_the_books_own_figures_are_as_without_extras(market, model):
    plain = tp.Book(HELD).report(market, model, shocks=SHOCKS, **QUICK)
    book = tp.Book(HELD, benchmark="BAC")
    trades = {"put": tp.Option("JPM", 1, "put", market.prices["JPM"].iloc[-1], "2023-03-17")}
    report = book.report(
        market, model, shocks=SHOCKS | {"other": {"CVX": -0.1}}, trades=trades, **QUICK
    )
    pd.testing.assert_frame_equal(report.risk, plain.risk)
    pd.testing.assert_frame_equal(
        report.positions.loc[plain.positions.index, plain.positions.columns], plain.positions
    )
    assert report.stress["gain"]["own"] == pytest.approx(plain.stress["gain"]["own"])
    assert [*report.law.assets] == ["JPM", "XOM", "BAC", "JPM vol", "CVX"]
    assert report.what_if["es_change"][0] < 0


def test_an_earlier_forecast_keeps_both_fits(market):
    def update(book):
        forecast = book.report(market.until("2022-12-20"), **QUICK).forecast
        return book.report(market, forecast, **QUICK).risk

    pd.testing.assert_frame_equal(update(tp.Book(HELD, benchmark="BAC")), update(tp.Book(HELD)))


def test_trades_in_other_assets_are_coherent_with_the_book(market):
    def trade(**trades):
        return tp.Book(HELD).report(market, trades=trades, **QUICK)

    tiny = trade(BAC=1).what_if["var_change"][0]
    assert 0 < tiny < 0.1
    hedged, sold = trade(twin=-6000), trade(JPM=-6000)
    assert hedged.what_if["var"][0] == pytest.approx(sold.what_if["var"][0], rel=0.03)
    swapped = trade(JPM=-6000, XOM=-3000, BAC=9000)
    alone = swapped.law.portfolio({"BAC": 9000}).value_at_risk(0.99)
    assert swapped.what_if["var"][0] == pytest.approx(alone)


def test_a_fund_against_its_twin_has_no_active_risk(market):
    book = tp.Book({"JPM": 1000, "XOM": 1e-6}, benchmark="twin")
    report = book.report(market, shocks={"oil": {"XOM": -0.2}}, trades={"twin": -1000}, **QUICK)
    assert report.tracking_error < 0.001
    assert report.beta == pytest.approx(1, abs=0.001)
    assert abs(report.stress["active_gain"]["oil"]) < 0.002 * abs(report.stress["gain"]["oil"])
    assert report.what_if["var"][0] < 0.005 * report.risk["var"][0]


def test_a_model_that_needs_the_extras_still_serves(market):
    class Paired(tp.GaussianEstimator):
        def fit(self, returns, y=None):
            if returns.shape[1] < 2:
                raise tp.InputError("It needs two assets.")
            return super().fit(returns)

    report = tp.Book({"JPM": 1}, benchmark="BAC").report(market, Paired(), **QUICK)
    assert report.risk["var"][0] == pytest.approx(report.law.marginal("JPM").value_at_risk(0.99))


def test_two_fits_give_one_warning_of_a_kind(market):
    class Doubtful(tp.GaussianEstimator):
        def fit(self, returns, y=None):
            warn(f"It is {returns.shape[1]} times too high.", tp.DoubtfulResultWarning)
            warn(f"The last is {returns.columns[-1]}.", tp.DoubtfulResultWarning)
            return super().fit(returns)

    with pytest.warns(tp.DoubtfulResultWarning):
        report = tp.Book(HELD, benchmark="BAC").report(market, Doubtful(), **QUICK)
    assert report.warnings == ["It is 2 times too high.", "The last is XOM.", "The last is BAC."]
