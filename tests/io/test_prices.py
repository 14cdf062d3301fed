"""Files as vendors, spreadsheets and people write them."""

import gzip
import io
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import tailparity as tp

DATES = pd.to_datetime(["2024-01-11", "2024-01-12", "2024-01-15"])
PRICES = pd.DataFrame({"A": [1000.0, 1100, 990], "B": [50.5, 49.49, 49.49]}, DATES.rename("date"))
RETURNS = [[0.1, -0.02], [-0.1, 0]]
CLEAN = "date,A,B\n2024-01-11,1000,50.5\n2024-01-12,1100,49.49\n2024-01-15,990,49.49\n"
FIELDS = pd.concat({"Open": 2 * PRICES + 1, "Close": PRICES + 7, "Adj Close": PRICES}, axis=1)
BARS = "Data,O,Max,Min,Z\n" + "".join(
    f"2024-01-0{day},{11 + day % 2},13,10,{close}\n" for day, close in enumerate([10, 13] * 2, 1)
)


def dated(form):
    return PRICES.to_csv(date_format=form)


def binary(method, table=PRICES, **options):
    getattr(table, method)(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


SAME = {
    "clean": CLEAN,
    "windows": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "padded": "\n" + CLEAN.replace(",", " , ") + ",,\n",
    "spaces": CLEAN.replace(",", "   "),
    "titles and notes": f"My prices\nAs of,2024-01-16\n\n{CLEAN}\nSource: a vendor\n",
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "newest first": PRICES[::-1].to_csv(),
    "row numbers too": PRICES.reset_index().to_csv(),
    "dates last, and remarks": PRICES.reset_index()[["A", "B", "date"]]
    .assign(note="fine")
    .to_csv(index=False),
    "decimal commas": PRICES.to_csv(sep=";", decimal=",").replace("1000", "1.000"),
    "thousands": CLEAN.replace("1000", '"1,000.0"').replace("1100", '"$1,100.0"'),
    "serial dates": PRICES.set_axis(pd.Index([45302, 45303, 45306], name="Date")).to_csv(),
    "zones": CLEAN.replace(",1000", " 00:00:00-05:00,1000").replace(",1100", "T00:00:00Z,1100"),
    "by field": FIELDS.rename_axis(["Price", "Ticker"], axis=1).to_csv(),
    "by ticker": FIELDS.swaplevel(axis=1).sort_index(axis=1).rename_axis(None).to_csv(),
    "joined labels": FIELDS.set_axis([f"{x}.{y}" for y, x in FIELDS], axis=1).to_csv(),
    "long": PRICES.melt(var_name="Ticker", value_name="Close", ignore_index=False).to_csv(),
    "pairs": "A,,,B,\nDate,PX_LAST,,Date,PX_LAST\n45302,1000,,45306,49.49\n"
    "45303,1100,,45303,49.49\n45306,990,,45302,50.5\n",
    "excel": binary("to_excel", startrow=2, startcol=1),
    "excel by field": binary("to_excel", FIELDS),
    "parquet": binary("to_parquet"),
    "parquet by field": binary("to_parquet", FIELDS),
} | {x: dated(x) for x in ("%Y%m%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%b %d, %Y")}


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="prices.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return to_file


@pytest.mark.parametrize("form", SAME)
def test_the_same_as_the_clean_file(write, form):
    returns = tp.read_returns(write(SAME[form]))
    assert_allclose(returns, RETURNS, atol=1e-15)
    assert (list(returns), list(returns.index)) == (["A", "B"], list(DATES[1:]))


def test_standard_input_and_what_was_understood(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    expected = "prices: 2 daily returns of 2 assets, 2024-01-12 to 2024-01-15, no gaps"
    assert tp.read_returns("-").attrs["read_as"] == expected


@pytest.mark.parametrize(
    "header",
    [
        "Date,Open,High,Close,Adj Close,Volume",
        "Date,Open,High,Low,Price,Vol.",
        "timestamp,1. open,2. high,4. close,5. adjusted close,6. volume",
        "date,open,closeunadj,close,closeadj,volume",
        "Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen",
    ],
)
def test_a_file_for_each_security(write, header):
    paths = [
        write(
            "\n".join([header, *(f"{x:%F},1,2,3,{y},3.4B" for x, y in prices.items())]),
            f"{name}.csv",
        )
        for name, prices in PRICES.items()
    ]
    assert_frame_equal(tp.read_returns(*paths), tp.read_returns(write(CLEAN)))


def test_the_first_of_french_s_tables(write):
    table = ",Mkt-RF,RF\n192607,   2.96,   0.22\n192608, -99.99,   0.25\n192609,  -3.24,   0.23\n"
    text = (
        f"Made with the 202112 database.\nMissing data are -99.99.\n\n  Monthly\n{table}\n Annual\n"
    )
    returns = tp.read_returns(write(f"{text},Mkt-RF,RF\n1927, 29.47, 3.12\n\nCopyright 2021\n"))
    assert_allclose(returns, [[0.0296, 0.0022], [np.nan, 0.0025], [-0.0324, 0.0023]])
    assert returns.index[0] == pd.Timestamp("1926-07")
    assert all(x in returns.attrs["read_as"] for x in ("percent", "monthly", "first of several"))


@pytest.mark.parametrize("text", ["A,B\n", "n,A,B\n"])
def test_a_table_without_dates(write, text):
    rows = PRICES.reset_index(drop=True).to_csv(header=False, index="n" in text)
    returns = tp.read_returns(write(text + rows))
    assert_allclose(returns, RETURNS, atol=1e-15)
    assert "no dates" in returns.attrs["read_as"]


def test_returns_in_every_form(write, stocks):
    expected = stocks.iloc[:50, :2]
    for table, kind in (
        (expected, "auto"),
        (100 * expected, "auto"),
        ((100 * expected).astype(str) + "%", "auto"),
        (np.log1p(expected), "log-returns"),
    ):
        assert_allclose(tp.read_returns(write(table.to_csv()), kind=kind), expected, atol=1e-16)
    for table, kind, message in (
        (expected, "prices", "set kind to 'returns'"),
        (100 * expected, "returns", "set kind to 'percent'"),
        (PRICES, "returns", "set kind to 'prices'"),
        (expected.abs() * 5 * np.sign(expected), "auto", "fractions or percentages"),
        (1 + stocks[["KO"]], "auto", "1 plus the return"),
        (1 + stocks.iloc[:30, :4], "auto", "1 plus the return"),
        (0.04 * np.sign(expected), "auto", "fractions or percentages"),
        (expected.assign(C=100.0), "auto", "C looks like prices"),
    ):
        with pytest.raises(tp.InputError, match=message):
            tp.read_returns(write(table.to_csv()), kind=kind)


def test_a_rate_among_returns_is_not_taken_for_prices(write, stocks):
    table = (100 * stocks.iloc[:50, :1]).assign(RF=np.linspace(0.01, 0.006, 50))
    with pytest.raises(tp.InputError, match="other columns like returns"):
        tp.read_returns(write(table.to_csv()), assets=["RF"])


@pytest.mark.parametrize(
    ("columns", "assets", "remark"),
    [
        (["Gold Price", "SPX", "Oil Price"], ["Gold", "SPX", "Oil"], "from Price"),
        (["A.Close", "A.Turnover", "B.Close"], ["A", "B"], "from Close, passed over A.Turnover"),
        (["A", "DAY", "B"], ["A", "DAY", "B"], "no gaps"),
    ],
)
def test_no_column_is_lost_in_silence(write, columns, assets, remark):
    found = tp.read_returns(write(PRICES.assign(C=[7.5, 8, 9]).set_axis(columns, axis=1).to_csv()))
    assert list(found) == assets
    assert found.attrs["read_as"].endswith(remark)


def test_an_option_settles_what_is_ambiguous(write):
    dates, marks = (
        write("d,A\n03/02/2025,1\n04/02/2025,2\n"),
        write("d;A\n2024-01;1.000\n2024-02;999\n", "b"),
    )
    with pytest.raises(tp.InputError, match="Set dayfirst"):
        tp.read_returns(dates)
    assert [tp.read_returns(dates, dayfirst=x).index[0].month for x in (True, False)] == [2, 4]
    with pytest.raises(tp.InputError, match="Set decimal"):
        tp.read_returns(marks)
    assert tp.read_returns(marks, decimal=",").iloc[0, 0] == pytest.approx(-0.001)
    named = write(CLEAN.replace("A", "Łódź").encode("cp1250"))
    with pytest.warns(tp.SuspectDataWarning, match="set encoding"):
        tp.read_returns(named)
    assert "Łódź" in tp.read_returns(named, encoding="cp1250")
    with pd.ExcelWriter(book := named.with_name("book.xlsx")) as sheets:
        PRICES.to_excel(sheets, sheet_name="both")
        PRICES[["B"]].to_excel(sheets, sheet_name="one")
    with pytest.raises(tp.InputError, match=r"Set sheet.*both, one"):
        tp.read_returns(book)
    assert list(tp.read_returns(book, sheet="one")) == ["B"]


def test_selection_resampling_and_logs(write, stocks):
    prices = (1 + stocks.iloc[:, :3]).cumprod()
    options = {"assets": ["BAC", "AAPL"], "start": "2020-02", "end": "2020", "resample": "monthly"}
    expected = np.log(prices[["BAC", "AAPL"]].resample("ME").last()).diff()["2020-02":"2020"]
    for table in (prices, stocks):
        found = tp.read_returns(write(table.to_csv()), log=True, **options)
        assert_allclose(found, expected, atol=1e-13)
        assert found.index[0] == pd.Timestamp("2020-02-28")
    with pytest.raises(tp.InputError, match="There is no APPL"):
        tp.read_returns(write(prices.to_csv()), assets=["APPL"])


def test_only_whole_periods_count(write, stocks):
    returns = stocks.iloc[:, :2]["2020-01-15":"2020-06-02"]
    expected = (1 + returns).resample("ME").prod()[1:-1] - 1
    for table, kind in (((1 + returns).cumprod(), "prices"), (returns, "returns")):
        read = partial(tp.read_returns, write(table.to_csv()), kind=kind)
        found = read(resample="monthly")
        assert_allclose(found, expected, atol=1e-14)
        assert "without the last period" in found.attrs["read_as"]
        found = read(resample="monthly", start="2020-03-30", end="2020-05-04")
        assert_allclose(found, expected[1:3], atol=1e-14)
        with pytest.raises(tp.InputError, match="no whole yearly period"):
            read(resample="yearly")
    months = write(expected.set_axis(pd.date_range("2020-03", periods=4, freq="MS")).to_csv())
    found = tp.read_returns(months, resample="quarterly", kind="returns")
    assert_allclose(found, [(1 + expected[1:]).prod() - 1])


def test_a_period_s_last_price_must_be_near_its_end(write, stocks):
    prices = (1 + stocks.iloc[:, :2]["2020":"2020"]).cumprod()
    prices.loc["2020-03-03":"2020-03-31", "AAPL"] = prices.loc["2020-06-30", "AMD"] = np.nan
    found = tp.read_returns(write(prices.to_csv()), resample="monthly")
    assert found.isna().sum().tolist() == [2, 0]
    assert found["AAPL"]["2020-03":"2020-04"].isna().all()


def test_a_hole_in_all_prices_is_named(write, stocks):
    prices = (1 + stocks.iloc[:, :2]).cumprod()
    path = write(prices.drop(prices["2021-03":"2021-04"].index).to_csv())
    with pytest.warns(tp.SuspectDataWarning, match="no rows from 2021-02-26 to 2021-05-03"):
        tp.read_returns(path)
    prices.drop(prices["2021-03-20":"2021-03"].index).pct_change()[1:].to_csv(
        returns := write("", "r")
    )
    for options in ({"end": "2021-03"}, {"start": "2021-04-15"}):
        with pytest.warns(tp.SuspectDataWarning, match="no rows from 2021-03-19"):
            tp.read_returns(returns, resample="monthly", **options)
    assert len(tp.read_returns(path, start="2021-05-04")) == len(prices["2021-05-04":])


def test_weeks_dated_by_their_start_are_noticed(write, stocks):
    weekly = (1 + stocks[["BAC", "JPM"]]).cumprod().resample("W-FRI").last()
    first = write(weekly[["BAC"]].to_csv())
    mondays, sundays = (write(weekly[["JPM"]].shift(-k, "D").to_csv(), f"{k}.csv") for k in (4, 5))
    assert_allclose(tp.read_returns(first, mondays, resample="weekly"), weekly.pct_change()[1:])
    with pytest.warns(tp.SuspectDataWarning, match="BAC follows JPM a row later"):
        tp.read_returns(first, sundays, resample="weekly")
    with pytest.warns(tp.SuspectDataWarning, match="look up to a week ahead"):
        tp.read_returns(mondays, resample="monthly")


def test_returns_on_different_calendars_meet_by_period(write, stocks):
    returns = stocks[["KO", "PG"]]["2020":"2020"]
    months = (1 + returns).resample("MS").prod() - 1
    paths = write(returns[["KO"]].to_csv()), write(months[["PG"]].to_csv(), "months.csv")
    assert_allclose(tp.read_returns(*paths, resample="monthly", kind="returns"), months)
    with pytest.raises(tp.InputError, match="PG has monthly rows"):
        tp.read_returns(*paths, resample="weekly", kind="returns")


def test_files_are_joined_before_returns_are_taken(write):
    other = write("date,C\n2024-01-11,10\n2024-01-15,12\n", "other.csv")
    returns = tp.read_returns(write(CLEAN), other)
    assert_allclose(returns[["A", "B"]], RETURNS, atol=1e-15)
    assert returns["C"].isna().all()  # a two-day move is not a daily return
    with pytest.raises(tp.InputError, match="Repeated asset names: C"):
        tp.read_returns(other, other)


@pytest.mark.parametrize("mark", ["", ".", "null", "NA", "#N/A N/A", "-99.99", "-999"])
def test_missing_prices_stay_missing(write, mark):
    found = tp.read_returns(write(CLEAN.replace("1100", mark)))
    assert_allclose(found, [[np.nan, -0.02], [np.nan, 0]], atol=1e-15)


def test_a_price_of_zero_is_missing_and_named(write):
    with pytest.warns(tp.SuspectDataWarning, match="A 0 at 2024-01-12"):
        assert tp.read_returns(write(CLEAN.replace("1100", "0")))["A"].isna().all()


def test_faults_are_flagged_and_not_repaired(write, stocks):
    prices = (1 + stocks[["KO", "PG"]][:250]).cumprod()
    prices.iloc[50, 0] *= 100
    prices.iloc[100:, 1] /= 2
    prices.iloc[200:215, 0] = prices.iloc[199, 0]
    with pytest.warns(tp.SuspectDataWarning) as caught:
        returns = tp.read_returns(write(prices.to_csv()))
    assert_allclose(returns, prices.pct_change()[1:], atol=1e-14)
    assert f"KO at {prices.index[50]:%F}" in str(caught[0].message)
    expected = [(50, "KO", "bad tick"), (200, "KO", "stale"), (100, "PG", "split")]
    found = tp.suspect_returns(returns)
    assert found.to_numpy()[:, :3].tolist() == [
        [prices.index[row], *rest] for row, *rest in expected
    ]
    assert tp.suspect_returns(stocks).empty


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1100", "abc"), "A in line 3 is 'abc', not a number"),
        (CLEAN.replace("1100", "inf"), "A in line 3 is 'inf'"),
        (CLEAN.replace("1100", "1100,5"), "Line 3 has 4 cells"),
        (CLEAN.replace("1100,", ""), "Line 3 has 2 cells"),
        (CLEAN.replace("01-12", "01-11"), "Repeated dates: 2024-01-11"),
        (CLEAN.replace("2024-01-12", "later"), "Line 3, 'later"),
        (CLEAN.replace("01-15", "01-35"), "'2024-01-35' is no date"),
        (CLEAN.replace(",B", ",A"), "Repeated asset names: A"),
        (CLEAN.replace(",B", ","), "Column 3 has no name"),
        (CLEAN.partition("\n")[2], "Add a header"),
        (BARS, "one security"),
        ("date,A\n2024-01-02,1\n", "needs two"),
        (b"\x89PNG\0\1\2", "neither text"),
        (b"PK\x03\x04 no", "no workbook"),
        ("", "no rows"),
    ],
)
def test_what_could_be_misread_is_refused(write, content, message):
    with pytest.raises(tp.InputError, match=rf"prices\.csv: .*{message}"):
        tp.read_returns(write(content))
