"""A folder of finished blocks, from which a run can resume.

Format 1: ``run.json`` holds the format and checksums of the data and of the settings, and each
``block-N.json`` holds that block's records. Every file appears whole or not at all.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from sklearn.base import clone

from tailparity._core.errors import BacktestWarning, InputError, warn
from tailparity._core.identity import identity_of
from tailparity.backtest._engine.outline import described
from tailparity.backtest._strategy import Strategy
from tailparity.io import Kind, require_replaceable, write_files

FORMAT = 1
_RUN = Kind("checkpoint", rb'\s*\{\s*"format"\s*:\s*\d+\s*,\s*"data"\s*:\s*"[\da-f]{64}"')
_BLOCK = Kind("checkpoint's block", None)  # beside our run.json, even a damaged one is ours


class OtherRunError(InputError):
    """The folder holds a checkpoint that this run cannot continue."""


class HopelessRunError(InputError):
    """The run has no result with these settings, so its checkpoint is of no use."""


class Checkpoint:
    """Without a folder it keeps nothing. As a context, it clears away a run that was no use."""

    def __init__(
        self, folder: str | os.PathLike[str] | None, data: object, settings: list[Any]
    ) -> None:
        self.folder = None if folder is None else Path(folder)
        if self.folder is None:
            return
        self._is_new, identity = not self.folder.exists(), identity_of(_unfitted(settings))
        expected = {
            "format": FORMAT,
            "data": _checksum(described(data)),
            "settings": _outline(settings),
            "state": identity.checksum,
        }
        if any(self.folder.glob("block-*.json")):
            self._require_same_run(self._read("run.json"), expected, identity.is_built_in)
        else:
            require_replaceable(self.folder / "run.json", _RUN, make_folder=True)
            write_files([(self.folder / "run.json", json.dumps(expected), _RUN)])
        self._is_trusted = identity.checksum is not None
        if not self._is_trusted:
            warn(
                f"The settings hold a {identity.unknown}, whose state cannot be known, so no run "
                "resumes from this checkpoint. Keep that object out of the rule and the model.",
                BacktestWarning,
            )

    def _require_same_run(self, found: Any, expected: dict[str, Any], is_built_in: bool) -> None:
        if not isinstance(found, dict) or found.get("format") != FORMAT:
            raise self._refusal("is damaged, or from a newer release")
        keys = {"data": "data", "settings": "state" if "state" in found else "settings"}
        other = [name for name, key in keys.items() if found.get(key) != expected[key]]
        if other:
            raise self._refusal(f"is of a run with other {' and '.join(other)}")
        if "state" not in found and not is_built_in:
            warn(
                f"The checkpoint in {self.folder} does not record all state of your own rule, "
                "measure or model. It was resumed; if you have changed those, empty it.",
                BacktestWarning,
            )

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
        return found["records"] if whole and self._is_trusted else None

    def save(self, number: int, records: object) -> None:
        """Keep a block's records."""
        if self.folder:
            content = {"sha256": _checksum(records), "records": records}
            write_files([(self.folder / f"block-{number}.json", json.dumps(content), _BLOCK)])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if self.folder is None or not isinstance(error, InputError):
            return
        if isinstance(error, HopelessRunError) or not any(self.folder.rglob("block-*.json")):
            with suppress(OSError):
                _remove(self.folder / "strategy", with_folder=True)
            with suppress(OSError):
                _remove(self.folder, with_folder=self._is_new)


def _unfitted(value: Any) -> Any:
    """A run clones its models, so what they had learnt before does not count."""
    if isinstance(value, Strategy):
        return Strategy(**value.get_params(deep=False) | {"model": clone(value.model)})
    if isinstance(value, list | Mapping):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        return [(key, _unfitted(item)) for key, item in items]
    return clone(value) if hasattr(value, "get_params") else value


def _remove(folder: Path, with_folder: bool) -> None:
    """Only a checkpoint's own files. A folder that holds others stays."""
    with suppress(InputError):
        if (folder / "run.json").exists():
            require_replaceable(folder / "run.json", _RUN)
            for path in (*folder.glob("block-[0-9]*.json"), folder / "run.json"):
                path.unlink()
            if with_folder:
                folder.rmdir()


def _outline(settings: object) -> str | None:
    with suppress(RecursionError, ValueError):  # state that refers to itself, or is not set yet
        return _checksum(described(settings))
    return None


def _checksum(records: object) -> str:
    return hashlib.sha256(json.dumps(records).encode()).hexdigest()
