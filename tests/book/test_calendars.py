"""Calendars, late listings and default shocks, against arithmetic on the prices."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import tailparity as tp
from tailparity.cli import app

QUICK = {"horizons": [1], "backtest": 0}
COVID = "2020-02-19", "2020-03-23"


@pytest.fixture(scope="module")
def prices(stocks):
    return 100 * (1 + stocks).cumprod()


def buy_and_hold(prices, held):
    start, end = (prices.ffill().loc[date, [*held]] for date in COVID)
    return (end / start - 1) @ pd.Series(held)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_command(prices, held, words="book --positions held.csv --horizon 1 --backtest 0"):
        prices.to_csv("prices.csv")
        (tmp_path / "held.csv").write_text(held.replace("|", "\n"))
        result = CliRunner().invoke(app, [*words.split(), "prices.csv", "--format", "json"])
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return run_command


def find_covid(content):
    return next(row["gain"] for row in content["replays"] if row["scenario"] == "Covid")


def add_coin(prices):
    days = pd.date_range(prices.index[0], prices.index[-1])
    steps = np.random.default_rng(0).normal(0, 0.03, len(days))
    return prices.reindex(days).assign(coin=100 * np.exp(steps.cumsum()))


def test_a_little_of_a_coin_adds_no_weekends(prices, run):
    both = add_coin(prices[["JPM"]])
    found = run(both, "ticker,value|JPM,1000000|coin,1000")
    alone = tp.Book({"JPM": 1e6}).report(tp.Market(prices), **QUICK)
    assert (found["n_rows"], found["warnings"]) == (len(prices) - 1, [])
    assert find_covid(found) == pytest.approx(buy_and_hold(both, {"JPM": 1e6, "coin": 1000}))
    assert found["risk"][0]["var"] == pytest.approx(alone.risk["var"][0], rel=0.01)
    assert (
        tp.Book({"JPM": 1, "coin": 9}).report(tp.Market(both), **QUICK).to_dict()["n_rows"] > 1400
    )


def test_a_holiday_loses_no_move_and_a_table_of_returns_says_that_it_may(prices):
    shut = prices[["JPM", "XOM"]].copy()
    shut.loc[["2020-03-11", "2020-03-13"], "JPM"] = np.nan
    shut.loc["2020-03-06", "XOM"] = np.nan
    held = {"JPM": 500, "XOM": 500}
    found = tp.Book(held).report(tp.Market(shut), **QUICK)
    assert found.replays["gain"]["Covid"] == pytest.approx(buy_and_hold(prices, held))
    moves = found.forecast.returns["JPM"]
    after = prices["JPM"]["2020-03-16"] / prices["JPM"]["2020-03-12"] - 1
    assert (moves["2020-03-13"], moves["2020-03-16"]) == pytest.approx((0, after))
    with pytest.warns(tp.DoubtfulResultWarning, match=r"gaps for JPM \(4 rows\).*Market"):
        tp.Book(held).report(shut.pct_change(fill_method=None)[1:], **QUICK)


def test_a_long_halt_is_no_holiday_and_a_replay_across_it_is_exact(prices):
    halted = prices[["JPM", "BAC"]].copy()
    halted.loc["2020-02-24":"2020-03-19", "BAC"] = np.nan
    held = {"JPM": 500, "BAC": 500}
    found = tp.Book(held).report(tp.Market(halted), **QUICK)
    assert found.forecast.returns["BAC"]["2020-02-24":"2020-03-20"].isna().all()
    assert found.replays["gain"]["Covid"] == pytest.approx(buy_and_hold(prices, held))


def test_an_exchange_rate_adds_no_rows(prices):
    shut = prices[["JPM"]].drop(pd.to_datetime(["2022-12-22", "2022-12-27"]))
    rate = 1.1 * (prices[["KO"]] / 100) ** 0.2
    market = tp.Market(shut, currencies={"JPM": "USD"}, fx=rate.set_axis(["EURUSD"], axis=1))
    moves = tp.Book({"JPM": 1}, currency="EUR").report(market, **QUICK).forecast.returns
    assert moves["JPM"].to_numpy() == pytest.approx(shut["JPM"].pct_change()[1:].to_numpy())


@pytest.mark.parametrize(
    ("size", "message"),
    [(45, r"ends earlier for BAC \(2022-12-22\), on which 45%"), (60, r"go on to 2022-12-28.*BAC")],
)
def test_a_file_that_ends_early_is_named(prices, size, message):
    early = prices[["JPM"]].assign(BAC=prices["BAC"][:-3])
    for source in tp.Market(early), early.pct_change(fill_method=None)[1:]:
        with pytest.warns(tp.DoubtfulResultWarning, match=message):
            tp.Book({"JPM": 100 - size, "BAC": size}).report(source, **QUICK)


def test_a_late_listing_has_a_stand_in_that_explains_it_or_no_figure(prices, run):
    noise = np.random.default_rng(0).normal(0, 0.001, len(prices))
    late = prices[["JPM", "KO"]].assign(BAC=prices["BAC"]["2020-06":], bills=np.exp(noise.cumsum()))
    held = {"BAC": 600, "bills": 400}
    true = buy_and_hold(late.assign(BAC=prices["BAC"]), held)
    found = run(late, "ticker,value|BAC,600|bills,400")
    assert find_covid(found) == pytest.approx(true, rel=0.1)
    assert "JPM" in found["stand_ins"]["BAC"]

    chosen = tp.Book(held).report(tp.Market(late), stand_ins={"BAC": "KO"}, **QUICK)
    expected = buy_and_hold(late, {"KO": 600, "bills": 400})
    assert chosen.replays["gain"]["Covid"] == pytest.approx(expected)

    alone = tp.Book(held).report(tp.Market(late[[*held]]), **QUICK)
    assert np.isnan(alone.replays["gain"]["Covid"])
    assert "There is no figure for Covid: nothing that was given explains BAC" in repr(alone)


def test_a_mapped_future_keeps_its_row_its_group_and_no_value(prices, tmp_path):
    path = tmp_path / "held.csv"
    path.write_text(
        "Symbol,Asset Class,Sector,Market Value,Notional Value\n"
        "JPM,Equity,,100000,100000\nESH7,Futures,Overlay,0,400000\nUSD,Cash,,50000,50000\n"
    )
    book = tp.read_book(path).mapped({"ESH7": "JPM"})
    assert book.weights == pytest.approx({"JPM": 500 / 150})
    table = book.report(tp.Market(prices), **QUICK).positions
    assert table.loc["ESH7", ["group", "value", "exposure"]].tolist() == ["Overlay", 0, 400_000]
    assert table.loc["JPM", "group"] != "Overlay"
    assert table["weight"].sum() == pytest.approx(500 / 150)


def test_a_mapped_currency_is_the_benchmark_s_too_and_debt_cancels_it(prices, run):
    words = "book --positions held.csv --horizon 1 --backtest 0 --map USD=KO"
    held = "ticker,currency,Value in EUR|JPM,USD,1000"
    assert run(prices, held, f"{words} --benchmark JPM")["tracking_error"] == 0
    found = run(prices, f"{held}|USD,USD,-1000", words)
    assert [row["asset"] for row in found["positions"]] == ["JPM"]


def test_default_shocks_are_sized_by_history_and_show_the_direct_loss(prices):
    noise = np.random.default_rng(0).normal(0, 0.0005, len(prices))
    table = prices[["JPM"]].assign(bills=np.exp(noise.cumsum()) * prices["JPM"] ** -0.02)
    book = tp.Book({"JPM": 600, "bills": 400}, groups={"JPM": "Stocks", "bills": "Bonds"})
    stress = book.report(tp.Market(table), **QUICK).stress
    worst = round(table["bills"].pct_change(10).min(), 3)
    row = stress.loc[f"Bonds {worst:.1%}"]
    assert row["direct"] == pytest.approx(400 * worst)
    assert row["indirect"] == pytest.approx(row["gain"] - 400 * worst)
    assert row["indirect"] > 0


def test_files_of_groups_and_maps_and_early_refusals(prices, run, tmp_path):
    (tmp_path / "groups.csv").write_text("Sector;Ticker\nBanks;jpm\nBANKS;BAC\n")
    (tmp_path / "map.csv").write_text("name,proxy\nBofA,BAC\nOther,KO\n")
    words = "book --positions held.csv --horizon 1 --backtest 0 --group groups.csv --map map.csv"
    found = run(prices, "ticker,value|JPM,1|BofA,2", words)
    assert [(row["group"].lower(), row["amount"]) for row in found["groups"]] == [("banks", 3)]
    for option, message in (
        ("--replay=2020-04:2020-03", "reversed"),
        ("--horizon=10001", "--horizon"),
    ):
        result = CliRunner().invoke(app, [*words.split(), "prices.csv", option])
        assert (result.exit_code, message in result.stderr) == (2, True)
    given = run(prices[["JPM"]], "", "risk --model gaussian --mean JPM=0.1%")
    assert given["expected_return"] == pytest.approx(0.001)


def test_the_other_commands_lose_no_move_either(prices, run):
    shut = prices[["JPM", "XOM"]].copy()
    shut.loc["2020-03-13", "JPM"] = np.nan
    table = add_coin(shut).assign(other=lambda x: x["coin"] ** 2 + x["coin"])
    words = "risk --model empirical --measure worst --holding JPM=1000 --holding XOM=1000"
    for option, rows in ("", shut.ffill()), ("--missing drop", shut.dropna()):
        found = run(table, "", f"{words} {option}")
        worst = -1000 * rows.pct_change().sum(axis=1).min()
        assert (found["risk"], found["data"]["n_rows"]) == (pytest.approx(worst), len(rows) - 1)


def test_risk_names_a_file_that_ends_early(prices, tmp_path):
    prices[["JPM"]].assign(BAC=prices["BAC"][:-3]).to_csv(tmp_path / "prices.csv")
    result = CliRunner().invoke(app, ["risk", str(tmp_path / "prices.csv"), "--model", "filtered"])
    assert "ends earlier for BAC (2022-12-22)" in result.stderr


def test_futures_earn_on_top_of_cash(stocks, run, prices):
    returns = stocks[["JPM", "KO", "XOM"]][:60]
    weights = {"JPM": 0.5, "KO": 2.0, "XOM": -1.0}
    terms = {"cash_rate": 1e-4, "borrow_spread": 1e-4, "short_fee": 1e-4, "futures": ["KO", "XOM"]}
    found = tp.walk_forward(returns, {"mix": weights}, window=10, **terms)
    expected = returns[10:] @ pd.Series(weights) + 0.5e-4
    assert found.returns["mix"].to_numpy() == pytest.approx(expected.to_numpy())

    words = "backtest --model gaussian --step 250 --cash-rate 4%"
    plain, futures = (run(prices[["JPM", "KO"]], "", f"{words} {x}") for x in ("", "--futures all"))
    assert "futures (JPM, KO) take no cash" in " ".join(futures["settings"])
    gain = futures["performance"]["1/n"]["mean"] - plain["performance"]["1/n"]["mean"]
    assert 252 * gain == pytest.approx(0.04, rel=0.1)
