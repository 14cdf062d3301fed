"""Contributions by factor, and the portfolios that are defined by them."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from tailparity._core import checks, labels
from tailparity._core.errors import InputError, NoSolutionError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, ByAsset, Table
from tailparity.allocation._allocation import Allocation
from tailparity.allocation._solvers.minimize import Optimum
from tailparity.allocation.constraints._conflicts import require_portfolio, require_room_in_bounds
from tailparity.allocation.constraints._constraints import Constraints, membership, region_of
from tailparity.allocation.constraints._region import invested
from tailparity.allocation.factors import _indices
from tailparity.allocation.factors._loadings import Loadings, by_asset
from tailparity.allocation.factors._result import FactorAllocation
from tailparity.allocation.factors._search import Search
from tailparity.allocation.measures._standard import Measure
from tailparity.allocation.rules._contributions import (
    allocation,
    risk_contributions,
    risk_function,
    verified,
)
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.risk._base import Risk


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

    References
    ----------
    Roncalli and Weisang, "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk Factors".

    Examples
    --------
    >>> law = Gaussian(0, [[2, 1], [1, 2]])
    >>> factor_risk_contributions(law, [1, 0], [[1], [1]], Volatility()).shares.round(6).tolist()
    [0.75]
    """
    return FactorAllocation._of(risk_contributions(law, weights, measure), loadings)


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
    """
    risk_function(law, measure)
    table = Loadings(loadings, law.assets)
    m = len(table.factors)
    targets = labels.vector(
        1 / m if budgets is None else budgets, table.factors, "budgets", among="factors"
    )
    if m == len(law.assets) and abs(targets.sum() - 1) > 1e-9:
        raise InputError(
            f"With as many factors as assets there is no residual, so the budgets must sum to 1, "
            f"not {targets.sum():.10g}."
        )
    search = _search(law, table, measure, constraints, targets, np.ones(m, dtype=bool), False)
    with threads_for(len(law.assets)):
        if start is not None:
            given = labels.vector(start, law.assets, "start")
            found = _best(search, [search.nearest(given)], measure)
        else:
            found = search.separated() or _best(search, _budgeted(search), measure)
    return _result(law, search, found, measure, targets)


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
    """
    risk_function(law, measure)
    checks.choice(index, ("herfindahl", "gini", "entropy"), "index")
    table = Loadings(loadings, law.assets)
    names = table.factors if factors is None else factors
    (row,) = membership({"of factors": names}, table.factors, "the loadings do").values()
    chosen = row > 0
    if chosen.sum() < 2:
        raise InputError("Risk can be spread only over two factors or more. Choose more factors.")
    equal = np.full(chosen.sum(), 1 / chosen.sum())
    search = _search(law, table, measure, constraints, equal, chosen, True)
    with threads_for(len(law.assets)):
        found = search.separated()
        if not found:
            ends = sorted((search.nearest(x) for x in search.starts()), key=search.miss)
            if index != "herfindahl" and search.miss(ends[0]):
                ends = [_by_index(search, index, ends)]
            found = _best(search, ends, measure)
    return _result(law, search, found, measure, None)


class LookThrough(NamedTuple):
    """One risk, split by fund and by the assets that the funds hold."""

    funds: Allocation
    assets: Allocation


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
    """
    risk_function(law, measure)
    matrix, funds = by_asset(holdings, law.assets, "holdings")
    held = labels.vector(weights, funds, "weights", among="funds")
    inner = risk_contributions(law, matrix @ held, measure)
    risk = Risk(inner.risk, inner._risk.gradient @ matrix, None)
    return LookThrough(
        Allocation(funds, law._mean() @ matrix, held, risk, measure, None, []), inner
    )


def _search(
    law: JointLaw,
    loadings: Loadings,
    measure: Measure,
    constraints: Constraints | None,
    targets: Array,
    chosen: np.ndarray,
    relative: bool,
) -> Search:
    region = region_of(Constraints() if constraints is None else constraints, law.assets)
    if region.penalty:
        raise InputError("Factor rules cannot weigh a turnover_penalty. Use max_turnover.")
    require_room_in_bounds(region)
    whole = region.with_limits(invested(np.ones(len(law.assets))))
    if region.limits:
        require_portfolio(whole)
    function = risk_function(law, measure)
    return Search(function, loadings, whole, targets, chosen, relative, law._finite_cov())


def _rank(search: Search, x: Array) -> tuple[bool, float, bool, float]:
    """Within the region first; then nearest, with positive exposures, and least risky."""
    exposed = (x @ search.loadings.matrix)[search.chosen] > 0
    miss = float(f"{search.miss(x):.7g}")
    return not search.region.holds(x), miss, not exposed.all(), search.function(x).value


def _budgeted(search: Search) -> list[Array]:
    ends = sorted((search.nearest(x) for x in search.starts()), key=lambda x: _rank(search, x))
    n, m = search.loadings.matrix.shape
    if search.function.smooth and n > m + 1:  # the solutions then form a continuum
        ends += [search.safer(x) for x in ends[:2] if not search.miss(x)]
    return ends


def _by_index(search: Search, index: str, ends: list[Array]) -> Array:
    improve = _indices.least_gini if index == "gini" else _indices.least_entropy_deficit
    better = [search.inside(improve(search, x)) for x in ends[:3]]
    return min(better + ends, key=lambda x: _indices.value_of(index, search.shares(x)[0]))


def _best(search: Search, ends: list[Array], measure: Measure) -> Optimum:
    x = min(ends, key=lambda x: _rank(search, x))
    if search.miss(x) > 1e90:
        raise NoSolutionError(
            f"No portfolio was found in which these factors carry positive {measure}. "
            "Use a higher level or a centered measure, or check the loadings."
        )
    return Optimum(x, search.function(x), True)


def _result(
    law: JointLaw, search: Search, found: Optimum, measure: Measure, budgets: Array | None
) -> FactorAllocation:
    ones = np.ones(len(law.assets))
    weights, risk = verified(search.function, found, search.region, ones, measure)
    return FactorAllocation(
        allocation(law, weights, risk, measure, None, search.region), search.loadings, budgets
    )
