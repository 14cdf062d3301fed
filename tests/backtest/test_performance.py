"""Performance figures against hand calculations and skfolio."""

import numpy as np
import pandas as pd
import pytest
from skfolio import Portfolio

import tailparity as tp


@pytest.mark.parametrize(
    ("spacing", "expected"), [("B", 252), ("D", 365), ("W", 52), ("ME", 12), ("QS", 4), ("h", 8766)]
)
def test_the_frequency_comes_from_the_dates(spacing, expected):
    returns = pd.Series(1e-4, pd.date_range("2020-01-01", periods=60, freq=spacing))
    assert tp.performance(returns)["annual_return"].item() == pytest.approx(1.0001**expected - 1)


def test_dates_in_any_form_and_only_in_order(stocks):
    series = stocks["KO"]
    for labels in (series.index.date, series.index.strftime("%F")):
        assert tp.performance(series.set_axis(labels)).equals(tp.performance(series))
    with pytest.raises(tp.InputError, match="oldest row first"):
        tp.performance(series[::-1])


def test_twelve_months_of_one_percent():
    returns = pd.Series(0.01, pd.period_range("2020-01", periods=12, freq="M"))
    assert tp.performance(returns)["annual_return"].item() == pytest.approx(0.1268, abs=5e-5)


def test_figures_equal_skfolio_s(stocks):
    ours = tp.performance(stocks[["KO"]]).loc["KO"]
    theirs = Portfolio(stocks[["KO"]], [1], compounded=True)
    expected = {
        "sharpe": theirs.annualized_sharpe_ratio,
        "es": theirs.cvar,
        "max_drawdown": theirs.max_drawdown,
        "reward_to_es": theirs.cvar_ratio,
        "reward_to_mad": theirs.mean_absolute_deviation_ratio,
        "reward_to_worst_loss": theirs.worst_realization_ratio,
        "reward_to_gini": 2 * theirs.gini_mean_difference_ratio,
    }
    assert ours[[*expected]].to_dict() == pytest.approx(expected)
    assert ours["double_sharpe"] == pytest.approx(ours["sharpe"] * (1000 / 252) ** 0.5, rel=0.15)


def test_figures_by_hand():
    result = tp.performance([-0.2, 0.5, -0.1, 0.2], level=0.75, risk_free=0.05).iloc[0]
    wealth = np.log([1, 0.8, 1.2, 1.08, 1.296])
    ups = wealth[2:] - wealth[1]
    downs = np.array([-wealth[1], wealth[2] - wealth[3]])
    expected = {
        "total_return": 0.296,
        "max_drawdown": 0.2,
        "var": 0.2,
        "sortino": 0.05 / ((0.25**2 + 0.15**2) / 4) ** 0.5,
        "sortino_satchell": 0.05 / ((0.25**3 + 0.15**3) / 4) ** (1 / 3),
        "reward_to_var": 0.2,
        "reward_to_range": 0.05 / 0.7,
        "starr": 0.2,
        "rachev": 0.45 / 0.25,
        "drawup_drawdown": ups.sum() / downs.sum(),
        "max_drawup_drawdown": ups.max() / downs.max(),
    }
    assert result[[*expected]].to_dict() == pytest.approx(expected)


def test_the_interval_of_a_sharpe_difference_has_the_normal_width():
    """For independent normal returns, the difference has a variance of about 2 / n."""
    returns = np.random.default_rng(0).normal([0.002, 0], 0.01, (2510, 2))
    strategies = {
        k: tp.Strategy(tp.GaussianEstimator(), lambda *_, k=k: np.eye(2)[k]) for k in (0, 1)
    }
    run = tp.walk_forward(returns, strategies, window=10, step=5000)
    difference, lower, upper = run.sharpe_differences(1).loc[0]
    assert difference == pytest.approx(-run.summary()["sharpe"].diff().iloc[1])
    assert lower < 0.2 < upper
    assert upper - lower == pytest.approx(2 * 1.96 * (2 / 2500) ** 0.5, rel=0.15)
