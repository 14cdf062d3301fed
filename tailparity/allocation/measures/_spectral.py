"""A mix of expected shortfalls."""

from collections.abc import Mapping
from dataclasses import dataclass

from tailparity._core import checks
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.allocation.measures._base import StandardMeasure
from tailparity.allocation.measures._standard import ExpectedShortfall
from tailparity.distributions import JointLaw, RiskFunction


@register("measure", "spectral")
@dataclass(frozen=True, eq=False, repr=False)
class SpectralRisk(StandardMeasure):
    """A weighted mean of ES at several levels, which gives a worse loss more weight.

    Parameters
    ----------
    spectrum : dict
        A positive weight for each confidence level. They are scaled to sum to 1.
    centered : bool, default False
        Measure the loss from the mean return, not from zero.

    References
    ----------
    Acerbi, "Spectral Measures of Risk: A Coherent Representation of Subjective Risk Aversion".

    Examples
    --------
    >>> measure = SpectralRisk({0.95: 0.5, 0.99: 0.5})
    >>> round(risk_contributions(Gaussian(0, [[1]]), 1, measure).risk, 3)
    2.364
    """

    spectrum: Mapping[float, float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (hasattr(self.spectrum, "items") and len(self.spectrum)):
            raise InputError("SpectralRisk takes a weight by level, as in {0.95: 0.7, 0.99: 0.3}.")
        weights = {
            checks.confidence(level): checks.positive(weight, f"The weight of the level {level}")
            for level, weight in self.spectrum.items()
        }
        total = sum(weights.values())
        object.__setattr__(self, "spectrum", {x: weights[x] / total for x in sorted(weights)})

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"spectral risk at {', '.join(f'{100 * x:.10g}%' for x in self.spectrum)}"

    def function(self, law: JointLaw) -> RiskFunction:
        """The risk under a law, as a function of the weights."""
        first, *rest = (k * law.shortfall_function(1 - x) for x, k in self.spectrum.items())
        return self._centered(sum(rest, first), law)

    def review(self, law: JointLaw, weights: Array) -> None:
        """Warn if the farthest tail holds less than one scenario."""
        ExpectedShortfall(max(self.spectrum)).review(law, weights)
