"""Bytes from a file, within a limit."""

import gzip
import io
import os
import re
import shutil
import sys
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeAlias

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


_START = 1000  # bytes, within which a signature lies


class FileKind(NamedTuple):
    """It may replace a file that is empty or starts with its signature; without one, any file."""

    name: str
    signature: bytes | None


File: TypeAlias = tuple[Path, str | bytes, FileKind]


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be written ({reason}). Use another place.") from None


def require_replaceable(path: Path, kind: FileKind, *, make_folder: bool = False) -> Path:
    """The file that the path leads to, if one of this kind may be put there."""
    with _naming(path):
        if make_folder:
            path.parent.mkdir(parents=True, exist_ok=True)
        target = Path(os.path.realpath(path))
        if not (path.exists() or target.is_symlink()):
            target.parent.stat()
            return target
        if not path.is_file():
            raise InputError(f"{path} is a folder, a pipe or a device. Give the name of a file.")
        with path.open("r+b") as file:  # which a file that is read-only refuses
            start = file.read(_START)
    if start and kind.signature is not None and not re.match(kind.signature, start, re.DOTALL):
        raise InputError(f"{path} exists, and is no {kind.name}. Use another name.")
    return target


@contextmanager
def stage_files(files: Iterable[File]) -> Iterator[None]:
    """Write each beside its place. They take their places only if the block ends without error."""
    drafts: dict[Path, Path] = {}
    with ExitStack() as cleaning:
        for path, content, kind in files:
            target = require_replaceable(path, kind)
            drafts[target] = draft = target.with_name(f".tailparity-{uuid.uuid4().hex}")
            with _naming(path), draft.open("xb") as file:
                cleaning.callback(draft.unlink, missing_ok=True)
                if target.exists():
                    _keep_access(target, draft)
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        yield
        for target, draft in drafts.items():
            with _naming(target):
                os.replace(draft, target)


def _keep_access(old: Path, new: Path) -> None:
    with suppress(OSError, AttributeError):  # not everyone may give a file away, nor on Windows
        os.chown(new, old.stat().st_uid, old.stat().st_gid)
    shutil.copymode(old, new)


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would run this cell of a CSV file."""
    return text.startswith(("=", "+", "-", "@"))


def write_files(files: Iterable[File]) -> None:
    """All of them, or none."""
    with stage_files(files):
        pass
