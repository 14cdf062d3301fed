"""The rules that share out risk."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import ConvergenceWarning, InputError, warn
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, ByAsset
from tailparity.allocation._allocation import Allocation
from tailparity.allocation._solvers.constrained_parity import constrained_parity, require_budgetable
from tailparity.allocation._solvers.least_squares import OBJECTIVES, nearest
from tailparity.allocation._solvers.minimize import inverse_scales
from tailparity.allocation._solvers.parity import free_parity, meets, none_found, why_none
from tailparity.allocation._solvers.riskless import refuse_riskless_asset
from tailparity.allocation.constraints._conflicts import require_room_in_bounds
from tailparity.allocation.constraints._constraints import (
    Constraints,
    Groups,
    membership,
    region_of,
)
from tailparity.allocation.constraints._region import Region
from tailparity.allocation.measures._standard import Measure, ValueAtRisk
from tailparity.allocation.rules._contributions import allocation, risk_function, verified
from tailparity.allocation.rules._minimum import minimum_risk
from tailparity.distributions.joint._base import JointLaw
from tailparity.distributions.risk._base import EllipticalRisk, Risk, RiskFunction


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

    References
    ----------
    Roncalli and Weisang, "Beyond Risk Parity: Using Non-Gaussian Risk Measures and Risk Factors".

    Examples
    --------
    >>> law = Gaussian(0, [[0.01, 0], [0, 0.09]])
    >>> risk_budgeting(law, ExpectedShortfall(0.95)).weights.round(2).tolist()
    [0.75, 0.25]
    """
    function, assets = risk_function(law, measure), law.assets
    checks.choice(method, ("auto", *OBJECTIVES), "method")
    shares = _shares(budgets, assets) if groups is None else _by_group(budgets, groups, assets)
    signed = shares * _signs(signs, assets)
    region = None if constraints is None else region_of(constraints, assets)
    with threads_for(len(assets)):
        if method == "auto" and (function.smooth or function.convex):
            weights, risk = _budgeted(function, signed, region, assets, measure)
        else:
            weights, risk = _by_least_squares(law, function, signed, region, method, measure)
    return allocation(law, weights, risk, measure, shares, region)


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
    """
    alone = risk_function(law, measure).standalone()
    refuse_riskless_asset(alone, pd.Series(1.0, law.assets), measure)
    return _in_inverse_proportion(law, measure, alone, constraints)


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
    """
    function, n = risk_function(law, measure), len(law.assets)
    size = abs(function(np.full(n, 1 / n)).value) or 1.0
    return _in_inverse_proportion(law, measure, np.full(n, size), constraints)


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

    References
    ----------
    Veliu, section 3.2.4; the full title is in ``docs/formulas.md``.
    """
    weights = minimum_risk(law, measure, constraints=constraints).weights
    if (short := weights < 0).any():
        raise InputError(
            f"The minimum-risk portfolio is short of {labels.listing(weights.index[short])}. "
            "A selection needs lower bounds of zero or more."
        )
    held = weights.to_numpy() > 1e-8
    if not checks.flag(naive, "naive"):
        return risk_budgeting(law, measure, budgets=held.astype(float), constraints=constraints)
    alone = risk_function(law, measure).standalone()
    refuse_riskless_asset(alone[held], pd.Series(1.0, law.assets[held]), measure)
    return _in_inverse_proportion(law, measure, np.where(held, alone, 0), constraints)


def _in_inverse_proportion(
    law: JointLaw, measure: Measure, risks: Array, constraints: Constraints | None
) -> Allocation:
    """As parity for assets that move as one. A risk of zero leaves an asset out."""
    weights = np.divide(1, risks, out=np.zeros(len(risks)), where=risks > 0)
    weights /= weights.sum()
    region = None if constraints is None else region_of(constraints, law.assets)
    if region:
        together = EllipticalRisk(np.zeros(len(risks)), np.outer(risks, risks), 1.0)
        budgets = (risks > 0) / np.count_nonzero(risks)
        with threads_for(len(risks)):
            weights, _ = _budgeted(together, budgets, region, law.assets, measure)
    return allocation(law, weights, risk_function(law, measure)(weights), measure, None, region)


def _budgeted(
    function: RiskFunction,
    budgets: Array,
    region: Region | None,
    assets: pd.Index,
    measure: Measure,
) -> tuple[Array, Risk]:
    if region:
        budgets = _within_reach(budgets, region)
    found = free_parity(function, budgets, assets)
    if found.converged and (
        not region or (region.holds(found.weights, 1e-12) and not region.penalty)
    ):
        return found.weights, found.risk
    if not region:
        raise why_none(function, budgets, found, assets, measure)
    found = constrained_parity(function, budgets, region, found, measure)
    return verified(function, found, _without(budgets == 0, region), np.sign(budgets), measure)


def _by_least_squares(
    law: JointLaw,
    function: RiskFunction,
    budgets: Array,
    region: Region | None,
    method: str,
    measure: Measure,
) -> tuple[Array, Risk]:
    signs, assets = np.sign(budgets), law.assets
    if method == "auto" and function(signs).hessian is None:
        raise InputError(
            f"Shares of the {measure} of scenarios jump as the weights move, so they cannot be "
            "made to meet budgets. Use ExpectedShortfall, method='f2' or a fitted law"
            f"{', or give ValueAtRisk a bandwidth' * isinstance(measure, ValueAtRisk)}."
        )
    if region and region.penalty:
        raise InputError("Least squares cannot weigh a turnover_penalty. Use max_turnover.")
    if region:
        budgets = _within_reach(budgets, region)
        require_budgetable(region, budgets)
    within = _without(budgets == 0, region or Region.free(assets))

    def starts() -> Iterator[Array]:
        yield inverse_scales(function, budgets)
        if (covariance := law._finite_cov()) is not None:
            volatility = EllipticalRisk(np.zeros(len(assets)), covariance, 1.0)
            if (parity := free_parity(volatility, budgets, assets)).converged:
                yield parity.weights

    found = nearest(function, budgets, within, "f2" if method == "auto" else method, starts())
    if method == "auto" and not region and not meets(found.weights, found.risk, budgets):
        raise none_found(measure)
    if not found.converged and within.holds(found.weights):
        warn(
            f"Least squares under {measure} were still moving, so a nearer portfolio may exist.",
            ConvergenceWarning,
        )
    return verified(function, found._replace(converged=True), within, np.sign(budgets), measure)


def _within_reach(budgets: Array, region: Region) -> Array:
    """A cap of zero takes an asset or a group out, and the others share its budget."""
    if budgets.min() >= 0:
        require_room_in_bounds(region)
    barred = (region.upper == 0) & (budgets > 0)
    for limit in region.limits:
        if (
            limit.bound == 0
            and not limit.per_turnover
            and (limit.coefficients * budgets >= 0).all()
        ):
            barred |= limit.coefficients != 0
    kept = np.where(barred, 0, budgets)
    return kept / np.abs(kept).sum() if kept.any() else budgets


def _without(dropped: np.ndarray, region: Region) -> Region:
    return replace(
        region, lower=np.where(dropped, 0, region.lower), upper=np.where(dropped, 0, region.upper)
    )


def _shares(budgets: ByAsset | None, names: pd.Index, among: str = "assets") -> Array:
    values = labels.vector(1 if budgets is None else budgets, names, "budgets", among=among)
    if (values < 0).any():
        negative = labels.listing(names[values < 0])
        raise InputError(f"The budget of {negative} is negative. Use 0 to leave an asset out.")
    if not values.any():
        raise InputError("All budgets are zero. Give at least one asset a positive budget.")
    values /= values.max()
    return values / float(values.sum())


def _by_group(budgets: ByAsset | None, groups: Groups, assets: pd.Index) -> Array:
    members = membership(groups, assets)
    matrix, names = np.reshape([*members.values()], (-1, len(assets))), pd.Index([*members])
    if (misplaced := matrix.sum(axis=0) != 1).any() or not matrix.any(axis=1).all():
        faulty = [*assets[misplaced], *names[~matrix.any(axis=1)]]
        raise InputError(
            "Budgets by group need every asset in exactly one group, and no empty group; "
            f"see {labels.listing(faulty)}."
        )
    return np.asarray(_shares(budgets, names, "groups") / matrix.sum(axis=1) @ matrix)


def _signs(signs: ByAsset | None, assets: pd.Index) -> Array:
    values = labels.vector(1 if signs is None else signs, assets, "signs")
    if (wrong := np.abs(values) != 1).any():
        raise InputError(
            f"The sign of {labels.listing(assets[wrong])} must be 1 or -1. "
            "To leave an asset out, give it a budget of 0."
        )
    return values
