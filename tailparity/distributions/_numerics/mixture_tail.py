"""Tail integrals of X = beta G + sqrt(G) Z, as normal probabilities averaged over log G."""

import math

from tailparity._core.machine import compiled

_FIRST_STEP = 0.25
_MOST_HALVINGS = 12
_AGREEMENT = 1e-10  # between two step sizes; the finer one's error is far smaller
_HUGE = 1e300  # a cap that keeps sums from overflowing
_NARROWEST = 1e-13  # of the centre; nodes that lie closer would round to the same number
_NEGLIGIBLE = 1e-17  # of the sum, which such a term cannot change


@compiled
def lower_tail(
    x: float, beta: float, chi: float, psi: float, log_peak: float, power: float
) -> tuple[float, float]:
    """E[G^power; X <= x] and its derivative in x, to full relative accuracy.

    G is GIG((psi - chi) / 2, chi, psi), so that log G has its mode at 0, where its log density is
    `log_peak`. The tail should not hold nearly all of the probability: use the other one then.

    The integrand lives around the likeliest G given X = x. It can be sharp there (strong skew)
    and still decay slowly (chi or psi near 0), so the trapezoid rule runs in u, with
    log G = centre + width sinh(u), and halves its step until two results agree.
    """
    lam = (psi - chi) / 2
    root_chi, root_psi = math.hypot(math.sqrt(chi), x), math.hypot(math.sqrt(psi), beta)
    curvature = math.hypot(lam, min(root_chi * root_psi, _HUGE))
    if lam > 0:
        centre = math.log(curvature + lam) - 2 * math.log(root_psi)
    else:
        centre = 2 * math.log(root_chi) - math.log(curvature - lam)
    if curvature == _HUGE:
        centre = math.log(root_chi) - math.log(root_psi)
    width = max(3 / math.sqrt(1 + curvature), _NARROWEST * (1 + abs(centre)))

    mass, slope = _integrand(centre, x, beta, chi, psi, log_peak, power)
    step, stride, reach, previous = _FIRST_STEP, _FIRST_STEP, [0.0, 0.0], -1.0
    for _ in range(_MOST_HALVINGS):
        for side in range(2):
            u = step
            while u < 60:
                growth = math.exp(u)
                t = centre + (side - 0.5) * width * (growth - 1 / growth)
                term, density = _integrand(t, x, beta, chi, psi, log_peak, power)
                stretch = (growth + 1 / growth) / 2
                mass += stretch * term
                slope += stretch * density
                if u >= reach[side] and stretch * term <= _NEGLIGIBLE * mass:
                    break
                reach[side] = max(reach[side], u)
                u += stride
        if abs(step * mass - previous) <= _AGREEMENT * previous:
            break
        previous, stride, step = step * mass, step, step / 2
    else:
        step *= 2
    return width * step * mass, width * step * slope


@compiled
def _integrand(
    t: float, x: float, beta: float, chi: float, psi: float, log_peak: float, power: float
) -> tuple[float, float]:
    """The density of log G at t, times G^power, times the normal probability and density of x."""
    log_weight = log_peak + power * t
    if chi > 0:
        log_weight -= chi / 2 * (math.expm1(-t) + t)
    if psi > 0:
        log_weight -= psi / 2 * (math.expm1(t) - t)
    root = math.exp(min(max(t / 2, -700.0), 700.0))
    z = x / root - beta * root
    probability = math.exp(log_weight) * math.erfc(-z / math.sqrt(2)) / 2
    return probability, math.exp(log_weight - z * z / 2) / (root * math.sqrt(2 * math.pi))
