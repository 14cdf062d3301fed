"""Expected shortfall without the very worst outcomes."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.allocation.measures._standard import TailMeasure
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.risk._base import Risk, RiskFunction
from tailparity.distributions.risk._cumulants import chain


@dataclass(frozen=True)
class _Between(RiskFunction):
    """A tail less the far part of it."""

    convex: ClassVar[bool] = False

    tails: tuple[RiskFunction, RiskFunction]
    shares: Array

    def __call__(self, weights: Array) -> Risk:
        parts = [tail(weights) for tail in self.tails]
        value = float(self.shares @ [part.value for part in parts] - weights @ self.location)
        risk = chain(parts, value, self.shares, lambda: np.zeros((2, 2)))
        return Risk(value, risk.gradient - self.location, risk.hessian if self.smooth else None)

    def scales(self) -> Array:
        return self.tails[0].scales()


class _BetweenScenarios(_Between):
    smooth: ClassVar[bool] = False


@dataclass(frozen=True, repr=False)
class TrimmedES(TailMeasure):
    """The mean of VaR between two levels, which no single outlier can move far.

    Parameters
    ----------
    level : float
        The confidence, above 0.5 and below 1.
    outer_level : float
        A higher one. Losses beyond its VaR are left out.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.

    References
    ----------
    Mercuri and Rroji, eq. 29; the full title is in ``docs/formulas.md``.
    """

    outer_level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "outer_level", checks.confidence(self.outer_level))
        if self.outer_level <= self.level:
            raise InputError(f"outer_level must be above level, which is {self.level:g}.")

    def _name(self) -> str:
        return f"{100 * self.level:.10g}% to {100 * self.outer_level:.10g}% trimmed ES"

    def _of(self, law: JointLaw) -> RiskFunction:
        near, far = 1 - self.level, 1 - self.outer_level
        tails = law._expected_shortfall(near), law._expected_shortfall(far)
        kind = _Between if tails[0].smooth else _BetweenScenarios
        return kind(np.zeros(len(law.assets)), tails, np.array([near, -far]) / (near - far))
