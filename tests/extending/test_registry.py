"""A user's classes in saved files and in the command."""

import json
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import tailparity as tp
from tailparity._core.registry import registry_entries
from tailparity.cli import app

pytestmark = pytest.mark.usefixtures("_own_registry")


@pytest.fixture
def saveable(user):
    class Saveable(user.LaplaceWithVaR):
        def saved_form(self):
            return {"covariance": self.cov()}

    return Saveable


@pytest.fixture
def command(returns, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    returns.to_csv("returns.csv")

    def run(line, code=0):
        name, *options = line.split()
        result = CliRunner().invoke(app, [name, "returns.csv", *options, "--format", "json"])
        assert result.exit_code == code, (result.stderr, result.exception)
        return result.stderr if code else json.loads(result.stdout)

    return run


def test_a_law_is_saved_once_it_is_registered(saveable, returns, tmp_path):
    law = saveable(returns.cov())
    path = tmp_path / "law.json"
    with pytest.raises(tp.InputError, match=r"@register\('law', 'Saveable'\)"):
        tp.save(law, path)
    assert not path.exists()
    tp.register("law", "own")(saveable)
    tp.save(law, path)
    assert type(tp.load(path)) is saveable
    pd.testing.assert_frame_equal(tp.load(path).cov(), law.cov(), check_exact=True)
    del registry_entries("law")["own"]
    with pytest.raises(tp.InputError, match=r"holds a own.*import the module"):
        tp.load(path)


def test_a_saved_form_may_hold_laws_and_plain_values(user, returns, scenarios, tmp_path):
    @tp.register("law", "Holder")
    class Holder(user.Laplace):
        def __init__(self, **form):
            super().__init__(returns.cov())
            self.form = form

        def saved_form(self):
            return self.form

    plain = {"text": "a", "count": 3, "nothing": None, "options": {"flag": True}}
    tp.save(
        Holder(laws=[scenarios], mean=returns.mean(), matrix=np.eye(2), **plain), tmp_path / "x"
    )
    form = tp.load(tmp_path / "x").form
    assert form.pop("laws") == [scenarios]
    assert form.pop("mean").equals(returns.mean())
    assert form.pop("matrix").tolist() == [[1, 0], [0, 1]]
    assert form == plain


@pytest.mark.parametrize(
    ("kind", "name", "thing", "fault"),
    [
        ("rule", "parity", tp.minimum_risk, "already"),
        ("rule", "parity", partial(tp.risk_budgeting, method="f2"), "already"),
        ("model", "nig", partial(tp.MGHypEstimator, "t"), "already"),
        ("measure", "own", tp.Volatility(), "is no measure"),
        ("law", "own", tp.Volatility, "is no law"),
        ("solver", "own", tp.minimum_risk, "kind"),
        ("rule", "", tp.minimum_risk, "under a word"),
    ],
)
def test_refusals(kind, name, thing, fault):
    with pytest.raises(tp.InputError, match=fault):
        tp.register(kind, name)(thing)


def test_a_definition_may_run_again():
    for version in range(2):

        @tp.register("rule", "own")
        def own(law, measure, version=version):
            return version

    assert registry_entries("rule")["own"](None, None) == 1


def test_a_model_and_a_saved_law_in_the_command(command, saveable, returns):
    @tp.register("model", "own")
    class Own(tp.LawEstimator):
        def __init__(self, half_life=None):
            self.half_life = half_life

        def estimate(self, returns, weights):
            return saveable(returns.T * weights @ returns)

    tp.register("law", "own")(saveable)
    expected = tp.risk_budgeting(Own(50).fit(returns).distribution_, tp.ExpectedShortfall(0.95))
    for options in ("--model own --half-life 50 --save law.json", "--law law.json"):
        output = command(f"allocate {options}")
        assert output["weights"] == pytest.approx(expected.weights.to_dict())
        assert output["fitted"]["es"] == pytest.approx(expected.risk)
    assert "--skew needs --model" in command("allocate --model own --skew", 2)


def test_a_measure_and_a_rule_in_the_command(command, user, scenarios):
    tp.register("measure", "fourth")(user.FourthNorm)

    @tp.register("rule", "first")
    def first(given_law, given_measure, *, constraints=None):
        return (
            tp.RiskProblem(given_law, given_measure, constraints).nearest([1, 0, 0, 0, 0]).weights
        )

    options = "--model empirical --measure fourth --rule first --upper 0.6"
    output = command(f"allocate {options}")
    weights = [0.6, 0.1, 0.1, 0.1, 0.1]
    assert [*output["weights"].values()] == pytest.approx(weights)
    expected = tp.risk_contributions(scenarios, weights, user.FourthNorm())
    assert output["risk"] == pytest.approx(expected.risk)
    assert [*command(f"backtest {options} --window 250")["performance"]] == ["first", "1/n"]
    assert "--centered needs --measure" in command(f"allocate {options} --centered", 2)


def test_a_measure_without_shares_in_the_command(command, measure_of):
    squares = measure_of(lambda law: tp.smooth_risk(lambda w: (w @ w, 2 * w), law, convex=True))
    tp.register("measure", "squares")(type(squares))
    options = "allocate --model empirical --measure squares"
    output = command(f"{options} --rule min-risk")
    assert output["risk"] == pytest.approx(0.2)
    assert output["shares"] is None
    assert "0.2" in CliRunner().invoke(app, f"{options} --rule min-risk returns.csv").stdout
    assert "not homogeneous" in command(options, 2)


@pytest.mark.parametrize(
    ("kind", "thing"), [("measure", lambda power: None), ("rule", lambda law, risk, power: None)]
)
def test_a_parameter_that_the_command_cannot_give(command, kind, thing):
    tp.register(kind, "own")(thing)
    assert f"--{kind} own needs power" in command(f"allocate --{kind} own", 2)


def test_the_command_imports_entry_points(command, tmp_path, monkeypatch):
    (tmp_path / "own_rules.py").write_text(
        "import tailparity as tp\ntp.register('rule', 'flat')(tp.equal_weights)"
    )
    (tmp_path / "own-1.dist-info").mkdir()
    (tmp_path / "own-1.dist-info/METADATA").write_text("Name: own\nVersion: 1")
    (tmp_path / "own-1.dist-info/entry_points.txt").write_text("[tailparity]\nown = own_rules")
    monkeypatch.syspath_prepend(tmp_path)
    output = command("allocate --model empirical --rule flat")
    del sys.modules["own_rules"]
    assert [*output["weights"].values()] == [0.2] * 5
