"""A folder of finished blocks, from which an interrupted backtest can resume.

In format 1, each ``block-N.json`` holds one block's records, their checksum and that of the run
that made them. ``run.json`` holds the format's number and three checksums that identify the run:

- ``data``, of the returns;
- ``state``, of the settings with all their state, as `identify` gives it;
- ``settings``, of an outline of the settings, which misses some state of a user's own code. It is
  compared only with a checkpoint that has no ``state``.

A block also holds the ``revision`` of the filtered model that was current when it was written.

Every file is written whole or not at all, and a run locks the folder for as long as it lasts.
"""

import hashlib
import inspect
import json
import os
import re
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from tailparity._core import labels
from tailparity._core.errors import BacktestWarning, InputError, warn
from tailparity._core.identity import identify
from tailparity.allocation import Measure
from tailparity.backtest._strategy import Strategy
from tailparity.estimators import FilteredEstimator
from tailparity.io import FileKind, lock_folder, require_replaceable, write_files

FORMAT = 1
_REVISION = 2  # of the filtered model, whose figures change with it. The first named none.
_RUN_FILE = FileKind("checkpoint", rb'\s*\{\s*"format"\s*:\s*\d+\s*,\s*"data"\s*:\s*"[\da-f]{64}"')
_BLOCK_FILE = FileKind(
    "checkpoint's block", None
)  # beside our run.json, even a damaged one is ours
# Where a risk backtest keeps the checkpoint of the strategies whose holdings it tests.
STRATEGY_FOLDER = "strategy"


class OtherRunError(InputError):
    """The folder holds a checkpoint that this run cannot continue."""


class HopelessRunError(InputError):
    """The run can have no result with these settings, so its checkpoint is of no use."""


class Checkpoint:
    """The store of one run's finished blocks. Without a folder it stores nothing.

    As a context manager, it removes its files if the run's input proves faulty before any block is
    stored, or if the run is hopeless. The corrected run can then use the same folder.
    """

    def __init__(
        self, folder: str | os.PathLike[str] | None, returns: pd.DataFrame, settings: list[Any]
    ) -> None:
        self.folder = None if folder is None else Path(folder)
        self._lock = ExitStack()
        if self.folder is None:
            return
        self._has_filtered_model = _has_filtered_model(settings)
        self._revisions: set[int] = set()
        self._is_new_folder = not self.folder.exists()
        identity = identify(_clone_estimators(settings))
        header = {
            "format": FORMAT,
            "data": _checksum(_outline(returns)),
            "settings": _outline_checksum(settings),
            "state": identity.checksum,
        }
        self._run = _checksum([header["data"], header["state"]])
        self._can_resume = identity.checksum is not None
        if self._is_new_folder:
            require_replaceable(self.folder / "run.json", _RUN_FILE, make_folder=True)
        with ExitStack() as lock:
            lock.enter_context(lock_folder(self.folder))
            if any(self.folder.glob("block-*.json")):
                _require_same_run(self.folder, header, has_user_code=not identity.is_built_in)
            else:
                write_files([(self.folder / "run.json", json.dumps(header), _RUN_FILE)])
            if not self._can_resume:
                warn(
                    f"The settings hold a {identity.unknown}, whose state cannot be known, so no "
                    "run resumes from this checkpoint. Keep that object out of the rule and the "
                    "model.",
                    BacktestWarning,
                )
            self._lock = lock.pop_all()

    def load(self, number: int) -> Any:
        """Return a block's records, or None if they are missing, damaged or another run's."""
        if self.folder is None or not self._can_resume:
            return None
        block = _read_json(self.folder / f"block-{number}.json")
        if not isinstance(block, dict) or block.get("sha256") != _checksum(block.get("records")):
            return None
        is_ours = block.get("run", self._run) == self._run  # earlier releases named no run
        if not is_ours:
            return None
        self._note_revision(block.get("revision", 1))
        return block["records"]

    def save(self, number: int, records: object) -> None:
        """Store a block's records."""
        if self.folder is not None:
            marks = {"sha256": _checksum(records), "run": self._run, "revision": _REVISION}
            text = json.dumps(marks | {"records": records})
            write_files([(self.folder / f"block-{number}.json", text, _BLOCK_FILE)])
            self._note_revision(_REVISION)

    def _note_revision(self, revision: int) -> None:
        """Warn, once, if the run's blocks come from different revisions of the filtered model."""
        if (
            self._has_filtered_model
            and len(self._revisions) == 1
            and revision not in self._revisions
        ):
            warn(
                f"Some blocks in {self.folder} were made by another release, whose filtered model "
                "gives other figures, so the result mixes the two. Empty the folder to run all of "
                "it with this one.",
                BacktestWarning,
            )
        self._revisions.add(revision)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, error: object, traceback: object) -> None:
        with self._lock:
            if self.folder is None or not isinstance(error, InputError):
                return
            if not isinstance(error, HopelessRunError) and any(self.folder.rglob("block-*.json")):
                return
            if _remove_checkpoint(self.folder / STRATEGY_FOLDER):
                _remove_if_empty(self.folder / STRATEGY_FOLDER)
            _remove_checkpoint(self.folder)
        if self._is_new_folder:
            _remove_if_empty(self.folder)


def _has_filtered_model(value: Any) -> bool:
    """Return whether the settings hold a `FilteredEstimator`, at any depth."""
    if isinstance(value, FilteredEstimator):
        return True
    if hasattr(value, "get_params") and not isinstance(value, type):
        value = value.get_params(deep=False)
    if isinstance(value, Mapping):
        value = list(value.values())
    return isinstance(value, list | tuple) and any(map(_has_filtered_model, value))


def _require_same_run(folder: Path, header: dict[str, Any], has_user_code: bool) -> None:
    """Refuse a folder whose ``run.json`` does not match this run's header."""

    def refusal(reason: str) -> OtherRunError:
        return OtherRunError(
            f"The checkpoint in {folder} {reason}. Use another folder, or empty it."
        )

    stored = _read_json(folder / "run.json")
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise refusal("is damaged, or from a newer release")
    differences = []
    if stored.get("data") != header["data"]:
        differences.append("data")
    settings_key = "state" if "state" in stored else "settings"
    if stored.get(settings_key) != header[settings_key]:
        differences.append("settings")
    if differences:
        raise refusal(f"is of a run with other {' and '.join(differences)}")
    if "state" not in stored and has_user_code:
        warn(
            f"The checkpoint in {folder} does not record all state of your own rule, "
            "measure or model. It was resumed; if you have changed those, empty it.",
            BacktestWarning,
        )


def _read_json(path: Path) -> Any:
    """Return a JSON file's content, or None if it cannot be read."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


def _remove_checkpoint(folder: Path) -> bool:
    """Delete a checkpoint's own files where possible, and return whether that was done."""
    with suppress(InputError, OSError):
        if (folder / "run.json").exists():
            require_replaceable(folder / "run.json", _RUN_FILE)
            for path in (*folder.glob("block-[0-9]*.json"), folder / "run.json"):
                path.unlink()
            return True
    return False


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


# Stored checksums depend on what the functions below return, which must therefore never change.


def _checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()


def _clone_estimators(value: Any) -> Any:
    """Return the settings with unfitted estimators, since a run ignores any earlier fit."""
    if isinstance(value, Strategy):
        return Strategy(**value.get_params(deep=False) | {"model": clone(value.model)})
    if isinstance(value, list | Mapping):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        return [(key, _clone_estimators(item)) for key, item in items]
    return clone(value) if hasattr(value, "get_params") else value


def _outline_checksum(settings: list[Any]) -> str | None:
    """Return the checksum of the settings' outline, or None if they have none."""
    try:
        return _checksum(_outline(settings))
    except (RecursionError, ValueError):  # state that refers to itself, or an empty closure cell
        return None


def _outline(value: Any) -> Any:
    """Return plain data that stands for a value in a checksum."""
    if isinstance(value, pd.Series | pd.DataFrame):
        axes = [[labels.show(label) for label in axis] for axis in value.axes]
        return [_outline(value.to_numpy()), *axes]
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        cells = np.where(np.isnan(value), np.nan, value).astype("<f8")  # one bit pattern for NaN
        return [value.shape, hashlib.sha256(cells.tobytes()).hexdigest()]
    if isinstance(value, Mapping):
        return [[labels.show(key), _outline(item)] for key, item in value.items()]
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [_outline(item) for item in value]
    if isinstance(value, partial):
        return _outline([value.func, value.args, dict(sorted(value.keywords.items()))])
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, _outline(value.co_consts)]
    if isinstance(value, FunctionType):
        return _outline_function(value)
    if isinstance(value, MethodType):
        return _outline([value.__func__, value.__self__])
    if hasattr(value, "get_params") or is_dataclass(value):
        return _outline_options(value)
    if isinstance(value, Measure):  # a user's measure, whose state is its attributes
        return [type(value).__name__, _outline(vars(value))]
    if hasattr(value, "loadings"):
        return _outline(value.loadings)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    return _outline_object(value)


def _outline_function(function: FunctionType) -> Any:
    """Outline a function of this package by its name, and a user's by its code and closure."""
    if function.__module__.startswith("tailparity."):
        return function.__name__
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    closure = [value for value in closure if value is not function]
    return _outline([function.__code__, function.__defaults__, closure])


def _outline_options(value: Any) -> Any:
    """Outline an estimator or a dataclass by its class and its options that are not defaults."""
    parameters = inspect.signature(type(value)).parameters
    names = [field.name for field in fields(value)] if is_dataclass(value) else sorted(parameters)
    options = [(name, _outline(getattr(value, name))) for name in names if name in parameters]
    changed = [(name, x) for name, x in options if x != _outline(parameters[name].default)]
    return [type(value).__name__, changed]


def _outline_object(value: Any) -> Any:
    """Outline an object by its own repr, or else by its attributes and the code of its call."""
    cls: Any = type(value)
    if hasattr(value, "__dict__") and cls.__repr__ is object.__repr__:
        return _outline([cls.__name__, vars(value), cls.__call__ if callable(value) else None])
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return re.sub(r"( at|, id:) 0x[\da-fA-F]+", "", text)  # without memory addresses
