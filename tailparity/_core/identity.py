"""The one notion of "the same settings": a checksum of all state, equal in any process."""

import copyreg
import hashlib
import inspect
import json
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tailparity._core.code import is_installed, is_ours, what_it_reads

_OF_EVERY_CLASS = ("_abc_", "__", "_is_protocol")  # how bookkeeping in a class's dict begins


class Identity(NamedTuple):
    """Without a checksum, `unknown` names what hides its state."""

    checksum: str | None
    is_built_in: bool  # whether it has only plain data and this package's own names
    unknown: str = ""


class _UnknownStateError(Exception):
    """Carries the name of the type."""


def identity_of(value: Any) -> Identity:
    """A user's code counts with all that it reads. A library's counts by its name."""
    walk = _Walk()
    try:
        text = json.dumps(walk.state(value))
    except _UnknownStateError as error:
        return Identity(None, False, str(error))
    except RecursionError:
        return Identity(None, False, "structure that is nested too deeply")
    return Identity(hashlib.sha256(text.encode()).hexdigest(), walk.is_built_in)


def are_the_same(one: Any, other: Any) -> bool:
    """False where that cannot be known."""
    return one is other or identity_of(one).checksum == (identity_of(other).checksum or "")


class _Walk:
    def __init__(self) -> None:
        self.is_built_in = True
        self._open: list[Any] = []  # what is being described, to notice a circle

    def state(self, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or type(value) in (bool, str, bytes, complex):
            return repr(value)
        if type(value) in (int, float):
            return repr(int(value) if value % 1 == 0 else value)
        for depth, outer in enumerate(self._open):
            if outer is value:
                return ["again", depth]
        self._open.append(value)
        try:
            return self._of_container(value) or self._of_code(value) or self._of_object(value)
        finally:
            self._open.pop()

    def _each(self, *values: Any) -> list[Any]:
        return [*map(self.state, values)]

    def _of_container(self, value: Any) -> Any:
        if isinstance(value, pd.Series | pd.DataFrame):
            return ["table", *self._each(value.to_numpy(), *value.axes)]
        if isinstance(value, pd.Index):
            return ["labels", *map(str, value)]
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
            cells = np.where(np.isnan(value), np.nan, value).astype("<f8")
            return ["array", value.shape, hashlib.sha256(cells.tobytes()).hexdigest()]
        if isinstance(value, np.ndarray):
            return ["array", self.state(value.tolist())]
        if type(value) in (list, tuple):
            return ["list", *self._each(*value)]
        if type(value) in (set, frozenset):
            return ["set", *sorted(map(json.dumps, self._each(*value)))]
        if type(value) in (dict, MappingProxyType):
            return ["dict", *self._each(*value.items())]
        return None

    def _of_code(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            return ["module", value.__name__]
        if isinstance(value, CodeType):
            return ["code", value.co_code.hex(), value.co_names, self.state(value.co_consts)]
        if isinstance(value, MethodType):
            return ["method", *self._each(value.__func__, value.__self__)]
        if type(value) is partial:
            return ["partial", *self._each(value.func, value.args, sorted(value.keywords.items()))]
        if isinstance(value, staticmethod | classmethod):
            return ["static", self.state(value.__func__)]
        if isinstance(value, property | cached_property):
            return [
                "property",
                self.state(value.fget if isinstance(value, property) else value.func),
            ]
        if isinstance(value, FunctionType):
            return self._of_function(value)
        if isinstance(value, type):
            return self._of_class(value)
        if callable(value) and "__wrapped__" in getattr(
            value, "__dict__", {}
        ):  # cached or compiled
            return ["wrapped", self.state(value.__wrapped__)]
        return None

    def _of_function(self, function: FunctionType) -> Any:
        if is_ours(function):
            return ["ours", function.__name__]
        self.is_built_in = False
        cells = [x.cell_contents for x in function.__closure__ or () if _is_filled(x)]
        if is_installed(function) and not cells:
            return ["installed", function.__module__, function.__qualname__]
        read = {} if is_installed(function) else dict(sorted(what_it_reads(function).items()))
        given = function.__defaults__, function.__kwdefaults__, vars(function)
        return ["function", *self._each(function.__code__, *given, cells, read)]

    def _of_class(self, kind: type) -> Any:
        if is_ours(kind):
            return ["ours", kind.__name__]
        self.is_built_in = False
        if is_installed(kind):
            return ["installed", kind.__module__.partition(".")[0], kind.__qualname__]
        members = {
            name: x
            for name, x in vars(kind).items()
            if not (name.startswith(_OF_EVERY_CLASS) or inspect.ismemberdescriptor(x))
            or name in ("__call__", "__init__", "__post_init__")
        }
        return ["class", kind.__name__, *self._each(kind.__bases__, members)]

    def _of_object(self, value: Any) -> Any:
        kind = type(value)
        if is_ours(kind) and hasattr(value, "saved_form"):
            return ["law", kind.__name__, self.state(value.saved_form())]
        if is_ours(kind) and (hasattr(value, "get_params") or is_dataclass(value)):
            return ["options", kind.__name__, self._options(value), self._learnt(value)]
        if is_ours(kind) or (not is_installed(kind) and hasattr(value, "__dict__")):
            own = {k: x for k, x in vars(value).items() if not _is_cache(kind, k)}
            slots = [x for base in kind.__mro__ for x in vars(base).get("__slots__", ())]
            own |= {name: getattr(value, name, None) for name in slots if name[:2] != "__"}
            items = [*value.items()] if isinstance(value, dict) else None
            items = [*value] if isinstance(value, list | tuple | set) else items
            return ["object", *self._each(kind, dict(sorted(own.items())), items)]
        self.is_built_in = False
        return ["pickled", *self._each(*_reduced(value))]

    def _options(self, value: Any) -> list[Any]:
        """Defaults are left out, so that an option added in a later release changes nothing."""
        defaults = inspect.signature(type(value)).parameters
        names = [x.name for x in fields(value)] if is_dataclass(value) else defaults
        given = {x: self.state(getattr(value, x)) for x in sorted(names) if x in defaults}
        return [(x, own) for x, own in given.items() if own != _Walk().state(defaults[x].default)]

    def _learnt(self, value: Any) -> list[Any]:
        """What a fit has set, and whatever a user has added to a measure or to constraints."""
        if is_dataclass(value):
            added = vars(value).keys() - {x.name for x in fields(value)}
            return self._each(*((x, vars(value)[x]) for x in sorted(added)))
        return self._each(*(vars(value).get(x) for x in ("distribution_", "weights_")))


def _is_filled(cell: Any) -> bool:
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False


def _is_cache(kind: type, name: str) -> bool:
    return isinstance(inspect.getattr_static(kind, name, None), cached_property)


def _reduced(value: Any) -> list[Any]:
    """What pickling would keep of an object."""
    reducer = copyreg.dispatch_table.get(type(value), lambda x: x.__reduce_ex__(4))
    try:
        parts = reducer(value)
    except Exception as error:  # whatever a class raises to say that it cannot be pickled
        raise _UnknownStateError(type(value).__name__) from error
    if isinstance(parts, str):
        return [type(value), parts]
    return [[*x] if isinstance(x, Iterator) else x for x in parts]
