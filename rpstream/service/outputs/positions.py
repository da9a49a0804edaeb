"""How far through the journal each destination has got: a JSON file in the state folder.

It is written after the sending, so it may lag, which repeats an event, and can never lead, which would lose one.
"""

import hashlib
import threading
from pathlib import Path
from typing import Any

import msgspec

from rpstream.disk import write_atomically
from rpstream.errors import InputError
from rpstream.service import log
from rpstream.service.config.destinations import Target

FILE_NAME = "connections/outputs.json"
VERSION = 2  # a change, even to a memory, needs an upgrade and a new fixture


class Position(msgspec.Struct, eq=False):
    name: str
    kind: str
    url: str  # a digest, too short to give the URL away
    id: int  # every event up to this one is dealt with
    memory: dict[str, Any] = {}


class _Version(msgspec.Struct):
    version: int


class _File(_Version):
    journal: str
    outputs: list[Position]


class Positions:
    def __init__(self, state_dir: Path, journal: str) -> None:
        self._path, self._journal, self._lock = state_dir / FILE_NAME, journal, threading.Lock()
        self._written = self._path.read_bytes() if self._path.exists() else None
        self._all = [] if self._written is None else self._parse(self._written)
        self._closed = False
        for left_by_a_kill in self._path.parent.glob(".*.tmp"):
            left_by_a_kill.unlink()

    def assign(self, targets: list[Target], latest: int) -> list[Position]:
        """One for each, and the others are forgotten. A new destination starts after `latest`.

        A table that has moved is known by its URL, and one whose URL was put right by its place in the file.
        """
        urls = [hashlib.sha256(f"{self._journal}{target.url}".encode()).hexdigest()[:6] for target in targets]
        new = [Position(target.name, target.kind, url, latest) for target, url in zip(targets, urls, strict=True)]
        found: dict[int, Position] = {}
        with self._lock:
            for keys in (("kind", "url", "name"), ("kind", "url"), ("kind", "name")):
                for index, wanted in enumerate(new):
                    like = [old for old in self._all if all(getattr(old, key) == getattr(wanted, key) for key in keys)]
                    if like and index not in found:
                        self._all.remove(old := like[0])
                        old.name, old.url, old.id = wanted.name, wanted.url, min(old.id, latest)
                        found[index] = old
            self._all = [found.get(index, wanted) for index, wanted in enumerate(new)]
        self.save()
        return list(self._all)

    def save(self) -> None:
        """From any thread. On a full disk the sending goes on, and a restart would repeat it."""
        with self._lock:
            content = msgspec.json.encode(_File(VERSION, self._journal, self._all))
            if self._closed or content == self._written or not (self._all or self._written):
                return
            try:
                self._path.parent.mkdir(exist_ok=True)
                write_atomically(self._path, content)
            except OSError as error:
                log.seldom("error", "the outputs' positions cannot be stored", cause=str(error))
            else:
                self._written = content

    def close(self) -> None:
        """A courier that is still in mid-request must not write into a folder that is no longer ours."""
        self.save()
        self._closed = True

    def _parse(self, content: bytes) -> list[Position]:
        try:
            if (version := msgspec.json.decode(content, type=_Version).version) > VERSION:
                raise InputError(f"{self._path}: version {version} needs a newer rpstream; this one reads {VERSION}")
            stored = msgspec.json.decode(content, type=_File)
        except (msgspec.DecodeError, UnicodeError) as error:
            advice = "delete it, and each destination goes on from the latest event"
            raise InputError(f"{self._path} is damaged ({error}); {advice}") from None
        return stored.outputs if stored.journal == self._journal else []
