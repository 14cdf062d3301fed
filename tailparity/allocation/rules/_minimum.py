"""The rules that trade risk against return."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from tailparity._core import checks, limits
from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array
from tailparity.allocation._allocation import Allocation
from tailparity.allocation._solvers.minimize import inverse_scales, minimize
from tailparity.allocation._solvers.newton import is_riskless
from tailparity.allocation._solvers.riskless import describe
from tailparity.allocation.constraints._conflicts import (
    greatest,
    require_portfolio,
    require_room_in_bounds,
)
from tailparity.allocation.constraints._constraints import Constraints, region_of
from tailparity.allocation.constraints._region import Limit, Region, invested
from tailparity.allocation.measures._standard import Measure
from tailparity.allocation.rules._contributions import allocation, risk_function, verified
from tailparity.allocation.rules._frontier import Frontier
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.risk._base import Risk


def minimum_risk(
    law: JointLaw,
    measure: Measure,
    *,
    min_return: float | None = None,
    constraints: Constraints | None = None,
) -> Allocation:
    """The fully invested portfolio that has the least risk.

    Parameters
    ----------
    law : joint law
    measure : risk measure
        For one that is not convex, such as VaR under a skewed law, the minimum is a local one.
    min_return : float, optional
        The least mean return, for one period of the law.
    constraints : Constraints, optional
        Long-only by default.

    Returns
    -------
    Allocation

    Raises
    ------
    NoSolutionError
        If the constraints and `min_return` conflict, if short sales lower the risk without end, or
        if the portfolio has no risk at all to split. The error names the cause.

    Examples
    --------
    >>> minimum_risk(Gaussian(0, [[1, 0], [0, 4]]), Volatility()).weights.round(6).tolist()
    [0.8, 0.2]
    """
    choice = _Choice(law, measure, constraints)
    region = choice.region
    if min_return is not None:
        region = choice.earning(checks.number(min_return, "min_return"))
    return choice.split(choice.least(region), region)


def maximum_return(
    law: JointLaw, measure: Measure, *, max_risk: float, constraints: Constraints | None = None
) -> Allocation:
    """The fully invested portfolio that has the highest mean return within a limit on risk.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    max_risk : float
    constraints : Constraints, optional
        Long-only by default. A penalty on turnover is taken off the return.

    Returns
    -------
    Allocation

    Raises
    ------
    NoSolutionError
        If every portfolio has more risk. The error says how much.
    """
    choice, limit = _Choice(law, measure, constraints), checks.number(max_risk, "max_risk")
    region, mean = choice.region, choice.mean()
    anchor = choice.least(replace(region, penalty=0.0))
    if anchor[1].value > limit + 1e-10 * abs(limit):
        raise NoSolutionError(
            f"No portfolio within the constraints has a {measure} of {limit:.6g} or less. The "
            f"least is {anchor[1].value:.6g}: raise max_risk, or relax the constraints."
        )
    low = float(mean @ anchor[0]) - region.penalty * region.turnover(anchor[0])
    top, step = greatest(region, mean), float(np.ptp(mean)) + region.penalty

    @cache
    def at(target: float) -> tuple[Array, Risk]:
        return choice.least(choice.earning(target, net=True)) if target > low else anchor

    def excess(target: float) -> float:
        miss = at(target)[1].value - limit
        return 0.0 if abs(miss) <= 1e-10 * abs(limit) else miss

    for high in np.minimum(low + step * 4.0 ** np.arange(10), top).tolist():
        if excess(high) > 0:
            return choice.split(at(brentq(excess, low, high, xtol=1e-13 * (high - low))), region)
        if high == top:
            return choice.split(at(top), region)
    raise NoSolutionError(
        f"Short sales raise the return without end at this {measure}. Bound them."
    )


def efficient_frontier(
    law: JointLaw,
    measure: Measure,
    *,
    n_points: int = 20,
    min_returns: Iterable[float] | None = None,
    constraints: Constraints | None = None,
) -> Frontier:
    """The portfolios of least risk for a range of mean returns.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    n_points : int, default 20
        Evenly spaced in return, from the minimum-risk portfolio to the highest return. Where short
        sales leave no highest, to the best asset's, or as far above as the assets' means spread.
        A first portfolio that has no risk at all is left out.
    min_returns : sequence of float, optional
        The returns to use instead.
    constraints : Constraints, optional
        Long-only by default.

    Returns
    -------
    Frontier
        A sequence of `Allocation`, with `expected_return`, `risk` and `weights` by point.
    """
    choice = _Choice(law, measure, constraints)
    anchor, mean = choice.least(choice.region), choice.mean()
    low = float(mean @ anchor[0])
    if min_returns is None:
        high = greatest(replace(choice.region, penalty=0.0), mean)
        if not np.isfinite(high):
            high = mean.max() if mean.max() > low else low + np.ptp(mean)
        skipped = int(choice.has_no_risk(anchor))  # which would have no shares
        limits.require(
            checks.count(n_points, "n_points"), limits.FRONTIER_POINTS, "points", "Lower n_points"
        )
        min_returns = np.linspace(low, high, n_points + skipped)[skipped:]
    elif not isinstance(min_returns, Iterable) or not (min_returns := list(min_returns)):
        raise InputError("min_returns must be a list of mean returns, with at least one.")
    targets = [checks.number(target, "Each of min_returns") for target in min_returns]
    points = [choice.least(choice.earning(x)) if x > low else anchor for x in targets]
    return Frontier([choice.split(point, choice.region) for point in points])


class _Choice:
    """A law, a measure, and the fully invested portfolios to choose from."""

    def __init__(self, law: JointLaw, measure: Measure, constraints: Constraints | None) -> None:
        self.law, self.measure, self.function = law, measure, risk_function(law, measure)
        if not (self.function.smooth or self.function.convex):
            raise InputError(
                f"The {measure} of scenarios has countless local minima. "
                "Use ExpectedShortfall, or a fitted law."
            )
        self.ones = np.ones(len(law.assets))
        region = region_of(Constraints() if constraints is None else constraints, law.assets)
        require_room_in_bounds(region)
        self.region = region.with_limits(invested(self.ones))

    def mean(self) -> Array:
        """The assets' mean returns."""
        mean = self.law._mean()
        if not np.isfinite(mean).all():
            raise InputError(f"{self.law} has no mean return to aim at. Use lighter tails.")
        return mean

    def earning(self, target: float, net: bool = False) -> Region:
        """The portfolios with this mean return or more; if `net`, after the penalty."""
        name, penalty = f"mean return >= {target:.6g}", self.region.penalty
        limit = Limit(name, -self.mean(), -target, per_turnover=penalty * net)
        return replace(self.region.with_limits(limit), penalty=penalty * (not net))

    def least(self, region: Region) -> tuple[Array, Risk]:
        """The checked minimum. A region that is a single corner may need a little slack."""
        start = inverse_scales(self.function, self.ones)
        with threads_for(len(self.ones)):
            found = minimize(self.function, region, start)
            if not (found.converged and region.holds(found.weights)):
                self._explain(region, found.weights)
                found = minimize(self.function, region.loosened(), start)
            if not found.converged:  # next to a deposit, the start has far too little risk
                found = minimize(self.function, region, self.ones / len(self.ones))
        return verified(self.function, found, region, self.ones, self.measure)

    def has_no_risk(self, point: tuple[Array, Risk]) -> bool:
        """Whether the risk is zero but for rounding, and not merely that of a very quiet asset."""
        (weights, risk), scales = point, self.function.scales()
        if not is_riskless(np.abs(weights), risk._replace(value=abs(risk.value)), scales.mean()):
            return False
        held = weights * (np.abs(weights) > 1e-6)
        return bool(abs(self.function(held).value) <= 1e-5 * np.abs(held) @ scales)

    def split(self, point: tuple[Array, Risk], region: Region) -> Allocation:
        """The result."""
        weights, risk = point
        if self.has_no_risk(point):
            mix = pd.Series(weights, region.assets)
            raise NoSolutionError(
                f"The least {self.measure} is zero, which cannot be split into shares: "
                f"{describe(mix)}. Leave one of these assets out, or cap it. "
                "The weights are in .portfolio.",
                portfolio=mix,
            )
        if not np.isfinite(risk.gradient).all():  # only the mean is left
            risk = risk._replace(gradient=-self.function.location)
        return allocation(self.law, weights, risk, self.measure, None, region)

    def _explain(self, region: Region, ended: Array) -> None:
        """Raise the reason why a search failed, if it is a known one."""
        require_portfolio(region)
        bet = ended - ended.sum() * inverse_scales(self.function, self.ones)
        unbounded = np.isinf(region.lower).any() and np.abs(bet).sum() > 10
        if unbounded and self.function(bet).value < 0:
            raise NoSolutionError(
                f"Short sales lower the {self.measure} without end. Give them a lower bound."
            )
