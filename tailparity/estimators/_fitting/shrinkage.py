"""Shrinking correlations towards zero, which leaves every asset its own variance."""

from numbers import Real

import numpy as np

from tailparity._core.errors import InputError
from tailparity._core.types import Array

Shrinkage = float | str | None


def is_shrunk(shrinkage: Shrinkage) -> bool:
    """Check the option, and say whether it asks for any shrinkage."""
    if shrinkage is None or (isinstance(shrinkage, str) and shrinkage == "ledoit-wolf"):
        return shrinkage is not None
    if isinstance(shrinkage, bool) or not isinstance(shrinkage, Real) or not 0 <= shrinkage <= 1:
        raise InputError(
            f"shrinkage must be 'ledoit-wolf', a number from 0 to 1 or None, not {shrinkage!r}."
        )
    return bool(shrinkage)


def intensity(shrinkage: Shrinkage, deviations: Array) -> float:
    """The share to take off the correlations of the matrix deviations' deviations."""
    if shrinkage != "ledoit-wolf":
        return float(shrinkage or 0)
    from sklearn.covariance import ledoit_wolf_shrinkage

    standardized = deviations / np.sqrt(np.square(deviations).mean(axis=0))
    return float(ledoit_wolf_shrinkage(standardized, assume_centered=True))


def shrink(matrix: Array, share: float) -> Array:
    """The matrix with its off-diagonal entries times 1 - share."""
    return (1 - share) * matrix + np.diag(share * matrix.diagonal()) if share else matrix
