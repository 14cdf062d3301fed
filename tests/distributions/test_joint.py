import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import tailparity as tp

WEIGHTS = np.array([0.7, -0.4, 0.2])
COVARIANCE = np.array([[4.0, 1.0], [1.0, 9.0]])


def test_density_is_a_mixture_of_normals(law):
    x, mixing = np.array([-0.03, 0.01, -0.02]), tp.GIG(law.lam, law.chi, law.psi)
    mu, gamma, dispersion = (p.to_numpy() for p in (law.mu, law.gamma, law.dispersion))

    def given(g):
        return stats.multivariate_normal.pdf(x, mu + g * gamma, g * dispersion) * mixing.pdf(g)

    assert law.logpdf(x) == pytest.approx(np.log(integrate.quad(given, 0, np.inf)[0]), abs=1e-8)


def test_samples_have_the_moments_and_the_portfolio_law(law):
    draws, scales = law.sample(400_000, random_state=0), np.sqrt(np.diag(law.cov()))
    assert_allclose(draws.mean() / scales, law.mean() / scales, atol=0.007)
    assert_allclose(*(c / np.outer(scales, scales) for c in (draws.cov(), law.cov())), atol=0.025)
    assert stats.kstest(draws[:3000] @ WEIGHTS, law.portfolio(WEIGHTS).cdf).pvalue > 0.001
    assert law.portfolio(WEIGHTS).var() == pytest.approx(WEIGHTS @ law.cov() @ WEIGHTS, rel=1e-12)
    assert law.marginal("bond").mean() == pytest.approx(law.mean()["bond"], rel=1e-12)


def test_500_assets(mixing, skew):
    dispersion = (0.3 + 0.7 * np.eye(500)) * 1e-4
    law = tp.MGHyp(*mixing, 0, dispersion, 1e-4 * skew)
    draws = law.sample(60, random_state=0)
    assert np.isfinite(law.logpdf(draws)).all()
    if law.psi == 0 and not skew:
        peer = stats.multivariate_t(shape=dispersion * law.chi / (-2 * law.lam), df=-2 * law.lam)
        assert_allclose(law.logpdf(draws), peer.logpdf(draws), rtol=1e-12)


def test_moments_that_do_not_exist():
    law = tp.MGHyp(-1.5, 1, 0, 0, COVARIANCE, [0.1, 0])
    assert_allclose(law.cov(), [[np.inf, 1], [1, 9]])
    with pytest.warns(tp.MomentWarning, match="covariance"):
        assert not np.isfinite(tp.MGHyp(-0.9, 1, 0, 0, COVARIANCE).cov()).any(axis=None)
    with pytest.warns(tp.MomentWarning, match="mean"):
        assert tp.MGHyp(-0.5, 1, 0, 0, COVARIANCE).mean().isna().all()


def test_gaussian_against_scipy():
    law = tp.Gaussian([1, 2], COVARIANCE)
    draws = law.sample(100_000, random_state=0)
    assert_allclose(draws.cov(), COVARIANCE, atol=0.1)
    assert_allclose(
        law.logpdf(draws[:5]), stats.multivariate_normal([1, 2], COVARIANCE).logpdf(draws[:5])
    )
    held, peer = law.portfolio([1, -1]), stats.norm(-1, np.sqrt(11))
    for name in ("pdf", "logpdf", "cdf", "sf", "ppf"):
        assert getattr(held, name)(0.3) == pytest.approx(getattr(peer, name)(0.3), rel=1e-13)
    assert_allclose(
        [held.mean(), held.var(), held.skewness(), held.excess_kurtosis()], [-1, 11, 0, 0]
    )
    assert held.cf(0.5) == pytest.approx(
        peer.expect(lambda x: np.cos(x / 2)) + 1j * peer.expect(lambda x: np.sin(x / 2))
    )
    assert held.expected_shortfall(0.9) == pytest.approx(-peer.expect(ub=peer.ppf(0.1)) / 0.1)
    assert stats.kstest(held.sample(2000, random_state=0), peer.cdf).pvalue > 0.001


def test_names_are_matched_and_never_positions():
    frame = pd.DataFrame(COVARIANCE, ["a", "b"], ["a", "b"])
    law = tp.MGHyp(-0.5, 1, 1, {"b": 2, "a": 1}, frame, pd.Series({"a": 0.1, "b": 0.2}))
    assert list(law.assets) == ["b", "a"]
    assert law.dispersion.loc["a", "a"] == 4
    assert law.portfolio({"a": 1, "b": 0}) == tp.GHyp(-0.5, 1, 1, 1, 2, 0.1)
    rows = pd.DataFrame({"a": [0.5], "b": [-3.0]}, index=["today"])
    assert law.logpdf(rows)["today"] == law.logpdf([-3, 0.5]) == law.logpdf({"a": 0.5, "b": -3})
    with pytest.raises(tp.InputError, match="unknown: c"):
        law.portfolio({"a": 1, "c": 0})
    with pytest.raises(tp.InputError, match="Unknown asset 0"):
        law.marginal(0)


def test_laws_are_immutable():
    mu, covariance = np.zeros(2), COVARIANCE.copy()
    law = tp.Gaussian(mu, covariance)
    mu[0] = covariance[0, 0] = 7
    seen = law.covariance
    seen.iloc[0, 0] = 7
    assert (law.mu[0], law.covariance.iloc[0, 0]) == (0, 4)
    with pytest.raises(AttributeError):
        law.mu = mu


def test_laws_are_values(three_assets):
    law = three_assets((-0.5, 1, 1), True)
    assert {law} == {tp.MGHyp(law.lam, law.chi, law.psi, law.mu, law.dispersion, law.gamma)}
    assert law != three_assets((-0.5, 1, 1), False)
    assert tp.Gaussian(0, COVARIANCE) != tp.Gaussian(0, COVARIANCE, assets=["a", "b"])
    assert law.logpdf([1e160, 0, 0]) == -np.inf


@pytest.mark.parametrize("assets", ["ab", {"a", "b"}, 2])
def test_names_need_an_order(assets):
    with pytest.raises(tp.InputError, match="list of names"):
        tp.Gaussian(0, COVARIANCE, assets=assets)


def test_a_singular_matrix_has_samples_but_no_density():
    law = tp.Gaussian(0, [[1, 0, 1], [0, 1, 0], [1, 0, 1]], assets=["a", "b", "c"])
    draws = law.sample(1000, random_state=0)
    assert_allclose(draws["a"], draws["c"], atol=1e-12)
    assert_allclose(draws.std(), 1, atol=0.1)
    with pytest.raises(tp.InputError, match="no density, because a mix of a, c"):
        law.logpdf([0, 0, 0])
    with pytest.raises(tp.InputError, match="does not vary"):
        law.portfolio([1, 0, -1])


@pytest.mark.parametrize(
    ("mu", "covariance", "message"),
    [
        (0, [[1, 2], [2, 1]], "not positive semidefinite: a mix of a, b"),
        (0, [[1e-12, 2e-12], [2e-12, 1e-12]], "not positive semidefinite"),
        (0, [[1, 0.5], [0.2, 1]], r"not symmetric at \(a, b\)"),
        (0, [[1, 0], [0, -1]], r"negative at \(b, b\)"),
        (0, [[1, np.nan], [np.nan, 1]], "missing or infinite"),
        (0, np.eye(3), "must be square"),
        ([0, 0, 0], np.eye(2), "one number for each of the 2 assets"),
        ([0, np.inf], np.eye(2), "mu is missing or infinite for b"),
        ([0, "x"], np.eye(2), "mu must be real numbers"),
    ],
)
def test_bad_parameters(mu, covariance, message):
    with pytest.raises(tp.InputError, match=message):
        tp.Gaussian(mu, covariance, assets=["a", "b"])
