"""The rules that trade risk against return."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq

from tailparity._core import checks, limits
from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.allocation._problem import RiskProblem
from tailparity.allocation._results import Allocation, Frontier
from tailparity.allocation._solvers.answers import Choice
from tailparity.allocation._solvers.minimum import has_no_risk, least
from tailparity.allocation._solvers.selection import selected
from tailparity.allocation.constraints._conflicts import ConflictError, greatest
from tailparity.allocation.constraints._constraints import Constraints
from tailparity.allocation.constraints._region import Limit, Region
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import EllipticalRisk, JointLaw, mean_of, warn_of_promise

_AT_LIMIT = 1e-10  # a risk within this share of its limit meets it; the solver does no better
_BRACKET = 1e-13  # the share of the range of returns at which the search for that limit ends


@register("rule", "min-risk")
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

    See Also
    --------
    efficient_frontier : The least risk for each of several mean returns.
    risk_budgeting : Holds every asset, and depends less on the model's errors.

    Examples
    --------
    >>> minimum_risk(Gaussian(0, [[1, 0], [0, 4]]), Volatility()).weights.round(6).tolist()
    [0.8, 0.2]
    """
    problem = RiskProblem(law, measure, constraints)
    if min_return is None:
        return problem.minimize()
    target = checks.number(min_return, "min_return")
    return promised(
        problem.with_limit("mean return", finite_means(problem), lower=target).minimize(), law
    )


@register("rule", "max-return")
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

    See Also
    --------
    maximum_ratio : The most return for each unit of risk.
    black_litterman : Better means than the sample's.

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> maximum_return(law, Volatility(), max_risk=0.015).weights.round(2).to_dict()
    {'AAPL': 0.53, 'JNJ': 0.07, 'JPM': 0.0, 'KO': 0.29, 'XOM': 0.11}
    """
    problem, limit = RiskProblem(law, measure, constraints), checks.number(max_risk, "max_risk")
    region = _unsized(problem, "maximum_return")
    return promised(problem._minimum(selected(partial(_most_return, problem, limit), region)), law)


def _most_return(problem: RiskProblem, limit: float, region: Region) -> Choice:
    mean, measure = finite_means(problem), problem.measure
    least_in = partial(least, problem._function, measure=measure)
    anchor = least_in(replace(region, penalty=0.0))
    if anchor.risk.value > limit + _AT_LIMIT * abs(limit):
        raise ConflictError(
            f"No portfolio within the constraints has a {measure} of {limit:.6g} or less. The "
            f"least is {anchor.risk.value:.6g}: raise max_risk, or relax the constraints."
        )
    low = float(mean @ anchor.weights) - region.penalty * region.turnover(anchor.weights)
    top, step = greatest(region.invested(), mean), float(np.ptp(mean)) + region.penalty

    @cache
    def at(target: float) -> Choice:
        if target == top and region.polyhedron.cone:
            return _richest(problem, region)
        found = least_in(_earning(region, mean, target, net=True)) if target > low else anchor
        return found._replace(cost=-target)

    def excess(target: float) -> float:
        miss = at(target).risk.value - limit
        return 0.0 if abs(miss) <= _AT_LIMIT * abs(limit) else miss

    for high in np.minimum(low + step * 4.0 ** np.arange(10), top).tolist():
        if excess(high) > 0:
            return at(brentq(excess, low, high, xtol=_BRACKET * (high - low)))
        if high == top:
            return at(top)
    raise NoSolutionError(
        f"Short sales raise the return without end at this {measure}. Bound them."
    )


@register("rule", "frontier")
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

    See Also
    --------
    minimum_risk, maximum_return, maximum_ratio : Single points on it.
    plot_frontier : Draws it.

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> frontier = efficient_frontier(law, Volatility(), n_points=3)
    >>> frontier.weights.round(2)
       AAPL   JNJ  JPM    KO   XOM
    0  0.05  0.49  0.0  0.39  0.07
    1  0.49  0.11  0.0  0.30  0.10
    2  1.00  0.00  0.0  0.00  0.00
    """
    problem = RiskProblem(law, measure, constraints)
    region = _unsized(problem, "efficient_frontier")
    least_in = partial(selected, partial(least, problem._function, measure=measure))
    anchor, mean = least_in(region), finite_means(problem)
    low = float(mean @ anchor.weights)
    top = np.inf
    if min_returns is None:
        high = top = _highest_return(problem, replace(region, penalty=0.0))
        if not np.isfinite(high):
            high = mean.max() if mean.max() > low else low + np.ptp(mean)
        # A risk of zero cannot be split into shares.
        skipped = int(problem._has_shares() and has_no_risk(problem._function, *anchor[:2]))
        limits.require(
            checks.count(n_points, "n_points"), limits.FRONTIER_POINTS, "points", "Lower n_points"
        )
        min_returns = np.linspace(low, high, n_points + skipped)[skipped:]
    given = min_returns if isinstance(min_returns, Iterable) else ()
    targets = [checks.number(target, "Each of min_returns") for target in given]
    if not targets:
        raise InputError("min_returns must be a list of mean returns, with at least one.")

    def at(target: float) -> Choice:
        if target == top and region.polyhedron.cone:
            return _richest(problem, replace(region, penalty=0.0))
        return least_in(_earning(region, mean, target)) if target > low else anchor

    points = [*map(at, targets)]
    warn_of_promise(law, *(point.weights for point in points))
    return Frontier([problem._minimum(point) for point in points])


def _unsized(problem: RiskProblem, rule: str) -> Region:
    if problem._allowed().target:
        raise InputError(
            f"{rule} sets the risk itself. Drop yearly_volatility, or use maximum_ratio with it."
        )
    return problem._allowed()


def _highest_return(problem: RiskProblem, region: Region) -> float:
    """It may be infinite."""
    mean = finite_means(problem)
    high = greatest(region.invested(), mean)
    if region.selection is None or not np.isfinite(high):
        return high
    return -_richest(problem, region).cost


def _richest(problem: RiskProblem, region: Region) -> Choice:
    """With the highest mean. On a curved limit it is one point, which leaves a search no room."""
    mean = finite_means(problem)
    mean_loss = EllipticalRisk(mean, np.eye(len(mean)), 0)
    found = selected(partial(least, mean_loss, measure=problem.measure), region)
    return found._replace(risk=problem._function(found.weights))


def promised(found: Allocation, law: JointLaw) -> Allocation:
    """The result, with a warning if the sample does not bear out its mean return."""
    warn_of_promise(law, found.weights.to_numpy())
    return found


def finite_means(problem: RiskProblem) -> Array:
    """The assets' mean returns, provided that they exist."""
    mean = mean_of(problem.law)
    if not np.isfinite(mean).all():
        raise InputError(f"{problem.law} has no mean return to aim at. Use lighter tails.")
    return mean


def _earning(region: Region, mean: Array, target: float, net: bool = False) -> Region:
    """The portfolios with this mean return or more; if `net`, after the penalty."""
    limit = Limit(f"mean return >= {target:.6g}", -mean, -target)
    if not net:
        return region.with_limits(limit)
    return replace(region.with_limits(limit._replace(per_turnover=region.penalty)), penalty=0.0)
