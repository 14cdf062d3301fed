"""`goodness_of_fit`: its distances against textbook ones, and what each test finds."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import tailparity as tp
from tailparity.estimators import _goodness

MATRIX = 1e-4 * np.array([[1, 0.5], [0.5, 1]])
GARCH = tp.Comfort(0, 2e-6, 0.12, 0.86, [[1, 0.5], [0.5, 1]], mixing=tp.GIG(-0.5, 2, 2))


def misfit(model, returns, **options):
    """Return each statistic over its mean under the model."""
    table = model.fit(returns, **options).goodness_of_fit(n_resamples=19)
    return table["statistic"] / table["expected"]


def test_the_distance_is_anderson_and_darling_s():
    x = np.random.default_rng(0).uniform(-2, 2, 200)
    reference = stats.norm.ppf(np.arange(1, 50_000) / 50_000)
    terms = _goodness._anderson_darling_terms(x, np.full(200, 1 / 200), reference)
    u = stats.norm.cdf(np.sort(x))
    expected = -200 - np.arange(1, 400, 2) @ np.log(u * (1 - u[::-1])) / 200
    assert 200 * terms.sum() == pytest.approx(expected, rel=1e-3)


def test_the_serial_distance_from_noise_is_box_and_pierce_s():
    rng = np.random.default_rng(0)
    x = np.convolve(rng.normal(size=300), [1, 0.8, 0.5], "same").round(1)
    distances = _goodness._compare_dependence(
        np.column_stack([x, x]), np.full(300, 1 / 300), rng.normal(size=(200_000, 2))
    )
    expected = acorr_ljungbox(stats.rankdata(x), [10], boxpierce=True)["bp_stat"].item()
    assert 300 * distances["autocorrelation"] == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_the_null_allows_for_estimation():
    """For a known law the statistic has a mean of 1. SciPy simulates it for a fitted normal."""
    x = np.random.default_rng(1).normal(size=100)
    table = tp.GaussianEstimator().fit(x).goodness_of_fit(n_resamples=399, history_length=100)
    peer = stats.goodness_of_fit(stats.norm, x, n_mc_samples=4000, rng=0)
    assert table.loc["margins", "expected"] == pytest.approx(
        peer.null_distribution.mean(), rel=0.15
    )
    assert table.loc["margins", "pvalue"] == pytest.approx(peer.pvalue, abs=0.05)
    assert [*table.index] == [
        "margins",
        "portfolio tail",
        "autocorrelation",
        "volatility clustering",
    ]


@pytest.mark.slow
def test_heavy_tails_are_found_only_under_the_normal_law():
    returns = tp.MGHyp(-0.5, 1, 1, 0, MATRIX).sample(500, 0)
    wrong = tp.GaussianEstimator().fit(returns).goodness_of_fit(n_resamples=19)["pvalue"]
    assert wrong[["margins", "radius", "cross dependence", "margin 1"]].eq(0.05).all()
    assert wrong[["autocorrelation", "volatility clustering"]].min() > 0.05
    assert misfit(tp.MGHypEstimator(), returns).max() < 3


def test_only_the_lower_tail_counts_for_the_portfolio():
    x = np.random.default_rng(0).normal(size=1000)
    x[x < -2] -= 0.7
    losses, gains = (misfit(tp.GaussianEstimator(), y)["portfolio tail"] for y in (x, -x))
    assert losses > 2 * gains


@pytest.mark.slow
@pytest.mark.parametrize("model", [tp.ComfortEstimator(), tp.FilteredEstimator()], ids=repr)
def test_a_filter_removes_the_clustering(model):
    returns = GARCH.simulate(800, 0)
    assert misfit(tp.MGHypEstimator(), returns)["volatility clustering"] > 5
    assert misfit(model, returns)["volatility clustering"] < 2
    before = model.goodness_of_fit(n_resamples=19)
    assert before.loc["margins", "note"]
    assert not before.loc["radius", "note"]
    after = model.update([0.01, -0.01]).goodness_of_fit(n_resamples=19)
    pd.testing.assert_frame_equal(before, after)


@pytest.mark.slow
def test_rows_without_weight_or_data_hardly_count():
    returns = tp.Gaussian(0, MATRIX).sample(600, 0)
    returns[:200] *= 5
    assert misfit(tp.GaussianEstimator(), returns)["margins"] > 10
    assert misfit(tp.GaussianEstimator(half_life=30), returns)["margins"] < 3
    returns = returns[200:].copy()
    returns.iloc[:150, 0] = np.nan
    assert misfit(tp.GaussianEstimator(missing="em"), returns).max(skipna=False) < 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tailparity.TailparityWarning")
@pytest.mark.parametrize(
    ("model", "n_assets"),
    [
        (tp.EmpiricalEstimator(), 2),
        (tp.ICAEstimator("nig"), 2),
        (tp.MixedTSEstimator(fixed={"alpha": 2, "a": 3}), 1),
    ],
    ids=repr,
)
def test_every_model_can_be_tested(stocks, model, n_assets):
    ratios = misfit(model, stocks.iloc[-250:, :n_assets])
    assert ratios.between(0, 10, inclusive="neither").all()


def test_what_cannot_be_tested_is_refused(stocks):
    class Moving(tp.GaussianEstimator):
        def update(self, rows):
            return self

    with pytest.raises(tp.InputError, match="backtest_risk"):
        Moving().fit(stocks.iloc[:, :2]).goodness_of_fit()
    with pytest.raises(tp.InputError, match="50 rows"):
        tp.GaussianEstimator().fit(stocks.iloc[:30, :2]).goodness_of_fit()
    with pytest.raises(tp.TailparityError, match="not fitted"):
        tp.GaussianEstimator().goodness_of_fit()
