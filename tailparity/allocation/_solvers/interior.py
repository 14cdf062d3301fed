"""A primal-dual interior-point method, with Mehrotra's predictor and corrector.

It solves a `Program` on a `Polyhedron`. Smooth convex functions, in the objective or as
constraints, are evaluated at every step, so that a whole problem takes one pass. An envelope is a
risk over scenarios. For ES it takes the form of Rockafellar and Uryasev: a threshold, plus the sum
over scenarios of cap times the excess of the loss over that threshold.

Every inequality has a slack s and a multiplier z, and the method drives s z to zero. A logarithm
is a bound whose s z goes to its budget instead. A scenario and the kink of an absolute value are
both hinges. A hinge has two slacks, of which one is its excess, and their multipliers sum to the
price of that excess. All of these are eliminated, so a step factorizes one matrix with a row for
each asset, however many scenarios and absolute values there are.

Under a limit on entropy, a scenario's loss is lowered by t log(q / prior), where q is its
multiplier, and the temperature t is the multiplier of the limit.

References
----------
Mehrotra (1992), "On the Implementation of a Primal-Dual Interior Point Method".
Rockafellar and Uryasev (2000), "Optimization of Conditional Value-at-Risk".
"""

from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.allocation._polyhedron import Polyhedron
from tailparity.allocation._solvers.kkt import KKTSystem
from tailparity.allocation._solvers.program import Program, StandardForm
from tailparity.distributions import LowRank, Matrix, Risk

# Errors and duality gaps are fractions of the program's unit.
_TARGET_ERROR = 1e-12  # about the least that rounding allows
ACCEPTED_ERROR = 5e-10  # within the 1e-9 that rules promise
_USEFUL_ERROR = 1e-6  # a search that never came this near has no solution to offer
_LATE_MU = 1e-6  # from this barrier parameter down, even tiny budgets are aimed at as they are

_MAX_STEPS = 100
_MAX_SHORT_STEPS = 300
_PATIENCE = 0.2  # the part of those steps that may pass without a new best point
_MAX_STALLS = 2  # steps at an accepted error that do not cut it to `_PROGRESS` of the best
_PROGRESS = 0.7
_RUNAWAY = 1e9  # an iterate beyond this shows that the program is unbounded

_MIN_MARGIN, _MAX_MARGIN = 1e-4, 0.01  # the fraction of a slack that a step leaves, to stay inside
_SHORT_STEP = 0.9  # the fraction of the way to the boundary that a short step may go
_RETRY_UNIT = 30  # times the program's unit, which puts the second start further inside
_START_SLACK = 5  # the least first slack of a bound or a kink, in typical weights
_START_LOSS = 0.1  # added to both slacks of each scenario
_START_WIDE = 0.1  # the least first slack, and the path weight, of a row that sums over the assets
_START_TEMPERATURE = 0.5  # above most answers

_MIN_DAMPING = 1e-8  # which keeps the Hessian positive definite
_RIGID = 1e30  # the stiffness that holds a fixed weight


class Solution(NamedTuple):
    """A point, the multipliers q of all scenarios there, and its distance from optimality."""

    x: Array
    scenario_weights: Array
    error: float


def solve_program(
    program: Program, polyhedron: Polyhedron, start: Array, retries: bool = True
) -> Solution:
    """Minimize the program on the polyhedron, from any start that has the signs of the budgets.

    Mehrotra's long steps fail on about one program in a thousand, which with `retries` gets
    short ones from a start that is further inside.
    """
    with np.errstate(all="ignore"):
        first = _follow_path(_Iterate(program, polyhedron, start), short_steps=False)
        if first.error < ACCEPTED_ERROR or not retries:
            return first
        program = program._replace(unit=_RETRY_UNIT * program.unit)
        second = _follow_path(_Iterate(program, polyhedron, start), short_steps=True)
    return second if second.error < first.error else first


def _follow_path(iterate: "_Iterate", short_steps: bool) -> Solution:
    """Return the best point on the way, or the last if none was near: that shows why it failed."""
    best = last = iterate.solution()
    stalls = 0
    max_steps = _MAX_SHORT_STEPS if short_steps else _MAX_STEPS
    best_step = 0
    for step in range(max_steps):
        if best.error < _TARGET_ERROR or stalls > _MAX_STALLS or not iterate.step(short_steps):
            break
        current = iterate.solution()
        if not np.isfinite(current.error) or step - best_step > _PATIENCE * max_steps:
            break
        if best.error < ACCEPTED_ERROR and current.error > _PROGRESS * best.error:
            stalls += 1
        if current.error < best.error:
            best = current
            best_step = step
        last = current
    return best if best.error < _USEFUL_ERROR else last


class _Iterate:
    """A point on the way to the solution of a program in standard form.

    Each inequality has a slack s and a multiplier z. These pairs are in the order: the rows of G,
    the hinges' excesses, and the general inequalities. y holds the multipliers of the general rows
    that have no slack: 1 for the objective, and those of the equalities.
    """

    def __init__(self, program: Program, polyhedron: Polyhedron, start: Array) -> None:
        self.form = form = StandardForm(program, polyhedron)
        self.system = KKTSystem(form.n, allows_low_rank=not form.envelopes)
        self.excesses = slice(form.n_rows, form.n_rows + form.excess_rows.shape[1])
        self.inequalities = slice(self.excesses.stop, None)
        self.is_linear = not (form.curves or form.entropic)
        self.drift = program.drift
        self.fixed = np.flatnonzero(form.is_fixed)
        self._initialize(np.where(form.is_fixed, polyhedron.lower, start), np.abs(start).mean())

    def _initialize(self, start: Array, typical_weight: float) -> None:
        """Start near the central path, on which each s z is mu times its `path_weights`."""
        form = self.form
        n = form.n
        self.w = np.zeros(form.n_variables)
        self.w[:n] = start
        self.w[n : n + form.is_homogenized] = 1
        self.w[form.temperatures] = _START_TEMPERATURE
        self.typical_sizes = np.ones(form.n_variables)
        self.typical_sizes[:n] = typical_weight

        caps = q = q_by_row = np.empty(0)
        thresholds = iter(form.thresholds)
        for envelope in form.envelopes:
            tail = min(1 / float(envelope.caps.sum()), 0.5)  # for ES, the tail's probability
            caps = np.append(caps, envelope.caps)
            q = np.append(q, tail * envelope.caps)
            sizes = 1 if envelope.sizes is None else envelope.sizes
            q_by_row = np.append(q_by_row, np.repeat(tail * envelope.caps / sizes, sizes))
            if envelope.normalized:
                losses = envelope.returns @ start / -form.risk_unit
                self.w[next(thresholds)] = np.quantile(losses, 1 - tail, method="nearest")
        self._linearize_entropy(np.append(np.zeros(form.n_thin), q_by_row))

        margin = _START_SLACK * typical_weight
        n_kinks = form.n_thin - form.hinges.start
        self.excess_sizes = np.repeat([margin, _START_LOSS], [n_kinks, len(q)])
        slack = form.h - form.multiply(self.w)
        excess = np.maximum(-form.groups.least(slack)[form.hinges], 0) + self.excess_sizes
        slack[form.hinges] += excess[form.owners]
        bounds = slice(form.n_logs, form.hinges.start)
        slack[bounds] = np.maximum(slack[bounds], margin)

        self.y = np.append(1.0, np.zeros(form.n_equalities))
        row_slack = -self._evaluate_rows(excess)[len(self.y) :]
        is_wide = form.is_wide[len(self.y) :]
        row_slack = np.maximum(row_slack, np.where(is_wide, _START_WIDE, typical_weight / 2))
        row_weights = np.where(is_wide, _START_WIDE, 1 / n)
        if form.risk_row:  # its multiplier starts at 1, as the scenarios' multipliers assume
            row_slack[-1] = row_weights[-1] = _START_WIDE

        self.s = np.concatenate([slack, excess, row_slack])
        self.path_weights = np.concatenate(
            [np.full(form.n_thin, 1 / n), q_by_row, np.full(n_kinks, 1 / n), q, row_weights]
        )
        self.total_weight = float(self.path_weights[form.n_logs :].sum()) or 1.0
        self.z = self.path_weights / self.s
        self.z[form.n_thin : form.n_rows] = q_by_row
        self.z[self.excesses][n_kinks:] = caps - q
        self._update_residuals()

    def _linearize_entropy(self, z: Array) -> None:
        """Put the tangents at these multipliers into the rows of the entropic scenarios."""
        form = self.form
        for prior, span, column in form.entropic:
            form.extra_columns[column - form.n, span] = np.log(prior / z[span])

    def _evaluate_rows(self, excess: Array) -> Array:
        """Return by how much the general rows exceed their limits, and keep their derivatives."""
        form = self.form
        n = form.n
        values: Array = form.rows @ self.w + form.excess_rows @ excess - form.rhs
        self.jacobian = form.rows.copy()
        self.risks = []
        for row, function, unit, is_perspective in form.curves:
            multiple = self.w[n] if is_perspective else 1.0
            x = self.w[:n] / multiple
            risk = function(x)
            self.risks.append(risk)
            values[row] += multiple * risk.value / unit
            self.jacobian[row, :n] += risk.gradient / unit
            if is_perspective:
                self.jacobian[row, n] += (risk.value - risk.gradient @ x) / unit
        return values

    def _update_residuals(self) -> None:
        """Compute the residuals of the Karush-Kuhn-Tucker conditions, and the duality gap."""
        form = self.form
        m = form.n_rows
        s = self.s
        z = self.z
        self._linearize_entropy(z)
        self.complementarity = s * z
        self.gap = float(self.complementarity[form.n_logs :].sum())
        self.primal_residual = form.multiply(self.w) + s[:m] - form.h
        self.primal_residual[form.hinges] -= s[self.excesses][form.owners]
        self.row_residual = self._evaluate_rows(s[self.excesses])[1:]
        self.row_residual[form.n_equalities :] += s[self.inequalities]
        self.multipliers = np.concatenate([self.y, z[self.inequalities]])
        self.dual_residual = self.multipliers @ self.jacobian + form.multiply_transpose(z[:m])
        self.dual_residual[self.fixed] = 0
        self.excess_residual = self.multipliers @ form.excess_rows
        self.excess_residual -= form.groups.total(z[:m])[form.hinges] + z[self.excesses]

    def solution(self) -> Solution:
        """Return the current point, with the largest of its residuals as its error."""
        form = self.form
        primal_residual = self.primal_residual.copy() if form.entropic else self.primal_residual
        for _, span, _ in form.entropic:  # the log of a vanishing multiplier never settles
            primal_residual[span] *= self.z[span]
        residuals = (
            primal_residual,
            self.row_residual,
            self._scaled_dual_residual(),
            self.excess_residual * self.excess_sizes,
            (self.complementarity[: form.n_logs] - form.budgets) / np.sqrt(form.budgets),
            [self.gap],
        )
        error = float(np.abs(np.concatenate(residuals)).max())
        scenario_weights = self.z[form.n_thin : form.n_rows] / self.multipliers[form.risk_row]
        return Solution(self.w[: form.n], scenario_weights, error)

    def step(self, is_short: bool) -> bool:
        """Take one step. Return False if the point has run off, or no matrix can be factorized."""
        is_finite = np.isfinite(self.dual_residual).all()  # an exact hedge has no gradient
        if not (is_finite and np.abs(self.w).max() < _RUNAWAY and self._factorize()):
            return False
        if is_short:
            dw, dy, ds, dz = self._direction(self._centering(self.gap / self.total_weight / 3))
            primal_length = dual_length = min(self._step_lengths(ds, dz, _SHORT_STEP))
        else:
            dw, dy, ds, dz = self._direction(self._predict())
            margin = min(max(self.gap, _MIN_MARGIN), _MAX_MARGIN)
            primal_length, dual_length = self._step_lengths(ds, dz, 1 - margin)
        self.w = self.w + primal_length * dw
        self.s = self.s + primal_length * ds
        self.y[1:] += dual_length * dy
        self.z = self.z + dual_length * dz
        self._update_residuals()
        return True

    def _centering(self, mu: float) -> Array:
        """Return the change that takes each s z to the central path at `mu`.

        A logarithm's s z goes to its budget, but a tiny budget is approached gradually.
        """
        k = self.form.n_logs
        budgets = self.form.budgets
        target: Array = mu * self.path_weights
        if k:
            target[:k] = np.maximum(target[:k], budgets) if mu > _LATE_MU else budgets
        target -= self.complementarity
        return target

    def _predict(self) -> Array:
        """Return the change in s z to aim at, by Mehrotra's predictor and corrector."""
        _, _, ds, dz = self._direction(self._centering(0.0))
        primal_length, dual_length = self._step_lengths(ds, dz, 1.0)
        k = self.form.n_logs
        affine_gap = float((self.s + primal_length * ds)[k:] @ (self.z + dual_length * dz)[k:])
        sigma = min(affine_gap / (self.gap or 1), 1) ** 3
        mu = max(sigma * self.gap, _TARGET_ERROR / 10) / self.total_weight
        # After a very short predictor step, the full correction would overshoot.
        damping = 1 if min(primal_length, dual_length) > 0.1 else primal_length * dual_length
        return self._centering(mu) - damping * ds * dz

    def _factorize(self) -> bool:
        """Eliminate the slacks, the excesses and G's multipliers, and factorize what is left.

        A row of G then adds its stiffness to the curvature along it. That is z / s for a bound.
        For a hinge, the s / z of the row and of its excess add up, like two springs in series.
        Rows that share an excess are first merged into one.
        """
        form = self.form
        n = form.n
        self.s_over_z = self.s / self.z
        softness = self.s_over_z[: form.n_rows].copy()
        for _, span, column in form.entropic:
            softness[span] += max(self.w[column], 0) / self.z[span]
        groups = form.groups
        softness = groups.merge(softness)
        own_softness = softness[form.hinges].copy()
        softness[form.hinges] += self.s_over_z[self.excesses]
        self.stiffness = 1 / softness
        # The part of a move of G w that goes into the excess, and the excess's own softness.
        self.passed = self.s_over_z[self.excesses] * self.stiffness[form.hinges]
        self.excess_softness = own_softness * self.passed

        k = form.n_variables - n
        border = np.empty((k + len(form.rows) - 1, form.n_variables))
        for row, coefficients in enumerate(form.extra_columns):
            forces = groups.share(self.stiffness * groups.mean(coefficients))
            border[row] = form.multiply_transpose(forces)
        border[k:] = self.jacobian[1:]
        through_excess = np.zeros(len(softness))
        for row in form.hinged_rows:
            through_excess[form.hinges] = self.passed * form.excess_rows[row + 1]
            border[k + row] += form.multiply_transpose(groups.share(through_excess))
        terms = self._curvature(border)
        if form.envelopes:
            rows, stiffness = groups.curvature(form.losses, self.stiffness[form.n_thin :])
            terms.append((1.0, LowRank(0, rows, stiffness)))

        corner = np.zeros((len(border), len(border)))
        corner[:, :k] = border[:, n:]
        corner[:k, k:] = border[k:, n:].T
        if form.hinged_rows:
            excess_rows = form.excess_rows[1:]
            corner[k:, k:] = -(excess_rows * self.excess_softness) @ excess_rows.T
        first = k + form.n_equalities
        corner.flat[first * (len(corner) + 1) :: len(corner) + 1] -= self.s_over_z[
            self.inequalities
        ]
        diagonal = form.sum_by_column(form.signs**2 * self.stiffness[: form.n_thin])[:n]
        diagonal[self.fixed] = _RIGID
        return self.system.factorize(diagonal, terms, border[:, :n], corner)

    def _curvature(self, border: Array) -> list[tuple[float, Matrix]]:
        """Return the curves' Hessians with their multipliers. The part for t goes to the border."""
        n = self.form.n
        terms = []
        for curve, risk in zip(self.form.curves, self.risks, strict=True):
            hessian = risk.hessian() if risk.hessian else LowRank(0, np.empty((0, n)))
            weight = self.multipliers[curve.row] / curve.unit
            if curve.is_perspective:
                weight /= self.w[n]
                x = self.w[:n] / self.w[n]
                product = weight * (hessian @ x)
                border[0, :n] -= product
                border[0, n] += product @ x
            terms.append((weight, hessian))
            if self.drift is not None and curve.row == self.form.risk_row:
                terms.append((weight, self._damping(risk, self.drift)))
        return terms

    def _damping(self, risk: Risk, drift: Array) -> LowRank:
        """Return the curvature that a homogeneous risk lacks along x, and that its square has.

        Far from the optimum the square is the better model. The damping fades with the distance.
        """
        spread = risk.value + float(drift @ self.w[: self.form.n])
        distance = self.gap + float(np.abs(self._scaled_dual_residual()).sum())
        damping = min(max(distance, _MIN_DAMPING), 1) / spread if spread > 0 else 0
        return LowRank(0, (risk.gradient + drift)[None], damping)

    def _scaled_dual_residual(self) -> Array:
        return np.asarray(self.dual_residual * np.maximum(np.abs(self.w), self.typical_sizes))

    def _direction(self, change: Array) -> tuple[Array, Array, Array, Array]:
        """Return Newton's dw, dy, ds, dz, which remove the residuals and add `change` to s z."""
        form = self.form
        n = form.n
        hinges = form.hinges
        slack_change = change / self.z
        row_shift = slack_change[: form.n_rows] + self.primal_residual
        shift = form.groups.mean(row_shift)
        shift[hinges] -= slack_change[self.excesses]
        force = self.stiffness * shift
        force[hinges] += self.passed * self.excess_residual
        rhs = -self.dual_residual - form.multiply_transpose(form.groups.share(force, row_shift))
        row_rhs = -self.row_residual
        row_rhs[form.n_equalities :] -= slack_change[self.inequalities]
        if form.hinged_rows:
            excess_change = slack_change[self.excesses] + self.passed * shift[hinges]
            excess_change -= self.excess_softness * self.excess_residual
            row_rhs -= form.excess_rows[1:] @ excess_change

        dx, others = self.system.solve(rhs[:n], np.concatenate([rhs[n:], row_rhs]))
        dx[self.fixed] = 0
        dw = np.concatenate([dx, others[: form.n_variables - n]])
        dy = others[form.n_variables - n :]
        cap_change = dy @ form.excess_rows[1:]
        moves = form.multiply(dw)
        dz = self.stiffness * form.groups.mean(moves) + force
        dz[hinges] += self.passed * cap_change
        of_excesses = cap_change + self.excess_residual - dz[hinges]
        dz = form.groups.share(dz, moves + row_shift)
        dz = np.concatenate([dz, of_excesses, dy[form.n_equalities :]])
        return dw, dy[: form.n_equalities], slack_change - self.s_over_z * dz, dz

    def _step_lengths(self, ds: Array, dz: Array, fraction: float) -> tuple[float, float]:
        """Return primal and dual lengths, at most 1, that go this fraction of the way to zero."""
        primal = fraction / max(-float((ds / self.s).min(initial=0)), fraction)
        dual = fraction / max(-float((dz / self.z).min(initial=0)), fraction)
        if self.is_linear:
            return primal, dual
        common = min(primal, dual)  # only a linear program can take two lengths
        return common, common
