"""Bytes in and out: read within a limit, and written whole or not at all."""

import gzip
import io
import os
import sys
import uuid
import zlib
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from tailparity._core import limits
from tailparity._core.errors import InputError

_GZIP = b"\x1f\x8b"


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


def require_replaceable(path: Path, first: bytes, what: str) -> None:
    """Refuse to write over a file of another kind, which does not start with this character."""
    with suppress(OSError):  # writing will say why
        if path.is_file():
            with path.open("rb") as file:
                if file.read(100).lstrip()[:1] not in (first, b""):
                    raise InputError(f"{path} exists, and is no {what}. Use another name.")


def write_atomically(path: Path, text: str, *, make_folder: bool = False) -> None:
    """Write beside the file, and then rename."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        if make_folder:
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_text(text, "utf-8")
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}). Use another place."
        ) from None
