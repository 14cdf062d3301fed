"""Densities at fixed distances from the centre, for law after law of variance about 1.

One contour through 0 on each side serves every such law, so exp(-z x) is computed once and a
density is a matrix product. Far out in a light tail the terms cancel, and the result says so.
"""

import math

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import hyperbola

_ANGLE = math.pi / 8  # midway between the imaginary axis and where a normal law stops decaying
_WIDTH = 0.05  # the rule then needs K to be analytic only within 0.02 of the origin
_STEP = 0.075
_REACH = 10.0  # over the noise: the size of z at which the noise has ended every integrand
_ROUNDING = 1e-15  # of the terms' sizes
_TOLERANCE = 1e-7  # of a density


class FixedContour:
    """For laws plus normal noise of the given size, at distances in rising order."""

    def __init__(self, distances: Array, noise: float) -> None:
        y = np.arange(0, math.asinh(_REACH / noise / _WIDTH), _STEP)
        rules = [hyperbola(y, _STEP, _WIDTH, angle) for angle in (-_ANGLE, _ANGLE)]
        sides = np.split(distances, [np.searchsorted(distances, 0)])
        self._kernels = [
            np.exp((noise * nodes) ** 2 / 2 - np.outer(side, nodes)) * weights
            for side, (nodes, weights) in zip(sides, rules, strict=True)
        ]
        self._sizes = [*map(np.abs, self._kernels)]
        self._alternation = np.tile((-1.0) ** np.arange(len(y)), 2)
        self.z = np.concatenate([nodes for nodes, _ in rules])

    def integrate(self, cgf: np.ndarray, factors: np.ndarray) -> tuple[Array, np.ndarray]:
        """From K without the noise and rows of factors at `z`, of which the first is 1.

        Gives the integrals by distance and factor, and whether each distance's can be trusted.
        """
        generating = np.exp(cgf)
        rows = np.vstack([factors, self._alternation]) * generating
        terms = rows.T.reshape(2, -1, len(rows))  # by side, node and factor
        sums = np.concatenate([*map(np.matmul, self._kernels, terms)]).real
        bulk = np.concatenate([*map(np.matmul, self._sizes, np.abs(generating).reshape(2, -1))])
        # The alternating sum is the error at twice the step. Halving the step squares that.
        error = sums[:, -1] ** 2 / bulk + _ROUNDING * bulk
        return sums[:, :-1], error < _TOLERANCE * sums[:, 0]
