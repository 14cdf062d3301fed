"""Workers and checkpoints change nothing in the result."""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import tailparity as tp
from tailparity._core.errors import collect_warnings


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks.iloc[:420, :3]


def run(returns, rule=tp.risk_budgeting, **options):
    """Run four blocks, with warm starts and a strategy that depends on its holdings."""
    limited = tp.Strategy(tp.MGHypEstimator(), constraints=tp.Constraints(max_turnover=1))
    strategies = {"free": tp.Strategy(tp.MGHypEstimator(), rule), "limited": limited}
    return tp.walk_forward(returns, strategies, window=250, **options)


@pytest.fixture(scope="module")
def assert_same(returns):
    expected = run(returns)

    def check(result):
        assert_frame_equal(result.returns, expected.returns, check_exact=True)
        for name, weights in expected.weights.items():
            assert_frame_equal(result.weights[name], weights, check_exact=True)

    return check


def dying_once(mark):
    """Return a rule that kills the first worker process to call it."""
    mark = str(mark)
    owner = os.getpid()

    def rule(law, measure):
        if os.getpid() != owner and not os.path.exists(mark):
            open(mark, "w").close()
            os._exit(1)
        return tp.risk_budgeting(law, measure)

    return rule


@pytest.mark.slow
def test_workers_of_which_one_dies(returns, assert_same, tmp_path):
    assert_same(run(returns, dying_once(tmp_path / "died"), n_jobs=2))
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_a_dask_cluster_in_which_a_worker_dies(returns, assert_same, tmp_path):
    from distributed import Client, LocalCluster  # here, since the import alone takes a while

    test_risk = partial(tp.backtest_risk, returns, tp.FilteredEstimator(), 0.3, window=100, step=50)
    expected = test_risk().value_at_risk
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert_same(run(returns, dying_once(tmp_path / "died"), n_jobs=-1))
        assert test_risk(n_jobs=-1).value_at_risk.equals(expected)
    assert (tmp_path / "died").exists()


KILLED = """
import os, signal, sys
import pandas as pd
import tailparity as tp

fits, fit = [], tp.MGHypEstimator.fit

def counted(model, rows):
    fits.append(1)
    if len(fits) == 120:
        os.kill(os.getpid(), signal.SIGKILL)
    return fit(model, rows)

tp.MGHypEstimator.fit = counted
limited = tp.Strategy(tp.MGHypEstimator(), constraints=tp.Constraints(max_turnover=1))
strategies = {"free": tp.Strategy(tp.MGHypEstimator()), "limited": limited}
tp.walk_forward(pd.read_pickle(sys.argv[1]), strategies, window=250, checkpoint=sys.argv[2])
"""


@pytest.mark.slow
def test_a_killed_run_resumes(returns, assert_same, tmp_path, monkeypatch):
    returns.to_pickle(tmp_path / "returns.pickle")
    command = [sys.executable, "-c", KILLED, tmp_path / "returns.pickle", tmp_path / "kept"]
    assert subprocess.run(command).returncode == -9
    fits = []
    fit = tp.MGHypEstimator.fit
    monkeypatch.setattr(tp.MGHypEstimator, "fit", lambda *given: fits.append(1) or fit(*given))
    assert_same(run(returns, checkpoint=tmp_path / "kept"))
    assert len(fits) == 70

    block = tmp_path / "kept" / "block-1.json"
    block.write_text(block.read_text().replace("0.3", "0.4", 1))
    assert_same(run(returns, checkpoint=tmp_path / "kept", n_jobs=1))
    assert len(fits) == 120


def test_an_interrupted_run_resumes_and_mends_a_damaged_block(returns, tmp_path, monkeypatch):
    """The quick twin of the test above, in one process and with a cheap model."""
    strategies = {"x": tp.Strategy(tp.GaussianEstimator(), measure=tp.Volatility())}
    again = partial(tp.walk_forward, returns[:360], strategies, window=250)
    expected = again().returns
    fits = []
    fit = tp.GaussianEstimator.fit

    def interrupted_fit(model, rows):
        fits.append(1)
        if len(fits) == 60:
            raise KeyboardInterrupt
        return fit(model, rows)

    monkeypatch.setattr(tp.GaussianEstimator, "fit", interrupted_fit)
    with pytest.raises(KeyboardInterrupt):
        again(checkpoint=tmp_path)
    assert_frame_equal(again(checkpoint=tmp_path).returns, expected, check_exact=True)
    assert len(fits) == 60 + 60  # all but the first block of 50

    block = tmp_path / "block-2.json"
    block.write_text(block.read_text().replace("0.", "1.", 1))
    assert_frame_equal(again(checkpoint=tmp_path).returns, expected, check_exact=True)
    assert len(fits) == 60 + 60 + 10


def test_another_run_s_checkpoint_is_refused(returns, tmp_path):
    def budgeted(share):
        return lambda law, measure: tp.risk_budgeting(law, measure, budgets=[share, 1, 1])

    again = partial(run, returns=returns, rule=budgeted(1), step=100, checkpoint=tmp_path)
    again()
    again(rule=budgeted(1), cost_bps=5)
    for change, message in (
        ({"returns": returns * (1 + 1e-15)}, "other data"),
        ({"step": 99}, "other settings"),
        ({"rule": budgeted(2)}, "other settings"),
    ):
        with pytest.raises(tp.InputError, match=message):
            again(**change)
    (tmp_path / "run.json").write_text('{"format": 2}')
    with pytest.raises(tp.InputError, match="from a newer release"):
        again()


class Capped:
    def __init__(self, cap):
        self.cap = cap

    def __call__(self, law, measure):
        return tp.minimum_risk(law, measure, constraints=tp.Constraints(upper=self.cap))


@pytest.mark.parametrize("make", [Capped, lambda cap: Capped(cap).__call__])
def test_a_checkpoint_knows_an_object_by_its_state(returns, tmp_path, make):
    again = partial(run, returns=returns, step=100, checkpoint=tmp_path)
    again(rule=make(0.4))
    again(rule=make(0.4))
    with pytest.raises(tp.InputError, match="other settings"):
        again(rule=make(0.5))


def test_a_checkpoint_of_format_1_opens(tmp_path, monkeypatch):
    returns = pd.DataFrame(np.arange(24).reshape(12, 2) * 7 % 11 - 5, columns=["a", "b"]) / 128
    strategies = {"x": tp.Strategy(tp.GaussianEstimator(), constraints=tp.Constraints(upper=0.9))}
    expected = tp.walk_forward(returns, strategies, window=8, step=2)
    folder = shutil.copytree(Path(__file__).with_name("format-1"), tmp_path / "kept")
    monkeypatch.setattr(tp.GaussianEstimator, "fit", None)
    assert_frame_equal(
        tp.walk_forward(returns, strategies, window=8, step=2, checkpoint=folder).returns,
        expected.returns,
    )


def test_progress_goes_to_standard_error(returns, capsys):
    run(returns, step=100, progress=True)
    shown = capsys.readouterr()
    assert (shown.out, "100%" in shown.err) == ("", True)


def test_a_folder_serves_one_run_at_a_time(returns, tmp_path):
    again = partial(tp.walk_forward, returns[:260], window=250, step=5, checkpoint=tmp_path / "a")
    other = {"x": tp.Strategy(tp.GaussianEstimator(), tp.equal_weights)}

    def rule(law, measure):
        with pytest.raises(tp.InputError, match="Another run is using"):
            again(other)
        return [1, 0, 0]

    with collect_warnings():  # the rule's state may not be known
        first = again({"x": tp.Strategy(tp.GaussianEstimator(), rule)})
    assert first.failures.empty
    assert sorted(x.name for x in (tmp_path / "a").iterdir()) == ["block-0.json", "run.json"]

    # Where the file system has no locks, a block may still come from another run.
    expected = again(other, checkpoint=tmp_path / "b").returns
    shutil.copy(tmp_path / "a" / "block-0.json", tmp_path / "b")
    assert_frame_equal(again(other, checkpoint=tmp_path / "b").returns, expected)
