"""The names of assets and the dates of rows, as JSON that keeps their types."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError


def index_to(index: pd.Index) -> dict[str, Any]:
    """The arguments of `index_from`."""
    labels: dict[str, Any] = {"names": [*map(_to, index.names)]}
    if isinstance(index, pd.DatetimeIndex):
        zone = index.tz and str(index.tz)
        return labels | {"labels": [x.isoformat() for x in index], "unit": index.unit, "zone": zone}
    return labels | {"labels": [*map(_to, index)]}


def index_from(
    labels: list[Any], names: list[Any], unit: Any = None, zone: str | None = None
) -> pd.Index:
    """The index."""
    index: pd.Index = pd.Index([*map(_from, labels)], tupleize_cols=len(names) > 1)
    if unit is not None:
        dates = pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601", utc=zone is not None))
        index = (dates.tz_convert(zone) if zone else dates).as_unit(unit)
    return index.set_names([*map(_from, names)])


def _to(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [*map(_to, label)]
    if isinstance(label, pd.Period):
        return {"period": str(label.start_time), "frequency": label.freqstr}
    if isinstance(label, date):
        return {"time" if hasattr(label, "hour") else "date": label.isoformat()}
    raise InputError(f"The label {label!r} cannot be saved. Use text, numbers or dates.")


def _from(label: Any) -> Any:
    if isinstance(label, list):
        return tuple(map(_from, label))
    if not isinstance(label, dict):
        return label
    if "period" in label:
        return pd.Period(label["period"], label["frequency"])
    return date.fromisoformat(label["date"]) if "date" in label else pd.Timestamp(label["time"])
