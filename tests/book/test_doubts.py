"""Figures that would mislead are withheld, or the report says why beside them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tailparity as tp
from tailparity._core.errors import collect_warnings, warn

DATES = pd.bdate_range(end="2020-09-25", periods=400)
NOISE = np.random.default_rng(0).standard_normal((5, len(DATES)))
QUICK = {"horizons": [1], "backtest": 0}
MODEL = tp.GaussianEstimator()


def grow(**returns):
    prices = (1 + pd.DataFrame(returns, DATES)).cumprod()
    return 100 * prices / prices.iloc[-1]


YIELDS = pd.Series(0.02 + 0.0003 * NOISE[1].cumsum(), DATES)
MARKET = tp.Market(
    grow(A=0.01 * NOISE[0], bank=0.01 * NOISE[1] + 0.003 * NOISE[2]),
    zero_curves={"USD": YIELDS.to_frame("2Y")},
    implied_vols=pd.DataFrame({"A": 0.2 * np.exp(0.02 * (NOISE[3] - NOISE[3, -1]))}, DATES),
)
PUT = tp.Option("A", 1, "put", 95, "2020-12-18", european=True)


def read(report):
    return " ".join(repr(report).split())


@pytest.mark.parametrize(
    ("correlation", "size", "has_figure"),
    [(0.62, 10, True), (0.62, 60, False), (0.8, 60, True), (-0.8, 10, False), (-0.99, 60, True)],
)
def test_a_stand_in_must_explain_more_of_a_large_or_an_opposite_asset(
    correlation, size, has_figure
):
    late = correlation * NOISE[0] + np.sqrt(1 - correlation**2) * NOISE[1]
    prices = grow(old=0.01 * NOISE[0], late=0.01 * late)
    prices.loc[:"2019-06", "late"] = np.nan
    book = tp.Book({"late": size, "old": 100 - size})
    with collect_warnings():
        report = book.report(tp.Market(prices), replays={"x": ("2019-05", "2019-06")}, **QUICK)
    assert np.isfinite(report.replays["gain"]["x"]) == has_figure


@pytest.mark.parametrize(
    ("instrument", "message"),
    [
        (tp.Bond(100, 0.02, "2050-05-15"), r"x \(30 years, and the longest tenor is USD 2Y\)"),
        (tp.Future("A", 1, 50, price=10), r"x \(10, with A at 100\)"),
        (replace(PUT, price=18), r"smile explains for x \(1\d\d% against 20%\)"),
        (replace(PUT, strike=100, price=0.36), "smile explains for x"),
    ],
)
def test_a_short_curve_and_a_price_of_another_scale_are_named(instrument, message):
    with pytest.warns(tp.DoubtfulResultWarning, match=message):
        tp.Book({"x": instrument}, currency="USD").valuation(MARKET)


def test_a_future_s_price_in_a_file_is_checked_too(tmp_path):
    path = tmp_path / "fund.csv"
    path.write_text(
        "name,type,underlying,quantity,price,value,currency,multiplier\n"
        "bank,stock,,,,1000,USD,\nA Dec,future,A,-2,10,,USD,50\n"
    )
    with pytest.warns(tp.DoubtfulResultWarning, match=r"A Dec \(10, with A at 100\)"):
        found = tp.read_book(path, currency="USD").valuation(MARKET)
    assert found.loc["A Dec", ["kind", "exposure"]].tolist() == ["future", -1000]


def test_a_smile_a_basis_and_a_proxy_are_no_slips():
    held = {
        "wing": replace(PUT, strike=70, expiry="2020-10-02", price=0.05),
        "deep": replace(PUT, strike=130, price=30, european=False),
        "future": tp.Future("A", 1, 50, price=110),
        "proxied": tp.Future("index", 1, 50, price=1000),
        "note": tp.Bond(100, 0.02, "2023-05-15"),
    }
    market = tp.Market(MARKET.prices, implied_vols=pd.DataFrame({"A": 0.2}, DATES))
    note = {"note": held.pop("note")}
    with collect_warnings() as caught:
        tp.Book(held, currency="USD").mapped({"index": "A"}).valuation(market)
        tp.Book(note, currency="USD").valuation(MARKET)
    assert not caught


def test_a_crash_on_the_last_weekend_is_named():
    prices = grow(A=0.01 * NOISE[0], coin=0.03 * NOISE[1])
    prices.loc[pd.Timestamp("2020-09-27"), "coin"] = 87
    for source in tp.Market(prices), prices.pct_change(fill_method=None)[1:]:
        with pytest.warns(tp.DoubtfulResultWarning, match=r"2020-09-25.*coin -13.0% \(30% of"):
            tp.Book({"A": 70, "coin": 30}).report(source, MODEL, **QUICK)
        assert not tp.Book({"A": 99, "coin": 1}).report(source, MODEL, **QUICK).warnings


class WildInThePast(tp.GaussianEstimator):
    scale = 1.0

    def fit(self, X, y=None, *, changes=()):
        super().fit(X, changes=changes)
        if X.index[-1] < DATES[-1]:
            warn("It is wild.", tp.DoubtfulResultWarning)
            self.distribution_ = tp.Gaussian(0 * X.mean(), self.scale**2 * X.cov())
        return self


@pytest.mark.parametrize("position", [100, replace(PUT, contracts=-1)])
def test_the_backtest_states_its_doubts_and_calls_no_absurd_forecast_green(position, monkeypatch):
    monkeypatch.setattr(WildInThePast, "scale", 20)
    book = tp.Book({"A": position}, currency="USD")
    with collect_warnings():
        report = book.report(MARKET, WildInThePast(), horizons=[1], backtest=50)
        text = read(report)
    assert "The model doubted its result on 1 of the dates" in text
    assert "It is wild." in text
    assert "green" not in text
    assert any("times the largest gain or loss" in x for x in report.warnings)


def test_an_overflow_in_the_backtest_costs_only_the_backtest(monkeypatch):
    monkeypatch.setattr(WildInThePast, "scale", 1e7)
    book = tp.Book({"note": tp.Bond(100, 0, "2022-09-15")}, currency="USD")
    report = book.report(MARKET, WildInThePast(), horizons=[1], backtest=50)
    with pytest.warns(tp.DoubtfulResultWarning, match="no backtest.*note: Some scenarios move"):
        text = read(report)
    assert report.backtest is None
    assert "chance of losing" in text
    assert "formula" not in text


def test_shocks_hurt_by_their_whole_pnl_and_caution_where_betas_decide():
    held = {"bank": 1000, "note": tp.Bond(3000, 0, "2022-09-15"), "short": tp.Future("A", -1, 1)}
    book = tp.Book(held, groups={"bank": "Banks", "short": "Hedges"}, currency="USD")
    stress = book.report(MARKET, MODEL, **QUICK).stress
    rates = stress[stress.index.str.startswith("USD rates -")].squeeze()
    assert rates["gain"] < 0 < rates["direct"]
    assert rates["caution"] == "sign reversed"
    assert stress.index.str.startswith("Underlyings of Hedges -").any()

    book = tp.Book(held, groups=book.groups, benchmark="A", currency="USD")
    assert not book.report(MARKET, MODEL, **QUICK).stress.index.str.contains("Hedges").any()
    shocks = {"large": {"rates": "100bp"}, "plain": {"bank": -0.05}}
    report = book.report(MARKET, MODEL, shocks=shocks, **QUICK)
    implied = report.shocked_returns["large"]["bank"]
    cautions = [f"sign reversed; implies bank {implied:+.1%}", ""]
    assert report.stress["caution"].tolist() == cautions
    assert "far beyond any that it has made over 10 days" in read(report)


def test_the_report_states_the_catch_up_that_rules_leave_out():
    west = 0.01 * np.append(NOISE[0, :-1], 2)
    market = tp.Market(grow(west=west, east=0.7 * np.roll(west, 1) + 0.007 * NOISE[1]))
    book = tp.Book({"west": 1e5, "east": 1e6})
    report = book.report(market, **QUICK)
    law = book.pnl(market, report.forecast, with_cash=True)
    kept = {"west": 1, "east": 1}
    limits = tp.Constraints(kept | {"cash": -np.inf}, kept)
    ruled = tp.minimum_risk(law, tp.ExpectedShortfall(0.99), constraints=limits).risk
    assert f"expected gain of {ruled - report.risk['es'][0]:,.0f}" in read(report)
    assert f"the first ES is about {ruled:,.0f}" in read(report)


def test_cash_says_its_currencies_and_a_group_s_exposure_has_no_forward():
    rates = pd.DataFrame({"EURUSD": 1.15 * np.exp(0.004 * NOISE[4].cumsum())}, DATES)
    held = {"A": 5e4, "hedge": tp.FXForward(("EUR", 1e4), ("USD", None), "2020-12-18")}
    book = tp.Book(held, {"EUR": 1e3, "USD": 1e3}, dict.fromkeys(held, "All"), currency="EUR")
    report = book.report(tp.Market(MARKET.prices, fx=rates), MODEL, **QUICK)
    assert report.groups["exposure"]["All"] == 5e4
    assert "in all currencies together" in read(report)
    assert "Cash in EUR 1,000" in read(report)
