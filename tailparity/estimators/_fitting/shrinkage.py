"""Linear shrinkage of correlations towards zero, which leaves every asset its own variance.

References
----------
Ledoit and Wolf (2004), "A well-conditioned estimator for large-dimensional covariance matrices".
"""

from numbers import Real

import numpy as np

from tailparity._core.errors import InputError
from tailparity._core.types import Array

Shrinkage = float | str | None


def is_shrunk(shrinkage: Shrinkage) -> bool:
    """Check the `shrinkage` option, and return whether it asks for any shrinkage."""
    if shrinkage is None:
        return False
    if isinstance(shrinkage, str) and shrinkage == "ledoit-wolf":
        return True
    if isinstance(shrinkage, bool) or not isinstance(shrinkage, Real) or not 0 <= shrinkage <= 1:
        raise InputError(
            f"shrinkage must be 'ledoit-wolf', a number from 0 to 1 or None, not {shrinkage!r}."
        )
    return bool(shrinkage)


def intensity(shrinkage: Shrinkage, deviations: Array) -> float:
    """Return the shrinkage intensity, from 0 to 1, for the matrix ``deviations.T @ deviations``.

    The Ledoit-Wolf rule sees standardized columns, so that its target is the identity correlation.
    """
    if shrinkage != "ledoit-wolf":
        return float(shrinkage or 0)
    from sklearn.covariance import ledoit_wolf_shrinkage

    standardized = deviations / np.sqrt(np.square(deviations).mean(axis=0))
    return float(ledoit_wolf_shrinkage(standardized, assume_centered=True))


def shrink(matrix: Array, share: float) -> Array:
    """Return the matrix with its off-diagonal entries multiplied by ``1 - share``."""
    if not share:
        return matrix
    return (1 - share) * matrix + np.diag(share * matrix.diagonal())
