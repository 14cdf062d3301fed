"""The least value of a function on a region, less logarithms and plus the cost of turnover.

This is the one fork between kinds of law. Scenarios go to the interior-point method whole; a smooth
function goes there as a sequence of quadratic models.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tailparity._core.types import Array
from tailparity.allocation._solvers.interior import ACCEPTED, Problem, solve
from tailparity.allocation.constraints._region import Region
from tailparity.distributions.risk._base import Envelope, Risk, RiskFunction

_MOST_MODELS = 200
_SETTLED = 1e-14  # the promise of a model, over the size of the function, that ends the search
_MANY = 20_000  # scenarios
_TAILS = 3  # how many times the tail's probability is tried first


class Optimum(NamedTuple):
    """Weights and their risk. For scenarios, its gradient splits ties as the multipliers do."""

    weights: Array
    risk: Risk
    converged: bool


def inverse_scales(function: RiskFunction, preferences: Array) -> Array:
    """A start whose sizes sum to 1."""
    scales = function.scales()
    start = preferences / np.where(scales > 1e-9 * scales.max(), scales, scales.max() or 1)
    return np.asarray(start / np.abs(start).sum())


def minimize(
    function: RiskFunction, region: Region, start: Array, budgets: Array | None = None
) -> Optimum:
    """Of R(x) - sum(|b| log(sign(b) x)). The minimum is a local one if R is not convex."""
    scales = function.scales()
    if envelope := function.envelope():
        pull = 0.0 if budgets is None else float(np.abs(budgets).sum())
        unit = max(function(start).value, float(np.abs(start) @ scales), pull) or 1.0
        problem = Problem(-function.location, unit, None, envelope, budgets)
        return _over_scenarios(function, problem, envelope, region, start)
    floor = 1e-3 * float(np.abs(start) @ scales) or 1.0
    return by_quadratic_models(function, region, start, floor, budgets, convex=function.convex)


def _over_scenarios(
    function: RiskFunction, problem: Problem, envelope: Envelope, region: Region, start: Array
) -> Optimum:
    """Solve with the worst scenarios alone, and add others until none that is left out matters."""
    returns, caps, normalized = envelope
    used = _near_tail(envelope, start) if normalized else np.ones(len(caps), dtype=bool)
    if normalized and problem.budgets is None and len(caps) > _MANY:
        # A sample's solution shows which scenarios will matter far better than the start does.
        stride = len(caps) // (_MANY // 2)
        kept = np.flatnonzero(used)[::stride]
        sample = Envelope(returns[kept], stride * caps[kept], normalized)
        rough = solve(problem._replace(envelope=sample), region.polyhedron, start)
        used = _near_tail(envelope, rough.x) if rough.error < ACCEPTED else used
    while True:
        whole = used.mean() > 0.6
        part = envelope if whole else Envelope(returns[used], caps[used], normalized)
        x, emphasis, error = solve(problem._replace(envelope=part), region.polyhedron, start)
        if normalized:
            emphasis = emphasis / emphasis.sum()
        gradient = -emphasis @ part.returns - function.location
        value = function(x).value
        if whole or (error < ACCEPTED and value - x @ gradient < 1e-11 * problem.unit):
            return Optimum(x, Risk(value, gradient, None), error < ACCEPTED)
        more = used | _near_tail(envelope, x)
        used = more if error < ACCEPTED and more.sum() > used.sum() else used | True


def _near_tail(envelope: Envelope, weights: Array) -> np.ndarray:
    order = np.argsort(envelope.returns @ weights)
    count = np.searchsorted(np.cumsum(envelope.caps[order]), _TAILS) + len(weights) + 10
    return np.bincount(order[:count], minlength=len(order)) > 0


def by_quadratic_models(
    function: Callable[[Array], Risk],
    region: Region,
    start: Array,
    floor: float,
    budgets: Array | None = None,
    *,
    convex: bool = True,
) -> Optimum:
    """Newton's method within the region. Values below `floor` count as small."""
    logs = np.zeros(len(start)) if budgets is None else np.abs(budgets)

    def extras(x: Array) -> float:
        barrier = float(logs[logs > 0] @ np.log(np.abs(x[logs > 0])))
        return region.penalty * region.turnover(x) - barrier

    x, risk, damping, stride = start, function(start), 1.0, np.inf
    if not np.isfinite(risk.gradient).all():  # an exact hedge is a kink; step off it
        x = start * np.linspace(1, 2, len(start))
        risk = function(x)
    inside = region.holds(x, 1e-12)
    for _ in range(_MOST_MODELS):
        if not np.isfinite(risk.gradient).all():
            return Optimum(x, risk, inside)
        unit = max(float(np.abs(x * risk.gradient).sum()), floor, float(logs.sum()))
        curvature = _curvature(risk, x, convex)
        if convex and budgets is None:  # far away, the square of a risk is the better model
            curvature = curvature + damping / unit * np.outer(risk.gradient, risk.gradient)
        problem = Problem(risk.gradient - curvature @ x, unit, curvature, None, budgets)
        goal, _, error = solve(problem, region.polyhedron, start)
        if not error < (1e-6 if inside else 1e-8):  # next to a kink, the curvature has no limit
            return Optimum(x, risk, damping < 1e-7 or stride < 1e-5)
        slope = float(risk.gradient @ (goal - x)) + extras(goal) - extras(x)
        if inside and slope > -_SETTLED * unit:
            return Optimum(goal, function(goal), error < ACCEPTED)
        stride = float(np.abs(goal - x).max())
        allowed = risk.value + extras(x) + 1e-13 * unit if inside else np.inf
        for length in 0.5 ** np.arange(45):
            trial = x + length * (goal - x)
            found = function(trial)
            if found.value + extras(trial) <= allowed + 1e-4 * length * slope:
                break
        if inside and length * slope > -_SETTLED * unit:
            return Optimum(x, risk, slope > -1e-7 * unit)
        x, risk, damping, inside = trial, found, min(abs(slope) / unit, 1) if inside else 1, True
    return Optimum(x, risk, False)


def _curvature(risk: Risk, x: Array, convex: bool) -> Array:
    """The Hessian, with any negative eigenvalues taken out."""
    assert risk.hessian
    matrix = risk.hessian()
    if convex:
        return matrix
    sizes = np.abs(x) + np.abs(x).mean() / 100
    values, vectors = np.linalg.eigh(matrix * np.outer(sizes, sizes))
    vectors /= sizes[:, None]
    return np.asarray(vectors * np.maximum(values, -values / 100) @ vectors.T)
