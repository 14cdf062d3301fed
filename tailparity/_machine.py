"""Compilation and BLAS threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the thread pools are counted)
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

_SMALL_PROBLEM = 1000  # assets


def compiled(function: Function) -> Function:
    """Compile a function on first use, and keep the result on disk where that is possible.

    Numba's cache watches one source file, so a compiled function may call only the compiled
    functions of its own module.
    """
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, "fastmath": {"contract"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable
        return cast(Function, numba.njit(**options)(function))


@cache
def _blas_pools() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _SharedLimit:
    """The limit holds for the whole process: the first thread in sets it, the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_blas_pools().limit(limits=1))
            self._holders += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.close()


_ONE_THREAD = _SharedLimit()


@contextmanager
def threads_for(n_assets: int) -> Iterator[None]:
    """Run a small problem on one BLAS thread, since NumPy's and SciPy's pools fight over it."""
    with _ONE_THREAD if n_assets <= _SMALL_PROBLEM else ExitStack():
        yield
