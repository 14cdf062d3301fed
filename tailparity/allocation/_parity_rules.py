"""Risk contributions, and the rules that share out risk and need no mean returns."""

from collections import deque
from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.parallel import threads_for
from tailparity._core.registry import register
from tailparity._core.types import Array, ByAsset
from tailparity.allocation._concentration import MIN_POSITION
from tailparity.allocation._constraints import Constraints, find_budget_groups
from tailparity.allocation._inputs import Groups, parse_budgets, parse_group_budgets, parse_signs
from tailparity.allocation._problem import Problem, warn_of_cash
from tailparity.allocation._results import Allocation, require_shares
from tailparity.allocation._solvers.answers import riskless_portfolio_error
from tailparity.allocation._solvers.budgeting import budget_with_mandate, solve_budgets
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import EllipticalRisk, JointLaw, get_covariance

Method = Literal["auto", "f1", "f2"]
Linkage = Literal["ward", "single", "complete", "average", "weighted", "centroid", "median"]


def risk_contributions(
    law: JointLaw, weights: ByAsset, measure: Measure, *, in_money: bool | None = None
) -> Allocation:
    """Split a portfolio's risk among its assets, by Euler's theorem.

    Asset i contributes ``w[i] * dR/dw[i]``. The derivative is analytic.

    Parameters
    ----------
    law : joint law
    weights : float, sequence, dict or pandas.Series
        Fractions or amounts of money, of any sign. They are not rescaled. A dict or Series is
        matched by name, and a dict may leave out what is not held.
    measure : risk measure
    in_money : bool, optional
        Whether the weights are amounts of money. It decides how the result is shown, and changes
        no figure. By default they are taken for money if their absolute values sum to over 20.

    Returns
    -------
    Allocation

    See Also
    --------
    risk_budgeting : Finds the weights that give chosen shares.
    factor_risk_contributions : Splits the same risk by factor.

    Examples
    --------
    >>> law = Gaussian(0, [[0.09, 0], [0, 0.16]])
    >>> risk_contributions(law, [1, 1], Volatility()).shares.round(2).tolist()
    [0.36, 0.64]
    """
    problem = Problem(law, measure, is_held=True)
    problem.require_homogeneous()
    allocation = problem.evaluate(weights, in_money)
    require_shares(allocation)  # a user's measure may fail Euler's theorem only at these weights
    return allocation


@register("rule", "parity")
def risk_budgeting(
    law: JointLaw,
    measure: Measure,
    *,
    budgets: ByAsset | None = None,
    constraints: Constraints | None = None,
    groups: Groups | None = None,
    signs: ByAsset | None = None,
    method: Method = "auto",
) -> Allocation:
    """Find the fully invested portfolio whose risk shares equal the budgets.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    budgets : float, sequence, dict or pandas.Series, optional
        Each asset's part of the risk, scaled to sum to 1. Equal by default, which is risk parity.
        A budget of zero gives a weight of zero. A dict or Series is matched by name.
    constraints : Constraints, optional
        Where they bind, assets that no constraint touches keep shares in proportion to their
        budgets, as in Richard and Roncalli.
    groups : dict or pandas.Series, optional
        The assets in each group, with every asset in one. `budgets` are then by group, and a
        group's assets share its budget equally. What a constraint takes from one asset goes to the
        others in its group. State the groups once, here or in the constraints: both use them.
    signs : sequence, dict or pandas.Series, optional
        1 for a long position and -1 for a short one. The absolute weights then sum to 1.
    method : {"auto", "f1", "f2"}, default "auto"
        "f1" and "f2" are the least-squares objectives of Paolella, Polak and Walker. Where no
        portfolio is exact, they return the nearest that they find.

    Returns
    -------
    Allocation
        `budgets_met` says whether its shares lie within 1e-9 of the budgets, or with groups
        whether the groups' do. With "auto" and no constraints they always do.

    Raises
    ------
    NoSolutionError
        If some mix with these signs has no risk, or constraints conflict. The error names them.

    See Also
    --------
    risk_contributions : The shares of weights that you already have.
    factor_risk_budgeting : Budgets by factor.
    Constraints : The limits of a mandate.

    References
    ----------
    Roncalli and Weisang (2012), "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk
    Factors".
    Richard and Roncalli (2019), "Constrained Risk Budgeting Portfolios: Theory, Algorithms,
    Applications & Puzzles".
    Paolella, Polak and Walker (2023), "Risk Parity Portfolio Optimization under Heavy-Tailed
    Returns and Time-Varying Volatility".

    Examples
    --------
    >>> law = Gaussian(0, [[0.01, 0], [0, 0.09]])
    >>> risk_budgeting(law, ExpectedShortfall(0.95)).weights.round(2).tolist()
    [0.75, 0.25]
    """
    if isinstance(constraints, Constraints) and constraints.groups is None and groups is not None:
        constraints = replace(constraints, groups=groups)
    problem = Problem(law, measure, constraints)
    checks.choice(method, get_args(Method), "method")
    if groups is None:
        groups = find_budget_groups(budgets, constraints, problem.assets)
    by_group = None if groups is None else parse_group_budgets(budgets, groups, problem.assets)
    shares = parse_budgets(budgets, problem.assets) if by_group is None else by_group.by_asset()
    return problem.budget(shares * parse_signs(signs, problem.assets), method, by_group)


@register("rule", "naive")
def naive_risk_parity(
    law: JointLaw, measure: Measure, *, constraints: Constraints | None = None
) -> Allocation:
    """Weight each asset in inverse proportion to its standalone risk, ignoring dependence.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    constraints : Constraints, optional
        Assets that no constraint touches keep those proportions.

    Returns
    -------
    Allocation
        Its shares take dependence into account, so they are in general not equal.

    Raises
    ------
    NoSolutionError
        If an asset has no risk of its own.

    See Also
    --------
    risk_budgeting : Takes dependence into account.

    Examples
    --------
    >>> law = Gaussian(0, [[0.01, 0], [0, 0.09]])
    >>> naive_risk_parity(law, Volatility()).weights.round(2).tolist()
    [0.75, 0.25]
    """
    problem = Problem(law, measure, constraints)
    allocation = _inverse_risk_weights(problem, problem.standalone_risks())
    warn_of_cash(allocation.weights.to_numpy(), np.ones(len(problem.assets)), problem.assets)
    return allocation


@register("rule", "equal")
def equal_weights(
    law: JointLaw, measure: Measure, *, constraints: Constraints | None = None
) -> Allocation:
    """Give every asset the same weight.

    Parameters
    ----------
    law : joint law
    measure : risk measure
        The risk to report.
    constraints : Constraints, optional
        Assets that no constraint touches keep equal weights.

    Returns
    -------
    Allocation

    See Also
    --------
    risk_contributions : The risk of any other weights.

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> equal_weights(law, Volatility()).shares.round(2).to_dict()
    {'AAPL': 0.23, 'JNJ': 0.13, 'JPM': 0.25, 'KO': 0.15, 'XOM': 0.24}
    """
    problem = Problem(law, measure, constraints)
    n = len(problem.assets)
    # Any common risk gives equal weights. A penalty on turnover is weighed against this one.
    common_risk = abs(problem.function(np.full(n, 1 / n)).value) or 1.0
    return _inverse_risk_weights(problem, np.full(n, common_risk))


@register("rule", "subset")
def subset_risk_parity(
    law: JointLaw, measure: Measure, *, constraints: Constraints | None = None, naive: bool = False
) -> Allocation:
    """Apply risk parity to the assets that the minimum-risk portfolio holds.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    constraints : Constraints, optional
        They apply to both steps, and must be long-only.
    naive : bool, default False
        Weight those assets by their standalone risks, as `naive_risk_parity` does.

    Returns
    -------
    Allocation

    See Also
    --------
    minimum_risk : Chooses the assets.
    risk_budgeting : Parity over all of them.

    References
    ----------
    Veliu, "The Risk Parity approach to Portfolio Construction", section 3.2.4.

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> subset_risk_parity(law, Volatility()).weights.round(2).to_dict()
    {'AAPL': 0.2, 'JNJ': 0.31, 'JPM': 0.0, 'KO': 0.29, 'XOM': 0.2}
    """
    problem = Problem(law, measure, constraints)
    weights = problem.minimize().weights.to_numpy()
    is_short = weights < 0
    if is_short.any():
        raise InputError(
            f"The minimum-risk portfolio is short of {labels.listing(problem.assets[is_short])}. "
            "A selection needs lower bounds of zero or more."
        )
    is_held = weights > MIN_POSITION
    if checks.flag(naive, "naive"):
        risks = np.where(is_held, problem.standalone_risks(is_held), 0)
        return _inverse_risk_weights(problem, risks)
    return problem.budget(is_held / np.count_nonzero(is_held))


register("rule", "subset-naive")(partial(subset_risk_parity, naive=True))


def _inverse_risk_weights(problem: Problem, risks: Array) -> Allocation:
    """Return weights in inverse proportion to `risks`. A risk of zero leaves an asset out.

    This is risk parity for perfectly correlated assets, which is how it meets any constraints.
    """
    n = len(risks)
    if problem.mandate is None:
        weights = np.divide(1, risks, out=np.zeros(n), where=risks > 0)
        weights /= weights.sum()
    else:
        comonotonic = EllipticalRisk(np.zeros(n), np.outer(risks, risks), 1.0)
        budgets = (risks > 0) / np.count_nonzero(risks)
        solve = partial(
            solve_budgets, comonotonic, budgets, assets=problem.assets, measure=problem.measure
        )
        with threads_for(n):
            weights, _ = budget_with_mandate(solve, budgets, problem.mandate)
    return problem.build_allocation(weights, problem.function(weights))


@register("rule", "hierarchical")
def hierarchical_risk_parity(
    law: JointLaw,
    measure: Measure,
    *,
    linkage: Linkage = "ward",
    constraints: Constraints | None = None,
) -> Allocation:
    """Allocate by hierarchical risk parity, under any homogeneous measure.

    The assets are clustered by their correlations, ordered as the leaves of that tree, and bisected
    recursively. Two halves share their weight in inverse proportion to their risks. A half's risk
    is that of its naive risk parity portfolio.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    linkage : str, default "ward"
        A method of `scipy.cluster.hierarchy.linkage`. The paper uses "single".
    constraints : Constraints, optional
        The result is the nearest portfolio within them.

    Returns
    -------
    Allocation

    See Also
    --------
    risk_budgeting : Makes the shares of risk exactly equal.

    Notes
    -----
    The weights agree with skfolio's. They are not those of the paper's code, even with
    ``linkage="single"``, because of these differences:

    - The paper weights by inverse variance, both between halves and within them. Here it is by
      inverse risk, which under `Volatility` is the root of that, so the weights are more even.
    - The tree here is grown on the distances ``sqrt((1 - correlation) / 2)``. The paper's is grown
      on the Euclidean distances between the columns of their matrix.
    - The leaves here are in SciPy's optimal order, which puts similar assets side by side, and the
      tree is grown in the order of the assets' names. The paper keeps the order of the merges, so
      its halves may differ, and depend on the order of the columns.
    - The default linkage here is Ward's, and the paper has no constraints.

    References
    ----------
    López de Prado (2016), "Building Diversified Portfolios that Outperform Out of Sample".

    Examples
    --------
    >>> law = Gaussian(0, [[0.01, 0], [0, 0.09]])
    >>> hierarchical_risk_parity(law, Volatility()).weights.round(2).tolist()
    [0.75, 0.25]
    """
    problem = Problem(law, measure, constraints)
    checks.choice(linkage, get_args(Linkage), "linkage")
    if problem.region.total <= 0:
        raise InputError("This rule holds long positions, so it needs a positive budget.")
    standalone_risks = problem.standalone_risks()
    weights = np.ones(len(law.assets))
    clusters = deque([_leaf_order(law, linkage)])
    while clusters:
        cluster = clusters.popleft()
        if len(cluster) > 1:
            left, right = np.split(cluster, [len(cluster) // 2])
            left_risk = _cluster_risk(problem, left, standalone_risks)
            right_risk = _cluster_risk(problem, right, standalone_risks)
            weights[left] *= right_risk / (left_risk + right_risk)
            weights[right] *= left_risk / (left_risk + right_risk)
            clusters += [left, right]
    allocation = problem.nearest(weights)
    warn_of_cash(allocation.weights.to_numpy(), np.ones(len(weights)), law.assets)
    return allocation


def _leaf_order(law: JointLaw, method: str) -> np.ndarray:
    """Return the assets' positions in the order of the tree's leaves: the quasi-diagonalization.

    The tree is grown in the order of the assets' names, so that the order of columns has no effect.
    """
    from scipy.cluster.hierarchy import leaves_list, linkage

    covariance = get_covariance(law)
    if covariance is None:
        raise InputError(f"{law} has no correlations to cluster. Use a family such as nig.")
    is_numeric = law.assets.dtype.kind in "iuf"
    by_name = np.argsort(law.assets if is_numeric else [str(name) for name in law.assets])
    if len(by_name) == 1:
        return by_name
    volatilities = np.sqrt(covariance.diagonal())
    volatilities = np.where(volatilities > 0, volatilities, 1)
    correlations = np.asarray(covariance) / np.outer(volatilities, volatilities)
    pairwise = correlations[np.ix_(by_name, by_name)][np.triu_indices(len(by_name), 1)]
    distances = np.sqrt((1 - pairwise).clip(0) / 2)
    return np.asarray(by_name[leaves_list(linkage(distances, method, optimal_ordering=True))])


def _cluster_risk(problem: Problem, members: np.ndarray, standalone_risks: Array) -> float:
    """Return the risk of a cluster whose members are weighted by naive risk parity."""
    if len(members) == 1:
        return float(standalone_risks[members[0]])
    inverse_risks = 1 / standalone_risks[members]
    weights = np.zeros(len(standalone_risks))
    weights[members] = inverse_risks / inverse_risks.sum()
    risk = problem.function(weights).value
    if risk <= 0:
        raise riskless_portfolio_error(pd.Series(weights, problem.assets), problem.measure)
    return risk
