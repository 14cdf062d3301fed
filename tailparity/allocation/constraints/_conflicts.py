"""Linear programs over a region: whether it holds any portfolio, and how far it reaches."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from tailparity._core.errors import NoSolutionError
from tailparity._core.labels import listing
from tailparity._core.types import Array
from tailparity.allocation._solvers.interior import ACCEPTED, Program, solve
from tailparity.allocation.constraints._region import Region

_SLACK = 1e-10  # in weight: limits that miss each other by less are the solvers' to settle
_TRACKING_SLACK = 1e-6  # the same for a volatility, which is the root of what is minimized
_FINEST = 1e-10  # the least tolerance that HiGHS takes
_TIGHT = {"primal_feasibility_tolerance": _FINEST, "dual_feasibility_tolerance": _FINEST}
_NO_MULTIPLIER = 1e-12  # they sum to 1, so this is rounding


class ConflictError(NoSolutionError):
    """It is known that there is no such portfolio."""


def require_room_in_bounds(region: Region) -> None:
    """Refuse bounds that cross, or that cannot sum to the total."""
    crossed, sums = (
        region.lower > region.upper,
        (region.upper.sum(), region.lower.sum(), region.total),
    )
    most, least, total = (region.unit * x for x in sums)
    if crossed.any():
        raise conflict(f"the lower bound of {listing(region.assets[crossed])} is above the upper")
    whole = f"{100 * total:.10g}%"
    if most < total - _SLACK:
        raise conflict(f"the caps sum to {100 * most:.10g}%, and the weights must sum to {whole}")
    if least > total + _SLACK:
        raise conflict(f"the lower bounds sum to {100 * least:.10g}%, which is more than {whole}")


def require_portfolio(region: Region) -> None:
    """Refuse an empty region, naming limits that conflict and of which none can be spared.

    All limits get the same slack, which is then minimized. At a vertex, those that have a
    multiplier are such a set.
    """
    shape, n = region.polyhedron, len(region.assets)
    named = np.arange(len(shape.bounds)) < len(region.limits)
    units = sparse.eye_array(n, len(shape.lower), format="csr")
    floors, caps = (np.flatnonzero(np.isfinite(ends)) for ends in (region.lower, region.upper))
    blocks = [shape.matrix[named], -shape.matrix[shape.equal], -units[floors], units[caps]]
    bounds = [
        shape.bounds[named],
        -shape.bounds[shape.equal],
        -shape.lower[floors],
        shape.upper[caps],
    ]
    elastic = sum(map(len, bounds))
    rows = sparse.vstack([*map(sparse.csr_array, blocks), sparse.csr_array(shape.matrix[~named])])
    slack = np.where(np.arange(rows.shape[0]) < elastic, -1.0, 0.0)
    found = linprog(
        np.append(np.zeros(rows.shape[1]), 1),
        sparse.hstack([rows, sparse.csr_array(slack[:, None])]),
        np.concatenate([*bounds, shape.bounds[~named]]),
        bounds=[(None, None)] * n + [(0, None)] * (rows.shape[1] - n + 1),
        method="highs-ds",
        options=_TIGHT,
    )
    if found.success and found.fun > _SLACK / n:
        names = [limit.name for limit in region.limits]
        names += [limit.name for limit in region.limits if limit.equal]
        names += region.bound_names(np.isfinite(region.lower), np.isfinite(region.upper))
        culprits = np.flatnonzero(found.ineqlin.marginals[:elastic] < -_NO_MULTIPLIER)
        raise conflict(listing(dict.fromkeys(names[i] for i in culprits), most=12))
    if shape.cone:
        _require_room_to_track(region)


def _require_room_to_track(region: Region) -> None:
    tracking, others = region.tracking, replace(region, tracking=None, penalty=0.0)
    assert tracking is not None
    matrix, n = tracking.covariance, len(region.assets)
    program = Program(-matrix @ tracking.benchmark, float(matrix.diagonal().mean()) / n, matrix)
    nearest, _, error = solve(program, others.polyhedron, np.full(n, 1 / n))
    if error < ACCEPTED and tracking.room(nearest) < -_TRACKING_SLACK:
        culprits = listing(others.binding(others.tidied(nearest, np.zeros(n))), most=12)
        least = f"{tracking.error(nearest) * region.unit:.6g}"
        raise conflict(f"{tracking.name}, and {culprits or 'the bounds'}, which need {least}")


def greatest(region: Region, gains: Array) -> float:
    """The highest value of gains'x, less the penalty on turnover. It may be infinite."""
    shape, unit = region.polyhedron, float(np.abs(gains).max()) or 1.0
    if shape.cone:
        n = len(gains)
        weights, _, error = solve(Program(-gains, unit), shape, np.full(n, 1 / n))
        if error < ACCEPTED:
            return float(gains @ weights) - region.penalty * region.turnover(weights)
        require_portfolio(region)
    found = linprog(
        (shape.cost - np.pad(gains, (0, len(shape.cost) - len(gains)))) / unit,
        shape.matrix[~shape.equal],
        shape.bounds[~shape.equal],
        shape.matrix[shape.equal],
        shape.bounds[shape.equal],
        np.column_stack([shape.lower, shape.upper]),
        options=_TIGHT,
    )
    if not found.success:
        require_portfolio(region)
        return np.inf
    weights = found.x[: len(gains)]
    return float(gains @ weights) - region.penalty * region.turnover(weights)


def conflict(limits: str) -> ConflictError:
    """The error that names them."""
    return ConflictError(f"The constraints conflict: {limits}. Relax one of these.")
