"""Risk factors: their kinds, their names, and the way in which each kind moves."""

from collections.abc import Hashable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from tailparity._core.types import Array

FactorKind: TypeAlias = Literal["price", "currency", "yield", "volatility"]


class Factor(NamedTuple):
    """A market level that instruments depend on, and whose moves a model forecasts.

    Attributes
    ----------
    name : hashable
        A price's column, or as in "USD in EUR", "USD 10Y" and "SPX vol".
    kind : {"price", "currency", "yield", "volatility"}
    subject : hashable
        The column of a price or of a volatility's underlying; otherwise the currency.
    years : float
        A yield's tenor.
    """

    name: Hashable
    kind: FactorKind
    subject: Hashable
    years: float = 0.0

    @property
    def is_additive(self) -> bool:
        """Whether its moves add up over time. Those of a price or a currency compound."""
        return self.kind in ("yield", "volatility")


def describe_move(name: Hashable, kind: str, move: float) -> str:
    """Return a factor's move in words, as in "USD 10Y +25bp" or "SPX -3.1%"."""
    if kind == "yield":
        return f"{name} {1e4 * move:+.0f}bp"
    return f"{name} {np.expm1(move) if kind == 'volatility' else move:+.1%}"


def measure_move(kind: FactorKind, start: Array, end: Array) -> Array:
    """Return a yield's change, a volatility's log change, and otherwise the simple return."""
    if kind == "yield":
        return end - start
    if kind == "volatility":
        return np.asarray(np.log(end / start))
    return end / start - 1
