"""Fits of MixedTS laws, alone and as independent sources."""

import pickle
from dataclasses import astuple, replace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from scipy.stats import ortho_group, qmc
from sklearn.base import clone
from sklearn.decomposition import FastICA

import tailparity as tp
from tailparity.distributions import NoisyMixedTS
from tailparity.estimators.components._mixedts import NAMES, MixedTSSearch
from tailparity.estimators.components._unmixing import picard_o, unmix

TRUTH = tp.MixedTS(0.002, -0.0008, 0.007, 2.2, 1.2, 90, 60)
ES = tp.ExpectedShortfall(0.975)


@pytest.mark.parametrize("alpha", [0.01, 0.5, 1, 1.7])
@pytest.mark.parametrize("fixed", [{}, {"mu0": 0.1, "sigma": 0.5}, {"mu": -0.1, "lambda_plus": 2}])
def test_scores_equal_finite_differences_of_the_exact_density(
    derivative, monkeypatch, alpha, fixed
):
    """The search's own spline is coarser, so it is compared with this fine one."""
    x = np.random.default_rng(0).standard_t(5, 200)
    search, point = (
        MixedTSSearch(x, np.ones(200), fixed, 1e-7),
        np.array([0, -0.1, 0.1, 0.5, alpha, 0.3, -0.2]),
    )
    law, jacobian = search.decode(point)
    coarse = NoisyMixedTS(law, 1e-7).scores(x)[0]
    monkeypatch.setattr("tailparity.distributions.univariate._mixedts_score._SPACING", 0.05)
    logs, scores = NoisyMixedTS(law, 1e-7).scores(x)
    assert_allclose(coarse, logs, atol=1e-3)
    assert_allclose(logs, law.logpdf(x), atol=1e-6)
    expected = derivative(lambda at: search.decode(at)[0].logpdf(x).sum(), point)[search.free]
    assert_allclose(scores.sum(axis=0) @ jacobian, expected, atol=3e-5)


@pytest.mark.parametrize(
    ("law", "farthest"),
    [
        (tp.MixedTS(0, 0.05, 0.8, 1.5, 2, 1, 1), 5),
        (tp.MixedTS(0, 0.05, 0.8, 1.5, 2, 1, 1), 25),  # one contour's terms cancel in this tail
        (tp.MixedTS(-6, 0.04, 0.07, 150, 2, 1, 1), 4),  # and swell between centre and mean
        (tp.MixedTS(0.5, -0.2, 0.6, 2.5, 2, 1, 1), 3),  # a centre between two grids
    ],
)
def test_the_searchs_density_is_the_variance_gammas_closed_form(law, farthest):
    x = np.linspace(-farthest, farthest, 300)
    assert_allclose(NoisyMixedTS(law, 1e-7).scores(x)[0], law.to_ghyp().logpdf(x), atol=1e-4)


@pytest.mark.slow
def test_recovers_a_simulated_law():
    """With `a` free too, even these rows are fitted as well by a law that has no mixing."""
    returns = TRUTH.sample(50_000, random_state=0)
    fit = tp.MixedTSEstimator(fixed={"a": TRUTH.a}).fit(returns)
    assert fit.loglik_ == pytest.approx(fit.distribution_.logpdf(returns).sum(), rel=1e-13)
    assert 0 < fit.loglik_ - TRUTH.logpdf(returns).sum() < 10
    errors = fit.summary().standard_errors.iloc[0].fillna(1e-9)
    assert (np.abs(np.subtract(astuple(fit.distribution_), astuple(TRUTH))) < 3 * errors).all()
    assert fit.distribution_.expected_shortfall(0.99) == pytest.approx(
        TRUTH.expected_shortfall(0.99), rel=0.03
    )


@pytest.mark.parametrize("name", ["AAPL", "JPM", "XOM"])
def test_alpha_two_is_the_variance_gamma_fit(stocks, name):
    narrow, wide = (tp.MixedTSEstimator(fixed=x).fit(stocks[name]) for x in ({"alpha": 2}, None))
    assert narrow.loglik_ == pytest.approx(
        tp.MGHypEstimator("vg", True).fit(stocks[name]).loglik_, abs=0.05
    )
    assert (narrow.n_parameters_, wide.n_parameters_) == (4, 7)
    assert wide.loglik_ > narrow.loglik_
    assert "flat in" in wide.summary().note
    assert "no effect" in str(narrow.summary())


@pytest.mark.parametrize("name", NAMES)
def test_a_fixed_parameter_stays(name):
    returns, value = TRUTH.sample(2000, random_state=1), getattr(TRUTH, name)
    fit = tp.MixedTSEstimator(fixed={name: value}).fit(returns)
    assert getattr(fit.distribution_, name) == value
    assert fit.loglik_ > TRUTH.logpdf(returns).sum()


@pytest.mark.parametrize("factor", [100, 1e-4])
def test_units_change_nothing(stocks, factor):
    one, other = (tp.MixedTSEstimator().fit(x * stocks["AAPL"]).distribution_ for x in (1, factor))
    assert other.alpha == pytest.approx(one.alpha, rel=1e-5)
    assert other.value_at_risk(0.99) == pytest.approx(factor * one.value_at_risk(0.99), rel=1e-6)


def test_normal_returns():
    fit = tp.MixedTSEstimator().fit(np.random.default_rng(0).normal(size=2000))
    assert fit.converged_
    assert fit.distribution_.value_at_risk(0.99) == pytest.approx(2.326, rel=0.05)


def test_stale_prices_are_named(stocks):
    returns = stocks["KO"].mask(np.arange(1000) % 3 == 0, 0)
    with pytest.warns(tp.BoundWarning, match="KO is drawn to a pole.*stands still in 34%"):
        tp.MixedTSEstimator(holidays="keep").fit(returns)
    with pytest.warns(tp.HolidayWarning, match=r"Left out 3\d\d rows in which KO"):
        fit = tp.MixedTSEstimator().fit(returns)
    assert fit.loglik_ == pytest.approx(tp.MixedTSEstimator().fit(returns[returns != 0]).loglik_)


def test_a_pole_without_ties_is_named():
    returns = tp.MixedTS(0, 0, 1, 0.4, 2, 1, 1).sample(1000, random_state=0)
    with pytest.warns(tp.BoundWarning, match="is drawn to a pole"):
        law = tp.MixedTSEstimator(fixed={"alpha": 2}).fit(returns).distribution_
    assert law.pdf(law.mu0) == np.inf


def test_protocol(stocks):
    fit = clone(tp.MixedTSEstimator(half_life=300)).fit(stocks["AAPL"])
    weights = 0.5 ** (np.arange(999, -1, -1) / 300)
    score = pickle.loads(pickle.dumps(fit)).score(stocks["AAPL"], sample_weight=weights)
    assert 1000 * score == pytest.approx(fit.loglik_)
    assert fit.sample(3, random_state=0).shape == (3,)
    with pytest.raises(tp.InputError, match="use ICAEstimator"):
        fit.fit(stocks)
    with pytest.raises(tp.InputError, match="Did you mean 'lambda_plus'"):
        fit.set_params(fixed={"lambda_p": 1}).fit(stocks["KO"])


@pytest.fixture(scope="module")
def mixed():
    """Unit variances, with columns in the order and of the signs that a fit reports."""
    sources = [tp.MixedTS(0, 0, a**-0.5, a, 1.3, 1.5, 1) for a in (1.5, 2, 1.2)]
    mixing = pd.DataFrame([[10, 4, 1], [8, -3, 2], [9, 5, -2.5]], list("xyz")) / 1000
    return tp.IndependentComponents(mixing, sources, 0.0005)


@pytest.fixture(scope="module")
def sobol_returns(mixed):
    """Quasi-random rows of `mixed`, which pin a fit down with far fewer rows than random ones."""
    uniform = qmc.Sobol(3, seed=0).random(2**13)
    levels = expit(np.linspace(-12, 12, 200))
    sources = [
        np.interp(logit(column), logit(levels), law.ppf(levels))
        for law, column in zip(mixed.sources, uniform.T, strict=True)
    ]
    return (mixed.mixing @ np.array(sources)).T + 0.0005


@pytest.mark.parametrize("source", ["mixedts", "nig"])
def test_ica_recovers_a_known_mixing_matrix(mixed, sobol_returns, source):
    returns = sobol_returns
    fit = tp.ICAEstimator(source).fit(returns)
    assert_allclose(fit.mixing_, mixed.mixing, atol=3e-4)
    assert_allclose(fit.sources_ @ fit.mixing_.T + returns.mean(), returns, atol=1e-14)
    assert fit.loglik_ == pytest.approx(fit.distribution_.logpdf(returns).sum(), rel=1e-10)
    found, expected = (tp.risk_budgeting(law, ES) for law in (fit.distribution_, mixed))
    assert_allclose(found.weights, expected.weights, atol=0.005)
    if source == "mixedts":
        assert found.risk == pytest.approx(expected.risk, rel=0.03)
        assert 0 < fit.loglik_ - mixed.logpdf(returns).sum() < fit.n_parameters_


@pytest.mark.filterwarnings("ignore::tailparity.GaussianSourceWarning")
@pytest.mark.parametrize("n_rows", [250, 1000])
def test_ica_ignores_units_and_order(stocks, n_rows):
    returns = stocks.iloc[-n_rows:, :8]
    one, other = (tp.ICAEstimator("nig").fit(x) for x in (returns, 100 * returns.iloc[:, ::-1]))
    assert one.converged_
    assert_allclose(other.mixing_.loc[returns.columns], 100 * one.mixing_, atol=1e-6)
    assert clone(one).fit(returns).distribution_ == one.distribution_
    assert "IC8" in str(one.summary())


def test_ica_reports_what_it_cannot_tell(mixed):
    normal = replace(mixed.sources[0], a=1e6, sigma=1e-3, alpha=2)
    law = tp.IndependentComponents(mixed.mixing, [mixed.sources[0], normal, normal])
    with pytest.warns(tp.GaussianSourceWarning, match="IC2, IC3 are nearly normal"):
        tp.ICAEstimator("nig").fit(law.sample(3000, random_state=0))
    with pytest.warns(tp.ConvergenceWarning, match="FastICA did not settle"):
        assert not tp.ICAEstimator("nig", max_iter=2).fit(mixed.sample(2000, 0)).converged_


def test_picard_o_ends_where_fastica_does(mixed):
    sources = unmix(mixed.sample(20_000, random_state=0).to_numpy(), None).sources
    sources = np.column_stack([sources, np.random.default_rng(0).uniform(-1, 1, 20_000)])
    white = np.linalg.svd(sources - sources.mean(axis=0), full_matrices=False)[0] * 20_000**0.5
    white = white @ ortho_group.rvs(4, random_state=0)
    found, _, converged = picard_o(white, 100)
    expected = FastICA(whiten=False, tol=1e-10, random_state=0).fit_transform(white)
    assert converged
    assert_allclose(np.abs(found.T @ expected).max(axis=1) / 20_000, 1, atol=1e-4)


def test_many_sources_on_few_rows_settle():
    values = np.random.default_rng(0).standard_t(4, (200, 60))
    found = unmix(values, None)
    assert found.converged
    assert_allclose(np.cov(found.sources.T, ddof=0), np.eye(60), atol=1e-10)
    assert_allclose(found.mean + found.sources @ found.mixing.T, values, atol=1e-9)
    assert not unmix(values, None, max_iter=2).converged


@pytest.mark.slow
def test_workers_change_nothing(mixed):
    returns = mixed.sample(3000, random_state=0)
    one, two = (tp.ICAEstimator(n_jobs=k).fit(returns).distribution_ for k in (1, 2))
    assert one == two


def test_a_bad_number_of_workers(stocks):
    with pytest.raises(tp.InputError, match="number of workers"):
        tp.ICAEstimator(n_jobs=0).fit(stocks)


def test_one_worker_needs_no_backend_of_joblib(mixed):
    returns = mixed.sample(3000, random_state=0)
    expected = tp.ICAEstimator("nig").fit(returns).distribution_
    with joblib.parallel_config("multiprocessing"):
        assert tp.ICAEstimator("nig").fit(returns).distribution_ == expected
        with pytest.raises(tp.InputError, match="loky"):
            tp.ICAEstimator("nig", n_jobs=2).fit(returns)
