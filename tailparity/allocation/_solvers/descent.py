"""Risk budgeting under -m + k s by coordinate descent, which needs no factorization."""

import math

import numpy as np

from tailparity._core.machine import in_place
from tailparity._core.types import Array
from tailparity.distributions import EllipticalRisk, LowRank, StructuredRisk

_MOST_SWEEPS = 60  # slower problems are left to Newton's method


def descend(
    function: StructuredRisk | None, budgets: Array, start: Array, tolerance: float
) -> Array:
    """Lower R(x) - sum(b log x), one weight at a time.

    Stops when each share is within `tolerance` of its budget, when progress is slow, or at a
    portfolio that has no risk. The caller finds out which. Only a formed matrix can be swept.
    """
    if not isinstance(function, EllipticalRisk) or isinstance(function.matrix, LowRank):
        return start
    x = start.copy()
    drift = function.location / function.multiple
    _sweeps(function.matrix, drift, budgets, x, function.matrix @ x, tolerance)
    return x


@in_place
def _sweeps(
    matrix: Array, drift: Array, budgets: Array, x: Array, product: Array, tolerance: float
) -> None:
    """Update x and product = matrix @ x in place, for R(x) = s - x'drift.

    With s held, each weight's condition x_i dR/dx_i = b_i is a quadratic. Each sweep starts by
    scaling x to R = 1, the exact minimum along the ray, which removes the slowest mode.
    """
    n = len(x)
    for _ in range(_MOST_SWEEPS):
        variance = gain = 0.0
        for i in range(n):
            variance += x[i] * product[i]
            gain += x[i] * drift[i]
        if not variance > 0 or math.sqrt(variance) <= gain:
            return
        risk = math.sqrt(variance) - gain
        spread = math.sqrt(variance) / risk
        miss = 0.0
        for i in range(n):
            x[i] /= risk
            product[i] /= risk
            share = x[i] * (product[i] / spread - drift[i])
            miss = max(miss, abs(share / budgets[i] - 1))
        if miss <= tolerance:
            return
        for i in range(n):
            row = matrix[i]
            linear = product[i] - row[i] * x[i] - drift[i] * spread
            constant = budgets[i] * spread
            root = math.sqrt(linear * linear + 4 * row[i] * constant)
            new = 2 * constant / (root + linear) if linear > 0 else (root - linear) / (2 * row[i])
            if not 0 < new < np.inf:
                return
            change = new - x[i]
            x[i] = new
            for j in range(n):
                product[j] += change * row[j]
