"""Limited-memory BFGS within a box, started from the information matrix at each step.

SciPy's L-BFGS-B starts from a multiple of the identity, and no change of coordinates that would
mend that keeps the bounds a box.
"""

from collections import deque
from functools import partial

import numpy as np

from tailparity._core.line_search import Trial, backtrack
from tailparity._core.quasi_newton import corrected_step
from tailparity._core.types import Array
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators.comfort._search.information import Information
from tailparity.estimators.comfort._search.objective import Point

_MEMORY = 20
_UNSEEN = 1e-10  # a gain that is lost in the rounding of a log-likelihood
_NEARBY = 0.1  # a gain per asset, over which the curvature stays about the same
_KEPT_PROMISE = 0.2  # the share of its promise below which a step discredits the memory
_OLDEST = 10  # steps that one information matrix serves


class Climb:
    """The way up one peak. `promise` is the gain that the next step expects."""

    def __init__(self, point: Point) -> None:
        self.point, self.stuck = point, False
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        self._measure()
        self._aim()

    def advance(self) -> None:
        """Take a step. If even Fisher's own leads no higher, the climb is stuck."""
        point, moved = self.point, _higher(self.point, self._step)
        self.point, self.stuck = moved or point, moved is None and not self._pairs
        gain, nearby = self.point.loglik - point.loglik, _NEARBY * point.objective.coordinates.n
        misled = self._pairs and gain < _KEPT_PROMISE * self.promise
        if moved is None or misled or gain > nearby:
            self._pairs.clear()
        else:
            self._pairs.append((moved.x - point.x, point.gradient - moved.gradient))
        self._age += 1
        if moved is None or self.point.loglik - self._measured_at > nearby or self._age >= _OLDEST:
            self._measure()
        self._aim()

    def refitted(self, point: Point) -> Point:
        """A point nearby, after a step in its correlations alone."""
        free = np.zeros(len(point.x), dtype=bool)
        free[point.objective.coordinates.correlation] = True
        return _higher(point, self._information.solve(point.gradient * free, free)) or point

    def _measure(self) -> None:
        self._information, self._measured_at = Information(self.point), self.point.loglik
        self._age = 0

    def _aim(self) -> None:
        """The step in those coordinates that it does not push through a bound."""
        point, (lower, upper) = self.point, self.point.objective.coordinates.bounds
        low, high = point.x <= lower, point.x >= upper
        free = ~(low & (point.gradient < 0) | high & (point.gradient > 0))
        while True:
            scoring = partial(self._information.solve, free=free)
            step = corrected_step(point.gradient, self._pairs, scoring, np.flatnonzero(~free))
            outward = low & (step < 0) | high & (step > 0)
            if not outward.any():
                break
            free &= ~outward
        self._step, self.promise = step, float(step @ point.gradient) / 2


def _higher(point: Point, step: Array) -> Point | None:
    """Each asset stops at its own limit, so that none holds the others back."""
    limits, at = _limits(point, step), point.objective.coordinates

    def attempt(length: float) -> Trial[Point] | None:
        x = at.within_bounds(point.x + np.minimum(length, limits) * step)
        promise = float((x - point.x) @ point.gradient)
        try:
            moved = point.objective.at(x) if promise > 0 else None
        except Collapse:
            return None
        return Trial(moved, moved.loglik - point.loglik, promise) if moved else None

    return backtrack(attempt, negligible=_UNSEEN)


def _limits(point: Point, step: Array) -> Array:
    """For each coordinate, the length of the step at which its group meets a bound or a cap."""
    at, x = point.objective.coordinates, point.x
    lower, upper = at.bounds
    room = np.where(step > 0, upper - x, x - lower)
    room[at.shape] = np.minimum(room[at.shape], 1)
    if at.n_news:
        memory, rising = at.rows(x)[-1], at.rows(step)[-1] > 0
        at.rows(room)[-1] = np.minimum(
            at.rows(room)[-1], np.where(rising, 0.7, 2) * (1 - memory) + 0.005
        )
    limits: Array = np.divide(room, np.abs(step), out=np.full(len(x), np.inf), where=step != 0)
    at.rows(limits)[...] = at.rows(limits).min(axis=0)
    for group in (at.shape, at.dcc):
        limits[group] = limits[group].min(initial=np.inf)
    return limits
