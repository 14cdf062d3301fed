"""Decorators that compile numerical loops with Numba.

`compiled` and `in_place` are for functions that Python calls, and cache their machine code on
disk. `inner` and `inner_simd` are for functions that only compiled code calls.

This is the only module that may touch Numba's internals, and it can do without each. If a
release of Numba moves or changes one, compilation takes longer or is repeated in every process,
and the results are the same.
"""

import inspect
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile a function on first use, and cache the result on disk where that is possible."""
    return _jit_with_cache(function, _options())


def in_place(function: Function) -> Function:
    """Compile and cache a function that allocates no array, leaving out Numba's memory manager."""
    return _jit_with_cache(function, _options(_nrt=False))


def inner(function: Function) -> Function:
    """Compile a function that only compiled code may call, which takes about half the time."""
    return _jit(function, _options(no_cpython_wrapper=True))


def inner_simd(function: Function) -> Function:
    """Compile an `inner` function that may reorder its sums and products to use SIMD lanes."""
    options = _options(no_cpython_wrapper=True) | {"fastmath": {"contract", "reassoc"}}
    return _jit(function, options)


def _options(**shortcuts: bool) -> dict[str, Any]:
    """Return our options for `numba.njit`, with those of the `shortcuts` that Numba knows.

    The shortcuts are undocumented options that only save time. Numba would refuse an unknown one
    at the function's first call.
    """
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, "fastmath": {"contract"}}
    shortcuts["no_cfunc_wrapper"] = True
    with suppress(ImportError):
        from numba.core.cpu import CPUTargetOptions

        options |= {name: x for name, x in shortcuts.items() if hasattr(CPUTargetOptions, name)}
    return options


def _jit(function: Function, options: dict[str, Any]) -> Function:
    return cast(Function, numba.njit(**options)(function))


def _jit_with_cache(function: Function, options: dict[str, Any]) -> Function:
    """Return the function's dispatcher with a safe cache on disk, or failing that with none."""
    try:
        name = _add_checksum_to_name(function)
        dispatcher = _jit(function, options | {"cache": True})
        cache = vars(dispatcher)["_cache"]
        vars(dispatcher)["_cache"] = _FailSafeCache(cache)
        # A cache that ignored the checksum in the name could hand back outdated code.
        is_keyed_by_name = name in vars(cache)["_impl"].filename_base
    except Exception:  # no folder is writable, or Numba's cache is not the one that we know
        return _jit(function, options)
    return dispatcher if is_keyed_by_name else _jit(function, options)


def _add_checksum_to_name(function: Callable[..., Any]) -> str:
    """Rename a function so that its cached code is dropped when a function that it calls changes.

    Numba's cache watches only the function's own source file, but it names its files after the
    function. So the name gets a checksum of the other files. Returns the name's last part.

    Only files with compiled functions count, so pass another file's constants as arguments.
    """
    other_files = _reachable_files(function) - {inspect.getfile(function)}
    if other_files:
        sources = b"".join(Path(file).read_bytes() for file in sorted(other_files))
        function.__qualname__ += f"_{zlib.crc32(sources):x}"
    return function.__qualname__.rpartition(".")[2]


def _reachable_files(function: Callable[..., Any]) -> set[str]:
    """Return a function's source file, and those of all compiled functions that it could call."""
    imported_by_module = {
        value.py_func.__module__: value.py_func
        for value in function.__globals__.values()
        if is_jitted(value) and value.py_func.__module__ != function.__module__
    }
    files = {inspect.getfile(function)}
    for imported in imported_by_module.values():
        files |= _reachable_files(imported)
    return files


class _FailSafeCache:
    """Numba's cache of one function, in which any failure only costs another compilation.

    Numba's own raises an error on a full disk, and on a file that a crash has cut short.
    """

    def __init__(self, cache: Any) -> None:
        self._numba_cache = cache
        self._load = cache.load_overload
        self._save = cache.save_overload

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        """Return the cached machine code, or None to have Numba compile it."""
        try:
            return self._load(*args, **kwargs)
        except Exception:  # unpickling can raise anything
            with suppress(Exception):
                self._numba_cache.flush()
            return None

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        """Write machine code to disk, if that is possible."""
        with suppress(Exception):
            self._save(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._numba_cache, name)


@contextmanager
def on_compilation(callback: Callable[[], None]) -> Iterator[None]:
    """Call `callback` whenever Numba starts to compile a function, if Numba lets us listen."""
    listening = ExitStack()
    with suppress(Exception):
        listening.enter_context(_compilation_listener(callback))
    try:
        yield
    finally:
        with suppress(Exception):
            listening.close()


def _compilation_listener(callback: Callable[[], None]) -> Any:
    """Return a context in which Numba's events of compilation go to `callback`."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, *_: Any, **__: Any) -> None:
            callback()

        def on_end(self, *_: Any, **__: Any) -> None:
            pass

    install: Any = event.install_listener
    return install("numba:compile", Listener())
