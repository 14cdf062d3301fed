"""Values and sensitivities against QuantLib, and the refusal of bad terms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

import tailparity as tp

DATES = pd.bdate_range(end="2015-12-31", periods=30)
TODAY = ql.Date(31, 12, 2015)
DAYS = ql.Actual365Fixed()
ZEROS = {"1Y": 0.01, "2Y": 0.015, "5Y": 0.022, "10Y": 0.03}
MARKET = tp.Market(
    pd.DataFrame({"SPX": 2000.0, "BP.L": 350.0}, DATES),
    currencies={"SPX": "USD", "BP.L": "GBp"},
    fx=pd.DataFrame({"EURUSD": 1.25, "EURGBP": 0.8}, DATES),
    zero_curves={"USD": pd.DataFrame(ZEROS, DATES), "EUR": pd.DataFrame({"1Y": -0.004}, DATES)},
    implied_vols=pd.DataFrame({"SPX": 0.2, "BP.L": 0.3}, DATES),
)
PUT = tp.Option("SPX", 40, "put", 1900, "2016-03-18")
NOTE = tp.Bond(5e6, 0.0225, "2025-11-15", "USD")
HEDGE = tp.FXForward(buy=("EUR", 8e6), sell=("USD", 10.1e6), maturity="2016-06-30")
ql.Settings.instance().evaluationDate = TODAY


def value(instrument, currency="USD", market=MARKET):
    return tp.Book({"it": instrument}, currency=currency).valuation(market).loc["it"]


def curve(shift=0.0):
    years = [0, 1, 2, 5, 10, 40]
    rates = np.array([0.01, *ZEROS.values(), 0.03]) + shift
    dates = [TODAY + 365 * x for x in years]
    return ql.YieldTermStructureHandle(ql.ZeroCurve(dates, rates.tolist(), DAYS))


def quantlib_option(kind, strike, expiry, volatility, dividend_yield=0.0, is_american=False):
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(2000)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, dividend_yield, DAYS)),
        curve(),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAYS)
        ),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if kind == "call" else ql.Option.Put, strike)
    date = ql.DateParser.parseISO(expiry)
    if is_american:
        option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, date))
        option.setPricingEngine(ql.BinomialVanillaEngine(process, "lr", 301))
    else:
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(date))
        option.setPricingEngine(ql.AnalyticEuropeanEngine(process))
    return option


def quantlib_bond(coupon, maturity, frequency):
    end = ql.DateParser.parseISO(maturity)
    rules = ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward
    start = end - ql.Period(40, ql.Years)
    schedule = ql.Schedule(start, end, ql.Period(frequency), *rules, ql.Date.isEndOfMonth(end))
    return ql.FixedRateBond(0, 100, schedule, [coupon], ql.ActualActual(ql.ActualActual.ISMA))


def dirty_price(bond, shift):
    bond.setPricingEngine(ql.DiscountingBondEngine(curve(shift)))
    return bond.dirtyPrice()


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize(("strike", "expiry"), [(1900, "2016-03-18"), (2300, "2018-12-21")])
def test_an_option_and_its_greeks(kind, strike, expiry):
    peer = quantlib_option(kind, strike, expiry, 0.27, 0.02)
    option = tp.Option("SPX", -3, kind, strike, expiry, dividend_yield=0.02, european=True)
    expected = -300 * np.array(
        [peer.NPV(), 2000 * peer.delta(), peer.vega() / 100, -peer.rho() / 1e4]
    )
    for terms in {"volatility": 0.27}, {"price": peer.NPV()}:
        found = value(replace(option, **terms))
        assert found[["value", "delta", "vega", "dv01"]].tolist() == pytest.approx(
            expected, rel=1e-6
        )
        assert found["exposure"] == found["delta"]


def test_an_option_without_a_price_has_the_market_s_volatility_and_is_converted():
    expected = 4000 * quantlib_option("put", 1900, "2016-03-18", 0.2).NPV() / 1.25
    assert value(PUT, "EUR")["value"] == pytest.approx(expected)


def test_early_exercise_is_named_where_it_matters():
    european, american = (
        quantlib_option("put", 2600, "2016-12-16", 0.2, is_american=x).NPV() for x in (False, True)
    )
    assert american / european - 1 < 0.02
    value(tp.Option("SPX", 1, "put", 2600, "2016-12-16"))
    european, american = (
        quantlib_option("call", 1500, "2016-12-16", 0.2, 0.06, x).NPV() for x in (False, True)
    )
    with pytest.warns(tp.DoubtfulResultWarning, match=rf"it \({american / european - 1:.0%}\)"):
        value(tp.Option("SPX", 1, "call", 1500, "2016-12-16", dividend_yield=0.06))


@pytest.mark.parametrize(
    ("coupon", "maturity", "frequency"),
    [
        (0.0225, "2025-11-15", 2),
        (0.05, "2019-02-28", 2),
        (0.04, "2045-08-30", 1),
        (0, "2016-03-01", 4),
    ],
)
@pytest.mark.filterwarnings("ignore:The curve is far too short")  # its flat end is tested too
def test_a_bond_and_its_dv01(coupon, maturity, frequency):
    peer = quantlib_bond(coupon, maturity, frequency)
    bond = tp.Bond(1e6, coupon, maturity, "USD", frequency=frequency)
    for spread in 0, 0.008:
        clean_price = dirty_price(peer, spread) - peer.accruedAmount()
        found = value(replace(bond, price=clean_price if spread else None))
        dv01 = (dirty_price(peer, spread - 1e-6) - dirty_price(peer, spread + 1e-6)) / 0.02
        expected = 1e4 * dirty_price(peer, spread), 1e4 * dv01
        assert (found["value"], found["dv01"]) == pytest.approx(expected, rel=1e-6)


def test_a_bond_that_pays_the_par_yield_is_worth_par():
    par = {"3M": 0.002, "1Y": 0.01, "2Y": 0.015, "5Y": np.nan, "7Y": 0.026, "30Y": 0.04}
    market = tp.Market(curves={"USD": pd.DataFrame(par, DATES)})
    for years in 1, 2, 7, 30:
        bond = tp.Bond(100, par[f"{years}Y"], f"{2015 + years}-12-31")
        # Leap days make a real bond a little longer than its tenor.
        assert value(bond, market=market)["value"] == pytest.approx(100, rel=1e-3)


def test_a_forward_by_covered_interest_parity():
    dollars = 10.1e6 * curve().discount(ql.Date(30, 6, 2016)) / 1.25
    found = value(HEDGE, "EUR")
    assert found["value"] == pytest.approx(8e6 * np.exp(0.004 * 182 / 365) - dollars)
    assert (found["exposure"], found["currency"]) == (pytest.approx(-dollars), "USD")
    assert value(replace(HEDGE, buy=("EUR", None)), "EUR")["value"] == pytest.approx(0, abs=1e-6)


def test_a_future_in_pence_by_a_cross_rate():
    found = value(tp.Future("BP.L", -2, 1000))
    assert (found["value"], found["exposure"]) == pytest.approx((0, -2000 * 3.5 * 1.25 / 0.8))


def test_shares_are_converted_once():
    for price in 350, 3.5 / 0.8:
        book = tp.Book({"BP.L": 100}, unit="shares", prices={"BP.L": price}, currency="EUR")
        assert book.valuation(MARKET)["value"].item() == pytest.approx(437.5)


@pytest.mark.parametrize(
    ("instrument", "message"),
    [
        (replace(PUT, expiry="2015-12-17"), "it: It expired on 2015-12-17.*Remove it"),
        (replace(PUT, expiry="03/02/2016"), "it: .*YYYY-MM-DD"),
        (replace(PUT, strike=2100, price=60), "it: .*below its intrinsic value of 100"),
        (replace(PUT, price=2500), "it: .*not of a contract"),
        (replace(PUT, strike=190), "it: Its strike is 190, and SPX is at 2000"),
        (replace(PUT, volatility=20), "it: .*in percent"),
        (replace(PUT, underlying="NDX"), "it needs the prices of NDX.*--map NDX=COLUMN"),
        (replace(NOTE, coupon=2.25), "it: .*in percent"),
        (replace(NOTE, price=0.99), "it: .*for 100 of face"),
        (replace(NOTE, currency="GBP"), "it needs the GBP curve.*--curve GBP=FILE"),
        (replace(HEDGE, buy=("EUR", 10e6), sell=("USD", 8e6)), "it: .*upside down"),
        (replace(HEDGE, buy=("JPY", 1e9)), "it needs the exchange rate USDJPY.*--fx"),
    ],
)
def test_bad_terms_name_the_position_and_the_remedy(instrument, message):
    with pytest.raises(tp.InputError, match=message):
        value(instrument)


def test_a_foreign_position_needs_the_book_s_currency_and_a_market():
    with pytest.raises(tp.InputError, match="it is in USD, and the book has no currency"):
        value(NOTE, None)
    with pytest.raises(tp.InputError, match="Only a market can value it"):
        _ = tp.Book({"it": NOTE}).value
    with pytest.raises(tp.InputError, match=r"it needs the price of SPX.*Market"):
        tp.Book({"it": PUT}).report(MARKET.prices.pct_change())
