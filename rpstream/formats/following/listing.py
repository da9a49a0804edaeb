"""Which files of a folder are still to be read, in natural order."""

import os
import re
import stat
import time
import zlib
from collections import OrderedDict, deque
from collections.abc import Collection
from fnmatch import fnmatch
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from rpstream.errors import InputError
from rpstream.formats.following.file import Signature, signature_of
from rpstream.formats.positions import FilesRead

_NOT_DATA = re.compile(
    r"^[.~]|(\.(tmp|temp|part|partial|crdownload|lock|swp|tdms_index)|~|^thumbs\.db|^desktop\.ini)$", re.IGNORECASE
)
_COARSE_TIME_SECONDS = 2.5  # FAT keeps times to 2 s, so a change this soon after another may leave no trace
_LONGEST_TRUST_SECONDS = 30  # some network shares never update a folder's time
_REST_FOR_EACH_SECOND_LISTING = 20
_SWEEP_SECONDS = 0.5
_OLDEST_SWEPT, _OTHERS_SWEPT = 16, 256
_CHECKED_BYTES = 2**16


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
        self._read = OrderedDict[str, Signature]()  # each file as it was when read, the oldest first
        self._unswept: list[str] = []
        self._newest = marks["newest"] if marks else None
        self._folder_time: int | None = None
        self._changed_at = self._listed_at = self._rest_until = self._sweep_at = 0.0
        try:
            arrivals = [arrival for arrival in self._list() if arrival.name != current]
        except OSError as error:
            raise InputError(error.strerror or str(error)) from None
        self._queue(self._unread(arrivals, marks) if marks else arrivals)
        unread = {arrival.name for arrival in self.waiting}
        arrivals.sort(key=lambda arrival: arrival.signature.time)
        self._read.update((arrival.name, arrival.signature) for arrival in arrivals if arrival.name not in unread)

    def _unread(self, arrivals: list[Arrival], marks: FilesRead) -> list[Arrival]:
        last, witness = natural_key(marks["last"]), marks.get("witness")
        ahead = {arrival.name for arrival in arrivals if natural_key(arrival.name) > last}
        stamps = {arrival.name: (arrival.signature.time, arrival.name) for arrival in arrivals}
        if witness and (now := stamps.get(witness[1])) and now != witness[:2] and self._checksum(now[1]) == witness[2]:
            self._newest = max(stamp for name, stamp in stamps.items() if name not in ahead)
            self.marks = marks = {"last": marks["last"], "newest": self._newest, "witness": (*now, witness[2])}
        return [arrival for arrival in arrivals if arrival.name in ahead or stamps[arrival.name] > marks["newest"]]

    def _checksum(self, name: str) -> int | None:
        """Of the file's two ends."""
        try:
            with (self._folder / name).open("rb") as file:
                start = file.read(_CHECKED_BYTES)
                file.seek(max(len(start), file.seek(0, os.SEEK_END) - _CHECKED_BYTES))
                return zlib.crc32(start + file.read(_CHECKED_BYTES))
        except OSError:
            return None

    def last_read(self, count: int) -> list[str]:
        return list(islice(reversed(self._read), count))

    def refresh(self, watched: Collection[str]) -> None:
        """Look for new and rewritten files, other than those `watched` by the caller.

        Mostly this is one `stat`, and looking takes a twentieth of the time at most.
        """
        now = time.monotonic()
        if now < self._rest_until:
            return
        try:
            is_unchanged = self._folder.stat().st_mtime_ns == self._folder_time
            is_sure = self._listed_at - self._changed_at > _COARSE_TIME_SECONDS
            if not (is_unchanged and is_sure and now - self._listed_at < _LONGEST_TRUST_SECONDS):
                self._queue([arrival for arrival in self._list() if arrival.name not in watched])
        except OSError:
            return  # a share that has dropped out comes back with the same files
        if now >= self._sweep_at:
            self._sweep(watched)
            self._sweep_at = now + max(_SWEEP_SECONDS, _REST_FOR_EACH_SECOND_LISTING * (time.monotonic() - now))

    def _sweep(self, watched: Collection[str]) -> None:
        """Rewriting a file leaves the folder's time alone, so a few files are looked at in each turn.

        The oldest always are, since a ring of names comes to them next. One change is cause to look at all.
        """
        self._unswept = self._unswept or list(self._read)
        some = {*islice(self._read, _OLDEST_SWEPT), *self._unswept[-_OTHERS_SWEPT:]}
        del self._unswept[-_OTHERS_SWEPT:]
        if not any(self._has_changed(name) for name in some if name not in watched):
            return
        changed = [self.arrival(name) for name in self._read if name not in watched and self._has_changed(name)]
        known, rewritten = set(self._read.values()), []
        for arrival in filter(None, changed):
            if arrival.signature.inode and arrival.signature in known:  # renamed, as rotated logs are
                self._read[arrival.name] = arrival.signature
            else:
                del self._read[arrival.name]
                rewritten.append(arrival)
        self._queue(rewritten)

    def _has_changed(self, name: str) -> bool:
        before, now = self._read.get(name), signature_of(self._folder / name)
        return bool(before and now and before[:2] != now[:2])  # inodes may change when a share is mounted again

    def _list(self) -> list[Arrival]:
        started, folder_time = time.monotonic(), self._folder.stat().st_mtime_ns
        names = set(os.listdir(self._folder))  # noqa: PTH208 - a Path for each of 100,000 names is ten times slower
        if folder_time != self._folder_time:
            self._folder_time, self._changed_at = folder_time, started
        new = names - self._known
        for name in names ^ self._known if names else ():
            self._read.pop(name, None)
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

    def mark(self, name: str, signature: Signature, *, is_finished: bool = False) -> None:
        """Count the file as read, in the state that `signature` gives."""
        self._read[name] = signature
        self._read.move_to_end(name)
        stamp = (signature.time, name)
        self._newest = max(self._newest or stamp, stamp)
        marks: FilesRead = self.marks.copy() if self.marks else {"last": name, "newest": stamp}
        marks["last"] = max(marks["last"], name, key=natural_key)
        head = self.waiting[0] if self.waiting else None
        if head is None or natural_key(head.name) > natural_key(marks["last"]):
            marks["newest"] = self._newest
        elif stamp <= (head.signature.time, head.name):  # only its time tells a restart that the next file is unread
            marks["newest"] = max(marks["newest"], stamp)
        checksum = self._checksum(name) if is_finished else None
        if checksum is not None and signature_of(self._folder / name) == signature:
            marks["witness"] = (*stamp, checksum)
        self.marks = marks
