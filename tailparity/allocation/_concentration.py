"""How much of a whole lies in a few of its parts."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import entr, logsumexp

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import ByAsset

HELD = 1e-8  # the least weight that counts as a position, as in Veliu's thesis


def concentration(values: ByAsset, *, order: float = 2, normalized: bool = False) -> pd.Series:
    """Indices of the concentration of weights or of risk shares.

    They are of p, the n absolute values scaled to sum to 1.

    Parameters
    ----------
    values : sequence, dict or pandas.Series
    order : float, default 2
        Of the Hannah-Kay index. A higher one looks more at the largest parts.
    normalized : bool, default False
        Scale `herfindahl`, `entropy` and `gini` to run from 0 to 1 for any n.

    Returns
    -------
    pandas.Series
        ``herfindahl``, ``sum(p^2)``; Bera and Park's ``entropy``, ``-sum(p log p)``;
        ``hannah_kay``, ``sum(p^order)^(1 / (order - 1))``; ``gini``, ``sum(|p_i - p_j|) / 2n``;
        ``effective_number``, ``1 / sum(p^2)``; and ``holdings``, the count of p above 1e-8.

    See Also
    --------
    minimum_concentration : Spreads risk evenly over factors.

    Examples
    --------
    >>> concentration([0.5, 0.5, 0, 0])[["herfindahl", "gini", "effective_number"]].tolist()
    [0.5, 0.5, 2.0]
    """
    order, normalized = checks.positive(order, "order"), checks.flag(normalized, "normalized")
    sizes = np.abs(
        labels.floats([*values.values()] if isinstance(values, Mapping) else values, "values")
    )
    if sizes.ndim != 1 or not np.isfinite(sizes).all() or not sizes.any():
        raise InputError("values must be one finite number for each asset, and not all zero.")
    p, n = np.sort(sizes / sizes.sum()), len(sizes)
    squares, entropy = float(p @ p), float(entr(p).sum())
    log_power = -entropy if order == 1 else logsumexp(order * np.log(p[p > 0])) / (order - 1)
    indices = {
        "herfindahl": squares,
        "entropy": entropy,
        "hannah_kay": np.exp(log_power),
        "gini": float(p @ np.arange(1 - n, n, 2)) / n,
        "effective_number": 1 / squares,
        "holdings": (p > HELD).sum(),
    }
    if normalized and n > 1:
        indices["herfindahl"] = (n * squares - 1) / (n - 1)
        indices["entropy"] /= np.log(n)
        indices["gini"] *= n / (n - 1)
    return pd.Series(indices, dtype=float)
