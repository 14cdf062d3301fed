"""Intervals by refits: against closed forms, and what each model's resample must hold fixed."""

import os

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

import tailparity as tp
from tailparity._core.progress import report_to
from tailparity.estimators._resampling import choose_block_size, draw_rows
from tailparity.estimators.filtered._fit import refit_model
from tailparity.estimators.filtered._gjr import quasi_likelihoods

FEW = {"n_resamples": 19}
CORRELATION = [[1, 0.5], [0.5, 1]]
MODEL = tp.Comfort(
    3e-4, 3e-6, 0.08, 0.89, CORRELATION, mixing=tp.GIG(-0.5, 2, 2), assets=["a", "b"]
)


@pytest.fixture(scope="module")
def returns():
    return MODEL.simulate(600, 0).set_axis(pd.bdate_range("2020-01-01", periods=600))


@pytest.fixture(scope="module")
def normal():
    return tp.Gaussian(0, CORRELATION, assets=["a", "b"]).sample(400, 0) / 100


def means(law):
    return law.mean()


def shortfall(law):
    return law.portfolio([0.5, 0.5]).expected_shortfall(0.975)


class Moments(tp.LawEstimator):
    def __init__(self, half_life=None):
        self.half_life = half_life

    def estimate(self, returns, weights):
        return tp.Gaussian(weights @ returns, returns.cov())


@pytest.mark.slow
@pytest.mark.parametrize("half_life", [None, 100])
def test_a_mean_has_its_textbook_interval(normal, half_life):
    fit = Moments(half_life).fit(normal)
    result = tp.bootstrap(fit, lambda law: law.mean()["a"], n_resamples=300, block_size=1)
    weights = 0.5 ** (np.arange(400)[::-1] / (half_life or np.inf))
    weights /= weights.sum()
    error = np.linalg.norm(weights * (normal["a"] - result.estimate))
    assert result.standard_error == pytest.approx(error, rel=0.1)
    expected = result.estimate + 1.645 * error * np.array([-1, 1])
    assert result.confidence_interval(0.9) == pytest.approx(expected, abs=0.3 * error)


def test_the_ends_of_19_draws_bound_a_90_percent_interval(normal):
    result = tp.bootstrap(tp.GaussianEstimator().fit(normal), means, block_size=1, **FEW)
    low, high = result.confidence_interval(0.9)
    assert low.to_dict() == pytest.approx(result.draws.min().to_dict())
    assert high.to_dict() == pytest.approx(result.draws.max().to_dict())
    assert "90% intervals from 19 refits" in repr(result)
    with pytest.raises(tp.InputError, match="95% interval needs 39 refits"):
        result.confidence_interval(0.95)
    with pytest.raises(tp.InputError, match=r"Did you mean 0\.9"):
        result.confidence_interval(0.1)


def test_blocks_are_consecutive_rows_and_follow_the_dependence(normal, stocks):
    rows = draw_rows(50, 7, np.random.default_rng(0))
    assert len(rows) == 50
    assert (np.diff(rows[:49].reshape(7, 7)) % 50 == 1).all()
    assert choose_block_size(normal.to_numpy()) <= 3
    assert choose_block_size(stocks.to_numpy()) > 20


@pytest.mark.slow
def test_blocks_find_the_error_of_an_autocorrelated_mean():
    noise = np.random.default_rng(0).standard_normal(3004)
    smoothed = np.convolve(noise, np.ones(5), "valid")[:, None] / 100
    result = tp.bootstrap(tp.GaussianEstimator().fit(smoothed), means, n_resamples=300)
    assert "depend on each other" in result.note
    assert result.standard_error[0] == pytest.approx(0.05 / np.sqrt(3000), rel=0.2)


DYNAMIC = [
    tp.FilteredEstimator(),
    pytest.param(tp.ComfortEstimator(), marks=pytest.mark.slow),
    pytest.param(
        tp.ComfortEstimator("t", True, "gjr", "dcc", "empirical", half_life=500),
        marks=pytest.mark.slow,
    ),
    pytest.param(tp.ComfortEstimator(method="two-step"), marks=pytest.mark.slow),
]


@pytest.mark.parametrize("model", DYNAMIC)
def test_a_filter_holds_todays_state(model, returns):
    fit = model.fit(returns[:-10])
    before = shortfall(fit.distribution_)
    fit.update(-2.5 * returns[-10:].abs() - 0.01)
    result = tp.bootstrap(fit, shortfall, **FEW)
    low, high = result.confidence_interval()
    assert result.estimate > 1.5 * before
    assert before < low < result.estimate < high
    assert shortfall(fit.distribution_) == result.estimate
    assert ("end too low" in result.note) == isinstance(fit, tp.FilteredEstimator)


def test_a_row_that_is_drawn_twice_counts_twice():
    series = np.random.default_rng(0).standard_normal((1, 40))
    parameters = np.array([[0.05, 0.1, 0.9]])
    first, fewer = (quasi_likelihoods(series[:, :n], parameters, 5) for n in (40, 39))
    twice = quasi_likelihoods(series, parameters, 5, np.append(np.arange(40), 39))
    for got, whole, without_last in zip(twice, first, fewer, strict=True):
        assert got == pytest.approx(2 * whole - without_last)


def test_a_resample_of_every_row_once_is_the_fit(returns):
    filtered = tp.FilteredEstimator().fit(returns)._filtered
    refit = refit_model(filtered._output.screening, filtered._parameters, np.arange(600))
    assert refit.converged
    same = filtered._refit(np.arange(600), 600)[0].distribution
    assert shortfall(same) == pytest.approx(shortfall(filtered.distribution), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [tp.MGHypEstimator, tp.FilteredEstimator, tp.ComfortEstimator])
def test_a_given_mean_stays_and_the_samples_varies(model, returns):
    given = tp.bootstrap(model(mean="5% a year").fit(returns), means, **FEW)
    assert given.standard_error.max() < 1e-12
    for fit in model(mean="sample").fit(returns), tp.Forecast.fit(returns, model()):
        result = tp.bootstrap(fit, means, **FEW)
        assert result.estimate.to_numpy() == pytest.approx(returns.mean())
        assert (result.standard_error / returns.sem()).between(0.55, 1.6).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tailparity.SuspectDataWarning")
@pytest.mark.parametrize("model", [tp.GaussianEstimator(missing="em"), tp.FilteredEstimator()])
def test_a_late_listing_is_less_sure(model, normal):
    late = normal.assign(b=normal["b"][-60:])
    volatility = tp.bootstrap(model.fit(late), lambda law: np.diag(law.cov()), n_resamples=60)
    assert volatility.n_failed == 0
    assert volatility.standard_error[1] > 1.3 * volatility.standard_error[0]


@pytest.mark.slow
@pytest.mark.parametrize("model", [tp.MGHypEstimator(), tp.FilteredEstimator()])
def test_changes_still_add_up_over_a_horizon(model, returns):
    forecast = tp.Forecast.fit(returns * [1, 500], model, changes=["b"])
    result = tp.bootstrap(
        forecast,
        lambda refit: refit.law(5, n_paths=2000).marginal("b").value_at_risk(0.95),
        pass_fit=True,
        **FEW,
    )
    assert result.draws.min() > 5  # a compounded return stops at -1


@pytest.mark.slow
def test_a_horizon_scales_a_normal_interval(normal):
    fit = tp.GaussianEstimator(mean="zero").fit(normal)
    day, days = (tp.bootstrap(fit, shortfall, horizon=h, **FEW).draws for h in (1, 4))
    assert days.to_numpy() == pytest.approx(2 * day, rel=0.04)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tailparity.TailparityWarning")
@pytest.mark.parametrize(
    "model",
    [
        tp.EmpiricalEstimator(),
        tp.ICAEstimator("t", skew=False),
        tp.MixedTSEstimator(fixed={"alpha": 2}),
    ],
)
def test_every_other_model(model, returns):
    is_joint = not isinstance(model, tp.MixedTSEstimator)
    fit = model.fit(returns[:250] if is_joint else returns["a"][:250])
    result = tp.bootstrap(fit, shortfall if is_joint else lambda x: x.value_at_risk(0.95), **FEW)
    low, high = result.confidence_interval()
    assert 0.6 * result.estimate < low < result.estimate < high < 1.5 * result.estimate


@pytest.mark.slow
def test_a_saved_filter_has_what_it_needs_and_a_saved_law_says_what_it_lacks(returns, tmp_path):
    path = tmp_path / "fit.json"
    forecast = tp.Forecast.fit(returns)
    forecast.save(path)
    expected = tp.bootstrap(forecast, shortfall, **FEW).draws
    for loaded in tp.Forecast.load(path), tp.load(path):
        assert tp.bootstrap(loaded, shortfall, **FEW).draws.to_numpy() == pytest.approx(expected)
    for model in tp.MGHypEstimator(), tp.ComfortEstimator():
        tp.Forecast.fit(returns, model).save(path)
        for loaded in tp.Forecast.load(path, returns), tp.load(path):
            with pytest.raises(tp.InputError, match="to the returns again"):
                tp.bootstrap(loaded, shortfall)


@pytest.mark.slow
def test_workers_change_nothing_even_if_one_dies(returns, tmp_path):
    from distributed import Client, LocalCluster

    fits = [tp.MGHypEstimator().fit(returns), tp.Forecast.fit(returns)]
    owner = os.getpid()

    def draws(mark=None, **options):
        def statistic(law):
            if mark and os.getpid() != owner and not os.path.exists(mark):
                open(mark, "w").close()
                os._exit(1)
            return law.portfolio([0.5, 0.5]).expected_shortfall(0.975)

        return [tp.bootstrap(fit, statistic, **FEW, **options).draws.tolist() for fit in fits]

    expected = draws()
    assert draws(n_jobs=2) == expected
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, Client(cluster), parallel_config("dask"):
        assert draws(str(tmp_path / "died"), n_jobs=2) == expected
    assert (tmp_path / "died").exists()


def test_failures_are_counted_and_progress_is_reported(normal):
    fit = tp.GaussianEstimator().fit(normal)
    options = {"n_resamples": 30, "block_size": 1}
    whole = tp.bootstrap(fit, lambda law: law.mean()["a"], **options).draws
    limit = whole.nlargest(4).iloc[-1]

    def choosy(law):
        if law.mean()["a"] > limit:
            raise tp.NoSolutionError("Too high.")
        return law.mean()["a"]

    messages = []
    warning = pytest.warns(tp.DoubtfulResultWarning, match="3 of 30.*Too high")
    with warning, report_to(messages.append):
        result = tp.bootstrap(fit, choosy, **options)
    assert result.n_failed == 3
    assert set(result.failures.index) == set(whole.nlargest(3).index)
    assert messages[-1] == "30 of 30 refits done"
    with pytest.raises(tp.TailparityError, match="30 of 30 refits failed"):
        tp.bootstrap(fit, lambda law: 0 if law is fit.distribution_ else np.nan, **options)
    with pytest.warns(tp.DoubtfulResultWarning, match="one side of the estimate"):
        tp.bootstrap(fit, lambda law: abs(law.mean() - normal.mean()).sum(), **options)


def test_options_are_those_of_the_fit_and_rows_are_its_own(normal):
    rows = normal.to_numpy(copy=True)
    fit = tp.GaussianEstimator().fit(rows)
    expected = tp.bootstrap(fit, means, block_size=1, **FEW).draws
    assert not tp.bootstrap(fit, means, block_size=1, random_state=1, **FEW).draws.equals(expected)
    rows[:] = 0
    fit.set_params(mean="zero")
    assert tp.bootstrap(fit, means, block_size=1, **FEW).draws.equals(expected)


def test_a_model_with_a_state_must_say_how_it_is_resampled(normal):
    class Moving(Moments):
        def update(self, new_rows):
            return self

    class Resampled(Moving):
        def resample(self, rng, block_size):
            return Moving().fit(self.sample(100, rng))

    class Demeaned(tp.FilteredEstimator):
        def estimate(self, returns, weights):
            return super().estimate(returns, weights).with_mean(0)

    for model in Moving(), Demeaned():
        with pytest.raises(tp.InputError, match="Give it a method resample"):
            tp.bootstrap(model.fit(normal), means)
    errors = tp.bootstrap(Resampled().fit(normal), means, n_resamples=50).standard_error
    assert errors.to_numpy() == pytest.approx(normal.std() / 10, rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": 3}, "function of a law"),
        ({"statistic": lambda law: law.cov()}, "not a DataFrame"),
        ({"statistic": lambda law: law}, "not a Gaussian"),
        ({"n_resamples": 5}, "19 or more"),
        ({"block_size": 41}, "40 at most"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"horizon": 2, "pass_fit": True}, "Drop horizon"),
        ({"fit": tp.Gaussian(0, CORRELATION)}, "to the returns again"),
    ],
)
def test_refusals(normal, options, message):
    usual = {"fit": tp.GaussianEstimator().fit(normal), "statistic": means, "block_size": 1}
    with pytest.raises(tp.InputError, match=message):
        tp.bootstrap(**usual | options)
