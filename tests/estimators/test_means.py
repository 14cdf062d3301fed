"""Which mean a forecast has, and the warnings where that matters."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import tailparity as tp

ES = tp.ExpectedShortfall(0.95)
MODELS = [
    tp.GaussianEstimator(),
    tp.EmpiricalEstimator(),
    tp.MGHypEstimator("nig", skew=True),
    tp.ICAEstimator("nig"),
    tp.ComfortEstimator(),
    tp.FilteredEstimator(),
]


@pytest.fixture(scope="module")
def crashes():
    """Most rows gain, and rare losses take half of that back."""
    rng = np.random.default_rng(0)
    values = rng.normal(0.002, 0.01, (600, 2)) - 0.05 * (np.arange(600) % 40 == 7)[:, None]
    return pd.DataFrame(values, columns=["a", "b"])


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_mean_moves_the_risk_by_itself_and_no_more(stocks, model):
    returns, given = stocks[["KO", "JPM"]][-300:], {"JPM": -0.001, "KO": 0.002}
    law, fit = clone(model).fit(returns).distribution_, clone(model).set_params(mean=given)
    before = tp.risk_contributions(law, [1, 2], ES).risk + law.portfolio([1, 2]).mean()
    for moved in law.with_mean(given), fit.fit(returns).distribution_:
        assert type(moved) is type(law)
        assert moved.mean().to_dict() == pytest.approx(given)
        assert tp.risk_contributions(moved, [1, 2], ES).risk == pytest.approx(before, rel=1e-8)
    totals = fit.forecast(5, n_paths=20_000, compound=False)
    assert totals.mean().values == pytest.approx([0.01, -0.005], abs=1e-3)


@pytest.mark.parametrize("model", [tp.ComfortEstimator, tp.FilteredEstimator])
def test_a_mean_lasts_through_updates_and_files(stocks, tmp_path, model):
    returns = stocks[["KO", "JPM"]]
    tp.save(model(mean="sample").fit(returns[:-5]), tmp_path / "fit.json")
    law = tp.load(tmp_path / "fit.json").update(returns[-5:]).distribution
    assert law.mean().values == pytest.approx(returns[:-5].mean().values)


def test_the_sample_s_mean_follows_the_weights_of_the_rows(crashes):
    weights = np.arange(600.0)
    law = tp.MGHypEstimator(mean="sample").fit(crashes, sample_weight=weights).distribution_
    assert law.mean().values == pytest.approx(np.average(crashes, 0, weights))


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.forecast(200, n_paths=10),
        lambda fit: tp.maximum_return(fit.distribution_, ES, max_risk=1),
        lambda fit: tp.efficient_frontier(fit.distribution_, ES, n_points=2),
        lambda fit: tp.minimum_risk(fit.distribution_, ES, min_return=1e-4),
    ],
)
def test_a_warning_where_a_mean_that_nobody_chose_drives_the_answer(crashes, use):
    with pytest.warns(tp.MeanWarning, match="mean='sample'"):
        use(tp.MGHypEstimator("t").fit(crashes))
    for quiet in (tp.MGHypEstimator("t", mean="fitted"), tp.MGHypEstimator("t", mean="sample")):
        use(quiet.fit(crashes))
    use(tp.GaussianEstimator().fit(crashes))


def test_a_warning_where_a_short_sample_s_mean_is_carried_far(crashes):
    with pytest.warns(
        tp.MeanWarning, match="only 100 rows over 64 periods.* 80% of the volatility"
    ):
        tp.FilteredEstimator().fit(crashes[:100]).forecast(64, n_paths=10)
    tp.FilteredEstimator(mean="zero").fit(crashes[:100]).forecast(64, n_paths=10)


def test_a_year_s_mean_for_a_day(crashes):
    with pytest.warns(tp.MeanWarning, match="return of one period"):
        tp.FilteredEstimator(mean=0.08).fit(crashes)


def test_no_warning_for_a_day_or_two(crashes):
    fit = tp.MGHypEstimator("t").fit(crashes)
    assert tp.risk_budgeting(fit.forecast(2, n_paths=500), ES).risk > 0


@pytest.mark.parametrize(
    ("mean", "message"), [("median", "sample"), ({"c": 1}, "c"), ([1], "mean")]
)
def test_a_bad_mean(crashes, mean, message):
    with pytest.raises(tp.InputError, match=message):
        tp.GaussianEstimator(mean=mean).fit(crashes)


def test_a_law_without_a_mean_cannot_be_given_one():
    with pytest.raises(tp.InputError, match="mean"):
        tp.MGHyp(-0.4, 1, 0, 0, np.eye(2)).with_mean(0)
