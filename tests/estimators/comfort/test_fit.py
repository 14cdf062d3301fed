"""The joint fit."""

import pickle

import numpy as np
import pytest
from arch.univariate import EGARCH, GARCH, ConstantMean
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import tailparity as tp
from tailparity._core.progress import report_to
from tailparity.estimators._fitting.panel import Panel
from tailparity.estimators.comfort._search.information import excess_curvature, log_scale_shifts
from tailparity.estimators.comfort._search.objective import Objective, Specification
from tailparity.estimators.comfort._search.profile import profile_peaks

FAMILIES = ["gaussian", "t", "nig", "laplace", "vg", "hyperbolic", "gh"]
ES = tp.ExpectedShortfall(0.975)


def options(skew, gjr, dcc):
    return skew, "gjr" if gjr else "garch", "dcc" if dcc else "ccc"


@pytest.mark.filterwarnings("ignore::tailparity.BoundWarning")
@pytest.mark.parametrize(
    ("family", "floor"), [("gaussian", 57861.13), ("t", 59132.14), ("nig", 59111.13)]
)
def test_reaches_the_likelihood_of_an_independent_search(stocks, family, floor):
    """The floors come from plain L-BFGS on all parameters."""
    fit = tp.ComfortEstimator(family).fit(stocks)
    assert fit.converged_
    assert floor - 0.1 < fit.loglik_ < floor + 20
    assert fit.model_.filter(stocks).loglik == pytest.approx(fit.loglik_, rel=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("shrinkage", "half_life"), [(0.0, None), (0.3, 100)])
def test_gradient_equals_finite_differences(
    make_model, derivative, extras, family, shrinkage, half_life
):
    extras["skew"] &= family != "gaussian"
    model = make_model(**extras)
    panel = Panel.read(model.simulate(120, random_state=0), None, half_life)
    spec = Specification(family, *options(**extras)[:2], extras["dcc"])
    objective = Objective.from_panel(panel, spec, shrinkage)
    x = objective.coordinates.encode(model._dynamics.standardize(panel.mean, panel.scales))
    x[objective.coordinates.shape] += 0.1
    expected = derivative(lambda x: objective.evaluate(x).loglik, x, 1e-6)
    assert_allclose(objective.evaluate(x).gradient, expected, rtol=1e-5, atol=1e-5)


def test_gradient_of_the_penalty_on_skew(make_model, derivative):
    model = make_model(gamma=[0.05, -0.02, 0])
    panel = Panel.read(model.simulate(120, random_state=0), None, None)
    objective = Objective.from_panel(panel, Specification("nig", True, "garch", False))
    x = objective.coordinates.encode(model._dynamics.standardize(panel.mean, panel.scales))
    assert objective.evaluate(x).excess_skew.any()
    expected = derivative(lambda x: objective.evaluate(x).loglik, x, 1e-7)
    assert_allclose(objective.evaluate(x).gradient, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.slow
def test_recovers_simulated_parameters(make_model, extras):
    truth = make_model(**extras)
    returns = truth.simulate(20_000, random_state=5)
    fit = tp.ComfortEstimator("nig", *options(**extras)).fit(returns)
    summary = fit.summary()
    assert 0 < fit.loglik_ - truth.filter(returns).loglik < fit.n_parameters_ + 5
    for name, errors in summary.standard_errors.items():
        assert (np.abs(summary.parameters[name] - getattr(truth, name)) < 3.5 * errors).all(), name
    assert summary.standard_errors["beta"].max() < 0.02
    true_values = {"chi": 2, "psi": 2, "dcc_a": 0.04, "dcc_b": 0.92}
    for name, row in summary.shared.drop("lam").iterrows():
        assert abs(row.estimate - true_values[name]) < 3.5 * row.standard_error < true_values[name]
    assert_allclose(fit.model_.correlation, truth.correlation, atol=0.04)


@pytest.mark.parametrize("family", ["t", "nig", "vg", "hyperbolic", "gh"])
def test_constant_scales_give_the_fit_by_em(few, family, skew):
    """Laplace has a pole here, and the two fits bound the likelihood near it differently."""
    fit = tp.ComfortEstimator(family, skew, "constant").fit(few[400:])
    assert fit.loglik_ == pytest.approx(
        tp.MGHypEstimator(family, skew).fit(few[400:]).loglik_, abs=2e-3
    )


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_each_extension_raises_the_likelihood(fit_few, family):
    steps = [(), (False, "gjr"), (True, "gjr"), (True, "gjr", "dcc")]
    fits = [fit_few(family, *step) for step in steps]
    assert all(fit.converged_ for fit in fits)
    assert (np.diff([fit.loglik_ for fit in fits]) > 0).all()
    assert np.diff([fit.n_parameters_ for fit in fits]).tolist() == [4, 4, 2]


def test_a_free_lambda_contains_the_other_families(fit_few):
    logliks = [fit_few(family).loglik_ for family in FAMILIES]
    assert logliks[-1] > max(logliks[:-1]) - 1e-4


@pytest.mark.parametrize("factor", [100, 1e-4])
def test_units_and_column_order_change_nothing(few, fit_few, extras, factor):
    fit = fit_few("nig", *options(**extras))
    other = clone(fit).fit(few.iloc[:, ::-1] * factor)
    assert_allclose(other.model_.beta[few.columns], fit.model_.beta, rtol=1e-5)
    one, two = (tp.risk_budgeting(each.distribution_, ES).weights for each in (fit, other))
    assert_allclose(one, two[few.columns], rtol=1e-5)


@pytest.mark.parametrize("method", ["joint", "two-step"])
def test_update_moves_the_forecast_on(few, method):
    fit = tp.ComfortEstimator("t", method=method).fit(few[:900])
    before, score = fit.distribution_, fit.score_samples(few[900:])
    twin = pickle.loads(pickle.dumps(fit))
    for _, row in few[900:-1].iterrows():
        twin.update(row)
    assert twin.distribution_.logpdf(few.iloc[-1]) == pytest.approx(score.iloc[-1], rel=1e-11)
    assert before.logpdf(few.iloc[900]) == pytest.approx(score.iloc[0], rel=1e-11)
    fit.update(few[900:-1])
    assert_allclose(fit.distribution_.cov(), twin.distribution_.cov(), rtol=1e-11)
    assert fit.conditional_volatility_.index.equals(few.index[:-1])
    if method == "joint":
        longer = fit.model_.filter(few[:-1]).distribution
        assert_allclose(fit.distribution_.cov(), longer.cov(), rtol=1e-12)


def test_a_warm_refit_is_the_cold_one_in_fewer_steps(few, extras):
    warm = tp.ComfortEstimator("nig", *options(**extras), warm_start=True).fit(few[:-1])
    cold = clone(warm).fit(few[1:])
    assert warm.fit(few.iloc[1:, ::-1]).loglik_ == pytest.approx(cold.loglik_, abs=1e-4)
    assert warm.n_iter_ < cold.n_iter_
    assert warm.fit(100 * few[1:]).loglik_ == pytest.approx(
        cold.loglik_ - few[1:].size * np.log(100), abs=1e-4
    )


@pytest.mark.filterwarnings("ignore::tailparity.BoundWarning")
def test_shrinkage(stocks, few):
    shrunk = tp.ComfortEstimator("gaussian", volatility="constant", shrinkage=0.5).fit(few)
    expected = (few.cov(ddof=0) + np.diag(few.var(ddof=0))) / 2
    assert_allclose(shrunk.distribution_.cov(), expected, rtol=1e-4)
    assert "shrunk" in shrunk.summary().note
    wide = np.hstack([stocks[:30], stocks[30:60]])
    with pytest.raises(tp.InputError, match="set shrinkage"):
        tp.ComfortEstimator().fit(wide)
    fit = tp.ComfortEstimator(shrinkage="ledoit-wolf").fit(wide)
    assert 0 < fit.shrinkage_ < 1
    assert tp.risk_budgeting(fit.distribution_, ES).weights.min() > 0


@pytest.mark.parametrize(
    ("volatility", "process"), [("garch", GARCH()), ("gjr", GARCH(o=1)), (EGARCH(o=1), EGARCH(o=1))]
)
def test_the_first_of_two_steps_is_arch(few, volatility, process):
    fit = tp.ComfortEstimator("gaussian", volatility=volatility, method="two-step").fit(few)
    theirs = ConstantMean(100 * few["KO"], volatility=process).fit(disp="off")
    ratios = fit.conditional_volatility_["KO"] / theirs.conditional_volatility * 100
    assert_allclose(ratios, ratios.mean(), rtol=2e-3)
    assert ratios.mean() == pytest.approx(1, abs=0.01)
    tomorrow = np.sqrt(theirs.forecast().variance.iloc[-1, 0]) / 100
    assert fit.distribution_.marginal("KO").std() == pytest.approx(ratios.mean() * tomorrow, 2e-3)
    assert fit.summary().standard_errors.loc["KO", "beta[1]"] > 0
    week = fit.forecast(5, n_paths=20_000, compound=False).marginal("KO").std()
    assert week == pytest.approx(np.sqrt(5) * tomorrow, rel=0.15)


@pytest.mark.filterwarnings("ignore::tailparity.BoundWarning")
def test_the_joint_fit_beats_two_steps(stocks):
    joint, apart = (tp.ComfortEstimator(method=m).fit(stocks) for m in ("joint", "two-step"))
    assert joint.n_parameters_ == apart.n_parameters_
    assert joint.loglik_ > apart.loglik_ + 100


def test_a_grid_search_prefers_garch(few):
    grid = {"volatility": ["constant", "garch"]}
    search = GridSearchCV(tp.ComfortEstimator(), grid, cv=TimeSeriesSplit(2, test_size=200))
    assert search.fit(few).best_params_ == {"volatility": "garch"}


def fitted_point(returns, family="t"):
    """The search's objective at its maximum."""
    fit = tp.ComfortEstimator(family).fit(returns)
    panel = Panel.read(returns, None, None)
    objective = Objective.from_panel(panel, Specification(family, False, "garch", False))
    return objective.evaluate_model(fit.model_._dynamics.standardize(panel.mean, panel.scales))


@pytest.mark.parametrize("family", ["gaussian", "t"])
def test_the_profile_leads_an_asset_back_to_its_peak(make_model, family):
    best = fitted_point(make_model().simulate(4000, random_state=0), family)
    garch_rows = best.coordinates.garch_rows
    x = best.x.copy()
    garch_rows(x)[:, 1] = 0.5, 0.1, 0.3
    astray = best.objective.evaluate(x)
    peaks, increases = profile_peaks(astray)
    assert increases[1] == pytest.approx(best.loglik - astray.loglik, rel=0.03)
    garch_rows(x)[:, 1] = garch_rows(peaks)[:, 1]
    assert best.objective.evaluate(x).loglik == pytest.approx(best.loglik, abs=0.2)


def test_an_assets_own_curvature_equals_finite_differences(few):
    """Along the one mix of its coordinates that leaves its mean log scale as it is."""
    point = fitted_point(few)
    shifts = log_scale_shifts(point)
    means = shifts.mean(axis=0)
    curvature = excess_curvature(point, shifts - means, np.zeros(4))[0]
    step = np.zeros(len(point.x))
    mix = np.array([-means[2, 0] / means[0, 0], 0, 1]) * 1e-5
    point.coordinates.garch_rows(step)[:, 0] = mix
    up, down = (point.objective.evaluate(point.x + sign * step).gradient for sign in (1, -1))
    assert mix @ curvature @ mix == pytest.approx((down - up) @ step / 2, rel=1e-4)


def test_an_interrupted_fit_leaves_the_last_one(few):
    def interrupt(news):
        raise KeyboardInterrupt

    fit = tp.ComfortEstimator().fit(few[:500])
    law = fit.distribution_
    with report_to(interrupt), pytest.raises(KeyboardInterrupt):
        fit.fit(few)
    assert fit.distribution_ is law
    assert fit.n_rows_ == 500
