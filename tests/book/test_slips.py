"""Rates that are upside down, premiums of another scale, last days, and sheets of rates."""

import numpy as np
import pandas as pd
import pytest

import tailparity as tp
from tailparity import io
from tailparity._core.errors import collect_warnings
from tailparity.market import split_unit

DATES = pd.bdate_range("2023-01-02", "2024-06-28")
WAVE = pd.Series(1 + 0.01 * np.sin(np.arange(len(DATES))[::-1]), DATES)
PRICES = (100 * WAVE).to_frame("A")
MARKET = tp.Market(PRICES, implied_vols=(0.2 * WAVE).to_frame("A"))


def rates(**levels):
    return pd.DataFrame({name: level * WAVE for name, level in levels.items()})


@pytest.mark.parametrize(("pair", "rate"), [("EURUSD", 1.08), ("EURGBP", 0.86), ("USDCHF", 0.89)])
def test_a_rate_near_one_is_checked_by_its_dates(pair, rate):
    assert tp.Market(fx=rates(**{pair: rate})).as_of == "2024-06-28"
    with pytest.raises(tp.InputError, match=rf"{pair} is about .* in 202\d, when .* upside down"):
        tp.Market(fx=rates(**{pair: 1 / rate}))


def test_a_rate_is_checked_by_the_cross_of_others():
    right = rates(EURNOK=11.5, EURSEK=10.9).assign(SEKNOK=11.5 / 10.9)
    assert tp.Market(fx=right).as_of == "2024-06-28"
    with pytest.raises(tp.InputError, match=r"other rates make it .* upside down"):
        tp.Market(fx=right.assign(SEKNOK=10.9 / 11.5))


def test_a_rate_is_checked_by_the_files_own_values(tmp_path):
    path = tmp_path / "held.csv"
    path.write_text("Ticker,Quantity,Price,Currency,Value (NOK)\nA,10,100,SEK,1055\n")
    book = tp.read_book(path)
    assert book.valuation(tp.Market(PRICES, fx=rates(SEKNOK=1.05)))["value"]["A"] == 1055
    with pytest.raises(tp.InputError, match=r"one SEK worth 1.055 NOK, .* 0.9524.* upside down"):
        book.valuation(tp.Market(PRICES, fx=rates(NOKSEK=1.05)))


@pytest.mark.parametrize(
    ("kind", "strike", "price"), [("put", 92, 0.75), ("put", 100, 3.4), ("call", 104, 1.7)]
)
@pytest.mark.parametrize("slip", [0.1, 1, 10])
def test_a_premium_at_a_tenth_or_ten_times_is_named(kind, strike, price, slip):
    option = tp.Option("A", 1, kind, strike, "2024-08-30", price=price * slip)
    with collect_warnings() as caught:
        tp.Book({"x": option}).valuation(MARKET)
    assert any("smile explains for x" in text for _, text in caught) == (slip != 1)


def test_a_premium_is_checked_by_the_files_own_value(tmp_path):
    path = tmp_path / "held.csv"
    header = "name,type,underlying,put call,strike,expiry,quantity,price,value"
    row = "x,option,A,put,92,2024-08-30,2,0.075,150"
    path.write_text(f"{header},multiplier\n{row},100\n")
    with pytest.raises(tp.InputError, match="its value is 10 times quantity times price"):
        tp.read_book(path)
    path.write_text(f"{header}\n{row}\n")
    assert "taken to be for 1000 units" in io.read_positions(path).guesses[0]


def test_an_option_on_its_last_day_is_worth_its_intrinsic_value():
    def hold(strike, **terms):
        put = tp.Option("A", 2, "put", strike, "2024-06-28", price=0.01, **terms)
        return tp.Book({"A": 1000, "x": put})

    options = {"horizons": [1], "backtest": 0}
    report = hold(104, european=True).report(MARKET, tp.GaussianEstimator(), **options)
    assert report.value == pytest.approx(1800)
    assert report.positions.loc["x", ["kind", "contribution"]].tolist() == ["cash", 0]
    assert hold(96).valuation(MARKET)["value"]["x"] == 0
    with pytest.warns(tp.DoubtfulResultWarning, match="expiry of x, in the money"):
        hold(104).valuation(MARKET)


def test_files_and_markets_know_the_same_hundredths():
    assert [split_unit(code) for code in ("GBp", "ZAc", "USX", "gbp")] == [
        ("GBP", 0.01),
        ("ZAR", 0.01),
        ("USD", 0.01),
        ("GBP", 1),
    ]


def test_a_workbooks_sheet_follows_its_name(tmp_path):
    path = tmp_path / "market.xlsx"
    with pd.ExcelWriter(path) as writer:
        for sheet, table in {"FX": rates(EURUSD=1.08), "Curve": rates(DGS10=4.2)}.items():
            table[-9:].rename_axis("Date").to_excel(writer, sheet_name=sheet)
    market = tp.read_market(fx=f"{path}#FX", curves=f"{path}#Curve")
    assert "fx=[EURUSD], curves=[USD]" in repr(market)
    with pytest.raises(tp.InputError, match=r"market.xlsx#SHEET, with the sheet .* FX, Curve"):
        tp.read_market(fx=path)
