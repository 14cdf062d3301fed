"""Series that give a usable fit, or say which asset is at fault and why."""

import warnings

import numpy as np
import pandas as pd
import pytest
from arch.univariate import EGARCH
from numpy.testing import assert_allclose

import tailparity as tp

ES = tp.ExpectedShortfall(0.975)


def assert_usable(fit):
    assert fit.converged_
    parity = tp.risk_budgeting(fit.distribution_, ES)
    assert 0 < parity.risk < 1
    assert_allclose(parity.shares, 1 / len(parity.shares))


def test_a_near_integrated_series(make_model):
    model = make_model(alpha=[0.05, 0.12, 0.1], beta=[0.9, 0.89, 0.8], presample=1e-4)
    with pytest.warns(tp.BoundWarning, match="volatility of bond is integrated"):
        fit = tp.ComfortEstimator().fit(model.simulate(3000, random_state=0))
    assert_usable(fit)
    assert fit.model_.persistence["bond"] == pytest.approx(0.9999)
    assert np.isnan(fit.summary().standard_errors.loc["bond", "persistence"])


@pytest.mark.parametrize("family", ["gaussian", "t", "nig", "vg"])
def test_normal_rows_without_clustering(family, extras):
    returns = np.random.default_rng(0).normal(0, 0.01, (1500, 3))
    skew = extras["skew"] and family != "gaussian"
    volatility = "gjr" if extras["gjr"] else "garch"
    correlation = "dcc" if extras["dcc"] else "ccc"
    fit = tp.ComfortEstimator(family, skew, volatility, correlation).fit(returns)
    assert_usable(fit)
    assert_allclose(np.sqrt(np.diag(fit.distribution_.cov())), 0.01, rtol=0.1)


@pytest.mark.filterwarnings("ignore::tailparity.BoundWarning")
@pytest.mark.parametrize("day", ["2021-06-01", "2022-12-28"])
def test_a_crash_of_sixty_percent(few, fit_few, day):
    returns = few.copy()
    returns.loc[day, "KO"] = -0.6
    with pytest.warns(tp.SuspectDataWarning, match=f"KO returned -0.6 at {day}"):
        fit = tp.ComfortEstimator().fit(returns)
    assert_usable(fit)
    clean = fit_few().distribution_
    assert fit.distribution_.marginal("XOM").std() == pytest.approx(
        clean.marginal("XOM").std(), rel=0.1
    )


@pytest.mark.parametrize("start", range(0, 1000, 200))
def test_a_hundred_rows(few, start):
    returns = few[start : start + 100]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tp.ComfortEstimator().fit(returns)
    assert all(any(name in str(warning.message) for name in few) for warning in caught)
    assert_usable(fit)
    assert fit.loglik_ > tp.MGHypEstimator().fit(returns).loglik_


@pytest.mark.filterwarnings("ignore::tailparity.TailparityWarning")
def test_a_stale_price(few):
    returns = few.copy()
    returns.iloc[-150:, 2] = 0
    with pytest.warns(tp.BoundWarning, match="volatility of KO falls to almost nothing"):
        tp.ComfortEstimator().fit(returns)


def test_too_few_iterations(few):
    with pytest.warns(tp.ConvergenceWarning, match="Raise max_iter"):
        assert not tp.ComfortEstimator(max_iter=2).fit(few).converged_


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[:10], "10 rows are too few"),
        (lambda x: x[::-1], "oldest row first"),
        (lambda x: x.assign(cash=0.0), "cash are constant"),
        (lambda x: x.assign(again=x["KO"]), "again repeat"),
        (lambda x: x.mask(x == x.loc["2020-03-16", "KO"]), "KO has a missing value at 2020-03-16"),
    ],
)
def test_bad_returns_leave_the_last_fit(few, fit_few, change, message):
    fit = fit_few()
    law = fit.distribution_
    with pytest.raises(tp.InputError, match=message):
        fit.fit(change(few))
    with pytest.raises(tp.InputError, match="missing: XOM"):
        fit.update(pd.Series(0.0, few.columns[:3]))
    assert fit.distribution_ is law


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gaussian", "skew": True}, "has no skew"),
        ({"volatility": "gjrr"}, "Did you mean 'gjr'"),
        ({"volatility": EGARCH()}, "needs method='two-step'"),
        ({"correlation": "dynamic"}, "Choose from ccc, dcc"),
        ({"innovations": "normal"}, "Choose from model, empirical"),
        ({"method": "two-step", "half_life": 100}, "weights all rows equally"),
    ],
)
def test_bad_options(few, options, message):
    with pytest.raises(tp.InputError, match=message):
        tp.ComfortEstimator(**options).fit(few)


@pytest.mark.filterwarnings("ignore::tailparity.TailparityWarning")
@pytest.mark.parametrize("volatility", ["constant", "garch"])
def test_nearly_collinear_assets_reach_the_static_likelihood(volatility):
    """Like the points of a yield curve: three factors, and rounding."""
    generator = np.random.default_rng(0)
    returns = generator.standard_t(5, (150, 3)) @ np.vander(np.linspace(0.5, 1, 9), 3).T
    returns += 1e-3 * generator.normal(size=returns.shape)
    fit = tp.ComfortEstimator("gaussian", volatility=volatility).fit(returns)
    assert fit.loglik_ > tp.GaussianEstimator().fit(returns).loglik_ - 1e-4


@pytest.mark.filterwarnings("ignore::tailparity.TailparityWarning")
def test_variance_gamma_reaches_the_laplace_likelihood():
    """From its own start alone, it ends on a peak that is lower by 2.9."""
    generator = np.random.default_rng(40)
    returns = generator.standard_normal((500, 3)) * np.sqrt(generator.exponential(size=(500, 1)))
    wide, narrow = (tp.ComfortEstimator(family).fit(returns) for family in ("vg", "laplace"))
    assert wide.loglik_ > narrow.loglik_ - 0.1
