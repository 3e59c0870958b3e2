"""The SQLite file: creating it, refusing what is not ours, and transactions."""

import os
import sqlite3
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

from pplsbo_ppl.store.place import Follower

FILE_NAME = "study.sqlite"
FORMAT = 1
APPLICATION_ID = int.from_bytes(b"PPLS")
LONGEST_WAIT = 600.0  # seconds, for a lock that another process holds

_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE study (key TEXT PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL);
CREATE TABLE cache (key TEXT PRIMARY KEY, value TEXT NOT NULL, checksum INTEGER NOT NULL);
CREATE TABLE trials (
    id INTEGER PRIMARY KEY,
    state TEXT NOT NULL,
    origin TEXT NOT NULL,
    params TEXT NOT NULL,
    outputs TEXT NOT NULL,
    error TEXT,
    excluded INTEGER NOT NULL,
    holder TEXT,
    diagnostics TEXT NOT NULL,
    created REAL NOT NULL,
    finished REAL,
    revision INTEGER NOT NULL,
    checksum INTEGER NOT NULL
);
CREATE INDEX trials_by_revision ON trials (revision);
"""


class Damaged(ValueError):
    """The file holds something that was never written to it."""


class Database:
    """A study's file, or with no folder a database in memory. Safe across threads and processes.

    A file is open only during a transaction, so a fork inherits no lock and a deleted study is
    noticed.
    """

    _followers: tuple[Follower, ...] = ()

    def __init__(self, folder: Path | None, create: bool) -> None:
        self.file = None if folder is None else folder / FILE_NAME
        self._lock = threading.RLock()
        self._memory = _blank() if self.file is None else None
        if self.file is not None:
            if create and not self.file.exists():
                _create(self.file)
            with self.transaction() as connection:
                if (fault := connection.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                    raise Damaged(" ".join(fault.split()))

    @property
    def folder(self) -> Path | None:
        """Where the file is now."""
        if self.file is not None and self._followers:
            with self._lock:
                for follower in self._followers[:1]:
                    self.file = follower.locate(self.file.parent) / FILE_NAME
        return None if self.file is None else self.file.parent

    def detach(self) -> None:
        """Go on with a copy in memory, so that the file stays as it is."""
        if self._memory is None:
            with self.transaction() as connection:
                copy = _blank()
                copy.deserialize(connection.serialize())
            self._memory = copy

    @contextmanager
    def following(self) -> Iterator[None]:
        """Keep to the same folder meanwhile, whatever it is renamed to."""
        if (folder := self.folder) is None:
            yield
            return
        with closing(Follower(folder)) as follower:
            with self._lock:
                self._followers += (follower,)
            try:
                yield
            finally:
                with self._lock:
                    self._followers = tuple(f for f in self._followers if f is not follower)

    @contextmanager
    def transaction(self, write: bool = False) -> Iterator[sqlite3.Connection]:
        """Commit, to the disk itself, on leaving; after an error nothing has changed."""
        try:
            with self._lock, self._connect() as connection:
                try:
                    self._begin(connection, write)
                    yield connection
                    connection.commit()
                finally:
                    connection.rollback()
        # SQLite quotes damaged bytes in its messages, which Python then fails to decode.
        except (sqlite3.DatabaseError, Damaged, UnicodeDecodeError) as error:
            raise self._explained(error) from error

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        if self._memory is not None:
            yield self._memory
            return
        folder = self.folder
        assert folder is not None
        if not (folder / FILE_NAME).is_file():
            raise FileNotFoundError(f"There is no study in {folder}: no {FILE_NAME}.")
        address = f"{as_uri(folder / FILE_NAME)}?mode=rw"
        with closing(sqlite3.connect(address, uri=True, timeout=1, isolation_level=None)) as opened:
            opened.text_factory = lambda data: data.decode(errors="replace")
            yield opened

    def _begin(self, connection: sqlite3.Connection, write: bool) -> None:
        deadline = time.monotonic() + LONGEST_WAIT
        while True:  # waiting here and not inside SQLite lets Ctrl-C through
            try:
                if write:
                    connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute("BEGIN EXCLUSIVE" if write else "BEGIN")
                (version,) = connection.execute("PRAGMA user_version").fetchone()
                break
            except sqlite3.OperationalError as error:
                connection.rollback()
                if _code(error) != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise
        if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise Damaged("it is empty, or another program's database")
        if version > FORMAT:
            raise ValueError(
                f"{self.file} is in format {version}, which is newer than the format {FORMAT} "
                "that this version reads. Upgrade pplsbo-ppl. The file has not been touched."
            )

    def _explained(self, error: Exception) -> Exception:
        code = _code(error)
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN):
            return OSError(
                f"Could not use {self.file}: {error}. Is the disk full? What was stored before is "
                "intact; make room and try again."
            )
        if code in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM):
            return PermissionError(
                f"Could not write to {self.file}: it or its folder is read-only."
            )
        if code == sqlite3.SQLITE_BUSY:
            return TimeoutError(f"Another program keeps {self.file} locked. End it and try again.")
        return ValueError(
            f"{self.file} is damaged, or is not a study ({error}). It has not been touched. "
            "Restore it from a copy, or use another folder."
        )

    def __getstate__(self) -> tuple[Path | None, bytes | None]:
        with self._lock:
            return self.file, None if self._memory is None else self._memory.serialize()

    def __setstate__(self, state: tuple[Path | None, Any]) -> None:
        self.file, self._lock, self._memory = state[0], threading.RLock(), None
        if state[1] is not None:
            self._memory = _blank()
            self._memory.deserialize(state[1])


def as_uri(file: PurePath) -> str:
    """Return a file's URI for SQLite.

    SQLite takes no host in a URI, so a Windows share's server stays part of the path.
    """
    path = quote(os.fsencode(file.as_posix()), safe="/:")
    return f"file://{path}" if path.startswith("/") else f"file:///{path}"


class _InMemory(sqlite3.Connection):
    def __del__(self) -> None:
        self.close()  # Python 3.13 warns of a connection that is left open


def _blank() -> sqlite3.Connection:
    connection = _InMemory(":memory:", isolation_level=None, check_same_thread=False)
    connection.executescript(_SCHEMA)
    return connection


def _create(file: Path) -> None:
    """Create an empty study.

    The file appears whole or not at all, so an empty one is known to be damaged.
    """
    if file.parent.is_file():
        raise NotADirectoryError(f"A study's path must be a folder, but {file.parent} is a file.")
    file.parent.mkdir(parents=True, exist_ok=True)
    draft = file.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as stream:
            stream.write(_blank().serialize())
            stream.flush()
            os.fsync(stream.fileno())
        try:
            os.link(draft, file)  # unlike a rename, it cannot replace another process's file
        except OSError:  # it lost that race, or this file system has no links
            if not file.exists():
                draft.rename(file)
    finally:
        draft.unlink(missing_ok=True)


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF
