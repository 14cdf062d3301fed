"""The GIG normalizer at complex arguments, where quadrature would oscillate.

SciPy's `kve` takes several times as long, and gives one order at a time. The methods are those of
Temme, "On the numerical evaluation of the modified Bessel function of the third kind".
"""

import cmath
import math

import numpy as np

from tailparity._core.machine import compiled, inner

_NEGLIGIBLE = 1e-33  # the squared share of a sum at which a term ends it
_MOST_TERMS = 1000
_LARGE_ORDER = 1000
_ASYMPTOTIC = 1e17  # a z beyond which K is its leading term, to the last digit


def complex_norms(lam: float, chi: float, psi: np.ndarray) -> np.ndarray:
    """Rows for the log normalizer, E[G] and E[G^2], at non-zero psi in the right half plane."""
    if chi == 0:
        rate = psi / 2
        return np.array(
            [math.lgamma(lam) - lam * np.log(rate), lam / rate, lam * (lam + 1) / rate**2]
        )
    if abs(lam) < _LARGE_ORDER:
        found = np.empty((3, len(psi)), complex)
        _fill_norms(float(lam), float(chi), np.ascontiguousarray(psi, complex), found)
        return found
    z, lams = math.sqrt(chi) * np.sqrt(psi), lam + np.arange(3)[:, None]
    logs = math.log(2) + lams * np.log(chi / z) + _debye_log_bessel_k(np.abs(lams), z)
    return np.vstack([logs[0], np.exp(logs[1:] - logs[0])])


@compiled
def _fill_norms(lam: float, chi: float, psi: np.ndarray, found: np.ndarray) -> None:
    """The normalizer is 2 (chi / z)^lam K(lam, z). Ratios of K recur upwards without overflow."""
    rising = lam >= -1  # K is even in its order, so the three lie in one direction or the other
    lowest = lam if rising else -lam - 2
    steps = math.floor(lowest + 0.5)
    mu = lowest - steps
    gammas, mirrored = _gammas(mu), _gammas(-mu)
    for k in range(len(psi)):
        z = cmath.sqrt(chi * psi[k])
        log_half, over = _log(z / 2), 2 * _inverse(z)
        exponent, factor, ratio = _lowest_order(mu, z, log_half, gammas)
        if steps < 0:  # K(mu - 1) = K(1 - mu), which is a step up from -mu
            down = _lowest_order(-mu, z, log_half, mirrored)[2]
            factor, first, second = factor * down, _inverse(down), ratio
        else:
            for step in range(steps):
                if _size(factor) > 1e100:
                    exponent, factor = exponent + cmath.log(factor), 1 + 0j
                factor, ratio = factor * ratio, _inverse(ratio) + (mu + step + 1) * over
            first, second = ratio, _inverse(ratio) + (lowest + 1) * over
        if not rising:
            factor, first, second = factor * first * second, _inverse(second), _inverse(first)
        scale = over * (chi / 2)
        found[0, k] = lam * (math.log(chi / 2) - log_half) + exponent + _log(2 * factor)
        found[1, k], found[2, k] = scale * first, scale * first * (scale * second)


@inner
def _size(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inner
def _inverse(z: complex) -> complex:
    size = _size(z)
    return z.conjugate() * (1 / size) if 1e-300 < size < 1e300 else 1 / z


@inner
def _log(z: complex) -> complex:
    size = _size(z)
    if not 1e-300 < size < 1e300:
        return cmath.log(z)
    return complex(math.log(size) / 2, math.atan2(z.imag, z.real))


@inner
def _lowest_order(
    mu: float, z: complex, log_half: complex, gammas: tuple[float, float, float]
) -> tuple[complex, complex, complex]:
    """K(mu) as exp of the first times the second, and K(mu + 1) / K(mu), for |mu| <= 1/2."""
    if _size(z) < 4:
        total, ratio = _by_series(mu, z, log_half, gammas)
        return 0j, total, ratio
    total, ratio = _by_recurrence(mu, z)
    return (math.log(math.pi / 4) - log_half) / 2 - z, _inverse(total), ratio


@inner
def _gammas(mu: float) -> tuple[float, float, float]:
    """Half the difference of 1 / Gamma(1 -+ mu) over mu, and those two."""
    below, above, square = 1 / math.gamma(1 - mu), 1 / math.gamma(1 + mu), mu * mu
    if abs(mu) > 0.02:
        return (below - above) / (2 * mu), below, above
    series = 0.0420026350340952 + square * (0.0421977345555443 - square * 0.0072189432466631)
    return square * series - np.euler_gamma, below, above


@inner
def _by_series(
    mu: float, z: complex, log_half: complex, gammas: tuple[float, float, float]
) -> tuple[complex, complex]:
    """K(mu) and the ratio, by Temme's series."""
    (odd, below, above), e = gammas, -mu * log_half
    power, square = cmath.exp(e), e * e
    inverse = _inverse(power)
    sinhc = (
        (power - inverse) * _inverse(2 * e)
        if _size(e) > 1e-3
        else 1 + square / 6 * (1 + square / 20 * (1 + square / 42))
    )
    f = odd * (power + inverse) / 2 - (below + above) / 2 * sinhc * log_half
    f *= math.pi * mu / math.sin(math.pi * mu) if mu else 1.0
    p, q, c, quarter = power * (0.5 / above), inverse * (0.5 / below), 1 + 0j, z * z / 4
    total, next_total = f, p
    for i in range(1, _MOST_TERMS):
        f = (i * f + p + q) * (1 / (i * i - mu * mu))
        c, p, q = c * quarter * (1 / i), p * (1 / (i - mu)), q * (1 / (i + mu))
        total, next_total = total + c * f, next_total + c * (p - i * f)
        if _size(c * f) < _NEGLIGIBLE * _size(total):
            break
    return total, 2 * next_total * _inverse(z * total)


@inner
def _by_recurrence(mu: float, z: complex) -> tuple[complex, complex]:
    """K(mu)'s asymptote over K(mu), and the ratio, by Miller's recurrence from far out.

    Its terms fall like exp(-sqrt(8 k z)), and for a large z like k! / (2 z)^k.
    """
    if not _size(z) < _ASYMPTOTIC**2:
        return 1 + 0j, 1 + 0j
    first, reach = 0.25 - mu * mu, (math.sqrt(_size(z)) + z.real) / 2
    later, term, total = 0j, 1 + 0j, 1 + 0j
    for k in range(int(170 / reach + 30 / math.sqrt(reach)) + 8, 1, -1):
        factor = k / (k * (k - 1) + first)
        later, term = term, (2 * factor) * (k + z) * term - (k + 1) * factor * later
        total += term
    share = first / (2 * (1 + z) * term - 2 * later)
    return 1 + share * total, 1 + (mu + 0.5 - share * term) * _inverse(z)


def _debye_log_bessel_k(order: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The log of K by the uniform expansion for large order, to its third term."""
    root = np.sqrt(order**2 + z**2)
    t = (order / root) ** 2
    first = (3 - 5 * t) / 24
    second = (81 - 462 * t + 385 * t**2) / 1152
    third = (30375 - 369603 * t + 765765 * t**2 - 425425 * t**3) / 414720
    series = 1 - (first - (second - third / root) / root) / root
    leading = order * np.log((order + root) / z) - root + np.log(np.pi / (2 * root)) / 2
    return np.asarray(leading + np.log(series))
