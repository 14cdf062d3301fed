"""The line search and the quasi-Newton direction that the solvers and the fits share.

Both are written for maximization. To minimize, report a decrease as the increase.

References
----------
Armijo (1966), "Minimization of functions having Lipschitz continuous first partial derivatives".

Nocedal and Wright (2006), "Numerical Optimization", section 3.5 and algorithm 7.4.
"""

import math
from collections.abc import Callable, Reversible, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from tailparity._core.types import Array

Point = TypeVar("Point")

_ARMIJO = 1e-4  # the share of the predicted increase that a step must deliver
_MAX_TRIALS = 45  # enough halvings to lose a step in the rounding of its start
_CUT_IF_UNDEFINED = 0.3  # the factor on the step size after a trial that gave no value
_DEEPEST_CUT = 0.1


class Trial(NamedTuple, Generic[Point]):
    """The outcome of trying one step size."""

    point: Point  # whatever the caller wants back if the step is accepted
    increase: float  # of the objective
    predicted_increase: float  # the step size times the slope at the start


def backtrack(
    attempt: Callable[[float], Trial[Point] | None], *, noise: float = 0, negligible: float = 0
) -> Point | None:
    """Return the first point that meets Armijo's condition, or None if no step size does.

    The step size starts at 1. After a failure it moves to the maximum of the parabola that has the
    slope at the start and the increase of the failed trial.

    Parameters
    ----------
    attempt : callable
        Takes a step size. Gives its `Trial`, or None where the objective is not defined.
    noise : float, default 0
        A decrease below this is put down to rounding, and accepted.
    negligible : float, default 0
        The search gives up once the predicted increase is no more than this.
    """
    step_size = 1.0
    for _ in range(_MAX_TRIALS):
        trial = attempt(step_size)
        if trial is None or math.isnan(trial.increase):
            step_size *= _CUT_IF_UNDEFINED
            continue
        point, increase, predicted = trial
        if increase + noise > _ARMIJO * predicted:
            return point
        if predicted <= negligible:
            return None
        parabola_maximum = predicted / (predicted - increase) / 2
        step_size *= max(parabola_maximum, _DEEPEST_CUT)
    return None


def lbfgs_direction(
    gradient: Array,
    pairs: Reversible[tuple[Array, Array]],
    first_guess: Callable[[Array], Array],
    held: np.ndarray | Sequence[int] = (),
) -> Array:
    """Return the ascent direction of limited-memory BFGS, by the two-loop recursion.

    Parameters
    ----------
    gradient : ndarray, shape (n,)
    pairs : sequence of (s, y), oldest first
        s is an earlier step, and y is the gradient before it less the gradient after it. A pair
        whose curvature s'y is not positive is skipped.
    first_guess : callable
        Multiplies a vector by the initial estimate of the inverse of minus the Hessian.
    held : sequence of int, optional
        The coordinates that must not move, such as those at a bound.
    """
    held = np.asarray(held, int)
    q = gradient.copy()
    q[held] = 0
    used = []
    for s, y in reversed(pairs):
        curvature = s @ y - s[held] @ y[held]
        if curvature > 0:
            alpha = s @ q / curvature
            q -= alpha * y
            q[held] = 0
            used.append((s, y, curvature, alpha))
    direction = first_guess(q)
    for s, y, curvature, alpha in reversed(used):
        beta = y @ direction / curvature
        direction += (alpha - beta) * s
        direction[held] = 0
    return direction
