"""Trading only part of the way to a rule's weights, and leaving the risk within a band.

With holdings h, the rule's weights x and a fraction f, the new weights are h + f (x - h). That is
the form of the optimal policy under quadratic costs in Garleanu and Pedersen (2013). It smooths
the noise of the estimates, but it would also be slow to cut the risk in a crisis.

So a band b treats the mix and the size apart. The mix moves by the fraction f, at the gross
exposure of h. It is then scaled by as little as brings its risk to between 1 - b and 1 + b times
that of x. Trading to the edge of a band is optimal under proportional costs (Davis and Norman,
1990). Joining the two in this way is the project's own.

The constraints may then move the weights, and so their risk. Any risk that they add is given up for
cash. If the risk is still outside the band, the trade goes on towards x until it is inside.

References
----------
Davis and Norman (1990), "Portfolio Selection with Transaction Costs".

Garleanu and Pedersen (2013), "Dynamic Trading with Predictable Returns and Transaction Costs".
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from tailparity._core.errors import NoSolutionError, collect_warnings
from tailparity._core.types import Array
from tailparity.allocation import Constraints, Measure, RiskProblem
from tailparity.distributions import JointLaw, RiskFunction

_RISK_TOLERANCE = 1e-7  # as a part of the target's risk
_MIN_SCALE = 0.01  # of a partial trade's weights, in the search for a size that keeps their risk


def trade_partly(holdings: Array, target: Array, fraction: float) -> Array:
    """Return the weights that lie this fraction of the way from the holdings to the target."""
    return holdings + fraction * (target - holdings)


def trade_within_band(
    holdings: Array, target: Array, fraction: float, band: float, risk: RiskFunction
) -> Array:
    """Return weights whose mix has moved by the fraction, and whose risk is within the band."""
    if not (holdings.any() and target.any()):
        return target
    same_size = target * np.abs(holdings).sum() / np.abs(target).sum()
    mix = trade_partly(holdings, same_size, fraction)
    ratio = risk(mix).value / risk(target).value
    if not ratio > 0:  # a mix without risk cannot be scaled to any
        return target
    return np.asarray(mix * np.clip(ratio, 1 - band, 1 + band) / ratio)


def keep_band_within_limits(
    weights: Array, target: Array, band: float, risk: RiskFunction, limit: Callable[[Array], Array]
) -> Array:
    """Return weights near these that are within both the band and the constraints.

    `limit` moves any weights to the nearest that the constraints allow, as they do the target.
    """
    target_risk = risk(target).value
    if not target_risk > 0:
        return target

    def ratio(portfolio: Array) -> float:
        return risk(portfolio).value / target_risk

    def is_outside(portfolio: Array) -> bool:
        return abs(ratio(portfolio) - 1) > band + _RISK_TOLERANCE

    def added_risk(scale: float) -> float:
        return ratio(limit(scale * weights)) - ratio(weights)

    limited = limit(weights)
    if ratio(limited) > ratio(weights) + _RISK_TOLERANCE and added_risk(_MIN_SCALE) < 0:
        limited = limit(brentq(added_risk, _MIN_SCALE, 1) * weights)
    if not is_outside(limited):
        return limited

    if band < _RISK_TOLERANCE:
        return target
    edge = np.clip(ratio(limited), 1 - band, 1 + band)
    fraction = brentq(lambda x: ratio(trade_partly(limited, target, x)) - edge, 0, 1)
    further = limit(trade_partly(limited, target, fraction))  # the two may hold different assets
    return target if is_outside(further) else further


def keep_within_limits(
    weights: Array, target: Array, law: JointLaw, measure: Measure, constraints: Constraints
) -> Array:
    """Return the portfolio within the constraints that is nearest to a partial trade's weights.

    Drift or scaling may have taken those past a bound. The amount invested stays as it is, unless
    the constraints fix it. If they allow no portfolio of that size, the target is returned.
    """
    gross = np.abs(weights).sum()
    if constraints.max_gross is not None and gross > constraints.max_gross:
        weights = weights * constraints.max_gross / gross
    total = constraints.budget
    is_sized = constraints.yearly_volatility is not None and total != 0
    if is_sized or not np.isclose(target.sum(), total):  # parity with signs sums to 1 in size
        total = float(weights.sum())
    with collect_warnings():  # the rule has given them already
        limits = replace(
            constraints,
            yearly_volatility=None,
            budget=total,
            turnover_penalty=0,
            holding_period=None,
        )
        problem = RiskProblem(law, measure, limits)
        try:
            return np.asarray(problem.nearest(weights).weights.to_numpy())
        except NoSolutionError:
            return target
