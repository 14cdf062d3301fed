"""The measure of drawdowns, which needs whole paths."""

from dataclasses import dataclass

import numpy as np

from tailparity._core.document import format_level
from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity.allocation.measures._base import TailMeasure
from tailparity.distributions import JointLaw, Paths, RiskFunction, ScenarioDrawdown


@register("measure", "drawdown")
@dataclass(frozen=True, eq=False, repr=False)
class ExpectedDrawdown(TailMeasure):
    """The mean of the worst ``1 - level`` of the paths' maximum drawdowns.

    It is Goldberg and Mahmoud's conditional expected drawdown. A drawdown is the fall of the
    portfolio's summed returns from their highest point so far, the start included. Sums make it
    convex and homogeneous, so it has contributions, parity and a minimum. They are the P&L of
    constant amounts of money, and a deep drawdown of compounded wealth is smaller.

    An asset's contribution is its mean loss from the portfolio's peak to its trough, on those
    paths. The law must be `Paths`, as from ``fit.forecast(horizon, paths=True)``.

    Parameters
    ----------
    level : float
        The confidence, above 0.5 and below 1.
    centered : bool, default False
        Take each asset's mean return out of every period.

    See Also
    --------
    ExpectedShortfall : Sees only the end of the horizon.

    References
    ----------
    Goldberg and Mahmoud (2017), "Drawdown: From Practice to Theory and Back Again".

    Examples
    --------
    >>> law = Paths([[[0.1], [-0.2], [0.3]], [[-0.1], [0.1], [0.1]]])
    >>> round(risk_contributions(law, 1, ExpectedDrawdown(0.51)).risk, 6)
    0.2
    """

    needs_paths = True  # so that a `Strategy` asks its model for them

    @property
    def name(self) -> str:
        """What tables and messages call the measure."""
        return f"{format_level(self.level)} expected drawdown"

    def function(self, law: JointLaw) -> RiskFunction:
        """Return the risk under a law, as a function of the weights."""
        if not isinstance(law, Paths):
            raise InputError(
                f"The {self} needs whole paths, and {law} has none. Use "
                "fit.forecast(horizon, paths=True). The command takes it only in a backtest."
            )
        paths = law.values
        probabilities = law.probabilities.to_numpy()
        if self.centered:
            paths = paths - probabilities @ paths.mean(axis=1)
        if not probabilities.all():
            paths = paths[probabilities > 0]
            probabilities = probabilities[probabilities > 0]
        return ScenarioDrawdown(np.zeros(len(law.assets)), paths, probabilities, 1 - self.level)
