"""The lower tail of a finite mixture of normal laws."""

import math

from tailparity._core.machine import in_place
from tailparity._core.types import Array

_NEGLIGIBLE = 40.0  # in logs: a component's density this far below the greatest is lost in a sum


@in_place
def lower_tail(
    centers: Array, masses: Array, widths: Array, x: float
) -> tuple[float, float, float, float]:
    """E[(x - X)+] and its first three derivatives in x: the probability, the density and its slope.

    `masses` is indexed [width, center], and the last width is the greatest.
    """
    nearest, least = math.inf, 1.0  # the lowest center that can be drawn, and its mass
    for j in range(len(centers)):
        if masses[-1, j] > 0 and centers[j] < nearest:
            nearest, least = centers[j], masses[-1, j]
    farthest = (max(nearest - x, 0.0) / widths[-1]) ** 2 / 2 + _NEGLIGIBLE - math.log(least)
    depth = mass = density = slope = 0.0
    for k in range(len(widths)):
        width = widths[k]
        for j in range(len(centers)):
            y = (x - centers[j]) / width
            if y > 0 or y * y / 2 < farthest:
                below = masses[k, j] * math.erfc(-y / math.sqrt(2)) / 2
                height = masses[k, j] * math.exp(-y * y / 2) / math.sqrt(2 * math.pi)
                depth += width * (y * below + height)
                mass += below
                density += height / width
                slope -= y * height / width**2
    return depth, mass, density, slope
