"""The search for portfolios whose factor contributions have given shares or proportions.

The equations have no solution, several, or a continuum, so every search has fixed starts.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.optimize import minimize as general_minimum

from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import PROMISE, Optimum, inverse_scales, meets
from tailparity.allocation._solvers.choice import Solver, minimize, solver_for
from tailparity.allocation._solvers.minimum import projected
from tailparity.allocation._solvers.parity import free_parity
from tailparity.allocation.constraints._region import EXACTLY, Limit, Region
from tailparity.allocation.constraints._shapes import Cone
from tailparity.allocation.factors._loadings import Composed, Loadings
from tailparity.distributions import EllipticalRisk, Matrix, Risk, StructuredRisk

_MOST_TILTS = 6  # factors
_STALLED = 25  # evaluations, which is more than two line searches
UNDEFINED = 1e50  # stands for an infinite share, and can still be squared
_SUM_ROUNDING = 1e-12  # by which budgets that leave no residual may miss a sum of 1
_REDUNDANT = 1e-13  # of the largest variance: a mix with less is a hedge but for rounding
_LEAST_NET = 1e-6  # of the gross weights; a smaller sum cannot be scaled to 1
_NO_TILT = 1e-9  # of a factor's portfolio, which is then the neutral one but for rounding
_NEWTON_REACH = 1e-4  # squared misses from which Newton's method converges
_STILL = 1e-9  # the share by which an objective moves in a search that has stalled
_AIM = 1e-13  # the change of the objective at which SLSQP stops

Differentiable = Callable[[Array], tuple[Array, Array]]  # values, and a row of slopes for each


@dataclass(frozen=True)
class ShareSearch:
    """`chosen` masks the factors whose shares count. If `relative`, they are of their own sum."""

    function: StructuredRisk
    loadings: Loadings
    region: Region
    targets: Array
    chosen: np.ndarray
    relative: bool
    covariance: Matrix | None

    def shares(self, x: Array) -> tuple[Array, Array]:
        """They are infinite where their total is not positive."""
        risk = self.function(x)
        if not np.isfinite(risk.gradient).all():
            return self._undefined(x)
        parts = self.loadings.contributions(x, risk)[self.chosen]
        slopes = self.loadings.jacobian(x, risk)[self.chosen]
        total, of_total = (parts.sum(), slopes.sum(axis=0)) if self.relative else risk[:2]
        if not min(total, risk.value) > 0:
            return self._undefined(x)
        return parts / total, (slopes - np.outer(parts / total, of_total)) / total

    def _undefined(self, x: Array) -> tuple[Array, Array]:
        return np.full(len(self.targets), UNDEFINED), np.zeros((len(self.targets), len(x)))

    def miss(self, x: Array) -> float:
        """The sum of the squared misses, or 0 if the targets are met."""
        misses = self.shares(x)[0] - self.targets
        return 0.0 if np.abs(misses).max() < PROMISE / 2 else float(misses @ misses)

    def separated(self) -> Optimum | None:
        """The separation principle: the least R(x) - sum(b log(A'x)) leaves no residual risk.

        It applies to positive targets for all factors that sum to 1, if the result is allowed.
        """
        b, (n, m) = self.targets, self.loadings.matrix.shape
        usable = solver_for(self.function) is not Solver.LEAST_SQUARES
        if not (usable and len(b) == m and b.min() > 0 and abs(b.sum() - 1) < _SUM_ROUNDING):
            return None
        basis, padded = self.loadings.basis.copy(), np.pad(b, (0, n - m))
        box = np.full(n, np.inf)
        if self.covariance is not None and n > m:  # mixes of redundant assets stay at zero
            variances, axes = np.linalg.eigh(basis[:, m:].T @ self.covariance @ basis[:, m:])
            basis[:, m:] = basis[:, m:] @ axes
            box[m:][variances < _REDUNDANT * self.covariance.diagonal().max()] = 0
        composed = Composed.of(self.function, basis)
        if isinstance(composed, EllipticalRisk) and not composed.location.any():
            found = _by_schur_complement(composed, b, box[m:] > 0)
        else:
            start = inverse_scales(composed, np.sqrt(padded))
            size = float(start @ composed.scales()) / m or 1.0
            found = minimize(composed, Region(self.region.assets, -box, box), start, size * padded)
        x, gradient = basis @ found.weights, np.linalg.solve(basis.T, found.risk.gradient)
        if not (
            meets(found.weights, found.risk, padded) and x.sum() > _LEAST_NET * np.abs(x).sum()
        ):
            return None
        risk = Risk(found.risk.value / x.sum(), gradient.astype(float), None)
        return Optimum(x / x.sum(), risk, True) if self.region.holds(x / x.sum()) else None

    def starts(self) -> Iterator[Array]:
        """Neutral portfolios, and tilts to and from each factor, broad and by one asset."""
        neutral = inverse_scales(self.function, np.ones(len(self.region.assets)))
        yield neutral
        yield np.full(len(neutral), 1 / len(neutral))
        for pure in self.loadings.inverse[self.chosen][:_MOST_TILTS]:
            tilt = pure - pure.sum() * neutral
            if np.abs(tilt).sum() <= _NO_TILT * np.abs(pure).sum():
                continue
            for size in (1.5, -1.5):
                yield neutral + size * tilt / np.abs(tilt).sum()
                yield 0.3 * neutral + 0.7 * (np.arange(len(tilt)) == np.argmax(size * tilt))

    def nearest(self, start: Array) -> Array:
        """A local minimum of the squared misses."""

        def squares(x: Array) -> tuple[float, Array]:
            shares, slopes = self.shares(x)
            misses = shares - self.targets
            return float(misses @ misses), 2 * misses @ slopes

        x = self.inside(smooth_minimum(squares, self.region, self.inside(start)))
        for _ in range(8):  # where the targets can be met, Newton's method lands on them
            miss = self.miss(x)
            if not 0 < miss < _NEWTON_REACH:
                break
            shares, slopes = self.shares(x)
            goals = self.targets - shares + slopes @ x
            rows = [
                Limit("", row, goal, equal=True) for row, goal in zip(slopes, goals, strict=True)
            ]
            landed = projected(x, self.region.with_limits(*rows[self.relative :]))
            if not (self.region.holds(landed) and self.miss(landed) < miss):
                break
            x = landed
        return x

    def inside(self, x: Array) -> Array:
        """The nearest portfolio in the region."""
        return x if self.region.holds(x, EXACTLY) else projected(x, self.region)

    def safer(self, x: Array) -> Array:
        """Downhill in risk among the portfolios that meet the targets."""
        unit = self.function(x).value

        def risk(y: Array) -> tuple[float, Array]:
            value, gradient, _ = self.function(y)
            return value / unit, gradient / unit

        return self.nearest(
            smooth_minimum(risk, self.region, x, self.shares, self.targets, self.targets)
        )


def _by_schur_complement(function: EllipticalRisk, budgets: Array, risky: np.ndarray) -> Optimum:
    """Without means, the residual portfolios hedge the factors' by a regression."""
    m, matrix = len(budgets), np.asarray(function.matrix)
    hedges, kept = np.zeros((len(risky), m)), m + np.flatnonzero(risky)
    hedges[risky] = -np.linalg.solve(matrix[np.ix_(kept, kept)], matrix[kept, :m])
    hedged = np.vstack([np.eye(m), hedges])
    amounts = hedged @ free_parity(Composed.of(function, hedged), budgets, pd.RangeIndex(m)).weights
    return Optimum(amounts, function(amounts), True)


def _remembering(function: Differentiable) -> Differentiable:
    """SciPy asks for the values and the slopes at a point apart."""
    cached = lru_cache(1)(lambda key: function(np.frombuffer(key)))
    return lambda x: cached(x.tobytes())


def _within(cone: Cone, width: int) -> NonlinearConstraint:
    """For the first `width` variables."""

    def excess(at: Array) -> float:
        row, bound, _ = cone.tangent(at[:width])
        return float(row @ at[:width]) - bound

    def slopes(at: Array) -> Array:
        return np.pad(cone.tangent(at[:width])[0], (0, len(at) - width))[None]

    return NonlinearConstraint(excess, -np.inf, 0, slopes)


class _StalledError(Exception):
    """Carries the last point of a search whose objective no longer moves."""


def smooth_minimum(
    objective: Callable[[Array], tuple[float, Array]],
    region: Region,
    start: Array,
    condition: Differentiable | None = None,
    lower: Array | float = 0.0,
    upper: Array | float = np.inf,
) -> Array:
    """SLSQP. `start` holds the weights, and then any variables of the objective's own."""
    region = replace(region, penalty=0.0)
    shape, n = region.polyhedron, len(region.assets)
    own, width = len(start) - n, len(shape.lower)
    seen = np.r_[:n, width : width + own]
    z = np.append(region.lifted(start[:n]), start[n:])

    # SLSQP's first step is the gradient, and a long one can leave the nearest valley.
    unit = max(10 * float(np.linalg.norm(objective(start)[1])), 1)

    def widened(slopes: Array) -> Array:
        result = np.zeros((*slopes.shape[:-1], len(z)))
        result[..., seen] = slopes
        return result

    recent: deque[float] = deque(maxlen=_STALLED)

    def value(at: Array) -> tuple[float, Array]:
        found, slopes = objective(at[seen])
        recent.append(found)
        # Under a condition, the error of an integral can keep SLSQP going long after it arrived.
        still = max(recent) - min(recent) < _STILL * abs(found)
        if condition and len(recent) == _STALLED and still:
            raise _StalledError(at.copy())
        return found / unit, widened(slopes / unit)

    matrix = np.pad(shape.matrix, [(0, 0), (0, own)])
    limits = [
        LinearConstraint(matrix[rows], least, shape.bounds[rows])
        for rows, least in ((shape.equal, shape.bounds[shape.equal]), (~shape.equal, -np.inf))
        if rows.any()
    ]
    if shape.cone:
        limits.append(_within(shape.cone, width))
    if condition:
        condition = _remembering(condition)
        values, slopes = (
            (lambda at: condition(at[seen])[0]),
            (lambda at: widened(condition(at[seen])[1])),
        )
        limits.append(NonlinearConstraint(values, lower, upper, slopes))
    bounds = Bounds(np.append(shape.lower, [-np.inf] * own), np.append(shape.upper, [np.inf] * own))
    options = {"ftol": _AIM / unit, "maxiter": 300}
    try:
        z = general_minimum(
            value, z, jac=True, method="SLSQP", bounds=bounds, constraints=limits, options=options
        ).x
    except _StalledError as stalled:
        (z,) = stalled.args
    return np.asarray(z[:n]) if np.isfinite(z).all() else start[:n]
