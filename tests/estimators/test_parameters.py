"""Held parameters, intervals of the free ones, and the likelihood of the law that is returned."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.base import clone

import tailparity as tp

slow = pytest.mark.slow
CORRELATION = [[1, 0.5], [0.5, 1]]


@pytest.fixture(scope="module")
def heavy():
    law = tp.MGHyp(-2.5, 3, 0, 0.1, CORRELATION, assets=["b", "a"])
    return law.sample(500, 0) / 100


@pytest.fixture(scope="module")
def moving():
    model = tp.Comfort(
        5e-4, 3e-6, 0.08, 0.89, CORRELATION, mixing=tp.GIG(-0.5, 2, 2), dcc_a=0.05, dcc_b=0.9
    )
    return model.simulate(600, 0).set_axis(["b", "a"], axis=1)


def test_the_gaussian_has_the_textbook_intervals(heavy):
    fit = tp.GaussianEstimator().fit(heavy)
    table = fit.conf_int(0.1)
    margins = stats.norm.ppf([0.05, 0.95])
    a = heavy["a"]
    assert_allclose(table.loc["mean", "a"], a.mean() + margins * a.sem(ddof=0))
    assert_allclose(table.loc["volatility", "a"], a.std(ddof=0) * np.exp(margins / np.sqrt(1000)))
    fisher = stats.pearsonr(a, heavy["b"]).confidence_interval(0.9)
    assert_allclose(table.loc["correlation", "b, a"], fisher, rtol=1e-3)
    assert fit.params()["volatility"].to_dict() == pytest.approx(heavy.std(ddof=0).to_dict())
    robust = np.sqrt(fit.cov_params(robust=True).loc[("volatility", "a"), ("volatility", "a")])
    assert robust == pytest.approx(a.std(ddof=0) * np.sqrt((stats.kurtosis(a) + 2) / 2000))


@pytest.mark.parametrize("robust", [False, True])
def test_closed_forms_and_derivatives_give_one_covariance(heavy, robust):
    weights = np.linspace(1, 5, 500)
    closed = tp.GaussianEstimator().fit(heavy, sample_weight=weights).cov_params(robust=robust)
    numeric = tp.ComfortEstimator("gaussian", volatility="constant", tol=1e-12)
    numeric = numeric.fit(heavy, sample_weight=weights).cov_params(robust=robust)
    errors = np.sqrt(np.diag(closed))
    assert_allclose((numeric.values - closed.values) / np.outer(errors, errors), 0, atol=2e-3)
    p = weights / weights.sum()
    variance = np.cov(heavy["b"], aweights=p, ddof=0) * (p @ p)
    assert robust or closed.iloc[0, 0] == pytest.approx(variance)


@slow
def test_a_t_law_s_covariance_is_the_inverse_hessian_of_scipy_s_likelihood(heavy):
    from statsmodels.tools.numdiff import approx_hess3

    fit = tp.MGHypEstimator("t", tol=1e-12).fit(100 * heavy)
    free = ["mu", "scale", "lam", "correlation"]

    def loglik(x):
        df = -2 * x[4]
        shape = np.outer(x[2:4], x[2:4]) * [[1, x[5]], [x[5], 1]] * (df - 2) / df
        return stats.multivariate_t(x[:2], shape, df).logpdf(100 * heavy).sum()

    expected = np.linalg.inv(-approx_hess3(fit.params().loc[free].to_numpy(), loglik))
    assert_allclose(fit.cov_params().loc[free, free], expected, rtol=5e-3, atol=1e-6)
    table = fit.conf_int()
    assert_allclose(-2 * table.loc["lam", ""][::-1] - 2, table.loc["chi", ""], rtol=1e-4)
    assert table.loc["psi"].isna().all(axis=None)


@slow
@pytest.mark.filterwarnings("ignore::tailparity.TailparityWarning")
@pytest.mark.parametrize(
    "model",
    [
        tp.ComfortEstimator("t", correlation="dcc"),
        tp.ComfortEstimator(method="two-step"),
        tp.MixedTSEstimator(),
    ],
)
def test_intervals_keep_to_their_ranges(model, moving):
    fit = model.fit(moving["a"] if isinstance(model, tp.MixedTSEstimator) else moving[:300])
    ranges = {"omega": np.inf, "sigma": np.inf, "a": np.inf, "chi": np.inf, "beta": 1, "dcc_b": 1}
    ranges |= {"beta[1]": 1, "alpha[1]": 1, "alpha": 2, "dcc_a": 1, "persistence": 1}
    for robust in False, True:
        table = fit.conf_int(0.001, robust=robust).assign(estimate=fit.params()).dropna()
        assert table["estimate"].between(table["lower"], table["upper"]).all()
        bounded = table[table.index.get_level_values(0).isin(ranges)]
        assert len(bounded) >= 2
        assert (bounded["lower"] >= 0).all()
        assert (bounded["upper"] <= [ranges[name] for name, _ in bounded.index]).all()


@slow
def test_mixedts_has_one_error_both_ways_where_it_is_true():
    law = tp.MixedTS(0, 0, 0.5, 4, 2, 1, 1)
    fit = tp.MixedTSEstimator(fixed={"alpha": 2}).fit(law.sample(5000, 0))
    robust, classical = (np.diag(fit.cov_params(robust=kind)) for kind in (True, False))
    assert np.isfinite(robust).sum() == 4
    assert_allclose(np.sqrt(robust), np.sqrt(classical), rtol=0.15)


def test_a_fit_without_standard_errors_says_what_to_do(heavy):
    gappy = heavy.assign(a=heavy["a"][50:])
    fits = {
        "EmpiricalEstimator has no": tp.EmpiricalEstimator().fit(heavy),
        "shrunk": tp.GaussianEstimator(shrinkage=0.1).fit(heavy),
        "gaps": tp.GaussianEstimator(missing="em").fit(gappy),
    }
    for reason, fit in fits.items():
        with pytest.raises(tp.InputError, match=f"{reason}.*bootstrap"):
            fit.conf_int()
    with pytest.raises(tp.InputError, match="chance that an interval misses"):
        tp.GaussianEstimator().fit(heavy).conf_int(0.95)


def test_a_later_fit_has_its_own_intervals_and_clusters_are_noted(heavy, stocks):
    fit = tp.GaussianEstimator().fit(heavy)
    assert len(fit.conf_int()) == 5
    assert not fit.summary().note
    assert len(fit.fit(stocks.iloc[:, :3]).conf_int()) == 9
    assert "not independent" in fit.summary().note


def test_a_t_law_with_held_degrees_is_scipy_s(heavy):
    fit = tp.MGHypEstimator("t", fixed={"lam": -3}).fit(heavy["a"])
    _, location, scale = stats.t.fit(100 * heavy["a"], fdf=6)
    assert fit.distribution_.lam == -3
    assert fit.n_parameters_ == 2
    expected = stats.t(6, location / 100, scale / 100).logpdf(heavy["a"]).sum()
    assert fit.loglik_ == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("lam", "family"), [(-0.5, "nig"), (1.5, "hyperbolic")])
def test_gh_with_lam_held_is_a_named_family(heavy, lam, family):
    held = tp.MGHypEstimator("gh", fixed={"lam": lam}).fit(heavy)
    assert held.aic_ == pytest.approx(tp.MGHypEstimator(family).fit(heavy).aic_, abs=1e-4)


def test_a_normal_law_with_its_mean_held_has_the_second_moments(heavy):
    fit = tp.GaussianEstimator(fixed={"mean": 0}).fit(heavy)
    assert not fit.distribution_.mean().any()
    assert_allclose(fit.distribution_.cov(), heavy.T @ heavy / 500, rtol=1e-5)
    assert fit.n_parameters_ == 3
    assert fit.conf_int()["lower"].isna().tolist() == [True, True, False, False, False]


DCC = tp.ComfortEstimator(correlation="dcc")


@slow
@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        (tp.GaussianEstimator(), {"volatility": {"a": 0.012}}),
        (tp.MGHypEstimator("nig"), {"chi": 2.5}),
        (tp.MGHypEstimator("vg"), {"psi": 5}),
        (tp.MGHypEstimator("gh"), {"lam": -1.5, "psi": 0.7}),
        (tp.MGHypEstimator("t", True), {"gamma": {"a": 0.001}, "mu": {"b": 0}, "lam": -4}),
        (tp.MGHypEstimator("nig"), {"scale": 0.011}),
        (tp.ComfortEstimator(), {"beta": 0.8, "omega": {"a": 1e-5}}),
        (tp.ComfortEstimator(), {"persistence": 0.995, "chi": 3}),
        (tp.ComfortEstimator(volatility="gjr"), {"alpha": 0.03, "beta": {"b": 0.9}}),
        (DCC, {"dcc_b": 0.8}),
        (DCC, {"dcc_a": 0.02}),
    ],
)
def test_held_values_stay_and_the_rest_is_at_its_maximum(model, fixed, moving):
    free = clone(model).fit(moving)
    fit = clone(model).set_params(fixed=fixed).fit(moving)
    held = {}
    for name, value in fixed.items():
        for asset in value if isinstance(value, dict) else fit.params()[name].index:
            held[name, asset] = value[asset] if isinstance(value, dict) else value
    assert fit.params()[[*held]].to_dict() == pytest.approx(held, rel=1e-9)
    assert fit.conf_int().loc[[*held]].isna().all(axis=None)  # and errors need a true maximum
    assert fit.n_parameters_ == free.n_parameters_ - len(held)
    assert fit.loglik_ == pytest.approx(600 * fit.score(moving))
    assert fit.loglik_ < free.loglik_


@slow
def test_garch_with_beta_held_is_at_the_maximum_that_a_plain_search_finds(moving):
    series = moving[["a"]]
    fit = tp.ComfortEstimator("gaussian", fixed={"beta": 0.7}).fit(series)

    def loss(x):
        model = tp.Comfort(x[0] / 1e3, np.exp(x[1]), x[2] ** 2, 0.7, [[1]], assets=["a"])
        return -model.filter(series).loglik

    best = optimize.minimize(loss, [0, -11, 0.3], method="Nelder-Mead")
    assert fit.loglik_ == pytest.approx(-best.fun, abs=1e-4)


@slow
def test_a_held_shape_goes_with_gaps_and_shrinkage(heavy):
    gappy = heavy.assign(a=heavy["a"][100:])
    for options, returns in ({"missing": "em"}, gappy), ({"shrinkage": 0.2}, heavy):
        fit = tp.MGHypEstimator("t", fixed={"lam": -4}, **options).fit(returns)
        assert (fit.distribution_.lam, fit.n_parameters_) == (-4, 5)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (tp.MGHypEstimator(fixed=["lam"]), "must be a dict"),
        (tp.MGHypEstimator("t", fixed={"df": 5}), "Did you mean 'lam'"),
        (tp.MGHypEstimator(fixed={"gamma": 0}), "Choose from lam, chi, psi, mu, scale"),
        (tp.MGHypEstimator("nig", fixed={"lam": 1}), "it is -0.5"),
        (tp.MGHypEstimator("t", fixed={"lam": 5}), "lam = -df / 2"),
        (tp.MGHypEstimator("t", fixed={"psi": 1}), "psi cannot be held"),
        (tp.MGHypEstimator("nig", fixed={"chi": 1, "psi": 2}), "psi cannot be held"),
        (tp.MGHypEstimator("nig", fixed={"chi": -1}), "chi cannot be held"),
        (tp.MGHypEstimator("gh", fixed={"chi": 1}), "hold lam too"),
        (tp.MGHypEstimator(fixed={"mu": {"c": 0}}), "c"),
        (tp.MGHypEstimator(fixed={"mu": 0}, shrinkage=0.1), "only lam, chi and psi"),
        (tp.GaussianEstimator(fixed={"volatility": 0}), "positive"),
        (tp.ComfortEstimator(fixed={"beta": 1}), "below 1"),
        (tp.ComfortEstimator(fixed={"alpha": 0.2, "beta": 0.9}), "more than 1"),
        (tp.ComfortEstimator(fixed={"beta": 0.9, "persistence": 0.95}), "both"),
    ],
)
def test_what_cannot_be_held(model, message, heavy):
    with pytest.raises(tp.InputError, match=message):
        model.fit(heavy)


@pytest.mark.parametrize(
    "model",
    [
        tp.GaussianEstimator(),
        tp.MGHypEstimator("t"),
        tp.ComfortEstimator(),
        pytest.param(tp.ICAEstimator("t"), marks=slow),
    ],
)
def test_the_likelihood_is_that_of_the_law_with_its_chosen_mean(model, heavy):
    free, zero, sample = (
        clone(model).set_params(mean=mean).fit(heavy) for mean in ("fitted", "zero", "sample")
    )
    assert zero.loglik_ < free.loglik_ - 1
    assert (zero.n_parameters_ + 2, sample.n_parameters_) == (free.n_parameters_,) * 2
    assert zero.bic_ == pytest.approx(np.log(500) * zero.n_parameters_ - 2 * zero.loglik_)
    if isinstance(model, tp.ComfortEstimator):
        moved = tp.Comfort(**free.model_.saved_form() | {"mu": 0})
        assert zero.loglik_ == pytest.approx(moved.filter(heavy).loglik, rel=1e-12)
        row = pd.DataFrame([[0.01, 0.02]], [500], heavy.columns)
        assert zero.score(row) == pytest.approx(zero.distribution_.logpdf(row).item())
    else:
        assert zero.loglik_ == pytest.approx(zero.distribution_.logpdf(heavy).sum(), rel=1e-12)


@pytest.mark.parametrize(
    "model", [tp.GaussianEstimator, pytest.param(tp.MGHypEstimator, marks=slow)]
)
def test_the_likelihood_with_gaps_is_that_of_the_moved_law(model, heavy):
    fit = model(missing="em", mean="zero").fit(heavy.assign(a=heavy["a"][100:]))
    law = fit.distribution_
    expected = law.logpdf(heavy[100:]).sum() + law.marginal("b").logpdf(heavy["b"][:100]).sum()
    assert fit.loglik_ == pytest.approx(expected, rel=1e-10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("model", "name", "value", "category"),
    [
        (tp.GaussianEstimator, "mean", 0.08, tp.MeanWarning),
        (tp.GaussianEstimator, "volatility", 0.16, tp.DoubtfulResultWarning),
        (tp.MGHypEstimator, "mu", {"KO": -0.08}, tp.MeanWarning),
        (tp.ComfortEstimator, "mu", 0.08, tp.MeanWarning),
        (tp.MixedTSEstimator, "mu0", 0.08, tp.MeanWarning),
    ],
)
def test_a_yearly_figure_held_on_daily_rows_warns(stocks, model, name, value, category):
    with pytest.raises(category, match=f"'{name}'. is for one period, and for KO"):
        model(fixed={name: value}).fit(stocks["KO"])


@pytest.mark.filterwarnings("error")
def test_daily_figures_are_held_without_a_warning(stocks):
    fixed = {"mean": 0.08 / 252, "volatility": 0.16 / 252**0.5}
    law = tp.GaussianEstimator(fixed=fixed).fit(stocks["KO"]).marginal()
    assert law.stats() == pytest.approx((0.08 / 252, 0.16**2 / 252))
