"""What all estimators share, and the simple ones."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.covariance import ledoit_wolf
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_info, threadpool_limits

import tailparity as tp


@pytest.fixture(params=[tp.GaussianEstimator, tp.MGHypEstimator, tp.EmpiricalEstimator])
def model(request):
    return request.param()


def test_clone_forgets_the_fit(model, stocks):
    copy = clone(model.set_params(half_life=200).fit(stocks))
    assert copy.get_params() == model.get_params()
    with pytest.raises(NotFittedError, match="Call fit"):
        copy.sample(1)


def test_pipeline_in_a_grid_search(model, stocks):
    pipeline = make_pipeline(FunctionTransformer(np.log1p), model)
    name = f"{pipeline.steps[-1][0]}__half_life"
    search = GridSearchCV(pipeline, {name: [15, None]}, cv=TimeSeriesSplit(3), error_score="raise")
    assert search.fit(stocks.iloc[:, :8]).best_params_ == {name: None}
    assert list(search.best_estimator_[-1].distribution_.assets) == list(stocks.columns[:8])


def test_grid_search_prefers_heavy_tails(stocks):
    search = GridSearchCV(tp.MGHypEstimator(), {"family": ["hyperbolic", "t"]}, cv=3).fit(stocks)
    assert search.best_params_ == {"family": "t"}


def test_fitted_members(model, stocks):
    model.fit(stocks)
    assert model.converged_
    assert list(model.feature_names_in_) == list(model.sample(3, random_state=0)) == list(stocks)
    assert model.score(stocks.iloc[:, ::-1]) == pytest.approx(model.score(stocks.to_numpy()))
    summary = model.summary()
    assert summary.statistics["n_rows"] == 1000
    assert_allclose(summary.parameters["volatility"], np.sqrt(np.diag(model.distribution_.cov())))
    assert "AAPL" in str(summary)
    assert pickle.loads(pickle.dumps(model)).score(stocks) == model.score(stocks)  # for joblib
    assert not hasattr(model.fit(stocks.to_numpy()), "feature_names_in_")


def test_half_life_is_exponential_decay(model, stocks):
    weights = 0.5 ** (np.arange(999, -1, -1) / 250)
    expected = clone(model).fit(stocks, sample_weight=weights).distribution_.cov()
    assert_allclose(model.set_params(half_life=250).fit(stocks).distribution_.cov(), expected, 1e-9)
    for dates in (stocks.index, stocks.index.astype(str)):
        with pytest.raises(tp.InputError, match="oldest row first"):
            model.fit(stocks.set_axis(dates)[::-1])


def test_threads_change_nothing_and_are_given_back(stocks):
    def fit(_=None):
        return tp.MGHypEstimator().fit(stocks).loglik_

    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        results = set(pool.map(fit, range(12)))
    assert threadpool_info() == before
    with threadpool_limits(1):
        assert results == {fit()}


def test_gaussian_fit(stocks):
    fit = tp.GaussianEstimator().fit(stocks)
    assert_allclose(fit.distribution_.covariance, stocks.cov(ddof=0), rtol=1e-12)
    loglik = stats.multivariate_normal(stocks.mean(), stocks.cov(ddof=0)).logpdf(stocks).sum()
    expected = [loglik, loglik, 2 * 230 - 2 * loglik, np.log(1000) * 230 - 2 * loglik]
    assert_allclose([fit.loglik_, 1000 * fit.score(stocks), fit.aic_, fit.bic_], expected, 1e-12)


@pytest.mark.parametrize("n_rows", [15, 1000])
def test_ledoit_wolf_equals_scikit_learn_on_standardized_returns(stocks, n_rows):
    x = stocks[:n_rows]
    scales = x.std(ddof=0)
    correlation, share = ledoit_wolf(x / scales)
    fit = tp.GaussianEstimator(shrinkage="ledoit-wolf").fit(x)
    assert fit.shrinkage_ == pytest.approx(share)
    assert_allclose(fit.distribution_.cov(), correlation * np.outer(scales, scales), rtol=1e-10)


def test_compare_families(stocks):
    table = tp.compare_families(stocks)
    assert len(table) == 13
    assert table["bic"].is_monotonic_increasing
    assert table["family"].iloc[[0, -1]].tolist() == ["t", "gaussian"]
    by_fit = table.set_index(["family", "skew"])
    assert by_fit["loglik"].max() == pytest.approx(by_fit.loc[("gh", True), "loglik"], abs=1e-4)
    counts = by_fit["n_parameters"][[("laplace", False), ("nig", False), ("gh", True)]]
    assert counts.tolist() == [230, 231, 252]
    assert by_fit.loc[("vg", True), "aic"] == pytest.approx(
        tp.MGHypEstimator("vg", True).fit(stocks).aic_
    )


def test_compared_families_see_the_same_rows(stocks):
    x = stocks.copy()
    x.iloc[:5] = 0
    with pytest.warns(tp.HolidayWarning):
        table = tp.compare_families(x, families=["gaussian", "t"], skew=False)
    assert table["loglik"].iloc[-1] == pytest.approx(tp.GaussianEstimator().fit(x[5:]).loglik_)
