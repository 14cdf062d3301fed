"""The warnings that every heavy-tailed fit may have to give."""

from typing import NamedTuple

from tailparity._core.errors import BoundWarning, ConvergenceWarning, MomentWarning, warn
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.joint._mghyp import MGHyp
from tailparity.estimators._fitting.families import FEWEST_DEGREES, LOWEST_ORDER
from tailparity.estimators._fitting.panel import Panel

MOST_SPIKE = 3  # in log-likelihood


def warn_unfinished(name: str, n_iter: int, max_iter: int, panel: Panel) -> None:
    """Say that a fit did not meet its stopping rule."""
    ending = f"was still moving after {n_iter} iterations. Raise max_iter, or use"
    if n_iter < max_iter:
        ending = f"stalled short of a maximum. {panel.diagnosis()} Or use"
    warn(f"The {name} fit {ending} more rows or a simpler family.", ConvergenceWarning)


class Cautions(NamedTuple):
    """The bounds that a fit met."""

    infinite_variance: bool
    at_lowest_order: bool
    at_most_skew: bool
    at_pole: float  # the probability of the rows that the guard held
    spike: float  # the true log-likelihood less the one that was bounded for them

    def give(self, name: str, law: JointLaw, panel: Panel) -> None:
        """Warn of each."""
        if self.infinite_variance:
            warn(
                "These returns seem to have infinite variance: a t law fitted to them reaches its "
                f"bound of {FEWEST_DEGREES} degrees of freedom. The far tail and the variance of "
                f"the {name} fit are unreliable. {panel.diagnosis()}",
                BoundWarning,
            )
        elif isinstance(law, MGHyp) and law._finite_cov() is None:
            warn(
                f"The {name} fit has {-2 * law.lam:.2f} degrees of freedom, so its variance "
                "is infinite. VaR and ES exist; for volatility, use nig or no skew.",
                MomentWarning,
            )
        if self.at_most_skew:
            warn(
                f"The {name} fit reached its bound on skew, where some portfolio has almost no "
                "tail on one side. The rows are too few or too odd to estimate skew: use more "
                "rows, or no skew.",
                BoundWarning,
            )
        if self.at_lowest_order:
            warn(
                f"The {name} fit reached its bound of lam = {LOWEST_ORDER}: the returns are more "
                f"peaked than it can be. {panel.diagnosis()}",
                BoundWarning,
            )
        if self.at_pole > max(0.05, 10 / len(panel.rows)) or self.spike > MOST_SPIKE:
            warn(
                f"{100 * self.at_pole:.2g}% of the rows lie at the centre of the {name} fit, "
                "where the likelihood was bounded to keep it from collapsing onto them, so do not "
                f"compare it with others. {panel.diagnosis()}",
                BoundWarning,
            )
