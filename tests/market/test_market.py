"""A market's checks, and its files in the layouts of their publishers."""

import numpy as np
import pandas as pd
import pytest

import tailparity as tp

DATES = pd.bdate_range("2015-12-01", periods=20)
WAVE = 1 + 0.01 * np.sin(np.arange(20))
PRICES = pd.DataFrame({"SPX": 2000 * WAVE}, DATES)


def table(**levels):
    return pd.DataFrame({name: level * WAVE for name, level in levels.items()}, DATES)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"fx": table(EURUSD=0.7)}, "upside down.*USDEUR"),
        ({"fx": table(JPYUSD=120)}, "upside down.*USDJPY"),
        ({"fx": table(USD=1.1)}, "does not name two currencies"),
        ({"curves": {"USD": table(**{"10Y": 2.2})}}, "USD curve.*in percent"),
        ({"curves": {"JPY": table(**{"10Y": 0.9})}}, "JPY curve.*in percent"),
        ({"curves": {"USD": table(long=0.02)}}, "long is no tenor"),
        ({"implied_vols": table(SPX=18)}, "SPX.*in percent"),
        ({"currencies": {"SPX": "dollar"}}, "no currency"),
    ],
)
def test_doubtful_data_is_refused(data, message):
    with pytest.raises(tp.InputError, match=message):
        tp.Market(PRICES, **data)


def test_prices_are_levels_with_dates():
    with pytest.raises(tp.InputError, match="not returns"):
        tp.Market(PRICES.pct_change())
    with pytest.raises(tp.InputError, match="must have dates"):
        tp.Market(PRICES.reset_index(drop=True))


BOOK = tp.Book(
    {
        "note": tp.Bond(1e6, 0.02, "2022-11-15", "USD"),
        "put": tp.Option("SPX", 1, "put", 1900, "2016-03-18", currency="USD"),
    },
    cash={"JPY": 1e8},
    currency="EUR",
)
FX = {
    "ECB": [("Date,USD,JPY,CYP,", "{date:%Y-%m-%d},{usd},{jpy},N/A,")],
    "FRED": [
        ("observation_date,DEXUSEU", "{date:%Y-%m-%d},{usd}"),
        ("DATE,DEXJPUS", "{date:%Y-%m-%d},{usdjpy}"),
    ],
    "pairs": [("date,EUR/USD,USDJPY=X", "{date:%Y-%m-%d},{usd},{usdjpy}")],
}
CURVES = {
    "ECB": [('Date,"1 Mo","1.5 Month","10 Yr"', "{date:%m/%d/%Y},{short},,{long}")],
    "FRED": [("DATE,DGS1MO", "{date:%Y-%m-%d},{short}"), ("DATE,DGS10", "{date:%Y-%m-%d},{long}")],
    "pairs": [("DATE,DGS1MO,DGS10", "{date:%Y-%m-%d},{short},{long}")],
}
VOLS = {
    "ECB": [("DATE,OPEN,HIGH,LOW,CLOSE", "{date:%m/%d/%Y},17,25,15,{vix}")],
    "FRED": [("DATE,VIXCLS", "{date:%Y-%m-%d},{vix}")],
    "pairs": [("date,SPX", "{date:%Y-%m-%d},{fraction}")],
}


@pytest.mark.parametrize("layout", FX)
def test_files_give_the_market_of_their_figures(layout, tmp_path):
    rows = table(usd=1.1, jpy=130, short=0.2, long=2.2, vix=18, fraction=0.18)
    rows["usdjpy"] = 130 / 1.1

    def write(name, files):
        paths = [tmp_path / f"{name}{k or ''}.csv" for k in range(len(files))]
        for path, (header, line) in zip(paths, files, strict=True):
            lines = [line.format(date=date, **row) for date, row in rows[::-1].iterrows()]
            path.write_text("\n".join([header, *lines]))
        return paths

    PRICES.to_csv(tmp_path / "prices.csv")
    found = tp.read_market(
        tmp_path / "prices.csv",
        fx=write("fx", FX[layout]),
        curves=write("curve", CURVES[layout]),
        implied_vols=write("VIX_History", VOLS[layout]),
    )
    expected = tp.Market(
        PRICES,
        fx=table(EURUSD=1.1, EURJPY=130),
        curves={"USD": table(**{"1M": 0.002, "10Y": 0.022})},
        implied_vols=table(SPX=0.18),
    )
    pd.testing.assert_frame_equal(BOOK.valuation(found), BOOK.valuation(expected), rtol=1e-5)
    assert found.prices["SPX"].to_numpy() == pytest.approx(PRICES["SPX"].to_numpy())


def test_the_ecb_s_spot_rates_are_zero_rates_and_a_plain_curve_needs_its_currency(tmp_path):
    path = tmp_path / "curve.csv"
    table(**{"Spot rate, 10-year (YC.B.U2.EUR.4F.G_N_A.SV_C_YM.SR_10Y)": 3}).to_csv(path)
    bond = tp.Book({"zero": tp.Bond(100, 0, DATES[-1] + pd.Timedelta(days=3650))}, currency="EUR")
    found = bond.valuation(tp.read_market(curves=path))["value"].item()
    assert found == pytest.approx(100 * np.exp(-0.3 * WAVE[-1]))
    table(**{"10Y": 3}).to_csv(path)
    with pytest.raises(tp.InputError, match="--curve USD=FILE"):
        tp.read_market(curves=path)
