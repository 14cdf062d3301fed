"""A convex program for the interior-point method, and its standard form as arrays."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.allocation._polyhedron import Polyhedron
from tailparity.allocation._solvers.row_groups import RowGroups, SingleRows
from tailparity.distributions import Envelope, Risk


class RiskLimit(NamedTuple):
    """The constraint linear'x + a program's risk <= bound. `unit` is about that risk's size."""

    linear: Array
    bound: float
    unit: float


class Program(NamedTuple):
    """The objective linear'x + risk(x) - sum(|budgets| log|x|), with risk = smooth + envelopes.

    With a `limit`, the risk is in that constraint, and not in the objective. `unit` is about the
    size of the objective, and scales every tolerance.
    """

    linear: Array
    unit: float
    smooth: Callable[[Array], Risk] | None = None  # convex
    envelopes: Sequence[Envelope] = ()
    budgets: Array | None = None  # with the signs of the positions; 0 for no logarithm
    limit: RiskLimit | None = None
    drift: Array | None = None  # the location of a homogeneous `smooth`, whose steps are damped


class _Curve(NamedTuple):
    """A smooth convex function that is added to one of the rows, divided by its unit."""

    row: int
    function: Callable[[Array], Risk]
    unit: float
    is_perspective: bool = False  # whether the row has t f(x / t) for f(x), with t the multiple


class StandardForm:
    """A program on a polyhedron, as arrays in units of the program's unit.

    The variables w are the n weights and then the extras: any multiple t of a homogenized
    polyhedron, the envelopes' thresholds, and their temperatures.

    G w <= h holds the logarithms, the bounds, and then the hinges: the polyhedron's kinks and the
    scenarios. A hinge may be exceeded by its excess e >= 0. G is never formed. Each row before the
    scenarios touches one weight, given by `columns` and `signs`, and the scenarios have `losses`.
    `extra_columns` is the part of G for the extras. The rows of one scenario share their excess.

    The general rows are rows w + excess_rows e + curves(w) <= rhs. The first of them is the
    objective, then come `n_equalities` that hold with equality, and then the inequalities.
    """

    def __init__(self, program: Program, polyhedron: Polyhedron) -> None:
        self.n = len(polyhedron.lower)
        self.envelopes = program.envelopes
        self.is_homogenized = polyhedron.max_multiple is not None
        first_threshold = self.n + self.is_homogenized
        first_temperature = first_threshold + sum(x.normalized for x in self.envelopes)
        self.n_variables = first_temperature + sum(x.prior is not None for x in self.envelopes)
        self.thresholds = range(first_threshold, first_temperature)
        self.temperatures = range(first_temperature, self.n_variables)
        self.risk_unit = program.unit if program.limit is None else program.limit.unit
        self.is_fixed = polyhedron.lower == polyhedron.upper
        self._build_thin_rows(program, polyhedron)
        self._build_scenarios()
        self._group_rows()
        self._build_general_rows(program, polyhedron)

    def _build_thin_rows(self, program: Program, polyhedron: Polyhedron) -> None:
        """Set up G and h for the logarithms, the bounds and the kinks."""
        lower = polyhedron.lower
        upper = polyhedron.upper
        kinks = polyhedron.kinks
        budgets = np.zeros(self.n) if program.budgets is None else program.budgets / program.unit
        logs = np.flatnonzero(budgets)
        # A logarithm already keeps its weight on one side of zero.
        floors = np.flatnonzero((lower > np.where(budgets > 0, 0, -np.inf)) & ~self.is_fixed)
        caps = np.flatnonzero((upper < np.where(budgets < 0, 0, np.inf)) & ~self.is_fixed)
        on_extras = [(column, -1, 0.0) for column in self.temperatures]  # (column, sign, bound)
        if polyhedron.max_multiple is not None:
            on_extras.append((self.n, -1, 0.0))
            if polyhedron.max_multiple < np.inf:
                on_extras.append((self.n, 1, polyhedron.max_multiple))
        unused = np.zeros(len(on_extras), dtype=int)
        self.columns = np.concatenate([logs, unused, floors, caps, kinks.columns])
        sides = np.repeat([0, -1, 1], [len(unused), len(floors), len(caps) + len(kinks.columns)])
        self.signs = np.append(-np.sign(budgets[logs]), sides)
        self.budgets = np.abs(budgets[logs])
        self.n_logs = len(logs)
        self.n_thin = len(self.columns)
        self.n_rows = self.n_thin + sum(len(envelope.returns) for envelope in self.envelopes)
        self.hinges = slice(self.n_thin - len(kinks.columns), self.n_rows)
        self.h = np.zeros(self.n_rows)
        levels = np.concatenate([-lower[floors], upper[caps], kinks.levels])
        self.h[len(logs) + len(unused) : self.n_thin] = levels
        self.extra_columns = np.zeros((self.n_variables - self.n, self.n_rows))
        if self.is_homogenized:
            self.extra_columns[0] = -self.h
            self.h[:] = 0
        for row, (column, sign, bound) in enumerate(on_extras, len(logs)):
            self.extra_columns[column - self.n, row] = sign
            self.h[row] = bound

    def _build_scenarios(self) -> None:
        """Set up the rows of G for the scenarios."""
        edges = np.cumsum([self.n_thin, *(len(envelope.returns) for envelope in self.envelopes)])
        self.spans = [slice(*span) for span in pairwise(edges)]  # each envelope's rows of G
        self.losses = np.vstack([np.empty((0, self.n)), *(x.returns for x in self.envelopes)])
        self.losses /= -self.risk_unit
        self.entropic: list[tuple[Array, slice, int]] = []  # each prior, its rows and temperature
        thresholds = iter(self.thresholds)
        temperatures = iter(self.temperatures)
        for envelope, span in zip(self.envelopes, self.spans, strict=True):
            if envelope.normalized:
                self.extra_columns[next(thresholds) - self.n, span] = -1
            if envelope.prior is not None:
                self.entropic.append((envelope.prior, span, next(temperatures)))

    def _group_rows(self) -> None:
        """Set up the groups of rows of G that share an excess: those of one scenario."""
        counts = [np.ones(len(x.caps), int) if x.sizes is None else x.sizes for x in self.envelopes]
        sizes = np.concatenate([np.ones(self.n_thin, int), *counts])
        self.n_excesses = len(sizes) - self.hinges.start
        self.groups = SingleRows()
        self.owners: np.ndarray | slice = slice(None)  # for each hinge, the number of its excess
        if len(sizes) < self.n_rows:
            self.groups = RowGroups(sizes)
            self.owners = np.repeat(np.arange(self.n_excesses), sizes[self.hinges])

    def _build_general_rows(self, program: Program, polyhedron: Polyhedron) -> None:
        """Set up the objective, the polyhedron's rows and ceiling, and any limit on the risk."""
        n = self.n
        kinks = polyhedron.kinks
        order = np.argsort(~polyhedron.is_equality, kind="stable")
        # A weight that is fixed at a multiple of t moves, so it needs an equality.
        tied = np.flatnonzero(self.is_fixed & (polyhedron.lower != 0) & self.is_homogenized)
        self.is_fixed[tied] = False
        self.n_equalities = len(tied) + int(polyhedron.is_equality.sum())
        linear = slice(1 + len(tied), 1 + len(tied) + len(order))
        m = linear.stop + (polyhedron.ceiling is not None) + (program.limit is not None)
        self.rows = np.zeros((m, self.n_variables))
        self.excess_rows = np.zeros((m, self.n_excesses))
        self.rhs = np.zeros(m)
        self.rows[0, :n] = (program.linear + polyhedron.cost) / program.unit
        self.excess_rows[0, : len(kinks.cost)] = kinks.cost / program.unit
        self.rows[1 + np.arange(len(tied)), tied] = 1
        self.rhs[1 : linear.start] = polyhedron.lower[tied]
        self.rows[linear, :n] = polyhedron.matrix[order]
        self.excess_rows[linear, : len(kinks.cost)] = kinks.matrix[order]
        self.rhs[linear] = polyhedron.rhs[order]
        if self.is_homogenized:
            self.rows[:, n] = -self.rhs
            self.rhs[:] = 0
            self.rhs[linear] = np.where(order == len(order) - 1, -polyhedron.last_slack, 0)

        self.curves = []
        if polyhedron.ceiling is not None:
            self.curves.append(_Curve(linear.stop, polyhedron.ceiling, 1.0, self.is_homogenized))
        self.risk_row = 0
        if program.limit is not None:
            self.risk_row = m - 1
            self.rows[-1, :n] = program.limit.linear / self.risk_unit
            self.rhs[-1] = program.limit.bound / self.risk_unit
        if program.smooth is not None:
            self.curves.append(_Curve(self.risk_row, program.smooth, self.risk_unit))
        entropies = [x.entropy for x in self.envelopes if x.prior is not None]
        self.rows[self.risk_row, n + self.is_homogenized :] = [1] * len(self.thresholds) + entropies
        if self.envelopes:
            caps = np.concatenate([envelope.caps for envelope in self.envelopes])
            self.excess_rows[self.risk_row, len(kinks.cost) :] = caps
        self.is_wide = np.asarray(self.excess_rows.any(axis=1))  # a row with excesses or a curve
        self.hinged_rows = np.flatnonzero(self.is_wide[1:]).tolist()  # counted after the objective
        self.is_wide[[curve.row for curve in self.curves]] = True

    def multiply(self, w: Array) -> Array:
        """Return G w."""
        product: Array = self.signs * w.take(self.columns)
        if self.envelopes:
            product = np.concatenate([product, self.losses @ w[: self.n]])
        if self.n_variables > self.n:
            product += w[self.n :] @ self.extra_columns
        return product

    def multiply_transpose(self, z: Array) -> Array:
        """Return G'z."""
        product = self.sum_by_column(self.signs * z[: self.n_thin])
        if self.envelopes:
            product[: self.n] += z[self.n_thin :] @ self.losses
        if self.n_variables > self.n:
            product[self.n :] = self.extra_columns @ z
        return product

    def sum_by_column(self, values: Array) -> Array:
        """Return for each variable the sum of the values of the thin rows that touch it."""
        return np.bincount(self.columns, values, self.n_variables).astype(float, copy=False)
