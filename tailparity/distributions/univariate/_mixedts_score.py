"""The MixedTS log density and its score (its gradient in the parameters), quick enough for a fit.

A fit tries law after law of variance about 1 on the same data. So the log density is computed at
about 100 fixed knots and interpolated, and one contour through 0 on each side serves every law.
exp(-z x) is then computed once, and the densities are a matrix product. This scheme is the
project's own.

References
----------
Berrut and Trefethen (2004), "Barycentric Lagrange Interpolation".
"""

import math
from functools import lru_cache

import numpy as np

from tailparity._core.jit import compiled
from tailparity._core.types import Array
from tailparity.distributions._numerics.contour import Accuracy, Inversion, hyperbola_rule
from tailparity.distributions._numerics.tempered import EXPONENT
from tailparity.distributions.univariate._inverted import get_cgf
from tailparity.distributions.univariate._mixedts import MixedTS, evaluate_cgf

# The knots
_SPACING = 0.4  # on the scale of `_Grid._transform`
_STENCIL = 8  # the knots of each interpolating polynomial
_BARYCENTRIC = np.array([(-1.0) ** k * math.comb(_STENCIL - 1, k) for k in range(_STENCIL)])

# The fixed contour
_ANGLE = math.pi / 8  # midway between the imaginary axis and where a normal law stops decaying
_WIDTH = 0.05  # the rule then needs K to be analytic only within 0.02 of the origin
_STEP = 0.075
_REACH = 10.0  # at this |z| times the noise, the noise has ended every integrand
_ROUNDING = 1e-15  # relative to the sum of the absolute terms
_TOLERANCE = 1e-7  # the relative error of a density that is still trusted

_FALLBACK = Accuracy(tolerance=1e-3, first_step=0.085, max_nodes=2000)  # for the other knots


class NoisyMixedTS:
    """A MixedTS law plus normal noise, which keeps a cusp or a pole from trapping a fit.

    `noise` is the noise's standard deviation.
    """

    def __init__(self, law: MixedTS, noise: float) -> None:
        self.law = law
        self.noise = noise

    def scores(self, x: Array) -> tuple[Array, Array]:
        """Return the log density of each value, shape (n,), and its gradient, shape (n, 7).

        The gradient is in mu0, mu, log sigma, log a, alpha, log lambda_plus and log lambda_minus.
        """
        center = self.law.mu0
        span = math.floor(x.min() - 0.5), math.ceil(x.max() + 0.5)
        grid = _get_grid(self.noise, round(center), span, _SPACING)
        positions = grid.locate(x - center)
        start = min(int(positions.min()), len(grid.knots) - _STENCIL)
        stop = max(math.ceil(positions.max()) + 1, start + _STENCIL)
        values = _interpolate(self._tabulate(grid, slice(start, stop)), positions - start)
        return values[:, 0], values[:, 1:]

    def _tabulate(self, grid: "_Grid", used: slice) -> Array:
        """Return a row for each knot in use: the log density, and then its gradient."""
        z = grid.contour.z
        cgf_rows = evaluate_cgf(self.law, z)
        with np.errstate(all="ignore"):  # what overflows is not trusted
            sums, trusted = grid.contour.integrate(cgf_rows[0], _score_factors(z, cgf_rows))
            table = sums[used] / sums[used, :1]
            table[:, 0] = np.log(sums[used, 0])
        doubtful = ~trusted[used]
        if doubtful.any():  # these knots get contours of their own
            cgf = get_cgf(self.law)._replace(evaluate=self._evaluate_noisy_cgf)
            inversion = Inversion(cgf, _score_factors, accuracy=_FALLBACK)
            table[doubtful] = np.column_stack(inversion(grid.knots[used][doubtful]))
        return table

    def _evaluate_noisy_cgf(self, z: np.ndarray) -> np.ndarray:
        rows = evaluate_cgf(self.law, z)
        variance = self.noise**2
        rows[0] += variance / 2 * z * z
        rows[1] += variance * z
        rows[2] += variance
        return rows


def _score_factors(z: np.ndarray, cgf_rows: np.ndarray) -> np.ndarray:
    """Return the integrand's factors: 1 for the density, then K's derivative in each parameter."""
    d_mu0 = z
    return np.concatenate([[np.ones_like(z), d_mu0], cgf_rows[EXPONENT + 1 :]])


class _FixedContour:
    """One contour on each side of the center, for fixed distances in rising order."""

    def __init__(self, distances: Array, noise: float) -> None:
        y = np.arange(0, math.asinh(_REACH / noise / _WIDTH), _STEP)
        rules = [hyperbola_rule(y, _STEP, _WIDTH, angle) for angle in (-_ANGLE, _ANGLE)]
        sides = np.split(distances, [np.searchsorted(distances, 0)])
        # For each side, the part of the integrand that no law changes, by distance and node.
        self._kernels = [
            np.exp((noise * nodes) ** 2 / 2 - np.outer(side, nodes)) * weights
            for side, (nodes, weights) in zip(sides, rules, strict=True)
        ]
        self._absolute_kernels = [np.abs(kernel) for kernel in self._kernels]
        self._alternating_signs = np.tile((-1.0) ** np.arange(len(y)), 2)
        self.z = np.concatenate([nodes for nodes, _ in rules])

    def integrate(self, cgf: np.ndarray, factors: np.ndarray) -> tuple[Array, np.ndarray]:
        """Return the integrals by distance and factor, and whether each distance's are trusted.

        `cgf` is K at `z`, without the noise. The first row of `factors` must be 1. Far out in a
        light tail the terms cancel, and the integrals are not trusted.
        """
        mgf = np.exp(cgf)
        rows = np.vstack([factors, self._alternating_signs]) * mgf
        terms = rows.T.reshape(2, -1, len(rows))  # by side, node and factor
        sizes = np.abs(mgf).reshape(2, -1)
        sums = np.concatenate([self._kernels[i] @ terms[i] for i in (0, 1)]).real
        absolute_sums = np.concatenate([self._absolute_kernels[i] @ sizes[i] for i in (0, 1)])
        # The alternating sum is the error at twice the step. Halving the step squares that.
        error = sums[:, -1] ** 2 / absolute_sums + _ROUNDING * absolute_sums
        return sums[:, :-1], error < _TOLERANCE * sums[:, 0]


class _Grid:
    """Knots that cover the values in `span`, as distances from a center that rounds to `anchor`."""

    def __init__(self, noise: float, anchor: int, span: tuple[int, int], spacing: float) -> None:
        self._noise = noise
        self._anchor = anchor
        ends = np.subtract(span, float(anchor))
        self._first, last = self._transform(ends)
        n_knots = _STENCIL + int((last - self._first) / spacing)
        targets, self._step = np.linspace(self._first, last, n_knots, retstep=True)
        # The transform is inverted by interpolation, and then by Newton's method.
        low, high = np.arcsinh(ends / noise)
        fine_grid = noise * np.sinh(np.linspace(low, high, 1000))
        self.knots = np.interp(targets, self._transform(fine_grid), fine_grid)
        for _ in range(3):
            slopes = 1 / np.hypot(self.knots, noise) + 4 / np.hypot(self.knots + anchor, 2)
            self.knots += (targets - self._transform(self.knots)) / slopes
        self.contour = _FixedContour(self.knots, noise)

    def _transform(self, distances: Array) -> Array:
        """Map distances to a scale on which the log density is smooth, at its cusp and far out."""
        cusp = np.arcsinh(distances / self._noise)
        tails = np.arcsinh((distances + self._anchor) / 2)
        return np.asarray(cusp + 4 * tails)

    def locate(self, distances: Array) -> Array:
        """Return each distance's fractional index among the knots."""
        return np.asarray((self._transform(distances) - self._first) / self._step)


_get_grid = lru_cache(maxsize=8)(_Grid)  # a fit keeps to a few, of about half a megabyte each


@compiled
def _interpolate(table: Array, positions: Array) -> Array:
    """Return the table's rows at fractional indices, by Lagrange's polynomial on the nearest."""
    out = np.zeros((len(positions), table.shape[1]))
    for i in range(len(positions)):
        start = min(max(int(positions[i]) + 1 - _STENCIL // 2, 0), len(table) - _STENCIL)
        total = 0.0
        for k in range(_STENCIL):
            weight = _BARYCENTRIC[k] / (positions[i] - (start + k) + 1e-100)  # finite at a knot
            total += weight
            for j in range(table.shape[1]):
                out[i, j] += weight * table[start + k, j]
        for j in range(table.shape[1]):
            out[i, j] /= total
    return out
