"""The seam between laws and measures: risk as a function of the weights.

A law supplies these functions, a measure picks or combines them, and a solver sees nothing else.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.distributions.risk._low_rank import Matrix


class Risk(NamedTuple):
    """A portfolio's risk and its derivatives in the weights.

    Attributes
    ----------
    value : float
    gradient : ndarray, shape (n_assets,)
        NaN where there is none, as at an exact hedge.
    hessian : callable or None
        It takes no argument, and gives a square array or a `LowRank`.
    """

    value: float
    gradient: Array
    hessian: Callable[[], Matrix] | None = None


class RiskFunction(ABC):
    """Risk as a function of the weights, which come as an array in the order of a law's assets.

    Functions can be added, subtracted, and multiplied or divided by numbers. Most need no class
    of their own: see `smooth_risk` and `EllipticalRisk`. A subclass defines ``__call__``.

    Parameters
    ----------
    n_assets : int

    Attributes
    ----------
    convex : bool, default False
        Only if it is true do rules say that a portfolio which they did not find does not exist.
    smooth : bool, default True
        Whether the gradient is continuous.

    Examples
    --------
    >>> law = Gaussian(0, [[0.04, 0], [0, 0.09]])
    >>> both = Volatility().function(law) + 0.5 * law.shortfall_function(0.05)
    >>> round(both([1, 0]).value, 4)
    0.4063
    """

    convex: bool = False
    smooth: bool = True
    __array_ufunc__ = None  # so that a NumPy number times a function is a function

    def __init__(self, n_assets: int) -> None:
        self.n_assets = n_assets

    @abstractmethod
    def __call__(self, weights: Array) -> Risk:
        """The risk at these weights. A Hessian that is left out is found by differences."""

    def __add__(self, other: "RiskFunction") -> "RiskFunction":
        if not isinstance(other, RiskFunction):
            return NotImplemented
        return _combined((1.0, self), (1.0, other))

    def __radd__(self, other: int) -> "RiskFunction":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for `sum`

    def __sub__(self, other: "RiskFunction") -> "RiskFunction":
        return self + -other

    def __neg__(self) -> "RiskFunction":
        return self * -1

    def __mul__(self, multiple: float) -> "RiskFunction":
        return _combined((checks.number(multiple, "The multiple of a risk function"), self))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "RiskFunction":
        if checks.number(divisor, "The divisor of a risk function") == 0:
            raise InputError("A risk function cannot be divided by zero.")
        return self * (1 / divisor)


def _combined(*terms: tuple[float, RiskFunction]) -> RiskFunction:
    from tailparity.distributions.risk._sums import SumRisk

    return SumRisk.of(terms)
