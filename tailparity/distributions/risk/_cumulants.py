"""A portfolio's cumulants as functions of its weights, without arrays of co-moments.

Each cumulant is returned as a `Risk`: a value with its gradient and Hessian in the weights.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk
from tailparity.distributions.risk._low_rank import Matrix

Cumulants: TypeAlias = Callable[[Array], tuple[Risk, Risk, Risk]]  # of order 2, 3 and 4


def power_sum(rows: Array, coefficients: Array, order: int, weights: Array) -> Risk:
    """Return the sum of coefficients times (rows @ weights)^order, with its derivatives."""
    values = rows @ weights
    factors = coefficients * values ** (order - 2)
    return Risk(
        float(factors @ values**2),
        order * (factors * values) @ rows,
        lambda: order * (order - 1) * (rows.T * factors) @ rows,
    )


def quadratic_form(matrix: Matrix, weights: Array) -> Risk:
    """Return w' matrix w, with its derivatives."""
    product = matrix @ weights
    return Risk(float(weights @ product), 2 * product, lambda: 2 * matrix)


def chain_rule(
    parts: Sequence[Risk], value: float, slopes: ArrayLike, curvatures: Callable[[], object]
) -> Risk:
    """Return f(parts) with its derivatives in the weights.

    `value` is that of f, `slopes` is its gradient in the parts, and `curvatures` gives its Hessian
    in them. A part without a Hessian counts as linear.
    """
    outer_gradient = np.asarray(slopes, float)
    jacobian = np.array([part.gradient for part in parts])

    def hessian() -> Array:
        total: Array = jacobian.T @ np.asarray(curvatures(), float) @ jacobian
        for slope, part in zip(outer_gradient, parts, strict=True):
            if slope and part.hessian:
                total += slope * np.asarray(part.hessian())
        return total

    return Risk(value, outer_gradient @ jacobian, hessian)


def mixture_cumulants(matrix: Array, gamma: Array, mixing: Sequence[float]) -> Cumulants:
    """Return the cumulants of portfolios of gamma G + sqrt(G) Z, where Z has covariance `matrix`.

    `mixing` holds the first four cumulants of G. With v = w' matrix w and c = w'gamma, the
    portfolio's generating function is G's own at c z + v z^2 / 2.
    """
    g1, g2, g3, g4 = mixing

    def cumulants(weights: Array) -> tuple[Risk, Risk, Risk]:
        parts = [quadratic_form(matrix, weights), Risk(float(weights @ gamma), gamma)]
        v, c = (part.value for part in parts)
        second = chain_rule(
            parts,
            g1 * v + g2 * c**2,
            [g1, 2 * g2 * c],
            lambda: [[0, 0], [0, 2 * g2]],
        )
        third = chain_rule(
            parts,
            3 * g2 * c * v + g3 * c**3,
            [3 * g2 * c, 3 * g2 * v + 3 * g3 * c**2],
            lambda: [[0, 3 * g2], [3 * g2, 6 * g3 * c]],
        )
        fourth = chain_rule(
            parts,
            3 * g2 * v**2 + 6 * g3 * c**2 * v + g4 * c**4,
            [6 * g2 * v + 6 * g3 * c**2, 12 * g3 * c * v + 4 * g4 * c**3],
            lambda: [[6 * g2, 12 * g3 * c], [12 * g3 * c, 12 * g3 * v + 12 * g4 * c**2]],
        )
        return second, third, fourth

    return cumulants


def scenario_cumulants(deviations: Array, probabilities: Array) -> Cumulants:
    """Return the cumulants of portfolios of scenarios, whose mean must be zero."""

    def cumulants(weights: Array) -> tuple[Risk, Risk, Risk]:
        m2, m3, m4 = (power_sum(deviations, probabilities, order, weights) for order in (2, 3, 4))
        excess = m4.value - 3 * m2.value**2
        fourth = chain_rule([m2, m4], excess, [-6 * m2.value, 1], lambda: [[-6, 0], [0, 0]])
        return m2, m3, fourth

    return cumulants


def add_noise(noiseless: Cumulants, covariance: Matrix, excess_kurtosis: float) -> Cumulants:
    """Return the cumulants after independent, symmetric noise is added to the returns."""

    def cumulants(weights: Array) -> tuple[Risk, Risk, Risk]:
        k2, k3, k4 = noiseless(weights)
        noise = quadratic_form(covariance, weights)
        second = chain_rule([k2, noise], k2.value + noise.value, [1, 1], lambda: np.zeros((2, 2)))
        fourth = chain_rule(
            [k4, noise],
            k4.value + excess_kurtosis * noise.value**2,
            [1, 2 * excess_kurtosis * noise.value],
            lambda: [[0, 0], [0, 2 * excess_kurtosis]],
        )
        return second, k3, fourth

    return cumulants
