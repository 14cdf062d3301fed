"""The measures of dispersion about the mean: volatility and its relatives."""

from dataclasses import dataclass

import numpy as np

from tailparity._core import checks
from tailparity._core.registry import register
from tailparity.allocation.measures._base import StandardMeasure
from tailparity.distributions import EllipticalRisk, JointLaw, RiskFunction, get_mean


@register("measure", "volatility")
@dataclass(frozen=True, eq=False, repr=False)
class Volatility(StandardMeasure):
    """The standard deviation of the portfolio's return.

    Parameters
    ----------
    centered : bool, default False
        Has no effect, since volatility does not depend on the mean.

    See Also
    --------
    SemiDeviation : Counts only the downside.

    Examples
    --------
    >>> risk = risk_contributions(Empirical(returns), 0.2, Volatility()).risk
    >>> round(risk, 3)
    0.014
    """

    name = "volatility"

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        return EllipticalRisk(np.zeros(len(law.assets)), self._finite_covariance(law), 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class StandardDeviationRisk(StandardMeasure):
    """The mean loss plus `c` standard deviations.

    Parameters
    ----------
    c : float
        The number of standard deviations, which must be positive.
    centered : bool, default False
        Drop the mean, which leaves `c` times the volatility.

    See Also
    --------
    Volatility : Leaves out the mean.

    References
    ----------
    Roncalli and Weisang (2012), "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk
    Factors".

    Examples
    --------
    >>> risk = risk_contributions(Empirical(returns), 0.2, StandardDeviationRisk(2)).risk
    >>> round(risk, 3)
    0.026
    """

    c: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "c", checks.positive(self.c, "c"))

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{self.c:g}-standard-deviation risk"

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        function = EllipticalRisk(get_mean(law), self._finite_covariance(law), self.c)
        return self._centered(function, law)


@register("measure", "mad")
class MeanAbsoluteDeviation(StandardMeasure):
    """The mean distance of the portfolio's return from its mean.

    Parameters
    ----------
    centered : bool, default False
        Has no effect, since the deviations are from the mean in any case.

    Examples
    --------
    >>> risk = risk_contributions(Empirical(returns), 0.2, MeanAbsoluteDeviation()).risk
    >>> round(risk, 3)
    0.009
    """

    name = "mean absolute deviation"

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        self._finite_mean(law)  # only to check it
        return law.deviation_function()


@register("measure", "semideviation")
class SemiDeviation(StandardMeasure):
    """The lower semideviation, which is the square root of ``E[max(mean - return, 0)^2]``.

    Under a symmetric law it is the volatility divided by the square root of 2.

    Parameters
    ----------
    centered : bool, default False
        Has no effect, since the deviations are from the mean in any case.

    See Also
    --------
    Volatility : Counts both sides.

    Examples
    --------
    >>> law = Empirical([[-0.06], [0.02], [0.02], [0.02]])
    >>> round(risk_contributions(law, 1, SemiDeviation()).risk, 6)
    0.03
    """

    name = "semideviation"

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        self._finite_covariance(law)  # only to check it
        return law.semideviation_function()
