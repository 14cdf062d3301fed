import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import tailparity as tp
from tailparity.cli import app


@pytest.mark.parametrize(
    ("options", "model", "measure"),
    [
        ("--model nig --measure es --level 0.95", tp.MGHypEstimator(), tp.ExpectedShortfall(0.95)),
        (
            "--model vg --skew --measure var --level 0.99 --centered --half-life 300",
            tp.MGHypEstimator("vg", True, half_life=300),
            tp.ValueAtRisk(0.99, centered=True),
        ),
        (
            "--model gaussian --measure volatility --shrinkage 0.2",
            tp.GaussianEstimator(shrinkage=0.2),
            tp.Volatility(),
        ),
    ],
)
def test_json_equals_the_library(allocate, prices, options, model, measure):
    report = json.loads(allocate(f"{options} --format json").stdout)
    returns, level = prices.pct_change()[1:], report["level"]
    expected = tp.risk_budgeting(model.fit(returns).distribution_, measure)
    assert report["weights"] == pytest.approx(expected.weights.to_dict())
    assert report["shares"] == pytest.approx(dict.fromkeys(prices, 1 / 3))
    assert report["risk"] == pytest.approx(expected.risk)
    assert report["fit"]["loglik"] == pytest.approx(model.loglik_)
    normal = tp.GaussianEstimator(shrinkage=model.shrinkage, half_life=model.half_life).fit(returns)
    for key, fit in (("fitted", model), ("gaussian", normal)):
        held = fit.distribution_.portfolio(expected.weights)
        tail = {"var": held.value_at_risk(level), "es": held.expected_shortfall(level)}
        assert report[key] == pytest.approx(tail)


ES = tp.ExpectedShortfall(0.95)


@pytest.mark.parametrize(
    ("options", "model", "horizon"),
    [
        ("comfort", tp.ComfortEstimator(), 1),
        ("comfort-t --two-step", tp.ComfortEstimator("t", method="two-step"), 1),
        (
            "comfort-t --volatility gjr --correlation dcc --innovations empirical --horizon 3",
            tp.ComfortEstimator("t", False, "gjr", "dcc", "empirical", mean="sample"),
            3,
        ),
        ("t --horizon 3", tp.MGHypEstimator("t", mean="sample"), 3),
        ("filtered --horizon 2", tp.FilteredEstimator(), 2),
        ("ica", tp.ICAEstimator(), 1),
        ("ica-nig --skew", tp.ICAEstimator("nig"), 1),
        ("empirical --half-life 200", tp.EmpiricalEstimator(half_life=200), 1),
    ],
)
def test_models(allocate, prices, options, model, horizon):
    report = json.loads(allocate(f"--model {options} --format json").stdout)
    fit = model.fit(prices.pct_change()[1:])
    expected = tp.risk_budgeting(fit.forecast(horizon) if horizon > 1 else fit.distribution_, ES)
    assert report["weights"] == pytest.approx(expected.weights.to_dict(), rel=1e-4)
    assert report["risk"] == pytest.approx(expected.risk, rel=1e-4)
    assert f"{report['risk']:.4%}" in allocate(f"--model {options}").stdout


LIMITS = tp.Constraints(
    {"AAPL": 0.1, "AMD": 0.3, "BAC": 0.1},
    0.6,
    groups={"tech": ["AAPL", "AMD"]},
    group_upper={"tech": 0.65},
    linear={"gap": ({"AAPL": 1, "BAC": -1}, -0.15, -0.1)},
    holdings=[0, 0.5, 0.5],
    max_turnover=0.9,
    turnover_penalty=1e-4,
)


@pytest.mark.filterwarnings("ignore::tailparity.ExpansionWarning")
@pytest.mark.parametrize(
    ("options", "rule"),
    [
        (
            "--rule naive --measure mad",
            lambda x: tp.naive_risk_parity(x, tp.MeanAbsoluteDeviation()),
        ),
        ("--rule equal --measure modified-es", lambda x: tp.equal_weights(x, tp.ModifiedES(0.95))),
        ("--measure modified-var", lambda x: tp.risk_budgeting(x, tp.ModifiedVaR(0.95))),
        ("--rule subset --measure worst", lambda x: tp.subset_risk_parity(x, tp.WorstLoss())),
        ("--rule subset-naive", lambda x: tp.subset_risk_parity(x, ES, naive=True)),
        ("--rule max-return --max-risk 0.05", lambda x: tp.maximum_return(x, ES, max_risk=0.05)),
        ("--target-risk 0.01", lambda x: tp.risk_budgeting(x, ES).scaled_to(0.01)),
        ("--short AMD --upper 0.9", lambda x: tp.risk_budgeting(x, ES, signs=[1, -1, 1])),
        (
            "--measure var --bandwidth 0.5 --method f1",
            lambda x: tp.risk_budgeting(x, tp.ValueAtRisk(0.95, bandwidth=0.5)),
        ),
        (
            "--rule equal --measure trimmed-es --outer-level 0.99",
            lambda x: tp.equal_weights(x, tp.TrimmedES(0.95, 0.99)),
        ),
        (
            "--rule min-risk --min-return 0.002 --lower none",
            lambda x: tp.minimum_risk(x, ES, min_return=0.002, constraints=tp.Constraints(None)),
        ),
        (
            "--group tech=AAPL,AMD --group bank=BAC --budget tech=1 --budget bank=1",
            lambda x: tp.risk_budgeting(x, ES, budgets=[1, 1, 2]),
        ),
        (
            "--lower 0.1 --lower AMD=0.3 --upper 0.6 --group tech=AAPL,AMD --group-upper tech=0.65 "
            "--linear AAPL=1,BAC=-1<=-0.1 --linear AAPL=1,BAC=-1>=-0.15 --holding AMD=0.5 "
            "--holding BAC=0.5 --max-turnover 0.9 --turnover-penalty 1e-4",
            lambda x: tp.risk_budgeting(x, ES, constraints=LIMITS),
        ),
    ],
)
def test_rules(allocate, prices, options, rule):
    report = json.loads(allocate(f"--model empirical {options} --format json").stdout)
    expected = rule(tp.Empirical(prices.pct_change()[1:]))
    assert report["weights"] == pytest.approx(expected.weights.to_dict(), abs=1e-7)
    assert [report["risk"], report["cash"]] == pytest.approx([expected.risk, expected.cash])
    assert report["budgets_met"] == expected.budgets_met
    assert len(report["binding"]) == len(expected.binding)


def test_a_missed_budget_and_a_frontier_are_shown(allocate):
    shown = allocate("--upper 0.35").stdout
    assert all(words in shown for words in ("Budget", "not met", "AAPL <= 0.35"))
    points = json.loads(allocate("--rule frontier --points 3 --format json").stdout)["frontier"]
    assert [point["weights"]["AMD"] for point in points][2] == pytest.approx(1)
    assert f"{points[1]['risk']:.4%}" in allocate("--rule frontier --points 3").stdout
    assert allocate("--upper 0.3").exit_code == 1


def test_the_risk_of_money_by_observed_factors(allocate, prices, stocks, tmp_path):
    stocks[["MSFT", "JPM"]].to_csv(tmp_path / "factors.csv")
    options = f"--holding AAPL=60000 --holding BAC=-2500 --factors {tmp_path / 'factors.csv'}"
    report = json.loads(allocate(f"{options} --format json", command="risk").stdout)
    returns = prices.pct_change()[1:]
    law, model = (
        tp.MGHypEstimator().fit(returns).distribution_,
        tp.regression_loadings(returns, stocks[["MSFT", "JPM"]]),
    )
    expected = tp.factor_risk_contributions(law, [60000, 0, -2500], model, ES)
    assert report["factors"]["shares"] == pytest.approx(expected.shares.to_dict())
    assert report["fitted"]["es"] == pytest.approx(expected.risk)
    shown = allocate(options, command="risk").stdout
    assert all(
        x in shown for x in ("60,000.00", f"{expected.risk:,.2f}", f"{expected.residual:,.2f}")
    )


def test_factor_rules(allocate):
    options = "--pca 2 --rule factor-parity --budget PC1=70% --budget PC2=0.3 --format json"
    report = json.loads(allocate(options).stdout)["factors"]
    assert report["shares"] == pytest.approx({"PC1": 0.7, "PC2": 0.3})
    options = "--pca 2 --rule min-concentration --index gini --lower none --format json"
    assert [*json.loads(allocate(options).stdout)["factors"]["shares"].values()] == pytest.approx(
        [0.5] * 2
    )
    assert "only approached" in allocate("--pca 2 --rule factor-parity --upper 0.35").stdout


def test_backtest(allocate, prices):
    prices.iloc[:600, 1] = np.nan
    options = "--window 250 --step monthly --cost-bps 10 --max-turnover 0.1 --upper 0.7"
    report = json.loads(allocate(f"{options} --format json", command="backtest").stdout)
    limits = tp.Constraints(upper=0.7, max_turnover=0.1)
    strategies = {"parity": tp.Strategy(tp.MGHypEstimator(), constraints=limits)}
    run = tp.walk_forward(
        prices.pct_change()[1:], strategies, window=250, step="monthly", cost_bps=10
    )
    expected = run.summary().loc["parity"]
    assert report["performance"]["parity"] == pytest.approx(expected.to_dict(), rel=1e-6)
    assert f"{expected['sharpe']:.3f}" in allocate(options, command="backtest").stdout


def test_backtest_of_forecasts(allocate, prices):
    options = "--forecasts --model gaussian --level 0.99 --holding AAPL=3 --holding BAC=1"
    report = json.loads(allocate(f"{options} --format json", command="backtest").stdout)
    run = tp.backtest_risk(
        prices.pct_change()[1:], tp.GaussianEstimator(), [3, 0, 1], window=500, step=21
    )
    assert report["forecasts"] == pytest.approx(run.summary().to_dict())
    assert run.summary()["traffic_light"] in allocate(options, command="backtest").stdout
    with_cash = allocate(f"{options} --cash 5 --format json", command="backtest")
    assert json.loads(with_cash.stdout) == report
    assert "--holding needs" in allocate(f"{options} --upper 0.5", command="backtest").stderr
    assert "Kupiec" in allocate("--forecasts --model empirical", command="backtest").stdout


def test_fit_ranks_the_families_and_saves_the_best(allocate, prices, tmp_path):
    law = tmp_path / "law.json"
    result = allocate(f"--save {law} --start 2021 --assets BAC,AMD --format json", command="fit")
    returns = prices.pct_change()["2021":][["BAC", "AMD"]]
    best = tp.compare_families(returns).iloc[0]
    assert result.stderr.startswith("Read prices: 501 daily returns of 2 assets, 2021-01-04 to")
    assert json.loads(result.stdout)["families"][0]["bic"] == pytest.approx(best["bic"])
    assert tp.load(law).logpdf(returns).sum() == pytest.approx(best["loglik"])
    alone = CliRunner().invoke(app, ["risk", "--law", str(law), "--format", "json"])
    assert json.loads(alone.stdout)["risk"] == pytest.approx(
        tp.load(law).portfolio(0.5).expected_shortfall(0.95)
    )
    assert "persistence" in allocate("--model comfort", command="fit").stdout


def test_tomorrow_s_job_only_updates(allocate, prices, tmp_path):
    law, returns = tmp_path / "law.json", prices.pct_change()[1:]
    allocate(f"--model comfort --save {law}", prices[:-5], "fit")
    assert "must reach back" in allocate(f"--law {law}", prices[-4:]).stderr
    assert "these are weekly" in allocate(f"--law {law}", prices.resample("W").last()[-3:]).stderr
    report = json.loads(allocate(f"--law {law} --save {law} --format json", prices[-20:]).stdout)
    expected = tp.ComfortEstimator().fit(returns[:-5]).update(returns[-5:]).distribution_
    assert report["risk"] == pytest.approx(tp.risk_budgeting(expected, ES).risk)
    assert tp.load(law).common_shock.index[-1] == prices.index[-1]


def test_a_saved_law_keeps_to_its_own_kind_of_returns(allocate, prices, tmp_path):
    law = tmp_path / "law.json"
    for model in ("comfort", "nig"):
        allocate(f"--model {model} --resample weekly --save {law}", prices[:"2021-06-30"], "fit")
        for options, message in (
            ("", "of weekly returns, and these are daily"),
            ("--resample weekly --log", "Drop --log"),
            ("--resample weekly --assets AMD,BAC", "Choose the law's with --assets"),
        ):
            assert message in allocate(f"--law {law} {options}").stderr
        assert allocate(f"--law {law} --resample weekly").exit_code == 0
    alone = ["risk", "--law", str(law)]
    assert "from weekly returns to 2021-06-25" in CliRunner().invoke(app, alone).stdout
    assert "--start needs a file" in CliRunner().invoke(app, [*alone, "--start", "2020"]).stderr


def test_a_revised_price_is_noticed(allocate, prices, tmp_path):
    law, wrong = tmp_path / "law.json", prices[:-1].copy()
    wrong.iloc[-1, 1] *= 1.1
    allocate(f"--model comfort --skew --save {law}", wrong, "fit")
    assert "Warning" not in allocate(f"--law {law}", wrong.round(4)).stderr
    true = prices["AMD"].pct_change().iloc[-2]
    assert (
        f"AMD has a return of {true:.2%} at {wrong.index[-1]:%F}" in allocate(f"--law {law}").stderr
    )


@pytest.mark.parametrize("option", ["--save", "--report"])
def test_prices_are_never_written_over(allocate, prices, tmp_path, option):
    assert "Use another name" in allocate(f"{option} {tmp_path / 'prices.csv'}").stderr
    assert (tmp_path / "prices.csv").read_text() == prices.to_csv()


def test_cash_is_part_of_the_wealth(allocate):
    options = "--holding AAPL=6 --holding AMD=-6 --cash 10 --target-risk 0.01 --format json"
    report = json.loads(allocate(options).stdout)
    after = np.add([*report["trades"].values()], [6, -6, 0])
    assert after == pytest.approx([10 * x for x in report["weights"].values()])


def test_monthly_factors_meet_resampled_prices(allocate, prices, tmp_path):
    months = prices[["BAC"]].resample("MS").last().pct_change()[1:].add_prefix("Own ")
    months.to_csv(path := tmp_path / "factors.csv")
    options = f"--resample monthly --factors {path} --factor-kind returns --holding BAC=1"
    report = json.loads(allocate(f"{options} --format json", command="risk").stdout)
    assert report["factors"]["exposures"]["Own BAC"] == pytest.approx(1)


def test_a_backtest_says_what_gaps_do_to_it(allocate, prices):
    prices.loc["2022-03-16", "AMD"] = np.nan
    for missing, message in (
        ("raise", "AMD at 2022-03-16, and go on later"),
        ("drop", "one calendar of 998 rows"),
        ("em", "Drop --missing em"),
    ):
        assert message in allocate(f"--step 250 --missing {missing}", command="backtest").stderr


def test_trades_in_money_as_csv(allocate, prices):
    table = prices.rename(columns={"BAC": "=1+1"})
    result = allocate("--holding AAPL=700 --holding AMD=300 --format csv", table)
    found = pd.read_csv(io.StringIO(result.stdout), index_col="asset")
    assert found.index.tolist() == ["AAPL", "AMD", "'=1+1"]
    assert (found["trade"] + [700, 300, 0]).tolist() == pytest.approx(1000 * found["weight"])


@pytest.mark.parametrize(
    ("command", "options", "n_plots"),
    [
        ("fit", "--model t", 3),
        ("risk", "--model comfort --pca 2", 4),
        ("allocate", "--model empirical", 4),
        ("allocate", "--rule frontier --points 3", 1),
        ("backtest", "--step 250", 8),
        ("backtest", "--step 250 --forecasts --model gaussian", 1),
    ],
)
@pytest.mark.slow
def test_a_report_stands_alone_and_keeps_names_as_text(
    allocate, prices, tmp_path, command, options, n_plots
):
    table = prices.set_axis(["<script>x</script>", r"$\oops$", "_b"], axis=1)
    result = allocate(f"{options} --report {tmp_path / 'r.html'} --format csv", table, command)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert len(pd.read_csv(io.StringIO(result.stdout))) >= 3
    assert page.count('src="data:image/png') == page.count("src=") == n_plots
    assert "<script" not in page
    assert "&lt;script&gt;x" in page


def test_table_shows_the_same_figures(allocate):
    budgets = "--budget AMD=1 --budget BAC=1 --budget AAPL=2"
    report, lines = (
        json.loads(allocate(f"{budgets} --format json").stdout),
        allocate(budgets).stdout,
    )
    rows = [line.split() for line in lines.splitlines()]
    assert [
        "AAPL",
        f"{report['weights']['AAPL']:.2%}",
        f"{report['risk'] / 2:.4%}",
        "50.00%",
    ] in rows
    assert [
        "95%",
        "ES",
        *(f"{report[x]['es']:.4%}" for x in ("fitted", "filtered", "gaussian")),
    ] in rows


def test_names_stay_text(allocate, prices):
    shown = allocate(table=prices.set_axis(["[red]x[/]", ":smile:", "a\x1b[2J"], axis=1)).stdout
    assert all(name in shown for name in ("[red]x[/]", ":smile:", r"a\x1b[2J"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model nigg", "Choose from comfort, comfort-gaussian, "),
        ("--measure cvar", "Did you mean 'es'?"),
        ("--model mixedts", "Did you mean 'ica'?"),
        ("--model t --volatility gjr", "--volatility needs --model comfort-t"),
        ("--model comfort --missing em", "--missing em needs --model t, gh, vg or the like"),
        ("--law absent.json", "absent.json: The file cannot be read"),
        ("--model ica --shrinkage 0.1", "--shrinkage needs"),
        ("--min-return 0", "--min-return needs --rule min-risk"),
        ("--rule max-return", "needs --max-risk"),
        ("--measure trimmed-es", "needs --outer-level"),
        ("--upper 0.5 --upper 0.4", "Cannot use --upper '0.4'"),
        ("--upper APPL=0.4", "unknown: APPL"),
        ("--rule factor-parity", "needs --factors FILE or --pca K"),
        ("--pca 4", "have 3 components"),
        ("--group tech", "as in --group"),
        ("--linear AAPL=1<0", "Write it as"),
        ("--max-turnover 0.1", "as in --holding"),
        ("--upper 40", "Did you mean 0.4?"),
        ("--target-risk 1000", "Divide it by the wealth"),
        ("--holding AAPL=900 --max-turnover 500", "--max-turnover is a fraction"),
        ("--holding AAPL=1 --max-turnover 0.1 --target-risk 0.01", "does not scale afterwards"),
        ("--holding AAPL=900 --holding AMD=-900", "Give the rest of it as --cash"),
        ("--holding AAPL=10 --holding AMD=8", "say so with --cash 0"),
        ("--holding AAPL=60,000", "a plain number"),
        ("--holding aapl=1", "unknown: aapl. Choose from AAPL"),
        ("--level 95", "Did you mean 0.95?"),
        ("--format xml", "Choose from table, json"),
        ("--model gaussian --skew", "--skew needs --model comfort-gaussian, t, gh or the like"),
        ("--budget AAPL", "as in --budget"),
        ("--budget APPL=1", "unknown: APPL"),
        ("--shrinkage much", "'ledoit-wolf'"),
        ("absent.csv", "absent.csv: The file cannot be read"),
    ],
)
def test_a_mistake_gets_one_line(allocate, options, message):
    result = allocate(options)
    (error,) = [line for line in result.stderr.splitlines() if not line.startswith("Read prices")]
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in error


def test_a_long_gap_is_dropped_only_on_request(allocate, prices):
    prices.loc["2020-03-02":"2020-03-20", "AMD"] = np.nan
    assert "AMD (16 rows, first 2020-03-02)" in allocate().stderr
    assert json.loads(allocate("--missing drop --format json").stdout)["data"]["n_rows"] == 983
    assert json.loads(allocate("--missing em --format json").stdout)["fit"]["n_rows"] == 999
    dropped = allocate("--step 250 --missing drop", command="backtest").stderr
    assert "gains and losses of 2020-03-02, 2020-03-03" in dropped


def test_warnings_go_to_standard_error(allocate, prices, tmp_path):
    prices.iloc[:4] = 1.0
    result = allocate("--format json")
    assert result.stderr.splitlines()[1].startswith("Warning: Left out 3 rows")
    assert json.loads(result.stdout)["fit"]["n_rows"] == 996
    allocate(f"--rule frontier --points 2 --report {tmp_path / 'r.html'}")
    assert "Left out 3 rows" in (tmp_path / "r.html").read_text("utf-8")
    without = json.loads(allocate("--format json", table=prices[3:]).stdout)
    assert json.loads(result.stdout)["gaussian"] == pytest.approx(without["gaussian"])


def test_no_solution_has_its_own_exit_code(allocate, prices):
    result = allocate(table=prices.assign(bill=np.cumprod(1.001 + 1e-5 * np.sin(np.arange(1000)))))
    assert result.exit_code == 1
    assert "100.0% bill" in result.stderr


@pytest.mark.slow
def test_installed_demo(tmp_path):
    command = [Path(sys.executable).with_name("tailparity"), "demo", "--format", "json"]
    report = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert report["shares"] == pytest.approx(dict.fromkeys(["S&P 500", "NASDAQ", "WTI"], 1 / 3))
    assert report["fitted"]["es"] > report["gaussian"]["es"]


def test_the_demo_takes_the_options_of_comfort():
    result = CliRunner().invoke(app, "demo --volatility gjr --half-life 250 --format json")
    assert result.exit_code == 0, result.stderr
    assert json.loads(result.stdout)["fit"]["volatility"] == "gjr"


def test_start_up_imports_no_numerical_library():
    code = (
        "import sys, tailparity.cli; print({'numpy', 'pandas', 'numba', 'rich'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
