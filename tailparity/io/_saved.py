"""Laws as versioned JSON. A file can name only the classes that are registered."""

import hashlib
import json
import os
import re
from contextlib import suppress
from datetime import date, timezone
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError, TailparityError
from tailparity._core.registry import registered
from tailparity.estimators import saved_part
from tailparity.io._files import FileKind, read_bytes, write_files

FORMAT = 1
SAVED_LAW = FileKind("saved law", rb'\s*\{\s*"tailparity"\s*:\s*\d+\s*,\s*"sha256"')


def _encoded(value: Any) -> Any:
    """What JSON cannot hold itself."""
    if isinstance(value, pd.Index):
        return {"class": "Index", **index_to(value)}
    if isinstance(value, pd.Series | pd.DataFrame):
        kind = "Series" if value.ndim == 1 else "DataFrame"
        return {"class": kind, "values": value.to_numpy(), "axes": value.axes}
    if isinstance(value, np.ndarray | np.generic):
        return np.asarray(value).tolist()
    if not hasattr(value, "saved_form"):
        raise InputError(
            f"A {type(value).__name__} cannot be saved. Give a law, or a fitted estimator. Of a "
            "Strategy that is its model_, and of a Pipeline its last step."
        )
    form = value.saved_form()
    for name, kind in registered("law").items():
        if type(value) is kind:
            return {"class": name, **form}
    name = type(value).__name__
    raise InputError(
        f"A file can name only registered laws. Put @register('law', {name!r}) above that class."
    )


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return _listed([x if isinstance(x, float) else _decoded(x) for x in value])
    if not isinstance(value, dict):
        return value
    name, rest = value.get("class"), {key: x for key, x in value.items() if key != "class"}
    if name == "Index":
        return index_from(**rest)
    rest = {key: _decoded(x) for key, x in rest.items()}
    if name in ("Series", "DataFrame"):
        return (pd.Series if name == "Series" else pd.DataFrame)(rest["values"], *rest["axes"])
    return rest if name is None else _law_class(name).from_saved(**rest)


def _listed(items: list[Any]) -> Any:
    """Floats, and equal rows of them, as an array."""
    shapes = {getattr(x, "shape", ()) if isinstance(x, float | np.ndarray) else None for x in items}
    return np.array(items) if len(shapes) == 1 and None not in shapes else items


def _law_class(name: str) -> Any:
    if name not in registered("law"):
        raise _UnknownLawError(name)
    return registered("law")[name]


class _UnknownLawError(Exception):
    """Carries the name that a file gave."""


def _checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def save(law: Any, path: str | os.PathLike[str]) -> None:
    """Write a law to a JSON file, exactly. The file appears whole or not at all.

    Parameters
    ----------
    law : law, `Comfort`, filtered returns or fitted estimator
        An estimator stands for its `distribution_`; one that has `update`, for its filter with the
        parameters and the rows. Your own law needs a `saved_form`, and `register`.
    path : str or path
        A file that is there is replaced, and keeps its permissions. A link is followed.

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
    write_files([(Path(path), serialize_law(law, {}), SAVED_LAW._replace(signature=None))])


def serialize_law(law: Any, origin: dict[str, Any]) -> str:
    """A file's text, with what the command knows of the returns behind the law."""
    law = saved_part(law)
    content = json.loads(json.dumps(_encoded(law), default=_encoded))
    if not isinstance(content, dict) or content["class"] not in registered("law"):
        raise InputError("Only laws can be saved. For a table, use its own to_csv.")
    document = {"tailparity": FORMAT, "sha256": _checksum(content), "law": content}
    document |= {"origin": origin} if origin else {}
    return json.dumps(document)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    law, `Comfort` or filtered returns
        The last has `distribution`, `update` and `forecast`, so that a later job need not fit.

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
    return load_with_origin(path)[0]


def load_with_origin(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    """The law, and the origin that `serialize_law` was given."""
    try:
        content = read_bytes(path)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    try:
        document = json.loads(content)
        version = int(document["tailparity"])
        if version <= FORMAT:
            if document["sha256"] != _checksum(document["law"]):
                raise ValueError("its checksum is wrong")
            _law_class(document["law"]["class"])
            return _decoded(document["law"]), {**document.get("origin", {})}
    except _UnknownLawError as error:
        raise InputError(
            f"{os.fspath(path)} is no saved law that is known here: it holds a {error!s:.80}. If "
            "that is a law of your own, first import the module that registers it."
        ) from None
    except (
        TailparityError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{os.fspath(path)} is damaged, or is no saved law: {fault}. Save it again."
        ) from None
    raise InputError(
        f"{os.fspath(path)} is in format {version}, and this release reads up to {FORMAT}. "
        "Upgrade tailparity."
    )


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
