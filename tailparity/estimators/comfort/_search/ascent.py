"""Limited-memory BFGS within a box, started from the information matrix at each step.

SciPy's L-BFGS-B starts from a multiple of the identity, and no change of coordinates that would
mend that keeps the bounds a box.

The search from one start: steps of all parameters together, and leaps of single assets.

A step knows how the parameters act on each other, but only nearby. A leap knows each asset's whole
range, but not what the others do. They take turns while leaps pay.
"""

import math
from collections import deque
from contextlib import suppress
from functools import partial

import numpy as np

from tailparity._core import progress
from tailparity._core.line_search import Trial, backtrack
from tailparity._core.quasi_newton import corrected_step
from tailparity._core.types import Array
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators.comfort._search.information import Information
from tailparity.estimators.comfort._search.objective import Point
from tailparity.estimators.comfort._search.profile import highest_peaks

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


_ROUNDING = 1e-3  # a promised gain that a failed line search puts down to rounding, or to a kink
_ROUGH = 1e-3  # the promise per asset at which the peaks can be told apart
_WORTHWHILE = 0.01  # the least gain of a leap
_PATIENCE = 5  # steps between leaps, unless the last gained more than a step would
_HOPE = 10  # a climb may gain this many times what its next step promises
_LATE_LEAPS = 2  # what leaps may gain per asset, once a climb has slowed
_SINGLE_LEAPS = 2  # the assets that leap alone, if together they lose
_RECOVERY = 3  # the steps that a leap may take to make up for landing lower


class Ascent:
    """It stops near a peak, or once it has no hope of reaching the `goal`. `finish` goes on."""

    def __init__(
        self, point: Point, max_iter: int, *, leap_first: bool = False, goal: float = -math.inf
    ) -> None:
        self.n_iter, self._max_iter, at = 0, max_iter, point.objective.coordinates
        rough, goal = _ROUGH * at.n, goal - _LATE_LEAPS * at.n * bool(at.n_news)
        self._climb = (leap_first and self._leap(point, None)) or Climb(point)
        steps = 1 if leap_first else _PATIENCE
        while self.n_iter < max_iter and not _hopeless(self._climb, goal):
            self._advance(self._climb, rough, steps, goal)
            point, settled = self.point, _settled(self._climb)
            leapt = None if _hopeless(self._climb, goal) else self._leap(point, self._climb)
            if settled and not leapt:
                break
            self._climb = leapt or self._climb
            pays = self.loglik - point.loglik > abs(self._climb.promise)
            steps = 1 if pays else max(_PATIENCE, self.n_iter // 4)

    @property
    def point(self) -> Point:
        """The highest so far."""
        return self._climb.point

    @property
    def loglik(self) -> float:
        """Of that point."""
        return self._climb.point.loglik

    def finish(self, tolerance: float) -> bool:
        """Climb until a step promises less than this per coordinate; say if that was reached."""
        climb, enough = self._climb, tolerance * len(self.point.x)
        self._advance(climb, enough, self._max_iter, -math.inf)
        # A loss is promised only if digits were lost.
        return -_ROUNDING < climb.promise < (_ROUNDING if climb.stuck else enough)

    def _advance(self, climb: Climb, enough: float, steps: int, goal: float) -> None:
        for _ in range(min(steps, self._max_iter - self.n_iter)):
            if climb.promise < enough or climb.stuck or _hopeless(climb, goal):
                break
            progress.tell(
                f"step {self.n_iter + 1} of a search; it expects to add {climb.promise:,.2f} to "
                "the log-likelihood, and the search ends when that nears 0"
            )
            climb.advance()
            self.n_iter += 1

    def _leap(self, point: Point, before: Climb | None) -> Climb | None:
        """Move every asset that stands to gain. If they get in each other's way, move the best.

        A leap may land lower, if new correlations make up for that. Once the climb `before` it has
        settled, a few whole steps may.
        """
        at = point.objective.coordinates
        worthwhile = max(_WORTHWHILE, _ROUGH * at.n / 2)
        goal = point.loglik + worthwhile / 2
        if not at.n_news:
            return None
        peaks, gains = highest_peaks(point)
        movers = np.argsort(-gains, kind="stable")[: (gains > worthwhile).sum()]
        singles = [*movers[:_SINGLE_LEAPS, None]]
        for chosen in [movers, *singles] if len(movers) > 1 else singles:
            x = point.x.copy()
            at.rows(x)[:, chosen] = at.rows(peaks)[:, chosen]
            with suppress(Collapse):
                landed = point.objective.at(x)
                if landed.loglik <= goal and before:
                    landed = before.refitted(landed)
                if landed.loglik > goal:
                    return Climb(landed)
                if before and _settled(before):
                    climb = Climb(landed)
                    self._advance(climb, worthwhile / _HOPE, _RECOVERY, goal)
                    if climb.point.loglik > goal:
                        return climb
        return None


def _settled(climb: Climb) -> bool:
    return climb.stuck or climb.promise < _ROUGH * climb.point.objective.coordinates.n


def _hopeless(climb: Climb, goal: float) -> bool:
    return climb.point.loglik + _HOPE * climb.promise < goal
