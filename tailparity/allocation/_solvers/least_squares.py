"""Risk budgeting by least squares: the portfolio whose contributions are nearest to the budgets.

With the risk R, the contributions RC and the budgets b, the two objectives are

    f1 = sum over i and j of (RC_i / b_i - RC_j / b_j)^2,    f2 = sum over i of (RC_i - b_i R)^2

Each is the squared length of a linear map of RC, which gives its gradient and its Gauss-Newton
Hessian. Neither is convex, so the search has two starts.

References
----------
Paolella, Polak and Walker (2023), "Risk Parity Portfolio Optimization under Heavy-Tailed Returns
and Time-Varying Volatility".
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from tailparity._core.errors import ConvergenceWarning, InputError, warn
from tailparity._core.types import Array
from tailparity.allocation._region import Region
from tailparity.allocation._solvers.answers import (
    Optimum,
    inverse_scale_start,
    meets_budgets,
    undiversified_risk,
    verify,
)
from tailparity.allocation._solvers.budgeting import (
    drop_barred_assets,
    not_found_error,
    require_room_for_budgets,
    signed_simplex,
    solve_unconstrained,
    without_unbudgeted,
)
from tailparity.allocation._solvers.minimize import QuadraticModels
from tailparity.allocation._solvers.newton import dense_hessian
from tailparity.allocation.measures._base import Measure
from tailparity.allocation.measures._tail import ValueAtRisk
from tailparity.distributions import EllipticalRisk, JointLaw, Risk, StructuredRisk, get_covariance

_SMALL = 1e-3  # of the objective where one asset has all the risk. It scales the tolerances


def solve_least_squares(
    law: JointLaw,
    function: StructuredRisk,
    budgets: Array,
    region: Region | None,
    method: str,
    measure: Measure,
) -> tuple[Array, Risk]:
    """Return the checked weights that come nearest to the signed budgets, and their risk.

    The method "auto" minimizes f2, and without constraints accepts only an exact solution.
    """
    signs = np.sign(budgets)
    if method == "auto" and function(signs).hessian is None:
        kernel = ", or give ValueAtRisk a bandwidth" if isinstance(measure, ValueAtRisk) else ""
        raise InputError(
            f"Shares of the {measure} of scenarios jump as the weights move, so they cannot be "
            f"made to meet budgets. Use ExpectedShortfall, method='f2' or a fitted law{kernel}."
        )
    must_be_exact = method == "auto" and region is None
    if region is None:
        region = Region.unbounded(law.assets)
    elif region.penalty:
        raise InputError("Least squares cannot weigh a turnover_penalty. Use max_turnover.")
    else:
        budgets = drop_barred_assets(budgets, region)
        require_room_for_budgets(region, budgets)
    region = without_unbudgeted(region, budgets)
    objective = "f2" if method == "auto" else method
    best = _multistart(function, budgets, region, objective, _starts(law, function, budgets))
    if must_be_exact and not meets_budgets(best.weights, best.risk, budgets):
        raise not_found_error(measure)
    if not best.converged and region.contains(best.weights):
        warn(
            f"Least squares under {measure} were still moving, so a nearer portfolio may exist.",
            ConvergenceWarning,
        )
    return verify(function, best._replace(converged=True), region, np.sign(budgets), measure)


def sum_of_squares(function: StructuredRisk, budgets: Array, objective: str, x: Array) -> Risk:
    """Return "f1" or "f2" at x with its derivatives, over the assets that have a budget."""
    is_held = budgets != 0
    b = np.abs(budgets[is_held])[:, None]
    risk = function(x)
    contribution_jacobian = np.diag(risk.gradient) + x[:, None] * dense_hessian(risk)
    # One linear map takes RC to the residuals, and its Jacobian to theirs.
    columns = np.column_stack([x * risk.gradient, contribution_jacobian])[is_held]
    if objective == "f1":
        columns = (columns / b - (columns / b).mean(axis=0)) * np.sqrt(2 * len(b))
    else:
        columns = columns - b * columns.sum(axis=0)
    residuals = columns[:, 0]
    jacobian = columns[:, 1:]
    value = float(residuals @ residuals)
    return Risk(value, 2 * residuals @ jacobian, lambda: 2 * jacobian.T @ jacobian)


def _starts(law: JointLaw, function: StructuredRisk, budgets: Array) -> Iterator[Array]:
    """Yield weights inverse to the assets' scales, and then those that budget the volatility."""
    yield inverse_scale_start(function, budgets)
    covariance = get_covariance(law)
    if covariance is not None:
        volatility = EllipticalRisk(np.zeros(len(budgets)), covariance, 1.0)
        parity = solve_unconstrained(volatility, budgets, law.assets)
        if parity.converged:
            yield parity.weights


def _multistart(
    function: StructuredRisk,
    budgets: Array,
    region: Region,
    objective: str,
    starts: Iterable[Array],
) -> Optimum:
    """Return the first exact solution that the starts lead to, or else the best local minimum."""
    region = signed_simplex(region, np.sign(budgets))
    models = QuadraticModels(partial(sum_of_squares, function, budgets, objective), region)
    sizes = np.abs(budgets[budgets != 0])
    per_squared_risk = 2 * len(sizes) ** 2 if objective == "f1" else float(sizes @ sizes)
    ranked = []
    for start in starts:
        unit = per_squared_risk * (undiversified_risk(function, start) or 1.0) ** 2
        x, squares, converged = models.minimize(start, min_unit=_SMALL * unit)
        risk = function(x)
        if meets_budgets(x, risk, budgets):
            return Optimum(x, risk, True)
        rank = not region.contains(x), squares.value
        # For a risk with kinks, a kink is where these searches end.
        ranked.append((rank, Optimum(x, risk, converged or not function.smooth)))
    return min(ranked, key=lambda entry: entry[0])[1]
