"""What the book gains if some assets, groups or factors move, and the rest follows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity.book._book import amounts
from tailparity.book._matching import columns_for
from tailparity.distributions import (
    Empirical,
    Gaussian,
    JointLaw,
    MGHyp,
    Smoothed,
    regressed,
)

_DRAWS = 5000  # that stand in for a law without a formula
USUAL_SHOCK, _MOST_GROUPS = -0.1, 3


def conditionable(law: JointLaw) -> JointLaw:
    """The law itself, or its scenarios or draws with a kernel."""
    if isinstance(law, Gaussian | MGHyp | Smoothed):
        return law
    if isinstance(law, Empirical):
        return Smoothed(law.returns, law.probabilities)
    return Smoothed(law.sample(_DRAWS, 0))


def portfolios_of(
    positions: pd.Series,
    groups: pd.Series,
    benchmark: pd.Series | None,
    loadings: pd.DataFrame | None,
) -> dict[Hashable, pd.Series]:
    """All that can be shocked but single assets. A factor's is the portfolio that mimics it."""
    sizes = positions.abs()
    found: dict[Hashable, pd.Series] = {"All positions": sizes / sizes.sum()}
    found |= {} if benchmark is None else {"Benchmark": benchmark}
    by_group = sorted(sizes[sizes > 0].groupby(groups), key=lambda x: -x[1].sum())
    found |= {name: own / own.sum() for name, own in by_group}
    if loadings is not None:
        rows = pd.DataFrame(np.linalg.pinv(loadings.to_numpy()), loadings.columns, loadings.index)
        found |= dict(rows.iterrows())
    return found


def usual_shocks(portfolios: dict[Hashable, pd.Series], groups: pd.Series) -> dict[Any, Any]:
    """To the benchmark, or else to all positions; and to the largest groups."""
    market = "Benchmark" if "Benchmark" in portfolios else "All positions"
    largest = [x for x in portfolios if x in {*groups}] if groups.nunique() > 1 else []
    return {f"{x} {USUAL_SHOCK:.0%}": {x: USUAL_SHOCK} for x in (market, *largest[:_MOST_GROUPS])}


def shocked_returns(
    law: JointLaw, shocks: Mapping[Any, Any], portfolios: dict[Hashable, pd.Series]
) -> pd.DataFrame:
    """Each asset's return by its betas, with a column for each scenario.

    A heavy-tailed law of one period would put a shock of this size down to the shocked assets
    alone, and spare the rest.
    """
    found = {}
    for scenario, given in shocks.items():
        moves = amounts(given, f"The shock {scenario}")
        if (moves < -1).any() or (moves > 1).any():
            raise InputError(f"The shock {scenario} is over 100%. Give fractions, such as -0.2.")
        assets = {x: pd.Series([1.0], [y]) for x, y in columns_for(moves.index, law.assets).items()}
        unknown = [x for x in moves.index if x not in assets and x not in portfolios]
        if unknown:
            raise InputError(
                f"The shock {scenario} names {labels.listing(unknown)}, which has no prices. Name "
                f"an asset, or one of {labels.listing(portfolios, 20)}."
            )
        rows = [(portfolios | assets)[x].reindex(law.assets, fill_value=0) for x in moves.index]
        expected = regressed(law, pd.DataFrame(rows, moves.index), moves.to_numpy())
        found[scenario] = np.maximum(expected, -1)
    return pd.DataFrame(found, law.assets)
