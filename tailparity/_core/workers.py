"""Processes that hand on their results in order, as they finish."""

from joblib import Parallel

from tailparity._core.errors import InputError


def workers(n_jobs: int) -> Parallel:
    """On the backend that the caller has given joblib. Dask's uses its cluster even for one."""
    try:
        return Parallel(n_jobs, return_as="generator", batch_size=1, max_nbytes=None)
    except ValueError as error:
        raise InputError(
            f"joblib cannot hand on results as they finish ({error}). Use its default backend, "
            "loky, or threading or dask."
        ) from None
