"""How much to invest, so that a rule's final weights have the target volatility."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from tailparity._core.errors import DoubtfulResultWarning, InputError, NoSolutionError, warn
from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import Choice, Solve
from tailparity.allocation._solvers.selection import selected
from tailparity.allocation.constraints._budgeted import with_signs
from tailparity.allocation.constraints._conflicts import conflict, greatest
from tailparity.allocation.constraints._region import Region
from tailparity.allocation.constraints._terms import Target

_MET = 1e-10  # of the target
_INSIDE = 1e-7  # of an end of the range of sizes, where the limits leave a solver no room
_MOST_STEPS = 40
_LEVERED = 3  # times wealth, which nobody should reach without having chosen a cap


def chosen(solve: Solve, region: Region, signs: Array | None = None) -> Choice:
    """A rule's answer under all terms. With `signs`, the total is that of the positions' sizes."""
    target = region.target
    if target is None:
        return selected(solve, region)
    if region.total == 0:
        raise InputError(
            "With a budget of 0, only maximum_ratio and parity with signs can be sized to a "
            "yearly_volatility. Use one of those, or maximum_return with max_risk."
        )
    region = replace(region, target=None)
    found = (_selected if region.selection else _sized)(solve, region, target, signs)
    _review(found.weights, region, target)
    return found


def _selected(solve: Solve, region: Region, target: Target, signs: Array | None) -> Choice:
    """The assets are chosen at the size that all of them would need, and are then sized anew."""
    assert region.selection is not None
    least, relaxed = region.selection.least, replace(region, selection=None)
    reach = float(np.sort(region.upper.clip(min=0))[-region.selection.most :].sum())
    total = min(float(_sized(solve, relaxed, target, signs).weights.sum()), reach)
    sides = np.sign(selected(solve, replace(region, total=total)).weights)
    kept = with_signs(relaxed, sides, least)
    return _sized(solve, kept, target, signs)._replace(proved=False)


def _sized(solve: Solve, region: Region, target: Target, signs: Array | None) -> Choice:
    """Volatility is about in proportion to size, so that is the step until the target is passed."""
    low, high = _range(region, signs, target.most)

    @cache
    def at(size: float) -> Choice:
        try:
            return solve(replace(region, total=size))
        except NoSolutionError:
            if size not in (low, high) or low == high:
                raise
        return solve(replace(region, total=size + (_INSIDE if size == low else -_INSIDE) * size))

    def excess(size: float) -> float:
        miss = target.volatility(at(size).weights) / target.yearly - 1
        return 0.0 if abs(miss) < _MET else miss

    size = 1.0 if low < 1 < high else (low + min(high, low + 2)) / 2
    for step in range(_MOST_STEPS):
        if excess(size) == -1:
            raise NoSolutionError("This portfolio has no volatility to scale. Leave out any cash.")
        further = float(np.clip(size / (1 + excess(size)) ** min(step + 1, 4), low, high))
        if further == size:
            break
        if excess(further) * excess(size) < 0:
            return at(brentq(excess, size, further, xtol=_MET * size / 100))
        size = further
    return at(size)


def _range(region: Region, signs: Array | None, most: float) -> tuple[float, float]:
    """Of the positive totals that the limits allow."""
    row = np.ones(len(region.assets)) if signs is None else signs
    within = replace(region if signs is None else with_signs(region, signs), penalty=0.0)
    high = min(greatest(within, row), most)
    if high <= 0:
        raise conflict("the limits allow no positive sum of the weights to size")
    return min(max(-greatest(within, -row), _INSIDE * min(high, 1)), high), high


def _review(weights: Array, region: Region, target: Target) -> None:
    volatility, gross = target.volatility(weights), float(np.abs(weights).sum())
    is_capped = np.isfinite(target.most) or any(x.per_gross for x in region.limits)
    if gross > _LEVERED and not is_capped:
        warn(
            f"This volatility takes {gross:.0%} of wealth. To cap the leverage, give max_gross.",
            DoubtfulResultWarning,
        )
    if volatility > target.yearly * (1 + 1e-6):
        warn(
            f"The limits keep the yearly volatility at {volatility:.2%}, above its target of "
            f"{target.yearly:.2%}. Allow more turnover, or lower the least weights.",
            DoubtfulResultWarning,
        )
