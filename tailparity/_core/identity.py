"""A checksum of an object's whole state, which is the same in every process.

It decides whether two measures are equal, whether two strategies can share a fit, and whether a
checkpoint belongs to the run that wants to resume it. `_Describer` turns an object into nested
lists of text, and the checksum is the SHA-256 of their JSON. What is described depends on who wrote
the code:

- This package's functions and classes count by their names, and its objects by their options or
  their saved form, so that a checkpoint survives an upgrade.
- An installed library's code counts by its name, and its objects by what pickling would keep.
- A user's code counts with its bytecode and everything that it reads.

Stored checkpoints hold these checksums, so the description of an object must never change.
"""

import copyreg
import dis
import hashlib
import inspect
import json
import os
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Identity(NamedTuple):
    """The checksum of an object's state, or the reason why there is none."""

    checksum: str | None
    is_built_in: bool  # whether it has only plain data and this package's own names
    unknown: str = ""  # without a checksum: the type whose state cannot be read


def identify(value: object) -> Identity:
    """Return the checksum of everything that `value` holds and, for a user's code, reads."""
    describer = _Describer()
    try:
        text = json.dumps(describer.describe(value))
    except _UnknownStateError as error:
        return Identity(None, False, str(error))
    except RecursionError:
        return Identity(None, False, "structure that is nested too deeply")
    return Identity(hashlib.sha256(text.encode()).hexdigest(), describer.is_built_in)


def are_the_same(one: object, other: object) -> bool:
    """Return whether two objects have the same state, or False if that cannot be known."""
    if one is other:
        return True
    checksum = identify(one).checksum
    return checksum is not None and checksum == identify(other).checksum


# Describing an object

_BOOKKEEPING_PREFIXES = ("_abc_", "__", "_is_protocol")  # of entries in every class's dict
_SPECIAL_METHODS_THAT_COUNT = ("__call__", "__init__", "__post_init__")


class _UnknownStateError(Exception):
    """An object hides its state. The message is the name of its type."""


class _Describer:
    """A recursive walk that turns an object into lists and text, each list led by a tag."""

    def __init__(self) -> None:
        self.is_built_in = True
        self._ancestors: list[object] = []  # the objects being described, to notice a cycle

    def describe(self, value: Any) -> Any:
        """Return the description of any value."""
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or type(value) in (bool, str, bytes, complex):
            return repr(value)
        if type(value) in (int, float):
            return repr(int(value) if value % 1 == 0 else value)  # 1.0 is the same setting as 1
        for depth, ancestor in enumerate(self._ancestors):
            if ancestor is value:
                return ["again", depth]
        self._ancestors.append(value)
        try:
            return (
                self._describe_container(value)
                or self._describe_code(value)
                or self._describe_instance(value)
            )
        finally:
            self._ancestors.pop()

    def _describe_each(self, *values: Any) -> list[Any]:
        return list(map(self.describe, values))

    def _describe_container(self, value: Any) -> list[Any] | None:
        """Describe a table, an array or a built-in collection. Return None for anything else."""
        if isinstance(value, pd.Series | pd.DataFrame):
            return ["table", *self._describe_each(value.to_numpy(), *value.axes)]
        if isinstance(value, pd.Index):
            return ["labels", *map(str, value)]
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
            # NaN has many bit patterns, and the order of bytes differs between machines.
            cells = np.where(np.isnan(value), np.nan, value).astype("<f8")
            return ["array", value.shape, hashlib.sha256(cells.tobytes()).hexdigest()]
        if isinstance(value, np.ndarray):
            return ["array", self.describe(value.tolist())]
        if type(value) in (list, tuple):
            return ["list", *self._describe_each(*value)]
        if type(value) in (set, frozenset):
            return ["set", *sorted(map(json.dumps, self._describe_each(*value)))]
        if type(value) in (dict, MappingProxyType):
            return ["dict", *self._describe_each(*value.items())]
        return None

    def _describe_code(self, value: Any) -> list[Any] | None:
        """Describe a module, a class, a function or its wrapper. Return None for anything else."""
        if isinstance(value, ModuleType):
            return ["module", value.__name__]
        if isinstance(value, CodeType):
            return ["code", value.co_code.hex(), value.co_names, self.describe(value.co_consts)]
        if isinstance(value, MethodType):
            return ["method", *self._describe_each(value.__func__, value.__self__)]
        if type(value) is partial:
            keywords = sorted(value.keywords.items())
            return ["partial", *self._describe_each(value.func, value.args, keywords)]
        if isinstance(value, staticmethod | classmethod):
            return ["static", self.describe(value.__func__)]
        if isinstance(value, property):
            return ["property", self.describe(value.fget)]
        if isinstance(value, cached_property):
            return ["property", self.describe(value.func)]
        if isinstance(value, FunctionType):
            return self._describe_function(value)
        if isinstance(value, type):
            return self._describe_class(value)
        if callable(value) and "__wrapped__" in getattr(value, "__dict__", {}):
            return ["wrapped", self.describe(value.__wrapped__)]  # by lru_cache or by Numba
        return None

    def _describe_function(self, function: FunctionType) -> list[Any]:
        if _is_ours(function):
            return ["ours", function.__name__]
        self.is_built_in = False
        closure = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
        is_installed = _is_installed(function)
        if is_installed and not closure:
            return ["installed", function.__module__, function.__qualname__]
        inputs = {} if is_installed else dict(sorted(_external_inputs(function).items()))
        defaults = function.__defaults__, function.__kwdefaults__
        parts = function.__code__, *defaults, vars(function), closure, inputs
        return ["function", *self._describe_each(*parts)]

    def _describe_class(self, cls: type) -> list[Any]:
        if _is_ours(cls):
            return ["ours", cls.__name__]
        self.is_built_in = False
        if _is_installed(cls):
            return ["installed", cls.__module__.partition(".")[0], cls.__qualname__]
        members = {name: x for name, x in vars(cls).items() if _defines_behavior(name, x)}
        return ["class", cls.__name__, *self._describe_each(cls.__bases__, members)]

    def _describe_instance(self, value: Any) -> list[Any]:
        cls = type(value)
        is_ours = _is_ours(cls)
        if is_ours and hasattr(value, "saved_form"):
            return ["law", cls.__name__, self.describe(value.saved_form())]
        if is_ours and (hasattr(value, "get_params") or is_dataclass(value)):
            options = self._describe_options(value)
            return ["options", cls.__name__, options, self._describe_later_state(value)]
        if is_ours or (not _is_installed(cls) and hasattr(value, "__dict__")):
            return ["object", *self._describe_each(cls, _attributes(value), _items(value))]
        self.is_built_in = False
        return ["pickled", *self._describe_each(*_pickled_state(value))]

    def _describe_options(self, value: Any) -> list[Any]:
        """Describe the constructor's arguments, as (name, description).

        Those at their defaults are left out, so that a new option changes no old checksum.
        """
        parameters = inspect.signature(type(value)).parameters
        names = [field.name for field in fields(value)] if is_dataclass(value) else parameters
        options = []
        for name in sorted(name for name in names if name in parameters):
            description = self.describe(getattr(value, name))
            if description != _Describer().describe(parameters[name].default):
                options.append((name, description))
        return options

    def _describe_later_state(self, value: Any) -> list[Any]:
        """Describe what a fit has set on an estimator, or what a user has added to a dataclass."""
        attributes = vars(value)
        if is_dataclass(value):
            added = attributes.keys() - {field.name for field in fields(value)}
            return self._describe_each(*((name, attributes[name]) for name in sorted(added)))
        return self._describe_each(attributes.get("distribution_"), attributes.get("weights_"))


def _is_filled(cell: CellType) -> bool:
    """Return whether a closure's variable has been given a value."""
    try:
        return cell.cell_contents is not cell
    except ValueError:
        return False


def _defines_behavior(name: str, member: object) -> bool:
    """Return whether an entry in a class's dict is the author's, and not Python's bookkeeping."""
    if name in _SPECIAL_METHODS_THAT_COUNT:
        return True
    return not name.startswith(_BOOKKEEPING_PREFIXES) and not inspect.ismemberdescriptor(member)


def _attributes(value: object) -> dict[str, Any]:
    """Return an instance's attributes and slots, sorted by name, without its cached properties."""
    cls = type(value)
    attributes = {
        name: attribute
        for name, attribute in vars(value).items()
        if not isinstance(inspect.getattr_static(cls, name, None), cached_property)
    }
    for base in cls.__mro__:
        for name in vars(base).get("__slots__", ()):
            if not name.startswith("__"):
                attributes[name] = getattr(value, name, None)
    return dict(sorted(attributes.items()))


def _items(value: object) -> list[Any] | None:
    """Return the contents of an instance whose class derives from a built-in collection."""
    if isinstance(value, dict):
        return list(value.items())
    return list(value) if isinstance(value, list | tuple | set) else None


def _pickled_state(value: object) -> list[Any]:
    """Return what pickling would keep of an object."""
    reducer = copyreg.dispatch_table.get(type(value), lambda x: x.__reduce_ex__(4))
    try:
        parts = reducer(value)
    except Exception as error:  # whatever a class raises to say that it cannot be pickled
        raise _UnknownStateError(type(value).__name__) from error
    if isinstance(parts, str):
        return [type(value), parts]
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


# Who wrote a function, class or module

_LIBRARY_FOLDERS = {Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")}
_CLASS_FACTORIES = ("abc", "types")  # a class that is made at run time may name these as its module


def _module_name(definition: Any) -> str:
    """Return the name of the module in which a function, class or module was written."""
    if isinstance(definition, FunctionType):
        # A decorator copies __module__ from the function that it wraps, but not the globals.
        return str(definition.__globals__.get("__name__"))
    name = definition.__name__ if isinstance(definition, ModuleType) else definition.__module__
    return name if isinstance(name, str) else "builtins"


def _is_ours(definition: Any) -> bool:
    """Return whether a function, class or module is this package's."""
    return _module_name(definition).partition(".")[0] == "tailparity"


def _is_installed(definition: Any) -> bool:
    """Return whether a function, class or module is Python's or an installed library's."""
    name = _module_name(definition)
    if isinstance(definition, type) and name in _CLASS_FACTORIES:
        return getattr(sys.modules[name], definition.__name__, None) is definition
    file = getattr(sys.modules.get(name), "__file__", None)
    if file is None:
        return name in sys.stdlib_module_names or name.startswith("_cython")
    return name != "__main__" and _is_in_a_library(file)


def _is_in_a_library(file: str) -> bool:
    return any(Path(file).is_relative_to(folder) for folder in _LIBRARY_FOLDERS)


# What a user's function reads from outside itself

_LOOKUPS_BY_TEXT = {"globals", "eval", "query"}  # which reach a variable through its name in text
_ENVIRONMENT_READERS = {"environ", "getenv"}


def _external_inputs(function: FunctionType) -> dict[str, Any]:
    """Return, by name, the values outside a function on which its result may depend.

    Its bytecode shows them: the globals that it reads, what it takes from the user's own modules,
    and the environment variables that it names.
    """
    codes = list(_nested_code(function.__code__))
    instructions = [step for code in codes for step in dis.get_instructions(code)]
    names = {name for code in codes for name in code.co_names}  # of globals and of attributes
    words = _words_in_strings(instructions)

    read = _operands(instructions, "LOAD_GLOBAL")
    if names & _LOOKUPS_BY_TEXT:
        read |= words
    read -= _globals_written(instructions)
    inputs = {name: function.__globals__[name] for name in read if name in function.__globals__}
    inputs |= _user_modules_imported(instructions)
    modules = [value for value in inputs.values() if isinstance(value, ModuleType)]
    inputs |= _user_module_members(modules, names)

    # The whole environment differs from run to run. Only the variables that are named count.
    inputs = {name: value for name, value in inputs.items() if value is not os.environ}
    if names & _ENVIRONMENT_READERS:
        inputs |= {f"${word}": os.environ[word] for word in words if word in os.environ}
    return inputs


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def _operands(instructions: list[dis.Instruction], opname: str) -> set[str]:
    """Return the names and strings that the instructions of one kind act on."""
    operands = (step.argval for step in instructions if step.opname == opname)
    return {operand for operand in operands if isinstance(operand, str)}


def _words_in_strings(instructions: list[dis.Instruction]) -> set[str]:
    return set(re.findall(r"\w+", " ".join(_operands(instructions, "LOAD_CONST"))))


def _globals_written(instructions: list[dis.Instruction]) -> set[str]:
    """Return the names assigned or appended to. A count or a log of calls is output, not input."""
    appended_to = {
        step.argval
        for step, following in pairwise(instructions)
        if following.argrepr.endswith("append")
    }
    return _operands(instructions, "STORE_GLOBAL") | appended_to


def _user_modules_imported(instructions: list[dis.Instruction]) -> dict[str, ModuleType]:
    """Import and return the user's own modules that a function imports in its body."""
    modules = {}
    for name in _operands(instructions, "IMPORT_NAME"):
        with suppress(ImportError, ValueError):  # the function would fail in the same way
            spec = find_spec(name.partition(".")[0])
            if spec and spec.has_location and not _is_in_a_library(str(spec.origin)):
                modules[f"import {name}"] = import_module(name)
    return modules


def _user_module_members(modules: list[ModuleType], names: set[str]) -> dict[str, Any]:
    """Return the members with these names in the user's own modules, and in their submodules."""
    members = {}
    queue = list(modules)
    for module in queue:  # which grows as submodules are found
        if _is_ours(module) or _is_installed(module):
            continue
        for name in names & vars(module).keys():
            member = vars(module)[name]
            members[f"{module.__name__}.{name}"] = member
            if isinstance(member, ModuleType) and member not in queue:
                queue.append(member)
    return members
