"""The SQLite file of a risk history: its schema, and transactions that lose nothing.

SQLite's rollback journal makes a transaction whole or void, also if the process is killed or the
disk is full, and its lock lets runs take turns. Nothing is ever deleted: a run that is replaced
keeps its rows.
"""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from tailparity._core.errors import InputError

FORMAT = 1
_APPLICATION_ID = b"TPRH"  # at byte 68 of the file
_HEADER_BYTES = 72
_PATIENCE = 120  # seconds for which a run waits for another's transaction
# Closing any handle of a file drops all of the process's locks on it, so threads take turns.
_THREAD_LOCK = threading.RLock()

_SCHEMA = """
CREATE TABLE runs (
    run INTEGER PRIMARY KEY,
    fund TEXT NOT NULL,
    date TEXT NOT NULL,
    recorded TEXT NOT NULL,
    replaced TEXT,
    backfilled INTEGER NOT NULL,
    currency TEXT,
    value REAL NOT NULL,
    level REAL NOT NULL,
    var REAL NOT NULL,
    es REAL NOT NULL,
    model TEXT NOT NULL,
    audit TEXT NOT NULL,
    warnings TEXT NOT NULL
);
CREATE UNIQUE INDEX current_runs ON runs (fund, date) WHERE replaced IS NULL;
CREATE TABLE states (run INTEGER PRIMARY KEY REFERENCES runs, book BLOB NOT NULL, risk BLOB);
CREATE TABLE risk (run INTEGER REFERENCES runs, level REAL, horizon INTEGER, var REAL, es REAL);
CREATE TABLE positions (
    run INTEGER REFERENCES runs, asset TEXT, "group" TEXT, kind TEXT,
    value REAL, exposure REAL, contribution REAL
);
CREATE INDEX positions_by_run ON positions (run);
CREATE TABLE limits (
    run INTEGER REFERENCES runs, "limit" TEXT, subject TEXT,
    figure REAL, bound REAL, utilization REAL, status TEXT
);
CREATE TABLE changes (run INTEGER REFERENCES runs, since TEXT, cause TEXT, amount REAL);
CREATE TABLE scenarios (run INTEGER REFERENCES runs, scenario TEXT, gain REAL);
CREATE TABLE outcomes (
    run INTEGER PRIMARY KEY REFERENCES runs, next_date TEXT NOT NULL, held_pnl REAL, note TEXT
);
CREATE TABLE actual_pnl (
    run INTEGER REFERENCES runs, fund TEXT NOT NULL, date TEXT NOT NULL, pnl REAL NOT NULL
)
"""


def _is_started(path: Path) -> bool:
    """Tell whether a history exists. Any other file is refused before SQLite could touch it."""
    if not path.exists():
        if not path.parent.is_dir():
            raise InputError(f"The folder of {path} does not exist. Make it, or use another.")
        return False
    if not path.is_file():
        raise InputError(f"{path} is a folder, a pipe or a device. Give the name of a file.")
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    is_ours = header.startswith(b"SQLite format 3\0") and header.endswith(_APPLICATION_ID)
    if header and not is_ours:
        raise InputError(
            f"{path} exists, and is no risk history. It was not changed. Use another name."
        )
    return bool(header)


def _read_format(database: sqlite3.Connection, path: Path) -> int:
    """Return the file's format, which is 0 until its tables are made."""
    (number,) = database.execute("PRAGMA user_version").fetchone()
    if number > FORMAT:
        raise InputError(
            f"{path} is a risk history of format {number}, and this version reads up to {FORMAT}. "
            "It was not changed. Upgrade tailparity."
        )
    return int(number)


def _make_tables(database: sqlite3.Connection) -> None:
    database.execute(f"PRAGMA application_id = {int.from_bytes(_APPLICATION_ID)}")
    database.execute(f"PRAGMA user_version = {FORMAT}")
    for statement in _SCHEMA.split(";"):
        database.execute(statement)


def _connect(path: Path | str) -> closing[sqlite3.Connection]:
    """Open a database. Closing it undoes any transaction that was not committed."""
    return closing(sqlite3.connect(path, timeout=_PATIENCE, isolation_level=None))


@contextmanager
def _explain_errors(path: Path, verb: str) -> Iterator[None]:
    try:
        with _THREAD_LOCK:
            yield
    except (sqlite3.Error, OSError) as error:
        name = getattr(error, "sqlite_errorname", "")
        remedy = "Check the room on its disk, and that the file and its folder may be written."
        if name.startswith("SQLITE_BUSY"):
            remedy = "Another program holds it. Close that, and run again."
        elif name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
            remedy = "It is damaged. Restore a backup, or use another name."
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"The history {path} cannot be {verb} ({reason}), and is as it was. {remedy}"
        ) from None


@contextmanager
def read_transaction(path: Path) -> Iterator[sqlite3.Connection]:
    """Give one consistent view of a history. One that does not exist yet is empty, and not made."""
    with _explain_errors(path, "read"):
        if _is_started(path):
            with _connect(path.absolute()) as database:
                database.execute("BEGIN")
                if _read_format(database, path):
                    yield database
                    return
        with _connect(":memory:") as database:
            _make_tables(database)
            yield database


@contextmanager
def write_transaction(path: Path) -> Iterator[sqlite3.Connection]:
    """Give a history whose changes are kept only if the block succeeds. It is made if need be."""
    with _explain_errors(path, "written"):
        _is_started(path)
        with _connect(path.absolute()) as database:
            database.execute("PRAGMA synchronous = FULL")
            database.execute("BEGIN IMMEDIATE")
            if not _read_format(database, path):
                # In a small transaction of their own, so that the header is written first.
                _make_tables(database)
                database.execute("COMMIT")
                database.execute("BEGIN IMMEDIATE")
            yield database
            database.execute("COMMIT")
