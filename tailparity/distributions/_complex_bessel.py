"""The GIG normalizer at complex arguments, where quadrature would oscillate."""

import math

import numpy as np
from scipy.special import kve


def complex_log_norm(lam: float, chi: float, psi: np.ndarray) -> np.ndarray:
    """The log normalizer at complex, non-zero psi in the right half plane."""
    if chi == 0:
        return np.asarray(math.lgamma(lam) - lam * np.log(psi / 2))
    root = np.sqrt(psi)
    bessel = _log_bessel_k(abs(lam), math.sqrt(chi) * root)
    return np.asarray(math.log(2) + lam * np.log(math.sqrt(chi) / root) + bessel)


def _log_bessel_k(order: float, z: np.ndarray) -> np.ndarray:
    """The log of K at complex z, by the upward recurrence of its ratios, which cannot overflow."""
    if order > 1000:
        return _debye_log_bessel_k(order, z)
    steps, start = divmod(order, 1)

    def scaled(nu: float) -> np.ndarray:  # SciPy gives NaN for very large arguments
        asymptote = np.sqrt(np.pi / (2 * z)) * (1 + (nu**2 - 0.25) / (2 * z))
        far, near = np.abs(z) > 1e8, np.asarray(kve(nu, z))
        return np.where(far, asymptote, near)

    base = scaled(start)
    result, ratio = np.log(base) - z, base / scaled(1 - start)
    for k in range(int(steps)):
        ratio = 1 / ratio + 2 * (start + k) / z
        result += np.log(ratio)
    return np.asarray(result)


def _debye_log_bessel_k(order: float, z: np.ndarray) -> np.ndarray:
    """The log of K by the uniform expansion for large order, to its third term."""
    root = np.sqrt(order**2 + z**2)
    t = (order / root) ** 2
    first = (3 - 5 * t) / 24
    second = (81 - 462 * t + 385 * t**2) / 1152
    third = (30375 - 369603 * t + 765765 * t**2 - 425425 * t**3) / 414720
    series = 1 - (first - (second - third / root) / root) / root
    leading = order * np.log((order + root) / z) - root + np.log(np.pi / (2 * root)) / 2
    return np.asarray(leading + np.log(series))
