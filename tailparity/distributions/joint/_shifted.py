"""A user's law, moved to another mean."""

from typing import Any

import numpy as np

from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.risk._base import RiskFunction
from tailparity.distributions.risk._cumulants import Cumulants
from tailparity.distributions.risk._low_rank import Matrix
from tailparity.distributions.risk._supplied import structured


@register("law", "Shifted")
class Shifted(JointLaw):
    """The law of its returns plus a constant. It can do what that law can."""

    def __init__(self, law: JointLaw, shift: Array) -> None:
        super().__init__(law.assets)
        self._law, self._shift = law, shift

    def _moved(self, function: RiskFunction) -> RiskFunction:
        return structured(function).centered(-self._shift)

    def moments(self) -> tuple[Array, Matrix]:
        """The mean and the covariance."""
        mean, covariance = self._law._moments
        return mean + self._shift, covariance

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Independent periods."""
        return np.asarray(self._law.sample(n, rng).to_numpy() + self._shift)

    def shortfall_function(self, p: float) -> RiskFunction:
        """ES as a function of the weights."""
        return self._moved(self._law.shortfall_function(p))

    def quantile_function(self, p: float) -> RiskFunction:
        """VaR as a function of the weights."""
        return self._moved(self._law.quantile_function(p))

    def worst_loss_function(self) -> RiskFunction:
        """The greatest loss as a function of the weights."""
        return self._moved(self._law.worst_loss_function())

    def deviation_function(self) -> RiskFunction:
        """The mean absolute deviation as a function of the weights."""
        return self._law.deviation_function()

    def cumulant_function(self) -> Cumulants:
        """The cumulants of order 2 to 4 as a function of the weights."""
        return self._law.cumulant_function()

    def entropic_function(self, p: float) -> RiskFunction:
        """Entropic VaR as a function of the weights."""
        return self._moved(self._law.entropic_function(p))

    def semideviation_function(self) -> RiskFunction:
        """The semideviation as a function of the weights."""
        return self._law.semideviation_function()

    def log_density(self, x: Array) -> Array:
        """The log density of each row."""
        return self._law.log_density(x - self._shift)

    def saved_form(self) -> dict[str, Any]:
        """What a file keeps."""
        return {"law": self._law, "shift": self._shift}

    def __repr__(self) -> str:
        return f"{self._law} with another mean"


def unshifted(law: JointLaw) -> JointLaw:
    """The law whose class holds the formulas."""
    return unshifted(law._law) if isinstance(law, Shifted) else law
