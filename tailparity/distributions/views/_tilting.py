"""The law nearest to a prior, by relative entropy, under which some features have given means.

It is the prior times exp(multipliers'features), scaled. With the features stated less their goals,
the multipliers minimize the log of that scale, which is convex. An inequality bounds the sign of
its multiplier.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from tailparity._core.line_search import Trial, backtrack
from tailparity._core.types import Array
from tailparity.distributions._numerics.tilt import tilted_masses

_MOST_STEPS = 100
_AIM = 1e-12  # the miss of a feature's mean, in its standard deviations
_ACCEPTED = 1e-9
_RIDGE = 1e-12  # for features that repeat each other
_NOISE = 1e-14  # of the log scale


class Tilt(NamedTuple):
    """The log of the scale, and the features' mean and covariance under the tilted law."""

    log_scale: float
    mean: Array
    covariance: Array


def multipliers(tilt: Callable[[Array], Tilt | None], sides: Array) -> Array | None:
    """For means of at least (a side of 1), at most (-1) or just (0) zero. None if none do."""
    x = np.zeros(len(sides))
    at = tilt(x)
    assert at is not None
    scales = np.sqrt(at.covariance.diagonal())
    scales[scales == 0] = 1
    lower, upper = np.where(sides > 0, 0, -np.inf), np.where(sides < 0, 0, np.inf)

    def miss(x: Array, at: Tilt) -> float:
        slopes = at.mean / scales
        return float(np.abs((x * scales - slopes).clip(lower, upper) - x * scales).max(initial=0))

    def advanced(x: Array, at: Tilt) -> tuple[Array, Tilt] | None:
        values, axes = np.linalg.eigh(at.covariance / np.outer(scales, scales))
        roots = np.sqrt(values.clip(0) + _RIDGE)
        bounds = lower - x * scales, upper - x * scales
        goal = -(at.mean / scales) @ axes / roots
        step = lsq_linear((axes * roots).T, goal, bounds, "bvls", tol=1e-15).x / scales

        def attempt(length: float) -> Trial[tuple[Array, Tilt]] | None:
            moved = (x + length * step).clip(lower, upper)
            found = tilt(moved)
            promise = -length * float(at.mean @ step)
            return found and Trial((moved, found), at.log_scale - found.log_scale, promise)

        return backtrack(attempt, noise=_NOISE)

    for _ in range(_MOST_STEPS):
        moved = None if miss(x, at) < _AIM else advanced(x, at)
        if moved is None:
            break
        x, at = moved
    return x if miss(x, at) < _ACCEPTED else None


def reweighted(prior: Array, features: Array, sides: Array) -> Array | None:
    """The probabilities of scenarios, for features that have a row each."""

    def tilt(x: Array) -> Tilt:
        probabilities, log_scale = tilted_masses(prior, x @ features)
        mean = features @ probabilities
        deviations = features - mean[:, None]
        return Tilt(log_scale, mean, deviations * probabilities @ deviations.T)

    found = multipliers(tilt, sides)
    return None if found is None else tilted_masses(prior, found @ features)[0]
