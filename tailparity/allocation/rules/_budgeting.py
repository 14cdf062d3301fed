"""The rules that share out risk."""

from functools import partial

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.machine import threads_for
from tailparity._core.registry import register
from tailparity._core.types import Array, ByAsset
from tailparity.allocation._cash import warn_of_cash
from tailparity.allocation._concentration import HELD
from tailparity.allocation._problem import RiskProblem
from tailparity.allocation._results import Allocation
from tailparity.allocation._solvers.budgeting import budgeted, shares_of
from tailparity.allocation._solvers.least_squares import OBJECTIVES
from tailparity.allocation.constraints._constraints import Constraints
from tailparity.allocation.constraints._linear import Groups, membership
from tailparity.allocation.measures._base import Measure
from tailparity.allocation.rules._minimum import minimum_risk
from tailparity.distributions import EllipticalRisk, JointLaw


@register("rule", "parity")
def risk_budgeting(
    law: JointLaw,
    measure: Measure,
    *,
    budgets: ByAsset | None = None,
    constraints: Constraints | None = None,
    groups: Groups | None = None,
    signs: ByAsset | None = None,
    method: str = "auto",
) -> Allocation:
    """The fully invested portfolio whose risk shares equal the budgets.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    budgets : float, sequence, dict or pandas.Series, optional
        Each asset's part of the risk, scaled to sum to 1. Equal by default, which is risk parity.
        A budget of zero gives a weight of zero. A dict or Series is matched by name.
    constraints : Constraints, optional
        Where they bind, assets that no limit touches keep shares in proportion to their budgets.
    groups : dict, optional
        The assets in each group, with every asset in one. `budgets` are then by group, and a
        group's assets share its budget equally.
    signs : sequence, dict or pandas.Series, optional
        1 for a long position and -1 for a short one. The absolute weights then sum to 1.
    method : {"auto", "f1", "f2"}, default "auto"
        "f1" and "f2" minimize the squared misses of the contributions, and return the nearest
        portfolio that they find where none is exact.

    Returns
    -------
    Allocation
        `budgets_met` says whether its shares lie within 1e-9 of the budgets. With "auto" and no
        constraints they always do.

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
    Roncalli and Weisang, "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk Factors".

    Examples
    --------
    >>> law = Gaussian(0, [[0.01, 0], [0, 0.09]])
    >>> risk_budgeting(law, ExpectedShortfall(0.95)).weights.round(2).tolist()
    [0.75, 0.25]
    """
    problem = RiskProblem(law, measure, constraints)
    checks.choice(method, ("auto", *OBJECTIVES), "method")
    assets = problem.assets
    shares = shares_of(budgets, assets) if groups is None else _by_group(budgets, groups, assets)
    return problem._budgeted(shares * _signs(signs, assets), method)


@register("rule", "naive")
def naive_risk_parity(
    law: JointLaw, measure: Measure, *, constraints: Constraints | None = None
) -> Allocation:
    """Weights in inverse proportion to each asset's own risk, ignoring dependence.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    constraints : Constraints, optional
        Assets that no limit touches keep those proportions.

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
    problem = RiskProblem(law, measure, constraints)
    found = _by_own_risks(problem, np.full(len(problem.assets), True))
    warn_of_cash(found.weights.to_numpy(), np.ones(len(problem.assets)), problem.assets)
    return found


@register("rule", "equal")
def equal_weights(
    law: JointLaw, measure: Measure, *, constraints: Constraints | None = None
) -> Allocation:
    """The same weight for every asset.

    Parameters
    ----------
    law : joint law
    measure : risk measure
        The risk to report.
    constraints : Constraints, optional
        Assets that no limit touches keep equal weights.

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
    problem = RiskProblem(law, measure, constraints)
    n = len(problem.assets)
    size = abs(problem.function(np.full(n, 1 / n)).value) or 1.0
    return _in_inverse_proportion(problem, np.full(n, size))


@register("rule", "subset")
def subset_risk_parity(
    law: JointLaw, measure: Measure, *, constraints: Constraints | None = None, naive: bool = False
) -> Allocation:
    """Risk parity over the assets that the minimum-risk portfolio holds.

    Parameters
    ----------
    law : joint law
    measure : risk measure
    constraints : Constraints, optional
        For both steps. They must be long-only.
    naive : bool, default False
        Weight those assets by their own risks, as `naive_risk_parity` does.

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
    weights = minimum_risk(law, measure, constraints=constraints).weights
    short = weights < 0
    if short.any():
        raise InputError(
            f"The minimum-risk portfolio is short of {labels.listing(weights.index[short])}. "
            "A selection needs lower bounds of zero or more."
        )
    held = weights.to_numpy() > HELD
    if not checks.flag(naive, "naive"):
        return risk_budgeting(law, measure, budgets=held.astype(float), constraints=constraints)
    return _by_own_risks(RiskProblem(law, measure, constraints), held)


register("rule", "subset-naive")(partial(subset_risk_parity, naive=True))


def _by_own_risks(problem: RiskProblem, held: np.ndarray) -> Allocation:
    return _in_inverse_proportion(problem, np.where(held, problem._own_risks(held), 0))


def _in_inverse_proportion(problem: RiskProblem, risks: Array) -> Allocation:
    """As parity for assets that move as one. A risk of zero leaves an asset out."""
    weights = np.divide(1, risks, out=np.zeros(len(risks)), where=risks > 0)
    weights /= weights.sum()
    if problem._region:
        together = EllipticalRisk(np.zeros(len(risks)), np.outer(risks, risks), 1.0)
        budgets = (risks > 0) / np.count_nonzero(risks)
        solve = partial(budgeted, together, budgets, assets=problem.assets, measure=problem.measure)
        with threads_for(len(risks)):
            weights = problem._shared_out(solve, budgets).weights
    return problem._result(weights, problem.function(weights))


def _by_group(budgets: ByAsset | None, groups: Groups, assets: pd.Index) -> Array:
    members = membership(groups, assets)
    matrix, names = np.reshape([*members.values()], (-1, len(assets))), pd.Index([*members])
    misplaced = matrix.sum(axis=0) != 1
    if misplaced.any() or not matrix.any(axis=1).all():
        faulty = [*assets[misplaced], *names[~matrix.any(axis=1)]]
        raise InputError(
            "Budgets by group need every asset in exactly one group, and no empty group; "
            f"see {labels.listing(faulty)}."
        )
    return np.asarray(shares_of(budgets, names, "groups") / matrix.sum(axis=1) @ matrix)


def _signs(signs: ByAsset | None, assets: pd.Index) -> Array:
    values = labels.vector(1 if signs is None else signs, assets, "signs")
    wrong = np.abs(values) != 1
    if wrong.any():
        raise InputError(
            f"The sign of {labels.listing(assets[wrong])} must be 1 or -1. "
            "To leave an asset out, give it a budget of 0."
        )
    return values
