"""Groups and weighted sums, as users give them."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import pandas as pd

from tailparity._core import checks, labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array, ByAsset
from tailparity.allocation.constraints._region import Limit, between

Groups: TypeAlias = Mapping[Any, Iterable[Hashable]]
ByGroup: TypeAlias = float | Mapping[Any, float] | pd.Series | None


def membership(groups: Groups, assets: pd.Index, owner: str = "the law does") -> dict[Any, Array]:
    """For each group, 1 for its assets and 0 for the others."""
    rows = {}
    for name, members in listed(groups).items():
        unknown = [member for member in members if member not in assets]
        if unknown:
            raise InputError(
                f"The group {name} holds {labels.listing(unknown)}, which {owner} not. "
                f"Choose from {labels.listing(assets)}."
            )
        rows[name] = assets.isin(members).astype(float)
    return rows


def coefficients_of(given: ByAsset, assets: pd.Index, name: object) -> Array:
    """Those of a linear limit."""
    return by_asset(given, assets, f"the coefficients of {name}")


def by_asset(given: ByAsset, assets: pd.Index, what: str) -> Array:
    """With 0 for those that a dict or a Series leaves out."""
    given = labels.completed(given.to_dict() if isinstance(given, pd.Series) else given, assets)
    return labels.vector(given, assets, what)


def listed(groups: Groups) -> dict[Any, list[Hashable]]:
    """Each group's assets, as a list."""
    if isinstance(groups, Mapping) and all(
        isinstance(members, Iterable) and not isinstance(members, str)
        for members in groups.values()
    ):
        return {name: list(members) for name, members in groups.items()}
    raise InputError("groups must give each group's list of assets, as in {'tech': ['A', 'B']}.")


def by_group(limits: ByGroup, members: Mapping[Any, Array], option: str) -> dict[Any, Any]:
    """One limit for each group that has any."""
    if limits is None:
        return {}
    named = isinstance(limits, Mapping | pd.Series)
    by_name: dict[Any, Any] = dict(limits.items()) if named else dict.fromkeys(members, limits)  # type: ignore[union-attr]
    unknown = [name for name in by_name if name not in members]
    if unknown or not members:
        raise InputError(
            f"{option} limits {labels.listing(unknown) or 'groups'}, but the groups are "
            f"{labels.listing(members) or 'not given'}. List each group's assets in groups."
        )
    return by_name


def limits_between(what: str, row: Array, lower: object, upper: object) -> list[Limit]:
    """From a user's two ends, of which each may be None."""
    low, high = (
        none if given is None or given == none else checks.number(given, f"A limit of {what}")
        for given, none in ((lower, -math.inf), (upper, math.inf))
    )
    return between(what, row, low, high)
