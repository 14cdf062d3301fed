import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import tailparity as tp

PEERS = [
    (tp.GIG(2.5, 0, 4), stats.gamma(2.5, scale=0.5)),
    (tp.GIG(0.3, 0, 1), stats.gamma(0.3, scale=2)),
    (tp.GIG(-5.5, 3, 0), stats.invgamma(5.5, scale=1.5)),
    (tp.GIG(-0.5, 2, 2), stats.invgauss(0.5, scale=2)),
    (tp.GIG(-0.5, 1e5, 1e5), stats.invgauss(1e-5, scale=1e5)),
    (tp.GIG(1.7, 4, 1), stats.geninvgauss(1.7, 2, scale=2)),
]


@pytest.mark.parametrize(("law", "peer"), PEERS, ids=[repr(law) for law, _ in PEERS])
class TestAgainstScipy:
    def test_functions(self, law, peer):
        p = np.array([1e-4, 0.05, 0.5, 0.9, 0.9999])
        x = law.ppf(p)
        assert_allclose(peer.cdf(x), p, rtol=1e-7)
        assert_allclose(law.cdf(x), p, rtol=1e-10)
        assert_allclose(law.sf(x), 1 - p, rtol=1e-10)
        assert_allclose(law.pdf(x), peer.pdf(x), rtol=1e-10)

    def test_moments(self, law, peer):
        found = law.mean(), law.var(), law.skewness(), law.excess_kurtosis()
        assert_allclose(found, peer.stats("mvsk"), rtol=1e-5 if law.chi > 1e4 else 1e-11)

    def test_shortfall(self, law, peer):
        ends = law.ppf([1e-14, 0.1])
        tail = integrate.quad(lambda x: x * peer.pdf(x), *ends, epsabs=0, epsrel=1e-10)[0]
        assert_allclose(law.expected_shortfall(0.9), -tail / 0.1, rtol=1e-8)

    def test_characteristic_function(self, law, peer):
        draws = peer.rvs(200_000, random_state=0)
        assert law.cf(0.8) == pytest.approx(np.exp(0.8j * draws).mean(), abs=0.01)


@pytest.mark.parametrize(
    "parameters",
    [(0.05, 0, 1), (-0.6, 1, 0), (0, 1e-9, 1e-9), (-236, 470, 1e-12), (5e3, 0, 1e4), (1, 1e6, 1e6)],
)
def test_sampler_over_the_whole_range(parameters):
    law = tp.GIG(*parameters)
    p = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
    below = (law.sample(200_000, random_state=1)[:, None] <= law.ppf(p)).mean(axis=0)
    assert (np.abs(below - p) < 4 * np.sqrt(p * (1 - p) / 200_000)).all()


def test_support():
    law = tp.GIG(1, 0, 2)
    assert_allclose(law.pdf([-1, 0]), [0, 1])
    assert law.cdf([-1, 0]).tolist() == [0, 0]
    assert law.ppf([0, 1]).tolist() == [0, np.inf]
    assert tp.GIG(-1, 1, 0).mean() == np.inf


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ((1, -1, 1), "negative"),
        ((0, 0, 1), "chi = 0 needs lam > 0"),
        ((0, 1, 0), "psi = 0 needs lam < 0"),
        ((np.nan, 1, 1), "lam must be a finite number"),
    ],
)
def test_impossible_parameters(parameters, message):
    with pytest.raises(tp.InputError, match=message):
        tp.GIG(*parameters)
