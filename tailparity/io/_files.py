"""Reading a file's bytes within a limit, and writing files atomically.

All of the package's files are written here: whole or not at all, and never over a file of another
kind, such as the user's prices.
"""

import errno
import gzip
import hashlib
import io
import os
import re
import shutil
import sys
import tempfile
import unicodedata
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from itertools import combinations
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeAlias

from tailparity._core import limits
from tailparity._core.errors import InputError

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_DIGESTS: ContextVar[dict[str, str] | None] = ContextVar("digests", default=None)
_LOCK_FILE = ".tailparity-lock"
_GZIP_SIGNATURE = b"\x1f\x8b"
_SIGNATURE_BYTES = 1000  # at the start of a file, within which its kind must show


@contextmanager
def name_file_in_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's path before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return a file's bytes, decompressed if they are gzipped. The path "-" is standard input."""
    try:
        if path == "-":
            content = sys.stdin.buffer.read(limits.FILE_BYTES + 1)
        else:
            with open(path, "rb") as file:
                content = file.read(limits.FILE_BYTES + 1)
        _note_digest(path, io.BytesIO(content))
        if content.startswith(_GZIP_SIGNATURE):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be read ({reason}). Check its name.") from None
    require_size(len(content))
    return content


def open_seekable(path: str | os.PathLike[str]) -> BinaryIO:
    """Return the bytes of `read_bytes` as a seekable stream. A plain file is not loaded whole."""
    with suppress(OSError):  # read_bytes will report it
        if path != "-" and os.path.isfile(path):
            require_size(os.path.getsize(path))
            with open(path, "rb") as file:
                is_gzipped = file.read(2) == _GZIP_SIGNATURE
            if not is_gzipped:
                stream = open(path, "rb")  # noqa: SIM115
                _note_digest(path, stream)
                return stream
    return io.BytesIO(read_bytes(path))


@contextmanager
def record_digests() -> Iterator[dict[str, str]]:
    """Give a dict that gets the SHA-256 of each file that is read, as it was when it was read."""
    digests: dict[str, str] = {}
    token = _DIGESTS.set(digests)
    try:
        yield digests
    finally:
        _DIGESTS.reset(token)


def _note_digest(path: str | os.PathLike[str], stream: io.BytesIO | io.BufferedReader) -> None:
    digests = _DIGESTS.get()
    if digests is not None and os.fspath(path) not in digests:
        digests[os.fspath(path)] = hashlib.file_digest(stream, "sha256").hexdigest()
        stream.seek(0)


def digest_files(paths: Iterable[str | os.PathLike[str]]) -> dict[str, str]:
    """Return the SHA-256 of each file, by its name."""
    with record_digests() as digests:
        for path in paths:
            with name_file_in_errors(path):
                open_seekable(path).close()
    return digests


def require_size(n_bytes: int) -> None:
    """Refuse a file that unpacks to more bytes than the limit."""
    if n_bytes > limits.FILE_BYTES:
        megabytes = limits.FILE_BYTES // 10**6
        raise InputError(f"It holds more than {megabytes} MB, unpacked. Split it, or drop columns.")


class FileKind(NamedTuple):
    """A kind of file that the package writes, such as a saved law or a report.

    It may replace a file that is empty, or whose start matches the regular expression `signature`.
    Without a signature it may replace any file.
    """

    name: str
    signature: bytes | None


File: TypeAlias = tuple[Path, str | bytes, FileKind]  # where to write, the content, and its kind


def write_files(files: Iterable[File]) -> None:
    """Write all of the files, or none."""
    with stage_files(files):
        pass


@contextmanager
def stage_files(files: Iterable[File]) -> Iterator[None]:
    """Write a draft beside each path, and move the drafts into place if the block succeeds."""
    drafts: dict[Path, Path] = {}
    with ExitStack() as cleanup:
        for path, content, kind in files:
            target = require_replaceable(path, kind)
            draft = target.with_name(f".tailparity-{uuid.uuid4().hex}")
            drafts[target] = draft
            with _explain_write_errors(path), draft.open("xb") as file:
                cleanup.callback(draft.unlink, missing_ok=True)
                if target.exists():
                    _copy_owner_and_mode(target, draft)
                file.write(content.encode() if isinstance(content, str) else content)
                _sync(file)
        yield
        for target, draft in drafts.items():
            with _explain_write_errors(target):
                os.replace(draft, target)


def require_replaceable(path: Path, kind: FileKind, *, make_folder: bool = False) -> Path:
    """Return the path with its links resolved, if a file of this kind may be written there."""
    with _explain_write_errors(path):
        if make_folder:
            path.parent.mkdir(parents=True, exist_ok=True)
        target = Path(os.path.realpath(path))
        if not (path.exists() or target.is_symlink()):
            target.parent.stat()  # fails if the folder is missing
            return target
        if not path.is_file():
            raise InputError(f"{path} is a folder, a pipe or a device. Give the name of a file.")
        with path.open("r+b") as file:  # fails if the file is read-only
            start = file.read(_SIGNATURE_BYTES)
    if start and kind.signature is not None and not re.match(kind.signature, start, re.DOTALL):
        raise InputError(f"{path} exists, and is no {kind.name}. Use another name.")
    return target


@contextmanager
def _explain_write_errors(path: Path) -> Iterator[None]:
    """Turn the system's errors into an `InputError` that names the path."""
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be written ({reason}). Use another place.") from None


def _copy_owner_and_mode(source: Path, destination: Path) -> None:
    with suppress(OSError, AttributeError):  # chown needs privileges, and Windows lacks it
        os.chown(destination, source.stat().st_uid, source.stat().st_gid)
    with suppress(OSError):  # a network share may fix the modes of all files
        shutil.copymode(source, destination)


def _sync(file: BinaryIO) -> None:
    """Write a file through to the disk, unless its file system has no such operation."""
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise


def require_distinct(targets: list[Path]) -> None:
    """Refuse two outputs that are one file, as A.html and a.html are on macOS and Windows."""
    for first, second in combinations(targets, 2):
        folded = {unicodedata.normalize("NFC", str(x)).casefold() for x in (first, second)}
        if first == second or (len(folded) == 1 and _ignores_case(first.parent)):
            raise InputError(f"Two outputs both name {first}. Give each a file of its own.")


def _ignores_case(folder: Path) -> bool:
    """Return whether a file that is made in this folder is found under its name in capitals."""
    with (
        _explain_write_errors(folder),
        tempfile.NamedTemporaryFile(prefix=".tailparity-", dir=folder) as probe,
    ):
        return (folder / Path(probe.name).name.upper()).exists()


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Hold a folder for one run, and refuse it if another run holds it.

    The system releases the lock of a process that is killed. A folder that is read-only, or on a
    file system without locks, is used unlocked.
    """
    path = folder / _LOCK_FILE
    try:
        file = path.open("ab")
    except OSError:
        yield
        return
    with file:
        if not _acquire_lock(file, path):
            raise InputError(f"Another run is using {folder}. Wait for it, or use another folder.")
        try:
            yield
        finally:
            if sys.platform == "win32":  # which deletes no open file
                file.close()
            with suppress(OSError):
                path.unlink()


def _acquire_lock(file: BinaryIO, path: Path) -> bool:
    """Lock an open file until it is closed. Return False if another holds it, or just did."""
    try:
        if sys.platform == "win32":
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except (BlockingIOError, PermissionError, FileNotFoundError):
        return False
    except OSError:  # the file system has no locks
        return True


def is_formula(text: str) -> bool:
    """Return whether a spreadsheet would run this cell of a CSV file, as it would "=1+1"."""
    return text.startswith(("=", "+", "-", "@"))
