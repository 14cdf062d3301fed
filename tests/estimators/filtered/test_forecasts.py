"""The filtered model's forecasts: accurate, free of units and order, and reproducible."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from skfolio.datasets import load_sp500_dataset
from sklearn.base import clone

import tailparity as tp
from tailparity.skfolio import Prior

ES = tp.ExpectedShortfall(0.975)
BOOKS = {
    "long": np.ones(6),
    "short": -np.ones(6),
    "one": np.eye(6)[5],
    "hedged": [7, 0, 0, 0, 0, -3],
}


def test_it_follows_the_true_volatility_of_any_book(market):
    returns, covariances = market
    fit = tp.FilteredEstimator().fit(returns[:2000])
    books = np.array([*BOOKS.values()])
    logs = []  # of the forecast volatility over the true one
    for t in range(2000, 3000, 10):
        forecast = books @ fit.distribution_.cov().values @ books.T
        logs.append(np.log(np.diag(forecast) / np.diag(books @ covariances[t] @ books.T)) / 2)
        fit.update(returns[t : t + 10])
    assert np.abs(np.mean(logs, axis=0)).max() < 0.05
    truth = np.log(covariances[2000::10].sum(axis=(1, 2))) / 2
    assert np.std(logs, axis=0)[0] < truth.std() / 3


@pytest.mark.slow
def test_its_breaches_come_true_and_it_beats_a_constant_law(market):
    models = {"nig": tp.MGHypEstimator(), "filtered": tp.FilteredEstimator()}
    options = {"books": BOOKS, "window": 500, "step": 400, "level": 0.95}
    tests = {x: tp.backtest_risk(market[0][:1300], models[x], **options) for x in models}
    for test in tests["filtered"].values():
        assert min(test.summary()[["kupiec_p", "es_p"]]) > 0.01
    assert tp.compare_forecasts(tests).difference["filtered"] < 0


def test_units_and_column_order_change_nothing(returns, law):
    units = np.geomspace(0.01, 100, 8)
    other = tp.FilteredEstimator().fit((returns * units).iloc[:, ::-1]).distribution_
    weights = pd.Series(np.arange(8) - 2.5, returns.columns)
    found = other.portfolio(weights / units).expected_shortfall(0.99)
    assert found == pytest.approx(law.portfolio(weights).expected_shortfall(0.99), rel=1e-6)


def test_its_mean_is_the_sample_s(returns, law):
    assert law.mean().values == pytest.approx(returns.mean().values, rel=1e-9)


def test_a_crash_raises_volatility_and_correlation(returns):
    fit = tp.FilteredEstimator().fit(returns)

    def state():
        volatilities = np.sqrt(np.diag(fit.distribution_.cov()))
        broad = fit.distribution_.portfolio(1).std()
        return np.array([broad, broad / volatilities.sum()])

    before = state()
    fit.update(np.full((2, 8), -0.05))
    assert (state() / before > [1.5, 1.05]).all()


def test_updates_agree_however_the_rows_come(returns):
    at_once, by_row = (tp.FilteredEstimator().fit(returns[:-5]) for _ in range(2))
    before = at_once.conditional_volatility_
    for _, row in returns[-5:].iterrows():
        by_row.update(row[::-1])
    assert at_once.update(returns[-5:]).distribution_ == by_row.distribution_
    assert_frame_equal(at_once.conditional_volatility_[:-5], before, check_freq=False)
    with pytest.raises(tp.InputError, match="only later rows"):
        at_once.update(returns[-1:])


def test_a_warm_start_ends_at_the_same_law_sooner(returns, law):
    cold = tp.FilteredEstimator().fit(returns)
    warm = tp.FilteredEstimator(warm_start=True).fit(returns[:-1]).fit(returns)
    assert warm.distribution_.cov().values == pytest.approx(law.cov().values, rel=1e-3)
    assert warm.n_iter_ < cold.n_iter_
    assert warm.fit(returns.iloc[:, :3]).distribution_.assets.equals(returns.columns[:3])


def test_a_score_is_the_density_of_each_next_row(returns):
    fit = tp.FilteredEstimator().fit(returns[:-4])
    found, expected = fit.score_samples(returns[-4:]), []
    for _, row in returns[-4:].iterrows():
        expected.append(fit.distribution_.logpdf(row))
        fit.update(row)
    assert found.values == pytest.approx(np.ravel(expected), rel=1e-10)


def test_it_scores_above_a_normal_law_out_of_sample(returns):
    models = tp.FilteredEstimator(), tp.GaussianEstimator()
    own, normal = (x.fit(returns[:-100]).score(returns[-100:]) for x in models)
    assert own > normal


def test_the_summary(returns):
    summary = tp.FilteredEstimator().fit(returns).summary()
    assert summary.parameters["long_run_volatility"].values == pytest.approx(returns.std(ddof=0))
    assert (summary.parameters["losses"] > summary.parameters["gains"]).all()
    assert summary.statistics[["n_rows", "n_bad_ticks", "converged"]].tolist() == [1000, 0, True]
    assert summary.diagnostics.index.equals(returns.columns)
    assert "market_persistence" in str(summary)


def test_the_first_period_of_a_path_has_the_law_s_moments(returns, law):
    first = tp.FilteredEstimator().fit(returns).paths(100_000, 1, np.random.default_rng(0))[:, 0]
    for weights in np.ones(8), np.arange(8) - 3.5:
        held = law.portfolio(weights)
        assert np.std(first @ weights) == pytest.approx(held.std(), rel=0.02)
        found = -np.quantile(first @ weights, 0.01)
        assert found == pytest.approx(held.value_at_risk(0.99), rel=0.05)


@pytest.mark.filterwarnings("ignore::tailparity.DoubtfulResultWarning")
@pytest.mark.parametrize(("end", "most"), [("2016-12-30", 0.5), ("2020-03-16", 0.9)])
def test_no_path_explodes_in_a_year(returns, end, most):
    history = load_sp500_dataset()[returns.columns].pct_change()[:end][-1000:]
    year = tp.FilteredEstimator(mean="zero").fit(history).forecast(252, n_paths=1000)
    held = year.portfolio(1 / 8)
    assert 0.2 < held.value_at_risk(0.99) < most
    assert -1 < year.returns.mean(axis=1).min() < year.returns.mean(axis=1).max() < 10


@pytest.mark.filterwarnings("ignore::tailparity.DoubtfulResultWarning")
def test_volatility_returns_to_its_level_along_a_path(returns):
    fit = tp.FilteredEstimator().fit(returns[:"2020-03-16"])
    by_period = fit.paths(1000, 200, np.random.default_rng(0)).mean(axis=2).std(axis=0)
    assert by_period[0] > 2 * by_period[-20:].mean()
    assert 0.5 < by_period[-20:].mean() / returns[:"2020-03-16"].mean(axis=1).std() < 1.5


def test_a_saved_fit_goes_on_as_the_fit_would(returns, tmp_path):
    gappy = returns.copy()
    gappy.iloc[:200, 0] = np.nan
    fit = tp.FilteredEstimator(mean="zero").fit(gappy[:-10])
    tp.save(fit, tmp_path / "fit.json")
    assert "NaN" not in (tmp_path / "fit.json").read_text()
    loaded = tp.load(tmp_path / "fit.json").update(gappy[-10:])
    assert loaded.distribution == fit.update(gappy[-10:]).distribution_
    assert loaded.forecast(3, n_paths=20) == fit.forecast(3, n_paths=20)


def test_the_caller_s_table_stays_its_own(returns, law):
    values = returns.to_numpy(copy=True)
    fit = tp.FilteredEstimator().fit(values[:-1])
    expected = clone(fit).fit(values[:-1].copy()).update(values[-1]).distribution_
    values[:-1] = 0
    assert fit.update(values[-1]).distribution_ == expected


def test_skfolio_gets_its_covariance(returns, law):
    found = Prior(tp.FilteredEstimator()).fit(returns).return_distribution_
    assert found.covariance == pytest.approx(law.cov().values)


def test_a_backtest_of_weights_is_a_fit_and_its_updates(returns):
    strategy = tp.Strategy(tp.FilteredEstimator(), measure=ES)
    run = tp.walk_forward(returns, {"x": strategy}, window=960, step=20, refit=2)
    fit = tp.FilteredEstimator().fit(returns[:960]).update(returns[960:980])
    expected = tp.risk_budgeting(fit.distribution_, ES).weights
    assert run.weights["x"].iloc[1].values == pytest.approx(expected.values, rel=1e-9)
