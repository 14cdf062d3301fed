"""Fits of returns with gaps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import tailparity as tp


@pytest.fixture
def gappy(stocks):
    returns = stocks[["AAPL", "JPM", "KO"]].copy()
    returns.iloc[:700, 2] = returns.iloc[::9, 0] = returns.iloc[500] = np.nan
    return returns


def observed_loglik(law, returns):
    total = 0
    for seen, rows in returns.groupby([returns[name].notna() for name in returns]):
        if names := list(returns.columns[list(seen)]):
            parts = law.mu[names], law.dispersion.loc[names, names], law.gamma[names]
            total += tp.MGHyp(law.lam, law.chi, law.psi, *parts).logpdf(rows[names]).sum()
    return total


def test_a_late_listing_under_the_normal_law_is_a_regression(stocks):
    """Anderson's closed form."""
    long, short = stocks["JPM"], stocks["BAC"][800:]
    law = tp.GaussianEstimator(missing="em").fit(long.to_frame().assign(BAC=short)).distribution_
    slope, intercept = np.polyfit(long[800:], short, 1)
    noise, variance = (short - slope * long[800:]).var(ddof=0), long.var(ddof=0)
    assert_allclose(law.mean(), [long.mean(), intercept + slope * long.mean()], rtol=1e-4)
    assert_allclose(
        law.cov().to_numpy()[1], [slope * variance, noise + slope**2 * variance], rtol=1e-5
    )


@pytest.mark.parametrize("family", ["t", "nig", "vg", "hyperbolic", "gh", "laplace"])
def test_the_likelihood_is_that_of_the_observed_cells(gappy, family, skew):
    fit, dropped = (tp.MGHypEstimator(family, skew, missing=x).fit(gappy) for x in ("em", "drop"))
    assert (fit.converged_, fit.n_rows_, dropped.n_rows_) == (True, 999, len(gappy.dropna()))
    assert fit.loglik_ == pytest.approx(observed_loglik(fit.distribution_, gappy), rel=1e-11)
    assert fit.loglik_ > observed_loglik(dropped.distribution_, gappy) + 1
    assert np.diff(fit.loglik_history_).min() > -1e-7


@pytest.mark.slow
def test_a_general_optimizer_finds_nothing_higher(gappy):
    fit = tp.MGHypEstimator("nig", True, missing="em").fit(gappy)
    law = fit.distribution_
    root = np.linalg.cholesky(law.dispersion)

    def loss(x):
        moved, shape = root @ (np.eye(3) + x[:9].reshape(3, 3)), law.chi * np.exp(x[15])
        parts = law.mu + x[9:12] / 100, moved @ moved.T, law.gamma + x[12:15] / 100
        return -observed_loglik(tp.MGHyp(-0.5, shape, shape, *parts), gappy)

    assert -optimize.minimize(loss, np.zeros(16), options={"maxiter": 5}).fun < fit.loglik_ + 1e-3


def test_units_and_order_change_nothing(gappy):
    one, other = (
        tp.MGHypEstimator(missing="em").fit(x) for x in (gappy, 100 * gappy.iloc[:, ::-1])
    )
    assert_allclose(
        other.distribution_.cov().iloc[::-1, ::-1], 1e4 * one.distribution_.cov(), rtol=1e-4
    )


def test_gaps_that_are_refused(gappy):
    with pytest.raises(tp.InputError, match="AAPL has a missing value"):
        tp.MGHypEstimator().fit(gappy)
    with pytest.raises(tp.InputError, match="takes no shrinkage"):
        tp.GaussianEstimator(missing="em", shrinkage=0.1).fit(gappy)
    gappy.iloc[700:, 1] = np.nan
    with pytest.raises(tp.InputError, match=r"Only 0 rows have all 3 assets.*KO, JPM"):
        tp.MGHypEstimator(missing="em").fit(gappy)
