"""Strategies traded through time: no look-ahead, the ledger, gaps, failures and bad input."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import tailparity as tp

ES = tp.ExpectedShortfall(0.95)
PARITY = tp.Strategy(tp.GaussianEstimator())
EQUAL = tp.Strategy(tp.EmpiricalEstimator(), tp.equal_weights)


@pytest.fixture
def returns(stocks):
    return stocks.iloc[:400, :4].copy()


@pytest.mark.parametrize("expanding", [False, True])
def test_each_rebalance_is_a_fit_of_the_rows_before_it(returns, expanding):
    returns = returns[:360]  # the second block starts at row 350
    strategy = tp.Strategy(tp.MGHypEstimator(), tp.minimum_risk, ES)
    options = {"window": 250, "step": 2, "expanding": expanding, "warm_start": False}
    weights = tp.walk_forward(returns, {"x": strategy}, **options).weights["x"]
    assert weights.index.equals(returns.index[250::2])
    for row in (250, 348, 350, 358):
        expected = clone(strategy).fit(returns[0 if expanding else row - 250 : row]).weights_
        assert_allclose(weights.loc[returns.index[row]], expected, atol=1e-12)


def test_wealth_equals_a_ledger_of_money(returns):
    run = tp.walk_forward(returns, {"x": PARITY}, window=250, step="monthly", cost_bps=25)
    targets = run.weights["x"]
    money = None
    wealth = []
    trades = []
    assert targets.index[1:].equals(
        returns[250:].groupby(returns.index[250:].to_period("M")).head(1).index[1:]
    )
    for date, row in returns[250:].iterrows():
        if money is None:
            money = targets.loc[date]
        elif date in targets.index:
            trades.append((targets.loc[date] * money.sum() - money).abs().sum() / money.sum())
            money = targets.loc[date] * money.sum() * (1 - 0.0025 * trades[-1])
        money = money * (1 + row)
        wealth.append(money.sum())
    assert_allclose((1 + run.returns["x"]).cumprod(), wealth, rtol=1e-12)
    assert_allclose(run.turnover["x"], [0, *trades], atol=1e-14)
    assert run.summary().loc["x", "turnover"] == pytest.approx(np.mean(trades))
    free = tp.walk_forward(returns, {"x": PARITY}, window=250, step="monthly")
    assert free.net_sharpe([25]).iloc[0, 0] == pytest.approx(run.summary().loc["x", "sharpe"])


def test_log_returns_and_no_drift(returns):
    options = {"window": 250, "step": 20, "cost_bps": 10}
    simple = tp.walk_forward(returns, {"x": EQUAL}, **options)
    logs = tp.walk_forward(np.log1p(returns), {"x": EQUAL}, log_returns=True, **options)
    assert_allclose(np.expm1(logs.returns), simple.returns, atol=1e-15)
    assert_allclose(logs.summary()["max_drawdown"], simple.summary()["max_drawdown"])
    constant = tp.walk_forward(returns, {"x": EQUAL}, drift=False, **options)
    assert_allclose(constant.returns["x"], returns[250:].mean(axis=1), atol=1e-15)


def test_cash_earns_nothing(returns):
    scaled = clone(PARITY).set_params(measure=tp.Volatility(), target_risk=0.002)
    run = tp.walk_forward(returns, {"x": scaled}, window=250)
    assert run.weights["x"].sum(axis=1).max() < 0.2
    assert_allclose(run.returns["x"], (run.weights["x"] * returns[250:]).sum(axis=1), atol=1e-16)


def test_a_filter_is_updated_between_refits(returns):
    strategies = {"garch": tp.Strategy(tp.ComfortEstimator()), "plain": PARITY}
    run = tp.walk_forward(returns, strategies, window=250, step=5, refit=4)
    moved = tp.ComfortEstimator().fit(returns[:250]).update(returns[250:265]).distribution_
    assert_allclose(run.weights["garch"].iloc[3], tp.risk_budgeting(moved, ES).weights, atol=1e-12)
    assert len(run.weights["plain"][:8].drop_duplicates()) == 2


def test_equal_models_share_their_fits(returns):
    fits = []

    class Counting(tp.GaussianEstimator):
        def fit(self, X, y=None):
            fits.append(self.half_life)
            return super().fit(X)

    models = Counting(), Counting(), Counting(half_life=50)
    rules = tp.risk_budgeting, lambda law, measure: [1, 0, 0, 0], tp.risk_budgeting
    tp.walk_forward(returns, dict(enumerate(map(tp.Strategy, models, rules))), window=250, step=50)
    assert (fits.count(None), fits.count(50)) == (3, 3)


def test_later_rows_change_no_earlier_weight(returns):
    limited = tp.Strategy(tp.MGHypEstimator(), constraints=tp.Constraints(max_turnover=0.01))
    strategies = {"x": tp.Strategy(tp.ComfortEstimator()), "y": limited}
    changed = returns[:365].copy()
    changed[361:] *= -3
    one, other = (
        tp.walk_forward(x, strategies, window=340, step=3) for x in (returns[:371], changed)
    )
    for name in strategies:
        assert_frame_equal(one.weights[name][:8], other.weights[name][:8], check_exact=True)
        assert not one.weights[name].iloc[8].equals(other.weights[name].iloc[8])


def test_drifted_holdings_reach_the_turnover_limit(returns):
    limits = tp.Constraints(max_turnover=0.05)
    strategies = {
        "own": tp.Strategy(tp.EmpiricalEstimator(), tp.minimum_risk, constraints=limits),
        "partial": tp.Strategy(
            tp.EmpiricalEstimator(), partial(tp.minimum_risk, constraints=limits)
        ),
    }
    run = tp.walk_forward(returns, strategies, window=100, step=20)
    assert run.turnover.max().tolist() == pytest.approx([0.05] * 2, abs=1e-9)


def test_assets_are_held_only_while_they_have_data(returns):
    returns.iloc[:120, 0] = returns.iloc[305:, 1] = np.nan
    limits = tp.Constraints(
        upper=dict.fromkeys(returns, 0.6), linear={"a": ([1, 1, 0, 0], None, 0.5)}
    )
    rule = partial(tp.risk_budgeting, budgets=dict.fromkeys(returns, 1))
    strategy = tp.Strategy(tp.GaussianEstimator(), rule, constraints=limits)
    run = tp.walk_forward(returns, {"x": strategy}, window=100, step=20)
    held = (run.holdings["x"] > 0).set_axis(range(100, 400))
    assert held.iloc[:, 0].tolist() == [row >= 220 for row in held.index]
    assert held.iloc[:, 1].tolist() == [row < 305 for row in held.index]
    assert run.turnover.loc[returns.index[305], "x"] > 0.05
    assert_allclose(run.returns["x"], (run.holdings["x"] * returns[100:]).sum(axis=1), atol=1e-16)


@pytest.mark.parametrize(
    ("options", "shares"),
    [
        ({"budgets": [4, 3, 2, 1]}, [3, 2, 1]),
        ({"budgets": [1, 3], "groups": {"a": ["AAPL", "AMD"], "b": ["BAC", "BBY"]}}, [2, 3, 3]),
        (
            {"budgets": {"a": 1, "b": 3}, "groups": {"a": ["AAPL"], "b": ["AMD", "BAC", "BBY"]}},
            [1, 1, 1],
        ),
    ],
)
def test_budgets_wait_for_a_late_listing(returns, options, shares):
    returns.iloc[:150, 0] = np.nan
    strategy = tp.Strategy(
        tp.GaussianEstimator(), partial(tp.risk_budgeting, **options), tp.Volatility()
    )
    weights = (
        tp.walk_forward(returns, {"x": strategy}, window=100, step=200).weights["x"].iloc[0, 1:]
    )
    parts = weights * (returns.iloc[:100, 1:].cov() @ weights)
    assert_allclose(parts / parts.sum(), np.divide(shares, sum(shares)))


def test_a_forced_sale_is_reinvested_beyond_the_turnover_limit(returns):
    returns.iloc[250:, 0] = np.nan
    strategy = tp.Strategy(tp.GaussianEstimator(), constraints=tp.Constraints(max_turnover=0.001))
    run = tp.walk_forward(returns, {"x": strategy}, window=100, step=40)
    assert_allclose(run.weights["x"].sum(axis=1), 1)
    cash = 1 - run.holdings["x"].loc[returns.index[259]].sum()
    assert run.turnover.loc[returns.index[260], "x"] == pytest.approx(cash, rel=0.05)
    assert run.turnover["x"].iloc[-1] == pytest.approx(0.001)


def test_a_rule_of_plain_weights_is_scaled_to_its_target(returns):
    strategy = tp.Strategy(tp.EmpiricalEstimator(), lambda *_: 1, tp.WorstLoss(), target_risk=0.01)
    assert strategy.fit(returns).predict(returns).min() == pytest.approx(-0.01)


@pytest.mark.parametrize(
    ("rule", "limits", "message"),
    [
        (tp.maximum_return, None, "max_risk.*functools.partial"),
        (lambda _law, _measure: 0.25, tp.Constraints(), "'constraints'"),
        (partial(tp.minimum_risk, constraints=tp.Constraints()), tp.Constraints(), "Join them"),
        (tp.minimum_risk, tp.Constraints(holdings=250, turnover_penalty=1), "by the wealth"),
    ],
)
def test_a_strategy_that_cannot_run_as_meant(returns, rule, limits, message):
    with pytest.raises(tp.InputError, match=message):
        tp.Strategy(tp.GaussianEstimator(), rule, constraints=limits).fit(returns)


def test_a_sale_at_a_gap_is_announced(returns):
    returns.iloc[305, 1] = np.nan
    with pytest.warns(tp.BacktestWarning, match=f"AMD at {returns.index[305]:%F}, and go on"):
        tp.walk_forward(returns, {"x": EQUAL}, window=100, step=100)


def test_a_yearly_rate_is_not_taken_for_a_daily_one(returns):
    run = tp.walk_forward(returns, {"x": EQUAL}, window=100, step=100)
    for method in (run.summary, run.net_sharpe, partial(run.sharpe_differences, "x")):
        with pytest.raises(tp.InputError, match="divided by 252"):
            method(risk_free=0.04)


def test_a_target_risk_cannot_undo_a_turnover_limit(returns):
    limits = tp.Constraints(max_turnover=0.1)
    strategy = tp.Strategy(tp.GaussianEstimator(), constraints=limits, target_risk=0.01)
    with pytest.raises(tp.InputError, match="Drop one of the two"):
        tp.walk_forward(returns, {"x": strategy}, window=100)


def test_a_window_that_fails_keeps_the_holdings(returns):
    returns.iloc[150:200, 2] = 0.0
    with pytest.warns(
        tp.BacktestWarning, match="1 windows failed.*x at 2019-10-25.*BAC are constant"
    ):
        run = tp.walk_forward(returns, {"x": PARITY, "y": EQUAL}, window=50, step=50)
    assert run.failures["date"].tolist() == [returns.index[200]]
    assert (run.turnover["x"][1:] > 0).tolist() == [True, True, False, True, True, True]
    assert run.summary()["failures"].tolist() == [1, 0]


def test_warnings_are_listed(returns):
    returns.iloc[[10, 11, 12]] = 0.0
    run = tp.walk_forward(returns, {"x": tp.Strategy(tp.MGHypEstimator())}, window=250, step=50)
    assert run.warnings["category"].tolist() == ["HolidayWarning"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 400}, "none of the 400 rows"),
        ({"step": "M"}, "Did you mean 'monthly'"),
        ({"cost_bps": -1}, "cannot be negative"),
        ({"n_jobs": 0}, "number of workers"),
        ({"strategies": [PARITY]}, "dict by name"),
        ({"strategies": {"x": tp.Strategy(tp.MGHypEstimator)}}, "must be an estimator"),
        ({"strategies": {"x": tp.Strategy(tp.MGHypEstimator("nog"))}}, "every window.*'nig'"),
        ({"strategies": {"x": tp.Strategy(tp.GaussianEstimator(), horizon=0)}}, "horizon must"),
    ],
)
def test_bad_options(returns, options, message):
    with pytest.raises(tp.InputError, match=message):
        tp.walk_forward(returns, **{"strategies": {"x": PARITY}, "window": 390} | options)


def test_bad_returns(returns):
    with pytest.raises(tp.InputError, match="divide percentages by 100"):
        tp.walk_forward(100 * returns, {"x": PARITY}, window=100)
    with pytest.raises(tp.InputError, match="oldest row first"):
        tp.walk_forward(returns[::-1], {"x": PARITY}, window=100)
    returns.iloc[5, 1] = np.inf
    with pytest.raises(tp.InputError, match="AMD has 'inf'"):
        tp.walk_forward(returns, {"x": PARITY}, window=100)


def test_a_strategy_is_an_estimator(returns):
    grid = {"model__half_life": [20, None], "rule": [tp.risk_budgeting, tp.minimum_risk]}
    best = (
        GridSearchCV(PARITY, grid, cv=TimeSeriesSplit(2), error_score="raise")
        .fit(returns)
        .best_estimator_
    )
    assert isinstance(best.weights_, pd.Series)
    assert_allclose(best.predict(returns.iloc[:, ::-1]), returns @ best.weights_)


def test_log_returns_are_added_over_a_horizon(stocks):
    logs = np.log1p(stocks.iloc[:101, :3])
    model = tp.GaussianEstimator()
    run = tp.walk_forward(logs, {"a": tp.Strategy(model, horizon=5)}, window=100, log_returns=True)
    law = model.fit(logs[:100]).forecast(5, compound=False)
    expected = tp.risk_budgeting(law, tp.ExpectedShortfall(0.95)).weights
    assert run.weights["a"].iloc[0].tolist() == pytest.approx(expected.tolist(), rel=1e-9)
