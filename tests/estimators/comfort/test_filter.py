"""The model with given parameters: its filter, its paths and its forecasts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from scipy.linalg import sqrtm
from scipy.special import kv

import tailparity as tp


def gig_log_normalizer(lam, chi, psi):
    """The log of the integral of g^(lam-1) exp(-(chi/g + psi g)/2), by a Bessel function."""
    chi, psi = chi + 1e-20, psi + 1e-20  # the limits at 0
    return np.log(2 * (chi / psi) ** (lam / 2) * kv(lam, np.sqrt(chi * psi)))


def plain_filter(model, returns):
    """The equations of docs/reference/formulas.md, a row at a time.

    Returns the next period's law, then by row the log density, E[G | y], the standardized
    residuals, the volatilities and the correlation matrix.
    """
    mu, gamma, omega, alpha, leverage, beta, target = (
        getattr(model, name).to_numpy()
        for name in ("mu", "gamma", "omega", "alpha", "leverage", "beta", "correlation")
    )
    a, b = model.dcc_a, model.dcc_b
    g = model.mixing
    skew_variance = g.var() * gamma**2 if g else 0
    variances = omega + (alpha + leverage / 2 + beta) * np.mean((returns - mu - gamma) ** 2, axis=0)
    q = target
    rows = []
    for y in [*returns, mu]:  # the spare row gives the next period's dispersion
        correlation = q / np.sqrt(np.outer(q.diagonal(), q.diagonal()))
        dispersion = correlation * np.sqrt(np.outer(variances, variances))
        inverse = np.linalg.inv(dispersion)
        distance = (y - mu) @ inverse @ (y - mu)
        loglik = -np.linalg.slogdet(2 * np.pi * dispersion)[1] / 2
        if g:
            lam, chi, psi = g.lam - len(y) / 2, g.chi + distance, g.psi + gamma @ inverse @ gamma
            posterior = gig_log_normalizer(lam, chi, psi)
            loglik += posterior - gig_log_normalizer(g.lam, g.chi, g.psi)
            loglik += (y - mu) @ inverse @ gamma
            shock = np.exp(gig_log_normalizer(lam + 1, chi, psi) - posterior)
        else:
            loglik -= distance / 2
            shock = 1
        e = y - mu - gamma * shock
        u = e / np.sqrt(variances)
        rows.append((loglik, shock, u, np.sqrt(variances + skew_variance), correlation))
        variances = omega + (alpha + leverage * (e < 0)) * e**2 + beta * variances
        q = (1 - a - b) * target + a * np.outer(u, u) + b * q
    law = tp.MGHyp(g.lam, g.chi, g.psi, mu, dispersion, gamma) if g else tp.Gaussian(mu, dispersion)
    return law, *map(np.array, zip(*rows[:-1], strict=True))


@pytest.mark.parametrize("shock", [None, (-0.5, 2, 2), (-3, 4, 0), (2.5, 0, 5)])
def test_compiled_recursions_equal_a_plain_twin(make_model, extras, shock):
    model = make_model(shock, **extras | ({} if shock else {"skew": False}))
    returns = model.simulate(150, random_state=1)
    law, logliks, shocks, residuals, volatility, correlation = plain_filter(model, returns.values)
    filtered = model.filter(returns)
    assert_allclose(filtered.log_densities, logliks, rtol=1e-10)
    assert_allclose(filtered.common_shock, shocks, rtol=1e-9)
    assert_allclose(filtered.standardized_residuals, residuals, atol=1e-10)
    assert_allclose(filtered.conditional_volatility, volatility, rtol=1e-10)
    assert_allclose(filtered.conditional_correlation, np.vstack(correlation), atol=1e-11)
    assert_allclose(filtered.distribution.cov(), law.cov(), rtol=1e-10)
    assert_allclose(filtered.distribution.mean(), law.mean(), rtol=1e-10)
    next_row = returns.to_numpy()[0]
    next_loglik = filtered.update(next_row).log_densities.iloc[-1]
    assert next_loglik == pytest.approx(law.logpdf(next_row), rel=1e-10)


def test_without_garch_the_likelihood_is_that_of_independent_rows(make_model, skew):
    model = make_model(skew=skew, alpha=0, beta=0)
    returns, scales = model.simulate(300, random_state=0), np.sqrt(model.omega)
    law = tp.MGHyp(-0.5, 2, 2, model.mu, model.correlation * np.outer(scales, scales), model.gamma)
    assert model.filter(returns).loglik == pytest.approx(law.logpdf(returns).sum(), rel=1e-12)


@pytest.mark.parametrize("innovations", ["model", "empirical"])
def test_update_equals_filtering_the_longer_series(make_model, extras, innovations):
    model = make_model(**extras, presample=1e-4)
    returns = model.simulate(200, random_state=2).set_axis(pd.bdate_range("2020", periods=200))
    whole = model.filter(returns, innovations=innovations)
    start = model.filter(returns[:150], innovations=innovations)
    moved = start.update(returns.iloc[150:199, ::-1]).update(returns.iloc[199])
    assert_frame_equal(
        moved.standardized_residuals, whole.standardized_residuals, rtol=1e-12, check_freq=False
    )
    assert moved.loglik == pytest.approx(whole.loglik, rel=1e-13)
    assert_allclose(moved.distribution.cov(), whole.distribution.cov(), rtol=1e-12)
    assert len(start.common_shock) == 150
    with pytest.raises(tp.InputError, match="must come after those already filtered"):
        whole.update(returns[-2:])


def test_an_update_notices_skipped_weeks_and_bad_ticks(stocks):
    returns = stocks.iloc[:300, :2]
    filtered = tp.Comfort(0, 1e-5, 0.1, 0.8, np.eye(2), assets=returns.columns).filter(
        returns[:-10]
    )
    with pytest.warns(tp.SuspectDataWarning, match=f"start at {returns.index[-1]:%F}"):
        filtered.update(returns[-1:])
    with pytest.warns(tp.SuspectDataWarning, match=f"AMD returned -0.9 at {returns.index[-10]:%F}"):
        filtered.update(returns[-10:].assign(AMD=-0.9))


def test_empirical_innovations_take_the_next_scales_and_correlation(make_model):
    model = make_model(dcc=True)
    returns = model.simulate(100, random_state=3)
    law, _, _, residuals, _, correlations = plain_filter(model, returns.values)
    scales = np.sqrt(np.diag(law.cov()))
    tomorrow = sqrtm(law.cov().to_numpy() / np.outer(scales, scales))
    expected = [
        model.mu + scales * (tomorrow @ np.linalg.solve(sqrtm(then), u))
        for then, u in zip(correlations, residuals, strict=True)
    ]
    found = model.filter(returns, innovations="empirical").distribution
    assert_allclose(found.returns, expected, atol=1e-12)


def test_simulated_rows_follow_the_filter_s_forecasts(make_model, extras):
    model, weights = make_model(**extras, presample=1e-4), np.array([1, -1, 0.5])
    returns = model.simulate(700, random_state=4)
    filtered, transforms = model.filter(returns[:1]), []
    for row in returns.to_numpy()[1:]:
        transforms.append(filtered.distribution.portfolio(weights).cdf(row @ weights))
        filtered = filtered.update(row)
    assert stats.kstest(transforms, "uniform").pvalue > 0.01


def test_the_variance_over_a_horizon_follows_the_closed_form(make_model):
    model = make_model(gjr=True)
    filtered = model.filter(model.simulate(100, random_state=0)).update([-0.08, 0.03, -0.06])
    first, level = np.diag(filtered.distribution.cov()), model.omega / (1 - model.persistence)
    expected = sum(level + model.persistence**k * (first - level) for k in range(10))
    law = filtered.forecast(10, n_paths=200_000, compound=False)
    assert_allclose(np.diag(law.cov()), expected, rtol=0.02)
    assert_allclose(law.mean(), 10 * model.mu, atol=8e-4)
    assert (expected < 0.93 * 10 * first).all()  # so the one-day law, scaled, would fail


def test_forecast_paths_are_those_of_updating_with_draws(make_model):
    model = make_model(skew=True, gjr=True, dcc=True, dcc_a=0.3, dcc_b=0.5)
    filtered = model.filter(model.simulate(50, random_state=0))
    firsts = filtered.distribution.sample(1500, random_state=1).to_numpy()
    laws = [filtered.update(row).distribution for row in firsts]
    expected = filtered.distribution.cov() + np.mean([law.cov() for law in laws], axis=0)
    found = filtered.forecast(2, n_paths=400_000, compound=False).cov()
    scales = np.sqrt(np.diag(expected))
    assert np.abs((found - expected) / np.outer(scales, scales)).max(axis=None) < 0.02


def test_compounding(make_model):
    model = make_model(None, mu=0.01, omega=1e-12)
    filtered = model.filter(model.simulate(20, random_state=0))
    assert_allclose(filtered.forecast(12, n_paths=100).mean(), 1.01**12 - 1, rtol=1e-4)
    assert filtered.forecast(1) is filtered.distribution
    percent = make_model(omega=0.1)
    with pytest.raises(tp.InputError, match="divide percentages by 100"):
        percent.filter(percent.simulate(20, random_state=0)).forecast(5, n_paths=100)


@pytest.mark.parametrize("innovations", ["model", "empirical"])
def test_forecasts_are_reproducible_in_any_column_order(make_model, extras, innovations):
    model = make_model(**extras)
    returns = model.simulate(100, random_state=0)
    names = ("mu", "omega", "alpha", "beta", "correlation", "gamma", "leverage")
    turned = make_model(
        **extras, **{n: getattr(model, n) for n in names}, assets=model.assets[::-1]
    )
    one, other = (
        m.filter(returns, innovations=innovations).forecast(3, n_paths=50) for m in (model, turned)
    )
    assert_allclose(one.returns, other.returns[model.assets], atol=1e-13)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"omega": [1e-6, 0, 1e-6]}, "omega must be positive; see bond"),
        ({"leverage": -0.06}, "leverage cannot be negative; see stock"),
        ({"mixing": (-0.5, 1, 4)}, r"same shape with mean 1 is GIG\(-0.5, 2, 2\)"),
        ({"mixing": None, "gamma": 0.1}, "gamma needs a mixing law"),
        ({"dcc_a": 0.5, "dcc_b": 0.5}, "sum to less than 1"),
        ({"correlation": 2 * np.eye(3)}, "ones on its diagonal"),
        ({"beta": 0.95}, "persistence of stock, bond, gold is 1 or more"),
    ],
)
def test_bad_parameters(make_model, changes, message):
    with pytest.raises(tp.InputError, match=message):
        make_model(**changes).simulate(5)


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_a_seed_gives_numpys_own_normals(bits):
    model = tp.Comfort(0, 1, 0, 0, np.eye(2))
    ours, numpys = (np.random.Generator(bits(0)) for _ in range(2))
    assert_allclose(model.simulate(20_000, ours), numpys.standard_normal((20_000, 2)), rtol=1e-14)
