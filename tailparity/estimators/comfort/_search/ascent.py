"""Limited-memory BFGS within a box, started from the information matrix at each step.

SciPy's L-BFGS-B starts from a multiple of the identity, and no change of coordinates that would
mend that keeps the bounds a box.
"""

from collections import deque
from contextlib import suppress

import numpy as np
from scipy.linalg.lapack import dtrtrs

from tailparity._core.line_search import Trial, backtrack
from tailparity._core.types import Array
from tailparity.estimators.comfort._search.information import Information
from tailparity.estimators.comfort._search.objective import Point
from tailparity.estimators.comfort._search.peaks import proposals
from tailparity.estimators.gh._likelihood import Collapse

_MEMORY = 20
_ROUNDING = 1e-3  # a promised gain that a failed line search puts down to rounding, or to a kink
_ROUGH = 1e-3  # the promise per asset at which to look for higher peaks
_UNSEEN = 1e-10  # a gain that is lost in the rounding of a log-likelihood
_MOST_JUMPS = 6


class Ascent:
    """A search from one point. `tolerance` is the promised gain per coordinate that ends it."""

    def __init__(self, point: Point, tolerance: float, max_iter: int, *, cold: bool) -> None:
        self.point, self.n_iter, self._max_iter = point, 0, max_iter
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        self._information: Information | None = None
        self._measured_at, self._age = point.loglik, 0
        fine = tolerance * len(point.x)
        if cold:
            self._jump()
        for _ in range(_MOST_JUMPS):
            self._climb(max(fine, _ROUGH * point.objective.coordinates.n))
            if not self._jump():
                break
        self.converged = self._climb(fine)

    def _jump(self) -> bool:
        for x in proposals(self.point):
            with suppress(Collapse):
                trial = self.point.objective.at(x)
                if trial.loglik > self.point.loglik:
                    self.point, self._information = trial, None
                    self._pairs.clear()
                    return True
        return False

    def _climb(self, enough: float) -> bool:
        """Step uphill until a step promises less than `enough`, and say if that was reached."""
        n = self.point.objective.coordinates.n
        while True:
            point = self.point
            stale = point.loglik - self._measured_at > 0.02 * n or self._age >= 10
            if stale or self._information is None:
                self._information, self._measured_at, self._age = (
                    Information(point),
                    point.loglik,
                    0,
                )
            step = _direction(point, self._information, self._pairs)
            promise = float(step @ point.gradient) / 2
            if promise < enough or self.n_iter >= self._max_iter:
                return -_ROUNDING < promise < enough  # a loss is promised only if digits were lost
            moved = _higher(point, step)
            if moved is None and not self._pairs:
                return promise < _ROUNDING
            if moved is None or moved.loglik - point.loglik > 0.5 * n:
                self._pairs.clear()  # they describe another place
                self._information = None
            else:
                self._pairs.append((moved.x - point.x, point.gradient - moved.gradient))
            self.point, self.n_iter, self._age = moved or point, self.n_iter + 1, self._age + 1


def _direction(point: Point, information: Information, pairs: deque[tuple[Array, Array]]) -> Array:
    """The quasi-Newton step in those coordinates that it does not push through a bound."""
    lower, upper = point.objective.coordinates.bounds
    low, high = point.x <= lower, point.x >= upper
    free, step = np.ones(len(lower), dtype=bool), point.gradient
    while True:
        free &= ~(low & (step < 0) | high & (step > 0))
        step = _quasi_newton(point.gradient * free, free, information, pairs)
        if not (low & (step < 0) | high & (step > 0)).any():
            return step


def _quasi_newton(
    gradient: Array, free: np.ndarray, information: Information, pairs: deque[tuple[Array, Array]]
) -> Array:
    """The two-loop recursion, as two triangular solves."""
    moves, bends = (np.reshape(pairs, (-1, 2, len(free))) * free).swapaxes(0, 1)
    curved = np.einsum("ij,ij->i", moves, bends) > 0
    if not curved.any():
        return information.solve(gradient, free)
    if not curved.all():
        moves, bends = moves[curved], bends[curved]
    products = moves @ bends.T
    first = dtrtrs(products, moves @ gradient)[0]
    step = information.solve(gradient - first @ bends, free)
    second = dtrtrs(products, products.diagonal() * first - bends @ step, trans=1)[0]
    return np.asarray(step + second @ moves)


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
