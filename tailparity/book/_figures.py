"""The risk of positions under a law: in all, and by position."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions import JointLaw, covariance_of, shortfalls_after


def tails(laws: Mapping[int, JointLaw], amounts: Array, levels: Sequence[float]) -> pd.DataFrame:
    """VaR and ES, with a row for each horizon and level."""
    rows = []
    for horizon, law in laws.items():
        held = law.portfolio_law(amounts) if amounts.any() else None
        for level in levels:
            risks = (held.value_at_risk(level), held.expected_shortfall(level)) if held else (0, 0)
            rows.append((level, horizon, *map(float, risks)))
    return pd.DataFrame(rows, columns=["level", "horizon", "var", "es"])


def contributions(law: JointLaw, amounts: Array, level: float) -> Array:
    """To ES."""
    if not amounts.any():
        return amounts
    return np.asarray(amounts * law.shortfall_function(1 - level)(amounts).gradient + 0.0)


def covariances(law: JointLaw, amounts: Array) -> tuple[Array, Array]:
    """Of each asset with these positions, and with itself."""
    matrix = covariance_of(law)
    if matrix is None:
        raise InputError(f"The variance of {law} is infinite. Use a family such as nig.")
    return np.asarray(matrix @ amounts), np.asarray(matrix.diagonal())


def what_ifs(law: JointLaw, amounts: Array, level: float) -> dict[str, Array]:
    """For each position: ES without it, the trade in it that leaves the least variance, ES then."""
    together, own = covariances(law, amounts)
    hedges = -np.divide(together, own, out=np.zeros(len(own)), where=own > 0)
    return {
        "es_without": shortfalls_after(law, amounts, -amounts, 1 - level),
        "best_hedge": hedges,
        "es_hedged": shortfalls_after(law, amounts, hedges, 1 - level),
    }
