"""Reports on instruments, against revaluations that are written out here."""

import json
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from arch.data import sp500, vix
from scipy.stats import norm
from typer.testing import CliRunner

import tailparity as tp
from tailparity.book import _pnl
from tailparity.cli import app

SPX = sp500.load()["Close"]["2016":"2018-12-27"]
VOL = vix.load()["vix"].reindex(SPX.index).ffill() / 100
NOISE = np.random.default_rng(0).standard_normal((2, len(SPX))).cumsum(axis=1)
RATE = pd.Series(1.15 * np.exp(0.005 * NOISE[0]), SPX.index)
YIELD = pd.Series(0.002 + 0.0005 * NOISE[1], SPX.index)  # which passes below zero
MARKET = tp.Market(
    SPX.to_frame("SPX"),
    currencies={"SPX": "USD"},
    fx=RATE.to_frame("EURUSD"),
    zero_curves={"USD": YIELD.to_frame("5Y")},
    implied_vols=VOL.to_frame("SPX"),
)
HELD = {
    "SPX": 5e6,
    "hedge": tp.FXForward(
        buy=("EUR", 3e6), sell=("USD", 3e6 * RATE.iloc[-1]), maturity="2019-03-27"
    ),
    "future": tp.Future("SPX", -10, 50),
    "bond": tp.Bond(4e6, 0, "2023-12-26", "USD"),
    "puts": tp.Option("SPX", -8, "put", 2400, "2019-01-26", european=True),
}
FUND = tp.Book(HELD, {"EUR": 1e6, "USD": -2e5}, {"future": "hedges"}, currency="EUR")
QUICK = {"horizons": [1], "backtest": 0}


def price_put(spot, vol, rate, days, strike=2400):
    deviation = vol * np.sqrt(days / 365)
    strike = strike * np.exp(-rate * days / 365)
    d1 = np.log(spot / strike) / deviation + deviation / 2
    return strike * norm.cdf(deviation - d1) - spot * norm.cdf(-d1)


def revalue(spx=0.0, dollar=0.0, rate=0.0, vol=0.0, days=0):
    """Return the fund's P&L in euros, for these moves."""

    def value(spx, dollar, rate, vol, days):
        spot, rate = SPX.iloc[-1] * (1 + spx), YIELD.iloc[-1] + rate
        dollars = 5e6 * RATE.iloc[-1] * (1 + spx) - 500 * SPX.iloc[-1] * spx - 2e5
        dollars += 4e6 * np.exp(-rate * (1825 - days) / 365)
        dollars -= 3e6 * RATE.iloc[-1] * np.exp(-rate * (90 - days) / 365)
        dollars -= 800 * price_put(spot, VOL.iloc[-1] * np.exp(vol), rate, 30 - days)
        return dollars * (1 + dollar) / RATE.iloc[-1]

    return value(spx, dollar, rate, vol, days) - value(0, 0, 0, 0, 0)


def revalue_rows(moves, days=0):
    return revalue(*(moves[x] for x in ("SPX", "USD in EUR", "USD 5Y", "SPX vol")), days)


@pytest.fixture(scope="module", autouse=True)
def _only_the_forecast_s_own_paths():
    with patch.object(_pnl, "_MOST_MULTIPLE", 1):
        yield


@pytest.fixture(scope="module")
def report():
    options = {
        "shocks": {
            "all": {"SPX": "-10%", "USD": 0.05, "USD rates": "50bp", "vol": "10pt"},
            "rates": {"rates": -0.01},
            "euro": {"EUR": 0.25},
        },
        "replays": {"February": ("2018-01-29", "2018-02-08")},
        "trades": {"future": -1e6, "cover": tp.Option("SPX", 8, "put", 2400, "2019-01-26")},
    }
    return FUND.report(MARKET, horizons=[1, 3], backtest=50, factors=1, **options)


def test_var_and_es_are_those_of_a_plain_simulation(report):
    pnl = np.sort(revalue_rows(report.law.sample(1_000_000, 1), days=1))
    expected = -pnl[10_000], -pnl[:10_000].mean()
    assert report.risk.loc[0, ["var", "es"]].tolist() == pytest.approx(expected, rel=0.015)


def test_over_a_horizon_time_passes_and_yields_add_up(report):
    moves = report.forecast.law(3).returns
    assert moves["SPX vol"].min() < -0.4
    pnl = np.sort(revalue_rows(moves, days=5))  # from Thursday to Tuesday
    assert report.risk["es"][2] == pytest.approx(-pnl[:500].mean())
    assert report.model.forecast(3, compound=False).returns["USD 5Y"].equals(moves["USD 5Y"])


def test_seeds_and_the_order_of_positions_hardly_matter(report):
    turned = tp.Book(dict(reversed(HELD.items())), {"USD": -2e5}, currency="EUR")
    for book, seed in (FUND, 1), (turned, 2):
        pnl = book.pnl(MARKET, report.forecast, random_state=seed).portfolio(1)
        found = pnl.value_at_risk(0.99), pnl.expected_shortfall(0.99)
        assert found == pytest.approx(report.risk.loc[0, ["var", "es"]].tolist(), rel=0.005)


def test_a_law_that_is_not_smoothed_gives_a_nearly_linear_book_its_exact_risk():
    book = tp.Book({"bond": HELD["bond"]}, currency="USD")
    found = book.report(MARKET, tp.GaussianEstimator(), **QUICK)
    rise = found.law.marginal("USD 5Y").ppf(0.99)
    rate = YIELD.iloc[-1]
    expected = 4e6 * (np.exp(-5 * rate) - np.exp(-(rate + rise) * 1824 / 365))
    assert found.risk["var"][0] == pytest.approx(expected, rel=1e-3)


def test_every_split_adds_up(report):
    es = report.risk["es"][0]
    for table in (
        report.positions,
        report.groups,
        report.currencies,
        report.risk_factors,
        report.factors,
    ):
        assert table["contribution"].sum() == pytest.approx(es)
    assert report.positions["gain_at_var"].sum() == pytest.approx(-report.risk["var"][0])
    assert report.groups.loc["hedges", "exposure"] == pytest.approx(
        -500 * SPX.iloc[-1] / RATE.iloc[-1]
    )
    assert report.currencies.loc["USD", "fx_exposure"] == pytest.approx(revalue(dollar=1))
    assert report.risk_factors.loc["Time", "contribution"] == pytest.approx(-revalue(days=1))
    assert report.value == pytest.approx(report.positions["value"].sum() + 1e6)


def test_what_ifs_are_the_risk_of_the_other_book(report):
    law = FUND.pnl(MARKET, report.forecast)
    ones = dict.fromkeys(law.assets, 1)
    future = report.positions.loc["future"]
    for found, changes in [
        (report.positions.loc["puts", "es_without"], {"puts": 0}),
        (future["es_hedged"], {"future": 1 + future["best_hedge"] / future["exposure"]}),
        (report.what_if["es"][0], {"puts": 0, "future": 1 - 1e6 / future["exposure"]}),
    ]:
        assert found == pytest.approx(
            law.portfolio(ones | changes).expected_shortfall(0.99), rel=0.01
        )


def test_replays_and_the_backtest_equal_an_independent_revaluation(report):
    def measure(start, end):
        spx, rate, level, vol = (
            (x[end].to_numpy(), x[start].to_numpy()) for x in (SPX, RATE, YIELD, VOL)
        )
        return (
            spx[0] / spx[1] - 1,
            rate[1] / rate[0] - 1,
            level[0] - level[1],
            np.log(vol[0] / vol[1]),
        )

    assert report.replays["gain"]["February"] == pytest.approx(
        revalue(*measure(["2018-01-26"], ["2018-02-08"]))[0]
    )
    days = measure(SPX.index[:-1], SPX.index[1:])
    assert report.worst["gain"]["day 1"] == pytest.approx(revalue(*days).min())
    assert report.worst["gain"]["week 1"] == pytest.approx(
        revalue(*measure(SPX.index[:-5], SPX.index[5:])).min()
    )
    assert report.backtest.returns.to_numpy() == pytest.approx(revalue(*days, days=1)[-50:])
    first = tp.FilteredEstimator().fit(report.forecast.returns[:-50]).distribution_
    expected = -np.quantile(revalue_rows(first.sample(200_000, 0), days=1), 0.01)
    assert report.backtest.value_at_risk.iloc[0] == pytest.approx(expected, rel=0.04)


def test_shocks_to_currencies_curves_and_volatility(report):
    points = np.log1p(0.1 / VOL.iloc[-1])
    stress = report.stress
    assert stress.loc["all", ["gain", "direct"]].tolist() == pytest.approx(
        [revalue(-0.1, 0.05, 0.005, points)] * 2
    )
    assert stress["direct"]["rates"] == pytest.approx(revalue(rate=-0.01))
    assert stress["gain"]["rates"] == pytest.approx(revalue_rows(report.shocked_returns["rates"]))
    assert stress["direct"]["euro"] == pytest.approx(revalue(dollar=-0.2))
    with pytest.raises(tp.InputError, match="Write it as 100bp"):
        _ = FUND.report(MARKET, report.forecast, shocks={"x": {"rates": 1}}).stress


def test_a_twist_lowers_short_yields_and_raises_long_ones():
    noise = np.random.default_rng(1).normal(0, 3e-4, (len(SPX), 3)).cumsum(axis=0)
    curve = pd.DataFrame(0.02 + noise, SPX.index, ["2Y", "6Y", "30Y"])
    book = tp.Book({"long": tp.Bond(1e6, 0.03, "2040-01-15")})
    shocks = {"steeper": {"twist": "40bp"}, "both": {"USD rates": "10bp", "USD twist": "40bp"}}
    moves = book.report(tp.Market(zero_curves={"USD": curve}), shocks=shocks).shocked_returns
    assert pytest.approx(np.array([[-20, 0, 20], [-10, 10, 30]])) == 1e4 * moves.to_numpy().T


def test_an_option_that_expires_within_the_horizon_stops_moving(report):
    """Its payoff is that of one day's move, and not of nine."""
    book = tp.Book({"put": tp.Option("SPX", -1, "put", 2490, "2018-12-28")}, currency="USD")
    risk = book.report(MARKET, horizons=[1, 9], backtest=0).risk["var"]
    assert risk[2] == pytest.approx(risk[0], rel=0.3)


def test_without_implied_volatility_the_report_says_so_at_its_top():
    book = tp.Book({"puts": HELD["puts"]})
    with pytest.warns(tp.DoubtfulResultWarning, match="no history of implied volatility for SPX"):
        found = book.report(tp.Market(SPX.to_frame("SPX")), **QUICK)
    assert "no history of implied" in repr(found).splitlines()[2]
    assert found.risk_factors.loc["SPX vol", "contribution"] > 0


def test_a_forecast_is_brought_up_to_the_market_s_date():
    book = tp.Book({"SPX": 1e6}, currency="EUR")
    earlier = book.report(MARKET.until("2018-12-20"), **QUICK).forecast
    found = book.report(MARKET, earlier, **QUICK).forecast
    assert (found.as_of, len(found.returns)) == ("2018-12-27", len(SPX) - 1)
    with pytest.raises(tp.InputError, match="after 2018-12-20"):
        book.report(MARKET.until("2018-12-20"), found)
    with pytest.raises(tp.InputError, match="lacks USD 5Y"):
        FUND.report(MARKET, found)


def test_a_future_beside_its_underlying_is_exact_and_can_be_sized():
    book = tp.Book({"SPX": 1e6, "hedge": tp.Future("SPX", -1, 100, price=2500)}, currency="USD")
    found = book.report(MARKET, **QUICK)
    assert found.risk["es"][0] == pytest.approx(
        found.law.portfolio([75e4]).expected_shortfall(0.99)
    )
    assert found.positions["es_without"].tolist() == pytest.approx(
        [found.law.portfolio([x]).expected_shortfall(0.99) for x in (-25e4, 1e6)]
    )
    law = book.pnl(MARKET, found.forecast)
    assert law.portfolio(1).expected_shortfall(0.99) == pytest.approx(found.risk["es"][0])


def test_parity_and_least_es_size_instruments():
    book = tp.Book({x: HELD[x] for x in ("SPX", "bond")}, currency="USD")
    measure = tp.ExpectedShortfall(0.99)
    weights = tp.risk_budgeting(book.pnl(MARKET), measure).weights
    sized = {"SPX": 5e6 * weights["SPX"], "bond": tp.Bond(4e6 * weights["bond"], 0, "2023-12-26")}
    shares = tp.Book(sized, currency="USD").report(MARKET, **QUICK).positions["share"]
    assert shares.tolist() == pytest.approx([0.5, 0.5], abs=0.02)


@dataclass
class Quanto(tp.Instrument):
    """Pays the index in euros, one for one."""

    def value(self, quotes):
        return 100 * quotes.price("SPX")


def test_a_user_s_instrument():
    found = tp.Book({"quanto": Quanto()}, currency="EUR").report(MARKET, **QUICK)
    exact = found.law.portfolio([100 * SPX.iloc[-1]]).expected_shortfall(0.99)
    assert found.risk["es"][0] == pytest.approx(exact, rel=1e-3)
    assert (found.positions["kind"].item(), found.currencies) == ("Quanto", None)


def test_a_foreign_fund_against_itself_and_against_its_debt():
    alone = tp.Book({"SPX": 1e6}, benchmark="SPX", currency="EUR").report(MARKET, **QUICK)
    assert (alone.tracking_error, alone.beta) == pytest.approx((0, 1))
    financed = tp.Book({"SPX": 1e6}, {"USD": -1e6 * RATE.iloc[-1]}, currency="EUR")
    currencies = financed.report(MARKET, **QUICK).currencies
    assert currencies.loc["USD", ["fx_exposure", "fx_contribution"]].tolist() == pytest.approx(
        [0, 0], abs=1e-6
    )


EXPORT = f"""\
name,type,underlying,quantity,value,currency,strike,expiry,multiplier,coupon,maturity,\
buy currency,buy amount,sell currency,sell amount,sector
SPX,stock,,,{5e6 * RATE.iloc[-1]},USD
hedge,forward,,,,,,,,,2019-03-27,EUR,3000000,USD,{3e6 * RATE.iloc[-1]}
future,future,SPX,-10,,USD,,,50,,,,,,,hedges
bond,bond,,4000000,,USD,,,,0%,2023-12-26
puts,put,SPX,-8,,USD,2400,2019-01-26,100
EUR,cash,,,1000000,EUR
USD,cash,,,-200000,USD
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "held.csv").write_text(EXPORT)
    SPX.rename("GSPC").to_csv("prices.csv")
    RATE.rename("USD").to_csv("ecb.csv")
    (100 * YIELD).rename("5Y").to_csv("curve.csv")
    (100 * VOL).rename("VIXCLS").to_csv("vix.csv")
    words = "book prices.csv --positions held.csv --currency EUR --horizon 1 --backtest 0"
    return lambda options: CliRunner().invoke(app, f"{words} --map SPX=GSPC {options}".split())


def test_the_command_takes_a_fund_from_its_files(run, report, tmp_path):
    files = "--fx ecb.csv --zero-curve USD=curve.csv --implied-vol vix.csv"
    shock = "--shock SPX=-10%,USD=5%,rates=50bp,vol=10pt"
    result = run(f"{files} {shock} --format json --report page.html --workbook all.xlsx")
    assert result.exit_code == 0, result.stderr
    assert "Warning" not in result.stderr
    found = json.loads(result.stdout)
    assert (found["value"], found["cash"]) == pytest.approx(
        (report.value, report.to_dict()["cash"])
    )
    assert found["risk"][0]["es"] == pytest.approx(report.risk["es"][0], rel=0.005)
    assert found["stress"][0]["gain"] == pytest.approx(report.stress["gain"]["all"])
    assert {x["asset"]: x["group"] for x in found["positions"]}["future"] == "hedges"
    assert "DV01" in (tmp_path / "page.html").read_text()


def test_the_command_names_the_option_that_a_position_needs(run):
    assert "--fx FILE" in run("").stderr
    result = run("--fx ecb.csv")
    assert (result.exit_code, "--curve USD=FILE" in result.stderr) == (2, True)


def test_a_saved_constant_law_still_adds_up_its_changes(tmp_path):
    forecast = FUND.report(MARKET, tp.GaussianEstimator(), **QUICK).forecast
    forecast.save(tmp_path / "law.json")
    loaded = tp.Forecast.load(tmp_path / "law.json").law(5, n_paths=100).returns
    assert loaded.to_numpy() == pytest.approx(forecast.law(5, n_paths=100).returns.to_numpy())


def test_books_without_risk_or_without_value():
    flat = tp.Book({"SPX": 1e5, "hedge": tp.Future("SPX", -1, 50, price=2000)}, currency="USD")
    assert "offset each other exactly" in repr(flat.report(MARKET, horizons=[1]))
    rates = tp.Market(fx=RATE.to_frame("EURUSD").assign(EURBGN=1.9558))
    fresh = tp.Book(
        {"hedge": tp.FXForward(("USD", 1e6), ("BGN", None), "2019-06-01")}, currency="EUR"
    )
    found = fresh.report(rates, **QUICK)
    assert (found.value, [*found.law.assets]) == (0, ["USD in EUR"])
