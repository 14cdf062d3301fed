"""Expected shortfall without the very worst outcomes."""

from dataclasses import dataclass

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity.allocation.measures._base import TailMeasure
from tailparity.distributions import JointLaw, RiskFunction


@register("measure", "trimmed-es")
@dataclass(frozen=True, eq=False, repr=False)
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

    See Also
    --------
    ExpectedShortfall : Averages over the whole tail.

    References
    ----------
    Mercuri and Rroji, "Parametric Risk Parity", eq. 29.

    Examples
    --------
    >>> risk = risk_contributions(Empirical(returns), 0.2, TrimmedES(0.95, 0.99)).risk
    >>> round(risk, 3)
    0.026
    """

    outer_level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "outer_level", checks.confidence(self.outer_level))
        if self.outer_level <= self.level:
            raise InputError(f"outer_level must be above level, which is {self.level:g}.")

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{100 * self.level:.10g}% to {100 * self.outer_level:.10g}% trimmed ES"

    def function(self, law: JointLaw) -> RiskFunction:
        """The risk under a law, as a function of the weights."""
        near, far = 1 - self.level, 1 - self.outer_level
        between = near * law.shortfall_function(near) - far * law.shortfall_function(far)
        return self._centered(between / (near - far), law)
