"""From budgets, which carry the signs of the positions, to checked weights."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import ConvergenceWarning, InputError, warn
from tailparity._core.types import Array, ByAsset
from tailparity.allocation._solvers.answers import inverse_scales, meets, verified
from tailparity.allocation._solvers.constrained_parity import constrained_parity, require_budgetable
from tailparity.allocation._solvers.least_squares import nearest
from tailparity.allocation._solvers.parity import free_parity, none_found, why_none
from tailparity.allocation.constraints._conflicts import require_room_in_bounds
from tailparity.allocation.constraints._region import EXACTLY, Region
from tailparity.allocation.measures._base import Measure
from tailparity.allocation.measures._standard import ValueAtRisk
from tailparity.distributions import EllipticalRisk, JointLaw, Risk, StructuredRisk, covariance_of


def shares_of(budgets: ByAsset | None, names: pd.Index, among: str = "assets") -> Array:
    """A user's budgets, checked and scaled to sum to 1."""
    values = labels.vector(1 if budgets is None else budgets, names, "budgets", among=among)
    if (values < 0).any():
        negative = labels.listing(names[values < 0])
        raise InputError(f"The budget of {negative} is negative. Use 0 to leave an asset out.")
    if not values.any():
        raise InputError("All budgets are zero. Give at least one asset a positive budget.")
    values /= values.max()
    return values / float(values.sum())


def budgeted(
    function: StructuredRisk,
    budgets: Array,
    region: Region | None,
    assets: pd.Index,
    measure: Measure,
) -> tuple[Array, Risk]:
    """For a function that is smooth or convex."""
    if region:
        budgets = _within_reach(budgets, region)
    found = free_parity(function, budgets, assets)
    if found.converged and (
        not region or (region.holds(found.weights, EXACTLY) and not region.penalty)
    ):
        return found.weights, found.risk
    if not region:
        raise why_none(function, budgets, found, assets, measure)
    found = constrained_parity(function, budgets, region, found, measure)
    return verified(function, found, _without(budgets == 0, region), np.sign(budgets), measure)


def by_least_squares(
    law: JointLaw,
    function: StructuredRisk,
    budgets: Array,
    region: Region | None,
    method: str,
    measure: Measure,
) -> tuple[Array, Risk]:
    """The nearest portfolio. With the method "auto" and no region, it must be exact."""
    signs, assets = np.sign(budgets), law.assets
    if method == "auto" and function(signs).hessian is None:
        kernel = ", or give ValueAtRisk a bandwidth" if isinstance(measure, ValueAtRisk) else ""
        raise InputError(
            f"Shares of the {measure} of scenarios jump as the weights move, so they cannot be "
            f"made to meet budgets. Use ExpectedShortfall, method='f2' or a fitted law{kernel}."
        )
    if region and region.penalty:
        raise InputError("Least squares cannot weigh a turnover_penalty. Use max_turnover.")
    if region:
        budgets = _within_reach(budgets, region)
        require_budgetable(region, budgets)
    within = _without(budgets == 0, region or Region.free(assets))

    def starts() -> Iterator[Array]:
        yield inverse_scales(function, budgets)
        covariance = covariance_of(law)
        if covariance is not None:
            volatility = EllipticalRisk(np.zeros(len(assets)), covariance, 1.0)
            parity = free_parity(volatility, budgets, assets)
            if parity.converged:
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
            and not (limit.per_turnover or limit.per_gross)
            and (limit.coefficients * budgets >= 0).all()
        ):
            barred |= limit.coefficients != 0
    kept = np.where(barred, 0, budgets)
    return kept / np.abs(kept).sum() if kept.any() else budgets


def _without(dropped: np.ndarray, region: Region) -> Region:
    return replace(
        region, lower=np.where(dropped, 0, region.lower), upper=np.where(dropped, 0, region.upper)
    )
