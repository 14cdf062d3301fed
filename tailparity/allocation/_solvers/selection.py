"""Choose the assets to hold, under a limit on their number or on their least size.

The method is branch and bound. A node has bounds on the weights, and marks some assets as counted
towards the limit. Its relaxation, solved without the two limits, is at least as good as any of its
portfolios that keeps them. Two heuristics of this project's own come first, so that a search which
is cut short still ends well: rounding gives an incumbent, and swaps improve it.

References
----------
Bienstock (1996), "Computational Study of a Family of Mixed-Integer Quadratic Programming Problems".
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailparity._core.errors import NoSolutionError
from tailparity._core.types import Array
from tailparity.allocation._region import TOLERANCE, Region, Selection
from tailparity.allocation._solvers.answers import Answer, Solve
from tailparity.allocation._solvers.feasibility import (
    ConflictError,
    conflict_error,
    require_feasible,
)

_EFFORT = 30_000  # solves times assets. It is no limit on time, so every run has the same result
_MIN_SOLVES = 200  # allowed however many assets there are
_OPTIMALITY_GAP = 1e-9  # a node whose bound beats the incumbent by a smaller fraction is pruned


def solve_with_selection(solve: Solve, region: Region) -> Answer:
    """Return the best answer that keeps the region's `max_assets` and `min_holding`, if any."""
    selection = region.selection
    if selection is None:
        return solve(region)
    search = _BranchAndBound(solve, replace(region, selection=None), selection)
    is_complete = search.run()
    if search.incumbent is not None:
        return search.incumbent._replace(proved=is_complete)
    names = []
    if selection.max_assets < len(region.assets):
        names.append(selection.count_name)
    if selection.min_holding:
        names.append(f"each size >= {selection.min_holding:.10g}")
    limits = ", ".join(names)
    if is_complete:
        raise conflict_error(f"{limits}, and the bounds or other limits")
    raise NoSolutionError(
        f"No portfolio was found with {limits}, though one may exist. Relax that."
    )


class _Node(NamedTuple):
    lower: Array
    upper: Array
    is_counted: np.ndarray  # the assets that take one of the `max_assets` places, held or not

    def with_bounds(self, assets: int | np.ndarray, lower: float, upper: float) -> "_Node":
        """Return the node in which these assets also lie between `lower` and `upper`."""
        floors = self.lower.copy()
        floors[assets] = floors[assets].clip(min=lower)
        caps = self.upper.copy()
        caps[assets] = caps[assets].clip(max=upper)
        return _Node(floors, caps, self.is_counted)

    def exclude(self, assets: int | np.ndarray) -> "_Node":
        """Return the node in which these assets are not held."""
        return self.with_bounds(assets, 0, 0)

    def include(self, assets: int | np.ndarray) -> "_Node":
        """Return the node in which these assets are counted."""
        is_counted = self.is_counted.copy()
        is_counted[assets] = True
        return self._replace(is_counted=is_counted)

    def key(self) -> bytes:
        """Return what identifies the node's relaxation: its bounds, with -0.0 as 0.0."""
        return (np.append(self.lower, self.upper) + 0.0).tobytes()


class _Relaxation(NamedTuple):
    node: _Node
    answer: Answer


class _BranchAndBound:
    """One search. `incumbent` is the best answer so far that keeps the selection's limits."""

    def __init__(self, solve: Solve, region: Region, selection: Selection) -> None:
        self._solve = solve
        self._region = region
        self._selection = selection
        self._max_solves = max(_EFFORT // len(region.assets), _MIN_SOLVES)
        self._root = _Node(region.lower, region.upper, np.zeros(len(region.assets), bool))
        self._answers: dict[bytes, Answer | None] = {self._root.key(): solve(region)}
        self._has_failed = False  # whether a solve failed at a node not known to be infeasible
        self.incumbent: Answer | None = None

    def run(self) -> bool:
        """Search, and return whether it is proved that no better portfolio is left."""
        root = self._relax(self._root)
        self._round(root)
        self._swap()
        open_nodes = [root] if root else []
        while open_nodes and self._has_solves_left():
            if self.incumbent is not None:  # best first; until there is an incumbent, depth first
                open_nodes.sort(key=lambda relaxation: -relaxation.answer.objective)
            parent = open_nodes.pop()
            if self._beats_incumbent(parent.answer):
                open_nodes += self._relax_each(self._branch(parent))
        may_improve = any(self._beats_incumbent(relaxation.answer) for relaxation in open_nodes)
        return not (self._has_failed or may_improve)

    def _has_solves_left(self, fraction: float = 1.0) -> bool:
        return len(self._answers) < fraction * self._max_solves

    def _beats_incumbent(self, answer: Answer) -> bool:
        if self.incumbent is None:
            return True
        best = self.incumbent.objective
        return answer.objective < best - _OPTIMALITY_GAP * abs(best)

    def _tighten(self, node: _Node) -> _Node | None:
        """Return the node with the bounds that the two limits imply, or None if it is empty."""
        max_assets, min_holding = self._selection
        lower = np.where(node.lower > 0, node.lower.clip(min=min_holding), node.lower)
        upper = np.where(node.upper < 0, node.upper.clip(max=-min_holding), node.upper)
        lower[(-min_holding < lower) & (lower < 0)] = 0
        upper[(upper > 0) & (upper < min_holding)] = 0
        is_counted = node.is_counted | (lower > 0) | (upper < 0)
        n_places = max_assets - int(is_counted.sum())
        if n_places == 0:
            lower[~is_counted] = upper[~is_counted] = 0
        if n_places < 0 or (lower > upper).any():
            return None
        largest_other_caps = np.sort(upper[~is_counted])[::-1][:n_places]
        if upper[is_counted].sum() + largest_other_caps.sum() < self._region.total - TOLERANCE:
            return None
        return _Node(lower, upper, is_counted)

    def _relax(self, untightened: _Node) -> _Relaxation | None:
        """Solve a node's relaxation, if it has a solution, which may become the incumbent."""
        node = self._tighten(untightened)
        if node is None:
            return None
        key = node.key()
        if key not in self._answers:
            self._answers[key] = self._solve_node(node)
        answer = self._answers[key]
        if answer is None:
            return None
        violations = self._selection.violations(answer.weights, self._region.assets)
        if not violations and self._beats_incumbent(answer):
            self.incumbent = answer
        return _Relaxation(node, answer)

    def _relax_each(self, nodes: Iterable[_Node]) -> Iterator[_Relaxation]:
        """Yield the relaxations that have a solution, solving each only when it is asked for."""
        for node in nodes:
            relaxation = self._relax(node)
            if relaxation is not None:
                yield relaxation

    def _solve_node(self, node: _Node) -> Answer | None:
        region = replace(self._region, lower=node.lower, upper=node.upper)
        try:
            if region.limits or region.tracking:  # a solver is slow to find a region empty
                require_feasible(region.fully_invested())
            answer = self._solve(region)
        except NoSolutionError as error:
            self._has_failed |= not isinstance(error, ConflictError)
            return None
        # Rounding beyond a bound of zero would count as a holding that no branch can remove.
        return answer._replace(weights=answer.weights.clip(node.lower, node.upper))

    def _undecided(self, relaxation: _Relaxation) -> np.ndarray:
        """Return the holdings that are not yet counted, smallest first, if too many are held."""
        sizes = np.abs(relaxation.answer.weights)
        if np.count_nonzero(sizes) <= self._selection.max_assets:
            return np.empty(0, dtype=int)
        order = np.argsort(sizes, kind="stable")
        is_undecided = (sizes > 0) & ~relaxation.node.is_counted
        return np.asarray(order[is_undecided[order]])

    def _branch(self, relaxation: _Relaxation) -> list[_Node]:
        """Return two nodes that share out this one's portfolios. The likelier one comes last."""
        node = relaxation.node
        undecided = self._undecided(relaxation)
        if len(undecided):
            return [node.exclude(undecided[-1]), node.include(undecided[-1])]
        weights = relaxation.answer.weights
        min_holding = self._selection.min_holding
        too_small = np.flatnonzero(self._selection.is_too_small(weights))
        asset = too_small[np.abs(weights[too_small]).argmax()]
        if weights[asset] > 0:
            closed = node.with_bounds(asset, -math.inf, 0)
            enlarged = node.with_bounds(asset, min_holding, math.inf)
        else:
            closed = node.with_bounds(asset, 0, math.inf)
            enlarged = node.with_bounds(asset, -math.inf, -min_holding)
        return [closed, enlarged] if abs(weights[asset]) > min_holding / 2 else [enlarged, closed]

    def _round(self, relaxation: _Relaxation | None) -> None:
        """Dive: drop the smallest holdings, half of the excess at a time, then settle the sizes."""
        while relaxation and self._beats_incumbent(relaxation.answer) and self._has_solves_left():
            node, answer = relaxation
            undecided = self._undecided(relaxation)
            moves = []  # the first that is feasible is taken
            if len(undecided):
                excess = int(np.count_nonzero(answer.weights)) - self._selection.max_assets
                if excess == 1:  # fix the others, or a new asset would take the place each time
                    moves.append(node.include(undecided[1:]))
                moves.append(node.exclude(undecided[: (excess + 1) // 2]))
            moves += reversed(self._branch(relaxation))
            relaxation = next(self._relax_each(moves), None)

    def _swap(self) -> None:
        """Give one holding's place to the best other asset, for as long as that helps.

        This may use half of the solves.
        """
        previous = None
        while self.incumbent is not None and self.incumbent is not previous:
            previous = self.incumbent
            sizes = np.abs(previous.weights)
            held = np.argsort(sizes, kind="stable")[-np.count_nonzero(sizes) :]
            for asset in held.tolist():
                if self.incumbent is not previous or not self._has_solves_left(0.5):
                    break
                self._round(self._relax(self._root.include(held[held != asset]).exclude(asset)))
