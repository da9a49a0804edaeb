"""Which files of a folder are still to be read, in natural order."""

import os
import re
import stat
import time
from collections import deque
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from rpstream.errors import InputError
from rpstream.formats.file import Signature
from rpstream.formats.positions import FilesRead

_NOT_DATA = re.compile(
    r"^[.~]|(\.(tmp|temp|part|partial|crdownload|lock|swp)|~|^thumbs\.db|^desktop\.ini)$", re.IGNORECASE
)
_COARSE_TIME_SECONDS = 2.5  # FAT keeps times to 2 s, so a change this soon after another may leave no trace
_LONGEST_TRUST_SECONDS = 30  # some network shares never update a folder's time
_REST_FOR_EACH_SECOND_LISTING = 20


class Arrival(NamedTuple):
    name: str
    signature: Signature
    seen_at: float


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts scan2 before scan10.

    >>> sorted(["scan10.txt", "Scan2.txt", "scan1.txt"], key=natural_key)
    ['scan1.txt', 'Scan2.txt', 'scan10.txt']
    """
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


class Listing:
    """`waiting` holds the unread files. `marks` says which are read, in a size that does not grow with their number."""

    def __init__(self, folder: Path, pattern: str, marks: FilesRead | None, current: str | None) -> None:
        self._folder, self._pattern, self.marks = folder, pattern, marks
        self.waiting: deque[Arrival] = deque()
        self._known: set[str] = set()
        self._folder_time: int | None = None
        self._changed_at = self._listed_at = self._rest_until = 0.0
        try:
            arrivals = [arrival for arrival in self._list() if arrival.name != current]
        except OSError as error:
            raise InputError(error.strerror or str(error)) from None
        self._queue(self._unread(arrivals, marks) if marks else arrivals)

    def _unread(self, arrivals: list[Arrival], marks: FilesRead) -> list[Arrival]:
        last, witness = natural_key(marks["last"]), marks.get("witness")
        ahead = {arrival.name for arrival in arrivals if natural_key(arrival.name) > last}
        stamps = {arrival.name: (arrival.signature.time, arrival.name) for arrival in arrivals}
        if witness and stamps.get(witness[1], witness) != witness:
            newest = max(stamp for name, stamp in stamps.items() if name not in ahead)
            self.marks = marks = {"last": marks["last"], "newest": newest, "witness": stamps[witness[1]]}
        return [arrival for arrival in arrivals if arrival.name in ahead or stamps[arrival.name] > marks["newest"]]

    def refresh(self) -> None:
        """Look for new files. Mostly this is one `stat`, and listing takes a twentieth of the time at most."""
        now = time.monotonic()
        if now < self._rest_until:
            return
        try:
            is_unchanged = self._folder.stat().st_mtime_ns == self._folder_time
            is_sure = self._listed_at - self._changed_at > _COARSE_TIME_SECONDS
            if not (is_unchanged and is_sure and now - self._listed_at < _LONGEST_TRUST_SECONDS):
                self._queue(self._list())
        except OSError:
            pass  # a share that has dropped out comes back with the same files

    def _list(self) -> list[Arrival]:
        started, folder_time = time.monotonic(), self._folder.stat().st_mtime_ns
        names = set(os.listdir(self._folder))  # noqa: PTH208 - a Path for each of 100,000 names is ten times slower
        if folder_time != self._folder_time:
            self._folder_time, self._changed_at = folder_time, started
        new = names - self._known
        # An empty listing may be a share that is not mounted, and its files must not count as new when it returns.
        self._known, self._listed_at = names or self._known, started
        self._rest_until = started + _REST_FOR_EACH_SECOND_LISTING * (time.monotonic() - started)
        return [arrival for name in new if (arrival := self.arrival(name))]

    def arrival(self, name: str) -> Arrival | None:
        if _NOT_DATA.search(name) or not fnmatch(name.casefold(), self._pattern.casefold()):
            return None
        try:
            status = (self._folder / name).stat()
        except OSError:
            return None
        signature = Signature(status.st_mtime_ns, status.st_size, status.st_ino)
        return Arrival(name, signature, time.monotonic()) if stat.S_ISREG(status.st_mode) else None

    def _queue(self, arrivals: list[Arrival]) -> None:
        """Files whose names are behind the last one read go first, oldest first, which keeps `marks` true."""
        if not arrivals:
            return
        last = natural_key(self.marks["last"]) if self.marks else None

        def turn(arrival: Arrival) -> tuple[object, ...]:
            key = natural_key(arrival.name)
            return (0, arrival.signature.time, arrival.name) if last and key <= last else (1, key)

        arrivals.sort(key=turn)
        if self.waiting and turn(arrivals[0]) < turn(self.waiting[-1]):
            self.waiting = deque(sorted([*self.waiting, *arrivals], key=turn))
        else:
            self.waiting += arrivals

    def mark(self, name: str, file_time: int, *, is_finished: bool = False) -> None:
        stamp = (file_time, name)
        marks: FilesRead = self.marks.copy() if self.marks else {"last": name, "newest": stamp}
        marks["last"], marks["newest"] = max(marks["last"], name, key=natural_key), max(marks["newest"], stamp)
        if is_finished:
            marks["witness"] = stamp
        self.marks = marks
