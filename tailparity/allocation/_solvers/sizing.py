"""Volatility targeting: find the amount to invest at which a rule's weights meet the target.

Scaling the weights afterwards would break their bounds. So the rule is solved again for each trial
total, within all constraints, and Brent's method finds the total that gives the target.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from tailparity._core.errors import DoubtfulResultWarning, InputError, NoSolutionError, warn
from tailparity._core.types import Array
from tailparity.allocation._region import Region, Selection, Target
from tailparity.allocation._solvers.answers import Answer, Solve
from tailparity.allocation._solvers.feasibility import conflict_error, max_gain
from tailparity.allocation._solvers.selection import solve_with_selection

_TARGET_ERROR = 1e-10  # of the volatility, relative to its target
_OVERSHOOT = 1e-6  # a volatility that exceeds its target by this fraction gets a warning
_INSET = 1e-7  # from an end of the range of totals, where the region has no interior
_MAX_STEPS = 40
_MAX_POWER = 4  # of the ratio of the target to the volatility, by which one step scales the total
_HIGH_LEVERAGE = 3  # which nobody should reach without having chosen a cap


def solve_with_mandate(solve: Solve, region: Region, signs: Array | None = None) -> Answer:
    """Return a rule's answer under the region's selection and volatility target, if it has them.

    With `signs`, the region's total is signs'x, the sum of the positions' sizes.
    """
    target = region.target
    if target is None:
        return solve_with_selection(solve, region)
    if region.total == 0:
        raise InputError(
            "With a budget of 0, only maximum_ratio and parity with signs can be sized to a "
            "yearly_volatility. Use one of those, or maximum_return with max_risk."
        )
    region = replace(region, target=None)
    if region.selection:
        answer = _select_and_size(solve, region, region.selection, target, signs)
    else:
        answer = _size_to_target(solve, region, target, signs)
    _warn_of_size(answer.weights, region, target)
    return answer


def _select_and_size(
    solve: Solve, region: Region, selection: Selection, target: Target, signs: Array | None
) -> Answer:
    """Choose the assets at the total that all of them would need, and then size those anew."""
    relaxed = replace(region, selection=None)
    relaxed_total = float(_size_to_target(solve, relaxed, target, signs).weights.sum())
    max_total = float(np.sort(region.upper.clip(min=0))[-selection.max_assets :].sum())
    chosen = solve_with_selection(solve, replace(region, total=min(relaxed_total, max_total)))
    of_chosen = relaxed.with_signs(np.sign(chosen.weights), selection.min_holding)
    return _size_to_target(solve, of_chosen, target, signs)._replace(proved=False)


def _size_to_target(solve: Solve, region: Region, target: Target, signs: Array | None) -> Answer:
    """Return the answer at the total that meets the target, or at the nearest feasible total."""
    low, high = _range_of_totals(region, signs, target.max_total)

    @cache
    def solve_at(total: float) -> Answer:
        try:
            return solve(replace(region, total=total))
        except NoSolutionError:
            if total not in (low, high) or low == high:
                raise
        inwards = _INSET if total == low else -_INSET
        return solve(replace(region, total=total + inwards * total))

    def excess(total: float) -> float:
        error = target.volatility(solve_at(total).weights) / target.yearly - 1
        return 0.0 if abs(error) < _TARGET_ERROR else error

    # Volatility is about in proportion to the total. Steps grow bolder until they pass the target.
    total = 1.0 if low < 1 < high else (low + min(high, low + 2)) / 2
    for step in range(_MAX_STEPS):
        if excess(total) == -1:
            raise NoSolutionError("This portfolio has no volatility to scale. Leave out any cash.")
        power = min(step + 1, _MAX_POWER)
        next_total = float(np.clip(total / (1 + excess(total)) ** power, low, high))
        if next_total == total:
            break
        if excess(next_total) * excess(total) < 0:
            return solve_at(brentq(excess, total, next_total, xtol=_TARGET_ERROR * total / 100))
        total = next_total
    return solve_at(total)


def _range_of_totals(region: Region, signs: Array | None, max_total: float) -> tuple[float, float]:
    """Return the lowest and the highest positive total that the constraints allow."""
    region = region.without_penalty()
    if signs is None:
        signs = np.ones(len(region.assets))
    else:
        region = region.with_signs(signs)
    high = min(max_gain(region, signs), max_total)
    if high <= 0:
        raise conflict_error("the limits allow no positive sum of the weights to size")
    low = max(-max_gain(region, -signs), _INSET * min(high, 1))
    return min(low, high), high


def _warn_of_size(weights: Array, region: Region, target: Target) -> None:
    """Warn of high leverage that nothing caps, and of a volatility that stays above its target."""
    gross = float(np.abs(weights).sum())
    is_capped = np.isfinite(target.max_total) or any(limit.per_gross for limit in region.limits)
    if gross > _HIGH_LEVERAGE and not is_capped:
        warn(
            f"This volatility takes {gross:.0%} of wealth. To cap the leverage, give max_gross.",
            DoubtfulResultWarning,
        )
    volatility = target.volatility(weights)
    if volatility > target.yearly * (1 + _OVERSHOOT):
        warn(
            f"The limits keep the yearly volatility at {volatility:.2%}, above its target of "
            f"{target.yearly:.2%}. Allow more turnover, or lower the least weights.",
            DoubtfulResultWarning,
        )
