"""A mandate as the rules that share out risk take it. They hold every asset that has a budget."""

from dataclasses import replace

import numpy as np

from tailparity._core.errors import InputError
from tailparity._core.types import Array
from tailparity.allocation.constraints._conflicts import conflict
from tailparity.allocation.constraints._region import TOLERANCE, Region, between


def with_signs(region: Region, signs: Array, least: float = 0.0) -> Region:
    """The part in which each position has its sign and the least size, or a sign of 0 and none."""
    lower = np.where(signs >= 0, np.maximum(region.lower, least * signs), region.lower)
    upper = np.where(signs <= 0, np.minimum(region.upper, least * signs), region.upper)
    return replace(region, lower=lower, upper=upper)


def for_budgets(region: Region, budgets: Array) -> Region:
    """For budgets that carry the signs of the positions. The total is then that of their sizes."""
    signs = np.sign(budgets)
    gross = next((x for x in region.limits if x.per_gross), None)
    region = replace(region, limits=tuple(x for x in region.limits if not x.per_gross))
    is_sized = region.target is not None
    if signs.min() < 0 and (region.total != 1 or (gross and not is_sized)):
        net = between("net weight", np.ones(len(signs)), region.total, region.total)
        region = replace(region.with_limits(*net), total=gross.bound if gross else 1.0)
    if region.total <= 0:
        raise InputError(
            f"Long positions cannot have a budget of {region.total:g}. Give risk_budgeting the "
            "signs of the positions, or use maximum_ratio or minimum_risk."
        )
    if gross and is_sized:
        region = replace(region, target=region.target and region.target._replace(most=gross.bound))
    elif gross and region.total > gross.bound + TOLERANCE:
        raise conflict(f"{gross.name}, weights that sum to {region.total:.10g}")
    return _with_selection(region, signs)


def _with_selection(region: Region, signs: Array) -> Region:
    if region.selection is None:
        return region
    held = signs * ((region.lower != 0) | (region.upper != 0))
    if np.count_nonzero(held) > region.selection.most:
        raise InputError(
            f"This rule holds all {np.count_nonzero(held)} assets that have a budget, and "
            f"max_assets is {region.selection.most}. Use subset_risk_parity, which chooses them."
        )
    least = region.selection.least
    return replace(with_signs(region, held, least) if least else region, selection=None)
