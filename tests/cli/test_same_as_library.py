"""For every kind of model, each subcommand gives the figures that the library gives."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import tailparity as tp
from tailparity._core.registry import registry_entries
from tailparity.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::tailparity.TailparityWarning")

ES = tp.ExpectedShortfall(0.95)
HELD = {"JPM": 6000, "KO": -2000}
HOLDINGS = "--holding JPM=6000 --holding KO=-2000"
# One of each class of estimator, built as a user of the library would.
MODELS = {
    "filtered": tp.FilteredEstimator,
    "gaussian": tp.GaussianEstimator,
    "empirical": tp.EmpiricalEstimator,
    "nig": tp.MGHypEstimator,
    "comfort-t": lambda **options: tp.ComfortEstimator("t", **options),
    "ica-nig": lambda **options: tp.ICAEstimator("nig", skew=False, **options),
}
assert tp.Strategy  # its import registers all built-in names
ALL_NAMES = sorted(registry_entries("model"))


@pytest.fixture(scope="module")
def folder(stocks, tmp_path_factory):
    """Prices with two holidays, on which the library and the command must agree too."""
    path = tmp_path_factory.mktemp("same")
    returns = stocks[[*HELD]][-260:].copy()
    returns.iloc[[50, 230]] = 0
    (1 + returns).cumprod().to_csv(path / "prices.csv")
    (path / "held.csv").write_text("ticker,value\nJPM,6000\nKO,-2000\ncash,1000\n")
    return path


@pytest.fixture(scope="module")
def returns(folder):
    return tp.read_returns(folder / "prices.csv")


@pytest.fixture
def command(folder, monkeypatch):
    monkeypatch.chdir(folder)

    def run(line):
        name, *options = line.split()
        result = CliRunner().invoke(app, [name, "prices.csv", *options, "--format", "json"])
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return run


@pytest.mark.parametrize("name", ALL_NAMES)
@pytest.mark.slow
def test_every_registered_model_gives_the_same_book(command, returns, name):
    found = command(f"book --positions held.csv --model {name} --horizon 1 --backtest 0")
    model = registry_entries("model")[name]()
    report = tp.read_book("held.csv").report(returns, model, horizons=[1], backtest=0)
    pd.testing.assert_frame_equal(pd.DataFrame(found["risk"]), report.risk)


@pytest.mark.parametrize("name", MODELS)
def test_book(command, returns, name):
    found = command(f"book --positions held.csv --model {name} --horizon 3 --backtest 50")
    report = tp.read_book("held.csv").report(returns, MODELS[name](), horizons=[3], backtest=50)
    expected = report.to_dict()
    for key in ("risk", "positions", "stress", "worst"):
        pd.testing.assert_frame_equal(pd.DataFrame(found[key]), pd.DataFrame(expected[key]))
    assert found["backtest"]["fz_score"] == pytest.approx(expected["backtest"]["fz_score"])
    assert (found["n_rows"], found["mean"]) == (expected["n_rows"], "sample")


@pytest.mark.parametrize("name", MODELS)
def test_fit_and_a_saved_law(command, returns, name, tmp_path):
    found = command(f"fit --model {name} --end 2022-11 --save {tmp_path}/law.json")
    forecast = tp.Forecast.fit(returns[:"2022-11"], MODELS[name](), default_mean="fitted")
    parameters = forecast.model.summary().parameters
    assert pd.DataFrame(found["parameters"]).T.to_numpy() == pytest.approx(parameters.to_numpy())

    found = command(f"risk --law {tmp_path}/law.json {HOLDINGS}")
    loaded = tp.Forecast.load(tmp_path / "law.json", returns, default_mean="fitted")
    for later in (forecast.update(returns), loaded):
        assert found["risk"] == pytest.approx(tp.risk_contributions(later.law(), HELD, ES).risk)


@pytest.mark.parametrize("name", MODELS)
def test_risk_over_a_horizon(command, returns, name):
    found = command(f"risk --model {name} {HOLDINGS} --horizon 2")
    table = tp.Forecast.fit(returns, MODELS[name]()).compare(HELD, 0.95, horizon=2)
    assert len(table) == 3
    for key, tail in table.iterrows():
        assert found[key] == pytest.approx(tail.to_dict())


@pytest.mark.parametrize("name", MODELS)
def test_allocate(command, returns, name):
    for options, default_mean, rule in (
        ("", "fitted", tp.risk_budgeting),
        (
            "--rule max-ratio --risk-free=-0.0009",
            "sample",
            lambda *x: tp.maximum_ratio(*x, -0.0009),
        ),
    ):
        found = command(f"allocate --model {name} {options}")
        law = tp.Forecast.fit(returns, MODELS[name](), default_mean=default_mean).law()
        expected = rule(law, ES)
        assert found["weights"] == pytest.approx(expected.weights.to_dict())
        assert found["expected_return"] == pytest.approx(expected.expected_return)


@pytest.mark.parametrize("name", MODELS)
def test_backtests(command, returns, name):
    days = returns[returns.any(axis=1)]
    schedule = {"window": 200, "step": 60}
    found = command(f"backtest --model {name} --window 200 --step 60")
    run = tp.walk_forward(days, {"parity": tp.Strategy(MODELS[name]())}, **schedule)
    assert found["performance"]["parity"]["sharpe"] == pytest.approx(run.summary()["sharpe"].item())

    found = command(f"backtest --model {name} --window 200 --step 60 --forecasts {HOLDINGS}")
    test = tp.backtest_risk(days, MODELS[name](), HELD, level=0.95, **schedule)
    assert found["forecasts"]["fz_score"] == pytest.approx(test.summary()["fz_score"])


def test_demo():
    from tailparity.io import demo_returns

    result = CliRunner().invoke(app, ["demo", "--model", "gaussian", "--format", "json"])
    law = tp.Forecast.fit(demo_returns(), tp.GaussianEstimator()).law()
    weights = [*json.loads(result.stdout)["weights"].values()]
    assert np.array(weights) == pytest.approx(tp.risk_budgeting(law, ES).weights.to_numpy())


def test_saving_keeps_the_fitted_mean_whatever_the_job(command, returns, tmp_path):
    command(f"allocate --rule min-risk --min-return -1 --save {tmp_path}/law.json")
    own = tp.MGHypEstimator().fit(returns).distribution_.mean()
    assert tp.load(tmp_path / "law.json").mean().to_numpy() == pytest.approx(own.to_numpy())
