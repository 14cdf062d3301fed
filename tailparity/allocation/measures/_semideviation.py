"""Volatility that counts only what falls short of the mean."""

from tailparity._core.registry import register
from tailparity.allocation.measures._base import StandardMeasure
from tailparity.distributions import JointLaw, RiskFunction


@register("measure", "semideviation")
class SemiDeviation(StandardMeasure):
    """The root of ``E[max(mean - return, 0)^2]``.

    Under a symmetric law it is the volatility over the root of 2.

    Parameters
    ----------
    centered : bool, default False
        Has no effect.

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
        """The risk under a law, as a function of the weights."""
        self._finite_covariance(law)
        return law.semideviation_function()
