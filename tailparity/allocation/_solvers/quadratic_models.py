"""Newton's method within a region: each step minimizes a quadratic model of the function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tailparity._core.line_search import Trial, backtrack
from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import Optimum
from tailparity.allocation._solvers.interior import ACCEPTED, Program
from tailparity.allocation._solvers.linear import dense_hessian
from tailparity.allocation._solvers.scenarios import solve_with
from tailparity.allocation.constraints._region import EXACTLY, Region
from tailparity.distributions import Risk, StructuredRisk

_MOST_MODELS = 200
# The next four are shares of the size of the function.
_SETTLED = 1e-14  # a model that promises less ends the search
_NOISE = 1e-13  # a loss that a step may show through rounding alone
_NEARLY_SETTLED = 1e-7  # a promise that cannot be kept, and is put down to a kink
_MODEL_ERROR = 1e-6  # the solver's error on a model, up to which its step is still of use
_ENTRY_ERROR = 1e-8  # the same for the step into the region, which is taken unchecked
_NOTHING = 1e-9  # in weight. A budget of 0 may allow the empty portfolio, which is a kink
_SHORT_STEP = 1e-5  # in weight. After such a step, a model that fails lies next to a kink


class _Step(NamedTuple):
    length: float
    x: Array
    risk: Risk


@dataclass(frozen=True)
class QuadraticModels:
    """For function + kinked - sum(|budgets| log|x|) + the cost of turnover."""

    function: Callable[[Array], Risk]
    region: Region
    budgets: Array | None = None
    kinked: StructuredRisk | None = None
    convex: bool = True

    def minimize(self, start: Array, floor: float) -> Optimum:
        """Values below `floor` count as small."""
        x, risk, damping, stride = start, self.function(start), 1.0, np.inf
        if not np.isfinite(risk.gradient).all():  # an exact hedge is a kink; step off it
            x = start * np.linspace(1, 2, len(start))
            risk = self.function(x)
        inside, split = self.region.holds(x, EXACTLY), np.zeros(len(x))
        for _ in range(_MOST_MODELS):
            if not np.isfinite(risk.gradient).all() or np.abs(x).sum() < _NOTHING:
                return self._answer(x, risk, split, inside)
            program = self._model(x, risk, floor, damping)
            goal, split, error = solve_with(self.kinked, program, self.region.polyhedron, start)
            # Next to a kink, the curvature has no limit.
            if not error < (_MODEL_ERROR if inside else _ENTRY_ERROR):
                settled = damping < _NEARLY_SETTLED or stride < _SHORT_STEP
                return self._answer(x, risk, split, settled)
            promise = float(risk.gradient @ (x - goal)) + self._exact(x) - self._exact(goal)
            share, stride = promise / program.unit, float(np.abs(goal - x).max())
            if not inside:
                x, risk, inside = goal, self.function(goal), True
                continue
            if share < _SETTLED:
                return self._answer(goal, self.function(goal), split, error < ACCEPTED)
            step = self._step(x, risk, goal, promise, program.unit)
            if step is None or step.length * share < _SETTLED:
                return self._answer(x, risk, split, share < _NEARLY_SETTLED)
            x, risk, damping = step.x, step.risk, min(share, 1)
        return self._answer(x, risk, split, False)

    def _model(self, x: Array, risk: Risk, floor: float, damping: float) -> Program:
        pull = 0.0 if self.budgets is None else float(np.abs(self.budgets).sum())
        unit = max(float(np.abs(x * risk.gradient).sum()), floor, pull)
        curvature = _curvature(risk, x, self.convex)
        if self.kinked:
            unit = max(unit, float(np.abs(x) @ self.kinked.scales()))
        if self.convex and self.budgets is None:  # far away, a risk's square is the better model
            curvature = curvature + damping / unit * np.outer(risk.gradient, risk.gradient)
        return Program(risk.gradient - curvature @ x, unit, curvature, budgets=self.budgets)

    def _exact(self, x: Array) -> float:
        """The terms that a model holds as they are."""
        total = self.region.penalty * self.region.turnover(x)
        if self.budgets is not None:
            held = self.budgets != 0
            total -= float(np.abs(self.budgets[held]) @ np.log(np.abs(x[held])))
        return total + self.kinked(x).value if self.kinked else total

    def _step(self, x: Array, risk: Risk, goal: Array, promise: float, unit: float) -> _Step | None:
        before = risk.value + self._exact(x)

        def attempt(length: float) -> Trial[_Step]:
            moved = x + length * (goal - x)
            found = self.function(moved)
            gain = before - found.value - self._exact(moved)
            return Trial(_Step(length, moved, found), gain, length * promise)

        return backtrack(attempt, noise=_NOISE * unit)

    def _answer(self, x: Array, risk: Risk, split: Array, converged: bool) -> Optimum:
        if self.kinked:
            risk = Risk(risk.value + self.kinked(x).value, risk.gradient + split)
        return Optimum(x, risk, converged)


def _curvature(risk: Risk, x: Array, convex: bool) -> Array:
    """The Hessian, with any negative eigenvalues taken out."""
    matrix = dense_hessian(risk)
    if convex:
        return matrix
    sizes = np.abs(x) + np.abs(x).mean() / 100
    values, vectors = np.linalg.eigh(matrix * np.outer(sizes, sizes))
    vectors /= sizes[:, None]
    return np.asarray(vectors * np.maximum(values, -values / 100) @ vectors.T)
