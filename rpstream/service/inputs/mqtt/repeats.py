"""Knowing the MQTT messages that a broker sends again because our acknowledgement never reached it."""

import zlib
from collections import deque
from typing import Any

IDS = 65_535  # they run from 1, and then start again
CHECKSUMS = 1024  # twice the messages that a broker is asked to send ahead
LONGEST_RUN = 30_000  # under half the ids, so that an old one is not taken for a new one


class Repeats:
    """The last messages are known by id and checksum.

    That is not enough for mosquitto 2.0.11, which sends its whole queue to a session that comes back, and may be
    thousands of acknowledgements behind at a kill. But it numbers its messages in order and sends them again in order,
    so those before are known by their ids alone.
    """

    def __init__(self, state: dict[str, Any]) -> None:
        self._marks: deque[int] = deque(state.get("stored", ()), CHECKSUMS)
        self._run: int = state.get("run", 0)  # how many of the last messages had ids that follow each other
        self._known, self._oldest = set(self._marks), self._marks[0] >> 32 if self._marks else 0
        self._before_oldest = self._run - CHECKSUMS

    def is_new(self, mid: int, payload: bytes, is_resent: bool) -> bool:
        """A new message counts as stored in each later `state`."""
        mark = mid << 32 | zlib.crc32(payload)
        if is_resent and (mark in self._known or 0 < (self._oldest - mid) % IDS <= self._before_oldest):
            return False
        follows = bool(self._marks) and (mid - (self._marks[-1] >> 32)) % IDS == 1
        self._run, self._before_oldest = min(self._run + 1, LONGEST_RUN) if follows else 1, 0
        self._marks.append(mark)
        return True

    def state(self) -> dict[str, Any]:
        return {"stored": list(self._marks), "run": self._run}
