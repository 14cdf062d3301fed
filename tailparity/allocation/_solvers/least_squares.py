"""The portfolio whose contributions are nearest to the budgets (Paolella, Polak and Walker).

    f1 = sum over i and j of (RC_i / b_i - RC_j / b_j)^2,    f2 = sum over i of (RC_i - b_i R)^2

Each is the squared length of a linear map of the contributions RC, which gives its gradient and
the Hessian of Gauss and Newton.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from tailparity._core.types import Array
from tailparity.allocation._solvers.minimize import Optimum, by_quadratic_models
from tailparity.allocation._solvers.parity import meets, signed_region
from tailparity.allocation.constraints._region import Region
from tailparity.distributions.risk._base import Risk, RiskFunction

OBJECTIVES = ("f1", "f2")


def squares(function: RiskFunction, budgets: Array, objective: str, x: Array) -> Risk:
    """The objective at these weights, over the assets that have a budget."""
    held, risk = budgets != 0, function(x)
    b = np.abs(budgets[held])[:, None]
    jacobian = np.diag(risk.gradient) + (x[:, None] * risk.hessian() if risk.hessian else 0)
    both = np.column_stack([x * risk.gradient, jacobian])[held]
    if objective == "f1":
        both = (both / b - (both / b).mean(axis=0)) * np.sqrt(2 * len(b))
    else:
        both = both - b * both.sum(axis=0)
    misses, slopes = both[:, 0], both[:, 1:]
    return Risk(float(misses @ misses), 2 * misses @ slopes, lambda: 2 * slopes.T @ slopes)


def nearest(
    function: RiskFunction, budgets: Array, region: Region, objective: str, starts: Iterable[Array]
) -> Optimum:
    """The best of the local minima that these starts lead to. It stops at one that is exact."""
    region, found = replace(signed_region(region, np.sign(budgets)), penalty=0.0), []
    sizes = np.abs(budgets[budgets != 0])
    weight = 2 * len(sizes) ** 2 if objective == "f1" else float(sizes @ sizes)
    for start in starts:
        unit = weight * (float(np.abs(start) @ function.scales()) or 1.0) ** 2
        x, fit, converged = by_quadratic_models(
            lambda x: squares(function, budgets, objective, x), region, start, 1e-3 * unit
        )
        risk = function(x)
        if meets(x, risk, budgets):
            return Optimum(x, risk, True)
        settled = converged or not function.smooth  # a kink is where these searches end
        found.append((not region.holds(x), fit.value, Optimum(x, risk, settled)))
    return min(found, key=lambda entry: entry[:2])[2]
