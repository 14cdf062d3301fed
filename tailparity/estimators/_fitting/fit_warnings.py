"""The warnings of a likelihood fit: that it did not converge, or that it ended at a bound."""

from typing import Any, NamedTuple, Protocol

from tailparity._core.errors import BoundWarning, ConvergenceWarning, MomentWarning, warn
from tailparity.distributions import JointLaw, MGHyp, get_covariance
from tailparity.estimators._fitting.families import MIN_T_DEGREES, MIN_VG_LAM
from tailparity.estimators._fitting.panel import Panel

MAX_POLE_GAIN = 3  # the log-likelihood that a pole may add before the fit is doubted
_MAX_POLE_PROBABILITY = 0.05  # a fit is doubted if more than this share of the rows lie at a pole,
_MAX_POLE_ROWS = 10  # and more than this many
_BOUND_TOLERANCE = 1e-6  # relative; a shape comes back from its log and its scaling with this error
_NEGLIGIBLE_PSI = 1e-3  # it cuts off the power tail only beyond any data
_NEARLY_GAUSSIAN = 20  # chi + psi. Above it G hardly varies, so even the most skew is very little


class BoundStatus(NamedTuple):
    """Where the search for a GH law ended, relative to its bounds and guards.

    Attributes
    ----------
    chi, psi : float
        The point of the quadrant of families.
    at_skew_bound : bool
    pole_probability : float
        The total probability of the rows at which the guard against poles bounded the density.
    pole_gain : float
        The true log-likelihood less the bounded one.
    power_tail : bool
        Whether the farthest rows by themselves suggest an infinite variance.
    """

    chi: float
    psi: float
    at_skew_bound: bool
    pole_probability: float
    pole_gain: float
    power_tail: bool = False


class _StoredFit(Protocol):
    """What the warnings read of a fitted estimator."""

    distribution_: Any
    converged_: bool
    n_iter_: int


def lacks_variance(chi: float, psi: float) -> bool:
    """Return whether a point of the quadrant is, or is next to, a t law at its fewest degrees."""
    return chi < MIN_T_DEGREES * (1 + _BOUND_TOLERANCE) and psi < _NEGLIGIBLE_PSI


def warn_of_fit(
    name: str,
    fit: _StoredFit,
    panel: Panel,
    max_iter: int | None,
    bounds: BoundStatus | None = None,
    *,
    searched: bool = False,
) -> None:
    """Give the warnings of a fit that has been stored.

    `max_iter` is None for a model that has no such option to raise. `searched` says that the
    likelihood search itself converged, so that the caller reports any failure of another step.
    """
    if not (fit.converged_ or searched):
        if max_iter is not None and fit.n_iter_ >= max_iter:
            problem = f"was still moving after {fit.n_iter_} iterations. Raise max_iter, or use"
        else:
            problem = f"stalled short of a maximum. {panel.diagnosis()} Or use"
        warn(f"The {name} fit {problem} more rows or a simpler family.", ConvergenceWarning)
    if bounds is not None:
        _warn_of_bounds(name, fit.distribution_, panel, bounds)


def _warn_of_bounds(name: str, law: JointLaw, panel: Panel, bounds: BoundStatus) -> None:
    if lacks_variance(bounds.chi, bounds.psi) or bounds.power_tail:
        warn(
            "These returns seem to have infinite variance: a t law fitted to them reaches its "
            f"bound of {MIN_T_DEGREES} degrees of freedom. The far tail and the variance of "
            f"the {name} fit are unreliable. {panel.diagnosis()}",
            BoundWarning,
        )
    elif isinstance(law, MGHyp) and get_covariance(law) is None:
        warn(
            f"The {name} fit has {-2 * law.lam:.2f} degrees of freedom, and with skew "
            "needs over 4, so its variance is infinite. VaR and ES exist; for volatility, use nig "
            "or no skew.",
            MomentWarning,
        )
    if bounds.at_skew_bound and bounds.chi + bounds.psi < _NEARLY_GAUSSIAN:
        warn(
            f"The {name} fit reached its bound on skew, where some portfolio has almost no "
            "tail on one side. The rows are too few or too odd to estimate skew: use more "
            "rows, or no skew.",
            BoundWarning,
        )
    if bounds.chi == 0 and bounds.psi < 2 * MIN_VG_LAM * (1 + _BOUND_TOLERANCE):
        warn(
            f"The {name} fit reached its bound of lam = {MIN_VG_LAM}: the returns are more "
            f"peaked than it can be. {panel.diagnosis()}",
            BoundWarning,
        )
    max_probability = max(_MAX_POLE_PROBABILITY, _MAX_POLE_ROWS / len(panel.rows))
    if bounds.pole_probability > max_probability or bounds.pole_gain > MAX_POLE_GAIN:
        warn(
            f"{100 * bounds.pole_probability:.2g}% of the rows lie at the centre of the {name} "
            "fit, where the likelihood was bounded to keep it from collapsing onto them, so do "
            f"not compare it with others. {panel.diagnosis()}",
            BoundWarning,
        )
