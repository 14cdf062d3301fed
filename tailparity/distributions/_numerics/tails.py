"""Tail integrals of normal mixtures, and the root search that turns a tail into a quantile.

References
----------
Trefethen and Weideman (2014), "The Exponentially Convergent Trapezoidal Rule".
"""

import math
from collections.abc import Callable

from tailparity._core.errors import TailparityError
from tailparity._core.jit import compiled, in_place
from tailparity._core.types import Array

# The quantile search
_MAX_STEPS = 4000  # enough to double, and then to halve, through the range of a float
_ROUNDING = 1e-14  # a relative error in the probability that no step can improve
_LAST_STEP = 1e-9  # Newton's step squares this error, so its result needs no check

# The finite mixture
_NEGLIGIBLE_LOG = 40.0  # a component's log density this far below the greatest is lost in a sum

# The trapezoid rule in log G
_FIRST_STEP = 0.25
_MAX_HALVINGS = 12
_MAX_U = 60.0
_AGREEMENT = 1e-10  # between two step sizes; the finer one's error is far smaller
_HUGE = 1e300  # a cap that keeps sums from overflowing
_MAX_EXPONENT = 700.0  # exp overflows a little above this
_MIN_WIDTH = 1e-13  # relative to the center; closer nodes would round to the same number
_NEGLIGIBLE = 1e-17  # a term below this share of a sum cannot change it


def solve_quantile(
    cdf_and_pdf: Callable[[float], tuple[float, float]], p: float, start: float, spread: float
) -> float:
    """Return the x with F(x) = p, by a safeguarded Newton's method on log F.

    The logarithm keeps relative accuracy in the far tail. Until the root is bracketed, a step is
    at most `spread`, which doubles each time. After that, bisection replaces any step that leaves
    the bracket or stalls.
    """
    low, high = -math.inf, math.inf
    x = start
    last_error = math.inf
    for _ in range(_MAX_STEPS):
        cdf, pdf = cdf_and_pdf(x)
        error = math.log(cdf) - math.log(p) if cdf > 0 else -math.inf
        if error < 0:
            low = x
        else:
            high = x
        newton = x - error * cdf / pdf if cdf > 0 and 0 < pdf < math.inf else math.nan
        if abs(error) < _ROUNDING:
            return x
        if abs(error) < _LAST_STEP and low <= newton <= high:
            return newton
        if math.isinf(low) or math.isinf(high):
            spread = 2 * max(spread, abs(x - start))
            next_x = newton if 0 < abs(newton - x) < spread else x - math.copysign(spread, error)
        elif low < newton < high and abs(error) < last_error / 2:
            next_x = newton
        else:
            next_x = low / 2 + high / 2
        if next_x in (low, high):  # no float lies between, or the quantile overflows
            return next_x
        x = next_x
        last_error = abs(error)
    raise TailparityError(f"The quantile at probability {p:g} could not be found.")


@in_place
def finite_mixture_tail(
    centers: Array, masses: Array, widths: Array, x: float
) -> tuple[float, float, float, float]:
    """Return E[(x - X)+], P(X <= x), the density and its slope, for a finite normal mixture X.

    Each result is the derivative in x of the one before. Component (k, j) has the mean
    ``centers[j]``, the standard deviation ``widths[k]`` and the probability ``masses[k, j]``.
    The last width must be the greatest.
    """
    # The lowest center that can be drawn bounds the tail from below. Components that add nothing
    # beside it are skipped.
    lowest_center = math.inf
    lowest_mass = 1.0
    for j in range(len(centers)):
        if masses[-1, j] > 0 and centers[j] < lowest_center:
            lowest_center = centers[j]
            lowest_mass = masses[-1, j]
    lowest_score = max(lowest_center - x, 0.0) / widths[-1]
    cutoff = lowest_score**2 / 2 + _NEGLIGIBLE_LOG - math.log(lowest_mass)

    partial_moment = cdf = pdf = slope = 0.0
    for k in range(len(widths)):
        width = widths[k]
        for j in range(len(centers)):
            y = (x - centers[j]) / width
            if y > 0 or y * y / 2 < cutoff:
                below = masses[k, j] * math.erfc(-y / math.sqrt(2)) / 2
                height = masses[k, j] * math.exp(-y * y / 2) / math.sqrt(2 * math.pi)
                partial_moment += width * (y * below + height)
                cdf += below
                pdf += height / width
                slope -= y * height / width**2
    return partial_moment, cdf, pdf, slope


@compiled
def gig_mixture_tail(
    x: float, beta: float, chi: float, psi: float, log_peak: float, power: float
) -> tuple[float, float]:
    """Return E[G^power; X <= x] and its derivative in x, for X = beta G + sqrt(G) Z.

    G is GIG((psi - chi) / 2, chi, psi), so that log G has its mode at 0, where its log density is
    `log_peak`. The results have full relative accuracy. If the lower tail holds nearly all of the
    probability, integrate the upper one instead.

    The integral is the normal probability, averaged over log G. Its integrand lives around the
    likeliest G given X = x. It can be sharp there (strong skew) and still decay slowly (chi or psi
    near 0), so the trapezoid rule runs in u, with log G = center + width sinh(u), and halves its
    step until two results agree.
    """
    lam = (psi - chi) / 2
    root_chi = math.hypot(math.sqrt(chi), x)  # these two are for G given X = x
    root_psi = math.hypot(math.sqrt(psi), beta)
    curvature = math.hypot(lam, min(root_chi * root_psi, _HUGE))
    if lam > 0:
        center = math.log(curvature + lam) - 2 * math.log(root_psi)
    else:
        center = 2 * math.log(root_chi) - math.log(curvature - lam)
    if curvature == _HUGE:
        center = math.log(root_chi) - math.log(root_psi)
    width = max(3 / math.sqrt(1 + curvature), _MIN_WIDTH * (1 + abs(center)))

    moment, slope = _gig_mixture_integrand(center, x, beta, chi, psi, log_peak, power)
    step = stride = _FIRST_STEP  # after the first pass, only every other node is new
    reach = [0.0, 0.0]  # the farthest u that has mattered on each side
    previous = -1.0
    for _ in range(_MAX_HALVINGS):
        for side in range(2):
            u = step
            while u < _MAX_U:
                exp_u = math.exp(u)
                t = center + (side - 0.5) * width * (exp_u - 1 / exp_u)
                term, density = _gig_mixture_integrand(t, x, beta, chi, psi, log_peak, power)
                cosh_u = (exp_u + 1 / exp_u) / 2
                moment += cosh_u * term
                slope += cosh_u * density
                if u >= reach[side] and cosh_u * term <= _NEGLIGIBLE * moment:
                    break
                reach[side] = max(reach[side], u)
                u += stride
        if abs(step * moment - previous) <= _AGREEMENT * previous:
            break
        previous = step * moment
        stride = step
        step /= 2
    else:
        step *= 2  # the last halving added no nodes
    return width * step * moment, width * step * slope


@compiled
def _gig_mixture_integrand(
    t: float, x: float, beta: float, chi: float, psi: float, log_peak: float, power: float
) -> tuple[float, float]:
    """Return the normal probability and density of x at log G = t, times G^power and t's pdf."""
    log_weight = log_peak + power * t
    if chi > 0:
        log_weight -= chi / 2 * (math.expm1(-t) + t)
    if psi > 0:
        log_weight -= psi / 2 * (math.expm1(t) - t)
    root = math.exp(min(max(t / 2, -_MAX_EXPONENT), _MAX_EXPONENT))
    z = x / root - beta * root
    probability = math.exp(log_weight) * math.erfc(-z / math.sqrt(2)) / 2
    return probability, math.exp(log_weight - z * z / 2) / (root * math.sqrt(2 * math.pi))
