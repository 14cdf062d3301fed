"""Returns over several periods, from simulated paths."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import checks, labels, limits
from tailparity._core.errors import InputError
from tailparity._core.machine import threads_for
from tailparity._core.types import Array, Seed
from tailparity.distributions.joint._empirical import Empirical

_CELLS_AT_ONCE = 2**21
_MOST_RUINED = 0.01  # the share of paths that may lose everything


def independent_paths(law: Any, shape: tuple[int, int], generator: np.random.Generator) -> Array:
    """Paths whose periods are separate draws of one law."""
    return np.asarray(law._draw(shape[0] * shape[1], generator)).reshape(*shape, -1)


def over_horizon(
    draw: Callable[[tuple[int, int], np.random.Generator], Array],
    assets: pd.Index,
    horizon: int,
    n_paths: int,
    compound: bool,
    random_state: Seed,
) -> Empirical:
    """`draw` gives returns indexed [path, period, asset]."""
    n_paths, compound = checks.count(n_paths, "n_paths"), checks.flag(compound, "compound")
    limits.require(horizon, limits.HORIZON, "periods", "Shorten the horizon, or resample")
    limits.require_draws(n_paths, len(assets), "n_paths")
    generator = checks.generator(random_state)
    totals = np.empty((n_paths, len(assets)))
    batch = max(_CELLS_AT_ONCE // (horizon * len(assets)), 1)
    for part in np.split(totals, range(batch, n_paths, batch)):
        with threads_for(len(assets)):
            paths = draw((len(part), horizon), generator)
        part[...] = np.maximum(1 + paths, 0).prod(axis=1) - 1 if compound else paths.sum(axis=1)
    ruined = (totals == -1).mean(axis=0) > _MOST_RUINED
    if compound and ruined.any():
        raise InputError(
            f"{labels.listing(assets[ruined])} would lose everything on more than "
            f"{_MOST_RUINED:.0%} of the paths. Compounding needs simple returns as decimal "
            "fractions: divide percentages by 100, or use compound=False to add the returns."
        )
    return Empirical(totals, assets=assets)
