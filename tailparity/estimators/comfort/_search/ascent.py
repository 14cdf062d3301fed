"""The search from one start: steps of all parameters together, and leaps of single assets.

A step knows how the parameters act on each other, but only nearby. A leap knows each asset's whole
range, but not what the others do. They take turns while leaps pay.
"""

import math
from contextlib import suppress

import numpy as np

from tailparity._core import progress
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators.comfort._search.climb import Climb
from tailparity.estimators.comfort._search.objective import Point
from tailparity.estimators.comfort._search.peaks import highest_peaks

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
