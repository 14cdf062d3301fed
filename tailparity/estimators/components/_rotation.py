"""The rotation that FastICA seeks, by steps that always climb.

With few rows for each source FastICA does not settle. This is the method of Ablin, Cardoso and
Gramfort, "Faster ICA under orthogonal constraint", which has the same fixed points.
"""

from collections import deque
from functools import partial
from typing import NamedTuple

import numpy as np

from tailparity._core import progress
from tailparity._core.line_search import Trial, backtrack
from tailparity._core.quasi_newton import corrected_step
from tailparity._core.types import Array

_MEMORY = 7
_LEAST_CURVATURE = 0.01  # between two sources that look normal
_NOISE = 0.03  # of a slope's sampling error, which is about 1 / sqrt(rows): less is no slope
_FIRST_TURN = 3  # the most that a source turns in all, in a step that has no memory


class _Sources(NamedTuple):
    values: Array
    slopes: Array  # of log cosh
    contrasts: Array  # the mean of log cosh, by source

    @classmethod
    def of(cls, values: Array) -> "_Sources":
        slopes = np.tanh(values)
        return cls(values, slopes, (np.abs(values) - np.log1p(np.abs(slopes))).mean(axis=0))


def rotated(white: Array, max_iter: int) -> tuple[Array, int, bool]:
    """The sources, the number of steps, and whether no pair could be told to need turning."""
    n_rows, now = len(white), _Sources.of(white)
    pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
    before = None
    for n_iter in range(max_iter):
        progress.tell(f"step {n_iter + 1} of unmixing")
        products = now.slopes.T @ now.values / n_rows
        # Positive for a light-tailed source, whose contrast is to rise.
        lightness = products.diagonal() - 1 + np.square(now.slopes).mean(axis=0)
        signs = np.sign(lightness)
        gradient = (signs[:, None] * products - signs * products.T).ravel()
        if np.abs(gradient).max() < _NOISE / np.sqrt(n_rows):
            return now.values, n_iter, True
        if before and (before[0] == signs).all():
            pairs.append((before[1], before[2] - gradient))
        else:
            pairs.clear()
        curvatures = np.maximum(np.add.outer(*[np.abs(lightness)] * 2), _LEAST_CURVATURE).ravel()
        step = corrected_step(gradient, pairs, partial(np.multiply, 1 / curvatures))
        if not pairs:
            step /= max(np.abs(step).reshape(products.shape).sum(axis=1).max() / _FIRST_TURN, 1)
        moved = backtrack(partial(_turned, now, signs, step, float(step @ gradient) / 2))
        if moved is None:
            return now.values, n_iter, False
        now, before = moved[0], (signs, moved[1], gradient)
    return now.values, max_iter, False


def _turned(
    now: _Sources, signs: Array, step: Array, slope: float, length: float
) -> Trial[tuple[_Sources, Array]]:
    """Cayley's transform makes a rotation of the antisymmetric step."""
    half, identity = length / 2 * step.reshape(len(signs), -1), np.eye(len(signs))
    moved = _Sources.of(now.values @ np.linalg.solve(identity - half, identity + half).T)
    gain = float(signs @ (moved.contrasts - now.contrasts))
    return Trial((moved, length * step), gain, length * slope)
