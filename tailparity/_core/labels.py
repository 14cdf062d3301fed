"""Numbers that carry asset names: checking them, and matching them by name."""

from collections.abc import Hashable, Iterable, Mapping
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.types import Array, ByAsset, Table


def show(label: object) -> str:
    """An asset's name or a row's date as it should stand in a message."""
    if isinstance(label, datetime) and pd.notna(label) and label.time() == time():
        return label.date().isoformat()
    return str(label)


def listing(labels: Iterable[object], most: int = 8) -> str:
    """Labels joined by commas, cut short when there are many."""
    shown = [show(label) for label in labels]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unique(labels: pd.Index, what: str) -> pd.Index:
    """The labels, provided that none is repeated."""
    if labels.has_duplicates:
        repeated = listing(labels[labels.duplicated()].unique())
        raise InputError(f"Repeated {what}: {repeated}. Each may appear only once.")
    return labels


def names(assets: Iterable[Hashable]) -> pd.Index:
    """Asset names, in a definite order and none repeated."""
    if isinstance(assets, str | set | frozenset) or not isinstance(assets, Iterable):
        raise InputError(f"assets must be a list of names, in order, not {assets!r}.")
    labels = assets.view() if isinstance(assets, pd.Index) else pd.Index(list(assets))
    return unique(labels, "asset names")


def as_pandas(values: Any) -> Any:
    """A Polars frame or series as pandas', with its first column of dates as the index."""
    if not type(values).__module__.startswith("polars."):
        return values
    values = values.collect() if hasattr(values, "collect") else values
    if not hasattr(values, "columns"):
        return pd.Series(values.to_numpy(), name=values.name)
    frame = pd.DataFrame({column.name: column.to_numpy() for column in values.iter_columns()})
    dates = [name for name, kind in frame.dtypes.items() if kind.kind == "M"]
    if not dates:
        return frame
    zone = getattr(values.schema[dates[0]], "time_zone", None)  # NumPy got these times in UTC
    times = pd.DatetimeIndex(frame.pop(str(dates[0])))
    if zone:
        zoned = times.tz_localize("UTC").tz_convert(zone)
        clock = zoned.tz_localize(None)
        times = clock if clock.nunique() == zoned.nunique() else zoned
    return frame.set_index(times)


def column_order(values: Table, columns: pd.Index, assets: pd.Index, what: str) -> Any:
    """The index that puts a table's columns into the order of `assets`, by name if it has any."""
    if isinstance(as_pandas(values), pd.DataFrame | Mapping):
        return positions(columns, assets, what)
    if len(columns) != len(assets):
        raise InputError(
            f"{what} must have a column for each of {len(assets)} assets, not {len(columns)}."
        )
    return slice(None)


def positions(given: pd.Index, assets: pd.Index, what: str, among: str = "assets") -> Any:
    """The index that puts values labelled `given` into the order of `assets`."""
    if given.equals(assets):
        return slice(None)
    unique(given, f"names in {what}")
    faults = {
        "unknown": [name for name in given if name not in assets],
        "missing": [name for name in assets if name not in given],
    }
    if any(faults.values()):
        if {*map(show, faults["unknown"])} & {*map(show, faults["missing"])}:  # 1 and "1"
            faults = {fault: [*map(repr, labels)] for fault, labels in faults.items()}
        found = "; ".join(f"{key}: {listing(labels)}" for key, labels in faults.items() if labels)
        raise InputError(
            f"The names in {what} do not match the {among} ({found}). "
            f"Give one entry for each of {listing(assets)}."
        )
    return given.get_indexer(assets)


def floats(values: object, what: str) -> Array:
    """A new array of floats."""
    try:
        if np.iscomplexobj(values):  # type: ignore[arg-type]
            raise TypeError("they are complex")
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be real numbers ({error}).") from None


def dimensions(x: Table) -> int:
    """1 for a vector, and 2 for a table."""
    try:
        return int(np.ndim(x))
    except ValueError:  # rows of unequal length, which the check of tables will name
        return 2


def labels_of(values: object) -> pd.Index | None:
    """The asset names that a vector or a matrix carries, if any."""
    if isinstance(values, pd.DataFrame):
        return values.columns
    if isinstance(values, pd.Series):
        return values.index
    return pd.Index(list(values)) if isinstance(values, Mapping) else None


def completed(values: Any, assets: pd.Index, default: float = 0.0) -> Any:
    """A dict with the default for the assets that it leaves out. A Series must have them all."""
    return dict.fromkeys(assets, default) | dict(values) if isinstance(values, Mapping) else values


def vector(
    values: ByAsset, assets: pd.Index, what: str, allowed: float = 0.0, among: str = "assets"
) -> Array:
    """One number per asset, from a scalar, a sequence, or a dict or Series by name.

    The numbers are finite, or else the infinity, or NaN, that is `allowed`.
    """
    given = labels_of(values)
    result = floats(list(values.values()) if isinstance(values, Mapping) else values, what)
    if result.ndim == 0:
        result = np.full(len(assets), result)
    if result.ndim == 1 and given is not None:
        result = result[positions(given, assets, what, among)]
    if result.shape != (len(assets),):
        raise InputError(
            f"{what} must hold one number for each of the {len(assets)} {among} "
            f"({listing(assets)}), but has shape {result.shape}."
        )
    unusable = np.isinf(result) if np.isnan(allowed) else ~np.isfinite(result) & (result != allowed)
    if unusable.any():
        faulty = listing(assets[unusable])
        raise InputError(f"{what} is missing or infinite for {faulty}. Give finite numbers.")
    return result


def table(
    values: Table, what: str = "returns", gaps: bool = False
) -> tuple[Array, pd.Index, pd.Index]:
    """Numbers by period and asset, with both sets of labels. Only `gaps` may be missing."""
    values = as_pandas(values)
    try:
        frame = values if isinstance(values, pd.DataFrame) else pd.DataFrame(values)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a table with a row per period and a column per asset. "
            "To read a file, use read_returns."
        ) from None
    if frame.empty:
        raise InputError(f"{what} is empty: it has shape {frame.shape}.")
    unique(frame.columns, "asset names")
    numbers = frame.to_numpy()
    if numbers.dtype.kind not in "fiu":
        numbers = np.column_stack([_numeric(frame[name]) for name in frame.columns])
    faulty = ~np.isfinite(numbers)
    if gaps:
        faulty &= frame.notna().to_numpy()
    if faulty.any():
        raise InputError(_describe_faults(frame, faulty, what))
    return np.array(numbers, dtype=float, order="C"), frame.index, frame.columns


def _numeric(column: pd.Series) -> Array:
    """A column as floats, with NaN for whatever is not a number."""
    numbers = pd.to_numeric(column, errors="coerce")
    if column.dtype.kind in "bcmM" or (numbers.isna().all() and column.notna().all()):
        raise InputError(
            f"Column {show(column.name)} holds {column.dtype} values, not returns. "
            "Drop it, or make it the index."
        )
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def _describe_faults(frame: pd.DataFrame, faulty: Any, what: str) -> str:
    row, column = np.argwhere(faulty)[0]
    cell = frame.iat[row, column]
    found = "a missing value" if pd.isna(cell) is True else f"'{cell!s}', not a finite number,"
    others = f" ({faulty.sum()} such cells, in {listing(frame.columns[faulty.any(axis=0)])})"
    return (
        f"In {what}, {show(frame.columns[column])} has {found} at {show(frame.index[row])}"
        f"{others if faulty.sum() > 1 else ''}. Correct the data, or drop those rows or assets."
    )


def row_probabilities(values: Table | None, rows: pd.Index, what: str) -> Array:
    """Non-negative numbers by row, scaled to sum to 1. A Series is matched by its index."""
    if values is None:
        return np.full(len(rows), 1 / len(rows))
    result = floats(values, what)
    if result.shape != (len(rows),):
        raise InputError(
            f"{what} must hold one number for each of the {len(rows)} rows, "
            f"but has shape {result.shape}."
        )
    if isinstance(values, pd.Series) and not values.index.equals(rows):
        order = unique(values.index, f"dates in {what}").get_indexer(rows)
        if (order < 0).any():
            raise InputError(
                f"{what} has no entry for {listing(rows[order < 0])}. "
                "Give it the index of the returns, or pass a plain array."
            )
        result = result[order]
    faulty = ~(np.isfinite(result) & (result >= 0))
    if faulty.any():
        raise InputError(f"{what} must be finite and not negative; see {listing(rows[faulty])}.")
    if not result.any():
        raise InputError(f"{what} is zero for every row. Give some rows a positive weight.")
    return result / float(result.sum())
