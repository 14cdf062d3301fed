"""The names of assets and the dates of rows, as JSON that keeps their types."""

import re
from contextlib import suppress
from datetime import date, timezone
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
        index = _in_zone(dates.as_unit(unit), labels, zone) if zone else dates.as_unit(unit)
    return index.set_names([*map(_from, names)])


def _in_zone(times: pd.DatetimeIndex, labels: list[str], zone: str) -> pd.Index:
    """`zone` is whatever the zone printed as. The labels' own offsets show whether it was found."""
    stamps = [*map(pd.Timestamp, labels)]
    offsets = [x.utcoffset() for x in stamps]
    in_dateutil = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([\w+/-]+)'\)", zone)
    guesses: list[Any] = [f"dateutil/{in_dateutil[1]}" if in_dateutil else zone]
    guesses += [timezone(offsets[0], zone)] if offsets and offsets[0] is not None else []
    for guess in [*guesses, "tzlocal()"]:
        with suppress(LookupError, ValueError, TypeError, OSError):
            zoned = times.tz_convert(guess)
            if [x.utcoffset() for x in zoned] == offsets:
                return zoned
    with suppress(LookupError, ValueError, TypeError, OSError):  # the zone's rules have changed
        return times.tz_convert(guesses[0])
    mixed: pd.Index = pd.Index(stamps)
    return mixed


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
