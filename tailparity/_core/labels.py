"""Users' vectors and tables: checking their numbers, and matching them to assets by name.

Labelled input (a Series, a DataFrame or a dict) is matched by name, and anything else by position.
Throughout, `what` is the input's name in an error message, such as "weights".
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.types import Array, ByAsset, Table

# Labels in messages


def show(label: object) -> str:
    """Format an asset's name or a row's date for a message. Midnight is left off a date."""
    if isinstance(label, datetime) and pd.notna(label) and label.time() == time():
        return label.date().isoformat()
    return str(label)


def listing(labels: Iterable[object], most: int = 8) -> str:
    """Join labels by commas. Those after the first `most` become "and 3 more"."""
    shown = [show(label) for label in labels]
    text = ", ".join(shown[:most])
    if len(shown) > most:
        text += f" and {len(shown) - most} more"
    return text


# Asset names


def require_unique(labels: pd.Index, what: str) -> pd.Index:
    """Return the labels, after refusing any that is repeated."""
    if labels.has_duplicates:
        repeated = listing(labels[labels.duplicated()].unique())
        raise InputError(f"Repeated {what}: {repeated}. Each may appear only once.")
    return labels


def names(assets: Iterable[Hashable]) -> pd.Index:
    """Return asset names as an Index. They must have a definite order, and none may repeat."""
    if isinstance(assets, str | set | frozenset) or not isinstance(assets, Iterable):
        raise InputError(f"assets must be a list of names, in order, not {assets!r}.")
    labels = assets.view() if isinstance(assets, pd.Index) else pd.Index(list(assets))
    return require_unique(labels, "asset names")


def normalize_ticker(name: Hashable) -> str:
    """Return one spelling, BRK-B, for BRK.B, brk-b and Bloomberg's BRK/B US Equity."""
    ticker = re.sub(r" US( EQUITY)?$", "", str(name).strip().upper())
    return re.sub(r"[./ ]", "-", ticker)


def match_columns(names: Iterable[Hashable], columns: pd.Index) -> dict[Hashable, Hashable]:
    """Return each name's column: its own, or the only one with the same normalized ticker.

    A name that has no column, or several, is not in the result.
    """
    by_ticker: dict[str, list[Hashable]] = {}
    for column in columns:
        by_ticker.setdefault(normalize_ticker(column), []).append(column)
    matches = {}
    for name in names:
        candidates = [name] if name in columns else by_ticker.get(normalize_ticker(name), [])
        if len(candidates) == 1:
            matches[name] = candidates[0]
    return matches


def merge_spellings(words: pd.Series) -> pd.Series:
    """Give words that differ only in case or in spaces their commonest spelling, or the first."""
    keys = words.map(lambda x: " ".join(unicodedata.normalize("NFKC", str(x)).casefold().split()))
    spellings = {key: Counter(alike).most_common(1)[0][0] for key, alike in words.groupby(keys)}
    return keys.map(spellings).astype(object)


def asset_labels(values: object) -> pd.Index | None:
    """Return the asset names that a vector or a matrix carries, or None if it has none."""
    if isinstance(values, pd.DataFrame):
        return values.columns
    if isinstance(values, pd.Series):
        return values.index
    return pd.Index(list(values)) if isinstance(values, Mapping) else None


def match_names(
    given: pd.Index, assets: pd.Index, what: str, among: str = "assets"
) -> slice | np.ndarray:
    """Return the indexer that puts values labelled `given` into the order of `assets`.

    The two must hold the same names. `among` is the message's word for `assets`, such as "factors".
    """
    if given.equals(assets):
        return slice(None)
    require_unique(given, f"names in {what}")
    unknown = [name for name in given if name not in assets]
    missing = [name for name in assets if name not in given]
    if not unknown and not missing:
        return given.get_indexer(assets)

    if set(map(show, unknown)) & set(map(show, missing)):  # 1 and "1" would look the same
        unknown = [repr(name) for name in unknown]
        missing = [repr(name) for name in missing]
    faults = []
    if unknown:
        faults.append(f"unknown: {listing(unknown)}")
    if missing:
        faults.append(f"missing: {listing(missing)}")
    raise InputError(
        f"The names in {what} do not match the {among} ({'; '.join(faults)}). "
        f"Give one entry for each of {listing(assets)}."
    )


def column_order(
    values: Table, columns: pd.Index, assets: pd.Index, what: str
) -> slice | np.ndarray:
    """Return the indexer that puts a table's `columns` into the order of `assets`.

    `values` is the table as the user gave it, which shows whether its columns have names.
    """
    if isinstance(as_pandas(values), pd.DataFrame | Mapping):
        return match_names(columns, assets, what)
    if len(columns) != len(assets):
        raise InputError(
            f"{what} must have a column for each of {len(assets)} assets, not {len(columns)}."
        )
    return slice(None)


# Vectors


def floats(values: object, what: str) -> Array:
    """Return a new array of floats, of any shape."""
    try:
        if np.iscomplexobj(values):  # type: ignore[arg-type]
            raise TypeError("they are complex")
        return np.array(values, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be real numbers ({error}).") from None


def fill_defaults(values: Any, assets: pd.Index, default: float = 0.0) -> Any:
    """Give `default` to the assets that a dict leaves out. Any other input is unchanged."""
    if isinstance(values, Mapping):
        return dict.fromkeys(assets, default) | dict(values)
    return values


def vector(
    values: ByAsset, assets: pd.Index, what: str, allowed: float = 0.0, among: str = "assets"
) -> Array:
    """Return one number for each asset, from a scalar, a sequence, or a dict or Series by name.

    The numbers must be finite, except that `allowed` may name inf, -inf or NaN as permitted.
    """
    given_names = asset_labels(values)
    numbers = floats(list(values.values()) if isinstance(values, Mapping) else values, what)
    if numbers.ndim == 0:
        numbers = np.full(len(assets), numbers)
    if numbers.ndim == 1 and given_names is not None:
        numbers = numbers[match_names(given_names, assets, what, among)]
    if numbers.shape != (len(assets),):
        raise InputError(
            f"{what} must hold one number for each of the {len(assets)} {among} "
            f"({listing(assets)}), but has shape {numbers.shape}."
        )
    is_allowed = np.isnan(numbers) if np.isnan(allowed) else numbers == allowed
    faulty = ~(np.isfinite(numbers) | is_allowed)
    if faulty.any():
        raise InputError(
            f"{what} is missing or infinite for {listing(assets[faulty])}. Give finite numbers."
        )
    return numbers


def row_probabilities(values: Table | None, rows: pd.Index, what: str) -> Array:
    """Return the rows' weights, scaled to sum to 1. None makes them equal.

    A Series is matched to `rows` by its index.
    """
    if values is None:
        return np.full(len(rows), 1 / len(rows))
    weights = floats(values, what)
    if weights.shape != (len(rows),):
        raise InputError(
            f"{what} must hold one number for each of the {len(rows)} rows, "
            f"but has shape {weights.shape}."
        )
    if isinstance(values, pd.Series) and not values.index.equals(rows):
        order = require_unique(values.index, f"dates in {what}").get_indexer(rows)
        if (order < 0).any():
            raise InputError(
                f"{what} has no entry for {listing(rows[order < 0])}. "
                "Give it the index of the returns, or pass a plain array."
            )
        weights = weights[order]
    faulty = ~(np.isfinite(weights) & (weights >= 0))
    if faulty.any():
        raise InputError(f"{what} must be finite and not negative; see {listing(rows[faulty])}.")
    if not weights.any():
        raise InputError(f"{what} is zero for every row. Give some rows a positive weight.")
    return weights / float(weights.sum())


# Tables


def is_read_as_log(returns: object) -> bool:
    """Tell whether `read_returns` noted that a table holds log returns. That is for warnings."""
    return "as log returns" in str(getattr(returns, "attrs", {}).get("read_as"))


def dimensions(values: Table) -> int:
    """Return 0 for a scalar, 1 for a vector and 2 for a table."""
    try:
        return int(np.ndim(values))
    except ValueError:  # rows of unequal length, which `table` will refuse with a better message
        return 2


def table(
    values: Table, what: str = "returns", gaps: bool = False
) -> tuple[Array, pd.Index, pd.Index]:
    """Return a table as new floats indexed [period, asset], its row labels and its asset names.

    Every cell must be a finite number. With `gaps` a cell may also be missing, and becomes NaN.
    """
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
    require_unique(frame.columns, "asset names")
    numbers = frame.to_numpy()
    if numbers.dtype.kind not in "fiu":
        numbers = np.column_stack([_column_as_floats(frame[name]) for name in frame.columns])
    faulty = ~np.isfinite(numbers)
    if gaps:
        faulty &= frame.notna().to_numpy()
    if faulty.any():
        raise InputError(_describe_faults(frame, faulty, what))
    return np.array(numbers, dtype=float, order="C"), frame.index, frame.columns


def _column_as_floats(column: pd.Series) -> Array:
    """Return a column as floats, with NaN for a stray cell. Refuse one that has no numbers."""
    numbers = pd.to_numeric(column, errors="coerce")
    has_wrong_type = column.dtype.kind in "bcmM"  # booleans, complex numbers, durations, dates
    if has_wrong_type or (numbers.isna().all() and column.notna().all()):
        raise InputError(
            f"Column {show(column.name)} holds {column.dtype} values, not returns. "
            "Drop it, or make it the index."
        )
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def _describe_faults(frame: pd.DataFrame, faulty: Any, what: str) -> str:
    """Return a message that names the first cell of the mask `faulty`, and counts the others."""
    row, column = np.argwhere(faulty)[0]
    cell = frame.iat[row, column]
    fault = "a missing value" if pd.isna(cell) is True else f"'{cell!s}', not a finite number,"
    message = f"In {what}, {show(frame.columns[column])} has {fault} at {show(frame.index[row])}"
    if faulty.sum() > 1:
        message += f" ({faulty.sum()} such cells, in {listing(frame.columns[faulty.any(axis=0)])})"
    return f"{message}. Correct the data, or drop those rows or assets."


def as_pandas(values: Any) -> Any:
    """Convert a Polars frame or series to pandas. Anything else is unchanged.

    A frame's first column of dates becomes the index.
    """
    if not type(values).__module__.startswith("polars."):
        return values
    if hasattr(values, "collect"):  # a lazy frame
        values = values.collect()
    if not hasattr(values, "columns"):
        return pd.Series(values.to_numpy(), name=values.name)
    frame = pd.DataFrame({column.name: column.to_numpy() for column in values.iter_columns()})
    date_columns = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    if not date_columns:
        return frame
    times = pd.DatetimeIndex(frame.pop(date_columns[0]))
    zone = getattr(values.schema[date_columns[0]], "time_zone", None)
    return frame.set_index(_to_local_time(times, zone) if zone else times)


def _to_local_time(utc_times: pd.DatetimeIndex, zone: str) -> pd.DatetimeIndex:
    """Return times by a zone's clock. They keep the zone only if an hour would repeat without."""
    zoned = utc_times.tz_localize("UTC").tz_convert(zone)
    local = zoned.tz_localize(None)
    return local if local.nunique() == zoned.nunique() else zoned
