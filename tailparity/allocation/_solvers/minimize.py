"""Minimize a risk function on a region, with the solver that the function's structure allows.

The objective is R(x) - sum(|b| log|x|) + the penalty on turnover, where the budgets b are optional.
Every solve ends in the interior-point method:

- A convex risk goes there as it is, in the objective or as a constraint. Of its scenarios, only
  those near the tail are taken.
- A smooth risk that is not convex goes there as a sequence of quadratic models, which is sequential
  quadratic programming with a line search. So does a convex one that the first way fails on, as it
  may at the kink of an exact hedge. The models keep any scenarios as they are.

References
----------
Nocedal and Wright (2006), "Numerical Optimization", chapter 18.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from tailparity._core.optimize import Trial, backtrack
from tailparity._core.types import Array
from tailparity.allocation._polyhedron import Polyhedron
from tailparity.allocation._region import ROUNDING, Region
from tailparity.allocation._solvers.answers import Optimum, undiversified_risk
from tailparity.allocation._solvers.interior import ACCEPTED_ERROR, solve_program
from tailparity.allocation._solvers.newton import dense_hessian
from tailparity.allocation._solvers.program import Program, RiskLimit
from tailparity.allocation._solvers.spells import KnownSpells
from tailparity.distributions import Envelope, Quadratic, Risk, StructuredRisk

_SMALL_RISK = 1e-3  # of the undiversified risk. A risk below this does not set the tolerances
_INVESTED = 0.1  # a lower gross exposure says little about the size of the answer
_UNBOUNDED = 1e6  # a risk that falls this many units below zero falls without end

_MAX_MODELS = 200
# These five are fractions of a quadratic model's unit.
_CONVERGED = 1e-14  # a model that predicts a smaller decrease ends the search
_NEARLY_CONVERGED = 1e-7  # a predicted decrease that, if it fails to appear, is put down to a kink
_NOISE = 1e-13  # an increase that a step may show through rounding alone
_MAX_MODEL_ERROR = 1e-6  # the solver's error on a model, up to which its step is still of use
_MAX_ENTRY_ERROR = 1e-8  # stricter, for the first step into the region, which has no line search
# These two are weights.
_EMPTY = 1e-9  # a budget of 0 may allow the empty portfolio, which is a kink
_SHORT_STEP = 1e-5  # after such a step, a model that fails lies next to a kink

_MANY_SCENARIOS = 20_000  # above this, a sample of them is solved first
_TAIL_MULTIPLE = 3  # the scenarios that are tried first have this many times the tail's probability
_SPARE_SCENARIOS = 10  # added to those, with one more for each asset
_MAX_OMITTED_RISK = 1e-11  # of the program's unit: what the scenarios that were left out may add
_MAX_FAILED_ROUNDS = 5  # a program with few spells may be unbounded, and still show which it lacks
_NEARLY_ALL = 0.6  # with this fraction of the scenarios in use, leaving the rest out saves little


class Solver(Enum):
    """The method that a risk function needs."""

    NEWTON = auto()  # it is smooth. The answer is a local one unless it is also convex
    INTERIOR_POINT = auto()  # it is convex, with the kinks of scenarios
    LEAST_SQUARES = auto()  # neither: it has countless minima, and budgets can only be approached


def choose_solver(function: StructuredRisk) -> Solver:
    """Return the method for a risk function. Every rule decides here."""
    if function.smooth:
        return Solver.NEWTON
    return Solver.INTERIOR_POINT if function.convex else Solver.LEAST_SQUARES


def minimize(
    function: StructuredRisk, region: Region, start: Array, budgets: Array | None = None
) -> Optimum:
    """Minimize the objective for a smooth or convex risk. Budgets carry the positions' signs."""
    smooth, kinked = function.parts()
    min_unit = _SMALL_RISK * undiversified_risk(function, start) or 1.0
    if smooth is not None and not function.convex:
        return QuadraticModels(smooth, region, budgets, kinked, False).minimize(start, min_unit)
    guess = _last_answer(region, start) if budgets is None else start
    unit = max(_size_of(function, guess), _barrier_weight(budgets), min_unit)
    program = Program(np.zeros(len(start)), unit, budgets=budgets)
    optimum = _solve_convex(function, program, region, guess)
    if optimum.converged or smooth is None or optimum.risk.value < -_UNBOUNDED * unit:
        return optimum
    return QuadraticModels(smooth, region, budgets, kinked).minimize(start, min_unit)


def maximize_within_risk(
    function: StructuredRisk, gains: Array, max_risk: float, region: Region, start: Array
) -> Optimum:
    """Maximize gains'x less the turnover cost, where a convex risk is at most `max_risk`."""
    start = _last_answer(region, start)
    risk_unit = max(abs(max_risk), _SMALL_RISK * undiversified_risk(function, start)) or 1.0
    unit = float(np.abs(start) @ (np.abs(gains) + region.costs)) or 1.0
    program = Program(-gains, unit, limit=RiskLimit(np.zeros(len(start)), max_risk, risk_unit))
    return _solve_convex(function, program, region, start)


def _last_answer(region: Region, start: Array) -> Array:
    """Return the holdings unless they are mostly cash. In a backtest they are the last answer."""
    holdings = region.holdings
    return holdings if holdings is not None and np.abs(holdings).sum() > _INVESTED else start


def _size_of(function: StructuredRisk, x: Array) -> float:
    """Return a size of the risk near x, in which a mean return does not cancel the rest."""
    risk = function(x)
    drift = float(np.abs(x) @ np.abs(function.location))
    if not function.smooth:
        return max(risk.value, undiversified_risk(function, x), drift)
    return float(np.nansum(np.abs(x * (risk.gradient + function.location)))) + drift


def _solve_convex(
    function: StructuredRisk, program: Program, region: Region, start: Array
) -> Optimum:
    """Solve the program that has this convex function as its risk."""
    smooth, kinked = function.parts()
    drift = smooth.location if smooth is not None and smooth.homogeneous else None
    program = program._replace(smooth=smooth, drift=drift)
    x, gradient, error = _solve_with_scenarios(kinked, program, region.polyhedron, start)
    risk = function(x)
    if kinked is not None:
        risk = Risk(risk.value, gradient if smooth is None else gradient + smooth(x).gradient)
    return Optimum(x, risk, error < ACCEPTED_ERROR)


def _barrier_weight(budgets: Array | None) -> float:
    return 0.0 if budgets is None else float(np.abs(budgets).sum())


class _Step(NamedTuple):
    length: float
    x: Array
    risk: Risk


@dataclass(frozen=True)
class QuadraticModels:
    """Newton's method within a region, for smooth + kinked - sum(|b| log|x|) + turnover cost.

    Each step replaces `smooth` by its quadratic model, and keeps the other terms exact.
    """

    smooth: Callable[[Array], Risk]
    region: Region
    budgets: Array | None = None
    kinked: StructuredRisk | None = None
    convex: bool = True

    def minimize(self, start: Array, min_unit: float) -> Optimum:
        """Return a local minimum. Tolerances follow the size of the risk, down to `min_unit`."""
        x = start
        risk = self.smooth(x)
        if not np.isfinite(risk.gradient).all():  # an exact hedge is a kink; step off it
            x = start * np.linspace(1, 2, len(start))
            risk = self.smooth(x)
        is_feasible = self.region.contains(x, ROUNDING)
        subgradient = np.zeros(len(x))  # of the kinked part
        damping = 1.0
        step_size = np.inf
        for _ in range(_MAX_MODELS):
            if not np.isfinite(risk.gradient).all() or np.abs(x).sum() < _EMPTY:
                return self._optimum(x, risk, subgradient, is_feasible)
            model = self._build_model(x, risk, min_unit, damping)
            proposal, subgradient, error = _solve_with_scenarios(
                self.kinked, model, self.region.polyhedron, start
            )
            if not error < (_MAX_MODEL_ERROR if is_feasible else _MAX_ENTRY_ERROR):
                # Next to a kink the curvature has no limit, so the model fails at the answer.
                converged = damping < _NEARLY_CONVERGED or step_size < _SHORT_STEP
                return self._optimum(x, risk, subgradient, converged)
            step_size = float(np.abs(proposal - x).max())
            if not is_feasible:
                x = proposal
                risk = self.smooth(x)
                is_feasible = True
                continue
            decrease = self._predict_decrease(x, risk, proposal)
            relative_decrease = decrease / model.unit
            if relative_decrease < _CONVERGED:
                risk = self.smooth(proposal)
                return self._optimum(proposal, risk, subgradient, error < ACCEPTED_ERROR)
            step = self._line_search(x, risk, proposal, decrease, model.unit)
            if step is None or step.length * relative_decrease < _CONVERGED:
                return self._optimum(x, risk, subgradient, relative_decrease < _NEARLY_CONVERGED)
            _, x, risk = step
            damping = min(relative_decrease, 1)
        return self._optimum(x, risk, subgradient, False)

    def _build_model(self, x: Array, risk: Risk, min_unit: float, damping: float) -> Program:
        """Return the quadratic model at x. The damping fades as the search converges."""
        unit = max(float(np.abs(x * risk.gradient).sum()), min_unit, _barrier_weight(self.budgets))
        if self.kinked:
            unit = max(unit, undiversified_risk(self.kinked, x))
        hessian = dense_hessian(risk)
        if not self.convex:
            hessian = _convexify(hessian, x)
        elif self.budgets is None:  # far from the minimum, a risk's square is the better model
            hessian = hessian + damping / unit * np.outer(risk.gradient, risk.gradient)
        model = Quadratic(hessian @ x - risk.gradient, hessian)
        return Program(np.zeros(len(x)), unit, model, budgets=self.budgets)

    def _exact_terms(self, x: Array) -> float:
        """Return the objective without its smooth part."""
        total = self.region.turnover_cost(x)
        if self.budgets is not None:
            held = self.budgets != 0
            total -= float(np.abs(self.budgets[held]) @ np.log(np.abs(x[held])))
        if self.kinked:
            total += self.kinked(x).value
        return total

    def _predict_decrease(self, x: Array, risk: Risk, proposal: Array) -> float:
        """Return the objective's decrease at the proposal, if the smooth part were linear."""
        linear_decrease = float(risk.gradient @ (x - proposal))
        return linear_decrease + self._exact_terms(x) - self._exact_terms(proposal)

    def _line_search(
        self, x: Array, risk: Risk, proposal: Array, predicted: float, unit: float
    ) -> _Step | None:
        objective = risk.value + self._exact_terms(x)

        def attempt(length: float) -> Trial[_Step]:
            new_x = x + length * (proposal - x)
            new_risk = self.smooth(new_x)
            decrease = objective - new_risk.value - self._exact_terms(new_x)
            return Trial(_Step(length, new_x, new_risk), decrease, length * predicted)

        return backtrack(attempt, noise=_NOISE * unit)

    def _optimum(self, x: Array, risk: Risk, subgradient: Array, converged: bool) -> Optimum:
        """Return the result at x, with the kinked part added to the smooth part's risk."""
        if self.kinked:
            risk = Risk(risk.value + self.kinked(x).value, risk.gradient + subgradient)
        return Optimum(x, risk, converged)


def _convexify(hessian: Array, x: Array) -> Array:
    """Return the Hessian with each negative eigenvalue replaced by a hundredth of its size.

    The eigenvalues are those for relative changes of the weights.
    """
    sizes = np.abs(x) + np.abs(x).mean() / 100
    values, vectors = np.linalg.eigh(hessian * np.outer(sizes, sizes))
    vectors /= sizes[:, None]
    return np.asarray(vectors * np.maximum(values, -values / 100) @ vectors.T)


def _solve_with_scenarios(
    kinked: StructuredRisk | None, program: Program, polyhedron: Polyhedron, start: Array
) -> tuple[Array, Array, float]:
    """Minimize the program plus a risk over scenarios, by constraint generation.

    The worst scenarios are tried alone, and others are added until none that is left out matters.
    Return the weights, the risk's subgradient that the multipliers give, and the solver's error.
    """
    retries = program.drift is None  # a risk that is taken directly has its quadratic models left
    if kinked is None:
        x, _, error = solve_program(program, polyhedron, start, retries)
        return x, np.zeros(len(x)), error
    if program.limit is None:
        program = program._replace(linear=program.linear - kinked.location)
    else:
        program = program._replace(limit=program.limit._replace(linear=-kinked.location))
    unit = program.unit if program.limit is None else program.limit.unit
    envelopes = kinked.envelopes()
    if any(map(_is_of_paths, envelopes)):
        return _solve_with_spells(kinked.location, envelopes, program, polyhedron, start)
    guess = start
    if program.budgets is None and all(map(_is_worth_sampling, envelopes)):
        guess = _solve_sample(envelopes, program, polyhedron, start)
    masks = [_near_tail(envelope, guess) for envelope in envelopes]
    while True:
        uses_all = np.concatenate(masks).mean() > _NEARLY_ALL
        subsets = envelopes if uses_all else list(map(_subset, envelopes, masks))
        x, multipliers, error = solve_program(
            program._replace(envelopes=subsets), polyhedron, start
        )
        subgradient = _subgradient(kinked.location, subsets, multipliers)
        if uses_all:
            return x, subgradient, error
        is_solved = error < ACCEPTED_ERROR
        if is_solved and kinked(x).value - x @ subgradient < _MAX_OMITTED_RISK * unit:
            return x, subgradient, error
        wider = _add_near_tail(masks, envelopes, x)
        has_grown = np.concatenate(wider).sum() > np.concatenate(masks).sum()
        masks = wider if is_solved and has_grown else [np.ones_like(mask) for mask in masks]


def _is_of_paths(envelope: Envelope) -> bool:
    return envelope.returns.ndim == 3


def _solve_with_spells(
    location: Array,
    envelopes: list[Envelope],
    program: Program,
    polyhedron: Polyhedron,
    start: Array,
) -> tuple[Array, Array, float]:
    """Do what `_solve_with_scenarios` does, where some envelopes are of paths' drawdowns."""
    known = [KnownSpells(envelope) for envelope in envelopes if _is_of_paths(envelope)]
    others = [envelope for envelope in envelopes if not _is_of_paths(envelope)]
    x = start
    subgradient = -location
    error = np.inf
    n_failures = 0
    while n_failures < _MAX_FAILED_ROUNDS and sum(spells.add_worst(x) for spells in known):
        subsets = others + [spells.to_envelope() for spells in known]
        x, multipliers, error = solve_program(
            program._replace(envelopes=subsets), polyhedron, start
        )
        subgradient = _subgradient(location, subsets, multipliers)
        n_failures += not error < ACCEPTED_ERROR
    return x, subgradient, error


def _subgradient(location: Array, envelopes: list[Envelope], multipliers: Array) -> Array:
    """Return each asset's mean loss under the scenario weights that the solver ended with."""
    subgradient = -location
    edges = np.cumsum([len(envelope.returns) for envelope in envelopes])[:-1]
    for envelope, q in zip(envelopes, np.split(multipliers, edges), strict=True):
        subgradient -= (q / q.sum() if envelope.normalized else q) @ envelope.returns
    return subgradient


def _solve_sample(
    envelopes: list[Envelope], program: Program, polyhedron: Polyhedron, start: Array
) -> Array:
    """Return the solution for a sample of the scenarios, which shows which of all will matter."""
    samples = [_thin(envelope) for envelope in envelopes]
    masks = [np.zeros(len(sample.caps), dtype=bool) for sample in samples]
    guess = start
    for _ in range(2):  # the first answer hides its losses in the scenarios that it was not shown
        masks = _add_near_tail(masks, samples, guess)
        subsets = list(map(_subset, samples, masks))
        solution = solve_program(program._replace(envelopes=subsets), polyhedron, start)
        if solution.error < ACCEPTED_ERROR:
            guess = solution.x
    return guess


def _thin(envelope: Envelope) -> Envelope:
    """Return every k-th scenario, each with k times its probability."""
    stride = len(envelope.caps) // (_MANY_SCENARIOS // 2)
    sample = _subset(envelope, np.arange(0, len(envelope.caps), stride))
    return sample._replace(caps=stride * sample.caps)


def _subset(envelope: Envelope, rows: np.ndarray) -> Envelope:
    return envelope._replace(returns=envelope.returns[rows], caps=envelope.caps[rows])


def _is_tail_risk(envelope: Envelope) -> bool:
    """Return whether only the worst scenarios count. Half do for a deviation, and all for EVaR."""
    return envelope.normalized and envelope.prior is None


def _is_worth_sampling(envelope: Envelope) -> bool:
    return _is_tail_risk(envelope) and len(envelope.caps) > _MANY_SCENARIOS


def _near_tail(envelope: Envelope, weights: Array) -> np.ndarray:
    """Return a mask of the scenarios that may count for portfolios near these weights."""
    if not _is_tail_risk(envelope):
        return np.ones(len(envelope.caps), dtype=bool)
    worst_first = np.argsort(envelope.returns @ weights)
    n_tail = np.searchsorted(np.cumsum(envelope.caps[worst_first]), _TAIL_MULTIPLE)
    mask = np.zeros(len(worst_first), dtype=bool)
    mask[worst_first[: n_tail + len(weights) + _SPARE_SCENARIOS]] = True
    return mask


def _add_near_tail(
    masks: list[np.ndarray], envelopes: list[Envelope], weights: Array
) -> list[np.ndarray]:
    pairs = zip(masks, envelopes, strict=True)
    return [mask | _near_tail(envelope, weights) for mask, envelope in pairs]
