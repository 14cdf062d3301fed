"""The spells of paths that a program is shown, which grow until none that is left out matters.

A path of T periods has T (T + 1) / 2 spells, and only those that are its worst near the answer
count. So each round adds the worst spells of the worst paths at the last answer: a cutting-plane
method. It ends, since spells are finite in number, and then the program's risk is the true one.

References
----------
Kelley (1960), "The Cutting-Plane Method for Solving Convex Programs".
"""

import numpy as np

from tailparity._core.types import Array
from tailparity.distributions import Envelope, find_worst_spells, sum_over_spells

_TAIL_MULTIPLE = 1.5  # the paths that a round looks at have this many times the tail's probability
_SPARE_PATHS = 10  # added to those, with one more for each asset


class KnownSpells:
    """The part of an envelope of paths that has been found so far."""

    def __init__(self, envelope: Envelope) -> None:
        self._envelope = envelope
        self._keys = np.empty(0, dtype=np.int64)  # of path, peak and trough, in that order
        self._returns = np.empty((0, envelope.returns.shape[2]))
        self._span = envelope.returns.shape[1] + 1  # the number of places for a peak or a trough

    def add_worst(self, weights: Array) -> bool:
        """Add the worst spells of the paths near this portfolio's tail. Return if any was new."""
        paths = self._envelope.returns
        spells = find_worst_spells(paths, weights)
        worst_first = np.argsort(-spells.losses, kind="stable")
        n_tail = np.searchsorted(np.cumsum(self._envelope.caps[worst_first]), _TAIL_MULTIPLE)
        chosen = worst_first[: n_tail + len(weights) + _SPARE_PATHS]
        keys = (chosen * self._span + spells.peaks[chosen]) * self._span + spells.troughs[chosen]
        is_new = ~np.isin(keys, self._keys)
        keys = np.append(self._keys, keys[is_new])
        returns = np.vstack([self._returns, sum_over_spells(paths, spells, chosen[is_new])])
        order = np.argsort(keys)
        self._keys = keys[order]
        self._returns = returns[order]
        return bool(is_new.any())

    def to_envelope(self) -> Envelope:
        """Return the envelope in which each known path loses the most of its known spells."""
        paths, sizes = np.unique(self._keys // self._span**2, return_counts=True)
        caps = self._envelope.caps[paths]
        return self._envelope._replace(returns=self._returns, caps=caps, sizes=sizes)
