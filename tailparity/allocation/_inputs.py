"""Check the weights, budgets, groups and tables that users give, and put them in asset order."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from tailparity._core import labels
from tailparity._core.errors import InputError
from tailparity._core.types import Array, ByAsset
from tailparity.distributions import Risk

# Each group's members by its name, or each asset's group.
Groups: TypeAlias = Mapping[Any, Iterable[Hashable]] | Mapping[Any, Hashable] | pd.Series

MAX_LEVERAGE = 20  # the largest gross exposure that a user's bare weights are believed to have


class GroupBudgets(NamedTuple):
    """The groups, of which every asset is in one, and their budgets, which sum to 1."""

    names: pd.Index
    members: Array  # shape (n_groups, n_assets), with 1 for a member and 0 for the others
    budgets: Array

    def by_asset(self) -> Array:
        """Return the assets' budgets, where a group's assets share its budget equally."""
        return np.asarray(self.budgets / self.members.sum(axis=1) @ self.members)

    def shares(self, weights: Array, risk: Risk) -> Array:
        """Return each group's share of a portfolio's risk."""
        return np.asarray(self.members @ (weights * risk.gradient) / risk.value)


def are_amounts(weights: Array | pd.Series | list[float]) -> bool:
    """Return whether a user's weights are too large for fractions of wealth, and so are money.

    This is a guard on input. A result knows its unit: see `Allocation.in_money`.
    """
    return bool(np.abs(weights).sum() > MAX_LEVERAGE)


def parse_partial_vector(values: ByAsset, assets: pd.Index, what: str) -> Array:
    """Return one number for each asset, with 0 for the assets that a dict or Series leaves out."""
    if isinstance(values, pd.Series):
        values = values.to_dict()
    unknown = [name for name in values if name not in assets] if isinstance(values, Mapping) else []
    if unknown:
        raise InputError(
            f"The names in {what} do not match the assets (unknown: {labels.listing(unknown)}). "
            f"Choose from {labels.listing(assets)}; any that is left out has 0."
        )
    return labels.vector(labels.fill_defaults(values, assets), assets, what)


def parse_asset_table(table: Any, assets: pd.Index, what: str) -> tuple[Array, pd.Index]:
    """Return a table's values with one row for each asset, and the labels of its columns.

    Rows that have names are matched to the assets by name.
    """
    matrix, rows, columns = labels.table(table, what)
    if isinstance(table, dict):
        has_names = not isinstance(rows, pd.RangeIndex)
    else:
        has_names = isinstance(table, pd.DataFrame | pd.Series)
    if has_names:
        if len(rows.intersection(assets)) == 0 and len(columns.intersection(assets)):
            raise InputError(f"{what} has the assets as columns, and needs them as rows. Use .T.")
        return matrix[labels.match_names(rows, assets, what)], columns
    if len(rows) != len(assets):
        raise InputError(
            f"{what} must have a row for each of {len(assets)} assets, not {len(rows)}."
        )
    return matrix, columns


def parse_budgets(budgets: ByAsset | None, names: pd.Index, among: str = "assets") -> Array:
    """Return risk budgets that sum to 1. They are equal if none are given."""
    values = labels.vector(1 if budgets is None else budgets, names, "budgets", among=among)
    if (values < 0).any():
        negative = labels.listing(names[values < 0])
        raise InputError(f"The budget of {negative} is negative. Use 0 to leave an asset out.")
    if not values.any():
        raise InputError("All budgets are zero. Give at least one asset a positive budget.")
    values /= values.max()  # so that the sum cannot overflow
    return values / float(values.sum())


def parse_group_budgets(budgets: ByAsset | None, groups: Groups, assets: pd.Index) -> GroupBudgets:
    """Return the groups with their risk budgets. They are equal if none are given."""
    indicators = group_indicators(groups, assets)
    names = pd.Index(list(indicators))
    matrix = np.reshape(list(indicators.values()), (-1, len(assets)))  # (n_groups, n_assets)
    is_misplaced = matrix.sum(axis=0) != 1
    is_empty = ~matrix.any(axis=1)
    if is_misplaced.any() or is_empty.any():
        faulty = [*assets[is_misplaced], *names[is_empty]]
        raise InputError(
            "Budgets by group need every asset in exactly one group, and no empty group; "
            f"see {labels.listing(faulty)}."
        )
    return GroupBudgets(names, matrix, parse_budgets(budgets, names, "groups"))


def parse_signs(signs: ByAsset | None, assets: pd.Index) -> Array:
    """Return 1 for each long position and -1 for each short one. All are long by default."""
    values = labels.vector(1 if signs is None else signs, assets, "signs")
    is_wrong = np.abs(values) != 1
    if is_wrong.any():
        raise InputError(
            f"The sign of {labels.listing(assets[is_wrong])} must be 1 or -1. "
            "To leave an asset out, give it a budget of 0."
        )
    return values


def parse_groups(groups: Groups) -> dict[Any, list[Hashable]] | pd.Series:
    """Return each group's members as a list, or else each asset's group as a Series."""
    if isinstance(groups, Mapping | pd.Series):
        by_name: dict[Any, Any] = dict(groups.items())
        if all(map(_is_collection, by_name.values())):
            return {name: list(members) for name, members in by_name.items()}
        if not any(map(_is_collection, by_name.values())):
            return group_by_asset(groups)
    raise InputError(
        "groups must give each group's list of assets, as in {'tech': ['A', 'B']}, or each "
        "asset's group, as in {'A': 'tech'}."
    )


def list_members(groups: Groups, names: pd.Index) -> dict[Any, list[Hashable]]:
    """Return each group's members.

    Groups by asset may cover more assets than `names`, if they cover all of those: then no asset
    can have escaped its group by a misspelling.
    """
    parsed = parse_groups(groups)
    if not isinstance(parsed, pd.Series):
        return parsed
    if names.isin(parsed.index).all():
        parsed = parsed[parsed.index.isin(names)]
    members: dict[Any, list[Hashable]] = {}
    for asset, group in parsed.items():
        members.setdefault(group, []).append(asset)
    return members


def group_indicators(
    groups: Groups, names: pd.Index, owner: str = "the law does"
) -> dict[Any, Array]:
    """Return a vector over `names` for each group, with 1 for its members and 0 for the others.

    `owner` completes the error "The group holds X, which ... not".
    """
    indicators = {}
    for group, members in list_members(groups, names).items():
        unknown = [member for member in members if member not in names]
        if unknown:
            raise InputError(
                f"The group {group} holds {labels.listing(unknown)}, which {owner} not. "
                f"Choose from {labels.listing(names)}."
            )
        indicators[group] = names.isin(members).astype(float)
    return indicators


def group_by_asset(groups: Mapping[Any, Any] | pd.Series) -> pd.Series:
    """Return each asset's group, from either ``{asset: group}`` or ``{group: [assets]}``."""
    if not isinstance(groups, Mapping | pd.Series):
        raise InputError(
            "groups must be a dict, such as {'banks': ['JPM', 'GS']} or {'JPM': 'banks'}."
        )
    pairs: list[tuple[Any, Any]] = []
    for key, value in groups.items():
        if _is_collection(value):
            pairs += [(asset, key) for asset in value]
        else:
            pairs.append((key, value))
    assets = labels.require_unique(
        pd.Index([asset for asset, _ in pairs]), "assets among the groups"
    )
    return pd.Series([group for _, group in pairs], assets, dtype=object).dropna()


def _is_collection(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)
