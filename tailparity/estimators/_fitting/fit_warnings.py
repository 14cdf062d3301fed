"""The one decision on which warnings a fit gives."""

from typing import Any, NamedTuple

from tailparity._core.errors import BoundWarning, ConvergenceWarning, MomentWarning, warn
from tailparity.distributions import JointLaw, MGHyp, covariance_of
from tailparity.estimators._fitting.families import FEWEST_DEGREES, LOWEST_ORDER
from tailparity.estimators._fitting.panel import Panel

MOST_SPIKE = 3  # in log-likelihood
_AT_BOUND = 1e-6  # relative; a shape comes back from its logarithm and its scaling with this error
_NEARLY_STUDENT = 1e-3  # a psi so small that it cuts the tail only beyond any data
_HEAVY_TAILED = 20  # chi + psi. Above it G hardly varies, and all of its skew is still very little


class BoundStatus(NamedTuple):
    """Where the search for a GH law ended."""

    chi: float  # with psi, a point of the quadrant of families
    psi: float
    at_skew_bound: bool
    pole_probability: float  # the probability of the rows that the guard held
    pole_gain: float  # the true log-likelihood less the one that was bounded for them
    power_tail: bool = False  # whether the farthest rows alone speak for an infinite variance


def lacks_variance(chi: float, psi: float) -> bool:
    """Whether this is, or is next to, a t law at its bound."""
    return chi < FEWEST_DEGREES * (1 + _AT_BOUND) and psi < _NEARLY_STUDENT


def warn_of_fit(
    name: str,
    fit: Any,
    panel: Panel,
    max_iter: int,
    ending: BoundStatus | None = None,
    *,
    searched: bool = False,
) -> None:
    """Once the fit is recorded. If `searched`, any failure lies in another step."""
    if not (fit.converged_ or searched):
        how = f"was still moving after {fit.n_iter_} iterations. Raise max_iter, or use"
        if fit.n_iter_ < max_iter:
            how = f"stalled short of a maximum. {panel.diagnosis()} Or use"
        warn(f"The {name} fit {how} more rows or a simpler family.", ConvergenceWarning)
    if ending:
        _warn_of_bounds(name, fit.distribution_, panel, ending)


def _warn_of_bounds(name: str, law: JointLaw, panel: Panel, ending: BoundStatus) -> None:
    if lacks_variance(ending.chi, ending.psi) or ending.power_tail:
        warn(
            "These returns seem to have infinite variance: a t law fitted to them reaches its "
            f"bound of {FEWEST_DEGREES} degrees of freedom. The far tail and the variance of "
            f"the {name} fit are unreliable. {panel.diagnosis()}",
            BoundWarning,
        )
    elif isinstance(law, MGHyp) and covariance_of(law) is None:
        warn(
            f"The {name} fit has {-2 * law.lam:.2f} degrees of freedom, and with skew "
            "needs over 4, so its variance is infinite. VaR and ES exist; for volatility, use nig "
            "or no skew.",
            MomentWarning,
        )
    if ending.at_skew_bound and ending.chi + ending.psi < _HEAVY_TAILED:
        warn(
            f"The {name} fit reached its bound on skew, where some portfolio has almost no "
            "tail on one side. The rows are too few or too odd to estimate skew: use more "
            "rows, or no skew.",
            BoundWarning,
        )
    if ending.chi == 0 and ending.psi < 2 * LOWEST_ORDER * (1 + _AT_BOUND):
        warn(
            f"The {name} fit reached its bound of lam = {LOWEST_ORDER}: the returns are more "
            f"peaked than it can be. {panel.diagnosis()}",
            BoundWarning,
        )
    if ending.pole_probability > max(0.05, 10 / len(panel.rows)) or ending.pole_gain > MOST_SPIKE:
        warn(
            f"{100 * ending.pole_probability:.2g}% of the rows lie at the centre of the {name} "
            "fit, "
            "where the likelihood was bounded to keep it from collapsing onto them, so do not "
            f"compare it with others. {panel.diagnosis()}",
            BoundWarning,
        )
