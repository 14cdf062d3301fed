"""The cumulant generating function of the mixed tempered stable law, at complex points.

It is K(z) = -a log(1 - mu z - sigma^2 L(z)). With v = -z / lambda_plus for gains and
v = z / lambda_minus for losses, the tempered stable exponent is

    L(z) = sum of share lambda^2 ((1 + v)^alpha - 1 - alpha v) / (alpha (alpha - 1)),

where the two shares are in proportion to lambda^(alpha - 2). The formulas are rearranged here to
have no singularity at alpha = 0 or 1, and no cancellation near v = 0.

References
----------
Mercuri and Rroji (2014), "Parametric Risk Parity", Remark 2.
"""

import math

import numpy as np

from tailparity._core.jit import compiled, inner

EXPONENT = 3  # the row of `mixedts_cgf` that holds mu z + sigma^2 L(z)
_FAR = 1e3  # times the lambdas: from here on, L's linear terms dwarf the rest for a small alpha
_AT_POLE = 1e300 + 0j  # stands for 1 / 0, and gives no NaN when multiplied by 0
_MAX_ROOT_STEPS = 1200  # enough halvings for any float
_ROUNDING = 4e-16
_MAX_SQUARED = 1e100  # the square of a larger number might overflow


@compiled
def mixedts_cgf(
    z: np.ndarray, mu: float, sigma: float, a: float, alpha: float, plus: float, minus: float
) -> np.ndarray:
    """Return K and its derivatives at each z, shape (10, len(z)). `plus`, `minus` are the lambdas.

    Rows 0 to 2 are K, K' and K''. Row 3 is the exponent mu z + sigma^2 L(z). Rows 4 to 9 are the
    derivatives of K in mu, log sigma, log a, alpha, log lambda_plus and log lambda_minus.
    """
    out = np.zeros((10, len(z)), np.complex128)
    variance = sigma * sigma
    log_ratio = math.log(plus / minus)
    gain_share = 1 / (1 + math.exp((2 - alpha) * log_ratio))
    loss_share = 1 / (1 + math.exp((alpha - 2) * log_ratio))
    for k in range(len(z)):
        point = z[k]
        gain = loss = (point * point / 2, point, 1 + 0j, 0j)  # the normal law, at alpha = 2
        if alpha != 2:
            gain = _one_sided_exponent(point, alpha, -plus)
            loss = _one_sided_exponent(point, alpha, minus)
        tempered = gain_share * gain[0] + loss_share * loss[0]  # L
        if alpha < 0.9 and abs(point.real) + abs(point.imag) > _FAR * (plus + minus):
            # The two sides' linear terms may cancel, and must not take the power terms with them.
            gain_power = _power_term(point, alpha, -plus)
            loss_power = _power_term(point, alpha, minus)
            tempered = gain_share * gain_power + loss_share * loss_power
            tempered += point * ((gain_share * plus - loss_share * minus) / (alpha - 1))
        exponent = mu * point + variance * tempered
        inverse = 1 / (1 - exponent) if exponent != 1 else _AT_POLE
        dk_dl = a * variance * inverse
        slope = a * mu * inverse + dk_dl * (gain_share * gain[1] + loss_share * loss[1])
        dl_dodds = gain_share * loss_share * (gain[0] - loss[0])  # in the shares' log odds
        value = -a * _log1p(-exponent)
        out[0, k] = value
        out[1, k] = slope
        out[2, k] = dk_dl * (gain_share * gain[2] + loss_share * loss[2]) + slope * slope * (1 / a)
        out[3, k] = exponent
        out[4, k] = a * point * inverse
        out[5, k] = 2 * dk_dl * tempered
        out[6, k] = value
        out[7, k] = dk_dl * (gain_share * gain[3] + loss_share * loss[3] + log_ratio * dl_dodds)
        out[8, k] = dk_dl * (gain_share * (2 * gain[0] - point * gain[1]) + (alpha - 2) * dl_dodds)
        out[9, k] = dk_dl * (loss_share * (2 * loss[0] - point * loss[1]) - (alpha - 2) * dl_dodds)
    return out


@compiled
def find_domain_end(
    end: float, mu: float, sigma: float, alpha: float, plus: float, minus: float
) -> float:
    """Return the point between 0 and `end` at which the exponent reaches 1, or else `end`.

    The exponent is convex, so Newton's steps from outside never pass that point. They are tiny
    where the tempering ends steeply, so the middle of the bracket is tried too.
    """
    inside = 0.0
    outside = end
    z = np.empty(2, np.complex128)
    for _ in range(_MAX_ROOT_STEPS):
        middle = (inside + outside) / 2
        z[0] = outside
        z[1] = middle
        cgf = mixedts_cgf(z, mu, sigma, 1.0, alpha, plus, minus)
        excess = cgf[EXPONENT, 0].real - 1
        if excess <= 0 or middle in (inside, outside):
            break
        if cgf[EXPONENT, 1].real >= 1:
            outside = middle
            continue
        step = 1 / cgf[1, 0].real  # K' is the exponent's slope over minus the excess
        if abs(step) < _ROUNDING * abs(outside) and excess < 1e-12:
            break
        inside = middle
        outside += step
    return outside


@inner
def _one_sided_exponent(
    z: complex, alpha: float, rate: float
) -> tuple[complex, complex, complex, complex]:
    """Return one side's term of L without its share, its two derivatives in z, and that in alpha.

    `rate` is -lambda_plus for gains, and lambda_minus for losses.
    """
    v = z * (1 / rate)
    log = _log1p(v)
    modulus = math.exp((alpha - 1) * log.real)
    angle = (alpha - 1) * log.imag
    power = complex(modulus * math.cos(angle), modulus * math.sin(angle))  # (1 + v)^(alpha - 1)
    ratio, ratio_slope = _exprel((alpha - 1) * log, power)
    slope = log * ratio
    if alpha > 0.5:  # this form is regular at alpha = 1, and the other at alpha = 0
        value = (1 + v) * slope - v
        factor = 1 / alpha
        d_alpha = (1 + v) * log * log * ratio_slope
    else:
        ratio, ratio_slope = _exprel(alpha * log, (1 + v) * power)
        value = log * ratio - v
        factor = 1 / (alpha - 1)
        d_alpha = log * log * ratio_slope
    value *= factor
    if abs(v.real) + abs(v.imag) < 0.05:  # the value cancels, so take its binomial series
        value = 1 + 0j
        for k in range(13, 1, -1):
            value = 1 + value * v * ((alpha - k) / (k + 1))
        value *= v * v / 2
    return rate**2 * value, rate * slope, power / (1 + v), rate**2 * factor * (d_alpha - value)


@inner
def _power_term(z: complex, alpha: float, rate: float) -> complex:
    """Return one side's term of L without its share and without its linear part."""
    log = _log1p(z * (1 / rate))
    modulus = math.exp(alpha * log.real)
    angle = alpha * log.imag
    ratio = _exprel(alpha * log, complex(modulus * math.cos(angle), modulus * math.sin(angle)))[0]
    return log * ratio * (rate**2 / (alpha - 1))


@inner
def _exprel(x: complex, exp_x: complex) -> tuple[complex, complex]:
    """Return (exp(x) - 1) / x and its derivative, by their Taylor series near 0."""
    if abs(x.real) + abs(x.imag) > 0.1:
        inverse = x.conjugate() * (1 / (x.real**2 + x.imag**2))
        ratio = (exp_x - 1) * inverse
        return ratio, (exp_x - ratio) * inverse
    series = 1 + 0j
    for k in range(11, 2, -1):
        series = 1 + series * x * (1 / k)
    return 1 + x * series / 2, 1 + (x - 1) * series / 2


@inner
def _log1p(v: complex) -> complex:
    """Return log(1 + v), accurate for a small v and without overflow for a large one."""
    if abs(v.real) + abs(v.imag) > _MAX_SQUARED:
        log_modulus = math.log(math.hypot(v.real, v.imag))
    elif abs(v.real) + abs(v.imag) > 0.5:
        log_modulus = math.log((1 + v.real) ** 2 + v.imag**2) / 2
    else:
        log_modulus = math.log1p(v.real * (2 + v.real) + v.imag * v.imag) / 2
    angle = math.atan(v.imag / (1 + v.real)) if v.real > -1 else math.atan2(v.imag, 1 + v.real)
    return complex(log_modulus, angle)
