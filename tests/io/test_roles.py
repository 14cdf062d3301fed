"""Each column's role: vendors' layouts, long tables, dates in parts, and one security's fields."""

import io
import json
import struct
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import tailparity as tp
from tailparity.cli import app

LAYOUTS = Path(__file__).with_name("layouts")
EXPECTED = json.loads((LAYOUTS / "expected.json").read_text("utf-8"))
RNG = np.random.default_rng(0)
DATES = pd.bdate_range("2021-03-01", periods=40, name="date")
PRICES = pd.DataFrame(100 * np.exp(RNG.normal(0, 0.01, (40, 2)).cumsum(0)), DATES, ["A", "B"])
RETURNS = PRICES.pct_change()[1:]
LONG = PRICES.melt(var_name="ticker", value_name="close", ignore_index=False).reset_index()
CLOSE = PRICES["A"]
OPEN = CLOSE.shift().fillna(100) * RNG.normal(1, 0.002, 40)
BAR = pd.DataFrame(
    {
        "otw": OPEN,
        "maks": np.maximum(OPEN, CLOSE) + RNG.uniform(0.01, 0.5, 40),
        "mini": np.minimum(OPEN, CLOSE) - RNG.uniform(0.01, 0.5, 40),
        "zam": CLOSE,
        "obrot": RNG.integers(10**5, 10**6, 40),
    }
)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=content.index.name is not None)
        (tmp_path / "A.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return tp.read_returns(tmp_path / "A.csv", **options)

    return write_and_read


def assert_returns(found, expected=RETURNS):
    assert (list(found), list(found.index)) == (list(expected), list(expected.index))
    assert_allclose(found, expected, atol=1e-12)
    return found.attrs["read_as"]


@pytest.mark.parametrize("name", EXPECTED)
def test_vendors_layouts(name):
    expected = EXPECTED[name]
    found = tp.read_returns(LAYOUTS / name, **expected.get("options", {}))
    assert found.shape == (expected["rows"], expected["assets"])
    assert found.index[0] == pd.Timestamp(expected["first_date"])
    figures = expected["first_return"], expected["last_return"]
    assert found.iloc[[0, -1], 0].tolist() == pytest.approx(figures, abs=1e-11)


@pytest.mark.parametrize(
    ("name", "remark"),
    [
        ("nasdaq_time_row", "passed over the live quote in line 2"),
        ("ecb_dead_currencies", "left out CYP, EEK, without figures"),
        ("crsp_letter_codes", "took B, C as missing"),
        ("crsp_prc_retx", "from RETX"),
        ("mt4_no_header", "from column 6"),
    ],
)
def test_what_was_passed_over_is_said(name, remark):
    assert remark in tp.read_returns(LAYOUTS / f"{name}.csv").attrs["read_as"]


def test_an_error_names_a_code_page_that_was_guessed():
    with pytest.raises(tp.InputError, match="set encoding"):
        tp.read_returns(LAYOUTS / "netease_gbk.csv")


LONG_FORMS = {
    "any title": LONG.rename(columns={"ticker": "Wertpapier", "close": "Wert"}),
    "a sector too": LONG.assign(sector="banks")[["sector", "date", "close", "ticker"]],
    "a number too": LONG.assign(sic=LONG["ticker"].map({"A": 6020, "B": 7372})).rename(
        columns={"close": "x"}
    ),
    "further dates": LONG.assign(**{"settlement date": LONG["date"] + pd.Timedelta(days=2)})[
        ["settlement date", "ticker", "date", "close"]
    ].assign(listed="1999-01-04"),
    "fields in rows": pd.concat(
        [LONG.assign(field="volume", close=1000), LONG.assign(field="adj_close")]
    ).rename(columns={"close": "value"}),
    "different closing times": LONG.assign(
        date=LONG["date"] + pd.to_timedelta(np.repeat([16, 17], 40), "h")
    ),
    "dates in parts": LONG.assign(
        jahr=LONG["date"].dt.year, monat=LONG["date"].dt.strftime("%b"), tag=LONG["date"].dt.day
    ).drop(columns="date"),
    "untitled compact dates": LONG.assign(date=LONG["date"].dt.strftime("%Y%m%d"))[
        ["ticker", "date", "close"]
    ].rename(columns={"date": "when"}),
    "two spellings": LONG.assign(ticker=LONG["ticker"].mask(LONG.index == 30, "a")),
    "two Unicode forms": LONG.assign(ticker=LONG["ticker"].mask(LONG.index == 70, "\uff22")),
    "a changed ticker": LONG.assign(
        permno=np.repeat([10001, 10002], 40), ticker=LONG["ticker"].mask(LONG.index < 9, "OLD")
    ),
    "returns that add nothing": LONG.assign(
        ret=LONG.groupby("ticker")["close"].pct_change().round(4)
    ),
}


@pytest.mark.parametrize("form", LONG_FORMS)
def test_long_tables(read, form):
    assert_returns(read(LONG_FORMS[form]))


def test_identifiers_keep_their_zeros_and_may_come_in_pairs(read):
    assert list(read(LONG.assign(ticker=np.repeat(["000001", "600000"], 40)))) == [
        "000001",
        "600000",
    ]
    listed_twice = LONG.assign(ticker="X", venue=np.repeat(["NY", "LN"], 40))
    assert list(read(listed_twice)) == ["NY", "LN"]
    third = LONG[:40].assign(ticker="Y", venue="NY")
    assert list(read(pd.concat([listed_twice, third]))) == ["X NY", "X LN", "Y NY"]


def test_spellings_that_share_dates_stay_apart(read):
    with pytest.warns(tp.SuspectDataWarning, match="'A' and 'a' differ only in spelling"):
        assert list(read(LONG.replace({"ticker": {"B": "a"}}))) == ["A", "a"]


@pytest.mark.parametrize("written", [lambda x: x, lambda x: 100 * x, np.log1p])
def test_returns_are_preferred_to_prices_with_a_split(read, written):
    table = LONG.assign(ret=written(LONG.groupby("ticker")["close"].pct_change()))
    table.loc[20:39, "close"] /= 2
    assert "from ret" in assert_returns(read(table))
    with pytest.warns(tp.SuspectDataWarning, match="split"):
        assert "from close" in read(table, kind="prices").attrs["read_as"]


def test_returns_of_something_else_are_not(read):
    assert_returns(read(LONG.assign(ret=LONG.groupby("ticker")["close"].pct_change().shift(-1))))


def test_crsp_s_codes_for_missing_returns(read):
    table = RETURNS.melt(var_name="TICKER", value_name="RET", ignore_index=False)
    table.iloc[3, 1] = -66
    assert "took -66 as missing" in assert_returns(
        read(table), RETURNS.replace(RETURNS.iloc[3, 0], np.nan)
    )


ONE_SECURITY = {
    "unknown titles": BAR,
    "the close first": BAR[["zam", "maks", "mini", "otw"]],
    "newest first": BAR[::-1],
    "qualified": BAR.set_axis(
        ["Open Price", "High Price", "Low Price", "Close Price", "WAP"], axis=1
    ),
    "many further columns": pd.concat(
        [BAR.set_axis(["Open", "a", "b", "Close", "c"], axis=1), BAR.add_suffix("2")], axis=1
    ),
    "units in brackets": BAR.set_axis(
        ["open (USD)", "high (USD)", "low (USD)", "close (USD)", "volume"], axis=1
    ),
    "the field first": BAR.iloc[:, :4].set_axis(["Open_A", "High_A", "Low_A", "Close_A"], axis=1),
    "bid and ask": pd.DataFrame({"Bid": CLOSE - 1, "Ask": CLOSE + 1, "Last": OPEN, "Close": CLOSE}),
    "adjusted, in other words": pd.DataFrame({"price_close": CLOSE + 9, "AdjustmentClose": CLOSE}),
    "qualified, among many": pd.concat([BAR.add_suffix("2"), BAR.add_suffix("3")], axis=1).assign(
        **{"Open Price": OPEN, "Close Price": CLOSE, "Spread Close-Open": CLOSE - OPEN}
    ),
    "a fund": pd.DataFrame({"NAV": CLOSE, "AUM": CLOSE * 1e6}),
    "excess returns too": pd.DataFrame(
        {"Close": CLOSE, "Return": CLOSE.pct_change().fillna(0.01) - 2e-4}
    ),
    "days as R counts them": CLOSE.set_axis(
        (DATES - pd.Timestamp("1970")).days.rename("date")
    ).to_csv(),
    "a row of units": PRICES[["A"]].to_csv().replace("\n", "\n,USD\n", 1),
    "a settlement date": pd.DataFrame({"Settlement Date": DATES.shift(2), "Close": CLOSE}),
}


@pytest.mark.parametrize("form", ONE_SECURITY)
def test_one_security(read, form):
    assert_returns(read(ONE_SECURITY[form]), RETURNS[["A"]])


def test_a_close_that_is_in_doubt_must_be_named(read):
    for table in BAR.drop(columns="otw"), BAR.assign(skor=CLOSE * 0.9):
        with pytest.raises(tp.InputError, match=r"one security's.*value_column"):
            read(table)
        assert_returns(read(table, value_column="ZAM"), RETURNS[["A"]])
        assert list(read(table, assets=["zam"])) == ["zam"]


def test_assets_in_a_lasting_order_are_no_bar(read, stocks):
    rebased = 100 * (1 + stocks).cumprod()
    for start in range(0, 900, 45):
        window = rebased.iloc[start : start + 20 + start // 20, start % 12 :].iloc[:, :8]
        assert read(100 * window / window.iloc[0]).shape[1] == 8
    curve = pd.DataFrame({x: CLOSE + x * (1 + RNG.normal(0, 0.02, 40)) for x in (1, 2, 3, 4)})
    assert read(curve.add_suffix("y")).shape[1] == 4


@pytest.mark.parametrize(
    "titles",
    [
        ["LOW", "OPEN", "NAV", "SPY"],
        ["Low Vol", "Large Cap", "High Yield", "NAV"],
        ["Gold Settle", "Oil Settle", "Mkt Return", "Credit Spread"],
        ["Close_A", "Close_B", "ID", "DAY"],
    ],
)
def test_assets_whose_names_sound_like_fields(read, stocks, titles):
    assert list(read((1 + stocks.iloc[:50, :4]).cumprod().set_axis(titles, axis=1))) == titles


def test_a_ticker_that_is_a_field_s_word(read):
    fields = pd.concat({"Close": PRICES, "Volume": 1000 * PRICES}, axis=1)
    expected = RETURNS.rename(columns={"B": "LOW"})
    assert_returns(read(fields.rename(columns={"B": "LOW"})), expected)
    assert_returns(
        read(fields.set_axis(["A.Close", "LOW.Close", "A.Volume", "LOW.Volume"], axis=1)), expected
    )


def test_a_close_among_strangers_is_doubted(read):
    with pytest.warns(tp.SuspectDataWarning, match="Beside Close, RSI were read as assets"):
        read(PRICES.set_axis(["Close", "RSI"], axis=1))


def test_other_fields_under_unknown_titles_are_doubted(read):
    with pytest.warns(tp.SuspectDataWarning, match="obrot was read as an asset"):
        read(BAR[["zam", "obrot"]])
    with pytest.warns(tp.SuspectDataWarning, match="Close was used, and ajexdi passed over"):
        read(pd.DataFrame({"Open": OPEN, "Close": CLOSE, "ajexdi": 1.0}))


def test_a_field_can_be_named_for_every_asset(read):
    fields = pd.concat({"Adj Close": PRICES + 9, "Fixing": PRICES}, axis=1)
    assert_returns(read(fields, value_column="Fixing"))
    assert_returns(
        read(fields.set_axis([f"{y}.{x}" for x, y in fields], axis=1), value_column="Fixing")
    )


@pytest.mark.parametrize("clock", ["%H:%M", "%H%M%S", "%I:%M %p"])
def test_a_date_and_a_time(read, clock):
    times = pd.date_range("2021-03-15 09:30", periods=40, freq="90min")
    table = PRICES.set_axis(pd.Index(times.strftime("%d.%m.%Y"), name="Date"))
    table.insert(0, "Time", times.strftime(clock))
    assert_returns(read(table), RETURNS.set_axis(times[1:]))


def test_a_year_and_a_month_under_any_titles(read):
    months = pd.date_range("2001", periods=40, freq="MS")
    table = pd.DataFrame({"vuosi": months.year, "kk": months.month}).join(
        PRICES.set_axis(range(40))
    )
    assert_returns(read(table), RETURNS.set_axis(months[1:]))


def test_the_columns_can_be_named(read, tmp_path):
    table = LONG.assign(fixed=LONG["date"] - pd.Timedelta(days=7), n=np.arange(80.0) ** 0.5 + 1)
    table = table.set_axis(["d", "who", "x", "e", "y"], axis=1)
    for options, lacking in (({}, "date_column"), ({"date_column": "d"}, "value_column")):
        with pytest.raises(tp.InputError, match=f"Set {lacking}"):
            read(table, **options)
    assert_returns(read(table, date_column="d", id_column="who", value_column=3))
    flags = ["--date-column", "d", "--id-column", "2", "--value-column", "x", "--model", "gaussian"]
    result = CliRunner().invoke(app, ["risk", str(tmp_path / "A.csv"), *flags])
    assert "39 returns of 2 assets" in result.stdout


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (pd.concat([LONG, LONG[5:6]]), {}, "Repeated dates: 2021-03-08, for A"),
        (LONG.assign(ticker=LONG["ticker"].mask(LONG.index == 5, "")), {}, "2021-03-08.*no ticker"),
        (LONG.drop(columns="date"), {}, "date"),
        (LONG, {"id_column": "isin"}, "no column isin for id_column. Choose from date, ticker"),
        (LONG, {"date_column": "close"}, "under close is not a date"),
        (PRICES.rename(index=lambda x: f"{x:%d} Muharram"), {}, "is not a date"),
        (PRICES.set_axis(["NAV", "Price"], axis=1), {}, "several prices.*value_column"),
        (PRICES.set_axis(["Bid", "Ask"], axis=1), {}, "value_column"),
        (PRICES.assign(C=np.nan), {"assets": ["C"]}, "C has no figures"),
        ("Year,Month,Day,A\n2021,2,27,5\n2021,2,30,6\n", {}, "Day 30.* is no date"),
    ],
)
def test_what_could_be_misread_is_refused(read, table, options, message):
    with pytest.raises(tp.InputError, match=message):
        read(table, **options)


def test_a_column_in_another_unit(read, stocks):
    percentages = 100 * stocks.iloc[:200, :4]
    with pytest.warns(tp.SuspectDataWarning, match=r"times as large as those of BBY\."):
        read(percentages.assign(BBY=percentages["BBY"] / 100))
    with pytest.warns(tp.SuspectDataWarning, match="B was read as prices"):
        read(PRICES.assign(B=1 + RETURNS["B"]))


def test_a_few_gross_returns(read):
    with pytest.warns(tp.SuspectDataWarning, match="1 plus a return"):
        read(1 + RETURNS[:12])
    assert (
        len(read(1 + RETURNS[:12], kind="prices")) == len(read(PRICES[:12] / PRICES.iloc[0])) == 11
    )


def zip_archive(parts):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return content.getvalue()


def open_document(**sheets):
    tables = "".join(f'<table:table table:name="{x}">{y}</table:table>' for x, y in sheets.items())
    return zip_archive(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest></manifest:manifest>",
            "content.xml": f"<office:document-content>{tables}</office:document-content>",
        }
    )


def test_only_the_chosen_sheet_counts(read):
    cell = '<table:table-cell office:value-type="{0}" office:{0}-value="{1}"/>'.format
    figure = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    row = "<table:table-row>{}</table:table-row>".format
    data = row(cell("string", "date") + cell("string", "A"))
    data += "".join(row(cell("date", f"{x:%F}") + figure(y)) for x, y in CLOSE.items())
    far = row(figure(1)) + '<table:table-row table:number-rows-repeated="1000000"/>'
    far += row('<table:table-cell table:number-columns-repeated="16000"/>' + figure(1))
    book = openpyxl.Workbook()
    for line in [("date", "A"), *CLOSE.items()]:
        book.active.append(line)
    other = book.create_sheet("far")
    other["A1"] = other["XFD1000000"] = 1
    book.save(excel := io.BytesIO())
    for content in open_document(far=far, data=data), excel.getvalue():
        assert_returns(read(content), RETURNS[["A"]])
        with pytest.raises(tp.InputError, match="cells are more than the limit"):
            read(content, sheet="far")


def test_a_binary_workbook_with_a_far_cell(read):
    def text(x):
        return struct.pack("<I", len(x)) + x.encode("utf-16-le")

    def record(kind, body):
        return kind + bytes([len(body)]) + body

    far = record(b"\0", struct.pack("<I", 10**6)) + record(b"\5", struct.pack("<IId", 16_000, 0, 1))
    parts = {
        "xl/workbook.bin": record(b"\x9c\1", bytes(8) + text("r1") + text("far")),
        "xl/_rels/workbook.bin.rels": '<all><one Id="r1" Target="sheet.bin"/></all>',
        "xl/sheet.bin": far,
    }
    with pytest.raises(tp.InputError, match="16,001,016,001 cells"):
        read(zip_archive(parts))


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pa.DictionaryArray.from_arrays([0] * 3000, ["x" * 10**6]), "more than 400 MB"),
        (pa.array([[1.0, 2.0]] * 3), "holds lists"),
    ],
)
def test_parquet_that_unpacks_to_more_than_it_seems(read, column, message):
    pq.write_table(pa.table({"x": column}), content := io.BytesIO(), store_schema=False)
    with pytest.raises(tp.InputError, match=message):
        read(content.getvalue())
