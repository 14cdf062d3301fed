"""A book's report, against the library's own parts and plain arithmetic."""

import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import tailparity as tp
from tailparity.cli import app

HELD = {"AAPL": 60_000, "JPM": 30_000, "BAC": 20_000, "XOM": -25_000}
GROUPS = {"banks": ["JPM", "BAC"], "tech": ["AAPL"]}
BOOK = tp.Book(HELD, 15_000, GROUPS, {"AAPL": 0.5, "KO": 0.5}, currency="USD")
ES = tp.ExpectedShortfall(0.99)
QUICK = {"horizons": [1], "backtest": 0}


@pytest.fixture(scope="module")
def report(stocks):
    shocks = {"banks": {"banks": -0.2}, "two": {"PG": -0.1, "XOM": 0.1}, "first": {"PC1": -0.1}}
    options = {"trades": {"XOM": 25_000, "PEP": 5000}, "shocks": shocks, "factors": 2}
    return BOOK.report(stocks.assign(GE=np.nan), horizons=[1, 2], backtest=100, **options)


@pytest.fixture(scope="module")
def own_fit(stocks):
    return tp.FilteredEstimator().fit(stocks[[*HELD]])


def shortfall(law, amounts):
    return law.portfolio(amounts).expected_shortfall(0.99)


def test_risk_is_that_of_the_model_on_the_assets_that_are_held(report, own_fit):
    assert [*report.law.assets] == [*HELD, "KO", "PEP", "PG"]
    for row in report.risk.itertuples():
        held = own_fit.forecast(row.horizon).portfolio(HELD)
        expected = held.value_at_risk(row.level), held.expected_shortfall(row.level)
        assert (row.var, row.es, row.var_of_value) == pytest.approx((*expected, expected[0] / 1e5))
    assert report.risk[["level", "horizon"]].values.tolist()[:3] == [
        [0.99, 1],
        [0.975, 1],
        [0.99, 2],
    ]


def test_contributions_by_position_group_and_factor(report, own_fit):
    split = tp.risk_contributions(own_fit.distribution_, HELD, ES)
    table = report.positions
    assert table["contribution"].to_dict() == pytest.approx({**split.contributions, "KO": 0})
    assert table["contribution"].is_monotonic_decreasing
    assert report.groups["contribution"].to_dict() == pytest.approx(
        split.grouped(GROUPS)["contribution"].to_dict()
    )
    assert split.grouped(GROUPS).loc["banks", "weight"] == 50_000
    assert report.factors["contribution"].sum() == pytest.approx(split.risk)


def test_against_the_benchmark(report, stocks):
    law, active = report.law, HELD | {"AAPL": 10_000, "KO": -50_000}
    assert report.active_risk["es"][0] == pytest.approx(shortfall(law, active))
    assert report.positions["active_contribution"].sum() == pytest.approx(shortfall(law, active))
    assert report.tracking_error == pytest.approx(law.portfolio(active).std() * 252**0.5 / 1e5)
    recent = stocks[-20:][[*active]] @ pd.Series(active) / 1e5
    assert f"would have had {np.sqrt(252 * (recent**2).mean()):.2%} and" in repr(report)
    draws = law.sample(200_000, 0)
    own, index = draws[[*HELD]] @ pd.Series(HELD) / 1e5, draws[["AAPL", "KO"]].mean(axis=1)
    assert report.beta == pytest.approx(own.cov(index) / index.var(), rel=0.01)


@pytest.mark.parametrize("model", [None, tp.MGHypEstimator(skew=True), tp.EmpiricalEstimator()])
def test_what_if_for_each_position(stocks, model):
    found = tp.Book(HELD).report(stocks, model, **QUICK)
    for name, row in found.positions.iterrows():
        assert row["es_without"] == pytest.approx(shortfall(found.law, HELD | {name: 0}))
        hedged = [HELD | {name: HELD[name] + row["best_hedge"] + x} for x in (0, -500, 500)]
        assert row["es_hedged"] == pytest.approx(shortfall(found.law, hedged[0]))
        assert np.argmin([found.law.portfolio(x).var() for x in hedged]) == 0
    assert found.positions["amount"] @ found.positions["return_at_var"] == pytest.approx(
        -found.risk["var"][0]
    )


def test_what_if_for_trades(report, own_fit):
    sold = HELD | {"XOM": 0}
    by_sale = shortfall(own_fit.distribution_, sold) - report.risk["es"][0]
    by_purchase = shortfall(report.law, sold | {"PEP": 5000}) - shortfall(report.law, sold)
    assert report.what_if["es_change"][0] == pytest.approx(by_sale + by_purchase)


def test_reverse_stress_is_the_gradient_of_var(report, own_fit):
    marginal = tp.risk_contributions(own_fit.distribution_, HELD, tp.ValueAtRisk(0.99)).marginal
    table = report.positions.drop("KO")
    assert table["return_at_var"].values == pytest.approx(-marginal[table.index].values)


def test_shocks(report):
    moves, normal = report.shocked_returns, tp.Gaussian(0, report.law.cov())
    assert moves["banks"][["JPM", "BAC"]] @ [0.6, 0.4] == pytest.approx(-0.2)
    expected = normal.given({"PG": -0.1, "XOM": 0.1}).mean()
    assert moves["two"][expected.index].values == pytest.approx(expected.values)
    assert report.stress["gain"]["banks"] == pytest.approx(
        moves["banks"][[*HELD]] @ pd.Series(HELD)
    )


def test_history(report, stocks):
    own, amounts = stocks[[*HELD]], pd.Series(HELD)
    covid = ((1 + own["2020-02-20":"2020-03-23"]).prod() - 1) @ amounts
    assert report.replays["gain"]["Covid"] == pytest.approx(covid)
    assert "Lehman" not in report.replays.index
    assert report.worst["gain"]["day 1"] == pytest.approx((own @ amounts).min())
    weeks = ((1 + own).rolling(5).apply(np.prod, raw=True) - 1) @ amounts
    assert report.worst["gain"]["week 1"] == pytest.approx(weeks.min())


@pytest.mark.parametrize("label", ["ME", "BME", "MS"])
def test_a_replay_takes_every_month_that_it_touches(stocks, label):
    months = (1 + stocks[[*HELD]]).resample(label).prod() - 1
    spans = {"crash": ("2020-02-20", "2020-03-23"), "February": ("2020-02", "2020-02")}
    report = tp.Book(HELD).report(months, model=tp.GaussianEstimator(), replays=spans, **QUICK)
    for name, last in {"crash": "2020-03", "February": "2020-02"}.items():
        expected = ((1 + stocks["2020-02":last][[*HELD]]).prod() - 1) @ pd.Series(HELD)
        assert report.replays["gain"][name] == pytest.approx(expected)
    assert "counts whole months" in repr(report)


def test_a_warning_points_at_the_caller(stocks):
    young = stocks.assign(BAC=stocks["BAC"][-60:])
    with pytest.warns(tp.SuspectDataWarning) as caught:
        tp.Book(HELD).report(young, **QUICK)
    assert {x.filename for x in caught} == {__file__}


def test_the_backtest_is_of_today_s_positions(report, stocks):
    options = {"window": 900, "step": 125}
    expected = tp.backtest_risk(stocks[[*HELD]], tp.FilteredEstimator(), HELD, **options)
    assert report.backtest.value_at_risk.values == pytest.approx(expected.value_at_risk.values)
    assert f"on {expected.breaches.sum()} of them, where 1.0 were expected" in repr(report)


def test_a_young_asset_has_a_stand_in_and_the_report_says_so(stocks):
    young = stocks.assign(BAC=stocks["BAC"][-60:])
    with pytest.warns(tp.SuspectDataWarning, match=r"BAC \(60\)"):
        found = tp.Book(HELD).report(young, horizons=[1], backtest=100)
    true = tp.Book(HELD).report(stocks, **QUICK).replays["gain"]["Covid"]
    assert found.replays.loc["Covid", ["gain", "covered"]].tolist() == pytest.approx(
        [true, 115 / 135], rel=0.15
    )
    assert (len(found.backtest.returns), "Price coverage" in repr(found)) == (100, True)


def test_nothing_is_dropped_silently(stocks):
    book = tp.Book(HELD | {"SPX 5000 P": 15_000, "brk.b": 1}, currency="USD")
    returns = stocks.rename(columns={"KO": "BRK-B"})
    with pytest.raises(
        tp.InputError, match=r"^SPX 5000 P \(15,000, 15.0% of the book\) has no prices\."
    ):
        book.report(returns)
    shown = repr(book.without(["SPX 5000 P"]).report(returns, **QUICK)).splitlines()
    assert shown[2] == "Left out of every figure: SPX 5000 P, 15,000 USD (15.0%)."


def test_an_exchange_rate_bears_risk_and_takes_no_money(stocks, tmp_path):
    (tmp_path / "held.csv").write_text("ticker,currency,Value in EUR\nAAPL,USD,1000\n")
    book, returns = tp.read_book(tmp_path / "held.csv"), stocks.assign(AAPL=stocks["AAPL"][:-30])
    found = book.mapped({"USD": "KO"}).report(returns, **QUICK)
    assert found.positions["amount"].to_dict() == {"AAPL": 1000, "KO": 1000}
    assert (found.book.gross, found.to_dict()["as_of"]) == (1000, f"{stocks.index[-31]:%F}")
    assert "the exchange rate of USD, on 1,000" in repr(
        book.without(["USD"]).report(returns, **QUICK)
    )


def test_a_book_that_is_worth_nothing_and_one_of_one_position(stocks):
    hedged = tp.Book({"JPM": 1000, "BAC": -1000}).report(stocks, **QUICK)
    assert hedged.risk["var_of_value"].isna().all()
    assert "nan" not in repr(hedged).lower()
    alone = tp.Book({"JPM": 1000}, benchmark="JPM").report(stocks, **QUICK)
    assert (
        alone.positions["es_without"].item(),
        alone.tracking_error,
        alone.beta,
    ) == pytest.approx((0, 0, 1), abs=1e-9)


def test_a_dict_may_name_only_some_assets(report):
    limits = tp.Constraints({"KO": 0.2}, {"PG": 0.01}, holdings={"KO": 1}, max_turnover=1.2)
    weights = tp.minimum_risk(report.law, ES, constraints=limits).weights
    assert (weights["KO"] >= 0.4 - 1e-9, weights["PG"] <= 0.01 + 1e-9, weights.min() >= 0) == (
        True,
    ) * 3


@pytest.mark.slow
def test_every_result_makes_a_page(report, stocks, tmp_path):
    returns, law = stocks.iloc[:200, :3], report.law
    strategies = {"x": tp.Strategy(tp.GaussianEstimator())}
    for result in (
        report.model,
        report.backtest,
        tp.factor_risk_contributions(law, 1, np.ones((7, 1)), ES),
        tp.efficient_frontier(law, ES, n_points=2),
        tp.walk_forward(returns, strategies, window=100, step=50),
    ):
        tp.write_report(result, tmp_path / "page.html")
        page = (tmp_path / "page.html").read_text()
        assert "<table" in page
        assert "<img" in page
    with pytest.raises(tp.InputError, match="no report of a Smoothed"):
        tp.write_report(law, tmp_path / "page.html")


@pytest.fixture
def command(stocks, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prices = 100 * (1 + stocks.rename(columns={"BAC": "=1+<b>"})).cumprod()
    prices.iloc[:500, prices.columns.get_loc("GE")] = -1
    prices.to_csv("prices.csv")

    def run(held, options=""):
        (tmp_path / "held.csv").write_text(held.replace("|", "\n"))
        words = f"book prices.csv --positions held.csv --horizon 1 {options}".split()
        return CliRunner().invoke(app, words)

    return run, prices


def test_the_command_s_json_and_csv(command):
    run, prices = command
    held = "ticker,shares|AAPL,100|US46625H1005,-50"
    options = "--map US46625H1005=JPM --cash 1000 --backtest 0 --replay 2020-03 --shock KO=-0.1"
    result = run(held, f"{options} --format json")
    assert "Warning" not in result.stderr
    book = tp.Book({"AAPL": 100, "JPM": -50}, 1000, unit="shares", prices=prices)
    wishes = {"shocks": {"KO=-0.1": {"KO": -0.1}}, "replays": {"2020-03": ("2020-03", "2020-03")}}
    expected, found = (
        book.report(prices.pct_change()[1:], **QUICK, **wishes),
        json.loads(result.stdout),
    )
    assert found["value"] == pytest.approx(book.value)
    for key in ("risk", "stress", "replays", "positions"):
        for row, own in zip(found[key], expected.to_dict()[key], strict=True):
            assert row == pytest.approx(own)
    assert run(held, f"{options} --format csv").stdout.startswith("asset,group,amount,weight")


def test_the_page_and_the_workbook_keep_text_as_text(command, tmp_path):
    run, held = command[0], "ticker,value,sector|AAPL,6000,=cmd|=1+<b>,3000,banks|OPT,50,"
    assert run(held).exit_code == 2
    for _ in range(2):
        result = run(held, "--leave-out OPT --backtest 60 --report page.html --workbook all.xlsx")
        assert result.exit_code == 0, result.stderr
    page = (tmp_path / "page.html").read_text()
    marks = (
        "chance of losing",
        "Left out",
        "<img",
        "Risk contributions",
        "Stress tests",
        "Method",
        "<h2>All positions",
    )
    assert sorted(marks, key=page.index) == [*marks]
    assert ("<b>" in page, "=1+&lt;b&gt;" in page) == (False, True)
    sheet = openpyxl.load_workbook(tmp_path / "all.xlsx")["positions"]
    assert [sheet["A3"].value, sheet["B2"].value, sheet["C2"].value] == ["=1+<b>", "=cmd", 6000]
    with zipfile.ZipFile(tmp_path / "all.xlsx") as archive:
        assert not any(b"<f>" in archive.read(name) for name in archive.namelist())
    openpyxl.Workbook().save(tmp_path / "mine.xlsx")
    assert "is no workbook of this command" in run(held, "--workbook mine.xlsx").stderr
