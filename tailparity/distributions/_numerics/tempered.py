"""The cumulant generating function of the mixed tempered stable law, at complex points.

It is K(z) = -a log(1 - mu z - sigma^2 L(z)). With v = -z / lambda_plus for gains and
v = z / lambda_minus for losses, the tempered stable exponent is

    L(z) = sum of share lambda^2 ((1 + v)^alpha - 1 - alpha v) / (alpha (alpha - 1)),

where the two shares are in proportion to lambda^(alpha - 2). The formulas here have no singularity
at alpha = 0 or 1, and no cancellation near v = 0.
"""

import math

import numpy as np

from tailparity._core.machine import compiled, inner

EXPONENT = 3  # the row of mu z + sigma^2 L
_FAR = 1e3  # times the lambdas: from here on, L's linear terms dwarf the rest for a small alpha
_AT_POLE = 1e300 + 0j  # stands for 1 / 0, and gives no NaN when multiplied by 0
_MOST_ROOT_STEPS = 1200  # enough halvings for any float
_ROUNDING = 4e-16
_MOST_SQUARED = 1e100  # the square of a larger number might overflow


@compiled
def mixed_cgf(
    z: np.ndarray, mu: float, sigma: float, a: float, alpha: float, plus: float, minus: float
) -> np.ndarray:
    """Rows for K, K', K'' and the exponent, and then for the slopes of K in the parameters.

    Those are taken in mu, log sigma, log a, alpha and the logs of the lambdas.
    """
    found, variance = np.zeros((10, len(z)), np.complex128), sigma * sigma
    log_ratio = math.log(plus / minus)
    of_gains = 1 / (1 + math.exp((2 - alpha) * log_ratio))
    of_losses = 1 / (1 + math.exp((alpha - 2) * log_ratio))
    for k in range(len(z)):
        at = z[k]
        gain = loss = (at * at / 2, at, 1 + 0j, 0j)
        if alpha != 2:
            gain, loss = _one_side(at, alpha, -plus), _one_side(at, alpha, minus)
        tempered = of_gains * gain[0] + of_losses * loss[0]
        if alpha < 0.9 and abs(at.real) + abs(at.imag) > _FAR * (plus + minus):
            # The two sides' linear terms may cancel, and must not take the rest with them.
            tempered = of_gains * _power(at, alpha, -plus) + of_losses * _power(at, alpha, minus)
            tempered += at * ((of_gains * plus - of_losses * minus) / (alpha - 1))
        exponent = mu * at + variance * tempered
        inverse = 1 / (1 - exponent) if exponent != 1 else _AT_POLE
        through = a * variance * inverse  # the slope of K in L
        slope = a * mu * inverse + through * (of_gains * gain[1] + of_losses * loss[1])
        shifted = of_gains * of_losses * (gain[0] - loss[0])  # the effect of moving the shares
        found[0, k] = found[6, k] = -a * _log1p(-exponent)
        found[1, k] = slope
        found[2, k] = through * (of_gains * gain[2] + of_losses * loss[2]) + slope * slope * (1 / a)
        found[3, k], found[4, k], found[5, k] = exponent, a * at * inverse, 2 * through * tempered
        found[7, k] = through * (of_gains * gain[3] + of_losses * loss[3] + log_ratio * shifted)
        found[8, k] = through * (of_gains * (2 * gain[0] - at * gain[1]) + (alpha - 2) * shifted)
        found[9, k] = through * (of_losses * (2 * loss[0] - at * loss[1]) - (alpha - 2) * shifted)
    return found


@compiled
def unit_exponent(
    end: float, mu: float, sigma: float, alpha: float, plus: float, minus: float
) -> float:
    """The point between 0 and `end` at which the exponent reaches 1, or else `end`.

    The exponent is convex, so Newton's steps from outside never pass that point. They are tiny
    where the tempering ends steeply, so the middle of the bracket is tried too.
    """
    inside, outside, z = 0.0, end, np.empty(2, np.complex128)
    for _ in range(_MOST_ROOT_STEPS):
        middle = (inside + outside) / 2
        z[0], z[1] = outside, middle
        found = mixed_cgf(z, mu, sigma, 1.0, alpha, plus, minus)
        excess = found[EXPONENT, 0].real - 1
        if excess <= 0 or middle in (inside, outside):
            break
        if found[EXPONENT, 1].real >= 1:
            outside = middle
            continue
        step = 1 / found[1, 0].real  # K' is the exponent's slope over minus the excess
        if abs(step) < _ROUNDING * abs(outside) and excess < 1e-12:
            break
        inside, outside = middle, outside + step
    return outside


@inner
def _one_side(z: complex, alpha: float, rate: float) -> tuple[complex, complex, complex, complex]:
    """One term without its share, its two derivatives in z, and that in alpha."""
    v = z * (1 / rate)
    log = _log1p(v)
    size, turn = math.exp((alpha - 1) * log.real), (alpha - 1) * log.imag
    power = complex(size * math.cos(turn), size * math.sin(turn))
    ratio, ratio_slope = _exprel((alpha - 1) * log, power)
    slope = log * ratio
    if alpha > 0.5:
        value, over = (1 + v) * slope - v, 1 / alpha
        by_alpha = (1 + v) * log * log * ratio_slope
    else:
        ratio, ratio_slope = _exprel(alpha * log, (1 + v) * power)
        value, over = log * ratio - v, 1 / (alpha - 1)
        by_alpha = log * log * ratio_slope
    value *= over
    if abs(v.real) + abs(v.imag) < 0.05:
        value = 1 + 0j
        for k in range(13, 1, -1):
            value = 1 + value * v * ((alpha - k) / (k + 1))
        value *= v * v / 2
    return rate**2 * value, rate * slope, power / (1 + v), rate**2 * over * (by_alpha - value)


@inner
def _power(z: complex, alpha: float, rate: float) -> complex:
    """One term without its share and its linear part."""
    log = _log1p(z * (1 / rate))
    size, turn = math.exp(alpha * log.real), alpha * log.imag
    ratio = _exprel(alpha * log, complex(size * math.cos(turn), size * math.sin(turn)))[0]
    return log * ratio * (rate**2 / (alpha - 1))


@inner
def _exprel(x: complex, exp: complex) -> tuple[complex, complex]:
    """(exp(x) - 1) / x and its derivative."""
    if abs(x.real) + abs(x.imag) > 0.1:
        inverse = x.conjugate() * (1 / (x.real**2 + x.imag**2))
        ratio = (exp - 1) * inverse
        return ratio, (exp - ratio) * inverse
    rest = 1 + 0j
    for k in range(11, 2, -1):
        rest = 1 + rest * x * (1 / k)
    return 1 + x * rest / 2, 1 + (x - 1) * rest / 2


@inner
def _log1p(v: complex) -> complex:
    if abs(v.real) + abs(v.imag) > _MOST_SQUARED:
        size = math.log(math.hypot(v.real, v.imag))
    elif abs(v.real) + abs(v.imag) > 0.5:
        size = math.log((1 + v.real) ** 2 + v.imag**2) / 2
    else:
        size = math.log1p(v.real * (2 + v.real) + v.imag * v.imag) / 2
    turn = math.atan(v.imag / (1 + v.real)) if v.real > -1 else math.atan2(v.imag, 1 + v.real)
    return complex(size, turn)
