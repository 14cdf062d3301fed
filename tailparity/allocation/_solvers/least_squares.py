"""The portfolio whose contributions are nearest to the budgets (Paolella, Polak and Walker).

    f1 = sum over i and j of (RC_i / b_i - RC_j / b_j)^2,    f2 = sum over i of (RC_i - b_i R)^2

Each is the squared length of a linear map of the contributions RC, which gives its gradient and
the Hessian of Gauss and Newton.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import Optimum, meets
from tailparity.allocation._solvers.linear import dense_hessian
from tailparity.allocation._solvers.parity import signed_region
from tailparity.allocation._solvers.quadratic_models import QuadraticModels
from tailparity.allocation.constraints._region import Region
from tailparity.distributions import Risk, StructuredRisk

OBJECTIVES = ("f1", "f2")
_SMALL = 1e-3  # of the objective where one asset has all the risk; it scales the tolerances


def squares(function: StructuredRisk, budgets: Array, objective: str, x: Array) -> Risk:
    """The objective at these weights, over the assets that have a budget."""
    held, risk = budgets != 0, function(x)
    b = np.abs(budgets[held])[:, None]
    jacobian = np.diag(risk.gradient) + x[:, None] * dense_hessian(risk)
    both = np.column_stack([x * risk.gradient, jacobian])[held]
    if objective == "f1":
        both = (both / b - (both / b).mean(axis=0)) * np.sqrt(2 * len(b))
    else:
        both = both - b * both.sum(axis=0)
    misses, slopes = both[:, 0], both[:, 1:]
    return Risk(float(misses @ misses), 2 * misses @ slopes, lambda: 2 * slopes.T @ slopes)


def nearest(
    function: StructuredRisk,
    budgets: Array,
    region: Region,
    objective: str,
    starts: Iterable[Array],
) -> Optimum:
    """The best of the local minima that these starts lead to. It stops at one that is exact."""
    region, found = replace(signed_region(region, np.sign(budgets)), penalty=0.0), []
    sizes = np.abs(budgets[budgets != 0])
    weight = 2 * len(sizes) ** 2 if objective == "f1" else float(sizes @ sizes)
    for start in starts:
        unit = weight * (float(np.abs(start) @ function.scales()) or 1.0) ** 2
        models = QuadraticModels(partial(squares, function, budgets, objective), region)
        x, fit, converged = models.minimize(start, _SMALL * unit)
        risk = function(x)
        if meets(x, risk, budgets):
            return Optimum(x, risk, True)
        settled = converged or not function.smooth  # a kink is where these searches end
        found.append((not region.holds(x), fit.value, Optimum(x, risk, settled)))
    return min(found, key=lambda entry: entry[:2])[2]
