"""The mixed tempered stable law."""

from dataclasses import replace

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import tailparity as tp

# At -8, -3, -1, 0, 2 and 5, by 25-digit contour integration; the R package agrees to 6 digits.
DENSITIES = {
    (0.1915, -0.0745, 0.5991, 2.5824, 1.7955, 1.3175, 1.4375): """
        9.22768679129e-07 0.00888274046413 0.19710360612 0.487775877747 0.0394810367298
        8.94731927324e-05""",
    (1.0361, -0.3914, 0.5766, 2.636, 0.6383, 1.2307, 2.1308): """
        2.52259619897e-05 0.0189668757854 0.176313510382 0.391357356162 0.0405504127326
        0.000428753901206""",
    (-0.0555, 0.0579, 0.5132, 3.8144, 2.0, 1.2924, 2.9084): """
        1.53799641268e-08 0.00415259179996 0.188189531998 0.438331977622 0.067314804684
        0.000251806874357""",
}
LAWS = {
    "typical": tp.MixedTS(0.19, -0.07, 0.6, 2.6, 1.4, 1.3, 0.9),
    "pole": tp.MixedTS(0, -0.3, 1.5, 0.3, 0.7, 2, 1),
    "cusp": tp.MixedTS(0, 0.1, 1, 0.8, 1.5, 1, 3),
    "alpha 0": tp.MixedTS(0.9, -0.18, 0.38, 5.8, 0, 2, 2.5),
    "alpha 1": tp.MixedTS(0, 0, 0.5, 4, 1, 0.8, 1.6),
    "alpha near 2": tp.MixedTS(0, 0.05, 0.5, 4, 1.99, 1, 1),
    "daily": tp.MixedTS(0.001, -0.0004, 0.007, 2, 1.2, 90, 60),
    "large a": tp.MixedTS(4, -0.04, 0.09, 100, 0.4, 0.55, 0.5),
    "no mixing": tp.MixedTS.tempered_stable(0.1, 1, 0.8, 1.5, 0.7),
}


@pytest.fixture(params=LAWS)
def law(request):
    return LAWS[request.param]


def printed_exponent(law, u):
    """L(u) of Mercuri and Rroji."""
    alpha, plus, minus = map(mpmath.mpf, (law.alpha, law.lambda_plus, law.lambda_minus))
    alpha += mpmath.mpf(10) ** -20 * (alpha in (0, 1))
    powers = (plus - 1j * u) ** alpha - plus**alpha + (minus + 1j * u) ** alpha - minus**alpha
    drift = 1j * u * (plus ** (alpha - 1) - minus ** (alpha - 1))
    return (powers / alpha + drift) / (alpha - 1) / (plus ** (alpha - 2) + minus ** (alpha - 2))


def printed_cf(law, u):
    base = 1 - 1j * u * law.mu - mpmath.mpf(law.sigma) ** 2 * printed_exponent(law, u)
    return mpmath.exp(1j * u * law.mu0 - law.a * mpmath.log(base))


def quadrature(law, upper=np.inf):
    """Return the nodes and probabilities of Gauss's rule, on cells that crowd toward the center."""
    steps = law.std() * np.append(2.0 ** np.arange(-130, -1), np.arange(0.5, 120, 0.5))
    edges = np.unique(np.minimum(np.concatenate([-steps[::-1], steps]) + law.mu0, upper))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    halves = np.diff(edges)[:, None] / 2
    x = edges[:-1, None] + halves * (1 + nodes)
    return x.ravel(), (law.pdf(x) * halves * weights).ravel()


@pytest.mark.parametrize("parameters", DENSITIES)
@pytest.mark.parametrize("unit", [1, 0.01])
def test_reference_densities(parameters, unit):
    law = tp.MixedTS(*np.multiply(parameters, [unit, unit, unit, 1, 1, 1 / unit, 1 / unit]))
    found = unit * law.pdf(unit * np.array([-8, -3, -1, 0, 2, 5]))
    assert_allclose(found, np.array(DENSITIES[parameters].split(), float), rtol=1e-9)


def test_characteristic_function(law):
    points = np.array([-30, -0.01, 0, 1e-6, 0.7, 4]) / law.std()
    with mpmath.workdps(60):
        expected = [complex(printed_cf(law, mpmath.mpf(u))) for u in points]
    assert_allclose(law.cf(points), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("typical", -53.152483766962746),
        ("pole", -34.00465438082181),
        ("alpha 1", -86.04690834006493),
    ],
)
def test_fifty_deviations_out(name, expected):
    """Against mpmath's Fourier inversion of `printed_cf`, at 55 digits on the ray exp(i pi / 4)."""
    law = LAWS[name]
    assert law.logpdf(law.mu0 - 50 * law.std()) == pytest.approx(expected, 1e-10)


def test_moments_and_tails_are_integrals_of_the_density(law):
    x, masses = quadrature(law)
    assert masses.sum() == pytest.approx(1, abs=1e-10)
    moments = [masses @ ((x - law.mean()) / law.std()) ** k for k in (1, 2, 3, 4)]
    assert_allclose(moments, [0, 1, law.skewness(), law.excess_kurtosis() + 3], atol=1e-8)
    x, masses = quadrature(law, upper=-law.value_at_risk(0.99))
    assert masses.sum() == pytest.approx(0.01, rel=1e-10)
    assert masses @ -x == pytest.approx(law.expected_shortfall(0.99) / 100, 1e-10)


def test_quantiles_invert_the_tails(law):
    p = np.array([1e-30, 1e-6, 0.05, 0.5, 0.9])
    assert_allclose(law.cdf(law.ppf(p)), p, rtol=1e-8)
    assert law.sf(law.ppf(1 - 2**-30)) == pytest.approx(2**-30, rel=1e-8)
    x = law.mean() + law.std() * np.array([-1e200, -1e7, -50, -20, 0.1, 20, 50, 1e7])
    assert np.isfinite(law.logpdf(x)).all()
    assert (np.diff(law.cdf(x)) >= 0).all()
    assert (np.diff(law.sf(x)) <= 0).all()


def test_samples(law):
    draws = law.sample(400_000, random_state=0)
    assert stats.kstest(draws[:20_000], law.cdf).pvalue > 0.01
    assert draws.mean() == pytest.approx(law.mean(), abs=0.005 * law.std())
    assert draws.std() == pytest.approx(law.std(), rel=0.01)
    assert stats.kurtosis(draws) == pytest.approx(law.excess_kurtosis(), rel=0.1)


@pytest.mark.parametrize("a", [0.05, 0.4, 1, 3, 80])
def test_alpha_two_is_variance_gamma(a):
    law = tp.MixedTS(0, -0.3 / a**0.5, 0.8 / a**0.5, a, 2, 1, 1)
    other, x = tp.GHyp(a, 0, 2, 0, law.sigma, law.mu), np.array([-60, -3, -1e-9, 1e-3, 0.5, 40])
    assert law.to_ghyp() == other
    for name in ("pdf", "cdf", "sf"):
        assert_allclose(getattr(law, name)(x), getattr(other, name)(x), rtol=1e-10)
    assert law.expected_shortfall(0.99) == pytest.approx(other.expected_shortfall(0.99), rel=1e-12)
    assert law.pdf(0) == pytest.approx(other.pdf(0), rel=1e-10)


@pytest.mark.parametrize(("alpha", "sides"), [(1, [-1, 1]), (0, [1]), (2, [-1]), (0.5, [-1, 1])])
@pytest.mark.parametrize("step", [1e-3, 1e-9])
def test_continuous_in_alpha(alpha, sides, step):
    law, x = replace(LAWS["typical"], alpha=alpha), [-3, -0.5, 1]
    for side in sides:
        assert_allclose(replace(law, alpha=alpha + side * step).pdf(x), law.pdf(x), rtol=2 * step)


def test_a_pole_that_holds_mass_between_floats():
    law = tp.MixedTS(0, 0, 1, 1, 0, 1, 1)
    assert law.cdf(0) == pytest.approx(0.5, abs=1e-9)
    assert law.ppf(0.499) == pytest.approx(0, abs=1e-90)


def test_the_tempered_stable_limit():
    law = LAWS["no mixing"]

    def density(u):
        return float(mpmath.exp(1j * u * (0.1 + 1.5) + printed_exponent(law, u)).real) / np.pi

    assert law.pdf(-1.5) == pytest.approx(integrate.quad(density, 0, 100, limit=500)[0], rel=1e-9)


def test_the_parametrizations_of_r():
    law = tp.MixedTS.from_r(0.1, -0.5, 0.4, 1.5, 0.8, 4, 1, parametrization="A")
    base = 1 - 0.4**2 * (-0.5j + complex(printed_exponent(law, 1)))
    assert law.cf(1) == pytest.approx(np.exp(0.1j) * base**-1.5)
    assert law.to_r(parametrization="A")["mu"] == pytest.approx(-0.5)
    assert tp.MixedTS.from_r(**law.to_r(parametrization="B"), parametrization="B") == law


@pytest.mark.parametrize(
    "change", [{"alpha": 2.1}, {"a": 0}, {"sigma": -1}, {"lambda_plus": 0}, {"mu": np.nan}]
)
def test_bad_parameters(change):
    with pytest.raises(tp.InputError, match=f"^{next(iter(change))} must"):
        replace(LAWS["typical"], **change)
