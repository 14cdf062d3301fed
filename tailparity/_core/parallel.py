"""How many BLAS threads a problem gets, and pools of worker processes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the thread pools are counted)
from threadpoolctl import ThreadpoolController

from tailparity._core.errors import InputError

if TYPE_CHECKING:
    from joblib import Parallel

_MAX_ASSETS_ON_ONE_THREAD = 1000
_THREAD_LIMIT_LOCK = threading.Lock()


@cache
def _blas_pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def threads_for(n_assets: int) -> Iterator[None]:
    """Run a small problem on one BLAS thread, since NumPy's and SciPy's pools fight over it.

    The limit is global, so only one caller at a time sets and lifts it. Overlapping callers would
    restore each other's limit, and leave it in force.
    """
    if n_assets > _MAX_ASSETS_ON_ONE_THREAD or not _THREAD_LIMIT_LOCK.acquire(blocking=False):
        yield
        return
    try:
        with _blas_pools().limit(limits=1):
            yield
    finally:
        _THREAD_LIMIT_LOCK.release()


def worker_pool(n_jobs: int) -> "Parallel":
    """Return a joblib pool that yields its results in order, each as soon as it is ready.

    It uses the backend that the caller has configured. Dask's uses its cluster even for one job.
    """
    from joblib import Parallel

    try:
        return Parallel(n_jobs, return_as="generator", batch_size=1, max_nbytes=None)
    except ValueError as error:
        raise InputError(
            f"joblib cannot hand on results as they finish ({error}). Use its default backend, "
            "loky, or threading or dask."
        ) from None
