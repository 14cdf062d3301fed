"""The tail mean of paths' maximum drawdowns, as a function of the weights.

A spell is a run of consecutive periods. A path's maximum drawdown is the portfolio's loss over its
worst spell, from the peak to the trough. That is the greatest of many linear functions of the
weights, so its ES is convex and homogeneous. An asset's marginal risk is its own mean loss over the
portfolio's worst spells in the tail.

References
----------
Goldberg and Mahmoud (2017), "Drawdown: From Practice to Theory and Back Again".
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions.risk._base import Risk
from tailparity.distributions.risk._scenarios import ScenarioShortfall

_CELLS_PER_BATCH = 2**18  # which bounds the memory, and stays in the processor's cache
_PATHS_FOR_SCALES = 200


class Spells(NamedTuple):
    """Each path's worst spell, which is the periods from its peak up to before its trough."""

    losses: Array
    peaks: np.ndarray
    troughs: np.ndarray


def find_worst_spells(paths: Array, weights: Array) -> Spells:
    """Return a portfolio's worst spell on each path. A path that never falls has an empty one."""
    n_paths, n_periods, _ = paths.shape
    spells = Spells(np.empty(n_paths), np.empty(n_paths, int), np.empty(n_paths, int))
    batch_size = max(_CELLS_PER_BATCH // n_periods, 1)
    for start in range(0, n_paths, batch_size):
        span = slice(start, start + batch_size)
        returns = paths[span] @ weights
        totals = np.zeros((len(returns), n_periods + 1))
        np.cumsum(returns, axis=1, out=totals[:, 1:])
        highs = np.maximum.accumulate(totals, axis=1)
        drawdowns = highs - totals
        troughs = drawdowns.argmax(axis=1)
        at_troughs = np.arange(len(totals)), troughs
        spells.losses[span] = drawdowns[at_troughs]
        spells.peaks[span] = (totals == highs[at_troughs][:, None]).argmax(axis=1)
        spells.troughs[span] = troughs
    return spells


def sum_over_spells(paths: Array, spells: Spells, chosen: np.ndarray) -> Array:
    """Return each asset's summed return over the chosen paths' spells, (n_chosen, n_assets)."""
    periods = np.arange(paths.shape[1])
    is_inside = (periods >= spells.peaks[chosen, None]) & (periods < spells.troughs[chosen, None])
    return np.asarray(np.einsum("pt,pti->pi", is_inside.astype(float), paths[chosen]))


@dataclass(frozen=True)
class ScenarioDrawdown(ScenarioShortfall):
    """The ES of maximum drawdowns. Its `returns` are indexed [path, period, asset]."""

    def __call__(self, weights: Array) -> Risk:
        """Return the risk and its gradient at these weights."""
        weights = np.asarray(weights, float)
        spells = find_worst_spells(self.returns, weights)
        path_weights = self._scenario_weights(-spells.losses)
        tail = np.flatnonzero(path_weights)
        gradient = -path_weights[tail] @ sum_over_spells(self.returns, spells, tail) - self.location
        return Risk(float(weights @ gradient), gradient)

    @cached_property
    def _scales(self) -> Array:
        """Each asset's mean absolute return, times the root of the number of periods."""
        sizes = np.abs(self.returns[:_PATHS_FOR_SCALES]).mean(axis=(0, 1))
        return np.asarray(sizes * math.sqrt(self.returns.shape[1]))

    def restricted(self, kept: np.ndarray) -> Self:
        """Return this risk as a function of the assets in the mask `kept` alone."""
        return replace(self, location=self.location[kept], returns=self.returns[:, :, kept])
