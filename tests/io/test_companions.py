"""The tables that options take: groups, maps, rates and factors."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import tailparity as tp
from tailparity._core import checks
from tailparity._core.calendar import parse_span
from tailparity.io import read_groups, read_proxies

BOOK = pd.DataFrame(
    {
        "ticker": ["KO", "NA", "BRK-B", "7203", "PG", "ID", "CME"],
        "name": [
            "Coca-Cola, Inc.",
            "National Bank",
            "Berkshire",
            "Toyota",
            "P&G",
            "3 D",
            "CME Group",
        ],
        "sector": ["Staples", "Banks", "Banks", "Cars; parts", "Staples", "Santé", "Banks"],
        "as of": "2024-01-02",
        "weight": [0.1, 0.2, 0.3, 0.2, 0.1, 0.05, 0.05],
    }
)
NAMES = [*BOOK["ticker"], "unlisted"]
SECTORS = dict(zip(BOOK["ticker"], BOOK["sector"], strict=True))
DAYS = pd.bdate_range("2023-01-02", "2023-12-29")
DAILY = pd.Series(0.0, DAYS)
MONTHS = pd.date_range("2022-12-01", periods=13, freq="MS")


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="file.csv"):
        text = content if isinstance(content, str) else content.to_csv()
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return to_file


@given(st.data())
def test_groups_in_any_layout(tmp_path, data):
    def choose(*options):
        return data.draw(st.sampled_from(options))

    extras = data.draw(st.lists(st.sampled_from(["name", "as of", "weight"]), unique=True))
    table = BOOK[data.draw(st.permutations(["ticker", "sector", *extras]))]
    table = table.iloc[data.draw(st.permutations(range(len(BOOK))))]
    table = table.assign(ticker=table["ticker"].replace("BRK-B", choose("brk.b", "BRK/B")))
    titles = {"ticker": choose("Symbol", "ticker"), "sector": choose("GICS Sector", "Branche")}
    table = table.rename(columns=titles).rename(columns=choose(str.upper, str.lower))
    text = table.to_csv(sep=choose(*",;\t|"), index=choose(False, True), header=choose(False, True))
    text = choose("", "Sectors, 2024\n\n" if "\t" in text else "My book\n", "# a, b\n") + text
    (tmp_path / "file").write_text(text, choose("utf-8", "utf-8-sig", "utf-16"))
    assert read_groups(tmp_path / "file", NAMES).to_dict() == SECTORS


@pytest.mark.parametrize("form", ["to_excel", "to_parquet"])
def test_groups_in_a_workbook_or_parquet(tmp_path, form):
    getattr(BOOK, form)(tmp_path / "file.xlsx", index=False)
    found = read_groups(tmp_path / "file.xlsx", NAMES)
    assert (found.name, found.to_dict()) == ("sector", SECTORS)


@pytest.mark.parametrize(
    "text",
    [
        "KO,Staples\nPG,STAPLES\nPEP,Staples\n",
        "Staples,KO,PG\n",
        "KO,Staples,US\nPG,Staples,US\n",
        "ticker,desk,sector\nKO,Staples,Drinks\nPG,Staples,Soap\n",
        "ticker,name,country,sector\nKO,Coke,US,Staples\nPG,P&G,US,Staples\n",
        "ticker,isin,group\nKO,US1912161007,Staples\nP&G,PG,Staples\n",
    ],
)
def test_which_column_holds_the_groups(write, text):
    assert read_groups(write(text), ["KO", "PG"])[["KO", "PG"]].tolist() == ["Staples"] * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("ticker,sector\n", "no rows"),
        ("KO\nPG\n", "no rows"),
        ("XOM,Energy\n", "none of the positions"),
        ("KO,Staples\nko,Drinks\n", "Line 2 contradicts"),
        ("KO,Coca-Cola,Drinks\nPG,P&G,Soap\n", "Any of column 2, column 3"),
        ("food,money\nKO,NA\nPG,CME\n", "Give each a row"),
        ("ticker,name,sector\nKO,Coca-Cola, Inc.,Staples\n", "Line 2 has more cells"),
    ],
)
def test_doubtful_groups_are_refused(write, text, message):
    with pytest.raises(tp.InputError, match=f"file.csv: .*{message}"):
        read_groups(write(text), NAMES)


@pytest.mark.parametrize(
    "text",
    [
        "US01,KO\nFund,SPY*1.5\nother,QQQ\n",
        "us01;KO\nFUND;SPY*1,5\n",
        "KO\tUS01\nSPY * 1.5\tFund\n",
        "Proxy|Beta|Position\nKO||US01\nSPY|1.5|Fund\n",
        "ISIN,Name,Ticker,Multiple\nUS01,Coca-Cola,KO,100%\nFund,A fund,SPY,150%\n",
        "US01,Coca-Cola,KO\nFund,A fund,SPY*1.5\n",
    ],
)
def test_maps_in_any_layout(write, text):
    found = read_proxies(write(text), ["US01", "Fund", "AAPL"])
    assert found == {"US01": ("KO", 1), "Fund": ("SPY", 1.5)}


def test_a_standing_map_whose_proxies_are_held(write):
    path = write("A,SPY\nB,QQQ\nC,SPY\nD,TLT\n")
    assert read_proxies(path, ["A", "SPY", "QQQ"]) == {"A": ("SPY", 1)}
    with pytest.warns(tp.SuspectDataWarning, match="maps none"):
        assert read_proxies(path, ["SPY"]) == {}
    swapped = read_proxies(write("SPY,A\nSPY,C\n"), ["A", "C", "SPY"])
    assert swapped == {"A": ("SPY", 1), "C": ("SPY", 1)}
    for text, message in (
        ("", "no rows"),
        ("A,SPY,1.5\n", "multiples"),
        ("A,SPY*x\n", "line 1"),
        ("name,proxy,beta\nA,SPY,#N/A\nB,SPY,2\n", "line 2 is #N/A"),
        ("name,proxy,beta\nA,SPY,#N/A\n", "line 2 is #N/A"),
    ):
        with pytest.raises(tp.InputError, match=message):
            read_proxies(write(text), ["A"])


def french(dates, form):
    rates = pd.Series(np.linspace(0.01, 0.03, len(dates)), dates).round(4)
    market = np.random.default_rng(0).normal(0, 1, len(dates)).round(2)
    table = pd.DataFrame({"Mkt-RF": market, "RF": rates})
    return table.set_axis(dates.strftime(form)), rates / 100


def test_french_s_rate_is_the_return_of_its_own_period(write):
    table, rates = french(DAYS, "%Y%m%d")
    assert_allclose(tp.read_rates(write(table), DAILY), rates[1:])
    by_month = (1 + rates).resample("BME").prod() - 1
    assert_allclose(tp.read_rates(write(table), by_month), by_month[1:])
    every_day = tp.read_rates(write(table), DAILY.asfreq("D"))
    assert (1 + every_day).prod() == pytest.approx((1 + rates[1:]).prod())

    table, rates = french(MONTHS, "%Y%m")
    for months in by_month, by_month.to_period("M"), by_month.resample("MS").sum():
        assert_allclose(tp.read_rates(write(table), months), rates[2:])
    assert_allclose(
        (1 + tp.read_rates(write(table), DAILY)["2023-06"]) ** 21 - 1, rates["2023-06-01"]
    )
    assert tp.read_rates(write(table[4:]), DAILY)[:"2023-03-20"].isna().all()


def test_a_monthly_average_is_not_known_before_its_month_ends(write):
    path = write(pd.Series(np.arange(1.0, 14), MONTHS.rename("DATE"), name="FEDFUNDS"))
    found = tp.read_rates(path, DAILY) * 25_200
    assert_allclose(found, found.index.month)  # in January that of December, and so on
    assert "known at its period's end" in tp.read_rates(path, DAILY).attrs["read_as"]
    for spacing in "BME", "ME", "MS":
        found = tp.read_rates(path, DAILY.resample(spacing).sum()) * 1200
        assert_allclose(found, found.index.month)


@pytest.mark.parametrize(
    ("title", "days"), [("DTB3", 91), ("dtb6", 182), ("4 WEEKS BANK DISCOUNT", 28), ("DGS3MO", 0)]
)
def test_a_bill_s_discount_becomes_its_yield(write, title, days):
    rates = pd.Series(5.0, DAYS.rename("DATE"), name=title)
    rates.iloc[100] = 0  # a holiday
    found = tp.read_rates(write(rates), DAILY.tz_localize("Asia/Tokyo"))
    price = 1 - 0.05 * days / 360
    assert_allclose(found * 252, (1 / price - 1) * 365 / days if days else 0.05)
    assert ("discount of a bill" in found.attrs["read_as"]) == bool(days)


def test_doubtful_rates(write):
    rates = pd.Series(5.0, DAYS.rename("DATE"), name="rate")
    assert_allclose(tp.read_rates(write(rates.map("{:g}%".format)), DAILY), 0.05 / 252)
    for content, message in (rates / 100, "fractions"), (rates[:50], "end at 2023-03-10"):
        with pytest.warns(tp.DoubtfulResultWarning, match=message):
            tp.read_rates(write(content), DAILY)
    for content, message in (rates * 20, "no rates"), (rates.shift(400, "D"), "start after"):
        with pytest.raises(tp.InputError, match=message):
            tp.read_rates(write(content), DAILY)


def test_factors_take_the_dates_of_the_returns(write):
    table, _ = french(MONTHS, "%Y%m")
    returns = table[["Mkt-RF"]].set_axis(MONTHS + pd.offsets.BMonthEnd(0)) / 100
    found = tp.read_factors(write(table.rename(columns=str.lower)), returns, kind="percent")
    assert list(found) == ["mkt-rf"]
    assert list(found.index) == list(returns.index)
    assert_allclose(found, returns)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda x: x.tz_localize("America/New_York"),
        lambda x: (x + pd.Timedelta(hours=21)).tz_localize("UTC"),
        lambda x: x + pd.Timedelta(hours=16),
        lambda x: x.to_period("D"),
        lambda x: x.strftime("%F"),
    ],
)
def test_days_match_in_any_zone_or_form(stocks, relabel):
    returns, factors = stocks.iloc[-150:, :3], stocks.iloc[-200:-5, 3:5]
    strategies = {
        "x": tp.Strategy(tp.GaussianEstimator(), tp.factor_risk_budgeting, tp.Volatility())
    }

    def estimate(returns, factors):
        run = tp.walk_forward(returns, strategies, window=100, step=40, factors=factors)
        return tp.regression_loadings(returns, factors).loadings, run.returns.to_numpy()

    expected = estimate(returns, factors)
    other_returns = returns.set_axis(relabel(returns.index))
    for pair in (
        (other_returns, factors),
        (returns, factors.set_axis(relabel(factors.index))),
        (other_returns, factors.tz_localize("Europe/London")),
    ):
        loadings, earned = estimate(*pair)
        assert_frame_equal(loadings, expected[0])
        assert_allclose(earned, expected[1])


def test_a_zone_that_leaves_a_doubt_is_named(stocks):
    returns, factors = stocks.iloc[:, :3], stocks.iloc[:, 3:5]
    in_utc = returns.tz_localize("Asia/Tokyo").tz_convert("UTC")  # at 15:00 of the day before
    hours = pd.date_range("2024", periods=len(returns), freq="h")
    for pair in (
        (in_utc, factors),
        (returns.set_axis(hours.tz_localize("UTC")), factors.set_axis(hours)),
    ):
        with pytest.raises(tp.InputError, match="time zone UTC, and the factors in no time zone"):
            tp.regression_loadings(*pair)
    same_instants = tp.regression_loadings(in_utc, factors.tz_localize("Asia/Tokyo"))
    assert_frame_equal(same_instants.loadings, tp.regression_loadings(returns, factors).loadings)


def test_spans_and_horizons_are_checked_by_themselves():
    assert parse_span(("2015-08-03", "2015-08"), "it")[1] == pd.Timestamp("2015-08-31 23:59:59")
    for span, message in (("2015-08", "2015-07"), "reversed"), (("", "2015"), "YYYY-MM-DD"):
        with pytest.raises(tp.InputError, match=message):
            parse_span(span, "it")
    with pytest.raises(tp.InputError, match="10,001 periods"):
        checks.horizon(10_001)
