"""The limits that all streams share: their number, their producers and their monitors' memory."""

import random
import threading
from collections.abc import Callable

from rpstream.service.config.settings import Limits
from rpstream.service.replies import Refusal

MEGABYTE = 2**20
LARGEST_MONITOR = 512 * MEGABYTE  # with one regime; a snapshot needs several copies of it in memory
OBJECT_BYTES = 64_000  # what a monitor takes besides its arrays


def monitor_bytes(window: int, channels: int) -> int:
    """With one regime and a full window. A stream is charged this until it is measured to take more."""
    return window * (16 * channels + 350) + 32 * channels * min(channels, 100) + 300_000


class Budget:
    def __init__(self) -> None:
        self._shares: dict[str, tuple[int, int]] = {}
        self._memory = self._producers = 0
        self._loaded: dict[str, int] = {}  # the monitors that are in memory
        self._loaded_memory = 0
        self._lock = threading.RLock()

    @property
    def streams(self) -> int:
        return len(self._shares)

    def claim(self, stream: str, memory: int, producers: int, limits: Limits) -> None:
        """Only growth is refused, so lowering a limit stops no stream that is running."""
        with self._lock:
            held_memory, held_producers = self._shares.get(stream, (0, 0))
            if stream not in self._shares and len(self._shares) >= limits.streams:
                raise Refusal(f"another stream would be over limits.streams = {limits.streams}", "limit")
            if producers > held_producers and self._producers >= limits.producers:
                raise Refusal(f"another producer would be over limits.producers = {limits.producers}", "limit")
            if memory > max(held_memory, LARGEST_MONITOR):
                sizes = f"{memory // MEGABYTE:,} MB, and one may take {LARGEST_MONITOR // MEGABYTE}"
                raise Refusal(f"this window and width would make a monitor of {sizes}", "limit")
            total = self._memory + memory - held_memory
            if memory > held_memory and total > limits.memory_megabytes * MEGABYTE:
                limit = f"limits.memory_megabytes = {limits.memory_megabytes}"
                raise Refusal(f"the monitors would take {total / MEGABYTE:,.1f} MB, over {limit}", "limit")
            self.hold(stream, memory, producers, loaded=True)

    def hold(self, stream: str, memory: int, producers: int, loaded: bool = False) -> None:
        with self._lock:
            self.release(stream)
            self._shares[stream] = memory, producers
            self._memory += memory
            self._producers += producers
            if loaded:
                self._loaded[stream] = memory
                self._loaded_memory += memory

    def to_unload(self, limits: Limits, can_go: Callable[[str], bool]) -> list[str]:
        """Monitors that must leave memory, now that they have grown past the limit together. They count as gone.

        The choice is random, since the one that has been idle longest is the next to be needed when streams take turns.
        """
        chosen = []
        with self._lock:
            while self._loaded_memory > limits.memory_megabytes * MEGABYTE and len(self._loaded) > 1:
                if not (free := list(filter(can_go, self._loaded))):
                    break
                chosen.append(random.choice(free))
                self._loaded_memory -= self._loaded.pop(chosen[-1])
        return chosen

    def release(self, stream: str) -> None:
        with self._lock:
            memory, producers = self._shares.pop(stream, (0, 0))
            self._memory -= memory
            self._producers -= producers
            self._loaded_memory -= self._loaded.pop(stream, 0)
