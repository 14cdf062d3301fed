"""Which assets to hold, under a limit on their number or on their least size.

Branch and bound. A node has bounds on the weights, and some assets that count as held. Its solution
without those two limits is at least as good as any that keeps them. Rounding gives a first answer,
and swaps improve it, so that a search which is cut short still ends well.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tailparity._core.errors import NoSolutionError
from tailparity._core.types import Array
from tailparity.allocation._solvers.answers import Choice, Solve
from tailparity.allocation.constraints._conflicts import ConflictError, conflict, require_portfolio
from tailparity.allocation.constraints._region import Region
from tailparity.allocation.constraints._terms import Selection

_EFFORT = 30_000  # solves times assets. It is no limit on time, so every run has the same result.
_FEWEST_SOLVES = 200
_TIE = 1e-9  # of the cost: a node that promises no more is not opened


class _Node(NamedTuple):
    lower: Array
    upper: Array
    counted: np.ndarray

    def bounded(self, assets: int | np.ndarray, lower: float, upper: float) -> "_Node":
        floors, caps = self.lower.copy(), self.upper.copy()
        floors[assets], caps[assets] = floors[assets].clip(min=lower), caps[assets].clip(max=upper)
        return _Node(floors, caps, self.counted)

    def counting(self, assets: int | np.ndarray) -> "_Node":
        counted = self.counted.copy()
        counted[assets] = True
        return self._replace(counted=counted)


class _Solved(NamedTuple):
    node: _Node
    choice: Choice


def selected(solve: Solve, region: Region) -> Choice:
    """The best portfolio that keeps the region's selection, if it has one."""
    selection = region.selection
    if selection is None:
        return solve(region)
    names = [selection.count_name] if selection.most < len(region.assets) else []
    limits = ", ".join(names + [f"each size >= {selection.least:.10g}"] * bool(selection.least))
    tree = _Tree(solve, replace(region, selection=None), selection)
    is_complete = tree.search()
    if tree.best is not None:
        return tree.best._replace(proved=is_complete)
    if is_complete:
        raise conflict(f"{limits}, and the bounds or other limits")
    raise NoSolutionError(
        f"No portfolio was found with {limits}, though one may exist. Relax that."
    )


class _Tree:
    def __init__(self, solve: Solve, region: Region, selection: Selection) -> None:
        self._solve, self._region, self._selection = solve, region, selection
        self._most_solves = max(_EFFORT // len(region.assets), _FEWEST_SOLVES)
        self._root = _Node(region.lower, region.upper, np.zeros(len(region.assets), bool))
        self._known: dict[bytes, Choice | None] = {self._key(self._root): solve(region)}
        self._has_failed = False  # at some node, for another reason than a conflict
        self.best: Choice | None = None

    def search(self) -> bool:
        """Whether no better portfolio is left."""
        root = self._solved(self._root)
        self._round(root)
        self._swap()
        open_nodes = [root] if root else []
        while open_nodes and len(self._known) < self._most_solves:
            if self.best is not None:  # until then, go deep
                open_nodes.sort(key=lambda each: -each.choice.cost)
            parent = open_nodes.pop()
            if self._promises(parent):
                open_nodes += filter(None, map(self._solved, self._branches(parent)))
        return not (self._has_failed or any(map(self._promises, open_nodes)))

    def _promises(self, solved: _Solved) -> bool:
        return self.best is None or solved.choice.cost < self.best.cost - _TIE * abs(self.best.cost)

    def _key(self, node: _Node) -> bytes:
        return (np.append(node.lower, node.upper) + 0.0).tobytes()

    def _tightened(self, node: _Node) -> _Node | None:
        """With what its bounds and its count imply. None if nothing is left."""
        most, least = self._selection
        lower = np.where(node.lower > 0, node.lower.clip(min=least), node.lower)
        upper = np.where(node.upper < 0, node.upper.clip(max=-least), node.upper)
        lower[(-least < lower) & (lower < 0)] = upper[(upper > 0) & (upper < least)] = 0
        counted = node.counted | (lower > 0) | (upper < 0)
        places = most - int(counted.sum())
        if places == 0:
            lower[~counted] = upper[~counted] = 0
        reach = upper[counted].sum() + np.sort(upper[~counted])[::-1][: max(places, 0)].sum()
        is_empty = places < 0 or (lower > upper).any() or reach < self._region.total - _TIE
        return None if is_empty else _Node(lower, upper, counted)

    def _solved(self, given: _Node) -> _Solved | None:
        """A solution that keeps the selection may become the best."""
        node = self._tightened(given)
        if node is None:
            return None
        if self._key(node) not in self._known:
            self._known[self._key(node)] = self._attempt(node)
        choice = self._known[self._key(node)]
        if choice is None:
            return None
        if self._is_kept(choice) and self._promises(_Solved(node, choice)):
            self.best = choice
        return _Solved(node, choice)

    def _attempt(self, node: _Node) -> Choice | None:
        region = replace(self._region, lower=node.lower, upper=node.upper)
        try:
            if region.limits or region.tracking:  # a solver is slow to find that out
                require_portfolio(region.invested())
            found = self._solve(region)
        except NoSolutionError as error:
            self._has_failed |= not isinstance(error, ConflictError)
            return None
        # Rounding beyond a bound of zero would count as a holding that no branch can remove.
        return found._replace(weights=found.weights.clip(node.lower, node.upper))

    def _is_kept(self, choice: Choice) -> bool:
        return not self._selection.violations(choice.weights, self._region.assets)

    def _undecided(self, solved: _Solved) -> np.ndarray:
        """The holdings that do not count yet, the smallest first. None if all have room."""
        sizes, counted = np.abs(solved.choice.weights), solved.node.counted
        order = np.argsort(sizes, kind="stable")
        is_crowded = np.count_nonzero(sizes) > self._selection.most
        return np.asarray(order[(sizes > 0)[order] & ~counted[order] & is_crowded])

    def _branches(self, solved: _Solved) -> Iterator[_Node]:
        """Two nodes that hold all that this one allows. The likelier comes last."""
        node, weights, least = solved.node, solved.choice.weights, self._selection.least
        undecided = self._undecided(solved)
        if len(undecided):
            yield from (node.bounded(undecided[-1], 0, 0), node.counting(undecided[-1]))
            return
        small = np.flatnonzero(self._selection.too_small(weights))
        i = small[np.abs(weights[small]).argmax()]
        sides = (
            [(-math.inf, 0), (least, math.inf)]
            if weights[i] > 0
            else [(0, math.inf), (-math.inf, -least)]
        )
        for side in sides if abs(weights[i]) > least / 2 else sides[::-1]:
            yield node.bounded(i, *side)

    def _round(self, solved: _Solved | None) -> None:
        """Drop the smallest holdings, half of the excess at a time, and then settle the sizes."""
        while solved and self._promises(solved) and len(self._known) < self._most_solves:
            weights, undecided = solved.choice.weights, self._undecided(solved)
            moves = [*self._branches(solved)][::-1]
            if len(undecided):
                excess = np.count_nonzero(weights) - self._selection.most
                moves.insert(0, solved.node.bounded(undecided[: (excess + 1) // 2], 0, 0))
                if excess == 1:  # or another asset would take the place, and another
                    moves.insert(0, solved.node.counting(undecided[1:]))
            solved = next(filter(None, map(self._solved, moves)), None)

    def _swap(self) -> None:
        """Give each holding's place to the best other asset, for as long as that gains."""
        before = None
        while self.best is not before and self.best and len(self._known) < self._most_solves / 2:
            before, sizes = self.best, np.abs(self.best.weights)
            held = np.argsort(sizes, kind="stable")[-np.count_nonzero(sizes) :]
            for i in held.tolist():
                if self.best is before and len(self._known) < self._most_solves / 2:
                    self._round(self._solved(self._root.counting(held[held != i]).bounded(i, 0, 0)))
