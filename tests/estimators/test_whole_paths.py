"""Forecasts that keep their paths, and what a long forecast says of itself."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tailparity as tp

MODELS = [
    tp.GaussianEstimator(),
    tp.EmpiricalEstimator(),
    tp.MGHypEstimator(),
    tp.FilteredEstimator(),
]
SLOW_MODELS = [tp.ComfortEstimator(), tp.ICAEstimator("nig")]


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks[["JPM", "KO"]][-400:]


@pytest.mark.filterwarnings("ignore::tailparity.GaussianSourceWarning")
@pytest.mark.parametrize(
    "model", [*MODELS, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW_MODELS)]
)
def test_paths_are_the_forecast_period_by_period(returns, model):
    fit = model.fit(returns)
    law = fit.forecast(5, paths=True, n_paths=200)
    assert isinstance(law, tp.Paths)
    assert law.values.shape == (200, 5, 2)
    assert law.returns.equals(fit.forecast(5, n_paths=200).returns)
    assert_allclose(law.returns, (1 + law.values).prod(axis=1) - 1)
    assert fit.forecast(paths=True, n_paths=3).values.shape == (3, 1, 2)


def test_paths_survive_a_file_a_view_and_a_new_mean(returns, tmp_path):
    fit = tp.GaussianEstimator().fit(returns, changes=["KO"])
    law = fit.forecast(10, paths=True, n_paths=300)
    assert_allclose(law.returns["KO"], law.values[:, :, 1].sum(axis=1))
    moved = law.with_mean(0.05)
    assert_allclose(moved.mean(), 0.05)
    assert_allclose(moved.values[:, :, 1].sum(axis=1), moved.returns["KO"])
    assert (1 + moved.values[:, :, 0]).prod(axis=1).mean() == pytest.approx(1.05, abs=1e-5)
    tp.save(moved, tmp_path / "paths.json")
    assert tp.load(tmp_path / "paths.json") == moved
    assert moved != law
    assert law != tp.Empirical(law.returns)
    viewed = tp.entropy_pooling(law, ["JPM = 0"])
    assert np.array_equal(viewed.values, law.values)
    assert viewed.mean()["JPM"] == pytest.approx(0, abs=1e-8)


def test_faulty_paths_are_refused(returns):
    with pytest.raises(tp.InputError, match=r"\[path, period, asset\]"):
        tp.Paths(returns)
    with pytest.raises(tp.InputError, match="Lower n_paths"):
        tp.GaussianEstimator().fit(returns).forecast(5000, paths=True)


def test_a_long_forecast_says_that_it_is_buy_and_hold(returns):
    fit = tp.GaussianEstimator(mean=[0.001, 0]).fit(returns)
    fit.forecast(252, n_paths=100)
    with pytest.warns(tp.DoubtfulResultWarning, match="buy and hold.*project_wealth"):
        fit.forecast(2520, n_paths=100)


@pytest.mark.filterwarnings("ignore::tailparity.DoubtfulResultWarning")
@pytest.mark.parametrize("compound", [True, False])
def test_the_warning_of_the_mean_gives_the_horizons_returns(returns, compound):
    fit = tp.MGHypEstimator().fit(returns)
    means = pd.DataFrame([fit.distribution_.mean(), returns.mean()])
    fitted, sample = ((1 + means) ** 5040 - 1 if compound else 5040 * means).mean(axis=1)
    with pytest.warns(tp.MeanWarning) as caught:
        fit.forecast(5040, n_paths=2, compound=compound)
    assert f"of {fitted:.3g}, where the sample's give {sample:.3g}." in str(caught[0].message)
