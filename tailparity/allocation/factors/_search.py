"""The search for portfolios whose factor contributions have given shares.

The equations may have no solution, several, or a continuum. Where Roncalli and Weisang's separation
principle applies, one convex problem gives a solution. Otherwise SLSQP minimizes the squared errors
of the shares from fixed starts, so that every run gives the same result.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import optimize

from tailparity._core.types import Array
from tailparity.allocation._polyhedron import LinearForm
from tailparity.allocation._region import ROUNDING, Limit, Region
from tailparity.allocation._solvers.answers import (
    SHARE_TOLERANCE,
    Optimum,
    inverse_scale_start,
    meets_budgets,
)
from tailparity.allocation._solvers.budgeting import solve_unconstrained
from tailparity.allocation._solvers.feasibility import project
from tailparity.allocation._solvers.minimize import Solver, choose_solver, minimize
from tailparity.allocation.factors._loadings import Loadings, change_basis
from tailparity.distributions import EllipticalRisk, Matrix, Risk, StructuredRisk

Index = Literal["herfindahl", "gini", "entropy"]
VectorFunction: TypeAlias = Callable[[Array], tuple[Array, Array]]  # its values and its Jacobian

_UNDEFINED = 1e50  # stands for an infinite share, and can still be squared
_REDUNDANT = 1e-13  # of the largest variance. A mix with less is an exact hedge but for rounding
_MIN_NET = 1e-6  # of the gross weights. A smaller sum cannot be scaled to 1
_SMALL_SHARE = 1e-4  # below it, p log p goes on as a parabola, so that negative shares have a cost

_MAX_TILTED_FACTORS = 6
_TILT = 1.5  # the gross size of a start's tilt to or from a factor
_NO_TILT = 1e-9  # of a factor's portfolio, which is then the neutral one but for rounding
_NEWTON_REACH = 1e-4  # the squared error from which Newton's method converges
_MAX_NEWTON_STEPS = 8

_SLSQP_TOLERANCE = 1e-13  # the change of the objective at which it stops
_MAX_SLSQP_STEPS = 300
_STALL_WINDOW = 25  # evaluations, which is more than two line searches
_STALL_CHANGE = 1e-9  # the fraction by which the objective moves in a search that has stalled


@dataclass(frozen=True)
class ShareSearch:
    """The search for a portfolio in `region` whose factors' risk shares equal `targets`.

    Only the factors in the mask `is_counted` have a target. Their shares are of the whole risk, or,
    if `is_relative`, of the sum of their own contributions.
    """

    function: StructuredRisk
    loadings: Loadings
    region: Region
    targets: Array
    is_counted: np.ndarray
    is_relative: bool

    def solve_by_separation(self, covariance: Matrix | None) -> Optimum | None:
        """Minimize R(x) - sum(b log(A'x)), which meets the targets b and leaves no residual risk.

        Return None unless all factors have positive targets that sum to 1, and the result is
        feasible.
        """
        n, m = self.loadings.matrix.shape
        b = self.targets
        if choose_solver(self.function) is Solver.LEAST_SQUARES:
            return None
        if not (len(b) == m and b.min() > 0 and abs(b.sum() - 1) < ROUNDING):
            return None
        # The variables are the exposures, and then the amounts of portfolios that have none.
        basis, is_free = self._separating_basis(covariance)
        function = change_basis(self.function, basis)
        budgets = np.pad(b, (0, n - m))
        if isinstance(function, EllipticalRisk) and not function.location.any():
            amounts, risk, _ = _hedge_and_budget(function, b, is_free[m:])
        else:
            start = inverse_scale_start(function, np.sqrt(budgets))
            t = float(start @ function.scales()) / m or 1.0
            bounds = np.where(is_free, np.inf, 0)
            region = Region(self.region.assets, -bounds, bounds)
            amounts, risk, _ = minimize(function, region, start, t * budgets)
        x = basis @ amounts
        net = x.sum()
        if not (meets_budgets(amounts, risk, budgets) and net > _MIN_NET * np.abs(x).sum()):
            return None
        if not self.region.contains(x / net):
            return None
        gradient = np.linalg.solve(basis.T, risk.gradient).astype(float)
        return Optimum(x / net, Risk(risk.value / net, gradient), True)

    def _separating_basis(self, covariance: Matrix | None) -> tuple[Array, np.ndarray]:
        """Return the basis, and a mask of its columns that may be held.

        A mix of redundant assets has neither exposure nor variance, and must stay at zero.
        """
        n, m = self.loadings.matrix.shape
        basis = self.loadings.basis.copy()
        is_free = np.ones(n, dtype=bool)
        if covariance is not None and n > m:
            variances, axes = np.linalg.eigh(basis[:, m:].T @ covariance @ basis[:, m:])
            basis[:, m:] = basis[:, m:] @ axes
            is_free[m:] = variances >= _REDUNDANT * covariance.diagonal().max()
        return basis, is_free

    def solve_from(self, start: Array) -> Optimum | None:
        """Return the local solution that these weights lead to, if its shares are defined."""
        return self._choose([self._fit_shares(start)])

    def match_budgets(self) -> Optimum | None:
        """Return the best local solution from all starts, if its shares are defined."""
        candidates = sorted(map(self._fit_shares, self._starts()), key=self._rank)
        n, m = self.loadings.matrix.shape
        if self.function.smooth and n > m + 1:  # the exact solutions then form a continuum
            exact = [x for x in candidates[:2] if not self._squared_error(x)]
            candidates += map(self._lower_risk, exact)
        return self._choose(candidates)

    def minimize_index(self, index: Index) -> Optimum | None:
        """Return the least concentrated portfolio that is found, if its shares are defined.

        For equal targets, the squared error is the Herfindahl index less a constant. The other two
        indices start from its three best local minima.
        """
        candidates = sorted(map(self._fit_shares, self._starts()), key=self._squared_error)
        if index == "herfindahl" or not self._squared_error(candidates[0]):
            return self._choose(candidates)
        improve = self._minimize_gini if index == "gini" else self._maximize_entropy
        improved = [self._make_feasible(improve(x)) for x in candidates[:3]]

        def concentration(x: Array) -> float:
            shares, _ = self._shares(x)
            if index == "gini":
                return float(np.abs(np.subtract.outer(shares, shares)).sum())
            return _negative_entropy(shares)[0]

        return self._choose([min(improved + candidates, key=concentration)])

    def _choose(self, candidates: list[Array]) -> Optimum | None:
        x = min(candidates, key=self._rank)
        return None if self._squared_error(x) > _UNDEFINED else Optimum(x, self.function(x), True)

    def _rank(self, x: Array) -> tuple[bool, float, bool, float]:
        """Return a key that sorts by feasibility, then error, positive exposures, and low risk."""
        exposures = (x @ self.loadings.matrix)[self.is_counted]
        error = float(f"{self._squared_error(x):.7g}")  # so that near ties are ties
        return not self.region.contains(x), error, not (exposures > 0).all(), self.function(x).value

    def _shares(self, x: Array) -> tuple[Array, Array]:
        """Return the counted factors' shares and their Jacobian. They need a positive total."""
        risk = self.function(x)
        if not np.isfinite(risk.gradient).all():
            return self._undefined_shares()
        contributions = self.loadings.contributions(x, risk)[self.is_counted]
        jacobian = self.loadings.jacobian(x, risk)[self.is_counted]
        total = contributions.sum() if self.is_relative else risk.value
        total_gradient = jacobian.sum(axis=0) if self.is_relative else risk.gradient
        if not min(total, risk.value) > 0:
            return self._undefined_shares()
        shares = contributions / total
        return shares, (jacobian - np.outer(shares, total_gradient)) / total

    def _undefined_shares(self) -> tuple[Array, Array]:
        m = len(self.targets)
        return np.full(m, _UNDEFINED), np.zeros((m, len(self.region.assets)))

    def _squared_error(self, x: Array) -> float:
        """Return the sum of the shares' squared errors, or exactly 0 if the targets are met."""
        errors = self._shares(x)[0] - self.targets
        return 0.0 if np.abs(errors).max() < SHARE_TOLERANCE / 2 else float(errors @ errors)

    def _starts(self) -> Iterator[Array]:
        """Yield two neutral portfolios, then broad and one-asset tilts to and from each factor."""
        n = len(self.region.assets)
        neutral = inverse_scale_start(self.function, np.ones(n))
        yield neutral
        yield np.full(n, 1 / n)
        for factor_portfolio in self.loadings.inverse[self.is_counted][:_MAX_TILTED_FACTORS]:
            tilt = factor_portfolio - factor_portfolio.sum() * neutral  # which sums to 0
            if np.abs(tilt).sum() <= _NO_TILT * np.abs(factor_portfolio).sum():
                continue
            for size in (_TILT, -_TILT):
                yield neutral + size * tilt / np.abs(tilt).sum()
                leading_asset = np.arange(n) == np.argmax(size * tilt)
                yield 0.3 * neutral + 0.7 * leading_asset

    def _make_feasible(self, x: Array) -> Array:
        return x if self.region.contains(x, ROUNDING) else project(x, self.region)

    def _fit_shares(self, start: Array) -> Array:
        """Return a local minimum of the shares' squared error."""

        def objective(x: Array) -> tuple[float, Array]:
            shares, jacobian = self._shares(x)
            errors = shares - self.targets
            return float(errors @ errors), 2 * errors @ jacobian

        x = minimize_slsqp(objective, self.region, self._make_feasible(start))
        return self._polish(self._make_feasible(x))

    def _polish(self, x: Array) -> Array:
        """Meet targets that are within reach exactly, by Newton's method within the region."""
        for _ in range(_MAX_NEWTON_STEPS):
            error = self._squared_error(x)
            if not 0 < error < _NEWTON_REACH:
                break
            shares, jacobian = self._shares(x)
            rhs = self.targets - shares + jacobian @ x
            equations = [
                Limit("", row, value, is_equality=True)
                for row, value in zip(jacobian, rhs, strict=True)
            ]
            if self.is_relative:  # the shares sum to 1, so the others imply the first
                del equations[0]
            new_x = project(x, self.region.with_limits(*equations))
            if not (self.region.contains(new_x) and self._squared_error(new_x) < error):
                break
            x = new_x
        return x

    def _lower_risk(self, start: Array) -> Array:
        """Return a local minimum of the risk among the portfolios that meet the targets."""
        unit = self.function(start).value

        def objective(x: Array) -> tuple[float, Array]:
            value, gradient, _ = self.function(x)
            return value / unit, gradient / unit

        x = minimize_slsqp(objective, self.region, start, self._shares, self.targets, self.targets)
        return self._fit_shares(x)

    def _maximize_entropy(self, start: Array) -> Array:
        """Return a local maximum of the shares' entropy."""

        def objective(x: Array) -> tuple[float, Array]:
            shares, jacobian = self._shares(x)
            value, gradient_in_shares = _negative_entropy(shares)
            return value, gradient_in_shares @ jacobian

        return minimize_slsqp(objective, self.region, start)

    def _minimize_gini(self, start: Array) -> Array:
        """Return a local minimum of the shares' Gini index.

        Each pair of factors gets a variable that is at least the absolute difference of their
        shares. The sum of these is minimized, which removes the kinks.
        """
        n = len(start)
        factors = np.eye(len(self.targets))
        first, second = np.triu_indices(len(factors), 1)
        differencing = factors[first] - factors[second]  # (n_pairs, n_factors)
        identity = np.eye(len(differencing))
        cost = np.append(np.zeros(n), np.ones(len(differencing)))

        def slacks(z: Array) -> tuple[Array, Array]:
            shares, share_jacobian = self._shares(z[:n])
            differences = differencing @ shares
            jacobian = differencing @ share_jacobian
            values = np.append(z[n:] - differences, z[n:] + differences)
            return values, np.block([[-jacobian, identity], [jacobian, identity]])

        extended = np.append(start, np.abs(differencing @ self._shares(start)[0]))
        return minimize_slsqp(lambda z: (float(cost @ z), cost), self.region, extended, slacks)


def _negative_entropy(shares: Array) -> tuple[float, Array]:
    """Return sum(p log p) and its gradient, continued as a parabola for small or negative p."""
    floored = np.maximum(shares, _SMALL_SHARE)
    shortfall = shares - floored
    slopes = np.log(floored) + 1
    parabola = shortfall @ shortfall / _SMALL_SHARE / 2
    value = floored @ np.log(floored) + slopes @ shortfall + parabola
    return float(value), slopes + shortfall / _SMALL_SHARE


def _hedge_and_budget(function: EllipticalRisk, budgets: Array, is_free: np.ndarray) -> Optimum:
    """Solve the separated problem for a volatility, whose variables begin with the exposures.

    A regression hedges each factor portfolio with the portfolios that have no exposure, those in
    the mask `is_free`. Risk budgeting over the hedged factor portfolios is then all that is left.
    """
    m = len(budgets)
    matrix = np.asarray(function.matrix)
    free = m + np.flatnonzero(is_free)
    hedges = np.zeros((len(is_free), m))
    hedges[is_free] = -np.linalg.solve(matrix[np.ix_(free, free)], matrix[free, :m])
    hedged = np.vstack([np.eye(m), hedges])
    exposures = solve_unconstrained(change_basis(function, hedged), budgets, pd.RangeIndex(m))
    amounts = hedged @ exposures.weights
    return Optimum(amounts, function(amounts), True)


class _StalledError(Exception):
    """Stops SLSQP when its objective no longer moves. Its argument is the last point."""


def minimize_slsqp(
    objective: Callable[[Array], tuple[float, Array]],
    region: Region,
    start: Array,
    constraint: VectorFunction | None = None,
    lower: Array | float = 0.0,
    upper: Array | float = np.inf,
) -> Array:
    """Return the weights at a local minimum in the region, with lower <= constraint <= upper.

    `start` holds the weights, and then any extra variables that the two functions take. SLSQP also
    sees the region's auxiliary variables, which lie between those two parts.
    """
    region = region.without_penalty()
    polyhedron = region.polyhedron
    n = len(region.assets)
    n_extra = len(start) - n
    z = np.append(polyhedron.lift(start[:n]), start[n:])
    visible = np.r_[:n, len(z) - n_extra : len(z)]  # all but the auxiliaries

    # SLSQP's first step is the gradient, and a long one can leave the nearest valley.
    unit = max(10 * float(np.linalg.norm(objective(start)[1])), 1)

    def pad_derivatives(derivatives: Array) -> Array:
        padded = np.zeros((*derivatives.shape[:-1], len(z)))
        padded[..., visible] = derivatives
        return padded

    recent: deque[float] = deque(maxlen=_STALL_WINDOW)

    def scaled_objective(point: Array) -> tuple[float, Array]:
        value, gradient = objective(point[visible])
        recent.append(value)
        # Under a constraint, the error of an integral can keep SLSQP going long after it arrived.
        is_flat = max(recent) - min(recent) < _STALL_CHANGE * abs(value)
        if constraint and len(recent) == _STALL_WINDOW and is_flat:
            raise _StalledError(point.copy())
        return value / unit, pad_derivatives(gradient / unit)

    form = polyhedron.linear_form()
    constraints = _scipy_constraints(form, n_extra)
    if polyhedron.ceiling:
        constraints.append(_ceiling_constraint(polyhedron.ceiling, n))
    if constraint:
        evaluate = _cache_last(constraint)  # SciPy asks for the values and the Jacobian apart
        nonlinear = optimize.NonlinearConstraint(
            lambda point: evaluate(point[visible])[0],
            lower,
            upper,
            lambda point: pad_derivatives(evaluate(point[visible])[1]),
        )
        constraints.append(nonlinear)
    no_bound = np.full(n_extra, np.inf)
    bounds = np.append(form.lower, -no_bound), np.append(form.upper, no_bound)
    try:
        end = optimize.minimize(
            scaled_objective,
            z,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(*bounds),
            constraints=constraints,
            options={"ftol": _SLSQP_TOLERANCE / unit, "maxiter": _MAX_SLSQP_STEPS},
        ).x
    except _StalledError as stalled:
        (end,) = stalled.args
    return np.asarray(end[:n]) if np.isfinite(end).all() else start[:n]


def _cache_last(function: VectorFunction) -> VectorFunction:
    cached = lru_cache(1)(lambda key: function(np.frombuffer(key)))
    return lambda x: cached(x.tobytes())


def _scipy_constraints(form: LinearForm, n_extra: int) -> list[object]:
    """Return a linear form's rows for SciPy, with `n_extra` variables after its own."""
    matrix = np.pad(form.matrix.toarray(), [(0, 0), (0, n_extra)])
    is_equality = form.is_equality
    constraints: list[object] = []
    if is_equality.any():
        rhs = form.rhs[is_equality]
        constraints.append(optimize.LinearConstraint(matrix[is_equality], rhs, rhs))
    if not is_equality.all():
        rhs = form.rhs[~is_equality]
        constraints.append(optimize.LinearConstraint(matrix[~is_equality], -np.inf, rhs))
    return constraints


def _ceiling_constraint(ceiling: Callable[[Array], Risk], n_assets: int) -> object:
    """Return ceiling(x) <= 0 for SciPy, as a constraint on the first `n_assets` variables."""

    def jacobian(point: Array) -> Array:
        return np.pad(ceiling(point[:n_assets]).gradient, (0, len(point) - n_assets))[None]

    return optimize.NonlinearConstraint(lambda z: ceiling(z[:n_assets]).value, -np.inf, 0, jacobian)
