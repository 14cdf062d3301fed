"""The rules that seek the most of something for each unit of risk."""

from tailparity._core.errors import InputError
from tailparity._core.registry import register
from tailparity._core.types import Array
from tailparity.allocation._problem import RiskProblem
from tailparity.allocation._results import Allocation
from tailparity.allocation._solvers.answers import Choice
from tailparity.allocation._solvers.ratio import greatest_ratio
from tailparity.allocation._solvers.selection import selected
from tailparity.allocation._solvers.sizing import chosen
from tailparity.allocation.constraints._constraints import Constraints
from tailparity.allocation.constraints._region import Region
from tailparity.allocation.measures._base import Measure
from tailparity.allocation.rules._minimum import finite_means, promised
from tailparity.distributions import JointLaw, period_rate


@register("rule", "max-ratio")
def maximum_ratio(
    law: JointLaw,
    measure: Measure,
    risk_free: float = 0,
    *,
    constraints: Constraints | None = None,
) -> Allocation:
    """The portfolio with the most mean return above the risk-free rate for each unit of risk.

    Under `Volatility` that is the Sharpe ratio, and under `ExpectedShortfall` the STARR.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    risk_free : float, default 0
        For one period of the law. Cash earns it, and borrowing costs it.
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
    problem = RiskProblem(law, measure, constraints)
    excess = finite_means(problem) - period_rate(risk_free, law)
    return promised(_best(problem, excess, "excess return"), law)


@register("rule", "max-diversification")
def maximum_diversification(
    law: JointLaw, measure: Measure, *, constraints: Constraints | None = None
) -> Allocation:
    """The portfolio with the greatest ratio of its assets' own risks, weighted, to its risk.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    constraints : Constraints, optional
        Long-only by default. A short position's own risk counts as negative.

    Returns
    -------
    Allocation

    See Also
    --------
    risk_budgeting, hierarchical_risk_parity : Other rules that need no mean returns.

    References
    ----------
    Choueifaty and Coignard, "Toward Maximum Diversification".

    Examples
    --------
    >>> law = Gaussian(0, [[0.01, 0.006], [0.006, 0.09]])
    >>> maximum_diversification(law, Volatility()).weights.round(4).tolist()
    [0.75, 0.25]
    """
    problem = RiskProblem(law, measure, constraints)
    if problem._allowed().penalty:
        raise InputError("Diversification cannot weigh a turnover_penalty. Use max_turnover.")
    return _best(problem, problem._own_risks(), "the assets' own risks")


def _best(problem: RiskProblem, gains: Array, gain: str) -> Allocation:
    problem._require_shares()

    def solve(region: Region) -> Choice:
        return greatest_ratio(problem._function, gains, region, problem.measure, gain)

    region = problem._allowed()
    search = chosen if region.total else selected  # without a net weight, the solver finds the size
    found = search(solve, region)
    return problem._minimum(found._replace(proved=found.proved and not region.target))
