"""The tightest bound on VaR that the moment generating function gives."""

from tailparity._core.errors import DoubtfulResultWarning, warn
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.allocation.measures._base import TailMeasure
from tailparity.distributions import IndependentComponents, JointLaw, MGHyp, RiskFunction, mean_of

_FAR_BEYOND = 4  # times ES. A normal law has 1.2, and stocks' own returns about 1.6.


@register("measure", "evar")
class EntropicVaR(TailMeasure):
    """The least ``(log E[exp(z loss)] - log(1 - level)) / z`` over all positive z.

    It lies between ES and the worst loss, and heeds the far tail more than ES does. A t law has no
    moment generating function, and is refused.

    Parameters
    ----------
    level : float
        The confidence, above 0.5 and below 1.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.

    See Also
    --------
    ExpectedShortfall : Is never greater.

    References
    ----------
    Ahmadi-Javid, "Entropic Value-at-Risk: A New Coherent Risk Measure".

    Examples
    --------
    >>> round(risk_contributions(Gaussian(0, [[1]]), 1, EntropicVaR(0.95)).risk, 4)
    2.4477
    """

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{100 * self.level:.10g}% entropic VaR"

    def function(self, law: JointLaw) -> RiskFunction:
        """The risk under a law, as a function of the weights."""
        return self._centered(law.entropic_function(1 - self.level), law)

    def review(self, law: JointLaw, weights: Array) -> None:
        """Warn also if a fitted tail is so heavy that the measure says little about the data."""
        super().review(law, weights)
        if isinstance(law, MGHyp | IndependentComponents):
            tails = law.entropic_function, law.shortfall_function
            entropic, shortfall = (
                tail(1 - self.level)(weights).value + float(weights @ mean_of(law))
                for tail in tails
            )
            if entropic > _FAR_BEYOND * shortfall > 0:
                warn(
                    f"Entropic VaR is {entropic / shortfall:.1f} times ES here. It rests on how "
                    "the fitted tail ends, far beyond any data. Use ES, or a family such as nig.",
                    DoubtfulResultWarning,
                )
