"""Saving laws as versioned JSON, and loading them. A file can name only registered classes.

A document is ``{"tailparity": format, "sha256": checksum of the law, "law": ...}``, perhaps with an
``"origin"``. A law, a table or an index is an object with a ``"class"``, and an array is a list.
"""

import hashlib
import json
import os
import re
from contextlib import suppress
from datetime import date, datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError, TailparityError
from tailparity._core.registry import registry_entries
from tailparity.estimators import saved_part
from tailparity.io._files import FileKind, name_file_in_errors, read_bytes, write_files

FORMAT = 1
SAVED_LAW = FileKind("saved law", rb'\s*\{\s*"tailparity"\s*:\s*\d+\s*,\s*"sha256"')

_DAMAGED_DOCUMENT = (
    TailparityError,
    ArithmeticError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
)
_UNKNOWN_ZONE = LookupError, ValueError, TypeError, OSError


class _UnknownLawError(Exception):
    """A file names a class that is not registered. The message is that name."""


def save(law: Any, path: str | os.PathLike[str]) -> None:
    """Write a law to a JSON file, exactly. The file appears whole or not at all.

    Parameters
    ----------
    law : law, `Comfort`, filtered returns or fitted estimator
        Of an estimator, its `distribution_` is saved or, if it has `update`, its filter with the
        parameters and the rows. Your own law needs a `saved_form`, and `register`.
    path : str or path
        An existing file is replaced, and keeps its permissions. A link is followed.

    See Also
    --------
    load : Reads the file.

    Examples
    --------
    >>> save(Gaussian([0.01, 0.02], [[0.01, 0], [0, 0.09]]), "law.json")
    >>> load("law.json").mean().tolist()
    [0.01, 0.02]
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"save takes the law and then a path, not {path!r:.60}.")
    replacing_any_file = SAVED_LAW._replace(signature=None)
    write_files([(Path(path), serialize_law(law, origin={}), replacing_any_file)])


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    law, `Comfort` or filtered returns
        Filtered returns have `distribution`, `update` and `forecast`, so that a later job need
        not fit again.

    Raises
    ------
    InputError
        If the file is damaged, or from a newer release.

    See Also
    --------
    save : Writes the file.

    Examples
    --------
    >>> save(FilteredEstimator().fit(returns[:-1]), "model.json")
    >>> today = load("model.json").update(returns[-1:])
    >>> round(today.distribution.marginal("KO").value_at_risk(0.99), 2)
    0.03
    """
    law, _ = load_with_origin(path)
    return law


def serialize_law(law: Any, origin: dict[str, Any]) -> str:
    """Return the text of a saved law. `origin` describes the returns that it was fitted to."""
    content = json.loads(json.dumps(_encode(saved_part(law)), default=_encode))
    if not isinstance(content, dict) or content["class"] not in registry_entries("law"):
        raise InputError("Only laws can be saved. For a table, use its own to_csv.")
    document = {"tailparity": FORMAT, "sha256": _checksum(content), "law": content}
    if origin:
        document["origin"] = origin
    return json.dumps(document)


def load_with_origin(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    """Return a saved law, and the `origin` that `serialize_law` was given."""
    with name_file_in_errors(path):
        content = read_bytes(path)
    try:
        document = json.loads(content)
        version = int(document["tailparity"])
        if version <= FORMAT:
            if document["sha256"] != _checksum(document["law"]):
                raise ValueError("its checksum is wrong")
            _find_law_class(document["law"]["class"])  # the top level must be a law, and no table
            return _decode(document["law"]), {**document.get("origin", {})}
    except _UnknownLawError as error:
        raise InputError(
            f"{os.fspath(path)} is no saved law that is known here: it holds a {error!s:.80}. If "
            "that is a law of your own, first import the module that registers it."
        ) from None
    except _DAMAGED_DOCUMENT as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{os.fspath(path)} is damaged, or is no saved law: {fault}. Save it again."
        ) from None
    raise InputError(
        f"{os.fspath(path)} is in format {version}, and this release reads up to {FORMAT}. "
        "Upgrade tailparity."
    )


def _checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _encode(value: Any) -> Any:
    """Return a law, a table, an index or an array as a dict or a list. `json` encodes its parts."""
    if isinstance(value, pd.Index):
        return {"class": "Index", **_encode_index(value)}
    if isinstance(value, pd.Series | pd.DataFrame):
        name = "Series" if value.ndim == 1 else "DataFrame"
        return {"class": name, "values": value.to_numpy(), "axes": value.axes}
    if isinstance(value, np.ndarray | np.generic):
        return np.asarray(value).tolist()
    if not hasattr(value, "saved_form"):
        raise InputError(
            f"A {type(value).__name__} cannot be saved. Give a law, or a fitted estimator. Of a "
            "Strategy that is its model_, and of a Pipeline its last step."
        )
    parameters = value.saved_form()
    for name, law_class in registry_entries("law").items():
        if type(value) is law_class:
            return {"class": name, **parameters}
    name = type(value).__name__
    raise InputError(
        f"A file can name only registered laws. Put @register('law', {name!r}) above that class."
    )


def _decode(value: Any) -> Any:
    """Rebuild the laws, tables, indexes and arrays in parsed JSON."""
    if isinstance(value, list):
        return _stack_floats([x if isinstance(x, float) else _decode(x) for x in value])
    if not isinstance(value, dict):
        return value
    name = value.get("class")
    members = {key: member for key, member in value.items() if key != "class"}
    if name == "Index":
        return _decode_index(**members)
    members = {key: _decode(member) for key, member in members.items()}
    if name is None:
        return members
    if name == "Series":
        return pd.Series(members["values"], *members["axes"])
    if name == "DataFrame":
        return pd.DataFrame(members["values"], *members["axes"])
    return _find_law_class(name).from_saved(**members)


def _stack_floats(items: list[Any]) -> np.ndarray | list[Any]:
    """Return floats, or arrays of one shape, as an array. Any other list stays a list."""
    shapes = {getattr(x, "shape", ()) if isinstance(x, float | np.ndarray) else None for x in items}
    return np.array(items) if len(shapes) == 1 and None not in shapes else items


def _find_law_class(name: str) -> Any:
    if name not in registry_entries("law"):
        raise _UnknownLawError(name)
    return registry_entries("law")[name]


def _encode_index(index: pd.Index) -> dict[str, Any]:
    """Return the arguments with which `_decode_index` rebuilds an index."""
    names = [_encode_label(name) for name in index.names]
    if isinstance(index, pd.DatetimeIndex):
        labels = [stamp.isoformat() for stamp in index]
        zone = None if index.tz is None else str(index.tz)
        return {"names": names, "labels": labels, "unit": index.unit, "zone": zone}
    return {"names": names, "labels": [_encode_label(label) for label in index]}


def _decode_index(
    labels: list[Any], names: list[Any], unit: Any = None, zone: str | None = None
) -> pd.Index:
    """Rebuild an index. Only one of dates has a `unit`, such as "us"."""
    index: pd.Index
    if unit is None:
        index = pd.Index([_decode_label(label) for label in labels], tupleize_cols=len(names) > 1)
    else:
        parsed = pd.to_datetime(labels, format="ISO8601", utc=zone is not None)
        dates = pd.DatetimeIndex(parsed).as_unit(unit)
        index = _restore_zone(dates, labels, zone) if zone else dates
    return index.set_names([_decode_label(name) for name in names])


def _restore_zone(utc_times: pd.DatetimeIndex, labels: list[str], zone: str) -> pd.Index:
    """Convert times to the zone that printed as `zone`, which may be no name that pandas knows.

    The name is tried, then a fixed offset, then the local zone, until one gives the labels' own
    offsets. If none does, and the name is unknown, each label keeps its offset.
    """
    stamps = [pd.Timestamp(label) for label in labels]
    offsets = [stamp.utcoffset() for stamp in stamps]
    dateutil_file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([\w+/-]+)'\)", zone)
    name = f"dateutil/{dateutil_file[1]}" if dateutil_file else zone
    candidates: list[str | timezone] = [name]
    if offsets and offsets[0] is not None:
        candidates.append(timezone(offsets[0], zone))
    candidates.append("tzlocal()")
    for candidate in candidates:
        with suppress(*_UNKNOWN_ZONE):
            times = utc_times.tz_convert(candidate)
            if [stamp.utcoffset() for stamp in times] == offsets:
                return times
    with suppress(*_UNKNOWN_ZONE):  # the zone's rules have changed since the file was saved
        return utc_times.tz_convert(name)
    with_own_offsets: pd.Index = pd.Index(stamps)
    return with_own_offsets


def _encode_label(label: Any) -> Any:
    """Return an asset's name or a row's label as JSON that keeps its type."""
    if isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [_encode_label(part) for part in label]
    if isinstance(label, pd.Period):
        return {"period": str(label.start_time), "frequency": label.freqstr}
    if isinstance(label, date):
        return {"time" if isinstance(label, datetime) else "date": label.isoformat()}
    raise InputError(f"The label {label!r} cannot be saved. Use text, numbers or dates.")


def _decode_label(label: Any) -> Any:
    """Return the label that `_encode_label` was given."""
    if isinstance(label, list):
        return tuple(map(_decode_label, label))
    if not isinstance(label, dict):
        return label
    if "period" in label:
        return pd.Period(label["period"], label["frequency"])
    return date.fromisoformat(label["date"]) if "date" in label else pd.Timestamp(label["time"])
