"""That the fit is the maximum of the likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tailparity as tp
from tailparity.estimators._fitting.families import FAMILIES, Family
from tailparity.estimators.gh._em import RidgeSearch
from tailparity.estimators.gh._likelihood import Likelihood

# From the R package ghyp 1.6.5 on the `stocks` fixture, symmetric and skewed. It stops a little
# short of the maximum, so each is a floor.
R_LOGLIK = {
    "nig": (58739.049, 58744.295),
    "t": (58776.272, 58780.579),
    "vg": (58648.604, 58655.011),
    "hyperbolic": (58122.131, 58129.013),
    "gh": (58776.272, 58780.579),
}


@pytest.mark.parametrize("family", R_LOGLIK)
def test_reaches_the_likelihood_of_r(stocks, family, skew):
    law = tp.MGHypEstimator(family, skew).fit(stocks).distribution_
    assert -0.01 < law.logpdf(stocks).sum() - R_LOGLIK[family][skew] < 0.1


@pytest.mark.parametrize("family", FAMILIES)
def test_em_climbs_to_the_reported_likelihood(stocks, family, skew):
    fit = tp.MGHypEstimator(family, skew).fit(stocks)
    law = fit.distribution_
    assert fit.converged_
    assert 1 < fit.n_iter_ < 13
    assert (np.diff(fit.loglik_history_) >= 0).all()
    assert fit.loglik_ == pytest.approx(law.logpdf(stocks).sum(), abs=1e-7)
    assert fit.loglik_ == pytest.approx(fit.loglik_history_[-1], abs=1e-4)
    assert tp.GIG(law.lam, law.chi, law.psi).mean() == pytest.approx(1, rel=1e-12)
    assert law.gamma.any() == skew


def test_families_keep_their_restrictions(stocks):
    laws = {family: tp.MGHypEstimator(family).fit(stocks).distribution_ for family in FAMILIES}
    assert [laws[family].lam for family in ("nig", "laplace", "hyperbolic")] == [-0.5, 1, 10.5]
    assert laws["t"].psi == laws["laplace"].chi == laws["vg"].chi == 0
    assert laws["gh"].psi == laws["hyperbolic"].chi == 0  # these end on a boundary


def sobol_draws(law, n_rows):
    """Quasi-random rows of a GH law. They pin a fit down better than ten times as many random."""
    uniform = stats.qmc.Sobol(len(law.assets) + 1, seed=0).random(n_rows)
    log_g = np.linspace(-15, 10, 20_001)
    density = np.exp(law.lam * log_g - (law.chi * np.exp(-log_g) + law.psi * np.exp(log_g)) / 2)
    cdf = (density.cumsum() - density / 2) / density.sum()
    g = np.exp(np.interp(uniform[:, :1], cdf, log_g))
    normal = stats.norm.ppf(uniform[:, 1:]) @ np.linalg.cholesky(law.dispersion).T
    values = law.mu.to_numpy() + g * law.gamma.to_numpy() + np.sqrt(g) * normal
    return pd.DataFrame(values, columns=law.assets)


@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("nig", (-0.5, 1.2, 1.2)),
        ("t", (-3, 4, 0)),
        ("laplace", (1, 0, 2)),
        ("vg", (2.3, 0, 4.6)),
        ("hyperbolic", (2, 1.0, 5.0)),
        ("gh", (-1.7, 1.5, 0.2)),
    ],
)
def test_recovers_simulated_parameters(three_assets, family, truth, skew):
    law = three_assets(truth, skew)
    draws = sobol_draws(law, 2**15)
    mean = tp.GIG(*truth).mean()
    fit = tp.MGHypEstimator(family, skew).fit(draws)
    found = fit.distribution_
    assert_allclose([found.lam, found.chi * mean, found.psi / mean], truth, rtol=0.05, atol=0.08)
    assert_allclose(found.mu, law.mu, atol=3e-4)
    assert_allclose(found.gamma, law.gamma * mean, atol=4e-4)
    assert_allclose(found.dispersion, law.dispersion * mean, atol=8e-6)
    assert fit.loglik_ > law.logpdf(draws).sum()


def test_one_series_against_scipy(stocks):
    x = stocks["AAPL"]
    for family, skew, peer in (
        ("t", False, stats.t),
        ("nig", True, stats.norminvgauss),
        ("laplace", False, stats.laplace),
    ):
        expected = peer.logpdf(x, *peer.fit(x)).sum()
        assert tp.MGHypEstimator(family, skew).fit(x).loglik_ == pytest.approx(expected, abs=0.01)


def test_a_general_optimizer_cannot_improve_a_slow_fit():
    """Mild tails and strong skew, where the quasi-Newton steps do the work."""
    x = tp.GHyp(-0.5, 8, 8, 0, 1, -2).sample(3000, random_state=0)
    fit = tp.MGHypEstimator("nig", True).fit(x)
    assert fit.n_iter_ > 13
    assert (np.diff(fit.loglik_history_) >= 0).all()
    _, *start = fit.distribution_.marginal(0).to_scipy().values()
    polished = optimize.minimize(stats.norminvgauss.nnlf, start, args=(x,), method="Nelder-Mead")
    assert fit.loglik_ > -polished.fun - 1e-3


@pytest.mark.parametrize("family", FAMILIES)
def test_derivatives_equal_finite_differences(stocks, family, derivative):
    x = stocks.iloc[:200, :3].to_numpy()
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    likelihood = Likelihood(x.T, np.full(200, 1 / 200), Family.from_name(family, 3))
    normal = likelihood.normal_part(np.array([0.1, 0, -0.1]), np.array([-0.2, 0.1, 0]), np.cov(x.T))
    shape = likelihood.family.shape_near(3, 2, -0.4)
    point = likelihood.evaluate(normal, shape)

    gradient, hessian = likelihood.shape_derivatives(point)
    assert_allclose(
        gradient, derivative(lambda s: likelihood.evaluate(normal, s).loglik, shape), atol=1e-8
    )
    differences = derivative(
        lambda s: likelihood.shape_derivatives(likelihood.evaluate(normal, s))[0], shape
    )
    assert_allclose(hessian, differences, atol=1e-8)

    ridge = RidgeSearch(likelihood, point, True)
    assert ridge.evaluate(ridge.origin)[0].loglik == pytest.approx(point.loglik, abs=1e-12)
    away = ridge.origin + 0.05
    expected = derivative(lambda z: ridge.evaluate(z)[0].loglik, away)
    assert_allclose(ridge.evaluate(away)[1], expected, atol=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_warm_start_reaches_the_same_fit_sooner(stocks, family, skew):
    warm = tp.MGHypEstimator(family, skew, warm_start=True).fit(stocks.iloc[:-1, ::-1])
    cold = tp.MGHypEstimator(family, skew).fit(stocks[1:])
    assert warm.fit(stocks[1:]).loglik_ == pytest.approx(cold.loglik_, abs=1e-4)
    assert warm.loglik_history_[0] > cold.loglik_history_[0]
    assert warm.n_iter_ < cold.n_iter_


def test_a_warm_start_survives_other_assets_and_families(stocks):
    model = tp.MGHypEstimator("nig", True, warm_start=True).fit(stocks.iloc[:, :5])
    for family in ("vg", "t", "nig", "gh"):
        model.set_params(family=family, skew=False).fit(stocks)
        assert model.loglik_ == pytest.approx(R_LOGLIK[family][0], abs=0.01)


@pytest.mark.filterwarnings("ignore::tailparity.MomentWarning")
@pytest.mark.parametrize("family", ["nig", "laplace", "gh"])
def test_a_misleading_warm_start_does_no_harm(stocks, family):
    x = stocks.iloc[:500, :6]
    cold = tp.MGHypEstimator(family, True).fit(x)
    for earlier in (tp.GaussianEstimator().fit(x).sample(500, random_state=0), 30 * x, 1e4 * x):
        warm = tp.MGHypEstimator(family, True, warm_start=True).fit(earlier).fit(x)
        assert warm.loglik_ == pytest.approx(cold.loglik_, abs=1e-3)


@pytest.mark.filterwarnings("ignore::tailparity.BoundWarning", "ignore::tailparity.MomentWarning")
@pytest.mark.parametrize("first", range(0, 1000, 125))
def test_free_lambda_is_no_worse_than_the_families_it_holds(stocks, first, skew):
    x = stocks.iloc[first : first + 125, :4]
    ends = {f: tp.MGHypEstimator(f, skew).fit(x).loglik_history_[-1] for f in FAMILIES}
    assert ends["gh"] > max(ends.values()) - 1e-3


def test_weights_equal_repeated_rows(stocks, skew):
    counts = np.random.default_rng(0).integers(0, 4, len(stocks))
    weighted = tp.MGHypEstimator("nig", skew).fit(stocks, sample_weight=counts).distribution_
    repeated = (
        tp.MGHypEstimator("nig", skew).fit(stocks.loc[stocks.index.repeat(counts)]).distribution_
    )
    assert_allclose(weighted.logpdf(stocks), repeated.logpdf(stocks), rtol=1e-9)


@pytest.mark.parametrize("shrinkage", [0.3, "ledoit-wolf"])
def test_shrinkage_lowers_correlations_and_keeps_volatilities(stocks, shrinkage, skew):
    fit = tp.MGHypEstimator("nig", skew, shrinkage=shrinkage).fit(stocks)
    plain, shrunk = tp.MGHypEstimator("nig", skew).fit(stocks).distribution_, fit.distribution_
    assert fit.converged_
    assert 0 < fit.shrinkage_ <= 0.3
    assert fit.loglik_ == pytest.approx(shrunk.logpdf(stocks).sum())
    assert_allclose(np.sqrt(np.diag(shrunk.cov())), np.sqrt(np.diag(plain.cov())), rtol=0.06)
    ratio = shrunk.dispersion.loc["BAC", "JPM"] / plain.dispersion.loc["BAC", "JPM"]
    assert ratio == pytest.approx(1 - fit.shrinkage_, rel=0.1)


@pytest.mark.slow
def test_shrinkage_fits_fewer_rows_than_assets():
    law = tp.MGHyp(-3, 4, 0, 0, 0.3 + 0.7 * np.eye(150))
    model, figures = tp.MGHypEstimator("t", shrinkage="ledoit-wolf"), []
    for seed in range(25):  # one sample of 100 rows says little about the tails
        found = model.fit(law.sample(100, random_state=seed)).distribution_
        assert model.converged_
        figures.append([found.lam, np.diag(found.cov()).mean(), found.portfolio(1).std()])
    lam, variance, volatility = np.mean(figures, axis=0)
    assert lam == pytest.approx(-3, abs=1)  # biased towards light tails, as the manual says
    assert variance == pytest.approx(1, rel=0.2)
    assert volatility == pytest.approx(law.portfolio(1).std(), rel=0.2)


def test_running_out_of_iterations_is_reported(stocks):
    with pytest.warns(tp.ConvergenceWarning, match="Raise max_iter"):
        fit = tp.MGHypEstimator(max_iter=2).fit(stocks)
    assert (fit.converged_, fit.n_iter_) == (False, 2)


def test_information_criteria(stocks):
    """Two locations, two skews, three entries of the dispersion and one shape."""
    fit = tp.MGHypEstimator("nig", True).fit(stocks[["KO", "PG"]])
    expected = np.array([2, np.log(1000)]) * 8 - 2 * fit.loglik_
    assert [fit.aic_, fit.bic_] == pytest.approx(expected, rel=1e-12)


def test_a_row_that_inflates_the_likelihood_is_reported(stocks):
    returns = stocks.iloc[:300, :6].copy()
    returns.iloc[0] = tp.MGHypEstimator("laplace").fit(returns).distribution_.mu + 1e-5
    with pytest.warns(tp.BoundWarning, match="do not compare"):
        tp.MGHypEstimator("laplace").fit(returns)


def test_many_assets_reach_the_fixed_point_of_plain_em_in_few_steps(skew):
    law = tp.MGHyp(-2.5, 3, 0, 0, 0.3 + 0.7 * np.eye(210), 0.02 * skew)
    returns = law.sample(350, random_state=0).to_numpy()
    with pytest.warns(tp.DoubtfulResultWarning, match="too few"):
        fit = tp.MGHypEstimator("t", skew).fit(returns)
    assert fit.n_iter_ <= 12
    found = fit.distribution_
    x, gamma, matrix = returns - found.mu.to_numpy(), found.gamma.to_numpy(), found.dispersion
    distances, psi = (
        (x * np.linalg.solve(matrix, x.T).T).sum(axis=1),
        gamma @ np.linalg.solve(matrix, gamma),
    )
    given = [tp.GIG(found.lam - 105, found.chi + d, psi) for d in distances]
    precisions = np.array([tp.GIG(-g.lam, g.psi, g.chi).mean() for g in given])  # of 1 / G
    shock = np.mean([g.mean() for g in given])
    assert_allclose(
        (x.T * precisions) @ x / 350 - shock * np.outer(gamma, gamma), matrix, atol=1e-3
    )
