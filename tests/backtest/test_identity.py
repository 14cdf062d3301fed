"""Equality, shared fits and checkpoints rest on all state."""

import json
import logging
import subprocess
import sys
import threading
from dataclasses import dataclass
from functools import lru_cache

import joblib
import numpy as np
import pytest
from arch.univariate import EWMAVariance
from pandas.testing import assert_frame_equal

import tailparity as tp
from tailparity._core.identity import identify


@pytest.fixture
def run(stocks, tmp_path):
    def walk(rule=tp.risk_budgeting, measure=tp.ExpectedShortfall(0.95), model=None):  # noqa: B008
        strategy = tp.Strategy(model or tp.GaussianEstimator(), rule, measure)
        options = {"window": 100, "step": 50, "checkpoint": tmp_path / "kept"}
        return tp.walk_forward(stocks.iloc[:200, :2], {"x": strategy}, **options).returns

    return walk


def test_models_that_print_alike_get_their_own_fits(stocks):
    strategies = {
        x: tp.Strategy(
            tp.ComfortEstimator("gaussian", volatility=EWMAVariance(x), method="two-step")
        )
        for x in (0.986, 0.994)
    }
    options = {"returns": stocks.iloc[:300, :2], "window": 290, "step": 10}
    both = tp.walk_forward(strategies=strategies, **options).weights
    alone = tp.walk_forward(strategies={0.994: strategies[0.994]}, **options).weights
    assert_frame_equal(both[0.994], alone[0.994])
    assert not both[0.986].equals(both[0.994])


RULES = {
    "a keyword's default": "def rule(law, measure, *, x=X): return [x, 1 - x]",
    "a global": "x = X\ndef rule(law, measure): return [x, 1 - x]",
    "a module's value": "config = type(np)('config')\nconfig.x = X\ndef rule(*_): return config.x",
    "a wrapped rule": "import functools\n@functools.wraps(tp.equal_weights)\n"
    "def rule(law, measure): return X",
    "a dict's factory": "import collections\nx = collections.defaultdict(lambda: X)\n"
    "def rule(*_): return x.default_factory()",
    "a generator's seed": "x = np.random.default_rng(int(100 * X))\n"
    "def rule(*_): return x.bit_generator.seed_seq.entropy / 100",
    "a helper": "def x(): return X\ndef rule(law, measure): return [x(), 1 - x()]",
    "a cached helper": "@cache\ndef x(): return X\ndef rule(law, measure): return [x(), 0.1]",
    "a call's body": "class R:\n def __call__(self, *_): return [X, 0.1]\n"
    " def __repr__(self): return 'R'\nrule = R()",
    "hidden state": "class R:\n def __call__(self, *_): return self.x\n"
    " def __repr__(self): return 'R'\nrule = R()\nrule.x = np.array([X, 0.1])",
    "a slot": "class R:\n __slots__ = ('x',)\n def __call__(self, *_): return self.x\n"
    "rule = R()\nrule.x = X",
    "a base's attribute": "class B: x = X\nclass R(B):\n def __call__(self, *_): return self.x\n"
    "rule = R()",
    "a dataclass's body": "@dataclass\nclass R:\n y: int = 1\n def __call__(self, *_): return X\n"
    "rule = R()",
    "a field's default": "@dataclass\nclass R:\n x: float = X\n"
    " def __call__(self, *_): return self.x\nrule = R()",
    "a law": "own = tp.Gaussian(0, np.diag([X, 1]))\n"
    "def rule(law, measure): return tp.risk_budgeting(own, measure).weights.values",
    "a circle": "class R:\n def __call__(self, *_): return self.me.x\n"
    "rule = R()\nrule.me, rule.x = rule, X",
    "a logger and a list of calls": "log, calls = logging.getLogger('x'), []\n"
    "def rule(*_):\n log.debug('x')\n calls.append(1)\n return X",
}


def make_rule(source, value):
    names = {"np": np, "tp": tp, "dataclass": dataclass, "cache": lru_cache, "logging": logging}
    exec(source.replace("X", str(value)), names := names | {"__name__": __name__})
    return names["rule"]


@pytest.mark.parametrize("change", RULES)
def test_a_checkpoint_notices_any_change_of_a_rule(run, monkeypatch, change):
    expected = run(used := make_rule(RULES[change], 0.25))
    with pytest.raises(tp.InputError, match="other settings"):
        run(make_rule(RULES[change], 0.5))
    monkeypatch.setattr(tp.GaussianEstimator, "fit", None)
    for rule in used, make_rule(RULES[change], 0.25):
        assert_frame_equal(run(rule), expected)


def test_the_checksum_is_the_same_in_another_process():
    source = "class R:\n names = {'a', 'b', 'c'}\n def __call__(self, x): return x in {'p', 'q'}\n"
    exec(source, names := {"__name__": "__main__"})
    script = f"from tailparity._core.identity import identify\n{source}print(identify(R()))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == str(
        identify(names["R"]())
    )


class Scaled(tp.ExpectedShortfall):
    def __init__(self, factor):
        super().__init__(0.95)
        vars(self)["factor"] = factor


class Own(tp.Measure):
    name = "own"

    def __init__(self, p):
        self._p = p

    def function(self, law):
        return law.shortfall_function(self._p)


@pytest.mark.parametrize("kind", [Scaled, Own])
def test_measures_that_differ_in_an_attribute(run, kind):
    assert kind(0.1) == kind(0.1) != kind(0.2)
    assert len({kind(0.1), kind(0.1), kind(0.2)}) == 2
    run(measure=kind(0.1))
    with pytest.raises(tp.InputError, match="other settings"):
        run(measure=kind(0.2))


def test_what_a_model_had_learnt_does_not_count(run, stocks):
    assert_frame_equal(run(), run(model=tp.GaussianEstimator().fit(stocks)))


def test_state_that_cannot_be_known_is_never_resumed(run):
    lock = threading.Lock()

    def rule(law, measure):
        return 0.25 if lock.locked() else 0.5

    with pytest.warns(tp.BacktestWarning, match="hold a lock, whose state cannot be known"):
        first = run(rule)
    with lock, pytest.warns(tp.BacktestWarning, match="no run resumes"):
        assert not run(rule).equals(first)


def test_a_checkpoint_without_all_state_resumes_with_a_warning(run, tmp_path, monkeypatch):
    rule = make_rule(RULES["a keyword's default"], 0.25)
    expected, path = run(rule), tmp_path / "kept" / "run.json"
    path.write_text(
        json.dumps({k: x for k, x in json.loads(path.read_text()).items() if k != "state"})
    )
    monkeypatch.setattr(tp.GaussianEstimator, "fit", None)
    with pytest.warns(tp.BacktestWarning, match="does not record all state"):
        assert_frame_equal(run(rule), expected)
    with pytest.raises(tp.InputError, match="other settings"):
        run()


def test_a_run_that_fails_everywhere_leaves_nothing(run, stocks, tmp_path):
    with pytest.raises(tp.InputError, match="failed in every window"):
        run(lambda *_: [1, 2, 3])
    hopeless = tp.Strategy(tp.GaussianEstimator(), lambda *_: [1, 2, 3])
    for weights in hopeless, [1, 2, 3]:
        with pytest.raises(tp.InputError):
            tp.backtest_risk(
                stocks, tp.GaussianEstimator(), weights, window=990, checkpoint=tmp_path / "r"
            )
    assert not [*tmp_path.iterdir()]
    assert len(run()) == 100


@pytest.mark.parametrize("content", ['{"format": 1, "mine": true}', "notes"])
def test_someone_else_s_run_file_stays(run, tmp_path, content):
    (tmp_path / "kept").mkdir()
    (tmp_path / "kept" / "run.json").write_text(content)
    with pytest.raises(tp.InputError, match="is no checkpoint"):
        run()
    assert (tmp_path / "kept" / "run.json").read_text() == content


def test_a_backend_that_cannot_serve(stocks):
    with joblib.parallel_config("multiprocessing"), pytest.raises(tp.InputError, match="loky"):
        tp.backtest_risk(stocks, tp.GaussianEstimator(), 1, window=990, n_jobs=2)
