from functools import cache

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tailparity.distributions._numerics.complex_bessel import complex_gig_integrals

besselk = cache(mpmath.besselk)  # it is slow at whole orders, which several cases share


@pytest.mark.parametrize(
    "lam", [-1500.5, -247.1, -2.5, -2, -1.2, -1, -0.8, -0.5, -1e-17, 0, 0.015, 0.7, 6]
)
def test_three_normalizers_match_mpmath(lam):
    chi, points = 1.7, np.array([1e-24 + 1e-25j, 0.3 - 2j, 2.3, 0.1 + 2.4j, -1 + 3j, 40 + 90j])

    def exact(order, psi):
        root = mpmath.sqrt(psi)
        bessel = besselk(abs(order), chi**0.5 * root)  # K is even in its order
        return complex(mpmath.log(2 * (chi**0.5 / root) ** order * bessel))

    with mpmath.workdps(40):
        expected = [[exact(lam + k, psi) for psi in points] for k in range(3)]
    log_norm, *moments = complex_gig_integrals(lam, chi, points)
    assert_allclose(np.exp(log_norm - expected[0]), 1, rtol=1e-10)
    assert_allclose(moments, np.exp(np.subtract(expected[1:], expected[0])), rtol=1e-10)
