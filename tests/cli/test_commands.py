import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import tailparity as tp
from tailparity.cli import app


@pytest.fixture
def prices(stocks):
    return (1 + stocks.iloc[:, :3]).cumprod()


@pytest.fixture
def allocate(prices, tmp_path):
    def run(options="", table=prices):
        table.to_csv(tmp_path / "prices.csv")
        return CliRunner().invoke(app, ["allocate", str(tmp_path / "prices.csv"), *options.split()])

    return run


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
    assert ["95%", "ES", f"{report['risk']:.4%}", f"{report['gaussian']['es']:.4%}"] in rows


def test_names_stay_text(allocate, prices):
    shown = allocate(table=prices.set_axis(["[red]x[/]", ":smile:", "a\x1b[2J"], axis=1)).stdout
    assert all(name in shown for name in ("[red]x[/]", ":smile:", r"a\x1b[2J"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model nigg", "Choose from gaussian, t, nig"),
        ("--measure cvar", "Choose from es, var, volatility. Did you mean 'es'?"),
        ("--level 95", "Did you mean 0.95?"),
        ("--format xml", "Choose from table, json"),
        ("--model gaussian --skew", "Drop --skew"),
        ("--budget AAPL", "as in --budget"),
        ("--budget APPL=1", "unknown: APPL"),
        ("--shrinkage much", "'ledoit-wolf'"),
        ("absent.csv", "absent.csv: The file cannot be read"),
    ],
)
def test_a_mistake_gets_one_line(allocate, options, message):
    result = allocate(options)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


def test_gaps_are_dropped_only_on_request(allocate, prices):
    prices.loc["2020-03-16", "AMD"] = np.nan
    assert "AMD (2 rows, first 2020-03-16)" in allocate().stderr
    assert json.loads(allocate("--missing drop --format json").stdout)["data"]["n_rows"] == 997


def test_warnings_go_to_standard_error(allocate, prices):
    prices.iloc[:4] = 1.0
    result = allocate("--format json")
    assert result.stderr.startswith("Warning: Left out 3 rows")
    assert json.loads(result.stdout)["fit"]["n_rows"] == 996
    without = json.loads(allocate("--format json", table=prices[3:]).stdout)
    assert json.loads(result.stdout)["gaussian"] == pytest.approx(without["gaussian"])


def test_no_solution_has_its_own_exit_code(allocate, prices):
    result = allocate(table=prices.assign(bill=np.cumprod(1.001 + 1e-5 * np.sin(np.arange(1000)))))
    assert result.exit_code == 1
    assert "100.0% bill" in result.stderr


def test_installed_demo(tmp_path):
    command = [Path(sys.executable).with_name("tailparity"), "demo", "--format", "json"]
    report = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert report["shares"] == pytest.approx(dict.fromkeys(["S&P 500", "NASDAQ", "WTI"], 1 / 3))
    assert report["fitted"]["es"] > report["gaussian"]["es"]


def test_start_up_imports_no_numerical_library():
    code = "import sys, tailparity.cli; print({'numpy', 'pandas', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
