"""A folder of finished blocks, from which a run can resume.

Format 1: ``run.json`` holds the format and checksums of the data and of the settings, and each
``block-N.json`` holds that block's records. Every file appears whole or not at all.
"""

import hashlib
import inspect
import json
import os
import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.errors import InputError
from tailparity._core.labels import show
from tailparity.allocation import Measure
from tailparity.distributions import JointLaw, mean_of, volatilities_of
from tailparity.estimators import LawEstimator
from tailparity.io import write_atomically

FORMAT = 1
_DRAWS = 100  # by which, with its moments, a law among the settings is recognized


class OtherRunError(InputError):
    """The folder holds a checkpoint that this run cannot continue."""


class _Detailed(NamedTuple):
    """A setting with details that a stored checksum need not cover."""

    outline: Any
    details: list[Any]


def described(value: Any) -> Any:
    """Plain data that is equal for equal settings, in any process.

    Defaults are left out, so that an option added in a later release changes nothing.
    """
    outline, details = _outline(value), _details(value)
    return _Detailed(outline, details) if details else outline


def _without_details(description: Any) -> Any:
    if isinstance(description, _Detailed):
        return _without_details(description.outline)
    nested = isinstance(description, list | tuple)
    return [*map(_without_details, description)] if nested else description


def _outline(value: Any) -> Any:
    if isinstance(value, pd.Series | pd.DataFrame):
        return [described(value.to_numpy()), *([*map(show, axis)] for axis in value.axes)]
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        cells = np.where(np.isnan(value), np.nan, value).astype("<f8")
        return [value.shape, hashlib.sha256(cells.tobytes()).hexdigest()]
    if isinstance(value, Mapping):
        return [[show(key), described(item)] for key, item in value.items()]
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [*map(described, value)]
    if isinstance(value, partial):
        return described([value.func, value.args, dict(sorted(value.keywords.items()))])
    if isinstance(value, FunctionType | CodeType):
        return _function(value)
    if isinstance(value, MethodType):
        return described([value.__func__, value.__self__])
    if hasattr(value, "get_params") or is_dataclass(value):
        defaults = inspect.signature(type(value)).parameters
        names = [x.name for x in fields(value)] if is_dataclass(value) else sorted(defaults)
        given = {name: described(getattr(value, name)) for name in names if name in defaults}
        return [
            type(value).__name__,
            [x for x in given.items() if x[1] != described(defaults[x[0]].default)],
        ]
    if isinstance(value, Measure):  # a user's, whose state is all that it has set
        return [type(value).__name__, described(vars(value))]
    if hasattr(value, "loadings"):
        return described(value.loadings)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    return _other(value)


def _details(value: Any) -> list[Any]:
    """A law's numbers, which its repr leaves out, and the code of a user's measure or model."""
    if isinstance(value, JointLaw):
        return [described([mean_of(value), volatilities_of(value), value.sample(_DRAWS, 0)])]
    if not isinstance(value, Measure | LawEstimator):
        return []
    hooks = (getattr(type(value), name, None) for name in ("function", "estimate", "update"))
    return [
        described(hook.__code__)
        for hook in hooks
        if isinstance(hook, FunctionType) and not hook.__module__.startswith("tailparity.")
    ]


def _other(value: Any) -> Any:
    """A user's plain object by its state, and by its code if it is called; the rest by its repr."""
    kind: Any = type(value)
    if hasattr(value, "__dict__") and kind.__repr__ is object.__repr__:
        return described([kind.__name__, vars(value), kind.__call__ if callable(value) else None])
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return re.sub(r"( at|, id:) 0x[\da-fA-F]+", "", text)


def _function(value: FunctionType | CodeType) -> Any:
    """One of this package by name. A user's by its code and by the values that it closes over."""
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, described(value.co_consts)]
    if value.__module__.startswith("tailparity."):
        return value.__name__
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    return described([value.__code__, value.__defaults__, [x for x in cells if x is not value]])


class Checkpoint:
    """Without a folder it keeps nothing."""

    def __init__(
        self, folder: str | os.PathLike[str] | None, data: object, settings: object
    ) -> None:
        self.folder = None if folder is None else Path(folder)
        if self.folder is None:
            return
        expected: dict[str, Any] = {"format": FORMAT}
        accepted: dict[str, list[str]] = {}
        for name, value in (("data", data), ("settings", settings)):
            try:
                description = described(value)
                expected[name] = _checksum(description)
                accepted[name] = [expected[name], _checksum(_without_details(description))]
            except RecursionError:
                raise InputError(
                    "A checkpoint cannot recognize a rule whose state refers to itself. Use a "
                    "plain function, or no checkpoint."
                ) from None
        found = self._read("run.json")
        if found is None and not any(self.folder.glob("block-*.json")):
            write_atomically(self.folder / "run.json", json.dumps(expected), make_folder=True)
        elif not isinstance(found, dict) or found.get("format") != FORMAT:
            raise self._refusal("is damaged, or from a newer release")
        else:
            other = [name for name in accepted if found.get(name) not in accepted[name]]
            if other:
                raise self._refusal(f"is of a run with other {' and '.join(other)}")

    def _refusal(self, reason: str) -> InputError:
        return OtherRunError(
            f"The checkpoint in {self.folder} {reason}. Use another folder, or empty it."
        )

    def _read(self, name: str) -> Any:
        try:
            return json.loads((self.folder / name).read_bytes()) if self.folder else None
        except (OSError, ValueError):
            return None

    def load(self, number: int) -> Any:
        """A block's records, or None if it is missing or damaged and must be run again."""
        found = self._read(f"block-{number}.json")
        whole = isinstance(found, dict) and found.get("sha256") == _checksum(found.get("records"))
        return found["records"] if whole else None

    def save(self, number: int, records: object) -> None:
        """Keep a block's records."""
        if self.folder:
            content = {"sha256": _checksum(records), "records": records}
            write_atomically(self.folder / f"block-{number}.json", json.dumps(content))


def _checksum(records: object) -> str:
    return hashlib.sha256(json.dumps(records).encode()).hexdigest()
