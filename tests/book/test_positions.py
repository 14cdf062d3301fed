"""The reader of positions: no row may vanish, merge or change its unit."""

import csv
import json
import math
import random
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import tailparity as tp
from tailparity.cli._commands import app
from tailparity.io import read_positions


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "held.csv").write_text(text.replace("|", "\n"), "utf-8")
        return read_positions(tmp_path / "held.csv", **options)

    return write_and_read


def sizes(positions):
    """Return the sizes by name, with all cash under "$"."""
    table = positions.table
    names = table.index.where(table["kind"] != "cash", "$")
    return pytest.approx(table["size"].groupby(names).sum().to_dict())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        # Equal sums prove no subtotal.
        ("ticker,value|AAPL,10000|AAPL,5000|AAPL,5000", {"AAPL": 20_000}),
        ("broker,ticker,value|A,AAPL,10000|B,AAPL,5000|C,AAPL,5000", {"AAPL": 20_000}),
        ("ticker,qty,price|AAPL,100,2|AAPL,60,2|AAPL,40,2", {"AAPL": 400}),
        (
            "name,value|Vanguard Total Stock Market,50|Vanguard Total Bond Market,50",
            {"Vanguard Total Stock Market": 50, "Vanguard Total Bond Market": 50},
        ),
        (
            "name,value|Total Stock Market,50|Total Bond Market,50|Total SE,100|Total,200",
            {"Total Stock Market": 50, "Total Bond Market": 50, "Total SE": 100},
        ),
        ("name,value|Equities,50|Bonds,50", {"Equities": 50, "Bonds": 50}),
        # Structure does.
        ("ticker,value|A,6|B,4|Total Tech,10|C,5|Total,15", {"A": 6, "B": 4, "C": 5}),
        ("ticker,value|Total,10|A,6|B,4", {"A": 6, "B": 4}),
        ("ticker,value|A,6|B,4|,10|Net asset value,10", {"A": 6, "B": 4}),
        ("ticker,value|Equities,10|A,6|B,4|Bonds,5|C,5", {"A": 6, "B": 4, "C": 5}),
        ("name,qty,value|Tech,,10|A,1,6|B,1,4|Oil,,5|C,2,5", {"A": 6, "B": 4, "C": 5}),
        ("ticker,account,value|A,x,6|A,y,4|A,Total,10|B,x,1", {"A": 10, "B": 1}),
        ("ticker,value,acquired|A,10,Various|A,6,2020-01-02|A,4,2021-01-04", {"A": 10}),
        ("ticker,value|A,6||ticker,value|B,4|Total,4|Grand total,10", {"A": 6, "B": 4}),
        ("ticker,value|Tech,|A,6|Oil,|B,4||Prices are delayed,", {"A": 6, "B": 4}),
        ("code,qty,price|CHESS,,|A,2,3|Subtotal,,|----,----,----", {"A": 6}),
        ("ticker,value,note|A,6,Total|B,4,", {"A": 6, "B": 4}),
        (
            "name,value|VTI,2|VXUS,3|Total Bond Market,5",
            {"VTI": 2, "VXUS": 3, "Total Bond Market": 5},
        ),
        ("Currency,Value|USD,6||ticker,value|A,6", {"A": 6}),
        ("ticker,value|A,10|A,6|A,4|B,1|Total,11", {"A": 10, "B": 1}),
        ("ticker,qty,value|A,5,10|Lot 1,3,6|Lot 2,2,4", {"A": 10}),
        ("ticker,qty,price,value|A,2,3,6|B,1,4,4|Total,3,7,10", {"A": 6, "B": 4}),
        ("Osake,Kpl,Kurssi,Arvo|A,2,3,6|B,5,4,20|Yhteensä,,,26", {"A": 6, "B": 20}),
        ("ticker,value|A,5|usd,1", {"A": 5, "$": 1}),
        ("ticker,value|A,5||Cash|Account,Amount|Checking,7", {"A": 5, "$": 7}),
        # What only sounds like cash.
        (
            "ticker,class,type,qty,price|A,,Liquid Alternatives,1,45|B,,Illiquid,1,45|"
            "C,,Cash Equities,1,45|CASH,,,1,45|NAN,,,1,45|D,,Cash,7,1",
            {"A": 45, "B": 45, "C": 45, "CASH": 45, "NAN": 45, "$": 7},
        ),
        (
            "ticker,type,value|A,Cash Equities,4|B,Liquid Alts,5|CASH,Equity,6",
            {"A": 4, "B": 5, "CASH": 6},
        ),
        (
            "name,value|Cash Converters,4|Cash at bank,5|Cash (ISA),1",
            {"Cash Converters": 4, "$": 6},
        ),
        ("ticker,name,value|CASH,Pathward Financial,45|A,,1", {"CASH": 45, "A": 1}),
        ("ticker,qty,value|CASH,10,450|USD,,50", {"CASH": 450, "$": 50}),
        ("ticker,value|A,4|Cash Schwab,5|Fidelity Cash,1|Cash Zenith,2", {"A": 4, "$": 8}),
        ("name,account,value|Apple,x,4|Cash Zenith,Zenith,5", {"Apple": 4, "$": 5}),
        ("ticker,value|A,4|Cash Converters,5|Margin,-1", {"A": 4, "Cash Converters": 5, "$": -1}),
        ("ticker,name,value|A,,4|C1,Cash Schwab,5|C2,Cash Zenith,1", {"A": 4, "C2": 1, "$": 5}),
        ("ticker,shares|A,4|Cash Schwab,5", {"A": 4, "$": 5}),
        ("name,qty,price|BAC 5.875% PFD 2049,4,25", {"BAC 5.875% PFD 2049": 100}),
        ("ticker,qty,price %,price|A,100,2,10", {"A": 1000}),
        # A lone heading, and totals that lack the word.
        ("ticker,value|A,4|Frontier,|B,5", {"A": 4, "B": 5}),
        ("name,value|Apple,4|Emerging,|Vale,5", {"Apple": 4, "Vale": 5}),
        ("ticker,value|Portfolio,9|A,4|B,5", {"A": 4, "B": 5}),
        ("ticker,value|A,4|B,-1|Net,3|Gross,5", {"A": 4, "B": -1}),
        ("ticker,value|NET,4|SUM,2|A,1", {"NET": 4, "SUM": 2, "A": 1}),
        ("Row Labels,Sum of Value|Tech,9|A,4|B,5|Drinks,2|C,2", {"A": 4, "B": 5, "C": 2}),
        # How far a heading of shorts reaches.
        ("ticker,value|Long,|A,4|Short,|B,2|Cash,1", {"A": 4, "B": -2, "$": 1}),
        ("ticker,value|Short,|B,2|Total short,2|A,4", {"A": 4, "B": -2}),
        ("ticker,value|Short,|Energy,|A,4|Utilities,|B,2|Long,|C,9", {"A": -4, "B": -2, "C": 9}),
        ("ticker,value|Securities sold short,|A,4|Bonds,|B,2", {"A": -4, "B": 2}),
        ("ticker,rating,value|A,Buy,4|B,Sell,2", {"A": 4, "B": 2}),
        # Titles that only sound like a value.
        ("name;+/- value;valorisation|A;1;4|B;2;5", {"A": 4, "B": 5}),
        ("ticker,% Market Value,Market Value|A,60,6|B,40,4", {"A": 6, "B": 4}),
        ("Valor;Títulos;Precio;Importe|A;2;3;6|B;5;4;20|Efectivo;;;1", {"A": 6, "B": 20, "$": 1}),
        ("name;nominal;Kurs in %|A;5000;101,20", {"A": 5060}),
        # Dated titles do not choose the separator.
        ("Depot vom 31.12.2025, 18:00|Konto 12, privat|name;wert|A;1000,50", {"A": 1000.5}),
        ("ticker,value,note|A,4,|B,5,lots 1;2", {"A": 4, "B": 5}),
        # Cash outside of the table.
        ("ticker,value|A,6||Cash balances|Currency,Balance|USD,5", {"A": 6, "$": 5}),
        ("ticker,qty,value|A,1,6|Cash,,|Checking,,5", {"A": 6, "$": 5}),
        ("Cash:,1|ticker,value|A,6||Account 2|Cash:,2|ticker,value|B,4", {"A": 6, "B": 4, "$": 3}),
        # Units.
        ("ticker,qty,price,currency|VOD.L,1000,70,GBp|BP.L,10,4,GBP", {"VOD.L": 700, "BP.L": 40}),
        ("ticker,qty,price,currency|NPN,1000,70,ZAc", {"NPN": 700}),
        ("ticker,qty,price,currency|TEVA,1000,70,ILA", {"TEVA": 700}),
        ("ticker,qty,price|VOD,1000,70p|BP,10,£4", {"VOD": 700, "BP": 40}),
        ("ticker,qty,Price (p)|VOD,1000,70", {"VOD": 700}),
        (
            "ticker,qty,price,currency,value|VOD,1000,70,GBX,700|BP,10,4,GBP,40",
            {"VOD": 700, "BP": 40},
        ),
        ("ticker,qty,price,currency,value|VOD,1000,70,GBX,70000", {"VOD": 700}),
        ("name,qty,price|Bund,3000,98.50%|A,2,3", {"Bund": 2955, "A": 6}),
        ("cusip,qty,price|912828P46,3000,98.5", {"912828P46": 2955}),
        ("ticker,qty,price,value|A,1000,6,6|B,2000,2,4", {"A": 6000, "B": 4000}),
        # Columns by arithmetic.
        (
            "Papier;Ilość;Notowanie;Wycena|PKO;10;45,5;455|PZU;20;30,25;605",
            {"PKO": 455, "PZU": 605},
        ),
        (
            "銘柄,数量,単価,評価額|7203,100,2500,250000|6758,10,1300,13000",
            {"7203": 250_000, "6758": 13_000},
        ),
        ("x,a,b,c,d,e,f|A,10,5,50,4,40,-10|B,20,2,40,3,60,20", {"A": 40, "B": 60}),
        ("ticker,qty,price,value,d,e,f|A,10,5,50,4,40,-10|B,20,2,40,3,60,20", {"A": 40, "B": 60}),
        ("x,qty,b,c,d,e|A,10,4,40,45,5|B,20,3,60,51,-9", {"A": 45, "B": 51}),
        ("x,a,b|A,6000,60|B,3000,30|C,1000,10", {"A": 6000, "B": 3000, "C": 1000}),
        ("x,a,b,c|Gilt,3000,98.5,2955|Bund,1000,101.5,1015", {"Gilt": 2955, "Bund": 1015}),
        (
            "x,a,b,c,d,e,f|A,10,5.5,EUR,55,1,55|B,20,3.5,USD,70,0.9,63|C,10,2.5,USD,25,0.9,22.5",
            {"A": 55, "B": 63, "C": 22.5},
        ),
        # Identity.
        (
            "ticker,name,value|SAN,Sanofi,4|SAN,Santander,2",
            {"SAN (Sanofi)": 4, "SAN (Santander)": 2},
        ),
        ("ticker,name,value|AAPL,APPLE INC,4|AAPL,Apple,2", {"AAPL": 6}),
        (
            "ticker,name,exchange,value|MRK,MERCK & CO,NYSE,4|MRK,MERCK KGAA,Xetra,2",
            {"MRK (MERCK & CO)": 4, "MRK (MERCK KGAA)": 2},
        ),
        (
            "ticker,isin,value|SAN,FR0000120578,4|SAN,ES0113900J37,2|SAN,FR0000120578,1",
            {"SAN (FR0000120578)": 5, "SAN (ES0113900J37)": 2},
        ),
    ],
)
def test_every_row_is_read_as_what_it_is(read, text, expected):
    assert expected == sizes(read(text))


@pytest.mark.parametrize(
    "name", ["KO", "VOD LN Equity", "7203", "Coca-Cola", "Cash", "Total Bond Market"]
)
@pytest.mark.parametrize("gap", ["#N/A", "#REF!", "#N/A Requesting Data...", "#DIV/0!"])
@pytest.mark.parametrize("rows", ["{}|A,1|B,2", "A,1|{}|B,2", "A,1|B,2|{}", "A,1||{}"])
def test_a_position_whose_size_is_an_error_is_refused(read, name, gap, rows):
    with pytest.raises(tp.InputError, match=rf"One row is open(?s:.*){name}.*=skip"):
        read("name,value|" + rows.format(f"{name},{gap}"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,value|A,1|Coca-Cola,|B,2", "Coca-Cola has no size, in line 3"),
        ("name,value|Apple,5|Cash Zenith,7", "may be cash, or a security"),
        ("ticker,value|A,5|B,6|NAV,11", "may be a ticker, or the total"),
        ("ticker,qty,price|T 4 1/4 11/15/34 Govt,1000,98.5", "percent of its face value"),
        ("ticker,qty,price|UST 4.25% 2034,1000,98.5", "percent of its face value"),
        ("ticker,value|A,1|Apple Inc,|B,2|Coca-Cola,", "2 rows are open"),
        ("name,qty,value|Villa,,6|A,2,6|Boat,,7", "may be chance"),
        ("name,value|A,5|PIMCO Total,5", "may be a security"),
        ("ticker,value|Tech,|A,5|B,6|Total Tech,12", "total of 12.00"),
        ("ticker,qty,price|A,10,5|,4,5", "lots do not add up"),
        ("x,a,b,c,d,e|A,10,5,50,4,40|B,20,2,40,3,60", "c, e may be the market value"),
        ("account,value|x,6||ticker,value|A,6||what,shares,value|B,1,6", "table from line 7"),
        ("ticker,value|A,6||foo,bar|B,6", "table from line 4"),
        ("name,value,Cost (SEK),currency|A,5,4,SEK|B,50,40,EUR", "may be in EUR or in SEK"),
        ("name,value|A,5|B,5|Total Bond,10", "may be a security"),
        ("name,value|Apple,3|Kerry,2|Total Gabon,5", "may be a security"),
        ("ticker,value|A,5|#N/A,#N/A|#REF!,5", "2 rows are open"),
        ("name,type,notional,value|A,,,5|EURUSD,FX Fwd,-9m,0", "'-9m' is no number"),
        ("ticker,type,value|A,Cash,1,000", "more cells"),
        ("Cash:,1|Total cash:,2|ticker,value|A,6", "several lines"),
        ("ticker,Market Value,Market Value Currency|A,5,USD|B,5,CAD", "in CAD and USD"),
        ("ticker,value,Waluta|A,5,USD|B,5,PLN", "in PLN and USD"),
    ],
)
def test_what_cannot_be_known_is_refused(read, text, message):
    with pytest.raises(tp.InputError, match=message):
        read(text)


def test_one_refusal_lists_all_open_rows_and_its_options_settle_them(read):
    text = "name,type,qty,price,value|A,,1,5,5|B,,,,#N/A|Gilt,Bond,1000,98,|Villa,,,,7|C,,1,7,7"
    with pytest.raises(tp.InputError, match="3 rows are open") as refusal:
        read(text)
    rows = str(refusal.value).splitlines()[2:]
    remedies = "--row 3=skip", "--multiplier 'Gilt=NUMBER'", "--row 5=position"
    assert all(remedy in row for remedy, row in zip(remedies, rows, strict=True))
    settled = read(text, rows={3: "skip", 5: "position"}, multipliers={"gilt": 0.01})
    assert sizes(settled) == {"A": 5, "Gilt": 980, "Villa": 7, "C": 7}
    assert sizes(read("ticker,value|CASH,5|ODD,2", rows={2: "position", 3: "cash"})) == {
        "CASH": 5,
        "$": 2,
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": {9: "skip"}}, "no row in line 9"),
        ({"rows": {2: "drop"}}, "line 2"),
        ({"rows": [2]}, "must be a dict"),
        ({"multipliers": {"B": 5}}, "no B to take"),
        ({"multipliers": {"A": -5}}, "multiplier of A"),
    ],
)
def test_mistyped_options_are_refused(read, options, message):
    with pytest.raises(tp.InputError, match=message):
        read("ticker,value|A,5", **options)


@pytest.mark.parametrize(
    "symbol",
    [
        "AAPL 17JAN25 150 C",
        "AAPL US 01/17/25 C150 Equity",
        "AAPL Jan 17 '25 $150 Call",
        "AAPL  250117C00150000",
        "-AAPL250117C150",
        "AAPL 01/17/2025 150.00 C",
        "AAPL 1/17/2025 Call $150.00",
        "CALL AAPL 01/17/25 150",
        "AAPL Jan17'25 150 CALL",
        "AAPL-17JAN25-150-C",
        "AAPL 2025-01-17 150C",
        "CALL AAPL  150.00 EXP 01-17-25",
    ],
)
def test_an_option_is_known_by_its_symbol(read, symbol):
    row = read(f"symbol,qty,price|{symbol},-2,3").table.iloc[0]
    terms = row[["kind", "underlying", "put_call", "strike", "expiry", "size"]].tolist()
    assert terms == ["option", "AAPL", "call", 150, pd.Timestamp("2025-01-17"), -600]


@pytest.mark.parametrize(
    "name", ["912828P46", "123456C78", "CMIG4", "XYZ 5% 01/15/30 CALL 100", "Covered Call 2025"]
)
def test_other_names_are_no_derivatives(read, name):
    assert read(f"symbol,qty,value|{name},2,300").table["kind"].item() in ("security", "bond")


@pytest.mark.parametrize("value", [0, 1200, -1200])
@pytest.mark.parametrize(
    ("label", "kind"), [("FX Forward", "forward"), ("Total Return Swap", "swap")]
)
def test_a_hedge_is_kept_at_its_notional(read, label, kind, value):
    row = read(
        f"name,type,notional,value|A,Equity,,5|EURUSD FWD,{label},-9000000,{value}"
    ).table.iloc[1]
    assert row[["kind", "size", "exposure"]].tolist() == [kind, value, -9e6]
    if kind == "forward":
        assert row[["sell_currency", "sell_amount", "buy_currency"]].tolist() == ["EUR", 9e6, "USD"]


def test_an_option_s_symbol_may_look_like_an_isin_or_like_nothing_known(read):
    table = read("symbol,qty,price,value|DEF260227P15,1,2,190|XYZ#B1326C425000,1,2,200").table
    assert table["kind"].tolist() == ["option", "option"]


@pytest.mark.parametrize("row", ["EUR/USD,Forward,,,,12", "EUR/USD,FX,-9000,1,12,12"])
def test_a_forward_s_value_is_not_its_exposure(read, row):
    forward = read(f"name,type,qty,price,notional,value|{row}").table.iloc[0]
    assert forward["size"] == 12
    assert math.isnan(forward["exposure"])


def test_contracts_are_no_money(read, tmp_path):
    for text in "ticker,qty|A,1|ESZ6,2", "ticker,type,qty,price|A,,1,5|ESZ6,Future,2,5800":
        assert math.isnan(read(text).table.loc["ESZ6", "exposure"])
    with pytest.raises(tp.InputError, match="multiplier"):
        tp.read_book(tmp_path / "held.csv").mapped({"ESZ6": "A"})
    assert read(text, multipliers={"ESZ6": 50}).table.loc["ESZ6", "exposure"] == 580_000
    row = read("ticker,qty,price,value|/ESZ6,-2,5800,-580000").table.iloc[0]
    assert row[["size", "exposure", "multiplier"]].tolist() == [0, -580_000, 50]


def test_one_plain_table_states_every_instrument(read):
    positions = read(
        "name,type,underlying,quantity,price,value,currency,strike,expiry,multiplier,coupon,"
        "maturity,buy currency,buy amount,sell currency,sell amount|"
        "SPY,stock,,1000,200,,USD|ES Mar,future,SPX,-20,2000,,USD,,2016-03-18,50|"
        "puts,put,SPX,40,25,,USD,1900,2016-03-18,100|note,bond,,5000000,99.5,,USD,,,,2.25%,2025-11-15|"
        "hedge,forward,,,,,,,,,,2016-03-18,EUR,8300000,USD,9000000|EUR,cash,,,,250000,EUR",
        currency="EUR",
    )
    march = pd.Timestamp("2016-03-18")
    expected = {
        "SPY": {"kind": "security", "size": 200_000, "size_currency": "USD", "quantity": 1000},
        "ES Mar": {
            "kind": "future",
            "size": 0,
            "exposure": -2e6,
            "underlying": "SPX",
            "expiry": march,
        },
        "puts": {
            "size": 100_000,
            "put_call": "put",
            "strike": 1900,
            "expiry": march,
            "multiplier": 100,
        },
        "note": {
            "kind": "bond",
            "size": 4_975_000,
            "coupon": 0.0225,
            "price": 99.5,
            "quantity": 5e6,
        },
        "hedge": {"buy_currency": "EUR", "sell_amount": 9e6, "maturity": march, "exposure": -8.3e6},
        "EUR": {"kind": "cash", "size": 250_000, "size_currency": "", "currency": ""},
    }
    for name, terms in expected.items():
        assert positions.table.loc[name, [*terms]].to_dict() == terms
    assert positions.shares.to_dict() == {"SPY": 1000}


def test_currencies(read):
    row = read("Symbol,Local value,,Value,|AAPL,USD,110,EUR,100").table.iloc[0]
    assert row[["size", "currency", "size_currency"]].tolist() == [100, "USD", ""]
    cash = read("ticker,value|AAPL,6000|USD,500")
    assert (cash.currency, cash.table.loc["USD", "kind"], cash.table["currency"].any()) == (
        "USD",
        "cash",
        False,
    )
    converted = read("ticker,qty,price,currency,value|SAP,10,5,EUR,50|KO,10,6,USD,54")
    assert (converted.currency, converted.table["size_currency"].any()) == ("EUR", False)
    assert "all taken to be in EUR" in converted.guesses[0]


def test_a_workbook_s_percentages_and_hidden_sheet(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    workbook = openpyxl.Workbook()
    for row in ["Ticker", "Weight (%)"], ["A", 0.6], ["B", 0.4]:
        workbook.active.append(row)
    workbook.active["B2"].number_format = "0.00%"
    hidden = workbook.create_sheet("Old")
    hidden.sheet_state = "hidden"
    for row in [["Ticker", "Value"], *[["X", 1]] * 9]:
        hidden.append(row)
    workbook.save(tmp_path / "held.xlsx")
    positions = read_positions(tmp_path / "held.xlsx")
    assert sizes(positions) == {"A": 0.6, "B": 0.4}
    assert positions.guesses == ("The positions are those of the sheet Sheet.",)


def test_the_command_shows_the_ledger_and_settles_rows(tmp_path):
    path = tmp_path / "held.csv"
    path.write_text("ticker,value\nA,6\nB,#N/A\nTotal,6\n")
    command = ["book", "--positions", str(path), "--ledger", "--format", "json"]
    refusal = CliRunner().invoke(app, command)
    assert (refusal.exit_code, refusal.stderr.splitlines()[2].split()[:2]) == (2, ["3", "B"])
    ledger = json.loads(CliRunner().invoke(app, [*command, "--row", "3=skip"]).stdout)["ledger"]
    assert [row["role"] for row in ledger] == ["heading", "position", "note", "subtotal"]


def test_the_report_states_each_amount_that_is_not_counted(tmp_path, stocks):
    lots = "".join(f"0{k}/02/2020,{100 + k}\n" for k in range(1, 8))
    (tmp_path / "held.csv").write_text(f"ticker,value\nAAPL,728\n{lots}Total,728\n")
    book = tp.read_book(tmp_path / "held.csv")
    report = book.report(stocks, tp.GaussianEstimator(), horizons=[1], backtest=0)
    text = " ".join(str(report).split())
    assert all(f"{100 + k}.00" in text for k in range(1, 8))
    assert [row["counted"] for row in report.to_dict()["ledger"]].count(True) == 1


@pytest.mark.parametrize(
    ("ticker", "name", "kind"),
    [
        ("037833100 TRS 031926 NM", "", "swap"),
        ("", "MICRON TECHNOLOGY SWAP GS", "swap"),
        ("NVDA", "NVIDIA CORP WEEKLY SWAP", "swap"),
        ("XSPX", "S&P 500 Swap", "security"),
        ("", "MSCI World Swap UCITS ETF", "security"),
        ("TRS", "TriMas Corp", "security"),
        ("ES=F", "", "security"),
        ("TYH7 Comdty", "", "future"),
        ("SX5E Index", "", "security"),
    ],
)
def test_a_name_tells_a_derivative(read, ticker, name, kind):
    table = read(f"ticker,name,shares,price,value|{ticker},{name},2,30,60").table
    assert table["kind"].tolist() == [kind]


def test_yahoos_future_needs_a_multiplier(read):
    text = "ticker,qty,price|ES=F,2,5800"
    assert math.isnan(read(text).table.loc["ES=F", "exposure"])
    assert read(text, multipliers={"ES=F": 50}).table.loc["ES=F", "exposure"] == 580_000


@pytest.mark.parametrize(("cash", "worth"), [(-20, 100), (80, 0)])
def test_a_fund_is_worth_its_net_assets_whether_or_not_its_cash_offsets_a_swap(read, cash, worth):
    table = read(
        "name,shares,value,weight|APPLE INC SWAP,10,100,100%|APPLE INC,2,20,20%|"
        f"Cash & Other,{cash},{cash},{cash}%"
    ).table
    assert table.loc["APPLE INC SWAP", ["size", "exposure"]].tolist() == [worth, 100]
    assert table["size"].sum() == 100


@pytest.mark.parametrize("seed", range(12))
def test_a_title_over_a_currency_is_read_in_any_order_of_columns(tmp_path, seed):
    original = Path(__file__).parent / "exports" / "degiro.csv"
    rows = [*csv.reader(original.read_text("utf-8").splitlines())]
    order = random.Random(seed).sample(range(7), 7)
    with (tmp_path / "held.csv").open("w", newline="") as file:
        csv.writer(file).writerows([row[k] for k in order] for row in rows)
    table = read_positions(tmp_path / "held.csv").table
    assert (table["currency"] == "USD").sum() == 5
    pd.testing.assert_frame_equal(table, read_positions(original).table)
