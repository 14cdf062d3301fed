"""Partial trades, bands for risk, signals, tables of weights, and tuning within a backtest."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit

import tailparity as tp
from tailparity.backtest._decision import DecisionContext, decide

WINDOW = 60
STEP = 20
GAUSSIAN = tp.GaussianEstimator()
VOLATILITY = tp.Volatility()
UTILITY = tp.Strategy(GAUSSIAN, partial(tp.maximum_utility, risk_aversion=1), VOLATILITY)


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks.iloc[200:400][["AAPL", "JPM", "KO"]]  # through the crash of 2020


def parity(**options):
    return tp.Strategy(GAUSSIAN, measure=VOLATILITY, **options)


def run(returns, strategies, **options):
    return tp.walk_forward(returns, strategies, **{"window": WINDOW, "step": STEP, **options})


def before_trades(result, returns, name):
    """Return the drifted holdings at each rebalance but the first."""
    held = result.holdings[name]
    drifted = (held * (1 + returns.loc[held.index])).div(1 + result.gross_returns[name], axis=0)
    return drifted.shift().loc[result.weights[name].index[1:]]


def forecast_volatility(weights, returns):
    covariances = (returns.loc[:date].iloc[-WINDOW - 1 : -1].cov(ddof=0) for date in weights.index)
    variances = [w @ cov @ w for w, cov in zip(weights.to_numpy(), covariances, strict=True)]
    return np.sqrt(252 * np.array(variances))


def test_a_partial_trade_goes_its_share_of_the_way(returns):
    result = run(returns, {"full": parity(), "part": parity(trade_fraction=0.3)})
    held = before_trades(result, returns, "part")
    assert_allclose(result.weights["part"].iloc[0], result.weights["full"].iloc[0])
    assert_allclose(result.weights["part"][1:], 0.7 * held + 0.3 * result.weights["full"][1:])
    actual = forecast_volatility(result.weights["part"], returns)
    assert_allclose(result.forecast_risk["part"] * 252**0.5, actual)
    assert "trading 30% of the way" in result.settings[-1]


@pytest.mark.parametrize(
    "target",
    [
        {"constraints": tp.Constraints(yearly_volatility=0.1)},
        {"target_risk": 0.1 / 252**0.5},
    ],
)
def test_a_band_moves_the_exposure_only_to_its_edge(returns, target):
    banded = parity(trade_fraction=0.5, volatility_band=0.2, **target)
    result = run(returns, {"full": parity(**target), "band": banded})
    weights = result.weights["band"][1:]
    held = before_trades(result, returns, "band")

    def mix(table):
        return table.div(table.sum(axis=1), axis=0)

    assert_allclose(mix(weights), (mix(held) + mix(result.weights["full"][1:])) / 2)
    unscaled = forecast_volatility(mix(weights).mul(held.sum(axis=1), axis=0), returns)
    assert_allclose(forecast_volatility(weights, returns), unscaled.clip(0.08, 0.12))
    assert (unscaled > 0.12).any()
    assert (unscaled < 0.08).any()
    assert (abs(unscaled - 0.1) < 0.02).any()


def test_a_partial_trade_keeps_the_constraints(returns):
    capped = tp.Constraints(upper=0.34)
    levered = tp.Constraints(upper=0.3, max_gross=0.6, yearly_volatility=0.3)
    strategies = {
        "capped": parity(constraints=capped, trade_fraction=0.1),
        "levered": parity(constraints=levered, trade_fraction=0.1, volatility_band=0.3),
    }
    result = run(returns, strategies)
    assert before_trades(result, returns, "capped").max(axis=None) > 0.35
    assert result.weights["capped"].max(axis=None) < 0.34 + 1e-9
    assert_allclose(result.weights["capped"].sum(axis=1), 1)
    assert before_trades(result, returns, "levered").sum(axis=1).max() > 0.601
    assert result.weights["levered"].sum(axis=1).max() < 0.6 + 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trade_fraction": 50}, "such as 0.5"),
        ({"trade_fraction": 0}, "above 0"),
        ({"volatility_band": 0.1}, "needs a target"),
        ({"volatility_band": 10, "target_risk": 0.01}, "part of the target"),
    ],
)
def test_faulty_trading_is_refused(returns, options, message):
    with pytest.raises(tp.InputError, match=message):
        run(returns, {"it": parity(**options)})


@pytest.mark.filterwarnings("ignore:alphas are the mean returns")  # foresight of a crash
def test_a_signal_first_earns_the_row_after_its_date(returns):
    sample = returns[:75]
    signals = sample.shift(-1)  # foresight, dated as if it were known
    result = run(
        sample, {"utility": UTILITY, "parity": tp.Strategy(GAUSSIAN)}, signals=signals, step=1
    )
    for date, weights in result.weights["utility"][::5].iterrows():
        law = GAUSSIAN.fit(sample.loc[:date][-WINDOW - 1 : -1]).distribution_
        best = tp.maximum_utility(law, VOLATILITY, risk_aversion=1, alphas=sample.loc[date])
        assert_allclose(weights, best.weights, atol=1e-7)
    alone = run(sample, {"parity": tp.Strategy(GAUSSIAN)}, step=1)
    assert result.weights["parity"].equals(alone.weights["parity"])
    assert "expected returns of utility." in result.settings[2]


@pytest.mark.parametrize("kind", ["days", "weeks", "months", "202401", "hours"])
def test_a_rule_sees_only_signals_that_were_known(returns, kind):
    """Each signal is the time at which it became known, and each decision notes what it saw."""
    is_numbered = kind == "202401"
    kind = "months" if is_numbered else kind
    if kind == "hours":
        returns = returns.set_axis(pd.date_range("2020-01-01 01:00", periods=200, freq="3h"))
    dates = {
        "days": returns.index,
        "weeks": pd.date_range("2019-10-01", "2020-12-31", freq="W-SAT"),
        "months": pd.period_range("2019-10", "2020-12", freq="M"),
        "hours": pd.date_range("2020-01-01", periods=30),
    }[kind]
    known = {"months": lambda: dates.end_time, "hours": lambda: dates + pd.Timedelta(days=1)}
    known = known.get(kind, lambda: dates)()
    seen = []

    def rule(law, measure, signals):
        seen.append(int(signals["number"]))
        return [1, 0, 0]

    signals = pd.DataFrame({"number": np.arange(len(dates))}, dates)
    if is_numbered:
        signals.index = 100 * dates.year + dates.month
    run(returns, {"it": tp.Strategy(GAUSSIAN, rule)}, signals=signals, step=7)
    closes = returns.index[WINDOW - 1 : -1 : 7]
    assert seen == [(known <= close).sum() - 1 for close in closes]


@pytest.mark.slow
def test_signals_follow_a_changing_universe_and_a_fit(returns):
    late = returns.copy()
    late.iloc[:50, 2] = np.nan
    signals = pd.DataFrame({"KO": 0.01, "JPM": 0.005, "AAPL": np.nan}, returns.index)
    result = run(late, {"it": UTILITY}, signals=signals)
    assert_allclose(result.weights["it"].iloc[[0, -1]], [[0, 1, 0], [0, 0, 1]], atol=1e-6)
    assert "7 are missing, and count as 0" in result.settings[2]
    assert clone(UTILITY).fit(returns, signals=signals).weights_.idxmax() == "KO"
    fixed = clone(UTILITY).set_params(rule__alphas={"KO": 0.01, "JPM": 0.005})
    assert_allclose(run(late, {"it": fixed}).weights["it"], result.weights["it"], atol=1e-6)


@pytest.mark.slow
def test_faulty_signals_are_refused_or_doubted(returns):
    with pytest.raises(tp.InputError, match="Nothing here takes the signals"):
        run(returns, {"it": parity()}, signals=returns)
    with pytest.raises(tp.InputError, match="no column for KO"):
        run(returns, {"it": UTILITY}, signals=returns[["AAPL", "JPM"]])
    with pytest.raises(tp.InputError, match="dates like those"):
        run(returns, {"it": UTILITY}, signals=returns.reset_index(drop=True))
    with pytest.warns(tp.MeanWarning, match="larger than a row's usual move"):
        run(returns, {"it": UTILITY}, signals=returns / returns.std(), step=200)
    with pytest.warns(tp.BacktestWarning, match="stay in force for the last 101 rows"):
        run(returns, {"it": UTILITY}, signals=returns[:100], step=200)
    with pytest.warns(tp.BacktestWarning, match="No signal is known"):
        assert (
            run(returns, {"it": UTILITY}, signals=returns[70:]).summary()["idle_rows"].item()
            == STEP
        )


def test_a_table_of_a_runs_weights_repeats_the_run(returns):
    first = run(returns, {"it": parity()}, cost_bps=20)
    table = first.weights["it"].iloc[:, ::-1]
    again = run(returns, {"it": table}, cost_bps=20, step=1)
    pd.testing.assert_frame_equal(again.returns, first.returns)
    pd.testing.assert_frame_equal(again.weights["it"], first.weights["it"])
    pd.testing.assert_frame_equal(again.summary(), first.summary())


def test_a_table_trades_on_its_own_dates(returns):
    table = pd.DataFrame({"KO": [1.0, 0.5]}, pd.to_datetime(["2019-01-01", "2020-03-14"]))
    result = run(returns, {"it": table}, lag=1)
    assert [*result.weights["it"].index] == [returns.index[WINDOW + 1], pd.Timestamp("2020-03-17")]
    assert result.returns["it"]["2020-03-17"] == 0.5 * returns["KO"]["2020-03-17"]
    faults = {"gaps at 2020-03-14": table.where(table > 0.6), "hold X": table.assign(X=0)}
    for message, faulty in (faults | {"fractions": 100 * table}).items():
        with pytest.raises(tp.InputError, match=message):
            run(returns, {"it": faulty})


def test_nested_parameters_make_new_parts():
    original = tp.Strategy(GAUSSIAN, tp.maximum_utility)
    changes = {"measure__level": 0.99, "constraints__upper": 0.4, "rule__risk_aversion": 3}
    changed = clone(original).set_params(model__half_life=20, **changes)
    assert changes.items() <= changed.get_params().items()
    assert changed.measure == tp.ExpectedShortfall(0.99)
    assert changed.model.half_life == 20
    assert original.get_params()["measure__level"] == 0.95
    changed.set_params(constraints__lower=0.1)
    assert (changed.constraints.lower, changed.constraints.upper) == (0.1, 0.4)
    with pytest.raises(tp.InputError, match="measure has no parameter levl"):
        changed.set_params(measure__levl=0.9)


def test_the_score_is_a_backtests_sharpe_ratio_after_costs(returns):
    strategy = parity(trade_fraction=0.5)
    expected = run(returns, {"it": strategy}, cost_bps=300).summary()["sharpe"].item() / 252**0.5
    strategy.fit(returns[:WINDOW])
    assert strategy.score(returns[WINDOW:], step=STEP, cost_bps=300) == pytest.approx(expected)
    assert strategy.score(returns[WINDOW:], step=STEP) > expected
    with pytest.raises(tp.InputError, match="Give step too"):
        strategy.score(returns[WINDOW:], cost_bps=300)


@pytest.mark.slow
@pytest.mark.parametrize("cost_bps", [0, 2000])
def test_a_search_chooses_from_each_window_after_costs(returns, cost_bps, tmp_path):
    grid = {"trade_fraction": [1, 0.1], "model__half_life": [5, None]}
    search = GridSearchCV(parity(), grid, cv=2)
    options = {"window": 90, "step": 10, "refit": 6, "cost_bps": cost_bps}
    result = run(returns, {"it": search}, checkpoint=tmp_path, **options)

    def score(strategy, rows):
        return strategy.score(rows, step=10, cost_bps=cost_bps)

    every_step = run(returns[:100], {"it": search}, **options | {"refit": 1})
    by_hand = GridSearchCV(parity(), grid, cv=TimeSeriesSplit(2), scoring=score).fit(returns[:90])
    assert_allclose(every_step.weights["it"].iloc[0], by_hand.best_estimator_.weights_)
    assert f"trade_fraction={by_hand.best_params_['trade_fraction']}" in every_step.settings[-1]
    if cost_bps:
        assert "trade_fraction=0.1" in every_step.settings[-1]

    changed = returns.copy()
    changed.iloc[150:] *= -2
    assert (
        run(changed, {"it": search}, **options).weights["it"][:7].equals(result.weights["it"][:7])
    )
    resumed = run(returns, {"it": search}, checkpoint=tmp_path, **options)
    assert resumed.returns.equals(result.returns)
    assert resumed.settings == result.settings
    with pytest.raises(tp.InputError, match="other settings"):
        run(returns, {"it": search}, checkpoint=tmp_path, **options | {"cost_bps": 1})


@pytest.mark.slow
def test_a_search_must_respect_time_and_shows_no_risk_of_another_measure(returns):
    search = GridSearchCV(tp.Strategy(GAUSSIAN), {"measure__level": [0.9]}, cv=KFold(2))
    with pytest.raises(tp.InputError, match="TimeSeriesSplit"):
        run(returns[:70], {"it": search})
    result = run(returns[:70], {"it": search.set_params(cv=2)})
    assert result.forecast_risk["it"].isna().all()
    assert "1 with measure__level=0.9" in result.settings[-1]


@pytest.mark.slow
def test_a_checkpoint_knows_its_signals(returns, tmp_path):
    options = {"checkpoint": tmp_path, "step": 200}
    run(returns, {"it": UTILITY}, signals=returns, **options)
    with pytest.raises(tp.InputError, match="other settings"):
        run(returns, {"it": UTILITY}, signals=-returns, **options)


@pytest.mark.slow
def test_groups_that_are_stated_once_follow_a_changing_universe(returns):
    late = returns[:61].copy()
    late.iloc[:50, 2] = np.nan
    groups = {"tech": ["AAPL"], "rest": ["JPM", "KO"]}
    budgets = {"tech": 0.3, "rest": 0.7}
    rule = partial(tp.risk_budgeting, budgets=budgets)
    capped = tp.Constraints(group_upper={"tech": 0.1})
    strategies = {
        "by constraints": tp.Strategy(GAUSSIAN, rule, constraints=tp.Constraints(groups=groups)),
        "by rule": tp.Strategy(GAUSSIAN, partial(rule, groups=groups), constraints=capped),
    }
    result = run(late, strategies)
    assert_allclose(result.risk_shares["by constraints"].iloc[0], [0.3, 0.7, 0], atol=1e-8)
    assert_allclose(result.weights["by rule"].iloc[0], [0.1, 0.9, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("limits", "held", "expected"),
    [
        ({"upper": {"bond": 0.3}}, [0.6, 0.2], 0.085),  # the bond's excess becomes cash
        ({"upper": {"bond": 0.3}}, [0.6, 0.45], None),  # inside the band, the risk stays
        ({"max_gross": 4}, [0.99, 0.01], 0.085),  # this mix cannot be levered to the band
    ],
)
def test_the_band_holds_after_the_constraints(limits, held, expected):
    variances = np.array([0.02, 0.2]) ** 2
    law = tp.Gaussian(0, np.diag(variances), assets=["bond", "stock"])
    constraints = tp.Constraints(yearly_volatility=0.1, periods_per_year=1, **limits)
    strategy = parity(constraints=constraints, trade_fraction=0.01, volatility_band=0.15)
    held = np.array(held)
    weights = decide(strategy, law, DecisionContext(law.assets, 1, held)).weights
    tp.RiskProblem(law, VOLATILITY, tp.Constraints(**limits)).allocation(weights)
    volatility = np.sqrt(variances @ weights**2)
    if expected is None:
        assert volatility == pytest.approx(np.sqrt(variances @ held**2), rel=0.01)
    else:
        assert volatility == pytest.approx(expected, rel=1e-6)


def test_a_table_by_month_is_refused_among_daily_rows(returns, stocks):
    months = pd.period_range("2019-01", "2020-12", freq="M")
    table = pd.DataFrame({"KO": np.linspace(0.1, 1, 24)}, months)
    for index in (months, months.strftime("%Y-%m")):
        with pytest.raises(tp.InputError, match="chosen at its end"):
            run(returns, {"it": table.set_axis(index)})
    result = run(returns, {"it": table.shift(freq=table.index.freq).to_timestamp()})
    assert result.weights["it"].loc["2020-04-01", "KO"] == table.loc["2020-03", "KO"]
    assert "a row first earns the return of its own date" in result.settings[-1]
    monthly = run(stocks[returns.columns].resample("ME").sum(), {"it": table}, window=12)
    assert monthly.weights["it"].loc["2020-03-31", "KO"] == table.loc["2020-03", "KO"]


def test_signals_that_ended_before_the_first_row_are_stale(returns):
    signals = pd.DataFrame(0.001, pd.period_range("2016-01", periods=5, freq="M"), returns.columns)
    with pytest.warns(tp.BacktestWarning, match="2016-05.* stay in force for the last 200 rows"):
        run(returns, {"it": UTILITY}, signals=signals, step=200)
