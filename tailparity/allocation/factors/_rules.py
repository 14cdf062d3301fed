"""Risk contributions by factor or by fund, and the rules that share out risk among factors."""

from collections.abc import Hashable, Iterable
from typing import Any, get_args

import numpy as np

from tailparity._core import checks, labels
from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.parallel import threads_for
from tailparity._core.registry import register
from tailparity._core.types import ByAsset, Table
from tailparity.allocation._constraints import Constraints
from tailparity.allocation._inputs import are_amounts, group_indicators, parse_asset_table
from tailparity.allocation._parity_rules import risk_contributions
from tailparity.allocation._problem import Problem
from tailparity.allocation._region import Region
from tailparity.allocation._results import Allocation, LookThrough
from tailparity.allocation._solvers.answers import SHARE_TOLERANCE, Optimum, verify
from tailparity.allocation._solvers.feasibility import require_consistent_bounds, require_feasible
from tailparity.allocation.factors._loadings import Loadings
from tailparity.allocation.factors._result import FactorAllocation, split_by_factor
from tailparity.allocation.factors._search import Index, ShareSearch
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import JointLaw, Risk, get_covariance, get_mean


def factor_risk_contributions(
    law: JointLaw, weights: ByAsset, loadings: Any, measure: Measure
) -> FactorAllocation:
    """Split a portfolio's risk among factors and a residual.

    With loadings A, the exposures are ``A'w`` and the marginal risks ``pinv(A) @ dR/dw``.

    Parameters
    ----------
    law : joint law
    weights : float, sequence, dict or pandas.Series
    loadings : FactorModel, array_like or pandas.DataFrame, shape (n_assets, n_factors)
        They must have full column rank. A DataFrame's rows are matched by name.
    measure : risk measure

    Returns
    -------
    FactorAllocation

    See Also
    --------
    pca_loadings, regression_loadings, ica_loadings : Make the loadings.
    factor_risk_budgeting : Finds the weights that give chosen shares.

    References
    ----------
    Roncalli and Weisang (2012), "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk
    Factors".

    Examples
    --------
    >>> law = Gaussian(0, [[2, 1], [1, 2]])
    >>> factor_risk_contributions(law, [1, 0], [[1], [1]], Volatility()).shares.round(6).tolist()
    [0.75]
    """
    return split_by_factor(risk_contributions(law, weights, measure), loadings)


@register("rule", "factor-parity")
def factor_risk_budgeting(
    law: JointLaw,
    loadings: Any,
    measure: Measure,
    *,
    budgets: ByAsset | None = None,
    constraints: Constraints | None = None,
    start: ByAsset | None = None,
) -> FactorAllocation:
    """Find the fully invested portfolio whose factor risk shares are nearest to the budgets.

    There may be many exact solutions. The one with the least risk for its exposures, which Roncalli
    and Weisang's separation principle gives, is returned if it keeps the constraints. Otherwise the
    search prefers positive exposures, and then the least risk.

    Parameters
    ----------
    law : joint law
    loadings : FactorModel, array_like or pandas.DataFrame, shape (n_assets, n_factors)
    measure : risk measure
    budgets : float, sequence, dict or pandas.Series, optional
        Each factor's share of the whole risk. They are not rescaled: the residual takes what they
        leave. By default they are equal and leave nothing.
    constraints : Constraints, optional
        Long-only by default; ``Constraints(lower=None)`` allows any short.
    start : sequence, dict or pandas.Series, optional
        Weights to search from. The solution that they lead to is returned.

    Returns
    -------
    FactorAllocation
        `budgets_met` says whether the budgets were met to 1e-9, or only approached.

    See Also
    --------
    factor_risk_contributions : The shares of weights that you already have.
    minimum_concentration : Needs no budgets.

    References
    ----------
    Roncalli and Weisang (2012), "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk
    Factors".

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> factors, budgets = pca_loadings(returns, 2), {"PC1": 0.8, "PC2": 0.15}
    >>> result = factor_risk_budgeting(law, factors, Volatility(), budgets=budgets)
    >>> result.shares.round(2).to_dict()
    {'PC1': 0.8, 'PC2': 0.15}
    """
    problem = Problem(law, measure, constraints)
    model = Loadings(loadings, law.assets)
    n_factors = len(model.factors)
    if budgets is None:
        budgets = 1 / n_factors
    targets = labels.vector(budgets, model.factors, "budgets", among="factors")
    if n_factors == len(law.assets) and abs(targets.sum() - 1) > SHARE_TOLERANCE:
        raise InputError(
            f"With as many factors as assets there is no residual, so the budgets must sum to 1, "
            f"not {targets.sum():.10g}."
        )
    region = _factor_region(problem)
    is_counted = np.ones(n_factors, dtype=bool)
    search = ShareSearch(problem.function, model, region, targets, is_counted, is_relative=False)
    with threads_for(len(law.assets)):
        if start is None:
            optimum = search.solve_by_separation(get_covariance(law)) or search.match_budgets()
        else:
            optimum = search.solve_from(labels.vector(start, law.assets, "start"))
    by_asset = _build_allocation(problem, region, optimum)
    risk = Risk(by_asset.risk, by_asset.marginal.to_numpy())
    shares = model.contributions(by_asset.weights.to_numpy(), risk) / risk.value
    budgets_met = bool(np.abs(shares - targets).max() < SHARE_TOLERANCE)
    return FactorAllocation(by_asset, model, budgets=targets, budgets_met=budgets_met)


@register("rule", "min-concentration")
def minimum_concentration(
    law: JointLaw,
    loadings: Any,
    measure: Measure,
    *,
    index: Index = "herfindahl",
    factors: Iterable[Hashable] | None = None,
    constraints: Constraints | None = None,
) -> FactorAllocation:
    """Find the fully invested portfolio whose risk is spread most evenly over factors.

    Parameters
    ----------
    law : joint law
    loadings : FactorModel, array_like or pandas.DataFrame, shape (n_assets, n_factors)
    measure : risk measure
    index : {"herfindahl", "gini", "entropy"}, default "herfindahl"
        The index of the chosen factors' contributions, which are scaled to sum to 1. The three give
        the same portfolio wherever the contributions can be made equal.
    factors : sequence, optional
        The factors to spread the risk over; all by default. The others and the residual are free.
    constraints : Constraints, optional
        Long-only by default.

    Returns
    -------
    FactorAllocation

    See Also
    --------
    factor_risk_budgeting : Aims at shares that you choose.

    References
    ----------
    Roncalli and Weisang (2012), "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk
    Factors".

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> result = minimum_concentration(law, pca_loadings(returns, 3), Volatility())
    >>> result.shares.round(2).to_dict()
    {'PC1': 0.53, 'PC2': 0.4, 'PC3': 0.06}
    """
    problem = Problem(law, measure, constraints)
    checks.choice(index, get_args(Index), "index")
    model = Loadings(loadings, law.assets)
    group = {"of factors": model.factors if factors is None else factors}
    is_counted = group_indicators(group, model.factors, "the loadings do")["of factors"] > 0
    n_counted = np.count_nonzero(is_counted)
    if n_counted < 2:
        raise InputError("Risk can be spread only over two factors or more. Choose more factors.")
    region = _factor_region(problem)
    targets = np.full(n_counted, 1 / n_counted)
    search = ShareSearch(problem.function, model, region, targets, is_counted, is_relative=True)
    with threads_for(len(law.assets)):
        optimum = search.solve_by_separation(get_covariance(law)) or search.minimize_index(index)
    return FactorAllocation(_build_allocation(problem, region, optimum), model)


def look_through(law: JointLaw, weights: ByAsset, holdings: Table, measure: Measure) -> LookThrough:
    """Split the risk of a portfolio of funds, both by fund and by what the funds hold.

    Parameters
    ----------
    law : joint law
        The law of the assets that the funds hold.
    weights : float, sequence, dict or pandas.Series
        The weight of each fund.
    holdings : array_like or pandas.DataFrame, shape (n_assets, n_funds)
        A column for each fund, with its weight in each asset.
    measure : risk measure

    Returns
    -------
    LookThrough
        Its `funds` and `assets` are each an `Allocation`.

    See Also
    --------
    Allocation.grouped : Adds up assets that do not overlap.

    Examples
    --------
    >>> import pandas as pd
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> funds = {"growth": [0.8, 0, 0.2, 0, 0], "value": [0, 0.25, 0.25, 0.25, 0.25]}
    >>> holdings = pd.DataFrame(funds, index=returns.columns)
    >>> look_through(law, [0.5, 0.5], holdings, Volatility()).funds.shares.round(2).to_dict()
    {'growth': 0.6, 'value': 0.4}
    """
    assets = Problem(law, measure).assets  # which checks the law and the measure
    matrix, funds = parse_asset_table(holdings, assets, "holdings")
    fund_weights = labels.vector(weights, funds, "weights", among="funds")
    in_money = are_amounts(fund_weights)
    by_asset = risk_contributions(law, matrix @ fund_weights, measure, in_money=in_money)
    risk = Risk(by_asset.risk, by_asset.marginal.to_numpy() @ matrix)
    fund_means = get_mean(law) @ matrix
    by_fund = Allocation(funds, fund_means, fund_weights, risk, measure, in_money=in_money)
    return LookThrough(by_fund, by_asset)


def _factor_region(problem: Problem) -> Region:
    """Return the fully invested region with a total of 1. Refuse what factor rules cannot do."""
    problem.require_homogeneous()
    region = problem.region
    if region.penalty:
        raise InputError("Factor rules cannot weigh a turnover_penalty. Use max_turnover.")
    if region.selection or region.target or region.total <= 0:
        raise InputError(
            "Factor rules need a positive budget, and take no max_assets, min_holding or "
            "yearly_volatility. Choose the assets first, and scale the result to a target risk."
        )
    require_consistent_bounds(region)
    invested = region.with_unit_total().fully_invested()
    if region.limits or region.tracking:
        require_feasible(invested)
    return invested


def _build_allocation(problem: Problem, region: Region, optimum: Optimum | None) -> Allocation:
    """Check a search's answer, and scale it to the user's budget."""
    if optimum is None:
        raise NoSolutionError(
            f"No portfolio was found in which these factors carry positive {problem.measure}. "
            "Use a higher level or a centered measure, or check the loadings."
        )
    signs = np.ones(len(problem.assets))
    weights, risk = verify(problem.function, optimum, region, signs, problem.measure)
    budget = region.unit
    return problem.build_allocation(budget * weights, risk._replace(value=budget * risk.value))
