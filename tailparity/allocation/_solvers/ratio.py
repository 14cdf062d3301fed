"""Maximize the ratio of a linear gain to a homogeneous risk, such as the Sharpe ratio.

The transformation of Charnes and Cooper makes it a minimum: among all positive multiples y = t x of
the feasible portfolios, find the least risk at a fixed gain, and then divide by t.

References
----------
Charnes and Cooper (1962), "Programming with Linear Fractional Functionals".
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import brentq, nnls

from tailparity._core.errors import NoSolutionError
from tailparity._core.parallel import threads_for
from tailparity._core.types import Array
from tailparity.allocation._polyhedron import Polyhedron
from tailparity.allocation._region import ROUNDING, TOLERANCE, Limit, Region, Target
from tailparity.allocation._solvers.answers import (
    Answer,
    Optimum,
    describe_weights,
    inverse_scale_start,
    is_riskless,
    verify,
)
from tailparity.allocation._solvers.feasibility import (
    ConflictError,
    max_gain,
    require_consistent_bounds,
    require_feasible,
)
from tailparity.allocation._solvers.mean_risk import (
    has_zero_risk,
    minimize_risk,
    require_minimizable,
)
from tailparity.allocation._solvers.minimize import minimize
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import EllipticalRisk, StructuredRisk

_MAX_MULTIPLE = 1e3  # of a portfolio with no net weight, whose multiple nothing else would bound
_UNBOUNDED = 1e6  # a gross exposure of this many times the budget is taken to be infinite
_UNDERSHOOT = 1e-6  # a volatility that is below its target by this fraction has missed it
_INSET = 1e-6  # from the highest gain, where the region has no interior
_SINGULAR = 1e-5  # of the largest Cholesky pivot: some mix has next to no risk
_NO_GAIN = 1e-9  # of the largest asset's gain
_MAX_SECANTS = 80


@dataclass(frozen=True)
class _Multiples(Region):
    """The multiples of a region's portfolios that gain at least `min_gain`, for solvers only.

    The last limit must be the one on the gain. `min_gain` is in the units of its scaled row.
    """

    min_gain: float = 1.0

    @cached_property
    def polyhedron(self) -> Polyhedron:
        max_multiple = math.inf if self.total else _MAX_MULTIPLE
        return super().polyhedron.homogenize(max_multiple, self.min_gain)

    def contains(self, weights: Array, tolerance: float = TOLERANCE) -> bool:
        return False  # so a search begins with a step into the region


def maximize_ratio(
    function: StructuredRisk, gains: Array, region: Region, measure: Measure, gain_name: str
) -> Answer:
    """Return the portfolio with the highest (gains'x - penalty on turnover) / risk.

    The objective is minus that ratio. `gain_name` is what errors call the numerator.
    """
    require_minimizable(function, measure)
    require_consistent_bounds(region)
    with threads_for(len(gains)):
        answer = _long_only_by_nnls(function, gains, region)
    try:
        return answer or _charnes_cooper(function, gains, region, measure, gain_name)
    except NoSolutionError:
        # A tiny tracking limit can stall the search, even where the other limits imply it.
        if region.tracking:
            with suppress(NoSolutionError):
                relaxed = replace(region, tracking=None)
                answer = _charnes_cooper(function, gains, relaxed, measure, gain_name)
                if region.contains(answer.weights):
                    return answer
        raise


def _long_only_by_nnls(function: StructuredRisk, gains: Array, region: Region) -> Answer | None:
    """Try the quick way for a volatility without shorts. Return None if it does not apply.

    Nonnegative least squares minimize y'Cy / 2 - gains'y, whose solution is a multiple of the best
    long-only portfolio. That is the answer if it keeps the other constraints.
    """
    if not isinstance(function, EllipticalRisk) or function.location.any():
        return None
    if region.total <= 0 or region.lower.min() < 0 or region.penalty or function.multiple <= 0:
        return None
    if region.limits or region.tracking or region.upper.min() < region.total:
        return None  # such limits nearly always bind, and the attempt would be wasted
    cholesky, failed = dpotrf(np.asarray(function.matrix))
    if failed or cholesky.diagonal().min() < _SINGULAR * cholesky.diagonal().max():
        return None
    y = nnls(cholesky, dtrtrs(cholesky, gains, trans=1)[0], maxiter=10 * len(gains))[0]
    if not y.any():
        return None
    weights = y * (region.total / y.sum())
    if not region.contains(weights, ROUNDING):
        return None
    risk = function(weights)
    return Answer(weights, risk, -float(gains @ weights) / risk.value)


def _charnes_cooper(
    function: StructuredRisk, gains: Array, region: Region, measure: Measure, gain_name: str
) -> Answer:
    ones = np.ones(len(gains))
    invested = region.fully_invested()
    start = inverse_scale_start(function, ones)
    unit = max(float(np.abs(gains).max()), region.penalty)
    multiples = _Multiples(
        invested.assets,
        invested.lower,
        invested.upper,
        (*invested.limits, Limit(gain_name, -gains, 0.0, per_turnover=region.costs)),
        holdings=region.holdings,
        total=region.total,
        tracking=region.tracking,
        min_gain=float(np.abs(gains) @ start) / unit if gains.any() else 1.0,
    )
    with threads_for(len(gains)):
        y, risk, converged = minimize(function, multiples, start)
        if not converged:
            highest = max_gain(invested, gains)
            if _NO_GAIN * unit < highest < multiples.min_gain * unit:
                # The multiples were too large for the solver, so ask for a smaller gain.
                multiples = replace(multiples, min_gain=highest / unit)
                y, risk, converged = minimize(function, multiples, start)
    multiple = float(y.sum()) / region.total if region.total else 1.0
    is_bounded = multiple * _UNBOUNDED > np.abs(y).sum()
    if not (converged and is_bounded) or _has_no_risk(function, y):
        _raise_known_cause(function, gains, invested, y, f"{gain_name} to {measure}")
    if not region.total:
        multiple = 1 / _scale_neutral_portfolio(y, invested)
    optimum = Optimum(y / multiple, risk._replace(value=risk.value / multiple), converged)
    weights, risk = verify(function, optimum, invested, ones, measure)
    target = region.target
    if target and target.volatility(weights) < target.yearly * (1 - _UNDERSHOOT):
        best = Answer(weights, risk)
        weights, risk, _, _ = _follow_frontier(function, gains, region, target, measure, best)
    return Answer(weights, risk, -region.net_gain(gains, weights) / risk.value)


def _has_no_risk(function: StructuredRisk, y: Array) -> bool:
    """Return whether y's risk is negative, hedged away, or only that of a solver's dust."""
    x = y / (np.abs(y).sum() or 1)
    risk = function(x)
    is_hedged = is_riskless(np.abs(x), risk, function.scales(), ratio=1 / _UNBOUNDED)
    return is_hedged or has_zero_risk(function, Answer(x, risk))


def _raise_known_cause(
    function: StructuredRisk, gains: Array, region: Region, y: Array, ratio_name: str
) -> None:
    """Raise the reason that a search ended at y and found no portfolio, if one can be seen."""
    require_feasible(region)
    if max_gain(region, gains) <= _NO_GAIN * np.abs(gains).max():
        raise ConflictError(
            f"No portfolio within the constraints has a positive ratio of {ratio_name}. Check the "
            "means, and that any risk_free is the rate of one period; or use minimum_risk."
        )
    mix = pd.Series(y / np.abs(y).sum(), region.assets)
    if _has_no_risk(function, y):
        raise NoSolutionError(
            f"The ratio of {ratio_name} has no bound, because this mix gains and has no risk: "
            f"{describe_weights(mix)}. Leave one of its assets out, or use a higher level or more "
            "rows.",
            portfolio=mix,
        )
    if region.total and abs(y.sum()) * _UNBOUNDED < np.abs(y).sum():
        raise NoSolutionError(
            f"The ratio of {ratio_name} rises without end as long and short positions grow. "
            "Give them bounds, or a max_gross."
        )


def _scale_neutral_portfolio(y: Array, invested: Region) -> float:
    """Return the feasible multiple of y that is nearest to any target, or else the largest.

    With no net weight, every multiple has the same ratio, unless there are costs of trading.
    """
    y = y - np.abs(y) * y.sum() / np.abs(y).sum()  # exactly neutral
    region = replace(invested, limits=invested.limits[:-1])  # without the budget constraint
    if region.target:
        wanted = region.target.yearly / region.target.volatility(y)
    else:
        wanted = _cheapest_scale(y, region)
    huge = _UNBOUNDED / float(np.abs(y).sum())
    if wanted == math.inf and region.contains(huge * y):
        raise NoSolutionError(
            "With a budget of 0, any multiple of the best portfolio has the same ratio. "
            "Give its size, by max_gross or yearly_volatility."
        )
    largest = _last_root(lambda scale: region.min_slack(scale * y), huge)
    if wanted >= largest:
        return largest
    return -_last_root(lambda negated: region.min_slack(-negated * y), -wanted)


def _cheapest_scale(y: Array, region: Region) -> float:
    """Return the largest s for which s y has the least cost of trading for each unit of s.

    That cost is the sum of cost |y - holdings / s|, which a weighted median of 1 / s minimizes.
    """
    if region.holdings is None or not region.penalty:
        return math.inf
    weights = region.costs * np.abs(region.holdings)
    if not weights.any():
        return math.inf
    inverses = y[weights > 0] / region.holdings[weights > 0]
    median = np.quantile(inverses, 0.5, weights=weights[weights > 0], method="inverted_cdf")
    return 1 / float(median) if median > 0 else math.inf


def _last_root(slack: Callable[[float], float], high: float) -> float:
    """Return the largest point up to `high` at which a concave slack is not negative.

    Secants from the right never pass that point.
    """
    far = high + abs(high)
    far_slack = slack(far)
    for _ in range(_MAX_SECANTS):
        near_slack = slack(high)
        if near_slack > -TOLERANCE / 10 or near_slack <= far_slack:
            break
        step = near_slack * (far - high) / (far_slack - near_slack)
        far = high
        far_slack = near_slack
        high -= step
    return high


def _follow_frontier(
    function: StructuredRisk,
    gains: Array,
    region: Region,
    target: Target,
    measure: Measure,
    best: Answer,
) -> Answer:
    """Move up the efficient frontier from the best ratio, until the volatility meets its target.

    This is for a neutral portfolio whose feasible multiples all fall short of the target.
    """
    lowest = region.net_gain(gains, best.weights)
    highest = lowest + (max_gain(region.fully_invested(), gains) - lowest) * (1 - _INSET)

    @cache
    def solve_at(gain: float) -> Answer:
        if gain <= lowest:
            return best
        limit = Limit("its gain", -gains, -gain, per_turnover=region.costs)
        return minimize_risk(function, region.with_limits(limit).without_penalty(), measure)

    def excess(gain: float) -> float:
        return target.volatility(solve_at(gain).weights) / target.yearly - 1

    end = min(lowest / (1 + excess(lowest)), highest)  # risk grows at least as fast as the gain
    while excess(end) < 0 and end < highest:
        end = min(2 * end, highest)
    if excess(end) < 0:
        return solve_at(end)
    return solve_at(brentq(excess, lowest, end, xtol=_NO_GAIN * lowest))
