"""Whether a region is empty, how far it reaches, and which of its points is nearest.

Linear programs go to HiGHS. A limit on tracking error is not linear, and needs the interior-point
method.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from tailparity._core.errors import NoSolutionError
from tailparity._core.labels import listing
from tailparity._core.types import Array
from tailparity.allocation._region import TOLERANCE, Region, Tracking
from tailparity.allocation._solvers.interior import ACCEPTED_ERROR, solve_program
from tailparity.allocation._solvers.program import Program
from tailparity.distributions import LowRank, Quadratic

_MAX_GAP = 1e-10  # in weight. Constraints that miss each other by less are left to the solvers
_MAX_TRACKING_GAP = 1e-6  # looser, because a volatility is the root of what is minimized
_NO_MULTIPLIER = 1e-12  # the multipliers sum to 1, so this is rounding
_MOST_NAMED = 12  # constraints in one message
# The least tolerances that HiGHS takes.
_HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class ConflictError(NoSolutionError):
    """The problem is proved infeasible, as against a search that failed."""


def conflict_error(constraints: str) -> ConflictError:
    """Return the error that names conflicting constraints."""
    return ConflictError(f"The constraints conflict: {constraints}. Relax one of these.")


def require_consistent_bounds(region: Region) -> None:
    """Refuse bounds that cross, or that keep the weights from summing to the total."""
    is_crossed = region.lower > region.upper
    if is_crossed.any():
        assets = listing(region.assets[is_crossed])
        raise conflict_error(f"the lower bound of {assets} is above the upper")
    highest = region.unit * region.upper.sum()
    lowest = region.unit * region.lower.sum()
    total = region.unit * region.total
    if highest < total - _MAX_GAP:
        raise conflict_error(
            f"the caps sum to {100 * highest:.10g}%, "
            f"and the weights must sum to {100 * total:.10g}%"
        )
    if lowest > total + _MAX_GAP:
        raise conflict_error(
            f"the lower bounds sum to {100 * lowest:.10g}%, which is more than {100 * total:.10g}%"
        )


def require_feasible(region: Region) -> None:
    """Refuse an empty region, and name an irreducible set of constraints that conflict.

    An elastic program relaxes all named constraints by one amount, and minimizes that amount. If
    it stays positive, the constraints with a multiplier at the optimal vertex are such a set.
    """
    _, _, matrix, rhs, is_equality, _ = region.polyhedron.linear_form()
    n_assets = len(region.assets)
    n_variables = matrix.shape[1]
    is_named = np.arange(len(rhs)) < len(region.limits)  # the other rows define the excesses
    identity = sparse.eye_array(n_assets, n_variables, format="csr")
    floors = np.flatnonzero(np.isfinite(region.lower))
    caps = np.flatnonzero(np.isfinite(region.upper))
    blocks = [
        (matrix[is_named], rhs[is_named]),
        (-matrix[is_equality], -rhs[is_equality]),
        (-identity[floors], -region.lower[floors]),
        (identity[caps], region.upper[caps]),
        (matrix[~is_named], rhs[~is_named]),
    ]
    rows = sparse.vstack([block for block, _ in blocks])
    n_elastic = rows.shape[0] - np.count_nonzero(~is_named)
    relaxation = np.where(np.arange(rows.shape[0]) < n_elastic, -1.0, 0.0)
    result = linprog(
        np.append(np.zeros(n_variables), 1),
        sparse.hstack([rows, sparse.csr_array(relaxation[:, None])]),
        np.concatenate([block_rhs for _, block_rhs in blocks]),
        bounds=[(None, None)] * n_assets + [(0, None)] * (n_variables - n_assets + 1),
        method="highs-ds",
        options=_HIGHS_OPTIONS,
    )
    if result.success and result.fun > _MAX_GAP / n_assets:
        names = [limit.name for limit in region.limits]
        names += [limit.name for limit in region.limits if limit.is_equality]
        names += region.bound_names(np.isfinite(region.lower), np.isfinite(region.upper))
        culprits = np.flatnonzero(result.ineqlin.marginals[:n_elastic] < -_NO_MULTIPLIER)
        raise conflict_error(listing(dict.fromkeys(names[i] for i in culprits), _MOST_NAMED))
    if region.tracking and region.polyhedron.ceiling:
        _require_feasible_tracking(region, region.tracking)


def _require_feasible_tracking(region: Region, tracking: Tracking) -> None:
    """Refuse a limit on tracking error that is below the least that the other constraints allow."""
    others = replace(region, tracking=None, costs=0.0)
    covariance = tracking.covariance
    n = len(region.assets)
    unit = float(covariance.diagonal().mean()) / n
    program = Program(np.zeros(n), unit, Quadratic(covariance @ tracking.benchmark, covariance))
    weights, _, error = solve_program(program, others.polyhedron, np.full(n, 1 / n))
    if error < ACCEPTED_ERROR and tracking.slack(weights) < -_MAX_TRACKING_GAP:
        binding = others.binding(others.snap(weights, np.zeros(n)))
        culprits = listing(binding, _MOST_NAMED) or "the bounds"
        least_error = tracking.error(weights) * region.unit
        raise conflict_error(f"{tracking.name}, and {culprits}, which need {least_error:.6g}")


def max_gain(region: Region, gains: Array) -> float:
    """Return the highest gains'x in the region, less the turnover cost. It may be infinite."""
    polyhedron = region.polyhedron
    n = len(gains)
    unit = float(np.abs(gains).max()) or 1.0
    if polyhedron.ceiling:
        weights, _, error = solve_program(Program(-gains, unit), polyhedron, np.full(n, 1 / n))
        if error < ACCEPTED_ERROR:
            return region.net_gain(gains, weights)
        require_feasible(region)
    lower, upper, matrix, rhs, is_equality, cost = polyhedron.linear_form()
    result = linprog(
        (cost - np.pad(gains, (0, len(cost) - n))) / unit,
        matrix[~is_equality],
        rhs[~is_equality],
        matrix[is_equality],
        rhs[is_equality],
        np.column_stack([lower, upper]),
        options=_HIGHS_OPTIONS,
    )
    if not result.success:
        require_feasible(region)
        return np.inf
    return region.net_gain(gains, result.x[:n])


def project(weights: Array, region: Region) -> Array:
    """Return the Euclidean projection of the weights on the region, which must not be empty."""
    n = len(weights)
    distance = Quadratic(weights, LowRank(1, np.empty((0, n))))
    program = Program(np.zeros(n), float(weights @ weights) or 1.0, distance)
    start = weights + TOLERANCE  # no start may be all zeros
    return solve_program(program, region.polyhedron, start).x
