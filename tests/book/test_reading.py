"""Books from brokers' exports and from plain tables."""

import json
from pathlib import Path

import pandas as pd
import pytest

import tailparity as tp
from tailparity.io.tables._source import Spelling, read_grid

EXPORTS = Path(__file__).with_name("exports")
EXPECTED = json.loads((EXPORTS / "expected.json").read_text())
PRICES = {"AAPL": 100, "XOM": 50}


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "held.csv").write_text(text.replace("|", "\n"), "utf-8")
        return tp.read_book(tmp_path / "held.csv", **options)

    return write_and_read


@pytest.mark.parametrize("name", EXPECTED)
def test_brokers_exports(name):
    expected = EXPECTED[name]
    book = tp.read_book(EXPORTS / name, **expected.get("options", {}))
    tickers = {isin: ticker for ticker, isin in expected.get("isin", {}).items()}
    assert book.mapped(tickers).positions.to_dict() == pytest.approx(expected["market_value"], 1e-6)
    assert (book.cash, book.currency) == (pytest.approx(expected["cash"]), expected["currency"])
    assert set(expected.get("other", [])) <= {*book.unresolved.index, *book.ledger["name"]}
    rows = read_grid(EXPORTS / name, Spelling())[0].rows
    assert [*book.ledger.index] == [k for k, row in enumerate(rows, 1) if any(x != "" for x in row)]


def test_a_future_and_a_currency_are_kept_apart():
    fund, foreign = (tp.read_book(EXPORTS / x) for x in ("ishares.csv", "degiro.csv"))
    assert fund.unresolved["amount"].to_dict() == {"ESH7": 111_800}
    assert fund.groups["V"] == "Financials"
    mapped = fund.mapped({"ESH7": "SPY"})
    assert (mapped.positions["SPY"], mapped.value, len(mapped.unresolved)) == (
        111_800,
        fund.value,
        0,
    )
    assert foreign.unresolved["amount"].to_dict() == pytest.approx({"USD": 275_038.3})
    fewer = foreign.without(["US0378331005"])
    assert fewer.unresolved["amount"].item() == pytest.approx(275_038.3 - 125_685)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("ticker,value|AAPL,6000|XOM,-1000|CASH,5000", {}),
        ("Symbol;Marktwert|AAPL;6.000,00|XOM;-1.000,00|Cash;5.000,00|Summe;10.000,00", {}),
        ("asset,amount|AAPL,6000|XOM,-1000|cash,5000", {"unit": "money"}),
        ("ticker,shares|AAPL,60|XOM,-20|USD,5000", {"prices": PRICES}),
        ("ticker,qty,price,side|AAPL,60,100,Long|XOM,20,50,Short|Cash,5000,,", {}),
        ('ticker,Position,value|AAPL,Long,"$6,000"|XOM,SS,"$1,000"|Cash,,"$5,000"', {}),
        (
            "ticker,Term,Cap,Type,value|AAPL,Short,S,Stocks / Options,6000|"
            "XOM,Long,L,,-1000|Cash,,,,5000",
            {},
        ),
        ("Total cash:,5000||ticker,value|Longs,|AAPL,6000|Short positions,|XOM,1000", {}),
        ("ticker,Value ($000)|AAPL,6|Tech Total,6|XOM,-1|Oil Total,-1|cash,5|Grand Total,10", {}),
        ("ticker,value|AAPL,3000|AAPL,1500|AAPL,1500|XOM,-1000|01/02/2020,-1000|cash,5000", {}),
        (
            "ticker,value,acquired|AAPL,6000,|AAPL,2500,2020-01-02|AAPL,3500,2021-01-04|XOM,-1000,|cash,5000,",
            {},
        ),
        (
            "Symbol,Value,Currency,FXRateToBase|AAPL,6000,USD,1|XOM,-500,GBP,2|Cash,5000,,",
            {"currency": "USD"},
        ),
        ("ticker,weight|AAPL,0.6|XOM,-0.1|cash,0.5", {"wealth": 10_000}),
        ("ticker,weight|AAPL,60%|XOM,-10%", {"wealth": 10_000}),
        ("ticker,weight|AAPL,60|XOM,-10", {"wealth": 10_000, "unit": "percent"}),
        ("who,eur|AAPL,6000|XOM,-1000|Cash,5000", {"id_column": "who", "value_column": "eur"}),
        (
            "Account 1|Symbol,Value|AAPL,4000|Cash,5000|Total,9000||Account 2|Symbol,Value|"
            "AAPL,2000|XOM,(1000)|Total,1000||Trade Date,Symbol,Shares|2024-01-02,AAPL,7",
            {},
        ),
    ],
)
def test_plain_tables(read, text, options):
    book = read(text, **options)
    assert book.positions.to_dict() == pytest.approx({"AAPL": 6000, "XOM": -1000})
    assert (book.cash, book.value, book.gross, book.net) == pytest.approx(
        (5000, 10_000, 7000, 5000)
    )


def test_securities_that_sound_like_other_rows(read):
    book = read("Symbol,Quantity,Price,Value|CASH,10,50,500|TOTAL,10,60,600|NA,-9,111,-999")
    assert book.positions.to_dict() == {"CASH": 500, "TOTAL": 600, "NA": -999}
    assert len(read("ticker,value|COP,5|NOK,5|Total Bond Market,7").positions) == 3
    starred = read("Symbol,Quantity,Value|AAPL**,10,1900|SPAXX**,70,70")
    assert (starred.net, starred.cash) == (1900, 70)


def test_a_put_is_not_its_stock_and_a_future_is_worth_no_notional(read):
    book = read("Symbol,Type,Qty,Price,Mult|AAPL,Stock,10,100,|AAPL,PUT,2,5,|ES,Future,1,4000,50")
    assert (book.positions.to_dict(), book.value) == ({"AAPL": 1000}, 2000)
    assert book.unresolved["amount"].to_dict() == {"AAPL option": 1000, "ES": 200_000}


def test_rows_can_be_called_cash_or_nothing(read):
    book = read("ticker,value|AAPL,60|ODD FUND,40|Equities,60").mapped(
        {"ODD FUND": "cash", "Equities": None}
    )
    assert (book.gross, book.cash, book.value) == (60, 40, 100)


def test_a_value_is_in_the_currency_that_stands_beside_it(read):
    book = read("Symbol,Local value,,Value,|AAPL,USD,110,EUR,100")
    assert (book.currency, book.value) == ("EUR", 100)


def test_an_option_and_a_value_in_another_currency(read):
    text = "Symbol,Currency,Value|AAPL,USD,6000|AAPL 250117C00200000,USD,300|7203,JPY,900000"
    with pytest.raises(tp.InputError, match="Set currency"):
        read(text)
    book = read(text, currency="usd")
    assert (book.value, book.unresolved["amount"].tolist()) == (6300, [300, 900_000])
    assert book.mapped({"7203": "TM"}).unresolved["reason"]["7203"] == "in JPY, and not converted"
    assert book.mapped({"AAPL 250117C00200000": ["AAPL", 10]}).positions["AAPL"] == 9000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ticker,amount|AAPL,60", "may be in any unit. Set unit"),
        ("ticker,shares|AAPL,60", "only shares. Give prices"),
        ("ticker,weight|AAPL,1", "Set wealth"),
        ("ticker,weight|AAPL,0.3|XOM,0.2", "fractions or percentages"),
        (
            "ticker,value|AAPL,60|XOM,30|Total,100",
            "total of 100.00, but the positions come to 90.00",
        ),
        ("ticker,value|AAPL,60|XOM,n/a", "XOM has no size, in line 3"),
        ("ticker,value|XOM,|AAPL,60", "XOM has no size, in line 2"),
        ("ticker,value|AAPL,60|XOM,6o", "value in line 3 is '6o'"),
        ("ticker,value|AAPL,1,000", "Line 2 has more cells"),
        ("ticker,value|AAPL,$5|SAP,€5", "in EUR and USD"),
        ("date,ticker,value|2024-01-02,AAPL,5|2024-01-03,AAPL,6", "listed for 2 dates"),
        ("ticker,value,,ticker,value|AAPL,5,,XOM,6", "side by side"),
        ("ticker,value|AAPL,5||what,shares,value|XOM,1,6", "table from line 4"),
        ("ticker,type,qty,price|T 2030,Bond,1000,98", "percent of its face value"),
        ("date,AAPL|2024-01-02,5", "no table of positions"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(tp.InputError, match=message):
        read(text)


def test_a_book_s_unit_is_stated():
    table = pd.DataFrame({"AAPL": [90, 100], "XOM": [50, None]})
    assert tp.Book({"AAPL": 6, "XOM": -2}, unit="shares", prices=table).net == 500
    assert tp.Book({"AAPL": 0.6}, unit="weights", wealth=1000).cash == 400
    assert tp.Book({"AAPL": 0.6}).value == 0.6
    for options in {"unit": "shares"}, {"unit": "weights"}, {"wealth": 5}:
        with pytest.raises(tp.InputError, match="Positions in"):
            tp.Book({"AAPL": 1}, **options)
