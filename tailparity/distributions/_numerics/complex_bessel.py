"""The GIG normalizer at complex arguments, where quadrature would oscillate."""

import math
from collections import deque

import numpy as np
from scipy.special import kve

_ASYMPTOTIC = 1e8  # from here on, two terms of the expansion are exact but for rounding


def complex_log_norms(lam: float, chi: float, psi: np.ndarray) -> np.ndarray:
    """The log normalizers of lam, lam + 1 and lam + 2, at non-zero psi in the right half plane."""
    lams = lam + np.arange(3)
    if chi == 0:
        log_rate = np.log(psi / 2)
        return np.array([math.lgamma(x) - x * log_rate for x in lams])
    root = np.sqrt(psi)
    z, log_scale = math.sqrt(chi) * root, np.log(math.sqrt(chi) / root)
    bessels = _log_bessel_ks(lam, z) if lam >= -1 else _log_bessel_ks(-lam - 2, z)[::-1]
    return np.asarray(math.log(2) + np.multiply.outer(lams, log_scale) + bessels)


def _log_bessel_ks(order: float, z: np.ndarray) -> np.ndarray:
    """The logs of K of three orders, from `order` >= -1 up. Its ratios recur without overflow."""
    if order > 1000:
        return np.array([_debye_log_bessel_k(order + k, z) for k in range(3)])
    steps, start = divmod(order, 1)

    def scaled(nu: float) -> np.ndarray:  # SciPy gives NaN for very large arguments
        asymptote = np.sqrt(np.pi / (2 * z)) * (1 + (nu**2 - 0.25) / (2 * z))
        far, near = np.abs(z) > _ASYMPTOTIC, np.asarray(kve(nu, z))
        return np.where(far, asymptote, near)

    below, base = scaled(1 - start), scaled(start)
    logs, ratio = deque([np.log(below) - z, np.log(base) - z], 3), base / below
    for k in range(int(steps) + 2):
        ratio = 1 / ratio + 2 * (start + k) / z
        logs.append(logs[-1] + np.log(ratio))
    return np.array(logs)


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
