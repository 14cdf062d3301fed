"""The GIG normalizer at complex arguments, where quadrature would oscillate.

The normalizer is 2 (chi / z)^lam K(lam, z), where z = sqrt(chi psi) and K is the modified Bessel
function of the second kind. E[G] and E[G^2] need K at the next two orders as well. SciPy's `kve`
takes several times as long, and gives one order at a time.

K is found at an order mu with |mu| <= 1/2, by Temme's series for |z| < 2 and by Miller's backward
recurrence beyond. Ratios of consecutive orders then recur upwards without overflow. Very large
orders take Debye's uniform expansion instead.

References
----------
Temme (1975), "On the Numerical Evaluation of the Modified Bessel Function of the Third Kind".
Olver (1954), "The Asymptotic Expansion of Bessel Functions of Large Order".
"""

import cmath
import math

import numpy as np

from tailparity._core.jit import compiled, inner

_NEGLIGIBLE = 1e-33  # a term ends a sum once its squared share of it is below this
_MAX_TERMS = 1000
_LARGE_ORDER = 1000  # from here on, Debye's expansion is used
_SERIES_RADIUS = 2.0
_ASYMPTOTIC = 1e17  # a z beyond which K is its leading term, to the last digit
_RESCALE = 1e100  # a squared factor above this is moved into the exponent
_TINY, _HUGE = 1e-300, 1e300  # a squared modulus between these has not underflowed or overflowed


def complex_gig_integrals(lam: float, chi: float, psi: np.ndarray) -> np.ndarray:
    """Return rows for the log normalizer, E[G] and E[G^2] of GIG(lam, chi, psi).

    `psi` is a vector of non-zero points in the right half plane.
    """
    if chi == 0:
        rate = psi / 2
        return np.array(
            [math.lgamma(lam) - lam * np.log(rate), lam / rate, lam * (lam + 1) / rate**2]
        )
    if abs(lam) < _LARGE_ORDER:
        out = np.empty((3, len(psi)), complex)
        _fill_by_temme(float(lam), float(chi), np.ascontiguousarray(psi, complex), out)
        return out
    z = math.sqrt(chi) * np.sqrt(psi)
    orders = lam + np.arange(3)[:, None]
    logs = math.log(2) + orders * np.log(chi / z) + _debye_log_bessel_k(np.abs(orders), z)
    return np.vstack([logs[0], np.exp(logs[1:] - logs[0])])


@compiled
def _fill_by_temme(lam: float, chi: float, psi: np.ndarray, out: np.ndarray) -> None:
    """Write the three rows of `complex_gig_integrals` into `out`."""
    rising = lam >= -1  # K is even in its order, so the three lie in one direction or the other
    lowest = lam if rising else -lam - 2
    n_steps = math.floor(lowest + 0.5)
    mu = lowest - n_steps
    gammas = _temme_gammas(mu)
    mirrored_gammas = _temme_gammas(-mu)
    for k in range(len(psi)):
        z = cmath.sqrt(chi * psi[k])
        log_half_z = _log(z / 2)
        two_over_z = 2 * _inverse(z)
        # K is kept as exp(exponent) * factor. `first` and `second` are the next two ratios.
        exponent, factor, ratio = _small_order_k(mu, z, log_half_z, gammas)
        if n_steps < 0:  # K(mu - 1) = K(1 - mu), which is a step up from -mu
            down = _small_order_k(-mu, z, log_half_z, mirrored_gammas)[2]
            factor *= down
            first = _inverse(down)
            second = ratio
        else:
            for step in range(n_steps):
                if _abs2(factor) > _RESCALE:
                    exponent += cmath.log(factor)
                    factor = 1 + 0j
                factor *= ratio
                ratio = _inverse(ratio) + (mu + step + 1) * two_over_z
            first = ratio
            second = _inverse(ratio) + (lowest + 1) * two_over_z
        if not rising:
            factor = factor * first * second
            first, second = _inverse(second), _inverse(first)
        scale = two_over_z * (chi / 2)
        out[0, k] = lam * (math.log(chi / 2) - log_half_z) + exponent + _log(2 * factor)
        out[1, k] = scale * first
        out[2, k] = scale * first * (scale * second)


@inner
def _abs2(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inner
def _inverse(z: complex) -> complex:
    """Return 1 / z, quicker than complex division."""
    square = _abs2(z)
    return z.conjugate() * (1 / square) if _TINY < square < _HUGE else 1 / z


@inner
def _log(z: complex) -> complex:
    """Return log z, quicker than `cmath.log`."""
    square = _abs2(z)
    if not _TINY < square < _HUGE:
        return cmath.log(z)
    return complex(math.log(square) / 2, math.atan2(z.imag, z.real))


@inner
def _small_order_k(
    mu: float, z: complex, log_half_z: complex, gammas: tuple[float, float, float]
) -> tuple[complex, complex, complex]:
    """Return (e, f, K(mu + 1) / K(mu)), where K(mu) = exp(e) f and |mu| <= 1/2."""
    if _abs2(z) < _SERIES_RADIUS**2:
        total, ratio = _temme_series(mu, z, log_half_z, gammas)
        return 0j, total, ratio
    total, ratio = _miller_recurrence(mu, z)
    return (math.log(math.pi / 4) - log_half_z) / 2 - z, _inverse(total), ratio


@inner
def _temme_gammas(mu: float) -> tuple[float, float, float]:
    """Return (a - b) / (2 mu), a and b, where a = 1 / Gamma(1 - mu) and b = 1 / Gamma(1 + mu)."""
    a = 1 / math.gamma(1 - mu)
    b = 1 / math.gamma(1 + mu)
    if abs(mu) > 0.02:
        return (a - b) / (2 * mu), a, b
    square = mu * mu  # the difference would cancel, so take the Taylor series of 1 / Gamma
    series = 0.0420026350340952 + square * (0.0421977345555443 - square * 0.0072189432466631)
    return square * series - np.euler_gamma, a, b


@inner
def _temme_series(
    mu: float, z: complex, log_half_z: complex, gammas: tuple[float, float, float]
) -> tuple[complex, complex]:
    """Return K(mu) and K(mu + 1) / K(mu). The letters c, f, p and q are Temme's."""
    gamma_difference, a, b = gammas
    sigma = -mu * log_half_z
    power = cmath.exp(sigma)
    inverse = _inverse(power)
    if _abs2(sigma) > 1e-3:
        sinhc = (power - inverse) * _inverse(2 * sigma)
    else:
        square = sigma * sigma
        sinhc = 1 + square / 6 * (1 + square / 20 * (1 + square / 42))
    f = gamma_difference * (power + inverse) / 2 - (a + b) / 2 * sinhc * log_half_z
    f *= math.pi * mu / math.sin(math.pi * mu) if mu else 1.0
    p = power * (0.5 / b)
    q = inverse * (0.5 / a)
    c = 1 + 0j
    quarter_z2 = z * z / 4
    total = f
    next_total = p  # for the next order
    for i in range(1, _MAX_TERMS):
        f = (i * f + p + q) * (1 / (i * i - mu * mu))
        c = c * quarter_z2 * (1 / i)
        p *= 1 / (i - mu)
        q *= 1 / (i + mu)
        total += c * f
        next_total += c * (p - i * f)
        if _abs2(c * f) < _NEGLIGIBLE * _abs2(total):
            break
    return total, 2 * next_total * _inverse(z * total)


@inner
def _miller_recurrence(mu: float, z: complex) -> tuple[complex, complex]:
    """Return sqrt(pi / 2z) exp(-z) / K(mu), and K(mu + 1) / K(mu).

    The terms fall like exp(-sqrt(8 k z)), and for a large z like k! / (2 z)^k, which sets the k
    from which the recurrence runs down.
    """
    if not _abs2(z) < _ASYMPTOTIC**2:
        return 1 + 0j, 1 + 0j
    first = 0.25 - mu * mu
    decay = (math.sqrt(_abs2(z)) + z.real) / 2  # the square of the real part of sqrt(z)
    n_terms = int(170 / decay + 30 / math.sqrt(decay)) + 8
    previous = 0j
    term = total = 1 + 0j
    for k in range(n_terms, 1, -1):
        factor = k / (k * (k - 1) + first)
        previous, term = term, (2 * factor) * (k + z) * term - (k + 1) * factor * previous
        total += term
    normalizer = first / (2 * (1 + z) * term - 2 * previous)
    return 1 + normalizer * total, 1 + (mu + 0.5 - normalizer * term) * _inverse(z)


def _debye_log_bessel_k(order: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return log K by the uniform expansion for large orders, to its third term."""
    root = np.sqrt(order**2 + z**2)
    t = (order / root) ** 2
    first = (3 - 5 * t) / 24
    second = (81 - 462 * t + 385 * t**2) / 1152
    third = (30375 - 369603 * t + 765765 * t**2 - 425425 * t**3) / 414720
    series = 1 - (first - (second - third / root) / root) / root
    leading = order * np.log((order + root) / z) - root + np.log(np.pi / (2 * root)) / 2
    return np.asarray(leading + np.log(series))
