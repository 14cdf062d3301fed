"""Risk budgets by group, which hold even where constraints bind. The method is the project's own.

Constraints take risk from the assets that they touch, and `budgeting` hands it to all others. To
keep it in its group, the budgets of each group's assets are multiplied by one factor. Broyden's
method finds the logs of those factors at which the groups' shares equal their budgets.

The factors are bounded. A group that the constraints keep from its budget ends at a bound, and the
other groups then have shares in proportion to their budgets. Uneven shares within the groups may
still meet the budgets, so for a smooth risk those are sought next, from that portfolio.

References
----------
Broyden (1965), "A Class of Methods for Solving Nonlinear Simultaneous Equations".
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from tailparity._core.errors import NoSolutionError
from tailparity._core.types import Array
from tailparity.allocation._inputs import GroupBudgets
from tailparity.allocation._region import Limit, Region
from tailparity.allocation._solvers.answers import SHARE_TOLERANCE, Optimum, verify
from tailparity.allocation._solvers.budgeting import signed_simplex, solve_budgets
from tailparity.allocation._solvers.interior import ACCEPTED_ERROR, solve_program
from tailparity.allocation._solvers.program import Program
from tailparity.allocation.measures._base import Measure
from tailparity.distributions import LowRank, Quadratic, Risk, StructuredRisk

_MAX_LOG_FACTOR = 6.0
_MAX_STEP = 2.0  # in the log of a factor
_MAX_SOLVES = 80
_MIN_RATIO = 0.1  # of a share to its budget. Below it the log goes on as a line, for shares <= 0
_MIN_SLOPE = 1e-3  # of a log share in the log factors, which is 1 where nothing binds

_MAX_PROJECTIONS = 30
_MIN_PART = 0.1  # of the gaps. If not even this much can be closed, the budgets are out of reach
_SMALL_WEIGHT = 0.01  # of the mean weight


def solve_group_budgets(
    function: StructuredRisk, budgets: Array, groups: GroupBudgets, region: Region, measure: Measure
) -> tuple[Array, Risk]:
    """Return checked weights whose groups' shares meet their budgets, or else come near.

    `budgets` are the assets' equal parts of them, with the signs of the positions.
    """
    solve = partial(solve_budgets, function, region=region, assets=region.assets, measure=measure)
    weights, risk = _rescale_budgets(solve, budgets, groups)
    if groups_meet_budgets(groups, weights, risk) or not function.smooth:
        return weights, risk
    signs = np.sign(budgets)
    invested = signed_simplex(region, signs)
    moved = _project_on_budgets(function, groups, invested, weights)
    if moved is None:
        return weights, risk
    return verify(function, Optimum(moved, function(moved), True), invested, signs, measure)


def groups_meet_budgets(groups: GroupBudgets, weights: Array, risk: Risk) -> bool:
    """Return whether each group's share of the risk equals its budget."""
    return bool(np.abs(groups.shares(weights, risk) - groups.budgets).max() < SHARE_TOLERANCE)


def _project_on_budgets(
    function: StructuredRisk, groups: GroupBudgets, region: Region, x: Array
) -> Array | None:
    """Return weights near x that meet the groups' budgets, if Newton's method finds any.

    Each step is the shortest in the region that meets the linearized budgets, or else a part of
    their gaps. A weight's squared change is divided by its first size, which spares small ones.
    """
    n = len(x)
    metric = LowRank(1 / (np.abs(x) + _SMALL_WEIGHT / n), np.empty((0, n)))
    centered = groups.members - groups.budgets[:, None]  # takes contributions to the gaps
    part = 1.0
    for _ in range(_MAX_PROJECTIONS):
        risk = function(x)
        if not (risk.value > 0 and risk.hessian):
            break
        gaps = centered @ (x * risk.gradient) / risk.value
        if np.abs(gaps).max() < SHARE_TOLERANCE / 10:
            return x
        slopes = (centered * risk.gradient + (centered * x) @ risk.hessian()) / risk.value
        slopes -= np.outer(gaps, risk.gradient / risk.value)
        pairs = zip(slopes[1:], slopes[1:] @ x - part * gaps[1:], strict=True)  # the gaps sum to 0
        limits = [Limit("a budget", row, bound, is_equality=True) for row, bound in pairs]
        program = Program(np.zeros(n), 1.0, Quadratic(metric @ x, metric))
        step = solve_program(program, region.with_limits(*limits).polyhedron, x, retries=False)
        if step.error < ACCEPTED_ERROR:
            x = step.x
            part = min(2 * part, 1)
        elif part > _MIN_PART:
            part /= 4
        else:
            break
    return None


def _rescale_budgets(
    solve: Callable[[Array], tuple[Array, Risk]], budgets: Array, groups: GroupBudgets
) -> tuple[Array, Risk]:
    """Return the weights and the risk whose groups' shares are nearest to their budgets.

    `solve` takes signed budgets by asset, of which `budgets` are the first to try.
    """
    has_budget = groups.budgets > 0
    wanted = groups.budgets[has_budget]

    def attempt(logs: Array) -> tuple[tuple[Array, Risk], Array]:
        scaled = budgets * np.exp(logs @ groups.members[has_budget])
        answer = solve(scaled / np.abs(scaled).sum())
        ratios = groups.shares(*answer)[has_budget] / wanted
        floored = np.maximum(ratios, _MIN_RATIO)
        return answer, np.log(floored) + (ratios - floored) / _MIN_RATIO

    def distance(answer: tuple[Array, Risk]) -> float:
        return float(np.square(groups.shares(*answer)[has_budget] - wanted) @ (1 / wanted))

    logs = np.zeros(len(wanted))
    answer, errors = attempt(logs)
    best = answer
    jacobian = np.eye(len(wanted))
    max_step = _MAX_STEP
    for _ in range(_MAX_SOLVES):
        is_free = _find_free(logs, errors, wanted)
        spread = _spread(errors, wanted, is_free)
        if spread < SHARE_TOLERANCE / 10:
            return answer
        step = np.zeros(len(logs))
        step[is_free] = _newton_step(jacobian[np.ix_(is_free, is_free)], errors[is_free])
        step *= min(max_step / np.abs(step).max(), 1)
        step = np.clip(logs + step, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR) - logs
        if not step.any():
            break
        try:
            new_answer, new_errors = attempt(logs + step)
        except NoSolutionError:  # such uneven budgets are beyond the solver
            break
        jacobian += np.outer(new_errors - errors - jacobian @ step, step) / (step @ step)
        if _spread(new_errors, wanted, is_free) > 1.5 * spread:  # keep only what it has taught
            max_step = np.abs(step).max() / 2
            continue
        max_step = min(2 * max_step, _MAX_STEP)
        logs = logs + step
        answer = new_answer
        errors = new_errors
        best = min(best, answer, key=distance)
    return best


def _find_free(logs: Array, errors: Array, budgets: Array) -> np.ndarray:
    """Return a mask of the groups whose factors are not held back by a bound."""
    is_inside = np.abs(logs) < _MAX_LOG_FACTOR * (1 - 1e-12)
    level = np.average(errors[is_inside], weights=budgets[is_inside]) if is_inside.any() else 0
    return np.asarray(is_inside | (logs * (errors - level) > 0))


def _spread(errors: Array, budgets: Array, is_free: np.ndarray) -> float:
    """Return how far the free groups' shares are from being in proportion to their budgets."""
    if not is_free.any():
        return 0.0
    level = np.average(errors[is_free], weights=budgets[is_free])
    return float(np.linalg.norm((errors[is_free] - level) * budgets[is_free]))


def _newton_step(jacobian: Array, errors: Array) -> Array:
    """Return the step that makes the errors equal. It sums to 0, since only ratios matter."""
    centering = np.eye(len(errors)) - 1 / len(errors)
    system = centering @ jacobian @ centering + _MIN_SLOPE * np.eye(len(errors))
    step = np.linalg.lstsq(system, -centering @ errors)[0]
    return np.asarray(step if step @ errors < 0 else -centering @ errors)
