"""The least Gini index or the greatest entropy of factor shares, from a nearby portfolio."""

import numpy as np

from tailparity._core.types import Array
from tailparity.allocation.factors._search import ShareSearch, smooth_minimum

_SMALL = 1e-4  # below this share, p log p goes on as a parabola, so that negative shares cost


def _negative_entropy(shares: Array) -> tuple[float, Array]:
    held = np.maximum(shares, _SMALL)
    slopes, below = np.log(held) + 1, shares - held
    value = held @ np.log(held) + slopes @ below + below @ below / _SMALL / 2
    return float(value), slopes + below / _SMALL


def value_of(index: str, shares: Array) -> float:
    """What is minimized."""
    if index == "gini":
        return float(np.abs(np.subtract.outer(shares, shares)).sum())
    return _negative_entropy(shares)[0] if index == "entropy" else float(shares @ shares)


def least_entropy_deficit(search: ShareSearch, start: Array) -> Array:
    """A local maximum of the entropy."""

    def objective(x: Array) -> tuple[float, Array]:
        shares, slopes = search.shares(x)
        value, by_share = _negative_entropy(shares)
        return value, by_share @ slopes

    return smooth_minimum(objective, search.region, start)


def least_gini(search: ShareSearch, start: Array) -> Array:
    """Each pair of factors has a variable that is at least their gap, which removes the kinks."""
    n, eye = len(start), np.eye(len(search.targets))
    first, second = np.triu_indices(len(eye), 1)
    pairs, own = eye[first] - eye[second], np.eye(len(first))
    cost = np.append(np.zeros(n), np.ones(len(own)))

    def room(z: Array) -> tuple[Array, Array]:
        gaps, slopes = (pairs @ part for part in search.shares(z[:n]))
        return np.append(z[n:] - gaps, z[n:] + gaps), np.block([[-slopes, own], [slopes, own]])

    z = np.append(start, np.abs(pairs @ search.shares(start)[0]))
    return smooth_minimum(lambda z: (float(cost @ z), cost), search.region, z, room)
