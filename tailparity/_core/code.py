"""Whose code something is, and what a function reads from outside itself."""

import dis
import os
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

_LIBRARIES = {Path(sysconfig.get_path(x)) for x in ("stdlib", "purelib", "platlib")}
_MAKERS = "abc", "types"  # a class that is made at run time may claim to be theirs


def _module_of(definition: Any) -> str:
    """A wrapper takes the name of what it wraps, so a function's globals say where it is from."""
    if isinstance(definition, FunctionType):
        return str(definition.__globals__.get("__name__"))
    name = definition.__name__ if isinstance(definition, ModuleType) else definition.__module__
    return name if isinstance(name, str) else "builtins"


def is_ours(definition: Any) -> bool:
    """Whether a function, class or module is this package's."""
    return _module_of(definition).partition(".")[0] == "tailparity"


def is_installed(definition: Any) -> bool:
    """Whether it is Python's or a library's, and not a user's own."""
    name = _module_of(definition)
    if isinstance(definition, type) and name in _MAKERS:
        return getattr(sys.modules[name], definition.__name__, None) is definition
    file = getattr(sys.modules.get(name), "__file__", None)
    if file is None:
        return name in sys.stdlib_module_names or name.startswith("_cython")
    return name != "__main__" and _is_in_a_library(file)


def _is_in_a_library(file: str) -> bool:
    return any(map(Path(file).is_relative_to, _LIBRARIES))


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in (x for x in code.co_consts if isinstance(x, CodeType)):
        yield from _codes(inner)


def what_it_reads(function: FunctionType) -> dict[str, Any]:
    """Globals, what it takes from a user's modules, and the environment's variables that it names.

    Globals that it writes, such as a count or a list of its calls, are its output.
    """
    steps = [x for code in _codes(function.__code__) for x in dis.get_instructions(code)]
    names = {name for code in _codes(function.__code__) for name in code.co_names}
    texts = [x.argval for x in steps if x.opname == "LOAD_CONST" and isinstance(x.argval, str)]
    words = {*re.findall(r"\w+", " ".join(texts))}
    read = {x.argval for x in steps if x.opname == "LOAD_GLOBAL"}
    read |= words if names & {"globals", "eval", "query"} else set()
    read -= {x.argval for x in steps if x.opname == "STORE_GLOBAL"}
    read -= {x.argval for x, then in pairwise(steps) if then.argrepr.endswith("append")}
    found = {x: function.__globals__[x] for x in read if x in function.__globals__}
    for name in {x.argval for x in steps if x.opname == "IMPORT_NAME"}:
        with suppress(ImportError, ValueError):  # the function would fail in the same way
            spec = find_spec(name.partition(".")[0])
            if spec and spec.has_location and not _is_in_a_library(str(spec.origin)):
                found[f"import {name}"] = import_module(name)
    modules = [x for x in found.values() if isinstance(x, ModuleType)]
    for module in modules:
        if not (is_ours(module) or is_installed(module)):
            own = {f"{module.__name__}.{x}": vars(module)[x] for x in names & vars(module).keys()}
            modules += [x for x in own.values() if isinstance(x, ModuleType) and x not in modules]
            found |= own
    found = {name: x for name, x in found.items() if x is not os.environ}
    if names & {"environ", "getenv"}:
        found |= {f"${x}": os.environ[x] for x in words if x in os.environ}
    return found
