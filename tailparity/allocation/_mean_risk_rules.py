"""The rules that optimize: minimum risk, the efficient frontier, and maximum ratios."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from tailparity._core import checks, labels, limits
from tailparity._core.errors import DoubtfulResultWarning, InputError, MeanWarning, warn
from tailparity._core.registry import register
from tailparity._core.types import Array, ByAsset
from tailparity.allocation._constraints import Constraints
from tailparity.allocation._inputs import MAX_LEVERAGE, parse_partial_vector
from tailparity.allocation._problem import Problem
from tailparity.allocation._region import Region
from tailparity.allocation._results import Allocation, Frontier
from tailparity.allocation._solvers.answers import Answer
from tailparity.allocation._solvers.feasibility import max_gain
from tailparity.allocation._solvers.mean_risk import (
    has_zero_risk,
    maximize_mean,
    maximize_mean_at_risk,
    maximize_utility,
    minimize_risk,
    with_min_mean,
)
from tailparity.allocation._solvers.ratio import maximize_ratio
from tailparity.allocation._solvers.selection import solve_with_selection
from tailparity.allocation._solvers.sizing import solve_with_mandate
from tailparity.allocation.measures._base import Measure
from tailparity.allocation.measures._dispersion import Volatility
from tailparity.distributions import (
    JointLaw,
    check_risk_free,
    get_volatilities,
    warn_of_mean_mismatch,
    without_catch_up,
)


@register("rule", "min-risk")
def minimum_risk(
    law: JointLaw,
    measure: Measure,
    *,
    min_return: float | None = None,
    constraints: Constraints | None = None,
) -> Allocation:
    """Find the fully invested portfolio that has the least risk.

    Parameters
    ----------
    law : joint law
    measure : risk measure
        For one that is not convex, such as VaR under a skewed law, the minimum is a local one.
    min_return : float, optional
        The required mean return, for one period of the law.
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
    problem = Problem(law, measure, constraints)
    if min_return is None:
        return problem.minimize()
    required = checks.number(min_return, "min_return")
    allocation = problem.with_limit("mean return", problem.finite_mean(), required, None).minimize()
    warn_of_mean_mismatch(law, allocation.weights.to_numpy())
    return allocation


@register("rule", "max-return")
def maximum_return(
    law: JointLaw, measure: Measure, *, max_risk: float, constraints: Constraints | None = None
) -> Allocation:
    """Find the fully invested portfolio that has the highest mean return within a limit on risk.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    max_risk : float
        For one period of the law, in this measure.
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
    problem = Problem(law, measure, constraints)
    max_risk = checks.number(max_risk, "max_risk")
    region = _region_without_target(problem, "maximum_return")
    mean = problem.finite_mean()
    solve = partial(maximize_mean_at_risk, problem.function, mean, max_risk, measure=measure)
    allocation = problem.build_minimum(solve_with_selection(solve, region))
    _warn_of_one_off_costs(constraints, region, mean)
    warn_of_mean_mismatch(law, allocation.weights.to_numpy())
    return allocation


@register("rule", "max-utility")
def maximum_utility(
    law: JointLaw,
    measure: Measure,
    *,
    risk_aversion: float,
    alphas: ByAsset | None = None,
    constraints: Constraints | None = None,
) -> Allocation:
    """Find the fully invested portfolio with the highest mean return, less risk and costs.

    Under `Volatility` the utility is ``mean - risk_aversion * variance / 2 - costs``, as in
    `implied_returns`. Under any other measure it is ``mean - risk_aversion * risk - costs``.
    With a `budget` in money, the variance is divided by it, so the mix is the same in any unit.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    risk_aversion : float
        Under `Volatility`, 2 to 10 is usual for a whole portfolio. Under another measure it is the
        mean return that one unit of risk must earn, which for daily ES is a few hundredths.
    alphas : float, sequence, dict or pandas.Series, optional
        The mean returns for one period of the law, in place of its own. Assets that a dict or
        Series leaves out have 0.
    constraints : Constraints, optional
        Long-only by default. The costs are its `turnover_penalty`, over its `holding_period`.

    Returns
    -------
    Allocation

    Raises
    ------
    NoSolutionError
        If the constraints conflict, if short sales raise the utility without end, or if it is best
        to hold nothing.

    See Also
    --------
    maximum_return : Takes a limit on risk in place of an aversion to it.

    References
    ----------
    Grinold and Kahn (2000), "Active Portfolio Management", on amortizing transaction costs.

    Examples
    --------
    >>> law = Gaussian(0, [[0.04, 0], [0, 0.04]])
    >>> best = maximum_utility(law, Volatility(), risk_aversion=5, alphas=[0.08, 0.04])
    >>> best.weights.round(4).tolist()
    [0.6, 0.4]
    """
    if alphas is not None and isinstance(law, JointLaw):  # `Problem` refuses any other
        law = without_catch_up(law).with_mean(_parse_alphas(alphas, law))
    problem = Problem(law, measure, constraints)
    risk_aversion = checks.positive(risk_aversion, "risk_aversion")
    region = _region_without_target(problem, "maximum_utility")
    if isinstance(measure, Volatility) and constraints is not None:
        risk_aversion = _aversion_per_unit(risk_aversion, constraints, region)
    mean = problem.finite_mean()
    solve = partial(maximize_utility, problem.function, mean, risk_aversion, measure=measure)
    allocation = problem.build_minimum(solve_with_selection(solve, region))
    _warn_of_one_off_costs(constraints, region, mean)
    warn_of_mean_mismatch(law, allocation.weights.to_numpy())
    return allocation


def _parse_alphas(alphas: ByAsset, law: JointLaw) -> Array:
    """Return an alpha for each asset, with a warning if any is too large for one period."""
    values = parse_partial_vector(alphas, law.assets, "alphas")
    volatilities = get_volatilities(law)
    # An asset that is nearly cash may well earn more than its own volatility.
    too_large = np.abs(values) > np.maximum(volatilities, np.median(volatilities))
    if too_large.any():
        names = labels.listing(law.assets[too_large], 4)
        warn(
            f"alphas are the mean returns of one period, and for {names} they exceed a period's "
            "volatility. For daily rows, divide a year's alpha by 252.",
            MeanWarning,
        )
    return values


def _aversion_per_unit(risk_aversion: float, constraints: Constraints, region: Region) -> float:
    """Return the aversion to the variance of weights that are in the constraints' unit.

    A budget in money is the wealth. A neutral book's limits do not say what the wealth is.
    """
    if abs(region.total) > MAX_LEVERAGE:
        return risk_aversion / abs(region.total)
    bounds = np.abs([region.lower, region.upper])
    size = constraints.max_gross or bounds[np.isfinite(bounds)].max(initial=0)
    if region.total == 0 and size > 100 * MAX_LEVERAGE:
        warn(
            f"A limit of {size:,.0f} looks like money, but with a budget of 0 the wealth is "
            "unknown, and the positions are sized for a wealth of 1. Give the limits as fractions "
            "of the wealth, and multiply the weights by it.",
            DoubtfulResultWarning,
        )
    return risk_aversion


def _warn_of_one_off_costs(constraints: Constraints | None, region: Region, mean: Array) -> None:
    """Warn if costs have no holding period, and far exceed the usual gap between assets' means."""
    cost = float(np.median(region.costs))
    is_one_off = constraints is not None and constraints.holding_period is None
    if is_one_off and cost > 2 * mean.std() > 0:
        warn(
            f"A turnover_penalty of {cost:.3g} is weighed against the mean returns of one period, "
            f"which differ by about {mean.std():.2g}, so hardly any trade pays. Give "
            "holding_period, the number of periods that a position is kept.",
            DoubtfulResultWarning,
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
    """Find the portfolios of least risk for a range of mean returns.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    n_points : int, default 20
        The points are evenly spaced in mean return, from the minimum-risk portfolio's to the
        highest possible. If short sales leave no highest, they end at the best asset's mean, or, if
        that is no higher than the first, at the first plus the range of the assets' means. A first
        portfolio that has no risk at all is left out.
    min_returns : sequence of float, optional
        The required mean returns, in place of `n_points`.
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
    problem = Problem(law, measure, constraints)
    region = _region_without_target(problem, "efficient_frontier")
    solve = partial(minimize_risk, problem.function, measure=measure)
    safest = solve_with_selection(solve, region)
    mean = problem.finite_mean()
    lowest = float(mean @ safest.weights)
    highest = np.inf
    if min_returns is None:
        highest = _highest_mean(problem, region.without_penalty(), mean)
        n_points = checks.count(n_points, "n_points")
        limits.require(n_points, limits.FRONTIER_POINTS, "points", "Lower n_points")
        # A first point without risk is left out, because that cannot be split into shares.
        n_skipped = int(problem.is_homogeneous and has_zero_risk(problem.function, safest))
        last = _last_mean(lowest, highest, mean)
        min_returns = np.linspace(lowest, last, n_points + n_skipped)[n_skipped:]

    def solve_at(required: float) -> Answer:
        if required == highest and region.polyhedron.ceiling:  # one point, which has no interior
            return maximize_mean(problem.function, mean, region.without_penalty(), measure)
        if required <= lowest:
            return safest
        return solve_with_selection(solve, with_min_mean(region, mean, required))

    answers = [solve_at(required) for required in _parse_min_returns(min_returns)]
    warn_of_mean_mismatch(law, *(answer.weights for answer in answers))
    return Frontier([problem.build_minimum(answer) for answer in answers])


def _region_without_target(problem: Problem, rule: str) -> Region:
    """Return the region for a rule that sets its own risk, and so refuses a volatility target."""
    region = problem.region
    if region.target:
        raise InputError(
            f"{rule} sets the risk itself. Drop yearly_volatility, or use maximum_ratio with it."
        )
    return region


def _highest_mean(problem: Problem, region: Region, mean: Array) -> float:
    """Return the highest mean return of any feasible portfolio. It may be infinite."""
    highest = max_gain(region.fully_invested(), mean)
    if region.selection is None or not np.isfinite(highest):
        return highest
    return -maximize_mean(problem.function, mean, region, problem.measure).objective


def _last_mean(lowest: float, highest: float, mean: Array) -> float:
    """Return the mean return at which the frontier ends, also where shorts leave no highest."""
    if np.isfinite(highest):
        return highest
    return float(mean.max() if mean.max() > lowest else lowest + np.ptp(mean))


def _parse_min_returns(min_returns: object) -> list[float]:
    values = list(min_returns) if isinstance(min_returns, Iterable) else []
    if not values:
        raise InputError("min_returns must be a list of mean returns, with at least one.")
    return [checks.number(value, "Each of min_returns") for value in values]


@register("rule", "max-ratio")
def maximum_ratio(
    law: JointLaw,
    measure: Measure,
    risk_free: float = 0,
    *,
    constraints: Constraints | None = None,
) -> Allocation:
    """Find the portfolio with the highest ratio of mean excess return to risk.

    Under `Volatility` that is the Sharpe ratio, and under `ExpectedShortfall` the STARR.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    risk_free : float, default 0
        The risk-free rate for one period of the law. Cash earns it, and borrowing costs it.
    constraints : Constraints, optional
        Long-only by default. A penalty on turnover is taken off the return. With a budget of 0, the
        portfolio is as large as they allow.

    Returns
    -------
    Allocation

    Raises
    ------
    NoSolutionError
        If no portfolio has a positive ratio, or if the ratio has no greatest value.

    See Also
    --------
    black_litterman : Means that start from the market's, and not from a sample's.

    Examples
    --------
    >>> law = Gaussian([0.05, 0.09], [[0.01, 0], [0, 0.04]])
    >>> maximum_ratio(law, Volatility(), risk_free=0.01).weights.round(4).tolist()
    [0.6667, 0.3333]
    """
    problem = Problem(law, measure, constraints)
    excess_returns = problem.finite_mean() - check_risk_free(risk_free, law)
    allocation = _maximize_ratio(problem, excess_returns, "excess return")
    _warn_of_one_off_costs(constraints, problem.region, excess_returns)
    warn_of_mean_mismatch(law, allocation.weights.to_numpy())
    return allocation


@register("rule", "max-diversification")
def maximum_diversification(
    law: JointLaw, measure: Measure, *, constraints: Constraints | None = None
) -> Allocation:
    """Find the portfolio with the highest diversification ratio.

    That is the weighted sum of the assets' standalone risks, divided by the portfolio's risk.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    constraints : Constraints, optional
        Long-only by default. A short position's standalone risk counts as negative.

    Returns
    -------
    Allocation

    See Also
    --------
    risk_budgeting, hierarchical_risk_parity : Other rules that need no mean returns.

    References
    ----------
    Choueifaty and Coignard (2008), "Toward Maximum Diversification".

    Examples
    --------
    >>> law = Gaussian(0, [[0.01, 0.006], [0.006, 0.09]])
    >>> maximum_diversification(law, Volatility()).weights.round(4).tolist()
    [0.75, 0.25]
    """
    problem = Problem(law, measure, constraints)
    if problem.region.penalty:
        raise InputError("Diversification cannot weigh a turnover_penalty. Use max_turnover.")
    return _maximize_ratio(problem, problem.standalone_risks(), "the assets' own risks")


def _maximize_ratio(problem: Problem, gains: Array, gain_name: str) -> Allocation:
    """Return the portfolio with the highest gains'x for each unit of risk."""
    problem.require_homogeneous()
    solve = partial(
        maximize_ratio, problem.function, gains, measure=problem.measure, gain_name=gain_name
    )
    region = problem.region
    if region.total:
        answer = solve_with_mandate(solve, region)
    else:  # the solver sizes a neutral portfolio itself
        answer = solve_with_selection(solve, region)
    if answer.proved and region.target:  # sizing to a target leaves the choice of assets unproved
        answer = answer._replace(proved=False)
    return problem.build_minimum(answer)
