"""Blocks of related assets. Each has its own market mode and common volatilities.

Within a block, assets borrow from each other: a stock's volatility is shrunk toward the market's.
That is wrong for unrelated ones, such as stocks beside bonds and gold. So the assets are clustered,
and only the rows of shocks tie one block to another.

The clustering is divisive. A block is split along its first two principal components, and the split
stands if the two halves' modes are weakly correlated. See Vigneau and Qannari (2003). Then a member
leaves if it is surely unrelated to the others, and young assets join the blocks that they resemble.

References
----------
Vigneau and Qannari (2003), "Clustering of variables around latent components".
"""

from collections import deque
from functools import cached_property

import numpy as np

from tailparity._core.types import Array
from tailparity.estimators.filtered._components import (
    Components,
    Standardized,
    principal_components,
)

# Assets or modes are unrelated if their correlation lies between these. A market's members move
# together, so a negative correlation, as between stocks and bonds, needs to be the stronger.
_RELATED = 0.25
_OPPOSED = -0.5
_ALIKE = 0.4  # the most that is asked of a young asset
_ROWS_PER_BLOCK = 20  # correlations between blocks are not cleaned, so there may not be too many
_REASSIGNMENTS = 3
_TINY = 1e-9


class Blocks:
    """A partition of the assets. `labels` gives each asset's block, counted from 0."""

    def __init__(self, labels: np.ndarray) -> None:
        self.labels = labels
        self.sizes = np.bincount(labels)
        self._order = np.argsort(labels, kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes

    @cached_property
    def outsiders(self) -> np.ndarray:
        """The assets outside block 0, which is the largest."""
        return np.flatnonzero(self.labels)

    def __len__(self) -> int:
        return len(self.sizes)

    def members(self) -> list[np.ndarray]:
        """Return the columns of each block."""
        return np.split(self._order, self._starts[1:])

    def sum(self, values: np.ndarray) -> Array:
        """Sum the last axis, which is by asset, within each block."""
        if len(self) == 1:
            return np.asarray(values.sum(axis=-1, keepdims=True))
        ordered = values.take(self._order, axis=-1)
        return np.asarray(np.add.reduceat(ordered, self._starts, axis=-1, dtype=float))

    def spread(self, values: Array) -> Array:
        """Give each asset its block's value on the last axis, in a form that broadcasts."""
        return values if len(self) == 1 else values.take(self.labels, axis=-1)

    def isolate(self, columns: np.ndarray) -> "Blocks":
        """Return the partition in which each of these assets is a block of its own."""
        labels = self.labels.copy()
        labels[columns] = len(self) + np.arange(len(columns))
        return _number_by_size(labels)


def is_young(observed: np.ndarray) -> np.ndarray:
    """Return the mask of the assets that have under half the rows of the best known one."""
    counts = observed.sum(axis=0)
    return np.asarray(counts < counts.max() / 2)


def find_blocks(table: Standardized, components: Components) -> Blocks:
    """Cluster the assets. `components` are those of the table."""
    values, observed, _ = table
    max_blocks = len(values) // _ROWS_PER_BLOCK
    young = is_young(observed)
    counts = observed.sum(axis=0)

    # An asset is a point whose inner product with another's is their correlation.
    points = components.vectors * np.sqrt(components.values * len(values) / counts[:, None])
    groups = _split_repeatedly(points, np.flatnonzero(~young), max_blocks)
    labels = np.zeros(len(young), int)
    loadings = np.zeros((len(young), len(groups)))
    for label, group in enumerate(groups):
        labels[group] = label
        loadings[group, label] = points[group] @ _leading_direction(points[group])
    correlations = _correlate_with_modes(table, loadings)

    # A young asset joins the likeliest block, and a large block is likelier beforehand.
    log_sizes = np.log([len(group) for group in groups])
    unexplained = np.maximum(1 - correlations[young] ** 2, _TINY)
    labels[young] = np.argmax(log_sizes - counts[young, None] * np.log(unexplained) / 2, axis=1)

    # The more members, the more standard errors the weakest of them is off by chance.
    correlation = correlations[np.arange(len(labels)), labels]
    margin = (1 + np.sqrt(2 * log_sizes[labels])) / np.sqrt(counts)
    # A young asset would be shrunk toward the members, so it must resemble the weakest of them.
    weakest = np.array([np.abs(correlation[group]).min() for group in groups])
    needed = np.where(young, np.clip(weakest[labels], _RELATED, _ALIKE), _RELATED)
    unrelated = (correlation > _OPPOSED) & (correlation + margin < needed)
    loners = np.flatnonzero(unrelated & ~young & (log_sizes[labels] > 0))
    if len(groups) + len(loners) <= max_blocks:
        labels[loners] = len(groups) + np.arange(len(loners))
    newcomers = unrelated & young
    if newcomers.any():
        labels[newcomers] = labels.max() + 1 + _cluster_apart(table, newcomers).labels
    return _number_by_size(labels)


def _correlate_with_modes(table: Standardized, loadings: Array) -> Array:
    """Return each asset's correlation with each mode, on its own rows and without its own part.

    `loadings` and the result have the shape (n_assets, n_modes).
    """
    counts = table.observed.sum(axis=0)[:, None]
    modes = table.values @ loadings
    covariances = table.values.T @ modes / counts - loadings
    variances = table.observed.T @ modes**2 / counts - loadings * (2 * covariances + loadings)
    return np.asarray(covariances / np.sqrt(np.maximum(variances, _TINY)))


def _cluster_apart(table: Standardized, columns: np.ndarray) -> Blocks:
    """Cluster the assets of a mask among themselves, on the rows that any of them has."""
    cells = np.ix_(table.observed[:, columns].any(axis=1), columns)
    part = Standardized(table.values[cells], table.observed[cells], table.scales[columns])
    return find_blocks(part, principal_components(part.values))


def _split_repeatedly(points: Array, columns: np.ndarray, max_blocks: int) -> list[np.ndarray]:
    """Return groups of these columns, none of which splits any further."""
    finished: list[np.ndarray] = []
    waiting = deque([columns])
    while waiting and len(finished) + len(waiting) < max_blocks:
        group = waiting.popleft()
        half = _split(points[group])
        if half is None:
            finished.append(group)
        else:
            waiting.extend(sorted([group[half], group[~half]], key=len, reverse=True))
    return [*finished, *waiting]


def _split(points: Array) -> np.ndarray | None:
    """Return the mask of one half of a group, or None if the two halves would be related."""
    if len(points) == 1:
        return None
    plane = principal_components(points, 2).vectors
    if plane.shape[1] < 2:
        return None
    # Rotate the plane so that each asset lies near one of its axes: the quartimax criterion.
    in_plane = points @ plane @ np.array([1, 1j])
    angle = np.angle((in_plane**4).sum()) / 4
    if len(points) == 2:  # any rotation parts two assets, if one does
        half = np.array([True, False])
    else:
        half = np.cos(2 * (np.angle(in_plane) - angle)) > 0
        if half.all() or not half.any():
            half = in_plane.real * in_plane.imag > 0
    for _ in range(_REASSIGNMENTS):
        if half.all() or not half.any():
            return None
        first = _leading_direction(points[half])
        second = _leading_direction(points[~half])
        nearer_first = np.abs(points @ first) > np.abs(points @ second)
        if (nearer_first == half).all():
            break
        half = nearer_first
    is_split = half.any() and not half.all() and _OPPOSED < first @ second < _RELATED
    return half if is_split else None


def _leading_direction(points: Array) -> Array:
    """Return the unit vector that is best correlated with the points: their mode.

    Its sign is that of the majority.
    """
    direction = principal_components(points, 1).vectors[:, 0]
    return np.asarray(direction * np.copysign(1, (points @ direction).sum()))


def _number_by_size(labels: np.ndarray) -> Blocks:
    """Return the same partition, with the largest block first and no number unused."""
    _, dense, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return Blocks(np.argsort(np.argsort(-sizes, kind="stable"))[dense])
