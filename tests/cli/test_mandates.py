"""The command gives the library's answers for mandates, views, trades and financing."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import tailparity as tp
from tailparity.cli import app

ES = tp.ExpectedShortfall(0.95)


@pytest.fixture
def returns(prices):
    return prices.pct_change().iloc[1:]


@pytest.fixture
def command(prices, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (50 * prices).to_csv("prices.csv")

    def run(line, code=0):
        name, *rest = shlex.split(line)
        form = [] if "--format" in rest else ["--format", "json"]
        result = CliRunner().invoke(app, [name, "prices.csv", "--model", "empirical", *rest, *form])
        assert result.exit_code == code, result.stderr
        return result.stderr if code else json.loads(result.stdout) if form else result.stdout

    return run


@pytest.mark.parametrize(
    ("options", "rule"),
    [
        ("--measure evar", lambda x: tp.risk_budgeting(x, tp.EntropicVaR(0.95))),
        ("--measure semideviation", lambda x: tp.risk_budgeting(x, tp.SemiDeviation())),
        (
            "--measure spectral --spectrum 0.9=1 --spectrum 0.99=2",
            lambda x: tp.risk_budgeting(x, tp.SpectralRisk({0.9: 1, 0.99: 2})),
        ),
        (
            "--rule hierarchical --linkage single",
            lambda x: tp.hierarchical_risk_parity(x, ES, linkage="single"),
        ),
        ("--rule max-ratio --risk-free '5% a year'", lambda x: tp.maximum_ratio(x, ES, 0.05 / 252)),
        (
            "--rule max-ratio --net 0 --lower none --max-gross 2",
            lambda x: tp.maximum_ratio(
                x, ES, constraints=tp.Constraints(None, budget=0, max_gross=2)
            ),
        ),
        (
            "--rule max-diversification --max-assets 2 --min-holding 0.45",
            lambda x: tp.maximum_diversification(
                x, ES, constraints=tp.Constraints(max_assets=2, min_holding=0.45)
            ),
        ),
        (
            "--yearly-volatility 30% --upper 35%",
            lambda x: tp.risk_budgeting(
                x,
                ES,
                constraints=tp.Constraints(upper=0.35, yearly_volatility=0.3, periods_per_year=252),
            ),
        ),
        (
            "--benchmark AAPL=60%,BAC=0.4 --max-tracking '3% a year'",
            lambda x: tp.risk_budgeting(
                x,
                ES,
                constraints=tp.Constraints(benchmark=[0.6, 0, 0.4], max_tracking=0.03 / 252**0.5),
            ),
        ),
        (
            "--entropy-pooling --view 'es(BAC, 0.95) = 8%'",
            lambda x: tp.risk_budgeting(tp.entropy_pooling(x, "es(BAC, 0.95) = 8%"), ES),
        ),
        (
            "--rule max-ratio --market AAPL=5,AMD=2,BAC=3 --view 'BAC = 9% a year'",
            lambda x: tp.maximum_ratio(
                tp.black_litterman(
                    x.with_mean(tp.implied_returns(x, [0.5, 0.2, 0.3])), {"BAC": 0.09 / 252}
                ),
                ES,
            ),
        ),
    ],
)
def test_allocations_are_the_librarys(command, returns, options, rule):
    expected = rule(tp.Empirical(returns)).weights.to_dict()
    assert command(f"allocate {options}")["weights"] == pytest.approx(expected, abs=1e-6)


def test_the_table_says_how_the_terms_came_out(command):
    text = command(
        "allocate --rule min-risk --max-assets 2 --yearly-volatility 90% --max-gross 1.2 "
        "--benchmark BAC --view 'AMD = 0' --format table"
    )
    for words in "its target of 90.00%", "not proved", "Tracking error", "AMD = 0 (by Black":
        assert words in text


def test_from_an_export_to_orders(command, prices, tmp_path):
    last = 50 * prices.iloc[-1]
    rows = f"ticker,quantity,value\nAAPL,300,{300 * last['AAPL']}\nOLD,5,900\ncash,,20000\n"
    (tmp_path / "held.csv").write_text(rows)
    assert "OLD (900" in command("allocate --positions held.csv", 2)
    found = command(
        "allocate --positions held.csv --leave-out OLD --max-turnover 0.5 --lot 10 --cost-bps 5 "
        "--trades t.csv"
    )
    book = tp.Book({"AAPL": 300}, 20_000, unit="shares", prices=last)
    expected = book.trades(found["weights"], prices=last, lot=10, cost_bps=5)
    assert "turnover <= 0.5" in found["binding"]
    assert pd.read_csv("t.csv")["shares"].tolist()[:3] == expected.shares.tolist()
    kept = command("allocate --positions held.csv --leave-out OLD --leave-out AAPL")
    assert kept["trades"]["AAPL"] == 0
    assert found["orders"]["(cash)"]["after"] == pytest.approx(expected.cash)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("allocate --yearly-volatility 10", "as 4% or as 0.04"),
        ("allocate --max-gross 150", "--max-gross is a fraction"),
        ("allocate --rule max-ratio --risk-free 3%", "Did you mean '3% a year'"),
        ("allocate --yearly-volatility 10% --net 1", "Drop --net"),
        ("allocate --lot 10", "--lot needs --positions"),
        ("allocate --view 'AAPL >= BAC'", "--entropy-pooling"),
        ("allocate --risk-free 0.0001", "--rule max-ratio"),
        ("allocate --holding AAPL=5000 --cash 0 --trades prices.csv", "is no list of trades"),
        ("backtest --cash-rate 4", "as 4% or as 0.04"),
        ("backtest --cash-rate BIL", "no file, and no asset"),
        ("backtest --cash-rate prices.csv", "one column of rates"),
        ("backtest --benchmark AAPL=60,BAC=40", "Give 0.6, or 60%"),
        ("backtest --forecasts --lag 1", "without --forecasts"),
        ("backtest --rule factor-parity", "--factors FILE"),
    ],
)
def test_slips_are_refused(command, line, words):
    assert words in command(line, 2)


def test_a_file_of_rates_is_earned_a_row_later(command, returns, tmp_path):
    rates = pd.Series(
        np.linspace(5, 7, len(returns)), returns.index.rename("DATE"), name="DTB3"
    ).round(2)
    rates.iloc[700] = np.nan
    rates.to_csv(tmp_path / "DTB3.csv", na_rep=".")
    found = command(
        "backtest --step 100 --cash-rate DTB3.csv "
        "--borrow-spread 1% --benchmark AAPL=1.5 --band 0.1"
    )
    rates = 365 * rates / (360 - 0.91 * rates)  # from a discount to a yield
    terms = {"cash_rate": rates.ffill().shift() / 25_200, "borrow_spread": 0.01 / 252, "band": 0.1}
    expected = tp.walk_forward(
        returns, {"it": {"AAPL": 1.5}}, window=500, step=100, **terms
    ).summary()
    for key in "annual_return", "sharpe":
        assert found["performance"]["AAPL=1.5"][key] == pytest.approx(expected.loc["it", key])


def test_benchmarks_and_cash_may_lie_outside_the_assets(command, returns):
    found = command(
        "backtest --step 100 --assets AAPL,AMD --benchmark BAC "
        "--benchmark AAPL=0.5,BAC=0.5 --cash-rate BAC"
    )
    assert found["data"]["n_assets"] == 2
    assert found["performance"]["BAC"]["total_return"] == pytest.approx(
        (1 + returns["BAC"][500:]).prod() - 1
    )
    assert [*found["against"]] == ["BAC", "AAPL=0.5,BAC=0.5"]
    assert "borrowed for free" in command("backtest --step 250 --benchmark AAPL=2 --format table")


def test_factors_and_horizons_in_a_backtest(command, stocks, tmp_path):
    (1 + stocks[["MSFT", "JPM"]]).cumprod().to_csv(tmp_path / "factors.csv")
    found = command(
        "backtest --step 250 --rule factor-parity --measure volatility --factors factors.csv"
    )
    assert found["performance"]["factor-parity"]["failures"] == 0
    found = command("backtest --forecasts --holding AAPL=1 --horizon 10 --window 960 --step 100")
    assert found["tested"]["n_rows"] == 3


def test_a_linear_floor_binds(command):
    weights = command("allocate --linear AMD=1,BAC=-1>=0.2")["weights"]
    assert weights["AMD"] - weights["BAC"] == pytest.approx(0.2)


def test_maximum_utility_takes_alphas_and_costs_by_asset(command, returns):
    first, second = returns.columns[:2]
    shown = command(
        f"allocate --rule max-utility --measure volatility --risk-aversion 3 --holding {second}=1 "
        f"--alpha {first}=0.0004 --turnover-penalty 0.001 --turnover-penalty {first}=0.003 "
        "--holding-period 21"
    )
    costs = dict.fromkeys(returns, 0.001) | {first: 0.003}
    limits = tp.Constraints(holdings={second: 1}, turnover_penalty=costs, holding_period=21)
    expected = tp.maximum_utility(
        tp.Empirical(returns),
        tp.Volatility(),
        risk_aversion=3,
        alphas={first: 0.0004},
        constraints=limits,
    )
    assert shown["weights"] == pytest.approx(expected.weights.to_dict(), abs=1e-8)


def test_groups_from_a_file_keep_their_budgets_under_a_cap(command, returns):
    sectors = pd.Series("rest", returns.columns, name="sector").rename_axis("ticker")
    sectors.iloc[:2] = "first"
    sectors.to_csv("sectors.csv")
    shown = command(
        "allocate --measure volatility --group sectors.csv --budget first=0.6 --budget rest=0.4 "
        f"--upper {returns.columns[0]}=0.05"
    )
    assert shown["budgets_met"]
    assert shown["weights"][returns.columns[0]] == 0.05
    assert pd.Series(shown["shares"]).iloc[:2].sum() == pytest.approx(0.6, abs=1e-9)
