"""Compilation and BLAS threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the thread pools are counted)
from threadpoolctl import ThreadpoolController

Function = TypeVar("Function", bound=Callable[..., Any])

_SMALL_PROBLEM = 1000  # assets
_LIMITING = threading.Lock()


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
