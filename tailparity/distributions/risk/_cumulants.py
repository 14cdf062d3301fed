"""A portfolio's cumulants as functions of its weights, without arrays of co-moments."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk
from tailparity.distributions.risk._low_rank import Matrix

Cumulants: TypeAlias = Callable[[Array], tuple[Risk, Risk, Risk]]  # of order 2, 3 and 4


def power_sum(rows: Array, coefficients: Array, order: int, weights: Array) -> Risk:
    """The sum of coefficients times (rows @ weights)^order."""
    values = rows @ weights
    low = coefficients * values ** (order - 2)
    return Risk(
        float(low @ values**2),
        order * (low * values) @ rows,
        lambda: order * (order - 1) * (rows.T * low) @ rows,
    )


def quadratic_form(matrix: Matrix, weights: Array) -> Risk:
    """W' matrix w."""
    product = matrix @ weights
    return Risk(float(weights @ product), 2 * product, lambda: 2 * matrix)


def chain(
    parts: Sequence[Risk], value: float, slopes: ArrayLike, bends: Callable[[], object]
) -> Risk:
    """A function of the parts, from its value and its derivatives in them."""
    first, gradients = np.asarray(slopes, float), np.array([part.gradient for part in parts])

    def hessian() -> Array:
        total: Array = gradients.T @ np.asarray(bends(), float) @ gradients
        for slope, part in zip(first, parts, strict=True):
            if slope and part.hessian:
                total += slope * np.asarray(part.hessian())
        return total

    return Risk(value, first @ gradients, hessian)


def of_mixture(matrix: Array, gamma: Array, mixing: Sequence[float]) -> Cumulants:
    """Of gamma G + sqrt(G) Z, from the first four cumulants of G."""
    g1, g2, g3, g4 = mixing

    def cumulants(weights: Array) -> tuple[Risk, Risk, Risk]:
        parts = quadratic_form(matrix, weights), Risk(float(weights @ gamma), gamma, None)
        v, c = parts[0].value, parts[1].value
        return (
            chain(parts, g1 * v + g2 * c**2, [g1, 2 * g2 * c], lambda: [[0, 0], [0, 2 * g2]]),
            chain(
                parts,
                3 * g2 * c * v + g3 * c**3,
                [3 * g2 * c, 3 * g2 * v + 3 * g3 * c**2],
                lambda: [[0, 3 * g2], [3 * g2, 6 * g3 * c]],
            ),
            chain(
                parts,
                3 * g2 * v**2 + 6 * g3 * c**2 * v + g4 * c**4,
                [6 * g2 * v + 6 * g3 * c**2, 12 * g3 * c * v + 4 * g4 * c**3],
                lambda: [[6 * g2, 12 * g3 * c], [12 * g3 * c, 12 * g3 * v + 12 * g4 * c**2]],
            ),
        )

    return cumulants


def of_scenarios(deviations: Array, probabilities: Array) -> Cumulants:
    """Of rows whose mean is zero."""

    def cumulants(weights: Array) -> tuple[Risk, Risk, Risk]:
        m2, m3, m4 = (power_sum(deviations, probabilities, order, weights) for order in (2, 3, 4))
        excess = m4.value - 3 * m2.value**2
        return m2, m3, chain([m2, m4], excess, [-6 * m2.value, 1], lambda: [[-6, 0], [0, 0]])

    return cumulants


def with_noise(of_centers: Cumulants, matrix: Matrix, kurtosis: float) -> Cumulants:
    """With independent, symmetric noise added, of this covariance and excess kurtosis."""

    def cumulants(weights: Array) -> tuple[Risk, Risk, Risk]:
        (k2, k3, k4), noise = of_centers(weights), quadratic_form(matrix, weights)
        v = noise.value
        return (
            chain([k2, noise], k2.value + v, [1, 1], lambda: np.zeros((2, 2))),
            k3,
            chain(
                [k4, noise],
                k4.value + kurtosis * v**2,
                [1, 2 * kurtosis * v],
                lambda: [[0, 0], [0, 2 * kurtosis]],
            ),
        )

    return cumulants
