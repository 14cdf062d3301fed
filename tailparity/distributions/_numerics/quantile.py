"""Inverting a distribution function."""

import math
from collections.abc import Callable

from tailparity._core.errors import TailparityError

_MOST_STEPS = 4000  # enough to double, and then to halve, through the range of a float
_ROUNDING = 1e-14  # a relative miss of the probability that no step can improve
_LAST_STEP = 1e-9  # Newton's step squares this miss, so its result needs no check


def solve_quantile(
    tail: Callable[[float], tuple[float, float]], p: float, start: float, spread: float
) -> float:
    """Find x with F(x) = p, where ``tail(x)`` is F(x) and its derivative.

    Newton's method on log F keeps relative accuracy in the far tail. Where it leaves the bracket
    or stalls, bisection takes over; until there is a bracket, steps of `spread` that double.
    """
    low, high, x, last_miss = -math.inf, math.inf, start, math.inf
    for _ in range(_MOST_STEPS):
        mass, density = tail(x)
        miss = math.log(mass) - math.log(p) if mass > 0 else -math.inf
        low, high = (x, high) if miss < 0 else (low, x)
        newton = x - miss * mass / density if mass > 0 and 0 < density < math.inf else math.nan
        if abs(miss) < _ROUNDING:
            return x
        if abs(miss) < _LAST_STEP and low <= newton <= high:
            return newton
        if math.isinf(low) or math.isinf(high):
            spread = 2 * max(spread, abs(x - start))
            reach = x - math.copysign(spread, miss)
            following = newton if 0 < abs(newton - x) < spread else reach
        elif low < newton < high and abs(miss) < last_miss / 2:
            following = newton
        else:
            following = low / 2 + high / 2
        if following in (low, high):  # no float lies between, or the quantile overflows
            return following
        x, last_miss = following, abs(miss)
    raise TailparityError(f"The quantile at probability {p:g} could not be found.")
