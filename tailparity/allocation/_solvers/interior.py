"""A primal-dual interior-point method, with Mehrotra's predictor and corrector.

On a polyhedron, it minimizes

    linear'x + x'quadratic x / 2 + envelopes(x) - sum(budgets log(signs x))

An envelope is a risk over scenarios. For ES it takes the form of Rockafellar and Uryasev: a
threshold, plus the sum over scenarios of cap times the excess of the loss over that threshold.

Every inequality has a slack s and a multiplier z, and the method drives s z to zero. A logarithm
is a bound whose s z goes to its budget instead. A scenario has two slacks, whose difference is its
loss less its envelope's threshold and whose multipliers sum to its cap. All of these are
eliminated, so a step factorizes one matrix of the size of x, however many scenarios there are.

Two kinds of row are curved, and are replaced by their tangents at each step. One is a cone. The
other is a scenario under a limit on entropy: its loss is lowered by t log(q / prior), where q is
its multiplier, and the temperature t is the multiplier of the limit.

References
----------
Mehrotra (1992), "On the Implementation of a Primal-Dual Interior Point Method".
Rockafellar and Uryasev (2000), "Optimization of Conditional Value-at-Risk".
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from tailparity._core.types import Array
from tailparity.allocation._region import Polyhedron
from tailparity.distributions import Envelope

# Errors and duality gaps are fractions of the program's unit.
_TARGET_ERROR = 1e-12  # about the least that rounding allows
ACCEPTED_ERROR = 5e-10  # within the 1e-9 that rules promise
_USEFUL_ERROR = 1e-6  # a search that never came this near has no solution to offer
_LATE_MU = 1e-6  # from this barrier parameter down, even tiny budgets are aimed at as they are

_MAX_STEPS = 100
_MAX_SHORT_STEPS = 300
_MAX_STALLS = 2  # steps at an accepted error that do not cut it to `_PROGRESS` of the best
_PROGRESS = 0.7
_RUNAWAY = 1e9  # an iterate beyond this shows that the program is unbounded

_MIN_MARGIN, _MAX_MARGIN = 1e-4, 0.01  # the fraction of a slack that a step leaves, to stay inside
_SHORT_STEP = 0.9  # the fraction of the way to the boundary that a short step may go
_RETRY_UNIT = 30  # times the program's unit, which puts the second start further inside
_START_MARGIN = 0.1  # added to both slacks of each scenario
_START_TEMPERATURE = 0.5  # above most answers

# Of equalities: softer rows are not met, and stiffer ones drown the rest.
_MIN_SOFTNESS, _MAX_SOFTNESS = 1e-11, 1e-3
_CONE_SOFTNESS = 1e-9  # the least for a cone. It changes the steps, and not where they end
_RIDGES = 0.0, 1e-15, 1e-14, 1e-12, 1e-9  # tried in turn where rounding spoils the factorization


class Program(NamedTuple):
    """An objective. `unit` is about the size of its value, and scales every tolerance."""

    linear: Array
    unit: float
    quadratic: Array | None = None
    envelopes: Sequence[Envelope] = ()
    budgets: Array | None = None  # with the signs of the positions; 0 for no logarithm


class Solution(NamedTuple):
    """A point, the multipliers q of all scenarios there, and its distance from optimality."""

    x: Array
    scenario_weights: Array
    error: float


def solve_program(program: Program, polyhedron: Polyhedron, start: Array) -> Solution:
    """Minimize the program on the polyhedron, from any start that has the signs of the budgets.

    Mehrotra's long steps fail on about one program in a thousand, which then gets short ones
    from a start that is further inside.
    """
    with np.errstate(all="ignore"):
        first = _follow_path(_Iterate(program, polyhedron, start), short_steps=False)
        if first.error < ACCEPTED_ERROR:
            return first
        program = program._replace(unit=_RETRY_UNIT * program.unit)
        second = _follow_path(_Iterate(program, polyhedron, start), short_steps=True)
    return second if second.error < first.error else first


def _follow_path(iterate: "_Iterate", short_steps: bool) -> Solution:
    """Return the best point on the way, or the last if none was near: that shows why it failed."""
    best = last = iterate.solution()
    stalls = 0
    for _ in range(_MAX_SHORT_STEPS if short_steps else _MAX_STEPS):
        if best.error < _TARGET_ERROR or stalls > _MAX_STALLS or not iterate.step(short_steps):
            break
        current = iterate.solution()
        if not np.isfinite(current.error):
            break
        if best.error < ACCEPTED_ERROR and current.error > _PROGRESS * best.error:
            stalls += 1
        if current.error < best.error:
            best = current
        last = current
    return best if best.error < _USEFUL_ERROR else last


class _Iterate:
    """The program in the standard form G w + s = h, E w = e, and the current point in it.

    The variables w are the n weights, the polyhedron's auxiliaries, the envelopes' thresholds and
    the temperatures. y holds the multipliers of the equalities. The pairs (s, z) are in the order:
    logarithms, bounds, the polyhedron's rows, scenarios, and the scenarios' excess losses.

    G is never formed. Its rows for logarithms and bounds have one entry each, given by
    `bound_columns` and `bound_signs`. Its other rows are `dense_rows`.
    """

    def __init__(self, program: Program, polyhedron: Polyhedron, start: Array) -> None:
        self.n = n = len(start)
        self.envelopes = program.envelopes
        self.cone = polyhedron.cone
        self.n_polyhedron = len(polyhedron.lower)  # the weights and the auxiliaries
        n_thresholds = sum(envelope.normalized for envelope in self.envelopes)
        entropies = [x.entropy for x in self.envelopes if x.prior is not None]
        self.n_variables = self.n_polyhedron + n_thresholds + len(entropies)
        self.temperatures = np.arange(self.n_variables - len(entropies), self.n_variables)
        self.is_curved = bool(entropies) or self.cone is not None

        unit = program.unit
        self.linear = np.concatenate([polyhedron.cost / unit, np.ones(n_thresholds), entropies])
        self.linear[:n] += program.linear / unit
        self.quadratic = None if program.quadratic is None else program.quadratic / unit
        budgets = np.zeros(n) if program.budgets is None else program.budgets / unit

        bound_rhs = self._build_bounds(polyhedron, budgets)
        dense_rhs = self._build_dense_rows(polyhedron, unit)
        self.rhs = np.concatenate([bound_rhs, dense_rhs])
        self._build_equalities(polyhedron)
        self._initialize(start)

    def _build_bounds(self, polyhedron: Polyhedron, budgets: Array) -> Array:
        """Set up the rows of G for logarithms and bounds, and return their part of h."""
        lower, upper = polyhedron.lower, polyhedron.upper
        is_free = lower != upper
        floors = np.isfinite(lower) & is_free
        caps = np.isfinite(upper) & is_free
        # A logarithm already keeps its weight on one side of zero.
        floors[: self.n] &= (budgets <= 0) | (lower[: self.n] > 0)
        caps[: self.n] &= (budgets >= 0) | (upper[: self.n] < 0)
        logs = np.flatnonzero(budgets)
        from_below = np.append(self.temperatures, np.flatnonzero(floors))
        self.bound_columns = np.concatenate([logs, from_below, np.flatnonzero(caps)])
        sides = np.repeat([-1, 1], [len(from_below), caps.sum()])
        self.bound_signs = np.append(-np.sign(budgets[logs]), sides)
        self.budgets = np.abs(budgets[logs])
        self.n_logs = len(logs)
        self.n_bounds = len(self.bound_columns)  # with the logarithms
        zeros = np.zeros(len(logs) + len(self.temperatures))
        return np.concatenate([zeros, -lower[floors], upper[caps]])

    def _build_dense_rows(self, polyhedron: Polyhedron, unit: float) -> Array:
        """Set up the rows of G for the polyhedron and the scenarios, and return their part of h."""
        rows = polyhedron.matrix[~polyhedron.is_equality]
        rhs = polyhedron.rhs[~polyhedron.is_equality]
        if self.cone:  # its tangent is the first row
            rows = np.vstack([np.zeros(self.n_polyhedron), rows])
            rhs = np.append(0, rhs)
        edges = np.cumsum([len(rows), *(len(envelope.caps) for envelope in self.envelopes)])
        self.dense_rows = np.zeros((edges[-1], self.n_variables))
        self.dense_rows[: len(rows), : self.n_polyhedron] = rows
        self.scaled_rows = np.empty_like(self.dense_rows)  # workspace
        self.blocks = np.split(self.dense_rows, edges)[1:-1]  # a view for each envelope
        self.entropic: list[tuple[Array, Array, slice]] = []  # the prior, block and pairs of each
        threshold_column = self.n_polyhedron
        spans = pairwise(edges + self.n_bounds)
        for envelope, block, span in zip(self.envelopes, self.blocks, spans, strict=True):
            np.divide(envelope.returns, -unit, out=block[:, : self.n])
            if envelope.normalized:
                block[:, threshold_column] = -1
                threshold_column += 1
            if envelope.prior is not None:
                self.entropic.append((envelope.prior, block, slice(*span)))
        self.n_rows = self.n_bounds + len(self.dense_rows)  # of G
        self.scenarios = slice(self.n_bounds + len(rows), self.n_rows)
        return np.append(rhs, np.zeros(len(self.dense_rows) - len(rows)))

    def _build_equalities(self, polyhedron: Polyhedron) -> None:
        """Set up E and e, from the polyhedron's equalities and its fixed variables."""
        is_fixed = polyhedron.lower == polyhedron.upper
        is_equality = polyhedron.is_equality
        rows = np.vstack([polyhedron.matrix[is_equality], np.eye(self.n_polyhedron)[is_fixed]])
        padding = np.zeros((len(rows), self.n_variables - self.n_polyhedron))
        self.equality_rows = np.hstack([rows, padding])
        self.equality_rhs = np.append(polyhedron.rhs[is_equality], polyhedron.lower[is_fixed])

    def _initialize(self, start: Array) -> None:
        """Start near the central path, on which each s z is mu times its `path_weights`."""
        n = self.n
        n_plain = self.scenarios.start  # the pairs that are not of scenarios
        typical_weight = float(np.abs(start).mean())
        self.w = np.zeros(self.n_variables)
        self.w[:n] = start
        self.w[n : self.n_polyhedron] = typical_weight
        self.typical_sizes = np.full(self.n_variables, typical_weight)
        self.typical_sizes[self.n_polyhedron :] = 1

        caps = q = np.empty(0)
        threshold_column = self.n_polyhedron
        for envelope, block in zip(self.envelopes, self.blocks, strict=True):
            tail = min(1 / float(envelope.caps.sum()), 0.5)  # for ES, the tail's probability
            caps = np.append(caps, envelope.caps)
            q = np.append(q, tail * envelope.caps)
            if envelope.normalized:
                self.w[threshold_column] = np.quantile(block @ self.w, 1 - tail, method="nearest")
                threshold_column += 1
        if self.is_curved:
            self.w[self.temperatures] = _START_TEMPERATURE
            self._linearize(np.append(np.zeros(n_plain), q))

        slack = self.rhs - self._multiply(self.w)
        plain_slack = np.maximum(slack[:n_plain], typical_weight / 2)
        plain_slack[: self.n_logs] = slack[: self.n_logs]
        below_threshold = np.maximum(slack[n_plain:], 0) + _START_MARGIN
        excess_loss = np.maximum(-slack[n_plain:], 0) + _START_MARGIN
        self.s = np.concatenate([plain_slack, below_threshold, excess_loss])
        self.z = np.concatenate([1 / n / plain_slack, q, caps - q])
        self.y = np.zeros(len(self.equality_rhs))
        self.path_weights = np.concatenate([np.full(n_plain, 1 / n), q, q])
        self._update_residuals()

    def _multiply(self, w: Array) -> Array:
        """Return G w."""
        return np.concatenate([self.bound_signs * w[self.bound_columns], self.dense_rows @ w])

    def _multiply_transpose(self, z: Array) -> Array:
        """Return G'z."""
        k = self.n_bounds
        from_bounds = np.bincount(self.bound_columns, self.bound_signs * z[:k], self.n_variables)
        return z[k:] @ self.dense_rows + from_bounds

    def _linearize(self, z: Array) -> None:
        """Put the tangents at the current point into the curved rows."""
        if self.cone:
            row, bound, self.cone_hessian = self.cone.tangent(self.w[: self.n_polyhedron])
            self.dense_rows[0, : self.n_polyhedron] = row
            self.rhs[self.n_bounds] = bound
        for (prior, block, pairs), column in zip(self.entropic, self.temperatures, strict=True):
            block[:, column] = np.log(prior / z[pairs])

    def _update_residuals(self) -> None:
        """Compute the residuals of the Karush-Kuhn-Tucker conditions, and the duality gap."""
        if self.is_curved:
            self._linearize(self.z)
        m = self.n_rows
        self.complementarity = self.s * self.z
        self.gap = float(self.complementarity[self.n_logs :].sum())
        self.primal_residual = self._multiply(self.w) + self.s[:m] - self.rhs
        self.primal_residual[self.scenarios] -= self.s[m:]
        self.equality_residual = self.equality_rows @ self.w - self.equality_rhs
        self.dual_residual = (
            self.linear + self._multiply_transpose(self.z[:m]) + self.y @ self.equality_rows
        )
        if self.quadratic is not None:
            self.dual_residual[: self.n] += self.quadratic @ self.w[: self.n]

    def solution(self) -> Solution:
        """Return the current point, with the largest of its residuals as its error."""
        primal_residual = self.primal_residual.copy() if self.entropic else self.primal_residual
        for _, _, pairs in self.entropic:  # the log of a vanishing multiplier never settles
            primal_residual[pairs] *= self.z[pairs]
        residuals = (
            primal_residual,
            self.equality_residual,
            self.dual_residual * np.maximum(np.abs(self.w), self.typical_sizes),
            (self.complementarity[: self.n_logs] - self.budgets) / np.sqrt(self.budgets),
            [self.gap],
        )
        error = float(np.abs(np.concatenate(residuals)).max())
        return Solution(self.w[: self.n], self.z[self.scenarios], error)

    def step(self, is_short: bool) -> bool:
        """Take one step. Return False if the point has run off, or no matrix can be factorized."""
        total_weight = float(self.path_weights[self.n_logs :].sum()) or 1.0
        mu = self.gap / total_weight  # the barrier parameter
        if not (np.abs(self.w).max() < _RUNAWAY and self._factorize(mu)):
            return False
        if is_short:
            dw, dy, ds, dz = self._direction(self._centering(mu / 3))
            primal_length = dual_length = min(self._step_lengths(ds, dz, _SHORT_STEP))
        else:
            target_gap, correction = self._predict()
            change = self._centering(target_gap / total_weight) - correction
            dw, dy, ds, dz = self._direction(change)
            margin = min(max(self.gap, _MIN_MARGIN), _MAX_MARGIN)
            primal_length, dual_length = self._step_lengths(ds, dz, 1 - margin)
        self.w = self.w + primal_length * dw
        self.s = self.s + primal_length * ds
        self.y = self.y + dual_length * dy
        self.z = self.z + dual_length * dz
        self._update_residuals()
        return True

    def _centering(self, mu: float) -> Array:
        """Return the change that takes each s z to the central path at `mu`.

        A logarithm's s z goes to its budget, but a tiny budget is approached gradually.
        """
        k = self.n_logs
        target: Array = mu * self.path_weights
        target[:k] = np.maximum(target[:k], self.budgets) if mu > _LATE_MU else self.budgets
        target -= self.complementarity
        return target

    def _predict(self) -> tuple[float, Array]:
        """Return the gap to aim at and the second-order correction, by Mehrotra's predictor."""
        _, _, ds, dz = self._direction(self._centering(0.0))
        primal_length, dual_length = self._step_lengths(ds, dz, 1.0)
        k = self.n_logs
        affine_gap = float((self.s + primal_length * ds)[k:] @ (self.z + dual_length * dz)[k:])
        sigma = min(affine_gap / (self.gap or 1), 1) ** 3
        # After a very short predictor step, the full correction would overshoot.
        damping = 1 if min(primal_length, dual_length) > 0.1 else primal_length * dual_length
        return max(sigma * self.gap, _TARGET_ERROR / 10), ds * dz * damping

    def _factorize(self, mu: float) -> bool:
        """Find the Cholesky factor of the normal matrix, and return whether that succeeded.

        The matrix is quadratic + G' diag(stiffness) G + equality_stiffness E'E. A row's stiffness
        is z / s, and its softness the inverse. Equalities enter as very stiff rows, so they need
        not be linearly independent.
        """
        k = self.n_bounds
        self.s_over_z = self.s / self.z
        softness = self.s_over_z[: self.n_rows].copy()
        softness[self.scenarios] += self.s_over_z[self.n_rows :]
        for (_, _, pairs), column in zip(self.entropic, self.temperatures.tolist(), strict=True):
            softness[pairs] += max(self.w[column], 0) / self.z[pairs]
        if self.cone:  # its optimum is no vertex, and stiff rows would drown the curvature there
            softness[k] += _CONE_SOFTNESS
            mu = max(mu, 100 * _CONE_SOFTNESS)
        self.stiffness = 1 / softness
        self.equality_stiffness = 100 / min(max(mu, _MIN_SOFTNESS), _MAX_SOFTNESS)

        matrix = self._normal_matrix_without_bounds()
        from_bounds = np.bincount(self.bound_columns, self.stiffness[:k], self.n_variables)
        diagonal = matrix.diagonal() + from_bounds
        for ridge in _RIDGES:
            np.fill_diagonal(matrix, diagonal + ridge * (diagonal + 1))
            self.cholesky, failed = dpotrf(matrix, lower=True, clean=False)
            if not failed:
                return True
        return False

    def _normal_matrix_without_bounds(self) -> Array:
        """Return the lower triangle of the normal matrix. The bounds add only to its diagonal."""
        n = self.n
        k = self.n_bounds
        scaled = self.scaled_rows
        np.multiply(self.dense_rows, np.sqrt(self.stiffness[k:])[:, None], out=scaled)
        matrix = np.zeros((self.n_variables, self.n_variables), order="F")
        # Scenarios do not touch the auxiliaries, so their product skips those columns.
        n_full = len(scaled) if self.n_polyhedron == n else self.scenarios.start - k
        if n_full < len(scaled):
            columns = np.r_[:n, self.n_polyhedron : self.n_variables]
            narrow = scaled[n_full:].take(columns, 1)
            matrix[np.ix_(columns, columns)] = dsyrk(1.0, narrow.T, lower=True)
        for factor, rows in ((1.0, scaled[:n_full]), (self.equality_stiffness, self.equality_rows)):
            if len(rows):
                matrix = dsyrk(factor, rows.T, 1.0, matrix, lower=True, overwrite_c=True)
        if self.quadratic is not None:
            matrix[:n, :n] += self.quadratic
        if self.cone:
            matrix[: self.n_polyhedron, : self.n_polyhedron] += self.z[k] * self.cone_hessian
        return matrix

    def _direction(self, change: Array) -> tuple[Array, Array, Array, Array]:
        """Return Newton's dw, dy, ds, dz, which remove the residuals and add `change` to s z."""
        slack_change = change / self.z
        shift = slack_change[: self.n_rows] + self.primal_residual
        shift[self.scenarios] -= slack_change[self.n_rows :]
        rhs = self.dual_residual + self._multiply_transpose(self.stiffness * shift)
        rhs += self.equality_stiffness * self.equality_residual @ self.equality_rows
        dw = -dpotrs(self.cholesky, rhs, lower=True)[0]
        dz = self.stiffness * (self._multiply(dw) + shift)
        dz = np.concatenate([dz, -dz[self.scenarios]])
        dy = self.equality_stiffness * (self.equality_rows @ dw + self.equality_residual)
        return dw, dy, slack_change - self.s_over_z * dz, dz

    def _step_lengths(self, ds: Array, dz: Array, fraction: float) -> tuple[float, float]:
        """Return primal and dual lengths, at most 1, that go this fraction of the way to zero."""
        primal = fraction / max(-float((ds / self.s).min(initial=0)), fraction)
        dual = fraction / max(-float((dz / self.z).min(initial=0)), fraction)
        if self.quadratic is None and not self.is_curved:
            return primal, dual
        common = min(primal, dual)  # only a linear program can take two lengths
        return common, common
