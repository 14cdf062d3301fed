"""The normalizer of the GIG law and its derivatives, for any order and argument.

    A(lam, chi, psi) = log of the integral of g^(lam-1) exp(-(chi/g + psi g)/2) over g > 0

GIG is an exponential family in (log G, 1/G, G), so the means and covariances of these three are
the first and second derivatives of A. They are also all that densities, EM and risk gradients
need. One trapezoid rule in log G gives them together, where Bessel functions would overflow and
have no derivative in their order.

References
----------
Jorgensen (1982), "Statistical Properties of the Generalized Inverse Gaussian Distribution".
Trefethen and Weideman (2014), "The Exponentially Convergent Trapezoidal Rule".
"""

import math

import numpy as np
from scipy.special import digamma, zeta

from tailparity._core.jit import compiled
from tailparity._core.types import Array

# The places of log G, 1/G and G in means and covariances.
MOMENT_LOG_G = 0
MOMENT_INV_G = 1
MOMENT_G = 2

PACKED_LENGTH = 13  # the length of a packed row: A, three means and nine covariances

_NEGLIGIBLE = 1e-16  # a term below this share of the integrand's peak changes no sum
_MAX_LOG_CHI = 100  # beyond this size of log(chi), values are integrated one by one

# As functions of log(chi), the integrals are analytic within pi of the real line, so this many
# Chebyshev nodes reproduce them to rounding over an interval of length 1.
_NODES = 14
_ANGLES = (np.arange(_NODES) + 0.5) * np.pi / _NODES
_OFFSETS = (1 + np.cos(_ANGLES)) / 2
_TO_COEFFICIENTS = np.cos(np.outer(np.arange(_NODES), _ANGLES)) * 2 / _NODES
_TO_COEFFICIENTS[0] /= 2


class Integrals:
    """A and its derivatives, for one GIG law or for a row of them.

    Attributes
    ----------
    log_norm : ndarray, shape (...)
    mean : ndarray, shape (..., 3)
    cov : ndarray, shape (..., 3, 3)
        Infinite where an integral diverges. All three are views of `packed`.
    """

    def __init__(self, packed: Array) -> None:
        self.packed = packed
        self.log_norm = packed[..., 0]
        self.mean = packed[..., 1:4]
        self.cov = packed[..., 4:].reshape(*packed.shape[:-1], 3, 3)


def gig_integrals(lam: float, chi: float | Array, psi: float) -> Integrals:
    """Return the integrals of GIG(lam, chi, psi), for each given chi."""
    chis = np.asarray(chi, dtype=float)
    packed = np.empty((chis.size, PACKED_LENGTH))
    order = abs(lam)
    if psi > 0 and chis.size > 2 * _NODES:
        _fill_interpolated(lam, chis.ravel(), psi, digamma(order), zeta(2, order), packed)
    else:
        fill_integrals(lam, chis.ravel(), psi, digamma(order), zeta(2, order), packed)
    return Integrals(packed.reshape(*chis.shape, PACKED_LENGTH))


def log_mode(lam: float, chi: float, psi: float) -> float:
    """Return the mode of log G, for G ~ GIG(lam, chi, psi)."""
    curvature = math.hypot(lam, math.sqrt(chi) * math.sqrt(psi))
    if lam > 0:
        return math.log(curvature + lam) - math.log(psi)
    return math.log(chi) - math.log(curvature - lam)


@compiled
def _fill_interpolated(
    lam: float, chis: Array, psi: float, digamma_: float, trigamma: float, packed: Array
) -> None:
    """Do as `fill_integrals`, but interpolate in each crowded unit interval of log(chi)."""
    logs = np.empty(len(chis))
    intervals = np.empty(len(chis), np.int64)
    counts = np.zeros(2 * _MAX_LOG_CHI + 1, np.int64)  # the last, for outliers, stays at 0
    for i in range(len(chis)):
        logs[i] = math.log(chis[i])
        within = abs(logs[i]) < _MAX_LOG_CHI
        intervals[i] = math.floor(logs[i]) + _MAX_LOG_CHI if within else 2 * _MAX_LOG_CHI
        counts[intervals[i]] += within

    nodes = np.empty(_NODES)
    values = np.empty((_NODES, PACKED_LENGTH))
    coefficients = np.empty((len(counts), _NODES, PACKED_LENGTH))
    for interval in range(len(counts)):
        if counts[interval] > _NODES:
            for k in range(_NODES):
                nodes[k] = math.exp(interval - _MAX_LOG_CHI + _OFFSETS[k])
            fill_integrals(lam, nodes, psi, digamma_, trigamma, values)
            for k in range(_NODES):
                for j in range(PACKED_LENGTH):
                    total = 0.0
                    for node in range(_NODES):
                        total += _TO_COEFFICIENTS[k, node] * values[node, j]
                    coefficients[interval, k, j] = total

    for i in range(len(chis)):
        interval = intervals[i]
        if counts[interval] <= _NODES:
            fill_integrals(lam, chis[i : i + 1], psi, digamma_, trigamma, packed[i : i + 1])
            continue
        x = 2 * (logs[i] - (interval - _MAX_LOG_CHI)) - 1
        for j in range(PACKED_LENGTH):
            total = 0.0
            polynomial, previous = 1.0, x  # the Chebyshev polynomials of degree 0 and -1
            for k in range(_NODES):
                total += coefficients[interval, k, j] * polynomial
                polynomial, previous = 2 * x * polynomial - previous, polynomial
            packed[i, j] = total


@compiled
def fill_integrals(
    lam: float, chis: Array, psi: float, digamma_: float, trigamma: float, packed: Array
) -> None:
    """Write a packed row of integrals for each chi into `packed`, shape (len(chis), PACKED_LENGTH).

    `digamma_` and `trigamma` are those functions at abs(lam). The variable that is integrated is
    H = G, or H = 1/G ~ GIG(-lam, psi, chi) if lam is negative, so its order never is.
    """
    order = abs(lam)
    # Where log H, 1/H and H stand among log G, 1/G and G.
    sign, inverse, plain = (
        (-1.0, MOMENT_G, MOMENT_INV_G) if lam < 0 else (1.0, MOMENT_INV_G, MOMENT_G)
    )
    log_gamma = math.lgamma(order) if order > 0 else math.inf
    for i in range(len(chis)):
        chi_h, psi_h = (psi, chis[i]) if lam < 0 else (chis[i], psi)
        row = packed[i]
        if psi_h == 0 or (chi_h == 0 and order == 0):
            row[:] = math.inf
            continue
        if chi_h == 0:
            values = _gamma_integrals(order, psi_h / 2, log_gamma, digamma_, trigamma)
        else:
            values = _trapezoid_integrals(order, chi_h, psi_h)
        row[0] = values[0]
        row[1] = sign * values[1]
        row[1 + inverse] = values[2]
        row[1 + plain] = values[3]
        # Covariance (i, j) stands at 4 + 3 i + j.
        row[4] = values[4]
        row[4 + inverse] = row[4 + 3 * inverse] = sign * values[5]
        row[4 + plain] = row[4 + 3 * plain] = sign * values[6]
        row[4 + 4 * inverse] = values[7]
        row[9] = row[11] = values[8]
        row[4 + 4 * plain] = values[9]


@compiled
def _gamma_integrals(
    shape: float, rate: float, log_gamma: float, digamma_: float, trigamma: float
) -> tuple[float, ...]:
    """Return A, the three means and the upper triangle of the covariance, for a gamma law."""
    log_rate = math.log(rate)
    first = 1 / (shape - 1) if shape > 1 else math.inf
    second = 1 / (shape - 2) if shape > 2 else math.inf
    return (
        log_gamma - shape * log_rate,
        digamma_ - log_rate,
        rate * first,
        shape / rate,
        trigamma,
        -rate * first * first,
        1 / rate,
        (rate * first) ** 2 * second,
        -first,
        shape / rate**2,
    )


@compiled
def trapezoid_step(curvature: float) -> float:
    """Return the step in log G for full precision, from the log density's curvature at its mode.

    The rule's error is the integrand's Fourier transform at 2 pi / step. A gamma law has the
    slowest decay, and this frequency takes its transform below 1e-15 for every shape.
    """
    return 2 * math.pi / math.sqrt(72 * curvature + 800)


@compiled
def _trapezoid_integrals(order: float, chi: float, psi: float) -> tuple[float, ...]:
    """Return the ten figures of `_gamma_integrals`, for order >= 0 and positive chi and psi.

    The nodes run outwards from the mode. With t = log(g / mode), up = e^t - 1 and
    down = e^-t - 1, the log density is -order (up - t) + coupling up down. That form does not
    cancel.
    """
    omega = math.sqrt(chi) * math.sqrt(psi)
    curvature = math.hypot(order, omega)
    mode = (order + curvature) / psi
    coupling = chi / mode / 2
    step = trapezoid_step(curvature)
    grow = math.expm1(step)
    shrink = -grow / (1 + grow)

    # The weighted sums of 1, of t, down and up, and of their products in pairs.
    mass = 1.0
    t1 = d1 = u1 = tt = td = tu = dd = du = uu = 0.0
    for stride, up_rate, down_rate in ((step, grow, shrink), (-step, shrink, grow)):
        t = up = down = 0.0
        while True:
            t += stride
            up += (1 + up) * up_rate
            down += (1 + down) * down_rate
            weight = math.exp(coupling * up * down - order * (up - t))
            by_t = weight * t
            by_down = weight * down
            by_up = weight * up
            if not weight + by_down * down + by_up * up > _NEGLIGIBLE:
                break
            mass += weight
            t1 += by_t
            d1 += by_down
            u1 += by_up
            tt += by_t * t
            td += by_t * down
            tu += by_t * up
            dd += by_down * down
            du += by_down * up
            uu += by_up * up

    t1 /= mass
    d1 /= mass
    u1 /= mass
    center = math.log(mode)
    return (
        order * center - curvature + math.log(step * mass),
        center + t1,
        (1 + d1) / mode,
        (1 + u1) * mode,
        tt / mass - t1 * t1,
        (td / mass - t1 * d1) / mode,
        (tu / mass - t1 * u1) * mode,
        (dd / mass - d1 * d1) / mode / mode,
        du / mass - d1 * u1,
        (uu / mass - u1 * u1) * mode * mode,
    )
