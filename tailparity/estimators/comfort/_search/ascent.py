"""The search from one starting point: steps of all parameters together, and leaps of single assets.

A step of `BoundedLBFGS` knows how the parameters act on each other, but only nearby. A leap moves
assets to the highest peaks of their profile likelihoods: it knows each asset's whole range of beta,
but not what the other assets do. `Ascent` alternates the two for as long as leaps help.

An "increase" is always one of the log-likelihood.

References
----------
Nocedal (1980), "Updating Quasi-Newton Matrices with Limited Storage".
"""

import math
from collections import deque
from contextlib import suppress
from functools import partial

import numpy as np

from tailparity._core import progress
from tailparity._core.optimize import Trial, backtrack, lbfgs_direction
from tailparity._core.types import Array
from tailparity.estimators._fitting.families import Collapse
from tailparity.estimators.comfort._search.information import Information
from tailparity.estimators.comfort._search.objective import BETA_SHARE, Point
from tailparity.estimators.comfort._search.profile import profile_peaks

# Steps.
_N_PAIRS = 20  # the memory of L-BFGS
_MAX_INFORMATION_AGE = 10  # the steps that one information matrix serves
_LOCAL_INCREASE = 0.1  # per asset; over so small an increase, the curvature stays about the same
_MIN_AGREEMENT = 0.2  # a step that delivers less of its predicted increase discredits the pairs
_NEGLIGIBLE_INCREASE = 1e-10  # lost in the rounding of a log-likelihood
_STALL_TOLERANCE = 1e-3  # rounding or a kink may stall a step that predicts so little

# How far one step may go. A beta share moves by a multiple of its gap to 1, plus the slack.
_MAX_SHAPE_STEP = 1
_MAX_BETA_RISE = 0.7
_MAX_BETA_FALL = 2
_BETA_SLACK = 0.005

# Leaps.
_ROUGH_TOLERANCE = 1e-3  # the predicted increase per asset at which peaks can be told apart
_MIN_LEAP_INCREASE = 0.01
_STEPS_BETWEEN_LEAPS = 5  # at least, unless the last leap did better than a step would
_N_SINGLE_LEAPS = 2  # the assets that leap alone, if all together they lose
_RECOVERY_STEPS = 3  # that a leap may take to make up for landing lower

# When to give up on reaching a target.
_OPTIMISM = 10  # steps may yet deliver this many times the next one's predicted increase
_LATE_LEAP_INCREASE = 2  # per asset; what leaps may yet deliver once the steps have slowed


class BoundedLBFGS:
    """Limited-memory BFGS within bounds, with the information matrix as its initial Hessian.

    SciPy's L-BFGS-B starts from a multiple of the identity, and no change of coordinates that would
    mend that keeps the bounds a box.

    Attributes
    ----------
    point : Point
        The highest so far.
    predicted_increase : float
        What the quadratic model expects of the next step.
    stalled : bool
        Whether even a plain scoring step has led no higher.
    """

    def __init__(self, point: Point) -> None:
        self.point = point
        self.stalled = False
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_N_PAIRS)
        self._refresh_information()
        self._plan_step()

    def step(self) -> None:
        """Take the planned step, as far as the line search allows, and plan the next."""
        old = self.point
        new = _line_search(old, self._direction)
        if new is None:
            self.stalled = not self._pairs
            self._pairs.clear()
            self._refresh_information()
            self._plan_step()
            return

        self.point = new
        self.stalled = False
        increase = new.loglik - old.loglik
        local_increase = _LOCAL_INCREASE * old.coordinates.n_assets
        misled = bool(self._pairs) and increase < _MIN_AGREEMENT * self.predicted_increase
        if misled or increase > local_increase:
            self._pairs.clear()
        else:
            self._pairs.append((new.x - old.x, old.gradient - new.gradient))
        self._information_age += 1
        moved_far = new.loglik - self._information_loglik > local_increase
        if moved_far or self._information_age >= _MAX_INFORMATION_AGE:
            self._refresh_information()
        self._plan_step()

    def refit_correlations(self, point: Point) -> Point:
        """Return another point nearby, after one scoring step in its correlations alone."""
        free = np.zeros(len(point.x), dtype=bool)
        free[point.coordinates.correlation] = True
        direction = self._information.solve(point.gradient * free, free)
        return _line_search(point, direction) or point

    def is_near_peak(self) -> bool:
        """Say whether the point is near enough to its peak to be compared with other peaks."""
        tolerance = _ROUGH_TOLERANCE * self.point.coordinates.n_assets
        return self.stalled or self.predicted_increase < tolerance

    def falls_short_of(self, target: float) -> bool:
        """Say whether further steps have no prospect of reaching this log-likelihood."""
        return self.point.loglik + _OPTIMISM * self.predicted_increase < target

    def _refresh_information(self) -> None:
        self._information = Information(self.point)
        self._information_loglik = self.point.loglik
        self._information_age = 0

    def _plan_step(self) -> None:
        """Find the next direction, holding each coordinate that it would push through a bound."""
        gradient = self.point.gradient
        lower, upper = self.point.coordinates.bounds
        at_lower, at_upper = self.point.x <= lower, self.point.x >= upper
        free = ~((at_lower & (gradient < 0)) | (at_upper & (gradient > 0)))
        while True:
            scoring_step = partial(self._information.solve, free=free)
            direction = lbfgs_direction(gradient, self._pairs, scoring_step, np.flatnonzero(~free))
            outward = (at_lower & (direction < 0)) | (at_upper & (direction > 0))
            if not outward.any():
                break
            free &= ~outward
        self._direction = direction
        self.predicted_increase = float(direction @ gradient) / 2


def _line_search(point: Point, direction: Array) -> Point | None:
    """Return a sufficiently higher point along the direction, or None if there is none.

    Each asset stops at its own greatest step size, so that none holds the others back.
    """
    max_step_sizes = _max_step_sizes(point, direction)

    def attempt(step_size: float) -> Trial[Point] | None:
        x = point.coordinates.clip(point.x + np.minimum(step_size, max_step_sizes) * direction)
        linear_increase = float((x - point.x) @ point.gradient)
        if not linear_increase > 0:
            return None
        try:
            trial = point.objective.evaluate(x)
        except Collapse:
            return None
        return Trial(trial, trial.loglik - point.loglik, linear_increase)

    return backtrack(attempt, negligible=_NEGLIGIBLE_INCREASE)


def _max_step_sizes(point: Point, direction: Array) -> Array:
    """Return, for each coordinate, the step size at which its group meets a bound or a cap.

    The groups are each asset's GARCH coordinates, the shape, and DCC's pair.
    """
    coordinates = point.coordinates
    garch_rows = coordinates.garch_rows
    x = point.x
    lower, upper = coordinates.bounds
    room = np.where(direction > 0, upper - x, x - lower)
    room[coordinates.shape] = np.minimum(room[coordinates.shape], _MAX_SHAPE_STEP)
    if coordinates.n_arch:
        multiples = np.where(garch_rows(direction)[BETA_SHARE] > 0, _MAX_BETA_RISE, _MAX_BETA_FALL)
        caps = multiples * (1 - garch_rows(x)[BETA_SHARE]) + _BETA_SLACK
        garch_rows(room)[BETA_SHARE] = np.minimum(garch_rows(room)[BETA_SHARE], caps)
    sizes = np.full(len(x), np.inf)
    np.divide(room, np.abs(direction), out=sizes, where=direction != 0)
    garch_rows(sizes)[...] = garch_rows(sizes).min(axis=0)
    for group in (coordinates.shape, coordinates.dcc):
        sizes[group] = sizes[group].min(initial=np.inf)
    return sizes


class Ascent:
    """The search from one point. `explore` finds a peak roughly, and `converge` finds its top."""

    def __init__(self, point: Point, max_iter: int, *, leap_first: bool = False) -> None:
        self.n_iter = 0
        self._max_iter = max_iter
        self._leap_first = leap_first
        after_leap = self._leap(point, None) if leap_first else None
        self._optimizer = after_leap or BoundedLBFGS(point)

    @property
    def point(self) -> Point:
        """The highest point so far."""
        return self._optimizer.point

    @property
    def loglik(self) -> float:
        """The log-likelihood of the highest point so far."""
        return self.point.loglik

    def explore(self, target: float = -math.inf) -> None:
        """Step and leap until no leap improves on the peak, or until `target` is out of reach."""
        coordinates = self.point.coordinates
        tolerance = _ROUGH_TOLERANCE * coordinates.n_assets
        if coordinates.n_arch:
            target -= _LATE_LEAP_INCREASE * coordinates.n_assets
        n_steps = 1 if self._leap_first else _STEPS_BETWEEN_LEAPS
        while self.n_iter < self._max_iter and not self._optimizer.falls_short_of(target):
            self._take_steps(self._optimizer, n_steps, tolerance, target)
            if self._optimizer.falls_short_of(target):
                break
            loglik_before_leap = self.loglik
            after_leap = self._leap(self.point, self._optimizer)
            if after_leap is not None:
                self._optimizer = after_leap
            elif self._optimizer.is_near_peak():
                break
            if self.loglik - loglik_before_leap > abs(self._optimizer.predicted_increase):
                n_steps = 1
            else:  # leap more rarely as the search grows long
                n_steps = max(_STEPS_BETWEEN_LEAPS, self.n_iter // 4)

    def converge(self, tol: float) -> bool:
        """Step until the predicted increase is below `tol` per coordinate; say if it got there."""
        optimizer = self._optimizer
        tolerance = tol * len(self.point.x)
        self._take_steps(optimizer, self._max_iter, tolerance, -math.inf)
        if optimizer.stalled:
            tolerance = _STALL_TOLERANCE
        # A decrease is predicted only where digits were lost.
        return -_STALL_TOLERANCE < optimizer.predicted_increase < tolerance

    def _take_steps(
        self, optimizer: BoundedLBFGS, n_steps: int, tolerance: float, target: float
    ) -> None:
        """Take up to `n_steps`, while they predict `tolerance` or more and may reach `target`."""
        for _ in range(min(n_steps, self._max_iter - self.n_iter)):
            increase = optimizer.predicted_increase
            if increase < tolerance or optimizer.stalled or optimizer.falls_short_of(target):
                break
            progress.report(
                f"step {self.n_iter + 1} of a search; it expects to add {increase:,.2f} to "
                "the log-likelihood, and the search ends when that nears 0"
            )
            optimizer.step()
            self.n_iter += 1

    def _leap(self, point: Point, optimizer: BoundedLBFGS | None) -> BoundedLBFGS | None:
        """Return an optimizer at a higher point that a leap reaches, or None if there is none.

        All assets that stand to gain leap together. If they get in each other's way, the best few
        try alone. A leap may land lower if refitted correlations make up for that, or, once the
        `optimizer` that led to `point` is near its peak, if a few whole steps do.
        """
        coordinates = point.coordinates
        if not coordinates.n_arch:
            return None
        min_increase = max(_MIN_LEAP_INCREASE, _ROUGH_TOLERANCE * coordinates.n_assets / 2)
        target = point.loglik + min_increase / 2
        peaks = profile_peaks(point)
        n_movers = (peaks.increases > min_increase).sum()
        movers = np.argsort(-peaks.increases, kind="stable")[:n_movers].tolist()
        groups = [[asset] for asset in movers[:_N_SINGLE_LEAPS]]
        if len(movers) > 1:
            groups.insert(0, movers)
        for group in groups:
            x = point.x.copy()
            coordinates.garch_rows(x)[:, group] = coordinates.garch_rows(peaks.x)[:, group]
            with suppress(Collapse):
                landing = point.objective.evaluate(x)
                if landing.loglik <= target and optimizer is not None:
                    landing = optimizer.refit_correlations(landing)
                if landing.loglik > target:
                    return BoundedLBFGS(landing)
                if optimizer is not None and optimizer.is_near_peak():
                    recovery = BoundedLBFGS(landing)
                    self._take_steps(recovery, _RECOVERY_STEPS, min_increase / _OPTIMISM, target)
                    if recovery.point.loglik > target:
                        return recovery
        return None
