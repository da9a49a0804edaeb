"""The file `history.sqlite` in the daemon's state folder. It holds only pictures, so the daemon can do without it."""

import io
import json
import sqlite3
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from rpstream.errors import InputError
from rpstream.views.history.alarm import Alarm
from rpstream.views.history.evidence import Course, Evidence, Worst
from rpstream.views.history.series import ARRAYS, Series
from rpstream.views.history.stream import StreamHistory
from rpstream.views.story.channels import Channels

FILE_NAME = "history.sqlite"
APPLICATION_ID = int.from_bytes(b"rpsh")
VERSION = 1  # of the tables, and of the JSON and arrays in them; a change needs an upgrade here and a new fixture

_VERSION_1 = f"""
PRAGMA page_size = 8192;
BEGIN;
CREATE TABLE journal (name TEXT NOT NULL, heard INTEGER NOT NULL);
INSERT INTO journal VALUES ('', 0);
CREATE TABLE streams (stream TEXT PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE alarms (id INTEGER PRIMARY KEY, record TEXT NOT NULL);
CREATE TABLE evidence (id INTEGER PRIMARY KEY, is_open INTEGER NOT NULL, content BLOB NOT NULL);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
COMMIT;
"""
_COURSE_FIELDS = ("first", "last", "unit", "limit", "is_raw", "way", "worsts")
_EVIDENCE_FIELDS = ("first_row", "last_row", "spectrum_row", "spectrum_size")


class Damaged(Exception):
    pass


def connect(folder: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(folder / FILE_NAME, check_same_thread=False)
    try:
        if connection.execute("SELECT 1 FROM sqlite_master").fetchone() is None:
            connection.executescript(_VERSION_1)
        if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise Damaged("it is not rpstream's")
        if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise InputError(f"a version {version} history needs a newer rpstream; this one reads up to {VERSION}")
        connection.executescript(
            f"PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = {2**24};"
            "PRAGMA secure_delete = OFF"
        )
    except BaseException:
        connection.close()
        raise
    return connection


def is_damage(error: Exception) -> bool:
    code = getattr(error, "sqlite_errorname", "")
    return isinstance(error, Damaged) or code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB"))


def set_aside(folder: Path) -> None:
    (folder / FILE_NAME).replace(folder / f"{FILE_NAME}.damaged")
    for suffix in ("-wal", "-shm"):
        (folder / f"{FILE_NAME}{suffix}").unlink(missing_ok=True)


def pack_alarm(alarm: Alarm) -> str:
    return json.dumps(vars(alarm))


def unpack_alarm(record: str) -> Alarm:
    with _as_damage():
        return msgspec.convert(json.loads(record), Alarm)


def pack_stream(history: StreamHistory) -> bytes:
    assert history.channels
    return _pack({"names": list(history.channels.names), "zoned": history.zoned}, history.series.to_arrays())


def unpack_stream(content: bytes) -> StreamHistory:
    with _as_damage():
        fields, arrays = _unpack(content)
        if len(fields["names"]) != arrays["totals"].shape[1]:
            raise ValueError("the names do not fit the channels")
        return StreamHistory(Channels(fields["names"]), Series.from_arrays(arrays), fields["zoned"])


def pack_evidence(evidence: Evidence) -> bytes:
    fields = {name: getattr(evidence, name) for name in _EVIDENCE_FIELDS}
    fields["courses"] = [{name: getattr(course, name) for name in _COURSE_FIELDS} for course in evidence.courses]
    arrays = {} if evidence.spectrum is None else {"spectrum": evidence.spectrum}
    for index, course in enumerate(evidence.courses):
        arrays |= {f"{name}{index}": array for name, array in course.series.to_arrays().items()}
    return zlib.compress(_pack(fields, arrays), 1)


def unpack_evidence(content: bytes) -> Evidence:
    with _as_damage():
        fields, arrays = _unpack(zlib.decompress(content))
        courses = []
        for index, course in enumerate(fields.pop("courses")):
            series = Series.from_arrays({name: arrays[f"{name}{index}"] for name in ARRAYS})
            worsts = {int(way): Worst(*worst) for way, worst in course["worsts"].items()}
            courses.append(Course(**course | {"series": series, "worsts": worsts}))
        return Evidence(**fields, courses=courses, spectrum=arrays.get("spectrum"))


def _pack(fields: dict[str, Any], arrays: Mapping[str, Any]) -> bytes:
    """NumPy's .npz, whose members have checksums."""
    np.savez(file := io.BytesIO(), fields=np.frombuffer(json.dumps(fields).encode(), np.uint8), **arrays)
    return file.getvalue()


def _unpack(content: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("fields").tobytes()), arrays


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (
        ValueError,
        LookupError,
        TypeError,
        EOFError,
        OSError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise Damaged(str(error)) from None
