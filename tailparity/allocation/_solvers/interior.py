"""A primal-dual interior-point method, with Mehrotra's corrector.

On a polyhedron, it minimizes

    linear'x + x'quadratic x / 2 + envelopes(x) - sum(budgets log(signs x))

Every inequality has a slack s and a multiplier z, and the method drives s z to zero. A logarithm
is a bound whose s z goes to its budget instead. A scenario has two slacks, whose difference is its
loss less its envelope's threshold and whose multipliers sum to its cap. All of these are
eliminated, so a step factorizes one matrix of the size of x, however many scenarios there are.

Two kinds of row are curved, and are replaced by their tangents at each step. One is a cone. The
other is a scenario under a limit on entropy: its loss is lowered by t log(q / prior), where q is
its multiplier, and the temperature t is that of the limit.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from tailparity._core.types import Array
from tailparity.allocation.constraints._shapes import Polyhedron
from tailparity.distributions import Envelope

_MOST_STEPS = 100
# Errors and gaps are shares of the program's unit.
_AIM = 1e-12  # about the least that rounding allows
ACCEPTED = 5e-10  # within the 1e-9 that rules promise
_NEAR = 1e-6  # a search that never came this near has no solution to offer
_LATE = 1e-6  # the gap for each pair from which even tiny budgets are aimed at as they are
_RUNAWAY = 1e9  # an iterate beyond this shows that the program is unbounded
_MARGINS = 1e-4, 0.01  # the least and most of a slack that a step leaves, to stay inside
_SOFTNESS = 1e-11, 1e-3  # of equalities: softer rows are not met, and stiffer ones drown the rest
_SOFT_CONE = 1e-9  # the least softness of a cone. It changes the steps, and not where they end
_WARM = 0.5  # the first temperature, which is above most answers
_RIDGES = 0.0, 1e-15, 1e-14, 1e-12, 1e-9  # tried in turn where rounding spoils the factorization


class Program(NamedTuple):
    """An objective. `unit` is about the size of its value, and scales every tolerance."""

    linear: Array
    unit: float
    quadratic: Array | None = None
    envelopes: Sequence[Envelope] = ()
    budgets: Array | None = None  # with the signs of the positions; 0 for no logarithm


class Solution(NamedTuple):
    """The best point, all scenarios' weights q there, and its distance from optimality."""

    x: Array
    emphasis: Array
    error: float


def solve(program: Program, shape: Polyhedron, start: Array) -> Solution:
    """From any start that has the signs of the budgets.

    Mehrotra's long steps fail on about one program in a thousand, which then gets short ones
    from a start that is further inside.
    """
    with np.errstate(all="ignore"):
        found = _follow(_Path(program, shape, start), careful=False)
        if found.error < ACCEPTED:
            return found
        wider = program._replace(unit=30 * program.unit)
        again = _follow(_Path(wider, shape, start), careful=True)
    return again if again.error < found.error else found


def _follow(path: "_Path", careful: bool) -> Solution:
    best = last = path.solution()
    stalls = 0
    for _ in range(3 * _MOST_STEPS if careful else _MOST_STEPS):
        if best.error < _AIM or stalls > 2 or not path.step(careful):
            break
        found = path.solution()
        if not np.isfinite(found.error):
            break
        stalls += best.error < ACCEPTED and found.error > 0.7 * best.error
        best, last = found if found.error < best.error else best, found
    return best if best.error < _NEAR else last  # where it ran off to says why


class _Path:
    """The iterate. Its pairs are in the order: logarithms, bounds, rows, scenarios, excesses."""

    def __init__(self, program: Program, shape: Polyhedron, start: Array) -> None:
        self.n = n = len(start)
        self.envelopes, self.width = program.envelopes, len(shape.lower)
        self.size = self.width + sum(x.normalized for x in self.envelopes)  # then the thresholds
        entropies = [x.entropy for x in self.envelopes if x.prior is not None]
        self.linear = np.append(np.ones(self.size), entropies)
        self.temperatures = np.arange(self.size, len(self.linear))  # they come last
        self.size, self.cone = len(self.linear), shape.cone
        self.is_curved = bool(entropies) or self.cone is not None
        self.linear[: len(shape.cost)] = shape.cost / program.unit
        self.linear[:n] += program.linear / program.unit
        self.quadratic = None if program.quadratic is None else program.quadratic / program.unit
        budgets = np.zeros(n) if program.budgets is None else program.budgets / program.unit
        self._lay_out(shape, budgets, program.unit)
        self._begin(start)

    def _lay_out(self, shape: Polyhedron, budgets: Array, unit: float) -> None:
        """Write every inequality as apply(w) <= bounds."""
        fixed, logs = shape.lower == shape.upper, np.flatnonzero(budgets)
        floors, caps = np.isfinite(shape.lower) & ~fixed, np.isfinite(shape.upper) & ~fixed
        floors[: self.n] &= (budgets <= 0) | (shape.lower[: self.n] > 0)
        caps[: self.n] &= (budgets >= 0) | (shape.upper[: self.n] < 0)
        below = np.append(self.temperatures, np.flatnonzero(floors))
        self.index = np.concatenate([logs, below, np.flatnonzero(caps)])
        self.signs = np.append(
            -np.sign(budgets[logs]), np.repeat([-1, 1], [len(below), caps.sum()])
        )
        self.budgets = np.abs(budgets[logs])

        rows, limits, width = shape.matrix[~shape.equal], shape.bounds[~shape.equal], self.width
        if self.cone:  # its tangent is the first row
            rows, limits = np.vstack([np.zeros(width), rows]), np.append(0, limits)
        edges = np.cumsum([len(rows), *(len(envelope.caps) for envelope in self.envelopes)])
        self.matrix, n_scenarios = np.zeros((edges[-1], self.size)), int(edges[-1]) - len(rows)
        self.matrix[: len(rows), :width] = rows
        self.blocks, threshold = np.split(self.matrix, edges)[1:-1], width
        for envelope, block in zip(self.envelopes, self.blocks, strict=True):
            np.divide(envelope.returns, -unit, out=block[:, : self.n])
            if envelope.normalized:
                block[:, threshold] = -1
                threshold += 1
        ends = -shape.lower[floors], shape.upper[caps], limits
        at_zero = np.zeros(len(logs) + len(self.temperatures))
        self.bounds = np.concatenate([at_zero, *ends, np.zeros(n_scenarios)])
        self.n_rows = len(self.bounds)
        places = (slice(*pair) for pair in pairwise(edges + len(self.index)))
        every = zip(self.envelopes, self.blocks, places, strict=True)
        self.entropic = [(x.prior, block, own) for x, block, own in every if x.prior is not None]
        self.scenarios = slice(self.n_rows - n_scenarios, self.n_rows)

        equalities = np.vstack([shape.matrix[shape.equal], np.eye(width)[fixed]])
        self.equalities = np.hstack([equalities, np.zeros((len(equalities), self.size - width))])
        self.targets = np.append(shape.bounds[shape.equal], shape.lower[fixed])
        self._work = np.empty_like(self.matrix)

    def _begin(self, start: Array) -> None:
        """Near the central path, on which each s z is in proportion to its `importance`."""
        n, plain = self.n, self.scenarios.start
        self.w = np.zeros(self.size)
        self.w[:n] = start
        typical = float(np.abs(start).mean())
        self.w[n : self.width] = typical
        self.units = np.full(self.size, typical)
        self.units[self.width :] = 1
        caps, q, threshold, margin = np.empty(0), np.empty(0), self.width, 0.1
        for envelope, block in zip(self.envelopes, self.blocks, strict=True):
            share = min(1 / float(envelope.caps.sum()), 0.5)
            caps, q = np.append(caps, envelope.caps), np.append(q, share * envelope.caps)
            if envelope.normalized:
                self.w[threshold] = np.quantile(block @ self.w, 1 - share, method="nearest")
                threshold += 1
        if self.is_curved:
            self.w[self.temperatures] = _WARM
            self._linearize(np.append(np.zeros(plain), q))
        room = self.bounds - self._apply(self.w)
        slack = np.maximum(room[:plain], typical / 2)
        slack[: len(self.budgets)] = room[: len(self.budgets)]
        self.s = np.concatenate(
            [slack, np.maximum(room[plain:], 0) + margin, np.maximum(-room[plain:], 0) + margin]
        )
        self.importance = np.concatenate([np.full(plain, 1 / n), q, q])
        self.z = np.concatenate([1 / n / slack, q, caps - q])
        self.y = np.zeros(len(self.targets))
        self._measure()

    def _apply(self, w: Array) -> Array:
        return np.concatenate([self.signs * w[self.index], self.matrix @ w])

    def _adjoint(self, z: Array) -> Array:
        k = len(self.index)
        return z[k:] @ self.matrix + np.bincount(self.index, self.signs * z[:k], self.size)

    def _linearize(self, z: Array) -> None:
        """Put the tangents at the iterate into the curved rows."""
        if self.cone:
            row, bound, self.bend = self.cone.tangent(self.w[: self.width])
            self.matrix[0, : self.width], self.bounds[len(self.index)] = row, bound
        for (prior, block, own), column in zip(self.entropic, self.temperatures, strict=True):
            block[:, column] = np.log(prior / z[own])

    def _measure(self) -> None:
        """The residuals of the conditions of optimality."""
        if self.is_curved:
            self._linearize(self.z)
        self.products = self.s * self.z
        self.primal = self._apply(self.w) + self.s[: self.n_rows] - self.bounds
        self.primal[self.scenarios] -= self.s[self.n_rows :]
        self.unequal = self.equalities @ self.w - self.targets
        self.dual = self.linear + self._adjoint(self.z[: self.n_rows]) + self.y @ self.equalities
        if self.quadratic is not None:
            self.dual[: self.n] += self.quadratic @ self.w[: self.n]
        self.gap = float(self.products[len(self.budgets) :].sum())

    def solution(self) -> Solution:
        """The iterate as it stands."""
        primal = self.primal.copy() if self.entropic else self.primal
        for _, _, own in self.entropic:  # the log of a weight that is vanishing never settles
            primal[own] *= self.z[own]
        misses = (
            primal,
            self.unequal,
            self.dual * np.maximum(np.abs(self.w), self.units),
            (self.products[: len(self.budgets)] - self.budgets) / np.sqrt(self.budgets),
            [self.gap],
        )
        error = float(np.abs(np.concatenate(misses)).max())
        return Solution(self.w[: self.n], self.z[self.scenarios], error)

    def step(self, careful: bool) -> bool:
        """Move on, unless the iterate has run off or the matrix is beyond repair."""
        total = float(self.importance[len(self.budgets) :].sum()) or 1.0
        if not (np.abs(self.w).max() < _RUNAWAY and self._factorize(self.gap / total)):
            return False
        if careful:
            dw, dy, ds, dz = self._direction(self._change(self.gap / total / 3))
            primal = dual = min(self._lengths(ds, dz, 0.9))
        else:
            gap, second_order = self._predict()
            dw, dy, ds, dz = self._direction(self._change(gap / total) - second_order)
            primal, dual = self._lengths(ds, dz, 1 - min(max(self.gap, _MARGINS[0]), _MARGINS[1]))
        self.w, self.s = self.w + primal * dw, self.s + primal * ds
        self.y, self.z = self.y + dual * dy, self.z + dual * dz
        self._measure()
        return True

    def _change(self, centre: float) -> Array:
        """What takes each s z to its place on the path. Tiny budgets are approached gradually."""
        k = len(self.budgets)
        goal: Array = centre * self.importance
        goal[:k] = np.maximum(goal[:k], self.budgets) if centre > _LATE else self.budgets
        goal -= self.products
        return goal

    def _predict(self) -> tuple[float, Array]:
        """The gap to aim at, and the term that Newton's step neglects, from a step to the end."""
        _, _, ds, dz = self._direction(self._change(0.0))
        (primal, dual), k = self._lengths(ds, dz, 1.0), len(self.budgets)
        reached = float((self.s + primal * ds)[k:] @ (self.z + dual * dz)[k:])
        gap = max(min(reached / (self.gap or 1), 1) ** 3 * self.gap, _AIM / 10)
        return gap, ds * dz * (1 if min(primal, dual) > 0.1 else primal * dual)

    def _factorize(self, centre: float) -> bool:
        """Equalities enter as stiff rows, which needs no independence of them."""
        self.ratios = self.s / self.z
        softness = self.ratios[: self.n_rows].copy()
        softness[self.scenarios] += self.ratios[self.n_rows :]
        for (_, _, own), column in zip(self.entropic, self.temperatures.tolist(), strict=True):
            softness[own] += max(self.w[column], 0) / self.z[own]
        if self.cone:  # its answer is no corner, and stiff rows would drown the curvature there
            softness[len(self.index)] += _SOFT_CONE
            centre = max(centre, 100 * _SOFT_CONE)
        self.stiffness, k = 1 / softness, len(self.index)
        self.rigidity = 100 / min(max(centre, _SOFTNESS[0]), _SOFTNESS[1])
        np.multiply(self.matrix, np.sqrt(self.stiffness[k:])[:, None], out=self._work)
        matrix = np.zeros((self.size, self.size), order="F")
        plain = len(self._work) if self.width == self.n else self.scenarios.start - k
        if plain < len(self._work):  # scenarios do not touch the buys and shorts
            own = np.r_[: self.n, self.width : self.size]
            matrix[np.ix_(own, own)] = dsyrk(1.0, self._work[plain:].take(own, 1).T, lower=True)
        for factor, rows in ((1.0, self._work[:plain]), (self.rigidity, self.equalities)):
            if len(rows):
                matrix = dsyrk(factor, rows.T, 1.0, matrix, lower=True, overwrite_c=True)
        if self.quadratic is not None:
            matrix[: self.n, : self.n] += self.quadratic
        if self.cone:
            matrix[: self.width, : self.width] += self.z[k] * self.bend
        diagonal = matrix.diagonal() + np.bincount(self.index, self.stiffness[:k], self.size)
        for ridge in _RIDGES:
            np.fill_diagonal(matrix, diagonal + ridge * (diagonal + 1))
            self.root, failed = dpotrf(matrix, lower=True, clean=False)
            if not failed:
                return True
        return False

    def _direction(self, change: Array) -> tuple[Array, Array, Array, Array]:
        """The Newton step that removes the residuals and changes each s z by so much."""
        of_slacks = change / self.z
        shift = of_slacks[: self.n_rows] + self.primal
        shift[self.scenarios] -= of_slacks[self.n_rows :]
        force = self.dual + self._adjoint(self.stiffness * shift)
        dw = -dpotrs(self.root, force + self.rigidity * self.unequal @ self.equalities, lower=True)[
            0
        ]
        dz = self.stiffness * (self._apply(dw) + shift)
        dz = np.concatenate([dz, -dz[self.scenarios]])
        dy = self.rigidity * (self.equalities @ dw + self.unequal)
        return dw, dy, of_slacks - self.ratios * dz, dz

    def _lengths(self, ds: Array, dz: Array, share: float) -> tuple[float, float]:
        """How much of the step keeps slacks and multipliers positive."""
        primal, dual = (
            share / max(-float((change / now).min(initial=0)), share)
            for change, now in ((ds, self.s), (dz, self.z))
        )
        is_linear = self.quadratic is None and not self.is_curved
        return (primal, dual) if is_linear else (min(primal, dual),) * 2
