"""Bytes from a file, within a limit."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from tailparity._core import limits
from tailparity._core.errors import InputError

_GZIP = b"\x1f\x8b"


@contextmanager
def naming_the_file(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put its name before any error about its contents."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Decompressed, if they are gzipped."""
    try:
        if path == "-":
            content = sys.stdin.buffer.read(limits.FILE_BYTES + 1)
        else:
            with open(path, "rb") as file:
                content = file.read(limits.FILE_BYTES + 1)
        if content.startswith(_GZIP):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be read ({reason}). Check its name.") from None
    require_size(len(content))
    return content


def opened(path: str | os.PathLike[str]) -> BinaryIO:
    """The same as a stream that can go back. A plain file is not loaded whole."""
    with suppress(OSError):  # reading will say why
        if path != "-" and os.path.isfile(path):
            require_size(os.path.getsize(path))
            with open(path, "rb") as file:
                is_packed = file.read(2) == _GZIP
            if not is_packed:
                return open(path, "rb")
    return io.BytesIO(read_bytes(path))


def require_size(n_bytes: int) -> None:
    """Refuse a file that is too large."""
    if n_bytes > limits.FILE_BYTES:
        most = limits.FILE_BYTES // 10**6
        raise InputError(f"It holds more than {most} MB, unpacked. Split it, or drop columns.")
