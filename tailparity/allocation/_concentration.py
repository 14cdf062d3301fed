"""Indices of concentration, for weights or for risk shares."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import entr, logsumexp

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import ByAsset

MIN_POSITION = 1e-8  # the least weight that counts as a position, as in Veliu's thesis


def concentration(values: ByAsset, *, order: float = 2, normalized: bool = False) -> pd.Series:
    """Compute indices of the concentration of weights or of risk shares.

    Each is a function of p, the n absolute values scaled to sum to 1.

    Parameters
    ----------
    values : sequence, dict or pandas.Series
    order : float, default 2
        The order of the Hannah-Kay index. A higher one gives the largest values more weight.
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

    References
    ----------
    Veliu, "The Risk Parity approach to Portfolio Construction".

    Examples
    --------
    >>> concentration([0.5, 0.5, 0, 0])[["herfindahl", "gini", "effective_number"]].tolist()
    [0.5, 0.5, 2.0]
    """
    order = checks.positive(order, "order")
    normalized = checks.flag(normalized, "normalized")
    if isinstance(values, Mapping):
        values = list(values.values())
    sizes = np.abs(labels.floats(values, "values"))
    if sizes.ndim != 1 or not np.isfinite(sizes).all() or not sizes.any():
        raise InputError("values must be one finite number for each asset, and not all zero.")
    n = len(sizes)
    p = np.sort(sizes / sizes.sum())
    herfindahl = float(p @ p)
    entropy = float(entr(p).sum())
    if order == 1:  # the limit of the formula
        hannah_kay = np.exp(-entropy)
    else:
        hannah_kay = np.exp(logsumexp(order * np.log(p[p > 0])) / (order - 1))
    indices = {
        "herfindahl": herfindahl,
        "entropy": entropy,
        "hannah_kay": hannah_kay,
        "gini": float(p @ np.arange(1 - n, n, 2)) / n,  # the sum over pairs, for sorted p
        "effective_number": 1 / herfindahl,
        "holdings": (p > MIN_POSITION).sum(),
    }
    if normalized and n > 1:
        indices["herfindahl"] = (n * herfindahl - 1) / (n - 1)
        indices["entropy"] /= np.log(n)
        indices["gini"] *= n / (n - 1)
    return pd.Series(indices, dtype=float)
