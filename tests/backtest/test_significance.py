"""Intervals of differences between strategies, and the best of several."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tailparity as tp
from tailparity.backtest._significance import expected_maximum, probabilistic_sharpe


def hold_each(values):
    """Return a backtest with one strategy for each column, which holds only that."""
    returns = pd.DataFrame(values, pd.bdate_range("2020", periods=len(values))).add_prefix("x")
    return tp.walk_forward(returns, {name: name for name in returns}, window=2, step=5000)


@pytest.fixture(scope="module")
def run():
    return hold_each(np.random.default_rng(0).normal([0, 8e-4, 0], [0.01, 0.01, 0.02], (1002, 3)))


def test_differences_are_those_of_the_summary(run):
    summary = tp.performance(run.returns, level=0.9, risk_free=1e-4).iloc[:, :-1]
    table = run.differences("x0", summary.columns, tail_level=0.9, risk_free=1e-4, n_samples=1)
    assert_allclose(table["difference"], (summary[1:] - summary.iloc[0]).stack())
    assert "too narrow" in table.loc[("x1", "es"), "note"]
    assert table.loc[("x1", "sharpe"), "note"] == ""


def test_intervals_have_the_width_of_normal_theory(run):
    table = run.differences("x0", ["mean", "volatility", np.median], level=0.9, n_samples=400)
    widths = (table["upper"] - table["lower"])["x2"]
    error = np.hypot(0.01, 0.02) / 1000**0.5 * np.sqrt([1, 1 / 2, np.pi / 2])
    assert_allclose(widths, 2 * stats.norm.ppf(0.95) * error, rtol=0.25)


def test_a_ruined_strategy_has_only_a_sharpe_ratio():
    values = np.random.default_rng(0).normal(0, 0.01, (60, 2))
    values[40, 1] = -1
    with pytest.warns(tp.BacktestWarning, match="loses everything"):
        run = hold_each(values)
    table = run.differences("x0", ["sharpe", "var"], n_samples=20)
    assert table["difference"].isna().tolist() == [False, True]
    assert "ruined" in table["note"].iloc[1]


@pytest.mark.parametrize(("n_trials", "expected"), [(100, 0.9004), (46, 0.9505)])
def test_the_paper_s_example(n_trials, expected):
    """Bailey and López de Prado's: a ratio of 2.5 in five years, from trials of variance 1/2."""
    hurdle = (0.5 / 250) ** 0.5 * expected_maximum(n_trials)
    assert round(probabilistic_sharpe(2.5 / 250**0.5, hurdle, 1250, -3, 10), 4) == expected


def test_the_best_of_independent_strategies(run):
    ratios = run.summary()["sharpe"]
    best = run.deflated_sharpe(n_samples=1000)
    assert (best["strategy"], best["n_trials"]) == (ratios.idxmax(), 3)
    assert best["sharpe"] == pytest.approx(ratios.max())
    assert best["expected_maximum"] == pytest.approx(0.8463 * ratios.std(), rel=0.01)
    single = stats.norm.cdf(ratios.max() * (1000 / 252) ** 0.5)
    assert best["pvalue"] == pytest.approx(1 - single**3, abs=0.02)

    alone = run.deflated_sharpe([ratios.idxmax()], n_samples=1000)
    assert alone["deflated_sharpe"] == pytest.approx(single, abs=0.002)
    many = run.deflated_sharpe(n_trials=30, n_samples=1000)
    assert many["pvalue"] == pytest.approx(1 - (1 - best["pvalue"]) ** 10)
    assert many["deflated_sharpe"] < best["deflated_sharpe"] < alone["deflated_sharpe"]


def test_bad_options_are_refused(run):
    with pytest.raises(tp.InputError, match="Did you mean 'sharpe'"):
        run.differences("x0", "sharp")
    with pytest.raises(tp.InputError, match="a name of its own"):
        run.differences("x0", [lambda x: x.min(), lambda x: x.max()])
    with pytest.raises(tp.InputError, match="these 3 strategies"):
        run.deflated_sharpe(n_trials=2)
    with pytest.raises(tp.InputError, match="Unknown strategy 'y'"):
        run.deflated_sharpe(["y"])
