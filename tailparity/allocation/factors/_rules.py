"""Contributions by factor, and the portfolios that are defined by them."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from tailparity._core import checks, labels
from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.machine import threads_for
from tailparity._core.registry import register
from tailparity._core.types import Array, ByAsset, Table
from tailparity.allocation._inputs import are_amounts
from tailparity.allocation._problem import RiskProblem
from tailparity.allocation._results import Allocation, LookThrough
from tailparity.allocation._solvers.answers import PROMISE, Optimum, verified
from tailparity.allocation.constraints._conflicts import require_portfolio, require_room_in_bounds
from tailparity.allocation.constraints._constraints import Constraints
from tailparity.allocation.constraints._linear import membership
from tailparity.allocation.factors import _indices
from tailparity.allocation.factors._loadings import Loadings, by_asset
from tailparity.allocation.factors._result import FactorAllocation, split_by_factor
from tailparity.allocation.factors._search import UNDEFINED, ShareSearch
from tailparity.allocation.measures._base import Measure
from tailparity.allocation.rules._contributions import risk_contributions
from tailparity.distributions import JointLaw, Risk, covariance_of, mean_of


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
        Of full column rank. A DataFrame's rows are matched by name.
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
    Roncalli and Weisang, "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk Factors".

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
    """The fully invested portfolio whose factors' risk shares equal the budgets, or come nearest.

    Where the separation principle gives a solution within the constraints, that is returned.
    Otherwise it is the least risky one found, with positive exposures if there is such a one.

    Parameters
    ----------
    law : joint law
    loadings : FactorModel, array_like or pandas.DataFrame, shape (n_assets, n_factors)
    measure : risk measure
    budgets : float, sequence, dict or pandas.Series, optional
        By factor, as shares of the whole risk. They are not rescaled: the residual takes what they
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

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> factors, budgets = pca_loadings(returns, 2), {"PC1": 0.8, "PC2": 0.15}
    >>> found = factor_risk_budgeting(law, factors, Volatility(), budgets=budgets)
    >>> found.shares.round(2).to_dict()
    {'PC1': 0.8, 'PC2': 0.15}
    """
    problem = RiskProblem(law, measure, constraints)
    table = Loadings(loadings, law.assets)
    m = len(table.factors)
    targets = labels.vector(
        1 / m if budgets is None else budgets, table.factors, "budgets", among="factors"
    )
    if m == len(law.assets) and abs(targets.sum() - 1) > PROMISE:
        raise InputError(
            f"With as many factors as assets there is no residual, so the budgets must sum to 1, "
            f"not {targets.sum():.10g}."
        )
    search = _search(problem, table, targets, np.ones(m, dtype=bool), False)
    with threads_for(len(law.assets)):
        if start is not None:
            given = labels.vector(start, law.assets, "start")
            found = _best(search, [search.nearest(given)], measure)
        else:
            found = search.separated() or _best(search, _budgeted(search), measure)
    return _result(problem, search, found, targets)


@register("rule", "min-concentration")
def minimum_concentration(
    law: JointLaw,
    loadings: Any,
    measure: Measure,
    *,
    index: str = "herfindahl",
    factors: Iterable[Hashable] | None = None,
    constraints: Constraints | None = None,
) -> FactorAllocation:
    """The fully invested portfolio whose risk is spread most evenly over factors.

    Parameters
    ----------
    law : joint law
    loadings : FactorModel, array_like or pandas.DataFrame, shape (n_assets, n_factors)
    measure : risk measure
    index : {"herfindahl", "gini", "entropy"}, default "herfindahl"
        Of the chosen factors' contributions, scaled to sum to 1. The three agree wherever those can
        be made equal.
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

    Examples
    --------
    >>> law = GaussianEstimator().fit(returns).distribution_
    >>> found = minimum_concentration(law, pca_loadings(returns, 3), Volatility())
    >>> found.shares.round(2).to_dict()
    {'PC1': 0.53, 'PC2': 0.4, 'PC3': 0.06}
    """
    problem = RiskProblem(law, measure, constraints)
    checks.choice(index, ("herfindahl", "gini", "entropy"), "index")
    table = Loadings(loadings, law.assets)
    names = table.factors if factors is None else factors
    (row,) = membership({"of factors": names}, table.factors, "the loadings do").values()
    chosen = row > 0
    if chosen.sum() < 2:
        raise InputError("Risk can be spread only over two factors or more. Choose more factors.")
    equal = np.full(chosen.sum(), 1 / chosen.sum())
    search = _search(problem, table, equal, chosen, True)
    with threads_for(len(law.assets)):
        found = search.separated()
        if not found:
            ends = sorted((search.nearest(x) for x in search.starts()), key=search.miss)
            if index != "herfindahl" and search.miss(ends[0]):
                ends = [_by_index(search, index, ends)]
            found = _best(search, ends, measure)
    return _result(problem, search, found, None)


def look_through(law: JointLaw, weights: ByAsset, holdings: Table, measure: Measure) -> LookThrough:
    """Split the risk of a portfolio of funds, both by fund and by what the funds hold.

    Parameters
    ----------
    law : joint law
        Of the assets that the funds hold.
    weights : float, sequence, dict or pandas.Series
        By fund.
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
    problem = RiskProblem(law, measure)
    matrix, funds = by_asset(holdings, problem.assets, "holdings")
    held = labels.vector(weights, funds, "weights", among="funds")
    inner = risk_contributions(law, matrix @ held, measure, in_money=are_amounts(held))
    risk = Risk(inner.risk, inner.marginal.to_numpy() @ matrix, None)
    return LookThrough(
        Allocation(funds, mean_of(law) @ matrix, held, risk, measure, in_money=inner.in_money),
        inner,
    )


def _search(
    problem: RiskProblem, loadings: Loadings, targets: Array, chosen: np.ndarray, relative: bool
) -> ShareSearch:
    problem._require_shares()
    allowed = problem._allowed()
    if allowed.penalty:
        raise InputError("Factor rules cannot weigh a turnover_penalty. Use max_turnover.")
    if allowed.selection or allowed.target or allowed.total <= 0:
        raise InputError(
            "Factor rules need a positive budget, and take no max_assets, min_holding or "
            "yearly_volatility. Choose the assets first, and scale the result to a target risk."
        )
    require_room_in_bounds(allowed)
    region, covariance = allowed.per_total().invested(), covariance_of(problem.law)
    if allowed.limits or allowed.tracking:
        require_portfolio(region)
    return ShareSearch(problem._function, loadings, region, targets, chosen, relative, covariance)


def _rank(search: ShareSearch, x: Array) -> tuple[bool, float, bool, float]:
    """Within the region first; then nearest, with positive exposures, and least risky."""
    exposed = (x @ search.loadings.matrix)[search.chosen] > 0
    miss = float(f"{search.miss(x):.7g}")
    return not search.region.holds(x), miss, not exposed.all(), search.function(x).value


def _budgeted(search: ShareSearch) -> list[Array]:
    ends = sorted((search.nearest(x) for x in search.starts()), key=lambda x: _rank(search, x))
    n, m = search.loadings.matrix.shape
    if search.function.smooth and n > m + 1:  # the solutions then form a continuum
        ends += [search.safer(x) for x in ends[:2] if not search.miss(x)]
    return ends


def _by_index(search: ShareSearch, index: str, ends: list[Array]) -> Array:
    improve = _indices.least_gini if index == "gini" else _indices.least_entropy_deficit
    better = [search.inside(improve(search, x)) for x in ends[:3]]
    return min(better + ends, key=lambda x: _indices.value_of(index, search.shares(x)[0]))


def _best(search: ShareSearch, ends: list[Array], measure: Measure) -> Optimum:
    x = min(ends, key=lambda x: _rank(search, x))
    if search.miss(x) > UNDEFINED:
        raise NoSolutionError(
            f"No portfolio was found in which these factors carry positive {measure}. "
            "Use a higher level or a centered measure, or check the loadings."
        )
    return Optimum(x, search.function(x), True)


def _result(
    problem: RiskProblem, search: ShareSearch, found: Optimum, budgets: Array | None
) -> FactorAllocation:
    ones = np.ones(len(problem.assets))
    weights, risk = verified(search.function, found, search.region, ones, problem.measure)
    total = search.region.unit
    by_asset = problem._result(total * weights, risk._replace(value=total * risk.value))
    if budgets is None:
        return FactorAllocation(by_asset, search.loadings)
    shares = search.loadings.contributions(weights, risk) / risk.value
    is_met = bool(np.abs(shares - budgets).max() < PROMISE)
    return FactorAllocation(by_asset, search.loadings, budgets=budgets, budgets_met=is_met)
