"""The greatest gain for each unit of a homogeneous risk, after Charnes and Cooper.

Among all positive multiples of the allowed portfolios, find the least risk at a fixed gain.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import brentq, nnls

from tailparity._core.errors import NoSolutionError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import (
    Choice,
    Optimum,
    inverse_scales,
    is_riskless,
    verified,
)
from tailparity.allocation._solvers.choice import minimize
from tailparity.allocation._solvers.minimum import least, require_solvable
from tailparity.allocation._solvers.riskless import describe
from tailparity.allocation.constraints._conflicts import (
    ConflictError,
    greatest,
    require_portfolio,
    require_room_in_bounds,
)
from tailparity.allocation.constraints._region import EXACTLY, TOLERANCE, Limit, Region
from tailparity.allocation.constraints._shapes import Polyhedron
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import EllipticalRisk, StructuredRisk

_MOST_MULTIPLE = 1e3  # of a portfolio with no net weight, whose multiple nothing else would bound
_ENDLESS = 1e6  # times the budget: such positions are a bet that grows without end
_SHORT = 1e-6  # of a target that is missed, and of the highest gain, which leaves a solver no room
_SINGULAR = 1e-5  # of the largest pivot: some mix has next to no risk
_NO_GAIN = 1e-9  # of the largest asset's


@dataclass(frozen=True)
class _Multiples(Region):
    """Those multiples that gain `level` or more by the last limit. Only solvers may use it."""

    level: float = 1.0

    @cached_property
    def polyhedron(self) -> Polyhedron:
        shape = super().polyhedron.homogenized(math.inf if self.total else _MOST_MULTIPLE)
        shape.bounds[len(self.limits) - 1] = -self.level
        return shape

    def holds(self, weights: Array, tolerance: float = TOLERANCE) -> bool:
        return False  # so a search begins with a step into it


def greatest_ratio(
    function: StructuredRisk, gains: Array, region: Region, measure: Measure, gain: str
) -> Choice:
    """Of gains'x, less the penalty on turnover, to the risk. `gain` is what errors call that."""
    require_solvable(function, measure)
    require_room_in_bounds(region)
    with threads_for(len(gains)):
        quick = _long_only(function, gains, region)
    return quick or _searched(function, gains, region, measure, gain)


def _long_only(function: StructuredRisk, gains: Array, region: Region) -> Choice | None:
    """For a volatility, by nonnegative least squares. It is the answer if it keeps the limits."""
    is_plain = region.total > 0 and region.lower.min() >= 0 and not region.penalty
    if not (is_plain and isinstance(function, EllipticalRisk)) or function.location.any():
        return None
    root, failed = dpotrf(np.asarray(function.matrix))
    if (
        failed
        or root.diagonal().min() < _SINGULAR * root.diagonal().max()
        or function.multiple <= 0
    ):
        return None
    y = nnls(root, dtrtrs(root, gains, trans=1)[0], maxiter=10 * len(gains))[0]
    weights = y * (region.total / (y.sum() or 1))
    if not (y.any() and region.holds(weights, EXACTLY)):
        return None
    risk = function(weights)
    return Choice(weights, risk, -float(gains @ weights) / risk.value)


def _searched(
    function: StructuredRisk, gains: Array, region: Region, measure: Measure, gain: str
) -> Choice:
    ones, invested = np.ones(len(gains)), region.invested()
    start, unit = inverse_scales(function, ones), max(float(np.abs(gains).max()), region.penalty)
    earning = invested.with_limits(Limit(gain, -gains, 0.0, per_turnover=region.penalty))
    parts = earning.assets, earning.lower, earning.upper, earning.limits, earning.present
    level = float(np.abs(gains) @ start) / unit if gains.any() else 1.0
    multiples = _Multiples(*parts, total=region.total, tracking=region.tracking, level=level)
    with threads_for(len(gains)):
        y, risk, converged = minimize(function, multiples, start)
        top = math.inf if converged else greatest(invested, gains)
        if _NO_GAIN * unit < top < level * unit:  # the multiples were too large for the solver
            y, risk, converged = minimize(function, replace(multiples, level=top / unit), start)
    is_sound = converged and not is_riskless(np.abs(y), risk, function.scales())
    size = float(y.sum()) / region.total if region.total else 1.0
    if not (is_sound and size * _ENDLESS > np.abs(y).sum()):
        _explain(function, gains, invested, y, f"{gain} to {measure}")
    size = size if region.total else 1 / _largest_multiple(y, invested)
    found = Optimum(y / size, risk._replace(value=risk.value / size), converged)
    weights, risk = verified(function, found, invested, ones, measure)
    if region.target and region.target.volatility(weights) < region.target.yearly * (1 - _SHORT):
        weights, risk, _, _ = _stretched(function, gains, region, measure, Choice(weights, risk))
    net = float(gains @ weights) - region.penalty * region.turnover(weights)
    return Choice(weights, risk, -net / risk.value)


def _stretched(
    function: StructuredRisk, gains: Array, region: Region, measure: Measure, best: Choice
) -> Choice:
    """A neutral portfolio that no multiple takes to its target goes on along the frontier."""
    target, penalty = region.target, region.penalty
    assert target is not None
    low = float(gains @ best.weights) - penalty * region.turnover(best.weights)
    top = low + (greatest(region.invested(), gains) - low) * (1 - _SHORT)

    @cache
    def at(gain: float) -> Choice:
        earning = region.with_limits(Limit("its gain", -gains, -gain, per_turnover=penalty))
        return least(function, replace(earning, penalty=0.0), measure) if gain > low else best

    def excess(gain: float) -> float:
        return target.volatility(at(gain).weights) / target.yearly - 1

    high = min(low / (1 + excess(low)), top)  # a gain costs ever more risk
    while excess(high) < 0 and high < top:
        high = min(2 * high, top)
    return at(high if excess(high) < 0 else brentq(excess, low, high, xtol=_NO_GAIN * low))


def _explain(function: StructuredRisk, gains: Array, region: Region, y: Array, ratio: str) -> None:
    """Raise the reason that the search found no portfolio, if one is seen."""
    require_portfolio(region)
    if greatest(region, gains) <= _NO_GAIN * np.abs(gains).max():
        raise ConflictError(
            f"No portfolio within the constraints has a positive ratio of {ratio}. Check the "
            "means, and that any risk_free is the rate of one period; or use minimum_risk."
        )
    mix = pd.Series(y / np.abs(y).sum(), region.assets)
    if is_riskless(np.abs(y), function(y), function.scales(), ratio=1 / _ENDLESS):
        raise NoSolutionError(
            f"The ratio of {ratio} has no bound, because this mix gains and has no risk: "
            f"{describe(mix)}. Leave one of its assets out, or use a higher level or more rows.",
            portfolio=mix,
        )
    if region.total and abs(y.sum()) * _ENDLESS < np.abs(y).sum():
        raise NoSolutionError(
            f"The ratio of {ratio} rises without end as long and short positions grow. "
            "Give them bounds, or a max_gross."
        )


def _largest_multiple(y: Array, region: Region) -> float:
    """With no net weight, every multiple has the same ratio. Take all that the limits allow."""
    y = y - np.abs(y) * y.sum() / np.abs(y).sum()
    region = replace(region, limits=region.limits[:-1])
    low, high = 0.0, _ENDLESS / float(np.abs(y).sum())
    if region.holds(high * y) and not region.target:
        raise NoSolutionError(
            "With a budget of 0, any multiple of the best portfolio has the same ratio. "
            "Give its size, by max_gross or yearly_volatility."
        )
    for _ in range(80):  # the room is concave, so it falls beyond the multiples that are allowed
        middle = (low + high) / 2
        room = region.least_room(middle * y)
        is_beyond = room < -TOLERANCE / 10 and region.least_room(middle * y * (1 + 1e-6)) < room
        low, high = (low, middle) if is_beyond else (middle, high)
    wanted = region.target.yearly / region.target.volatility(y) if region.target else math.inf
    return wanted if wanted < low and region.holds(wanted * y, 100 * EXACTLY) else low
