"""The state folder's SQLite file: its layout, its version and its lock."""

import json
import os
import shutil
import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import quote

from rpstream.errors import InputError

FILE_NAME = "store.sqlite"
APPLICATION_ID = int.from_bytes(b"rpst")
VERSION = 3  # of the tables, the JSON in them and the spool; a change needs an upgrade here and a new fixture
PAGE_BYTES = 32768  # rows and snapshots are large, and small pages cost a system call each
WAL_BYTES, SMALLEST_WAL = 2**24, 2**20

# A new store is made as version 1 and upgraded, so there is one layout however a store came by it.
_VERSION_1 = """
CREATE TABLE daemon (journal TEXT NOT NULL, last_id INTEGER NOT NULL, running_time REAL NOT NULL);
CREATE TABLE events (id INTEGER PRIMARY KEY, stream TEXT NOT NULL, kind TEXT NOT NULL, time TEXT NOT NULL,
    body TEXT NOT NULL);
CREATE TABLE streams (stream TEXT PRIMARY KEY, record TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE snapshots (stream TEXT PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE log (id INTEGER PRIMARY KEY, stream TEXT NOT NULL, dtype TEXT NOT NULL, checksum INTEGER NOT NULL,
    content BLOB NOT NULL);
CREATE INDEX log_by_stream ON log (stream);
CREATE TABLE producers (stream TEXT, producer TEXT, next INTEGER NOT NULL, used REAL NOT NULL,
    PRIMARY KEY (stream, producer)) WITHOUT ROWID;
CREATE TABLE follows (stream TEXT PRIMARY KEY, path TEXT NOT NULL, place TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE probe (content BLOB);
"""
_TO_VERSION_2 = """
ALTER TABLE daemon ADD COLUMN segment INTEGER NOT NULL DEFAULT 0;
ALTER TABLE daemon ADD COLUMN start INTEGER NOT NULL DEFAULT 0;
ALTER TABLE daemon ADD COLUMN salt INTEGER NOT NULL DEFAULT 0;
ALTER TABLE log ADD COLUMN cuts TEXT NOT NULL DEFAULT '[]';
ALTER TABLE log ADD COLUMN segment INTEGER;
ALTER TABLE log ADD COLUMN start INTEGER;
ALTER TABLE log ADD COLUMN size INTEGER;
CREATE INDEX log_by_segment ON log (segment) WHERE segment IS NOT NULL;
CREATE TABLE overflow (id INTEGER PRIMARY KEY, stream TEXT NOT NULL, content BLOB NOT NULL);
CREATE TABLE incidents (id INTEGER PRIMARY KEY, stream TEXT NOT NULL, outliers INTEGER NOT NULL, regime INTEGER,
    closed INTEGER);
CREATE INDEX incidents_by_stream ON incidents (stream, closed);
CREATE TABLE samples (stream TEXT NOT NULL, incident INTEGER NOT NULL, row INTEGER NOT NULL, content BLOB NOT NULL);
CREATE INDEX samples_by_incident ON samples (stream, incident, row);
"""
_TO_VERSION_3 = """
ALTER TABLE log ADD COLUMN times BLOB NOT NULL DEFAULT x'';
CREATE TABLE alarms (id INTEGER PRIMARY KEY, stream TEXT NOT NULL, number INTEGER NOT NULL, stands INTEGER NOT NULL,
    regime INTEGER, body TEXT NOT NULL);
CREATE INDEX alarms_by_stream ON alarms (stream, number);
CREATE INDEX standing_alarms ON alarms (stream) WHERE stands;
CREATE TABLE alarm_rows (alarm INTEGER NOT NULL, row INTEGER NOT NULL, content BLOB NOT NULL);
CREATE INDEX rows_by_alarm ON alarm_rows (alarm);
"""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """SQLite's own file lock works on every platform, and ends with the process however that ends."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"state_dir: cannot make {folder}: {error.strerror}") from None
    # SQLite would open such a file for reading without a word, hold no lock by it, and never look at it again.
    for path in (
        folder,
        folder / "lock",
        *folder.glob(f"{FILE_NAME}*"),
        *folder.glob("spool"),
        *folder.glob("spool/*"),
    ):
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"state_dir: {path} is read-only to this user, and the daemon must write it")
    with explained(folder):
        connection = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None, check_same_thread=False)
    with closing(connection):
        with explained(folder):
            connection.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        yield


@contextmanager
def explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
            raise InputError(f"{folder}: another daemon is using this state folder") from None
        raise InputError(f"{folder / FILE_NAME}: {error}") from None
    except OSError as error:
        raise InputError(f"{error.filename or folder}: {error.strerror}") from None


def open_for_writing(folder: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(folder / FILE_NAME, isolation_level=None, check_same_thread=False)
    try:
        if not (new := connection.execute("SELECT 1 FROM sqlite_master").fetchone() is None):
            _check_version(connection, folder)
        wal_bytes = min(WAL_BYTES, max(shutil.disk_usage(folder).free // 16, SMALLEST_WAL))  # it is written twice
        connection.executescript(
            f"""
            PRAGMA page_size = {PAGE_BYTES};
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = FULL;
            PRAGMA fullfsync = ON;
            PRAGMA secure_delete = OFF;
            PRAGMA wal_autocheckpoint = {wal_bytes // PAGE_BYTES};
            PRAGMA journal_size_limit = {2 * wal_bytes};
            """
        )
        if new:
            connection.executescript(
                f"""
                BEGIN;
                {_VERSION_1}
                INSERT INTO daemon VALUES ('{uuid.uuid4().hex}', 0, 0);
                PRAGMA application_id = {APPLICATION_ID};
                PRAGMA user_version = 1;
                COMMIT;
                """
            )
        if connection.execute("PRAGMA user_version").fetchone()[0] == 1:
            _upgrade_to_version_2(connection)
        if connection.execute("PRAGMA user_version").fetchone()[0] == 2:
            connection.executescript(f"BEGIN; {_TO_VERSION_3} PRAGMA user_version = 3; COMMIT;")
    except BaseException:
        connection.close()
        raise
    return connection


def _upgrade_to_version_2(connection: sqlite3.Connection) -> None:
    """In one transaction, so that a kill leaves version 1."""
    connection.executescript(f"BEGIN; {_TO_VERSION_2} PRAGMA user_version = 2;")
    latest = "SELECT max(id), stream, body FROM events WHERE kind = 'incident' GROUP BY stream"
    for number, stream, body in connection.execute(latest).fetchall():
        if json.loads(body)["state"] == "opened":  # so that its closing event can name it
            connection.execute("INSERT INTO incidents VALUES (?, ?, 0, NULL, NULL)", (number, stream))
    connection.execute("COMMIT")


def open_for_reading(folder: Path) -> sqlite3.Connection:
    path = (folder / FILE_NAME).absolute()
    if not path.is_file():
        raise InputError(f"{folder}: not a daemon's state folder; it has no {FILE_NAME}")
    # SQLite would take the server of a UNC path for the URI's host, so the whole path is spelled out in escapes.
    uri = "file:" + quote(os.fsencode(path), safe="")
    try:
        return _read_only(f"{uri}?mode=ro", folder)
    except sqlite3.OperationalError:
        if Path(f"{path}-wal").exists():
            raise
        return _read_only(f"{uri}?immutable=1", folder)  # a stopped daemon's folder that we may not write


def _read_only(uri: str, folder: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
    try:
        _check_version(connection, folder)
    except BaseException:
        connection.close()
        raise
    return connection


def _check_version(connection: sqlite3.Connection, folder: Path) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise InputError(f"{folder / FILE_NAME}: not an rpstream store")
    if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
        raise InputError(
            f"{folder / FILE_NAME}: a version {version} store needs a newer rpstream; this one reads up to {VERSION}"
        )
