"""Real universes: wide, ragged, stale, dirty, short and weekly."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from skfolio.datasets import load_sp500_dataset

import tailparity as tp

ES = tp.ExpectedShortfall(0.975)


def fit_model(returns, warning=None):
    if warning is None:
        return tp.FilteredEstimator().fit(returns)
    with pytest.warns(tp.SuspectDataWarning, match=warning):
        return tp.FilteredEstimator().fit(returns)


def shortfalls(law):
    """Return the ES of the first asset, of all assets, and of a hedge."""
    first = np.eye(len(law.assets))[0]
    books = first, np.ones(len(first)), first - first[::-1]
    return np.array([law.portfolio(w).expected_shortfall(0.975) for w in books])


def one_factor(n_rows, n_assets):
    rng = np.random.default_rng(0)
    return (rng.standard_normal((n_rows, 1)) + rng.standard_normal((n_rows, n_assets))) / 100


def test_its_own_minimum_is_honest_with_more_assets_than_rows():
    law = fit_model(one_factor(100, 300)).distribution_
    with pytest.warns(tp.DoubtfulResultWarning, match=r"100 rows.*about 1\.4 times.*backtest_risk"):
        least = tp.minimum_risk(law, tp.Volatility())
    true = np.sqrt(1 + least.weights @ least.weights) / 100
    assert true / least.risk < 1.6


def test_no_matrix_of_assets_by_assets_is_formed():
    tp.risk_budgeting(fit_model(one_factor(60, 400)).distribution_, ES)  # compiles
    returns = one_factor(60, 4000)
    tracemalloc.start()
    parity = tp.risk_budgeting(fit_model(returns).distribution_, ES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert parity.budgets_met
    assert peak < 4000**2 * 8 / 2


@pytest.mark.parametrize("n_assets", [2, 3, 6])
def test_an_asset_that_listed_60_rows_ago(market, n_assets):
    whole = market[0].iloc[:1000, :n_assets]
    young = whole.copy()
    young.iloc[:-60, 0] = np.nan
    fit = fit_model(young, r"few have a return for a \(60\).*pooled parameters and the market mode")
    assert shortfalls(fit.distribution_) == pytest.approx(
        shortfalls(fit_model(whole).distribution_), rel=0.25
    )
    assert fit.summary().parameters["n_rows"].tolist()[:2] == [60, 1000]
    assert tp.risk_budgeting(fit.distribution_, ES).budgets_met


def test_scattered_gaps_change_little(returns, law):
    fit = fit_model(returns.mask(np.random.default_rng(0).random(returns.shape) < 0.05))
    assert shortfalls(fit.distribution_) == pytest.approx(shortfalls(law), rel=0.1)
    assert fit.summary().statistics["n_assets_with_gaps"] == 8


def test_a_stale_price_does_not_look_safe(returns, law):
    stale = returns.copy()
    stale.iloc[-40:, 0] = 0
    fit = fit_model(stale, "stale or missing for AAPL since 2022-10-31")
    assert (shortfalls(fit.distribution_) > 0.75 * shortfalls(law)).all()
    shorter = fit_model(returns[:-40]).distribution_
    assert (
        shortfalls(fit.distribution_) < shortfalls(shorter)
    ).all()  # the others grew calmer meanwhile


def test_holidays_are_left_out(returns, law):
    padded = returns.reindex(pd.bdate_range(*returns.index[[0, -1]]), fill_value=0)
    with pytest.warns(tp.TailparityWarning):
        assert shortfalls(fit_model(padded).distribution_) == pytest.approx(
            shortfalls(law), rel=1e-9
        )


@pytest.mark.parametrize("row", [500, 997])
def test_a_bad_tick_is_left_out(returns, law, row):
    prices = (1 + returns).cumprod()
    prices.iloc[row, 0] *= 10
    fit = fit_model(prices.pct_change()[1:], "AAPL returned .* bad tick")
    assert shortfalls(fit.distribution_) == pytest.approx(shortfalls(law), rel=0.05)


def test_a_bad_tick_in_an_update_is_taken_back_by_the_next_row(returns):
    with_gaps = fit_model(returns[:-2]).update(returns[-2:].assign(AAPL=np.nan))
    fit = fit_model(returns[:-2])
    dirty = returns[-2:].assign(AAPL=[9, -0.9])
    with pytest.warns(tp.SuspectDataWarning, match="AAPL returned 9 at .* capped at 20 times"):
        fit.update(dirty[:1])
    with pytest.warns(tp.SuspectDataWarning, match="bad tick"):
        fit.update(dirty[1:])
    assert fit.distribution_ == with_gaps.distribution_


def test_a_crash_that_only_bounces_is_no_bad_tick(returns, law):
    crashed = returns.copy()
    crashed.iloc[-2:, 0] = -0.4, 0.15
    assert shortfalls(fit_model(crashed).distribution_)[0] > 1.3 * shortfalls(law)[0]


def test_a_price_that_moves_once_a_week_is_named(returns):
    prices = (1 + returns).cumprod()
    prices["KO"] = prices["KO"][::5]
    fit_model(prices.ffill().pct_change()[1:], r"stands still in most rows for KO \(80%\)")


def test_a_panic_is_named(returns):
    with pytest.warns(tp.DoubtfulResultWarning) as caught:
        fit_model(returns).update(np.full((5, 8), -0.12))
    assert "times its usual level" in str(caught[0].message)


@pytest.mark.slow
def test_weekly_rows():
    weeks = load_sp500_dataset().iloc[:, :5].resample("W-FRI").last().pct_change()[-900:]
    test = tp.backtest_risk(weeks, tp.FilteredEstimator(), 0.2, window=150, step=52, level=0.95)
    assert test.summary()["kupiec_p"] > 0.05


def test_one_asset_and_its_twin(returns):
    series = returns["KO"][returns["KO"] != 0]
    one = fit_model(series).distribution_.portfolio(1).expected_shortfall(0.975)
    twins = fit_model(series.to_frame().assign(twin=series)).distribution_
    assert twins.portfolio(0.5).expected_shortfall(0.975) == pytest.approx(one, rel=0.01)
    assert twins.portfolio([1, -1]).std() < 1e-5 * one


def test_a_backtest_holds_a_young_asset_and_bears_a_gap(returns):
    ragged = returns[-360:].copy()
    ragged.iloc[:140, 0] = np.nan
    ragged.iloc[320, 1] = np.nan
    with pytest.warns(tp.BacktestWarning):
        test = tp.backtest_risk(ragged, tp.FilteredEstimator(), 1 / 8, window=300, step=30)
    assert test.returns.index.equals(ragged.index[300:].delete(20))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[:49], "49 rows are too few.*GaussianEstimator"),
        (lambda x: x.assign(new=x["KO"][-19:]), r"Too few returns are known for new \(19\)"),
        (lambda x: x.assign(cash=0.0), "cash.*hold cash outside"),
        (lambda x: x.assign(cash=1e-4), "cash are constant"),
        (lambda x: x[::-1], "oldest row first"),
        (lambda x: x.assign(KO=np.inf), "KO"),
    ],
)
def test_what_it_refuses(returns, change, message):
    with pytest.raises(tp.InputError, match=message):
        fit_model(change(returns))


def test_row_weights_are_refused(returns):
    with pytest.raises(tp.InputError, match="Drop sample_weight"):
        tp.FilteredEstimator().fit(returns, sample_weight=np.arange(1000))
