"""Newton's equations, with a Hessian that is an array or is kept as a diagonal and rows."""

import numpy as np
from scipy.linalg.lapack import dposv

from tailparity._core.types import Array
from tailparity.distributions import FEW_ASSETS, LowRank, Matrix, Risk

_ACCURACY = 1e-6  # of an iterated solution. Each Newton step then gains six digits or squares them
_MOST_ITERATIONS = 500


def dense_hessian(risk: Risk) -> Array:
    """As an array. It is zero for a risk that is piecewise linear."""
    if risk.hessian is None:
        return np.zeros((len(risk.gradient),) * 2)
    return np.asarray(risk.hessian())


def solve_scaled(matrix: Matrix, scales: Array, extra: Array, right: Array) -> Array | None:
    """Solve (S matrix S + diag(extra)) y = right, or give None if that is not positive definite.

    S is diag(scales). `right` is a vector, or has a column for each problem.
    """
    if isinstance(matrix, LowRank) and len(scales) > FEW_ASSETS:
        columns = np.atleast_2d(right.T)
        found = [_conjugate_gradients(matrix, scales, extra, column) for column in columns]
        solved = [column for column in found if column is not None]
        return np.transpose(solved).reshape(right.shape) if len(solved) == len(found) else None
    system = np.asarray(matrix) * np.outer(scales, scales) + np.diag(extra)
    _, solution, failed = dposv(system, right)
    return None if failed else np.asarray(solution)


def _conjugate_gradients(
    matrix: LowRank, scales: Array, extra: Array, right: Array
) -> Array | None:
    """Preconditioned by `extra`. SciPy's would not say when it meets negative curvature."""
    solution, residual = np.zeros(len(right)), right.copy()
    direction = residual / extra
    size = first = float(residual @ direction)
    for _ in range(_MOST_ITERATIONS):
        if size <= _ACCURACY**2 * first:
            break
        image = scales * (matrix @ (scales * direction)) + extra * direction
        curvature = float(direction @ image)
        if not curvature > 0:
            return None
        solution += size / curvature * direction
        residual -= size / curvature * image
        size, before = float(residual @ (residual / extra)), size
        direction = residual / extra + size / before * direction
    return solution
