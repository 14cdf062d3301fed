"""Compilation and BLAS threads."""

import inspect
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the thread pools are counted)
from numba.core import caching
from numba.extending import is_jitted
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

_FunctionCache: Any = caching.FunctionCache
_SMALL_PROBLEM = 1000  # assets
_LIMITING = threading.Lock()
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "nogil": True,
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}


class _ForgivingCache(_FunctionCache):  # type: ignore[misc]
    """Files that a crash or a full disk has spoilt only cost another compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().save_overload(signature, result)


def compiled(function: Function, **options: Any) -> Function:
    """Compile a function on first use, and keep the result on disk where that is possible.

    Numba's cache watches one source file. The name under which a function is kept therefore holds
    a checksum of the other files whose compiled functions it can reach.
    """
    if others := _files_reached(function) - {inspect.getfile(function)}:
        sources = b"".join(Path(name).read_bytes() for name in sorted(others))
        function.__qualname__ += f"_{zlib.crc32(sources):x}"
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # no folder is writable
        vars(dispatcher)["_cache"] = _ForgivingCache(function)  # where cache=True puts Numba's own
    return cast(Function, dispatcher)


def in_place(function: Function) -> Function:
    """As `compiled`, for a function that makes no array, and so can be compiled sooner."""
    return compiled(function, _nrt=False)


def inner(function: Function, **changes: Any) -> Function:
    """Compile a function that only compiled code may call, which takes about half the time."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, **_OPTIONS, **changes}
    return cast(Function, numba.njit(**options)(function))


def summing(function: Function) -> Function:
    """As `inner`, but free to reorder its sums and products, so that they run in SIMD lanes."""
    return inner(function, fastmath={"contract", "reassoc"})


def _files_reached(function: Callable[..., Any]) -> set[str]:
    imported = {
        value.py_func.__module__: value.py_func
        for value in function.__globals__.values()
        if is_jitted(value) and value.py_func.__module__ != function.__module__
    }
    return {inspect.getfile(function)}.union(*map(_files_reached, imported.values()))


@cache
def _blas_pools() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def threads_for(n_assets: int) -> Iterator[None]:
    """Run a small problem on one BLAS thread, since NumPy's and SciPy's pools fight over it.

    The limit is global, so only one caller at a time sets and lifts it. Overlapping callers would
    restore each other's limit, and leave it in force.
    """
    if n_assets > _SMALL_PROBLEM or not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _blas_pools().limit(limits=1):
            yield
    finally:
        _LIMITING.release()
