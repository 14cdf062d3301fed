"""The law that agrees with some views, and is otherwise as near to the prior as can be."""

import numpy as np
from scipy.special import entr

from tailparity._core import labels
from tailparity._core.errors import DoubtfulResultWarning, InputError, NoSolutionError, warn
from tailparity._core.types import Array
from tailparity.distributions.joint._base import JointLaw, get_mean
from tailparity.distributions.joint._empirical import Empirical
from tailparity.distributions.joint._gaussian import Gaussian
from tailparity.distributions.joint._smoothed import Smoothed
from tailparity.distributions.views._pooled_scenarios import pooled
from tailparity.distributions.views._statements import View, Views, views_of
from tailparity.distributions.views._tilting import Tilt, multipliers

_FEW = 0.3  # of the scenarios, in effect


def entropy_pooling(
    law: JointLaw, views: Views, *, confidence: float = 1, periods_per_year: float | None = None
) -> JointLaw:
    """The law that meets the views with the least relative entropy from this one.

    Scenarios get other probabilities, so that all assets follow a view as they did in those rows.

    Parameters
    ----------
    law : Empirical, Smoothed or Gaussian
        A `Gaussian` takes no views on tails.
    views : list of str, or dict
        As in `black_litterman`, and also such as ``"SPY >= TLT"``, ``"volatility(SPY) = 25% a
        year"``, ``"var(SPY, 0.99) <= 4%"`` and ``"es(0.6 SPY + 0.4 TLT, 0.95) >= 2% @ 0.5"``.
    confidence : float, default 1
        For views without their own: how far of the way from the prior's figure to go.
    periods_per_year : float, optional
        For views that are stated "a year".

    Returns
    -------
    joint law
        Of the same class. A view on volatility leaves that portfolio's mean where the other views
        on means put it.

    Raises
    ------
    NoSolutionError
        If the views contradict each other, or lie beyond the scenarios. The error names them.

    See Also
    --------
    black_litterman : For views on means alone, each with a confidence.

    References
    ----------
    Meucci, "Fully Flexible Views: Theory and Practice".

    Examples
    --------
    >>> law = Empirical([[-0.1], [0.1]], assets=["stock"])
    >>> entropy_pooling(law, "stock = 5%").probabilities.round(6).tolist()
    [0.25, 0.75]
    """
    stated = views_of(views, law, confidence, periods_per_year)
    has_tails = any(view.statistic in ("var", "es") for view in stated)
    if not isinstance(law, Empirical | Smoothed) and (has_tails or not isinstance(law, Gaussian)):
        raise InputError(
            f"{law} has no formula for its law under these views. Use the filtered or empirical "
            "model, or draws: Smoothed(law.sample(20_000, 0)). For means, black_litterman will do."
        )
    stated = [_made_sure(view, law) for view in stated]
    found = _met(law, stated)
    if found is None:
        for view in list(stated):  # until none can be spared
            others = [x for x in stated if x is not view]
            stated = others if _met(law, others) is None else stated
        texts = labels.listing(repr(view.text) for view in stated)
        fault = "lies beyond the scenarios" if len(stated) == 1 else "cannot all hold"
        raise NoSolutionError(f"{texts} {fault}. Soften that, or check that it is for one period.")
    if isinstance(law, Empirical | Smoothed) and isinstance(found, Empirical | Smoothed):
        _warn_of_few(found._probabilities, law._probabilities)
    return found


def _made_sure(view: View, law: JointLaw) -> View:
    """With a value that lies as far from the prior's as its confidence says."""
    held = law.portfolio_law(view.weights)
    if view.statistic == "volatility" and view.value <= 0:
        raise InputError(f"In {view.text!r} the volatility must be positive.")
    if view.statistic in ("var", "es"):
        prior = -held.ppf(view.p) if view.statistic == "var" else held._shortfall(view.p)
    else:
        prior = held.mean() if view.statistic == "mean" else held.std()
    is_met = view.side * (prior - view.value) > 0
    return view if is_met else view._replace(value=prior + view.confidence * (view.value - prior))


def _met(law: JointLaw, views: list[View]) -> JointLaw | None:
    if not views:
        return law
    if isinstance(law, Gaussian):
        return _of_gaussian(law, views)
    assert isinstance(law, Empirical | Smoothed)
    spreads = [view for view in views if view.statistic == "volatility"]
    first = _met(law, [x for x in views if x.statistic == "mean"]) if spreads else law
    if first is None:
        return None
    mean = get_mean(first)
    held = [x._replace(statistic="mean", side=0, value=float(x.weights @ mean)) for x in spreads]
    return pooled(law, views + held, [float(view.weights @ mean) for view in views + held])


def _of_gaussian(law: Gaussian, views: list[View]) -> Gaussian | None:
    """Views on means move the mean along the covariance. Those on volatility change its inverse."""
    mean, matrix = law.moments()
    picks, values, sides = _about("mean", views, len(mean))
    own, gaps = picks @ matrix @ picks.T, picks @ mean - values
    shifts = multipliers(
        lambda x: Tilt(float(x @ (gaps + own @ x / 2)), gaps + own @ x, own), sides
    )
    if shifts is None:
        return None
    mean = mean + shifts @ picks @ matrix

    picks, values, sides = _about("volatility", views, len(mean))
    own, unit = picks @ matrix @ picks.T, np.eye(len(picks))

    def tilt(x: Array) -> Tilt | None:
        factors = np.linalg.eigvals(unit - 2 * own * x).real
        if not (factors > 0).all():
            return None
        tilted = np.linalg.solve(unit - 2 * own * x, own)
        log_scale = -np.log(factors).sum() / 2 - x @ values**2
        return Tilt(log_scale, tilted.diagonal() - values**2, 2 * tilted**2)

    found = multipliers(tilt, sides)
    if found is None:
        return None
    gains = 2 * found[:, None] * np.linalg.inv(unit - 2 * own * found)
    added = matrix @ picks.T @ gains @ picks @ matrix
    return Gaussian(mean, matrix + (added + added.T) / 2, assets=law.assets)


def _about(statistic: str, views: list[View], n_assets: int) -> tuple[Array, Array, Array]:
    """The weights, values and sides of the views on it."""
    own = [view for view in views if view.statistic == statistic]
    picks = np.reshape([view.weights for view in own], (-1, n_assets))
    return picks, np.array([view.value for view in own]), np.array([view.side for view in own])


def _warn_of_few(after: Array, before: Array) -> None:
    left, count = (float(np.exp(entr(x).sum())) for x in (after, before))
    if left < _FEW * count:
        warn(
            f"The views leave {left:.0f} of {count:.0f} scenarios in effect, so all figures rest "
            "on those. Soften them, or use more rows.",
            DoubtfulResultWarning,
        )
