"""Tables that gain rows without being copied, and whose earlier versions stay as they were."""

import threading

import numpy as np

_MIN_SPARE_ROWS = 128
_CLAIM = threading.Lock()


class _Buffer(np.ndarray):
    """The memory behind the versions of a table. A row that has been written never changes."""

    n_written: int


def join_rows(old: np.ndarray, new: np.ndarray, first: int) -> np.ndarray:
    """Return the rows of `old` before the row `first`, followed by those of `new`.

    The result shares the memory of `old` if that is the longest version of its table, and `new`
    revises none of its rows. So neither may be written to.
    """
    n_old = len(old)
    shape = first + len(new), *old.shape[1:]
    buffer = old.base
    is_revised = old[first:].tobytes() != new[: n_old - first].tobytes()
    with _CLAIM:
        if is_revised or not (
            isinstance(buffer, _Buffer) and buffer.n_written == n_old and shape[0] <= len(buffer)
        ):
            capacity = shape[0] + max(shape[0] // 8, _MIN_SPARE_ROWS)
            buffer = _Buffer((capacity, *shape[1:]), old.dtype)
            buffer[:first] = old[:first]
            n_old = first
        buffer.n_written = shape[0]
    table: np.ndarray = np.ndarray(shape, old.dtype, buffer)
    table[n_old:] = new[n_old - first :]
    return table
