import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from tailparity.distributions._numerics.gig_integrals import (
    MOMENT_G,
    MOMENT_INV_G,
    MOMENT_LOG_G,
    gig_integrals,
)


def log_norm(lam, chi, psi):
    bessel = mpmath.besselk(lam, mpmath.sqrt(chi * psi))
    return mpmath.log(2 * bessel) + lam / 2 * mpmath.log(chi / psi)


@pytest.mark.parametrize("lam", [-250.5, -14.3, -1.2, -0.5, 0, 0.01, 0.7, 2.5, 40.25])
@pytest.mark.parametrize("omega", [1e-9, 1e-3, 0.7, 10, 3e4])
@mpmath.workdps(50)
def test_against_high_precision_bessel_functions(lam, omega):
    found = gig_integrals(lam, 3 * omega, omega / 3)
    lam, chi, psi = mpmath.mpf(lam), mpmath.mpf(3 * omega), mpmath.mpf(omega / 3)
    step = mpmath.mpf("1e-12")
    at = {k: log_norm(lam + k, chi, psi) for k in (-2, -1, -step, 0, step, 1, 2)}
    moment = {k: mpmath.exp(value - at[0]) for k, value in at.items()}

    assert found.log_norm == pytest.approx(float(at[0]), rel=1e-14, abs=1e-13)
    assert found.mean[MOMENT_LOG_G] == pytest.approx(
        float((at[step] - at[-step]) / (2 * step)), abs=1e-12
    )
    assert_allclose(found.mean[1:], [float(moment[-1]), float(moment[1])], rtol=1e-12)
    expected = {
        (MOMENT_LOG_G, MOMENT_LOG_G): (at[step] - 2 * at[0] + at[-step]) / step**2,
        (MOMENT_INV_G, MOMENT_INV_G): moment[-2] - moment[-1] ** 2,
        (MOMENT_INV_G, MOMENT_G): 1 - moment[-1] * moment[1],
        (MOMENT_G, MOMENT_G): moment[2] - moment[1] ** 2,
    }
    for entry, value in expected.items():
        assert_allclose(found.cov[entry], float(value), rtol=1e-10)


def test_order_at_which_scipy_overflows():
    assert special.kve(250.5, 10) == np.inf
    assert np.isfinite(gig_integrals(-250.5, 10, 10).packed).all()


@pytest.mark.parametrize(("lam", "chi", "psi"), [(4.5, 0, 3.0), (-4.5, 3.0, 0)])
def test_closed_forms_on_the_boundary_are_the_limits(lam, chi, psi):
    inside = gig_integrals(lam, chi or 1e-14, psi or 1e-14)
    assert_allclose(gig_integrals(lam, chi, psi).packed, inside.packed, rtol=1e-10)


@pytest.mark.parametrize("lam", [-236, -14.5, -0.5, 0, 0.5, 3])
@pytest.mark.parametrize("psi", [1e-10, 1.3, 5e3])
def test_many_rows_equal_one_at_a_time(lam, psi):
    chis = np.append(np.random.default_rng(0).lognormal(2, 2, 600), [1e-60, 1e60])
    together = gig_integrals(lam, chis, psi).packed
    apart = np.array([gig_integrals(lam, chi, psi).packed for chi in chis])
    assert_allclose(together[:, :2], apart[:, :2], rtol=1e-13, atol=1e-12)
    assert_allclose(together[:, 2:], apart[:, 2:], rtol=1e-11)
