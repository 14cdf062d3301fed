"""The one place that chooses a solver for a risk function."""

from enum import Enum, auto

import numpy as np

from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import Optimum
from tailparity.allocation._solvers.interior import ACCEPTED, Program
from tailparity.allocation._solvers.quadratic_models import QuadraticModels
from tailparity.allocation._solvers.scenarios import solve_with
from tailparity.allocation.constraints._region import Region
from tailparity.distributions import Risk, StructuredRisk

_SMALL = 1e-3  # of the positions' own risks; a value below this does not set the tolerances


class Solver(Enum):
    """What a function needs."""

    NEWTON = auto()  # smooth; the answer is a local one unless it is convex
    INTERIOR_POINT = auto()  # convex, with the kinks of scenarios
    LEAST_SQUARES = auto()  # neither: it has no minimum to speak of, and budgets can only be neared


def solver_for(function: StructuredRisk) -> Solver:
    """Every rule asks here."""
    if function.smooth:
        return Solver.NEWTON
    return Solver.INTERIOR_POINT if function.convex else Solver.LEAST_SQUARES


def minimize(
    function: StructuredRisk, region: Region, start: Array, budgets: Array | None = None
) -> Optimum:
    """The least R(x) - sum(|b| log(sign(b) x)) in the region, with the cost of turnover.

    Scenarios go to the interior-point method whole. A smooth function, or the smooth part of a
    sum, goes there as a sequence of quadratic models.
    """
    size = float(np.abs(start) @ function.scales())
    smooth, kinked = function.parts()
    if smooth is not None:
        models = QuadraticModels(smooth, region, budgets, kinked, function.convex)
        return models.minimize(start, _SMALL * size or 1.0)
    pull = 0.0 if budgets is None else float(np.abs(budgets).sum())
    unit = max(function(start).value, size, pull) or 1.0
    program = Program(np.zeros(len(start)), unit, budgets=budgets)
    x, gradient, error = solve_with(function, program, region.polyhedron, start)
    return Optimum(x, Risk(function(x).value, gradient), error < ACCEPTED)
