"""Which fits are nested, and which law their ratio has."""

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import tailparity as tp
from tailparity import ComfortEstimator as Comfort
from tailparity import GaussianEstimator as Normal
from tailparity import MGHypEstimator as GH

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def returns():
    law = tp.MGHyp(-7, 12, 0, 0.05, [[1, 0.5], [0.5, 1]], assets=["b", "a"])
    return law.sample(500, 1) / 100


def compare(restricted, full, returns, **options):
    fits = clone(restricted).fit(returns), clone(full).fit(returns.iloc[:, ::-1])
    return tp.likelihood_ratio_test(*fits, **options)


def test_a_normal_mean_has_the_ratio_of_student_s_test(returns):
    test = compare(Normal(fixed={"mean": 0}), Normal(), returns[["a"]])
    student = stats.ttest_1samp(returns["a"], 0)
    assert test.statistic == pytest.approx(500 * np.log1p(student.statistic**2 / 499), rel=1e-6)
    assert (test.df, test.method) == (1, "chi-squared")
    assert test.pvalue == pytest.approx(student.pvalue, rel=0.02)
    unmoved = Normal(mean="zero", fixed={"mean": 0}), Normal(mean="sample")
    assert compare(*unmoved, returns[["a"]]).statistic == pytest.approx(test.statistic)
    assert "pvalue" in repr(test)


def test_unequal_weights_leave_fewer_rows(returns):
    test = compare(Normal(half_life=50, fixed={"mean": 0}), Normal(half_life=50), returns[["a"]])
    fit = Normal(half_life=50).fit(returns["a"])
    mean, volatility = fit.params()
    n_effective = volatility**2 / fit.cov_params().iloc[0, 0]
    assert test.statistic == pytest.approx(n_effective * np.log1p((mean / volatility) ** 2))


def test_the_normal_law_in_the_t_has_half_the_p_value(returns):
    test = compare(Normal(), GH("t"), returns)
    assert (test.df, test.method) == (1, "boundary")
    assert test.statistic > 1
    assert test.pvalue == pytest.approx(stats.chi2(1).sf(test.statistic) / 2)
    light = returns.rank() / 500 - 0.5
    assert compare(Normal(), GH("t"), light).pvalue == 1


@slow
@pytest.mark.filterwarnings("ignore::tailparity.BoundWarning")
@pytest.mark.parametrize(
    ("restricted", "full", "df", "method"),
    [
        (GH("nig"), GH("nig", True), 2, "chi-squared"),
        (GH("nig"), GH("gh"), 1, "chi-squared"),
        (GH("t"), GH("gh", True), 3, "boundary"),
        (GH("laplace"), GH("vg"), 1, "chi-squared"),
        (GH("t", fixed={"lam": -3}), GH("t"), 1, "chi-squared"),
        (GH("nig"), GH("gh", True, fixed={"lam": -0.5}), 2, "chi-squared"),
        (GH("t", fixed={"mu": [0, 1e-3]}), GH("t", fixed={"mu": {"a": 1e-3}}), 1, "chi-squared"),
        (Comfort("gaussian"), Comfort("nig"), 1, "boundary"),
        (Comfort(), Comfort(volatility="gjr"), 2, "chi-squared"),
    ],
)
def test_regular_and_boundary_cases(restricted, full, df, method, returns):
    test = compare(restricted, full, returns)
    assert (test.df, test.method) == (df, method)
    tails = stats.chi2([df, df - (method == "boundary") + 1e-12]).sf(test.statistic)
    assert test.pvalue == pytest.approx(tails.mean() if test.statistic else 1)


@pytest.mark.parametrize(
    ("restricted", "full"),
    [
        (Normal(), GH("t", True)),
        (Normal(), GH("gh")),
        (GH(), Comfort()),
        (Comfort(), Comfort(correlation="dcc")),
        (Comfort(fixed={"alpha": {"a": 0}}), Comfort()),
    ],
)
@slow
@pytest.mark.filterwarnings("ignore::tailparity.BoundWarning")
def test_a_parameter_without_effect_calls_for_simulation(restricted, full, returns, monkeypatch):
    monkeypatch.setattr("tailparity.estimators._likelihood_ratio._N_RESAMPLES", 3)
    test = compare(restricted, full, returns)
    assert test.method == "simulation"
    assert test.pvalue in (0.25, 0.5, 0.75, 1)


@slow
def test_a_simulation_agrees_with_the_chi_squared_law(returns):
    models = Normal(fixed={"mean": 4e-4}), Normal()
    expected = compare(*models, returns).pvalue
    assert 0.05 < expected < 0.95
    assert compare(*models, returns, n_resamples=400).pvalue == pytest.approx(expected, abs=0.07)


@slow
def test_mixedts_laws_are_nested_by_what_they_hold(returns):
    model = tp.MixedTSEstimator
    test = compare(model(fixed={"alpha": 2, "mu": 0}), model(fixed={"alpha": 2}), returns[["a"]])
    peer = compare(GH("vg"), GH("vg", True), returns[["a"]])
    assert (test.df, test.method) == (1, "chi-squared")
    assert test.statistic == pytest.approx(peer.statistic, abs=0.05)


def test_dependent_rows_are_noted(stocks, returns):
    assert "not independent" in compare(Normal(), GH("t"), stocks[["KO", "PG"]]).note
    assert "not independent" not in compare(Normal(), GH("t"), returns).note


@pytest.mark.parametrize(
    ("restricted", "full", "message"),
    [
        (GH("t"), GH("nig", True), "family does not contain"),
        (GH("t"), Normal(), "restricted fit first"),
        (Normal(), GH("laplace"), "family does not contain"),
        (GH("t", True), GH("gh"), "fixes gamma"),
        (GH("t", fixed={"lam": -3}), GH("t", True, fixed={"lam": -4}), "does not contain"),
        (Normal(fixed={"mean": 0}), GH("t", fixed={"mu": 0.001}), "fixes mu"),
        (Normal(mean="zero"), Normal(), "restricted fit off.*fixed={'mean': 0}"),
        (GH("t", mean="zero", fixed={"lam": -2}), GH("t", mean="zero"), "fixed={'mu': 0}"),
        (Normal(fixed={"mean": 0}), GH("t", mean=0.001), "full fit off.*fixed={'mu': ...}"),
        (GH("t"), GH("t", True, mean="zero"), "Under skew"),
        (GH("t"), GH("t"), "nothing is tested"),
        (GH("t", shrinkage=0.1), GH("gh"), "shrunk"),
        (GH("t", mean="sample"), GH("t", True), "mean='fitted'"),
        (GH("t", half_life=300), GH("t", True), "same half_life"),
        (tp.EmpiricalEstimator(), GH("t"), "must be a GaussianEstimator"),
    ],
)
def test_refusals(restricted, full, message, returns):
    with pytest.raises(tp.InputError, match=message):
        compare(restricted, full, returns)


def test_the_rows_must_be_the_same(returns):
    full = GH("t").fit(returns[1:])
    others = {"one has 500": returns, "same rows": returns[:-1], "different assets": returns["a"]}
    for message, other in others.items():
        with pytest.raises(tp.InputError, match=message):
            tp.likelihood_ratio_test(Normal().fit(other), full)
