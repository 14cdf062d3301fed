import dataclasses
import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import tailparity as tp


@pytest.fixture
def ghyp(mixing, skew):
    return tp.GHyp(*mixing, 0.2, 1.5, -0.6 * skew)


@cache
def density(law, x):
    """Return the density, which the integrals of one law need at mostly the same nodes."""
    return law.pdf(x)


def integral(law, function, upper=np.inf):
    """Integrate function times the density, split where the density may have a cusp."""
    edges = [-np.inf, upper] if upper <= law.mu else [-np.inf, law.mu, upper]
    return sum(
        integrate.quad(lambda x: function(x) * density(law, x), a, b, epsabs=1e-12, limit=200)[0]
        for a, b in itertools.pairwise(edges)
    )


def test_tails_are_integrals_of_the_density(ghyp):
    for x in (-6, -0.5, 0.2, 3):
        assert ghyp.cdf(x) == pytest.approx(integral(ghyp, lambda _: 1, x), rel=1e-8)
        assert ghyp.cdf(x) + ghyp.sf(x) == pytest.approx(1, abs=1e-14)
    tail = integral(ghyp, lambda x: -x, -ghyp.value_at_risk(0.975))
    assert ghyp.expected_shortfall(0.975) == pytest.approx(tail / 0.025, rel=1e-8)


def test_moments_are_integrals_of_the_density(ghyp):
    mean, std = ghyp.mean(), ghyp.std()
    found = [integral(ghyp, lambda x, k=k: ((x - mean) / std) ** k) for k in range(5)]
    assert_allclose(found, [1, 0, 1, ghyp.skewness(), ghyp.excess_kurtosis() + 3], atol=1e-7)


def test_characteristic_function(ghyp):
    real, imaginary = (integral(ghyp, lambda x, f=f: f(0.7 * x)) for f in (np.cos, np.sin))
    assert ghyp.cf(0.7) == pytest.approx(complex(real, imaginary), abs=1e-7)
    assert_allclose(ghyp.cf([0, 1e-200, 1e12]), [1, 1, 0], atol=1e-12)


def test_samples_follow_the_law(ghyp):
    assert stats.kstest(ghyp.sample(4000, random_state=0), ghyp.cdf).pvalue > 0.001
    assert (ghyp.sample(5, random_state=1) == ghyp.sample(5, random_state=1)).all()


def test_fifty_deviations_out(ghyp):
    x = ghyp.mean() + ghyp.std() * np.linspace(-50, 50, 401)
    assert (np.diff(ghyp.cdf(x)) >= 0).all()
    assert (np.diff(ghyp.sf(x)) <= 0).all()
    assert ghyp.cdf(x[0]) > 0
    assert ghyp.sf(x[-1]) > 0
    assert np.isfinite(ghyp.logpdf(x)).all()


@pytest.mark.parametrize("degrees", [0.5, 1, 1.5, 2.05, 5, 300, 1e4])
def test_student_closed_forms(degrees):
    law, peer = tp.GHyp(-degrees / 2, degrees, 0, 0, 1), stats.t(degrees)
    x = np.array([-1e9, -30, -2, -1e-3, 0, 1.5])
    assert_allclose(law.cdf(x), peer.cdf(x), rtol=1e-10)
    assert_allclose(law.logpdf(x), peer.logpdf(x), rtol=1e-10)
    q = peer.ppf(0.99)
    shortfall = peer.pdf(q) / 0.01 * (degrees + q * q) / (degrees - 1) if degrees > 1 else np.inf
    assert_allclose([law.value_at_risk(0.99), law.expected_shortfall(0.99)], [q, shortfall], 1e-9)


@pytest.mark.parametrize("gamma", [-40, -0.5, 0, 3])
def test_asymmetric_laplace_closed_form(gamma):
    law, root = tp.GHyp(1, 0, 2, 0, 1, gamma), np.sqrt(gamma**2 + 2)
    left, right = root + gamma, root - gamma  # the rates of the two exponential tails
    x = np.array([0, 1e-9, 0.1, 5, 200])
    assert_allclose(law.cdf(-x / left), right / (2 * root) * np.exp(-x), rtol=1e-10)
    assert_allclose(law.sf(x / right), left / (2 * root) * np.exp(-x), rtol=1e-10)


SHAPES = [
    (-0.5, 1e-6, 1e-6),
    (-0.5, 1e4, 1e4),
    (-0.6, 1, 0),
    (-1.03, 0.05, 0),
    (-5e3, 1e4, 0),
    (0.05, 0, 0.1),
    (0.5, 0, 1),
    (236, 0, 472),
    (0, 1e-12, 3),
    (-1.4, 0.8, 1e-16),
]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("gamma", [-300, -1, 0, 1e-6, 20])
def test_quantiles_round_trip_at_the_edges_of_the_family(shape, gamma):
    law = tp.GHyp(*shape, 0, 1, gamma)
    p = np.array([1e-100, 1e-12, 1e-3, 0.05, 0.4, 0.5, 0.7, 0.99])
    x = law.ppf(p)
    assert (np.diff(x) > 0).all()
    assert_allclose(law.cdf(x), p, rtol=1e-8)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("gamma", [-300, -1, 0, 20])
def test_mass_between_quantiles_at_the_edges_of_the_family(shape, gamma):
    law = tp.GHyp(*shape, 0, 1, gamma)
    for p in ([0.001, 0.002], [0.02, 0.03], [0.97, 0.98]):
        ends = law.ppf(p)
        if ends.prod() > 0:  # no pole between them
            edges = np.geomspace(*ends, 9)
            pieces = [integrate.fixed_quad(law.pdf, *e, n=40)[0] for e in itertools.pairwise(edges)]
            noise = 1e-15 * np.abs(gamma * ends).max()  # of the log density in the skewed tail
            assert sum(pieces) == pytest.approx(p[1] - p[0], rel=1e-9 + noise)


def test_near_the_gaussian_limit():
    law = tp.GHyp(-5e3, 1e4 - 2, 0, 0, 1)
    assert law.cf(1.0) == pytest.approx(np.exp(-0.5), abs=1e-4)
    assert tp.GHyp(-0.5, 1e6, 1e6, 0, 1).excess_kurtosis() == pytest.approx(3e-6, rel=1e-9)


def test_characteristic_function_is_continuous_where_its_method_changes():
    u = np.array([1e-3, 0.5, 2, 6])
    below, above = (tp.GHyp(lam, 2000, 30, 0, 1, 3).cf(u) for lam in (-1002, -1002 - 1e-11))
    assert_allclose(above, below, rtol=1e-10)


def test_moments_that_do_not_exist_are_not_finite():
    assert tp.GHyp(-1.5, 3, 0, 0, 1).var() == pytest.approx(3)
    assert tp.GHyp(-1.5, 3, 0, 0, 1).excess_kurtosis() == np.inf
    assert tp.GHyp(-1.5, 3, 0, 0, 1, 0.1).var() == np.inf
    assert tp.GHyp(-2.5, 5, 0, 0, 1, -0.1).skewness() == -np.inf
    assert tp.GHyp(-0.75, 1, 0, 2, 1).mean() == 2
    assert tp.GHyp(-0.75, 1, 0, 0, 1, -1).expected_shortfall(0.95) == np.inf
    for undefined in (tp.GHyp(-0.5, 1, 0, 0, 1).mean, tp.GHyp(-1.5, 3, 0, 0, 1).skewness):
        with pytest.warns(tp.MomentWarning):
            assert np.isnan(undefined())


def test_shortfall_of_the_light_tail_when_the_mean_is_infinite():
    law = tp.GHyp(-0.4, 1, 0, 0, 1, 0.5)
    tail = integral(law, lambda x: -x, law.ppf(0.05))
    assert law.expected_shortfall(0.95) == pytest.approx(tail / 0.05, rel=1e-8)


@pytest.mark.parametrize("shape", [(-0.5, 1.2, 0.7), (2, 0.6, 5), (-1.7, 1.5, 0.2)])
def test_scipy_parameters(shape):
    law, x = tp.GHyp(*shape, 0.2, 1.5, -0.6), np.linspace(-8, 8, 9)
    peer = stats.genhyperbolic(**law.to_scipy())
    assert_allclose(law.pdf(x), peer.pdf(x), rtol=1e-11)
    assert_allclose(tp.GHyp.from_scipy(**law.to_scipy()).pdf(x), peer.pdf(x), rtol=1e-11)


def test_scipy_parameters_on_the_boundaries():
    student = tp.GHyp.from_scipy(-2, 0, 0, 0.2, 3)
    assert student.cdf(-4) == pytest.approx(stats.t.cdf(-4, 4, 0.2, 1.5), rel=1e-12)
    with pytest.raises(tp.InputError, match="psi = 0"):
        student.to_scipy()
    with pytest.raises(tp.InputError, match="chi = 0"):
        tp.GHyp(1, 0, 2, 0, 1).to_scipy()
    with pytest.raises(tp.InputError, match="<= a"):
        tp.GHyp.from_scipy(1, 1, 2)


def test_shapes_labels_and_limits():
    law = tp.GHyp(-0.5, 1, 1, 0, 1)
    assert isinstance(law.cdf(0), float)
    assert law.pdf(np.zeros((2, 3))).shape == (2, 3)
    assert law.cdf(pd.Series([0.0], ["a"])).to_dict() == pytest.approx({"a": 0.5})
    assert law.cdf([-np.inf, -1e308, 1e308, np.inf]).tolist() == [0, 0, 1, 1]
    assert law.ppf([0, 1]).tolist() == [-np.inf, np.inf]
    with pytest.raises(dataclasses.FrozenInstanceError):
        law.mu = 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda law: law.cdf(np.nan), "x holds nan"),
        (lambda law: law.ppf(1.5), "from 0 to 1"),
        (lambda law: law.value_at_risk(0.05), "Did you mean 0.95"),
        (lambda law: law.expected_shortfall(97.5), "Did you mean 0.975"),
        (lambda law: law.sample(0), "n_samples"),
        (lambda law: law.sample(1, "seed"), "random_state"),
        (lambda law: dataclasses.replace(law, scale=0), "scale must be positive"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(tp.InputError, match=message):
        call(tp.GHyp(-0.5, 1, 1, 0, 1))
