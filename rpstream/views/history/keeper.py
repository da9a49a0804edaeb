"""Storing the archive, on a thread of its own. No row waits for it, and no failure here reaches the testing of rows."""

import sqlite3
import threading
import time
from contextlib import suppress
from pathlib import Path

from rpstream.errors import InputError
from rpstream.service import log
from rpstream.service.observer import RunningDaemon
from rpstream.service.store.journal import Journal
from rpstream.views.history import database
from rpstream.views.history.archive import Archive
from rpstream.views.history.database import Damaged
from rpstream.views.history.evidence import Evidence
from rpstream.views.history.stream import StreamHistory

MOST_ALARMS, MOST_EVIDENCE_BYTES = 10_000, 256 * 2**20
MOST_UNWRITTEN = 256  # finished pictures that wait in memory for a disk that fails
ROUND_SECONDS = 1.0
# An alarm's events are written in the next round. Rows are written at most this often, and no faster than this.
ROWS_SECONDS, BYTES_A_ROUND = 30.0, 2**18


class Keeper:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self.trouble: str | None = None
        self._connection: sqlite3.Connection | None = None
        self._using = threading.Lock()  # the connection
        self._sizes: dict[int, int] = {}  # of the stored evidence, by alarm
        self._written: dict[str, tuple[float, int]] = {}  # by stream: when, and up to which row
        self._dropped: list[int] = []  # from memory, and not yet from the file
        self._allowance = 0
        self._stopping, self._thread = (
            threading.Event(),
            threading.Thread(target=self._run, name="history", daemon=True),
        )

    def start(self, daemon: RunningDaemon) -> None:
        """Before any row comes: read what is stored, and then the alarms that the journal has and it lacks."""
        folder, journal_name, last_id, heard = daemon.state_dir, daemon.journal, daemon.last_id(), 0
        try:
            try:
                heard = self._load(folder, journal_name, last_id)
            except (sqlite3.Error, Damaged) as error:
                if not database.is_damage(error):
                    raise
                log.write("warning", "the history is damaged, and is set aside", cause=str(error))
                self._disconnect()
                database.set_aside(folder)
                heard = self._load(folder, journal_name, last_id)
        except (sqlite3.Error, OSError, InputError, Damaged) as error:
            self._disconnect()
            self._fail(error)
        for name in self._archive.streams.keys() - set(daemon.streams):
            self._archive.start_afresh(name)
        with Journal(folder) as journal:
            for event in journal.about_alarms(heard):
                self._archive.note(event["stream"], [event])
        self._archive.agree_with(daemon.standing)
        self._round(heard=last_id)
        self._thread.start()

    def stop(self, last_id: int) -> None:
        """Once the last row is tested."""
        if self._thread.is_alive():
            self._stopping.set()
            self._thread.join()
            self._round(heard=last_id, is_last=True)
        self._disconnect()

    def evidence(self, number: int) -> Evidence | None:
        """Of an alarm whose stream no longer holds it."""
        with self._using, suppress(sqlite3.Error, Damaged):
            query = "SELECT content FROM evidence WHERE id = ?"
            found = self._connection and self._connection.execute(query, (number,)).fetchall()
            return database.unpack_evidence(found[0][0]) if found else None
        return None

    def _load(self, folder: Path, journal_name: str, last_id: int) -> int:
        connection = self._connection = database.connect(folder)
        name, heard = connection.execute("SELECT name, heard FROM journal").fetchone()
        last_id = last_id if name == journal_name else 0  # another journal gives the same ids to other alarms
        with connection:
            connection.execute("UPDATE journal SET name = ?, heard = ?", (journal_name, heard := min(heard, last_id)))
            connection.execute("DELETE FROM streams WHERE ?", (name != journal_name,))
            for table in ("alarms", "evidence"):
                connection.execute(f"DELETE FROM {table} WHERE id > ?", (last_id,))
        streams = dict[str, StreamHistory]()
        for stream, content in connection.execute("SELECT stream, content FROM streams"):
            with suppress(Damaged):  # one bad picture costs only itself
                streams[stream] = database.unpack_stream(content)
        open_evidence = dict(connection.execute("SELECT id, content FROM evidence WHERE is_open"))
        for number, record in connection.execute("SELECT id, record FROM alarms ORDER BY id"):
            with suppress(Damaged):
                alarm = database.unpack_alarm(record)
                history = streams.get(alarm.stream) or streams.setdefault(alarm.stream, StreamHistory())
                alarm.heard, history.alarms[number] = min(alarm.heard, last_id), alarm
                if number in open_evidence:
                    history.following[number] = database.unpack_evidence(open_evidence[number])
        self._sizes = dict(connection.execute("SELECT id, length(content) FROM evidence"))
        self._written = {stream: (time.monotonic(), history.series.end) for stream, history in streams.items()}
        self._archive.streams = streams
        return heard

    def _run(self) -> None:
        while not self._stopping.wait(ROUND_SECONDS):
            self._round()

    def _round(self, heard: int | None = None, is_last: bool = False) -> None:
        """`heard` is the journal's id up to which the archive has had every event."""
        try:
            self._prune()
            if (connection := self._connection) is None:
                return
            self._allowance, now = min(self._allowance, 0) + BYTES_A_ROUND, time.monotonic()
            streams = self._archive.streams.copy()
            for name in sorted(streams, key=lambda name: self._written.get(name, (0.0, 0))):
                history, (written_at, end) = streams[name], self._written.get(name, (now - ROWS_SECONDS, 0))
                is_due = is_last or not history.channels or (self._allowance > 0 and now - written_at >= ROWS_SECONDS)
                with_rows = is_due and end != history.series.end
                if with_rows or history.changed or history.finished:
                    self._write(connection, name, history, with_rows)
                elif not (history.channels or history.alarms or history.lock.locked()):  # a stream that was removed
                    del self._archive.streams[name]
                    self._written.pop(name, None)
            with self._using, connection:
                for table in ("alarms", "evidence"):
                    connection.executemany(f"DELETE FROM {table} WHERE id = ?", [(each,) for each in self._dropped])
                if heard is not None:
                    connection.execute("UPDATE journal SET heard = ?", (heard,))
            self._dropped, self.trouble = [], None
        except Exception as error:
            self._fail(error)

    def _write(self, connection: sqlite3.Connection, name: str, history: StreamHistory, with_rows: bool) -> None:
        with history.lock:
            numbers = history.changed | history.finished.keys() | (history.following.keys() if with_rows else set())
            numbers &= history.alarms.keys()
            history.changed, finished, end = set(), list(history.finished), history.series.end
            records = [(number, database.pack_alarm(history.alarms[number])) for number in numbers]
            held = {
                number: each for number, each in (history.following | history.finished).items() if number in numbers
            }
            evidence = [(key, key in history.following, database.pack_evidence(each)) for key, each in held.items()]
            content = database.pack_stream(history) if with_rows and history.channels else None
        try:
            with self._using, connection:
                connection.executemany("REPLACE INTO alarms VALUES (?, ?)", records)
                connection.executemany("REPLACE INTO evidence VALUES (?, ?, ?)", evidence)
                if content:
                    connection.execute("REPLACE INTO streams VALUES (?, ?)", (name, content))
                elif with_rows:
                    connection.execute("DELETE FROM streams WHERE stream = ?", (name,))
        except sqlite3.Error:
            with history.lock:
                history.changed |= numbers
            raise
        with history.lock:
            history.finished = {number: each for number, each in history.finished.items() if number not in finished}
        self._sizes |= {number: len(packed) for number, _, packed in evidence}
        if with_rows:
            self._written[name] = time.monotonic(), end
            self._allowance -= len(content or b"") + sum(len(packed) for *_, packed in evidence)

    def _prune(self) -> None:
        """Past alarms go oldest first from the stream that has most, so that a noisy stream costs no other its own."""
        streams = self._archive.streams.copy()
        count, size = sum(len(history.alarms) for history in streams.values()), sum(self._sizes.values())
        if count > MOST_ALARMS or size > MOST_EVIDENCE_BYTES:
            past = [[a for a in history.alarms.copy().values() if not a.stands] for history in streams.values()]
            ranked = [(len(alarms) - i, -alarm.id, alarm) for alarms in past for i, alarm in enumerate(alarms)]
            ranked.sort(key=lambda entry: entry[:2])
            while ranked and (count > MOST_ALARMS or size > MOST_EVIDENCE_BYTES):
                alarm = ranked.pop()[2]
                with (history := streams[alarm.stream]).lock:
                    history.drop(alarm.id)
                count, size = count - 1, size - self._sizes.pop(alarm.id, 0)
                self._dropped = [*self._dropped[-MOST_ALARMS:], alarm.id]
        if self.trouble:
            waiting = [(number, history) for history in streams.values() for number in history.finished.copy()]
            for number, history in sorted(waiting, key=lambda entry: entry[0])[:-MOST_UNWRITTEN]:
                with history.lock:
                    del history.finished[number]

    def _fail(self, error: Exception) -> None:
        trouble = f"{database.FILE_NAME}: {error}"
        if trouble != self.trouble:
            log.write("warning", "the history cannot be stored; rows are tested as ever", cause=trouble)
        self.trouble = trouble

    def _disconnect(self) -> None:
        with self._using:
            if self._connection:
                self._connection.close()
            self._connection = None
